"""The errors for a pack that cannot be trusted, and for a value that cannot go into one."""

import re


class PackError(RuntimeError):
    """A pack is damaged, unreachable or from a newer release. The message names the file."""


class Unstorable(Exception):
    """Raised with a fault and a remedy where a value's place is unknown. `flatten` adds it."""


def damaged(file: str, fault: str) -> PackError:
    return PackError(f"{file}: {fault}. Copy the pack again, or delete it and make it anew.")


def fault_of(error: PackError, unit: str) -> str:
    """The file and its fault, without the remedy. `unit` is what a stored batch stands for."""
    return re.sub(r": batch (?=\d)", f": {unit} ", str(error).partition(". ")[0])
