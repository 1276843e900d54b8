"""A batch's structure in one line, for people. No class need be at hand."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from fmgd_torch.batch.fields import Node


def outline(structure: Node, shapes: Iterable[Sequence[int]]) -> str:
    """Describe a batch in one line, such as `{'x': float32[32, 10], 'y': int64[32]}`."""
    return _outline(structure, iter(shapes))


def _outline(node: Node, shapes: Iterator[Sequence[int]]) -> str:
    kind = node["type"]
    if "dtype" in node:
        return f"{node['dtype']}{list(next(shapes))}"
    if kind in ("none", "inline"):
        return "None" if kind == "none" else "each batch carries its own structure"
    parts = [_outline(child, shapes) for child in node.get("children", ())]
    if kind in ("list", "tuple"):
        return f"({', '.join(parts)})"
    if kind in ("dict", "ordered_dict"):
        pairs = zip(node.get("keys", ()), parts, strict=False)
        return "{" + ", ".join(f"{key!r}: {part}" for key, part in pairs) + "}"
    try:
        return f"{_name(node)}({', '.join(_labelled(node, parts))})"
    except (AttributeError, LookupError, TypeError):
        # The node is malformed. A rough outline will do, since reading the batch reports the fault.
        return f"{kind}({', '.join(parts)})"


def _name(node: Node) -> str:
    if "class" not in node:
        return node.get("layout") or node["type"].title().replace("_", "")
    return node["class"][1].rpartition(".")[2] + ("Batch" if node.get("batch") else "")


def _labelled(node: Node, parts: list[str]) -> Iterator[str]:
    labels: list[Any] = node.get("keys", [])
    if node["type"] == "graph":
        labels = []
        for store in node["stores"]:
            prefix = "" if store["key"] is None else f"{store['key']}."
            labels += [prefix + name for name in store["items"]] + [None] * len(store["private"])
    elif node["type"] == "tensordict":
        labels = [*labels, None]
    unlabelled = len(parts) - len(labels)
    yield from parts[:unlabelled]
    for label, part in zip(labels, parts[unlabelled:], strict=False):
        if label is not None:
            yield f"{label}={part}"
