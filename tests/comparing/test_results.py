"""A result's figures, and reading it back from its folder."""

from functools import partial

import matplotlib as mpl
import numpy as np
import pytest
import torch.nn.functional as F
from matplotlib import pyplot
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader

from fmgd_torch import Comparison
from fmgd_torch.comparing.curves import curves_figure
from tests.comparing.problem import CLASSES, REGRESSION, Noise, constant_model, without_seconds
from tests.comparing.test_compare import run

SPREAD = {"$pread": lambda outputs, targets: outputs.std()}


@pytest.fixture(scope="module")
def result():
    options = {"validation": CLASSES, "metrics": SPREAD, "eval_every": 2, "replications": 2}
    loader = DataLoader(CLASSES, 8)
    return run(partial(nn.Linear, 3, 3), loader, F.cross_entropy, batch_size=None, lr=1, **options)


def mean_curve(rows, method, column):
    own = [row[column] for row in rows if row["method"] == method]
    return np.reshape(own, (2, -1)).mean(0)


def test_plot_draws_each_methods_mean(result):
    panel = result.plot("step", "val_loss", Figure().gca())
    assert [line.get_label() for line in panel.lines] == ["FMGD", "sFMGD", "SMGD"]
    for line, method in zip(panel.lines, result.settings["methods"], strict=True):
        assert list(line.get_xdata()) == list(range(0, 15, 2))
        assert line.get_ydata() == pytest.approx(mean_curve(result.step_rows, method, "val_loss"))
    by_clock = result.plot("seconds", "train_loss", Figure().gca()).lines[0]
    assert by_clock.get_xdata()[1:] == pytest.approx(mean_curve(result.rows, "fmgd", "seconds"))


def test_plot_by_default_draws_the_judged_column_on_a_figure_of_pyplots(result):
    mpl.use("agg")
    panel = result.plot()
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Epoch", "Validation accuracy")
    assert panel.figure is pyplot.gcf()
    pyplot.close(panel.figure)
    with pytest.raises(ValueError, match=r"y must be one of .*'val_\$pread', not 'auc'"):
        result.plot(y="auc")
    with pytest.raises(ValueError, match="x must be one of"):
        result.plot(x="time")


def test_curves_start_at_the_untrained_model_and_the_axis_fits_the_rest():
    result = run(epochs=6)
    panel = result.plot("step", ax=Figure().gca())
    start = F.mse_loss(constant_model()(REGRESSION.tensors[0]), REGRESSION.tensors[1]).item()
    for line in panel.lines:
        assert list(line.get_xdata()) == list(range(0, 43, 7))
        assert line.get_ydata()[0] == pytest.approx(start)
    trained, (low, high) = [row["train_loss"] for row in result.rows], panel.get_ylim()
    assert low < min(trained) < max(trained) < high < start


def test_the_axis_shows_a_start_that_does_not_flatten_the_curves():
    panel = run(epochs=4, lr=0.001).plot(ax=Figure().gca())
    low, high = panel.get_ylim()
    assert all(low < value < high for line in panel.lines for value in line.get_ydata())


def test_a_second_result_is_in_view_on_axes_that_zoomed_in_on_the_first():
    panel = run(epochs=6).plot(ax=Figure().gca())
    second = run(epochs=4, lr=0.001)
    low, high = second.plot(ax=panel).get_ylim()
    assert all(low < row["train_loss"] < high for row in second.rows)


def test_the_figure_has_each_measure_its_differences_and_seconds_if_they_are_judged(result):
    panels = curves_figure(result).axes
    assert [panel.get_ylabel() for panel in panels[::3]] == [
        "Training loss",
        "Validation loss",
        "Validation accuracy",
        r"Validation \$pread",
    ]
    assert [panel.get_xlabel() for panel in panels[:3]] == ["Step", "Step", "Seconds of training"]
    fmgd, sfmgd = (mean_curve(result.step_rows, name, "train_loss") for name in ("fmgd", "sfmgd"))
    assert panels[1].lines[0].get_ydata() == pytest.approx(fmgd - sfmgd)
    assert [panel.get_xlabel() for panel in curves_figure(run()).axes] == ["Epoch", "Epoch"]


