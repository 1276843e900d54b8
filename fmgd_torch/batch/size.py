"""How many samples a batch has, and how much memory it takes."""

import gc
import sys
from collections import Counter
from collections.abc import Mapping
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

from fmgd_torch.batch.tree import tensors_in

_CPU = torch.device("cpu")


def count_samples(batch: Any) -> int:
    """The samples in a batch whose targets are not known, or 1 if nothing shows how many."""
    if hasattr(batch, "num_graphs"):
        return int(batch.num_graphs)
    if isinstance(batch, Mapping) and "labels" in batch:
        batch = batch["labels"]
    lengths = [len(tensor) for tensor in tensors_in(batch) if tensor.ndim]
    return lengths[-1 if isinstance(batch, list | tuple) else 0] if lengths else 1


def bytes_by_device(batch: Any) -> Counter[torch.device]:
    sizes: Counter[torch.device] = Counter()
    waiting, seen = [batch], set[int]()
    while waiting and len(seen) < 100_000:
        value = waiting.pop()
        if id(value) in seen or isinstance(value, type | ModuleType | FunctionType):
            continue
        seen.add(id(value))
        if isinstance(value, torch.Tensor):
            sizes[value.device] += _tensor_bytes(value)
        elif isinstance(value, np.ndarray):
            sizes[_CPU] += value.nbytes
        elif hasattr(type(value), "getbands"):  # A PIL image's pixels are not Python objects.
            sizes[_CPU] += value.width * value.height * len(value.getbands())
        else:
            sizes[_CPU] += sys.getsizeof(value)
            waiting += gc.get_referents(value)
    return sizes


def _tensor_bytes(tensor: torch.Tensor) -> int:
    if tensor.layout in (torch.strided, torch.jagged):
        return tensor.numel() * tensor.element_size()
    values = tensor.coalesce().values() if tensor.is_sparse else tensor.values()
    return values.numel() * (values.element_size() + 8 * tensor.ndim)
