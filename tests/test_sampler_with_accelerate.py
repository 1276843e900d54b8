"""The sampler and a pack's loader, prepared by Accelerate on one process."""

import pytest
import torch
from accelerate import Accelerator, DataLoaderConfiguration
from torch.utils.data import DataLoader

from fmgd_torch import FixedPartitionSampler, pack

DATA = torch.arange(23)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("split_batches", [False, True])
@pytest.mark.parametrize(
    ("batching", "largest"),
    [
        ({"batch_size": 5}, 5),
        ({"num_batches": 5}, 5),
        ({"batches": [range(3), range(3, 13), range(13, 23)]}, 10),
    ],
)
def test_the_batch_size_is_known_and_no_sample_is_lost(
    tmp_path, batching, largest, split_batches, packed
):
    sampler = FixedPartitionSampler(DATA, **batching)
    loader = DataLoader(DATA, batch_sampler=sampler)
    if packed:
        loader = pack(DATA, tmp_path / "p", **batching).loader()
    options = DataLoaderConfiguration(split_batches=split_batches)
    accelerator = Accelerator(cpu=True, dataloader_config=options)
    prepared = accelerator.prepare(loader)
    assert prepared.total_batch_size == largest
    assert [accelerator.gather_for_metrics(batch).tolist() for batch in prepared] == list(sampler)


def test_batch_size_is_that_of_one_rank():
    ranks = {"rank": 0, "world_size": 2}
    assert FixedPartitionSampler(DATA, 7, **ranks).batch_size == 4
    assert FixedPartitionSampler(DATA, 7, split="batches", **ranks).batch_size == 7
