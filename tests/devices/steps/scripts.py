"""Running the project's scripts, and reading the tables that they write."""

import csv
import json
import math
import runpy
import sys
from itertools import pairwise
from unittest import mock

from tests.devices.running import ROOT


def run_script(name, flags, *more):
    """Run a script in this process, which saves starting torch again."""
    command = [f"scripts/{name}.py", *flags.split(), *map(str, more), "--no-progress"]
    print("$ python", *command)
    with mock.patch.object(sys, "argv", command):
        runpy.run_path(str(ROOT / command[0]), run_name="__main__")


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name, method):
    return [float(row[name]) for row in rows if row["method"] == method]


def checked_curves(out, device, methods, epochs):
    """The rows of a finished comparison, which must be whole and come from `device`."""
    hardware = json.loads((out / "run.json").read_text())["hardware"]
    print("run.json records", hardware)
    assert hardware["device"].startswith(device), f"It ran on {hardware['device']}."
    assert (out / "curves.png").stat().st_size, "The figure is empty."
    rows = read_rows(out / "curves.csv")
    for method in methods:
        losses, seconds = column(rows, "train_loss", method), column(rows, "seconds", method)
        assert len(losses) == epochs, f"{method} ran {len(losses)} of {epochs} epochs."
        assert all(map(math.isfinite, losses)), f"{method} diverged: {losses}"
        assert all(a < b for a, b in pairwise([0, *seconds])), f"{method}'s clock: {seconds}"
    return rows
