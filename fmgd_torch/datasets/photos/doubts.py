"""Signs that a tree of photos can be read in another way than `find_layout` read it.

No list of folder names can be complete, so most signs come from the tree's shape and its files'
names. A sign proves nothing: it is shown to the user, who can say which folders are the classes.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import PurePosixPath
from statistics import median

from fmgd_torch.datasets.photos.layout import PhotoLayout, find_layout

_SPLIT = re.compile(
    r"(?<![a-z])(test|val(id|idation)?(?![a-z])|train(?!s?$)|predict|unlabel)", re.I
)
_PHOTOS = re.compile(r"(jpe?g|png|raw|rgb|original)?[_ -]?(images?|imgs?|photos?)|rgb|dsc.?", re.I)
_MASKS = re.compile(r"annot|mask|label|segment|trimap|ground.?truth|depth|^gt", re.I)
_MOST_SHOWN = 4
# The search for two folders with matching file names, such as photos and their masks, is skipped if
# there are more folders than this.
_MOST_PAIRED = 4

# This type maps each class's name to its photos' paths, relative to the class's folder.
_Folders = dict[str, list[PurePosixPath]]


def doubts_about(layout: PhotoLayout, other_files: Sequence[str]) -> list[str]:
    """A sentence for each sign, with the folder to give instead if there is one.

    Args:
        other_files: The names of the files that are no photos.
    """
    doubts = [
        f"{name!r} sounds like a split of the data, not like a class."
        for name in layout.classes
        if _SPLIT.search(name)
    ]
    if layout.class_depth is None:
        cameras = filter(_PHOTOS.fullmatch, layout.classes)
        return doubts + [f"{name!r} begins many cameras' file names." for name in cameras]
    folders, paths = _class_folders(layout)
    doubts = [
        *_classes_inside(folders, paths),
        *_masks(folders, paths),
        *_odd_ones(folders),
        *doubts,
    ]
    return [*doubts, *_labels_in_a_table(layout.classes, other_files)][:_MOST_SHOWN]


def pooled_photos(layout: PhotoLayout) -> list[str]:
    """A sentence for each class that joins several kinds of photo, such as scans and masks."""
    if layout.class_depth is None:
        return []
    groups = {name: _groups_in(name, photos) for name, photos in _class_folders(layout)[0].items()}
    return [_all_count(group, name) for name, group in groups.items() if group][:_MOST_SHOWN]


def _class_folders(layout: PhotoLayout) -> tuple[_Folders, dict[str, str]]:
    """Each class's photos, and the path of each class's folder."""
    assert layout.class_depth is not None
    folders: _Folders = {name: [] for name in layout.classes}
    paths = {}
    for photo, number in layout.train.items():
        name, parts = layout.classes[number], PurePosixPath(photo).parts
        paths[name] = "/".join(parts[: layout.class_depth + 1])
        folders[name].append(PurePosixPath(*parts[layout.class_depth + 1 :]))
    return folders, paths


def _classes_inside(folders: _Folders, paths: dict[str, str]) -> Iterator[str]:
    """A folder may hold the real classes, as subfolders or as words in its files' names."""
    for name, photos in folders.items():
        if groups := _groups_in(name, photos):
            remedy = _remedy(paths[name], photos)
            yield f"{_all_count(groups, name)} If those are the classes, {remedy}"


def _groups_in(name: str, photos: list[PurePosixPath]) -> str | None:
    if len(inner := _first_fork(photos)) > 1:
        return f"{name!r} holds the folders {_some(inner)}"
    if len(words := _name_words(photos)) > 1:
        return f"The files in {name!r} are named after {_some(words)}"
    return None


def _all_count(groups: str, name: str) -> str:
    return (
        f"{groups}, and all count as photos of {name!r}: move out any that are not, such as masks."
    )


def _remedy(path: str, photos: list[PurePosixPath]) -> str:
    """How to train on the photos in this folder. It is named only if it can be read by itself."""
    try:
        find_layout(list(map(str, photos)))
    except ValueError:
        return f"sort the photos of {path}/ into a folder for each class."
    return f"give the folder {path}/ itself."


