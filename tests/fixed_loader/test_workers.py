"""Persistent workers last as long as there is work for them, and no longer."""

import multiprocessing
import random
import warnings
from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader

from fmgd_torch import CacheWarning, FixedLoader


class Large:
    def __init__(self, transform=None):
        self.transform = transform

    def __len__(self):
        return 24

    def __getitem__(self, index):
        x = torch.full((1000,), float(index))
        return self.transform(x) if self.transform else x


def jitter(x):
    return x + random.random() / 2


@pytest.mark.parametrize("takes_len", [False, True])
@pytest.mark.parametrize(
    ("transform", "options", "has_work"),
    [
        (None, {}, False),
        (jitter, {"views": 1}, False),
        (jitter, {}, True),
        (None, {"max_memory": 40_000}, True),
        (jitter, {"max_memory": 40_000, "views": 1}, True),
    ],
)
def test_persistent_workers_are_not_started_again(transform, options, has_work, takes_len):
    others = set(multiprocessing.active_children())
    source = DataLoader(Large(transform), 4, True, num_workers=1, persistent_workers=True)
    loader, workers = FixedLoader(source, **options), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CacheWarning)
        for _ in range(4):
            batches = list(islice(loader, len(loader) if takes_len else None))
            assert sorted(int(x[0]) for batch in batches for x in batch) == list(range(24))
            workers.append(set(multiprocessing.active_children()) - others)
    assert workers[1] == workers[2] == workers[3]
    assert len(workers[3]) == has_work
    del loader
    assert set(multiprocessing.active_children()) <= others
