"""Finding the last point up to which a loader's work is deterministic."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

from torch.utils.data import ConcatDataset

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.batch.tree import copied, tensors_in
from fmgd_torch.loading.batches import BatchMaker, fetch
from fmgd_torch.loading.probes import spread
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.transforms.records import SplitDataset, decode, encode, sample_key
from fmgd_torch.transforms.steps import (
    StandIn,
    Step,
    is_known_random,
    library_name,
    name_of,
    run_steps,
    steps_of,
    with_transforms,
)
from fmgd_torch.utils.checks import length_of
from fmgd_torch.utils.generators import Generators

# An odd number, so that a transform that takes turns between versions does not seem to repeat.
_FEW, _MANY = 7, 256
# These are quick, and make a photo four times as large. A cut is made before them.
_TO_FLOAT = ("ToTensor", "MaybeToTensor", "ToDtype", "ConvertImageDtype")
_QUICK = (*_TO_FLOAT, "Normalize", "ToPureTensor")


@dataclass(frozen=True)
class Cut:
    """Where the cached work ends.

    Attributes:
        varies: The first stage that is random. "dataset" is all that cannot be split and verified.
        reason: What is random, or why it cannot be split.
        cached, rerun: The steps on either side, when samples are cached.
        has_samples: Whether single samples can be cached.
        starts, lengths: For `SplitDataset`.
    """

    varies: Literal["nothing", "collate_fn", "transform", "dataset"]
    reason: str
    cached: str = "nothing"
    rerun: str = "loading, collate_fn"
    has_samples: bool = False
    starts: dict[str, int] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)


NOTHING_RANDOM = Cut("nothing", "nothing is random")


def find_cut(maker: BatchMaker, indices: Any) -> Cut:
    """Try a few samples. `indices` are those of one real batch."""
    if indices is None:
        return Cut("nothing", "there is no batch")
    return call_in_worker(maker.dataset, partial(_find_cut, maker, indices), maker.options)


def cached_part(dataset: Any, cut: Cut) -> Any:
    """The dataset without the steps that are rerun, to take a fingerprint of."""

    def shortened(name: str, transform: Any) -> Any:
        return steps_of(transform)[: cut.starts[name]] if name in cut.starts else transform

    return with_transforms(dataset, shortened)


def _find_cut(maker: BatchMaker, indices: Any) -> Cut:
    try:
        return _Probe(maker, indices).cut()
    except Exception as error:  # The real pass reports a real fault.
        return Cut("dataset", f"a trial of a few samples failed with {error!r}")


@dataclass
class _Trial:
    """What some work gave under one seed."""

    value: Any
    snapshot: Snapshot | None
    draws: list[str]
    states: list[Any]

    def matches(self, other: "_Trial") -> bool:
        if self.snapshot and other.snapshot and self.snapshot.differences(other.snapshot):
            return False
        return self.states == other.states


class _Probe:
    def __init__(self, maker: BatchMaker, indices: Any) -> None:
        self._maker, self._indices = maker, indices
        self._generators = Generators(maker.dataset, maker.collate_fn)
        self._keys = list(indices)[: _FEW // 2] if maker.batched else [indices]
        self._steps: dict[str, list[Step]] = {}

        def note(name: str, transform: Any) -> Any:
            self._steps[name] = steps_of(transform)
            return transform

        with_transforms(maker.dataset, note)

    def cut(self) -> Cut:
        self._keys += self._others(_FEW - len(self._keys))
        alone = self._read_alone()
        if not alone.draws and (rare := self._rare_draws()):
            self._keys += rare
            alone = self._read_alone()
        if "entropy" in alone.draws:
            return Cut("dataset", "the dataset draws from a generator that it makes anew each time")
        if alone.snapshot and any(tensor.requires_grad for tensor in tensors_in(alone.value)):
            return Cut("dataset", "the samples require gradients")
        together = self._try(partial(self._read, self._maker.dataset, self._keys))
        is_list = type(together.value) is list
        has_samples = is_list and alone.matches(together) and alone.snapshot is not None
        if not has_samples and not alone.matches(self._read_alone()):
            return Cut("dataset", "the dataset gives other samples each time, even under one seed")
        has_samples = has_samples and None not in map(sample_key, self._keys)
        if alone.draws or together.draws:
            if not has_samples:
                return Cut("dataset", "the dataset is random, and does not give single samples")
            return self._split_random(together)
        cut = NOTHING_RANDOM
        if has_samples:
            cut = self._split_deterministic(together)
        if cut.varies == "nothing" and self._collate_is_random(together.value):
            return replace(cut, varies="collate_fn", reason="collate_fn is random")
        return cut

    def _split_deterministic(self, expected: _Trial) -> Cut:
        for starts in (self._starts({}), {}):
            with suppress(Exception):
                return self._verified(starts, {}, {}, expected)
        return NOTHING_RANDOM

    def _split_random(self, expected: _Trial) -> Cut:
        drawing: dict[str, int] = {}
        lengths: dict[str, int] = {}

        def call(name: str, transform: Any, /, *inputs: Any, **keywords: Any) -> Any:
            steps: list[Step] = [partial(transform, **keywords)] if keywords else self._steps[name]
            for number, step in enumerate(steps):
                before = self._generators.states()
                inputs = (step(*inputs),) if keywords else run_steps([step], inputs)
                if self._generators.states() != before:
                    drawing[name] = min(number, drawing.get(name, number))
            result = inputs if len(inputs) > 1 else inputs[0]
            if isinstance(result, tuple | list):
                lengths[name] = len(result)
            return result

        def watch(name: str, transform: Any) -> StandIn:
            return StandIn(transform, partial(call, name, transform))

        try:
            self._try(partial(self._read, with_transforms(self._maker.dataset, watch), self._keys))
            return self._verified(self._starts(drawing), lengths, drawing, expected)
        except _Unverified as error:
            return Cut("dataset", str(error))
        except Exception as error:
            return Cut("dataset", f"__getitem__ does more than call its random transform ({error})")

    def _starts(self, drawing: dict[str, int]) -> dict[str, int]:
        starts = {}
        for name, steps in self._steps.items():
            start = quick = _first_random(steps, drawing.get(name))
            while quick and library_name(steps[quick - 1]) in _QUICK:
                quick -= 1
                start = quick if library_name(steps[quick]) in _TO_FLOAT else start
            if start < len(steps):
                starts[name] = start
        return starts

    def _verified(
        self,
        starts: dict[str, int],
        lengths: dict[str, int],
        drawing: dict[str, int],
        expected: _Trial,
    ) -> Cut:
        """The cut, if it gives what the dataset gives, and makes the same draws."""
        split = SplitDataset(self._maker.dataset, starts, lengths)
        with self._generators.seeded(1), self._generators.watched() as draws:
            records = split.load(self._keys, self._maker.batched)
        if draws:
            raise _Unverified("__getitem__ itself draws random numbers")
        stored = list(map(encode, records))
        if not expected.matches(self._try(lambda: [split.finish(decode(data)) for data in stored])):
            raise _Unverified("the dataset gives other samples when its transform is split")
        left = {
            call[0]: call[1] for calls, _ in records for call in calls if call[0] in self._steps
        }
        random = [
            name_of(step)
            for name in left
            for steps in [self._steps[name]]
            for step in steps[_first_random(steps, drawing.get(name)) :][:1]
        ]
        cached = [step for name, start in left.items() for step in self._steps[name][:start]]
        rerun = [step for name, start in left.items() for step in self._steps[name][start:]]
        return Cut(
            "transform" if random else "nothing",
            f"{random[0] if random else 'nothing'} is random",
            ", ".join(["loading", *map(name_of, cached)]),
            ", ".join([*map(name_of, rerun), "collate_fn"]),
            True,
            starts,
            lengths,
        )

    def _collate_is_random(self, samples: Any) -> bool:
        maker = self._maker
        try:
            return self._varies(maker.collate_fn, samples if maker.batched else samples[0])
        except Exception:  # It may take only whole batches, or only samples that belong together.
            with self._generators.seeded(0):
                samples = self._read(maker.dataset, self._indices)
            return self._varies(maker.collate_fn, samples)

    def _varies(self, function: Step, given: Any) -> bool:
        first, second = (self._try(partial(function, copied(given))) for _ in range(2))
        return bool(first.draws) or not first.matches(second)

    def _others(self, count: int) -> list[int]:
        """Indices from all over the dataset, and from each part of it."""
        dataset = self._maker.dataset
        size = length_of(dataset)
        if size is None or not all(isinstance(sample_key(key), Integral) for key in self._keys):
            return []
        ends = dataset.cumulative_sizes if isinstance(dataset, ConcatDataset) else []
        lasts = [ends[part] - 1 for part in spread(len(ends), count)]
        return [*lasts, *spread(size, count)][: max(count, len(lasts))]

    def _rare_draws(self) -> list[int]:
        """A random transform that did not draw may be for one class, or for large photos."""
        if any(is_known_random(step) for steps in self._steps.values() for step in steps):
            with self._generators.seeded(0):
                before = self._generators.states()
                for key in self._others(_MANY):
                    with suppress(Exception):
                        self._read(self._maker.dataset, [key])
                        if self._generators.states() != before:
                            return [key]
        return []

    def _read_alone(self) -> _Trial:
        """Each sample by itself. Those that fail are dropped: the sampler may avoid them."""

        def read() -> list[Any]:
            samples = []
            for place, key in enumerate(self._keys):
                try:
                    one = self._read(self._maker.dataset, [key])
                except Exception:
                    failed.append(place)
                    raise
                samples += one if type(one) is list else [one]
            return samples

        while True:
            failed: list[int] = []
            try:
                return self._try(read)
            except Exception:
                if not failed or len(self._keys) == 1:
                    raise
                del self._keys[failed[0]]

    def _read(self, dataset: Any, keys: Sequence[Any]) -> Any:
        return fetch(dataset, keys) if self._maker.batched else [dataset[key] for key in keys]

    def _try(self, work: Callable[[], Any]) -> _Trial:
        with self._generators.seeded(0):
            with self._generators.watched() as draws:
                value = work()
            states = self._generators.states()
        try:
            return _Trial(value, Snapshot(value), draws, states)
        except Exception:  # Nothing can look into it.
            return _Trial(value, None, draws, states)


def _first_random(steps: list[Step], drawing: int | None) -> int:
    """The number of the first step that drew or is known to draw, or else the number of steps."""
    found = (n for n, step in enumerate(steps) if n == drawing or is_known_random(step))
    return next(found, len(steps))


class _Unverified(Exception):
    """Says why a split cannot be used."""
