"""Feeds from a map-style dataset or a pack, whose batches `compare` draws itself."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from xxhash import xxh3_64_hexdigest

from fmgd_torch.batch.tree import tensors_in
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.comparing.batches import fingerprint, spread_over, tensors_in_containers
from fmgd_torch.comparing.feeds import Feed, Saving, Source
from fmgd_torch.comparing.methods import ALL_MODES, KEEP_BATCHES, label_of
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.random_streams import CPU
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.partition import Partition
from fmgd_torch.ranks import current_ranks
from fmgd_torch.sampler import FixedPartitionSampler, size_of
from fmgd_torch.seeding import seeded


@dataclass(frozen=True)
class Loading:
    """DataLoader's options."""

    num_workers: int = 0
    collate_fn: Callable[[list[Any]], Any] | None = None
    pin_memory: bool = False


@dataclass
class DatasetSource(Source):
    data: Any
    partition: AnyPartition
    loading: Loading
    loss_samples: int | None = None
    notes: list[str] = field(default_factory=list)
    saving: Saving = field(default="nothing", init=False)

    def methods(self, wanted: Sequence[str]) -> list[str]:
        return list(wanted)

    def feed(self, method: str, replication: int, seed: int) -> Feed:
        return Feed(method, self.loader(method, seed))

    def loader(self, method: str, seed: int, **options: Any) -> DataLoader[Any]:
        fixed, mode = self.partition, ALL_MODES[method]
        sampler = FixedPartitionSampler(
            fixed.size, fixed.batch_size, num_batches=fixed.num_batches, mode=mode, seed=seed
        )
        return DataLoader(self.data, batch_sampler=sampler, **vars(self.loading), **options)

    def steps(self, method: str) -> int:
        return len(self.partition)

    def first_batch(self) -> Any:
        return next(iter(self._read([0], num_workers=0)))

    def measured_batches(self) -> Iterable[Any]:
        total = len(self.partition)
        if self.loss_samples is None:
            return self._share(total)
        usual = self.partition.length(0)
        if not isinstance(self.partition, Partition):  # Chosen batches come in any sizes.
            usual = max(1, self.partition.total // total)
        return self._share(-(-self.loss_samples // usual))

    def evaluation_batches(self) -> Iterable[Any]:
        return self._share(len(self.partition))

    def held_out(self, validation: Any) -> "DatasetSource":
        return held_out_dataset(validation, self.partition.length(0), self.loading)

    def settings(self) -> dict[str, Any]:
        return {
            "batch_size": self.partition.batch_size,
            "num_batches": len(self.partition),
            "num_samples": self.partition.size,
            "data": self._fingerprint(),
        }

    def describe(self) -> str:
        return f"{self.partition.size} {self._fingerprint()}"

    def _share(self, count: int) -> Iterable[Any]:
        rank, world_size = current_ranks()
        numbers = spread_over(len(self.partition), count)[rank::world_size]
        return self._read(numbers, self.loading.num_workers)

    def _read(self, numbers: list[int], num_workers: int) -> Iterable[Any]:
        start, indices = self.partition.start, self.partition.indices()
        return DataLoader(
            self.data,
            batch_sampler=(indices[start(m) : start(m + 1)].tolist() for m in numbers),
            **vars(replace(self.loading, num_workers=num_workers)),
        )

    def _fingerprint(self) -> str:
        def read() -> list[Tensor]:
            with seeded(0, CPU):
                batch = self.first_batch()
            return tensors_in_containers(batch) or tensors_in(batch)

        return fingerprint(read)


class PackSource(DatasetSource):
    """FMGD reads the stored batches in every replication. The others gather their samples."""

    data: PackedShardDataset
    saving: Saving = "waiting"

    def methods(self, wanted: Sequence[str]) -> list[str]:
        kept = [method for method in wanted if method in KEEP_BATCHES]
        mixing = [method for method in wanted if method not in KEEP_BATCHES]
        if not mixing or isinstance(self.partition, Partition):
            return list(wanted)
        try:  # Chosen batches are often padded each to its own length.
            on_first_rank(lambda: len(list(islice(self.feed(mixing[0], 0, 0).batches(0), 3))))
        except ValueError as error:
            if not kept:
                raise
            self.notes.append(f"Left out: {', '.join(map(label_of, mixing))}. {error}")
            return kept
        return list(wanted)

    def feed(self, method: str, replication: int, seed: int) -> Feed:
        mode, own_seed = ALL_MODES[method], None if method == "fmgd" else seed
        return Feed(method, self.data.loader(mode, seed=own_seed, **vars(self.loading)))

    def held_out(self, validation: Any) -> DatasetSource:
        if isinstance(validation, PackedShardDataset):
            ours, theirs = (packed.metadata.get("classes") for packed in (self.data, validation))
            if ours and theirs and str(ours).lower() != str(theirs).lower():
                raise ValueError(
                    f"The training pack has the classes {ours} and the validation pack {theirs}, "
                    "so their labels mean different things. Pack both with the same classes."
                )
        return super().held_out(validation)

    def _read(self, numbers: list[int], num_workers: int) -> Iterable[Any]:
        if self.loading.collate_fn is None:
            return map(self.data.__getitem__, numbers)
        start = self.partition.start
        spans = (np.arange(start(m), start(m + 1)) for m in numbers)
        return map(self.loading.collate_fn, map(contents_of(self.data).read_samples, spans))

    def _fingerprint(self) -> str:
        shards = contents_of(self.data).manifest.shards
        return xxh3_64_hexdigest("".join(shard.header_checksum for shard in shards).encode())


@dataclass(frozen=True)
class Arrangement:
    """A pack, and how its methods are fed and timed. `compare` takes it in the pack's place.

    None of this changes a batch or a loss: only the clock.

    Attributes:
        packed: What FMGD reads, and what losses are measured on.
        unpacked: The dataset that was packed. sFMGD and SMGD read it, with `num_workers`.
        preparation: Seconds to put on a method's clock before its first epoch, by method.
        take_turns: Train an epoch of each method in turn, so that drift hits all alike.
    """

    packed: PackedShardDataset
    unpacked: Dataset[Any] | None = None
    preparation: Mapping[str, float] = field(default_factory=dict)
    take_turns: bool = True


class ArrangedSource(PackSource):
    def __init__(
        self, arrangement: Arrangement, loading: Loading, loss_samples: int | None
    ) -> None:
        packed, unpacked = arrangement.packed, arrangement.unpacked
        partition = contents_of(packed).partition
        if unpacked is not None and (size := size_of(unpacked)) != partition.size:  # type: ignore[arg-type]
            raise ValueError(
                f"The pack has {partition.size} samples and its dataset {size}. Pack it again."
            )
        super().__init__(packed, partition, replace(loading, num_workers=0), loss_samples)
        self._arrangement = arrangement
        self._unpacked = None if unpacked is None else DatasetSource(unpacked, partition, loading)

    def feed(self, method: str, replication: int, seed: int) -> Feed:
        if self._unpacked is None or method in KEEP_BATCHES:
            feed = super().feed(method, replication, seed)
        else:
            # A pack's loader draws no seed for workers, so this must not: dropout would differ.
            feed = Feed(method, self._unpacked.loader(method, seed, generator=torch.Generator()))
        return replace(feed, preparation=self._arrangement.preparation.get(method, 0.0))

    def takes_turns(self, methods: Sequence[str], run_bytes: int) -> bool:
        return self._arrangement.take_turns


def dataset_source(
    data: Any,
    loading: Loading,
    batch_size: int | None = None,
    num_batches: int | None = None,
    seed: int = 0,
    loss_samples: int | None = None,
) -> DatasetSource:
    if isinstance(data, Arrangement):
        return ArrangedSource(data, loading, loss_samples)
    if isinstance(data, PackedShardDataset):
        data.loader(batch_size=batch_size, num_batches=num_batches)  # Refuses other batches.
        return PackSource(data, contents_of(data).partition, loading, loss_samples)
    partition = Partition(size_of(data), batch_size, num_batches, seed=seed)
    return DatasetSource(data, partition, loading, loss_samples)


def held_out_dataset(data: Any, batch_size: int | None, loading: Loading) -> DatasetSource:
    return dataset_source(
        data, loading, None if isinstance(data, PackedShardDataset) else batch_size
    )
