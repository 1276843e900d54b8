"""A user's data and batches as checked tensors, and the conditions that theorems share."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fmgd_torch.sampler import FixedPartitionSampler, sharding_of
from fmgd_torch.utils.checks import quoted

Array = Tensor | ArrayLike
Batches = FixedPartitionSampler | Sequence[Array]


class ConditionError(ValueError):
    """A learning rate or a design is outside the conditions of a theorem."""


def finite_tensor(name: str, values: Array, device: torch.device | None = None) -> Tensor:
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(values, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers ({error}).") from error
    tensor = values.detach().to(device, torch.float64)
    if not tensor.isfinite().all():
        place = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"{name}{place} is {tensor[tuple(place)].item()}. Drop or replace it.")
    return tensor


def checked_data(x: Array, y: Array) -> tuple[Tensor, Tensor]:
    x = finite_tensor("x", x)
    y = finite_tensor("y", y, x.device)
    if x.ndim != 2 or not x.numel():
        raise ValueError(f"x must be samples × features, but its shape is {tuple(x.shape)}.")
    if y.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"y must hold one value for each of x's {len(x)} rows, but its shape is "
            f"{tuple(y.shape)}."
        )
    return x, y.flatten()


def checked_start(start: Array | None, optimum: Tensor) -> Tensor:
    if start is None:
        return torch.zeros_like(optimum)
    start = finite_tensor("start", start, optimum.device)
    if start.shape != optimum.shape:
        raise ValueError(
            f"start must hold one value for each of x's {len(optimum)} columns, but its shape is "
            f"{tuple(start.shape)}."
        )
    return start


def mode_of(batches: Batches) -> str:
    return batches.state_dict()["mode"] if isinstance(batches, FixedPartitionSampler) else "fixed"


def distinct_epochs(batches: Batches, size: int, epochs: int) -> Iterator[list[Tensor]]:
    """The rows of each batch, for each of the first epochs that has batches of its own."""
    if not isinstance(batches, FixedPartitionSampler):
        yield _checked_lists(batches, size)
        return
    # The partition is read directly, because iterating would advance the sampler, and would give
    # only this rank's batches.
    partition = sharding_of(batches).partition
    if partition.size != size:
        raise ValueError(
            f"The sampler splits {partition.size} samples, but x has {size} rows. "
            "Build it from len(x)."
        )
    for epoch in range(1 if partition.keeps_batches else epochs):
        rows = torch.from_numpy(partition.indices(epoch).astype(np.int64))
        yield [rows[partition.start(m) : partition.start(m + 1)] for m in range(len(partition))]


def require_equal_sizes(theorem: str, sizes: Sequence[int]) -> None:
    if min(sizes) != max(sizes):
        raise ConditionError(
            f"{theorem} needs batches of one size, but these hold {min(sizes)} to {max(sizes)} "
            "samples. Choose a batch size that divides the number of samples."
        )


def require_full_rank(x: Tensor) -> None:
    # The columns are scaled to unit length, so that the rank does not depend on their units.
    rank = int(torch.linalg.matrix_rank(torch.nn.functional.normalize(x, dim=0, eps=1e-300)))
    if rank < x.shape[1]:
        raise ConditionError(
            f"The theory needs a unique optimum, but x has rank {rank} with {x.shape[1]} columns. "
            "Drop the collinear columns, or add samples."
        )


def _checked_lists(batches: Sequence[Array], size: int) -> list[Tensor]:
    wanted = "batches must be a FixedPartitionSampler, or a list of each batch's row numbers"
    if not isinstance(batches, Sequence | Tensor | np.ndarray) or not len(batches):
        raise TypeError(f"{wanted}, not {quoted(batches)}.")
    arrays = [np.asarray(rows.cpu() if isinstance(rows, Tensor) else rows) for rows in batches]
    for number, rows in enumerate(arrays):
        if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu":
            raise TypeError(f"{wanted}, but batch {number} is {rows}.")
        if len(outside := rows[(rows < 0) | (rows >= size)]):
            raise ValueError(f"Batch {number} has row {outside[0]}, but x has 0 to {size - 1}.")
    counts = np.bincount(np.concatenate(arrays, dtype=np.int64))
    if counts.max() > 1:
        raise ConditionError(
            f"The theory needs batches that do not overlap, but row {counts.argmax()} appears "
            f"{counts.max()} times. Put each row in one batch."
        )
    return [torch.from_numpy(rows.astype(np.int64)) for rows in arrays]
