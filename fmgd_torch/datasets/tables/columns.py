"""A table's columns, and choosing among them."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.utils.checks import quoted


@dataclass(frozen=True)
class Column:
    """A column of numbers or, with `levels`, of labels stored as positions in `levels`."""

    name: str
    levels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.levels is not None:  # Levels that were loaded from JSON arrive as a list.
            object.__setattr__(self, "levels", tuple(self.levels))


def choose_columns(names: Sequence[str], options: TableOptions) -> list[int]:
    """The positions of the columns to use, with the target last."""
    target = [] if options.target is None else [find_column(names, options.target)]
    chosen = find_columns(names, options.columns) or [j for j, name in enumerate(names) if name]
    left_out = find_columns(names, options.exclude)
    if target and target[0] in left_out:
        raise ValueError(
            f"The target {quoted(options.target)} is excluded. Take it out of --exclude."
        )
    chosen = [j for j in dict.fromkeys(chosen) if j not in left_out + target] + target
    if not chosen:
        raise ValueError("No column is left to read. Exclude fewer.")
    used = [names[j] for j in chosen if names[j]]
    if len(set(used)) < len(used):
        twice = next(name for name, count in Counter(used).items() if count > 1)
        raise ValueError(
            f"Several columns are named {quoted(twice)}. Rename them, or --exclude one by its "
            "number."
        )
    return chosen


def find_columns(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Call `find_column` for each wanted name, after splitting lists typed as "a,b"."""
    parts = (part for text in wanted for part in ([text] if text in names else text.split(",")))
    return [find_column(names, part) for part in parts if part]


def find_column(names: Sequence[str], wanted: str) -> int:
    """Find a column by its name, its name in another letter case, or its number from 1."""
    for spell in (str.strip, lambda name: name.strip().casefold()):
        matches = [j for j, name in enumerate(names) if name and spell(name) == spell(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            numbers = " and ".join(str(j + 1) for j in matches[:30])
            raise ValueError(
                f"Columns {numbers} are all named {quoted(wanted)}. Give one by its number."
            )
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if len(names) == 1:
        hint = " If there should be more columns, give the --separator."
    elif "column1" in names:
        hint = " No header was found; if the first row is one, say --header True."
    else:
        close = difflib.get_close_matches(wanted, names, n=1)
        hint = f" Did you mean {quoted(close[0])}?" if close else ""
        if re.fullmatch(r"column\d+", wanted):
            hint = " If the first row is data, say --header False."
    listed = ", ".join(quoted(name) for name in names[:30] if name) + (", ..." * (len(names) > 30))
    raise ValueError(f"There is no column {quoted(wanted)} among {listed}.{hint}")
