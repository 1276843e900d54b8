"""The two places where batches are kept. Each hands out only copies, already delivered."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch

from fmgd_torch.batch.move import to_device
from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.batch.tree import copied
from fmgd_torch.fixed_loader.first_pass import FirstPass
from fmgd_torch.fixed_loader.room import Room
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.packs.writing.draft import Draft, open_draft
from fmgd_torch.packs.writing.freshness import Origin


class Keeper(ABC):
    """Holds the batches that the first pass has made, and asks it for more.

    Attributes:
        is_whole: Whether it has them all.
    """

    def __init__(self, first_pass: FirstPass, device: torch.device | None, pin: bool) -> None:
        self._first_pass, self._device, self._pin = first_pass, device, pin
        self.is_whole = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def replay(self, numbers: Iterable[int]) -> Iterator[Any]: ...

    def open(self) -> None:
        """Get ready to keep more. This is asked before every batch of the first pass."""
        if not self.is_whole and self._first_pass.must_restart(len(self)):
            self._forget()

    def pause(self) -> None:  # noqa: B027
        """A pass has been left before all batches were kept."""

    def keep_next(self) -> Iterator[Any]:
        """Keep one more batch, and return an iterator over its copy. It is empty at the end."""
        with self._first_pass.step(len(self)) as batches:
            replay = self._add(*batches) if batches else iter(())
        if self._first_pass.is_over:
            self._finish()
            self.is_whole = True
        return replay

    @abstractmethod
    def _add(self, batch: Any) -> Iterator[Any]: ...

    @abstractmethod
    def _forget(self) -> None: ...

    def _finish(self) -> None:  # noqa: B027
        pass


class InMemory(Keeper):
    def __init__(self, first_pass: FirstPass, device: torch.device | None, pin: bool) -> None:
        super().__init__(first_pass, device, pin)
        self._forget()

    def __len__(self) -> int:
        return len(self._batches)

    def replay(self, numbers: Iterable[int]) -> Iterator[Any]:
        copies = map(copied, map(self._batches.__getitem__, numbers))
        return copies if self._device else prefetch_to_device(copies, pin=self._pin)

    def _add(self, batch: Any) -> Iterator[Any]:
        try:
            kept = copied(to_device(batch, self._device) if self._device else batch)
        except torch.OutOfMemoryError as error:
            raise self._room.no_room(self._device or torch.device("cuda")) from error
        self._room.check(kept)
        self._batches.append(kept)
        return self.replay([len(self) - 1])

    def _forget(self) -> None:
        self._batches: list[Any] = []
        self._room = Room(self._first_pass.source.count)


class InPack(Keeper):
    def __init__(
        self,
        first_pass: FirstPass,
        device: torch.device | None,
        pin: bool,
        path: Path,
        version: Any,
    ) -> None:
        super().__init__(first_pass, device, pin)
        self._path, self._version = path, version
        self._origin: Origin | None = None
        self._kept: PackedShardDataset | Draft | None = None
        self._is_paused = True

    def __len__(self) -> int:
        return 0 if self._kept is None else len(self._kept)

    def open(self) -> None:
        if self._is_paused:
            self._origin = self._origin or self._first_pass.origin(self._version)
            draft = self._kept if isinstance(self._kept, Draft) else None
            self._kept = open_draft(self._path, self._origin, continuing=draft)
            self._is_paused = False
            self.is_whole = isinstance(self._kept, PackedShardDataset)
        if isinstance(self._kept, Draft) and self._first_pass.must_restart(
            len(self), self._kept.read
        ):
            print(f"Starting {self._path} again: its stream gives other batches.", file=sys.stderr)
            self._forget()

    def pause(self) -> None:
        if isinstance(self._kept, Draft) and not self._is_paused:
            self._is_paused = True
            self._kept.pause()

    def replay(self, numbers: Iterable[int]) -> Iterator[Any]:
        assert self._kept is not None
        if isinstance(self._kept, Draft):
            return self._delivered(map(self._kept.read, numbers))
        return self._delivered(contents_of(self._kept).read_batches(list(numbers)))

    def _add(self, batch: Any) -> Iterator[Any]:
        assert isinstance(self._kept, Draft)
        self._kept.add(batch, self._first_pass.rows(len(self)))
        return self._delivered([copied(batch)])

    def _forget(self) -> None:
        assert isinstance(self._kept, Draft)
        assert self._origin
        self._kept.close(keep=False)
        self._kept = open_draft(self._path, self._origin)
        self.is_whole = isinstance(self._kept, PackedShardDataset)

    def _finish(self) -> None:
        assert isinstance(self._kept, Draft)
        if not len(self):
            raise ValueError(f"The source gave no batch to keep in {self._path}. Check its data.")
        partition = self._first_pass.source.partition(len(self))
        self._kept = self._kept.publish(partition, self._first_pass.collation())

    def _delivered(self, batches: Iterable[Any]) -> Iterator[Any]:
        return prefetch_to_device(batches, self._device, self._pin)
