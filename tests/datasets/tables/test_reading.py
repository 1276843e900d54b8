"""A table, however it was saved, is read right or refused with the cause."""

import bz2
import datetime
import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fmgd_torch.datasets.tables.columns import Column
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.reader import TableReader

CLEAN = "y,dose,town\n1,0.5,Oslo\n2,-1234.25,Besançon\n4,3,Oslo\n"
COLUMNS = [Column("y"), Column("dose"), Column("town", ("Besançon", "Oslo"))]
VALUES = [[1, 0.5, 1], [2, -1234.25, 0], [4, 3, 1]]
SEMICOLONS = CLEAN.replace(",", ";")
COMMAS = SEMICOLONS.replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        reader = TableReader(path, TableOptions(**options))
        values = reader.read().tolist()
        return reader.columns(), values

    return read


FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "bzip2 at its fastest": bz2.compress(CLEAN.encode(), compresslevel=1),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": " y      dose  town\n 1       0.5  Oslo \n 2  -1234.25  Besançon\n 4  3  Oslo\n",
    "aligned by tabs": CLEAN.replace(",", "\t").replace("5\tO", "5\t\tO"),
    "aligned, quoted": CLEAN.replace(",", "   ").replace("Oslo", '"Oslo"'),
    "aligned, decimal commas": COMMAS.replace(";", "  "),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "decimal commas": COMMAS,
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("-1234.25", '"-1234,25"'),
    "thousands commas": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "thousands points": COMMAS.replace("1234", "1.234"),
    "thousands spaces": COMMAS.replace("1234", "1\u00a0234"),
    "minus sign": CLEAN.replace("-", "−"),
    "padding": CLEAN.replace(",", " , "),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "single quotes": CLEAN.replace("dose", "'dose'").replace("Oslo", "'Oslo'"),
    "decomposed accent": CLEAN.replace("ç", "c\u0327"),
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing in the header": CLEAN.replace("\n", ",\n", 1),
    "trailing in the rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "row index": ",y,dose,town\n0,1,0.5,Oslo\n1,2,-1234.25,Besançon\n2,4,3,Oslo\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(read, form):
    assert read(FORMS[form]) == (COLUMNS, VALUES)


@pytest.mark.parametrize(
    "title", ["Trial of 2024\n\n", "Trial,,\n,,\n", "Made by:,Lab\nRows:,3\n", "2024 trial\n"]
)
def test_titles_are_skipped_aloud(read, title):
    with pytest.warns(UserWarning, match="skipped as a title"):
        assert read(title + CLEAN) == (COLUMNS, VALUES)
    assert read(title + CLEAN, skip_rows=title.count("\n")) == (COLUMNS, VALUES)


@pytest.mark.parametrize("text", [CLEAN, COMMAS])
def test_no_header(read, text):
    columns, values = read(text.split("\n", 1)[1])
    assert [column.name for column in columns] == ["column1", "column2", "column3"]
    assert values == VALUES


