"""How to read a table. The fields are also the flags of `fmgd fit` and `fmgd pack`."""

from dataclasses import dataclass

from fmgd_torch.utils.checks import one_of, quoted, whole_number

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class TableOptions:
    """Which columns to read, and how. What is left at None is detected."""

    target: str | None = None
    """The response column. Any column can be given by its name or its number, from 1."""
    columns: tuple[str, ...] = ()
    """Use only these columns, beside the target. By default all are used."""
    exclude: tuple[str, ...] = ()
    """Leave these columns out."""
    categorical: tuple[str, ...] = ()
    """Read these columns as labels, even if they hold numbers."""
    drop_missing: bool = False
    """Drop and count the rows with a missing value, which are otherwise an error."""
    missing: tuple[str, ...] | None = None
    """The spellings of a missing value, in place of NA, N/A, NaN and null. Blank always is, and a
    number matches by value."""
    separator: str | None = None
    """The character between fields, or 'tab' or 'space'."""
    decimal: str | None = None
    """The decimal mark, '.' or ','."""
    encoding: str | None = None
    """The text encoding, such as cp1251. UTF-8, UTF-16, UTF-32 and cp1252 are detected."""
    header: bool | None = None
    """Whether the first row names the columns. If not, they are column1, column2 and so on."""
    skip_rows: int | None = None
    """The number of lines above the table."""

    def __post_init__(self) -> None:
        for name in ("columns", "exclude", "categorical", "missing"):
            if (values := getattr(self, name)) is not None:
                values = [values] if isinstance(values, str | int | float) else values
                object.__setattr__(self, name, tuple(map(str, values)))
        if self.separator is not None:
            separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
                raise ValueError(
                    "separator must be one character, such as ';', or 'tab', not "
                    f"{quoted(separator)}."
                )
            object.__setattr__(self, "separator", separator)
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        if self.skip_rows is not None:
            skip_rows = whole_number("skip_rows", self.skip_rows, minimum=0)
            object.__setattr__(self, "skip_rows", skip_rows)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise ValueError(
                    f"There is no encoding {quoted(self.encoding)}. Give a name such as utf-8 or "
                    "cp1252."
                ) from None
