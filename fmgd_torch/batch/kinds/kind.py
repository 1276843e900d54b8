"""What the structure of a batch needs to know about one kind of container."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fmgd_torch.batch.fields import Node
from fmgd_torch.errors import Unstorable

# Each part is under the text that leads to it from the whole, such as ".x" or "['x']".
Parts = dict[str, Any]


@dataclass(frozen=True)
class Kind:
    """A node holds what stays the same from batch to batch, and its parts hold the rest."""

    name: str
    matches: Callable[[Any], bool]
    take_apart: Callable[[Any], tuple[Node, Parts]]
    build: Callable[[Node, Sequence[Any]], Any]
    # Whether cutting all its parts by sample leaves a value that is right.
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
