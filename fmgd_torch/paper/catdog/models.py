"""What `--model` names: the paper's network, a light one, or a function of the user's."""

import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from fmgd_torch.paper.catdog.network import SIDE, CatDogNet
from fmgd_torch.utils.checks import quoted
from fmgd_torch.utils.memory import CPU
from fmgd_torch.utils.seeding import seeded

# A model builder takes the number of classes.
MakeModel = Callable[[int], nn.Module]
# For a network given as `--model module:function`, a run's saved settings hold this word and not
# the function's name. Loading a checkpoint then never imports code that the checkpoint chose.
CUSTOM = "custom"


def light_network(num_classes: int) -> nn.Module:
    """Three convolutions, whose step on a CPU costs about as much as decoding its photos."""
    return nn.Sequential(
        nn.Conv2d(3, 16, 4, stride=4),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 32, 3, padding=1),
        nn.BatchNorm2d(32),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(32, 64, 3, padding=1),
        nn.BatchNorm2d(64),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(64, num_classes),
    )


BUILT_IN: dict[str, MakeModel] = {"paper": CatDogNet, "light": light_network}


def find_model(name: str) -> MakeModel:
    """A built-in network, or the function that `module:function` names."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    module_name, _, function_name = name.partition(":")
    parts = module_name.split(".")
    if not all(map(str.isidentifier, [*parts, function_name])) or parts[-1] == "py":
        raise ValueError(
            f"--model {quoted(name)} is not paper, light or module:function. For the function "
            "make_model in the working folder's net.py, write --model net:make_model."
        )
    # Unlike `python -m`, an installed command does not look in the working folder.
    sys.path.insert(0, str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise ImportError(
            f"--model {name}: importing {module_name} raised {type(error).__name__}: {error}. It "
            f"must be installed or lie in {Path.cwd()}, and `import {module_name}` must work there."
        ) from error
    if not callable(function := getattr(module, function_name, None)):
        raise ValueError(
            f"--model {name}: {getattr(module, '__file__', None) or module_name} has no function "
            f"{function_name}. Define one that takes the number of classes and returns a module."
        )
    return function


def build(make_model: MakeModel, num_classes: int) -> nn.Module:
    if isinstance(make_model, nn.Module):
        raise ValueError("it is a model, and must be a function that builds one")
    try:
        inspect.signature(make_model).bind(num_classes)
    except TypeError:  # torchvision's builders take the number by keyword only.
        return make_model(num_classes=num_classes)  # type: ignore[call-arg]
    return make_model(num_classes)


def as_floats(photos: Tensor) -> Tensor:
    """A pack holds bytes, and a network gets floats from 0 to 1."""
    return photos if photos.is_floating_point() else photos.to(torch.get_default_dtype()).div_(255)


def forward(model: nn.Module, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    photos, labels = batch
    return model(as_floats(photos)), labels


def check_model(name: str, make_model: MakeModel, num_classes: int) -> None:
    """Try a user's network on two photos, before any photo is packed or any run deleted."""
    remedy = (
        "The function must take the number of classes, and return a module that maps photos of "
        f"shape (n, 3, {SIDE}, {SIDE}) to a tensor with a logit for each class."
    )
    try:
        with seeded(0, CPU), torch.no_grad():
            model = build(make_model, num_classes)
            if not isinstance(model, nn.Module):
                raise TypeError(f"it returned {type(model).__name__}, not an nn.Module")
            logits = model.cpu().train()(torch.rand(2, 3, SIDE, SIDE))
    except Exception as error:
        raise ValueError(
            f"--model {name} fails with {type(error).__name__}: {error}. {remedy}"
        ) from error
    found = tuple(logits.shape) if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
    if found != (2, num_classes):
        raise ValueError(
            f"--model {name} gives {found} for 2 photos of {num_classes} classes. {remedy}"
        )
