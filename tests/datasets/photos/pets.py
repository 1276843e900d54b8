import numpy as np
from PIL import Image


def write_photo(path, colour):
    path.parent.mkdir(parents=True, exist_ok=True)
    noise = np.random.RandomState(sum(colour)).randint(2, size=(12, 16, 3))
    Image.fromarray((noise + colour).astype(np.uint8)).save(path, "PNG")


def write_pets(folder, each, pattern="{kind}/{number}.jpg"):
    """Red cats and blue dogs. The green level tells the photos of a class apart."""
    for number in range(each):
        for kind, red in (("Cat", 200), ("Dog", 0)):
            name = pattern.format(kind=kind, lower=kind.lower(), number=number)
            write_photo(folder / name, (red, 10 * number, 200 - red))
