"""The same uses of our schedulers and of torch's, side by side."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from torch.optim import SGD
from torch.optim.lr_scheduler import (
    ChainedScheduler,
    ConstantLR,
    CosineAnnealingLR,
    ExponentialLR,
    LinearLR,
    MultiplicativeLR,
    ReduceLROnPlateau,
    SequentialLR,
    StepLR,
)

from fmgd_torch import ExponentialDecay, PolynomialDecay, StagewiseDecay
from tests.saving import through_a_file


class Polynomial(ExponentialLR):
    """(t + 1)^-0.6, by torch's own recurrence."""

    def __init__(self, optimizer, last_epoch=-1):
        super().__init__(optimizer, None, last_epoch)

    def get_lr(self):
        self.gamma = (self.last_epoch / (self.last_epoch + 1)) ** 0.6
        return super().get_lr()

    def _get_closed_form_lr(self):
        return [initial * (self.last_epoch + 1) ** -0.6 for initial in self.base_lrs]


TWINS = {
    "exponential": (partial(ExponentialDecay, rate=0.9), partial(ExponentialLR, gamma=0.9)),
    "polynomial": (partial(PolynomialDecay, power=0.6), Polynomial),
    "stagewise": (
        partial(StagewiseDecay, stage_epochs=3, rate=0.5),
        partial(StepLR, step_size=3, gamma=0.5),
    ),
    "each batch": (
        partial(ExponentialDecay, rate=0.5, steps_per_epoch=3),
        partial(StepLR, step_size=3, gamma=0.5),
    ),
}
ours_and_torchs = pytest.mark.parametrize(("ours", "torchs"), TWINS.values(), ids=TWINS)
as_number_and_tensor = pytest.mark.parametrize(
    "rate", [float, partial(torch.tensor, dtype=torch.float64)], ids=["number", "tensor"]
)


def new_optimizer(rate=float):
    return SGD([{"params": [torch.zeros(1)], "lr": rate(lr)} for lr in (1.0, 0.3)])


def rates(scheduler, steps=10):
    seen = []
    for _ in range(steps):
        seen += [float(group["lr"]) for group in scheduler.optimizer.param_groups]
        scheduler.optimizer.step()
        scheduler.step()
        seen += map(float, scheduler.get_last_lr())
    return seen


def warm_up(optimizer):
    return LinearLR(optimizer, 0.01, total_iters=4)


COMPOSITIONS = {
    "alone": lambda make, o: make(o),
    "after a warm-up": lambda make, o: ChainedScheduler([warm_up(o), make(o)]),
    "before a warm-up": lambda make, o: ChainedScheduler([make(o), warm_up(o)]),
    "with itself": lambda make, o: ChainedScheduler([make(o), make(o)]),
    "with two others": lambda make, o: ChainedScheduler(
        [ConstantLR(o, 0.5, 2), make(o), MultiplicativeLR(o, lambda epoch: 1.1)]
    ),
    "with a cosine": lambda make, o: ChainedScheduler([CosineAnnealingLR(o, 20, 0.01), make(o)]),
    "second in sequence": lambda make, o: SequentialLR(o, [warm_up(o), make(o)], [3]),
    "first in sequence": lambda make, o: SequentialLR(o, [make(o), warm_up(o), make(o)], [4, 6]),
    "sequence in a chain": lambda make, o: ChainedScheduler(
        [SequentialLR(o, [warm_up(o), make(o)], [3]), make(o)]
    ),
}


@pytest.mark.parametrize("name", ["after a warm-up", "before a warm-up"])
def test_a_chained_warm_up_gives_the_product(name):
    scheduler = COMPOSITIONS[name](partial(ExponentialDecay, rate=0.9), new_optimizer())
    assert rates(scheduler, 5)[::4] == pytest.approx([0.01, 0.23175, 0.40905, 0.5485725, 0.6561])


