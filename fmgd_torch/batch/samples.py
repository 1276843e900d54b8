"""Where the samples are in a batch, and cutting it there.

An *axis* is a JSON tree over the top of the batch's structure:

- `"rows"`: every field from here down has one row for each sample.
- `"entries"`: this list or tuple has one entry for each sample, of any form.
- A list: this container is no axis itself, and these are the axes of its parts.
- `["plain", axis]`: this object's attributes cannot be cut, so it is cut as its plain type.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, filterfalse, repeat
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import Array, Node, along_first_axis
from fmgd_torch.batch.kinds.objects import has_plain_part, plain_form, warn_once
from fmgd_torch.batch.structure import (
    KINDS,
    MAX_DEPTH,
    assemble,
    assemble_one,
    flatten,
    leaves,
    take_apart,
)
from fmgd_torch.errors import Unstorable, damaged

Axis = str | list[Any]
# `Candidates` describes the axes that are still possible, given the batches seen so far. It is a
# tree like an `Axis`, but it may also contain these four kinds of node:
# - None means that this part of the batch cannot be split into samples.
# - A dict stands for a list or tuple whose length equals the number of samples. It may have an
#   entry for each sample, or the match may be chance, as for (x, y) in a batch of two samples. The
#   key "parts" gives its number of child nodes, and "otherwise" gives the candidates that apply if
#   the match is chance.
# - `_DROPPED` stands for an attribute of an object that cannot be split into samples. The object is
#   then split as its plain type, such as dict, without its attributes.
# - A string that starts with "constants" follows the parts of a mapping, and spells out its string
#   and bool attributes. It becomes `_DROPPED` if two batches differ in those attributes.
Candidates = Any
_DROPPED = "dropped"


def candidates(structure: Node, fields: list[Array], count: int) -> Candidates:
    """The axes that one batch of `count` samples allows."""
    return _candidates(structure, iter(fields), count)


def likely_counts(structure: Node, fields: list[Array]) -> list[int]:
    """The lengths met on the way to the first field, innermost first. Any axis is one of them."""
    counts, node = [], structure
    while children := node.get("children"):
        if node["type"] in ("list", "tuple"):
            counts.append(len(children))
        node = next(filter(leaves, children), children[0])
    return [count for count in (*(fields[0].shape[:1] if fields else ()), *counts[::-1]) if count]


def common_candidates(first: Candidates, second: Candidates) -> Candidates:
    """The axes that both allow."""
    if first == second:
        return first
    if _DROPPED in (first, second) or _is_constants(first) or _is_constants(second):
        return _DROPPED
    if isinstance(first, dict) and isinstance(second, dict):
        alike = first["parts"] == second["parts"]
        otherwise = common_candidates(first["otherwise"], second["otherwise"]) if alike else None
        return {**first, "otherwise": otherwise}
    first, second = _unless_entries(first), _unless_entries(second)
    if first == "rows" and isinstance(second, list):
        first = ["rows"] * len(second)
    if second == "rows" and isinstance(first, list):
        second = ["rows"] * len(first)
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return _joined(list(map(common_candidates, first, second)))
    return first if first == second else None


def chosen_axis(found: Candidates, sizes_differed: bool) -> Axis | None:
    """A sequence counts as entries only if its length was seen to follow the batch's size."""
    if isinstance(found, dict) and found["otherwise"] is None:
        return "entries" if sizes_differed else None
    if isinstance(found := _unless_entries(found), list):
        if _DROPPED in found:
            return _joined(["plain", chosen_axis(found[0], sizes_differed)])
        parts = filterfalse(_is_constants, found)
        return _joined([chosen_axis(part, sizes_differed) for part in parts])
    return found


def check_axis(axis: Any, depth: int = 0) -> None:
    if isinstance(axis, list) and depth < MAX_DEPTH:
        for part in axis[1:] if _is_plain(axis) else axis:
            check_axis(part, depth + 1)
    elif axis not in ("rows", "entries"):
        raise ValueError(f"{str(axis)[:100]} is no sample axis")


def require_axis(batch: Any, axis: Axis, count: int, pack: str) -> None:
    """Check a batch that was read against what its manifest says, before it is cut."""
    if not _has_axis(batch, axis, count):
        raise damaged(pack, f"a batch does not have {count} samples along its sample axis")


def slice_batch(batch: Any, axis: Axis, rows: slice) -> Any:
    """The batch of some of its samples."""
    if _is_plain(axis):
        return slice_batch(_without_attributes(batch), axis[1], rows)
    if axis == "entries":
        return batch[rows]
    if axis == "rows":
        structure, fields = flatten(batch)
        return assemble_one(structure, (values[rows] for values in fields))
    node, parts = take_apart(batch)
    pairs = zip(parts.values(), axis, strict=True)
    return KINDS[node["type"]].build(node, [slice_batch(*pair, rows) for pair in pairs])


