"""Finding the table in a text file: its separator, its header and its first row."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fmgd_torch.sources.tables.opening import detect_encoding, open_text
from fmgd_torch.sources.tables.options import TableOptions
from fmgd_torch.sources.tables.spelling import Spelling, clean_label, detect_spelling, looks_numeric

_HEAD_LINES = 300
# The comma comes last and so loses a tie: beside another separator it is a decimal mark.
_SEPARATORS = "\t;|,"
_PLAIN_NUMBER = re.compile(r"[+−-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")


class Record(NamedTuple):
    """A row that is not blank, with the lines on which it begins and ends, from 1."""

    line: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    encoding: str
    separator: str
    names: list[str]
    """Empty where the header leaves a column unnamed."""
    lines_above: int
    """The lines before the first row of data, the header among them."""
    spelling: Spelling


def detect_layout(path: Path, options: TableOptions) -> Layout:
    encoding = detect_encoding(path, options.encoding)
    skipped = options.skip_rows or 0
    with open_text(path, encoding) as text:
        head = list(islice(checked_lines(text, path, encoding), skipped, skipped + _HEAD_LINES))
    separator = options.separator
    if head and (hint := re.fullmatch(r'"?sep=(.)"?\n', head[0])):  # Excel's convention.
        separator, head, skipped = separator or hint[1], head[1:], skipped + 1
    try:
        separator = separator or _detect_separator(head)
        rows = list(records(head, separator, skipped))
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file, or a quote is left open: {error}.") from error
    if not rows:
        raise ValueError(f"{path} is empty. It should hold a table, one row a line.")

    width = _usual_width(rows)[0]
    header, first_line = _find_header(path, rows, width, options)
    if (top := header.line if header else first_line) > rows[0].line:
        warnings.warn(f"{path}: the text above line {top} is skipped as a title.", stacklevel=2)
    data = [row.cells for row in rows if row.line >= first_line]
    if header is None:
        names = [f"column{j + 1}" if _is_filled(data, j) else "" for j in range(width)]
    else:
        names = _header_names(path, header, data, width)
    regular = [cells for cells in data if len(cells) == width]
    spelling = detect_spelling(regular, separator, options.decimal, options.missing)
    return Layout(encoding, separator, names, first_line - 1, spelling)


def records(
    lines: Iterable[str], separator: str, lines_above: int, *, strict: bool = False
) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=separator, strict=strict)
    line = lines_above + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Record(line, lines_above + reader.line_num, cells)
            line = lines_above + reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"{error} in the row that begins on line {line}") from error


def checked_lines(text: Iterable[str], path: Path, encoding: str) -> Iterator[str]:
    for number, line in enumerate(text, 1):
        if not line.isascii() and (stray := re.search("[\udc80-\udcff]", line)):
            raise ValueError(
                f"{path}, line {number}: the byte {ord(stray[0]) - 0xDC00:#x} is not {encoding} "
                "text. Save the table as a UTF-8 CSV file, or name its encoding, as in "
                "--encoding cp1252."
            )
        yield line


def _detect_separator(head: list[str]) -> str:
    def regular_rows(separator: str) -> int:
        width, count = _usual_width(list(records(head, separator, 0)))
        return count if width > 1 else 0

    best = max(_SEPARATORS, key=regular_rows)
    if regular_rows(best):
        return best
    return " " if regular_rows(" ") > 0.9 * sum(map(bool, map(str.strip, head))) else ","


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    """The commonest number of cells, the larger in a tie, and how many rows have it."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))


def _find_header(
    path: Path, rows: list[Record], width: int, options: TableOptions
) -> tuple[Record | None, int]:
    """The header, if there is one, and the line on which the data begin."""
    labels = [[clean_label(cell) for cell in row.cells] for row in rows]
    body = [cells for cells in labels[len(rows) // 2 :] if len(cells) == width]
    numeric = [j for j in range(width) if any(looks_numeric(cells[j]) for cells in body)]
    is_missing = Spelling(missing=options.missing).is_missing

    def filled(index: int) -> int:
        return sum(map(bool, labels[index]))

    def is_data(index: int) -> bool:
        cells = [labels[index][j] for j in numeric if j < len(labels[index])]
        numbers = sum(map(_is_value, cells))
        words = sum(not _is_value(cell) and not is_missing(cell) for cell in cells)
        return numbers > words and (len(labels[index]) == width or numbers > 1)

    # A title fills few cells, even where a spreadsheet has padded it with separators.
    usual = max((sum(map(bool, cells)) for cells in body), default=width)
    full = [index for index in range(len(rows)) if 2 * filled(index) > usual]
    if options.skip_rows is not None or not full:
        full = list(range(len(rows)))
    first_data = next(filter(is_data, range(len(rows))), full[0] + 1)
    above = [index for index in full if index < first_data]

    if options.header is False:
        return None, rows[min(full[0], first_data)].line
    if options.header is None and not above:
        _refuse_numbered_header(path, rows[first_data])
        return None, rows[first_data].line
    if options.skip_rows is not None or not above:
        return rows[full[0]], rows[full[0]].last_line + 1
    # Of the rows above the data, the header is the one with the most words.
    words = {
        index: sum(not is_missing(c) and not _PLAIN_NUMBER.fullmatch(c) for c in labels[index])
        for index in above
    }
    header, *rivals = (rows[index] for index in above if words[index] == max(words.values()))
    if rivals:
        raise ValueError(
            f"{path}: lines {header.line} and {rivals[0].line} both look like a header. Delete a "
            "row of units, or say how many lines stand above the header with --skip-rows."
        )
    return header, header.last_line + 1


def _is_value(cell: str) -> bool:
    """A number, an amount or a date, but not a name such as 2nd_dose."""
    if _PLAIN_NUMBER.fullmatch(cell) or cell.lower() in ("true", "false"):
        return True
    return looks_numeric(cell) and not any(map(str.isalpha, cell))


def _refuse_numbered_header(path: Path, row: Record) -> None:
    """pandas names columns 0, 1, 2 when nobody else has."""
    cells = [cell for cell in map(str.strip, row.cells) if cell]
    if len(cells) > 2 and cells == [str(number) for number in range(len(cells))]:
        raise ValueError(
            f"{path}, line {row.line}: 0, 1, 2 and so on could be names or data. "
            "Say which with --header True or --header False."
        )


def _header_names(path: Path, header: Record, data: list[list[str]], width: int) -> list[str]:
    names = [clean_label(cell) for cell in header.cells]
    # A separator may trail the header alone, or every row but the header.
    if any(names[width:]) or any(_is_filled(data, j) for j in range(len(names), width)):
        raise ValueError(
            f"{path}, line {header.line}: the header has {len(names)} names, but the rows have "
            f"{width} fields. Name every column, and quote values that hold the separator. "
            "If that line is a title, use --skip-rows."
        )
    return (names + [""] * width)[:width]


def _is_filled(rows: list[list[str]], column: int) -> bool:
    return any(column < len(cells) and cells[column].strip() for cells in rows)
