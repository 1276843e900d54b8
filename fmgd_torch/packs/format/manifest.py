"""`manifest.json`: what a pack holds, and the root of its checksums."""

import json
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from xxhash import xxh3_64_hexdigest

from fmgd_torch.batch.samples import Axis, check_axis
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.errors import PackError, damaged
from fmgd_torch.packs.format.index import MAX_INDEX_BYTES, decode_index, encode_index
from fmgd_torch.partition import Partition
from fmgd_torch.utils.checks import whole_number

FORMAT = "fmgd-pack"
VERSION = 2
MANIFEST_NAME = "manifest.json"
SHARD_NAME = re.compile(r"[0-9]{5,}(?:-([0-9]+))?\.safetensors")
INDEX_NAME = re.compile(r"index(?:-([0-9]+))?\.safetensors")

MAX_MANIFEST_BYTES = 2**28
MAX_HEADER_BYTES = 100_000_000  # The safetensors format allows no larger header.
MAX_SHARD_BYTES = 2**40
MAX_SHARD_BATCHES = 2**20
MAX_SAMPLES = 2**48
# A reader needs 8 bytes of memory for each batch that a manifest lists, to hold an epoch's order.
# No pack may list more than `MAX_BATCHES`. Above `MAX_WEIGHTLESS_BATCHES`, its shards must also
# have at least one byte for each batch, so that a tiny pack cannot exhaust a reader's memory.
MAX_BATCHES, MAX_WEIGHTLESS_BATCHES = 2**28, 2**22

# A `ReadFile` takes the name of a file in the pack and its expected size, and returns its bytes.
ReadFile = Callable[[str, int], bytes]


@dataclass(frozen=True)
class ShardEntry:
    file: str
    batches: int
    bytes: int
    header_bytes: int
    header_checksum: str


@dataclass(frozen=True)
class Manifest:
    """What a reader must know before it opens a shard.

    Attributes:
        sample_axis: Whether a batch can be cut into its samples.
        axis: Where to cut it, if so.
        stacked: Whether every stored field has one row for each sample.
        in_order: Whether sample i of a batch is the partition's i-th member of it.
        source: The writer's record of what was packed, by which it tells a stale pack.
        index_file: The name of the file that holds a `ChosenPartition`.
    """

    partition: AnyPartition
    sample_axis: bool
    metadata: dict[str, Any]
    shards: list[ShardEntry]
    axis: Axis | None = "rows"
    stacked: bool = True
    in_order: bool = True
    source: dict[str, Any] | None = None
    index_file: str = "index.safetensors"
    version: int = VERSION

    def __post_init__(self) -> None:
        axis = self.axis if self.sample_axis else None
        object.__setattr__(self, "axis", axis)
        object.__setattr__(self, "sample_axis", axis is not None)
        object.__setattr__(self, "stacked", self.stacked and axis == "rows")

    def files(self) -> dict[str, bytes]:
        """What to write beside the shards, by name, with the manifest itself last."""
        partition, files, index = self.partition, {}, None
        if isinstance(partition, ChosenPartition):
            files[self.index_file] = data = encode_index(partition)
            _at_most("The size of the index", len(data), MAX_INDEX_BYTES)
            checksum = xxh3_64_hexdigest(data)
            index = {"file": self.index_file, "bytes": len(data), "checksum": checksum}
        _check_batch_count(self.shards)
        has_axis = self.sample_axis and partition.total <= _most_samples(self.shards)
        content = {
            "format": FORMAT,
            "version": VERSION,
            "num_samples": partition.size,
            "batch_size": partition.batch_size,
            "num_batches": len(partition),
            "seed": partition.seed,
            "index": index,
            "sample_axis": self.axis if has_axis else None,
            "stacked": self.stacked and has_axis,
            "in_order": self.in_order,
            "source": self.source,
            "metadata": self.metadata,
            "shards": [asdict(shard) for shard in self.shards],
        }
        files[MANIFEST_NAME] = data = seal(content)
        _at_most("The size of the manifest, with its metadata,", len(data), MAX_MANIFEST_BYTES)
        return files


def seal(content: dict[str, Any]) -> bytes:
    """JSON whose first line holds the checksum of the other lines."""
    body = json.dumps(content, indent=1, allow_nan=False).encode().removeprefix(b"{\n")
    return _first_line(body) + b"\n" + body


