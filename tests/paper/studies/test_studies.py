import csv
import json
import os
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from PIL import Image

from fmgd_torch.batching import stratified_batches
from fmgd_torch.comparing.style import new_figure
from fmgd_torch.glm.theory import LeastSquares
from fmgd_torch.paper.studies import dimension, disk, engine, optimizers, sampling_cost, stratified
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.paper.studies.efficiency import efficiency_row
from fmgd_torch.paper.studies.report import Report, draw_estimates, estimate
from fmgd_torch.paper.studies.reproduce import reproduce
from fmgd_torch.paper.studies.settings import Study, StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations
from fmgd_torch.partition import Partition
from fmgd_torch.utils.seeding import derive_seed

ROOT = Path(__file__).parents[3]
TINY = {"replications": 3, "epochs": 6, "num_samples": 200, "num_features": 3, "batch_size": 20}
FLAGS = [word for key, value in TINY.items() for word in (f"--{key.replace('_', '-')}", str(value))]
warm_only = pytest.mark.filterwarnings("ignore:The page cache cannot be dropped")


def simulate(runs, **settings):
    return Simulations(StudySettings(**{"device": "cpu", **settings}), runs, progress=False)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_run(folder):
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


def test_the_reported_numbers_equal_a_naive_computation(device):
    run = RunSpec("poisson", "sfmgd", 0.2, 0.5)
    simulations = simulate([run._replace(lr=0.1), run], **TINY, device=device)
    ours, whole = [], []
    for replication in range(3):
        x, y, truth = (part.cpu().numpy() for part in simulations.draw("poisson", replication))
        theta = np.zeros(3)
        for epoch in range(6):
            for rows in simulations.partition("sfmgd", replication).indices(epoch).reshape(-1, 20):
                gradient = x[rows].T @ (np.exp(x[rows] @ theta) - y[rows]) / 20
                theta -= 0.2 / np.sqrt(epoch + 1) * gradient
        mle = sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-12).params
        ours.append(np.mean((theta - truth) ** 2))
        whole.append(np.mean((mle - truth) ** 2))
    excess, row, errors = (
        np.log(ours) - np.log(whole),
        efficiency_row(simulations, run),
        simulations.errors(run),
    )
    assert len(set(whole)) == 3
    assert row["log_mse"] == pytest.approx(np.log(ours).mean())
    assert row["excess"] == pytest.approx(excess.mean())
    assert row["excess_se"] == pytest.approx(excess.std(ddof=1) / np.sqrt(3))
    assert errors.mse_ratios[:, -1].mean().item() == pytest.approx(np.mean(ours) / np.mean(whole))
    assert errors.numerical[-1, -1].item() == pytest.approx(np.linalg.norm(theta - mle))


def test_results_do_not_depend_on_chunks_or_on_other_runs(monkeypatch):
    run = RunSpec("logistic", "smgd", 0.1)
    together = simulate([run._replace(method="fmgd"), run._replace(lr=0.3), run], **TINY).errors(
        run
    )
    monkeypatch.setattr(engine, "_CPU_CHUNK_BYTES", 1)
    torch.testing.assert_close(simulate([run], **TINY).errors(run).numerical, together.numerical)


def test_constant_rates_give_the_reference_values_and_averaging_repairs_them():
    # At a learning rate of 0.1, the effect of the initial weights dies out within five epochs. So
    # five epochs are enough to match reference values that are for a hundred.
    reference = {"fmgd": 0.67, "sfmgd": 0.62, "smgd": 0.96}
    runs = [RunSpec("linear", method, 0.1) for method in reference]
    simulations = simulate(runs, replications=50, epochs=5)
    for run in runs:
        row = efficiency_row(simulations, run)
        assert row["excess"] == pytest.approx(reference[run.method], abs=0.12)
    assert row["whole_sample_log_mse"] == pytest.approx(-8.06, abs=0.1)
    assert simulations.errors(runs[0], average=True).mse_ratios[:, -1].mean() < 1.05


