"""A DataLoader over a pack, in any mode and on any number of ranks."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.workers import unchanged, worker_options
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.packs.reading.steps import Steps
from fmgd_torch.position import Position
from fmgd_torch.sampler import IndexSampler
from fmgd_torch.sharding import Sharding
from fmgd_torch.utils.devices import choose_device
from fmgd_torch.worker_draws import warn_if_draws_repeat


class _ByIndex(Dataset[Any]):
    """Reads by the dataset's indices, for a loader that a framework has built from ours."""

    def __init__(self, contents: Contents, by_sample: bool) -> None:
        self.contents, self.by_sample = contents, by_sample

    def __len__(self) -> int:
        return self.contents.partition.size

    def __getitem__(self, index: int) -> Any:
        self.contents.require_known_order()
        return self.contents.read_samples(self.contents.positions_of([index]))[0]

    def __getitems__(self, indices: Sequence[int]) -> Any:
        contents = self.contents
        if self.by_sample:
            return contents.read_samples(contents.positions_of(indices))
        if span := contents.span_of(indices):
            return contents.read_span(span)
        return contents.read_scattered(contents.positions_of(indices))


class PackedLoader(ResumableLoader):
    """Made by `PackedShardDataset.loader`."""

    dataset: _ByIndex

    def __init__(
        self,
        dataset: _ByIndex,
        *,
        sharding: Sharding,
        position: Position,
        device: torch.device | None = None,
        **options: Any,
    ) -> None:
        super().__init__(dataset, **options)
        self.sharding, self.position, self.device = sharding, position, device
        self._steps: tuple[tuple[Any, ...], Steps] | None = None

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        # A framework may have replaced our batch sampler with its own, for example to shard the
        # data. Our own iterator never consults `batch_sampler`, so DataLoader's ordinary iterator
        # is used then, which reads the indices that the new batch sampler yields.
        if type(self.batch_sampler) is not IndexSampler:
            if _cuts_batches(self.sharding):
                self.dataset.contents.require_known_order()
            return prefetch_to_device(DataLoader.__iter__(self), self.device)
        return super().__iter__()

    def _position(self) -> Position:
        return self.position

    def _batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        # As in any DataLoader, `collate_fn` and the worker options may be changed between epochs.
        collate_fn = self.collate_fn if self.dataset.by_sample else None
        options = worker_options(self) | {"generator": self.generator}
        if self._steps is None or self._steps[0] != (collate_fn, options):
            steps = Steps(self.dataset.contents, self.sharding, collate_fn, options)
            self._steps = (collate_fn, options), steps
            if self.sharding.mode == "fixed":
                warn_if_draws_repeat(self)
        return prefetch_to_device(
            self._steps[1].read(epoch, first_step), self.device, self.pin_memory
        )


def make_loader(
    contents: Contents,
    sharding: Sharding,
    device: str | torch.device | None,
    options: dict[str, Any],
) -> PackedLoader:
    if taken := sorted({"shuffle", "sampler", "batch_sampler"} & set(options)):
        raise ValueError(f"A pack's loader orders its own batches. Use mode=, not {taken[0]}=.")
    collate_fn = options.pop("collate_fn", None)
    if collate_fn is not None or _cuts_batches(sharding):
        contents.require_sample_axis()
    chosen = None if device is None else choose_device(device)
    position = Position(sharding, of_loader=True, pack_seed=contents.partition.seed)
    return PackedLoader(
        _ByIndex(contents, by_sample=collate_fn is not None),
        sharding=sharding,
        position=position,
        device=None if chosen and chosen.type == "cpu" and collate_fn is None else chosen,
        batch_sampler=IndexSampler(sharding, position),
        collate_fn=collate_fn or unchanged,
        **options,
    )


def _cuts_batches(sharding: Sharding) -> bool:
    """Whether a step is anything other than a whole stored batch."""
    slices = sharding.split == "samples" and sharding.ranks()[1] > 1
    return slices or not sharding.partition.keeps_batches
