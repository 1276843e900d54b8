"""The shuffle on disk: records go into a scratch file as they come, and leave in batches.

Streams, photos and tables all need it, as their partition is known only once they are counted.
"""

import errno
import math
import tempfile
from array import array
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.packs.writing.staging import scratch_folder
from fmgd_torch.partition import Indices, Partition
from fmgd_torch.utils.files import remedy_for_writing

BUCKET_BYTES = 8 * 2**20
# A disk reads at least a page at a time, so reading small records in shuffled order wastes most of
# each read. If the average record is smaller than this, `Spool.batches` therefore reorders the
# records with `_through_buckets`. Larger records are read one by one from where they lie.
PAGE_BYTES = 4096
_PYTHON_BYTES = 64  # A record takes this much extra memory as a `bytes` object in an array.

Records = NDArray[Any]
"""One record an element: of a void dtype if they are of one size, and else `bytes` objects."""
Finish = Callable[[Records], NDArray[Any]]


@contextmanager
def spooling(destination: Path) -> Iterator["Spool"]:
    """A spool of nameless files on the pack's disk: the temporary folder is often in memory."""
    near = scratch_folder(destination.resolve())
    folder = next(folder for folder in (near, *near.parents) if folder.is_dir())
    with ExitStack() as files:
        with _explained(destination):
            arrivals, buckets = (_scratch_file(folder, files) for _ in range(2))
        yield Spool(arrivals, buckets, destination)


