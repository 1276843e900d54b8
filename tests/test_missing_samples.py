"""Samples never go missing in silence, and ordinary loops get no warning."""

from itertools import islice

import pytest
import torch

from fmgd_torch import FixedPartitionSampler, pack


@pytest.mark.parametrize("size", [160, 60])
def test_a_dataset_that_changes_its_length(size):
    data = list(range(100))
    sampler = FixedPartitionSampler(data, 10)
    list(sampler)
    data[:] = range(size)
    with pytest.warns(UserWarning, match=f"had 100 samples.*now has {size}.*new sampler"):
        list(sampler)
    list(sampler)


def short_epochs(source, steps, calls_set_epoch=False):
    for epoch in range(20):
        if calls_set_epoch:
            source.set_epoch(epoch)
        list(islice(source, steps))


@pytest.mark.parametrize("calls_set_epoch", [False, True])
@pytest.mark.parametrize("packed", [False, True])
def test_a_loop_that_always_stops_early(tmp_path, calls_set_epoch, packed):
    source = pack(range(200), tmp_path, 10).loader() if packed else FixedPartitionSampler(200, 10)
    with pytest.warns(UserWarning, match="first 5 batches of 20.*reordered") as caught:
        short_epochs(source, 5, calls_set_epoch)
    assert len(caught) == 1


def test_peeks_validation_and_other_modes_do_not_nag(recwarn):
    for steps in (1, 3, 20):
        short_epochs(FixedPartitionSampler(200, 10), steps)
    short_epochs(FixedPartitionSampler(200, 10, mode="reordered"), 5)
    with torch.no_grad():
        short_epochs(FixedPartitionSampler(200, 10), 5)
    sampler = FixedPartitionSampler(200, 10)
    # This loop looks at a few training batches after each whole epoch, which is harmless.
    for _ in range(5):
        list(sampler)
        list(islice(sampler, 5))
    assert not recwarn


def test_a_rank_that_peeks_is_told_to_set_the_epoch():
    def after_a_peek():
        sampler = FixedPartitionSampler(200, 10, mode="shuffled", rank=0, world_size=2)
        next(iter(sampler))
        return sampler

    with pytest.warns(UserWarning, match="set_epoch"):
        list(after_a_peek())
    sampler = after_a_peek()
    sampler.set_epoch(0)
    assert len(list(sampler)) == 20
