"""The cache is compared with the user's own dataset before each later epoch."""

import os
import random
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, Subset

from fmgd_torch import CoverageWarning, FixedLoader, StaleWarning, cache_info

SIZE = 40


class FromFile(Dataset):
    """Its labels lie in a file that no attribute names, as if in a database."""

    def __init__(self, transform=None):
        self.transform = transform
        self.write(range(SIZE))

    def write(self, labels):
        Path(os.environ["LABELS"]).write_bytes(bytes(labels))

    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        x = self.transform(float(index)) if self.transform else float(index)
        return {"x": x, "label": Path(os.environ["LABELS"]).read_bytes()[index]}


def jitter(x):
    return x + random.random() / 2


def joined(loader, field):
    return torch.cat([batch[field] for batch in loader])


def labels(loader):
    pairs = [
        pair for batch in loader for pair in zip(batch["x"].long(), batch["label"], strict=True)
    ]
    return [int(label) for _, label in sorted(pairs)]


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.setenv("LABELS", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize(
    ("transform", "options"),
    [(None, {}), (jitter, {}), (jitter, {"views": 1}), (None, {"prepare": dict})],
)
def test_a_hidden_change_refills_the_cache(path, transform, options, workers):
    dataset = FromFile(transform)
    loader = FixedLoader(DataLoader(dataset, 8, True, num_workers=workers), path, **options)
    assert labels(loader) == labels(loader) == list(range(SIZE))
    dataset.write(range(100, 100 + SIZE))
    with pytest.warns(StaleWarning, match=r"\d, in (batch|sample)\['label'\]") as caught:
        assert labels(loader) == labels(loader) == list(range(100, 100 + SIZE))
    assert [one.filename for one in caught if one.category is not DeprecationWarning] == [__file__]
    assert "Cached: nothing" not in cache_info(loader)


@pytest.mark.parametrize("transform", [None, jitter])
def test_every_batch_has_its_turn(path, transform):
    dataset = FromFile(transform)
    loader = FixedLoader(DataLoader(dataset, 8, True), path)
    for _ in range(6):
        list(loader)
    assert f"Checked against the source: {SIZE if transform else 5} " in cache_info(loader)
    dataset.write(edited := [*range(SIZE - 1), 0])
    with pytest.warns(StaleWarning):
        assert [labels(loader) for _ in range(5)][-1] == edited


def test_a_refilled_pack_is_not_taken_for_the_old_data(tmp_path):
    def wrapped():
        return FixedLoader(DataLoader(dataset, 4), tmp_path / "pack")

    dataset = FromFile()
    list(loader := wrapped())
    dataset.write([0, 1, 2, 3, 99, *range(5, SIZE)])
    with pytest.warns(StaleWarning):
        assert [labels(loader) for _ in range(10)][-1][4] == 99
    dataset.write(range(SIZE))
    assert labels(wrapped()) == list(range(SIZE))


@pytest.mark.parametrize("transform", [None, jitter])
def test_data_that_keeps_changing_is_given_up_with_one_warning(transform):
    dataset = FromFile(transform)
    loader = FixedLoader(DataLoader(dataset, 8, True))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for epoch in range(6):
            dataset.write([epoch] * SIZE)
            assert labels(loader) == [epoch] * SIZE
    assert [warning.category for warning in caught] == [StaleWarning]
    assert "Cached: nothing" in cache_info(loader)


class Rare(Dataset):
    def __len__(self):
        return 200

    def __getitem__(self, index):
        return index + (np.random.default_rng().random() / 2 if index == 77 else 0.0)


def test_a_rare_draw_is_found_once_its_batch_is_checked():
    loader = FixedLoader(DataLoader(Rare(), 50))
    with pytest.warns(StaleWarning, match="batch 1 .* random") as caught:
        epochs = [torch.cat(list(loader)) for _ in range(7)]
    assert len(caught) == 1
    assert all(epoch.long().tolist() == list(range(200)) for epoch in epochs)
    assert len({float(epoch[77]) for epoch in epochs[4:]}) == 3


def test_under_views_a_rare_draw_gets_its_views_without_a_warning():
    loader = FixedLoader(DataLoader(Rare(), 100), views=2)
    draws = [float(torch.cat(list(loader))[77]) for _ in range(7)]
    assert draws[3] == draws[5] != draws[4] == draws[6]


def test_persistent_workers_are_checked_ever_more_seldom():
    source = DataLoader(FromFile(), 2, num_workers=1, persistent_workers=True)
    loader = FixedLoader(source)
    for _ in range(8):
        list(loader)
    assert "Checked against the source: 3 " in cache_info(loader)


def test_a_check_that_raises_does_not_stop_training(file):
    loader = FixedLoader(DataLoader(FromFile(), 8))
    list(loader)
    file.unlink()
    assert labels(loader) == list(range(SIZE))


def test_a_set_in_a_batch_is_no_difference():
    loader = FixedLoader(DataLoader([{8, 0, 16, n} for n in range(40)], 4, collate_fn=list))
    assert all(list(loader) for _ in range(11))
    assert "Checked against the source: 10 " in cache_info(loader)


def test_what_a_first_read_sets_up_is_no_change():
    class SettingUp(Rare):
        def __getitem__(self, index):
            vars(self).setdefault("memo", {})[index] = index
            return index

    loader = FixedLoader(DataLoader(SettingUp(), 50))
    assert all(list(loader) for _ in range(2))
    assert "Checked against the source: 1 " in cache_info(loader)


class Lazy(Dataset):
    y = None

    def __len__(self):
        return 400

    def __getitem__(self, index):
        if self.y is None:
            self.y = torch.arange(400)
        return self.y[index]


class CachedProperty(Lazy):
    @cached_property
    def y(self):
        return torch.arange(400)


@pytest.mark.parametrize("kind", [Lazy, CachedProperty])
@pytest.mark.parametrize(("workers", "in_place"), [(0, False), (0, True), (1, False)])
def test_what_is_loaded_on_first_use_is_watched_from_then_on(path, kind, workers, in_place):
    dataset = kind()
    loader = FixedLoader(DataLoader(dataset, 20, num_workers=workers), path)
    list(loader)
    if not in_place:
        dataset.y = torch.arange(400)
    dataset.y[50:55] = -1
    assert torch.equal(torch.cat(list(loader)), dataset.y)


class Sharded(Dataset):
    """It keeps the shard that it read last."""

    reads = 0

    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        self.reads += 1
        self.shard = np.arange(10) + index // 10 * 10
        return self.shard[index % 10]


def test_an_attribute_that_another_reader_moves_costs_no_cache():
    dataset = Sharded()
    loader = FixedLoader(DataLoader(Subset(dataset, range(20)), 4))
    for _ in range(4):
        before = dataset.reads
        list(loader)
        list(DataLoader(Subset(dataset, range(20, 40)), 4))
    assert dataset.reads - before == 20 + 4


class ByEpoch(Dataset):
    def __init__(self):
        self.epoch, self.y = 0, torch.arange(SIZE)

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        return np.random.default_rng([self.epoch, index]).random(), self.y[index]


@pytest.mark.parametrize(
    "wrap", [lambda dataset: dataset, lambda dataset: Subset(dataset, range(16))]
)
def test_set_epoch_makes_views_and_other_changes_still_count(path, wrap):
    dataset = ByEpoch()
    loader, draws = FixedLoader(DataLoader(wrap(dataset), 8), path, views=4), []
    for epoch in range(8):
        dataset.set_epoch(epoch)
        draws.append(float(joined(loader, 0)[0]))
    assert draws == [np.random.default_rng([epoch % 4, 0]).random() for epoch in range(8)]
    dataset.y = -dataset.y
    assert joined(loader, 1)[:8].tolist() == dataset.y[:8].tolist()


@pytest.mark.parametrize("follows_advice", [False, True])
def test_evaluating_on_the_training_loader_does_not_hide_views_unnoticed(follows_advice):
    loader, seen = FixedLoader(DataLoader(FromFile(jitter), 8), views=4), set()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for epoch in range(4):
            if follows_advice:
                loader.set_epoch(epoch)
            seen.add(float(joined(loader, "x")[0]))
            with torch.no_grad():
                list(loader)
    assert len(seen) == (4 if follows_advice else 2)
    assert [one.category for one in caught] == ([] if follows_advice else [CoverageWarning])


class TestDisabled:
    @pytest.fixture(autouse=True)
    def disable(self, monkeypatch):
        monkeypatch.setenv("FMGD_DISABLE_CACHE", "1")

    @pytest.mark.parametrize("mode", ["fixed", "reordered", "shuffled"])
    @pytest.mark.parametrize("workers", [0, 1])
    def test_the_same_samples_share_a_batch(self, monkeypatch, mode, workers):
        def two_epochs():
            loader = FixedLoader(DataLoader(range(SIZE), 8, True, num_workers=workers), mode=mode)
            return [batch.tolist() for _ in range(2) for batch in loader]

        disabled = two_epochs()
        monkeypatch.delenv("FMGD_DISABLE_CACHE")
        assert disabled == two_epochs()

    def test_the_dataset_is_read_just_as_by_the_stock_loader(self, file, tmp_path):
        def two_epochs(loader):
            random.seed(0), torch.manual_seed(0)
            return [batch["x"].tolist() for _ in range(2) for batch in loader], torch.rand(())

        source = DataLoader(FromFile(jitter), 8)
        loader = FixedLoader(source, tmp_path / "pack", views=1)
        assert two_epochs(loader) == two_epochs(source)
        assert list(tmp_path.iterdir()) == [file]
        assert "FMGD_DISABLE_CACHE" in cache_info(loader)

    def test_prepare_runs_in_every_epoch_and_a_generator_only_once(self):
        loader = FixedLoader([torch.zeros(1)], prepare=lambda x: x + torch.rand(1), device="meta")
        assert next(iter(loader)).is_meta
        loader = FixedLoader(iter([1, 2]), prepare=lambda x: -x)
        assert list(loader) == [-1, -2]
        with pytest.raises(RuntimeError, match="only once"):
            list(loader)

    def test_another_value_is_refused(self, monkeypatch):
        monkeypatch.setenv("FMGD_DISABLE_CACHE", "maybe")
        with pytest.raises(ValueError, match="'maybe'"):
            FixedLoader([1])
