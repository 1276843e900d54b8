"""The sources of the fixtures of release 0.3.0, and the function that wrote them."""

import pickle
import random
from pathlib import Path

import torch
from torch.utils import data

import fmgd_torch
from fmgd_torch import FixedLoader


def jitter(x):
    return x + torch.rand(()) / 4 + random.random() / 4


class Jittered(data.Dataset):
    """Sample i is i plus a random fraction."""

    def __init__(self):
        self.transform = jitter

    def __len__(self):
        return 20

    def __getitem__(self, index):
        return self.transform(torch.tensor(float(index)))


class Numbers(data.IterableDataset):
    def __iter__(self):
        return iter(range(20))


def augmenting(**options):
    return data.DataLoader(Jittered(), 4, **options)


LOADERS = {
    "batches": lambda: FixedLoader(data.DataLoader(range(22), 4, shuffle=True), mode="reordered"),
    "samples": lambda: FixedLoader(augmenting(shuffle=True), mode="reordered", seed=3),
    "shuffled": lambda: FixedLoader(augmenting(shuffle=True), mode="shuffled", seed=None),
    "weighted": lambda: FixedLoader(augmenting(sampler=data.WeightedRandomSampler([1] * 20, 20))),
    "views": lambda: FixedLoader(augmenting(shuffle=True), views=2),
    "stream": lambda: FixedLoader(data.DataLoader(Numbers(), 4)),
    "list": lambda: FixedLoader(list(torch.arange(20).split(4)), mode="reordered"),
}
PACKED = {"samples.pack": {}, "views.pack": {"views": 2}}


def epochs(loader, count=2):
    return [[batch.tolist() for batch in loader] for _ in range(count)]


def packed_loader(path):
    torch.manual_seed(5)
    return FixedLoader(augmenting(shuffle=True), path, **PACKED[path.name])


def training_parts():
    """A sampler, an optimizer and three schedulers, in the middle of their second epoch."""
    theta = torch.zeros(1, dtype=torch.float64)
    optimizer = fmgd_torch.FMGD(
        [theta], 0.5, momentum=0.5, num_batches=3, average=True, variance_reduction=True
    )
    schedulers = [
        fmgd_torch.PolynomialDecay(optimizer, power=1, steps_per_epoch=3),
        fmgd_torch.ExponentialDecay(torch.optim.SGD([theta], 1.0), rate=0.5),
        fmgd_torch.StagewiseDecay(torch.optim.SGD([theta], 1.0), 2),
    ]
    sampler = fmgd_torch.FixedPartitionSampler(10, 4, mode="reordered")
    for scheduler in schedulers[1:]:
        scheduler.optimizer.step()
    take_steps(optimizer, schedulers, [*sampler, next(iter(sampler))])
    sampler.load_state_dict(sampler.state_dict())
    return optimizer, schedulers, sampler


def take_steps(optimizer, schedulers, batches):
    (theta,) = optimizer.param_groups[0]["params"]
    for batch in batches:
        theta.grad = theta - sum(batch)
        optimizer.step()
        for scheduler in schedulers:
            scheduler.step()
    return [theta.item(), *(scheduler.get_last_lr()[0] for scheduler in schedulers)]


def write(folder: Path):
    saved = {}
    for name, make in LOADERS.items():
        torch.manual_seed(5)
        epochs(loader := make(), 1)
        batches = iter(loader)
        next(batches), next(batches)
        state = loader.state_dict()
        saved[name] = {"state": state, "rest": [[x.tolist() for x in batches], *epochs(loader, 1)]}
    for name in PACKED:
        saved[name] = epochs(packed_loader(folder / name))
    torch.save(saved, folder / "loader-states.pt")
    (folder / "training-parts.pickle").write_bytes(pickle.dumps(training_parts()))
