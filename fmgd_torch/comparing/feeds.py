"""What feeds a run. A `Source` is the data of a comparison, and gives each run its `Feed`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from torch.utils.data import IterableDataset

from fmgd_torch.comparing.random_streams import drawing_apart
from fmgd_torch.ranks import current_ranks

# What can make one method faster than another: nothing, where all load alike; less waiting for
# batches; or anything, where the batches differ or workers share the cores with training.
Saving = Literal["nothing", "waiting", "anything"]


@dataclass(frozen=True)
class Feed:
    """One run's batches.

    Attributes:
        name: The method's, or the user's name for the loader.
        loader: Any re-iterable of batches. Its `set_epoch`, `loss_weight` and `batch_order` are
            used where it or its samplers have them.
        preparation: The seconds it took to make, which go on the first epoch's clock.
        remembers: Whether an epoch depends on the ones before, so that a resumed run must read
            those again.
        first_seed: Gives the first epoch's loading random numbers of its own, so that it can be
            read again without training.
    """

    name: str
    loader: Iterable[Any]
    preparation: float = 0.0
    remembers: bool = False
    first_seed: int | None = None

    def batches(self, epoch: int) -> Iterator[Any]:
        set_epoch(self.loader, epoch)
        if epoch == 0 and self.first_seed is not None:
            yield from drawing_apart(self.loader, self.first_seed)
        else:
            yield from self.loader

    def loss_weight(self) -> Callable[[int], float]:
        """Each step's factor on this rank's mean loss."""
        for loss_weight in _members(self.loader, "loss_weight") if current_ranks()[1] > 1 else ():
            with suppress(TypeError):  # A FixedLoader that cannot see the other ranks' batches.
                loss_weight(0)
                return loss_weight
        return lambda step: 1.0

    def batch_order(self, epoch: int) -> Sequence[int] | None:
        """Which fixed batch each step visits, if the loader can tell."""
        for batch_order in _members(self.loader, "batch_order"):
            with suppress(ValueError, TypeError):  # Its batches are new, or not yet counted.
                return batch_order(epoch)
        return None


class HeldOut(Protocol):
    """Validation data."""

    def evaluation_batches(self) -> Iterable[Any]: ...

    def describe(self) -> str: ...


class Source(ABC):
    """Training data, in whatever form the user has it.

    Attributes:
        notes: What a reader of the verdict should know about it.
        saving: What the verdict may credit a method's shorter time to.
    """

    notes: list[str]
    saving: Saving = "waiting"

    @abstractmethod
    def methods(self, wanted: Sequence[str]) -> list[str]:
        """The names of the runs in a replication. A note explains each method left out."""

    @abstractmethod
    def feed(self, method: str, replication: int, seed: int) -> Feed: ...

    @abstractmethod
    def steps(self, method: str) -> int:
        """The batches in an epoch."""

    @abstractmethod
    def first_batch(self) -> Any: ...

    @abstractmethod
    def measured_batches(self) -> Iterable[Any]:
        """This rank's part of the samples that training loss is measured on. Always the same."""

    @abstractmethod
    def held_out(self, validation: Any) -> HeldOut:
        """A validation dataset, loaded as this source is."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """`batch_size`, `num_batches`, `num_samples`, and enough to notice other data."""

    def takes_turns(self, methods: Sequence[str], run_bytes: int) -> bool:
        """Whether the methods train an epoch each in turn, given what one run holds in memory."""
        return False


def set_epoch(loader: Iterable[Any], epoch: int) -> None:
    """As a careful training loop would, on whatever part of the loader wants it."""
    for method in _members(loader, "set_epoch"):
        method(epoch)


def _members(loader: Iterable[Any], name: str) -> Iterator[Any]:
    batch_sampler, dataset = (getattr(loader, part, None) for part in ("batch_sampler", "dataset"))
    parts = (
        loader,
        batch_sampler,
        getattr(loader if batch_sampler is None else batch_sampler, "sampler", None),
        dataset if isinstance(dataset, IterableDataset) else None,
    )
    return (getattr(part, name) for part in parts if hasattr(part, name))
