"""Which studies read which setting, so that no flag is ignored without a word."""

import sys
from collections.abc import Sequence
from typing import get_args

from fmgd_torch.paper.studies.settings import Study, StudySettings

_ALL = set(get_args(Study))
_AT_ONE_POWER = {"convergence", "theory", "beyond", "stratified", "dimension"}
# This dict maps a setting to the studies that use it. Every study uses the unlisted settings.
_READ_BY = {
    "epochs": _ALL - {"sampling-cost"},
    "num_samples": _ALL - {"sampling-cost"},
    "num_features": _ALL - {"dimension"},
    "rates": {"constant-rate", "glm", "theory"},
    "lr": _AT_ONE_POWER | {"schedules", "glm"},
    "powers": {"schedules", "glm", "beyond"},
    "constant_lr": {"convergence", "beyond", "sampling-cost", "stratified", "dimension"},
    "power": _AT_ONE_POWER,
    "variance_reduction_lr": {"beyond"},
    "sizes": {"sampling-cost"},
    "max_timings": {"sampling-cost"},
    "optimizer_rates": {"optimizers"},
    "dimensions": {"dimension"},
    "max_sweep_replications": {"optimizers", "dimension"},
}
_WITH_FAMILIES = ("convergence", "glm", "beyond", "optimizers")


def check_use(studies: Sequence[Study], settings: StudySettings, base: StudySettings) -> None:
    """Refuse a model or a schedule that no study would run, and point out other idle flags.

    Args:
        base: The settings before any flag. A config file may well serve several studies.
    """
    if settings.family:
        own = {study: "logistic" if study == "stratified" else "linear" for study in studies}
        idle = [s for s in studies if s not in _WITH_FAMILIES and settings.family != (own[s],)]
        remedy = f"These studies take it: {', '.join(_WITH_FAMILIES)}."
        _tell(f"--family {' '.join(settings.family)}", idle, studies, remedy)
    if settings.schedule != "polynomial":
        flag = f"--schedule {settings.schedule}"
        remedy = f"Only convergence takes it: fmgd reproduce convergence {flag} --family MODEL."
        _tell(flag, [study for study in studies if study != "convergence"], studies, remedy)
    for name, readers in _READ_BY.items():
        if name == "power" and settings.schedule != "polynomial":
            readers = readers - {"convergence"}
        if getattr(settings, name) != getattr(base, name) and readers.isdisjoint(studies):
            flag = f"--{name.replace('_', '-')}"
            print(f"{flag} has no effect on {', '.join(studies)}. See --help.", file=sys.stderr)


def _tell(flag: str, idle: Sequence[Study], studies: Sequence[Study], remedy: str) -> None:
    if len(idle) == len(studies):
        raise ValueError(f"{flag} cannot apply to {', '.join(idle)}. {remedy}")
    if idle:
        print(f"{flag} has no effect on {', '.join(idle)}.", file=sys.stderr)
