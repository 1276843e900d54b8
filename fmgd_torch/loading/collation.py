"""Learning where a `collate_fn` puts the samples, and whether it keeps their order."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch.utils.data import default_collate

from fmgd_torch.batch.digest import field_digests
from fmgd_torch.batch.flattener import Flattener
from fmgd_torch.batch.samples import Axis, unbatch
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.loading.batches import fetch
from fmgd_torch.loading.probes import Collate, spread
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.utils.seeding import fork_rng

_FEW, _MANY = 12, 128


@dataclass(frozen=True)
class Collation:
    """What trials have shown of a `collate_fn`.

    Attributes:
        findings: A `Flattener`'s, from batches of other sizes than the real ones. A field that is
            not a row for each sample can match one size by chance.
        in_order: Whether the samples stay in the order in which they were given.
    """

    findings: dict[str, Any] | None = None
    in_order: bool = True


STACKING = Collation()
# A `Layout` has two parts. The partition says which samples each batch holds, or is None if that is
# unknown. The `Collation` says how `collate_fn` arranges the samples within a batch.
Layout = tuple[AnyPartition | None, Collation]


def probe_collation(
    dataset: Any, collate_fn: Collate | None, batch_size: int, options: Mapping[str, Any] = {}
) -> Collation:
    """Collate a few samples in several ways, in a worker if the `worker_options` have any.

    `batch_size` is tried if so few are refused.
    """
    work = partial(_probe, dataset, collate_fn or default_collate, batch_size)
    return call_in_worker(dataset, work, options)


def _probe(dataset: Any, collate_fn: Collate, batch_size: int) -> Collation:
    probe = _CollationProbe(dataset, collate_fn)
    # A field of a real batch may have length `batch_size` by chance, without having one row for
    # each sample. To tell the two cases apart, a batch of another size (2 or 3) is collated here.
    # If `collate_fn` refuses so small a batch, only the shapes of full batches are left to judge
    # by.
    with suppress(Exception):
        probe.collate(spread(len(dataset), 1) * (3 if batch_size == 2 else 2))
    if collate_fn is default_collate:
        return Collation(probe.flattener.findings())
    in_order = probe.keeps_order(_FEW)
    if in_order is None:
        in_order = probe.keeps_order(batch_size)
    elif in_order and len(dataset) > _FEW:
        # A `collate_fn` that sorts shows it only on samples whose sort keys differ, so more samples
        # are tried.
        in_order = probe.keeps_order(_MANY)
    return Collation(probe.flattener.findings(), in_order is not False)


class _CollationProbe:
    """Collates samples in several orders, and shows each batch to a `Flattener`."""

    def __init__(self, dataset: Any, collate_fn: Collate) -> None:
        self._dataset, self._collate_fn = dataset, collate_fn
        self._calls = 0
        self.flattener = Flattener()

    def collate(self, indices: list[int], order: Sequence[int] | None = None) -> Any:
        # The samples are read anew, since `collate_fn` may modify them. The fixed seed makes random
        # samples come out the same each time.
        with fork_rng(0):
            samples = fetch(self._dataset, indices)
        self._calls += 1
        with fork_rng(self._calls):
            batch = self._collate_fn([samples[place] for place in order or range(len(indices))])
        self.flattener.probe(batch, len(indices))
        return batch

    def keeps_order(self, count: int) -> bool | None:
        """False if a field's rows do not follow the samples; None if the trial fails."""
        indices = spread(len(self._dataset), count)
        # The samples are collated a second time in this `order`, to see whether the rows of the
        # batch move in the same way. `order` moves the second sample to the end. A plain reversal
        # or rotation would not do, because a `collate_fn` that itself reverses or rotates its batch
        # would pass.
        order = [0, *range(2, len(indices)), 1] if len(indices) > 2 else [1, 0][-len(indices) :]
        try:
            batch = self.collate(indices)
            if (axis := self.flattener.axis) is None:
                return True
            given = _columns(batch, axis)
            moved = _columns(self.collate(indices, order), axis)
            astray = [
                field
                for field, (before, after) in enumerate(zip(given, moved, strict=True))
                if Counter(before) == Counter(after) and after != [before[i] for i in order]
            ]
            if not astray:
                return True
            # The fields in `astray` did not move with the samples. That is harmless for a field
            # that `collate_fn` makes up itself, such as the row numbers 0, 1, 2. Such a field is
            # recognised by collating copies of one sample: its rows still differ from each other.
            copies = _columns(self.collate(indices[:1] * len(indices)), axis)
        except Exception:
            return None
        return len(copies) == len(given) and all(len(set(copies[field])) > 1 for field in astray)


def _columns(batch: Any, axis: Axis) -> list[list[Any]]:
    """For each field, a digest of each sample's part of it."""
    rows = [tuple(field_digests(sample)) for sample in unbatch(batch, axis, warn=False)]
    return [list(column) for column in zip(*rows, strict=True)] if _even(rows) else [rows]


def _even(rows: list[tuple[str, ...]]) -> bool:
    return len(set(map(len, rows))) == 1
