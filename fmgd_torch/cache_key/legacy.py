"""The cache key of release 0.2.0, kept so that its packs can still be reused.

That key covered only some kinds of dataset. The names and digests here are those in its packs, and
must not change.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset, StackDataset, Subset, TensorDataset
from xxhash import xxh3_128

from fmgd_torch.batch.digest import json_digest
from fmgd_torch.cache_key.array_digest import add_rows, is_dense
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.loading.batches import reads_as
from fmgd_torch.utils.classes import is_instance

_MOST_TENSOR_BYTES = 2**30


def legacy_key_matches(
    record: dict[str, Any], settings: dict[str, Any], partition: AnyPartition | None, dataset: Any
) -> bool:
    """Whether a record written by release 0.2.0 describes this dataset and these settings."""
    if partition is None or (facts := _facts(dataset)) is None:
        return False
    batching = partition.settings() | {"mode": "fixed"}
    # In release 0.2.0, FixedLoader and `pack` wrote their records differently. FixedLoader put the
    # facts about the dataset under the key "dataset", and stored only a digest of the batching.
    if "dataset" in record:
        facts = {"dataset": facts}
        if "batches" in batching:  # The user chose the batches, so the seed does not matter.
            batching["seed"] = record.get("seed")
        batching = {"the batches' members": json_digest(batching)}
    others = {"version": settings["version"], "weights": settings["the digest of the weights"]}
    is_prepared = bool(record.get("prepare")) == settings["prepare"]
    wanted = facts | batching | others
    return is_prepared and all(record.get(name) == value for name, value in wanted.items())


def _facts(dataset: Any) -> dict[str, Any] | None:
    """Return what 0.2.0 recorded of a dataset, or None if that would miss some of its data."""
    facts: dict[str, Any] = {}
    with suppress(AttributeError, TypeError, ValueError):
        if reads_as(dataset, Subset):
            facts["the subset"] = _rows_digest([np.asarray(dataset.indices)])
            facts["whole"] = _facts(dataset.dataset)
        elif reads_as(dataset, ConcatDataset) or reads_as(dataset, StackDataset):
            parts = dataset.datasets
            for name, part in parts.items() if isinstance(parts, dict) else enumerate(parts):
                facts[f"part {name}"] = _facts(part)
        elif reads_as(dataset, TensorDataset):
            facts["the tensors' digest"] = _rows_digest(dataset.tensors)
        elif isinstance(dataset, Tensor | np.ndarray):
            facts["the tensors' digest"] = _rows_digest([dataset])
        elif is_instance(dataset, "datasets", "Dataset"):
            facts["the dataset's fingerprint"] = getattr(dataset, "_fingerprint", None)
        elif is_instance(dataset, "torchvision.datasets", "DatasetFolder"):
            facts["the file list's digest"] = _files_digest(dataset.root, dataset.samples)
        if facts and None not in facts.values():
            return {"length": len(dataset), **facts}
    return None


def _rows_digest(tensors: Iterable[Any]) -> str | None:
    digest = xxh3_128()
    for tensor in tensors:
        if not is_dense(tensor) or tensor.nbytes > _MOST_TENSOR_BYTES:
            return None
        digest.update(repr(len(tensor)).encode())
        add_rows(digest, tensor)
    return digest.hexdigest()


def _files_digest(root: Any, samples: Iterable[Any]) -> str:
    digest = xxh3_128()
    for path, *labels in samples:
        try:
            status = os.stat(path)  # noqa: PTH116  (a Path for each of a million files is slow)
            state = status.st_size, status.st_mtime_ns
        except OSError:
            # The path may not be a local file, for example if the dataset's `loader` function
            # resolves it. The sample is then hashed with a placeholder for the size and the time.
            state = -1, -1
        # The root is left out, because the same folder may be reached by another path.
        digest.update(repr((str(path).removeprefix(str(root)), labels, state)).encode())
    return digest.hexdigest()
