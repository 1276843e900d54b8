"""The error for a pack that cannot be trusted."""


class PackError(RuntimeError):
    """A pack is damaged, unreachable or from a newer release. The message names the file."""


def damaged(file: str, fault: str) -> PackError:
    return PackError(f"{file}: {fault}. Copy the pack again or rebuild it with fmgd pack.")
