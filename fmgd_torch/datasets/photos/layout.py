"""Each photo's class and split, read from its path."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import PurePosixPath
from posixpath import basename, splitext

from fmgd_torch.datasets.photos.archive import is_other_format
from fmgd_torch.partition import Partition, derive_seed
from fmgd_torch.warnings import DataWarning, warn

_TRAIN = {"train", "training"}
_VALIDATION = {"val", "valid", "validation"}
_TEST = {"test", "testing"}
_PHOTOS = re.compile(r"(jpe?g|png|raw|rgb|original)?[_ -]?(images?|imgs?|photos?)|rgb", re.I)
_MASKS = re.compile(r"annot|mask|label|segment|trimap|ground.?truth|depth|^gt", re.I)
_FLAT_NAME = re.compile(r"([^\W\d]+?)[._ -]\d+\..+")  # cat.0.jpg

# A photo's name, and its class's number.
Labels = dict[str, int]
# A photo's name, and the part of its path that is still to be interpreted.
_Paths = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class PhotoLayout:
    classes: list[str]
    """In the order of their numbers, which is ImageFolder's."""
    train: Labels
    validation: Labels
    """Empty if the photos come with no split."""


def find_layout(names: list[str]) -> PhotoLayout:
    """Recognise class folders or flat names, with or without folders for the splits."""
    others = list(filter(is_other_format, names))
    names = [name for name in names if not is_other_format(name)]
    paths = _unwrapped({name: PurePosixPath(name).parts for name in names})
    has_splits = _has_splits(paths)
    if not has_splits:
        _refuse_buried_splits(paths)
    train = _class_names(_unwrapped(_under(paths, _TRAIN)) if has_splits else paths)
    classes = sorted(set(train.values()))
    if len(classes) < 2:
        raise ValueError(
            f"found {len(names)} photos in {len(classes)} class(es), and two classes are needed. "
            "Put each class in a folder of its own, or name the files like cat.0.jpg."
            + "".join(f" Save files such as {name} as JPEG or PNG." for name in others[:1])
        )
    _warn_of_masks(classes, train)
    numbers = {name: number for number, name in enumerate(classes)}
    labels = {name: numbers[label] for name, label in train.items()}
    return PhotoLayout(classes, labels, _validation_labels(paths, classes) if has_splits else {})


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


def thinned(layout: PhotoLayout, most: int, seed: int) -> PhotoLayout:
    """About `most` photos, with the same share of every class and split."""
    fraction = most / (len(layout.train) + len(layout.validation))
    if fraction >= 1:
        return layout
    splits = (stratified_split(s, fraction, seed)[0] for s in (layout.train, layout.validation))
    return PhotoLayout(layout.classes, *splits)


def _validation_labels(paths: _Paths, classes: list[str]) -> Labels:
    # The splits may spell a class in different letter case.
    numbers = {name.lower(): number for number, name in enumerate(classes)}
    numbers |= {name: number for number, name in enumerate(classes)}
    held_out = _under(paths, _VALIDATION) or _under(paths, _TEST)
    found = _class_names(_unwrapped(held_out, keep=numbers))
    if _under(paths, _VALIDATION) and not found:
        raise ValueError(
            f"the validation photos are in none of the training classes {classes}. "
            "Sort them into folders of those names."
        )
    if unknown := sorted(
        {label for label in found.values() if not {label, label.lower()} & set(numbers)}
    ):
        if _under(paths, _VALIDATION) or len(unknown) < len(set(found.values())):
            raise ValueError(
                f"the validation classes {unknown} are not among the training classes {classes}. "
                "Give the folders of both splits the same names."
            )
        return {}  # A test folder without labels.
    return {
        name: numbers[label if label in numbers else label.lower()] for name, label in found.items()
    }


def _is_split(folder: str, words: set[str]) -> bool:
    """Whether the name has one of these words, as seg_train and test1 do."""
    return not words.isdisjoint(re.findall("[a-z]+", folder.lower()))


def _under(paths: _Paths, words: set[str]) -> _Paths:
    folders = {folder for folder in _folders(paths) if _is_split(folder, words)}
    return {name: parts[1:] for name, parts in paths.items() if parts[0] in folders}


def _folders(paths: _Paths) -> set[str]:
    return {parts[0] for parts in paths.values() if len(parts) > 1}


def _has_splits(paths: _Paths) -> bool:
    """Whether the top folders are splits. One class that is called "train" makes no split."""
    train = _unwrapped(_under(paths, _TRAIN))
    only_splits = all(_is_split(folder, _TRAIN | _VALIDATION | _TEST) for folder in _folders(paths))
    return bool(train) and (only_splits or len(_folders(train)) > 1)


def _refuse_buried_splits(paths: _Paths) -> None:
    for name, parts in paths.items():
        if len(parts) > 2 and any(_is_split(folder, _TRAIN) for folder in parts[1:-1]):
            raise ValueError(
                f"{name} lies in a training folder inside {parts[0]!r}, which would be taken for "
                "a class. Give the folder that holds the splits, with the classes inside them."
            )


def _warn_of_masks(classes: list[str], class_of: dict[str, str]) -> None:
    """A segmentation set has a folder of photos beside one of masks, and neither is a class."""
    photos = next(filter(_PHOTOS.fullmatch, classes), None)
    masks = next(filter(_MASKS.search, classes), None)
    if not (photos and masks):
        # One telling name will do if the files pair up, as fox_1.jpg and fox_1.png do.
        if len(classes) > 2 or not (photos or masks):
            return
        (other,) = set(classes) - {photos, masks}
        photos, masks = photos or other, masks or other
        ours, theirs = (
            dict(splitext(basename(name)) for name in class_of if class_of[name] == folder)
            for folder in (photos, masks)
        )
        if 2 * sum(theirs.get(stem, end) != end for stem, end in ours.items()) <= len(ours):
            return
    warn(
        f"The folders {photos!r} and {masks!r} are taken for classes, but look like photos and "
        f"their masks. If they are, give the folder {photos}/ itself.",
        DataWarning,
    )


def _unwrapped(paths: _Paths, keep: Collection[str] = ()) -> _Paths:
    """Step into folders, such as PetImages/, that only wrap the data, but not into `keep`."""
    while len(folders := _folders(paths)) == 1 and folders.pop().lower() not in keep:
        nested = {name: parts[1:] for name, parts in paths.items() if len(parts) > 1}
        if 2 * len(nested) <= len(paths):
            break
        paths = nested
    return paths


def _class_names(paths: _Paths) -> dict[str, str]:
    """Classes by folder if most photos are in one, else by file name. Strays get none."""
    by_folder = {name: parts[0] for name, parts in paths.items() if len(parts) > 1}
    if 2 * len(by_folder) > len(paths):
        return by_folder
    matches = {name: _FLAT_NAME.fullmatch(parts[-1]) for name, parts in paths.items()}
    return {name: match[1].lower() for name, match in matches.items() if match}
