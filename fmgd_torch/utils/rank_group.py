"""Work that the ranks do together, or leave to rank 0. A failure is raised on all of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

from fmgd_torch.utils.ranks import current_ranks

T = TypeVar("T")


class RankGroup:
    """The program's process group, or one process alone."""

    def __init__(self) -> None:
        self.rank, self.size = current_ranks()

    def each(self, work: Callable[[], T]) -> list[T]:
        """What `work` returns on each rank."""
        return self._run(work, self.gather)

    def first(self, work: Callable[[], T]) -> T:
        """What `work` returns on rank 0, which alone runs it."""
        return self._run(work if self.rank == 0 else lambda: None, self._broadcast)[0]

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def _broadcast(self, value: T) -> list[T]:
        values = [value]
        dist.broadcast_object_list(values)
        return values

    def _for_others(self, error: Exception) -> Exception:
        return error

    def _run(self, work: Callable[[], Any], send: Callable[[Any], list[Any]]) -> list[Any]:
        if self.size == 1:
            return [work()]
        try:
            result = work()
        except Exception as error:
            try:
                send((None, self._for_others(error)))
            finally:
                # The original error is raised even if sending fails because other ranks are gone.
                raise error
        outcomes = send((result, None))
        for _, failure in outcomes:
            if failure is not None:
                raise failure
        return [result for result, _ in outcomes]


def on_first_rank(work: Callable[[], T]) -> T:
    return RankGroup().first(work)
