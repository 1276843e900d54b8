"""`manifest.json`: what a pack holds, and the root of its checksums."""

import json
import re
from dataclasses import asdict, dataclass
from typing import Any

from xxhash import xxh3_64_hexdigest

from fmgd_torch.checks import whole_number
from fmgd_torch.packs.format.errors import PackError, damaged
from fmgd_torch.partition import Partition

FORMAT = "fmgd-pack"
VERSION = 1
MANIFEST_NAME = "manifest.json"
SHARD_NAME = re.compile(r"[0-9]{5,}(?:-([0-9]+))?\.safetensors")

MAX_MANIFEST_BYTES = 2**28
MAX_HEADER_BYTES = 100_000_000  # safetensors' own limit.
MAX_SHARD_BYTES = 2**40
MAX_SHARD_BATCHES = 2**20


@dataclass(frozen=True)
class ShardEntry:
    file: str
    batches: int
    bytes: int
    header_bytes: int
    header_checksum: str


@dataclass(frozen=True)
class Manifest:
    partition: Partition
    sample_axis: bool
    metadata: dict[str, Any]
    shards: list[ShardEntry]

    def encode(self) -> bytes:
        content = {
            "format": FORMAT,
            "version": VERSION,
            "num_samples": self.partition.size,
            "batch_size": self.partition.batch_size,
            "num_batches": len(self.partition),
            "seed": self.partition.seed,
            "sample_axis": self.sample_axis,
            "metadata": self.metadata,
            "shards": [asdict(shard) for shard in self.shards],
        }
        return seal(content)


def seal(content: dict[str, Any]) -> bytes:
    """JSON whose first line holds the checksum of the other lines."""
    body = json.dumps(content, indent=1, allow_nan=False).encode().removeprefix(b"{\n")
    return _first_line(body) + b"\n" + body


def decode_manifest(data: bytes, file: str) -> Manifest:
    if len(data) > MAX_MANIFEST_BYTES:
        raise damaged(file, f"it is over the limit of {MAX_MANIFEST_BYTES:,} bytes")
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise damaged(file, f"it is not whole JSON ({error})") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise PackError(f"{file} is not a pack's manifest. Give a folder that fmgd pack made.")
    if content.get("version") != VERSION:
        raise PackError(
            f"{file} has format version {content.get('version')!r}, and this release reads up to "
            f"{VERSION}. Upgrade fmgd_torch, or rebuild the pack with this release."
        )
    first_line, _, body = data.replace(b"\r\n", b"\n").partition(b"\n")
    if first_line != _first_line(body):
        raise damaged(file, "it fails its checksum")
    try:
        return _validated(content)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(file, f"it is invalid ({str(error).rstrip('.')})") from error


def _first_line(body: bytes) -> bytes:
    return f'{{"checksum": "{xxh3_64_hexdigest(body)}",'.encode()


def _validated(content: dict[str, Any]) -> Manifest:
    shards = [ShardEntry(**entry) for entry in content["shards"]]
    for shard in shards:
        if not SHARD_NAME.fullmatch(shard.file):
            raise ValueError(f"{shard.file!r} is not the name of a shard inside the pack")
        _at_most("batches", shard.batches, MAX_SHARD_BATCHES)
        _at_most("bytes", shard.bytes, MAX_SHARD_BYTES)
        _at_most("header_bytes", shard.header_bytes, min(shard.bytes, MAX_HEADER_BYTES))
    # Samples take up bytes, which bounds the index that `.samples` builds.
    most_samples = sum(shard.bytes for shard in shards) if content["sample_axis"] else 2**48
    _at_most("num_samples", content["num_samples"], most_samples)
    batch_size, num_batches = content["batch_size"], content["num_batches"]
    partition = Partition(
        content["num_samples"],
        batch_size,
        None if batch_size else num_batches,
        seed=content["seed"],
    )
    if not len(partition) == num_batches == sum(shard.batches for shard in shards):
        raise ValueError(f"its samples and shards do not add up to {num_batches} batches")
    return Manifest(partition, bool(content["sample_axis"]), dict(content["metadata"]), shards)


def _at_most(name: str, value: Any, limit: int) -> None:
    if whole_number(name, value) > limit:
        raise ValueError(f"{name} is {value:,}, over the limit of {limit:,}")
