"""Sparse tensors, and torch's other values that are not one dense array."""

from collections.abc import Sequence
from typing import Any

import torch

from fmgd_torch.batch.fields import Node
from fmgd_torch.batch.kinds.kind import Kind, Parts
from fmgd_torch.errors import Unstorable

_BY_ROW = {"sparse_csr": torch.sparse_csr, "sparse_bsr": torch.sparse_bsr}
_BY_COLUMN = {"sparse_csc": torch.sparse_csc, "sparse_bsc": torch.sparse_bsc}


def _take_sparse(tensor: torch.Tensor) -> tuple[Node, Parts]:
    tensor, layout = tensor.detach(), str(tensor.layout).removeprefix("torch.")
    if layout == "sparse_coo":
        # `indices()` and `values()` need a coalesced tensor, and coalescing would change it.
        arrays = [tensor._indices(), tensor._values(), tensor.is_coalesced()]  # noqa: SLF001
        names = ["indices", "values", "is_coalesced"]
    elif layout in _BY_ROW | _BY_COLUMN:
        by_row = ["crow_indices", "col_indices", "values"]
        names = by_row if layout in _BY_ROW else ["ccol_indices", "row_indices", "values"]
        arrays = [getattr(tensor, name)() for name in names]
    else:
        raise Unstorable(f"has the layout {layout}", "Convert it with to_dense().")
    node = {"layout": layout}
    parts = {f".{name}()": array for name, array in zip(names, arrays, strict=True)}
    parts[".shape"] = tuple(tensor.shape)
    try:
        _build_sparse(node, list(parts.values()))
    except RuntimeError as error:
        # An invalid tensor is reported now, rather than later when the pack is read.
        raise Unstorable(f"is an invalid sparse tensor ({error})", "Sort its indices.") from error
    return node, parts


def _build_sparse(node: Node, parts: Sequence[Any]) -> torch.Tensor:
    # The invariants are checked because an index out of range would make torch write out of bounds.
    if node["layout"] == "sparse_coo":
        indices, values, coalesced, shape = parts
        return torch.sparse_coo_tensor(
            indices, values, shape, is_coalesced=coalesced, check_invariants=True
        )
    layout = (_BY_ROW | _BY_COLUMN)[node["layout"]]
    return torch.sparse_compressed_tensor(*parts, layout=layout, check_invariants=True)


KINDS = (
    Kind(
        "sparse",
        lambda value: type(value) is torch.Tensor and value.layout != torch.strided,
        _take_sparse,
        _build_sparse,
    ),
    Kind(
        "size",
        lambda value: type(value) is torch.Size,
        lambda size: ({}, {"": tuple(size)}),
        lambda node, parts: torch.Size(*parts),
    ),
)
