"""Telling the files of installed libraries from the user's own, wherever they are installed."""

import csv
import os
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path

_STANDARD_LIBRARY = Path(os.path.realpath(sysconfig.get_path("stdlib")))


@cache
def is_library_file(filename: str) -> bool:
    """Whether the file is part of Python or of an installed package, other than an editable one."""
    if filename.startswith("<"):
        return filename.startswith("<frozen")
    paths = {Path(filename), Path(os.path.realpath(filename))}
    return any(map(_is_installed, paths))


def _is_installed(path: Path) -> bool:
    if path.is_relative_to(_STANDARD_LIBRARY) or {"site-packages", "dist-packages"} & {*path.parts}:
        return True
    # `pip install --target` can install into any folder, even one that holds the user's own files.
    # So a file there counts as installed only if a package's RECORD lists it.
    folders = {Path(os.path.realpath(entry)) for entry in sys.path}.intersection(path.parents)
    return any(path.relative_to(folder).as_posix() in _installed_in(folder) for folder in folders)


@cache
def _installed_in(folder: Path) -> set[str]:
    """The files listed in the RECORD of each package that is installed in this folder."""
    files: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with suppress(OSError, ValueError, csv.Error), record.open(encoding="utf-8") as lines:
            files.update(row[0] for row in csv.reader(lines) if row)
    return files
