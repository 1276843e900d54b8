"""What the structure of a batch needs to know about one kind of container."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fmgd_torch.batch.fields import Node
from fmgd_torch.errors import Unstorable

# `Parts` maps the expression that reaches each part of a value, such as ".x" or "['x']", to the
# part.
Parts = dict[str, Any]


@dataclass(frozen=True)
class Kind:
    """How to recognise one kind of container, take it apart and rebuild it.

    A node holds what stays the same from batch to batch, and its parts hold the rest.
    """

    name: str
    matches: Callable[[Any], bool]
    take_apart: Callable[[Any], tuple[Node, Parts]]
    build: Callable[[Node, Sequence[Any]], Any]
    # `can_be_cut` says whether slicing each of the parts by sample gives a valid value again.
    can_be_cut: Callable[[Node], bool] = lambda node: False


def always(node: Node) -> bool:
    return True


def items_as_parts(items: Iterable[tuple[Any, Any]]) -> Parts:
    return {f"[{key!r}]": value for key, value in items}


def keys_as_json(keys: Iterable[Any]) -> list[Any]:
    return [key if type(key) in (str, int) else _tuple_key(key) for key in keys]


def keys_from_json(keys: list[Any]) -> list[Any]:
    return [tuple(key) if type(key) is list else key for key in keys]


def _tuple_key(key: Any) -> list[str | int]:
    if type(key) is not tuple or any(type(item) not in (str, int) for item in key):
        raise Unstorable(f"has the key {key!r}", "Keys must be str or int, or tuples of them.")
    return list(key)
