"""Whatever the source, it is read once, and every pass is whole."""

import copy
import multiprocessing
import os
import pickle
import random
from itertools import count, islice

import numpy as np
import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    Subset,
    TensorDataset,
    WeightedRandomSampler,
)
from tqdm import tqdm

from fmgd_torch import FixedLoader, FixedPartitionSampler, pack
from tests.fixed_loader.data import Counted, OwnIteration, Stream, every_source, lists, samples
from tests.same import assert_same


@pytest.mark.parametrize("mode", ["fixed", "reordered"])
def test_a_shuffling_loader_gets_the_samplers_batches(path, mode):
    loader = FixedLoader(DataLoader(range(22), 4, shuffle=True), path, mode=mode, seed=3)
    sampler = FixedPartitionSampler(22, 4, mode=mode, seed=3)
    fixed, drawn = list(FixedPartitionSampler(22, 4, seed=3)), [list(sampler) for _ in range(3)]
    for epoch, expected in enumerate([fixed, *drawn[1:]]):
        assert lists(loader) == expected == [fixed[m] for m in loader.batch_order(epoch)]


@every_source
@pytest.mark.parametrize("mode", ["fixed", "reordered"])
def test_later_passes_replay_the_first(make, path, mode):
    loader = FixedLoader(make(), path, mode=mode)
    first, second = lists(loader), lists(loader)
    assert samples(map(torch.tensor, first)) == list(range(40))
    assert second == [first[m] for m in loader.batch_order(1)]
    assert (len(loader), second == first) == (10, mode == "fixed")


@pytest.mark.parametrize("kind", [Counted, Stream])
def test_training_starts_at_once_and_a_peek_loses_no_work(path, kind):
    dataset = kind(4000)
    counted = getattr(dataset, "data", dataset)
    loader = FixedLoader(DataLoader(dataset, 100), path)
    next(iter(loader))
    probes = counted.reads - 100
    assert 0 <= probes <= 30
    for _ in range(2):
        assert samples(loader) == list(range(4000))
    # A stream's first batch is read twice. With a map-style dataset, each later pass rereads one
    # batch to check the cache.
    assert 0 <= counted.reads - 4000 - probes <= (100 if kind is Stream else 2 * 100 + 8)


@every_source
@pytest.mark.parametrize("mode", ["fixed", "reordered"])
@pytest.mark.parametrize("taken", [1, 5, 10])
def test_the_pass_after_a_break_is_whole(make, path, mode, taken):
    loader = FixedLoader(make(), path, mode=mode)
    start = lists(islice(loader, taken))
    whole = lists(loader)
    assert samples(map(torch.tensor, whole)) == list(range(40))
    assert all(batch in whole for batch in start)


@every_source
def test_passes_side_by_side(make, path):
    loader = FixedLoader(make(), path)
    pairs = [lists(pair) for pair in zip(loader, loader, strict=True)]
    assert pairs == [[batch, batch] for batch in lists(loader)]


@every_source
def test_a_pass_within_the_first(make, path):
    loader, outer = FixedLoader(make(), path), []
    for step, batch in enumerate(loader):
        outer.append(batch.tolist())
        if step == 3:
            inner = lists(loader)
    assert (len(outer), outer) == (10, inner)


@pytest.mark.parametrize("kind", [DataLoader, OwnIteration])
def test_a_source_that_failed_is_not_taken_for_finished(path, kind):
    dataset = Counted(400)
    loader = FixedLoader(kind(dataset, 4), path)
    next(iter(loader))
    dataset.fails_at = 21
    with pytest.raises(OSError, match="hiccuped"):
        list(loader)
    dataset.fails_at = None
    assert samples(loader) == list(range(400))


