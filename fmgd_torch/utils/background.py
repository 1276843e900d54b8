"""Threads that work for an iterator, and end with it."""

import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

Result = TypeVar("Result")

_PATIENCE_SECONDS = 1


class Background:
    """A pool of threads that is safe to leave from a generator's clean-up.

    The garbage collector runs that clean-up on any thread, even one that the pool's work is
    waiting for. So only the thread that gives out the work waits for it, and not for long.
    Otherwise the threads end by themselves, once their current work is done.
    """

    def __init__(self, threads: int, initializer: Callable[[], None] | None = None) -> None:
        self._pool = ThreadPoolExecutor(threads, "fmgd", initializer)
        self._unfinished: set[Future[Any]] = set()
        self._owner = _this_thread()

    def submit(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        self._owner = _this_thread()
        future = submit(self._pool, work, *arguments)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._owner[0] != os.getpid():  # A forked process has none of the pool's threads.
            return
        self._pool.shutdown(wait=False, cancel_futures=True)
        if self._owner == _this_thread():
            _, running = wait(self._unfinished.copy(), _PATIENCE_SECONDS)
            self._pool.shutdown(wait=not running)


def submit(
    pool: ThreadPoolExecutor, work: Callable[..., Result], *arguments: Any
) -> Future[Result]:
    """Give the work to the pool, or do it here if Python is exiting and so starts no threads."""
    if threading.main_thread().is_alive():
        return pool.submit(work, *arguments)
    done: Future[Result] = Future()
    done.set_result(work(*arguments))
    return done


def _this_thread() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


class Turns:
    """Lets threads take their steps one at a time. A copy of it has a lock of its own."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Turns, ()

    def steps(self, generator: Generator[Any, None, None]) -> Iterator[Any]:
        end = object()
        try:
            while True:
                with self.lock:
                    item = next(generator, end)
                if item is end:
                    return
                yield item
        finally:
            # The garbage collector can run this `finally` block on any thread. If the thread that
            # holds the lock is waiting for that very thread, waiting for the lock would be a
            # deadlock. So after a timeout, `generator` is closed without the lock.
            has_lock = self.lock.acquire(timeout=_PATIENCE_SECONDS)
            try:
                generator.close()
            finally:
                if has_lock:
                    self.lock.release()
