"""A saved run goes on, and only under settings that give the same start."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, OneCycleLR
from torch.testing import assert_close
from torch.utils.data import TensorDataset, default_collate

from fmgd_torch import FMGD, PolynomialDecay
from fmgd_torch.comparing import curves
from fmgd_torch.comparing.methods import MODES
from tests.comparing.problem import REGRESSION, Noise, X, without_seconds
from tests.comparing.test_compare import run


def noisy_run(out, noise):
    def make_model():
        return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1))

    schedule = partial(PolynomialDecay, power=0.6)
    return run(make_model, momentum=0.9, make_scheduler=schedule, augment=noise, out=out)


def test_an_interrupted_run_continues_to_the_same_end(tmp_path):
    before = torch.get_rng_state()
    unbroken = noisy_run(tmp_path / "unbroken", Noise())
    assert torch.equal(torch.get_rng_state(), before)
    for stop_after in (3, 12, 18, 20):
        with pytest.raises(KeyboardInterrupt):
            noisy_run(tmp_path / "broken", Noise(stop_after))
    resumed = noisy_run(tmp_path / "broken", noise := Noise())
    assert noise.calls == 1 + 4 * 7  # A warm-up step, and the four epochs that were left.
    assert without_seconds(resumed.rows) == without_seconds(unbroken.rows)
    for method in MODES:
        files = (tmp_path / name / f"checkpoints/{method}-0.pt" for name in ("broken", "unbroken"))
        assert_close(*(torch.load(file)["model"] for file in files), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lr": 0.1}, r"lr was 0\.05 and is now 0\.1"),
        ({"epochs": 2}, "epochs was 3 and is now 2"),
        ({"make_model": lambda: nn.Linear(3, 1, bias=False)}, "model was"),
        ({"make_model": partial(nn.Linear, 3, 1)}, "start weights of size 2"),
        ({"loss_fn": nn.HuberLoss(delta=2)}, "'delta': 1.0.*'delta': 2"),
        ({"collate_fn": default_collate}, "collate_fn was None"),
        ({"make_optimizer": partial(FMGD, momentum=0.9)}, "'momentum': 0.9"),
        ({"dataset": TensorDataset(X, -REGRESSION.tensors[1])}, "data was"),
        ({"make_scheduler": partial(PolynomialDecay, power=1)}, "rates was"),
        ({"make_optimizer": torch.optim.Adam}, "optimizer was"),
    ],
)
def test_other_settings_in_the_same_folder_are_refused(tmp_path, change, message):
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, augment=Noise(stop_after=10), loss_fn=nn.HuberLoss())
    for _ in ("by run.json", "by the checkpoint"):
        with pytest.raises(ValueError, match=message):
            run(out=tmp_path, augment=Noise(), **{"loss_fn": nn.HuberLoss(), **change})
        (tmp_path / "run.json").unlink()


@pytest.fixture
def no_figure(monkeypatch):
    monkeypatch.setattr(curves, "draw_curves", lambda *_: None)


def test_a_finished_run_gains_epochs_methods_and_replications(tmp_path, no_figure):
    def fit(epochs, **changes):
        schedule, noise = partial(PolynomialDecay, power=1, steps_per_epoch=7), Noise()
        options = {"make_scheduler": schedule, "momentum": 0.5, "metadata": {"epochs": epochs}}
        return run(epochs=epochs, augment=noise, **options, **changes), noise.calls

    fit(2, methods=["fmgd"], out=tmp_path)
    more = {"methods": ["smgd", "fmgd"], "replications": 2}
    longer, steps = fit(3, out=tmp_path, **more)
    assert steps == 1 + (4 * 3 - 2) * 7
    assert without_seconds(longer.rows) == without_seconds(fit(3, **more)[0].rows)
    wide, steps = fit(3, out=tmp_path, margin=100, **more)
    assert (steps, wide.verdict["against_smgd"]["quality"]) == (1, "level")
    for fewer in ({"methods": ["fmgd"]}, {"replications": 1}):
        with pytest.raises(ValueError, match="other settings"):
            fit(3, out=tmp_path, **more | fewer)


@pytest.mark.parametrize("before", [1, 2])  # The first epoch's learning rate shows no difference.
@pytest.mark.parametrize(
    "schedule",
    [
        lambda epochs: partial(CosineAnnealingLR, T_max=7 * epochs),
        lambda epochs: partial(LambdaLR, lr_lambda=lambda step: 1 - step / (7 * epochs)),
        lambda epochs: partial(OneCycleLR, max_lr=0.05, total_steps=7 * epochs),
    ],
    ids=["cosine", "linear", "one-cycle"],
)
def test_a_schedule_that_ends_with_the_run_cannot_go_on(tmp_path, no_figure, schedule, before):
    def fit(epochs):
        options = {"schedule_each_batch": True, "methods": ["fmgd"], "out": tmp_path}
        return run(epochs=epochs, make_scheduler=schedule(epochs), **options)

    rows = fit(before).rows
    with pytest.raises(ValueError, match=f"run of {before} epoch.*cannot go on to 3"):
        fit(3)
    assert fit(before).rows == rows
