"""A quick selection of the twin datasets, and faulty loaders that the harness must not pass."""

import warnings

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from fmgd_torch import CacheWarning, StaleWarning
from tests.twins.datasets import changes, dice, photos, readers, storage
from tests.twins.datasets.evidence import IN_GETITEM
from tests.twins.datasets.harness import judge
from tests.twins.datasets.scenarios import AT_ONCE, WHEN_CHECKED, Scenario

NOISY = Scenario(
    promise=AT_ONCE, reader=readers.DrawsBefore, getitem_dice=dice.Fresh, column=IN_GETITEM
)
EDITED = Scenario(
    promise=WHEN_CHECKED, storage=storage.InDatabase, change=changes.all_values, change_epochs=(2,)
)


@pytest.mark.parametrize("number", range(12))
def test_a_wrapped_dataset_gives_what_it_gave(number):
    scenario = Scenario.drawn(number)
    assert not judge(scenario).failures, scenario


class Freezes:
    """A faulty loader, which repeats its first epoch. It may check a sample, and may warn."""

    def __init__(self, loader, checks=False, warns_in=None, category=StaleWarning):
        self.loader, self.checks, self.warns_in, self.category = loader, checks, warns_in, category
        self.epoch, self.batches = 0, None

    def __iter__(self):
        if self.checks:
            self.loader.dataset[0]
        if self.epoch == self.warns_in:
            warnings.warn("The batches are frozen.", self.category, stacklevel=2)
        self.epoch, self.batches = self.epoch + 1, self.batches or list(self.loader)
        return iter(self.batches)


def freezing(**options):
    return lambda loader, path, mode: Freezes(loader, **options)


def skipping_the_last_step(loader, path, mode):
    loader.dataset.transform.transforms.pop()
    return loader


def seeding_numpy(loader, path, mode):
    np.random.seed(0)
    return loader


def seeding_steps_alike(loader, path, mode):
    for step in loader.dataset.transform.transforms[1:-1]:
        step.dice.start(0)
    return loader


def keeping_torchs_generator(loader, path, mode):
    return DataLoader(loader.dataset, loader.batch_size, generator=torch.Generator())


@pytest.mark.parametrize(
    ("scenario", "wrap", "failure"),
    [
        (Scenario(step_dice=dice.NumPy), freezing(), "frozen draws"),
        (Scenario(photos=photos.crop_and_flip), freezing(), "frozen crops"),
        (Scenario(), skipping_the_last_step, "wrong input"),
        (NOISY, freezing(warns_in=1), "no warning before the first batch"),
        (NOISY, freezing(warns_in=0, category=CacheWarning), "that the results are right"),
        (EDITED, freezing(checks=True), "no warning when checked"),
        (EDITED, freezing(checks=True, warns_in=3), "no warning when checked"),
        (Scenario(), freezing(warns_in=0), "a needless StaleWarning"),
        (Scenario(), lambda loader, path, mode: loader, "a lost cache"),
        (Scenario(step_dice=dice.NumPy, other_seed="numpy"), seeding_numpy, "ignore their seed"),
        (Scenario(step_dice=dice.Own, later_dice=dice.Own), seeding_steps_alike, "shared stream"),
        (Scenario(shuffle=False), keeping_torchs_generator, "torch's generator"),
    ],
)
def test_the_harness_fails_a_faulty_loader(scenario, wrap, failure):
    assert failure in "; ".join(judge(scenario, wrap).failures)


@pytest.mark.parametrize(
    ("scenario", "wrap", "outcome"),
    [
        (NOISY, freezing(warns_in=0), "told"),
        (EDITED, freezing(checks=True, warns_in=2), "told"),
        (EDITED, freezing(), "unreached"),
    ],
)
def test_the_harness_counts_the_differences_that_it_excuses(scenario, wrap, outcome):
    verdict = judge(scenario, wrap)
    assert [name for name, found in vars(verdict).items() if found] == [outcome]
