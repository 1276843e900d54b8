"""The errors for a pack that cannot be trusted, and for a value that cannot go into one."""

import re


class PackError(RuntimeError):
    """A pack is damaged, unreachable or from a newer release. The message names the file."""


class Unstorable(Exception):
    """A value cannot be stored in a pack. The arguments say what is wrong and what to do.

    The code that raises it does not know where in the batch the value is, so `flatten` adds that.
    """


def damaged(file: str, fault: str) -> PackError:
    return PackError(f"{file}: {fault}. Copy the pack again, or delete it and make it anew.")


def fault_of(error: PackError, unit: str) -> str:
    """The part of the message that names the file and its fault, without the advice.

    `unit` replaces the word "batch", for a pack whose entries are something else, such as samples.
    """
    return re.sub(r": batch (?=\d)", f": {unit} ", str(error).partition(". ")[0])
