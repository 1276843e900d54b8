"""Opening a table's file. Its first bytes, not its name, tell its format and encoding."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa

from fmgd_torch.datasets.tables.records import MAX_ROW_CHARACTERS
from fmgd_torch.warnings import DataWarning, warn

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    # The signature of bzip2 ends in the level of compression.
    **{b"BZh%d" % level: "bz2" for level in range(1, 10)},
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\xfd7zXZ": "an xz archive",
    b"ARROW1": "an Arrow file",
    b"\x93NUMPY": "a NumPy file",
    b"SQLite format": "a database",
}
# UTF-32 is tested first, because its little-endian byte order mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def is_parquet(path: Path) -> bool:
    return _first_bytes(path).startswith(b"PAR1")


def open_bytes(path: Path) -> Any:
    """An Arrow stream of the file's contents, decompressed."""
    return pa.input_stream(str(path), compression=_lookup(_COMPRESSIONS, _first_bytes(path)))


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """The file's text. A byte that the encoding lacks comes through as a lone surrogate."""
    encoding = "utf-8-sig" if encoding == "utf-8" else encoding
    with open_bytes(path) as stream:
        try:
            yield io.TextIOWrapper(stream, encoding, errors="surrogateescape")
        except (OSError, UnicodeError) as error:
            raise damaged(path, error) from error


def detect_encoding(path: Path, given: str | None) -> str:
    start = next(_blocks(path), b"")[:4096]
    if kind := _lookup(_OTHER_FORMATS, start):
        raise ValueError(f"{path} is {kind}. Save the table as CSV or Parquet.")
    if marked := _lookup(_BYTE_ORDER_MARKS, start):
        return marked
    if given is not None:
        return codecs.lookup(given).name
    # Digits and separators are ASCII, so in UTF-16 and UTF-32 zero bytes come at regular positions,
    # which reveal the encoding.
    zeros = tuple(start[place::4].count(0) > len(start) / 8 for place in range(4))
    wide = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    if zeros in wide:
        return wide[zeros]
    if not _is_western_code_page(path):
        return "utf-8"
    warn(
        f"{path} is not UTF-8, so cp1252 was assumed, which Excel writes on Western Windows. "
        "If names or labels look wrong, give the --encoding.",
        DataWarning,
    )
    return "cp1252"


def damaged(path: Path, cause: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or cut short ({cause}). Copy or export it again.")


def _is_western_code_page(path: Path) -> bool:
    """Whether the file looks like cp1252 at its first non-ASCII bytes, which may be far down."""
    blocks, unbroken = _blocks(path), 0
    for block in blocks:
        if not block.isascii():
            # The next block is added, because a multi-byte character may span the two blocks.
            block += next(blocks, b"")
            has_utf8 = not block.decode("utf-8", "ignore").isascii()
            # Three things rule out cp1252: a byte that it does not define, a zero byte, and four
            # non-ASCII bytes in a row, which suggest a script such as Cyrillic or Chinese.
            foreign = re.search(rb"[\0\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}", block)
            return not (has_utf8 or foreign)
        unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
        if unbroken > MAX_ROW_CHARACTERS:
            # The search can stop, because the reader will refuse a line this long anyway.
            break
    return False


def _blocks(path: Path) -> Iterator[bytes]:
    with open_bytes(path) as stream:
        try:
            while block := stream.read(1 << 18):
                yield block
        except OSError as error:
            raise damaged(path, error) from error


def _first_bytes(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a pipe. Give one CSV or Parquet file.")
    with path.open("rb") as file:
        return file.read(16)


def _lookup(signatures: dict[bytes, str], start: bytes) -> str | None:
    return next((name for mark, name in signatures.items() if start.startswith(mark)), None)
