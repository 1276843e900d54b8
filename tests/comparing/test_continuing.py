"""A saved run goes on, and only under settings that give the same start."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, OneCycleLR
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset, default_collate

from fmgd_torch import FMGD, PolynomialDecay
from fmgd_torch.comparing import runs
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
    # The calls are one warm-up step, and seven steps in each of the four epochs that were left.
    assert noise.calls == 1 + 4 * 7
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
        (tmp_path / "run.json").unlink(missing_ok=True)


class Edited(nn.Module):
    """Nothing but what it computes shows an edit to its `forward`."""

    def __init__(self, activation, head_scale):
        super().__init__()
        self.hidden, self.head, self.activation = nn.Linear(3, 8), nn.Linear(8, 1), [activation]
        for parameter in self.head.parameters():
            parameter.data *= head_scale

    def forward(self, x):
        return self.head(self.activation[0](self.hidden(x)))


def edited_run(out, activation=torch.relu, head_scale=1, power=2, metric=torch.mean, **changes):
    return run(
        partial(Edited, activation, head_scale),
        loss_fn=lambda outputs, y: (outputs - y).abs().pow(power).mean(),
        out=out,
        **{"validation": REGRESSION, "metrics": {"m": lambda out, _: metric(out)}} | changes,
    )


@pytest.mark.parametrize(
    ("before", "edit", "message"),
    [
        ({}, {"activation": torch.sigmoid}, "training loss was"),
        ({}, {"power": 1}, "training loss was"),
        ({"head_scale": 0}, {"activation": torch.sigmoid}, "gradient's norm was"),
        ({"augment": lambda x: x}, {"augment": lambda x: 2 * x}, "gradient's norm was"),
        ({}, {"metric": torch.max}, "validation m was"),
        ({}, {"metrics": None}, r"metrics was \['m'\] and is now None"),
        ({}, {"eval_every": 5}, "eval_every was None and is now 5"),
    ],
)
def test_an_edit_is_refused_and_nothing_is_lost(tmp_path, no_figure, before, edit, message):
    rows = edited_run(tmp_path, **before).rows
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(ValueError, match=message):
        edited_run(tmp_path, **before | edit)
    assert files == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert edited_run(tmp_path, monitor="train_loss", **before).rows == rows


@pytest.mark.filterwarnings("ignore:.*(random|makes anew)")
@pytest.mark.parametrize("as_loader", [False, True])
def test_data_that_differ_at_each_reading_are_no_edit(tmp_path, no_figure, as_loader):
    class Unseeded(TensorDataset):
        def __getitem__(self, index):
            x, y = super().__getitem__(index)
            return x + np.random.default_rng().random(), y

    data = Unseeded(*REGRESSION.tensors)
    options = (
        {"dataset": DataLoader(data, 6), "batch_size": None} if as_loader else {"dataset": data}
    )
    first = run(out=tmp_path, epochs=1, **options).rows
    assert run(out=tmp_path, epochs=2, **options).rows[::2] == first


def test_other_workers_on_an_augmenting_dataset_are_no_edit(tmp_path, no_figure):
    class Augmented(TensorDataset):
        def __getitem__(self, index):
            x, y = super().__getitem__(index)
            return x + torch.rand(()), y

    options = {"dataset": Augmented(*REGRESSION.tensors), "out": tmp_path}
    first = run(epochs=1, **options).rows
    assert run(epochs=2, num_workers=1, **options).rows[::2] == first


def test_many_short_epochs_are_not_each_saved(tmp_path, no_figure, monkeypatch):
    """Here a save takes a second and an epoch half of one, so one epoch in 20 is saved."""
    now, saved = [0.0], []

    def save(path, state):
        now[0] += 1
        saved.append(len(state["rows"]))

    monkeypatch.setattr("time.monotonic", lambda: now[0])
    monkeypatch.setattr(runs, "save_checkpoint", save)
    half_a_second = {"callback": lambda row: now.append(now.pop() + 0.5)}
    run(out=tmp_path, epochs=70, batch_size=40, methods=["fmgd"], **half_a_second)
    assert saved == [*range(1, 21), 40, 60, 70]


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


# `before` is the number of epochs of the saved run. One epoch is the harder case to refuse: the
# saved settings list the learning rate at the start of each epoch, and the first of those rates is
# the same however long the schedule is.
@pytest.mark.parametrize("before", [1, 2])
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
