"""Datasets that augment, written in the ways that users write them."""

import random
from collections import Counter, namedtuple

import numpy as np
import torch
from PIL import Image
from torch.utils.data import Dataset

reads = Counter()
Pair = namedtuple("Pair", "image label")


def photo(index, height=12, width=14):
    pixels = np.random.RandomState(index).randint(256, size=(height, width, 3), dtype=np.uint8)
    return Image.fromarray(pixels)


PHOTOS = [photo(index) for index in range(24)]


def apply(dataset, image, index):
    return dataset.tf(image), index


class Photos(Dataset):
    """A dataset of small photos, whose `__getitem__` returns `get(dataset, image, index)`."""

    def __init__(self, tf, get=apply, size=24):
        self.tf, self.size = tf, size
        self.__class__ = Photos if get is apply else type("Own", (Photos,), {"get": get})

    get = apply

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        reads[int(index)] += 1
        return self.get(PHOTOS[index % len(PHOTOS)].copy(), int(index))


class Transformed(Dataset):
    """The wrapper that gives a Subset a transform of its own."""

    def __init__(self, subset, transform):
        self.subset, self.transform = subset, transform

    def __getattr__(self, name):
        return (
            getattr(self.subset, name) if name == "classes" else object.__getattribute__(self, name)
        )

    def __len__(self):
        return len(self.subset)

    def __getitem__(self, index):
        image, label = self.subset[index]
        return self.transform(image) if self.transform else image, label


class Noise:
    """A step that adds a random number from its own generator, with the given chance."""

    def __init__(self, generator, chance=1.0):
        self.generator, self.chance = generator, chance

    def __call__(self, x):
        if isinstance(self.generator, torch.Generator):
            draw = torch.rand((), generator=self.generator).item()
        else:
            draw = self.generator.random()
        return x.add_(draw) if draw < self.chance else x


def global_states():
    return random.getstate(), np.random.get_state()[1].tobytes(), torch.get_rng_state().tolist()
