"""Argument checks. Each returns a plain Python value, which is safe to save."""

import math
import operator
import textwrap
from collections.abc import Collection, Mapping
from typing import Any


def whole_number(name: str, value: Any, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return operator.index(value)


def real_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Check that `value` is finite and positive."""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        wanted = "zero or more" if allow_zero else "above zero"
        raise ValueError(f"{name} must be finite and {wanted}, not {value}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return str(value)


def length_of(value: Any) -> int | None:
    """`len(value)`, or None. Streams and endless samplers refuse it in many ways."""
    try:
        return len(value)
    except (TypeError, ValueError, NotImplementedError, OverflowError):
        return None


def differences(saved: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """Describe each setting that differs, with both values; empty if none does."""
    changes = []
    for key in {**saved, **current}:
        old, new = saved.get(key), current.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            changes.append(differences(old, new))
        elif old != new:
            changes.append(f"{key} was {_brief(old)} and is now {_brief(new)}")
    return "; ".join(filter(None, dict.fromkeys(changes)))


def _brief(value: Any) -> str:
    return textwrap.shorten(repr(value), 100, placeholder=" ...")
