"""How many samples a batch has, and how much memory it takes."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import PackedSequence

from fmgd_torch.batch.kinds.graphs import is_graph
from fmgd_torch.batch.kinds.objects import is_wrapper
from fmgd_torch.batch.tree import is_numeric_array, tensors_in
from fmgd_torch.utils.classes import is_instance
from fmgd_torch.utils.memory import CPU

# These overheads were measured on Linux. The first is a tensor's Python and C++ objects, and the
# second is what a fast tokenizer records for each token.
_TENSOR_OBJECT_BYTES = 400
_TOKEN_BYTES = 100
_HOST_ALIGNMENT, _DEVICE_ALIGNMENT = 64, 512

# `count_samples` guesses the number of samples by letting each part of a batch vote for a number.
# `_Votes` maps each number to the total weight of its votes. An ordinary array votes for its length
# with weight 1, and the other weights are:
# - `_DECLARED` for a part that states its number of samples, such as a TensorDict.
# - `_IMAGES` for an array with four or more dimensions.
# - `_LABELS`, as a factor, for the item "labels" of a mapping.
# - `_SECOND_AXIS`, as a factor, for an array's second axis, as in a time-first batch.
# - `_MAYBE_ENTRIES` for the length of an inner list that may have one entry for each sample.
_Votes = dict[int, float]
_DECLARED, _IMAGES, _LABELS, _SECOND_AXIS, _MAYBE_ENTRIES = 1000, 3.5, 3.25, 0.99, 0.9
# If a whole batch is a list or tuple of up to this many similar items, each item is taken to cover
# all the samples, as in (anchor, positive, negative). The items are not taken for one sample each.
_MOST_FIELDS_ALIKE = 3


def count_samples(batch: Any) -> int:
    """The length that a batch's parts agree on, or 1 if nothing shows how many samples it has.

    An array's samples are along its first axis, or along its second if only that fits the other
    parts, as in a time-first batch. A list may have an entry for each sample, as in detection.
    """
    return _winner(_votes(batch, is_whole=True))


def bytes_by_device(batch: Any) -> Counter[torch.device]:
    """What holding a copy costs on each device. Python's objects count, on the CPU."""
    sizes: Counter[torch.device] = Counter()
    seen: dict[int, Any] = {}

    def measure(value: Any) -> Any:
        if id(value) in seen or isinstance(value, type):
            return value
        seen[id(value)] = value
        is_plain = type(value) in (list, tuple, dict, str)
        if not is_plain and (hidden := _hidden_bytes(value)) is not None:
            sizes[CPU] += hidden
            return value
        sizes[CPU] += aligned(sys.getsizeof(value), 16)
        if type(value) is dict:
            # A dict's keys are counted too. They would normally be shared among batches, but a
            # batch from a DataLoader worker is unpickled, which gives it its own copies of them.
            sizes[CPU] += sum(map(sys.getsizeof, value))
        elif not is_plain and is_instance(value, "transformers", "BatchEncoding"):
            sizes[CPU] += _TOKEN_BYTES * sum(map(len, value.encodings or ()))
        return None

    tensors = tensors_in(batch, measure)
    # The list grows during the loop, because a tensor subclass may hold further tensors in its
    # attributes, such as an image's affine matrix.
    for tensor in tensors:
        for part in dense_parts(tensor):
            unit = _HOST_ALIGNMENT if part.is_cpu else _DEVICE_ALIGNMENT
            sizes[part.device] += aligned(part.numel() * part.element_size(), unit)
            sizes[CPU] += _TENSOR_OBJECT_BYTES
        if type(tensor) is not torch.Tensor and not is_wrapper(tensor):
            tensors += tensors_in(vars(tensor), measure)
    return sizes


def dense_parts(tensor: torch.Tensor) -> list[torch.Tensor]:
    """Return the dense tensors that hold a tensor's memory, which are several if it is sparse."""
    if tensor.layout == torch.sparse_coo:
        # Unlike the public methods, these two also work on a tensor that is not coalesced.
        return [tensor._indices(), tensor._values()]  # noqa: SLF001
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        return [tensor.crow_indices(), tensor.col_indices(), tensor.values()]
    if tensor.layout in (torch.sparse_csc, torch.sparse_bsc):
        return [tensor.ccol_indices(), tensor.row_indices(), tensor.values()]
    return [tensor]


