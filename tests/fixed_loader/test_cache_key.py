"""An edited source gives its new data, and an unchanged one is reused: in a run and the next."""

import os
import random
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, DataLoader, Subset, default_collate
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from fmgd_torch import CacheWarning, FixedLoader, PackedShardDataset, pack
from tests.fixed_loader.data import Counted, Stream, lists, samples
from tests.packs.writing.helpers import Mapped, stamps

SIZE = 120


@dataclass
class Scale:
    factor: float

    def __call__(self, x):
        return self.factor * x


class Holdings:
    """Holds its data in every ordinary way."""

    def __init__(self, folder):
        self.offset, self.transform = 0, v2.Compose([Scale(1.0)])
        self.array, self.tensor = np.arange(SIZE) * 1e6, torch.zeros(SIZE, 2)
        self.labels, self.texts = [0] * SIZE, ["text"] * SIZE
        self.records = [{"weight": 0.0} for _ in range(SIZE)]
        self.frame = pd.DataFrame({"income": np.arange(SIZE) * 1e5, "flag": np.zeros(SIZE, "f4")})
        self.table = {f"key {index}": 0 for index in range(SIZE)}
        self.files = [folder / f"{index}.txt" for index in range(SIZE)]
        self.reads, self.memo = 0, {}

    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        self.reads += 1
        self.memo[index] = True
        values = [self.offset, self.array[index], self.tensor[index].sum(), self.labels[index]]
        values += [len(self.texts[index]), self.records[index]["weight"], *self.frame.iloc[index]]
        values += [self.table[f"key {index}"], int(self.files[index].read_text())]
        return self.transform(torch.tensor(list(map(float, values)), dtype=torch.float64))


def rewrite(data, index):
    data.files[index].write_text("2")
    os.utime(data.files[index], (1, 1))  # The file system's clock may not have moved.


def set_flag(data, index):
    data.frame.loc[index, "flag"] = 1


EDITS = {
    "a number": lambda data, index: setattr(data, "offset", 1),
    "a transform's setting": lambda data, index: setattr(data.transform.transforms[0], "factor", 2),
    "another step": lambda data, index: data.transform.transforms.append(torch.neg),
    "an array": lambda data, index: data.array.__setitem__(index, data.array[index] + 1),
    "a tensor": lambda data, index: data.tensor[index].add_(1e-6),
    "a label": lambda data, index: data.labels.__setitem__(index, 1),
    "a text": lambda data, index: data.texts.__setitem__(index, "other text"),
    "a record": lambda data, index: data.records[index].update(weight=0.5),
    "a flag": set_flag,
    "a table": lambda data, index: data.table.update({f"key {index}": 1}),
    "a file": rewrite,
}
WRAPPERS = (lambda x: x, lambda x: Subset(x, range(SIZE)), lambda x: ConcatDataset([x]))


def with_a_draw(rows):
    return default_collate(rows) + 0 * random.random()


@pytest.mark.parametrize("seed", range(2 * len(EDITS)))
def test_one_edit_gives_the_new_data_and_none_rewrites_nothing(tmp_path, capsys, seed):
    pick, edit = random.Random(seed).choice, list(EDITS.values())[seed % len(EDITS)]
    index, wrap, collate_fn = pick(range(SIZE)), pick(WRAPPERS), pick((None, with_a_draw))
    (folder := tmp_path / "data").mkdir()
    for file in Holdings(folder).files:
        file.write_text("1")

    def make(data, path=None):
        return FixedLoader(DataLoader(wrap(data), 8, collate_fn=collate_fn), path)

    path, data = tmp_path / "pack", Holdings(folder)
    running, old = make(data), lists(make(Holdings(folder), path))
    written = stamps(path)
    assert lists(running) == lists(make(Holdings(folder), path)) == old
    data.reads = 0
    assert (lists(running), data.reads <= 8, stamps(path)) == (old, True, written)
    edit(data, index)
    new = lists(DataLoader(data, 8))
    assert lists(running) == lists(make(data, path)) == new != old
    assert capsys.readouterr().err.count("Rebuilding") == 1


def photo_folder(folder, transform):
    (folder / "cat").mkdir(parents=True, exist_ok=True)
    for file in (folder / f"cat/{number}.png" for number in range(8)):
        if not file.exists():
            Image.new("RGB", (40, 40)).save(file)
    return ImageFolder(folder, v2.Compose([transform, v2.PILToTensor()]))


@pytest.mark.parametrize("views", [None, 1])
def test_an_equal_version_does_not_hide_a_changed_transform(tmp_path, views):
    for side in (32, 16):
        source = DataLoader(photo_folder(tmp_path / "im", v2.RandomResizedCrop(side)), 4)
        loader = FixedLoader(source, tmp_path / "pack", version=1, views=views)
        assert {x.shape[-1] for x, _ in loader} == {side}


def test_the_same_batches_by_another_way_are_reused(tmp_path, capsys):
    path, dataset = tmp_path / "pack", photo_folder(tmp_path / "im", v2.Resize(8))
    pack(dataset, path, 4, reuse=True, progress=False)
    written = stamps(path)
    with_slash = ImageFolder(f"{tmp_path}/im/", dataset.transform)
    list(FixedLoader(DataLoader(with_slash, 4, shuffle=True), path))
    assert stamps(path) == written
    list(FixedLoader(DataLoader(dataset, 2, shuffle=True), path))
    assert capsys.readouterr().err.endswith(": batch_size was 4 and is now 2.\n")
    written = stamps(path)
    pack(dataset, path, 2, reuse=True, progress=False)
    assert stamps(path) == written
    for seed in (0, 1):
        list(FixedLoader(DataLoader(dataset, 4), tmp_path / "in order", seed=seed))
    assert not capsys.readouterr().err


def test_a_collate_fn_that_drops_samples_is_counted_right(tmp_path):
    dataset = Mapped(100, lambda index: None if index in (3, 50) else index)

    def collate(rows):
        return torch.tensor([row for row in rows if row is not None])

    list(FixedLoader(DataLoader(dataset, 10, collate_fn=collate), tmp_path / "cached"))
    pack(dataset, tmp_path / "packed", 10, collate_fn=collate, progress=False)
    for name in ("cached", "packed"):
        assert PackedShardDataset(tmp_path / name).num_samples == 98


def test_a_sort_by_a_key_that_seldom_differs_is_found(tmp_path):
    def collate(rows):
        return torch.tensor(sorted(rows, key=lambda row: row % 40 != 7))

    packed = pack(range(512), tmp_path / "p", 64, collate_fn=collate, progress=False)
    with pytest.raises(ValueError, match="reorders"):
        packed.samples[0]


@pytest.mark.parametrize("kind", [Counted, Stream])
def test_two_loaders_on_one_path_each_get_their_own_data(tmp_path, kind):
    training, validation = (
        FixedLoader(DataLoader(kind(40, shift), 4), tmp_path / "pack", version=1)
        for shift in (0, 100)
    )
    with pytest.warns(CacheWarning, match="Two loaders use the same path"):
        epochs = [samples(loader) for _ in range(3) for loader in (training, validation)]
    assert epochs == 3 * [list(range(40)), list(range(100, 140))]


def test_in_a_long_list_of_tensors_one_that_is_replaced_is_noticed():
    rows = list(torch.zeros(5000, 1))
    loader = FixedLoader(DataLoader(rows, 500))
    assert sum(map(torch.sum, loader)) == 0
    rows[1234] = torch.ones(1)
    assert sum(map(torch.sum, loader)) == 1
