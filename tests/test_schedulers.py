from functools import partial

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler

from fmgd_torch import ExponentialDecay, PolynomialDecay, StagewiseDecay
from tests.saving import through_a_file

EPOCHS = np.arange(1, 13)
SCHEDULES = {
    "polynomial": (partial(PolynomialDecay, power=0.6), EPOCHS**-0.6),
    "exponential": (partial(ExponentialDecay, rate=0.5, decay_epochs=4), 0.5 ** ((EPOCHS - 1) / 4)),
    "harmonic": (partial(StagewiseDecay, stage_epochs=3), 1 / np.ceil(EPOCHS / 3)),
    "geometric": (
        partial(StagewiseDecay, stage_epochs=3, rate=0.1),
        0.1 ** (np.ceil(EPOCHS / 3) - 1),
    ),
}


def new_optimizer():
    return torch.optim.Adam([{"params": [torch.zeros(1)], "lr": lr} for lr in (0.2, 1.0)])


def rates(scheduler, steps):
    seen = []
    for _ in range(steps):
        seen.append([group["lr"] for group in scheduler.optimizer.param_groups])
        scheduler.optimizer.step()
        scheduler.step()
    return seen


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("steps", [1, 3])
def test_follows_its_formula(name, steps):
    make, factors = SCHEDULES[name]
    scheduler = make(new_optimizer(), steps_per_epoch=steps)
    assert isinstance(scheduler, lr_scheduler.LRScheduler)
    expected = np.outer(np.repeat(factors, steps), [0.2, 1.0])
    np.testing.assert_allclose(rates(scheduler, 12 * steps), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("make", "diverges", "square_converges"),
    [
        (partial(PolynomialDecay, power=0.5), True, False),
        (partial(PolynomialDecay, power=0.51), True, True),
        (partial(PolynomialDecay, power=1), True, True),
        (partial(PolynomialDecay, power=1.01), False, True),
        (SCHEDULES["exponential"][0], False, True),
        (SCHEDULES["harmonic"][0], True, True),
        (SCHEDULES["geometric"][0], False, True),
    ],
)
def test_sum_conditions(make, diverges, square_converges):
    scheduler = make(new_optimizer())
    assert (scheduler.sum_diverges, scheduler.square_sum_converges) == (diverges, square_converges)
    assert scheduler.meets_sum_conditions == (diverges and square_converges)


def in_sequence(optimizer):
    children = [
        PolynomialDecay(optimizer, power=1),
        lr_scheduler.StepLR(optimizer, 1, 0.5),
        ExponentialDecay(optimizer, rate=0.3),
    ]
    return lr_scheduler.SequentialLR(optimizer, children, milestones=[3, 6])


def with_numpy_settings(optimizer):
    return PolynomialDecay(optimizer, np.float64(0.7), steps_per_epoch=np.int64(2))


@pytest.mark.parametrize(
    "make", [*(m for m, _ in SCHEDULES.values()), in_sequence, with_numpy_settings]
)
@pytest.mark.parametrize("optimizer_loaded", ["before", "after", "never"])
def test_resumes_at_any_step_in_any_order(make, optimizer_loaded):
    unbroken = rates(make(new_optimizer()), 10)
    for stop in range(10):
        first = make(new_optimizer())
        rates(first, stop)
        states = through_a_file([first.optimizer.state_dict(), first.state_dict()])
        optimizer = new_optimizer()
        if optimizer_loaded == "before":
            optimizer.load_state_dict(states[0])
        second = make(optimizer)
        second.load_state_dict(states[1])
        if optimizer_loaded == "after":
            optimizer.load_state_dict(states[0])
        assert rates(second, 10 - stop) == unbroken[stop:]


def test_refuses_the_state_of_another_schedule():
    state = PolynomialDecay(new_optimizer(), power=1).state_dict()
    with pytest.raises(ValueError, match=r"power was 1\.0 and is now 0\.6"):
        PolynomialDecay(new_optimizer(), power=0.6).load_state_dict(state)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (partial(PolynomialDecay, power=-1), "power must be"),
        (partial(PolynomialDecay, power=1, steps_per_epoch=0), "steps_per_epoch"),
        (partial(ExponentialDecay, rate=1.5), "below 1"),
        (partial(ExponentialDecay, rate=0.5, decay_epochs=float("nan")), "decay_epochs"),
        (partial(StagewiseDecay, stage_epochs=0), "stage_epochs"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make(new_optimizer())


@pytest.mark.filterwarnings("ignore:Detected call of")
@pytest.mark.parametrize("way", ["load, build, replay", "build, load, replay", "set last_epoch"])
def test_resuming_without_the_schedulers_state(way):
    def new_optimizer():
        return torch.optim.SGD([torch.zeros(1)], lr=0.6)

    saved = new_optimizer()
    scheduler = PolynomialDecay(saved, power=1)
    for _ in range(3):
        saved.step()
        scheduler.step()

    optimizer = new_optimizer()
    if way.startswith("load"):
        optimizer.load_state_dict(saved.state_dict())
    scheduler = PolynomialDecay(optimizer, power=1)
    if way.startswith("build"):
        optimizer.load_state_dict(saved.state_dict())
    if way.startswith("set"):
        scheduler.last_epoch = 2
    for _ in range(1 if way.startswith("set") else 3):
        scheduler.step()
    for epoch in (4, 5, 6):
        assert optimizer.param_groups[0]["lr"] == pytest.approx(0.6 / epoch)
        optimizer.step()
        scheduler.step()
