"""The errors for a pack that cannot be trusted, and for a value that cannot go into one."""


class PackError(RuntimeError):
    """A pack is damaged, unreachable or from a newer release. The message names the file."""


class Unstorable(Exception):
    """Raised with a fault and a remedy where a value's place is unknown. `flatten` adds it."""


def damaged(file: str, fault: str) -> PackError:
    return PackError(f"{file}: {fault}. Copy the pack again or rebuild it with fmgd pack.")
