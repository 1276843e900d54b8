"""The sources of the loaders' fixtures of release 0.4.0, and the function that wrote them.

They hold what that release was the first to store: a base for each of the script's generators in a
state, and packs of samples for albumentations, Hugging Face's rows and a photo's details.
"""

import io
import random
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset

from fmgd_torch import FixedLoader
from tests.fixed_loader.released_0_3_0 import LOADERS as EARLIER_LOADERS
from tests.fixed_loader.released_0_3_0 import Jittered, epochs


class EveryGenerator:
    def __init__(self):
        self.own = np.random.default_rng(1)

    def __call__(self, x):
        return x + (torch.rand(()) + random.random() + np.random.rand() + self.own.random()) / 8


class Mixed(Jittered):
    def load(self, index):
        return torch.tensor(float(index))

    def __getitem__(self, index):
        return self.load(index) + self.load(random.randrange(20)) / 20


def with_every_generator():
    dataset = Jittered()
    dataset.transform = EveryGenerator()
    return FixedLoader(DataLoader(dataset, 4, shuffle=True), mode="reordered")


LOADERS = EARLIER_LOADERS | {
    "every generator": with_every_generator,
    "method": lambda: FixedLoader(DataLoader(Mixed(), 4, shuffle=True), cache_method="load"),
}


def grey_photo(shade):
    file = io.BytesIO()
    Image.new("L", (6, 4), shade).save(file, "PNG", dpi=(127, 127))
    return Image.open(file)


def described(photo):
    return photo.getpixel((0, 0)) + random.random(), photo.format, photo.info["dpi"][0]


class Photos(Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.transform(grey_photo(index))


class Masked(Photos):
    def __getitem__(self, index):
        pixels = np.array(grey_photo(index))
        result = self.transform(image=pixels, mask=pixels + 10)
        return result["image"], result["mask"]


def with_albumentations():
    import albumentations as A

    return Masked(A.Compose([A.Resize(3, 3), A.RandomCrop(2, 2)]))


def shades(rows):
    return {"shade": [photo.getpixel((0, 0)) + random.random() for photo in rows["image"]]}


def with_hugging_face():
    import datasets

    table = datasets.Dataset.from_dict({"image": list(map(grey_photo, range(4)))})
    return table.with_transform(shades)


PACKED = {
    "photos.pack": lambda: Photos(described),
    "albumentations.pack": with_albumentations,
    "datasets.pack": with_hugging_face,
}


def seed_all(seed):
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


def write(folder: Path):
    saved = {}
    for name, make in LOADERS.items():
        seed_all(5)
        epochs(loader := make(), 1)
        batches = iter(loader)
        next(batches), next(batches)
        state = loader.state_dict()
        saved[name] = {"state": state, "rest": [[x.tolist() for x in batches], *epochs(loader, 1)]}
    torch.save(saved, folder / "loader-states.pt")
    for name, make in PACKED.items():
        list(FixedLoader(DataLoader(make(), 4), folder / name))
