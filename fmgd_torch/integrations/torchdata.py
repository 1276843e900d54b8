"""torchdata, whose loader and samplers iterate as torch's do, but can also be saved."""

from typing import Any


def stands_for(value: Any, kind: type) -> bool:
    """Its classes have torch's names, and some begin with "Stateful"."""
    method = getattr(type(value), "__iter__", None)
    name = getattr(method, "__qualname__", "").removeprefix("Stateful")
    return (
        getattr(method, "__module__", "").startswith("torchdata.")
        and name == f"{kind.__name__}.__iter__"
    )