class Spool:
    """Give it either rows of one size, by `extend`, or records of any size, by `append`."""

    def __init__(self, arrivals: IO[bytes], buckets: IO[bytes], destination: Path) -> None:
        self._arrivals, self._buckets, self._destination = arrivals, buckets, destination
        self._count = self._nbytes = 0
        self._row_bytes: int | None = None
        self._offsets = array("q", [0])

    def __len__(self) -> int:
        return self._count

    def extend(self, rows: NDArray[Any]) -> None:
        if len(rows):
            self._row_bytes = rows[0].nbytes
            self._write(np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data, len(rows))

    def append(self, record: bytes) -> None:
        self._write(record, 1)
        self._offsets.append(self._nbytes)

    def read(self, indices: Indices) -> Records:
        """These records, each from where it lies."""
        with _explained(self._destination):
            self._arrivals.flush()
        starts = self._starts(indices).tolist()
        records = np.empty(len(starts), self._dtype)
        if self._row_bytes is None:
            sizes = self._sizes(indices).tolist()
            for place, (start, size) in enumerate(zip(starts, sizes, strict=True)):
                records[place] = _read_at(self._arrivals, start, size)
        else:
            for start, row in zip(starts, as_rows(records, np.uint8), strict=True):
                self._arrivals.seek(start)
                self._arrivals.readinto(row.data)  # type: ignore[attr-defined]
        return records

    def batches(
        self, partition: AnyPartition, first: int = 0, finish: Finish = lambda records: records
    ) -> Iterator[NDArray[Any]]:
        """The records of each batch from `first` on. This uses the spool up.

        `finish` turns records into as many elements of another array, many batches at a time.
        """
        if isinstance(partition, Partition) and self._nbytes < PAGE_BYTES * self._count:
            return self._through_buckets(partition, first, finish)
        indices = partition.indices()
        bounds = map(partition.start, range(first, len(partition) + 1))
        return (finish(self.read(indices[start:stop])) for start, stop in pairwise(bounds))

    def _through_buckets(
        self, partition: Partition, first: int, finish: Finish
    ) -> Iterator[NDArray[Any]]:
        """A bucket is a stretch of batches that fits in memory.

        One pass deals each record to its bucket's part of a second file, and the next sorts each
        bucket. Both read and write in long runs, however small the records are.
        """
        # `_deal` reads one bucket's worth of records at a time, and writes a part of them to every
        # bucket. The more buckets there are, the smaller and less efficient these writes become.
        # Above 16 GiB of data, the buckets are therefore made larger, so that the writes stop
        # shrinking.
        bucket_bytes = BUCKET_BYTES * max(1.0, math.sqrt(self._nbytes / 2**34))
        record_bytes = self._row_bytes or self._nbytes / self._count + _PYTHON_BYTES
        step = max(1, int(bucket_bytes / ((record_bytes + 8) * partition.length(0))))
        indices, per_bucket = partition.indices(), partition.start(min(step, len(partition)))
        firsts = [*range(0, len(partition), step), len(partition)]
        members = [indices[partition.start(a) : partition.start(b)] for a, b in pairwise(firsts)]
        with _explained(self._destination):
            starts = self._deal(members, per_bucket)
        for (low, high), wanted, start in zip(pairwise(firsts), members, starts, strict=True):
            if high <= first:
                continue
            arrival = np.argsort(wanted)
            bucket = np.empty(len(wanted), self._dtype)
            bucket[arrival] = self._read_run(self._buckets, start, wanted[arrival])
            bucket = finish(bucket)
            bounds = partition.starts(np.arange(max(low, first), high + 1)) - partition.start(low)
            yield from (bucket[a:b] for a, b in pairwise(bounds.tolist()))

    def _deal(self, members: list[Indices], per_bucket: int) -> list[int]:
        """Write each bucket's records in their order of arrival; return where each bucket is."""
        bucket_of = np.empty(self._count, np.min_scalar_type(len(members)))
        for number, indices in enumerate(members):
            bucket_of[indices] = number
        sizes = [int(self._sizes(indices).sum()) for indices in members]
        starts: list[int] = np.cumsum([0, *sizes[:-1]]).tolist()
        filled_to = starts.copy()
        for first in range(0, self._count, per_bucket):
            indices = np.arange(first, min(first + per_bucket, self._count))
            records = self._read_run(self._arrivals, int(self._starts(indices[:1])[0]), indices)
            buckets = bucket_of[first : first + per_bucket]
            cuts = np.bincount(buckets).cumsum()[:-1]
            dealt = np.split(records[np.argsort(buckets, kind="stable")], cuts)
            for number, part in enumerate(dealt):
                if len(part):
                    data = part.view(np.uint8).data if self._row_bytes else b"".join(part)
                    self._buckets.seek(filled_to[number])
                    filled_to[number] += self._buckets.write(data)
        self._buckets.flush()
        self._arrivals.truncate(0)
        return starts

    def _read_run(self, file: IO[bytes], start: int, indices: Indices) -> Records:
        """These records, which lie end to end from `start`."""
        if self._row_bytes:
            return np.frombuffer(_read_at(file, start, len(indices) * self._row_bytes), self._dtype)
        bounds = [0, *self._sizes(indices).cumsum().tolist()]
        data = _read_at(file, start, bounds[-1])
        return np.fromiter((data[a:b] for a, b in pairwise(bounds)), object, len(indices))

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(f"V{self._row_bytes}" if self._row_bytes else object)

    def _starts(self, indices: Indices) -> Indices:
        if self._row_bytes:
            return indices.astype(np.int64) * self._row_bytes
        return np.frombuffer(self._offsets, np.int64)[indices]

    def _sizes(self, indices: Indices) -> Indices:
        if self._row_bytes:
            return np.broadcast_to(np.int64(self._row_bytes), len(indices))
        return self._starts(indices + 1) - self._starts(indices)

    def _write(self, data: Any, count: int) -> None:
        try:
            self._nbytes += self._arrivals.write(data)
        except OSError:
            # `_explained` is entered only after an error, since doing so for every record would be
            # slow.
            with _explained(self._destination):
                raise
        self._count += count


def as_rows(records: Records, dtype: Any) -> NDArray[Any]:
    """Records of one size as the rows of a matrix, without a copy."""
    return records.view(dtype).reshape(len(records), -1)


def _read_at(file: IO[bytes], start: int, size: int) -> bytes:
    file.seek(start)
    return file.read(size)


def _scratch_file(folder: Path, files: ExitStack) -> IO[bytes]:
    def close() -> None:
        # On a full disk, closing fails to flush the buffer, whose data is no longer needed.
        with suppress(OSError):
            file.close()

    file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    files.callback(close)
    return file


@contextmanager
def _explained(destination: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES):
            raise
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        room = " Shuffling needs room for twice the pack beside it." if is_full else ""
        raise OSError(
            f"{destination} cannot be written ({error.strerror}). Nothing was changed.{room} "
            f"{remedy_for_writing(error)}"
        ) from error
