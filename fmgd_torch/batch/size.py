"""How many samples a batch has, and how much memory it takes."""

import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch

from fmgd_torch.batch.kinds.classes import is_instance
from fmgd_torch.batch.kinds.objects import is_wrapper
from fmgd_torch.batch.tree import is_numeric_array, tensors_in
from fmgd_torch.memory import CPU

# Measured on Linux: a tensor's Python and C++ objects, and what a fast tokenizer notes of a token.
_TENSOR_OBJECT_BYTES = 400
_TOKEN_BYTES = 100
_HOST_ALIGNMENT, _DEVICE_ALIGNMENT = 64, 512


def count_samples(batch: Any) -> int:
    """The samples in a batch whose targets are not known, or 1 if nothing shows how many."""
    if hasattr(batch, "num_graphs"):
        return int(batch.num_graphs)
    if isinstance(batch, Mapping) and "labels" in batch:
        batch = batch["labels"]
    lengths = [len(tensor) for tensor in tensors_in(batch) if tensor.ndim]
    return lengths[-1 if isinstance(batch, list | tuple) else 0] if lengths else 1


def bytes_by_device(batch: Any) -> Counter[torch.device]:
    """What holding a copy costs on each device. Python's objects count, on the CPU."""
    sizes: Counter[torch.device] = Counter()
    seen: dict[int, Any] = {}

    def measure(value: Any) -> Any:
        if id(value) in seen or isinstance(value, type):
            return value
        seen[id(value)] = value
        if (hidden := _hidden_bytes(value)) is not None:
            sizes[CPU] += hidden
            return value
        sizes[CPU] += aligned(sys.getsizeof(value), 16)
        if type(value) is dict:  # Each batch from a worker has keys of its own.
            tensors_in(list(value), measure)
        elif is_instance(value, "transformers", "BatchEncoding"):
            sizes[CPU] += _TOKEN_BYTES * sum(map(len, value.encodings or ()))
        return None

    tensors = tensors_in(batch, measure)
    for tensor in tensors:  # The list grows by the tensors in attributes, such as an affine.
        for part in dense_parts(tensor):
            unit = _HOST_ALIGNMENT if part.is_cpu else _DEVICE_ALIGNMENT
            sizes[part.device] += aligned(part.numel() * part.element_size(), unit)
            sizes[CPU] += _TENSOR_OBJECT_BYTES
        if type(tensor) is not torch.Tensor and not is_wrapper(tensor):
            tensors += tensors_in(vars(tensor), measure)
    return sizes


def dense_parts(tensor: torch.Tensor) -> list[torch.Tensor]:
    """The tensors that hold its memory."""
    if tensor.layout == torch.sparse_coo:
        return [tensor._indices(), tensor._values()]  # noqa: SLF001 - these need no coalescing.
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        return [tensor.crow_indices(), tensor.col_indices(), tensor.values()]
    if tensor.layout in (torch.sparse_csc, torch.sparse_bsc):
        return [tensor.ccol_indices(), tensor.row_indices(), tensor.values()]
    return [tensor]


def aligned(nbytes: int, unit: int = _HOST_ALIGNMENT) -> int:
    return -(-nbytes // unit) * unit


def _hidden_bytes(value: Any) -> int | None:
    """The size of a value whose contents are not Python objects."""
    if is_numeric_array(value):
        return int(aligned(value.nbytes) + 160)
    if is_instance(value, "PIL.Image", "Image"):  # Pillow pads RGB to four bytes.
        return int(value.width * value.height * (1 if value.mode in "1LP" else 4) + 1000)
    if type(value) is int and -5 <= value <= 256:  # Python has one of each.
        return 0
    return None
