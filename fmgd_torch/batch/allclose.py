"""Whether two batches are the same, either exactly or up to a model's rounding errors."""

from functools import reduce
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import Array
from fmgd_torch.batch.snapshot import form_and_fields

# A model can give slightly different outputs for the same input, because it may add up floats in a
# different order. This is the relative difference that still counts as such a rounding error.
MODEL_ROUNDING = 1e-3
# This wider tolerance is for TensorFloat-32 and float16, which have only ten mantissa bits. A GPU
# may use either to compute a float32 model.
COARSE_MODEL_ROUNDING = 2e-2
_PIECE = 2**18
_VALUES_THAT_SHOW_A_SCALE = 8


class Snapshot:
    """A copy of all that is in a batch: its `form`, and its `fields` as arrays."""

    def __init__(self, batch: Any) -> None:
        self.form, fields, self._halves = form_and_fields(batch)
        self.fields = [values.copy() for values in fields]

    def differences(self, other: "Snapshot", rounding: float = 0.0) -> set[int]:
        """The numbers of the fields that differ, or {-1} if the two differ in form."""
        if self.form != other.form:
            return {-1}
        return {
            field
            for field, (ours, theirs) in enumerate(zip(self.fields, other.fields, strict=True))
            if not _close(ours, theirs, rounding, field in self._halves)
        }


def allclose(first: Any, second: Any, rounding: float = 0.0) -> bool:
    """Whether two batches have the same form and values. NaN equals NaN.

    Args:
        rounding: How far floats may differ, as a share of their own or their column's size.
            Pass one only for what a model computed. Otherwise any difference is a change.
    """
    return not Snapshot(first).differences(Snapshot(second), rounding)


def _close(first: Array, second: Array, rounding: float, is_bfloat16: bool) -> bool:
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    if np.array_equal(first, second):
        return True
    if first.dtype.kind not in "fc":
        return False
    if not rounding:
        return np.array_equal(first, second, equal_nan=True)
    if is_bfloat16 or first.dtype == np.float16:
        rounding = max(rounding, COARSE_MODEL_ROUNDING)
    if first.ndim < 2:
        first, second = first.reshape(-1, 1), second.reshape(-1, 1)
    # A model's output can be near zero because large terms cancelled, and it then still has the
    # rounding error of those terms. A relative tolerance alone would reject it, so each value also
    # gets an absolute tolerance, `floor`, from the typical magnitude of its channel or feature.
    # Those may lie along axis 1 (as in images) or along the last axis (as in sequences), so the
    # magnitude is measured along both, and the smaller one is used.
    scales = reduce(np.minimum, (_scales(first, axis) for axis in {1, first.ndim - 1}))
    rows = max(1, _PIECE // first[0].size)
    pieces = (slice(start, start + rows) for start in range(0, len(first), rows))
    with np.errstate(all="ignore"):
        floor = rounding * scales
        return all(np.allclose(first[at], second[at], rounding, floor, True) for at in pieces)


def _scales(values: Array, axis: int) -> Array:
    """The median size of each column along `axis`, zeros aside, shaped to broadcast."""
    width = values.shape[axis]
    rows = values[:: max(1, min(values.size // _PIECE, len(values) // 64))]
    sizes = np.abs(np.moveaxis(rows, axis, -1)).reshape(-1, width).astype(np.float64)
    shown = np.isfinite(sizes) & (sizes > 0)
    counts = shown.sum(axis=0)
    medians = np.sort(np.where(shown, sizes, np.inf), axis=0)[(counts - 1) // 2, range(width)]
    medians = np.where(counts > 0, medians, 0)
    # A column that is nearly always zero, like the output of a rarely active ReLU, has too few
    # nonzero values for a reliable median. Its scale is therefore raised to at least `usual`, the
    # median of all the columns' scales. `usual` is capped at 1, because otherwise columns of large
    # values could widen the tolerance until a 0/1 flag could flip without being noticed.
    usual = min(float(np.median(medians[counts > 0])), 1.0) if counts.any() else 0.0
    scales = np.where(counts < _VALUES_THAT_SHOW_A_SCALE, np.maximum(medians, usual), medians)
    return scales.reshape(width, *[1] * (values.ndim - 1 - axis))
