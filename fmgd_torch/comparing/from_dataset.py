"""Named loaders from a map-style dataset or a pack, whose batches `compare` chooses itself."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader
from xxhash import xxh3_64_hexdigest

from fmgd_torch.batch.tree import tensors_in
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.comparing.identity import describe_batch
from fmgd_torch.comparing.methods import ALL_MODES, FIXED_METHODS, label_of
from fmgd_torch.comparing.named_loaders import NamedLoaders, RunLoader, ValidationData, spread_over
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.partition import Partition
from fmgd_torch.sampler import FixedPartitionSampler, size_of
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import fork_rng
from fmgd_torch.worker_draws import seed_own_generators

_UNTIMED = "To compare time, pass a DataLoader that loads the samples as your training does."


def from_dataset(
    data: Any,
    methods: Sequence[str],
    *,
    batch_size: int | None = None,
    num_batches: int | None = None,
    seed: int = 0,
    loss_samples: int | None = None,
    **options: Any,
) -> NamedLoaders:
    """Build each method's loader from a map-style dataset or a pack.

    On a pack, FMGD reads the stored batches, and the methods that draw new batches gather single
    samples from it. `options` are passed to the DataLoader.
    """
    fixed = _FixedBatches(data, options, batch_size, num_batches, seed)
    partition, notes = fixed.partition, []
    if options.get("pin_memory") and not all(x.is_cpu for x in tensors_in(fixed.first())):
        # A DataLoader raises an error if it has to pin tensors that are already on a GPU.
        options["pin_memory"] = False

    def make(method: str, replication: int, seed: int) -> RunLoader:
        if not isinstance(data, PackedShardDataset):
            return RunLoader(sample_loader(data, partition, method, seed, **options))
        own_seed = None if method == "fmgd" else seed
        start_worker = partial(seed_own_generators, options.get("collate_fn"))
        mode = ALL_MODES[method]
        return RunLoader(data.loader(mode, seed=own_seed, worker_init_fn=start_worker, **options))

    def batched(validation: Any) -> ValidationData:
        _require_same_classes(data, validation)
        return validation_dataset(validation, partition.length(0), **options)

    mixing = [method for method in methods if method not in FIXED_METHODS]
    if mixing and not isinstance(partition, Partition):
        # Batches that the user chose are often each padded to their own length, so samples from
        # different batches may not stack. Reading a few batches finds that out before training.
        try:
            on_first_rank(lambda: len(list(islice(make(mixing[0], 0, 0).batches(0), 3))))
        except ValueError as error:
            if not (methods := [method for method in methods if method in FIXED_METHODS]):
                raise
            notes.append(f"Left out: {', '.join(map(label_of, mixing))}. {error}")
    return NamedLoaders(
        makers={method: partial(make, method) for method in methods},
        steps=dict.fromkeys(methods, len(partition)),
        first_batch=fixed.first,
        measured=partial(fixed.shard, loss_samples),
        batched=batched,
        settings={
            "batch_size": partition.batch_size,
            "num_batches": len(partition),
            "num_samples": partition.size,
            "data": fixed.fingerprint(),
        },
        notes=notes,
        untimed=_UNTIMED,
        workers=options.get("num_workers", 0),
    )


def sample_loader(
    dataset: Any, like: AnyPartition, method: str, seed: int, **options: Any
) -> DataLoader[Any]:
    """A method's batches, in the sizes of `like`, loaded sample by sample."""
    sampler = FixedPartitionSampler(
        like.size, like.batch_size, num_batches=like.num_batches, mode=ALL_MODES[method], seed=seed
    )
    start_worker = partial(seed_own_generators, options.get("collate_fn"))
    return DataLoader(dataset, batch_sampler=sampler, worker_init_fn=start_worker, **options)


def validation_dataset(data: Any, batch_size: int | None, **options: Any) -> ValidationData:
    packed = isinstance(data, PackedShardDataset)
    fixed = _FixedBatches(data, options, None if packed else batch_size)
    return ValidationData(fixed.shard, f"{fixed.partition.size} {fixed.fingerprint()}")


class _FixedBatches:
    """A dataset's or a pack's batches, read by their numbers, to measure a model on."""

    def __init__(
        self,
        data: Any,
        options: dict[str, Any],
        batch_size: int | None,
        num_batches: int | None = None,
        seed: int = 0,
    ) -> None:
        self._data, self._collate_fn = data, options.get("collate_fn")
        self._packed = isinstance(data, PackedShardDataset)
        self._workers = {"num_workers": 0 if self._packed else options.get("num_workers", 0)}
        if self._packed:
            # This loader is built only because it raises an error if the requested batches differ
            # from those stored in the pack.
            data.loader(batch_size=batch_size, num_batches=num_batches)
            self.partition = contents_of(data).partition
        else:
            self.partition = Partition(size_of(data), batch_size, num_batches, seed=seed)

    def first(self) -> Any:
        return call_in_worker(self._data, self._first_here, self._workers)

    def shard(self, samples: int | None = None) -> Iterable[Any]:
        """This rank's share of batches that hold about `samples` samples, or all if None."""
        total, usual = len(self.partition), self.partition.length(0)
        if not isinstance(self.partition, Partition):
            # Batches that the user chose can have any sizes, so their mean size is used.
            usual = max(1, self.partition.total // total)
        numbers = spread_over(total, total if samples is None else -(-samples // usual))
        rank, world_size = current_ranks()
        return self._read(numbers[rank::world_size], self._workers)

    def fingerprint(self) -> str:
        if not self._packed:
            describe = partial(describe_batch, self._first_under_a_seed, objects=False)
            return call_in_worker(self._data, describe, self._workers)
        shards = contents_of(self._data).manifest.shards
        return xxh3_64_hexdigest("".join(shard.header_checksum for shard in shards).encode())

    def _first_here(self) -> Any:
        return next(iter(self._read([0], {})))

    def _first_under_a_seed(self) -> Any:
        with fork_rng(0):
            return self._first_here()

    def _read(self, numbers: list[int], workers: dict[str, Any]) -> Iterable[Any]:
        spans = (np.arange(self.partition.start(m), self.partition.start(m + 1)) for m in numbers)
        if not self._packed:
            # The seed is drawn from torch's global generator exactly as a DataLoader draws it,
            # which leaves that generator in the same state. This matters for a dataset with random
            # augmentation: `fingerprint` describes its first batch, and a saved run can resume only
            # if that batch comes out the same as before.
            seed = int(torch.empty((), dtype=torch.int64).random_())
            indices, maker = (
                self.partition.indices(),
                BatchMaker(self._data, self._collate_fn, workers),
            )
            return maker.batches((indices[span].tolist() for span in spans), seed)
        if self._collate_fn is None:
            return map(self._data.__getitem__, numbers)
        return map(self._collate_fn, map(contents_of(self._data).read_samples, spans))


def _require_same_classes(training: Any, validation: Any) -> None:
    ours, theirs = (
        isinstance(data, PackedShardDataset) and data.metadata.get("classes")
        for data in (training, validation)
    )
    if ours and theirs and str(ours).lower() != str(theirs).lower():
        raise ValueError(
            f"The training pack has the classes {ours} and the validation pack {theirs}, "
            "so their labels mean different things. Pack both with the same classes."
        )
