"""The DataLoader class behind `FixedLoader` and a pack's loader."""

import atexit
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from torch.utils.data import DataLoader

from fmgd_torch.integrations import lightning
from fmgd_torch.position import Position


class ResumableLoader(DataLoader[Any]):
    """A DataLoader that knows its epoch and step: those of the batches that it has handed out.

    Lightning and ignite rebuild a DataLoader by passing its public attributes to its class. So a
    subclass takes its state as arguments, and stores each under the argument's name.
    """

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        self._on_iter()
        return _Pass(self._run(), self)

    def _on_iter(self) -> None:
        """Do what cannot wait until the first batch is asked for."""

    def _run(self) -> Iterator[Any]:
        position = self._position()
        # If a loader has no length, Lightning fetches a batch ahead of training. The position that
        # such a loader saved in a checkpoint then counts a batch that was never trained on. So the
        # loader's first pass starts from the trainer's own epoch and step instead.
        reads_ahead = not position.has_run and position.steps is None
        if reads_ahead and (at := lightning.trainers_position(self)):
            position.set_epoch(*at)
        yield from position.run(self._batches)

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        """As `FixedPartitionSampler.set_epoch`."""
        if not lightning.overrule_set_epoch(self._position()):
            self._position().set_epoch(epoch, start_batch)

    def state_dict(self) -> dict[str, Any]:
        """The settings and the position, but no batches. Exact with any number of workers."""
        return self._position().state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue where the state was saved."""
        self._position().load_state_dict(state_dict)

    def _position(self) -> Position:
        raise NotImplementedError

    def _batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        raise NotImplementedError


class _Pass(Iterator[Any]):
    """One pass over a loader. It has a length, as a DataLoader's iterator does."""

    def __init__(self, batches: Iterator[Any], loader: ResumableLoader) -> None:
        self._batches, self._loader = batches, loader
        _passes[self] = os.getpid()

    def __next__(self) -> Any:
        return next(self._batches)

    def __len__(self) -> int:
        return len(self._loader)

    def close(self) -> None:
        self._batches.close()  # type: ignore[attr-defined]


# This maps each live pass to the id of the process that started it.
_passes: WeakKeyDictionary[_Pass, int] = WeakKeyDictionary()


@atexit.register
def _close_passes() -> None:
    """End the passes that a script still holds, while the modules that they need still exist."""
    for unfinished, process in list(_passes.items()):
        if process == os.getpid():
            with suppress(ValueError):  # Another thread is still running this pass.
                unfinished.close()
