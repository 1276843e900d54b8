"""What is known about a step from its class, over all the supported libraries."""

from functools import cache
from types import FunctionType
from typing import Any

from torch import nn

from fmgd_torch.transforms import albumentations, timm, torchvision
from fmgd_torch.utils.classes import class_in_module

_TO_FLOAT = (*torchvision.TO_FLOAT, *timm.TO_FLOAT)
# These steps give a tensor, of floats or of bytes.
TO_TENSOR = (*_TO_FLOAT, *torchvision.TO_BYTE_TENSOR)
_RANDOM_WORDS = {*torchvision.RANDOM_WORDS, *timm.RANDOM_WORDS, *albumentations.RANDOM_WORDS}
_PACKAGES = "torchvision.", "timm."


def known_name(step: Any) -> str:
    """Return the name of the library class whose documented work this step does, or else "".

    A class of the same name from elsewhere does not count. Nor does a subclass, or a step that has
    a hook or a replaced method.
    """
    kind = type(step)
    modules = timm.MODULES if kind.__name__ in timm.NAMES else torchvision.MODULES
    is_exact = any(kind is class_in_module(module, kind.__name__) for module in modules)
    if not is_exact or is_customized(step):
        return ""
    methods = (getattr(member, "__func__", member) for member in _members(kind))
    is_patched = any(
        isinstance(method, FunctionType)
        and not method.__globals__.get("__name__", "").startswith(("torch.", *_PACKAGES))
        for method in methods
    )
    return "" if is_patched else kind.__name__


def is_customized(step: Any) -> bool:
    """Whether the step has a hook or a method of its own, and may differ from its class."""
    kind: type = type(step)
    own = getattr(step, "__dict__", {})
    has_hooks = any(own.get(name) for name in ("_forward_hooks", "_forward_pre_hooks"))
    return has_hooks or any(callable(own[name]) for name in own.keys() & _names(kind))


def only_returns(step: Any) -> bool:
    """Whether the step is known to alter nothing, and to run none of the user's code."""
    has_parts = hasattr(step, "transforms") or hasattr(step, "lambd")
    return bool(known_name(step)) and not has_parts and not getattr(step, "inplace", False)


def gives_floats(step: Any) -> bool:
    """Whether the step converts a photo to floats, which makes it four times as large."""
    return known_name(step) in _TO_FLOAT or albumentations.ends_pipeline(step)


def is_cheap(step: Any) -> bool:
    """Whether the step costs so little that rerunning it is better than caching floats."""
    return known_name(step) in (*_TO_FLOAT, *torchvision.CHEAP) or albumentations.ends_pipeline(
        step
    )


def is_known_random(step: Any) -> bool:
    """Whether the step's class name says that it is random.

    Watching the generators can miss such a step: a random crop draws nothing for a photo that
    already has the size of the crop. The name is enough here, since a mistake only caches less.
    """
    kind = type(step)
    return kind.__module__.startswith((*_PACKAGES, "albumentations.")) and any(
        word in kind.__name__ for word in _RANDOM_WORDS
    )


def _members(kind: type) -> list[Any]:
    bases = (base for base in kind.__mro__ if base not in (nn.Module, object))
    return [member for base in bases for member in vars(base).values()]


@cache
def _names(kind: type) -> set[str]:
    return set(dir(kind))
