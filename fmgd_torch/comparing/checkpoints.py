"""Checkpoints, one for each method and replication, and the checks made before resuming them."""

import json
import pickle
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fmgd_torch.comparing.hardware import machine_name
from fmgd_torch.comparing.history import History, RunKey
from fmgd_torch.comparing.methods import file_stem
from fmgd_torch.utils.checks import differences, read_json
from fmgd_torch.utils.files import latest, replacing

VERSION = 1
_CHECKPOINT_NAME = re.compile(r"[a-z0-9_-]+-\d+\.pt")
# Older checkpoints lack these settings, and are treated as if they had these values.
_LATER_SETTINGS = {"metrics": None, "eval_every": None}


class OtherRunError(ValueError):
    """The folder holds a run that these settings cannot continue."""


def checkpoint_path(out: Path, method: str, replication: int) -> Path:
    return out / "checkpoints" / f"{file_stem(method)}-{replication}.pt"


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        try:
            torch.save({"version": VERSION, **_without_numpy(state)}, scratch)
        except RuntimeError as error:  # torch reports a full or read-only disk as a RuntimeError.
            raise OSError(
                f"{path} cannot be written ({error}). Check that its disk has room, and that you "
                "can write to it."
            ) from error


def read_histories(out: Path) -> dict[RunKey, History]:
    """What each checkpoint in the folder has recorded."""
    histories = [History.from_checkpoint(state) for state in _checkpoints_in(out)]
    for history in histories:
        # A checkpoint from release 0.3.0 names no hardware, so that is read from `run.json`.
        if not history.clock.machines and (hardware := (saved_run(out) or {}).get("hardware")):
            history.clock.machines = [machine_name(hardware)]
    return {(each.rows[0]["method"], each.rows[0]["replication"]): each for each in histories}


def remove_scratch_files(out: Path) -> None:
    """Delete the temporary files that runs left behind when they were killed while saving."""
    for scratch in out.glob("checkpoints/.*.partial.*.pt"):
        scratch.unlink()


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint, refusing a damaged file or an unknown format version."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not check the CRCs.
            if archive.testzip() is not None:
                raise ValueError("it fails its checksum")
        state = torch.load(path, map_location="cpu", weights_only=True)
        version = state["version"]
    except (
        zipfile.BadZipFile,
        pickle.UnpicklingError,
        RuntimeError,
        ValueError,
        KeyError,
    ) as error:
        raise ValueError(
            f"{path} cannot be loaded ({error}). Delete it to train that method from the start."
        ) from error
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade fmgd_torch."
        )
    return state


def refuse_other_run(out: Path, settings: Mapping[str, Any]) -> None:
    """Refuse a folder whose `run.json` disagrees with any of these settings."""
    if (saved := saved_settings(out)) is not None:
        _refuse_differences(out, {key: saved.get(key) for key in settings}, settings)


def refuse_other_histories(
    out: Path, histories: Mapping[RunKey, History], settings: Mapping[str, Any]
) -> None:
    """Refuse checkpoints that disagree with these settings, whatever `run.json` says."""
    for history in histories.values():
        _refuse_differences(out, _LATER_SETTINGS | history.settings, settings)


def refuse_other_schedule(out: Path, epochs: int, rates: Callable[..., list[float]]) -> None:
    """Refuse more epochs unless each checkpoint goes on as if it had always had that many.

    Args:
        rates: `planned_rates`, which takes a checkpoint's state or nothing.
    """
    if (saved_settings(out) or {}).get("epochs") == epochs:
        return
    planned = rates()
    for state in _checkpoints_in(out):
        if state["settings"]["epochs"] < epochs:
            # `rates(state)` loads the checkpoint into a scheduler that was built for the new number
            # of epochs. If that raises an error, the two schedules do not match, so the run is
            # refused just as if the learning rates had differed.
            with suppress(ValueError, RuntimeError):
                if rates(state) == planned[len(state["rows"]) :]:
                    continue
            raise _schedule_error(out, state["settings"]["epochs"], epochs)