def unbatch(batch: Any, axis: Axis, *, warn: bool = True) -> list[Any]:
    """Split a batch into its samples, each in the same containers as the batch itself."""
    return list(_samples(batch, axis, warn))


def rebatch(slices: Sequence[Any], axis: Axis) -> Any:
    """Join batches, or what `slice_batch` cut from them, into one batch.

    Raises:
        ValueError: If they differ in structure, or their rows in shape.
    """
    if _is_plain(axis):
        return rebatch(list(map(_without_attributes, slices)), axis[1])
    if axis == "entries":
        return type(slices[0])(chain.from_iterable(slices))
    if axis == "rows":
        structures, fields = zip(*map(flatten, slices), strict=True)
        _require_equal(
            [(s, [v.shape[1:] for v in f]) for s, f in zip(structures, fields, strict=True)]
        )
        return assemble_one(structures[0], map(np.concatenate, zip(*fields, strict=True)))
    nodes, parts = zip(*map(take_apart, slices), strict=True)
    _require_equal(nodes)
    columns = zip(*(part.values() for part in parts), strict=True)
    joined = [rebatch(*pair) for pair in zip(columns, axis, strict=True)]
    return KINDS[nodes[0]["type"]].build(nodes[0], joined)


def _candidates(node: Node, fields: Iterator[Array], count: int) -> Candidates:
    if "dtype" in node:
        if next(fields).shape[:1] != (count,):
            return None
        is_sequence = node["type"] in ("scalar_list", "scalar_tuple")
        return {"parts": 0, "otherwise": "rows"} if is_sequence else "rows"
    parts = [_candidates(child, fields, count) for child in node.get("children", ())]
    found = _joined(parts) if KINDS[node["type"]].can_be_cut(node) else None
    if node["type"] == "labels":
        return parts[0]
    if constants := node.get("constants"):
        parts.append(f"constants {constants}")
        found = _joined(parts)
    if found is None and has_plain_part(node):
        return _joined([parts[0], *[_DROPPED] * (len(parts) - 1)])
    if node["type"] in ("list", "tuple") and len(parts) == count:
        return {"parts": count, "otherwise": found}
    return found


def _has_axis(batch: Any, axis: Axis, count: int) -> bool:
    if _is_plain(axis):
        return (plain := plain_form(batch)) is not None and _has_axis(plain, axis[1], count)
    if axis == "entries":
        return type(batch) in (list, tuple) and len(batch) == count
    if axis == "rows":
        return all(values.shape[:1] == (count,) for values in flatten(batch)[1])
    try:
        parts = take_apart(batch)[1].values()
    except Unstorable:
        return False
    return len(parts) == len(axis) and all(map(_has_axis, parts, axis, repeat(count)))


def _is_constants(found: Candidates) -> bool:
    return isinstance(found, str) and found.startswith("constants")


def _is_plain(axis: Axis) -> bool:
    return len(axis) == 2 and axis[0] == "plain"


def _without_attributes(value: Any) -> Any:
    """Drop an object's attributes, which may describe the whole batch, as a token count does."""
    plain = plain_form(value)
    if type(plain) is not type(value):
        warn_once(
            f"cutting {type(value)}",
            f"A {type(value).__name__} has attributes without a row for each sample, so its "
            f"samples and slices come as a plain {type(plain).__name__}. To keep it, read whole "
            "batches, and give ranks split='batches'.",
        )
    return plain


def _joined(parts: list[Candidates]) -> Candidates:
    if None in parts:
        return None
    return "rows" if all(part == "rows" for part in parts) else parts


def _unless_entries(found: Candidates) -> Candidates:
    return found["otherwise"] if isinstance(found, dict) else found


def _samples(batch: Any, axis: Axis, warn: bool) -> Iterator[Any]:
    if _is_plain(axis):
        return _samples((_without_attributes if warn else plain_form)(batch), axis[1], warn)
    if axis == "entries":
        return iter(batch)
    if axis == "rows":
        # If this part of the batch holds no arrays, as when it is None, `assemble` returns an
        # endless iterator that repeats it. The `zip` at the end of this function is therefore not
        # strict, and stops when the other parts run out of samples.
        structure, fields = flatten(batch)
        return assemble(structure, map(along_first_axis, fields))
    node, parts = take_apart(batch)
    columns = [_samples(part, its, warn) for part, its in zip(parts.values(), axis, strict=True)]
    return (KINDS[node["type"]].build(node, row) for row in zip(*columns, strict=False))


def _require_equal(forms: Sequence[Any]) -> None:
    if any(form != forms[0] for form in forms):
        raise ValueError(
            "The samples differ in shape or structure from batch to batch, so they cannot be "
            "stacked anew. Pass a collate_fn that pads them."
        )
