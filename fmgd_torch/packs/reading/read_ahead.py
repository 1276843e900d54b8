"""Reading in background threads, in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import TypeVar

from fmgd_torch.packs.reading.local import keep_last_file_open
from fmgd_torch.utils.background import Background

Request = TypeVar("Request")
Result = TypeVar("Result")

_AT_ONCE = 8


def read_ahead(
    read: Callable[[Request], Result], requests: Iterable[Request], threads: int, ahead: int
) -> Iterator[Result]:
    """Like `map`, but `ahead` reads ahead. Dropping the iterator ends the threads."""
    pending: deque[Future[Result]] = deque()
    with Background(threads, keep_last_file_open) as pool:
        for request in requests:
            pending.append(pool.submit(read, request))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def read_each(
    read: Callable[[Request], Result], requests: Sequence[Request], *, at_once: bool
) -> Iterator[Result]:
    """Like `map`. With `at_once`, several requests wait for the network together."""
    if at_once and len(requests) > 1:
        return read_ahead(read, requests, _AT_ONCE, _AT_ONCE)
    return map(read, requests)
