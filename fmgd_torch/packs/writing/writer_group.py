"""The ranks that write one pack together."""

import itertools
import os
import pickle
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.distributed.rendezvous import rendezvous

from fmgd_torch.utils.rank_group import RankGroup
from fmgd_torch.utils.ranks import current_ranks, shared_store, store_of_attempt

T = TypeVar("T")

# The timeout is long because one rank may be hours behind the others. A rank that has died is still
# noticed at once, by its closed connection.
_PATIENCE = timedelta(days=7)
_meetings = itertools.count()


class WriterGroup(RankGroup):
    """All ranks, in a gloo group of their own: the program's may be NCCL, and would time out."""

    def __init__(self, distributed: bool) -> None:
        self._group = _own_group() if distributed else None
        self.rank = 0 if self._group is None else self._group.rank()
        self.size = 1 if self._group is None else self._group.size()

    def close(self) -> None:
        # The group's connections close when its last reference goes. The reference is dropped here,
        # because a traceback could keep this object alive.
        self._group = None

    def gather(self, value: T) -> list[T]:
        data = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8)
        try:
            longest = max(map(int, self._all_gather(torch.tensor([len(data)], device="cpu"))))
            everyones = self._all_gather(torch.nn.functional.pad(data, (0, longest - len(data))))
        except RuntimeError as error:
            raise RuntimeError(
                "Another rank ended while packing. The whole shards are kept: run again to go on."
            ) from error
        return [pickle.loads(theirs.numpy().tobytes()) for theirs in everyones]

    # A broadcast is done as a gather, so that rank 0 also notices a rank that has died.
    _broadcast = gather

    def _for_others(self, error: Exception) -> Exception:
        cause = f"{type(error).__name__}: {error}"
        return RuntimeError(f"Rank {self.rank} failed while packing, with {cause}")

    def _all_gather(self, ours: torch.Tensor) -> list[torch.Tensor]:
        assert self._group is not None
        everyones = [torch.empty_like(ours) for _ in range(self.size)]
        self._group.allgather([everyones], [ours]).wait()
        return everyones


def _own_group() -> Any:
    if dist.is_available() and dist.is_initialized():
        store, (rank, size) = shared_store(), current_ranks()
    elif int(os.environ.get("WORLD_SIZE", "1")) > 1:
        store, rank, size = _rendezvous()
    else:
        return None
    if size == 1:
        return None
    ours = dist.PrefixStore(f"pack/{next(_meetings)}", store)  # type: ignore[attr-defined]
    return dist.ProcessGroupGloo(ours, rank, size, _PATIENCE)


@cache
def _rendezvous() -> tuple[Any, int, int]:
    """torchrun's store, which leaves the program free to start its own process group later."""
    store, rank, size = next(rendezvous("env://"))
    return store_of_attempt(store), rank, size


def divide(runs: list[range], parts: int, unit: int) -> list[list[range]]:
    """Cut runs of batches into `parts` nearly equal parts, at multiples of `unit` within a run."""
    counts = [len(run[::unit]) for run in runs]
    shares: list[list[range]] = []
    for part in range(parts):
        low, high = (-(-sum(counts) * cut // parts) for cut in (part, part + 1))
        pieces = [
            run[max(0, low - before) * unit : max(0, high - before) * unit]
            for run, before in zip(runs, itertools.accumulate([0, *counts]), strict=False)
        ]
        shares.append(list(filter(None, pieces)))
    return shares