@pytest.mark.parametrize(
    ("content", "message", "remedy", "values"),
    [
        ("a,b\n1,Омск\n".encode("cp1251"), "line 2: the byte", {"encoding": "cp1251"}, [[1, 0]]),
        ('a,b\n1,"1,234"\n', "line 2, column 'b': the decimal", {"decimal": "."}, [[1, 1234]]),
        ("a;b\n1;1.234\n", "line 2, column 'b': the decimal", {"decimal": ","}, [[1, 1234]]),
        ("a;b\n1;1,234\n", "line 2, column 'b': the decimal", {"decimal": ","}, [[1, 1.234]]),
        ("a\tb\n1\t19\n2\t2.800\n", "line 3, column 'b'", {"decimal": ","}, [[1, 19], [2, 2800]]),
        ("0,1,2\n5,6,7\n", "names or data", {"header": True}, [[5, 6, 7]]),
        ("a,b\nc,d\n1,2\n", "lines 1 and 2 both look like", {"skip_rows": 1}, [[1, 2]]),
        ("a,b\n1,NA\n2,3\n", r"line 2, column 'b': .*'NA'", {"drop_missing": True}, [[2, 3]]),
        ("a,b\n1,NA\n2,EU\n", "line 2, column 'b'", {"missing": ()}, [[1, 1], [2, 0]]),
        ("a,b\n1,2\n2,3+\n", "'3\\+' is not a number", {"categorical": "b"}, [[1, 0], [2, 1]]),
        ("a,b\n1,x\n2,X\n", "'X' is nearly 'x'", {"categorical": "b"}, [[1, 1], [2, 0]]),
        ("a,b\n1,2024-01-31\n", "line 2, column 'b'", {"exclude": "b"}, [[1]]),
        ("a,a\n1,2\n", "Several columns are named 'a'", {"exclude": "1"}, [[2]]),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    read, content, message, remedy, values
):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **remedy)[1] == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of data"),
        ("a,b\n1,2\n\n3,4,5\n6,7\n", "line 4: 2 fields were expected, but there are 3"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1: 3 fields were expected"),
        ("a,b\n1,2,3\n2,4,5\n", "the header has 2 names, but the rows have 3"),
        ('a,b\n1,x\n2,"y\n3,x\n4,y\n', "quote is left open .*line 3"),
        ('a,b\n1,"x\ny"\n\n,z\n', "line 5, column 'a': the value is missing"),
        ("a,b\n1,inf\n2,3\n", "line 2, column 'b': 'inf' is infinite"),
        ("a,b\n1,$5\n2,$6\n", r"'\$5' is not a number"),
        ("a,b\n1,low\n2,low\n3,0.4\n", "line 4, column 'b': '0.4' is a number among words"),
        ("a;b\n1,5;2.5\n", "decimal mark"),
        ("a,b\n" + "".join(f"1,id{n}\n" for n in range(1001)), "over 1,000 different labels"),
        (b"PK\x03\x04...", "a spreadsheet"),
        (b"PAR1...", "damaged or cut short"),
        # The timestamp is fixed because the bytes go into the test's id, which must be the same in
        # all parallel workers.
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_late_surprises(read):
    """Past the rows from which the layout is detected, and past the first block."""
    top = "a,b,c\n" + f"1,2,{'word' * 25}\n" * 12_000
    columns, values = read(top + "\n3,1.5,new\n")
    assert (columns[2].levels[0], values[0], values[-1]) == ("new", [1, 2, 1], [3, 1.5, 0])
    for row, message in [
        (b"3,,new\n", "line 12003, column 'b': the value is missing"),
        (b"3,x,new\n", "line 12003, column 'b': 'x' is not a number"),
        (b"3,4\n", "line 12003: 3 fields"),
        (b"3,4,caf\xe9 caf\xc3\xa9\n", "line 12003: the byte 0xe9"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(top.encode() + b"\n" + row)
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(gzip.compress(top.encode())[:-20])


def test_dropped_rows_are_counted_and_leave_no_labels():
    table = {"a": [1, None, -999, 4, 5], "b": ["x", "gone", "gone", "y", ""]}
    reader = TableReader(table, TableOptions(drop_missing=True, missing=("-999",)))
    assert reader.read().tolist() == [[1, 0], [4, 1]]
    assert (reader.rows_dropped, reader.columns()[1].levels) == (3, ("x", "y"))


def test_only_the_chosen_columns_of_a_frame_need_be_readable():
    frame = pd.DataFrame({"a": [1, 2], "mixed": [1, "x"]})
    assert TableReader(frame, TableOptions(exclude="mixed")).read().tolist() == [[1], [2]]
    with pytest.raises(ValueError, match="'mixed' cannot be read"):
        TableReader(frame, TableOptions()).read()
    with pytest.raises(ValueError, match=r"row 1 \(from 0\), column 'a': the value is missing"):
        TableReader({"a": ["x", np.nan]}, TableOptions()).read()


def test_names_that_begin_with_digits(read):
    assert read("y,3m,6m\n1,2,3\n") == ([Column("y"), Column("3m"), Column("6m")], [[1, 2, 3]])


def test_choosing_columns(read):
    assert read(CLEAN, target="Y", columns=["town,2"])[0] == COLUMNS[::-1]
    assert read("a\n10\n9\n", categorical="a")[0] == [Column("a", ("9", "10"))]
    with pytest.raises(ValueError, match=r"no column 'dos' .* Did you mean 'dose'"):
        read(CLEAN, exclude="dos")


def test_parquet_types(tmp_path):
    path = tmp_path / "table.parquet"
    frame = pd.DataFrame(
        {"n": [1, 2, 3], "flag": [True, False, True], "kind": pd.Categorical([7, 5, 7])},
        index=[9, 4, 6],
    )
    frame.astype({"kind": str}).astype({"kind": "category"}).to_parquet(path)
    for source in (path, frame):
        reader = TableReader(source, TableOptions())
        assert reader.read().tolist() == [[1, 1, 1], [2, 0, 0], [3, 1, 1]]
        assert reader.columns() == [Column("n"), Column("flag"), Column("kind", ("5", "7"))]

    views = pa.table({"kind": pa.array(["b", "a"], pa.string_view())})
    assert TableReader(views, TableOptions()).read().tolist() == [[1], [0]]

    pq.write_table(pa.table({"day": [datetime.date(2024, 1, 1)] * 2, "x": [1, np.nan]}), path)
    with pytest.raises(ValueError, match=r"column 'day': date32.* is not a number"):
        TableReader(path, TableOptions()).read()
    with pytest.raises(ValueError, match="row 2, column 'x': the value is missing"):
        TableReader(path, TableOptions(exclude="day")).read()


def test_skipping_every_row_is_not_called_an_empty_file(read):
    with pytest.raises(ValueError, match="no rows after the 5 lines that --skip-rows leaves out"):
        read("a,b\n1,2\n", skip_rows=5)


@pytest.mark.parametrize(
    "option", [{"separator": "::"}, {"decimal": ";"}, {"encoding": "klingon"}, {"skip_rows": -1}]
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        TableOptions(**option)


@pytest.mark.parametrize(
    ("content", "code"),
    [
        ("a,b\n1,-999.0\n2,3.5\n", "-999"),
        ("a,b\n1,-999\n2,3.5\n", "-999.0"),
        ("a,b\n1,-9.99E+02\n2,3.5\n", -999),
        ("a;b\n1;-99,90\n2;3,5\n", "-99.9"),
        ("a;b\n1;-99,90\n2;3,5\n", "-99,9"),
        ('a,b\n1,"9,999.0"\n2,3.5\n', "9999"),
    ],
)
def test_a_numeric_code_for_a_gap_matches_by_value(read, content, code):
    assert read(content, missing=code, drop_missing=True)[1] == [[2, 3.5]]
    columns, values = read(
        content.replace('"9,999.0"', "9999.0"), missing=code, drop_missing=True, categorical="b"
    )
    assert (len(columns[1].levels), values) == (1, [[2, 0]])


def test_a_numeric_code_for_a_gap_matches_in_single_precision():
    table = pa.table({"a": pa.array([-99.9, 3.5], pa.float32())})
    reader = TableReader(table, TableOptions(drop_missing=True, missing=("-99.9",)))
    assert reader.read().tolist() == [[3.5]]
