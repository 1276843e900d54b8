"""Collecting consecutive batches into one safetensors file."""

import io
import json
from array import array
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import save_file
from xxhash import xxh3_64_digest, xxh3_64_hexdigest

from fmgd_torch.batch.fields import TEXT_DTYPES, Array, Node, encode_text
from fmgd_torch.batch.structure import leaves
from fmgd_torch.packs.format.manifest import FORMAT, MAX_HEADER_BYTES, ShardEntry
from fmgd_torch.utils.files import flush_to_disk

BLOCK_BYTES = 16 * 2**10


def block_checksums(data: Any, block_bytes: int) -> bytes:
    """Return an eight-byte checksum for each block of a buffer, end to end."""
    view = memoryview(data)
    starts = range(0, len(view), block_bytes)
    return b"".join([xxh3_64_digest(view[start : start + block_bytes]) for start in starts])


class ShardWriter:
    """Copies each batch as it comes, because a worker's tensors each hold a file open.

    `write` empties it for the next shard, which reuses its memory.
    """

    def __init__(self, structure: Node) -> None:
        self.structure = structure
        self._dtypes = [leaf["dtype"] for leaf in leaves(structure)]
        self._data = [io.BytesIO() for _ in self._dtypes]
        self._empty()

    @property
    def nbytes(self) -> int:
        """About how much memory is in use, the shapes included."""
        shapes = 100 * len(self._runs) * len(self._dtypes)
        offsets = 8 * sum(map(len, self._offsets.values()))
        return sum(data.tell() for data in self._data) + offsets + shapes

    def add(self, fields: list[Array]) -> None:
        for field, (values, data) in enumerate(zip(fields, self._data, strict=True)):
            if field in self._offsets:
                for text in values.flat:
                    data.write(encode_text(text))
                    self._offsets[field].append(data.tell())
            else:
                data.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        shapes = [list(values.shape) for values in fields]
        if not self._runs or self._runs[-1]["shapes"] != shapes:
            self._runs.append({"batches": 0, "shapes": shapes})
        self._runs[-1]["batches"] += 1
        self.batches += 1

    def write(self, path: Path) -> ShardEntry:
        self._save(path)
        with path.open("rb") as file:
            header = file.read(8)
            header += file.read(int.from_bytes(header, "little"))
        if len(header) > MAX_HEADER_BYTES:
            raise ValueError(f"{path.name} would describe too much data. Lower batches_per_shard.")
        size = path.stat().st_size
        entry = ShardEntry(path.name, self.batches, size, len(header), xxh3_64_hexdigest(header))
        self._empty()
        return entry

    def _empty(self) -> None:
        self.batches = 0
        self._runs: list[dict[str, Any]] = []
        texts = (field for field, dtype in enumerate(self._dtypes) if dtype in TEXT_DTYPES)
        self._offsets = {field: array("q", [0]) for field in texts}
        for data in self._data:
            data.seek(0)

    def _save(self, path: Path) -> None:
        buffers: dict[str, tuple[Any, str]] = {
            str(field): (data.getbuffer()[: data.tell()], self._dtypes[field])
            for field, data in enumerate(self._data)
        }
        for field, ends in self._offsets.items():
            buffers[f"{field}.offsets"] = memoryview(ends).cast("B"), "int64"
        layout = {
            "structure": self.structure,
            "runs": self._runs,
            "block_bytes": BLOCK_BYTES,
            "checksums": {
                name: block_checksums(data, BLOCK_BYTES).hex()
                for name, (data, _) in buffers.items()
            },
        }
        tensors = {name: _as_tensor(data, dtype) for name, (data, dtype) in buffers.items()}
        path.touch()
        usual_mode = path.stat().st_mode
        try:
            save_file(tensors, path, {FORMAT: json.dumps(layout, separators=(",", ":"))})
        except SafetensorError as error:
            raise OSError(str(error)) from error
        path.chmod(usual_mode)  # safetensors may leave the file readable only by its owner.
        flush_to_disk(path)


def _as_tensor(data: Any, dtype_name: str) -> torch.Tensor:
    dtype = torch.uint8 if dtype_name in TEXT_DTYPES else getattr(torch, dtype_name)
    if dtype.is_complex:
        dtype = dtype.to_real()
    return torch.frombuffer(data, dtype=dtype) if len(data) else torch.empty(0, dtype=dtype)
