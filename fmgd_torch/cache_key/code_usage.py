"""Which attributes a function reads and writes, found by parsing its source code.

A counter, a memo or a file that is opened on first use changes as a dataset is read, although the
data stays the same. Fingerprints leave out whatever the dataset's own code writes to, so that such
changes do not invalidate the cache.
"""

import ast
import inspect
import linecache
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from types import CodeType, FunctionType
from typing import Any

Steps = tuple[str, ...]
"""The attributes and keys that lead to a part of an object: `x.a["b"]` is `("a", "b")`."""
ANY_ITEM = "*"  # This step stands for any subscript that is not a constant.

# A dataset, a transform or a model is used through these methods.
_READERS = ("__getitem__", "__getitems__", "__len__", "__iter__", "__next__", "__call__", "forward")
# A call to a method in `_ALWAYS_ALTER` is taken to modify its object even if its result is used, as
# in `x = queue.pop()`. The other `MUTATORS` count only when the call is a statement by itself,
# because some classes have a method of the same name that just returns a result, like `Tensor.add`.
_ALWAYS_ALTER = {"append", "appendleft", "extend", "setdefault", "pop", "popleft", "popitem"}
MUTATORS = _ALWAYS_ALTER | {"add", "update", "insert", "remove", "discard", "clear", "move_to_end"}


@dataclass
class Usage:
    """What some code does with one variable.

    Attributes:
        attributes: The variable's attributes that the code names.
        is_whole: Whether any part of the object may be used, because the code passes the object on
            or its source is not available.
        altered: The parts of the object that the code writes to.
        edited: Those of the altered parts that it changes in place, and does not just assign.
        texts: The string literals in the code, which may be file names.
    """

    attributes: set[str] = field(default_factory=set)
    is_whole: bool = False
    altered: set[Steps] = field(default_factory=set)
    edited: set[Steps] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)


@lru_cache(4096)
def usage_of(code: CodeType, variable: str) -> Usage:
    """Return what one function does with a variable. The result is shared: do not modify it."""
    linecache.checkcache(code.co_filename)  # The file may have been edited and imported again.
    source = "".join(linecache.getlines(code.co_filename))
    definitions = _definitions(source).get((code.co_firstlineno, code.co_name), [])
    nodes = [node for definition in definitions for node in ast.walk(definition)]
    usage, followed = Usage(is_whole=not nodes), set()
    for node in nodes:
        if isinstance(node, ast.Attribute) and _is_variable(node.value, variable):
            usage.attributes.add(node.attr)
            followed.add(node.value)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            usage.texts.add(node.value)
        if (steps := _steps(_altered_by(node), variable)) is not None:
            usage.altered.add(steps)
            if not isinstance(node, ast.Attribute):
                usage.edited.add(steps)
    usage.is_whole |= any(_is_variable(node, variable) for node in set(nodes) - followed)
    return usage


@lru_cache(1024)
def usage_of_self(kind: type, methods: tuple[str, ...] = _READERS) -> Usage:
    """Return what `methods`, and all the methods and properties they use, do with `self`."""
    total, waiting = Usage(), list(methods)
    while waiting:
        for code in (function.__code__ for function in functions_named(kind, waiting.pop())):
            if not code.co_argcount:
                total.is_whole = True
                continue
            usage = usage_of(code, code.co_varnames[0])
            waiting += usage.attributes - total.attributes
            total.attributes |= usage.attributes
            total.is_whole |= usage.is_whole
            total.altered |= usage.altered - {()}
            total.edited |= usage.edited
            total.texts |= usage.texts
    return total


def readers_of(kind: type) -> list[FunctionType]:
    """Return the functions that run when an object of this class is read or called."""
    names = sorted({*_READERS, *usage_of_self(kind).attributes})
    return [function for name in names for function in functions_named(kind, name)]


def functions_named(kind: type, name: str) -> Iterator[FunctionType]:
    """Yield a method's definitions in the class and its bases, since `super()` may call any."""
    for base in kind.__mro__:
        member: Any = vars(base).get(name)
        if isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if callable(member) and isinstance(member := inspect.unwrap(member), FunctionType):
            yield member


def below(altered: Iterable[Steps], step: str) -> set[Steps]:
    """Return the altered parts that lie under the attribute or key `step`, relative to it."""
    return {steps[1:] for steps in altered if steps[0] in (step, ANY_ITEM)}


@lru_cache(32)
def _definitions(source: str) -> dict[tuple[int, str], list[ast.AST]]:
    """Return a module's functions by their first line and name, as code objects give them."""
    found: dict[tuple[int, str], list[ast.AST]] = defaultdict(list)
    try:
        module = ast.parse(source)
    except (SyntaxError, ValueError):
        return {}
    for node in ast.walk(module):
        if isinstance(node, ast.Lambda):
            found[node.lineno, "<lambda>"].append(node)
        elif isinstance(node, ast.FunctionDef):
            first = node.decorator_list[0] if node.decorator_list else node
            found[first.lineno, node.name].append(node)
    return dict(found)


def _altered_by(node: ast.AST) -> ast.AST | None:
    """Return the expression that this node assigns to, deletes or modifies in place, if any."""
    if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
        return node
    call = node.value if isinstance(node, ast.Expr) else node
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute)):
        return None
    name, receiver = call.func.attr, call.func.value
    # `call is node` means that we were given the call itself and not a statement that consists of
    # it, so its result may be in use. Only the methods in `_ALWAYS_ALTER` count then, since
    # `y = tensor.add(1)` modifies nothing. A call on a subscript does not count either, because
    # `self.rows[i].pop(key)` is a way to read a sample, and the rows must stay in the fingerprint.
    if call is node:
        return (
            receiver if name in _ALWAYS_ALTER and not isinstance(receiver, ast.Subscript) else None
        )
    if name == "shuffle" and call.args:
        return call.args[0]
    return receiver if name in MUTATORS or name in ("add_", "copy_", "fill_") else None


def _steps(node: ast.AST | None, variable: str) -> Steps | None:
    """Return the steps from `variable` to the expression, or None if it starts elsewhere."""
    steps: list[str] = []
    while isinstance(node, ast.Attribute | ast.Subscript):
        if isinstance(node, ast.Attribute):
            steps.append(node.attr)
        elif isinstance(node.slice, ast.Constant):
            steps.append(str(node.slice.value))
        elif steps:
            # The expression is read from right to left, so `steps` is empty at its last subscript.
            # That subscript adds no step, so `memo[key] = x` counts as altering all of `memo`.
            steps.append(ANY_ITEM)
        node = node.value
    return tuple(reversed(steps)) if _is_variable(node, variable) else None


def _is_variable(node: ast.AST | None, variable: str) -> bool:
    """Whether the expression is the variable itself. `super()` counts as `self`."""
    if isinstance(node, ast.Call) and variable == "self":
        return isinstance(node.func, ast.Name) and node.func.id == "super"
    return isinstance(node, ast.Name) and node.id == variable
