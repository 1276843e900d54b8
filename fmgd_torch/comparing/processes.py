"""Helpers around `torch.distributed`, which also work in a single process."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from importlib import import_module
from typing import TypeVar

import torch
import torch.distributed as dist

from fmgd_torch.utils.devices import choose_device
from fmgd_torch.utils.rank_group import RankGroup
from fmgd_torch.utils.rank_group import on_first_rank as on_first_rank
from fmgd_torch.utils.ranks import current_ranks

T = TypeVar("T")


@contextmanager
def process_group(device_name: str | torch.device) -> Iterator[torch.device]:
    """Under torchrun, join the other processes if the caller has not. Yields the device."""
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
    joins = launched and not dist.is_initialized()
    # `chosen` says whether the current CUDA device is kept even if it is GPU 0, the default. It is
    # kept in a single process, and also if the caller has set up the process group and used CUDA,
    # since such a caller is taken to have picked this rank's GPU already.
    chosen = not launched or (not joins and torch.cuda.is_initialized())
    device = choose_device(device_name)
    if launched and device.type == "mps":  # MPS does not support collective operations.
        device = torch.device("cpu")
    with ExitStack() as leaving:
        if device.type == "cuda":
            current = torch.cuda.current_device()
            if device.index is None:
                device = torch.device("cuda", current if chosen or current else _local_gpu())
            # NCCL, `synchronize` and the user's `.cuda()` calls all use the current device.
            torch.cuda.set_device(device)
            leaving.callback(torch.cuda.set_device, current)
        if joins:
            # The functions in `torch.distributed.nn` have `group=group.WORLD` as a default
            # argument. If torch imported that module after the process group was created, those
            # defaults would keep the group alive after `destroy_process_group`, and its threads
            # could abort the process when Python exits. So the module is imported first.
            import_module("torch.distributed.nn")
            backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
            # The timeout is long because other ranks wait while rank 0 downloads and packs data.
            dist.init_process_group(backend, timeout=timedelta(hours=2))
            leaving.callback(dist.destroy_process_group)
        yield device
        if joins:
            # This barrier prevents a deadlock in `destroy_process_group`. In torch 2.6, that
            # function holds the GIL while it waits for gloo's threads to end, but a thread may
            # still need the GIL to free the tensors of the last collective operation. The barrier
            # lets the thread free them first.
            dist.barrier()


def _local_gpu() -> int:
    # Some launchers make only one GPU visible to each process, so the local rank wraps around.
    return int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()


def from_all_ranks(value: T) -> list[T]:
    return RankGroup().gather(value)


def share_buffers(model: torch.nn.Module) -> None:
    """Broadcast the first rank's buffers, so that all ranks evaluate the model that is saved."""
    if current_ranks()[1] > 1:
        for buffer in model.buffers():
            dist.broadcast(buffer, src=0)
