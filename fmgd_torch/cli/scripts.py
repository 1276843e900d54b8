"""What `scripts/train_linear.py` and `scripts/train_glm.py` share."""

import sys
from collections.abc import Collection
from dataclasses import field, fields, make_dataclass
from pathlib import Path
from typing import Any

from tyro.conf import Suppress

from fmgd_torch.cli import run_command
from fmgd_torch.cli.reproduce import ReproduceCommand
from fmgd_torch.paper.studies.settings import Study, StudySettings

_NoFlag = Suppress[object]
_ALWAYS_SHOWN = (
    *("replications", "epochs", "num_samples", "num_features", "batch_size"),
    *("rates", "lr", "powers", "seed", "device"),
)


def run_script(
    name: str, summary: str | None, studies: tuple[Study, ...], own_flags: Collection[str]
) -> None:
    """Run `fmgd reproduce` on these studies as train_NAME.py, which writes to runs/NAME."""
    arguments = sys.argv[1:]
    settings: Any = StudySettings
    # The help hides the flags of other studies. They are still accepted, so that commands written
    # for earlier releases keep working.
    if {"-h", "--help"} & set(arguments):
        hidden = [f for f in fields(settings) if f.name not in (*_ALWAYS_SHOWN, *own_flags)]
        settings = _variant(settings, None, [(f.name, _NoFlag, f.default) for f in hidden])
    changes = [
        ("studies", _NoFlag, studies),
        ("out", Path, Path("runs", name)),
        ("settings", settings, field(default_factory=settings)),
    ]
    run_command(_variant(ReproduceCommand, summary, changes), f"train_{name}.py", arguments)


def _variant(base: type, doc: str | None, changes: list[Any]) -> type:
    """A subclass of a dataclass, with other types and defaults for some of its fields."""
    namespace = {"__doc__": doc or base.__doc__}
    return make_dataclass(base.__name__, changes, bases=(base,), namespace=namespace, frozen=True)