def aligned(nbytes: int, unit: int = _HOST_ALIGNMENT) -> int:
    return -(-nbytes // unit) * unit


def _hidden_bytes(value: Any) -> int | None:
    """The size of a value whose contents are not Python objects."""
    if is_numeric_array(value):
        return int(aligned(value.nbytes) + 160)
    if is_instance(value, "PIL.Image", "Image"):  # Pillow pads RGB to four bytes.
        return int(value.width * value.height * (1 if value.mode in "1LP" else 4) + 1000)
    if type(value) is int and -5 <= value <= 256:  # Python shares these small integers.
        return 0
    return None


def _votes(part: Any, is_whole: bool = False) -> _Votes:
    if part is None or isinstance(part, str | int | float):
        return {}
    if isinstance(part, torch.Tensor) and part.is_nested:
        return {part.size(0): _DECLARED}
    if isinstance(part, torch.Tensor | np.ndarray):
        # An image tensor gets more weight because its first axis counts samples, whereas that of
        # other arrays may count something else, such as boxes.
        weight = _IMAGES if part.ndim > 3 else 1
        votes = zip(part.shape, (weight, weight * _SECOND_AXIS), strict=False)
        return dict(reversed(list(votes)))
    if (declared := _declared_count(part)) is not None:
        return {declared: _DECLARED}
    # A single graph is one sample, so its numbers of nodes and edges get no vote.
    if is_graph(part):
        return {}
    if isinstance(part, Mapping):
        labels = _scaled(_votes(part.get("labels")), _LABELS - 1)
        return _summed([*map(_votes, reversed(list(part.values()))), labels])
    if isinstance(part, list | tuple):
        return _sequence_votes(part, is_whole)
    if hasattr(type(part), "iloc"):  # `iloc` marks a pandas DataFrame or Series.
        return {len(part): 1}
    return _summed(map(_votes, tensors_in(part)))


def _declared_count(part: Any) -> int | None:
    if isinstance(part, PackedSequence):
        return int(part.batch_sizes[0])
    if hasattr(type(part), "num_graphs"):
        return int(part.num_graphs)
    # A TensorDict's `batch_size` is a shape. In DGL's batches and in those of PyG's neighbour
    # sampling, it is a number.
    has_size = hasattr(type(part), "batch_size") or is_graph(part)
    size = getattr(part, "batch_size", None) if has_size else None
    size = size[0] if isinstance(size, tuple) and size else size
    return size if isinstance(size, int) else None


def _sequence_votes(items: Sequence[Any], is_whole: bool) -> _Votes:
    """Vote for a sequence, whose items are either fields, as in (x, y), or one for each sample."""
    if not items:
        return {}
    first, as_entries = items[0], {len(items): 1.0}
    is_alike = not hasattr(items, "_fields") and len(set(map(_form, items))) == 1
    if is_alike and (_is_one_sample(first) or (isinstance(first, Mapping) and not is_whole)):
        return as_entries
    votes = list(map(_votes, items))
    as_fields = _summed(votes)
    if not is_alike:
        return as_fields or as_entries
    # If the items were fields, as in (x, y), they would all vote for the same number of samples.
    # `differ` is true if they do not, which suggests that each item is one sample and that the
    # samples vary in size, as sequences and photos do.
    ndim = getattr(first, "ndim", None)
    differ = len(set(map(_winner, votes))) > 1
    if not is_whole:
        mean = _scaled(as_fields, 1 / len(items))
        return as_entries if differ else _summed([mean, {len(items): _MAYBE_ENTRIES}])
    if len(items) <= _MOST_FIELDS_ALIKE and (ndim or set(votes[0]).intersection(*votes)):
        return as_fields
    differ = differ or (ndim == 3 and len({item.shape for item in items}) > 1)
    return as_entries if differ else as_fields


def _form(part: Any) -> Any:
    if isinstance(part, Mapping):
        return frozenset(part)
    return type(part), getattr(part, "ndim", None), getattr(part, "dtype", None)


def _is_one_sample(part: Any) -> bool:
    """Whether the part is or holds a value without a length, such as a label not yet stacked."""
    if isinstance(part, Mapping):
        return any(value is not None and not _votes(value) for value in part.values())
    if isinstance(part, list | tuple):
        return len(set(map(_form, part))) > 1 and not all(map(_votes, part))
    return not _votes(part)


def _scaled(votes: _Votes, factor: float) -> _Votes:
    return {count: factor * weight for count, weight in votes.items()}


def _summed(votes: Iterable[_Votes]) -> _Votes:
    total: _Votes = {}
    for vote in votes:
        for count, weight in vote.items():
            total[count] = total.get(count, 0) + weight
    return total


def _winner(votes: _Votes) -> int:
    """A tie goes to the later part of a tuple, which is likely the targets."""
    return max(reversed(votes), key=votes.__getitem__, default=1)
