"""The sources from which release 0.2.0 made tests/fixtures/release-0.2.0."""

import torch
from torch.utils import data


class Numbers(data.IterableDataset):
    def __iter__(self):
        return iter(range(20))


class Wrapping:
    def __init__(self):
        self.loader = data.DataLoader(range(20), 4)

    def __len__(self):
        return len(self.loader)

    def __iter__(self):
        return iter(self.loader)


SOURCES = {
    "shuffled": lambda: data.DataLoader(range(22), 4, shuffle=True),
    "in order": lambda: data.DataLoader(range(20), 4),
    "subset": lambda: data.DataLoader(range(30), 4, sampler=data.SubsetRandomSampler(range(20))),
    "distributed": lambda: data.DataLoader(
        range(40), 4, sampler=data.DistributedSampler(range(40), 2, 1)
    ),
    "list": lambda: list(torch.arange(20).split(4)),
    "stream": lambda: data.DataLoader(Numbers(), 4),
    "wrapper": Wrapping,
    "weighted": lambda: data.DataLoader(
        range(20), 4, sampler=data.WeightedRandomSampler([1] * 20, 20)
    ),
}


def rows():
    return data.TensorDataset(torch.arange(12))


def noisy(indices):
    return torch.tensor(indices) + torch.rand(()) / 2
