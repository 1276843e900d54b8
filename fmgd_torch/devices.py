"""Choosing where to compute, and moving batches there."""

import copy
from collections.abc import Callable, MutableMapping
from typing import Any

import torch


def choose_device(name: str | torch.device = "auto", *, float64: bool = False) -> torch.device:
    """Resolve `"auto"` to CUDA, MPS or the CPU, in that order, and check any other name.

    Args:
        float64: Whether the work needs double precision, which MPS lacks.
    """
    if name == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        return torch.device("mps" if torch.backends.mps.is_available() and not float64 else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device, dtype=torch.float64 if float64 else torch.float32)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(
            f"The device {str(name)!r} cannot be used ({cause}). Choose 'auto' or 'cpu'."
        ) from error
    return device


def map_tensors(function: Callable[[torch.Tensor], torch.Tensor], nest: Any) -> Any:
    """Apply `function` to every tensor in a nest of tuples, lists and mappings."""
    if isinstance(nest, torch.Tensor):
        return function(nest)
    if isinstance(nest, MutableMapping):
        mapped = copy.copy(nest)
        mapped.update({key: map_tensors(function, value) for key, value in nest.items()})
        return mapped
    if isinstance(nest, list | tuple):
        items = [map_tensors(function, item) for item in nest]
        return type(nest)(*items) if hasattr(nest, "_fields") else type(nest)(items)
    return nest
