"""Whether what was cached is still what the source would give: between runs, and between epochs."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.checks import differences
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.fingerprint import dataset_facts
from fmgd_torch.packs.writing.freshness import Origin

Prepare = Callable[[Any], Any]


def fingerprint(value: Any) -> dict[str, str]:
    """A digest of each thing that `value` holds, by its attribute path."""
    return {name: json_digest(fact) for name, fact in dataset_facts(value).items()}


class ChangeWatcher:
    """Notices a source that changes between epochs."""

    def __init__(self, source: Any) -> None:
        self._source = getattr(source, "dataset", source)
        self._before = fingerprint(self._source)

    def changes(self) -> str:
        """The one or two things that changed since this was made, or "" if nothing did."""
        return differences(self._before, fingerprint(self._source))


class CacheKey(Origin):
    """What a pack's batches are made from."""

    @classmethod
    def of_batches(
        cls,
        maker: BatchMaker,
        members: Callable[[int], Any],
        count: int,
        partition: AnyPartition | None,
        *,
        settings: Mapping[str, Any] = {},
        **options: Any,
    ) -> Self:
        lists = partition.settings() if partition else repr(list(map(members, range(count))))
        return cls.of_source(
            maker.dataset,
            count,
            batch=lambda number: maker.batch(members(number)),
            settings={**settings, "batches": json_digest(lists)},
            **options,
        )

    @classmethod
    def of_source(
        cls,
        source: Any,
        count: int | None,
        *,
        batch: Callable[[int], Any] | None,
        version: Any = None,
        prepare: Prepare | None = None,
        weights: str | None = None,
        rounding: float = 0.0,
        random: bool = False,
        settings: Mapping[str, Any] = {},
    ) -> Self:
        facts = {"version": version, "num_batches": count, "weights": weights, **settings}
        rebuild = (lambda number: prepare(batch(number))) if batch and prepare else batch
        return cls(facts | dataset_facts(source), rebuild, random, rounding)
