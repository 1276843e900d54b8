"""albumentations' Compose and Hugging Face's transforms give the stock loader's samples."""

import multiprocessing
import random

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset, Subset

from fmgd_torch import FixedLoader, cache_info
from fmgd_torch.batch.allclose import allclose

A = pytest.importorskip("albumentations")
datasets = pytest.importorskip("datasets")


def pixels(index):
    return np.random.default_rng(index).integers(256, size=(64, 48, 3), dtype=np.uint8)


class Masked(Dataset):
    def __init__(self, transform, **more):
        self.transform, self.more = transform, more

    def __len__(self):
        return 24

    def __getitem__(self, index):
        image = pixels(index)
        result = self.transform(image=image, mask=image[..., 0].copy(), **self.more)
        return result["image"], result["mask"]


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_compose_is_cut_after_resizing_and_masks_match(tmp_path, workers, on_disk):
    steps = [A.Resize(16, 16, interpolation=0), A.HorizontalFlip(), A.RandomCrop(12, 12)]
    source = DataLoader(Masked(A.Compose(steps)), 24, num_workers=workers)
    loader = FixedLoader(source, tmp_path / "pack" if on_disk else None)
    epochs = [next(iter(loader)) for _ in range(3)]
    assert all(torch.equal(images[..., 0], masks) for images, masks in epochs)
    assert not torch.equal(epochs[1][0], epochs[2][0])
    small = steps[0](image=pixels(0))["image"]
    crops = [
        x[a : a + 12, b : b + 12] for x in (small, small[:, ::-1]) for a, b in np.ndindex(5, 5)
    ]
    assert all(any(np.array_equal(images[0], crop) for crop in crops) for images, _ in epochs)
    assert "after loading, Resize\n" in cache_info(loader)


@pytest.mark.parametrize(
    ("make", "more", "cached"),
    [
        (
            lambda: A.Compose([A.Resize(8, 8), A.HorizontalFlip(p=1)]),
            {},
            "Resize, HorizontalFlip\n",
        ),
        (lambda: A.Compose([A.Resize(8, 8), A.Normalize(), A.ToTensorV2()]), {}, "Resize\n"),
        (
            lambda: A.Compose([A.Resize(8, 8), A.VerticalFlip(p=0.999999)], p=0.999999),
            {},
            "loading\n",
        ),
        (
            lambda: A.Compose([A.Resize(8, 8), A.VerticalFlip(p=0)]),
            {"force_apply": True},
            "Cached: batches",
        ),
        (
            lambda: A.Compose([A.Resize(8, 8)], A.BboxParams("pascal_voc")),
            {"bboxes": [[1, 1, 9, 9, 0]]},
            "has boxes",
        ),
    ],
)
def test_other_composes_give_their_own_samples(make, more, cached):
    source = DataLoader(Masked(make(), **more), 8)
    loader = FixedLoader(source)
    assert allclose([*loader, *loader], [*source, *source])
    assert cached in cache_info(loader)


def jittered(rows):
    """It works on the batch as a whole, and changes the photos in place."""
    for photo in rows["image"]:
        photo.putpixel((0, 0), (photo.getpixel((0, 0))[0] // 2,) * 3)
    rows["image"] = [np.array(photo) for photo in rows["image"]]
    return rows | {"size": [len(rows["image"])] * 8, "noise": [random.random() for _ in range(8)]}


def padded(rows):
    count = len(rows["image"])
    return {name: column[:count] for name, column in jittered(rows).items()}


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize(
    "make",
    [
        lambda table: table.with_transform(padded),
        lambda table: table.with_transform(padded, ["image"]),
        lambda table: Subset(table.with_transform(padded, ["image"], True), range(2, 20)),
    ],
)
def test_rows_are_decoded_once_and_transformed_afresh(tmp_path, make, workers):
    photos = [Image.fromarray(pixels(index)) for index in range(20)]
    table = datasets.Dataset.from_dict({"image": photos, "label": list(range(20))})
    source = DataLoader(make(table), 8, num_workers=workers)
    loader = FixedLoader(source, tmp_path / "pack" if workers else None)
    ours, stock = [*loader, *loader], [*source, *source]
    noise = torch.cat([batch.pop("noise") for batch in ours])
    assert len(noise.unique()) == sum(len(batch.pop("noise")) for batch in stock)
    assert allclose(ours, stock)
    assert "Cached: samples, after decoding" in cache_info(loader)


def test_set_transform_takes_effect_in_the_next_epoch():
    table = datasets.Dataset.from_dict({"x": [0.0] * 20})
    table.set_transform(lambda rows: {"x": [x + random.random() for x in rows["x"]]})
    list(loader := FixedLoader(DataLoader(table, 20)))
    table.set_transform(lambda rows: {"x": [x - random.random() for x in rows["x"]]})
    assert (next(iter(loader))["x"] < 0).all()


def test_a_transform_that_cannot_be_copied():
    class Noise:
        def __init__(self):
            self.strength = multiprocessing.Value("d", 1.0)

        def __call__(self, rows):
            return {"x": [x + self.strength.value * random.random() for x in rows["x"]]}

    table = datasets.Dataset.from_dict({"x": [0.0] * 20}).with_transform(Noise())
    (batch,) = FixedLoader(DataLoader(table, 20))
    assert len(batch["x"].unique()) == 20
    assert table.format["type"] == "custom"
