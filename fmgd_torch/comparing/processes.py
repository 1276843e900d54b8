"""What an experiment needs of `torch.distributed`. In one process, all of it does nothing."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from fmgd_torch.devices import choose_device
from fmgd_torch.ranks import current_ranks

T = TypeVar("T")


@contextmanager
def process_group(device_name: str | torch.device) -> Iterator[torch.device]:
    """Under torchrun, join the other processes if the caller has not. Yields the device."""
    device = choose_device(device_name)
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
    if launched and device.type == "mps":  # It has no collectives.
        device = torch.device("cpu")
    if launched and device.type == "cuda" and device.index is None:
        device = choose_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
        torch.cuda.set_device(device)
    joins = launched and not dist.is_initialized()
    if joins:
        # torch imports this lazily, and its default arguments keep whatever group exists by then.
        # That group's threads would outlive `destroy_process_group` and can abort Python's exit.
        import_module("torch.distributed.nn")
        # The others wait while the first rank downloads and packs.
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, timeout=timedelta(hours=2))
    try:
        yield device
    finally:
        if joins:
            dist.destroy_process_group()


def on_first_rank(work: Callable[[], T]) -> T:
    """Do `work` once, and give every rank its result or its error."""
    rank, world_size = current_ranks()
    if world_size == 1:
        return work()
    outcome: list[Any] = [None, None]
    if rank == 0:
        try:
            outcome[0] = work()
        except Exception as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def sum_over_ranks(values: list[float], device: torch.device) -> list[float]:
    if current_ranks()[1] == 1:
        return values
    total = torch.tensor(values, dtype=torch.float64, device=device)
    dist.all_reduce(total)
    return total.tolist()


def share_buffers(model: torch.nn.Module) -> None:
    """Give every rank the first one's buffers, so that all evaluate the model that is saved."""
    if current_ranks()[1] > 1:
        for buffer in model.buffers():
            dist.broadcast(buffer, src=0)
