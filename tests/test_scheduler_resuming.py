"""However a script saves, loads, copies and edits, our schedulers agree with torch's.

Where the docs promise more than torch gives, torch's twin resumes in the one order that is right.
"""

import copy
import pickle
import random

import pytest
import torch
from torch.optim import SGD
from torch.optim.lr_scheduler import StepLR

from fmgd_torch import PolynomialDecay, StagewiseDecay
from tests.saving import through_a_file
from tests.test_scheduler_contract import as_number_and_tensor, new_optimizer, ours_and_torchs

pytestmark = [
    pytest.mark.filterwarnings("ignore:Detected call of"),
    pytest.mark.filterwarnings("ignore:Seems like `optimizer.step"),
]


class Script:
    """What a training script can do with one scheduler and its optimizer."""

    def __init__(self, make_scheduler, rate):
        self.make_scheduler, self.rate = make_scheduler, rate
        self.scheduler = make_scheduler(new_optimizer(rate))
        self.save()

    @property
    def rates(self):
        return [float(group["lr"]) for group in self.scheduler.optimizer.param_groups]

    def train(self):
        self.scheduler.optimizer.step()
        self.scheduler.step()

    def edit(self, factor, groups=1):
        for group in self.scheduler.optimizer.param_groups[:groups]:
            group["lr"] *= factor

    def edit_checkpoint(self, factor):
        self.saved["optimizer"]["param_groups"][0]["lr"] *= factor

    def save(self):
        optimizer, scheduler = self.scheduler.optimizer, self.scheduler
        states = {"optimizer": optimizer.state_dict(), "scheduler": scheduler.state_dict()}
        self.saved = through_a_file(states)

    def deep_copy(self):
        self.scheduler = copy.deepcopy(self.scheduler)

    def pickle(self):
        self.scheduler = pickle.loads(pickle.dumps(self.scheduler))

    def resume(self, *actions):
        optimizer, saved = self.scheduler.optimizer, through_a_file(self.saved)
        for action in actions:
            if action == "new optimizer":
                optimizer = new_optimizer(self.rate)
            elif action == "new scheduler":
                self.scheduler = self.make_scheduler(optimizer)
            elif action == "load optimizer":
                optimizer.load_state_dict(saved["optimizer"])
            elif action == "load scheduler":
                self.scheduler.load_state_dict(saved["scheduler"])
            elif action == "copy":
                self.deep_copy()
                optimizer = self.scheduler.optimizer
            elif action == "replay":
                for _ in range(saved["scheduler"]["last_epoch"]):
                    self.scheduler.step()
            else:
                assert action == "set last_epoch"
                self.scheduler.last_epoch = saved["scheduler"]["last_epoch"]


BUILD = ("new optimizer", "new scheduler")
RIGHT_IN_TORCH = (*BUILD, "load optimizer", "load scheduler")
AS_IN_TORCH = [
    RIGHT_IN_TORCH,
    (*BUILD, "load scheduler", "load optimizer"),
    (*BUILD, "load optimizer", "copy", "load scheduler"),
    (*BUILD, "copy", "load optimizer", "load scheduler"),
    (*BUILD, "load optimizer", "set last_epoch"),
    ("load optimizer", "load scheduler"),
    ("load scheduler", "load optimizer"),
]
AS_THE_UNBROKEN_RUN = [
    ("new optimizer", "load optimizer", "new scheduler", "load scheduler"),
    ("new optimizer", "load optimizer", "new scheduler", "copy", "load scheduler"),
    ("new optimizer", "load optimizer", "new scheduler", "set last_epoch"),
    ("new optimizer", "load optimizer", "new scheduler", "replay"),
    (*BUILD, "load optimizer", "replay"),
    (*BUILD, "load optimizer", "copy", "replay"),
]


