"""Metrics, step rows and the callback, and which measure is judged."""

import csv
import math
import random
from collections import namedtuple
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import FMGD, FixedPartitionSampler, PolynomialDecay, cache_frozen
from tests.comparing.problem import CLASSES, REGRESSION, Noise, X, constant_model, without_seconds
from tests.comparing.test_compare import run

pytestmark = pytest.mark.usefixtures("no_figure")
MEDIAN = {"median": lambda outputs, targets: (outputs - targets).median()}


def test_step_rows_equal_a_plain_loop(tmp_path):
    logged, on_disk = [], []

    def log(row):
        logged.append(row)
        on_disk.append(len((tmp_path / "steps.csv").read_text().splitlines()) - 1)

    options = {"validation": REGRESSION, "metrics": MEDIAN, "callback": log, "out": tmp_path}
    schedule = partial(PolynomialDecay, power=1)
    result = run(methods=["fmgd"], eval_every=3, make_scheduler=schedule, **options)

    model, (x, y) = constant_model(), REGRESSION.tensors
    optimizer = torch.optim.SGD(model.parameters(), 0.05)

    def measured(step, epoch):
        loss, median = F.mse_loss(model(x), y).item(), (model(x) - y).median().item()
        row = {"method": "fmgd", "replication": 0, "epoch": epoch, "seconds": None, "step": step}
        losses = {"train_loss": loss, "val_loss": loss, "val_accuracy": None, "val_median": median}
        return pytest.approx(row | losses | {"lr": 0.05 / max(epoch, 1)}, abs=1e-6)

    expected = [measured(0, 0)]
    for step, batch in enumerate(list(FixedPartitionSampler(40, 6)) * 3):
        optimizer.param_groups[0]["lr"] = 0.05 / (step // 7 + 1)
        optimizer.zero_grad()
        F.mse_loss(model(x[batch]), y[batch]).backward()
        optimizer.step()
        expected.append(measured(step + 1, step // 7 + 1))
    assert without_seconds(result.step_rows) == expected[::3]
    steps = [0, 3, 6, 7, 9, 12, 14, 15, 18, 21, 21]
    assert without_seconds(logged) == [expected[step] for step in steps]
    assert on_disk == [1, 2, 3, 3, 4, 5, 5, 6, 7, 8, 8]
    with (tmp_path / "steps.csv").open() as file:
        assert next(csv.reader(file)) == [*result.rows[0], "step", "lr"]


class Restless(nn.Module):
    """It changes in every way that a model can, even in eval mode."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.2))
        self.head, self.table = nn.Linear(8, 1), nn.Embedding(1, 1, max_norm=0.01)
        self.calls, self.generator = 0, np.random.default_rng(0)
        self.register_buffer("total", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        self.total += 0.01
        noise = self.generator.random() + random.random() + torch.rand(())
        shift = self.table(torch.zeros(1, dtype=torch.long)) + self.total + self.calls / 100
        return self.head(self.layers(x)) + shift + 0.1 * noise


class Drawing(TensorDataset):
    def __init__(self):
        super().__init__(*REGRESSION.tensors)
        self.generator = np.random.default_rng(0)

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * (self.generator.random() + torch.rand(3)), y


def frozen_model():
    return cache_frozen(nn.Sequential(nn.Linear(3, 8).requires_grad_(False), nn.Linear(8, 1)))


@pytest.mark.parametrize(
    "make_options",
    [
        lambda: {"make_model": Restless, "augment": Noise()},
        lambda: {"dataset": Drawing()},
        lambda: {"dataset": DataLoader(REGRESSION, 6, shuffle=True), "batch_size": None},
        lambda: {"make_optimizer": partial(FMGD, average=True, num_batches=7)},
        lambda: {"make_model": frozen_model},
    ],
    ids=["model", "dataset", "loader", "averaging", "frozen"],
)
def test_measuring_changes_no_training(tmp_path, make_options):
    def drawing(*_):
        return torch.rand(()) + np.random.rand()

    plain = run(out=tmp_path / "plain", **make_options())
    more = {
        "eval_every": 2,
        "validation": Drawing(),
        "metrics": {"x": drawing},
        "callback": drawing,
    }
    measured = run(out=tmp_path / "measured", **more, **make_options())
    for ours, theirs in zip(measured.rows, plain.rows, strict=True):
        assert ours["train_loss"] == theirs["train_loss"]
    for path in (tmp_path / "plain").glob("checkpoints/*"):
        twin = tmp_path / "measured/checkpoints" / path.name
        assert_close(torch.load(twin)["model"], torch.load(path)["model"], rtol=0, atol=0)


def test_measuring_and_the_callback_are_off_the_clock(monkeypatch):
    now = [0.0]

    def takes(seconds, value):
        now[0] += seconds
        return value

    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    result = run(
        forward=lambda model, batch: takes(1, (model(batch[0]), batch[1])),
        validation=REGRESSION,
        metrics={"slow": lambda *_: takes(100, 0.0)},
        callback=partial(takes, 100),
        eval_every=4,
        methods=["fmgd"],
    )
    assert [row["seconds"] for row in result.step_rows] == [0, 4, 8, 12, 16, 20]
    assert [row["seconds"] for row in result.rows] == [7, 14, 21]


Pair = namedtuple("Pair", ["scores", "more"])


def test_a_metric_gets_the_whole_validation_set_in_its_own_containers():
    seen = []

    def forward(model, batch):
        scores = model(batch[0]).bfloat16()
        return Pair(scores, {"twice": 2 * scores}), {"y": batch[1], "names": batch[2]}

    def note(outputs, targets):
        seen.append((outputs, targets))
        return np.float32(1)

    def spoil(outputs, targets):
        return targets["y"].zero_().sum()[None]

    named = [(x, y, f"row {i}") for i, (x, y) in enumerate(REGRESSION)]
    result = run(
        dataset=named,
        loss_fn=lambda outputs, targets: F.mse_loss(outputs.scores.float(), targets["y"]),
        forward=forward,
        validation=DataLoader(named, 7),
        metrics={"spoil": spoil, "note": note},
    )
    scores = constant_model()(X).bfloat16().float()
    outputs, targets = seen[0]
    assert_close(outputs, Pair(scores, {"twice": 2 * scores}))
    assert torch.equal(targets["y"], REGRESSION.tensors[1])
    assert targets["names"] == [name for *_, name in named]
    assert [type(result.rows[0][f"val_{name}"]) for name in ("spoil", "note")] == [float, float]


def test_a_run_that_diverges_does_not_reach_a_metric_that_refuses_nan():
    def strict(outputs, targets):
        return int(outputs.sum())

    result = run(validation=REGRESSION, metrics={"strict": strict}, lr=1e20, eval_every=2)
    assert len(result.diverged) == 3
    assert all(math.isnan(row["val_strict"]) for row in result.rows)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metrics": {"auc": lambda *_: 1 / 0}}, r"'auc' raised ZeroDivision(.|\n)*\(40, 1\)"),
        ({"metrics": {"auc": lambda outputs, _: outputs}}, r"'auc' returned .*\(40, 1\)"),
        ({"metrics": {"auc": lambda *_: None}}, "'auc' returned None"),
        ({"metrics": {"auc": lambda *_: "0.5"}}, "'auc' returned '0.5'"),
        ({"metrics": {"auc": 0.5}}, "'auc' must be a function"),
        ({"metrics": [len]}, "must be a dict"),
        ({"metrics": {"loss": len}}, "another name"),
        ({"metrics": MEDIAN, "validation": None}, "Pass validation="),
        ({"monitor": "val_loss", "validation": None}, "Pass validation="),
        ({"metrics": MEDIAN, "monitor": "median"}, "'val_median', not 'median'"),
        ({"metrics": MEDIAN, "monitor": "val_median"}, "Pass greater_is_better=True"),
        ({"monitor": "val_loss", "greater_is_better": True}, "wrong way round"),
        ({"greater_is_better": True}, "needs monitor="),
        ({"monitor": "val_accuracy"}, "needs class labels"),
        ({"eval_every": 0}, "eval_every must be at least 1"),
        ({"callback": "log"}, "callback must be a function"),
    ],
)
def test_bad_arguments_fail_before_any_training(tmp_path, change, message):
    noise = Noise()
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"validation": REGRESSION, "augment": noise, "out": tmp_path} | change)
    assert not list(tmp_path.iterdir())
    # `noise` is called once in each training step. A bad `monitor` may be found only after the one
    # trial step that `compare` takes before training. Other errors must come before any step.
    assert noise.calls <= ("monitor" in change)


SIGNS = (X[:, 0] > 0).float()


@pytest.mark.parametrize(
    ("labels", "width", "loss_fn"),
    [
        (X.argmax(1)[:, None], 3, lambda out, y: F.cross_entropy(out, y.squeeze(1))),
        (X.argmax(1)[:, None].float(), 3, lambda out, y: F.cross_entropy(out, y[:, 0].long())),
        (SIGNS.long(), 1, lambda out, y: nn.BCEWithLogitsLoss()(out[:, 0], y.float())),
        (SIGNS[:, None], 1, lambda out, y: F.binary_cross_entropy(out.sigmoid(), y)),
    ],
)
def test_accuracy_is_measured_however_the_loss_reshapes_its_labels(
    tmp_path, labels, width, loss_fn
):
    data, model = TensorDataset(X, labels), nn.Linear(3, width)
    result = run(partial(nn.Linear, 3, width), data, loss_fn, validation=data, out=tmp_path)
    model.load_state_dict(torch.load(tmp_path / "checkpoints/smgd-0.pt")["model"])
    predicted = model(X).argmax(1) if width > 1 else model(X)[:, 0] > 0
    accuracy = (predicted == labels.flatten()).float().mean().item()
    assert result.rows[-1]["val_accuracy"] == pytest.approx(accuracy)


def classify(signal, share, **changes):
    """On two classes, of which about `share` is positive."""
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(1200, 4, generator=generator), torch.randn(1200, generator=generator)
    score = signal * x[:, 0] + noise
    y = (score > score.quantile(1 - share)).long()
    train, held_out = TensorDataset(x[:600], y[:600]), TensorDataset(x[600:], y[600:])
    options = {"validation": held_out, "batch_size": 50, "lr": 0.5, "replications": 2} | changes
    return run(partial(nn.Linear, 4, 2), train, F.cross_entropy, **options)


def test_a_classifier_that_hardly_beats_the_majority_is_judged_by_its_loss():
    result = classify(1.0, 0.06, epochs=8)
    assert len({row["val_accuracy"] for row in result.rows}) > 1
    assert (result.verdict["measure"], result.verdict["learnt_nothing"]) == ("val_loss", [])
    assert "most common class" in str(result)
    assert classify(3.0, 0.5).verdict["measure"] == "val_accuracy"


def test_a_classifier_at_chance_is_not_ranked():
    result = classify(0.0, 0.5, margin=0)
    assert result.verdict["learnt_nothing"] == ["fmgd", "sfmgd", "smgd"]
    assert {facts["quality"] for facts in result.verdict["methods"].values()} == {None}
    assert "Nothing was learnt" in str(result)


def test_the_verdict_judges_the_monitored_column():
    options = {"validation": CLASSES, "monitor": "val_loss", "margin": 2, "replications": 2}
    result = run(partial(nn.Linear, 3, 3), CLASSES, F.cross_entropy, lr=1, **options)
    finals = {(row["method"], row["replication"]): row["val_loss"] for row in result.rows}
    difference = np.mean([finals["fmgd", number] - finals["sfmgd", number] for number in (0, 1)])
    assert result.verdict["methods"]["fmgd"]["difference"] == pytest.approx(difference)
    assert (result.verdict["measure"], result.verdict["margin"]) == ("val_loss", 2)
