"""All that is in a batch, as a form and arrays: what comparing and digesting look at."""

import io
import pickle
from typing import Any

import numpy as np
import torch

from fmgd_torch.batch.nesting import check_repeats
from fmgd_torch.batch.structure import Array, flatten, leaves


def form_and_fields(batch: Any) -> tuple[Any, list[Array], set[int]]:
    """Return a batch's form, its fields, and the numbers of the fields widened from bfloat16.

    The arrays may share the batch's memory.

    Saved states and packs hold digests of these, so they must stay as they are.

    Raises:
        Exception: If a pack cannot hold the batch and pickle cannot look into it.
    """
    try:
        form, arrays = flatten(batch, warn=False)
    except (TypeError, ValueError):
        return *_take_apart_anything(batch), set()
    halves = {field for field, leaf in enumerate(leaves(form)) if leaf["dtype"] == "bfloat16"}
    fields = [_from_bfloat16(bits) if n in halves else bits for n, bits in enumerate(arrays)]
    return form, fields, halves


def _from_bfloat16(bits: Array) -> Array:
    return torch.tensor(bits).view(torch.bfloat16).float().numpy()


def _take_apart_anything(batch: Any) -> tuple[bytes, list[Array]]:
    """Pickle is only a way to visit every part of an object. Nothing is ever loaded."""
    check_repeats(batch)
    fields: list[Array] = []

    class Visitor(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, torch.Tensor):
                fields.extend(_arrays_of(value.detach() if value.is_meta else value.detach().cpu()))
            elif isinstance(value, np.ndarray | float) and np.asarray(value).dtype != object:
                fields.append(np.array(value))
            elif type(value) in (set, frozenset):
                # A set is sorted, because an equal set may iterate in another order.
                return repr(sorted(map(repr, value)))
            else:
                return None
            return type(value).__name__

    form = io.BytesIO()
    visitor = Visitor(form)
    # `fast` turns off pickle's memo, which would write equal strings differently depending on
    # whether they are the same object.
    visitor.fast = True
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
    return [tensor.numpy(force=True)]
