"""Training and evaluation batches, alike from a dataset and from a pack."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset
from xxhash import xxh3_64, xxh3_64_hexdigest

from fmgd_torch.nests import map_tensors
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.partition import Mode, Partition
from fmgd_torch.ranks import current_ranks
from fmgd_torch.sampler import FixedPartitionSampler, size_of
from fmgd_torch.seeding import seeded


@dataclass(frozen=True)
class Feed:
    data: Dataset[Any]
    partition: Partition
    num_workers: int
    collate_fn: Callable[[list[Any]], Any] | None
    pin_memory: bool

    def alike(self, validation: Dataset[Any]) -> "Feed":
        """A feed of validation data, loaded as this one is."""
        ours, theirs = _classes(self.data), _classes(validation)
        if ours and theirs and str(ours).lower() != str(theirs).lower():
            raise ValueError(
                f"The training pack has the classes {ours} and the validation pack {theirs}, so "
                "their labels mean different things. Pack both from the same class folders."
            )
        batch_size = (
            None if isinstance(validation, PackedShardDataset) else self.partition.length(0)
        )
        return replace(
            self, data=validation, partition=partition_of(validation, batch_size, None, 0)
        )

    def training_loader(self, mode: Mode, seed: int) -> DataLoader[Any]:
        """A loader whose `batch_sampler` is a `FixedPartitionSampler`."""
        batch_size, num_batches = self.partition.batch_size, self.partition.num_batches
        options: dict[str, Any] = {
            "num_workers": self.num_workers,
            "pin_memory": self.pin_memory,
            "collate_fn": self.collate_fn,
        }
        if not isinstance(self.data, PackedShardDataset):
            sampler = FixedPartitionSampler(
                self.partition.size, batch_size, num_batches=num_batches, mode=mode, seed=seed
            )
            return DataLoader(self.data, batch_sampler=sampler, **options)
        if mode == "fixed":  # The stored batches.
            seed = self.partition.seed
        return self.data.loader(
            mode, batch_size=batch_size, num_batches=num_batches, seed=seed, **options
        )

    def evaluation_batches(self, samples: int | None = None) -> Iterable[Any]:
        """This rank's part of about `samples` samples, or of all. Always the same ones."""
        total = len(self.partition)
        count = total if samples is None else min(total, -(-samples // self.partition.length(0)))
        rank, world_size = current_ranks()
        # Spread over the epoch: FMGD fits its last batches best and its first ones worst.
        chosen = (2 * np.arange(count) + 1) * total // (2 * count)
        return self._batches(chosen[rank::world_size].tolist(), self.num_workers)

    def first_batch(self) -> Any:
        return next(iter(self._batches([0], num_workers=0)))

    def fingerprint(self) -> str:
        """Tells one data set from another: a pack by all its bytes, a dataset by one batch."""
        if isinstance(self.data, PackedShardDataset):
            shards = contents_of(self.data).manifest.shards
            return xxh3_64_hexdigest("".join(shard.header_checksum for shard in shards).encode())
        first, second = self._hash_first_batch(), self._hash_first_batch()
        return first if first == second else "random"

    def _batches(self, numbers: list[int], num_workers: int) -> Iterable[Any]:
        start = self.partition.start
        if isinstance(self.data, PackedShardDataset):
            if self.collate_fn is None:
                return map(self.data.__getitem__, numbers)
            spans = (np.arange(start(m), start(m + 1)) for m in numbers)
            return map(self.collate_fn, map(contents_of(self.data).read_samples, spans))
        indices = self.partition.indices()
        return DataLoader(
            self.data,
            batch_sampler=(indices[start(m) : start(m + 1)].tolist() for m in numbers),
            num_workers=num_workers,
            collate_fn=self.collate_fn,
            pin_memory=self.pin_memory,
        )

    def _hash_first_batch(self) -> str:
        digest = xxh3_64()

        def add(tensor: torch.Tensor) -> torch.Tensor:
            digest.update(tensor.detach().to_dense().cpu().flatten().float().numpy().tobytes())
            return tensor

        with seeded(0, torch.device("cpu")):
            map_tensors(add, self.first_batch())
        return digest.hexdigest()


def partition_of(
    data: Dataset[Any], batch_size: int | None, num_batches: int | None, seed: int
) -> Partition:
    """The fixed batches of a dataset, or a pack's own."""
    if not isinstance(data, PackedShardDataset):
        return Partition(size_of(data), batch_size, num_batches, seed=seed)  # type: ignore[arg-type]
    data.loader(batch_size=batch_size, num_batches=num_batches)  # Refuses other batches.
    return contents_of(data).partition


def _classes(data: Dataset[Any]) -> Any:
    return data.metadata.get("classes") if isinstance(data, PackedShardDataset) else None
