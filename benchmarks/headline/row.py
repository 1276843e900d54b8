"""What a row of the table must say about its work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

Variant = Literal["stock", "expert", "alone", "fixed", "views", "reordered", "reused", "limit"]


class Row(ABC):
    """Building one is off the clock: it stands for downloading the data and the weights."""

    title: str
    measure = "accuracy"
    """The name of the held-out quality."""
    epochs: int
    batch_size: int
    threads: int | None = None
    """By default as many as torch takes. Small models gain nothing from a second one, and the
    stock loader's workers then have a core to themselves."""
    few: int | None = None
    """Enough training samples for an epoch of a second or two. By default all."""
    variants: tuple[Variant, ...] = ("stock", "expert", "fixed", "reordered", "reused", "limit")
    seeds = 3
    views: int | None = None
    prepare: Callable[[Any], Any] | None = None
    train: Callable[[nn.Module, Any, int], None]

    def __init__(self, data: Path, scratch: Path) -> None:
        self.data = data

    @abstractmethod
    def load(self, samples: int | None) -> tuple[Any, Any]:
        """The training set, cut to `samples` if given, and the held-out set."""

    @abstractmethod
    def model(self) -> nn.Module: ...

    @abstractmethod
    def expert(self, training: Any, workers: int) -> Iterable[Any]:
        """What an expert would write by hand."""

    @abstractmethod
    def quality(self, model: nn.Module, held_out: Any) -> float: ...

    def model_for(self, variant: Variant) -> nn.Module:
        return self.model()

    def stock(self, training: Any, workers: int) -> DataLoader[Any]:
        return DataLoader(training, self.batch_size, shuffle=True, **with_workers(workers))

    def source(self, training: Any, workers: int, seed: int) -> DataLoader[Any]:
        """The loader that FixedLoader is given."""
        return self.stock(training, workers)

    def prepared(self, batches: Iterable[Any]) -> Iterator[Any]:
        return iter(batches) if self.prepare is None else map(self.prepare, batches)

    def ready_batches(self, training: Any, workers: int, seed: int) -> Iterable[Any]:
        """The one pass of preparation that the limit is charged."""
        return list(self.prepared(self.source(training, workers, seed)))


@dataclass(frozen=True)
class EachEpoch:
    """A loader that calls `batches` for every pass."""

    batches: Callable[[], Iterable[Any]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches())


def with_workers(workers: int) -> dict[str, Any]:
    return {"num_workers": workers, "persistent_workers": workers > 0}


def permuted_and_sliced(x: Tensor, y: Tensor, batch_size: int) -> EachEpoch:
    def batches() -> Iterable[tuple[Tensor, Tensor]]:
        order = torch.randperm(len(x))
        columns = (tensor.index_select(0, order).split(batch_size) for tensor in (x, y))
        return zip(*columns, strict=True)

    return EachEpoch(batches)
