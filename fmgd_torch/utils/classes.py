"""Recognising the classes of optional libraries without importing those libraries."""

import sys
from typing import Any


def class_in_module(module: str, name: str) -> type | None:
    """The class of that dotted name, if its module has been imported."""
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        # `getattr` would make a lazy module import its contents.
        found = getattr(found, "__dict__", {}).get(part)
    return found if isinstance(found, type) else None


def is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance` for the classes of a package that may not be loaded."""
    if module not in sys.modules:
        return False
    return any(isinstance(value, class_in_module(module, name) or ()) for name in names)
