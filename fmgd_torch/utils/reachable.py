"""Walking from a dataset or a transform to all the objects that its code can reach."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

from fmgd_torch.utils.seeding import GENERATORS
from fmgd_torch.utils.user_code import is_users

# Only the first items of a container are visited, since a long one holds data. The total number of
# objects visited is limited too.
_MOST_ITEMS, _MOST_OBJECTS = 64, 20_000


def reachable(owners: Iterable[Any]) -> Iterator[Any]:
    """Yield the owners, what they hold, and the globals that the user's own code names.

    Each object comes once, the nearest first. Numbers and strings come wherever they occur.
    """
    waiting, seen = deque(owners), dict[int, Any]()
    while waiting and len(seen) < _MOST_OBJECTS:
        value = waiting.popleft()
        if value is None or isinstance(value, str | int | float):
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value
            yield value
            # An object that cannot be inspected is treated as holding nothing.
            with suppress(Exception):
                waiting.extend(() if isinstance(value, GENERATORS) else _parts(value))


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, FunctionType):
        yield from value.__defaults__ or ()
        if is_users(value):
            yield from _named_by(value.__code__, value.__globals__)
        yield from (cell.cell_contents for cell in value.__closure__ or ())
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif callable(value) and hasattr(type(value), "__self__"):
        yield from (value.__self__, value.__func__ if isinstance(value, MethodType) else None)
    elif isinstance(value, type):
        for base in filter(is_users, value.__mro__):
            yield from vars(base).values()
    elif isinstance(value, list | tuple | dict):
        yield from islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
    elif not isinstance(value, ModuleType):
        yield type(value)
        yield from vars(value).values()


def _named_by(code: Any, names: dict[str, Any]) -> Iterator[Any]:
    for value in map(names.get, code.co_names):
        yield from map(vars(value).get, code.co_names) if type(value) is ModuleType else [value]
    for inner in code.co_consts:
        if isinstance(inner, type(code)):
            yield from _named_by(inner, names)
