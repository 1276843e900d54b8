"""A pack in the making, which takes one batch at a time and can be left and taken up again."""

import json
import math
import secrets
import sys
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fmgd_torch.batch.flattener import Flattener
from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.errors import PackError
from fmgd_torch.loading.collation import STACKING, Collation
from fmgd_torch.packs.format.manifest import Manifest
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.packs.writing.reuse import check_pack, manifest_identity
from fmgd_torch.packs.writing.shards import (
    Receipt,
    ShardSeries,
    keep_only,
    read_batch,
    whole_shards,
)
from fmgd_torch.packs.writing.staging import Stage


def open_pack(
    path: Path,
    key: CacheKey,
    patience: float = math.inf,
    *,
    continuing: "PackWriter | None" = None,
    afresh: bool = False,
) -> "PackedShardDataset | PackWriter":
    """The pack at `path` if it is up to date, or else its writer, with any sound earlier work.

    Args:
        patience: The seconds to wait for another process that is writing there.
        continuing: A paused writer. If its work is still there, that is taken up unchecked.
        afresh: Take up nothing.
    """
    stage = Stage(path)
    if afresh or continuing is not None:
        stage.lock(overwrite=True, patience=patience)
        if continuing is None or _notes(stage).get("token") == continuing.token:
            return PackWriter(stage, key, afresh=afresh, trusted=True)
        stage.unlock()
    packed = reuse_or_lock(stage, key, patience)
    return PackWriter(stage, key) if packed is None else packed


def reuse_or_lock(
    stage: Stage,
    key: CacheKey,
    patience: float,
    why_unfit: Callable[[Manifest], str] = lambda manifest: "",
) -> PackedShardDataset | None:
    """The stage's pack if it is up to date. If not, say why, and lock the stage."""

    def check() -> PackedShardDataset | str:
        found = check_pack(stage.path, key)
        return found if isinstance(found, str) else why_unfit(contents_of(found).manifest) or found

    # The pack is first checked without the lock, because a read-only folder cannot be locked.
    seen, found = manifest_identity(stage.path), check()
    if not isinstance(found, str):
        return found
    stage.lock(overwrite=True, patience=patience)
    try:
        if manifest_identity(stage.path) != seen:
            found = check()
    except BaseException:
        stage.unlock()
        raise
    if not isinstance(found, str):
        stage.unlock()
        return found
    if found:
        print(f"Rebuilding {stage.path}: {found}.", file=sys.stderr)
    return None


