"""A generator that the dataset owns starts alike in each epoch's workers."""

import numpy as np
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset, default_collate
from torchdata.stateful_dataloader import StatefulDataLoader

from fmgd_torch import FixedLoader, FixedPartitionSampler, StaleWarning, pack

RNG = np.random.default_rng(0)
REMEDIES = r"persistent_workers=True.*FixedLoader"


class Jitter:
    """Owns its generator, as albumentations' `Compose` does."""

    def __init__(self):
        self.generator = np.random.default_rng(0)

    def __call__(self, index):
        return index + self.generator.random()


class Transformed(Dataset):
    def __init__(self, transform):
        self.transform = transform
        self.rng = np.random.default_rng(0)
        self.offset = 0 * (self.rng.random() + RNG.random())

    def __len__(self):
        return 8

    def __getitem__(self, index):
        return self.transform(index + self.offset)


class DrawsItself(Transformed):
    def __getitem__(self, index):
        return index + self.rng.random()


def fixed_loader(data, kind=DataLoader, mode="fixed", **options):
    sampler = FixedPartitionSampler(data, 4, mode=mode)
    return kind(data, batch_sampler=sampler, **{"num_workers": 1, **options})


def distinct_draws(loader):
    return len({value for _ in range(2) for batch in loader for value in batch.tolist()})


@pytest.mark.parametrize(
    "data",
    [
        Transformed(Jitter()),
        Transformed(lambda index: index + RNG.random()),
        DrawsItself(float),
        Subset(ConcatDataset([Transformed(Jitter())]), range(8)),
    ],
    ids=["transform", "global", "dataset", "nested"],
)
def test_repeated_draws_get_one_warning_whose_remedies_work(data):
    with pytest.warns(StaleWarning, match=REMEDIES) as warnings:
        assert distinct_draws(fixed_loader(data)) == 8
    assert [each.filename for each in warnings if each.category is StaleWarning] == [__file__]
    assert distinct_draws(fixed_loader(data, persistent_workers=True)) == 16


def test_fixed_loader_is_a_remedy():
    assert distinct_draws(FixedLoader(fixed_loader(Transformed(Jitter())))) == 16


@pytest.mark.filterwarnings("ignore:.*set_vital")
def test_other_loaders_warn_too(tmp_path):
    jitter = Jitter()

    def collate(samples):
        return jitter(default_collate(samples))

    packed = pack(torch.arange(8.0), tmp_path / "p", 4)
    stateful = fixed_loader(Transformed(jitter), StatefulDataLoader)
    for loader in (stateful, packed.loader(collate_fn=collate, num_workers=1)):
        with pytest.warns(StaleWarning, match=REMEDIES):
            assert distinct_draws(loader) == 8


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (lambda index: index + torch.rand(()).item(), {}),
        (Jitter(), {"num_workers": 0}),
        (Jitter(), {"mode": "shuffled"}),
    ],
    ids=["torch's generator", "no workers", "shuffled"],
)
def test_no_warning_where_draws_differ(transform, options):
    assert distinct_draws(fixed_loader(Transformed(transform), **options)) > 8
