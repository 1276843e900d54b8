"""Checked reads from one shard."""

import json
import math
import sys
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, pairwise

import numpy as np
from xxhash import xxh3_64_hexdigest

from fmgd_torch.packs.format.errors import PackError, damaged
from fmgd_torch.packs.format.manifest import FORMAT, ShardEntry
from fmgd_torch.packs.format.shard import block_checksums
from fmgd_torch.packs.format.structure import NUMPY_DTYPES, TEXT_DTYPES, Array, assemble, leaves
from fmgd_torch.packs.reading.storage import LocalStore, Store


@dataclass
class _Tensor:
    """A stored tensor's place in the file, its checksums, and the blocks that have passed."""

    start: int
    nbytes: int
    checksums: bytes
    passed: Array


class Shard:
    """Batches count from 0 within the shard, and a field's elements run on from batch to batch."""

    def __init__(self, store: Store, entry: ShardEntry, first_batch: int) -> None:
        self._store, self._entry, self._first_batch = store, entry, first_batch
        self.name = store.name(entry.file)
        self._identity = store.identity(entry) if isinstance(store, LocalStore) else None
        header = store.read(entry, 0, entry.header_bytes).tobytes()
        if xxh3_64_hexdigest(header) != entry.header_checksum:
            raise damaged(self.name, "its header fails its checksum, or is from another pack")
        try:
            self._parse(header)
        except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
            raise damaged(self.name, f"its header is invalid ({error!r})") from error

    def shapes(self, batch: int) -> list[tuple[int, ...]]:
        return self._run_shapes[bisect_right(self._run_starts, batch) - 1]

    def sample_form(self, batch: int) -> str:
        """Equal for two batches, of any shards, if their samples can be stacked together."""
        return self._sample_forms[bisect_right(self._run_starts, batch) - 1]

    @cached_property
    def only_sample_form(self) -> str | None:
        """The form of all its samples, or None if they differ."""
        return self._sample_forms[0] if len(set(self._sample_forms)) == 1 else None

    def read_batches(self, first: int, stop: int) -> list[Iterator[Array]]:
        """For each field, its array in each of these batches, all from one read."""
        cuts = [first, *(start for start in self._run_starts if first < start < stop), stop]
        columns: list[Iterator[Array]] = []
        for field, starts in enumerate(self._starts):
            values = self._read_elements(field, int(starts[first]), int(starts[stop]))
            runs = [
                values[starts[low] - starts[first] : starts[high] - starts[first]].reshape(
                    high - low, *self.shapes(low)[field]
                )
                for low, high in pairwise(cuts)
            ]
            columns.append(chain.from_iterable(map(along_first_axis, runs)))
        return columns

    def read_rows(self, batch: int, start: int, stop: int) -> list[Array]:
        """Consecutive samples, from `start` to `stop` counted from the beginning of `batch`."""
        fields = []
        for field, (_, *row_shape) in enumerate(self.shapes(batch)):
            first, row_size = int(self._starts[field][batch]), math.prod(row_shape)
            values = self._read_elements(field, first + start * row_size, first + stop * row_size)
            fields.append(values.reshape(stop - start, *row_shape))
        return fields

    def gather(self, batches: Array, rows: Array, fields: list[Array], places: Array) -> None:
        """Read scattered samples into `places` of `fields`. A local block is checked only once."""
        self._forget_checks_if_changed()
        for field, values in enumerate(fields):
            row_size = math.prod(values.shape[1:])
            firsts = self._starts[field][batches] + rows * row_size
            if row_size and self._identity and self.dtypes[field] not in TEXT_DTYPES:
                self._gather_bytes(str(field), firsts * values.itemsize, values, places)
                continue
            for first, place in zip(firsts.tolist(), places, strict=True):
                row = self._read_elements(field, first, first + row_size)
                values[place, ...] = row.reshape(values.shape[1:])

    def check(self) -> None:
        """Read and check every byte."""
        step = self._store.window_bytes
        for name, tensor in self._tensors.items():
            for start in range(0, tensor.nbytes, step):
                self._read_bytes(name, start, min(start + step, tensor.nbytes))

    @cached_property
    def _sample_forms(self) -> list[str]:
        row_shapes = ([shape[1:] for shape in shapes] for shapes in self._run_shapes)
        return [sys.intern(f"{self.structure}{shapes}") for shapes in row_shapes]

    def _parse(self, header: bytes) -> None:
        table = json.loads(header[8:])
        layout = json.loads(table.pop("__metadata__")[FORMAT])
        self.structure = layout["structure"]
        self.dtypes = [leaf["dtype"] for leaf in leaves(self.structure)]
        assemble(self.structure, iter([()] * len(self.dtypes)))  # Refuses unknown node types.
        self._block_bytes = layout["block_bytes"]
        self._tensors = {}
        for name, description in table.items():
            start, stop = (len(header) + offset for offset in description["data_offsets"])
            checksums = bytes.fromhex(layout["checksums"][name])
            if not len(header) <= start <= stop <= self._entry.bytes:
                raise ValueError(f"tensor {name} lies outside the file")
            if len(checksums) != 8 * len(range(start, stop, self._block_bytes)):
                raise ValueError(f"tensor {name} lacks checksums")
            passed = np.zeros(len(checksums) // 8, bool)
            self._tensors[name] = _Tensor(start, stop - start, checksums, passed)

        counts = [run["batches"] for run in layout["runs"]]
        if sum(counts) != self._entry.batches:
            raise ValueError(f"it holds {sum(counts)} batches, not {self._entry.batches}")
        self._run_starts = [0, *accumulate(counts[:-1])]
        self._run_shapes = [list(map(tuple, run["shapes"])) for run in layout["runs"]]
        self._starts = [self._batch_starts(field, counts) for field in range(len(self.dtypes))]

    def _batch_starts(self, field: int, counts: list[int]) -> Array:
        """The first element of each batch in a field, and the field's end."""
        sizes = [math.prod(shapes[field]) for shapes in self._run_shapes]
        if self.dtypes[field] in TEXT_DTYPES:
            stored = self._tensors[f"{field}.offsets"].nbytes / 8 - 1
        else:
            stored = self._tensors[str(field)].nbytes / NUMPY_DTYPES[self.dtypes[field]].itemsize
        if stored != sum(size * count for size, count in zip(sizes, counts, strict=True)):
            raise ValueError(f"the shapes of field {field} do not match its bytes")
        return np.concatenate([[0], np.repeat(sizes, counts).cumsum(dtype=np.int64)])

    def _read_elements(self, field: int, start: int, stop: int) -> Array:
        dtype = NUMPY_DTYPES[self.dtypes[field]]
        if self.dtypes[field] not in TEXT_DTYPES:
            data = self._read_bytes(str(field), start * dtype.itemsize, stop * dtype.itemsize)
            return data.view(dtype)
        offsets = self._read_bytes(f"{field}.offsets", 8 * start, 8 * stop + 8).view(np.int64)
        data = self._read_bytes(str(field), int(offsets[0]), int(offsets[-1]))
        texts = [data[low:high].tobytes() for low, high in pairwise(offsets - offsets[0])]
        if self.dtypes[field] == "str":
            return np.array([text.decode(errors="surrogatepass") for text in texts], dtype=object)
        return np.array(texts, dtype=object)

    def _read_bytes(self, name: str, start: int, stop: int) -> Array:
        """Read the whole blocks round a range of a tensor, check them, and return the range."""
        tensor, block = self._tensors[name], self._block_bytes
        if not 0 <= start <= stop <= tensor.nbytes:
            raise damaged(self.name, f"an offset points outside tensor {name}")
        if start == stop:
            return np.empty(0, np.uint8)
        first, last = start // block, -(-stop // block)
        low, high = first * block, min(last * block, tensor.nbytes)
        data = self._store.read(self._entry, tensor.start + low, tensor.start + high)
        found, expected = block_checksums(data, block), tensor.checksums[8 * first : 8 * last]
        if found != expected:
            bad = np.argmax(np.frombuffer(found, np.int64) != np.frombuffer(expected, np.int64))
            raise self._failed(name, max(start, low + int(bad) * block))
        tensor.passed[first:last] = True
        wanted = data[start - low : stop - low]
        # A few labels should not keep a whole block alive.
        return wanted.copy() if 2 * len(wanted) < len(data) else wanted

    def _gather_bytes(self, name: str, starts: Array, values: Array, places: Array) -> None:
        assert isinstance(self._store, LocalStore)
        tensor, block = self._tensors[name], self._block_bytes
        rows = values.reshape(len(values), -1).view(np.uint8)
        size = rows.shape[1]
        if not tensor.passed.all():
            touched = starts[:, None] + np.append(np.arange(0, size, block), size - 1)
            checked = tensor.passed[touched // block].all(axis=1)
            for start, place in zip(starts[~checked].tolist(), places[~checked], strict=True):
                rows[place] = self._read_bytes(name, start, start + size)
            starts, places = starts[checked], places[checked]
        memory = rows.reshape(-1).data
        buffers = [memory[low : low + size] for low in (places * size).tolist()]
        self._store.read_into(self._entry, (tensor.start + starts).tolist(), buffers)

    def _forget_checks_if_changed(self) -> None:
        if isinstance(self._store, LocalStore):
            identity = self._store.identity(self._entry)
            if identity != self._identity:
                for tensor in self._tensors.values():
                    tensor.passed[:] = False
                self._identity = identity

    def _failed(self, name: str, byte: int) -> PackError:
        field = int(name.partition(".")[0])
        if self.dtypes[field] in TEXT_DTYPES:
            return damaged(self.name, f"the text in field {field} fails its checksum")
        element = byte // NUMPY_DTYPES[self.dtypes[field]].itemsize
        batch = self._first_batch + np.searchsorted(self._starts[field], element, "right") - 1
        return damaged(self.name, f"batch {batch} fails its checksum")


def along_first_axis(values: Array) -> Iterator[Array]:
    """Like `iter`, but the items of a vector stay arrays."""
    if values.ndim > 1:
        return iter(values)
    return (values[index, ...] for index in range(len(values)))
