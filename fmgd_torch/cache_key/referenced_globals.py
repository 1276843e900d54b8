"""The globals and class attributes that a user's own code reads.

A script may assign `SIZE = 224` between epochs. A plain DataLoader would then yield different
batches, so the cache has to notice the assignment.
"""

import dis
import inspect
from collections import ChainMap
from collections.abc import Iterator
from functools import lru_cache, partial, partialmethod
from types import CodeType, FunctionType, ModuleType
from typing import Any

from fmgd_torch.cache_key.code_usage import Usage, below, readers_of, usage_of, usage_of_self
from fmgd_torch.utils.user_code import is_users

Reference = tuple[str, Any, Usage]
"""A name, its value, and what the code does with it."""

_PARTIALS = partial, partialmethod


def globals_referenced_by(code: FunctionType | type) -> Iterator[Reference]:
    """Yield the globals and class attributes that a function reads, if it is the user's code.

    For a class, this covers the methods that run when its objects are read or called.
    """
    if isinstance(code, type):
        if any(map(is_users, code.__mro__)):
            yield from class_attributes(code, usage_of_self(code))
            for function in readers_of(code):
                yield from globals_referenced_by(function)
    elif is_users(code):
        for name in sorted(_globals_named(code.__code__) & code.__globals__.keys()):
            value, usage = code.__globals__[name], usage_of(code.__code__, name)
            if isinstance(value, type | ModuleType):
                yield from _named_attributes(name, value, usage)
            else:
                yield name, value, usage


def class_attributes(kind: type, usage_of_methods: Usage) -> Iterator[Reference]:
    """Yield the data on the user's class that its methods name, but no methods or properties."""
    for name, value, usage in _named_attributes(kind.__name__, kind, usage_of_methods):
        value = value.__func__ if isinstance(value, staticmethod) else value
        # Methods and properties are recognised by their `__get__`, and skipped. From Python 3.13
        # on, a `functools.partial` has `__get__` too, but it is kept because its arguments are
        # data.
        if isinstance(value, _PARTIALS) or not hasattr(type(value), "__get__"):
            yield name, value, usage


def _named_attributes(path: str, owner: type | ModuleType, usage: Usage) -> Iterator[Reference]:
    """Yield the attributes that the code names on one of the user's classes or modules."""
    spaces = [vars(space) for space in getattr(owner, "__mro__", [owner]) if is_users(space)]
    defined = ChainMap(*spaces)
    for name in sorted(usage.attributes & defined.keys()):
        altered = below(usage.altered, name)
        yield f"{path}.{name}", defined[name], Usage(is_whole=True, altered=altered)


@lru_cache(4096)
def _globals_named(code: CodeType) -> set[str]:
    """Return the names of the globals that the code loads, also in its nested functions."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*map(_globals_named, filter(inspect.iscode, code.co_consts)))
