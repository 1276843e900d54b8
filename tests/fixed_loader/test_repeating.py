"""Loaders that keep one endless iterator are cached like the DataLoader that they repeat."""

import pytest
import torch
from timm.data.loader import MultiEpochsDataLoader
from torch.utils.data import DataLoader

from fmgd_torch import CacheWarning, CoverageWarning, FixedLoader, cache_info
from tests.fixed_loader.data import Counted, lists, samples


class Forever:
    def __init__(self, sampler, edit):
        self.sampler, self.edit = sampler, edit

    def __iter__(self):
        while True:
            yield from map(self.edit, self.sampler)


class Endless(DataLoader):
    def __init__(self, *args, edit=list, **options):
        super().__init__(*args, **options)
        vars(self)["batch_sampler"] = Forever(self.batch_sampler, edit)
        self.running = super().__iter__()

    def __len__(self):
        return len(self.batch_sampler.sampler)

    def __iter__(self):
        return (next(self.running) for _ in range(len(self)))


class Noisy(Counted):
    def load(self, index):
        return super().__getitem__(index)

    def __getitem__(self, index):
        return self.load(index) + torch.rand(()) / 2


@pytest.mark.parametrize("workers", [0, 1])
def test_it_gives_the_batches_of_a_plain_loader(workers):
    loader = FixedLoader(Endless(Counted(), 4, shuffle=True, num_workers=workers))
    plain = FixedLoader(DataLoader(Counted(), 4, shuffle=True))
    assert lists(loader) == lists(loader) == lists(plain)
    assert "Cached: batches" in cache_info(loader)


def test_one_that_makes_its_iterator_late_gives_whole_epochs():
    loader = FixedLoader(MultiEpochsDataLoader(Counted(), 4, shuffle=True))
    assert [samples(loader) for _ in range(3)] == [list(range(40))] * 3


def test_a_named_method_is_cached():
    loader = FixedLoader(Endless(dataset := Noisy(), 4, shuffle=True), cache_method="load")
    first, dataset.reads = torch.cat(list(loader)), 0
    second = torch.cat(list(loader))
    assert first.long().tolist() == second.long().tolist()
    assert (first != second).all()
    assert "40 results" in cache_info(loader)


def test_torchs_generator_moves_as_without_the_wrapper():
    def draw_after_two_epochs(wrap):
        torch.manual_seed(0)
        loader = wrap(Endless(Counted(), 4))
        return lists(loader), lists(loader), torch.rand(()).item()

    assert draw_after_two_epochs(FixedLoader) == draw_after_two_epochs(lambda loader: loader)


def test_a_sampler_that_does_more_than_repeat_is_obeyed():
    loader = FixedLoader(Endless(Counted(), 4, shuffle=True, edit=lambda keys: keys[:1]))
    assert [len(batch) for batch in loader] == [1] * 10
    with pytest.warns(CacheWarning, match="as a stream"):
        assert [len(batch) for batch in [*loader, *loader]] == [1] * 20


def test_a_state_from_when_it_was_a_stream_loads():
    state = {"mode": "fixed", "seed": 0, "num_batches": 10, "epoch": 1, "next_batch": 3}
    loader = FixedLoader(Endless(Counted(), 4))
    with pytest.warns(CoverageWarning, match="earlier release"):
        loader.load_state_dict(state | {"draws": {}})
    assert lists(loader) == lists(DataLoader(Counted(), 4))[3:]
