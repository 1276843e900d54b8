"""Each photo's class and split, read from its path."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import PurePosixPath

from fmgd_torch.partition import Partition, derive_seed

_TRAIN = {"train", "training", "train_set", "training_set"}
_VALIDATION = {"val", "valid", "validation", "val_set", "validation_set"}
_TEST = {"test", "testing", "test_set"}
_FLAT_NAME = re.compile(r"([^\W\d]+?)[._ -]\d+\..+")  # cat.0.jpg

# A photo's name, and its class's number.
Labels = dict[str, int]


@dataclass(frozen=True)
class Layout:
    classes: list[str]
    train: Labels
    validation: Labels
    """Empty if the photos come with no split."""


def find_layout(names: list[str]) -> Layout:
    """Recognise class folders or flat names, with or without folders for the splits."""
    train = _class_names(_under(names, _TRAIN) or _unwrapped(names))
    classes = sorted(set(train.values()))
    if len(classes) < 2:
        raise ValueError(
            f"found {len(names)} photos in {len(classes)} class(es), and two classes are needed. "
            "Put each class in a folder of its own, or name the files like cat.0.jpg."
        )
    validation = {}
    if _under(names, _TRAIN):
        validation = _class_names(_under(names, _VALIDATION) or _under(names, _TEST))
    if unknown := sorted(set(validation.values()) - set(classes)):
        if _under(names, _VALIDATION):
            raise ValueError(
                f"the validation classes {unknown} are not among the training classes {classes}. "
                "Give the folders of both splits the same names."
            )
        validation = {}  # A test folder without labels.
    numbers = {name: number for number, name in enumerate(classes)}
    return Layout(
        classes,
        {name: numbers[label] for name, label in train.items()},
        {name: numbers[label] for name, label in validation.items()},
    )


def stratified_split(labels: Labels, train_fraction: float, seed: int) -> tuple[Labels, Labels]:
    """Training and validation photos, with the same share of every class."""
    chosen: set[str] = set()
    for number in set(labels.values()):
        names = [name for name, label in labels.items() if label == number]
        order = Partition(len(names), num_batches=1, seed=derive_seed(seed, number)).indices()
        count = min(math.ceil(round(train_fraction * len(names), 6)), max(len(names) - 1, 1))
        chosen.update(names[index] for index in order[:count])
    return (
        {name: label for name, label in labels.items() if name in chosen},
        {name: label for name, label in labels.items() if name not in chosen},
    )


# Below, a photo's name maps to the part of its path that is still to be interpreted.
_Paths = dict[str, tuple[str, ...]]


def _under(names: list[str], splits: Collection[str]) -> _Paths:
    """The photos in a split's folder. A class that happens to be called "train" is no split."""
    paths = {}
    for name in names:
        parts = PurePosixPath(name).parts
        if depths := [i for i, part in enumerate(parts[:-1]) if part.lower() in splits]:
            paths[name] = parts[depths[-1] + 1 :]
    if splits is _TRAIN and len(set(_class_names(paths).values())) < 2:
        return {}
    return paths


def _unwrapped(names: list[str]) -> _Paths:
    """Step into folders, such as PetImages/, that only wrap the data."""
    paths = {name: PurePosixPath(name).parts for name in names}
    while True:
        nested = {name: parts for name, parts in paths.items() if len(parts) > 1}
        if len({parts[0] for parts in nested.values()}) != 1 or 2 * len(nested) <= len(paths):
            return paths
        paths = {name: parts[1:] for name, parts in nested.items()}


def _class_names(paths: _Paths) -> dict[str, str]:
    """Classes by folder if most photos are in one, else by file name. Strays get none."""
    by_folder = {name: parts[0].lower() for name, parts in paths.items() if len(parts) > 1}
    if 2 * len(by_folder) > len(paths):
        return by_folder
    matches = {name: _FLAT_NAME.fullmatch(parts[-1]) for name, parts in paths.items()}
    return {name: match[1].lower() for name, match in matches.items() if match}