def test_a_generator_that_failed_is_an_error_for_ever(path):
    loader = FixedLoader((torch.tensor([4 // (2 - i)]) for i in range(4)), path)
    with pytest.raises(ZeroDivisionError):
        list(loader)
    with pytest.raises(RuntimeError, match="cannot start again"):
        list(loader)


def test_one_view_freezes_a_samplers_draws_under_the_seed(path):
    def make(seed, path=None):
        sampler = WeightedRandomSampler(torch.arange(20.0), 12)
        return FixedLoader(DataLoader(range(20), 4, sampler=sampler), path, seed=seed, views=1)

    loader = make(0, path)
    assert lists(loader) == lists(loader) == lists(make(0)) != lists(make(1))


def test_samplers_of_other_things_than_indices(path):
    by_key = DataLoader({"a": 1, "b": 2, "c": 3}, batch_sampler=[["c", "a"], ["b"]])
    unbatched = DataLoader(torch.arange(6), None, sampler=BatchSampler(range(6), 4, False))
    for number, source in enumerate((by_key, unbatched)):
        loader = FixedLoader(source, path and path.with_name(str(number)))
        assert lists(loader) == lists(loader) == lists(source)


def test_a_loader_without_a_batch():
    for source in (DataLoader([], 4), DataLoader(range(3), 4, drop_last=True)):
        assert list(FixedLoader(source)) == []


def test_a_sampler_without_an_end_is_not_listed():
    loader = FixedLoader(DataLoader(range(5), 2, sampler=(i % 5 for i in count())))
    assert lists(islice(loader, 3)) == [[0, 1], [2, 3], [4, 0]]


@pytest.mark.parametrize("claimed", [6, 14])
def test_a_stream_whose_length_is_wrong(path, claimed):
    class Claiming:
        def __len__(self):
            return claimed

        def __iter__(self):
            return iter(torch.arange(40).split(4))

    loader = FixedLoader(Claiming(), path)
    assert len(loader) == claimed
    assert samples(loader) == samples(loader) == list(range(40))
    assert len(loader) == 10


def test_a_pack_and_its_loader(tmp_path):
    packed = pack(range(10), tmp_path / "p", 4)
    for source in (packed, packed.loader()):
        loader = FixedLoader(source, prepare=torch.neg)
        assert lists(loader) == lists(loader) == lists(map(torch.neg, packed))


@pytest.mark.parametrize("subset", [False, True])
def test_tensors_are_sliced_to_the_same_batches(subset):
    dataset = TensorDataset(torch.rand(30, 3), torch.arange(30))
    dataset = Subset(dataset, range(25, 3, -1)) if subset else dataset
    twin = DataLoader(dataset, batch_sampler=FixedPartitionSampler(dataset, 4))
    assert_same(list(FixedLoader(DataLoader(dataset, 4, shuffle=True))), list(twin))


def collate_with_pid(rows):
    return torch.tensor(rows), os.getpid()


@pytest.mark.parametrize("kind", [DataLoader, OwnIteration])
def test_600_batches_from_workers_with_few_open_files(path, kind):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    try:
        source = kind(range(600), 1, num_workers=1, persistent_workers=True)
        loader = FixedLoader(source, path)
        assert samples(islice(loader, 600)) == list(range(600))
        assert not multiprocessing.active_children()
        assert samples(loader) == list(range(600))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_the_collate_fn_runs_in_the_workers():
    source = DataLoader(range(8), 4, shuffle=True, num_workers=1, collate_fn=collate_with_pid)
    assert os.getpid() not in {pid for _, pid in FixedLoader(source)}


def test_loops_that_reach_into_the_loader(capsys):
    dataset = Counted()
    source = DataLoader(dataset, 4, sampler=DistributedSampler(dataset, 2, 1))
    loader = FixedLoader(source, mode="reordered")
    assert (len(loader.dataset), loader.batch_size, len(loader.sampler)) == (40, 4, 20)
    first = lists(tqdm(loader))
    assert first == lists(source)
    assert "5/5" in capsys.readouterr().err
    loader.sampler.set_epoch(7)
    order = list(loader.sampler)
    assert lists(loader) == [first[m] for m in loader.batch_order(7)]
    assert order == [index for m in loader.batch_order(7) for index in first[m]]


def test_a_stream_has_no_length_until_it_is_read():
    loader = FixedLoader(DataLoader(Stream(), 4))
    with pytest.raises(TypeError, match="after the first pass"):
        len(loader)
    assert len(list(tqdm(loader, disable=True))) == len(loader) == 10


def test_loss_weights_follow_the_order():
    sampler = FixedPartitionSampler(6, batches=[[0], [1, 2, 3], [4, 5]])
    loader = FixedLoader(DataLoader(range(6), batch_sampler=sampler), mode="reordered")
    for _ in range(4):
        for step, batch in enumerate(loader):
            assert loader.batch_sampler.loss_weight(step, equal_samples=True) == len(batch) / 2


def test_can_be_sent_to_another_process(path):
    loader = FixedLoader(DataLoader(Counted(), 4, shuffle=True), path)
    next(iter(loader))
    twins = [pickle.loads(pickle.dumps(loader)), copy.deepcopy(loader)]
    assert lists(twins[0]) == lists(twins[1]) == lists(loader)


def test_the_global_generators_move_as_under_an_unshuffled_stock_loader(path):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    def after_two_epochs(loader):
        torch.manual_seed(0)
        assert len([*loader, *loader]) == 20
        return states()

    expected = after_two_epochs(DataLoader(Counted(), 4))
    loader = FixedLoader(DataLoader(Counted(), 4, shuffle=True), path, mode="reordered")
    assert after_two_epochs(loader) == expected


def test_a_dataset_that_grew_is_read_whole():
    data = list(range(8))
    loader = FixedLoader(DataLoader(data, 4, shuffle=True))
    list(loader)
    data += [8, 9]
    assert len(loader) == 3
    assert samples(loader) == samples(loader) == data


def test_warns_of_a_loop_that_always_stops_early():
    loader = FixedLoader(DataLoader(range(40), 2, shuffle=True))
    with pytest.warns(UserWarning, match="reordered"):
        [list(islice(loader, 5)) for _ in range(4)]


def test_warns_that_drop_last_hides_samples_for_ever():
    with pytest.warns(UserWarning, match="same 2 of 10 samples"):
        assert len(list(FixedLoader(DataLoader(range(10), 4, True, drop_last=True)))) == 2


class Unused(IterableDataset):
    def __iter__(self):
        return iter(())


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (Counted(), {}, "not a Counted. Put a dataset in a DataLoader"),
        ("train.pack", {}, "not a str"),
        ([1], {"mode": "shuffled"}, "not 'shuffled'"),
        ([1], {"seed": -1}, "seed must be at least 0"),
        ([1], {"prepare": 3}, "not 3"),
        ([1], {"prepare": print}, "returned None"),
        ([1], {"device": "gpu"}, "'gpu' cannot be used"),
        ([1], {"path": "s3://bucket/p"}, "local folder"),
        (Unused(), {"path": "p"}, "gave no batch"),
        (iter(()), {}, "used up"),
    ],
)
def test_bad_arguments(source, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError), match=message):
        list(FixedLoader(source, **options))
