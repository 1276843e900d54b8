"""Digests of arrays and tensors, bit for bit, whatever device they are on."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from xxhash import xxh3_128

from fmgd_torch.batch.digest import field_digests
from fmgd_torch.cache_key.named_files import spaced

# Arrays are hashed in pieces of about this many bytes. Hashing may need a copy of the data, for
# example to bring it from a GPU to the CPU, and only one piece is then copied at a time.
_PIECE_BYTES = 2**20
_STRETCHES = 64
_JOINED_AT_ONCE = 4096


def array_digest(array: Any, most_bytes: int) -> bytes:
    """Hash an array or a tensor, with its shape and dtype.

    Of an array larger than `most_bytes`, only evenly spaced stretches of rows are read.
    """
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
    """Hash every parameter and buffer of the modules, except those that have no values yet."""
    digest = xxh3_128()
    for module in modules:
        saved = module.state_dict(keep_vars=True).values()
        # Both lists are needed: `state_dict` omits non-persistent buffers, but it is the only
        # place where a quantised layer's weights appear.
        for value in {id(value): value for value in (*saved, *module.buffers())}.values():
            if isinstance(value, Tensor) and (nn.parameter.is_lazy(value) or value.is_meta):
                continue
            if is_dense(value):
                add_rows(digest, torch.atleast_1d(value.detach()))
            else:
                digest.update(repr(field_digests(value)).encode())
    return digest.hexdigest()


def is_dense(value: Any) -> bool:
    """Whether the value is an array or a tensor whose raw bytes are its data."""
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return (
        isinstance(value, Tensor)
        and value.layout == torch.strided
        and not (value.is_nested or value.is_quantized)
    )


def add_rows(digest: xxh3_128, rows: Any) -> None:
    """Feed the dtype, shape and bytes of a dense array or tensor into `digest`."""
    digest.update(f"{rows.dtype}{tuple(rows.shape)}".encode())
    if not rows.nbytes:
        return
    step = max(1, _PIECE_BYTES * rows.shape[0] // rows.nbytes)
    if type(rows) is Tensor and rows.is_cpu:
        with suppress(TypeError, RuntimeError):  # NumPy slices faster, but lacks some dtypes.
            rows = rows.numpy()
    for start in range(0, len(rows), step):
        piece = rows[start : start + step]
        if isinstance(piece, Tensor):
            piece = piece.detach().cpu().resolve_conj().resolve_neg().contiguous()
            # A tensor of one element counts as contiguous whatever its stride, but `Tensor.view`
            # raises unless the stride is 1.
            piece = piece.as_strided((piece.numel(),), (1,)).view(torch.uint8).numpy()
        digest.update(np.ascontiguousarray(piece).view(np.uint8).data)


def mapped_file(array: Any) -> str | None:
    """Return the file behind a memory-mapped array or a slice of one, or else None."""
    while isinstance(array, np.ndarray) and not getattr(array, "filename", None):
        array = array.base
    return str(array.filename) if isinstance(array, np.memmap) else None


def joined(arrays: Sequence[Any]) -> Any:
    """Concatenate many small arrays into a few large ones, which are much faster to hash.

    Return an iterator over the large arrays, or None if the given arrays are not all small and of
    one dtype.
    """
    some = spaced(arrays, 32)
    if not all(type(a) in (np.ndarray, torch.Tensor) and 0 < a.nbytes < 2**12 for a in some):
        return None
    if len(set(map(attrgetter("dtype"), arrays))) > 1:
        return None

    def join(piece: Sequence[Any]) -> Any:
        if isinstance(piece[0], np.ndarray):
            return np.concatenate(piece, axis=None)
        # Autocast is turned off because the caller may have it on. Under the CPU's autocast to
        # bfloat16, `torch.cat` raises an error for float16 tensors, and the other way round.
        with torch.autocast("cpu", enabled=False):
            try:
                return torch.cat(list(piece)) if piece[0].ndim else torch.stack(list(piece))
            except RuntimeError:  # The tensors' shapes differ.
                return torch.cat([tensor.reshape(-1) for tensor in piece])

    return (
        join(arrays[start : start + _JOINED_AT_ONCE])
        for start in range(0, len(arrays), _JOINED_AT_ONCE)
    )
