"""Keeping filled stores while a loader is rebuilt around them."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

Slot = Literal["contents", "watcher"]


class Stores:
    """Maps a key, which lists all that a store's contents depend on, to that store.

    A script may replace a loader's sampler, and a framework may run a copy of the loader. The cache
    is then built anew, and finds here what it can still use. A loader and each kind of copy own one
    entry in each slot, so an outdated store is freed when its owner keeps another.
    """

    def __init__(self, owner: Hashable = None, entries: dict[Any, Any] | None = None) -> None:
        self._owner, self._entries = owner, {} if entries is None else entries

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled or deep-copied loader starts with no stores."""
        return Stores, ()

    def shared_with(self, owner: Hashable) -> "Stores":
        return Stores(owner, self._entries)

    def find(self, slot: Slot, key: Sequence[Any]) -> Any:
        """The value that any owner keeps under this key, or None."""
        names = sorted(self._entries, key=lambda name: name[1] != self._owner)
        entries = (self._entries[name] for name in names if name[0] == slot)
        return next((value for held, value in entries if are_same(held, key)), None)

    def keep(self, slot: Slot, key: Sequence[Any], value: Any) -> None:
        self._entries[slot, self._owner] = key, value

    def drop(self, slot: Slot) -> None:
        """Free this owner's entry, unless another owner keeps the same value."""
        self._entries.pop((slot, self._owner), None)


def are_same(ones: Sequence[Any], others: Sequence[Any]) -> bool:
    """Users' objects are compared by identity, since `==` on a dataset may be slow or ambiguous."""
    return len(ones) == len(others) and all(
        one is other
        or (type(one) is type(other) and type(one) in (int, str, tuple) and one == other)
        for one, other in zip(ones, others, strict=True)
    )
