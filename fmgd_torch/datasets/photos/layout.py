"""Each photo's class and split, read from its path."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from fmgd_torch.datasets.photos.archive import is_other_format
from fmgd_torch.partition import Partition
from fmgd_torch.utils.checks import listing
from fmgd_torch.utils.seeding import derive_seed

_TRAIN = {"train", "training"}
_VALIDATION = {"val", "valid", "validation"}
_TEST = {"test", "testing"}
# This pattern matches a file name that gives the class, such as cat.0.jpg.
_FLAT_NAME = re.compile(r"([^\W\d]+?)[._ -]\d+\..+")

# This type maps a photo's name to the number of its class.
Labels = dict[str, int]
# This type maps a photo's name to the parts of its path, without the leading folders that have
# already been recognised. Inside the training split, for example, "train/cats/1.jpg" maps to
# ("cats", "1.jpg").
_Paths = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class PhotoLayout:
    classes: list[str]
    """The classes' names, in the order of their numbers, which is the same as ImageFolder's."""
    train: Labels
    validation: Labels
    """Empty if the photos come with no split."""
    class_depth: int | None
    """How many folders lie above a class's own, or None if the files' names give the classes."""


def find_layout(names: list[str], chosen: Sequence[str] = ()) -> PhotoLayout:
    """Recognise class folders or flat names, with or without folders for the splits.

    Args:
        chosen: The classes, if the user has named them. All other photos are left out.
    """
    others = list(filter(is_other_format, names))
    names = [name for name in names if not is_other_format(name)]
    paths = _unwrapped({name: PurePosixPath(name).parts for name in names})
    # The names are normalised, because shell completion adds a slash, as in `cats/`.
    wanted = {PurePosixPath(name).as_posix() for name in chosen}
    if wanted and wanted <= _folders(paths):
        paths = {name: parts for name, parts in paths.items() if parts[0] in wanted}
        has_splits = False
    elif not (has_splits := _has_splits(paths)) and not wanted:
        _refuse_buried_splits(paths)
    training = _unwrapped(_under(paths, _TRAIN)) if has_splits else paths
    train = _class_names(training)
    if wanted:
        train = _chosen_only(train, wanted, names)
    classes = sorted(set(train.values()))
    if len(classes) < 2:
        raise ValueError(
            f"found {len(names)} photos in {len(classes)} class(es), and two classes are needed. "
            "Put each class in a folder of its own, or name the files like cat.0.jpg."
            + "".join(f" Save files such as {name} as JPEG or PNG." for name in others[:1])
        )
    numbers = {name: number for number, name in enumerate(classes)}
    labels = {name: numbers[label] for name, label in train.items()}
    validation = _validation_labels(paths, classes, bool(wanted)) if has_splits else {}
    first = next(iter(train))
    depth = len(PurePosixPath(first).parts) - len(training[first])
    return PhotoLayout(classes, labels, validation, depth if _is_in_folders(training) else None)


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
    train, _ = stratified_split(layout.train, fraction, seed)
    validation, _ = stratified_split(layout.validation, fraction, seed)
    return replace(layout, train=train, validation=validation)


def _chosen_only(class_of: dict[str, str], wanted: set[str], names: list[str]) -> dict[str, str]:
    if len(wanted) < 2:
        raise ValueError(
            f"--classes needs two names or more, with spaces between, not {listing(wanted)}."
        )
    if absent := sorted(wanted - set(class_of.values())):
        folders = (folder for name in names for folder in PurePosixPath(name).parents)
        last = PurePosixPath(absent[0]).name
        deeper = next((folder for folder in folders if folder.name == last), None)
        remedy = f" For {deeper}/, give the folder {deeper.parent}/ itself." if deeper else ""
        raise ValueError(
            f"--classes names [{listing(absent)}], but its photos are under "
            f"[{listing(sorted(class_of.values()))}]. Choose among those.{remedy}"
        )
    return {name: label for name, label in class_of.items() if label in wanted}


def _validation_labels(paths: _Paths, classes: list[str], are_chosen: bool) -> Labels:
    # A class may be called `Cats` in the training folder and `cats` in the validation folder, so
    # each class is also listed under its name in lower case.
    numbers = {name.lower(): number for number, name in enumerate(classes)}
    numbers |= {name: number for number, name in enumerate(classes)}
    held_out = _under(paths, _VALIDATION) or _under(paths, _TEST)
    found = _class_names(_unwrapped(held_out, keep=numbers))
    if are_chosen:
        found = {name: label for name, label in found.items() if label.lower() in numbers}
    if _under(paths, _VALIDATION) and not found:
        raise ValueError(
            f"the validation photos are in none of the training classes [{listing(classes)}]. "
            "Sort them into folders of those names."
        )
    if unknown := sorted(
        {label for label in found.values() if not {label, label.lower()} & set(numbers)}
    ):
        if _under(paths, _VALIDATION) or len(unknown) < len(set(found.values())):
            raise ValueError(
                f"the validation classes [{listing(unknown)}] are not among the training "
                f"classes [{listing(classes)}]. "
                "Give the folders of both splits the same names."
            )
        # No test photo is in a training class, so the test folder is taken to be unlabelled.
        return {}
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
                "a class. Give the folder that holds the splits, with the classes inside them. "
                f"If {parts[0]!r} is a class, name the classes after --classes: each one's photos "
                "are then pooled and split anew."
            )


def _unwrapped(paths: _Paths, keep: Collection[str] = ()) -> _Paths:
    """Step into folders, such as PetImages/, that only wrap the data, but not into `keep`."""
    while len(folders := _folders(paths)) == 1 and folders.pop().lower() not in keep:
        nested = {name: parts[1:] for name, parts in paths.items() if len(parts) > 1}
        if 2 * len(nested) <= len(paths):
            break
        paths = nested
    return paths


def _is_in_folders(paths: _Paths) -> bool:
    return 2 * sum(len(parts) > 1 for parts in paths.values()) > len(paths)


def _class_names(paths: _Paths) -> dict[str, str]:
    """Map each photo to its class, by folder if most photos are in folders, or else by file name.

    A photo that does not follow that pattern is left out.
    """
    if _is_in_folders(paths):
        return {name: parts[0] for name, parts in paths.items() if len(parts) > 1}
    matches = {name: _FLAT_NAME.fullmatch(parts[-1]) for name, parts in paths.items()}
    return {name: match[1].lower() for name, match in matches.items() if match}
