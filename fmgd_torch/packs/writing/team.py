"""The ranks that write one pack together, and how they learn of each other's failures."""

import itertools
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.rendezvous import rendezvous

from fmgd_torch.ranks import shared_store

# A rank may be hours behind. One that has died is noticed at once, by its closed connection.
_PATIENCE = timedelta(days=7)
_meetings = itertools.count()


class Team:
    """Without a group, a process that works alone."""

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.rank: int = 0 if group is None else group.rank()
        self.size: int = 1 if group is None else group.size()

    def each(self, work: Callable[[], Any]) -> list[Any]:
        """What `work` returns on each rank, as JSON. If it fails on any, this raises on all."""
        if self._group is None:
            return [work()]
        try:
            result = work()
        except Exception as error:
            self._tell({"error": f"{type(error).__name__}: {error}"}, heedless=True)
            raise
        reports = self._tell({"result": result})
        for rank, report in enumerate(reports):
            if "error" in report:
                raise RuntimeError(f"Rank {rank} failed while packing, with {report['error']}")
        return [report["result"] for report in reports]

    def first(self, work: Callable[[], Any]) -> Any:
        """What `work` returns on rank 0, which alone runs it."""
        return self.each(work if self.rank == 0 else lambda: None)[0]

    def leave(self) -> None:
        # The connections close with the last reference, which a traceback must not hold.
        self._group = None

    def _tell(self, report: dict[str, Any], heedless: bool = False) -> list[dict[str, Any]]:
        data = torch.frombuffer(bytearray(json.dumps(report).encode()), dtype=torch.uint8)
        try:
            longest = max(map(int, self._gather(torch.tensor([len(data)], device="cpu"))))
            padded = torch.nn.functional.pad(data, (0, longest - len(data)), value=ord(" "))
            return [json.loads(text.numpy().tobytes()) for text in self._gather(padded)]
        except RuntimeError as error:
            if heedless:
                return []
            raise RuntimeError(
                "Another rank ended while packing. The whole shards are kept: run again to go on."
            ) from error

    def _gather(self, ours: torch.Tensor) -> list[torch.Tensor]:
        everyones = [torch.empty_like(ours) for _ in range(self.size)]
        self._group.allgather([everyones], [ours]).wait()
        return everyones


@contextmanager
def assembled(distributed: bool) -> Iterator[Team]:
    """All ranks, in a gloo group of their own: the program's may be NCCL, and would time out."""
    team = Team(_own_group() if distributed else None)
    try:
        yield team
    finally:
        team.leave()


def _own_group() -> Any:
    if dist.is_available() and dist.is_initialized():
        if dist.get_world_size() == 1:
            return None
        store = shared_store()
        rank, size = dist.get_rank(), dist.get_world_size()
    elif int(os.environ.get("WORLD_SIZE", "1")) > 1:
        store, rank, size = _rendezvous()
    else:
        return None
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    prefix = f"fmgd-pack/{attempt}/{next(_meetings)}"
    ours = dist.PrefixStore(prefix, store)  # type: ignore[attr-defined]
    return dist.ProcessGroupGloo(ours, rank, size, _PATIENCE)


@cache
def _rendezvous() -> tuple[Any, int, int]:
    """torchrun's store, which leaves the program free to start its own process group later."""
    return next(rendezvous("env://"))


def share_out(runs: list[range], parts: int, unit: int) -> list[list[range]]:
    """Cut runs of batches into `parts` nearly equal shares, at multiples of `unit` within a run."""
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
