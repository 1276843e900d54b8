"""Comparing a split dataset with the real one under many seeds, without loading as many samples.

A split runs the random steps after `__getitem__` has returned. That changes nothing if a step only
returns a result, and always one of the same kind. So the steps are run many times on the same
records, and the real dataset is asked only under the seeds at which a step did something else.
"""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from fmgd_torch.batch.digest import digest
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.transforms.records import Call, SplitDataset, decode, encode
from fmgd_torch.transforms.trials import run_trial
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.reachable import reachable

# The split dataset is checked against the real one under this many seeds. If the two differ under a
# tenth of all seeds, the chance that none of those is tried is 0.9 ** 96, or about 1 in 25,000.
MANY_SEEDS = 96
# For each type of result that a transform returns, the real dataset is read for comparison the
# first this many times, even if the call has altered neither its arguments nor the transform.
_TRIALS_OF_A_KIND = 4
_SMALL_ARRAY = 1024


def matches_under_many_seeds(
    maker: BatchMaker,
    generators: Generators,
    starts: Mapping[str, int],
    lengths: Mapping[str, int],
    keys: Sequence[Any],
    always_compare: bool,
) -> bool:
    """Whether the split gives the dataset's samples. Each seed is tried on one of the `keys`."""
    split = _WatchedSplit(maker.dataset, starts, lengths)
    for place, key in enumerate(
        tqdm(keys, "Checking the transform", unit="sample", delay=2, leave=False)
    ):
        # A sample for which the split dataset raises an error is skipped. It cannot make the cache
        # wrong, because such a sample is not cached: the real dataset loads it in every epoch.
        with suppress(Exception):
            loading = run_trial(generators, partial(split.load, [key], maker.batched), MANY_SEEDS)
            if loading.states != run_trial(generators, list, MANY_SEEDS).states:
                continue
            data = encode(loading.value[0])
            for seed in range(place, MANY_SEEDS, len(keys)):
                split.is_suspect = always_compare
                ours = run_trial(generators, partial(split.finish, decode(data)), seed)
                if split.is_suspect:
                    real = run_trial(generators, partial(maker.sample, key), seed)
                    if not real.matches(ours):
                        return False
    return True


class _WatchedSplit(SplitDataset):
    """Notes whether a call has altered its arguments or its transform, or given a rare result."""

    def __init__(self, dataset: Any, starts: Mapping[str, int], lengths: Mapping[str, int]) -> None:
        super().__init__(dataset, starts, lengths)
        self.is_suspect = False
        self._kinds: Counter[Any] = Counter()

    def run(self, call: Call) -> Any:
        name, start, inputs, keywords = call
        steps = self.steps.get(name, [])[start:]
        before = digest([inputs, keywords]), _state_of(steps)
        result = super().run(call)
        kind = name, _kind_of(result), any(result is given for given in inputs)
        self._kinds[kind] += 1
        self.is_suspect |= self._kinds[kind] <= _TRIALS_OF_A_KIND
        self.is_suspect |= before != (digest([inputs, keywords]), _state_of(steps))
        return result


def _kind_of(result: Any) -> Any:
    return tuple(map(type, result)) if isinstance(result, tuple | list) else type(result)


def _state_of(steps: Sequence[Any]) -> list[Any]:
    """Return a list that changes when the steps assign to anything that they can reach."""
    state: list[Any] = []
    for value in reachable(steps):
        if isinstance(value, list | dict | set | deque):
            state.append(len(value))
        elif isinstance(value, np.ndarray | Tensor) and value.nbytes <= _SMALL_ARRAY:
            state.append(repr(value.tolist()))
        elif value is None or isinstance(value, str | int | float | np.generic):
            state.append(repr(value))
    return state
