"""Naming the field in which two batches, or two samples, differ."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from fmgd_torch.batch.allclose import Snapshot
from fmgd_torch.batch.digest import digest

# A container with more items than this is taken for one value per sample, such as a batch's file
# names, and counts as a single field.
_MOST_FIELDS = 16
_DEEPEST = 3

# `Fields` maps each field's path, such as "[1]['label']", to a copy or a digest of its value.
Fields = dict[str, Snapshot] | dict[str, str]


def snapshots(value: Any) -> dict[str, Snapshot]:
    return {path: Snapshot(field) for path, field in _fields(value)}


def digests(value: Any) -> dict[str, str]:
    return {path: digest(field) for path, field in _fields(value)}


def first_difference(one: Fields, other: Fields, rounding: float = 0.0) -> str | None:
    """Return the path of a field that differs, or None. The path "" stands for the whole value."""
    if one.keys() != other.keys():
        return ""
    for path, field in one.items():
        twin: Any = other[path]
        if field != twin if isinstance(field, str) else field.differences(twin, rounding):
            return path
    return None


def _fields(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    parts: dict[str, Any] = {}
    if isinstance(value, Mapping) and len(value) <= _MOST_FIELDS:
        parts = {f"[{key!r}]": part for key, part in value.items()}
    elif isinstance(value, list | tuple) and len(value) <= _MOST_FIELDS:
        parts = {f"[{place}]": part for place, part in enumerate(value)}
    elif dataclasses.is_dataclass(type(value)):
        parts = {f".{name}": part for name, part in getattr(value, "__dict__", {}).items()}
    if not parts or depth == _DEEPEST:
        yield path, value
        return
    for name, part in parts.items():
        yield from _fields(part, path + name, depth + 1)
