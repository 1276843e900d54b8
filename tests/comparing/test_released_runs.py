"""Run folders that releases wrote open and continue. The files in fixtures/ are never rewritten.

Release 0.3.0 made each folder by `run(name, folder, epochs=2)`, and the `three-epochs.csv` in it is
the `curves.csv` of an unbroken run of three. Release 0.4.0 made its folder by `run_with_steps`, and
there that file is the `steps.csv`.
"""

import csv
import shutil
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from fmgd_torch import Comparison, FixedPartitionSampler, compare

pytestmark = pytest.mark.usefixtures("no_figure")
RUNS = Path(__file__).parents[1] / "fixtures" / "release-0.3.0" / "runs"
RUN_WITH_STEPS = RUNS.parents[1] / "release-0.4.0" / "run"
X = torch.arange(24, dtype=torch.float64).view(12, 2) % 7 / 4 - 0.6
DATA = TensorDataset(X, X[:, :1] - 2 * X[:, 1:])


def ours(mode, seed=0):
    return DataLoader(DATA, batch_sampler=FixedPartitionSampler(DATA, 4, mode=mode, seed=seed))


SAME_METHODS = {
    "stock": lambda: DataLoader(DATA, 4, shuffle=True),
    "named": lambda: {"a": ours("replacement"), "b": ours("shuffled", 1)},
}
OTHER_METHODS = {
    "fixed-sampler": lambda: ours("fixed"),
    "replacement": lambda: DataLoader(DATA, 4, sampler=RandomSampler(DATA, replacement=True)),
}


def run(name, out, epochs, activation=torch.relu, **options):
    class Net(nn.Linear):
        def forward(self, x):
            return super().forward(activation(x))

    def make_model():
        model = Net(2, 1, dtype=torch.float64)
        nn.utils.vector_to_parameters(torch.ones(3, dtype=torch.float64), model.parameters())
        return model

    loader = (SAME_METHODS | OTHER_METHODS)[name]()
    options |= {"lr": 0.1, "validation": DataLoader(DATA, 6), "device": "cpu", "progress": False}
    replications = 2 if name in SAME_METHODS else 1
    return compare(
        make_model, loader, F.mse_loss, epochs=epochs, replications=replications, out=out, **options
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", SAME_METHODS | OTHER_METHODS)
def test_it_opens(name):
    result = Comparison.load(RUNS / name)
    assert {row["epoch"] for row in result.rows} == {1, 2}
    assert str(result).startswith("After 2 epoch(s)")
    assert list(result.plot("step", ax=Figure().gca()).lines[0].get_xdata()) == [0, 3, 6]


@pytest.mark.parametrize("name", SAME_METHODS)
def test_it_continues_as_that_release_would(name, tmp_path):
    shutil.copytree(RUNS / name, tmp_path, dirs_exist_ok=True)
    with (tmp_path / "three-epochs.csv").open() as file:
        expected = [float(row["val_loss"]) for row in csv.DictReader(file)]
    assert [row["val_loss"] for row in run(name, tmp_path, 3).rows] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "activation", "reason"),
    [
        ("fixed-sampler", torch.relu, "run of sFMGD from an earlier release"),
        ("replacement", torch.relu, "run of FMGD and sFMGD from an earlier release"),
        ("stock", torch.sigmoid, "has been edited"),
    ],
)
def test_another_meaning_or_model_is_refused_and_nothing_is_lost(
    name, activation, reason, tmp_path
):
    shutil.copytree(RUNS / name, tmp_path, dirs_exist_ok=True)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=reason):
        run(name, tmp_path, 3, activation)
    assert contents(tmp_path) == before


def run_with_steps(out, epochs):
    return run(
        "fixed-sampler",
        out,
        epochs,
        metrics={"error": F.l1_loss},
        monitor="val_error",
        greater_is_better=False,
        eval_every=2,
    )


def test_a_run_with_metrics_and_steps_opens_and_continues(tmp_path):
    shutil.copytree(RUN_WITH_STEPS, tmp_path, dirs_exist_ok=True)
    saved = Comparison.load(tmp_path)
    assert saved.verdict["measure"] == "val_error"
    assert {row["step"] for row in saved.step_rows} == {0, 2, 4, 6}
    with (tmp_path / "three-epochs.csv").open() as file:
        expected = [float(row["val_error"]) for row in csv.DictReader(file)]
    rows = run_with_steps(tmp_path, 3).step_rows
    assert [row["val_error"] for row in rows] == pytest.approx(expected)
