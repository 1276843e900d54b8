"""Checked reads from one stored tensor, as bytes."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from fmgd_torch.batch.fields import Array
from fmgd_torch.errors import damaged
from fmgd_torch.packs.format.shard import block_checksums
from fmgd_torch.packs.reading.local import LocalFile
from fmgd_torch.packs.reading.read_ahead import read_each
from fmgd_torch.packs.reading.remote import RemoteFile

File = LocalFile | RemoteFile

_CHECK_BYTES = 2**20
_BLOCKS_AT_ONCE = 8
# From this size on, copying a row takes longer than an iteration of a Python loop, so rows may as
# well be copied one by one.
LARGE_ROW_BYTES = 2**12


class StoredTensor:
    """Ranges count from the tensor's first byte, and come in rising order.

    `read` checks whatever it reads. On a local file, the other methods trust a block that has
    passed, until `forget_checks`. Where they are given `mapped`, the whole file in memory, they
    take their bytes from that.

    Args:
        what_is_at: Names the data at a byte, for an error.
    """

    def __init__(
        self,
        file: File,
        place: range,
        checksums: bytes,
        block_bytes: int,
        what_is_at: Callable[[int], str],
    ) -> None:
        self._file, self._start, self.nbytes = file, place.start, len(place)
        self._checksums, self._block, self._what_is_at = checksums, block_bytes, what_is_at
        self._keep: bool | None = None if isinstance(file, RemoteFile) else False
        self._kept: Array | None = None
        self.forget_checks()

    def forget_checks(self) -> None:
        self._passed = bytearray(len(self._checksums) // 8)

    @property
    def has_passed(self) -> bool:
        return 0 not in self._passed

    def check(self) -> None:
        for start in range(0, self.nbytes, step := 4 * self._file.run_bytes):
            self._read_blocks(start, min(start + step, self.nbytes))

    def read(self, start: int, stop: int, mapped: Array | None = None) -> Array:
        self._require_inside(start, stop)
        if mapped is not None:
            self._check_once(np.array([start]), np.array([stop]))
            return mapped[self._start + start : self._start + stop]
        if start == stop:
            return np.empty(0, np.uint8)
        data, low = self._read_round(start, stop)
        wanted = data[start - low : stop - low]
        # A small slice, such as a few labels, is copied so that it does not keep a whole block
        # alive. A slice of `_kept` is copied because the caller may change it.
        return wanted.copy() if 2 * len(wanted) < len(data) or data is self._kept else wanted

    def read_ranges(self, starts: Array, stops: Array, mapped: Array | None = None) -> list[Array]:
        """No two of the results share memory, unless they are mapped and their ranges overlap."""
        self._require_inside(starts.min(), stops.max())
        if isinstance(self._file, RemoteFile):
            return [
                data[start - low : stop - low].copy()
                for part, (data, low) in self._read_runs(starts, stops, self._read_round)
                for start, stop in zip(starts[part].tolist(), stops[part].tolist(), strict=True)
            ]
        sizes, firsts = (stops - starts).tolist(), (self._start + starts).tolist()
        if mapped is None and sum(sizes) >= 4 * self._block * len(sizes):
            return list(map(self.read, starts.tolist(), stops.tolist()))
        self._check_once(starts, stops)
        if mapped is not None:
            return [mapped[first : first + size] for first, size in zip(firsts, sizes, strict=True)]
        buffers = [np.empty(size, np.uint8) for size in sizes]
        self._file.read_into(firsts, buffers)
        return buffers

    def gather(self, starts: Array, rows: Array, places: Array, mapped: Array | None) -> None:
        """Fill `rows[places]`, each from its start. `rows` is a matrix of bytes."""
        size = rows.shape[1]
        if isinstance(self._file, RemoteFile):
            for part, (data, low) in self._read_runs(starts, starts + size, self._read_round):
                _copy_rows(data, starts[part] - low, rows, places[part])
            return
        if mapped is not None:
            self._check_once(starts, starts + size)
            _copy_rows(mapped[self._start :], starts, rows, places)
        elif size < LARGE_ROW_BYTES and starts[-1] - starts[0] < len(starts) * self._file.gap_bytes:
            for part, (data, low) in self._read_runs(starts, starts + size, self._read_trusting):
                _copy_rows(data, starts[part] - low, rows, places[part])
        else:
            self._check_once(starts, starts + size)
            memory = rows.reshape(-1).data
            buffers = (memory[low : low + size] for low in (places * size).tolist())
            self._file.read_into((self._start + starts).tolist(), buffers)

    def _read_runs(
        self, starts: Array, stops: Array, read: Callable[[int, int], tuple[Array, int]]
    ) -> Iterator[tuple[slice, tuple[Array, int]]]:
        """Join ranges that lie close. For each run: which they are, and what `read` makes of it."""
        file, remote = self._file, isinstance(self._file, RemoteFile)
        pieces = np.arange(starts[0] + file.run_bytes, starts[-1] + 1, file.run_bytes)
        cuts = {0, len(starts), *np.searchsorted(starts, pieces).tolist()}
        if remote and self._whole() is None:
            cuts.update((np.flatnonzero(starts[1:] - stops[:-1] > file.gap_bytes) + 1).tolist())
        parts = [slice(*pair) for pair in pairwise(sorted(cuts))]

        def read_run(part: slice) -> tuple[slice, tuple[Array, int]]:
            return part, read(int(starts[part.start]), int(stops[part].max()))

        return read_each(read_run, parts, at_once=remote)

    def _read_trusting(self, start: int, stop: int) -> tuple[Array, int]:
        if self._passed.find(0, start // self._block, -(-stop // self._block)) >= 0:
            return self._read_blocks(start, stop)
        return self._file.read(self._start + start, self._start + stop), start

    def _read_round(self, start: int, stop: int) -> tuple[Array, int]:
        """Checked bytes that cover a range, and where they start."""
        whole = self._whole()
        return self._read_blocks(start, stop) if whole is None else (whole, 0)

    def _whole(self) -> Array | None:
        if self._keep is None:
            assert isinstance(self._file, RemoteFile)
            self._keep = self._file.is_worth_keeping(self.nbytes)
        if self._keep and self._kept is None:
            self._kept, _ = self._read_blocks(0, self.nbytes)
        return self._kept

    def _read_blocks(self, start: int, stop: int) -> tuple[Array, int]:
        block, passed = self._block, self._passed
        first, last = start // block, -(-stop // block)
        low, high = first * block, min(last * block, self.nbytes)
        data = self._file.read(self._start + low, self._start + high)
        found, expected = block_checksums(data, block), self._checksums[8 * first : 8 * last]
        if found != expected:
            bad = np.argmax(np.frombuffer(found, np.int64) != np.frombuffer(expected, np.int64))
            where = self._what_is_at(max(start, low + int(bad) * block))
            raise damaged(self._file.name, f"{where} fails its checksum")
        passed[first:last] = b"\1" * (last - first)
        return data, low

    def _check_once(self, starts: Array, stops: Array) -> None:
        """Check the blocks of these ranges that have not passed."""
        block, passed = self._block, self._passed
        if passed.find(0, starts[0] // block, -(-stops[-1] // block)) < 0:
            return
        # When several ranges are read, their neighbours will soon be needed too, so the blocks
        # around them are verified in the same read.
        unit = _BLOCKS_AT_ONCE * block if len(starts) > 1 else block
        lows, highs = starts // unit * unit, np.minimum(-(-stops // unit) * unit, self.nbytes)
        apart = np.flatnonzero(lows[1:] > highs[:-1])
        runs = zip(
            lows[np.r_[0, apart + 1]].tolist(), highs[np.r_[apart, -1]].tolist(), strict=True
        )
        for low, high in runs:
            last = -(-high // block)
            while (first := passed.find(0, low // block, last)) >= 0:
                end = last if (found := passed.find(1, first, last)) < 0 else found
                low = min(end * block, first * block + max(_CHECK_BYTES, block))
                self._read_blocks(first * block, min(low, high))

    def _require_inside(self, start: int, stop: int) -> None:
        if not 0 <= start <= stop <= self.nbytes:
            raise damaged(self._file.name, "an offset points outside its tensor")


def _copy_rows(data: Array, starts: Array, rows: Array, places: Array) -> None:
    size = rows.shape[1]
    if size >= LARGE_ROW_BYTES:
        for place, start in zip(places.tolist(), starts.tolist(), strict=True):
            rows[place] = data[start : start + size]
        return
    # Viewing each row as a single item lets NumPy copy rows as fast as it copies numbers.
    item = np.dtype(f"u{size}" if size in (1, 2, 4, 8) else f"V{size}")
    from_any_byte = np.ndarray(len(data) - size + 1, item, data.data, strides=(1,))
    rows.view(item)[:, 0][places] = from_any_byte[starts]
