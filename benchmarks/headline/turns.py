"""Letting training loops take turns epoch by epoch, so that timing noise hits all alike.

Each runs unchanged in a thread of its own, and only one runs at a time.
"""

import random
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import numpy as np
import torch


class Contender:
    """Its clock runs, and its random generators move, only while it has the turn."""

    def __init__(self, yielded: SimpleQueue[None]) -> None:
        self.seconds, self.is_done = 0.0, False
        self.go: SimpleQueue[bool] = SimpleQueue()
        self._yielded = yielded

    def by_epoch(self, loader: Any) -> Any:
        """The loader, but the others have their turn before each pass over it."""
        return _Paced(loader, self)

    def restart_clock(self) -> None:
        self.seconds, self._started = 0.0, time.perf_counter()

    def run(self, work: Callable[["Contender"], Any]) -> Any:
        try:
            self._wait()
            result = work(self)
            self.seconds += time.perf_counter() - self._started
            return result
        finally:
            self.is_done = True
            self._yielded.put(None)

    def give_way(self) -> None:
        self.seconds += time.perf_counter() - self._started
        states = random.getstate(), np.random.get_state(), torch.get_rng_state()
        self._yielded.put(None)
        self._wait()
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])

    def _wait(self) -> None:
        if not self.go.get():
            raise KeyboardInterrupt
        self._started = time.perf_counter()


class _Paced:
    def __init__(self, loader: Any, contender: Contender) -> None:
        self._loader, self._contender = loader, contender

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        self._contender.give_way()
        return iter(self._loader)


def in_turns(works: Mapping[Any, Callable[[Contender], Any]]) -> dict[Any, tuple[Any, float]]:
    """What each returns, and its seconds. Every other round goes backwards."""
    yielded: SimpleQueue[None] = SimpleQueue()
    contenders = {name: Contender(yielded) for name in works}
    with ThreadPoolExecutor(len(works)) as threads:
        results = {name: threads.submit(contenders[name].run, works[name]) for name in works}
        waiting = list(contenders.values())
        try:
            while waiting:
                for contender in waiting:
                    contender.go.put(True)
                    yielded.get()
                waiting = [contender for contender in waiting[::-1] if not contender.is_done]
        finally:
            for contender in waiting:
                contender.go.put(False)
    return {name: (results[name].result(), contenders[name].seconds) for name in works}
