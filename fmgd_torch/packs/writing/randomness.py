"""Warning that a pack freezes a dataset's randomness.

Two checks share the work. A trial before packing finds what varies in most samples, whatever the
cause, and its answer is part of the cache key. Watching the generators while packing finds what
varies in only a few.
"""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import cycle, islice

from torch.utils.data import default_collate

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.loading.batches import Batch, BatchIndices, BatchMaker
from fmgd_torch.loading.probes import is_random, spread
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.utils.generators import Generators
from fmgd_torch.warnings import StaleWarning, warn

_TRIED_SAMPLES = 10
# To find out whether a dataset is random, `DrawWatcher` makes about this many samples twice and
# compares the two versions. That is enough to miss an augmentation that is applied to only 3% of
# the samples just once in about 10**8 packs.
_REMADE_SAMPLES = 300
# `DrawWatcher` compares at least this many pairs of batches, however large a batch is. Only one
# sample in a batch may be random, and if it is flipped at random, the two versions of the batch are
# equal half of the time.
_REMADE_BATCHES = 12


def warn_if_random(maker: BatchMaker, batch_size: int) -> bool:
    """Warn, and return True, if the same ten samples collate differently from time to time.

    `batch_size` is tried as well if `collate_fn` refuses so few.
    """
    return _warn_if(partial(_trial_varies, maker, batch_size), maker)


class DrawWatcher:
    """Makes batches, and keeps the indices of some that drew a random number to make them again."""

    def __init__(self, maker: BatchMaker, batch_size: int) -> None:
        self._maker = maker
        self._tries = max(_REMADE_BATCHES, _REMADE_SAMPLES // batch_size)
        self._kept: list[BatchIndices] = []
        self._drawn, self._chooser = 0, random.Random(0)

    def batches(self, indices: Iterable[BatchIndices], seed: int = 0) -> Iterator[Batch]:
        """As `BatchMaker.batches`."""
        # Workers fetch indices ahead, so `waiting` holds those whose batches have not come back
        # yet.
        waiting: deque[BatchIndices] = deque()

        def requests() -> Iterator[BatchIndices]:
            for one in indices:
                waiting.append(one)
                yield one

        for batch, has_drawn in self._maker.watched_pool().map(requests(), seed):
            one = waiting.popleft()
            if has_drawn:
                self._keep(one)
            yield batch

    def warn_if_random(self) -> None:
        """A draw alone is no cause to warn: a flip with `p=0` draws, and never changes a batch."""
        if batches := list(islice(cycle(self._kept), self._tries)):
            _warn_if(partial(_any_varies, self._maker, batches), self._maker)

    def _keep(self, indices: BatchIndices) -> None:
        """This is reservoir sampling: the batches that are kept come from all over the pack."""
        self._drawn += 1
        if len(self._kept) < self._tries:
            self._kept.append(indices)
        elif (place := self._chooser.randrange(self._drawn)) < self._tries:
            self._kept[place] = indices


def _warn_if(varies: Callable[[], bool], maker: BatchMaker) -> bool:
    if not call_in_worker(maker.dataset, varies, maker.options):
        return False
    culprit = "The dataset" if maker.collate_fn is default_collate else "The dataset or collate_fn"
    warn(
        f"{culprit} gives a different batch each time, and caching the batches freezes one "
        "version for every epoch. Leave out random augmentation, and augment the batches "
        "after loading. Or wrap a DataLoader in FixedLoader, which augments afresh.",
        StaleWarning,
    )
    return True


def _trial_varies(maker: BatchMaker, batch_size: int) -> bool:
    size = len(maker.dataset)
    for count in dict.fromkeys((_TRIED_SAMPLES, batch_size)):
        # An error in this trial is ignored, since `collate_fn` may only be refusing a batch of this
        # size. If the fault is real, it is raised when the pack's own batches are made.
        with suppress(Exception):
            return is_random(partial(maker.batch, spread(size, count)), size >= 1000)
    return False


def _any_varies(maker: BatchMaker, batches: list[BatchIndices]) -> bool:
    # The generators are put back afterwards, so that the script's later draws stay as they were.
    with Generators(maker.dataset, maker.collate_fn).seeded(0):
        for indices in batches:
            # These batches are already written, so an error in making them again does no harm.
            with suppress(Exception):
                if Snapshot(maker.batch(indices)).differences(Snapshot(maker.batch(indices))):
                    return True
    return False
