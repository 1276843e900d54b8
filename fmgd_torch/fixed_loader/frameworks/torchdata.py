"""torchdata's `StatefulDataLoader`, which may have loaded a state before it was wrapped."""

from typing import Any

from torch.utils.data import DataLoader

from fmgd_torch.integrations.torchdata import stands_for


def is_restored(loader: Any) -> bool:
    """Whether its next pass finishes an epoch that a loaded state left unfinished."""
    state = stands_for(loader, DataLoader) and getattr(loader, "next_iter_state", None)
    return bool(state and not state.get("_iterator_finished"))


def take_loaded_state(fixed: Any, inner: Any) -> None:
    """If the state that `inner` was given is a FixedLoader's, move it to the FixedLoader."""
    if is_restored(inner) and "next_batch" in inner.next_iter_state:
        state, inner.next_iter_state = inner.next_iter_state, None
        fixed.load_state_dict(state)
