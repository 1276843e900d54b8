"""Finding a dataset's transforms and their steps, and putting others in their place."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from torch import nn
from torch.utils.data import Dataset

Step = Callable[..., Any]

_MOST_TRANSFORMS_IN_A_LIST = 64
_RANDOM_NAMES = ("Rand", "AutoAugment", "TrivialAugment", "AugMix", "Jitter", "Elastic", "Gaussian")


def steps_of(transform: Any) -> list[Step]:
    """What a `Compose` or an `nn.Sequential` calls in turn, however they are nested."""
    kind = type(transform)
    call = kind.forward if isinstance(transform, nn.Module) else kind.__call__
    owner = getattr(call, "__module__", None) or "", getattr(call, "__qualname__", "").split(".")[0]
    if call is nn.Sequential.forward:
        return [step for part in transform for step in steps_of(part)]
    if owner[0].startswith("torchvision.") and owner[1] == "Compose":
        return [step for part in transform.transforms for step in steps_of(part)]
    return [transform]


def run_steps(steps: Sequence[Step], inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """As v2's `Compose` does, several inputs go through each step together."""
    for step in steps:
        inputs = tuple(step(*inputs)) if len(inputs) > 1 else (step(*inputs),)
    return inputs


def name_of(step: Any) -> str:
    step = step.func if isinstance(step, partial) else step
    return getattr(step, "__name__", type(step).__name__).strip("<>")


def library_name(step: Any) -> str:
    """The class of a step that is torchvision's or timm's own, and otherwise nothing."""
    kind = type(step)
    return kind.__name__ if kind.__module__.startswith(("torchvision.", "timm.")) else ""


def is_known_random(step: Any) -> bool:
    """A probe may miss these: `RandomCrop` draws nothing for a photo that has its size."""
    return any(name in library_name(step) for name in _RANDOM_NAMES)


def with_transforms(dataset: Any, replace: Callable[[str, Any], Any]) -> Any:
    """A shallow copy of `dataset`, with `replace(name, transform)` for each callable in it.

    Wrapped datasets are copied too. A transform that is held twice is replaced once, under the
    name of its first place, such as ".dataset.transform".
    """
    done: dict[int, Any] = {}

    def visit(value: Any, name: str) -> Any:
        if id(value) not in done:
            done[id(value)] = value  # It may refer to itself.
            done[id(value)] = replaced(value, name)
        return done[id(value)]

    def replaced(value: Any, name: str) -> Any:
        if _holds_transforms(value):
            old = vars(value)
            new = {key: visit(part, f"{name}.{key}") for key, part in old.items()}
            return value if all(new[key] is old[key] for key in old) else _copy_with(value, new)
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
    kind = type(value)
    if not getattr(kind, "__dictoffset__", 0) or isinstance(value, list | tuple | dict | type):
        return False
    is_dataset = isinstance(value, Dataset) or (
        hasattr(kind, "__getitem__") and not callable(value)
    )
    return is_dataset or library_name(value) == "StandardTransform"


def _is_transform(value: Any) -> bool:
    # PyG's graphs are callable, and have keys.
    return callable(value) and not isinstance(value, type) and not hasattr(type(value), "keys")


def _copy_with(value: Any, attributes: dict[str, Any]) -> Any:
    """Not `copy.copy`, which a `__getattr__` that asks a wrapped dataset sends into a loop."""
    kind: Any = type(value)
    copy = object.__new__(_without_finalizer(kind) if hasattr(kind, "__del__") else kind)
    vars(copy).update(attributes)
    return copy


@cache
def _without_finalizer(kind: type) -> type:
    """A copy must not close the files that it shares with the user's dataset."""
    return type(kind.__name__, (kind,), {"__del__": lambda _: None, "__module__": kind.__module__})


class StandIn:
    """Takes the calls of a transform, and is like that transform in all else."""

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
