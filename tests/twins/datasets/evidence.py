"""What a sample says about itself, and how that is read from a batch.

A sample has an input `x`, a label `y`, and perhaps a second input. Each is a record with the
columns below, except that an input may be a photo. A random part that acts writes the number that
it drew into its own column, and otherwise leaves zero there. So a number that comes twice was
frozen or shared, and all the other columns must be what they are in the stock twin.
"""

from collections import OrderedDict, namedtuple
from dataclasses import dataclass

import numpy as np
import torch
from torch.utils.data import default_collate

# These constants name a record's columns. TIE tests that an input and its label stay consistent, as
# a flipped photo and its boxes must: a random step that adds 1 to the input's TIE is matched by 1
# added to the label's, so `x[TIE] - y[TIE]` does not depend on the draws.
INDEX, VALUE, TIE, IN_GETITEM, IN_STEP, IN_LATER_STEP, IN_COLLATE = range(7)
DRAWS = {
    IN_GETITEM: "__getitem__",
    IN_STEP: "the step",
    IN_LATER_STEP: "the later step",
    IN_COLLATE: "collate_fn",
}

Row = namedtuple("Row", "x y other", defaults=[0])


@dataclass
class Example:
    """A container that `default_collate` does not know."""

    x: object
    y: object
    other: object = 0


RECORDS = {
    "array": np.array,
    "tensor": lambda values: torch.tensor(values, dtype=torch.float64),
    "list": list,
    "dict": lambda values: dict(enumerate(values)),
}
CONTAINERS = {
    "tuple": lambda *fields: fields,
    "list": lambda *fields: list(fields),
    "dict": lambda *fields: dict(zip(Row._fields, fields, strict=False)),
    "OrderedDict": lambda *fields: OrderedDict(zip(Row._fields, fields, strict=False)),
    "namedtuple": Row,
    "dataclass": Example,
}


@dataclass
class Seen:
    """One delivered sample.

    Attributes:
        facts: What must be as in the stock twin, for this index and epoch.
        draws: For each column of `DRAWS`, the numbers that were written there.
        photo: The input, if it is a photo.
    """

    index: int
    facts: dict
    draws: dict
    photo: torch.Tensor | None

    @property
    def pose(self):
        """How the photo was cropped and flipped. Unlike a draw, that may repeat by chance."""
        red, green, _ = self.photo
        return (*red[3].tolist(), *green[:, 3].tolist())


def record(kind, index, value):
    return RECORDS[kind]([float(index), float(value)] + [0.0] * 5)


def copied(value):
    """A copy of a record, or of a dict of records. It is much quicker than `deepcopy`."""
    if isinstance(value, dict) and "x" in value:
        return {name: copied(field) for name, field in value.items()}
    return value.clone() if isinstance(value, torch.Tensor) else value.copy()


def fields_of(container):
    if isinstance(container, Example):
        container = vars(container)
    return list(container.values() if isinstance(container, dict) else container)


def collate(samples):
    if isinstance(samples[0], Example):
        return Example(*default_collate([fields_of(sample) for sample in samples]))
    return default_collate(samples)


def samples_in(batch):
    fields = fields_of(batch)
    form = [type(batch).__name__, *map(form_of, fields)]
    return [seen(form, *sample) for sample in zip(*map(rows_of, fields), strict=True)]


def form_of(field):
    if isinstance(field, torch.Tensor):
        return f"{type(field).__name__} {field.dtype} {list(field.shape[1:])}"
    return type(field).__name__


def rows_of(field):
    """Undo the collation. Records become lists, and photos and masks stay tensors."""
    if not isinstance(field, torch.Tensor):
        field = torch.stack(fields_of(field), dim=1)
    return list(field) if field.ndim > 2 else field.tolist()


def seen(form, x, y, other=0):
    facts = {"form": form, "label": y[VALUE]}
    inputs = [row for row in (x, other) if isinstance(row, list)]
    if inputs:
        facts["input"] = [(row[INDEX], row[VALUE]) for row in inputs]
        facts["tie of input and label"] = x[TIE] - y[TIE]
    else:
        red, green, blue = x
        facts["colours"] = sorted({round(value, 3) for value in blue.unique().tolist()})
        if isinstance(other, torch.Tensor) and len(other) == 1:
            column, row = (other[0, :2] + 0.5).int()
            facts["pixel in the box"] = (int(red[row, column]), int(green[row, column]))
        elif isinstance(other, torch.Tensor):
            facts["tie of photo and mask"] = torch.equal(other, red)
    draws = {column: [row[column] for row in (*inputs, y) if row[column]] for column in DRAWS}
    return Seen(int(y[INDEX]), facts, draws, None if inputs else x)
