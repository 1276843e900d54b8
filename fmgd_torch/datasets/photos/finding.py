"""Looking through a folder or zip for photos and their classes, and saying what was found."""

import sys
import textwrap
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from fmgd_torch.datasets.photos.archive import PhotoArchive, is_archive
from fmgd_torch.datasets.photos.doubts import doubts_about, pooled_photos
from fmgd_torch.datasets.photos.layout import PhotoLayout, find_layout
from fmgd_torch.warnings import DataWarning, warn


@dataclass(frozen=True)
class Photos:
    """What a folder or zip holds.

    Attributes:
        names: The photos that will be packed, or else listed as skipped.
        fingerprint: Changes when any photo does, or the choice of classes.
        doubts: Signs that the layout could be read in another way.
    """

    source: Path
    names: list[str]
    fingerprint: str
    layout: PhotoLayout
    doubts: list[str]

    def announce(self, remedy: str) -> None:
        """Show each class with its count, and warn of any doubts, which `remedy` should settle."""
        layout = self.layout
        splits = {"training photos": layout.train, "validation photos": layout.validation}
        for title, labels in splits.items() if layout.validation else [("photos", layout.train)]:
            counts = Counter(labels.values())
            classes = ", ".join(f"{name} ({counts[n]:,})" for n, name in enumerate(layout.classes))
            line = f"Found {len(labels):,} {title} in {len(counts)} classes: {classes}"
            print(textwrap.fill(line, 100, break_on_hyphens=False), file=sys.stderr)
        if self.doubts:
            names = textwrap.shorten(", ".join(layout.classes), 200)
            warn(
                f"The classes of {self.source} are taken to be {names}, which may be wrong. "
                f"{' '.join(self.doubts)} {remedy}",
                DataWarning,
            )
        else:
            for sentence in pooled_photos(layout):
                print(sentence, file=sys.stderr)


def find_photos(source: Path, classes: Sequence[str] = ()) -> Photos:
    """With `classes`, only their photos count, and the layout is not in doubt."""
    with closing(PhotoArchive(source)) as archive:
        names, fingerprint, other_files = archive.scan()
    try:
        layout = find_layout(names, classes)
    except ValueError as error:
        if archives := list(filter(is_archive, other_files)):
            advice = f"It holds archives, such as {archives[0]}, which are not looked into"
            raise ValueError(f"{source}: {error} {advice}: unpack them first.") from error
        example = f" Files such as {other_files[0]} are no photos." if other_files else ""
        raise ValueError(f"{source}: {error}{'' if names else example}") from error
    if not classes:
        return Photos(source, names, fingerprint, layout, doubts_about(layout, other_files))
    names = [*layout.train, *layout.validation]
    return Photos(source, names, f"{fingerprint} {layout.classes}", layout, [])
