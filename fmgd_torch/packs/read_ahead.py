"""Reading in background threads, in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Request = TypeVar("Request")
Result = TypeVar("Result")


def read_ahead(
    read: Callable[[Request], Result], requests: Iterable[Request], threads: int
) -> Iterator[Result]:
    """Like `map`, but a bounded number of reads ahead. Dropping the iterator ends the threads."""
    pool = ThreadPoolExecutor(threads, thread_name_prefix="fmgd-read")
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
