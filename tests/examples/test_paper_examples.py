"""The two examples of the paper run when copied out of the checkout, and give its numbers."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import statsmodels.api as sm
import torch

import fmgd_torch
from examples import catdog, regression
from fmgd_torch.paper.studies import convergence
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import Simulations
from support.plain_network import plain_network
from tests.datasets.photos.pets import write_pets


def run_copy(example, folder, *arguments):
    script = shutil.copy(example.__file__, folder)
    command = [sys.executable, "-X", "utf8", script, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


@pytest.mark.parametrize("example", [catdog, regression])
def test_an_example_is_short_and_imports_only_public_names(example):
    source = Path(example.__file__).read_text(encoding="utf-8")
    assert len(source.splitlines()) <= 180
    (ours,) = (
        node
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fmgd_torch")
    )
    assert ours.module == "fmgd_torch"
    assert {alias.name for alias in ours.names} <= set(fmgd_torch.__all__)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_the_regressions_errors_are_those_of_the_study(family, tmp_path):
    sizes = {"replications": 20, "epochs": 8, "num_samples": 1000, "num_features": 20}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in sizes.items()]
    printed = run_copy(regression, tmp_path, "--family", family, *flags).stdout
    settings = StudySettings(**sizes, family=(family,), device="cpu")
    study = convergence.report(Simulations(settings, convergence.runs(settings), progress=False))
    lines = re.findall(r"^(\w+GD) +(\S+) ± (\S+) +(\S+) ± (\S+)$", printed, re.M)
    for (method, *numbers), row in zip(lines, study.summary[3:], strict=True):
        assert (method.lower(), row["schedule"]) == (row["method"], "polynomial")
        for name, mean, error in zip(
            ("numerical_error", "estimation_error"), numbers[::2], numbers[1::2], strict=True
        ):
            assert abs(float(mean) - row[name]) < 2 * (float(error) + row[f"{name}_se"])
    assert (tmp_path / "regression.png").exists()


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("linear", sm.families.Gaussian),
        ("logistic", sm.families.Binomial),
        ("poisson", sm.families.Poisson),
    ],
)
def test_the_regressions_exact_fit_is_statsmodels(family, theirs):
    x, y, _ = generate(family, num_samples=500, num_features=10)
    expected = sm.GLM(y.numpy(), x.numpy(), theirs()).fit(tol=1e-12).params
    assert regression.exact_fit(family, x, y).numpy() == pytest.approx(expected, abs=1e-5)


def test_catdogs_network_is_the_papers():
    ours, theirs, photos = catdog.make_network(2), plain_network(), torch.rand(2, 3, 128, 128)
    ours.load_state_dict(theirs.state_dict())
    assert torch.equal(ours(photos), theirs(photos))
    assert sum(parameter.numel() for parameter in ours.parameters()) == 965_800


def test_catdog_learns_and_skips_what_it_cannot_read(tmp_path):
    write_pets(tmp_path / "pets", 10)
    (tmp_path / "pets/Cat/empty.jpg").touch()
    (tmp_path / "pets/Dog/Thumbs.db").write_bytes(b"no photo")
    result = run_copy(catdog, tmp_path, "pets", "--epochs", 6, "--batch-size", 3, "--lr", 0.01)
    assert result.stdout.count("Skipped") == 2
    assert "Found 20 photos of the classes ['Cat', 'Dog']" in result.stdout
    for method in catdog.MODES:
        assert re.search(rf"^{method} epoch 6: .* accuracy 100.0%", result.stdout, re.M)
    assert (tmp_path / "runs/example/catdog.png").exists()


def test_catdog_takes_fewer_photos_and_refuses_a_folder_without_classes(tmp_path):
    write_pets(tmp_path / "pets", 10)
    assert len(catdog.find_photos(tmp_path / "pets", 7)[1]) == 7
    with pytest.raises(SystemExit, match="a subfolder of photos for each class"):
        catdog.find_photos(tmp_path, None)
