"""A virtual environment with only the core dependencies and pytest, made without a network."""

import sysconfig
import tomllib
import venv
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement

from tests.devices.running import ROOT


def make_core_environment(folder):
    """Link the libraries from this environment into a new one, and return its Python."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted, seen = [*map(Requirement, [*project["dependencies"], "pytest"])], set()
    while wanted:
        if (requirement := wanted.pop()) in seen:
            continue
        seen.add(requirement)
        library = distribution(requirement.name)
        for name in {file.parts[0] for file in library.files} - {"..", "__pycache__"}:
            if not (site / name).is_symlink():
                (site / name).symlink_to(library.locate_file(name))
        extras = [{"extra": extra} for extra in ("", *requirement.extras)]
        for needed in map(Requirement, library.requires or ()):
            if needed.marker is None or any(map(needed.marker.evaluate, extras)):
                wanted.append(needed)
    return folder / "bin/python"
