"""How people write numbers, labels and missing values."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", ".", "?")

_NUMBER = r"^[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_THOUSANDS = {None: "[ '’\u00a0\u202f]", ".": "[, '’\u00a0\u202f]", ",": "[. '’\u00a0\u202f]"}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FRACTION = {
    ".": re.compile(r"[+-]?(\d*|\d{1,3}([, '’]\d{3})+)\.\d+([eE][+-]?\d+)?|\d{1,3}(,\d{3}){2,}"),
    ",": re.compile(r"[+-]?(\d*|\d{1,3}([. '’]\d{3})+),\d+([eE][+-]?\d+)?|\d{1,3}(\.\d{3}){2,}"),
}


@dataclass(frozen=True)
class Spelling:
    """One table's conventions. Its methods take Arrow arrays of strings."""

    decimal: str | None = None
    """The decimal mark. If it is unknown (None), a point is assumed, and no comma groups digits."""
    missing: tuple[str, ...] | None = None
    doubtful_point: bool = False
    """Whether 1.234 could be a whole number here."""

    def is_missing(self, label: str) -> bool:
        if label.lower() in self._missing_words:
            return True
        if not self.missing_values:
            return False
        number = label.replace("−", "-").replace(self.decimal or ".", ".")
        return bool(re.match(_NUMBER, number)) and float(number) in self.missing_values

    @cached_property
    def missing_values(self) -> list[float]:
        """The codes for a gap that are numbers. They match by value, so -999 is also -999.0."""
        words = [word for word in self.missing or () if word.lower() not in ("true", "false")]
        if not words:
            return []
        # For a table with decimal commas, the user may give the code as "-99,9" or as "-99.9". So
        # each code is parsed with the table's own decimal mark and, if that fails, with a point.
        own, plain = (
            spelling.numbers(pa.array(words))[0]
            for spelling in (replace(self, missing=None), Spelling())
        )
        return [code for code in np.where(np.isnan(own), plain, own) if not np.isnan(code)]

    def numbers(self, cells: Any) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The cells' values, NaN where there is none, and which cells are not numbers."""
        if self.decimal != "," and self.missing is None and not self.doubtful_point:
            # A direct cast is tried first, because it is fast and most columns need no cleaning.
            try:
                return as_floats(cells), np.zeros(len(cells), dtype=bool)
            except pa.ArrowInvalid:
                pass
        cells = pc.utf8_lower(pc.utf8_trim(pc.utf8_trim_whitespace(cells.fill_null("")), "\"'"))
        missing = pc.is_in(cells, pa.array(self._missing_words, cells.type))
        cells = pc.replace_substring(cells, "−", "-")
        for word, digit in (("true", "1"), ("false", "0")):
            cells = pc.if_else(pc.equal(cells, word), digit, cells)
        cells = self._ungrouped(cells)
        if self.decimal == ",":
            # The thousands separators have been removed and the decimal mark is a comma, so a cell
            # that still holds a point is not a valid number. The point is replaced by "?", so that
            # it is not mistaken for a decimal point when the commas are turned into points.
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
        valid = pc.and_not(pc.match_substring_regex(cells, _NUMBER), missing)
        if self.doubtful_point:
            valid = pc.and_not(valid, pc.match_substring_regex(cells, f"^{_EITHER_WAY.pattern}$"))
        unreadable = ~pc.or_(valid, missing).to_numpy(zero_copy_only=False)
        values = as_floats(pc.if_else(valid, cells, None))
        return np.where(np.isin(values, self.missing_values), np.nan, values), unreadable

    @property
    def _missing_words(self) -> list[str]:
        return ["", *map(str.lower, MISSING if self.missing is None else self.missing)]

    def _ungrouped(self, cells: Any) -> Any:
        mark, decimal = _THOUSANDS[self.decimal], self.decimal or "."
        pattern = rf"^[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+([{decimal}]\d*)?$"
        grouped = pc.match_substring_regex(cells, pattern)
        if not pc.any(grouped).as_py():
            return cells
        return pc.if_else(grouped, pc.replace_substring_regex(cells, mark, ""), cells)


def detect_spelling(
    rows: list[list[str]], separator: str, decimal: str | None, missing: tuple[str, ...] | None
) -> Spelling:
    """Find the decimal mark from the cells that can be read in only one way."""
    if decimal is not None:
        return Spelling(decimal, missing)
    columns = [[clean_label(cell) for cell in column] for column in zip(*rows, strict=False)]
    marks = {
        mark
        for cell in chain(*columns)
        for mark, pattern in _FRACTION.items()
        if pattern.fullmatch(cell) and not _EITHER_WAY.fullmatch(cell)
    }
    if len(marks) == 1:
        return Spelling(marks.pop(), missing)
    # The cells have not settled the decimal mark, so 2.800 could mean 2.8 or 2800. Such numbers are
    # treated as doubtful in two cases. One is a file separated by semicolons, which is usual where
    # the decimal mark is a comma. The other is a file with any separator but the comma, in which
    # one column holds both such numbers and whole numbers such as 190.
    beside_whole_numbers = any(
        any(map(_EITHER_WAY.fullmatch, column)) and any(map(str.isdecimal, column))
        for column in columns
    )
    doubtful = separator == ";" or (separator != "," and beside_whole_numbers)
    return Spelling(None, missing, doubtful)


def as_floats(cells: Any) -> NDArray[np.float64]:
    return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def clean_label(text: str) -> str:
    """Remove what a reader would not see or count: spare spaces, quotes, control characters."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    if not text.isprintable():
        text = "".join(
            c for c in text if unicodedata.category(c) != "Cc" and c not in "\ufeff\u200b"
        )
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1].strip()
    return text
