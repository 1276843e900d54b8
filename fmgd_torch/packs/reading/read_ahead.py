"""Reading in background threads, in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from io import FileIO
from pathlib import Path
from typing import TypeVar

Request = TypeVar("Request")
Result = TypeVar("Result")

_thread = threading.local()


def read_ahead(
    read: Callable[[Request], Result], requests: Iterable[Request], threads: int
) -> Iterator[Result]:
    """Like `map`, but a bounded number of reads ahead. Dropping the iterator ends the threads."""
    pool = ThreadPoolExecutor(threads, "fmgd-read", initializer=_start_thread)
    pending: deque[Future[Result]] = deque()
    try:
        for request in requests:
            pending.append(pool.submit(read, request))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def opened(path: Path) -> AbstractContextManager[FileIO]:
    """Open a file to read. One of our threads keeps its last file, until the thread ends.

    The system only reads ahead well in a file that stays open.
    """
    last: _LastFile | None = getattr(_thread, "last", None)
    if last is None:
        return FileIO(path)
    if last.file is None or last.file.name != path:
        last.close()
        last.file = FileIO(path)
    return nullcontext(last.file)


class _LastFile:
    file: FileIO | None = None

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
            self.file = None

    __del__ = close


def _start_thread() -> None:
    _thread.last = _LastFile()
