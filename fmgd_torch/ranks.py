"""This process's place in `torch.distributed`."""

from typing import Any

import torch.distributed as dist


def current_ranks() -> tuple[int, int]:
    """This process's rank and the number of processes."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def shared_store() -> Any:
    """The group's key-value store, or None. Unlike a collective, a note there holds nobody up."""
    if current_ranks()[1] == 1 or not hasattr(dist.group.WORLD, "get_group_store"):
        return None
    assert dist.group.WORLD is not None
    return dist.group.WORLD.get_group_store()
