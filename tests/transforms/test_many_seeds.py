"""A split is used only if it gives the dataset's own samples, also in rare draws."""

import random
from collections import OrderedDict, UserDict
from types import SimpleNamespace

import numpy as np
import pytest
import timm.data.transforms
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms as v1
from torchvision.transforms import v2

from fmgd_torch import CacheWarning, FixedLoader, cache_info
from fmgd_torch.batch.allclose import allclose
from fmgd_torch.transforms.batched import BatchedStep
from fmgd_torch.transforms.photos import Photos


class Signed(Dataset):
    def __init__(self, transform, get):
        self.transform, self.get = transform, [get, *[None] * 64]

    def __len__(self):
        return 200

    def __getitem__(self, index):
        return self.get[0](self, index + 1.0)


def sometimes():
    return 0.45 < np.random.rand() < 0.55


def edits_label(x, target):
    if sometimes():
        target["y"] *= -1
        return -x
    return x


def with_target(self, x):
    target = {"y": x}
    return self.transform(x, target), target["y"]


def edits_one_class(x, target):
    is_flipped = np.random.rand() < 0.9 and x % 10 == 3
    target["y"] *= -1 if is_flipped else 1
    return -x if is_flipped else x


def until_not_none(self, x):
    while (result := self.transform(x)) is None:
        pass
    return result, x


class Remembering:
    sign = 1

    def __call__(self, x):
        self.sign = -1 if sometimes() else 1
        return self.sign * x


def with_remembered(self, x):
    return self.transform(x), self.transform.sign * x


@pytest.mark.parametrize(
    ("transform", "get"),
    [
        (edits_label, with_target),
        (edits_one_class, with_target),
        (lambda x: None if sometimes() else x, until_not_none),
        (Remembering(), with_remembered),
    ],
)
def test_a_rarely_wrong_split_is_refused_before_the_first_batch(transform, get):
    loader = FixedLoader(DataLoader(Signed(transform, get), 50))
    with pytest.warns(CacheWarning, match="when its transform is split"):
        next(iter(loader))
    assert all(torch.equal(x, y) for _ in range(2) for x, y in loader)


@pytest.mark.parametrize(
    "holder", [dict, OrderedDict, UserDict, lambda **fields: SimpleNamespace(**fields)]
)
def test_a_transform_may_edit_what_it_returns_in_any_container(holder):
    def edits_and_returns(x, target):
        return edits_label(x, target), target

    def get(self, x):
        x, target = self.transform(x, {"y": x})
        return holder(x=x, y=target["y"])

    loader = FixedLoader(DataLoader(Signed(edits_and_returns, get), 50, collate_fn=list))
    samples = [sample for _ in range(2) for batch in loader for sample in batch]
    fields = [vars(one) if type(one) is SimpleNamespace else one for one in samples]
    assert {type(sample) for sample in samples} == {type(holder())}
    assert all(one["x"] == one["y"] for one in fields)
    assert "Cached: samples" in cache_info(loader)


def photo(seed=0):
    pixels = np.random.default_rng(seed).integers(256, size=(8, 8, 3), dtype=np.uint8)
    return Image.fromarray(pixels.repeat(3, 0).repeat(3, 1))


def hooked(step):
    step.register_forward_hook(lambda module, inputs, output: output * 0)
    return step


def with_own_forward(step):
    step.forward = torch.zeros_like
    return step


class Normalize(v1.Normalize):
    __module__ = v1.Normalize.__module__

    def forward(self, x):
        return -x


@pytest.mark.parametrize(
    "steps",
    [
        [timm.data.transforms.ToTensor()],
        [v1.ToTensor(), hooked(v1.Normalize(0.5, 0.5))],
        [v1.ToTensor(), hooked(v2.Compose([v2.Normalize([0.5], [0.5])]))],
        [v1.ToTensor(), with_own_forward(v1.Normalize(0.5, 0.5))],
        [v1.ToTensor(), Normalize(0.5, 0.5)],
        [v1.PILToTensor(), v1.RandomResizedCrop(40, (1, 1), (1, 1), v1.InterpolationMode.BICUBIC)],
    ],
)
def test_a_step_is_known_by_its_class_and_hooks(steps):
    transform = v1.Compose([v1.RandomHorizontalFlip(1), *steps])
    source = DataLoader(Signed(transform, lambda self, x: self.transform(photo(int(x)))), 100)
    loader = FixedLoader(source)
    assert allclose(list(loader), list(source))
    assert "Cached: samples" in cache_info(loader)


def test_a_class_with_a_replaced_method_is_not_batched(monkeypatch):
    assert BatchedStep(v1.RandomCrop(4)).exists
    monkeypatch.setattr(v1.RandomCrop, "get_params", staticmethod(lambda *_: (0, 0, 4, 4)))
    assert not BatchedStep(v1.RandomCrop(4)).exists


@pytest.mark.parametrize("library", [v1, v2])
def test_the_common_steps_pass_their_comparison(library):
    """A failed comparison only costs speed, so no test of values would notice it."""
    photos = Photos.of([photo()], np.random.default_rng(0), is_tv=False)
    to_float = [v1.ToTensor()] if library is v1 else [v2.ToImage(), v2.ToDtype(torch.float32, True)]
    for step in (
        library.RandomResizedCrop(16),
        library.RandomResizedCrop(16, interpolation=v1.InterpolationMode.BICUBIC),
        library.RandomCrop(12, (1, 2, 3, 4), padding_mode="reflect"),
        library.RandomHorizontalFlip(),
        library.Pad(2),
        *to_float,
        library.RandomVerticalFlip(),
        library.Normalize([0.1, 0.2, 0.3], [0.4, 0.5, 0.6]),
    ):
        assert (photos := BatchedStep(step)(photos)), step


@pytest.mark.parametrize("mode", ["RGB", "P"])
@pytest.mark.parametrize("is_random", [False, True])
def test_photos_keep_their_format_and_file_name(tmp_path, mode, is_random):
    photo().convert(mode).save(file := tmp_path / "photo.png", dpi=(300, 300))

    def get(self, x):
        with Image.open(file) as image:
            image.load()
        return image, self.transform(x)

    def collate(samples):
        return {(image.format, image.filename, image.info["dpi"]) for image, _ in samples}

    dataset = Signed((lambda x: random.random()) if is_random else float.__abs__, get)
    source = DataLoader(dataset, 100, collate_fn=collate)
    loader = FixedLoader(source, mode="shuffled")
    assert list(loader) == list(loader) == list(source)
    assert "Cached: samples" in cache_info(loader)