@pytest.mark.parametrize(("family", "lr"), [("linear", 0.02), ("logistic", 0.1), ("poisson", 0.02)])
def test_variance_reduction_reaches_the_optimum_at_the_papers_setting(family, lr):
    run = RunSpec(family, "fmgd", lr, variance_reduction=True)
    assert simulate([run], replications=2, epochs=60).errors(run).numerical[:, -1].max() < 1e-8


@warm_only
def test_all_writes_every_study(fmgd, tmp_path):
    grids = "--sizes", 50, 90, "--rates", 0.2, 0.1, 0.05, "--dimensions", 2, 30, 200
    status, stdout, stderr = fmgd("reproduce", "all", "--out", tmp_path, *FLAGS, *grids)
    assert status == 0
    assert "linear: 100%" in stderr
    assert "sampling-cost: 100%" in stderr
    for study in get_args(Study):
        folder = tmp_path / study
        assert {path.name for path in folder.iterdir()} == {
            f"{study}.png",
            f"{study}.csv",
            "run.json",
        }
        assert 0 <= stdout.index(f"{study}: ") < stdout.index(f"Saved in {folder}")
        assert read_run(folder)["settings"]["replications"] == 3
        with Image.open(folder / f"{study}.png") as image:
            image.verify()
    rows = {study: read_csv(tmp_path / study / f"{study}.csv") for study in get_args(Study)}
    # There is a row for each learning rate, estimator and replication.
    assert len(rows["constant-rate"]) == 3 * 4 * 3
    assert len(rows["schedules"]) == 10 * 3
    assert len(rows["convergence"]) == 2 * 3 * 6
    assert len(rows["glm"]) == 2 * 13 * 3
    assert len(rows["beyond"]) == 3 * 7 * 6
    # There is a row for each class balance, each learning rate, and the last or mean iterate.
    assert len(rows["stratified"]) == 2 * 4 * 2
    assert len(rows["optimizers"]) == 3 * 4 * 6 * 3
    # Only two of the three `--dimensions` get rows, because OLS cannot fit 200 features to 200
    # samples.
    assert len(rows["dimension"]) == 2 * 2 * 3
    assert all(row["series"] for row in rows["theory"])


def test_the_theory_study_agrees_with_its_simulations(tmp_path, device):
    sizes = {"replications": 400, "epochs": 80, "rates": (0.1, 0.05)}
    settings = StudySettings(**TINY | sizes, device=device)
    ((_, _, report),) = reproduce(["theory"], tmp_path, settings, overwrite=False, progress=False)
    found = {(row["panel"], row["quantity"]): row["value"] for row in report.summary}
    for lr in settings.rates:
        factor = found["convergence", f"predicted factor at {lr}"]
        assert found["convergence", f"simulated factor at {lr}"] == pytest.approx(factor, rel=0.01)
        inflation = found["inflation", f"exact at {lr}"]
        assert found["inflation", f"simulated at {lr}"] == pytest.approx(inflation, rel=0.15)
        for name in ("exact", "expansion", "ols"):
            simulated, predicted = (
                found["coverage", f"{name}, {kind} at {lr}"] for kind in ("simulated", "predicted")
            )
            assert simulated == pytest.approx(predicted, abs=0.02)
        assert found["coverage", f"exact, predicted at {lr}"] == pytest.approx(0.95)
        assert found["coverage", f"ols, predicted at {lr}"] < 0.949
        inflation = found["momentum", f"exact at {lr}"]
        assert found["momentum", f"simulated at {lr}"] == pytest.approx(inflation, rel=0.15)
    assert all(found[f"theorem {number}", "least bound / error"] > 1 for number in (3, 4, 5))
    short = found["schedules", "final distance, exponential"]
    assert short > 5 * found["schedules", "final distance, polynomial"]
    assert all(panel.get_xlabel() and panel.get_ylabel() for panel in report.figure.axes)


