"""Which of a text file's first rows names the columns, if any does."""

from pathlib import Path

from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.quantities import is_number, is_quantity
from fmgd_torch.datasets.tables.records import Record
from fmgd_torch.datasets.tables.spelling import Spelling, clean_label
from fmgd_torch.utils.checks import quoted
from fmgd_torch.warnings import DataWarning, warn


def find_header(
    path: Path, rows: list[Record], width: int, options: TableOptions
) -> tuple[Record | None, int]:
    """The header, if there is one, and the line on which the data begin."""
    labels = [[clean_label(cell) for cell in row.cells] for row in rows]
    body = [cells for cells in labels[len(rows) // 2 :] if len(cells) == width]
    is_missing = Spelling(missing=options.missing).is_missing

    def is_numeric(j: int) -> bool:
        present = [cells[j] for cells in body if not is_missing(cells[j])]
        return 2 * sum(map(_is_value, present)) >= max(len(present), 1)

    numeric = [j for j in range(width) if is_numeric(j)]

    def filled(index: int) -> int:
        return sum(map(bool, labels[index]))

    def is_data(index: int) -> bool:
        cells = [labels[index][j] for j in numeric if j < len(labels[index])]
        numbers = sum(map(_is_value, cells))
        words = sum(not _is_value(cell) and not is_missing(cell) for cell in cells)
        return numbers > words and (len(labels[index]) == width or numbers > 1)

    # A row with at most half as many non-empty cells as the fullest row of `body` is taken for a
    # title above the table. Only non-empty cells are counted, because a spreadsheet pads a title
    # with separators until it has as many fields as any other row.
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
    if options.header is None and len(top := labels[above[0]]) == width:
        worded = [j for j, cell in enumerate(top) if not (is_missing(cell) or _is_value(cell))]
        below = [cells for cells in labels[above[0] + 1 :] if len(cells) == width]
        again = [top[j] for j in worded if any(cells[j] == top[j] for cells in below)]
        if set(worded).isdisjoint(numeric) and _are_labels(
            path, rows[above[0]], again, len(worded)
        ):
            return None, rows[above[0]].line
    if options.skip_rows is not None or not above:
        return rows[full[0]], rows[full[0]].last_line + 1
    # Of the rows above the data, the header is the one with the most words.
    words = {
        index: sum(not is_missing(c) and not is_number(c) for c in labels[index]) for index in above
    }
    header, *rivals = (rows[index] for index in above if words[index] == max(words.values()))
    if rivals:
        raise ValueError(
            f"{path}: lines {header.line} and {rivals[0].line} both look like a header. Delete a "
            "row of units, or say how many lines stand above the header with --skip-rows."
        )
    return header, header.last_line + 1


def _is_value(cell: str) -> bool:
    """A number, an amount or a date, but not a name such as Jan 2024."""
    return is_number(cell) or (is_quantity(cell) and not any(map(str.isalpha, cell)))


def _are_labels(path: Path, row: Record, again: list[str], words: int) -> bool:
    """Whether a row's words are labels, which recur in their columns, and not column names.

    `again` lists the row's words that recur below it, and `words` counts all its words.
    """
    if 2 * len(again) > words:
        return True
    if again:
        warn(
            f"{path}, line {row.line} is taken for the header, though {quoted(again[0])} is also a "
            "value in its column. Say which it is with --header True or --header False.",
            DataWarning,
        )
    return False


def _refuse_numbered_header(path: Path, row: Record) -> None:
    """Refuse a first row of 0, 1, 2 and so on, which may be data or pandas' default header."""
    cells = [cell for cell in map(str.strip, row.cells) if cell]
    if len(cells) > 2 and cells == [str(number) for number in range(len(cells))]:
        raise ValueError(
            f"{path}, line {row.line}: 0, 1, 2 and so on could be names or data. "
            "Say which with --header True or --header False."
        )


def column_names(
    path: Path,
    header: Record | None,
    data: list[list[str]],
    width: int,
    separator: str,
    is_quoted: bool,
) -> list[str]:
    """Name the columns. `is_quoted` says whether the first row of data begins with a quote."""
    if header is None:
        return [f"column{j + 1}" if _is_filled(data, j) else "" for j in range(width)]
    names = [clean_label(cell) for cell in header.cells]
    is_one_short = len(names) == width - 1 and _is_filled(data, width - 1)
    if is_one_short and _begin_with_names(data, separator, is_quoted):
        return ["", *names]
    # The header and the rows may differ in width only by empty fields, which a trailing separator
    # on either of them causes.
    if any(names[width:]) or any(_is_filled(data, j) for j in range(len(names), width)):
        raise ValueError(
            f"{path}, line {header.line}: the header has {len(names)} names, but the rows have "
            f"{width} fields. Name every column, and quote values that hold the separator. "
            + (
                "If the rows begin with their own names, begin the header with a name such as id, "
                "and --exclude it."
                if is_one_short
                else "If that line is a title, use --skip-rows."
            )
        )
    return (names + [""] * width)[:width]


def _begin_with_names(rows: list[list[str]], separator: str, is_quoted: bool) -> bool:
    """Whether the rows begin with row names, as R's write.table saves them.

    Row names are all different, and are words, quoted whole numbers, or the rows' own numbers.
    """
    firsts = [clean_label(cells[0]) for cells in rows]
    if len(set(firsts)) < len(firsts) or not all(firsts):
        return False
    if is_quoted and all(map(str.isdecimal, firsts)):
        return True
    # In a comma-separated file without decimal points, the extra field could also come from a
    # decimal comma, as in 2,5. So only quoted words count as row names there.
    if separator == "," and not any("." in cell for cells in rows for cell in cells[1:]):
        return is_quoted and not any(map(is_number, firsts))
    counts = firsts == [str(number + 1) for number in range(len(rows))]
    return counts or not any(map(is_number, firsts))


def _is_filled(rows: list[list[str]], column: int) -> bool:
    return any(column < len(cells) and cells[column].strip() for cells in rows)
