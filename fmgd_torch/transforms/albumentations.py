"""albumentations' `Compose`, which takes and returns its image and masks by name."""

from collections.abc import Sequence
from typing import Any

from fmgd_torch.utils.classes import class_in_module, is_instance

# A step is random if its class name contains one of these words.
RANDOM_WORDS = ("Rand", "OneOf", "SomeOf")


def ends_pipeline(step: Any) -> bool:
    """Whether the step gives floats or tensors, which are larger to cache and cheap to make."""
    return is_instance(step, "albumentations", "Normalize", "ToFloat", "pytorch.ToTensorV2")


def can_be_cut(transform: Any) -> bool:
    """Whether it is a `Compose` that always runs its steps in turn, and does nothing else."""
    if not _is_compose(transform):
        return False
    keeps_log = getattr(transform, "save_applied_params", False)
    return transform.p >= 1 and not keeps_log and not has_boxes(transform)


def has_boxes(transform: Any) -> bool:
    """Boxes and keypoints have another form between a `Compose`'s steps, so it cannot be cut."""
    return _is_compose(transform) and bool(transform.processors)


def run_first(compose: Any, steps: Sequence[Any], data: dict[str, Any]) -> dict[str, Any]:
    """Run some of the first steps. `force_apply` skips the draw that `run_rest` will make."""
    return _with_steps(compose, steps)(force_apply=True, **data)


def run_rest(compose: Any, steps: Sequence[Any], data: dict[str, Any]) -> dict[str, Any]:
    return _with_steps(compose, steps)(**data)


def _is_compose(transform: Any) -> bool:
    return type(transform) is class_in_module("albumentations", "Compose")


def _with_steps(compose: Any, steps: Sequence[Any]) -> Any:
    """The copy shares the original's generators. `copy.copy` would let it make new ones."""
    part = object.__new__(type(compose))
    vars(part).update(vars(compose), transforms=list(steps))
    return part
