"""Cached samples give the batches that loading them anew would give."""

import copy
import gc
import random
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader
from torchvision import transforms as v1

from fmgd_torch import FixedLoader
from fmgd_torch.batch.allclose import allclose
from fmgd_torch.fixed_loader.loader import pipeline_of
from fmgd_torch.fixed_loader.sample_reader import SampleReader
from fmgd_torch.fixed_loader.stores import sample_memory
from fmgd_torch.fixed_loader.stores.sample_memory import SampleMemory
from fmgd_torch.fixed_loader.stores.sample_pack import SamplePack
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.packs.writing.staging import Stage
from fmgd_torch.transforms.probe import find_cut
from fmgd_torch.utils.seeding import Seeds
from fmgd_torch.warnings import CacheWarning, WarnOnce
from tests.transforms.augmenting import Noise, Photos, global_states, reads


def recipe(size=10, crop=8):
    steps = v1.Resize((size, size)), v1.RandomCrop(crop), v1.ToTensor()
    return v1.Compose([*steps, v1.Normalize(0.5, 0.5, inplace=True), Noise(random.Random())])


def reader_of(dataset, workers=None, path=None, max_memory=None, keys=None, world_size=1):
    """A reader with its store, which is None if `max_memory` is 0."""
    maker = BatchMaker(dataset, None, workers or {})
    cut, keys = find_cut(BatchMaker(dataset), [0, 1, 2, 3]), keys or range(len(dataset))
    if path:
        store = SamplePack(path, maker, cut, keys, None, {}, world_size)
    else:
        store = None if max_memory == 0 else SampleMemory(max_memory, len(keys))
    reader = SampleReader(maker, cut, pipeline_of(FixedLoader([])).options, WarnOnce(), store)
    reader.store = store
    return reader


def epoch(loader, number, size=24):
    requests = [([*range(at, at + 4)], Seeds.of(1000 * number + at)) for at in range(0, size, 4)]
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
    uncached = reader_of(dataset, max_memory=0)
    loader = reader_of(dataset, workers)
    epochs = [epoch(loader, number) for number in (0, 1, 0)]
    assert allclose(epochs, [epoch(uncached, number) for number in (0, 1, 0)])
    assert not any(map(allclose, epochs[0], epochs[1]))
    assert len(loader.store.places) == 24
    assert 24 * 300 < loader.store.nbytes < 24 * 450
    assert global_states() == before


def test_samples_are_read_once_and_steps_in_place_leave_them_alone():
    dataset = Photos(v1.Compose([v1.PILToTensor(), torch.Tensor.float, Noise(np.random)]))
    loader = reader_of(dataset)
    reads.clear()
    next(loader.batches([([torch.tensor(2), np.int64(3)], Seeds.of(0))]))
    first = epoch(loader, 0)
    assert allclose(first, epoch(loader, 0))
    assert reads == dict.fromkeys(range(24), 1)


def test_generators_in_step_stay_in_step():
    pair = [Noise(np.random.default_rng(7)), Noise(np.random.default_rng(7))]
    loader = reader_of(Photos(pair, lambda s, *_: [noise(torch.zeros(())) for noise in s.tf]))
    assert all(torch.equal(*batch) and len(batch[0].unique()) == 4 for batch in epoch(loader, 0))


def test_a_fixed_part_is_cached_when_memory_is_short():
    dataset = Photos(recipe())
    loader = reader_of(dataset, max_memory=5000)
    with pytest.warns(CacheWarning, match="fit in memory") as caught:
        epochs = [epoch(loader, number) for number in range(2)]
    reads.clear()
    epoch(loader, 2)
    assert len(caught) == 1
    assert 0 < loader.store.nbytes <= 5000
    assert list(reads) == list(range(len(loader.store.places), 24))
    assert allclose(epochs[1], epoch(reader_of(dataset), 1))


@pytest.mark.parametrize(
    "rarely",
    [lambda s, x: s.tf(x.rotate(random.random() * 90)), lambda s, x: s.tf(x) + 1],
)
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_sample_that_the_probe_missed_is_not_frozen(tmp_path, rarely, on_disk):
    tf = v1.Compose([v1.RandomHorizontalFlip(0), v1.ToTensor()])
    dataset = Photos(tf, lambda s, x, i: rarely(s, x) if i == 22 else s.tf(x), size=200)
    loader = reader_of(dataset, path=tmp_path / "p" if on_disk else None, keys=range(24))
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

    loader = reader_of(Photos(v1.Compose([v1.RandomCrop(8), v1.ToTensor()]), get, size=200))
    with pytest.warns(CacheWarning, match="cannot be cached"):
        assert not epoch(loader, 0)[-1][2].any()


def test_a_cache_outlives_a_change_to_the_random_steps_alone():
    def epoch_of(loader, number):
        torch.manual_seed(0)
        loader.dataset.tf.transforms[-1] = Noise(random.Random(0))
        loader.set_epoch(number)
        return list(loader)

    def wrapped(dataset):
        return FixedLoader(DataLoader(dataset, 4))

    dataset = Photos(recipe(), size=96)
    epoch_of(loader := wrapped(dataset), 0)
    for tf, is_kept in [(recipe(crop=6), True), (recipe(size=9), False)]:
        dataset.tf = tf
        reads.clear()
        batches = epoch_of(loader, 1)
        assert (len(reads) < 48) == is_kept
        assert allclose(batches, epoch_of(wrapped(dataset), 1))
    assert allclose(epoch_of(copy.deepcopy(loader), 2), epoch_of(loader, 2))


def test_a_pack_is_reused_after_a_change_to_the_random_steps_alone(tmp_path):
    for tf, is_reused in [(recipe(), False), (recipe(crop=6), True), (recipe(size=9), False)]:
        reads.clear()
        batches = epoch(reader_of(Photos(tf, size=96), path=tmp_path / "p"), 0, 96)
        assert (len(reads) < 48) == is_reused
        assert allclose(batches, epoch(reader_of(Photos(tf, size=96)), 0, 96))
    with_workers = reader_of(Photos(tf, size=96), {"num_workers": 2}, path=tmp_path / "p")
    assert allclose(batches, epoch(with_workers, 0, 96))


def test_a_large_cache_gives_its_size_early_and_spares_the_disk(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sample_memory, "_LARGE", 10**5)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**5))
    reads.clear()
    with pytest.raises(OSError, match=r"need about 3\d\dkB"):
        reader_of(Photos(recipe(), size=1000), path=tmp_path / "p")
    assert "1,000 samples takes about 3" in capsys.readouterr().err
    assert len(reads) < 150


def test_a_rank_that_finds_the_path_busy_reads_its_own_pack(tmp_path):
    dataset, other = Photos(recipe()), Stage(tmp_path / "pack")
    other.lock(overwrite=True, patience=0)
    reader = reader_of(dataset, path=tmp_path / "pack", world_size=2)
    other.unlock()
    gc.collect()
    assert allclose(epoch(reader, 0), epoch(reader_of(dataset, max_memory=0), 0))