def random_actions(draw, count):
    """Yield a method of `Script`, its arguments for our scheduler, and those for torch's."""
    checkpoint_is_edited = False
    for _ in range(count):
        kind = draw.choice(["train"] * 4 + ["resume"] * 3 + ["save", "edit", "copy", "other"])
        factor = (draw.uniform(0.1, 3),)
        if kind == "resume":
            way = draw.choice(AS_IN_TORCH + AS_THE_UNBROKEN_RUN)
            yield "resume", way, way if way in AS_IN_TORCH else RIGHT_IN_TORCH
        elif kind == "edit":
            name = draw.choice(["edit", "edit_checkpoint"])
            checkpoint_is_edited |= name == "edit_checkpoint"
            yield name, factor, factor
        elif kind == "copy":
            yield draw.choice(["deep_copy", "pickle"]), (), ()
        elif kind != "other":
            checkpoint_is_edited &= kind != "save"
            yield kind, (), ()
        elif not checkpoint_is_edited and draw.random() < 0.5:
            yield "resume", (*BUILD, "load scheduler"), RIGHT_IN_TORCH
        else:
            way = draw.choice([(*BUILD, "load optimizer"), ("load optimizer",)])
            yield "resume", way, way
            yield "train", (), ()
            # Loading only the optimizer can leave a learning rate that equals the formula's value
            # at an earlier step. A later "replay" would reach that value and go on decaying it,
            # unlike torch (see the NOTE in schedulers.py). Scaling both groups' rates by a random
            # factor avoids that case.
            yield "edit", (*factor, 2), (*factor, 2)


@ours_and_torchs
@as_number_and_tensor
def test_seeded_sequences_give_torchs_rates(ours, torchs, rate):
    for seed in range(40):
        script, twin, history = Script(ours, rate), Script(torchs, rate), []
        for name, arguments, twins_arguments in random_actions(random.Random(seed), 25):
            getattr(script, name)(*arguments)
            getattr(twin, name)(*twins_arguments)
            history.append((name, *arguments))
            assert script.rates == pytest.approx(twin.rates, rel=1e-9, abs=0), history


def after_forty_epochs(make_scheduler):
    script = Script(make_scheduler, lambda rate: 0.01)
    for _ in range(40):
        script.train()
    script.save()
    return script


@pytest.mark.parametrize(
    "make",
    [lambda o: StagewiseDecay(o, 10, rate=0.1), lambda o: StepLR(o, 10, 0.1)],
    ids=["ours", "torchs"],
)
def test_a_step_before_training_keeps_the_loaded_rate(make):
    script = after_forty_epochs(make)
    script.resume(*BUILD, "load optimizer")
    script.scheduler.step()
    assert script.rates == pytest.approx([1e-6, 1e-6])


def test_setting_last_epoch_alone_gives_the_formulas_rate_from_the_next_step():
    script = after_forty_epochs(lambda optimizer: PolynomialDecay(optimizer, power=1))
    script.resume(*BUILD, "set last_epoch")
    script.train()
    assert script.rates == pytest.approx([0.01 / 42] * 2)


def test_an_optimizer_that_loads_its_own_state_has_not_been_resumed():
    """Accelerate does that, to move the state to its device."""
    script = after_forty_epochs(lambda optimizer: PolynomialDecay(optimizer, power=1))
    script.resume(*BUILD)
    script.scheduler.optimizer.load_state_dict(script.scheduler.optimizer.state_dict())
    script.resume("load scheduler")
    assert script.rates == pytest.approx([0.01 / 41] * 2)


def test_a_scheduler_pickled_by_an_earlier_release_goes_on():
    scheduler = after_forty_epochs(lambda optimizer: PolynomialDecay(optimizer, power=1)).scheduler
    del scheduler._watch
    scheduler._unloaded_groups = scheduler.optimizer.param_groups
    scheduler = pickle.loads(pickle.dumps(scheduler))
    scheduler.optimizer.step()
    scheduler.step()
    assert scheduler.get_last_lr() == pytest.approx([0.01 / 42] * 2)


def test_the_private_facts_of_torch_that_resuming_rests_on():
    optimizer = SGD([torch.zeros(1)], lr=1.0)
    StepLR(optimizer, 1)
    assert optimizer.step._wrapped_by_lr_sched
    assert not getattr(optimizer, "_opt_called", False)
    optimizer.step()
    assert optimizer._opt_called
    groups = optimizer.param_groups
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups is not groups
