import random
import tracemalloc

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler

from fmgd_torch import FixedPartitionSampler

MODES = ["fixed", "reordered", "shuffled", "replacement"]
WORKERS = [{}, {"num_workers": 2}, {"num_workers": 2, "persistent_workers": True}]


def epoch(number, **options):
    sampler = FixedPartitionSampler(20, 4, **options)
    sampler.set_epoch(number)
    return list(sampler)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("workers", WORKERS, ids=["none", "two", "persistent"])
def test_moves_on_by_itself(mode, workers):
    sampler = FixedPartitionSampler(20, 4, mode=mode)
    loader = DataLoader(range(20), batch_sampler=sampler, **workers)
    epochs = [[batch.tolist() for batch in loader] for _ in range(3)]
    assert epochs == [epoch(number, mode=mode) for number in range(3)]
    assert len(set(map(str, epochs))) == (1 if mode == "fixed" else 3)


@pytest.mark.parametrize("taken", [2, 5], ids=["abandoned", "exactly-len"])
def test_a_pass_that_is_not_exhausted_still_counts(taken):
    sampler = FixedPartitionSampler(20, 4, mode="shuffled")
    iter(sampler)  # An iterator that is never started does not count as an epoch.
    old = iter(sampler)
    assert [next(old) for _ in range(taken)] == epoch(0, mode="shuffled")[:taken]
    assert list(sampler) == epoch(1, mode="shuffled")
    list(old)  # Finishing the old pass late does not change the epoch.
    assert list(sampler) == epoch(2, mode="shuffled")


def test_set_epoch_is_absolute_and_repeatable():
    sampler = FixedPartitionSampler(20, 4, mode="shuffled")
    for _ in range(2):
        sampler.set_epoch(7, start_batch=2)
        assert list(sampler) == epoch(7, mode="shuffled")[2:]
    assert list(sampler) == epoch(8, mode="shuffled")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("world_size", [2, 3])
def test_ranks_split_each_batch(mode, world_size):
    options = {"batch_size": 5, "mode": mode}
    whole = FixedPartitionSampler(23, **options)
    ranks = [
        FixedPartitionSampler(23, rank=r, world_size=world_size, **options)
        for r in range(world_size)
    ]
    for _ in range(2):
        for step, (batch, *shares) in enumerate(zip(whole, *ranks, strict=True)):
            assert [index for share in shares for index in share] == batch
            means = [r.loss_weight(step) * np.mean(s) for r, s in zip(ranks, shares, strict=True)]
            assert np.mean(means) == pytest.approx(np.mean(batch))


def test_batch_order_names_the_fixed_batches():
    fixed = epoch(0)
    order = FixedPartitionSampler(20, 4, mode="reordered").batch_order(3)
    assert [fixed[m] for m in order] == epoch(3, mode="reordered")
    with pytest.raises(ValueError, match="new batches every epoch"):
        FixedPartitionSampler(20, 4, mode="shuffled").batch_order(0)


def test_batches_are_fresh_lists():
    sampler = FixedPartitionSampler(20, 4)
    for batch in sampler:
        batch.append(-1)
    assert list(sampler) == epoch(0)


@pytest.mark.parametrize("mode", MODES)
def test_holds_at_most_eight_bytes_a_sample(mode):
    size = 200_000
    tracemalloc.start()
    try:
        sampler = FixedPartitionSampler(size, 100, mode=mode)
        assert sum(len(batch) for _ in range(2) for batch in sampler) == 2 * size
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak <= 8 * size


def test_leaves_the_global_generators_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    for mode in MODES:
        epoch(1, mode=mode)
    assert states() == before


def test_warns_of_a_last_batch_of_one():
    with pytest.warns(UserWarning, match="BatchNorm.*num_batches=1 "):
        FixedPartitionSampler(101, 100)


def test_warns_that_drop_last_hides_samples_for_ever():
    with pytest.warns(UserWarning, match="same 3 of 23 samples.*num_batches=4"):
        assert len(FixedPartitionSampler(23, 5, drop_last=True)) == 4
    assert len(FixedPartitionSampler(23, 5, drop_last=True, mode="shuffled")) == 4


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (10, {}, "exactly one of batch_size and num_batches"),
        (10, {"batch_size": 2, "num_batches": 5}, "exactly one"),
        (0, {"batch_size": 2}, "at least 1, not 0"),
        (10, {"batch_size": 2.5}, "whole number, not 2.5"),
        (10, {"num_batches": 11}, "too few for num_batches=11"),
        (10, {"batch_size": 11, "drop_last": True}, "too few for batch_size=11"),
        (10, {"batch_size": 2, "mode": "random"}, "'replacement', not 'random'"),
        (10, {"batch_size": 2, "seed": -1}, "seed must be at least 0"),
        (10, {"batch_size": 2, "rank": 1}, "both of rank"),
        (10, {"batch_size": 2, "rank": 2, "world_size": 2}, "below world_size"),
        (21, {"batch_size": 4, "rank": 0, "world_size": 2}, "too few for 2 ranks.*num_batches=5"),
        (iter([1]), {"batch_size": 1}, "has no len"),
        (DistributedSampler(range(8), 2, 0), {"batch_size": 2}, "not a DistributedSampler"),
    ],
)
def test_bad_arguments(dataset, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FixedPartitionSampler(dataset, **options)