def _masks(folders: _Folders, paths: dict[str, str]) -> Iterator[str]:
    """A segmentation set has a folder of photos beside one of masks, and neither is a class."""
    photos = next(filter(_PHOTOS.fullmatch, folders), None)
    masks = next(filter(_MASKS.search, folders), None)
    pair = (photos, masks) if photos and masks else None
    if not pair and len(folders) <= _MOST_PAIRED:
        pair = next((two for two in combinations(folders, 2) if _pair_up(folders, *two)), None)
    if pair:
        first, second = sorted(pair, key=lambda name: (name != photos, name == masks))
        yield (
            f"{first!r} and {second!r} look like photos and their masks or copies. If they are, "
            f"{_remedy(paths[first], folders[first])}"
        )


def _odd_ones(folders: _Folders) -> Iterator[str]:
    """Among three folders or more, one that is unlike most may hold photos without labels."""
    if len(folders) < 3:
        return
    usual_size = median(map(len, folders.values()))
    depths = {name: median(len(photo.parts) for photo in folders[name]) for name in folders}
    usual_depth = median(depths.values())
    namesakes = {name for name, photos in folders.items() if _are_named_after(name, photos)}
    for name, photos in folders.items():
        if 10 * len(photos) <= usual_size:
            yield f"{name!r} has only {len(photos):,} photo(s), and most have {usual_size:,.0f}."
        elif depths[name] != usual_depth:
            yield f"The photos in {name!r} lie at another depth than the others."
        elif name not in namesakes and 2 * len(namesakes) >= len(folders):
            yield f"The files in {name!r} are not named after their folder, as the others are."


def _labels_in_a_table(classes: Sequence[str], other_files: Sequence[str]) -> Iterator[str]:
    """Large data sets come in numbered parts, with a table of labels beside them."""
    stems = {re.sub(r"\d", "", name) for name in classes}
    if len(stems) == 1 and stems != {""}:
        for path in map(PurePosixPath, other_files):
            if path.suffix.lower() in (".csv", ".tsv", ".json", ".xlsx"):
                yield (
                    f"The folders are only numbered, and {path} may hold the labels. If it does, "
                    "sort the photos into a folder for each label."
                )
                return


def _first_fork(photos: list[PurePosixPath]) -> list[str]:
    """The subfolders at the first level that has several."""
    for level in range(max(len(photo.parts) for photo in photos) - 1):
        names = {photo.parts[level] for photo in photos if len(photo.parts) > level + 1}
        if len(names) > 1:
            return sorted(names)
    return []


def _name_words(photos: list[PurePosixPath]) -> list[str]:
    """The words that divide most of these files into groups, as in cat.0.jpg and dog.0.jpg."""
    counts = Counter(map(_word_of, photos))
    words = {word: count for word, count in counts.items() if len(word) > 2 and count > 1}
    words = {word: count for word, count in words.items() if not _PHOTOS.fullmatch(word)}
    total = sum(words.values())
    is_shared_out = 2 * total > len(photos) and max(words.values()) < 0.95 * total
    return sorted(words) if is_shared_out else []


def _word_of(photo: PurePosixPath) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", photo.stem.lower()))


def _are_named_after(folder: str, photos: list[PurePosixPath]) -> bool:
    """Whether most of the files are named after their folder, as cats/cat.0.jpg is."""
    name = _word_of(PurePosixPath(folder)).removesuffix("s")
    return bool(name) and 2 * sum(name in _word_of(photo) for photo in photos) > len(photos)


def _pair_up(folders: _Folders, one: str, other: str) -> bool:
    """Whether most files have a twin in another format, as fox_1.jpg has in fox_1.png."""
    ours, theirs = ({p.stem: p.suffix.lower() for p in folders[name]} for name in (one, other))
    return 2 * sum(theirs.get(stem, suffix) != suffix for stem, suffix in ours.items()) > len(ours)


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(map(repr, names[:_MOST_SHOWN])) + more