@ours_and_torchs
@as_number_and_tensor
def test_compositions(ours, torchs, rate):
    for name, compose in COMPOSITIONS.items():
        found, expected = (rates(compose(make, new_optimizer(rate))) for make in (ours, torchs))
        np.testing.assert_allclose(found, expected, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("make", [ours for ours, _ in TWINS.values()], ids=TWINS)
@pytest.mark.parametrize("order", ["OMS", "MOS", "MSO", "MS"])
def test_compositions_resume_exactly_in_any_order(make, order):
    """O loads the optimizer, M makes the scheduler, and S loads it."""
    for name, compose in COMPOSITIONS.items():
        unbroken = rates(compose(make, new_optimizer()))
        for stop in (0, 2, 3, 7):
            first = compose(make, new_optimizer())
            seen = rates(first, stop)
            states = through_a_file([first.optimizer.state_dict(), first.state_dict()])
            optimizer = new_optimizer()
            for action in order:
                if action == "O":
                    optimizer.load_state_dict(states[0])
                elif action == "M":
                    second = compose(make, optimizer)
                else:
                    second.load_state_dict(states[1])
            assert seen + rates(second, 10 - stop) == unbroken, (name, stop)


def set_by_hand(make, optimizer):
    scheduler = make(optimizer)
    seen = rates(scheduler, 4)
    optimizer.param_groups[0]["lr"] *= 0.1
    # This edit puts the group back at its initial learning rate.
    optimizer.param_groups[1]["lr"] = 0.3
    return seen + rates(scheduler)


def beside_a_plateau(make, optimizer):
    scheduler, plateau, seen = make(optimizer), ReduceLROnPlateau(optimizer, patience=2), []
    for _ in range(10):
        seen += rates(scheduler, 1)
        plateau.step(1.0)
    return seen


def with_a_group_added(make, optimizer):
    scheduler = make(optimizer)
    seen, state = rates(scheduler, 2), scheduler.state_dict()
    optimizer.add_param_group({"params": [torch.zeros(1)], "lr": 0.7})
    scheduler.load_state_dict(state)
    return seen + rates(scheduler)


def with_a_group_removed(make, optimizer):
    scheduler = make(optimizer)
    seen = rates(scheduler, 2)
    del optimizer.param_groups[0]
    return seen + rates(scheduler)


def made_again_midway(make, optimizer):
    return rates(make(optimizer), 4) + rates(make(optimizer))


def resumed_by_last_epoch(make, optimizer):
    seen = rates(ChainedScheduler([make(optimizer), ConstantLR(optimizer, 0.5, 100)]), 4)
    return seen + rates(make(optimizer, last_epoch=3))


def sent_to_an_epoch(make, optimizer):
    scheduler = make(optimizer)
    seen = rates(scheduler, 2)
    with pytest.warns(UserWarning, match="epoch parameter"):
        scheduler.step(7)
    return seen + rates(scheduler)


# torch gives this warning for any copied scheduler, including its own.
@pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")
@ours_and_torchs
@as_number_and_tensor
def test_copies_go_on_alone(ours, torchs, rate):
    scheduler, twin = ours(new_optimizer(rate)), torchs(new_optimizer(rate))
    rates(scheduler, 4), rates(twin, 4)
    expected = rates(twin)
    for same in (copy.deepcopy(scheduler), pickle.loads(pickle.dumps(scheduler)), scheduler):
        np.testing.assert_allclose(rates(same), expected, rtol=1e-12)


@ours_and_torchs
@as_number_and_tensor
@pytest.mark.parametrize(
    "use",
    [
        set_by_hand,
        beside_a_plateau,
        with_a_group_added,
        with_a_group_removed,
        made_again_midway,
        pytest.param(
            resumed_by_last_epoch,
            marks=pytest.mark.skipif(torch.__version__ < "2.7", reason="it decays twice there"),
        ),
        sent_to_an_epoch,
    ],
)
def test_uses(use, ours, torchs, rate):
    found, expected = (use(make, new_optimizer(rate)) for make in (ours, torchs))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_tensor_rate_is_changed_in_place_and_never_handed_out():
    lr = torch.tensor(1.0)
    scheduler = PolynomialDecay(SGD([torch.zeros(1)], lr=lr), power=1)
    rates(scheduler, 1)
    state, asked = scheduler.state_dict(), scheduler.get_lr()
    rates(scheduler, 2)
    assert (lr.item(), asked[0].item()) == (0.25, 0.5)
    scheduler.load_state_dict(state)
    assert lr.item() == 0.5


def test_alone_the_rate_is_the_formula_to_the_last_bit():
    scheduler = PolynomialDecay(new_optimizer(), power=0.6)
    assert rates(scheduler, 300)[1::4] == [0.3 * t**-0.6 for t in range(1, 301)]
    assert scheduler.get_lr() == scheduler.get_lr() == scheduler.get_last_lr()


@pytest.mark.parametrize("steps_before", [0, 4, 5])
def test_last_epoch_puts_an_unchanged_rate_on_the_formula(steps_before):
    optimizer = new_optimizer()
    rates(PolynomialDecay(optimizer, power=1), steps_before)
    assert rates(PolynomialDecay(optimizer, power=1, last_epoch=4), 2)[::4] == [1 / 6, 1 / 7]


def test_a_rate_that_underflows_stays_at_zero():
    optimizer = new_optimizer()
    scheduler = ChainedScheduler([warm_up(optimizer), ExponentialDecay(optimizer, 1e-100)])
    assert rates(scheduler)[-4:] == [0] * 4
