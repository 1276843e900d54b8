"""Finding the cut, by trials on a few of a dataset's samples."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

from torch.utils.data import ConcatDataset, default_collate, default_convert, get_worker_info

from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.tree import copied, tensors_in
from fmgd_torch.loading.batches import BatchIndices, BatchMaker, Sample, fetch
from fmgd_torch.loading.probes import spread
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.transforms import albumentations
from fmgd_torch.transforms.cut import NEEDS_GRADIENTS, NOTHING_RANDOM, Cut, Holding
from fmgd_torch.transforms.holding import find_holding
from fmgd_torch.transforms.libraries import (
    gives_floats,
    is_cheap,
    is_known_random,
    only_returns,
)
from fmgd_torch.transforms.many_seeds import MANY_SEEDS, matches_under_many_seeds
from fmgd_torch.transforms.records import SplitDataset, decode, encode, sample_key
from fmgd_torch.transforms.steps import (
    Step,
    TransformProxy,
    can_cut,
    cuttable_steps,
    name_of,
    run_first,
    run_rest,
    with_transforms,
)
from fmgd_torch.transforms.trials import Trial, run_trial
from fmgd_torch.utils.checks import length_of
from fmgd_torch.utils.generators import Generators, Randomness

# Each trial reads this many samples. The number is odd in order to expose a transform that
# alternates between two outputs from call to call. After an even number of calls, that transform
# would be back where it began, and two trials in a row would give the same samples.
_TRIAL_SAMPLES = 7
# A random step may run on only some samples, such as those of one class. `_keys_that_draw` reads up
# to this many samples in search of one that draws random numbers.
_SEARCHED_SAMPLES = 256
# A user's own step may treat some classes differently, so it is tried on up to this many samples.
_VARIED_SAMPLES = 48

_WORKERS_SEED = "the dataset's samples depend on their worker's seed"
_OTHER_SAMPLES = "the dataset gives other samples when its transform is split"


def find_cut(maker: BatchMaker, indices: BatchIndices, may_split: bool = True) -> Cut:
    """Find the cut by trying a few samples. `indices` are those of one real batch.

    Without `may_split`, it only finds out whether the work is random.
    """
    if indices is None:
        return Cut("nothing", "there is no batch")
    cut, first_read = call_in_worker(
        maker.dataset, partial(_find_cut, maker, indices, may_split), maker.options
    )
    return _after_another_worker(cut, first_read, maker) if first_read else cut


def find_cut_of_rows(maker: BatchMaker, rows: BatchMaker, indices: BatchIndices) -> Cut | None:
    """Find the cut of `huggingface.by_rows(maker)`, if that makes the same batches as `maker`."""
    cut = find_cut(rows, indices)
    if cut.varies != "collate_fn" or not cut.has_samples:
        return None
    work = partial(_make_the_same, maker, rows, indices[:_TRIAL_SAMPLES])
    if not call_in_worker(maker.dataset, work, maker.options):
        return None
    reason, rerun = "the dataset's transform is random", "the transform, collate_fn"
    return replace(cut, reason=reason, cached="decoding", rerun=rerun, is_of_rows=True)


def _make_the_same(maker: BatchMaker, other: BatchMaker, indices: BatchIndices) -> bool:
    generators = Generators(maker.dataset, maker.collate_fn)
    with suppress(Exception):
        real, again, ours = (
            run_trial(generators, partial(each.batch, indices)) for each in (maker, maker, other)
        )
        # If two runs of `maker` differ under the same seed, its transform uses randomness that we
        # cannot seed. A batch from `other` could never match then, so `other` is accepted.
        return real.matches(ours) or not real.matches(again)
    return False


class _FirstRead(NamedTuple):
    """The first samples that a worker read, for another worker to read again under `seed`."""

    keys: list[Any]
    digest: str
    seed: int


def _find_cut(
    maker: BatchMaker, indices: BatchIndices, may_split: bool
) -> tuple[Cut, _FirstRead | None]:
    try:
        probe = _Probe(maker, indices)
        cut = replace(probe.cut(may_split), used=frozenset(probe.used))
    except Exception as error:  # If the dataset is broken, the first epoch raises the error itself.
        return _unrepeatable(f"a trial of a few samples failed with {error!r}"), None
    return cut, probe.first_read if get_worker_info() else None


def _unrepeatable(reason: str) -> Cut:
    return Cut("dataset", reason, is_repeatable=False)


def _after_another_worker(cut: Cut, first: _FirstRead, maker: BatchMaker) -> Cut:
    """Find what one worker cannot show: state that each worker gets at its start."""
    if cut.is_repeatable:
        may_differ = maker.options["worker_init_fn"] is not None or "seed" in cut.used
        is_needed = may_differ and cut.varies != "dataset"
    else:
        is_needed = "entropy" not in cut.used and not maker.options["persistent_workers"]
    if not is_needed:
        return cut
    work = partial(_digest_of_read, maker, first.keys, first.seed if cut.is_repeatable else 0)
    if (again := call_in_worker(maker.dataset, work, maker.options, seed=1)) is None:
        return cut
    is_alike = again == first.digest
    if not cut.is_repeatable:
        return replace(cut, repeats_in_workers=is_alike)
    return cut if is_alike else replace(_unrepeatable(_WORKERS_SEED), used=cut.used)


def _digest_of_read(maker: BatchMaker, keys: Sequence[Any], seed: int) -> str | None:
    generators, _ = _warmed_up(maker, keys[0])
    with suppress(Exception), generators.seeded(seed):
        return digest(_read_one_by_one(maker, keys))
    return None


def _warmed_up(maker: BatchMaker, key: Any) -> tuple[Generators, set[Randomness]]:
    """Read one sample, and return the dataset's generators and the randomness that it used.

    A dataset may set itself up on its first read, say by making a generator. That must follow the
    script's seeds, so this read is not made under one of ours.
    """
    generators = Generators(maker.dataset, maker.collate_fn)
    with generators.preserved(), generators.watched() as used, suppress(Exception):
        _read_one_by_one(maker, [key])
    return Generators(maker.dataset, maker.collate_fn), used


def _read_one_by_one(maker: BatchMaker, keys: Sequence[Any]) -> list[Sample]:
    samples: list[Sample] = []
    for key in keys:
        one = fetch(maker.dataset, [key]) if maker.batched else [maker.dataset[key]]
        samples += one if type(one) is list else [one]
    return samples


class _Probe:
    """Runs trials on a few of a dataset's samples to find its cut.

    Attributes:
        used: The sources of randomness that any trial has used.
        first_read: It is None if the samples cannot be compared.
    """

    def __init__(self, maker: BatchMaker, indices: BatchIndices) -> None:
        self._maker, self._indices = maker, indices
        self._keys = list(indices)[: _TRIAL_SAMPLES // 2] if maker.batched else [indices]
        self._generators, used = _warmed_up(maker, self._keys[0])
        self._steps: dict[str, list[Step]] = {}
        # For each transform, `_watched_call` records the first step that drew a random number, and
        # the length of the result if that is a tuple or list.
        self._first_draws: dict[str, int] = {}
        self._lengths: dict[str, int] = {}
        self.used: set[Randomness] = {"seed"} if "seed" in used else set()
        self.first_read: _FirstRead | None = None

        def note(name: str, transform: Any) -> Any:
            self._steps[name] = cuttable_steps(transform)
            return transform

        with_transforms(maker.dataset, note)

    def cut(self, may_split: bool) -> Cut:
        self._keys += self._spread_keys(_TRIAL_SAMPLES - len(self._keys))
        alone = self._read_alone()
        if alone.snapshot:
            # `_after_another_worker` may read these samples again in a second worker, to find out
            # whether they depend on the worker. Random samples can match only under the seed that
            # was used here, which is 0. Samples that drew no random numbers must match under any
            # seed, so they are read again under a different one.
            seed = 0 if alone.has_drawn else 1
            self.first_read = _FirstRead(self._keys[:], digest(alone.value), seed)
        if not alone.has_drawn and (rare := self._keys_that_draw()):
            self._keys += rare
            alone = self._read_alone()
        if "entropy" in alone.used:
            return _unrepeatable("the dataset draws from a generator that it makes anew each time")
        if alone.snapshot and any(tensor.requires_grad for tensor in tensors_in(alone.value)):
            return Cut("dataset", NEEDS_GRADIENTS)
        together = self._trial(partial(self._read, self._maker.dataset, self._keys))
        is_list = type(together.value) is list
        has_samples = is_list and alone.matches(together) and alone.snapshot is not None
        if not has_samples and not alone.matches(self._read_alone()):
            return _unrepeatable("the dataset gives other samples each time, even under one seed")
        has_samples = may_split and has_samples and None not in map(sample_key, self._keys)
        if alone.has_drawn or together.has_drawn:
            if not has_samples:
                return Cut("dataset", "the dataset is random, and does not give single samples")
            return self._split_random(together)
        if self._reads_workers_seed and not self._is_alike_under_many_seeds(alone):
            return Cut("dataset", _WORKERS_SEED)
        cut = self._split_deterministic(together) if has_samples else NOTHING_RANDOM
        if cut.varies == "nothing" and self._collate_is_random(together.value):
            return replace(cut, varies="collate_fn", reason="collate_fn is random")
        return cut

    @property
    def _reads_workers_seed(self) -> bool:
        return "seed" in self.used and get_worker_info() is not None

    def _is_alike_under_many_seeds(self, expected: Trial) -> bool:
        read = partial(_read_one_by_one, self._maker, self._keys)
        seeds = range(1, 2 + MANY_SEEDS // len(self._keys))
        trials = (run_trial(self._generators, read, seed) for seed in seeds)
        return all(expected.has_value_of(trial) for trial in trials)

    def _split_deterministic(self, expected: Trial) -> Cut:
        """Cut before a conversion to float or a known random step, or else cache whole samples."""
        for starts in (self._starts(), {}):
            with suppress(Exception):
                if (cut := self._verified(starts, expected)).has_samples:
                    return cut
        return NOTHING_RANDOM

    def _split_random(self, expected: Trial) -> Cut:
        """Watch which steps draw random numbers, and cut each transform before the first."""

        def watch(name: str, transform: Any) -> TransformProxy:
            return TransformProxy(transform, partial(self._watched_call, name, transform))

        try:
            self._trial(
                partial(self._read, with_transforms(self._maker.dataset, watch), self._keys)
            )
            return self._verified(self._starts(), expected)
        except Exception:
            return Cut("dataset", "__getitem__ goes on working with its random transform's result")

    def _watched_call(self, name: str, transform: Any, /, *inputs: Any, **keywords: Any) -> Any:
        """Run a transform step by step, and note the first step that draws."""
        steps, result = self._steps[name], None
        is_whole = len(steps) == 1 or not can_cut(transform, inputs, keywords)
        for number, step in enumerate([transform] if is_whole else steps):
            before = self._generators.states()
            if is_whole:
                result = transform(*inputs, **keywords)
            else:
                inputs, keywords = run_first(transform, [step], inputs, keywords)
            if self._generators.states() != before:
                self._first_draws[name] = min(number, self._first_draws.get(name, number))
        if keywords and not is_whole:
            # Only albumentations' `Compose` is run step by step with keyword arguments, and its
            # result is the dict of those arguments. `Compose` draws a random number on every call,
            # even if none of its steps does. So it is always recorded as random, at the latest
            # after its last step.
            result = keywords
            self._first_draws.setdefault(name, len(steps))
        elif not is_whole:
            result = run_rest(transform, [], inputs, keywords)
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
            while cheap and is_cheap(steps[cheap - 1]):
                cheap -= 1
                start = cheap if gives_floats(steps[cheap]) else start
            if start < len(steps) or name in self._first_draws:
                starts[name] = start
        return starts

    def _verified(self, starts: dict[str, int], expected: Trial) -> Cut:
        """Return the cut at `starts` if it reproduces the dataset's samples and random draws.

        Otherwise return a cut that caches nothing and gives the reason.
        """
        split = SplitDataset(self._maker.dataset, starts, self._lengths)
        with self._generators.seeded(1), self._generators.watched() as used:
            records = split.load(self._keys, self._maker.batched)
        if used - {"seed"}:
            return Cut("dataset", "__getitem__ itself draws random numbers")
        stored = list(map(encode, records))

        def finished() -> list[Sample]:
            return [split.finish(decode(data)) for data in stored]

        if not expected.matches(self._trial(finished)):
            return Cut("dataset", _OTHER_SAMPLES)
        if not self._collates_alike(finished):
            return Cut("dataset", "collate_fn reads something that cached samples would lack")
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
        if (from_random or expected.has_drawn) and not self._holds_under_many_seeds(starts, rerun):
            return Cut("dataset", _OTHER_SAMPLES)
        reason = f"{name_of(from_random[0]) if from_random else 'nothing'} is random"
        if expected.has_drawn and not from_random:
            reason = "the transform draws a random number"
        if any(map(albumentations.has_boxes, rerun)):
            reason += ", and is not cut since it has boxes or keypoints"
        return Cut(
            "transform" if from_random or expected.has_drawn else "nothing",
            reason,
            ", ".join(["loading", *map(name_of, cached)]),
            ", ".join([*map(name_of, rerun), "collate_fn"]),
            has_samples=True,
            starts=starts,
            lengths=self._lengths,
            holding=self._holding(starts),
        )

    def _holding(self, starts: dict[str, int]) -> Holding:
        with suppress(Exception), self._generators.seeded(1):
            return find_holding(self._maker, starts, self._lengths, self._keys)
        return "work"

    def _holds_under_many_seeds(self, starts: dict[str, int], rerun: Sequence[Step]) -> bool:
        if all(map(only_returns, rerun)) and not self._reads_workers_seed:
            return True
        count = min(_VARIED_SAMPLES, (length_of(self._maker.dataset) or 0) // 4)
        keys = [*self._keys, *self._spread_keys(count)][: max(count, len(self._keys))]
        return matches_under_many_seeds(
            self._maker, self._generators, starts, self._lengths, keys, self._reads_workers_seed
        )

    def _collates_alike(self, finished: Callable[[], list[Sample]]) -> bool:
        """Whether the user's `collate_fn` finds all that it reads, such as a photo's format."""
        maker = self._maker
        if maker.collate_fn in (default_collate, default_convert):
            return True

        def collated(read: Callable[[], list[Sample]]) -> Trial | None:
            with suppress(Exception):  # collate_fn may accept only full batches.
                return run_trial(
                    self._generators,
                    lambda: maker.collate_fn(read() if maker.batched else read()[0]),
                )
            return None

        real = partial(self._read, maker.dataset, self._keys)
        if (expected := collated(real)) is None:
            return True
        if (ours := collated(finished)) and ours.matches(expected):
            return True
        # The split dataset gave a different batch, so the real samples are collated once more. If
        # even the two real batches differ, `collate_fn` uses randomness that we cannot seed, and
        # the difference is no evidence against the split.
        return ours is not None and not expected.matches(collated(real) or ours)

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
        return first.has_drawn or not first.matches(second)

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

    def _read_alone(self) -> Trial:
        """Read the samples one by one. Keys that fail are dropped: the sampler may avoid them."""

        def read() -> list[Sample]:
            samples = []
            for place, key in enumerate(self._keys):
                try:
                    samples += _read_one_by_one(self._maker, [key])
                except Exception:
                    failed.append(place)
                    raise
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

    def _trial(self, work: Callable[[], Any]) -> Trial:
        trial = run_trial(self._generators, work, watch=True)
        self.used |= trial.used
        return trial
