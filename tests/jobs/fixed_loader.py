"""FixedLoader on two ranks without a framework. Each `check_` asserts on both."""

import os
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, WeightedRandomSampler, get_worker_info

from fmgd_torch import FixedLoader, FixedPartitionSampler, ShardingWarning
from fmgd_torch.fixed_loader import auto_sharding
from fmgd_torch.utils.rank_group import RankGroup
from tests.fixed_loader.data import lists, samples
from tests.twins.scenarios import Strided

ALL = list(range(1000))


def shuffled(data=ALL, **options):
    return DataLoader(data, 10, shuffle=True, **options)


def over_ranks(loader):
    return sorted(index for part in RankGroup().gather(samples(loader)) for index in part)


@contextmanager
def warns_of_sharding():
    with pytest.warns(ShardingWarning, match="rank=.*world_size=") as caught:
        yield
    files = [Path(one.filename) for one in caught if one.category is ShardingWarning]
    assert [file.parents[1].name for file in files] == ["tests"]


def check_undeclared_sharding_is_the_samplers_and_warns_once():
    for path in (None, folder / "pack", folder / "pack"):
        with warns_of_sharding():
            loader = FixedLoader(shuffled(), path)
            assert lists(loader) == lists(loader) == list(FixedPartitionSampler(1000, 20))
        assert (len(loader), len(loader.sampler)) == (50, 500)
    assert (folder / f"pack.rank{rank}").is_dir()
    # Seven samples do not divide between two ranks, so one rank repeats a sample to keep in step.
    with warns_of_sharding():
        assert len(over_ranks(FixedLoader(DataLoader(range(7), 1, shuffle=True)))) == 8


def check_declared_sharding():
    assert over_ranks(FixedLoader(shuffled(), rank=rank, world_size=2)) == ALL
    assert over_ranks(FixedLoader(DataLoader(ALL, 10), rank=rank, world_size=2)) == ALL
    # With world_size=1 every rank gets all batches, as tensor parallelism needs.
    whole = lists(FixedLoader(shuffled(), rank=0, world_size=1))
    assert whole == list(FixedPartitionSampler(1000, 10, rank=0, world_size=1))
    own = DataLoader(ALL, 10, sampler=DistributedSampler(ALL))
    assert over_ranks(FixedLoader(own, rank=rank, world_size=2)) == ALL
    assert samples(FixedLoader(DataLoader(ALL, 10))) == ALL


class Part:
    def __init__(self):
        self.first, self.rng = 500 * rank, np.random.default_rng()

    def __len__(self):
        return 500

    def __getitem__(self, index):
        return self.first + index


class Opened(Part):
    def __init__(self):
        self.name = f"part {rank}"

    @staticmethod
    def open(worker):
        get_worker_info().dataset.first = 500 * rank


def check_ranks_with_their_own_data_keep_it():
    by_collate = shuffled(range(500), collate_fn=lambda rows: torch.tensor(rows) + 500 * rank)
    opened = shuffled(Opened(), num_workers=1, worker_init_fn=Opened.open)
    for source in (shuffled(ALL[rank::2]), shuffled(Part()), by_collate, opened):
        assert over_ranks(FixedLoader(source)) == ALL


def check_samplers_are_never_seeded_apart_nor_alike():
    torch.manual_seed(0)
    loader = FixedLoader(DataLoader(ALL, 10, sampler=Strided(1000)))
    assert over_ranks(loader) == over_ranks(loader) == ALL

    def weighted():
        torch.manual_seed(rank)
        return FixedLoader(DataLoader(ALL, 10, sampler=WeightedRandomSampler([1] * 1000, 100)))

    resumed = weighted()
    resumed.load_state_dict(RankGroup().first(weighted().state_dict))
    for loader in (weighted(), resumed):
        first, second = RankGroup().gather(lists(loader))
        assert first != second


def check_len_on_one_rank_and_epochs_from_one():
    sampler = DistributedSampler(ALL)
    loader = FixedLoader(DataLoader(ALL, 10, sampler=sampler))
    if rank == 0:
        len(loader), loader.batch_order(0)
    for epoch in (1, 2):
        sampler.set_epoch(epoch)
        assert over_ranks(loader) == ALL


def check_validation_on_one_rank():
    both_built = FixedLoader(shuffled(range(70)))
    if rank == 0:
        with warns_of_sharding():
            assert len(samples(both_built)) == 35
        with warns_of_sharding():
            assert len(samples(FixedLoader(shuffled(range(80))))) == 40
        started = time.monotonic()
        assert samples(FixedLoader(shuffled(), world_size=1)) == ALL
        assert time.monotonic() - started < auto_sharding.PATIENCE_SECONDS


def check_loaders_built_in_another_order():
    loaders = {size: FixedLoader(shuffled(range(size))) for size in (200, 300)[:: 1 - 2 * rank]}
    for size in (200, 300):
        with warns_of_sharding():
            assert over_ranks(loaders[size]) == list(range(size))


def check_an_elastic_restart_finds_no_old_verdict():
    for attempt, data in (("1", ALL[:90]), ("2", ALL[rank:180:2])):
        os.environ["TORCHELASTIC_RESTART_COUNT"] = attempt
        # A restarted process numbers its keys in the process group's store from 1 again, while the
        # store still holds the previous attempt's keys. Clearing the counter imitates that.
        auto_sharding._notes_on.clear()
        with warnings.catch_warnings(action="ignore", category=ShardingWarning):
            assert over_ranks(FixedLoader(shuffled(data))) == ALL[: 90 * int(attempt)]


def check_the_scripts_seed_is_rank_0s():
    torch.manual_seed(7 + rank)
    loader = FixedLoader(shuffled(), seed=None, rank=rank, world_size=2)
    assert lists(loader) == list(FixedPartitionSampler(1000, 20, seed=7))


def check_states_of_other_settings_are_refused():
    def make(batch_size):
        return FixedLoader(DataLoader(ALL, batch_size, sampler=DistributedSampler(ALL)))

    with pytest.raises(ValueError, match="batch_size was 10 and is now 20"):
        make(20).load_state_dict(make(10).state_dict())
    listed = FixedLoader([1, 2, 3])
    with pytest.raises(ValueError, match="world_size was 3 and is now 2"):
        listed.load_state_dict(listed.state_dict() | {"world_size": 3, "next_batch": 1})


def check_a_peek_on_one_rank_is_noticed():
    for seed, peeks in enumerate((rank == 0, True)):
        sampler = FixedPartitionSampler(200, 10, mode="shuffled", seed=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if peeks:
                next(iter(sampler))
            for _ in range(2):
                for _ in sampler:
                    dist.barrier()
        assert ["set_epoch" in str(one.message) for one in caught] == [True] * (seed == rank == 0)


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    dist.init_process_group("gloo")
    folder, rank, auto_sharding.PATIENCE_SECONDS = Path(sys.argv[1]), dist.get_rank(), 4
    auto_sharding._SECONDS_FOR_ANOTHER_LOADER = 1
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check()
            dist.barrier()
    print("All checked.")
    dist.destroy_process_group()
