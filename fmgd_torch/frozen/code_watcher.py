"""Noticing that the code of a captured forward pass has changed.

Dynamo's guards assume that a class keeps its methods, and a function its code. Neither holds after
`Net.forward = f`, under IPython's `%autoreload`, or when Accelerate wraps a model's `forward`.
"""

import sys
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from operator import attrgetter, call, is_
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import nn

from fmgd_torch.utils.user_code import is_users

# Only this many items of a list, tuple or dict are searched for functions. A longer one most likely
# holds data rather than code, and searching all of it would be slow.
_MOST_ITEMS = 64


class CodeWatcher:
    """Remembers the functions that a module's call can reach, and the names that lead to them.

    The search is made once. `has_changed` only compares identities, so each call can afford it.
    """

    def __init__(self, module: nn.Module) -> None:
        search = _Search(module)
        self._getters = [namespace.get for namespace, _ in search.bindings.values()]
        self._names = [name for _, name in search.bindings.values()]
        self._functions = search.functions
        self._captured = list(self._current())

    def has_changed(self) -> bool:
        return not all(map(is_, self._current(), self._captured))

    def _current(self) -> Iterator[Any]:
        return chain(
            map(call, self._getters, self._names), map(attrgetter("__code__"), self._functions)
        )


class _Search:
    """Follows the names in a forward pass's code, without running any of it.

    Code does not say whose attribute a name is, so each name is tried on every object found.

    Attributes:
        functions: The functions that were reached.
        bindings: Each namespace and name that leads to code, or would if the name were set there.
    """

    def __init__(self, module: nn.Module) -> None:
        self.functions: list[FunctionType] = []
        self.bindings: dict[tuple[int, str], tuple[Mapping[str, Any], str]] = {}
        self._names = {"forward", "__call__", "_forward_hooks", "_forward_pre_hooks", "__wrapped__"}
        self._owners: list[Any] = []
        self._waiting: list[Any] = [module]
        seen = {}  # `seen` keeps the values alive, so that their ids are not reused.
        while self._waiting:
            while self._waiting:
                if id(value := self._waiting.pop()) not in seen:
                    seen[id(value)] = value
                    self._visit(value)
            for owner in self._owners:
                self._look_up(owner)
            self._waiting = [value for value in self._waiting if id(value) not in seen]

    def _visit(self, value: Any) -> None:
        # `isinstance` is avoided because it also reads `value.__class__`. A proxy object may define
        # that as a property, and this search must not run the user's code.
        kind = type(value)
        if kind is FunctionType:
            self._read(value)
        elif kind is MethodType:
            self._waiting += [value.__func__, value.__self__]
        elif kind in (staticmethod, classmethod):
            self._waiting.append(value.__func__)
        elif kind is property:
            self._waiting.append(value.fget)
        elif kind is partial:
            self._waiting += [value.func, value.args, value.keywords]
        elif kind in (list, tuple, dict, OrderedDict):
            items = value.values() if isinstance(value, dict) else value
            self._waiting += islice(items, _MOST_ITEMS)
        elif issubclass(kind, nn.Module):
            self._owners.append(value)
            # Replacing a submodule counts as a change, because the new one has other attributes to
            # watch.
            children = vars(value).get("_modules", {})
            self.bindings |= {(id(children), name): (children, name) for name in children}
            self._waiting += children.values()
        elif is_users(value if issubclass(kind, type) else kind) or _is_wrapper(value):
            self._owners.append(value)

    def _read(self, function: FunctionType) -> None:
        self.functions.append(function)
        self._waiting += [function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():  # A decorator's closure holds the wrapped function.
            with suppress(ValueError):  # The cell is empty.
                self._waiting.append(cell.cell_contents)
        if _is_machinery(function):
            return
        names = set(_names_in(function.__code__))
        self._names |= names
        # `scopes` lists the namespaces in which the function's names are looked up, and it grows
        # during the loop. If the function calls `helpers.f(x)`, the module `helpers` is found among
        # the globals, and its namespace is appended so that `f` is found there.
        scopes = [function.__globals__]
        for scope in scopes:
            for name in names & scope.keys():
                self._follow(name, [(id(scope), scope)])
                value = scope[name]
                if type(value) is ModuleType and id(vars(value)) not in map(id, scopes):
                    scopes.append(vars(value))

    def _look_up(self, owner: Any) -> None:
        places = owner.__mro__ if isinstance(owner, type) else (owner, *type(owner).__mro__)
        namespaces = [(id(place), getattr(place, "__dict__", {})) for place in places]
        is_layer = issubclass(type(owner), nn.Module)
        for name in set().union(*(self._names & namespace.keys() for _, namespace in namespaces)):
            # A name is normally watched on the object as well as on its classes, since an attribute
            # set on the object would override the method. For the methods that every layer inherits
            # from `nn.Module`, such as `to` and `float`, only the classes are watched. Watching
            # these on every layer would make `has_changed`, which runs in each call, much slower.
            is_stock = name != "forward" and name in vars(nn.Module)
            self._follow(name, namespaces[1:] if is_layer and is_stock else namespaces)

    def _follow(self, name: str, namespaces: list[tuple[int, Mapping[str, Any]]]) -> None:
        values = [namespace[name] for _, namespace in namespaces if name in namespace]
        self._waiting += values
        if any(map(_is_code, values)):
            self.bindings |= {(key, name): (namespace, name) for key, namespace in namespaces}


def _is_code(value: Any) -> bool:
    return callable(value) or type(value) in (classmethod, property)


def _is_wrapper(value: Any) -> bool:
    """Whether the value is an object that wraps a function, as Accelerate's `forward` does."""
    return callable(value) and "__wrapped__" in getattr(value, "__dict__", ())


def _is_machinery(function: FunctionType) -> bool:
    """Whether the function belongs to Python or torch, and not to one of torch's layers.

    Following the names in such a function would lead the search through the whole library.
    """
    module = function.__globals__.get("__name__", "")
    if module.startswith("torch.nn.modules."):
        return module == nn.Module.__module__
    package = module.partition(".")[0]
    return package == "torch" or (package in sys.stdlib_module_names and not is_users(function))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