class PackWriter:
    """Takes over a locked stage, and holds the lock until it is paused, closed or published.

    Args:
        key: None for a pack that is never to be reused.
        afresh: Discard earlier work without checking it.
        trusted: Resume earlier work without checking it.
        samples: A digest of a stream's samples, which earlier work must share.
    """

    def __init__(
        self,
        stage: Stage,
        key: CacheKey | None,
        batches_per_shard: int | None = None,
        *,
        afresh: bool = False,
        trusted: bool = False,
        samples: str | None = None,
    ) -> None:
        self._stage, self._batches_per_shard = stage, batches_per_shard
        self._series: ShardSeries | None = None
        self._open_shard: tuple[Receipt, Shard] | None = None
        self._receipts: list[Receipt] = []
        try:
            self._source = key.record | {"batches_per_shard": batches_per_shard} if key else None
            notes = {} if afresh else _notes(stage)
            if notes and key is not None:
                self._receipts = whole_shards(stage, verify=not trusted)
                if not trusted and not self._can_continue(notes, key, samples):
                    self._receipts, notes = [], {}
            self.token: str = notes.get("token") or self._begin(samples)
            keep_only(stage, self._receipts)
        except BaseException:
            stage.unlock()
            raise

    def __len__(self) -> int:
        """The number of batches written, from the first on."""
        return self.missing(sys.maxsize)[0].start if self._series is None else self._series.stop

    @property
    def is_open(self) -> bool:
        return self._stage.is_locked

    @property
    def nbytes(self) -> int:
        earlier = sum(receipt.entry.bytes for receipt in self._receipts)
        return earlier + (0 if self._series is None else self._series.nbytes)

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
        # Given None, the `Flattener` would guess the number of samples. It is given -1 instead,
        # which matches the length of no field, so the pack is recorded as having no sample axis.
        self._series.add(batch, -1 if count is None else count)

    def read(self, number: int) -> Any:
        """A batch that was added. Reading one that is still in memory ends its shard."""
        if self._open_shard is None or number not in self._open_shard[0].batches:
            receipts = self._saved(up_to=number + 1)
            place = bisect_right(receipts, number, key=lambda receipt: receipt.first) - 1
            if place < 0 or number not in receipts[place].batches:
                raise IndexError(f"Batch {number} is not among the {len(self)} that were written.")
            self._open_shard = receipts[place], receipts[place].open(self._stage)
        receipt, shard = self._open_shard
        return read_batch(shard, number - receipt.first)

    def pause(self) -> None:
        """Save every batch, and give up the lock. `open_pack` goes on from here."""
        try:
            if self._stage.is_locked and self._series is not None:
                self._series.flush()
        finally:
            self.close()

    def close(self, *, keep: bool = True) -> None:
        """Give up the lock, and keep only the whole shards, or nothing. It may be called again."""
        if not self.is_open:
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
        partition: AnyPartition | None,
        collation: Collation = STACKING,
        metadata: dict[str, Any] | None = None,
    ) -> PackedShardDataset:
        """Make these batches the pack, in place of any older one, and give up the lock."""
        self._require_open()
        if self._series is not None:
            self._series.flush()
        self._receipts, self._series = whole_shards(self._stage, verify=False), None
        if partition is not None and len(self) != len(partition):
            raise PackError(
                f"{self._stage.path} should have {len(partition)} batches, but {len(self)} were "
                "written. Check the source's length, and that nothing else writes there."
            )
        flattener = Flattener()
        for findings in filter(None, [*(r.findings for r in self._receipts), collation.findings]):
            flattener.merge(findings)
        counts = [count for receipt in self._receipts for count in receipt.counts]
        manifest = Manifest(
            _as_they_came(partition, counts, collation),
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

    def _can_continue(self, notes: dict[str, Any], key: CacheKey, samples: str | None) -> bool:
        kept = [number for receipt in self._receipts for number in receipt.batches]
        if not kept:
            return False
        reason = key.why_stale(notes.get("source"), kept, self.read)
        self._open_shard = None
        if not reason and notes.get("samples") != samples:
            reason = "the stream now gives other samples, or in another order"
        if reason:
            print(f"Starting the unfinished {self._stage.path} again: {reason}.", file=sys.stderr)
        else:
            print(f"Continuing {self._stage.path}: {len(kept)} batches are done.", file=sys.stderr)
        return not reason

    def _begin(self, samples: str | None) -> str:
        self._stage.clear()
        self._stage.folder.mkdir(exist_ok=True)
        self._stage.receipts.mkdir(exist_ok=True)
        token = secrets.token_hex(8)
        notes = {"token": token, "source": self._source, "samples": samples}
        self._stage.notes_path.write_text(json.dumps(notes))
        return token

    def _require_open(self) -> None:
        if not self._stage.is_locked:
            raise RuntimeError(f"This writer of {self._stage.path} is closed. Open it again.")


def _notes(stage: Stage) -> dict[str, Any]:
    """What the writer of an unfinished pack noted when it began."""
    with suppress(OSError, ValueError):
        notes = json.loads(stage.notes_path.read_bytes())
        if isinstance(notes, dict) and stage.folder.is_dir() and stage.receipts.is_dir():
            return notes
    return {}


def _as_they_came(
    partition: AnyPartition | None, counts: list[int], collation: Collation
) -> AnyPartition:
    """Number the samples anew if there is no partition, or `collate_fn` has dropped some."""
    if partition is not None:
        missing = np.diff(partition.starts(np.arange(len(counts) + 1))) - counts
        # `counts` holds each batch's length as measured after collation, and a length below the
        # partition's suggests that `collate_fn` dropped samples. But the lengths may count
        # something else, such as rows of packed text. They are trusted only if at least two match
        # the partition, or if trials of `collate_fn` found fields with one row for each sample.
        is_of_samples = (missing == 0).sum() > 1 or (collation.findings or {}).get("candidates")
        if not (is_of_samples and missing.min() >= 0 and missing.any()):
            return partition
    bounds = np.cumsum([0, *counts])
    return ChosenPartition(int(bounds[-1]), bounds, seed=0 if partition is None else partition.seed)