def test_a_notebook_shows_the_table_as_text_and_the_figure():
    shown = run(dataset={"<b>": DataLoader(REGRESSION, 8)}, batch_size=None)._repr_html_()
    assert "&lt;b&gt;" in shown
    assert "<b>" not in shown
    assert "data:image/png;base64,iVBOR" in shown


def test_a_saved_result_loads_as_it_was(result, tmp_path, no_figure):
    result.save(tmp_path)
    assert Comparison.load(tmp_path) == result
    names = ["=1+1", "'quoted", "1.0", 'a,"b"']
    named = run(dataset=dict.fromkeys(names, DataLoader(REGRESSION, 8)), batch_size=None)
    named.save(tmp_path)
    assert Comparison.load(tmp_path) == named
    assert not (tmp_path / "steps.csv").exists()
    diverged = run(lr=1e20, validation=REGRESSION, out=tmp_path / "diverged")
    assert str(Comparison.load(tmp_path / "diverged")) == str(diverged)


def test_a_csv_that_a_spreadsheet_saved_loads_and_a_damaged_one_is_refused(
    result, tmp_path, no_figure
):
    result.save(tmp_path)
    header, *lines = (path := tmp_path / "curves.csv").read_text().splitlines(keepends=True)
    path.write_text("".join([header, *reversed(lines)]), encoding="utf-8-sig", newline="\r\n")
    assert Comparison.load(tmp_path) == result
    whole = "".join([header, *lines])
    for damaged in (whole[:-3], header + lines[0], whole.replace(",", ";"), ""):
        path.write_text(damaged)
        with pytest.raises(ValueError, match=r"curves\.csv is not as the run wrote it"):
            Comparison.load(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"not a folder with a run\.json"):
        Comparison.load(path)


def test_ctrl_c_leaves_the_curves_so_far(tmp_path):
    options = {"eval_every": 2, "validation": REGRESSION}
    whole = run(augment=Noise(), **options)
    for stop_after, rows, step_rows in ((1 + 6, 0, 3), (1 + 21 + 10, 4, 11 + 5)):
        with pytest.raises(KeyboardInterrupt):
            run(augment=Noise(stop_after), out=tmp_path, **options)
        so_far = Comparison.load(tmp_path)
        assert without_seconds(so_far.rows) == without_seconds(whole.rows[:rows])
        assert without_seconds(so_far.step_rows) == without_seconds(whole.step_rows[:step_rows])
        assert "unfinished" in str(so_far)
        (tmp_path / "curves.png").unlink()
    run(augment=Noise(), out=tmp_path, **options)
    assert without_seconds(Comparison.load(tmp_path).step_rows) == without_seconds(whole.step_rows)


def test_a_run_that_is_going_on_loads_from_its_checkpoints(tmp_path, no_figure):
    seen = []
    whole = run(out=tmp_path, callback=lambda row: seen.append(Comparison.load(tmp_path)))
    assert [each.rows for each in seen] == [whole.rows[: count + 1] for count in range(9)]
    assert len(seen[4].plot(ax=Figure().gca()).lines) == 3


def test_the_command_takes_eval_every_and_its_folder_loads(tmp_path, fmgd, no_figure):
    command = ["compare", "--out", tmp_path, "--epochs", 1, "--replications", 1]
    printed = fmgd(*command, "--eval-every", 25)[1]
    result = Comparison.load(tmp_path)
    assert str(result) in printed
    assert [row["step"] for row in result.step_rows] == [0, 25, 50] * 3
    assert "eval_every was 25 and is now None" in fmgd(*command)[2]
    assert fmgd(*command, "--overwrite")[0] == 0
    assert not (tmp_path / "steps.csv").exists()