def saved_run(out: Path) -> dict[str, Any] | None:
    """The contents of `run.json`, or None if there is none."""
    if not (path := latest(out / "run.json")).exists():
        return None
    try:
        run = read_json(path)
        return run | {"settings": dict(run["settings"])}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged, or not from a run of ours ({error}). Restore it, or choose "
            "another folder."
        ) from error


def saved_settings(out: Path) -> dict[str, Any] | None:
    run = saved_run(out)
    return run and run["settings"]


def remove_run(out: Path, *more: str) -> None:
    """Delete a run's checkpoints and results, and nothing else in its folder."""
    if (saved := saved_settings(out)) is not None and "model" not in saved:
        raise ValueError(f"{out} holds another command's results. Choose another folder.")
    # `run.json` is deleted last, so that an interruption never leaves checkpoints without it.
    results = ("curves.csv", "steps.csv", "curves.png")
    for pattern in ("checkpoints/*-[0-9]*.pt", *results, *more, "run.json"):
        for path in out.glob(pattern):
            path.unlink()


@contextmanager
def offering_overwrite() -> Iterator[None]:
    """Add a hint about `--overwrite` to an `OtherRunError`. Only the commands have that option."""
    try:
        yield
    except OtherRunError as error:
        raise OtherRunError(f"{error} --overwrite deletes it and starts again.") from error


def _checkpoints_in(out: Path) -> Iterator[dict[str, Any]]:
    for path in sorted(out.glob("checkpoints/*.pt")):
        if _CHECKPOINT_NAME.fullmatch(path.name):
            yield read_checkpoint(latest(path))


def _without_numpy(state: Any) -> Any:
    """Convert NumPy scalars to Python numbers, so that `weights_only=True` can load the state.

    A schedule that calls `np.cos`, for example, leaves such scalars in the optimizer's state.
    """
    if type(state) is dict:
        return {key: _without_numpy(value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(_without_numpy, state))
    return state.item() if isinstance(state, np.generic) else state


def _refuse_differences(out: Path, saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse changed settings, except that a run may gain epochs, methods and replications."""
    old, new = dict(saved), json.loads(json.dumps({key: current.get(key) for key in saved}))
    free = [key for key in ("epochs", "replications") if 0 < (old.get(key) or 0) < new.get(key, 0)]
    if old.get("methods") and set(old["methods"]) <= set(new["methods"]):
        free.append("methods")
    free += ["seeds"] * ("replications" in free) + ["rates"] * ("epochs" in free)
    # `loader_processes` is saved only if the user passed a loader rather than a dataset.
    # `num_samples` is then worked out from the loader's batches, and another release may count them
    # differently, so a different `num_samples` does not stop the run from resuming.
    if old.get("loader_processes"):
        free.append("num_samples")
    if changed := differences(_without(free, old), _without(free, new)):
        raise OtherRunError(
            f"{out} holds a run with other settings: {changed}. "
            "Use those settings to continue it, or choose another folder."
        )
    if (rates := old.get("rates")) and rates != new["rates"][: len(rates)]:
        raise _schedule_error(out, old["epochs"], new["epochs"])


def _without(keys: list[str], settings: dict[str, Any]) -> dict[str, Any]:
    rest = {key: value for key, value in settings.items() if key not in keys}
    # Metadata often repeats arguments such as `epochs`, which must be free to change there too.
    if isinstance(rest.get("metadata"), dict):
        rest["metadata"] = _without(keys, rest["metadata"])
    return rest


def _schedule_error(out: Path, before: int, now: int) -> OtherRunError:
    return OtherRunError(
        f"{out} holds a run of {before} epoch(s), which cannot go on to {now}: the longer run has "
        f"another learning rate schedule. Keep to {before}, or choose another folder."
    )
