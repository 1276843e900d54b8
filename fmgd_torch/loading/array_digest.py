"""Digests of arrays and tensors, bit for bit, whatever device they are on."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from xxhash import xxh3_128

from fmgd_torch.batch.digest import field_digests

_PIECE_BYTES = 2**20
_STRETCHES = 64


def array_digest(array: Any, most_bytes: int) -> bytes:
    """Of an array over `most_bytes`, evenly spaced stretches of rows are read."""
    digest = xxh3_128(repr(tuple(array.shape)).encode())
    if not is_dense(array):
        digest.update(repr(field_digests(array)).encode())
    elif array.nbytes <= most_bytes or not array.ndim:
        add_rows(digest, array if array.ndim else array.reshape(1))
    else:
        rows = max(1, len(array) * most_bytes // array.nbytes // _STRETCHES)
        for start in np.unique(np.linspace(0, len(array) - rows, _STRETCHES, dtype=int)).tolist():
            add_rows(digest, array[start : start + rows])
    return digest.digest()


def weights_digest(modules: Iterable[nn.Module]) -> str:
    """Of every parameter and buffer."""
    digest = xxh3_128()
    for module in modules:
        saved = module.state_dict(keep_vars=True).values()
        # Some buffers are left out of the state, and a quantised layer's weights are only there.
        for value in {id(value): value for value in (*saved, *module.buffers())}.values():
            if isinstance(value, Tensor) and (nn.parameter.is_lazy(value) or value.is_meta):
                continue
            if is_dense(value):
                add_rows(digest, torch.atleast_1d(value.detach()))
            else:
                digest.update(repr(field_digests(value)).encode())
    return digest.hexdigest()


def is_dense(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return (
        isinstance(value, Tensor)
        and value.layout == torch.strided
        and not (value.is_nested or value.is_quantized)
    )


def add_rows(digest: xxh3_128, rows: Any) -> None:
    digest.update(f"{rows.dtype}{tuple(rows.shape)}".encode())
    if not rows.nbytes:
        return
    step = max(1, _PIECE_BYTES * len(rows) // rows.nbytes)
    for start in range(0, len(rows), step):
        piece = rows[start : start + step]
        if isinstance(piece, Tensor):
            piece = piece.detach().cpu().resolve_conj().resolve_neg().contiguous()
            # A lone element counts as contiguous with any stride, which `view` refuses.
            piece = piece.as_strided((piece.numel(),), (1,)).view(torch.uint8).numpy()
        digest.update(np.ascontiguousarray(piece).view(np.uint8).data)
