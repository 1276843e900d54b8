"""Deciding whether batches that were kept earlier can be used again."""

import json
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.batch.digest import field_digests, json_digest
from fmgd_torch.checks import differences
from fmgd_torch.errors import PackError
from fmgd_torch.files import StrPath
from fmgd_torch.packs.format.manifest import MANIFEST_NAME
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.seeding import fork_rng

PROBED_BATCHES = 3
# Reading a whole large pack at every start would cost as much as an epoch.
VERIFIED_BYTES = 2**28
_RANDOM_TRIES = 8
_SEEDED_DRAW = "the digest of a seeded draw"


@dataclass(frozen=True)
class Origin:
    """What a pack's batches are made from.

    Attributes:
        facts: JSON that changes when the batches would. Its "version" is the user's word for
            what cannot be checked.
        rebuild: Makes the batch of a number anew. None for a stream.
        random: Whether the source is known to be random. Its batches then never match the kept
            ones, so it is recognised by what it makes of a fixed seed.
        rounding: What a model that makes the batches may differ by, on this device. The wider of
            this and the pack's is allowed.
    """

    facts: dict[str, Any]
    rebuild: Callable[[int], Any] | None
    random: bool = False
    rounding: float = 0.0

    @cached_property
    def record(self) -> dict[str, Any]:
        """What a pack keeps of its origin."""
        try:
            record = json.loads(json.dumps(self.facts, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"version={self.facts.get('version')!r} cannot be kept as JSON ({error}). "
                "Give a string or a number."
            ) from error
        if self.random and self.rebuild and not self._has_version:
            with fork_rng(0):
                record[_SEEDED_DRAW] = json_digest(field_digests(self.rebuild(0)))
        return {**record, "rounding": self.rounding} if self.rounding else record

    def why_stale(self, record: Any, kept: Sequence[int], read: Callable[[int], Any]) -> str | None:
        """Why the batches numbered `kept`, made from `record`, will not do. None if they will."""
        if not isinstance(record, dict):
            return "it does not record what it was made from"
        rounding = max(self.rounding, record.get("rounding", 0.0))
        if changes := differences(record | {"rounding": 0}, self.record | {"rounding": 0}):
            if self.random and changes.startswith(_SEEDED_DRAW):
                return f"its random source has changed, or cannot be seeded {_GIVE_A_VERSION}"
            return changes
        if self.rebuild is None:
            return None if self._has_version else f"a stream cannot be checked {_GIVE_A_VERSION}"
        chance = random.SystemRandom()
        for number in chance.sample(kept, min(PROBED_BATCHES, len(kept))):
            with fork_rng(chance.getrandbits(32)):
                if reason := self._why_unlike(number, read, self.rebuild, rounding):
                    return reason
        return None

    @property
    def _has_version(self) -> bool:
        return self.facts.get("version") is not None

    def _why_unlike(
        self,
        number: int,
        read: Callable[[int], Any],
        rebuild: Callable[[int], Any],
        rounding: float,
    ) -> str | None:
        rebuilt = Snapshot(rebuild(number))  # First, as it may load a class that `read` needs.
        changed = Snapshot(read(number)).differences(rebuilt, rounding)
        # A field that differs between two draws of today's source is no sign of a change.
        vouched_for = self.random or self._has_version
        for _ in range(_RANDOM_TRIES if vouched_for else 1):
            if not changed:
                break
            varying = rebuilt.differences(Snapshot(rebuild(number)), rounding)
            if varying and not vouched_for:
                return f"a random source cannot be checked {_GIVE_A_VERSION}"
            changed -= varying
        return f"batch {number} now comes out differently" if changed else None


_GIVE_A_VERSION = "(give version= to vouch for it)"


def check_pack(path: Path, origin: Origin) -> PackedShardDataset | str | None:
    """The pack at `path` if it is fresh, or else why it is not. None if there is no pack."""
    try:
        packed = PackedShardDataset(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except PackError as error:
        return damage(error)
    contents = contents_of(packed)
    try:
        kept = range(len(contents.partition))
        if reason := origin.why_stale(contents.manifest.source, kept, packed.__getitem__):
            return reason
        _verify_likely_damage(path, contents)
    except PackError as error:
        return damage(error)
    return packed


def damage(error: PackError) -> str:
    return f"it is damaged ({str(error).partition('. ')[0]})"


def _verify_likely_damage(path: Path, contents: Contents) -> None:
    """Check every header, every shard written to since the manifest was, and some others."""
    shards = list(enumerate(contents.manifest.shards))
    random.SystemRandom().shuffle(shards)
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


def holds(path: StrPath, source: dict[str, Any]) -> bool:
    """Whether there is a whole pack at `path` whose `metadata["source"]` is `source`."""
    try:
        return PackedShardDataset(path).metadata.get("source") == json.loads(json.dumps(source))
    except (FileNotFoundError, PackError):
        return False
