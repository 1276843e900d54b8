"""Whether two batches are the same, but for rounding."""

import io
import pickle
from typing import Any

import numpy as np
import torch

from fmgd_torch.batch.structure import Array, flatten, leaves

# What another order of summation can change, as a share of a value's size, by its width in bytes.
_ROUNDING = {1: 0.0, 2: 2e-2, 4: 1e-4, 8: 1e-9}
# A deep model adds up the rounding of its layers.
MODEL_ROUNDING = 1e-3
# A GPU may compute a float32 model with the ten bits of TensorFloat-32 or float16.
COARSE_MODEL_ROUNDING = 2e-2
_PIECE = 2**18


class Snapshot:
    """A copy of all that is in a batch: its `form`, and its `fields` as arrays.

    Raises:
        Exception: If a pack cannot hold the batch and pickle cannot look into it.
    """

    def __init__(self, batch: Any) -> None:
        self.form: Any
        try:
            self.form, arrays = flatten(batch)
        except (TypeError, ValueError):
            self.form, self.fields = _take_apart_anything(batch)
            self._halves = set[int]()
            return
        dtypes = [leaf["dtype"] for leaf in leaves(self.form)]
        self._halves = {field for field, dtype in enumerate(dtypes) if dtype == "bfloat16"}
        self.fields = [
            _from_bfloat16(values) if field in self._halves else values.copy()
            for field, values in enumerate(arrays)
        ]

    def differences(self, other: "Snapshot", rounding: float = 0.0) -> set[int]:
        """The numbers of the fields that differ, or {-1} if the two differ in form.

        `rounding` widens what each floating-point type is allowed.
        """
        if self.form != other.form:
            return {-1}
        return {
            field
            for field, (ours, theirs) in enumerate(zip(self.fields, other.fields, strict=True))
            if not _close(ours, theirs, max(rounding, _ROUNDING[2] * (field in self._halves)))
        }


def same_batch(first: Any, second: Any, rounding: float = 0.0) -> bool:
    return not Snapshot(first).differences(Snapshot(second), rounding)


def _close(first: Array, second: Array, rounding: float) -> bool:
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    if np.array_equal(first, second):
        return True
    if first.dtype.kind not in "fc":
        return False
    rounding = max(rounding, _ROUNDING.get(first.real.itemsize, 0.0))
    first, second = first.reshape(-1), second.reshape(-1)
    # A sum that nearly cancels keeps the error of its terms, which are of the typical size.
    sizes = np.abs(first[:: max(1, first.size // _PIECE) | 1])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    floor = rounding * float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 0.0
    pieces = (slice(start, start + _PIECE) for start in range(0, first.size, _PIECE))
    with np.errstate(all="ignore"):
        return all(np.allclose(first[at], second[at], rounding, floor, True) for at in pieces)


def _from_bfloat16(bits: Array) -> Array:
    return torch.tensor(bits).view(torch.bfloat16).float().numpy()


def _take_apart_anything(batch: Any) -> tuple[bytes, list[Array]]:
    """Pickle is only a way to visit every part of an object. Nothing is ever loaded."""
    fields: list[Array] = []

    class Visitor(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, torch.Tensor):
                fields.extend(_arrays_of(value.detach()))
            elif isinstance(value, np.ndarray | float) and np.asarray(value).dtype != object:
                fields.append(np.array(value))
            else:
                return None
            return type(value).__name__

    form = io.BytesIO()
    visitor = Visitor(form)
    visitor.fast = True  # Without the memo, which tells equal strings from identical ones.
    visitor.dump(batch)
    return form.getvalue(), fields


def _arrays_of(tensor: torch.Tensor) -> list[Array]:
    if tensor.is_nested:
        return [values for part in tensor.unbind() for values in _arrays_of(part)]
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if tensor.layout != torch.strided:
        sparse = tensor.to_sparse_coo().coalesce()
        return [*_arrays_of(sparse.indices()), *_arrays_of(sparse.values())]
    if tensor.is_floating_point() and tensor.itemsize < 4:
        tensor = tensor.float()
    return [tensor.numpy(force=True).copy()]
