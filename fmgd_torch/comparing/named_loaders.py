"""What `compare` runs: a loader for each method, whatever form the user's data has."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import IterableDataset

from fmgd_torch.comparing.random_streams import with_own_rng
from fmgd_torch.loading import samplers
from fmgd_torch.utils.ranks import current_ranks


@dataclass(frozen=True)
class RunLoader:
    """One run's batches.

    Attributes:
        loader: Any re-iterable of batches. Its `set_epoch`, `loss_weight` and `batch_order` are
            used where it or its samplers have them.
        setup_seconds: The time taken to build the loader, which is added to the first epoch's.
        stateful: Whether an epoch depends on the earlier ones, so that a resumed run must read
            those again.
        first_seed: Gives the first epoch's loading random numbers of its own, so that it can be
            read again without training.
    """

    loader: Iterable[Any]
    setup_seconds: float = 0.0
    stateful: bool = False
    first_seed: int | None = None

    def batches(self, epoch: int) -> Iterator[Any]:
        set_epoch(self.loader, epoch)
        if epoch == 0 and self.first_seed is not None:
            yield from with_own_rng(self.loader, self.first_seed)
        else:
            yield from self.loader

    def loss_weight(self) -> Callable[[int], float]:
        """Return a function from a step to the weight of this rank's mean loss in that step."""
        parts = _parts_of(self.loader) if current_ranks()[1] > 1 else []
        for loss_weight in samplers.methods_named("loss_weight", parts):
            # Every FixedLoader has a `loss_weight` method, but it raises TypeError if the loader
            # does not know the other ranks' batches. A trial call shows whether it works.
            with suppress(TypeError):
                loss_weight(0)
                return loss_weight
        return lambda step: 1.0

    def batch_order(self, epoch: int) -> Sequence[int] | None:
        """Which fixed batch each step visits, if the loader can tell."""
        for batch_order in samplers.methods_named("batch_order", _parts_of(self.loader)):
            # A loader raises if its batches are new in each epoch, or have not been counted yet.
            with suppress(ValueError, TypeError):
                return batch_order(epoch)
        return None


class ValidationData(NamedTuple):
    """This rank's validation batches, equal at every call, and a fingerprint of the data."""

    batches: Callable[[], Iterable[Any]]
    fingerprint: str


@dataclass(frozen=True)
class NamedLoaders:
    """The data of a comparison, which `compare` builds from its `dataset` or is given as that.

    Attributes:
        makers: For each method, a function from a replication and its seed to the run's loader.
        steps: The batches in each method's epoch.
        first_batch: Gives a batch to try the model on.
        measured: Gives this rank's part of the batches that training loss is measured on.
        batched: Turns a validation dataset into batches like these.
        settings: `batch_size`, `num_batches`, `num_samples`, and enough to notice other data.
        names: What to call a method in print, where something else runs in its place.
        notes: What a reader of the verdict should know.
        untimed: Set if all methods load alike, so that their times cannot differ meaningfully.
            The sentence tells the user how to get a comparison of time.
        equal_steps: Whether a step costs all methods the same, so that one can be faster only by
            waiting less for its batches.
        cache_bytes: The extra memory that the loaders take if the methods train in turns. None
            keeps them from taking turns.
        workers: How many processes load a dataset's samples, which decides their random draws.
        optimum: The lowest possible training loss, if it is known.
    """

    makers: dict[str, Callable[[int, int], RunLoader]]
    steps: dict[str, int]
    first_batch: Callable[[], Any]
    measured: Callable[[], Iterable[Any]]
    batched: Callable[[Any], ValidationData]
    settings: dict[str, Any]
    names: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    untimed: str | None = None
    equal_steps: bool = True
    cache_bytes: int | None = None
    workers: int = 0
    optimum: float | None = None


def spread_over(total: int, count: int) -> list[int]:
    """Choose up to `count` evenly spaced batch numbers out of `total`.

    FMGD fits an epoch's last batches best and its first ones worst, so a loss measured at either
    end would be biased.
    """
    count = min(count, total)
    return ((2 * np.arange(count) + 1) * total // (2 * count)).tolist()


def set_epoch(loader: Iterable[Any], epoch: int) -> None:
    """Call `set_epoch` on the parts of the loader that have it, as a training loop should."""
    samplers.set_epoch(_parts_of(loader), epoch)


def _parts_of(loader: Iterable[Any]) -> list[Any]:
    """The loader, its samplers, and its dataset if that is a stream."""
    dataset = getattr(loader, "dataset", None)
    stream = dataset if isinstance(dataset, IterableDataset) else None
    return [loader, *samplers.samplers_of(loader), stream]
