"""A text file's rows, with their line numbers."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, TextIO

from fmgd_torch.utils.checks import quoted

MAX_ROW_CHARACTERS = 5_000_000
ALIGNED = "  "
"""In place of a separator: any run of spaces and tabs."""
_ALIGNED_CELL = re.compile(r'(?:"[^"]*"|[^ \t\n"]+|")+')


class Record(NamedTuple):
    """A row that is not blank, with the lines on which it begins and ends, from 1."""

    line: int
    last_line: int
    cells: list[str]


def records(
    lines: Iterable[str], separator: str, lines_above: int, *, strict: bool = False
) -> Iterator[Record]:
    if separator == ALIGNED:
        lines, separator = (" ".join(_ALIGNED_CELL.findall(line)) + "\n" for line in lines), " "
    size = 0

    def counted() -> Iterator[str]:
        """With line breaks inside quotes, a row can be long though each of its lines is short."""
        nonlocal size
        for text in lines:
            if (size := size + len(text)) > MAX_ROW_CHARACTERS + 1:
                raise csv.Error(f"more than the limit of {MAX_ROW_CHARACTERS:,} characters")
            yield text

    reader = csv.reader(counted(), delimiter=separator, strict=strict)
    line = lines_above + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Record(line, lines_above + reader.line_num, cells)
            line, size = lines_above + reader.line_num + 1, 0
    except csv.Error as error:
        raise csv.Error(f"{error} in the row that begins on line {line}") from error


def checked_lines(text: TextIO, path: Path, encoding: str) -> Iterator[str]:
    for number, line in enumerate(iter(partial(text.readline, MAX_ROW_CHARACTERS + 1), ""), 1):
        if len(line) > MAX_ROW_CHARACTERS:
            raise ValueError(
                f"{path}, line {number} is over the limit of {MAX_ROW_CHARACTERS:,} characters. "
                f"It begins {quoted(line)}. Give a table with one row a line."
            )
        if not line.isascii() and (stray := re.search("[\udc80-\udcff]", line)):
            raise ValueError(
                f"{path}, line {number}: the byte {ord(stray[0]) - 0xDC00:#x} is not {encoding} "
                "text. Save the table as a UTF-8 CSV file, or name its encoding, as in "
                "--encoding cp1251."
            )
        yield line
