"""Hand-written transforms: what a step alters, remembers or returns, and how steps are chained."""

import os
from pathlib import Path

from torch import nn
from torchvision import transforms as v1
from torchvision.transforms import v2

from tests.twins.datasets.evidence import INDEX, TIE, VALUE, copied, record


class Step:
    """Takes an input, an input and a label, or a dict of both, and returns changed copies."""

    def __call__(self, *arguments):
        arguments = tuple(map(copied, arguments))
        if isinstance(arguments[0], dict) and "x" in arguments[0]:
            self.alter(**arguments[0])
        else:
            self.alter(*arguments)
        return arguments if len(arguments) > 1 else arguments[0]


class Shift(Step):
    """A deterministic step. It shows in the value if it is skipped or run twice."""

    def __init__(self, amount):
        self.amount = amount

    def alter(self, x, y=None):
        x[VALUE] += self.amount


class Mark(Step):
    """A random step that behaves. If it gets the label too, it keeps the two tied."""

    def __init__(self, dice, indices=None):
        self.dice, self.indices = dice, indices

    def alter(self, x, y=None):
        if self.indices is not None and int(x[INDEX]) not in self.indices:
            return
        if draw := self.dice.roll(x[INDEX]):
            x[self.dice.column] = draw
            if y is not None:
                x[TIE] += 1
                y[TIE] += 1


class InPlace(Mark):
    """Alters its argument, and returns it."""

    def __call__(self, x):
        self.alter(x)
        return x


class AltersLabel(Mark):
    """Returns a new input, but alters the label in place, as a flip may do to its boxes."""

    def __call__(self, x, y):
        x = copied(x)
        self.alter(x, y)
        return x


class Flips(Mark):
    """Breaks the tie when it acts, and leaves it to `__getitem__` to adjust the label."""

    def alter(self, x):
        super().alter(x)
        x[TIE] += bool(x[self.dice.column])


class Remembers(Flips):
    """Keeps in an attribute whether it acted."""

    flipped = False

    def alter(self, x):
        super().alter(x)
        self.flipped = bool(x[self.dice.column])


class Reports(Flips):
    """Returns whether it acted, beside its result."""

    def __call__(self, x):
        x = super().__call__(x)
        return x, bool(x[self.dice.column])


class Rejects(Mark):
    """Sometimes returns None, as for a crop that holds no object."""

    def __call__(self, x):
        return None if self.dice.roll(x[INDEX]) else copied(x)


class Raises(Mark):
    """Sometimes raises an error that `__getitem__` expects."""

    def __call__(self, x):
        if self.dice.roll(x[INDEX]):
            raise ValueError("The crop is empty.")
        return copied(x)


class ReusesBuffer(Mark):
    """Returns the same object each time, which `__getitem__` must copy."""

    buffer = None

    def __call__(self, x):
        x = super().__call__(x)
        if self.buffer is None:
            self.buffer = x
        for column in range(len(x)):
            self.buffer[column] = x[column]
        return self.buffer


def read_file(path):
    return record("array", Path(path).stem, Path(path).read_text())


class Compose:
    """A chain as detection code writes it."""

    def __init__(self, transforms):
        self.transforms = transforms

    def __call__(self, *arguments):
        for step in self.transforms:
            result = step(*arguments)
            arguments = result if len(arguments) > 1 else (result,)
        return result


class Layer(nn.Module):
    """A step as a module."""

    def __init__(self, step):
        super().__init__()
        self.step = step

    def forward(self, x):
        return self.step(x)


def as_function(steps):
    def transform(*arguments):
        return Compose(steps)(*arguments)

    return transform


def albumentations():
    """Only the scenarios that use this library wait for its import."""
    # Without this, importing albumentations asks PyPI for its latest version.
    os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"
    import albumentations

    return albumentations


def as_albumentations(steps):
    """Each step gets a record, which travels between them as an image of one row."""
    library = albumentations()

    class OnRow(library.ImageOnlyTransform):
        def __init__(self, step):
            super().__init__(p=1)
            self.step = step

        def apply(self, image, **params):
            return self.step(image[0])[None]

    return library.Compose(list(map(OnRow, steps)), seed=0)


CHAINS = {
    "own": Compose,
    "function": as_function,
    "v2": v2.Compose,
    "v1": v1.Compose,
    "nested": lambda steps: v1.Compose([v1.Compose(steps[:2]), *map(v1.Lambda, steps[2:])]),
    "Sequential": lambda steps: nn.Sequential(*map(Layer, steps)),
}
CHAINS_FOR_PAIRS = ("own", "function", "v2")
