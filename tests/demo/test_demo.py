import numpy as np
import pytest

from fmgd_torch.comparing import curves
from fmgd_torch.demo import one_line as demo_one_line
from fmgd_torch.demo.config import DemoConfig
from fmgd_torch.demo.regression import run_demo
from fmgd_torch.paper.studies.data import generate


def test_on_the_papers_regression_fmgd_is_level_with_sfmgd_and_beats_smgd(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(curves, "save_figure", lambda figure, path: figures.append(figure))
    result = run_demo(tmp_path, DemoConfig(), progress=False)
    assert "FMGD is level with sFMGD" in str(result)
    assert "FMGD is better than SMGD" in str(result)
    assert not any(word in str(result) for word in ("BatchNorm", "augment", "reordered", "pay"))

    x, y, _ = (part.numpy() for part in generate("linear"))
    optimum = np.linalg.lstsq(x, y, rcond=None)[1][0] / 2 / len(y)
    last = np.mean([row["train_loss"] for row in result.rows if row["method"] == "fmgd"][19::20])
    panel = figures[0].axes[0]
    drawn = panel.get_lines()[0].get_ydata()
    assert panel.get_yscale() == "log"
    assert [drawn[0], drawn[-1]] == pytest.approx([np.mean(y**2) / 2 - optimum, last - optimum])


def test_the_command_takes_methods_and_overwrites_only_when_told(tmp_path, fmgd, monkeypatch):
    monkeypatch.setattr(curves, "draw_curves", lambda *_: None)
    command = ["compare", "--out", tmp_path, "--epochs", 1, "--replications", 1, "--methods"]
    assert "reordered against sFMGD" in fmgd(*command, "sfmgd", "reordered")[1]
    command += ["fmgd", "--family", "poisson"]
    assert "--overwrite" in fmgd(*command)[2]
    for bad in (["--lr", 0], ["--device", "tpu"]):
        assert fmgd(*command, "--overwrite", *bad)[0]
        assert len(list(tmp_path.glob("checkpoints/*"))) == 2
    assert fmgd(*command, "--overwrite")[0] == 0
    assert [path.name for path in tmp_path.glob("checkpoints/*")] == ["fmgd-0.pt"]


def test_the_demo_learns_and_draws_its_figure(monkeypatch, tmp_path):
    monkeypatch.setattr(demo_one_line, "ROWS", 3000)
    result = demo_one_line.run_demo(tmp_path, epochs=3, replications=1)
    last = {row["method"]: row["val_loss"] for row in result.rows}
    assert list(last) == ["fmgd", "sfmgd"]
    # The targets are standardised, so a model that learns nothing has a loss of about 1.
    assert max(last.values()) < 0.5
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
