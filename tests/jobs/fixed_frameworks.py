"""FixedLoader on two ranks under frameworks, where the twin tests do not reach."""

import gc
import shutil
import sys
import warnings
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.distributed as dist

# `torch.distributed.nn` is imported before a process group exists. If torch imported it later, its
# default arguments would keep the group alive after `destroy_process_group`.
import torch.distributed.nn
from accelerate import Accelerator
from torch.utils.data import DataLoader

from examples import with_accelerate, with_lightning
from fmgd_torch import FixedLoader, FixedPartitionSampler, FMGDWarning, ShardingWarning
from tests.fixed_loader.data import Stream, lists
from tests.jobs import frameworks, problem
from tests.jobs.fixed_loader import ALL, over_ranks, shuffled
from tests.test_distributed import plain_loop

# `ALONE` holds the weights from training in one process. It is computed at import, because once the
# ranks have joined a process group, the sampler in `plain_loop` would shard its batches.
ALONE = plain_loop("fixed", 8)[1]


def check_the_recipes_of_release_0_2_train_as_one_process_does():
    for recipe in (frameworks.lightning_recipe, frameworks.accelerate_recipe):
        model = problem.new_model()
        with pytest.warns(ShardingWarning):
            recipe(model, FixedLoader(DataLoader(problem.dataset(), 4, shuffle=True)))
        torch.testing.assert_close(problem.weights(model), ALONE, rtol=0, atol=1e-10)


def check_the_examples_need_no_care():
    def make():
        return problem.new_model(), FixedLoader(DataLoader(problem.dataset(), 4, shuffle=True)), 2

    with_accelerate.train(*make(), Accelerator(cpu=True))
    with_lightning.train(*make(), **frameworks.QUIET)


def check_a_schedule_sized_before_prepare():
    with pytest.warns(ShardingWarning, match="same 1000"):
        len(loader := FixedLoader(shuffled()))
    with pytest.warns(ShardingWarning, match=r"len\(loader\).*rank=0, world_size=1"):
        assert over_ranks(Accelerator(cpu=True).prepare(loader)) == ALL
    loader = FixedLoader(shuffled(), rank=0, world_size=1)
    assert (len(loader), len(Accelerator(cpu=True).prepare(loader))) == (100, 50)


def check_what_shards_itself_is_not_sharded_again():
    own = DataLoader(ALL, batch_sampler=FixedPartitionSampler(1000, 20))
    for step in (Accelerator(cpu=True).prepare, launched_fabric().setup_dataloaders):
        for loader in (FixedLoader(own), FixedLoader(shuffled(), rank=rank, world_size=2)):
            assert over_ranks(step(loader)) == ALL
    with pytest.raises(RuntimeError, match="splits each batch itself"):
        list(FixedLoader(Accelerator(cpu=True).prepare(own)))


def launched_fabric():
    fabric = L.Fabric(accelerator="cpu", devices=2)
    fabric.launch()
    return fabric


def check_a_validation_loader_is_counted_once():
    for step in (Accelerator(cpu=True).prepare, launched_fabric().setup_dataloaders):
        assert over_ranks(step(FixedLoader(DataLoader(ALL, 10)))) == ALL


def check_one_ranks_pack_is_missing():
    for name, source in (("indexed", shuffled()), ("stream", DataLoader(Stream(1000), 10))):
        for _ in range(2):
            loader = FixedLoader(Accelerator(cpu=True).prepare(source), folder / name, version=1)
            assert over_ranks(loader) == over_ranks(loader) == ALL
            if rank == 1:
                shutil.rmtree(folder / f"{name}.rank1", ignore_errors=True)


def check_another_job_is_writing_one_ranks_pack():
    path, options = folder / "shared", {"rank": rank, "world_size": 2}
    others_pass = iter(FixedLoader(shuffled(), path, **options))
    if rank == 1:
        next(others_pass)
    loader = FixedLoader(shuffled(), path, **options)
    assert lists(loader) == list(FixedPartitionSampler(1000, 20))


if __name__ == "__main__":
    warnings.simplefilter("error", FMGDWarning)
    dist.init_process_group("gloo")
    folder, rank = Path(sys.argv[1]), dist.get_rank()
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check()
            dist.barrier()
    print("All checked.")
    # The frameworks' DDP models refer to the process group until they are garbage collected.
    gc.collect()
    dist.destroy_process_group()