def test_the_optimizers_study_agrees_with_the_exact_theory_and_marks_divergence():
    grid = {"replications": 999, "max_sweep_replications": 150, "epochs": 30}
    settings = StudySettings(**TINY | grid, family=("linear",), optimizer_rates=(0.03, 5.0))
    report = optimizers.report(settings, progress=False)
    rows = {(row["optimizer"], row["method"], row["lr"]): row for row in report.rows}
    simulations, logs = simulate([], **TINY), []
    for replication in range(150):
        x, y, truth = simulations.draw("linear", replication)
        batches = simulations.partition("fmgd", replication).indices().reshape(-1, 20)
        limit = LeastSquares(x, y, batches).stable_solution(0.03, momentum=0.9).last
        logs.append(float((limit - truth).square().mean().log()))
    assert rows["momentum", "fmgd", 0.03]["log_mse"] == pytest.approx(np.mean(logs), abs=1e-3)
    smgd = rows["adam", "smgd", 0.03]
    assert smgd["over_fmgd"] == pytest.approx(smgd["excess"] - rows["adam", "fmgd", 0.03]["excess"])
    assert smgd["over_fmgd"] > 2 * smgd["over_fmgd_se"]
    lost = rows["momentum", "fmgd", 5.0]
    assert (lost["diverged"], lost["excess"], report.facts["replications"]) == (150, None, 150)
    assert "diverged" in report.table()


def test_the_dimension_study_agrees_with_its_predictions():
    grid = {"replications": 30, "epochs": 40, "num_samples": 400, "constant_lr": 0.35}
    settings = StudySettings(**TINY | grid, dimensions=(30, 120))
    rows = dimension.report(settings, progress=False).rows
    stable, unstable = (row for row in rows if row["method"] == "fmgd" and not row["power"])
    assert stable["largest_stable_lr"] > 0.35 > unstable["largest_stable_lr"]
    assert stable["excess"] == pytest.approx(stable["exact_fmgd_excess"], abs=0.2)
    assert (unstable["diverged"], unstable["exact_fmgd_excess"]) == (30, None)


def test_tables_and_bands_show_standard_errors():
    rows = [{"x": 1, **estimate("y", torch.tensor([1.0, 2.0]))}]
    rows.append({"x": 2, **estimate("y", torch.tensor([1.25]))})
    figure, (panel,) = new_figure(1, 1)
    draw_estimates(panel, rows, "x", "y", color="black")
    band = panel.collections[0].get_paths()[0].get_extents()
    assert (band.ymin, band.ymax) == pytest.approx((0.5, 2.5))
    assert Report(figure, rows, rows).table() == "x  y\n1  1.50 ± 0.50\n2  1.25"


def test_the_mse_ratio_has_the_jackknifes_standard_error():
    run = RunSpec("linear", "smgd", 0.1)
    errors = simulate([run], **TINY | {"replications": 200}).errors(run)
    ours, whole = errors.estimation[:, -1] ** 2, errors.whole_sample[:, -1] ** 2
    jackknife = ((ours.sum() - ours) / (whole.sum() - whole)).std(correction=0) * 199**0.5
    found = estimate("ratio", errors.mse_ratios[:, -1])["ratio_se"]
    assert found == pytest.approx(float(jackknife), rel=0.03)


@pytest.mark.parametrize(
    ("flags", "message", "kept"),
    [
        (["--lr", 5], "diverged on the poisson model from the learning rate 5", "logistic"),
        (["--num-samples", 20, "--num-features", 16], "logistic loss has no finite", "linear"),
    ],
)
def test_one_familys_failure_leaves_the_others_results(fmgd, tmp_path, flags, message, kept):
    command = "reproduce", "glm", *FLAGS, "--powers", 0.5, *flags, "--family", kept
    lost = "poisson" if kept == "logistic" else "logistic"
    assert fmgd(*command, "--out", tmp_path / "alone")[0] == 0
    status, _, stderr = fmgd(*command, lost, "--out", tmp_path)
    assert status == 1
    assert message in stderr
    assert message in read_run(tmp_path)["failures"][0]
    rows = read_csv(tmp_path / "glm.csv")
    assert [row for row in rows if row["family"] == kept] == read_csv(tmp_path / "alone/glm.csv")


