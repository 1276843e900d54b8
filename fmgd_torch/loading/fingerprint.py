"""What can be learnt cheaply of a dataset or a model, which changes when they do."""

import os
import sys
from collections.abc import Iterable, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import ConcatDataset, StackDataset, Subset, TensorDataset
from xxhash import xxh3_128

from fmgd_torch.batch.digest import field_digests

# Of a larger tensor, evenly spaced rows are read. This much takes about a tenth of a second.
MOST_TENSOR_BYTES = 2**30
_PIECE_BYTES = 2**20


def dataset_facts(dataset: Any) -> dict[str, Any]:
    """A dataset's length, and the fingerprint of its contents if it is of a kind that has one."""
    facts: dict[str, Any] = {"length": len(dataset)} if _has_length(dataset) else {}
    # A subclass need not keep what its base does where its base does.
    with suppress(AttributeError, TypeError, ValueError):
        facts |= _fingerprints(dataset)
    return facts


def _fingerprints(dataset: Any) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if isinstance(dataset, Subset):
        facts["the subset"] = _rows_digest([np.asarray(dataset.indices)])
        facts["whole"] = dataset_facts(dataset.dataset)
    elif isinstance(dataset, ConcatDataset | StackDataset):
        parts = dataset.datasets
        for name, part in parts.items() if isinstance(parts, dict) else enumerate(parts):
            facts[f"part {name}"] = dataset_facts(part)
    elif isinstance(dataset, TensorDataset):
        facts["the tensors' digest"] = _rows_digest(dataset.tensors)
    elif isinstance(dataset, Tensor | np.ndarray):
        facts["the tensors' digest"] = _rows_digest([dataset])
    elif _is_a(dataset, "datasets", "Dataset"):
        facts["the dataset's fingerprint"] = getattr(dataset, "_fingerprint", None)
    elif _is_a(dataset, "torchvision.datasets", "DatasetFolder"):
        facts["the file list's digest"] = _files_digest(dataset.root, dataset.samples)
    return facts


def weights_digest(modules: Iterable[nn.Module]) -> str:
    """Of every parameter and buffer, bit for bit, whatever device they are on."""
    digest = xxh3_128()
    for module in modules:
        saved = module.state_dict(keep_vars=True).values()
        # Some buffers are left out of the state, and a quantised layer's weights are only there.
        for value in {id(value): value for value in (*saved, *module.buffers())}.values():
            if isinstance(value, Tensor) and (nn.parameter.is_lazy(value) or value.is_meta):
                continue
            if _is_dense(value):
                _add_rows(digest, torch.atleast_1d(value.detach()))
            else:
                digest.update(repr(field_digests(value)).encode())
    return digest.hexdigest()


def _has_length(dataset: Any) -> bool:
    if not isinstance(dataset, Sized):
        return False
    try:
        len(dataset)
    except (TypeError, NotImplementedError):  # A wrapper round a stream.
        return False
    return True


def _is_a(value: Any, module: str, name: str) -> bool:
    """Without importing the module: if it is not loaded, nothing is of its classes."""
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(value, kind)


def _is_dense(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return (
        isinstance(value, Tensor)
        and value.layout == torch.strided
        and not (value.is_nested or value.is_quantized)
    )


def _rows_digest(tensors: Iterable[Any]) -> str:
    digest = xxh3_128()
    for tensor in filter(_is_dense, tensors):
        digest.update(repr(len(tensor)).encode())
        _add_rows(digest, tensor[:: max(1, -(-tensor.nbytes // MOST_TENSOR_BYTES))])
    return digest.hexdigest()


def _add_rows(digest: xxh3_128, rows: Any) -> None:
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


def _files_digest(root: Any, samples: Iterable[Any]) -> str:
    digest = xxh3_128()
    for path, *labels in samples:
        try:
            status = os.stat(path)  # noqa: PTH116  (a Path for each of a million files is slow)
            state = status.st_size, status.st_mtime_ns
        except OSError:  # The dataset's own loader may know where to find it.
            state = -1, -1
        # The same folder may be reached by another path.
        digest.update(repr((str(path).removeprefix(str(root)), labels, state)).encode())
    return digest.hexdigest()
