import pytest
import torch
from torch.utils.data import DataLoader, SubsetRandomSampler

from fmgd_torch import FixedLoader
from tests.fixed_loader.data import every_source, lists
from tests.saving import through_a_file
from tests.test_resume import EPOCHS, run_with_stops


@every_source
@pytest.mark.parametrize("mode", ["fixed", "reordered"])
@pytest.mark.parametrize("calls_set_epoch", [False, True])
def test_goes_on_with_the_same_batches(make, path, mode, calls_set_epoch):
    unbroken = FixedLoader(make(), mode=mode)
    expected = [batch for _ in range(EPOCHS) for batch in lists(unbroken)]

    def new_process():
        torch.seed()
        return FixedLoader(make(), path, mode=mode, version=1)

    stops = {1, 4, 10, 13, 20}
    assert run_with_stops(new_process, stops, calls_set_epoch=calls_set_epoch) == expected


def shuffled(size=20, batch_size=4, **options):
    return FixedLoader(DataLoader(range(size), batch_size, shuffle=True), **options)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (shuffled(24), "size was 24 and is now 20"),
        (shuffled(batch_size=5), "batch_size was 5 and is now 4"),
        (shuffled(seed=1), "seed was 1 and is now 0"),
        (shuffled(mode="reordered"), "mode was 'reordered' and is now 'fixed'"),
        (FixedLoader(DataLoader(range(20), 4, sampler=SubsetRandomSampler(range(20)))), "was"),
    ],
)
def test_another_loaders_state_is_refused(other, message):
    with pytest.raises(ValueError, match=message):
        shuffled().load_state_dict(through_a_file(other.state_dict()))


def test_warns_of_a_stream_that_does_not_repeat_itself():
    saved, resumed = (FixedLoader(iter(torch.rand(6).split(2))) for _ in range(2))
    next(iter(saved))
    resumed.load_state_dict(through_a_file(saved.state_dict()))
    with pytest.warns(UserWarning, match="does not go on exactly"):
        assert len(list(resumed)) == 2


@pytest.mark.parametrize("inner", [lambda loader: next(iter(loader)), list])
def test_a_pass_within_a_pass_leaves_the_state_right(inner):
    loader = shuffled(40)
    for step, _ in enumerate(loader):
        if step == 2:
            inner(loader)
        if step == 5:
            state = loader.state_dict()
    assert (state["epoch"], state["next_batch"]) == (0, 6)


def test_a_peek_does_not_use_a_restored_position_up():
    loader = shuffled()
    loader.load_state_dict(loader.state_dict() | {"epoch": 1, "next_batch": 2})
    next(iter(loader))
    loader.set_epoch(1)
    assert lists(loader) == lists(shuffled())[2:]
