"""Every flag of the regressions does what it says, or the user hears that it does not."""

import json
import math
import shutil

import numpy as np
import pytest

from fmgd_torch import CoverageWarning
from fmgd_torch.demo import regression as demo
from fmgd_torch.paper.studies.reproduce import reproduce
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec
from fmgd_torch.partition import Partition
from tests.paper.studies.test_studies import FLAGS, TINY, read_csv, read_run, simulate, warm_only

SCHEDULES = {
    "--schedule polynomial --power 1": [1 / t for t in range(1, 7)],
    "--schedule exponential": [0.9**t for t in range(6)],
    "--schedule exponential --decay-rate 0.25 --decay-epochs 2": [0.5**t for t in range(6)],
    "--schedule stagewise --stage-epochs 2": [1, 1, 1 / 2, 1 / 2, 1 / 3, 1 / 3],
    "--schedule stagewise --decay-rate 0.1": [1, 1, 1, 1, 1, 0.1],
}
SHORT = "--replications", 1, "--methods", "fmgd", "--no-progress"


@pytest.mark.parametrize(("flags", "factors"), SCHEDULES.items())
def test_convergence_follows_the_schedule_on_the_model_asked_for(fmgd, tmp_path, flags, factors):
    command = "reproduce", "convergence", "--family", "logistic", "--out", tmp_path, *FLAGS
    assert fmgd(*command, "--replications", 1, *flags.split())[0] == 0
    simulations, theta = simulate([], **TINY), np.zeros(3)
    x, y, truth = (part.numpy() for part in simulations.draw("logistic", 0))
    for factor in factors:
        for rows in simulations.partition("fmgd", 0).indices().reshape(-1, 20):
            theta -= 0.2 * factor * (1 / (1 + np.exp(-x[rows] @ theta)) - y[rows]) @ x[rows] / 20
    row = read_run(tmp_path)["summary"][3]
    assert (row["method"], row["family"], row["schedule"]) == ("fmgd", "logistic", flags.split()[1])
    assert row["estimation_error"] == pytest.approx(np.linalg.norm(theta - truth))


@pytest.mark.parametrize(("flags", "factors"), SCHEDULES.items())
def test_compare_follows_the_schedule(fmgd, tmp_path, flags, factors):
    assert fmgd("compare", "--out", tmp_path, "--epochs", 6, *SHORT, *flags.split())[0] == 0
    assert read_run(tmp_path)["settings"]["rates"] == pytest.approx([0.1 * f for f in factors])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compare --decay-rate 0.5", "add --schedule exponential or stagewise"),
        ("compare --schedule stagewise --power 1", "power=1.0 has no effect"),
        ("compare --schedule exponential --decay-rate 2", "decay_rate must be below 1"),
        ("reproduce glm --schedule stagewise", "fmgd reproduce convergence --schedule stagewise"),
        ("reproduce schedules theory --family poisson", "cannot apply to schedules, theory"),
        ("reproduce stratified --family linear", "cannot apply to stratified"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(fmgd, tmp_path, command, message):
    status, _, stderr = fmgd(*command.split(), "--out", tmp_path)
    assert status != 0
    assert message in " ".join(stderr.replace("│", "").split())


def test_flags_that_some_studies_ignore_are_pointed_out(fmgd, tmp_path):
    command = "reproduce schedules glm --family poisson --power 1 --config reproduce_quick"
    status, _, stderr = fmgd(*command.split(), *FLAGS, "--out", tmp_path, "--no-progress")
    assert status == 0
    assert stderr.splitlines() == [
        "--family poisson has no effect on schedules.",
        "--power has no effect on schedules, glm. See --help.",
    ]


def test_a_tiny_last_batch_is_spread_out(fmgd, tmp_path):
    def results(size):
        out, flags = tmp_path / str(size), ("--epochs", 2, "--batch-size", size)
        study = fmgd("reproduce", "constant-rate", "--replications", 2, *flags, "--out", out / "a")
        compared = fmgd("compare", *SHORT, *flags, "--out", out / "b")
        told = ["40 even batches of 125" in stderr for _, _, stderr in (study, compared)]
        losses = [row["train_loss"] for row in read_csv(out / "b/curves.csv")]
        return told, read_csv(out / "a/constant-rate.csv"), losses

    uneven, even = results(128), results(125)
    assert (uneven[0], even[0]) == ([True, True], [False, False])
    assert uneven[1:] == even[1:]


def test_a_run_that_began_with_a_tiny_batch_goes_on_so(fmgd, tmp_path, monkeypatch):
    command = "compare", *SHORT, "--batch-size", 128, "--out", tmp_path, "--epochs"
    with monkeypatch.context() as patch:
        patch.setattr(demo, "even_partition", Partition)
        fmgd(*command, 1)
    with pytest.warns(CoverageWarning, match="last batch of 8"):
        demo.run_demo(
            tmp_path,
            demo.DemoConfig(epochs=2, batch_size=128, replications=1, methods=("fmgd",)),
            progress=False,
        )
    assert len(read_csv(tmp_path / "curves.csv")) == 2


def test_the_replications_that_did_not_diverge_are_reported_as_such(fmgd, tmp_path):
    flags = "--family poisson --lr 0.4 --replications 10 --epochs 5 --powers 1 --rates 0.1"
    status, stdout, _ = fmgd("reproduce", "glm", *flags.split(), "--out", tmp_path)
    run = RunSpec("poisson", "fmgd", 0.4, 1.0)
    values = simulate([run], replications=10, epochs=5).errors(run).log_mse.tolist()
    kept = [value for value in values if not math.isnan(value)]
    row = read_csv(tmp_path / "glm.csv")[3]
    assert status == 0
    assert 0 < int(row["diverged"]) == 10 - len(kept) < 10
    assert float(row["log_mse"]) == pytest.approx(np.mean(kept))
    assert max(kept) < -5
    assert f"{row['diverged']} for FMGD on the poisson model" in " ".join(stdout.split())


@warm_only
def test_an_interrupted_run_goes_on_with_the_next_study(fmgd, tmp_path):
    command = "reproduce", "schedules", "glm", "sampling-cost", *FLAGS, "--out", tmp_path
    command += "--sizes", 50
    assert fmgd(*command)[0] == 0
    assert "already holds a run" in fmgd(*command)[2]
    shutil.rmtree(tmp_path / "sampling-cost")
    (tmp_path / "sampling-cost/.sampling-cost-killed").mkdir(parents=True)
    # A setting is deleted to imitate a run from an earlier release, which recorded fewer of them.
    record = read_run(tmp_path / "glm")
    del record["settings"]["schedule"]
    (tmp_path / "glm/run.json").write_text(json.dumps(record))
    assert "epochs was 6 and is now 7" in fmgd(*command, "--epochs", 7)[2]
    status, stdout, _ = fmgd(*command)
    assert (status, stdout.count("Saved in")) == (0, 1)
    assert read_run(tmp_path / "glm") == record
    assert not list(tmp_path.glob("*/.*"))


@pytest.mark.parametrize("study", ["constant-rate", "schedules", "glm"])
def test_a_figures_title_explains_its_axis(study, tmp_path):
    settings = StudySettings(**TINY)
    ((_, _, report),) = reproduce([study], tmp_path, settings, overwrite=False, progress=False)
    title, axis = report.figure.get_suptitle(), report.figure.axes[0].get_ylabel()
    assert ("ln MSE" in axis, "Excess" in axis, "Excess" in title) == (True, False, False)
