"""Stopping at any batch, and going on in new objects."""

import pytest
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from fmgd_torch import FixedPartitionSampler, pack
from tests.saving import through_a_file

SIZE, BATCH_SIZE, STEPS, EPOCHS = 11, 4, 3, 3


def sampler(mode, **options):
    return FixedPartitionSampler(SIZE, BATCH_SIZE, mode=mode, **options)


def unbroken(mode):
    one = sampler(mode)
    return [batch for _ in range(EPOCHS) for batch in one]


def run_with_stops(make, stops, *, between_epochs=False, calls_set_epoch=False):
    """Train as a user would, and restart from a checkpoint after each of `stops` batches."""
    seen, saved = [], None
    while True:
        source, first_epoch = make(), 0
        if saved:
            first_epoch, state = saved
            source.load_state_dict(state)
        saved = None
        for epoch in range(first_epoch, EPOCHS):
            if calls_set_epoch:
                getattr(source, "batch_sampler", source).set_epoch(epoch)
            for batch in source:
                seen.append([int(index) for index in batch])
                if len(seen) in stops:
                    saved = through_a_file((epoch, source.state_dict()))
                    break
            if not saved and between_epochs:
                saved = through_a_file((epoch + 1, source.state_dict()))
            if saved:
                break
        if not saved:
            return seen


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    return pack(range(SIZE), tmp_path_factory.mktemp("resume") / "p", BATCH_SIZE)


SOURCES = {
    "sampler": lambda packed, mode: sampler(mode),
    "packed": lambda packed, mode: packed.loader(mode),
    "packed-workers": lambda packed, mode: packed.loader(
        mode, num_workers=2, persistent_workers=True
    ),
    "stateful": lambda packed, mode: StatefulDataLoader(range(SIZE), batch_sampler=sampler(mode)),
    "stateful-workers": lambda packed, mode: StatefulDataLoader(
        packed.samples, batch_sampler=sampler(mode), num_workers=2
    ),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("mode", ["fixed", "reordered", "shuffled", "replacement"])
@pytest.mark.parametrize("calls_set_epoch", [False, True])
def test_resumes_after_every_batch(packed, source, mode, calls_set_epoch):
    if "workers" in source and mode in ("reordered", "replacement"):
        stops = {2, 3, 7}  # Workers are slow to start, so these cases stop at only a few steps.
    else:
        stops = range(STEPS * EPOCHS + 1)
    seen = run_with_stops(
        lambda: SOURCES[source](packed, mode), stops, calls_set_epoch=calls_set_epoch
    )
    assert seen == unbroken(mode)


@pytest.mark.parametrize("source", SOURCES)
def test_resumes_between_epochs(packed, source):
    seen = run_with_stops(lambda: SOURCES[source](packed, "shuffled"), {4}, between_epochs=True)
    assert seen == unbroken("shuffled")


def test_a_stateful_loader_resumes_a_packs_batches(packed):
    seen = run_with_stops(lambda: StatefulDataLoader(packed, batch_size=None), range(10))
    assert seen == unbroken("fixed")


def test_counting_steps_resumes_a_stock_loader_with_workers():
    resumed = sampler("shuffled")
    resumed.set_epoch(1, start_batch=2)
    loader = DataLoader(range(SIZE), batch_sampler=resumed, num_workers=2)
    assert [b.tolist() for _ in range(2) for b in loader] == unbroken("shuffled")[STEPS + 2 :]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (FixedPartitionSampler(12, 4), "size was 12 and is now 11"),
        (sampler("fixed", seed=5), "seed was 5 and is now 0"),
        (sampler("shuffled"), "mode was 'shuffled' and is now 'fixed'"),
    ],
)
def test_another_partitions_state_is_refused(other, message):
    with pytest.raises(ValueError, match=message):
        sampler("fixed").load_state_dict(other.state_dict())


def test_another_packs_state_is_refused(packed, tmp_path):
    other = pack(range(SIZE), tmp_path / "p", BATCH_SIZE, seed=1).loader("reordered", seed=0)
    with pytest.raises(ValueError, match="pack_seed was 1 and is now 0"):
        packed.loader("reordered").load_state_dict(other.state_dict())
