"""One file for each method and replication, replaced atomically after every epoch."""

import json
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fmgd_torch.checks import differences
from fmgd_torch.comparing.methods import file_stem
from fmgd_torch.files import latest, replacing

VERSION = 1


def checkpoint_path(out: Path, method: str, replication: int) -> Path:
    return out / "checkpoints" / f"{file_stem(method)}-{replication}.pt"


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    with replacing(path) as scratch:
        try:
            torch.save({"version": VERSION, **_without_numpy(state)}, scratch)
        except RuntimeError as error:  # How torch reports a full disk.
            raise OSError(f"{path} cannot be written ({error}). Free some space.") from error


def load_checkpoint(path: Path, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """The saved state, or None if there is none yet."""
    for scratch in path.parent.glob(f".*.partial.{path.name}"):  # Left by a killed run.
        scratch.unlink()
    path = latest(path)
    if not path.exists():
        return None
    state = read_checkpoint(path)
    _refuse_differences(path.parents[1], state["settings"], settings)
    return state


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The state in this file, if it is whole and of a version that we know."""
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
    path = latest(out / "run.json")
    if not path.exists():
        return
    try:
        saved = dict(json.loads(path.read_bytes())["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not from a run of ours. Choose another folder.") from error
    _refuse_differences(out, {key: saved.get(key) for key in settings}, settings)


def _without_numpy(state: Any) -> Any:
    """A schedule that calls np.cos, say, leaves NumPy scalars that `weights_only` refuses."""
    if type(state) is dict:
        return {key: _without_numpy(value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(_without_numpy, state))
    return state.item() if isinstance(state, np.generic) else state


def _refuse_differences(out: Path, saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    if changed := differences(
        saved, {key: json.loads(json.dumps(current.get(key))) for key in saved}
    ):
        raise ValueError(
            f"{out} holds a run with other settings: {changed}. "
            "Use those settings to continue it, or choose another folder."
        )
