"""The course of one call of `pack`: claim the path, write what is missing, and publish."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from typing import Any

from tqdm.auto import tqdm

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.checks import differences
from fmgd_torch.chosen_partition import AnyPartition, warn_if_unfair
from fmgd_torch.loading.collation import STACKING, probe_collation
from fmgd_torch.loading.fingerprint import dataset_facts
from fmgd_torch.loading.probes import Collate, warn_if_random
from fmgd_torch.packs.writing.draft import Draft, fresh_or_locked
from fmgd_torch.packs.writing.freshness import Origin
from fmgd_torch.packs.writing.making import Maker, SpooledStream
from fmgd_torch.packs.writing.shards import ShardSeries
from fmgd_torch.packs.writing.spool import spooling
from fmgd_torch.packs.writing.staging import Stage
from fmgd_torch.packs.writing.team import Team, share_out


@dataclass(frozen=True)
class Job:
    """The fields are `pack`'s arguments."""

    stage: Stage
    _: KW_ONLY
    collate_fn: Collate | None
    num_workers: int
    overwrite: bool
    reuse: bool
    version: Any
    batches_per_shard: int | None
    metadata: dict[str, Any]
    progress: bool

    def pack_indexed(self, dataset: Any, partition: AnyPartition, random: bool, team: Team) -> None:
        maker = Maker(dataset, partition, self.collate_fn, self.num_workers)
        settings = Origin(self._settings(partition), None).record
        for rank, theirs in enumerate(everyones := team.each(lambda: settings)):
            if changes := differences(everyones[0], theirs):
                raise ValueError(
                    f"From rank 0 to rank {rank}, {changes}. With distributed=True, give every "
                    "rank the whole dataset and the same arguments."
                )
        keep = self.reuse or team.size > 1
        afresh = not self.reuse and (self.overwrite or team.size == 1)
        draft: Draft | None = None

        def begin() -> list[tuple[int, int]] | None:
            nonlocal draft
            origin = Origin(settings | dataset_facts(dataset), maker.batch, random)
            if not self._claim(origin):
                return None
            draft = Draft(self.stage, origin, afresh=afresh)
            return [(run.start, run.stop) for run in draft.missing(len(partition))]

        try:
            if (missing := team.first(begin)) is not None:
                runs = [range(*run) for run in missing]
                share = share_out(runs, team.size, self.batches_per_shard or 1)[team.rank]
                team.each(lambda: self._write(maker, share))
                team.first(lambda: self._publish(draft, maker))
        finally:
            if draft is not None:
                draft.close(keep=keep)

    def pack_stream(self, samples: Any, partition_of: Callable[[int], AnyPartition]) -> None:
        settings = self._settings(partition_of(sys.maxsize)) | {"size": None}
        origin = Origin(settings | dataset_facts(samples), None)
        if not self._claim(origin):
            return
        with ExitStack() as cleanup:
            cleanup.callback(self.stage.unlock)
            spool = cleanup.enter_context(spooling(self.stage.destination))
            once, total = iter(samples), origin.facts.get("length")  # tqdm would start it twice.
            with tqdm(once, "Reading", total, unit="sample", disable=not self.progress) as counted:
                stream = SpooledStream(counted, spool)
            partition = partition_of(len(stream))
            warn_if_unfair(partition)
            warn_if_random(stream, self.collate_fn, partition.length(0))
            maker = Maker(stream, partition, self.collate_fn, num_workers=0)
            collation = probe_collation(stream, self.collate_fn, partition.length(0))
            draft = Draft(self.stage, origin, afresh=not self.reuse, contents=stream.digest)
            cleanup.callback(draft.close, keep=self.reuse)
            draft.drop_after_gap()
            self._write(maker, draft.missing(len(partition)))
            draft.publish(partition, collation, self.metadata)

    def _settings(self, partition: AnyPartition) -> dict[str, Any]:
        return partition.settings() | {
            "version": self.version,
            "batches_per_shard": self.batches_per_shard,
            "the metadata's digest": json_digest(self.metadata),
        }

    def _claim(self, origin: Origin) -> bool:
        """Lock the stage, unless there is a pack to reuse."""
        origin.record  # noqa: B018  (a bad version is better found before a long read)
        if self.reuse:
            return fresh_or_locked(self.stage, origin) is None
        self.stage.lock(overwrite=self.overwrite, patient=False)
        return True

    def _write(self, maker: Maker, runs: list[range]) -> None:
        if not self.stage.receipts.is_dir():
            raise FileNotFoundError(
                f"This rank cannot see the folder that rank 0 made beside {self.stage.path}. With "
                "distributed=True, give every rank the same path, on storage that they share."
            )
        title, total = f"Packing {self.stage.path.name}", sum(map(len, runs))
        with tqdm(None, title, total, unit="batch", disable=not self.progress) as bar:
            for run in runs:
                series = ShardSeries(
                    self.stage, run.start, self.batches_per_shard, maker.total_bytes
                )
                try:
                    if maker.gathers:
                        for columns, lengths in maker.gathered(run):
                            series.add_rows(columns, lengths)
                            bar.update(len(lengths))
                    else:
                        for batch, number in zip(maker.batches(run), run, strict=True):
                            series.add(batch, maker.partition.length(number))
                            bar.update()
                    series.flush()
                finally:
                    series.abandon()

    def _publish(self, draft: Draft | None, maker: Maker) -> None:
        assert draft is not None
        collation = STACKING
        if not maker.gathers:
            collation = probe_collation(maker.dataset, self.collate_fn, maker.partition.length(0))
        draft.publish(maker.partition, collation, self.metadata)
