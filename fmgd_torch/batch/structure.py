"""Taking a nested batch apart into flat fields, and putting it together again.

A batch's *structure* is a JSON tree. Its leaves are fields, and each other node has a `Kind`.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any

from fmgd_torch.batch.custom import REGISTERED
from fmgd_torch.batch.fields import Array as Array
from fmgd_torch.batch.fields import Node as Node
from fmgd_torch.batch.fields import as_field, check_leaf, check_shape, field_maker
from fmgd_torch.batch.inline import INLINE, split_fields
from fmgd_torch.batch.kinds import containers, graphs, media, objects, tensordicts, tensors
from fmgd_torch.batch.kinds.classes import MissingClass
from fmgd_torch.batch.kinds.kind import Kind, Parts, keys_from_json
from fmgd_torch.batch.nesting import check_repeats
from fmgd_torch.errors import PackError, Unstorable, damaged

MAX_DEPTH = 64
MAX_NODES = 2**20

# A value belongs to the first kind that matches it.
KINDS = {
    kind.name: kind
    for kind in (
        *(REGISTERED, objects.LABELS, *containers.KINDS, *tensors.KINDS),
        *(*graphs.KINDS, *tensordicts.KINDS, *media.KINDS, *objects.KINDS),
    )
}
# Python, NumPy and torch raise these errors when stored parts do not fit together.
_INVALID = (
    *(ArithmeticError, AssertionError, AttributeError, LookupError),
    *(RuntimeError, StopIteration, TypeError, ValueError),
)
_REMEDY = (
    "Return tensors, arrays, numbers or strings, in any nest of tuples, lists, dicts and "
    "dataclasses, or describe the class with fmgd_torch.register_batch_type."
)


def flatten(batch: Any, *, warn: bool = True) -> tuple[Node, list[Array]]:
    """A batch's structure, and its fields in the order of the leaves.

    Args:
        warn: Whether to say which classes a pack would lose. False unless it is being stored.

    Raises:
        TypeError: If a pack cannot hold some part, with its place and the remedy.
    """
    check_repeats(batch)
    walk = _Walk(warn)
    try:
        return walk.visit(batch, "batch", ()), walk.fields
    except _Refusal as refusal:
        raise TypeError(str(refusal)) from None


def leaves(node: Node) -> list[Node]:
    if "dtype" in node:
        return [node]
    return [leaf for child in node.get("children", ()) for leaf in leaves(child)]


def assemble(node: Node, columns: Iterator[Iterable[Array]], file: str = "A pack") -> Iterator[Any]:
    """Undo `flatten` for many batches. `columns` gives, field by field, each batch's array.

    No class is looked for until a batch is taken. A PackError then names `file`.
    """
    if "dtype" in node:
        return map(field_maker(node), next(columns))
    kind = node["type"]
    if kind == "none":
        return repeat(None)
    children = [assemble(child, columns, file) for child in node.get("children", ())]
    rows = zip(*children, strict=False) if children else repeat(())
    if kind in ("list", "tuple"):
        return map(list, rows) if kind == "list" else rows
    if kind == "dict":
        return map(dict, map(partial(zip, keys_from_json(node["keys"])), rows))
    return map(partial(_build, node, file), rows)


def assemble_one(node: Node, fields: Iterable[Array], file: str = "A pack") -> Any:
    return next(assemble(node, ([values] for values in fields), file))


def take_apart(value: Any) -> tuple[Node, Parts]:
    """One level of `flatten`, for a value that is no leaf."""
    kind = _kind_of(value)
    node, parts = kind.take_apart(value)
    return {"type": kind.name, **node}, parts


def check_layout(structure: Node, shapes_of_batches: Iterable[Sequence[Sequence[int]]]) -> None:
    """Check what a file says before it is used. No class need be at hand.

    Raises:
        ValueError: If the structure is invalid or over a limit, or some shapes do not fit it.
    """
    try:
        if structure != INLINE:
            _check_nodes(structure)
        fields = leaves(structure)
        for shapes in shapes_of_batches:
            for leaf, shape in zip(fields, shapes, strict=True):
                check_shape(leaf, shape)
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"its structure is malformed: {error!r}") from error


class _Walk:
    def __init__(self, warn: bool) -> None:
        self.fields: list[Array] = []
        self._warn = warn
        self._nodes = 0

    def visit(self, value: Any, place: str, parents: tuple[int, ...]) -> Node:
        self._nodes += 1
        if self._nodes > MAX_NODES:
            raise ValueError(
                f"The batch has over {MAX_NODES:,} parts by {place}, which is a pack's limit. "
                "Join its small values into tensors, or use smaller batches."
            )
        first_field = len(self.fields)
        try:
            return self._node(value, place, parents)
        except Unstorable as error:
            fault, remedy = error.args
            refusal = _Refusal(f"{place} {fault}, which a pack cannot hold. {remedy}")
        except _Refusal as error:
            refusal = error
        # `value` cannot be stored with its own class. If that class derives from a plain type, such
        # as dict or Tensor, the value is stored as that type instead, and the user is warned.
        plain = objects.plain_form(value)
        if plain is None or type(plain) is type(value) or id(value) in parents:
            raise refusal
        del self.fields[first_field:]
        node = self.visit(plain, place, (*parents, id(value)))
        if self._warn:
            objects.warn_once(
                f"packing {type(value)}",
                f"{place} is a {type(value).__name__}, and will come back from the pack as a "
                f"plain {type(plain).__name__}: {refusal}",
            )
        return node

    def _node(self, value: Any, place: str, parents: tuple[int, ...]) -> Node:
        if field := as_field(value):
            self.fields.append(field[1])
            return field[0]
        if id(value) in parents:
            raise Unstorable("contains itself", "Remove the cycle.")
        if len(parents) >= MAX_DEPTH:
            raise ValueError(
                f"{place} is nested over {MAX_DEPTH} deep, which is a pack's limit. Flatten it."
            )
        node, parts = take_apart(value)
        if value is not None:
            inside = (*parents, id(value))
            node["children"] = [self.visit(parts[step], place + step, inside) for step in parts]
        return node


class _Refusal(TypeError):
    """A TypeError of our own, so that it can be told from one that the user's code raises."""


