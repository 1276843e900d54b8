"""The course of one call of `pack`: claim the path, write what is missing, and publish."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torch.utils.data import default_collate
from tqdm.auto import tqdm

from fmgd_torch.cache_key.key import CacheKey, partition_settings
from fmgd_torch.chosen_partition import AnyPartition, warn_if_unfair
from fmgd_torch.loading.batches import GATHER_BYTES, BatchMaker, TensorRows
from fmgd_torch.loading.collation import STACKING, probe_collation
from fmgd_torch.packs.format.manifest import Manifest
from fmgd_torch.packs.writing import staging
from fmgd_torch.packs.writing.randomness import DrawWatcher, warn_if_random
from fmgd_torch.packs.writing.shards import JoinedBatches, ShardSeries
from fmgd_torch.packs.writing.spool import spooling
from fmgd_torch.packs.writing.streams import PickledSamples, SpooledStream
from fmgd_torch.packs.writing.writer import PackWriter, reuse_or_lock
from fmgd_torch.packs.writing.writer_group import WriterGroup, divide
from fmgd_torch.partition import Indices
from fmgd_torch.utils.checks import differences, length_of


@dataclass(frozen=True)
class PackJob:
    """The fields are `pack`'s arguments."""

    stage: staging.Stage
    _: KW_ONLY
    overwrite: bool
    batches_per_shard: int | None
    progress: bool
    metadata: dict[str, Any] = field(default_factory=dict)
    collate_fn: Callable[[list[Any]], Any] | None = None
    num_workers: int = 0
    reuse: bool = False
    version: Any = None

    def pack_indexed(self, dataset: Any, partition: AnyPartition, group: WriterGroup) -> None:
        maker = BatchMaker(dataset, self.collate_fn, {"num_workers": self.num_workers})
        indices, rows, size = partition.indices(), maker.tensor_rows(), partition.length(0)
        writer: PackWriter | None = None

        def members(number: int) -> list[int]:
            return indices[partition.start(number) : partition.start(number + 1)].tolist()

        def batches(run: range) -> Iterable[Any]:
            if rows:
                return _joined(rows, partition, indices, run)
            seed = (partition.seed + run.start) % 2**64
            return (maker if random else watcher).batches(map(members, run), seed)

        def begin() -> list[range] | None:
            nonlocal writer
            if not self._claim(key, partition.seed):
                return None
            afresh = not self.reuse and (self.overwrite or group.size == 1)
            writer = PackWriter(self.stage, key, self.batches_per_shard, afresh=afresh)
            return writer.missing(len(partition))

        def publish() -> None:
            assert writer is not None
            probe = partial(probe_collation, dataset, self.collate_fn, size, maker.options)
            writer.publish(partition, STACKING if rows else probe(), self.metadata)

        random = not rows and warn_if_random(maker, size)
        watcher = DrawWatcher(maker, size)
        key = CacheKey.of_batches(
            maker, members, len(partition), partition, version=self.version, random=random
        )
        self._require_agreement(key, group)
        try:
            if (missing := group.first(begin)) is not None:
                runs = divide(missing, group.size, self.batches_per_shard or 1)[group.rank]
                nbytes = rows.row_bytes * partition.total if rows else None
                group.each(partial(self._write, batches, partition, runs, nbytes))
                group.each(watcher.warn_if_random)
                group.first(publish)
        finally:
            if writer is not None:
                writer.close(keep=self.reuse or group.size > 1)

    def pack_stream(self, samples: Any, partition_of: Callable[[int], AnyPartition]) -> None:
        endless, length = partition_of(sys.maxsize), length_of(samples)
        collate_fn = self.collate_fn or default_collate
        settings = {"version": self.version, **partition_settings(endless), "size": length}
        key = CacheKey(settings, {"collate_fn": collate_fn, "dataset": samples})
        # `key.record` is a cached property that fingerprints `samples`. It is evaluated now,
        # because iterating `samples` may change that object's attributes, and so its fingerprint.
        key.record  # noqa: B018
        if not self._claim(key, endless.seed):
            return
        with ExitStack() as cleanup:
            cleanup.callback(self.stage.unlock)
            spool = cleanup.enter_context(spooling(self.stage.destination))
            once = iter(samples)  # Given the stream itself, tqdm would call its `__iter__` twice.
            with tqdm(once, "Reading", length, unit="sample", disable=not self.progress) as counted:
                stream = SpooledStream(counted, spool)
            partition = partition_of(len(stream))
            warn_if_unfair(partition)
            random = warn_if_random(BatchMaker(stream, collate_fn), partition.length(0))
            maker = BatchMaker(PickledSamples(), collate_fn)
            watcher = DrawWatcher(maker, partition.length(0))
            collation = probe_collation(stream, self.collate_fn, partition.length(0))
            writer = PackWriter(
                self.stage,
                key,
                self.batches_per_shard,
                afresh=not self.reuse,
                samples=stream.digest,
            )
            cleanup.callback(writer.close, keep=self.reuse)
            writer.drop_after_gap()
            self._write(
                lambda run: (maker if random else watcher).batches(stream.records(partition, run)),
                partition,
                writer.missing(len(partition)),
            )
            watcher.warn_if_random()
            writer.publish(partition, collation, self.metadata)

    def pack_batches(self, batches: Iterable[Any], partition: AnyPartition) -> None:
        self.stage.lock(overwrite=self.overwrite, patience=staging.LOCK_WAIT_SECONDS)
        writer = PackWriter(self.stage, None, self.batches_per_shard, afresh=True)
        try:
            self._write(lambda run: batches, partition, [range(len(partition))])
            writer.publish(partition, metadata=self.metadata)
        finally:
            writer.close(keep=False)

    def _require_agreement(self, key: CacheKey, group: WriterGroup) -> None:
        ours = {"batches_per_shard": self.batches_per_shard, "metadata": self.metadata}
        everyones = group.each(lambda: key.settings | ours)
        for rank, theirs in enumerate(everyones):
            if changes := differences(everyones[0], theirs):
                raise ValueError(
                    f"From rank 0 to rank {rank}, {changes}. With distributed=True, give every "
                    "rank the whole dataset and the same arguments."
                )

    def _claim(self, key: CacheKey, seed: int) -> bool:
        """Lock the stage, unless there is a pack to reuse."""
        if self.reuse:
            return reuse_or_lock(self.stage, key, math.inf, partial(self._why_unfit, seed)) is None
        self.stage.lock(overwrite=self.overwrite, patience=staging.LOCK_WAIT_SECONDS)
        return True

    def _why_unfit(self, seed: int, manifest: Manifest) -> str:
        """Return why a pack with the right batches does not match the other arguments, or ""."""
        if manifest.metadata != self.metadata:
            return "its metadata has changed"
        per_shard = (manifest.source or {}).get("batches_per_shard")
        return differences(
            {"seed": manifest.partition.seed, "batches_per_shard": per_shard},
            {"seed": seed, "batches_per_shard": self.batches_per_shard},
        )

    def _write(
        self,
        batches: Callable[[range], Iterable[Any]],
        partition: AnyPartition,
        runs: list[range],
        nbytes: int | None = None,
    ) -> None:
        if not self.stage.receipts.is_dir():
            raise FileNotFoundError(
                f"This rank cannot see the folder that rank 0 made beside {self.stage.path}. With "
                "distributed=True, give every rank the same path, on storage that they share."
            )
        title, total = f"Packing {self.stage.path.name}", sum(map(len, runs))
        with tqdm(None, title, total, unit="batch", disable=not self.progress) as bar:
            for run in runs:
                series = ShardSeries(self.stage, run.start, self.batches_per_shard, nbytes)
                try:
                    for batch in batches(run):
                        first = series.stop
                        series.add(batch, partition.length(first))
                        bar.update(series.stop - first)
                    series.flush()
                finally:
                    series.abandon()


def _joined(
    rows: TensorRows, partition: AnyPartition, indices: Indices, run: range
) -> Iterator[JoinedBatches]:
    step = max(1, GATHER_BYTES * len(partition) // max(1, rows.row_bytes * partition.total))
    for first in run[::step]:
        bounds = partition.starts(np.arange(first, min(first + step, run.stop) + 1))
        yield JoinedBatches(rows.take(indices[bounds[0] : bounds[-1]]), np.diff(bounds).tolist())
