"""A pack in the making, which takes one batch at a time and can be left and taken up again."""

import json
import secrets
import sys
from bisect import bisect_right
from contextlib import suppress
from pathlib import Path
from typing import Any

from fmgd_torch.batch.flattener import Flattener
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.errors import PackError
from fmgd_torch.files import StrPath
from fmgd_torch.loading.collation import STACKING, Collation
from fmgd_torch.packs.format.manifest import MANIFEST_NAME, Manifest
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.writing.freshness import Origin, check_pack
from fmgd_torch.packs.writing.shards import (
    Receipt,
    ShardSeries,
    keep_only,
    read_batch,
    whole_shards,
)
from fmgd_torch.packs.writing.staging import Stage, local_path


def open_draft(
    path: StrPath,
    origin: Origin,
    *,
    continuing: "Draft | None" = None,
    batches_per_shard: int | None = None,
) -> "PackedShardDataset | Draft":
    """The pack at `path` if it is fresh, or else a draft of it, with what is fresh of earlier work.

    This waits for as long as another process is writing there.

    Args:
        continuing: A paused draft. If its work is still there, that is taken up unchecked.
    """
    stage = Stage(local_path(path))
    if continuing is not None:
        stage.lock(overwrite=True, patient=True)
        if _notes(stage).get("token") == continuing.token:
            return Draft(stage, origin, batches_per_shard, trusted=True)
        stage.unlock()
    if (packed := fresh_or_locked(stage, origin)) is not None:
        return packed
    return Draft(stage, origin, batches_per_shard)


def fresh_or_locked(stage: Stage, origin: Origin) -> PackedShardDataset | None:
    """The stage's pack if it is fresh. If not, say why, and lock the stage."""
    # First without the lock, which a read-only folder does not allow.
    seen = _manifest_identity(stage.path)
    found = check_pack(stage.path, origin)
    if isinstance(found, PackedShardDataset):
        return found
    stage.lock(overwrite=True, patient=True)
    try:
        if _manifest_identity(stage.path) != seen:
            found = check_pack(stage.path, origin)
    except BaseException:
        stage.unlock()
        raise
    if isinstance(found, PackedShardDataset):
        stage.unlock()
        return found
    if found:
        print(f"Rebuilding {stage.path}: {found}.", file=sys.stderr)
    return None