def _kind_of(value: Any) -> Kind:
    for kind in KINDS.values():
        if kind.matches(value):
            return kind
    raise Unstorable(f"is a {type(value).__name__}", _REMEDY)


def _build(node: Node, file: str, parts: Sequence[Any]) -> Any:
    try:
        if node["type"] == "inline":
            return _build_inline(*parts, file=file)
        return KINDS[node["type"]].build(node, parts)
    except MissingClass as error:
        raise PackError(f"{file} holds {error}") from None
    except PackError:
        raise
    except _INVALID as error:
        if node["type"] == "registered":
            raise PackError(
                f"{file}: the from_parts of a registered type failed on its stored parts "
                f"({error!r}). Make it undo to_parts, or rebuild the pack if that has changed."
            ) from error
        raise damaged(file, f"its {node['type']} cannot be rebuilt ({error!r})") from error


def _build_inline(text: str, data: Array, *, file: str) -> Any:
    layout = json.loads(text)
    structure, shapes = layout["structure"], layout["shapes"]
    if structure == INLINE:
        raise ValueError("it is inline twice over")
    check_layout(structure, [shapes])
    dtypes = [leaf["dtype"] for leaf in leaves(structure)]
    return assemble_one(structure, split_fields(data, dtypes, shapes), file)


def _check_nodes(root: Node) -> None:
    level, count = [root], 0
    for _ in range(MAX_DEPTH + 1):
        if (count := count + len(level)) > MAX_NODES:
            raise ValueError(f"its structure has over {MAX_NODES:,} nodes")
        for node in level:
            if "dtype" in node:
                check_leaf(node)
            elif node["type"] not in KINDS:
                raise ValueError(f"there is no node of type {node['type']!r}")
            elif node["type"] == "none" and node.get("children"):
                raise ValueError("None has no parts")
            elif node["type"] == "dict":
                dict(zip(keys_from_json(node["keys"]), node["children"], strict=True))
        level = [child for node in level for child in node.get("children", ())]
        if not level:
            return
    raise ValueError(f"its structure is nested over {MAX_DEPTH} deep")
