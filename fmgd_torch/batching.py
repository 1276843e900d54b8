"""Ways to choose the batches, for `batches=`. They are chosen only once, so care is cheap.

All randomness comes from `partition`, so a seed gives the same batches in every release.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from fmgd_torch.partition import Indices, Partition
from fmgd_torch.utils.checks import whole_number
from fmgd_torch.utils.seeding import derive_seed

# These numbers are passed to `derive_seed`, so that `_evenly_picked` and `_dealt` get independent
# random values from the user's one seed. Changing them would change the batches that a seed gives.
_ROUNDING, _ROTATION = range(2)


def batches_by_length(
    lengths: Iterable[Any],
    batch_size: int | None = None,
    *,
    max_tokens: int | None = None,
    seed: int = 0,
) -> list[list[int]]:
    """Batches of samples of like length, which need little padding.

    Ties are broken at random and the batches come in random order, so the order of the data
    does not show in them.

    Args:
        lengths: The length of each sample: a list, array, tensor or column.
        batch_size: The samples in a batch. A short batch, if any, comes last.
        max_tokens: In place of `batch_size`, the most that a batch may hold once padded: its
            number of samples times its greatest length.
        seed: Picks the ties and the order.

    >>> lengths = [2, 9, 1, 8, 3, 7]
    >>> sorted(batches_by_length(lengths, batch_size=3))
    [[2, 0, 4], [5, 3, 1]]
    >>> sorted(batches_by_length(lengths, max_tokens=16))
    [[1], [2, 0, 4], [5, 3]]
    """
    if (batch_size is None) == (max_tokens is None):
        raise ValueError(
            "Give exactly one of batch_size and max_tokens, not "
            f"batch_size={batch_size} and max_tokens={max_tokens}."
        )
    values = _checked_lengths(lengths)
    shuffled = Partition(len(values), num_batches=1, seed=seed).indices()
    members = shuffled[np.argsort(values[shuffled], kind="stable")]
    if max_tokens is None:
        steps = Partition(len(values), batch_size, mode="reordered", seed=seed)
        bounds = _bounds(steps)
    else:
        bounds = _bounds_within(whole_number("max_tokens", max_tokens), values, members)
        steps = Partition(len(bounds) - 1, batch_size=1, mode="reordered", seed=seed)
    batches = _cut(members, bounds)
    return [batches[batch] for batch in steps.order().tolist()]


def stratified_batches(
    labels: Iterable[Any],
    batch_size: int | None = None,
    *,
    num_batches: int | None = None,
    seed: int = 0,
) -> list[list[int]]:
    """Batches that each hold their share of every class, rounded down or up.

    The batches have the sizes that the sampler gives for the same arguments. A class too rare
    to be in all of them is spread over the epoch.

    Args:
        labels: The class of each sample, as numbers or strings: a list, array, tensor or column.
        batch_size: The samples in a batch. A short batch, if any, comes last.
        num_batches: In place of `batch_size`, this many batches, within one sample of each other.
        seed: Picks which samples of a class go where.

    >>> labels = ["cat"] * 6 + ["dog"] * 3
    >>> [sorted(labels[i] for i in batch) for batch in stratified_batches(labels, batch_size=3)]
    [['cat', 'cat', 'dog'], ['cat', 'cat', 'dog'], ['cat', 'cat', 'dog']]
    """
    classes = _checked_classes(labels)
    partition = Partition(len(classes), batch_size, num_batches, seed=seed)
    shuffled = partition.indices()
    # Classes are ordered by their first appearance, so renaming them does not change the batches.
    _, first_seen, which = np.unique(classes[shuffled], return_index=True, return_inverse=True)
    by_class = np.argsort(first_seen[which], kind="stable")

    # `_dealt` hands out the samples, sorted by class, to one batch after another, like playing
    # cards. That gives each batch its share of each class only if all the batches have the same
    # size, but a partition may have two sizes, with the larger batches first. So each class is
    # first divided between the group of larger batches and the group of smaller ones, in proportion
    # to their numbers of samples. Each group is then dealt separately.
    bounds = _bounds(partition)
    sizes = np.diff(bounds)
    larger = int((sizes == sizes[0]).sum())
    for_larger = _evenly_picked(bounds[larger], partition.size, partition.seed)
    places = [
        _dealt(by_class[picked], count, partition.seed)
        for picked, count in ((for_larger, larger), (~for_larger, len(sizes) - larger))
        if count
    ]
    return _cut(shuffled[np.concatenate(places)], bounds)


def _bounds(partition: Partition) -> list[int]:
    return list(partition.starts(np.arange(len(partition) + 1)).tolist())


def _bounds_within(max_tokens: int, lengths: NDArray[Any], members: Indices) -> list[int]:
    """Bounds that cut `members`, sorted by length, into the fewest batches within `max_tokens`."""
    longest = int(lengths.argmax())
    if lengths[longest].item() > max_tokens:
        raise ValueError(
            f"Sample {longest} has length {lengths[longest]}, which is over "
            f"max_tokens={max_tokens} ({(lengths > max_tokens).sum():,} of {len(lengths):,} "
            "samples are). Truncate the samples, or raise max_tokens."
        )
    ascending = lengths[members]
    ends = [len(members)]
    while ends[-1]:
        width = ascending.item(ends[-1] - 1) or 1
        ends.append(max(ends[-1] - int(max_tokens // width), 0))
    return ends[::-1]


def _evenly_picked(count: int, size: int, seed: int) -> NDArray[np.bool_]:
    """A mask of length `size` in which `count` entries are True, spread as evenly as possible."""
    offset = derive_seed(seed, _ROUNDING) % size
    return np.diff((np.arange(size + 1, dtype=np.int64) * count + offset) // size) > 0


def _dealt(places: Indices, num_batches: int, seed: int) -> Indices:
    """Deal `places` out like cards to batches of equal size, and concatenate the batches.

    `places` are positions in the shuffled data, so sorting each batch mixes its classes.
    """
    hands = np.sort(places.reshape(-1, num_batches).T, axis=1)
    turns = np.arange(num_batches, dtype=np.int64) + derive_seed(seed, _ROTATION) % num_batches
    batches = np.empty(hands.shape, hands.dtype)
    batches[turns * _spreading_stride(num_batches) % num_batches] = hands
    return batches.ravel()


def _spreading_stride(count: int) -> int:
    """A stride that visits every position modulo `count`, with consecutive visits spread evenly.

    The spread is most even when the continued fraction of stride / count has small terms. The
    golden ratio's terms are all 1, so only strides near that ratio are tried.
    """
    golden = (math.isqrt(5 * count**2) - count) // 2
    nearby = range(max(golden - 1000, 1), golden + 1000)
    strides = (stride for stride in nearby if math.gcd(stride, count) == 1)
    return min(strides, key=lambda stride: _terms_largest_first(count, stride % count))


def _terms_largest_first(numerator: int, denominator: int) -> list[int]:
    terms = []
    while denominator:
        terms.append(numerator // denominator)
        numerator, denominator = denominator, numerator % denominator
    return sorted(terms, reverse=True)


def _cut(members: Indices, bounds: list[int]) -> list[list[int]]:
    return [members[start:stop].tolist() for start, stop in itertools.pairwise(bounds)]


def _checked_lengths(lengths: Iterable[Any]) -> NDArray[Any]:
    values = _column("lengths", lengths, "For token ids, pass [len(ids) for ids in column].")
    if values.dtype.kind == "O" and not isinstance(values[0], str | bytes):
        values = np.array(values.tolist())
    if values.dtype.kind not in "iuf":
        odd = next((i for i, v in enumerate(values) if type(v) not in (int, float)), 0)
        raise TypeError(
            f"lengths must be numbers, but sample {odd} has {values.item(odd)!r:.60}. "
            "Pass each sample's length, such as its number of tokens."
        )
    if (wrong := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        raise ValueError(
            f"Sample {wrong[0]} has length {values[wrong[0]]}. "
            "Lengths must be finite and zero or more."
        )
    return values


def _checked_classes(labels: Iterable[Any]) -> NDArray[Any]:
    """A number for each sample, which is the same for samples of one class."""
    values = _column("labels", labels, "For one-hot labels, pass labels.argmax(1).")
    if values.dtype.kind in "biuf":
        classes, missing = values, np.flatnonzero(np.isnan(values)).tolist()
    else:
        # A dict numbers the labels far faster than `np.unique`, which would sort the strings.
        first_with: dict[Any, int] = {}
        firsts = map(first_with.setdefault, values.tolist(), itertools.count())
        try:
            classes = np.fromiter(firsts, np.int64, len(values))
        except TypeError as error:
            raise TypeError(f"labels must be numbers or strings, but {error}.") from None
        missing = [index for label, index in first_with.items() if _is_missing(label)]
    if missing:
        raise ValueError(
            f"Sample {missing[0]} has no label: it is {values[missing[0]]}. "
            "Give such samples a class of their own, or leave them out."
        )
    return classes


def _is_missing(label: Any) -> bool:
    # NaN and pandas' NA are not equal to themselves.
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def _column(name: str, values: Any, remedy: str) -> NDArray[Any]:
    """`values` as an array with one entry for each sample."""
    if isinstance(values, str | bytes | Mapping | Set) or not isinstance(values, Iterable):
        raise TypeError(
            f"{name} must have an entry for each sample, in order, as a list, array, tensor or "
            f"column does, not {values!r:.60}."
        )
    if isinstance(values, Sequence) and hasattr(values, "column_name"):
        values = values[:]  # A Hugging Face column is slow to read row by row.
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    if not hasattr(values, "__array__"):
        values = list(values)
        if values and isinstance(values[0], Tensor):
            values = [value.tolist() for value in values]
    # Text is stored as objects. Otherwise NumPy would pad every string to the length of the
    # longest, and turn any numbers among them into text.
    has_text = isinstance(values, list) and not {str, bytes}.isdisjoint(map(type, values))
    wanted = f"{name} must have one value for each sample"
    try:
        array = np.asarray(values, dtype=object if has_text else None)
    except ValueError:
        raise ValueError(f"{wanted}, but has sequences. {remedy}") from None
    if array.ndim == 0 or array.size != len(array):
        raise ValueError(f"{wanted}, but has shape {array.shape}. {remedy}")
    if not array.size:
        raise ValueError(f"{wanted}, but is empty.")
    return array.reshape(-1)
