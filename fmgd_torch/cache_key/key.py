"""Whether an earlier run's pack still holds what the source would give.

The key compares the settings and the fingerprints first. It then makes a few batches again and
compares them with the stored ones, to catch changes that a fingerprint cannot see.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

from fmgd_torch.batch.allclose import MODEL_ROUNDING, allclose
from fmgd_torch.batch.digest import field_digests, json_digest
from fmgd_torch.cache_key.changes import changed_paths, describe_changes, holders_of, trial_batches
from fmgd_torch.cache_key.fingerprint import WEIGHTS, fingerprint, fingerprint_all
from fmgd_torch.cache_key.legacy import legacy_key_matches
from fmgd_torch.cache_key.named_files import LOCATION
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.loading.batches import Batch, BatchIndices, BatchMaker
from fmgd_torch.loading.workers import call_in_worker, unchanged
from fmgd_torch.utils.checks import differences
from fmgd_torch.utils.seeding import Seeds, fork_rng

PROBED_BATCHES = 3
_GIVE_A_VERSION = "(give version= to reuse it)"


@dataclass(frozen=True)
class CacheKey:
    """What a pack's batches are made from, and the means to check a pack against that.

    Attributes:
        settings: JSON values that must match exactly. Among them is "version", which the user
            changes to announce a change that we cannot detect.
        holders: The objects to fingerprint, by name.
        maker: Makes a batch again, before `prepare`. It is None for a stream.
        indices: Returns the indices of the batch with a given number.
        partition: The partition behind `indices`, if any. Only packs of release 0.2.0 need it.
        prepare: The function that is run on each batch before it is stored.
        random: Whether the source is known to be random. Its batches then never match the cached
            ones, so it is recognised by the batch that it makes under a fixed seed.
        rounding: How much the output of a model in `prepare` may vary on this device.
        users_prepare: The user's own function inside `prepare`, which is fingerprinted.
        unit: What messages call a stored batch. In a pack of samples, each one is a sample.
    """

    settings: dict[str, Any]
    holders: dict[str, Any] = field(default_factory=dict)
    maker: BatchMaker | None = None
    indices: Callable[[int], BatchIndices] = unchanged
    partition: AnyPartition | None = None
    prepare: Callable[[Batch], Batch] | None = None
    random: bool = False
    rounding: float = 0.0
    users_prepare: Any = None
    unit: str = "batch"

    def __post_init__(self) -> None:
        try:
            # Stored settings come back from JSON, where tuples become lists. The new settings go
            # through JSON too, or the two would never compare equal.
            settings = json.loads(json.dumps(self.settings, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"version={self.settings.get('version')!r} cannot be stored as JSON ({error}). "
                "Give a string or a number."
            ) from error
        object.__setattr__(self, "settings", settings)

    @classmethod
    def of_batches(
        cls,
        maker: BatchMaker,
        indices: Callable[[int], BatchIndices],
        count: int,
        partition: AnyPartition | None,
        **options: Any,
    ) -> Self:
        """Make the key of a dataset's `count` batches.

        The batching is identified by the partition's settings, or without a partition by a digest
        of every batch's indices.
        """
        if partition is None:
            batching = {"batches": json_digest(fingerprint(list(map(indices, range(count)))))}
        else:
            batching = partition_settings(partition)
        return cls._of(
            maker, batching, maker=maker, indices=indices, partition=partition, **options
        )

    @classmethod
    def of_source(
        cls, source: Any, count: int | None, *, batch: Callable[[int], Batch] | None, **options: Any
    ) -> Self:
        """Make the key of a list of batches or a pack, or of a stream if `batch` is None."""
        maker = batch and BatchMaker(_BatchesByNumber(batch), unchanged, batched=False)
        return cls._of(source, {"num_batches": count}, maker=maker, **options)

    @classmethod
    def _of(
        cls,
        source: Any,
        batching: Mapping[str, Any],
        *,
        version: Any = None,
        weights: str | None = None,
        settings: Mapping[str, Any] = {},
        **fields: Any,
    ) -> Self:
        known = {"version": version, **batching, **settings, "the digest of the weights": weights}
        return cls(known, holders_of(source), **fields)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The JSON form of this key, which a pack stores."""
        contents = fingerprint_all(self.holders)
        if self.users_prepare is not None:
            contents |= fingerprint(self.users_prepare, "prepare")
        has_model = any(path.endswith(WEIGHTS) for path in contents)
        rounding = max(self.rounding, MODEL_ROUNDING * has_model)
        draw = self._seeded_draw(exact=not rounding) if self.random and self.maker else None
        return {"settings": self.settings, "contents": contents, "rounding": rounding, "draw": draw}

    def batches(self, numbers: Iterable[int]) -> Iterator[Batch]:
        """Make and prepare these batches from the source, which must not be a stream."""
        assert self.maker
        return map(self._prepared, self.maker.batches(map(self.indices, numbers)))

    def why_stale(self, record: Any, cached: Sequence[int], read: Callable[[int], Batch]) -> str:
        """Return why a pack cannot be reused, or "" if it can.

        Args:
            record: The `record` that the pack stored when it was written.
            cached: The numbers of the batches in the pack.
            read: Returns the pack's batch with a given number.
        """
        if not isinstance(record, dict):
            return "it does not record what it was made from"
        if "contents" not in record:  # Release 0.2.0 stored no fingerprint.
            dataset = self.holders.get("dataset", self.holders.get("source"))
            facts = self.settings | {"prepare": self.prepare is not None}
            if self.random or not legacy_key_matches(record, facts, self.partition, dataset):
                return (
                    "an earlier release made it, and its record does not show it to be up to date"
                )
            record = self.record | {"rounding": record.get("rounding", 0.0)}
        if changes := _settings_changes(record["settings"], self.settings):
            return changes
        before, now = record["contents"], self.record["contents"]
        changed = changed_paths(before, now)
        if self.maker is None:
            is_stream = bool(self.holders) and self.settings.get("version") is None
            return (
                f"a stream cannot be checked {_GIVE_A_VERSION}"
                if is_stream
                else describe_changes(changed, before, now)
            )
        # Paths that end in `LOCATION` only say where the data is, and moving it does not make the
        # pack stale. Whether the data is still the same is checked by the other paths, and below by
        # making a few batches again and comparing them with the stored ones.
        changed = [path for path in changed if not path.endswith(LOCATION)]
        steps = (step / max(1, PROBED_BATCHES - 1) for step in range(PROBED_BATCHES))
        numbers = sorted({cached[round(step * (len(cached) - 1))] for step in steps})
        # A random source gives different batches each time, so there is no point in making several
        # to compare with the stored ones. If any paths have changed, one batch is still made. It
        # shows which paths change merely because the source is read, such as a counter, and those
        # paths do not make the pack stale.
        numbers = numbers[: bool(changed)] if self.random else numbers
        batches, altered = self._trial(numbers, watch=bool(changed))
        if changed := [path for path in changed if path not in altered]:
            return describe_changes(changed, before, now)
        if self.random:
            return self._why_draw_differs(record["draw"])
        rounding = max(record["rounding"], self.record["rounding"])
        for number, batch in zip(numbers, batches, strict=True):
            with fork_rng(0):
                made, stored = self._prepared(batch), read(number)
            if not allclose(stored, made, rounding):
                return f"{self.unit} {number} now comes out differently"
        return ""

    def _prepared(self, batch: Batch) -> Batch:
        return batch if self.prepare is None else self.prepare(batch)

    def _trial(self, numbers: list[int], watch: bool = False) -> tuple[list[Batch], list[str]]:
        """Make these batches under a fixed seed. With `watch`, also list the paths this alters."""
        assert self.maker
        indices = list(map(self.indices, numbers))
        fingerprint = partial(fingerprint_all, self.holders if watch else {})
        work = partial(trial_batches, self.maker, indices, fingerprint)
        options = {} if self.maker.tensor_rows() or not numbers else self.maker.options
        return call_in_worker(self.maker.dataset, work, options)

    def _seeded_draw(self, exact: bool) -> list[str | None]:
        """Make batch 0 three times under one seed, and return the digest of each of its fields.

        A field that varies despite the seed gets None. `prepare` is run only if `exact`, because a
        model's rounding errors would change the digests.
        """
        draws = []
        for batch in self._trial([0, 0, 0])[0]:
            with fork_rng(Seeds.of(0)):
                draws.append(field_digests(self._prepared(batch) if exact else batch))
        return [
            first if {first} == set(more) else None for first, *more in zip(*draws, strict=False)
        ]

    def _why_draw_differs(self, draw: list[str | None] | None) -> str:
        """Return why a stored seeded draw does not vouch for the source, or "" if it does."""
        pairs = list(zip(draw or [""], self.record["draw"], strict=False))
        if any(old != new for old, new in pairs if None not in (old, new)):
            return "its random source has changed"
        if any(None in pair for pair in pairs) and self.settings.get("version") is None:
            return f"its random source cannot be seeded {_GIVE_A_VERSION}"
        return ""