class Draft:
    """Takes over a locked stage, and holds the lock until it is paused, closed or published.

    Args:
        origin: None for a pack that is never to be reused.
        afresh: Throw away earlier work unseen.
        trusted: Take it up unseen.
        contents: A digest of the samples, if one is known, which earlier work must share.
    """

    def __init__(
        self,
        stage: Stage,
        origin: Origin | None,
        batches_per_shard: int | None = None,
        *,
        afresh: bool = False,
        trusted: bool = False,
        contents: str | None = None,
    ) -> None:
        self._stage, self._batches_per_shard = stage, batches_per_shard
        self._series: ShardSeries | None = None
        self._open_shard: tuple[Receipt, Shard] | None = None
        self._receipts: list[Receipt] = []
        try:
            self._source = None if origin is None else origin.record
            notes = {} if afresh else _notes(stage)
            if notes and origin is not None:
                self._receipts = whole_shards(stage, verify=not trusted)
                if not trusted and not self._can_continue(notes, origin, contents):
                    self._receipts, notes = [], {}
            self.token: str = notes.get("token") or self._begin(contents)
            keep_only(stage, self._receipts)
        except BaseException:
            stage.unlock()
            raise

    def __len__(self) -> int:
        """The number of batches kept, from the first on."""
        return self.missing(sys.maxsize)[0].start if self._series is None else self._series.stop

    def missing(self, count: int) -> list[range]:
        """Which of `count` batches earlier work did not leave. Ranks can leave gaps."""
        starts = [0, *(receipt.batches.stop for receipt in self._receipts)]
        stops = [*(receipt.first for receipt in self._receipts), count]
        return list(filter(None, map(range, starts, stops)))

    def drop_after_gap(self) -> None:
        """For a writer that cannot skip batches: keep only those from the first on."""
        stop = len(self)
        self._receipts = [receipt for receipt in self._receipts if receipt.first < stop]
        self._open_shard = None
        keep_only(self._stage, self._receipts)

    def add(self, batch: Any, count: int | None = None) -> None:
        """Copy the next batch. One that a pack cannot hold is a TypeError, and changes nothing.

        Without its `count` of samples, the pack can only be read by whole batches.
        """
        self._require_open()
        if self._series is None:
            self.drop_after_gap()
            self._series = ShardSeries(self._stage, len(self), self._batches_per_shard)
        self._series.add(batch, -1 if count is None else count)  # No axis has -1 samples.

    def read(self, number: int) -> Any:
        """A batch that was kept. Reading one that is still in memory ends its shard."""
        if self._open_shard is None or number not in self._open_shard[0].batches:
            receipts = self._saved(up_to=number + 1)
            place = bisect_right(receipts, number, key=lambda receipt: receipt.first) - 1
            if place < 0 or number not in receipts[place].batches:
                raise IndexError(f"Batch {number} is not among the {len(self)} that were kept.")
            self._open_shard = receipts[place], receipts[place].open(self._stage)
        receipt, shard = self._open_shard
        return read_batch(shard, number - receipt.first)

    def pause(self) -> None:
        """Save every batch, and give up the lock. `open_draft` goes on from here."""
        try:
            if self._stage.is_locked and self._series is not None:
                self._series.flush()
        finally:
            self.close()

    def close(self, *, keep: bool = True) -> None:
        """Give up the lock, and keep only the whole shards, or nothing. It may be called again."""
        if not self._stage.is_locked:
            return
        try:
            if self._series is not None:
                self._series.abandon()
            if not keep or not any(self._stage.receipts.glob("*")):
                self._stage.clear()
        finally:
            self._stage.unlock()

    def publish(
        self,
        partition: AnyPartition,
        collation: Collation = STACKING,
        metadata: dict[str, Any] | None = None,
    ) -> PackedShardDataset:
        """Make these batches the pack, in place of any older one, and give up the lock."""
        self._require_open()
        if self._series is not None:
            self._series.flush()
        self._receipts, self._series = whole_shards(self._stage, verify=False), None
        if len(self) != len(partition):
            raise PackError(
                f"{self._stage.path} should have {len(partition)} batches, but {len(self)} were "
                "kept. Check that the source's length is right, and that nothing else writes there."
            )
        flattener = Flattener()
        for findings in filter(None, [*(r.findings for r in self._receipts), collation.findings]):
            flattener.merge(findings)
        manifest = Manifest(
            partition,
            flattener.axis is not None,
            metadata or {},
            [receipt.entry for receipt in self._receipts],
            axis=flattener.axis,
            stacked=flattener.stacked,
            in_order=collation.in_order,
            source=self._source,
        )
        self._stage.publish(manifest)
        try:
            return PackedShardDataset(self._stage.path)
        finally:
            self.close(keep=False)

    def _saved(self, up_to: int) -> list[Receipt]:
        if self._series is None:
            return self._receipts
        self._series.flush(up_to)
        return self._receipts + self._series.receipts

    def _can_continue(self, notes: dict[str, Any], origin: Origin, contents: str | None) -> bool:
        kept = [number for receipt in self._receipts for number in receipt.batches]
        if not kept:
            return False
        reason = origin.why_stale(notes.get("source"), kept, self.read)
        self._open_shard = None
        if reason is None and notes.get("contents") != contents:
            reason = "the stream now gives other samples, or in another order"
        if reason:
            print(f"Starting the unfinished {self._stage.path} again: {reason}.", file=sys.stderr)
        else:
            print(f"Continuing {self._stage.path}: {len(kept)} batches are kept.", file=sys.stderr)
        return not reason

    def _begin(self, contents: str | None) -> str:
        self._stage.clear()
        self._stage.folder.mkdir()
        self._stage.receipts.mkdir()
        token = secrets.token_hex(8)
        notes = {"token": token, "source": self._source, "contents": contents}
        self._stage.origin_path.write_text(json.dumps(notes))
        return token

    def _require_open(self) -> None:
        if not self._stage.is_locked:
            raise RuntimeError(f"This draft of {self._stage.path} is closed. Open it again.")


def _notes(stage: Stage) -> dict[str, Any]:
    """What the writer of an unfinished pack noted when it began."""
    with suppress(OSError, ValueError):
        notes = json.loads(stage.origin_path.read_bytes())
        if isinstance(notes, dict) and stage.folder.is_dir() and stage.receipts.is_dir():
            return notes
    return {}


def _manifest_identity(path: Path) -> tuple[int, int] | None:
    try:
        status = (path / MANIFEST_NAME).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
