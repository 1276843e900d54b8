"""The clock of a run, which counts loading and training but not evaluation or saving."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch


@dataclass
class Clock:
    """A run's total and waiting time, without epochs from checkpoints that saved no clock.

    Attributes:
        machines: The `machine_name` of all hardware that its epochs were timed on.
    """

    seconds: float = 0.0
    waiting: float = 0.0
    resumed: bool = False
    machines: list[str] = field(default_factory=list)


class Stopwatch:
    """Times one epoch, and how much of it is spent waiting for batches."""

    def __init__(self, device: torch.device) -> None:
        self.waiting = 0.0
        self._device = device
        self._started = self._now()

    def read(self) -> float:
        return self._now() - self._started

    @contextmanager
    def paused(self) -> Iterator[float]:
        """Yield the seconds elapsed so far, and leave the time spent in the block uncounted."""
        seconds = self.read()
        yield seconds
        self._started = self._now() - seconds

    def waiting_for(self, batches: Iterable[Any]) -> Iterator[Any]:
        asked = time.perf_counter()
        for batch in batches:
            self.waiting += time.perf_counter() - asked
            yield batch
            asked = time.perf_counter()
        self.waiting += time.perf_counter() - asked

    def _now(self) -> float:
        # GPU work is asynchronous, so the queued kernels must finish before the time is read.
        torch.get_device_module(self._device).synchronize()
        return time.perf_counter()
