"""Checked reads from one shard, as arrays."""

import json
import math
import sys
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest

from fmgd_torch.batch.fields import NUMPY_DTYPES, TEXT_DTYPES, Array, along_first_axis
from fmgd_torch.batch.structure import assemble, check_layout, leaves
from fmgd_torch.errors import damaged
from fmgd_torch.packs.format.manifest import FORMAT, ShardEntry
from fmgd_torch.packs.reading.local import LocalFile
from fmgd_torch.packs.reading.tensor import File, StoredTensor
from fmgd_torch.utils.checks import whole_number

Shape = tuple[int, ...]


class Shard:
    """Batches count from 0 within the shard, and a field's elements run on from batch to batch.

    A method that is given `mapped`, the file in memory, returns views of it where it can.
    """

    def __init__(self, file: File, entry: ShardEntry, first_batch: int = 0) -> None:
        self.file, self._entry, self._first_batch = file, entry, first_batch
        self._own_map: Array | None = None
        header = file.read(0, entry.header_bytes).tobytes()
        if xxh3_64_hexdigest(header) != entry.header_checksum:
            raise damaged(file.name, "its header fails its checksum, or is from another pack")
        try:
            self._parse(header)
        except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
            raise damaged(file.name, f"its header is invalid ({error!r})") from error

    def refresh(self) -> None:
        """Forget what is known of the file's bytes, if it has changed."""
        if isinstance(self.file, LocalFile) and self.file.has_changed():
            self._own_map = None
            for tensor in self._tensors.values():
                tensor.forget_checks()

    @property
    def needs_no_reads(self) -> bool:
        """Whether its batches are only views of a map, whose bytes have all been checked."""
        copies = self._unaligned or any(dtype in TEXT_DTYPES for dtype in self.dtypes)
        return not copies and all(tensor.has_passed for tensor in self._tensors.values())

    def check(self) -> None:
        """Read and check every byte."""
        for tensor in self._tensors.values():
            tensor.check()

    def require_rows(self, lengths: Array) -> None:
        """Check that every field has a row for each sample of batches of these lengths."""
        runs = np.split(lengths, self._run_starts[1:]) if self.dtypes else []
        for shapes, run in zip(self._run_shapes, runs, strict=False):
            if len({*(shape[:1] for shape in shapes), *zip(run.tolist())}) > 1:
                raise damaged(self.file.name, "its batches do not have the manifest's sizes")

    def assemble(self, columns: Iterable[Iterable[Array]]) -> Iterator[Any]:
        return assemble(self.structure, iter(columns), self.file.name)

    def shapes(self, batch: int) -> list[Shape]:
        return self._run_shapes[bisect_right(self._run_starts, batch) - 1]

    def sample_form(self, batch: int) -> str:
        """Equal for two batches, of any shards, if their samples can be stacked together."""
        return self._sample_forms[bisect_right(self._run_starts, batch) - 1]

    @cached_property
    def only_sample_form(self) -> str | None:
        """The form of all its samples, or None if they differ."""
        return self._sample_forms[0] if len(set(self._sample_forms)) == 1 else None

    def read_consecutive(
        self, first: int, stop: int, mapped: Array | None = None
    ) -> list[Iterator[Array]]:
        """For each field, its array in each of these batches, all from one read."""
        cuts = [first, *(start for start in self._run_starts if first < start < stop), stop]
        columns: list[Iterator[Array]] = []
        for field, starts in enumerate(self._starts):
            values = self._read_elements(field, int(starts[first]), int(starts[stop]), mapped)
            runs = [
                values[starts[low] - starts[first] : starts[high] - starts[first]].reshape(
                    high - low, *self.shapes(low)[field]
                )
                for low, high in pairwise(cuts)
            ]
            columns.append(chain.from_iterable(map(along_first_axis, runs)))
        return columns

    def read_apart(
        self, batches: Array, rows: tuple[Array, Array] | None, mapped: Array | None = None
    ) -> list[list[Array]]:
        """For each field, its array in each of these batches, which rise but need not touch.

        Args:
            rows: Where to start and stop in each batch, to read only a part of it.
        """
        if len(self._run_shapes) == 1:
            all_shapes = [[shape] * len(batches) for shape in self._run_shapes[0]]
        else:
            all_shapes = list(map(list, zip(*map(self.shapes, batches.tolist()), strict=True)))
        columns = []
        for field, shapes in enumerate(all_shapes):
            starts, stops = self._starts[field][batches], self._starts[field][batches + 1]
            if rows is not None:
                sizes = np.array([math.prod(shape[1:]) for shape in shapes])
                starts, stops = starts + rows[0] * sizes, starts + rows[1] * sizes
                counts = (rows[1] - rows[0]).tolist()
                shapes = [(count, *shape[1:]) for count, shape in zip(counts, shapes, strict=True)]
            columns.append(self._read_arrays(field, starts, stops, shapes, mapped))
        return columns

    def read_rows(self, batch: int, count: int) -> list[Array]:
        """Consecutive samples of one shape, from the beginning of `batch` on."""
        fields = []
        for field, (_, *row_shape) in enumerate(self.shapes(batch)):
            first = int(self._starts[field][batch])
            values = self._read_elements(field, first, first + count * math.prod(row_shape))
            fields.append(values.reshape(count, *row_shape))
        return fields

    def gather(
        self, batches: Array | int, rows: Array, fields: list[Array], places: Array, *, mmap: bool
    ) -> None:
        """Copy samples of one form, in rising order, into `places` of `fields`.

        Where all the shard's samples have one form, `rows` may run on past the end of a batch.
        """
        if mmap and self._own_map is None and isinstance(self.file, LocalFile):
            # Samples are copied out of this memory map, and callers never get a view of it that
            # they could write to. So one map can serve every epoch, unlike the `Maps` of
            # `batches.py`.
            self._own_map = self.file.memory_map()
        for field, values in enumerate(fields):
            if not (size := math.prod(values.shape[1:])):
                continue
            starts = self._starts[field][batches] + rows * size
            if self.dtypes[field] in TEXT_DTYPES:
                texts = self._read_texts(field, starts, starts + size)
                values[places] = np.concatenate(texts).reshape(-1, *values.shape[1:])
            else:
                as_bytes = values.reshape(len(values), size).view(np.uint8)
                tensor = self._tensors[str(field)]
                tensor.gather(starts * values.itemsize, as_bytes, places, self._own_map)

    @cached_property
    def _sample_forms(self) -> list[str]:
        structure = str(self.structure)
        row_shapes = ([shape[1:] for shape in shapes] for shapes in self._run_shapes)
        return [sys.intern(f"{structure}{shapes}") for shapes in row_shapes]

    def _parse(self, header: bytes) -> None:
        table = json.loads(header[8:])
        layout = json.loads(table.pop("__metadata__")[FORMAT])
        self.structure = layout["structure"]
        check_layout(self.structure, (run["shapes"] for run in layout["runs"]))
        self.dtypes = [leaf["dtype"] for leaf in leaves(self.structure)]
        counts = [whole_number("a run's batches", run["batches"]) for run in layout["runs"]]
        block_bytes = whole_number("block_bytes", layout["block_bytes"])
        if sum(counts) != self._entry.batches:
            raise ValueError(f"it holds {sum(counts)} batches, not {self._entry.batches}")
        self._run_starts = [0, *accumulate(counts[:-1])]
        self._run_shapes = [list(map(tuple, run["shapes"])) for run in layout["runs"]]

        places = {
            name: range(*(len(header) + offset for offset in description["data_offsets"]))
            for name, description in table.items()
        }
        self._starts: list[Array] = []
        self._tensors: dict[str, StoredTensor] = {}
        self._unaligned: set[int] = set()
        for field, dtype in enumerate(self.dtypes):
            itemsize, names = NUMPY_DTYPES[dtype].itemsize, [str(field)]
            if dtype in TEXT_DTYPES:
                names.append(f"{field}.offsets")
                starts = self._batch_starts(field, counts, len(places[names[1]]) / 8 - 1)
                what_is_at = partial(_text_at, field)
            else:
                starts = self._batch_starts(field, counts, len(places[names[0]]) / itemsize)
                what_is_at = partial(_batch_at, self._first_batch, starts, itemsize)
                if places[names[0]].start % itemsize:
                    self._unaligned.add(field)
            self._starts.append(starts)
            for name in names:
                place, checksums = places[name], bytes.fromhex(layout["checksums"][name])
                if not len(header) <= place.start <= place.stop <= self._entry.bytes:
                    raise ValueError(f"tensor {name} lies outside the file")
                if len(checksums) != 8 * len(place[::block_bytes]):
                    raise ValueError(f"tensor {name} lacks checksums")
                self._tensors[name] = StoredTensor(
                    self.file, place, checksums, block_bytes, what_is_at
                )

    def _batch_starts(self, field: int, counts: list[int], stored: float) -> Array:
        """The first element of each batch in a field, and the field's end."""
        sizes = [math.prod(shapes[field]) for shapes in self._run_shapes]
        if stored != sum(size * count for size, count in zip(sizes, counts, strict=True)):
            raise ValueError(f"the shapes of field {field} do not match its bytes")
        return np.concatenate([[0], np.repeat(sizes, counts).cumsum(dtype=np.int64)])

    def _read_elements(
        self, field: int, start: int, stop: int, mapped: Array | None = None
    ) -> Array:
        dtype, tensor = NUMPY_DTYPES[self.dtypes[field]], self._tensors[str(field)]
        if self.dtypes[field] not in TEXT_DTYPES:
            mapped = None if field in self._unaligned else mapped
            return tensor.read(start * dtype.itemsize, stop * dtype.itemsize, mapped).view(dtype)
        ends = self._tensors[f"{field}.offsets"].read(8 * start, 8 * stop + 8).view(np.int64)
        self._require_rising(np.diff(ends))
        return self._decode(field, tensor.read(int(ends[0]), int(ends[-1])), ends)

    def _read_arrays(
        self, field: int, starts: Array, stops: Array, shapes: list[Shape], mapped: Array | None
    ) -> list[Array]:
        if self.dtypes[field] in TEXT_DTYPES:
            return list(map(np.reshape, self._read_texts(field, starts, stops), shapes))
        dtype = NUMPY_DTYPES[self.dtypes[field]]
        parts = self._tensors[str(field)].read_ranges(
            starts * dtype.itemsize,
            stops * dtype.itemsize,
            None if field in self._unaligned else mapped,
        )
        return [np.ndarray(shape, dtype, part) for shape, part in zip(shapes, parts, strict=True)]

    def _read_texts(self, field: int, starts: Array, stops: Array) -> list[Array]:
        offsets = self._tensors[f"{field}.offsets"]
        parts = offsets.read_ranges(8 * starts, 8 * stops + 8)
        ends = [part.view(np.int64) for part in parts]
        self._require_rising(np.concatenate([each[1:] - each[:-1] for each in ends]))
        parts = self._tensors[str(field)].read_ranges(
            np.array([each[0] for each in ends]), np.array([each[-1] for each in ends])
        )
        return list(map(partial(self._decode, field), parts, ends))

    def _require_rising(self, lengths: Array) -> None:
        if (lengths < 0).any():
            raise damaged(self.file.name, "the offsets of its text do not rise")

    def _decode(self, field: int, data: Array, ends: Array) -> Array:
        texts = [data[low:high].tobytes() for low, high in pairwise((ends - ends[0]).tolist())]
        if self.dtypes[field] == "bytes":
            return np.array(texts, dtype=object)
        try:
            return np.array([text.decode(errors="surrogatepass") for text in texts], dtype=object)
        except UnicodeDecodeError as error:
            raise damaged(self.file.name, f"the text in field {field} is not UTF-8") from error


def _text_at(field: int, byte: int) -> str:
    return f"the text in field {field}"


def _batch_at(first_batch: int, starts: Array, itemsize: int, byte: int) -> str:
    return f"batch {first_batch + np.searchsorted(starts, byte // itemsize, 'right') - 1}"
