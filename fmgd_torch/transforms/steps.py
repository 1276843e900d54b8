"""Finding a dataset's transforms and their steps, and replacing them in a copy of the dataset."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

from torch import nn
from torch.utils.data import Dataset

from fmgd_torch.transforms import albumentations
from fmgd_torch.transforms.libraries import is_customized
from fmgd_torch.transforms.torchvision import is_compose, is_transform_holder

Step = Callable[..., Any]

# A container longer than this is assumed to hold data and is not searched for transforms, unless it
# holds datasets.
_MOST_TRANSFORMS_IN_A_LIST = 64


def steps_of(transform: Any) -> list[Step]:
    """List the steps that a transform calls in turn, flattening any nested sequences of steps."""
    if is_customized(transform):
        # The transform's hook or replaced method would not run if its steps were called one by one.
        return [transform]
    kind = type(transform)
    call = kind.forward if isinstance(transform, nn.Module) else kind.__call__
    if call is nn.Sequential.forward:
        return [step for part in transform for step in steps_of(part)]
    if is_compose(call):
        return [step for part in transform.transforms for step in steps_of(part)]
    return [transform]


def cuttable_steps(transform: Any) -> list[Step]:
    """List the steps between which a dataset's transform can be cut."""
    return (
        list(transform.transforms) if albumentations.can_be_cut(transform) else steps_of(transform)
    )


def can_cut(transform: Any, inputs: Sequence[Any], keywords: Mapping[str, Any]) -> bool:
    """Whether this call can be made step by step. Only albumentations passes keywords along."""
    if albumentations.can_be_cut(transform):
        return not inputs and "force_apply" not in keywords
    return not keywords


def run_first(
    transform: Any, steps: Sequence[Step], inputs: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Run some of a transform's steps, and return the arguments for the next one."""
    if keywords and steps:
        return inputs, albumentations.run_first(transform, steps, keywords)
    return run_steps(steps, inputs), keywords


def run_rest(
    transform: Any, steps: Sequence[Step], inputs: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    """Run a transform's last steps, and return what the transform would."""
    if keywords:
        return albumentations.run_rest(transform, steps, keywords)
    outputs = run_steps(steps, inputs)
    return outputs if len(outputs) > 1 else outputs[0]


def run_steps(steps: Sequence[Step], inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """Run steps in turn. Several inputs go through each step together, as in torchvision's v2."""
    for step in steps:
        inputs = tuple(step(*inputs)) if len(inputs) > 1 else (step(*inputs),)
    return inputs


def name_of(step: Any) -> str:
    """Return the step's name as reports show it."""
    step = step.func if isinstance(step, partial) else step
    return getattr(step, "__name__", type(step).__name__).strip("<>")


def with_transforms(dataset: Any, replace: Callable[[str, Any], Any]) -> Any:
    """Return a shallow copy of `dataset`, with `replace(name, transform)` for each callable in it.

    Datasets that it wraps are copied too. A transform's name is its attribute path, such as
    ".dataset.transform". A transform that is held twice is replaced once, under its first path.
    """
    done: dict[int, Any] = {}

    def visit(value: Any, name: str) -> Any:
        if id(value) not in done:
            # This early entry ends the recursion if the value refers to itself.
            done[id(value)] = value
            done[id(value)] = replaced(value, name)
        return done[id(value)]

    def replaced(value: Any, name: str) -> Any:
        if _holds_transforms(value):
            old = vars(value)
            new = {key: visit(part, f"{name}.{key}") for key, part in old.items()}
            return value if all(new[key] is old[key] for key in old) else copy_with(value, new)
        if _is_transform(value):
            return replace(name, value)
        if type(value) in (list, tuple, dict) and value:
            first = next(iter(value.values() if type(value) is dict else value))
            if len(value) <= _MOST_TRANSFORMS_IN_A_LIST or isinstance(first, Dataset):
                old = value if type(value) is dict else dict(enumerate(value))
                new = {key: visit(part, f"{name}[{key!r}]") for key, part in old.items()}
                if any(new[key] is not old[key] for key in old):
                    return new if type(value) is dict else type(value)(new.values())
        return value

    return visit(dataset, "")


def _holds_transforms(value: Any) -> bool:
    """Whether `value` is a dataset, or another object whose attributes may be transforms."""
    kind = type(value)
    if not getattr(kind, "__dictoffset__", 0) or isinstance(value, list | tuple | dict | type):
        return False
    is_dataset = isinstance(value, Dataset) or (
        hasattr(kind, "__getitem__") and not callable(value)
    )
    return is_dataset or is_transform_holder(value)


def _is_transform(value: Any) -> bool:
    # PyTorch Geometric's graphs are callable, but are data. Their `keys` method tells them apart
    # from transforms.
    return callable(value) and not isinstance(value, type) and not hasattr(type(value), "keys")


def copy_with(value: Any, attributes: dict[str, Any]) -> Any:
    """Make a shallow copy of `value` that has these attributes.

    `copy.copy` would recurse without end if `__getattr__` forwards to a wrapped dataset.
    """
    kind: Any = type(value)
    copy = object.__new__(_without_finalizer(kind) if hasattr(kind, "__del__") else kind)
    vars(copy).update(attributes)
    return copy


@cache
def _without_finalizer(kind: type) -> type:
    """Make a subclass with an empty `__del__`, so that a copy never closes the original's files."""
    return type(kind.__name__, (kind,), {"__del__": lambda _: None, "__module__": kind.__module__})


class TransformProxy:
    """A proxy that sends a transform's calls to `call`, and forwards all else to the transform."""

    def __init__(self, transform: Any, call: Step) -> None:
        vars(self).update(_transform=transform, _call=call)

    def __call__(self, /, *inputs: Any, **keywords: Any) -> Any:
        return self._call(*inputs, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transform, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._transform, name, value)

    def __bool__(self) -> bool:
        return bool(self._transform)

    def __len__(self) -> int:
        return len(self._transform)

    def __getitem__(self, key: Any) -> Any:
        return self._transform[key]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._transform)
