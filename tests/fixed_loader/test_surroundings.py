"""A change between epochs to something that the dataset reads, but does not hold."""

import multiprocessing
import os
import sys
from argparse import Namespace
from collections import Counter
from functools import partial, partialmethod
from operator import add
from types import ModuleType

import pytest
from torch.utils.data import DataLoader, Subset

from fmgd_torch import FixedLoader, StaleWarning, cache_info
from tests.fixed_loader.data import samples

SHIFT, SUFFIX, SHIFTS = 0, "", [0] * 40
args = Namespace(shift=0, step=0)
config = ModuleType("config")
config.shift = 0
memo, reads, epoch = {}, Counter(), 0
HERE = sys.modules[__name__]


class Defaults:
    shift = 0


def shifted(index):
    return sum(index + SHIFT for _ in range(1))


class Numbers:
    offset = 0

    def __init__(self, transform):
        self.transform, self.epoch = transform, 0

    def __len__(self):
        return 40

    def __getitem__(self, index):
        return self.transform(index + self.offset + self.epoch)


class Shift:
    def __call__(self, index):
        return index + args.shift


# Each entry gives a transform, and then the object, attribute and value to set between epochs.
CHANGES = {
    "a global": (shifted, HERE, "SHIFT", 100),
    "a helper's global": (lambda i: 0 + shifted(i), HERE, "SHIFT", 100),
    "text": (lambda i: int(f"{i}{SUFFIX}"), HERE, "SUFFIX", "0"),
    "one item": (lambda i: i + SHIFTS[i], HERE, "SHIFTS", [0, 9] + [0] * 38),
    "an argument": (Shift(), args, "shift", 100),
    "a module's": (lambda i: i + config.shift, config, "shift", 100),
    "a class's": (lambda i: i + Defaults.shift, Defaults, "shift", 100),
    "its class's": (int, Numbers, "offset", 100),
}


def workers_started_by(method):
    if method is None:
        return {}
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"needs {method}")
    return {"num_workers": 1, "multiprocessing_context": method}


@pytest.mark.parametrize("start_method", [None, "fork"])
@pytest.mark.parametrize("mode", ["fixed", "shuffled"])
@pytest.mark.parametrize("what", CHANGES)
def test_it_takes_effect_as_in_the_stock_loader(what, mode, start_method, monkeypatch):
    transform, *change = CHANGES[what]
    workers = workers_started_by(start_method)
    stock = DataLoader(Subset(Numbers(transform), range(40)), 8, True, **workers)
    loader = FixedLoader(stock, mode=mode)
    before = samples(loader)
    monkeypatch.setattr(*change)
    assert samples(loader) == samples(stock) != before


@pytest.mark.parametrize("mode", ["fixed", "shuffled"])
def test_workers_that_import_the_module_anew_see_no_change(mode, monkeypatch):
    """Such workers are the default on macOS and Windows, and on Linux from Python 3.14 on."""
    stock = DataLoader(Numbers(shifted), 8, True, **workers_started_by("forkserver"))
    loader = FixedLoader(stock, mode=mode)
    before = samples(loader)
    monkeypatch.setattr(HERE, "SHIFT", 100)
    assert samples(loader) == samples(stock) == before


@pytest.mark.filterwarnings("ignore:functools.partial will be a method descriptor")
@pytest.mark.parametrize(
    "make",
    [
        lambda shift: partial(lambda *arguments, shift: arguments[-1] + shift, shift=shift),
        lambda shift: staticmethod(partial(add, shift)),
        lambda shift: partialmethod(lambda self, index, shift: index + shift, shift=shift),
    ],
    ids=["partial", "staticmethod", "partialmethod"],
)
def test_a_class_attribute_that_is_a_partial_is_watched(make):
    class Moved(Numbers):
        move = make(0)

        def __getitem__(self, index):
            return self.move(index)

    loader = FixedLoader(DataLoader(Moved(None), 8, True))
    list(loader)
    Moved.move = make(100)
    assert samples(loader) == list(range(100, 140))


@pytest.mark.parametrize("mode", ["fixed", "shuffled"])
def test_what_no_fingerprint_shows_is_found_by_rereading(path, mode, monkeypatch):
    dataset = Numbers(lambda index: index + int(os.environ.get("SHIFT", 0)))
    loader = FixedLoader(DataLoader(dataset, 8, True), path, mode=mode)
    list(loader)
    monkeypatch.setenv("SHIFT", "100")
    with pytest.warns(StaleWarning, match="the data has changed"):
        assert samples(loader) == list(range(100, 140))


def counted(index):
    reads[index] += 1
    memo.setdefault(index, index)
    return memo[index] + args.shift


def test_counters_memos_and_what_is_not_read_cost_no_cache(monkeypatch):
    loader = FixedLoader(DataLoader(Numbers(counted), 8, True))
    list(loader)
    for number in range(1, 4):
        monkeypatch.setattr(args, "step", number)
        # The dataset reads `self.epoch`, but not this module's global of the same name. So changing
        # the global must not make the loader drop its cache.
        monkeypatch.setattr(HERE, "epoch", number)
        reads.clear()
        assert samples(loader) == list(range(40))
        assert reads.total() <= 8
    assert "Cached: batches" in cache_info(loader)
