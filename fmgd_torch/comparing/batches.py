"""Questions about batches of any form."""

from collections.abc import Callable, Iterable, Mapping, MutableMapping
from typing import Any

import numpy as np
from torch import Tensor
from xxhash import xxh3_64

from fmgd_torch.batch.tree import tensors_in


def tensors_in_containers(batch: Any) -> list[Tensor]:
    """Only those in tuples, lists and dicts. Saved runs know a dataset by these."""
    if isinstance(batch, MutableMapping):
        batch = list(batch.values())
    if isinstance(batch, list | tuple):
        return [tensor for part in batch for tensor in tensors_in_containers(part)]
    return [batch] if isinstance(batch, Tensor) else []


def bytes_in(batch: Any) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(batch))


def fingerprint(read_tensors: Callable[[], Iterable[Tensor]]) -> str:
    """A digest of the values, or "random" if two readings differ."""
    first, second = digest(read_tensors()), digest(read_tensors())
    return first if first == second else "random"


def digest(tensors: Iterable[Tensor]) -> str:
    total = xxh3_64()
    for tensor in tensors:
        total.update(tensor.detach().to_dense().cpu().flatten().float().numpy().tobytes())
    return total.hexdigest()


def count_targets(targets: Any) -> int:
    """The samples in a batch. Targets may be nested, one entry for each head of a model."""
    if isinstance(targets, Mapping):
        return count_targets(next(iter(targets.values())))
    if isinstance(targets, list | tuple) and isinstance(targets[0], Tensor) and targets[0].ndim:
        return len(targets[0])
    return len(targets)


def spread_over(total: int, count: int) -> list[int]:
    """`count` of an epoch's batches. FMGD fits its last ones best and its first ones worst."""
    count = min(count, total)
    return ((2 * np.arange(count) + 1) * total // (2 * count)).tolist()
