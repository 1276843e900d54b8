"""Argument checks, their limits, and the quoting of input in messages.

Each check returns a plain Python value, which is safe to save.
"""

import json
import math
import operator
import reprlib
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

# An argument has the same limit wherever it is taken. The table in docs/api.md lists these.
_LIMITS: dict[str, float] = {
    "epochs": 10**6,
    "views": 10**6,
    "replications": 10**5,
    "replications * epochs": 10**7,
    "num_features": 10**4,
    "num_samples * num_features": 10**9,
    "num_workers": 1024,
    "side": 8192,
    "noise_variance": sys.float_info.max,
    # These arguments do not determine any amount of memory or work. They are limited only because
    # Python cannot print or save an integer that is much longer.
    **dict.fromkeys(("seed", "epoch", "max_memory"), 10**4000),
}
_LARGEST_REAL = 1e38  # This limit still fits in a float32.
_QUOTED_CHARACTERS, _LISTED_NAMES = 100, 12


def whole_number(name: str, value: Any, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {quoted(value)}.")
    number = operator.index(value)
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {quoted(number)}.")
    check_limit(name, number, _LIMITS.get(name, sys.maxsize))
    return number


def real_number(
    name: str, value: Any, *, allow_zero: bool = False, limit: float = _LARGEST_REAL
) -> float:
    """Check that `value` is finite and positive."""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {quoted(value)}.")
    # An int is not converted yet, since a very large one would overflow a float.
    number = value if isinstance(value, int) else float(value)
    if not 0 <= number < math.inf or (number == 0 and not allow_zero):
        wanted = "zero or more" if allow_zero else "above zero"
        raise ValueError(f"{name} must be finite and {wanted}, not {quoted(number)}.")
    check_limit(name, number, _LIMITS.get(name, limit))
    return float(number)


def check_limit(what: str, value: float, limit: float, remedy: str = "Lower it.") -> None:
    if value > limit:
        shown, most = (f"{n:,}" if n < 10**20 else quoted(n) for n in (value, limit))
        raise ValueError(f"{what} has a limit of {most}, but is {shown}. {remedy}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {quoted(value)}."
        )
    return str(value)


def read_limited(path: Path, limit: int) -> bytes:
    """A file's bytes. They are counted as they come, because a pipe or a device has no size."""
    blocks: list[bytes] = []
    size, done = path.stat().st_size, 0
    with path.open("rb") as file:
        while max(size, done) <= limit:
            if not (block := file.read(max(size - done, 2**16))):
                return b"".join(blocks)
            blocks.append(block)
            done += len(block)
    raise ValueError(f"the file is over the limit of {limit:,} bytes")


def read_json(path: Path, limit: int = 2**26) -> Any:
    try:
        return json.loads(read_limited(path, limit))
    except RecursionError:
        raise nested_too_deeply() from None


def nested_too_deeply() -> ValueError:
    return ValueError(f"its nesting is over Python's recursion limit of {sys.getrecursionlimit()}")


def quoted(value: Any) -> str:
    """The start of `repr(value)`, for a message. It is quick however large or deep the value is."""
    text = _ShortRepr().repr(value)
    return text if len(text) <= _QUOTED_CHARACTERS else f"{text[:_QUOTED_CHARACTERS]}..."


def listing(names: Iterable[Any]) -> str:
    """The first few different names in quotes, and how many more there are."""
    names = list(dict.fromkeys(names))
    shown, more = ", ".join(map(quoted, names[:_LISTED_NAMES])), len(names) - _LISTED_NAMES
    return f"{shown} and {more:,} more" if more > 0 else shown


class _ShortRepr(reprlib.Repr):
    """Shows the start of a long text, and only the size of a long number."""

    def __init__(self) -> None:
        super().__init__()
        self.maxlevel, self.maxother = 3, 3 * _QUOTED_CHARACTERS

    def repr_str(self, x: str, level: int) -> str:
        return repr(x[:_QUOTED_CHARACTERS])

    def repr_int(self, x: int, level: int) -> str:
        if abs(x) < 10**40:
            return repr(x)
        return f"about {'-' * (x < 0)}1e+{round(math.log10(abs(x)))}"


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
