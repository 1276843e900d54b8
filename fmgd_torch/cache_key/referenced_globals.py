"""The globals and class attributes that a user's own code reads.

A script may change those between epochs, as `SIZE = 224`, and new workers would see that.
"""

import dis
import inspect
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

from fmgd_torch.cache_key.code_usage import Usage, below, readers_of, usage_of, usage_of_self
from fmgd_torch.utils.user_code import is_users

Read = tuple[str, Any, Usage]
"""A name, its value, and what the code does with it."""


def surroundings_of(code: FunctionType | type) -> Iterator[Read]:
    """Those of a function, or of the methods by which a class's objects are read or called."""
    if isinstance(code, type):
        if any(map(is_users, code.__mro__)):
            for name, value, usage in _members(code.__name__, code, usage_of_self(code)):
                if not hasattr(type(value), "__get__"):  # Methods and properties come next.
                    yield name, value, usage
            for function in readers_of(code):
                yield from surroundings_of(function)
    elif is_users(code):
        for name in sorted(_globals_named(code.__code__) & code.__globals__.keys()):
            value, usage = code.__globals__[name], usage_of(code.__code__, name)
            if isinstance(value, type | ModuleType):
                yield from _members(name, value, usage)
            else:
                yield name, value, usage


def _members(path: str, owner: type | ModuleType, usage: Usage) -> Iterator[Read]:
    spaces = [vars(space) for space in getattr(owner, "__mro__", [owner]) if is_users(space)]
    for name in sorted(usage.attributes):
        for value in [space[name] for space in spaces if name in space][:1]:
            yield f"{path}.{name}", value, Usage(is_whole=True, altered=below(usage.altered, name))


@lru_cache(4096)
def _globals_named(code: CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*map(_globals_named, filter(inspect.iscode, code.co_consts)))
