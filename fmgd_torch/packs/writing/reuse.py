"""Whether a pack that is already there is whole, and up to date by its cache key."""

import random
from pathlib import Path
from typing import Any

from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.errors import PackError, fault_of
from fmgd_torch.packs.format.manifest import MANIFEST_NAME, Manifest
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.utils.files import StrPath

# Only about this many bytes are verified when a pack is reused, because reading all of a large pack
# at every start would cost as much as an epoch.
VERIFIED_BYTES = 2**28


def check_pack(path: Path, key: CacheKey) -> PackedShardDataset | str:
    """The pack at `path` if it is up to date, or else why it is not. "" if there is no pack."""
    try:
        try:
            packed = PackedShardDataset(path)
        except (FileNotFoundError, NotADirectoryError):
            return ""
        contents = contents_of(packed)
        numbers = range(len(contents.partition))
        if reason := key.why_stale(_record(contents.manifest), numbers, packed.__getitem__):
            return reason
        _verify_likely_damage(path, contents)
    except PackError as error:
        return f"it is damaged ({fault_of(error, key.unit)})"
    return packed


def is_up_to_date(path: StrPath, source: dict[str, Any]) -> bool:
    """Check a pack of photos or of a table, whose whole cache key is its `metadata["source"]`."""
    return isinstance(check_pack(Path(path), CacheKey(source)), PackedShardDataset)


def manifest_identity(path: Path) -> tuple[int, int] | None:
    """Return a value that changes when the pack is written again, or None if there is no pack."""
    try:
        status = (path / MANIFEST_NAME).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _record(manifest: Manifest) -> dict[str, Any] | None:
    if manifest.source is None and isinstance(settings := manifest.metadata.get("source"), dict):
        return CacheKey(settings).record
    return manifest.source


def _verify_likely_damage(path: Path, contents: Contents) -> None:
    """Check every header, every shard written to since the manifest was, and some others."""
    shards = list(enumerate(contents.manifest.shards))
    random.Random(0).shuffle(shards)
    budget = VERIFIED_BYTES
    for number, entry in shards:
        shard = contents.shard(number)
        if budget > 0 or _modified(path / entry.file) > _modified(path / MANIFEST_NAME):
            shard.check()
            budget -= entry.bytes


def _modified(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except OSError as error:
        raise PackError(f"{path} cannot be read: {error.strerror}") from error
