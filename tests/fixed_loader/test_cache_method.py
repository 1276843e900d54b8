"""`cache_method=` caches one method's results, and the rest of `__getitem__` runs as it is."""

import os
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset
from torchvision.datasets import ImageFolder

from fmgd_torch import CacheWarning, FixedLoader, StaleWarning, cache_info

SIZE = 48


class Mosaic(Dataset):
    def __init__(self, shift=0):
        self.shift, self.epoch = shift, 0

    def __len__(self):
        return SIZE

    def load(self, index):
        with Path(os.environ["LOG"]).open("a") as log:
            log.write(".")
        return np.full(4, index + self.shift + int(os.environ.get("SHIFT", 0)))

    def __getitem__(self, index):
        other = random.randrange(SIZE)
        own, second = self.load(index), self.load(other)
        own += 1000  # This in-place edit must not reach the cached result.
        return own[0] - 1000, second[0] - other, other, self.epoch


@pytest.fixture(autouse=True)
def loads(tmp_path, monkeypatch):
    """A function that counts the real loads since its last call, in all processes."""
    (log := tmp_path / "log").touch()
    monkeypatch.setenv("LOG", str(log))

    def count():
        total = len(log.read_text())
        log.write_text("")
        return total

    return count


def columns(loader):
    return [torch.cat(column).tolist() for column in zip(*loader, strict=True)]


def wrapped(dataset, options={}, **workers):  # noqa: B006
    return FixedLoader(DataLoader(dataset, 8, **workers), cache_method="load", **options)


@pytest.mark.parametrize(
    "workers",
    [
        {},
        {"num_workers": 2},
        {"num_workers": 2, "persistent_workers": True},
        {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "spawn"},
    ],
)
def test_each_result_is_loaded_once_for_all_workers(loads, workers):
    dataset = Mosaic()
    before, loader = (type(dataset), vars(dataset).copy()), wrapped(dataset, **workers)
    first = columns(loader)
    loads()
    second = columns(loader)
    # Only the batch that FixedLoader rereads to check its cache is loaded again.
    assert loads() == 8
    assert first[:2] == second[:2] == [list(range(SIZE)), [0] * SIZE]
    assert first[2] != second[2]
    assert (type(dataset), vars(dataset)) == before
    assert f"results of load\nSize: {SIZE} results" in cache_info(loader)


def test_each_dataset_inside_has_its_own_results(loads):
    plain = [(500, 0, 0, 0)]
    loader = wrapped(ConcatDataset([Subset(Mosaic(), [3, 4]), plain, Subset(Mosaic(100), [3])]))
    assert columns(loader)[0] == columns(loader)[0] == [3, 4, 500, 103]


def test_a_callable_attribute_that_takes_a_path(tmp_path):
    (tmp_path / "photos/cat").mkdir(parents=True)

    def save(shade):
        Image.new("RGB", (4 + shade, 4), (shade, 0, 0)).save(tmp_path / "photos/cat/0.png")

    save(1)
    dataset = ImageFolder(tmp_path / "photos", lambda photo: photo.getpixel((0, 0))[0])
    loader = FixedLoader(DataLoader(dataset), cache_method="loader")
    assert columns(loader)[0] == columns(loader)[0] == [1]
    save(200)
    assert columns(loader)[0] == [200]


def test_only_a_change_to_what_the_method_reads_empties_the_cache(loads):
    loader = wrapped(dataset := Mosaic())
    for dataset.epoch in range(4):
        loads()
        assert columns(loader)[3] == [dataset.epoch] * SIZE
    assert loads() < SIZE
    dataset.shift = 100
    assert columns(loader)[0] == list(range(100, 100 + SIZE))


def test_a_class_attribute_that_the_method_reads_empties_it_too():
    class Scaled(Mosaic):
        scale = 1

        def load(self, index):
            return np.full(4, self.scale * index)

    columns(loader := wrapped(Scaled()))
    Scaled.scale = 2
    assert columns(loader)[0] == list(range(0, 2 * SIZE, 2))


def test_it_is_checked_like_any_cache(monkeypatch):
    list(loader := wrapped(Mosaic()))
    monkeypatch.setenv("SHIFT", "100")
    with pytest.warns(StaleWarning, match="data has changed"):
        assert columns(loader)[0] == list(range(100, 100 + SIZE))


def test_draws_do_not_depend_on_what_fits_in_memory():
    def two_epochs(max_memory):
        random.seed(0)
        loader = wrapped(Mosaic(), {"max_memory": max_memory})
        return columns(loader), columns(loader)

    with pytest.warns(CacheWarning, match="results of load fit"):
        assert two_epochs(3000) == two_epochs(None) == two_epochs(0)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize(
    "draw",
    [
        lambda index: random.random(),
        lambda index: np.random.default_rng().random(),
        lambda index: np.random.rand() if index == 37 else 0,
    ],
)
def test_a_random_method_is_refused(draw, workers):
    class Noisy(Mosaic):
        def load(self, index):
            return np.full(4, index + draw(index))

    with pytest.raises(ValueError, match=r"^cache_method='load' cannot be cached, because it is"):
        list(wrapped(Noisy(), num_workers=workers))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (Subset(Mosaic(), [0]), {"cache_method": "lod"}, "this Mosaic.*perhaps 'load'"),
        (Mosaic(), {"cache_method": "shift"}, "not a method"),
        (Mosaic(), {"cache_method": Mosaic.load}, "must be the name"),
        (Mosaic(), {"path": "pack"}, "with path"),
        (Mosaic(), {"views": 2}, "with views"),
        (Mosaic(), {"prepare": list}, "with prepare"),
        (None, {}, "map-style"),
    ],
)
def test_bad_arguments_are_refused_at_once(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FixedLoader(DataLoader(source) if source else [1], **{"cache_method": "load"} | options)


def test_the_warning_names_it_and_a_method_that_is_never_called_gets_one():
    with pytest.warns(CacheWarning, match="cache_method="):
        list(FixedLoader(DataLoader(Mosaic(), 8)))
    with pytest.warns(CacheWarning, match="never called self.__len__"):
        list(FixedLoader(DataLoader(Mosaic(), 8), cache_method="__len__"))
