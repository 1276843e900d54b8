"""Made-up photos, for a machine that has none."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from PIL import Image


def make_photos(folder, count, tint):
    """Smooth noise, in JPEGs of a CatDog photo's usual size. Cats are `tint` redder, dogs bluer."""

    def make(number):
        kind, channel = ("Dog", 2) if number % 2 else ("Cat", 0)
        pixels = np.random.default_rng(number).integers(256 - tint, size=(36, 48, 3))
        pixels[..., channel] += tint
        (folder / kind).mkdir(parents=True, exist_ok=True)
        photo = Image.fromarray(pixels.astype(np.uint8)).resize((500, 375))
        photo.save(folder / kind / f"{number}.jpg")

    with ThreadPoolExecutor() as pool:
        list(pool.map(make, range(count)))
    return folder
