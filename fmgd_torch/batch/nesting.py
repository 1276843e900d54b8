"""Refusing a batch that holds the same lists so often that walking it would never end."""

from typing import Any

MOST_REPEATS = 2**20
_CONTAINERS = {list, tuple, dict}


def check_repeats(batch: Any) -> None:
    """Raise ValueError if writing the batch out would repeat too many lists, tuples and dicts."""
    sizes: dict[int, int] = {}

    def written_out(value: Any) -> int:
        if id(value) not in sizes:
            # Setting the size first ends the recursion if the value contains itself.
            sizes[id(value)] = 1
            parts = value.values() if type(value) is dict else value
            if not _CONTAINERS.isdisjoint(map(type, parts)):
                sizes[id(value)] += sum(written_out(x) for x in parts if type(x) in _CONTAINERS)
        return sizes[id(value)]

    try:
        repeats = written_out([batch]) - len(sizes)
    except RecursionError:
        # The batch is nested too deeply to be counted here. `flatten` has a depth limit of its own,
        # `MAX_DEPTH`, and reports that problem with a clearer message.
        return
    if repeats > MOST_REPEATS:
        raise ValueError(
            f"The batch holds the same lists, tuples or dicts over {MOST_REPEATS:,} times, which "
            "is a pack's limit. Join its small values into tensors."
        )
