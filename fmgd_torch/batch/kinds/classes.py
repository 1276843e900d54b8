"""Naming a class, and finding it again without importing what a pack names."""

import importlib
from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

from fmgd_torch.utils.classes import class_in_module

# Reading a pack may import these modules and no others, so that a pack cannot run arbitrary code.
# One is imported when a stored class belongs to it or to one of its submodules.
_KNOWN_MODULES = (
    "torchvision.tv_tensors",
    "torch_geometric.data",
    "torch_geometric.edge_index",
    "transformers.feature_extraction_utils",
    "transformers.image_processing_base",
    "transformers.modeling_outputs",
)
# The classes that this process has packed or found are remembered here, because one that is defined
# inside a function cannot be looked up in its module.
_met: WeakValueDictionary[tuple[str, str], type] = WeakValueDictionary()


class MissingClass(Exception):
    """A batch cannot be rebuilt in this program. The text says what is lacking, and the remedy."""


def class_name(cls: type) -> list[str]:
    # A spawned worker runs the main script as `__mp_main__`, but its classes are the same ones.
    return ["__main__" if cls.__module__ == "__mp_main__" else cls.__module__, cls.__qualname__]


def remembered_name(cls: type) -> list[str]:
    module, name = class_name(cls)
    _met[module, name] = cls
    return [module, name]


def find_class(module: str, name: str) -> type:
    found = class_in_module(module, name) or _met.get((module, name))
    if found is None:
        for known in _KNOWN_MODULES:
            if f"{module}.".startswith(f"{known}."):
                with suppress(ImportError):
                    importlib.import_module(known)
        found = class_in_module(module, name) or _among_loaded_classes(module, name)
    if found is None:
        raise MissingClass(
            f"objects of {module}.{name}, a class that this program has not loaded. A pack never "
            "imports code: import or define the class before reading, or rebuild the pack."
        )
    _met[module, name] = found
    return found


def library(name: str) -> Any:
    """Import the package that a kind needs. `name` is fixed in our code, and never from a pack."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingClass(
            f"objects of {name}, which cannot be imported ({error}). Install it to read them."
        ) from error


def _among_loaded_classes(module: str, name: str) -> type | None:
    if "<locals>" not in name:
        return None
    waiting: list[type] = [object]
    seen = set()
    while waiting:
        cls = waiting.pop()
        if cls.__qualname__ == name and class_name(cls) == [module, name]:
            return cls
        if id(cls) not in seen:
            seen.add(id(cls))
            waiting += type.__subclasses__(cls)
    return None