def decode_manifest(data: bytes, file: str, read_file: ReadFile) -> Manifest:
    """`file` is the manifest's name in errors. `read_file` is asked for the index, if any."""
    if len(data) > MAX_MANIFEST_BYTES:
        raise damaged(file, f"it is over the limit of {MAX_MANIFEST_BYTES:,} bytes")
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise damaged(file, f"it is not whole JSON ({error})") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise PackError(f"{file} is not a pack's manifest. Give a folder that fmgd pack made.")
    if content.get("version") not in range(1, VERSION + 1):
        raise PackError(
            f"{file} has format version {content.get('version')!r}, and this release reads up to "
            f"{VERSION}. Upgrade fmgd_torch, or rebuild the pack with this release."
        )
    first_line, _, body = data.replace(b"\r\n", b"\n").partition(b"\n")
    if first_line != _first_line(body):
        raise damaged(file, "it fails its checksum")
    try:
        return _validated(content, file, read_file)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged(file, f"it is invalid ({str(error).rstrip('.')})") from error


def _first_line(body: bytes) -> bytes:
    return f'{{"checksum": "{xxh3_64_hexdigest(body)}",'.encode()


def _validated(content: dict[str, Any], file: str, read_file: ReadFile) -> Manifest:
    if content["version"] == 1:
        axis = "rows" if content["sample_axis"] else None
        content |= {"sample_axis": axis, "stacked": True, "in_order": True}
        content |= {"index": None, "source": None}
    shards = [ShardEntry(**entry) for entry in content["shards"]]
    for shard in shards:
        if not SHARD_NAME.fullmatch(shard.file):
            raise ValueError(f"{shard.file!r} is not the name of a shard inside the pack")
        _at_most("batches", shard.batches, MAX_SHARD_BATCHES)
        _at_most("bytes", shard.bytes, MAX_SHARD_BYTES)
        _at_most("header_bytes", shard.header_bytes, min(shard.bytes, MAX_HEADER_BYTES))
    _check_batch_count(shards)
    if (axis := content["sample_axis"]) is not None:
        check_axis(axis)
    most_samples = MAX_SAMPLES if axis is None else _most_samples(shards)
    size, seed, index = content["num_samples"], content["seed"], content["index"]
    batch_size, num_batches = content["batch_size"], content["num_batches"]
    _at_most("num_samples", size, most_samples if index is None else MAX_SAMPLES)
    partition: AnyPartition
    if index is None:
        partition = Partition(size, batch_size, None if batch_size else num_batches, seed=seed)
    else:
        partition = _read_index(index, size, whole_number("seed", seed, minimum=0), file, read_file)
        _at_most("the number of samples in its batches", partition.total, most_samples)
    if not len(partition) == num_batches == sum(shard.batches for shard in shards):
        raise ValueError(f"its samples and shards do not add up to {num_batches} batches")
    return Manifest(
        partition,
        axis is not None,
        dict(content["metadata"]),
        shards,
        axis=axis,
        stacked=bool(content["stacked"]),
        in_order=bool(content["in_order"]),
        source=None if content["source"] is None else dict(content["source"]),
        index_file=Manifest.index_file if index is None else index["file"],
        version=content["version"],
    )


def _read_index(
    index: dict[str, Any], size: int, seed: int, file: str, read_file: ReadFile
) -> ChosenPartition:
    if not INDEX_NAME.fullmatch(index["file"]):
        raise ValueError(f"{index['file']!r} is not the name of an index inside the pack")
    _at_most("the index's bytes", index["bytes"], MAX_INDEX_BYTES)
    name = file.removesuffix(MANIFEST_NAME) + index["file"]
    try:
        data = read_file(index["file"], index["bytes"])
    except FileNotFoundError as error:
        raise damaged(name, "it is missing, or the pack is being replaced") from error
    if len(data) != index["bytes"] or xxh3_64_hexdigest(data) != index["checksum"]:
        raise damaged(name, "it fails its checksum")
    try:
        return decode_index(data, size, seed)
    except ValueError as error:
        raise damaged(name, f"it is invalid ({str(error).rstrip('.')})") from error


def _check_batch_count(shards: list[ShardEntry]) -> None:
    limit = min(MAX_BATCHES, max(MAX_WEIGHTLESS_BATCHES, sum(shard.bytes for shard in shards)))
    _at_most("the number of batches", sum(shard.batches for shard in shards), limit)


def _most_samples(shards: list[ShardEntry]) -> int:
    """Samples take up bytes, which bounds the table of positions that `.samples` builds."""
    return sum(shard.bytes for shard in shards)


def _at_most(name: str, value: Any, limit: int) -> None:
    if whole_number(name, value) > limit:
        raise ValueError(f"{name} is {value:,}, over the limit of {limit:,}")
