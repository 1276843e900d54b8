"""Turning one column's cells into numbers, chunk after chunk."""

import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fmgd_torch.datasets.tables.quantities import is_number, mostly_quantities
from fmgd_torch.datasets.tables.spelling import Spelling, as_floats, clean_label
from fmgd_torch.utils.checks import quoted

MAX_LEVELS = 1000
MAX_CELL_BYTES = 10_000
_IF_LABELS = "If the column holds labels, name it in --categorical"


class CellError(Exception):
    """What is wrong with a cell. The reader adds the file, the line and the column."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


class Decoder:
    """Reads numbers as they are, labels as codes in order of appearance, and a gap as NaN.

    The first cells with values decide between numbers and labels; later ones must agree.
    """

    def __init__(self, spelling: Spelling, *, categorical: bool | None) -> None:
        self.codes: dict[str, int] = {}
        self.holds_labels = categorical
        self._declared = categorical is not None
        self._spelling = spelling
        self._lookalikes: dict[str, str] = {}

    def decode(self, cells: Any) -> NDArray[np.float64]:
        # A dictionary-encoded Arrow column stores each distinct text once, and `dictionary_decode`
        # copies it into every row that uses it. One huge text could then fill the memory, so the
        # lengths are checked first.
        _check_lengths(cells)
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
            if self.holds_labels is None:
                self.holds_labels = self._declared = True
        if cells.type == pa.string_view():
            # Polars gives string views, which few of Arrow's functions support.
            cells = cells.cast(pa.large_string())
            _check_lengths(cells)
        if pa.types.is_nested(cells.type):
            raise CellError(0, f"{cells.type} cannot be read. Leave it out with --exclude.")
        if self.holds_labels is None:
            self.holds_labels = self._are_labels(cells)
        return self._labels(cells) if self.holds_labels else self._numbers(cells)

    def _are_labels(self, cells: Any) -> bool | None:
        if not _is_text(cells):
            return False
        cells = cells.drop_null()
        present = cells.filter(pa.array(~self._gaps(cells)))[:1000].to_pylist()
        return not mostly_quantities(list(map(clean_label, present))) if present else None

    def _gaps(self, cells: Any) -> NDArray[np.bool_]:
        values, unreadable = self._spelling.numbers(cells)
        return np.isnan(values) & ~unreadable

    def _numbers(self, cells: Any) -> NDArray[np.float64]:
        if _is_text(cells):
            values, unreadable = self._spelling.numbers(cells)
            if unreadable.any():
                row = int(unreadable.argmax())
                raise CellError(row, _not_a_number(cells[row].as_py().strip()))
        elif pa.types.is_temporal(cells.type) or pa.types.is_binary(cells.type):
            raise CellError(
                0, f"{cells.type} is not a number. Convert the column, or --exclude it."
            )
        else:
            values = as_floats(cells)
            if codes := self._spelling.missing_values:
                # The missing-value codes are rounded to the column's precision, because -999.9 in
                # float32 does not equal -999.9 in float64.
                if pa.types.is_floating(cells.type):
                    codes = np.array(codes, f"float{cells.type.bit_width}").tolist()
                values = np.where(np.isin(values, codes), np.nan, values)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise CellError(
                row, f"{quoted(cells[row].as_py())} is infinite. Mend or delete that row."
            )
        return values

    def _labels(self, cells: Any) -> NDArray[np.float64]:
        encoded = cells.cast(pa.string()).fill_null("").dictionary_encode()
        entries = encoded.indices.to_numpy()
        codes = np.full(len(encoded.dictionary), np.nan)
        for entry, label in enumerate(map(clean_label, encoded.dictionary.to_pylist())):
            if self._spelling.is_missing(label):
                continue
            if label not in self.codes:
                if problem := self._objection(label):
                    raise CellError(int((entries == entry).argmax()), problem)
                self.codes[label] = len(self.codes)
            codes[entry] = self.codes[label]
        return codes[entries]

    def _objection(self, label: str) -> str | None:
        """Why this cannot be a new level, if it cannot."""
        if len(self.codes) == MAX_LEVELS:
            return (
                f"there are over {MAX_LEVELS:,} different labels, too many for indicators. "
                "Leave the column out with --exclude."
            )
        if self._declared:
            return None
        if is_number(label):
            return f"{quoted(label)} is a number among words. {_IF_LABELS}."
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if (other := self._lookalikes.setdefault(plain, label)) != label:
            return (
                f"{quoted(label)} is nearly {quoted(other)}. Spell them alike or, if they do "
                "differ, name the column in --categorical."
            )
        return None


def longest_cell(cells: Any) -> int:
    """Return the longest cell's length in bytes, or 0 if the cells are neither text nor binary."""
    values = cells.dictionary if pa.types.is_dictionary(cells.type) else cells
    has_length = _is_text(values) or pa.types.is_binary(values.type)
    return (pc.max(pc.binary_length(values)).as_py() or 0) if has_length else 0


def _check_lengths(cells: Any) -> None:
    if longest_cell(cells) <= MAX_CELL_BYTES:
        return
    is_coded = pa.types.is_dictionary(cells.type)
    values = cells.dictionary if is_coded else cells
    first = pc.index(pc.greater(pc.binary_length(values), MAX_CELL_BYTES), True).as_py()
    raise CellError(
        max(pc.index(cells.indices, first).as_py(), 0) if is_coded else first,
        f"{quoted(values[first].as_py())} is over the limit of {MAX_CELL_BYTES:,} bytes for a "
        "number or a label. Mend it, or leave the column out with --exclude.",
    )


def _is_text(cells: Any) -> bool:
    return cells.type in (pa.string(), pa.large_string())


def _not_a_number(cell: str) -> str:
    if re.fullmatch(r"[+-]?(\d*[.,]\d+|\d{1,3}([.,\s']\d{3})+([.,]\d+)?)", cell):
        return (
            f"the decimal mark of {quoted(cell)} is unclear, or is not that of the other numbers. "
            "Say which it is with --decimal . or --decimal ,"
        )
    return (
        f"{quoted(cell)} is not a number. Mend it, or list it in --missing if it marks a gap. "
        f"{_IF_LABELS}; otherwise --exclude it."
    )
