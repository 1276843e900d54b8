"""The index file, which says who is in which batch when the user chose the batches."""

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from fmgd_torch.chosen_partition import ChosenPartition

MAX_INDEX_BYTES = 2**34


def encode_index(partition: ChosenPartition) -> bytes:
    arrays = {"bounds": np.ascontiguousarray(partition.bounds, np.int64)}
    if partition.members is not None:
        dtype = np.uint32 if partition.size <= 2**32 else np.int64
        arrays["members"] = np.ascontiguousarray(partition.members, dtype)
    return save(arrays)


def decode_index(data: bytes, size: int, seed: int) -> ChosenPartition:
    """Raises ValueError unless the file describes batches of a dataset of `size` samples."""
    try:
        arrays = load(data)
    except (SafetensorError, KeyError) as error:
        raise ValueError(f"it is no safetensors file of integers: {error}") from error
    if arrays.keys() - {"members"} != {"bounds"}:
        raise ValueError(f"it has the tensors {sorted(arrays)}")
    if any(a.ndim != 1 or a.dtype not in (np.uint32, np.int64) for a in arrays.values()):
        raise ValueError("its tensors are not lists of integers")
    bounds, members = arrays["bounds"].astype(np.int64), arrays.get("members")
    if len(bounds) < 2 or bounds[0] != 0 or (bounds[1:] <= bounds[:-1]).any():
        raise ValueError("its bounds do not rise from 0")
    if members is not None and bounds[-1] != len(members):
        raise ValueError(f"its batches hold {bounds[-1]} samples, and it lists {len(members)}")
    lowest, highest = (0, bounds[-1] - 1) if members is None else (members.min(), members.max())
    if lowest < 0 or highest >= size:
        raise ValueError(f"it lists samples from {lowest} to {highest}, in a dataset of {size}")
    return ChosenPartition(size, bounds, members, seed=seed)
