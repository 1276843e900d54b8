"""Files that appear whole or not at all."""

import errno
import json
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fmgd_torch.warnings import FMGDWarning, warn

StrPath = str | os.PathLike[str]

# Windows cannot replace a file that a viewer, a spreadsheet or a virus scanner has open.
_REFUSES_OPEN_FILES = os.name == "nt"
_PAUSES = (0, 0.05, 0.2, 0.75)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{secrets.token_hex(4)}.partial.{path.name}")
    try:
        yield scratch
        flush_to_disk(scratch)
        _replace(scratch, path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def scratch_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A temporary folder in `parent`. Any that a killed run left under this prefix goes first."""
    parent.mkdir(parents=True, exist_ok=True)
    for abandoned in parent.glob(f"{prefix}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as scratch:
        yield Path(scratch)


def remedy_for_writing(error: OSError) -> str:
    """What to do about a write that failed with this error."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space, or choose another path."
    if error.errno == errno.EFBIG:
        return "Choose a path on a file system that allows larger files."
    return "Choose a path that you can write to."


def latest(path: Path) -> Path:
    """The file that `replacing(path)` last wrote, which is another if `path` was held open."""
    versions = [version for version in (path, *_alternates(path)) if version.exists()]
    return max(versions, key=lambda version: version.stat().st_mtime_ns, default=path)


def _replace(scratch: Path, path: Path) -> None:
    if not _REFUSES_OPEN_FILES or not path.is_file():
        scratch.replace(path)
        return
    attempts = [(path, pause) for pause in _PAUSES] + [(other, 0) for other in _alternates(path)]
    for target, pause in attempts:
        time.sleep(pause)
        with suppress(PermissionError):
            scratch.replace(target)
            break
    else:
        raise OSError(f"{path} is open in another program, and so are its alternates. Close them.")
    for outdated in set(_alternates(path)) - {target}:
        with suppress(PermissionError):
            outdated.unlink(missing_ok=True)
    if target != path:
        message = f"{path} is open in another program, so its new contents are in {target.name}."
        warn(message, FMGDWarning)


def _alternates(path: Path) -> list[Path]:
    return [path.with_name(f"{path.stem}.while-open-{n}{path.suffix}") for n in (1, 2, 3)]


def flush_to_disk(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")
