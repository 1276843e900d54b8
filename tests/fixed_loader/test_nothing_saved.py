"""Nothing is cached where a cache would plainly save nothing, and nothing is loaded twice."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms

from fmgd_torch import CacheWarning, FixedLoader, cache_info
from fmgd_torch.batch.allclose import allclose

reads = Counter()


def noisy(x):
    return torch.as_tensor(x) + torch.randn(x.shape)


class Taken(Dataset):
    def __init__(self, data, take, transform=None):
        self.data, self.take, self.transform = data, [take, *[None] * 64], transform

    def __len__(self):
        return 400

    def __getitem__(self, index):
        reads[index] += 1
        x = self.take[0](self.data, index)
        return self.transform(x) if self.transform else x, index


def cached(dataset, **options):
    loader = FixedLoader(DataLoader(dataset, 50), **options)
    assert allclose([index for _, index in loader], list(torch.arange(400).split(50)))
    return cache_info(loader).splitlines()[0].split()[1].strip(",")


@pytest.mark.parametrize(
    ("data", "take", "transform", "unit"),
    [
        (torch.zeros(400, 8), lambda data, i: data[i], noisy, "nothing"),
        (np.zeros((400, 8)), lambda data, i: torch.from_numpy(data[i]), noisy, "nothing"),
        (list(np.zeros((400, 8))), lambda data, i: data[i], noisy, "nothing"),
        (torch.zeros(400, 8), lambda data, i: data[i].exp(), noisy, "samples"),
        (torch.zeros(400, 8), lambda data, i: data[i], None, "batches"),
        (torch.zeros(500, 2), lambda data, i: data[i : i + 64], None, "nothing"),
        (np.zeros((500, 2)), lambda data, i: torch.from_numpy(data[i : i + 64]), None, "nothing"),
        (torch.zeros(500, 2), lambda data, i: data[i : i + 64].exp(), None, "batches"),
        (
            torch.zeros(400, 3, 8, 8, dtype=torch.uint8),
            lambda data, i: data[i],
            transforms.RandomCrop(4),
            "samples",
        ),
    ],
)
def test_slices_of_the_datasets_own_arrays_are_not_copied(data, take, transform, unit):
    assert cached(Taken(data, take, transform)) == unit


def test_a_path_that_goes_unused_gets_a_warning(tmp_path):
    with pytest.warns(CacheWarning, match="writes no pack"):
        cached(Taken(torch.zeros(400, 8), lambda data, i: data[i], noisy), path=tmp_path / "pack")
    assert not any(tmp_path.iterdir())


def test_file_names_alone_are_not_cached():
    dataset = Taken([__file__], lambda data, i: {"image": data[0]}, lambda _: torch.rand(2))
    with pytest.warns(CacheWarning, match="only file names"):
        assert cached(dataset) == "nothing"


def test_views_load_each_sample_once():
    def four_views(**options):
        dataset = Taken(torch.zeros(400, 8), lambda data, i: data[i].exp(), noisy)
        loader = FixedLoader(DataLoader(dataset, 50), views=4, **options)
        return [list(loader) for _ in range(4)]

    reads.clear()
    views = four_views()
    # Most samples are read once. FixedLoader's probes read a few of them more often.
    assert sorted(reads.values())[300] == 1
    assert allclose(views, four_views(max_memory=0))
