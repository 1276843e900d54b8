"""A method is what its name says, whatever loader comes in. This is told by what training saw."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from fmgd_torch import FixedLoader, FixedPartitionSampler, pack
from tests.comparing.problem import REGRESSION, constant_model
from tests.comparing.test_loaders import NUMBERED, run

EVERY, SUBSET = list(range(40)), list(range(8, 40))


def ours(mode, data=NUMBERED, seed=0):
    return DataLoader(data, batch_sampler=FixedPartitionSampler(data, 8, mode=mode, seed=seed))


def sampled(sampler):
    return DataLoader(NUMBERED, 8, sampler=sampler)


LOADERS = {
    "fixed": (lambda _: ours("fixed"), EVERY),
    "reordered": (lambda _: ours("reordered"), EVERY),
    "shuffled": (lambda _: ours("shuffled"), EVERY),
    "replacement": (lambda _: ours("replacement"), EVERY),
    "sequential": (lambda _: DataLoader(NUMBERED, 8), EVERY),
    "seeded": (lambda _: DataLoader(NUMBERED, 8, True, generator=torch.Generator()), EVERY),
    "torch's replacement": (lambda _: sampled(RandomSampler(NUMBERED, True)), EVERY),
    "batch sampler": (
        lambda _: DataLoader(NUMBERED, batch_sampler=BatchSampler(range(40), 8, False)),
        EVERY,
    ),
    "subset": (lambda _: sampled(SubsetRandomSampler(SUBSET)), SUBSET),
    "list of indices": (lambda _: sampled(SUBSET), SUBSET),
    "distributed": (lambda _: sampled(DistributedSampler(NUMBERED, 1, 0)), EVERY),
    "unshuffled shard": (lambda _: sampled(DistributedSampler(NUMBERED, 5, 1, False)), EVERY[1::5]),
    "FixedLoader": (lambda _: FixedLoader(DataLoader(NUMBERED, 8, True)), EVERY),
    "pack": (lambda folder: pack(NUMBERED, folder / "p", 8).loader(), EVERY),
}


def trained_on(loader, **changes):
    """Each run's batches, epoch by epoch, by its method and replication."""
    runs, epoch = {}, []

    def forward(model, batch):
        if model.training:
            epoch.append(batch[1].flatten().int().tolist())
        return model(batch[0]), batch[1]

    def end_epoch(row):
        is_first = not runs  # The first batch of all is the warm-up step's, and is left out.
        runs.setdefault((row["method"], row["replication"]), []).append(epoch[is_first:])
        epoch.clear()

    return runs, run(loader, forward=forward, callback=end_epoch, lr=1e-4, **changes)


def groups(epoch):
    return {frozenset(batch) for batch in epoch}


@pytest.mark.parametrize("kind", LOADERS)
def test_what_each_method_draws(kind, tmp_path):
    make_loader, pool = LOADERS[kind]
    methods = ["fmgd", "reordered", "sfmgd", "smgd"]
    runs, result = trained_on(make_loader(tmp_path), methods=methods, epochs=4, replications=2)
    assert result.verdict["names"] == {}
    for (method, _), epochs in runs.items():
        samples = [sorted(np.concatenate(epoch)) for epoch in epochs]
        if method == "smgd":
            assert all(len(drawn) == len(pool) and set(drawn) <= set(pool) for drawn in samples)
            assert any(len(set(drawn)) < len(drawn) for drawn in samples)
        else:
            assert samples == [pool] * 4
        if len(pool) > 8:
            partitions = {frozenset(groups(epoch)) for epoch in epochs}
            assert len(partitions) == (1 if method in ("fmgd", "reordered") else 4)
            assert (epochs == epochs[:1] * 4) == (method == "fmgd")
    for method in methods if len(pool) > 8 else ():
        is_stored = kind == "pack" and method in ("fmgd", "reordered")
        assert (groups(runs[method, 0][0]) == groups(runs[method, 1][0])) == is_stored
    assert ("same batches for FMGD and reordered," in str(result)) == (kind == "pack")


def test_what_runs_under_a_weighted_sampler_is_not_called_fmgd():
    result = run(sampled(WeightedRandomSampler(range(1, 41), 40)), lr=1e-4)
    table = str(result).splitlines()[2:4]
    assert [line[:11] for line in table] == ["FixedLoader", "your loader"]
    assert "SMGD is left out" in str(result)


@pytest.mark.parametrize(
    "loader",
    [
        ours("fixed"),
        ours("replacement"),
        FixedLoader(DataLoader(NUMBERED, 8, True), seed=3),
        DataLoader(NUMBERED, 8, True, generator=torch.Generator()),
        sampled(DistributedSampler(NUMBERED, 1, 0)),
    ],
)
def test_a_named_loader_has_new_batches_in_each_replication(loader):
    runs, result = trained_on({"mine": loader}, epochs=1, replications=3)
    assert len({frozenset(groups(epochs[0])) for epochs in runs.values()}) == 3
    assert "same batches" not in str(result)


def test_what_replications_share_is_pointed_out():
    loaders = {"listed": [REGRESSION[:20], REGRESSION[20:]], "ours": ours("fixed", REGRESSION)}
    shared = str(run(loaders, constant_model, replications=2))
    assert "starts from the same weights" in shared
    assert "the same batches for listed, so" in shared
    assert "same weights" not in str(run(loaders, partial(nn.Linear, 3, 1), replications=2))


def test_two_seeded_loaders_of_one_method_are_seldom_called_different():
    """The margin is zero, or it would hide a wrong interval. Repeated seeds gave 7 in 12."""
    called = 0
    for trial in range(40):
        generator = torch.Generator().manual_seed(trial)
        x, noise = torch.randn(40, 3, generator=generator), torch.randn(40, 1, generator=generator)
        data = TensorDataset(x, x.sum(1, keepdim=True) + noise)
        loaders = {name: ours("replacement", data, seed) for seed, name in enumerate("ab")}
        options = {"lr": 0.2, "epochs": 2, "replications": 3, "margin": 0, "seed": trial}
        result = run(loaders, partial(nn.Linear, 3, 1), **options)
        assert result.verdict["methods"]["b"]["interval"]
        called += result.verdict["methods"]["b"]["quality"] in ("better", "worse")
    # If each trial is wrong one time in twenty, the chance of 5 or more in 40 is 5%.
    assert called <= 4
