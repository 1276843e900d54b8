"""torchdata's `StatefulDataLoader`. Its classes iterate as torch's do, but can also be saved."""

from typing import Any


def is_own(value: Any, name: str) -> bool:
    """Whether it iterates as torchdata's class of that name does."""
    method = getattr(type(value), "__iter__", None)
    module = getattr(method, "__module__", "")
    return (
        module.startswith("torchdata.")
        and getattr(method, "__qualname__", "") == f"{name}.__iter__"
    )


def is_restored(loader: Any) -> bool:
    """Whether its next pass finishes an epoch that a loaded state left unfinished."""
    state = loader.next_iter_state if is_own(loader, "StatefulDataLoader") else {}
    return bool(state) and not state.get("_iterator_finished")