def test_the_stratified_study_equals_a_naive_computation(device):
    settings = StudySettings(**TINY | {"num_samples": 610, "batch_size": 50}, device=device)
    row = stratified.report(settings, progress=False).rows[-1]
    assert (row["intercept"], row["lr"], row["power"], row["average"]) == (-4.5, 2, 0.6, True)
    logs = []
    for replication in range(3):
        data_seed, seed = (derive_seed(0, replication, key) for key in (0, 1))
        drawn = generate(
            "logistic", num_samples=610, num_features=3, seed=data_seed, intercept=-4.5
        )
        x, y, truth = (part.numpy() for part in drawn)
        mle = sm.GLM(y, x, sm.families.Binomial()).fit(tol=1e-12).params
        random = np.array_split(Partition(610, 50, seed=seed).indices(), 13)
        for batches in (random, stratified_batches(y, num_batches=13, seed=seed)):
            iterates = [np.zeros(4)]
            for epoch in range(1, 7):
                for rows in batches:
                    residuals = 1 / (1 + np.exp(-x[rows] @ iterates[-1])) - y[rows]
                    iterates.append(
                        iterates[-1] - 2 * epoch**-0.6 * residuals @ x[rows] / len(rows)
                    )
            mean = np.mean(iterates[-13:], 0)
            logs.append([np.log(np.sum((mean - target) ** 2)) for target in (truth, mle)])
    changes = np.array(logs[1::2]) - logs[::2]
    assert 0.005 < row["share"] < 0.03
    assert [row["mse_change"], row["distance_change"]] == pytest.approx(changes.mean(0), rel=1e-5)
    assert row["mse_change_se"] == pytest.approx(changes[:, 0].std(ddof=1) / 3**0.5, rel=1e-5)


def test_the_timed_tasks_train_on_the_tables_rows(tmp_path):
    x, y = torch.randn(45, 3, generator=torch.Generator().manual_seed(0)), torch.arange(45.0)
    table, partition = tmp_path / "table.csv", Partition(45, 20)
    disk.write_rows(table, x, y)
    tasks = sampling_cost._tasks(StudySettings(**TINY), table, tmp_path / "pack", partition)
    found = {name: task() for name, (_, task) in tasks.items()}
    theta = torch.zeros(3)
    for rows in torch.from_numpy(partition.indices().astype(np.int64)).split(20):
        theta -= 0.1 * x[rows].T @ (x[rows] @ theta - y[rows]) / len(rows)
    torch.testing.assert_close(found["fmgd_pack"], theta)
    torch.testing.assert_close(found["sfmgd_pack"], found["sfmgd_csv"])
    assert not torch.allclose(found["sfmgd_pack"], theta)


def test_no_time_is_called_cold_where_the_cache_cannot_be_dropped(tmp_path, monkeypatch):
    settings = StudySettings(sizes=(50,), max_timings=5)
    # First the request to drop the page cache is ignored, as on a RAM disk. Then `posix_fadvise` is
    # missing altogether, as on macOS and Windows.
    for disable in (
        lambda: monkeypatch.setattr(disk, "drop_from_cache", lambda *paths: None),
        lambda: monkeypatch.delattr(os, "posix_fadvise", raising=False),
    ):
        disable()
        with pytest.warns(UserWarning, match="only warm times"):
            report = sampling_cost.report(settings, tmp_path, progress=False)
        assert [row["cache"] for row in report.rows] == ["warm"] * 5


@warm_only
def test_an_interrupt_leaves_no_files(fmgd, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(sampling_cost, "_epoch", interrupt)
    assert fmgd("reproduce", "sampling-cost", "--out", tmp_path, *FLAGS, "--sizes", 50)[0] == 130
    assert not any(tmp_path.iterdir())
