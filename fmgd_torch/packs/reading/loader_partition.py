"""The partition that a pack's loader follows, given the stored one and the caller's options."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.packs.reading.contents import Contents
from fmgd_torch.partition import Indices, Mode, Partition


@dataclass(frozen=True)
class _OverStored(Partition):
    """A partition of a pack's entries, which gives the dataset's indices of them.

    With it `"reordered"` can have a seed of its own, and the drawing modes take each sample as
    often as the stored batches do.
    """

    stored: AnyPartition = field(kw_only=True)

    def indices(self, epoch: int = 0) -> Indices:
        members = self.stored.indices()
        return members if self.keeps_batches else members[super().indices(epoch)]

    def settings(self) -> dict[str, Any]:
        own = {each.name: getattr(self, each.name) for each in fields(Partition)}
        if isinstance(self.stored, ChosenPartition):
            own["batches"] = self.stored.settings()["batches"]
        return own


def partition_for(
    contents: Contents,
    mode: Mode,
    batch_size: int | None,
    num_batches: int | None,
    seed: int | None,
    drop_last: bool,
) -> AnyPartition:
    stored = contents.partition
    seed = stored.seed if seed is None else seed
    if batch_size is None and num_batches is None:
        if isinstance(stored, ChosenPartition) and mode in ("fixed", "reordered") and not drop_last:
            return replace(stored, mode=mode, seed=seed)
        batch_size, num_batches = stored.batch_size, stored.num_batches
    settings = stored.total, batch_size, num_batches, mode, seed, drop_last
    wanted = Partition(*settings)
    if not wanted.keeps_batches:
        return wanted if contents.holds_each_sample_once else _OverStored(*settings, stored=stored)
    steps = np.arange(len(wanted) + 1)
    same_sizes = np.array_equal(wanted.starts(steps), stored.starts(steps))
    if not same_sizes or (mode == "fixed" and seed != stored.seed):
        raise ValueError(
            f"{contents.location} was packed with {stored.describe()}, and mode={mode!r} reads "
            f"those batches, so it cannot use {wanted.describe()}. Leave these options out, or "
            "pack again."
        )
    if isinstance(stored, ChosenPartition) and len(wanted) == len(stored):
        return replace(stored, mode=mode, seed=seed)
    return _OverStored(*settings, stored=stored)
