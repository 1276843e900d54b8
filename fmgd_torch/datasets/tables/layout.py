"""Finding the table in a text file: its separator, its header and its first row."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from fmgd_torch.datasets.tables.header import column_names, find_header
from fmgd_torch.datasets.tables.opening import detect_encoding, open_text
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.records import (
    ALIGNED,
    MAX_ROW_CHARACTERS,
    Record,
    checked_lines,
    records,
)
from fmgd_torch.datasets.tables.spelling import Spelling, detect_spelling
from fmgd_torch.utils.checks import check_limit
from fmgd_torch.warnings import DataWarning, warn

_HEAD_LINES, _HEAD_CHARACTERS = 300, 1 << 21
_MAX_COLUMNS_USED, _MAX_COLUMNS = 50_000, 1_000_000
# The comma comes last so that it loses a tie. If another separator fits equally well, the commas
# are decimal marks.
_SEPARATORS = "\t;|,"


@dataclass(frozen=True)
class TextLayout:
    encoding: str
    separator: str
    names: list[str]
    """Empty where the header leaves a column unnamed."""
    lines_above: int
    """The lines before the first row of data, the header among them."""
    spelling: Spelling


def detect_layout(path: Path, options: TableOptions) -> TextLayout:
    encoding = detect_encoding(path, options.encoding)
    skipped = options.skip_rows or 0
    with open_text(path, encoding) as text:
        head = _head(islice(checked_lines(text, path, encoding), skipped, None))
    separator = _kind_of_spaces(head) if options.separator == " " else options.separator
    # By Excel's convention, a first line such as "sep=;" names the separator.
    if head and (hint := re.fullmatch(r'"?sep=(.)"?\n', head[0])):
        separator, head, skipped = separator or hint[1], head[1:], skipped + 1
    try:
        separator = separator or _detect_separator(head)
        rows = list(records(head, separator, skipped))
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file, or a quote is left open: {error}.") from error
    if not rows and options.skip_rows:
        raise ValueError(
            f"{path} has no rows after the {options.skip_rows:,} lines that --skip-rows leaves "
            "out. Give it only the number of lines above the header."
        )
    if not rows:
        raise ValueError(f"{path} is empty. It should hold a table, one row a line.")

    width = _usual_width(rows)[0]
    _check_width(path, width, rows, options)
    header, first_line = find_header(path, rows, width, options)
    if (top := header.line if header else first_line) > rows[0].line:
        warn(f"{path}: the text above line {top} is skipped as a title.", DataWarning)
    data = [row.cells for row in rows if row.line >= first_line]
    is_quoted = bool(data) and "".join(head[first_line - 1 - skipped :]).lstrip().startswith('"')
    names = column_names(path, header, data, width, separator, is_quoted)
    regular = [cells for cells in data if len(cells) == width]
    spelling = detect_spelling(regular, separator, options.decimal, options.missing)
    return TextLayout(encoding, separator, names, first_line - 1, spelling)


def _check_width(path: Path, width: int, rows: list[Record], options: TableOptions) -> None:
    """Refuse too wide a table before the search for the header, which looks at every cell."""
    widest = max(len(row.cells) for row in rows)
    check_limit(f"{path}: the number of fields in a row", widest, _MAX_COLUMNS, "Split the table.")
    if not options.columns and width - len(options.exclude) > _MAX_COLUMNS_USED:
        raise ValueError(
            f"{path} has {width:,} columns, and the limit is {_MAX_COLUMNS_USED:,}. Choose some "
            "with --columns or, if each column is a sample, transpose the table."
        )


def _head(lines: Iterable[str]) -> list[str]:
    """The lines from which the layout is judged: fewer if they are very long."""
    head, size = [], 0
    for line in islice(lines, _HEAD_LINES):
        head.append(line)
        size += len(line)
        if size > (_HEAD_CHARACTERS if len(head) >= 5 else MAX_ROW_CHARACTERS):
            break
    return head


def _detect_separator(head: list[str]) -> str:
    counts = {separator: _regular_rows(head, separator) for separator in _SEPARATORS}
    best, spaces = max(counts, key=counts.__getitem__), _kind_of_spaces(head)
    lines = [line for line in head if line.strip()]
    # If `best` is followed by a space on most lines, as in "1, 2", it is the separator and the
    # spaces are only padding. Otherwise the spaces may be the separator: "1,5 2,5" is two numbers
    # with decimal commas.
    padded = best != "\t" and 2 * sum(f"{best} " in line for line in lines) > len(lines)
    if not padded and _regular_rows(head, spaces) > max(counts[best], 0.9 * len(lines)):
        return spaces
    return best if counts[best] else ","


def _kind_of_spaces(head: list[str]) -> str:
    """Decide whether repeated spaces align the columns, or each is a separator of its own."""
    has_runs = any(re.search(r"^ |  |\t| $", line) for line in head if line.strip())
    return ALIGNED if has_runs and _regular_rows(head, ALIGNED) >= _regular_rows(head, " ") else " "


def _regular_rows(head: list[str], separator: str) -> int:
    try:
        rows = list(records(head, separator, 0))
    except csv.Error:
        # With the wrong separator, a long line becomes one cell that exceeds `csv`'s size limit.
        return 0
    width, count = _usual_width(rows)
    # A header that is one cell short counts as regular, as R writes no name above the row names.
    lacks_a_name = width > 2 and len(rows[0].cells) == width - 1
    return count + lacks_a_name if width > 1 else 0


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    """The commonest number of cells, the larger in a tie, and how many rows have it."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))
