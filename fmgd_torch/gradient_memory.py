"""Allocating variance reduction's gradient for each batch, and failing early if it cannot fit."""

import os
from collections import Counter
from typing import Any

import torch
from torch import Tensor


def new_gradient_memory(param: Tensor, num_batches: int) -> Tensor:
    """Zeros of shape `(num_batches, *param.shape)`, sharded in the same way as the parameter."""
    like = param.detach().expand(num_batches, *param.shape)
    try:
        return torch.zeros_like(like, memory_format=torch.contiguous_format)
    except RuntimeError as error:
        raise _too_large(num_batches * _own_bytes(param), f"{param.device} is full") from error


def refuse_oversized_memory(groups: list[dict[str, Any]]) -> None:
    needed: Counter[torch.device] = Counter()
    for group in groups:
        for p in group["params"]:
            if group["variance_reduction"] and p.requires_grad:
                needed[p.device] += (group["num_batches"] + 1) * _own_bytes(p)
    for device, nbytes in needed.items():
        capacity = _capacity(device)
        if capacity is not None and nbytes > capacity:
            raise _too_large(nbytes, f"{device} has {capacity / 1e9:,.1f} GB")


def own_part(tensor: Tensor) -> Tensor:
    """What this process holds of a tensor: all of it, or its shard."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def _own_bytes(param: Tensor) -> int:
    return 0 if torch.nn.parameter.is_lazy(param) else own_part(param).nbytes


def _capacity(device: torch.device) -> int | None:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type in ("cpu", "mps") and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return None


def _too_large(nbytes: int, cause: str) -> MemoryError:
    return MemoryError(
        f"variance_reduction keeps a gradient for every batch and needs {nbytes / 1e9:,.1f} GB, "
        f"but {cause}. Use fewer batches, turn it on for a smaller parameter group, "
        "or use average=True."
    )
