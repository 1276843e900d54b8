"""Accelerate, and transformers' Trainer, which is built on it.

`prepare` rebuilds a DataLoader from its attributes, which would lose a cache, unless the loader
says that it is prepared already. So a `FixedLoader` that is asked has its source prepared, and then
says yes. Wrapping before `prepare` and after it thereby come to the same.
"""

import copy
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any

from torch.utils.data import DataLoader, Dataset

from fmgd_torch.integrations.callers import callers, direct_caller, package_of


def is_a(value: Any, *names: str) -> bool:
    """Whether it is of one of these classes of Accelerate's, which pass for others."""
    module = sys.modules.get("accelerate.data_loader")
    return any(issubclass(type(value), getattr(module, name, ())) for name in names)


def is_prepared(loader: Any) -> bool:
    return is_a(loader, "DataLoaderShard", "DataLoaderDispatcher")


def is_dispatcher(loader: Any) -> bool:
    """Whether one process reads for all."""
    return is_a(loader, "DataLoaderDispatcher")


def is_dealer(sampler: Any) -> bool:
    """Whether it deals the batches of its `batch_sampler` out to the processes."""
    return is_a(sampler, "BatchSamplerShard")


def deal(dealer: Any, batches: Iterable[list[Any]]) -> list[list[Any]]:
    """The batches that `dealer` would give this process out of these, with its padding."""
    dealer, given = copy.copy(dealer), _SizedBatches(map(list, batches))
    given.batch_size = dealer.batch_size
    dealer.batch_sampler = given
    return [list(batch) for batch in dealer]


class _SizedBatches(list[list[Any]]):
    batch_size: int | None


class PrepareCall:
    """The call of `Accelerator.prepare` that is asking whether a loader is prepared."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._accelerator = arguments["self"]
        self._options = {
            key: arguments[key] for key in ("device_placement", "slice_fn_for_dispatch")
        }
        self.processes: int = self._accelerator.num_processes

    @classmethod
    def running(cls) -> "PrepareCall | None":
        frame = direct_caller(("accelerate",), "prepare_data_loader")
        return cls(frame.f_locals) if frame and "self" in frame.f_locals else None

    @property
    def device(self) -> Any:
        """Where it would move batches to, if anywhere."""
        moves = self._options["device_placement"]
        moves = self._accelerator.device_placement if moves is None else moves
        return self._accelerator.device if moves else None

    def prepare(self, loader: DataLoader[Any]) -> Any:
        prepared = self._accelerator.prepare_data_loader(loader, **self._options)
        # The asking loader takes its place among those that `save_state` saves.
        self._accelerator._dataloaders.remove(prepared)  # noqa: SLF001
        return prepared


def is_stateful(loader: Any) -> bool:
    """Whether `save_state` and `load_state` keep its position."""
    return is_prepared(loader) and loader.use_stateful_dataloader


def skipping_stand_in(loader: Any, start: Callable[[int | None, int], None]) -> Any:
    """If `skip_first_batches` is reading the loader's attributes, a loader to read in its place.

    What it builds from those iterates `loader` itself, after `start(epoch or None, step)`.
    """
    if not (frame := direct_caller(("accelerate",), "skip_first_batches")):
        frame = direct_caller(("accelerate",), "<dictcomp>")
        frame = frame and frame.f_back
    if not frame or frame.f_code.co_name != "skip_first_batches":
        return None
    remaining = _Remaining(loader, start, _trainers_epoch(), frame.f_locals["num_batches"])
    dataset = _PassThrough(loader)
    return DataLoader(dataset, batch_sampler=remaining, collate_fn=dataset.__getitems__)


class _Remaining:
    """A batch sampler whose "indices" are finished batches, after blanks for those to skip."""

    def __init__(
        self, loader: Any, start: Callable[[int | None, int], None], epoch: int | None, skipped: int
    ) -> None:
        self._loader, self._start, self._epoch, self._skipped = loader, start, epoch, skipped

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        yield from repeat(None, self._skipped)
        self._start(self._epoch, self._skipped)
        self._epoch = None
        yield from self._loader


class _PassThrough(Dataset[Any]):
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __len__(self) -> int:
        return len(self._loader.dataset)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._loader.dataset, name)

    def __getitems__(self, batch: Any) -> Any:
        return batch


def _trainers_epoch() -> int | None:
    """Trainer names the epoch only to the loader that skips, which has no `set_epoch`."""
    kind = getattr(sys.modules.get("transformers.trainer"), "Trainer", ())
    for frame in callers():
        if package_of(frame) == "transformers" and isinstance(frame.f_locals.get("self"), kind):
            return int(frame.f_locals["self"].state.epoch or 0)
    return None


def is_counting_padding() -> bool:
    """Whether a prepared loader is asking for the batch size in order to cut its last batch.

    `gather_for_metrics` keeps `len(dataset) % batch_size` samples of that batch, which would lose
    some wherever batches differ in size. If asking raises, it keeps them all.
    """
    frame = direct_caller(("accelerate",), "total_batch_size")
    return bool(frame and frame.f_back and frame.f_back.f_code.co_name == "begin")


def refuse_dealing(sampler: object) -> None:
    """Stop Accelerate from sharding the batches of a sampler that shards them itself."""
    if not (accelerate := sys.modules.get("accelerate")):
        return
    loader = accelerate.state.GradientState().active_dataloader
    inner: Any = getattr(loader, "batch_sampler", None)
    if is_a(inner, "SkipBatchSampler"):
        inner = inner.batch_sampler
    dealt = is_dealer(inner) and inner.batch_sampler is sampler
    if dealt or (is_a(loader, "DataLoaderDispatcher") and inner is sampler):
        raise RuntimeError(
            "Accelerate is dealing these batches out to its processes, but FixedPartitionSampler "
            "splits each batch itself. Leave the loader out of accelerator.prepare(), and move "
            "each batch to accelerator.device."
        )
