"""Finding the cut: the last point up to which a loader's work is deterministic."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

from torch.utils.data import ConcatDataset

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.batch.tree import copied, tensors_in
from fmgd_torch.loading.batches import BatchIndices, BatchMaker, Sample, fetch
from fmgd_torch.loading.probes import spread
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.transforms.libraries import CHEAP, TO_FLOAT, is_known_random, library_name
from fmgd_torch.transforms.records import SplitDataset, decode, encode, sample_key
from fmgd_torch.transforms.steps import (
    Step,
    TransformProxy,
    name_of,
    run_steps,
    steps_of,
    with_transforms,
)
from fmgd_torch.utils.checks import length_of
from fmgd_torch.utils.generators import Generators

# The number of samples to try is odd, so that a transform that alternates between two outputs does
# not seem to repeat itself from one trial to the next.
_TRIAL_SAMPLES = 7
# This many samples are searched for a random step that runs only on some of them.
_SEARCHED_SAMPLES = 256


@dataclass(frozen=True)
class Cut:
    """The boundary between the work that is cached and the work that is rerun in each epoch.

    Attributes:
        varies: The first stage that is random. It is "dataset" for any dataset whose split cannot
            be made or verified.
        reason: What is random, or why the dataset cannot be split.
        cached, rerun: The names of the steps before and after the cut, when samples are cached.
        has_samples: Whether single samples can be cached.
        starts, lengths: The arguments that make a `SplitDataset` split at this cut.
    """

    varies: Literal["nothing", "collate_fn", "transform", "dataset"]
    reason: str
    cached: str = "nothing"
    rerun: str = "loading, collate_fn"
    has_samples: bool = False
    starts: dict[str, int] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)


NOTHING_RANDOM = Cut("nothing", "nothing is random")


def find_cut(maker: BatchMaker, indices: BatchIndices) -> Cut:
    """Find the cut by trying a few samples. `indices` are those of one real batch."""
    if indices is None:
        return Cut("nothing", "there is no batch")
    return call_in_worker(maker.dataset, partial(_find_cut, maker, indices), maker.options)


def cached_part(dataset: Any, cut: Cut) -> Any:
    """Return the dataset without its rerun steps, so that they do not affect its fingerprint."""

    def shortened(name: str, transform: Any) -> Any:
        return steps_of(transform)[: cut.starts[name]] if name in cut.starts else transform

    return with_transforms(dataset, shortened)


def _find_cut(maker: BatchMaker, indices: BatchIndices) -> Cut:
    try:
        return _Probe(maker, indices).cut()
    except Exception as error:  # If the dataset is broken, the first epoch raises the error itself.
        return Cut("dataset", f"a trial of a few samples failed with {error!r}")


@dataclass
class _Trial:
    """The outcome of running some work under a fixed seed.

    Attributes:
        value: What the work returned.
        snapshot: The value in comparable form, or None if it cannot be compared.
        draws: The sources of randomness that the work used.
        states: The generators' states after the work.
    """

    value: Any
    snapshot: Snapshot | None
    draws: list[str]
    states: list[Any]

    def matches(self, other: "_Trial") -> bool:
        if self.snapshot and other.snapshot and self.snapshot.differences(other.snapshot):
            return False
        return self.states == other.states


class _Probe:
    """Runs trials on a few of a dataset's samples to find its cut."""

    def __init__(self, maker: BatchMaker, indices: BatchIndices) -> None:
        self._maker, self._indices = maker, indices
        self._generators = Generators(maker.dataset, maker.collate_fn)
        self._keys = list(indices)[: _TRIAL_SAMPLES // 2] if maker.batched else [indices]
        self._steps: dict[str, list[Step]] = {}
        # `_watched_call` notes each transform's first step that drew, and the length of its result.
        self._first_draws: dict[str, int] = {}
        self._lengths: dict[str, int] = {}

        def note(name: str, transform: Any) -> Any:
            self._steps[name] = steps_of(transform)
            return transform

        with_transforms(maker.dataset, note)

    def cut(self) -> Cut:
        self._keys += self._spread_keys(_TRIAL_SAMPLES - len(self._keys))
        alone = self._read_alone()
        if not alone.draws and (rare := self._keys_that_draw()):
            self._keys += rare
            alone = self._read_alone()
        if "entropy" in alone.draws:
            return Cut("dataset", "the dataset draws from a generator that it makes anew each time")
        if alone.snapshot and any(tensor.requires_grad for tensor in tensors_in(alone.value)):
            return Cut("dataset", "the samples require gradients")
        together = self._trial(partial(self._read, self._maker.dataset, self._keys))
        is_list = type(together.value) is list
        has_samples = is_list and alone.matches(together) and alone.snapshot is not None
        if not has_samples and not alone.matches(self._read_alone()):
            return Cut("dataset", "the dataset gives other samples each time, even under one seed")
        has_samples = has_samples and None not in map(sample_key, self._keys)
        if alone.draws or together.draws:
            if not has_samples:
                return Cut("dataset", "the dataset is random, and does not give single samples")
            return self._split_random(together)
        cut = self._split_deterministic(together) if has_samples else NOTHING_RANDOM
        if cut.varies == "nothing" and self._collate_is_random(together.value):
            return replace(cut, varies="collate_fn", reason="collate_fn is random")
        return cut

    def _split_deterministic(self, expected: _Trial) -> Cut:
        """Cut before a conversion to float or a known random step, or else cache whole samples."""
        for starts in (self._starts(), {}):
            with suppress(Exception):
                if (cut := self._verified(starts, expected)).has_samples:
                    return cut
        return NOTHING_RANDOM

    def _split_random(self, expected: _Trial) -> Cut:
        """Watch which steps draw random numbers, and cut each transform before the first."""

        def watch(name: str, transform: Any) -> TransformProxy:
            return TransformProxy(transform, partial(self._watched_call, name, transform))

        try:
            self._trial(
                partial(self._read, with_transforms(self._maker.dataset, watch), self._keys)
            )
            return self._verified(self._starts(), expected)
        except Exception as error:
            return Cut("dataset", f"__getitem__ does more than call its random transform ({error})")

    def _watched_call(self, name: str, transform: Any, /, *inputs: Any, **keywords: Any) -> Any:
        """Run a transform step by step. A call with keyword arguments counts as a single step."""
        steps: list[Step] = [partial(transform, **keywords)] if keywords else self._steps[name]
        for number, step in enumerate(steps):
            before = self._generators.states()
            inputs = (step(*inputs),) if keywords else run_steps([step], inputs)
            if self._generators.states() != before:
                self._first_draws[name] = min(number, self._first_draws.get(name, number))
        result = inputs if len(inputs) > 1 else inputs[0]
        if isinstance(result, tuple | list):
            self._lengths[name] = len(result)
        return result

    def _first_random(self, name: str) -> int:
        """Return the index of a transform's first random step, or else its number of steps."""
        steps, drew = self._steps[name], self._first_draws.get(name)
        found = (n for n, step in enumerate(steps) if n == drew or is_known_random(step))
        return next(found, len(steps))

    def _starts(self) -> dict[str, int]:
        """Choose the first step to rerun in each transform.

        That is the first random step, or an earlier conversion to float that only cheap steps
        follow, since caching floats would take four times the space.
        """
        starts = {}
        for name, steps in self._steps.items():
            start = cheap = self._first_random(name)
            while cheap and library_name(steps[cheap - 1]) in CHEAP:
                cheap -= 1
                start = cheap if library_name(steps[cheap]) in TO_FLOAT else start
            if start < len(steps):
                starts[name] = start
        return starts

    def _verified(self, starts: dict[str, int], expected: _Trial) -> Cut:
        """Return the cut at `starts` if it reproduces the dataset's samples and random draws.

        Otherwise return a cut that caches nothing and gives the reason.
        """
        split = SplitDataset(self._maker.dataset, starts, self._lengths)
        with self._generators.seeded(1), self._generators.watched() as draws:
            records = split.load(self._keys, self._maker.batched)
        if draws:
            return Cut("dataset", "__getitem__ itself draws random numbers")
        stored = list(map(encode, records))
        if not expected.matches(
            self._trial(lambda: [split.finish(decode(data)) for data in stored])
        ):
            return Cut("dataset", "the dataset gives other samples when its transform is split")
        left = {
            name: start
            for calls, _ in records
            for name, start, _, _ in calls
            if name in self._steps
        }
        from_random = [
            step for name in left for step in self._steps[name][self._first_random(name) :]
        ]
        cached = [step for name, start in left.items() for step in self._steps[name][:start]]
        rerun = [step for name, start in left.items() for step in self._steps[name][start:]]
        return Cut(
            "transform" if from_random else "nothing",
            f"{name_of(from_random[0]) if from_random else 'nothing'} is random",
            ", ".join(["loading", *map(name_of, cached)]),
            ", ".join([*map(name_of, rerun), "collate_fn"]),
            has_samples=True,
            starts=starts,
            lengths=self._lengths,
        )

    def _collate_is_random(self, samples: Any) -> bool:
        maker = self._maker
        try:
            return self._varies(maker.collate_fn, samples if maker.batched else samples[0])
        except Exception:
            # collate_fn may accept only full batches, or only samples that belong together.
            with self._generators.seeded(0):
                samples = self._read(maker.dataset, self._indices)
            return self._varies(maker.collate_fn, samples)

    def _varies(self, function: Step, given: Any) -> bool:
        """Whether `function` draws random numbers, or gives two results for the same input."""
        first, second = (self._trial(partial(function, copied(given))) for _ in range(2))
        return bool(first.draws) or not first.matches(second)

    def _spread_keys(self, count: int) -> list[int]:
        """Choose indices from all over the dataset, and from the parts of a `ConcatDataset`."""
        dataset = self._maker.dataset
        size = length_of(dataset)
        if size is None or not all(isinstance(sample_key(key), Integral) for key in self._keys):
            return []
        ends = dataset.cumulative_sizes if isinstance(dataset, ConcatDataset) else []
        lasts = [ends[part] - 1 for part in spread(len(ends), count)]
        return [*lasts, *spread(size, count)][: max(count, len(lasts))]

    def _keys_that_draw(self) -> list[int]:
        """Search for one sample that draws random numbers, if a step is known to be random.

        The first trial can miss a step that runs only for one class, or only for large photos.
        """
        if any(is_known_random(step) for steps in self._steps.values() for step in steps):
            with self._generators.seeded(0):
                before = self._generators.states()
                for key in self._spread_keys(_SEARCHED_SAMPLES):
                    with suppress(Exception):
                        self._read(self._maker.dataset, [key])
                        if self._generators.states() != before:
                            return [key]
        return []

    def _read_alone(self) -> _Trial:
        """Read the samples one by one. Keys that fail are dropped: the sampler may avoid them."""

        def read() -> list[Sample]:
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
                return self._trial(read)
            except Exception:
                if not failed or len(self._keys) == 1:
                    raise
                del self._keys[failed[0]]

    def _read(self, dataset: Any, keys: Sequence[Any]) -> Any:
        return fetch(dataset, keys) if self._maker.batched else [dataset[key] for key in keys]

    def _trial(self, work: Callable[[], Any]) -> _Trial:
        with self._generators.seeded(0):
            with self._generators.watched() as draws:
                value = work()
            states = self._generators.states()
        try:
            return _Trial(value, Snapshot(value), draws, states)
        except Exception:  # The value cannot be compared, so only the generators' states will be.
            return _Trial(value, None, draws, states)
