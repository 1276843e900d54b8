"""The methods that can be compared, and their names in print and on disk."""

import re
from collections.abc import Mapping, Sequence

from xxhash import xxh32_hexdigest

from fmgd_torch.partition import Mode
from fmgd_torch.utils.checks import one_of

# Each of the paper's three methods corresponds to a mode of the sampler.
MODES: dict[str, Mode] = {"fmgd": "fixed", "sfmgd": "shuffled", "smgd": "replacement"}
LABELS = {"fmgd": "FMGD", "sfmgd": "sFMGD", "smgd": "SMGD"}
ALL_MODES: dict[str, Mode] = {**MODES, "reordered": "reordered"}
FIXED_METHODS = ("fmgd", "reordered")


def checked_methods(methods: Sequence[str]) -> list[str]:
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not names:
        raise ValueError(f"methods is empty. Choose from {', '.join(ALL_MODES)}.")
    return [one_of("methods", name, ALL_MODES) for name in names]


def label_of(method: str, names: Mapping[str, str] | None = None) -> str:
    """Return a method's printed name. `names` renames methods that something else replaces."""
    return (names or {}).get(method, LABELS.get(method, method))


def listed(labels: Sequence[str]) -> str:
    """Join labels into a phrase such as "FMGD, sFMGD and SMGD"."""
    *others, last = labels
    return f"{', '.join(others)} and {last}" if others else last


def file_stem(method: str) -> str:
    """A user's name for a loader, made safe and unique on any file system."""
    if re.fullmatch(r"[a-z0-9_]{1,40}", method):
        return method
    readable = re.sub(r"[^a-z0-9]+", "_", method.lower())[:40]
    return f"{readable}-{xxh32_hexdigest(method.encode())}"
