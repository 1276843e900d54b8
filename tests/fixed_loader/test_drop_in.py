"""It is a DataLoader, and what a script does to one it can do to this."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset, default_collate

from fmgd_torch import FixedLoader, FixedPartitionSampler, FMGDWarning
from tests.fixed_loader.data import Counted, every_source, lists, samples


@every_source
def test_every_attribute_of_a_data_loader_is_there(make):
    loader = FixedLoader(source := make())
    assert isinstance(loader, DataLoader)
    for name, default in vars(DataLoader([], None)).items():
        if not name.startswith("_") and "sampler" not in name:
            assert getattr(loader, name) is getattr(
                source, name, None if name == "dataset" else default
            )


def test_the_samplers_pass_for_the_sources():
    source = DataLoader(range(8), 4, shuffle=True)
    loader = FixedLoader(source)
    assert isinstance(loader.sampler, RandomSampler)
    assert isinstance(loader.batch_sampler, BatchSampler)
    assert loader.sampler == source.sampler
    assert list(loader.batch_sampler) == lists(loader)
    assert type(pickle.loads(pickle.dumps(loader.sampler))) is RandomSampler
    assert FixedLoader(DataLoader(range(8), None)).batch_sampler is None
    assert len(iter(loader)) == 2


def test_writes_take_effect(path):
    loader = FixedLoader(DataLoader(range(4), 2), path)
    assert lists(loader) == [[0, 1], [2, 3]]
    loader.collate_fn = lambda rows: -default_collate(rows)
    assert lists(loader) == [[0, -1], [-2, -3]]
    loader.batch_sampler.batch_size = 3
    assert (len(loader), lists(loader)) == (2, [[0, -1, -2], [-3]])
    with pytest.raises(ValueError, match="should not be set"):
        loader.batch_size = 4


def test_more_workers_or_a_name_cost_no_cache():
    loader = FixedLoader(DataLoader(dataset := Counted(400), 4))
    list(loader)
    loader.timeout, loader.title, dataset.reads = 0, "train", 0
    assert (samples(loader), loader.title) == (list(range(400)), "train")
    assert dataset.reads <= 8


def test_a_collate_fn_that_wraps_the_old_one_does_not_prepare_twice():
    loader = FixedLoader(DataLoader(range(4), 4), prepare=torch.neg)
    old = loader.collate_fn
    loader.collate_fn = lambda rows: old(rows) + 10
    assert lists(loader) == [[-10, -11, -12, -13]]


def test_a_copy_with_another_batch_sampler_as_ignite_makes_it():
    loader = FixedLoader(DataLoader(range(6), 2), prepare=torch.neg)
    left_out = ("batch_size", "sampler", "drop_last")
    arguments = {k: getattr(loader, k) for k in vars(loader) if k[0] != "_" and k not in left_out}
    assert lists(type(loader)(**arguments | {"batch_sampler": [[5, 1]]})) == [[-5, -1]]


@pytest.mark.parametrize("part", ["sampler", "dataset"])
@pytest.mark.parametrize("first", [lambda x: x, lambda x: x.batch_sampler, lambda x: x.sampler])
def test_a_script_that_tells_the_first_part_with_set_epoch(part, first):
    class Told(list):
        def set_epoch(self, epoch):
            self.epoch = epoch

    parts = {"dataset": [0, 1], "sampler": [0, 1], part: Told([0, 1])}
    first(FixedLoader(DataLoader(**parts))).set_epoch(3)
    assert parts[part].epoch == 3


@pytest.mark.parametrize("mode", ["fixed", "shuffled"])
def test_a_loader_that_is_dropped_is_freed_without_the_collector(mode):
    loader = FixedLoader(DataLoader(Counted(), 4, shuffle=True), mode=mode)
    list(loader)
    dataset = weakref.ref(loader.dataset)
    gc.collect()
    gc.disable()
    try:
        del loader
        assert dataset() is None
    finally:
        gc.enable()


def test_a_misplaced_argument_is_refused():
    with pytest.raises(TypeError, match="no argument 'num_workers'"):
        FixedLoader(DataLoader(range(6)), num_workers=2)


def test_the_habitual_keyword():
    data = torch.zeros(64, 3)
    with pytest.warns(FMGDWarning, match="batch_sampler="):
        next(iter(DataLoader(data, 8, sampler=FixedPartitionSampler(data, 8))))
    assert next(iter(DataLoader(data, None, sampler=FixedPartitionSampler(data, 8)))).shape == (
        8,
        3,
    )


def test_gradients_reach_the_dataset():
    points = torch.ones(6, 2, requires_grad=True)
    with pytest.warns(FMGDWarning, match="require gradients"):
        (x,), _ = FixedLoader(DataLoader(TensorDataset(points), 3))
    x.sum().backward()
    assert points.grad.sum() == 6


@pytest.mark.parametrize("own_generator", [False, True])
def test_seed_none_follows_the_script(own_generator):
    def make(seed):
        generator = torch.Generator() if own_generator else None
        loader = FixedLoader(DataLoader(range(20), 4, True, generator=generator), seed=None)
        len(loader)
        (generator or torch).manual_seed(seed)
        return loader

    first = make(3)
    assert lists(first) == list(FixedPartitionSampler(20, 4, seed=3)) != lists(make(4))
    resumed = make(5)
    resumed.load_state_dict(copy.deepcopy(first.state_dict()))
    assert lists(resumed) == lists(first)