def partition_settings(partition: AnyPartition) -> dict[str, Any]:
    """Return those of a partition's settings that decide which samples are in which batch."""
    unused = ("mode", "seed") if isinstance(partition, ChosenPartition) else ("mode",)
    return {name: value for name, value in partition.settings().items() if name not in unused}


@dataclass(frozen=True)
class _BatchesByNumber:
    """A dataset whose item `n` is `batch(n)`, so that a `BatchMaker` can read ready batches."""

    batch: Callable[[int], Batch]

    def __getitem__(self, number: int) -> Batch:
        return self.batch(number)


def _settings_changes(before: dict[str, Any], now: dict[str, Any]) -> str:
    """Describe at most two settings that differ, or return "" if none does."""
    # A pack holds either whole batches, or single samples to which only the first steps of the
    # transform have been applied. Only a pack of samples has the setting "cut", which identifies
    # where the transform was split.
    if ("cut" in before) != ("cut" in now):
        held, wanted = ("samples", "batches") if "cut" in before else ("batches", "samples")
        return f"it holds {held}, and {wanted} are to be cached now"
    if "cut" in now and before.get("samples") != now["samples"]:
        return "it holds other samples"
    if before.get("cut") != now.get("cut"):
        return "the transform is split at another step"
    if ("batches" in before) != ("batches" in now):
        return "its samples are batched in another way"
    return "; ".join(differences(before, now).split("; ")[:2])
