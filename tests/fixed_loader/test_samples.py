"""Cached samples give the batches that loading them anew would give."""

import copy
import random
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torchvision import transforms as v1

from fmgd_torch.batch.allclose import allclose
from fmgd_torch.fixed_loader import sample_cache
from fmgd_torch.fixed_loader.sample_loader import SampleLoader
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.transforms.cut import find_cut
from fmgd_torch.warnings import CacheWarning
from tests.transforms.augmenting import Noise, Photos, global_states, reads


def recipe(size=10, crop=8):
    steps = v1.Resize((size, size)), v1.RandomCrop(crop), v1.ToTensor()
    return v1.Compose([*steps, v1.Normalize(0.5, 0.5, inplace=True), Noise(random.Random())])


def loader_of(dataset, workers=None, collate_fn=None, **options):
    maker = BatchMaker(dataset, collate_fn, workers or {})
    return SampleLoader(maker, find_cut(maker, [0, 1, 2, 3]), **options)


def epoch(loader, number, size=24):
    requests = [([*range(at, at + 4)], 1000 * number + at) for at in range(0, size, 4)]
    return list(loader.batches(requests))


@pytest.mark.parametrize(
    "workers",
    [
        {},
        {"num_workers": 2},
        {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "spawn"},
    ],
)
def test_draws_depend_on_the_seed_alone(workers):
    dataset, before = Photos(recipe()), global_states()
    uncached = loader_of(dataset, max_memory=0)
    loader = SampleLoader(BatchMaker(dataset, None, workers), uncached._cut)
    epochs = [epoch(loader, number) for number in (0, 1, 0)]
    assert allclose(epochs, [epoch(uncached, number) for number in (0, 1, 0)])
    assert not any(map(allclose, epochs[0], epochs[1]))
    assert (loader.cached_samples, uncached.cached_samples) == (24, 0)
    assert 24 * 300 < loader.nbytes < 24 * 450
    assert global_states() == before


def test_samples_are_read_once_and_steps_in_place_leave_them_alone():
    dataset = Photos(v1.Compose([v1.PILToTensor(), torch.Tensor.float, Noise(np.random)]))
    loader = loader_of(dataset)
    reads.clear()
    next(loader.batches([([torch.tensor(2), np.int64(3)], 0)]))
    first = epoch(loader, 0)
    assert allclose(first, epoch(loader, 0))
    assert reads == dict.fromkeys(range(24), 1)


def test_generators_in_step_stay_in_step():
    pair = [Noise(np.random.default_rng(7)), Noise(np.random.default_rng(7))]
    loader = loader_of(Photos(pair, lambda s, *_: [noise(torch.zeros(())) for noise in s.tf]))
    assert all(torch.equal(*batch) and len(batch[0].unique()) == 4 for batch in epoch(loader, 0))


def test_a_fixed_part_is_cached_when_memory_is_short():
    dataset = Photos(recipe())
    loader = loader_of(dataset, max_memory=5000)
    with pytest.warns(CacheWarning, match="fit in memory") as caught:
        epochs = [epoch(loader, number) for number in range(2)]
    reads.clear()
    epoch(loader, 2)
    assert len(caught) == 1
    assert 0 < loader.nbytes <= 5000
    assert list(reads) == list(range(loader.cached_samples, 24))
    assert allclose(epochs[1], epoch(loader_of(dataset), 1))


@pytest.mark.parametrize(
    "rarely",
    [lambda s, x: s.tf(x.rotate(random.random() * 90)), lambda s, x: s.tf(x) + 1],
)
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_sample_that_the_probe_missed_is_not_frozen(tmp_path, rarely, on_disk):
    tf = v1.Compose([v1.RandomHorizontalFlip(0), v1.ToTensor()])
    dataset = Photos(tf, lambda s, x, i: rarely(s, x) if i == 22 else s.tf(x), size=200)
    loader = loader_of(dataset, path=tmp_path / "p" if on_disk else None, keys=range(24))
    with pytest.warns(CacheWarning, match="cannot be cached") as caught:
        epoch(loader, 0)
    reads.clear()
    epoch(loader, 1)
    assert len(caught) == 1
    assert 22 in reads
    assert set(reads) <= {20, 21, 22, 23}


def test_a_dataset_still_handles_its_transforms_errors():
    def get(self, image, index):
        try:
            return self.tf(image.resize((2, 2)) if index == 22 else image)
        except ValueError:
            return torch.zeros(3, 8, 8)

    loader = loader_of(Photos(v1.Compose([v1.RandomCrop(8), v1.ToTensor()]), get, size=200))
    with pytest.warns(CacheWarning, match="cannot be cached"):
        assert not epoch(loader, 0)[-1][2].any()


def test_a_cache_outlives_a_change_to_the_random_steps_alone():
    dataset = Photos(recipe())
    loader = loader_of(dataset)
    for tf, cached in [(recipe(), 0), (recipe(crop=6), 24), (recipe(size=9), 0)]:
        dataset.tf = tf
        loader = loader_of(dataset, previous=loader)
        assert loader.cached_samples == cached
        assert allclose(epoch(loader, 0), epoch(loader_of(dataset), 0))
    assert allclose(epoch(copy.deepcopy(loader), 1), epoch(loader, 1))


def test_a_pack_is_reused_after_a_change_to_the_random_steps_alone(tmp_path):
    for tf, is_reused in [(recipe(), False), (recipe(crop=6), True), (recipe(size=9), False)]:
        loader = loader_of(Photos(tf, size=96), path=tmp_path / "p")
        reads.clear()
        batches = epoch(loader, 0, 96)
        assert (len(reads) < 48) == is_reused
        assert allclose(batches, epoch(loader_of(Photos(tf, size=96)), 0, 96))
    with_workers = loader_of(Photos(tf, size=96), {"num_workers": 2}, path=tmp_path / "p")
    assert allclose(batches, epoch(with_workers, 0, 96))


def test_a_large_cache_gives_its_size_early_and_spares_the_disk(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sample_cache, "_LARGE", 10**5)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**5))
    loader = loader_of(Photos(recipe(), size=1000), path=tmp_path / "p")
    reads.clear()
    with pytest.raises(OSError, match=r"need about 3\d\dkB"):
        epoch(loader, 0)
    assert "1,000 samples takes about 3" in capsys.readouterr().err
    assert len(reads) < 100
