import random

import numpy as np
import pytest

from fmgd_torch.partition import Partition
from fmgd_torch.utils.seeding import derive_seed


def batches(partition, epoch):
    indices = partition.indices(epoch).tolist()
    return [
        indices[partition.start(m) : partition.start(m + 1)]
        for m in partition.order(epoch).tolist()
    ]


def test_a_seed_gives_these_batches_in_every_release():
    assert batches(Partition(10, 4), 3) == [[1, 7, 9, 0], [6, 4, 5, 8], [2, 3]]
    assert batches(Partition(10, 2, mode="reordered", seed=1), 1) == [
        [7, 8],
        [0, 1],
        [5, 4],
        [3, 2],
        [6, 9],
    ]
    assert batches(Partition(10, num_batches=3, mode="shuffled", seed=2), 1) == [
        [6, 1, 2, 5],
        [7, 3, 9],
        [8, 0, 4],
    ]
    assert batches(Partition(10, 5, mode="replacement", seed=3), 2) == [
        [4, 4, 5, 5, 6],
        [4, 3, 7, 1, 5],
    ]
    assert derive_seed(0, 1) == 673228719


@pytest.mark.parametrize("seed", range(60))
def test_random_partitions(seed):
    rng = random.Random(seed)
    size = rng.randint(1, 300)
    mode = rng.choice(["fixed", "reordered", "shuffled", "replacement"])
    count = rng.randint(1, size)
    if rng.random() < 0.5:
        partition = Partition(size, num_batches=count, mode=mode, seed=seed)
        sizes = [len(part) for part in np.array_split(range(size), count)]
    else:
        partition = Partition(size, count, mode=mode, seed=seed, drop_last=rng.random() < 0.3)
        sizes = [count] * (size // count)
        sizes += [size % count] * (size % count > 0 and not partition.drop_last)
    first, later = batches(partition, 0), batches(partition, rng.randint(1, 99))
    for epoch in (first, later):
        members = [index for batch in epoch for index in batch]
        assert list(map(len, epoch)) == sizes
        assert set(members) <= set(range(size))
        assert mode == "replacement" or len(set(members)) == len(members)
    assert mode != "fixed" or later == first
    assert mode != "reordered" or sorted(later) == sorted(first)

    steps = np.arange(len(sizes) + 1)
    assert partition.starts(steps).tolist() == [0, *np.cumsum(sizes)]
    assert (
        partition.batch_at(np.arange(sum(sizes))).tolist() == np.repeat(steps[:-1], sizes).tolist()
    )
    if mode != "replacement":
        assert partition.indices()[partition.positions()].tolist() == list(range(size))


def test_seed_and_epoch_are_not_added():
    draws = [(seed, epoch) for seed in range(4) for epoch in range(4)]
    partitions = {tuple(Partition(30, 5, mode="shuffled", seed=s).indices(e)) for s, e in draws}
    assert len(partitions) == len(draws)


def test_replacement_misses_a_slice_of_one_over_e():
    seen = len(set(Partition(100_000, 100, mode="replacement").indices(1).tolist()))
    assert 1 - seen / 100_000 == pytest.approx(np.exp(-1), abs=0.005)


def test_arithmetic_holds_past_four_billion_samples():
    partition = Partition(2**33 + 5, 1000)
    last = len(partition) - 1
    assert partition.start(last) + partition.length(last) == 2**33 + 5
    assert partition.batch_at(2**33 + 4) == last
