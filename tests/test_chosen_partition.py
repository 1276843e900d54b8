import numpy as np
import pytest
import torch

from fmgd_torch import FixedPartitionSampler
from tests.saving import through_a_file

BATCHES = [[4], [0, 5, 2], [1, 3], [9, 8, 7, 6]]


def chosen(batches=BATCHES, size=10, **options):
    return FixedPartitionSampler(size, batches=batches, **options)


@pytest.mark.parametrize("convert", [list, tuple, np.array, torch.tensor, iter])
def test_any_lists_of_indices(convert):
    sampler = chosen([convert(batch) for batch in BATCHES])
    assert list(sampler) == list(sampler) == BATCHES
    assert {type(index) for batch in sampler for index in batch} == {int}


def test_batches_of_every_size_trade_places():
    sampler, firsts = chosen(mode="reordered"), set()
    for epoch in range(30):
        batches = list(sampler)
        assert batches == [BATCHES[m] for m in sampler.batch_order(epoch)]
        firsts.add(len(batches[0]))
    assert firsts == {1, 2, 3, 4}


@pytest.mark.parametrize("workers", [0, 2])
def test_the_weight_that_makes_samples_equal_follows_the_order(workers):
    sampler = chosen(mode="reordered")
    loader = torch.utils.data.DataLoader(range(10), batch_sampler=sampler, num_workers=workers)
    for _ in range(3):
        for step, batch in enumerate(loader):
            assert sampler.loss_weight(step) == 1
            assert sampler.loss_weight(step, equal_samples=True) == len(batch) / 2.5


@pytest.mark.parametrize("world_size", [2, 3, 5])
@pytest.mark.parametrize("mode", ["fixed", "reordered"])
def test_ranks_take_whole_batches(world_size, mode):
    options = {"mode": mode, "split": "batches", "world_size": world_size}
    ranks = [chosen(rank=rank, **options) for rank in range(world_size)]
    for _ in range(2):
        counted = []
        for step, batches in enumerate(zip(*ranks, strict=True)):
            weights = [rank.loss_weight(step) for rank in ranks]
            real = [
                i for batch, weight in zip(batches, weights, strict=True) if weight for i in batch
            ]
            assert all(batch in BATCHES for batch in batches)
            assert np.mean(weights * np.array([*map(np.mean, batches)])) == pytest.approx(
                np.mean(real)
            )
            counted += real
        assert sorted(counted) == list(range(10))


def test_states_recognise_the_partition():
    saved = chosen()
    next(iter(saved))
    state, resumed = through_a_file(saved.state_dict()), chosen()
    resumed.load_state_dict(state)
    assert list(resumed) == BATCHES[1:]
    for other in (chosen(BATCHES[::-1]), FixedPartitionSampler(10, num_batches=4)):
        with pytest.raises(ValueError, match="batches was '4 chosen"):
            other.load_state_dict(state)


def test_whole_batches_resume_on_other_ranks_only_between_epochs():
    two, three = (chosen(split="batches", rank=0, world_size=count) for count in (2, 3))
    list(two)
    three.load_state_dict(two.state_dict())
    next(iter(two))
    with pytest.raises(ValueError, match="world_size was 2 and is now 3"):
        three.load_state_dict(two.state_dict())


def test_warns_of_samples_left_out_or_repeated():
    with pytest.warns(UserWarning, match=r"leave out 2 of 4 .*first is 1.* repeat 1 of 4"):
        assert list(chosen([[0, 2], [2]], size=4)) == [[0, 2], [2]]


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([[0], [1, 10]], {}, r"batches\[1\] has the index 10.*0 to 9"),
        ([[-1]], {}, "index -1"),
        ([[0], []], {}, r"batches\[1\] is empty"),
        ([], {}, "batches is empty"),
        ([0, 1], {}, r"batches\[0\] is 0"),
        ([[0.5]], {}, "whole number, not 0.5"),
        ([[True, False]], {}, "whole number, not True"),
        (BATCHES, {"mode": "shuffled"}, "draws new batches"),
        (BATCHES, {"batch_size": 2}, "batch_size=2"),
        (BATCHES, {"split": "rows"}, "not 'rows'"),
        (BATCHES, {"rank": 0, "world_size": 2}, "split='batches'"),
    ],
)
def test_bad_batches(batches, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        chosen(batches, **options)
