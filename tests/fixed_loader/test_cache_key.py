"""An edited source gives its new data, and an unchanged one is reused: in a run and the next."""

import os
import random
from collections import deque, namedtuple
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Subset, default_collate
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from fmgd_torch import CacheWarning, FixedLoader, PackedShardDataset, pack
from fmgd_torch.cache_key import fingerprint as fingerprints
from fmgd_torch.cache_key.watcher import ChangeWatcher
from fmgd_torch.loading.batches import BatchMaker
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
    # The cache key notices a rewritten file by its size and modification time. Two quick writes can
    # get the same time, so a different one is set by hand.
    os.utime(data.files[index], (1, 1))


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


Pair = namedtuple("Pair", "number text")
MANY = range(5000)
CONTAINERS = {
    "a set of tuples": lambda: {(number, "text") for number in MANY},
    "a set of sets": lambda: {frozenset([number]) for number in MANY},
    "a dict of objects": lambda: {number: Scale(number) for number in MANY},
    "a dict of tensors": lambda: dict(enumerate(torch.zeros(len(MANY), 2))),
    "a dict of sets": lambda: {number: {number} for number in MANY},
    "a deque": lambda: deque(map(Scale, MANY)),
    "named tuples": lambda: [Pair(number, "text") for number in MANY],
    "an object array": lambda: np.array(list(map(Scale, MANY))),
    "a series of arrays": lambda: pd.Series(list(np.zeros((len(MANY), 2)))),
    "a series of times": lambda: pd.Series(pd.date_range("2020", periods=len(MANY), tz="UTC")),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_in_a_large_container_one_item_that_is_replaced_is_noticed(name):
    items = CONTAINERS[name]()
    watcher = ChangeWatcher([items])
    assert not watcher.changes().description
    if isinstance(items, set):
        kind = type(items.pop())
        items.add(kind([-5]))
    elif name in ("a dict of sets", "a deque", "named tuples", "a series of times"):
        items[1234] = items[1235]
    else:
        # The first copy frees the original item, so the second copy may get the original's `id`.
        # The watcher must notice the replacement even then.
        for _ in range(2):
            items[1234] = deepcopy(items[1234])
    assert watcher.changes().description


@pytest.mark.parametrize("name", list(CONTAINERS)[:-1])
def test_a_large_container_is_not_walked_item_by_item(name, monkeypatch):
    watcher, calls = ChangeWatcher([CONTAINERS[name]()]), []
    for function in (fingerprints.attributes, fingerprints.array_digest):
        counted = partial(lambda real, *args: calls.append(1) or real(*args), function)
        monkeypatch.setattr(fingerprints, function.__name__, counted)
    watcher.changes()
    assert len(calls) < len(MANY) / 2


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("nest", [lambda x: (x, x), lambda x: (x,) * 50, lambda x: [(x, 1), x]])
def test_shared_parts_are_not_unfolded(nest, quick):
    def nested(x):
        for _ in range(20):
            x = nest(x)
        return x

    first, other = nested("a"), nested("b")
    digests = partial(fingerprints.fingerprint, quick=quick)
    assert digests(first) == digests(first) != digests(other)


class Tokens(nn.Linear):
    shift = 0.0

    def tokenize(self, rows):
        return torch.tensor(rows)[:, None] + self.shift


class Trained(nn.Sequential):
    """Each of its methods is a `collate_fn` that reaches the tokenizer as `self[0]`."""

    def __init__(self):
        super().__init__(Tokens(1, 1), nn.BatchNorm1d(1))
        self[0].shift = 0

    def tokenizes(self, rows):
        return self[0].tokenize(rows) * 1.0

    def runs(self, rows):
        return self[0](self.tokenizes(rows)).detach()

    def reads_a_weight(self, rows):
        return self.tokenizes(rows) + self[0].weight.item()

    def reads_a_buffer(self, rows):
        return self.tokenizes(rows) + self[1].num_batches_tracked

    def train_a_little(self):
        self(torch.randn(4, 1))
        self[0].weight.data += 1


@pytest.mark.parametrize("workers", [0, 1])
def test_a_trained_model_that_only_tokenizes_is_cached(workers):
    model = Trained()
    stock = DataLoader(range(40), 4, collate_fn=model.tokenizes, num_workers=workers)
    loader = FixedLoader(stock)
    for _ in range(4):
        assert lists(loader) == lists(stock)
        model.train_a_little()
    model[0].shift = 1
    assert lists(loader) == lists(stock)


@pytest.mark.parametrize("name", ["runs", "reads_a_weight", "reads_a_buffer"])
def test_batches_that_depend_on_a_trained_model_are_noticed_at_once(name):
    model = Trained()
    watcher = ChangeWatcher(BatchMaker(range(40), getattr(model, name)))
    model.train_a_little()
    assert watcher.changes().description


def test_a_model_that_the_dataset_runs_for_one_sample_is_watched():
    model = Trained()
    dataset = Mapped(40, lambda index: model(torch.ones(2, 1)).sum() if index == 17 else index)
    watcher = ChangeWatcher(BatchMaker(dataset, model.tokenizes))
    model.train_a_little()
    assert watcher.changes().description
