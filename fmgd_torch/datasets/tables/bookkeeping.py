"""Noticing what a table holds beside its data: row numbers, and a row of totals."""

import re

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

# The first pattern matches the names that R, pandas, readr and Stata give a saved row index. The
# second matches the names that people give one, such as "id" or "row no".
_SAVED_INDEX = re.compile(r"row[._ ]?names?|unnamed: 0(\.\d)?|\.\.\.1|_n", re.IGNORECASE)
_COUNTER = re.compile(
    r"(row|case|obs)?[._ ]*(id|index|idx|no|nr|num|number|#)?\.?|(s[rl]?|serial)[._ ]*no\.?"
    r"|.*([._ ]i|(?-i:[a-z]I))d",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"((grand|sub)[- ]?)?(totals?|sum|summe|gesamt|mean|average):?", re.I)
# A row is taken for a row of totals if its cells equal the sums of the other rows. A sum of a few
# small numbers can easily match by chance, so the columns that match must together add up at least
# this many non-zero cells.
_TERMS_BEYOND_CHANCE = 6


def numbers_the_rows(name: str, values: NDArray[np.float64]) -> bool:
    """Whether a column is an index. `name` is empty if it has none."""
    if _SAVED_INDEX.fullmatch(name):
        return True
    counts = len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return counts and bool(_COUNTER.fullmatch(name))


def names_a_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


class Totals:
    """Sums the columns chunk by chunk, and keeps the rows where totals stand: first and last."""

    def __init__(self, width: int) -> None:
        self.ends: list[tuple[int, Matrix]] = []
        """The first and the last complete row, each with its number."""
        self._rows = 0
        self._sums = np.zeros(width)
        self._terms = np.zeros(width)

    def add(self, values: Matrix) -> None:
        gaps = np.isnan(values)
        if len(complete := np.flatnonzero(~gaps.any(axis=1))):
            first, last = ((self._rows + int(row), values[row].copy()) for row in complete[[0, -1]])
            self.ends = [self.ends[0] if self.ends else first, last]
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += values.sum(axis=0, where=~gaps)
        self._terms += ((values != 0) & ~gaps).sum(axis=0)
        self._rows += len(values)

    def sums_the_others(self, row: Matrix, numeric: NDArray[np.bool_]) -> bool:
        """Whether `row` is the sum of the other rows in at least half of the numeric columns.

        Not all columns must match, since a rate or a year has no total.
        """
        others = self._terms - 1
        telling = numeric & (row != 0) & (others > 1)
        summed = telling & np.isclose(self._sums / 2, row, rtol=1e-4, atol=0)
        return bool(
            2 * summed.sum() >= numeric.sum() and others[summed].sum() >= _TERMS_BEYOND_CHANCE
        )
