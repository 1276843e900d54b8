"""This process's place in `torch.distributed`."""

import os
from typing import Any

import torch.distributed as dist


def current_ranks() -> tuple[int, int]:
    """This process's rank and the number of processes."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def store_of_attempt(store: Any) -> Any:
    """Prefix the store's keys with the restart count.

    After an elastic restart, a store still holds the keys of the last attempt.
    """
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    return dist.PrefixStore(f"fmgd/{attempt}", store)  # type: ignore[attr-defined]


def shared_store() -> Any:
    """The group's key-value store, or None. Unlike a collective, a note there holds nobody up."""
    if current_ranks()[1] == 1:
        return None
    store = dist.distributed_c10d._get_default_store()  # noqa: SLF001 - public only from torch 2.9.
    return store_of_attempt(store)
