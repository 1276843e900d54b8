"""Tables as people keep them give the right fit, or a message that names the cause."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from fmgd_torch import fit
from fmgd_torch.glm.fitting import inputs


@pytest.fixture
def fit_rows(tmp_path):
    """Fit a file whose rows are given with " / " between them."""

    def fit_rows(rows, target="y", saved_as="utf-8", **options):
        path = tmp_path / "table.csv"
        path.write_bytes((rows.replace(" / ", "\n") + "\n").encode(saved_as))
        return fit(path, target, **options)

    return fit_rows


def estimates(result):
    return pytest.approx(list(result.coefficients.values()), abs=1e-4)


def in_pairs(labels):
    """Three groups, with means 2, 5 and 9."""
    cells = [label for label in labels for _ in range(2)]
    return " / ".join(f'"{cell}",{y}' for cell, y in zip(cells, (1, 3, 4, 6, 8, 10), strict=True))


@pytest.mark.parametrize("header", ["x,y / ", ""])
@pytest.mark.parametrize(
    "labels",
    [
        ("18-29", "30-49", "50+"),
        ("<=20K", "20K-50K", ">50K"),
        ("< 5 kg", "5-10 kg", "> 10 kg"),
        ("$0-$99", "$100 to $199", "$200+"),
        ("(0,10]", "(10,20]", "(20,30]"),
        ("1990-1999", "2000-2009", "2010-2019"),
        ("1-1000", "2-5000", "5001+"),
        ("0-10%", "10-20%", ">20%"),
        ("1st", "4th", "5th"),
        ("20s", "30s", "40s"),
        ("1. Low", "2. Middle", "3. High"),
        ("1a", "2a", "2b"),
        ("18 or less", "30 or more", "65 or more"),
        ("4wd", "fwd", "rwd"),
    ],
    ids=" ".join,
)
def test_a_column_without_a_number_holds_labels(fit_rows, labels, header):
    result = fit_rows(header + in_pairs(labels), "2")
    assert result.rows_used == 6
    assert result.predict({result.predictors[0]: list(labels)}) == pytest.approx([2, 5, 9])


@pytest.mark.parametrize(
    "form",
    [
        *("2024-01-0{}", "{}/2/24", "{}.2.2024", "2024-0{}", "2024Q{}", "2024-01-0{}T10:00:00Z"),
        *("{} Jan 2024", "Jan {}, 2024", "0{}-Mar", "1{}:30", "${}", "-${}.50", "{},50 €"),
        *("USD {}", "R$ {}", "({}00)", "{}%", "{} kg", "{}.5km/h", "{}K", "{}°C"),
        *("{} sq ft", "{} m2", "~{}"),
        *("{}h 30m", "5 ft {} in", "{}.2 ± 0.1", "{}.5D+01", "0{}-2024"),
    ],
)
def test_dates_and_amounts_are_refused(fit_rows, form):
    with pytest.raises(ValueError, match=r"line 2, column 'x': .* is not a number"):
        fit_rows("x,y / " + in_pairs(map(form.format, (1, 2, 3))))


def test_amounts_in_several_units_are_refused(fit_rows):
    with pytest.raises(ValueError, match="'5 kg' is not a number"):
        fit_rows("x,y / " + in_pairs(["5 kg", "500 g", "2 lb"]))


def test_all_unreadable_columns_are_named_at_once(fit_rows):
    with pytest.raises(ValueError, match=r"'day'.*'price' \('\$5'\), 'share' \('3%'\)"):
        fit_rows("day,price,x,share,y / 2024-01-31,$5,1,3%,2 / 2024-02-01,$6,2,4%,3")


def test_numbers_below_a_limit_are_no_labels(fit_rows):
    with pytest.raises(ValueError, match=r"'0\.7' is a number among words"):
        fit_rows("x,y / <0.5,1 / <0.5,2 / <0.5,2 / 0.7,3")


@pytest.mark.parametrize("options", [{}, {"separator": "space"}])
@pytest.mark.parametrize("form", ["{:>4}{:>6}", "{:<4}{:<6}", "{:>2} {:>3}", " {}\t  {}"])
def test_aligned_columns(fit_rows, form, options):
    rows = [("x", "y"), (1, 2), (2, 4.5), (3, 5.5), (10, 20)]
    result = fit_rows(" / ".join(form.format(*row) for row in rows), **options)
    assert estimates(result) == [0.04, 1.99]


def test_a_gap_between_spaces_shifts_no_column(fit_rows):
    rows = "x z y / 1 0 2 / 2  4 / 3 1 6 / 4 0 8 / 6 1 12"
    result = fit_rows(rows, drop_missing=True)
    assert (estimates(result), result.rows_dropped) == ([0, 2, 0], 1)
    with pytest.raises(ValueError, match="line 3: 3 fields were expected"):
        fit_rows(" x  z   y /  1  0   2 /  2      4 /  3  1   6 / 10  0  20", separator="space")


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(("no", "yes"), [(1, 2), (-1, 1), (2, 4)])
def test_a_logistic_response_of_any_two_numbers(fit_rows, no, yes, packed, monkeypatch, tmp_path):
    if packed:
        monkeypatch.setattr(inputs, "SMALL_FILE_BYTES", 0)
        monkeypatch.setenv("FMGD_CACHE", str(tmp_path))
    y = [no, yes, no, no, yes, yes]
    rows = "x,y / " + " / ".join(f"{x},{value}" for x, value in enumerate(y, 1))
    for result in (fit_rows(rows, family="logistic"), fit(range(1, 7), y, family="logistic")):
        assert f"y = {yes}:" in str(result)
        assert [*result.coefficients.values()][1] == pytest.approx(0.6736, abs=1e-4)


def test_excels_code_page_is_assumed_aloud(fit_rows):
    rows = "Größe,y / 1,2 / 2,4.5 / 3,5.5 / 10,20"
    with pytest.warns(UserWarning, match="cp1252 was assumed"):
        result = fit_rows(rows, saved_as="cp1252")
    assert result.coefficients == pytest.approx({"intercept": 0.04, "Größe": 1.99})
    assert fit_rows(rows, saved_as="cp1252", encoding="cp1252") == result


def test_the_code_page_may_show_only_far_down(fit_rows):
    rows = "town,y / " + f"{'Oslo' * 50},1 / " * 3000 + "Köln,3 / Köln,5"
    with pytest.warns(UserWarning, match="cp1252 was assumed"):
        assert fit_rows(rows, saved_as="cp1252").coefficients["intercept"] == pytest.approx(4)


COLOURS = "red,yes / blue,no / red,no / blue,yes / red,yes / blue,no / red,yes / blue,no"


@pytest.mark.parametrize("header", ["", "colour,sold / "])
def test_a_table_of_words_with_or_without_a_header(fit_rows, header):
    result = fit_rows(header + COLOURS, "2", family="logistic")
    assert (result.rows_used, estimates(result)) == (8, [-np.log(3), np.log(9)])


def test_a_doubtful_header_is_taken_aloud(fit_rows):
    with pytest.warns(UserWarning, match="line 1 is taken for the header.* --header False"):
        fit_rows("green,yes / " + COLOURS, "2", family="logistic")
    assert fit_rows("red,sold / " + COLOURS, "2", family="logistic", header=True).rows_used == 8


def test_a_first_row_with_a_gap_is_no_header(fit_rows):
    result = fit_rows("a,NA / a,1 / a,3 / b,4 / b,6", "2", drop_missing=True)
    assert (estimates(result), result.rows_dropped) == ([2, 3], 1)


NUMBERED = "1,1,2 / 2,2,4.5 / 3,3,5.5 / 4,10,20"


@pytest.mark.parametrize(
    "name", ["rownames", "Unnamed: 0", "ID", "PassengerId", "user_id", "RowNumber", "Sr. No.", ""]
)
def test_row_numbers_are_pointed_out(fit_rows, name):
    header = name and f"{name},x,y / "
    with pytest.warns(UserWarning, match="only to number the rows.* --exclude"):
        fit_rows(header + NUMBERED, "3")
    assert estimates(fit_rows(header + NUMBERED, "3", exclude="1")) == [0.04, 1.99]
    assert len(fit_rows(header + NUMBERED, "3", columns=["1", "2"]).predictors) == 2


def test_a_column_that_counts_may_be_a_predictor(fit_rows):
    assert fit_rows("week,x,y / " + NUMBERED).predictors == ["week", "x"]
    assert fit_rows("acid,x,y / " + NUMBERED).predictors == ["acid", "x"]
    assert fit_rows(",x,y / " + NUMBERED).predictors == ["x"]


SHOPS = "a,1,2 / b,2,4.5 / a,3,5.5 / b,10,20"


@pytest.mark.parametrize(
    ("rows", "options", "place"),
    [
        (f"{SHOPS} / Total,16,32", {}, r"line 6 \('Total'\)"),
        (f"{SHOPS} / Total,16,32", {"exclude": "shop"}, "line 6"),
        (f"{SHOPS} / Tous,16,32 / Source: us,,", {"drop_missing": True}, "line 6"),
        (f"{SHOPS} / Average,4,8", {}, "line 6"),
        (f"All shops,16,32 / {SHOPS}", {}, "line 2"),
    ],
)
def test_a_row_of_totals_is_pointed_out(fit_rows, rows, options, place):
    with pytest.warns(UserWarning, match=f"{place}.* looks like a total"):
        fit_rows("shop,x,y / " + rows, **options)


def test_rows_that_only_resemble_totals(fit_rows):
    assert fit_rows("x,y / 1,1 / 2,4 / 3,5").rows_used == 3
    assert fit_rows("repair,y / partial,1 / total,2 / partial,2 / total,5").rows_used == 4


def test_a_cached_table_warns_again(fit_rows, monkeypatch, tmp_path):
    monkeypatch.setattr(inputs, "SMALL_FILE_BYTES", 0)
    monkeypatch.setenv("FMGD_CACHE", str(tmp_path))
    for _ in range(2):
        with pytest.warns(UserWarning, match="looks like a total") as caught:
            fit_rows(f"shop,x,y / {SHOPS} / Total,16,32")
        assert len(caught) == 1


@pytest.mark.parametrize("twin", [lambda n: n**2, lambda n: "ab"[n % 2]], ids=["number", "label"])
def test_collinear_columns_are_named_whatever_their_labels(twin):
    plants = np.arange(56) % 14
    table = {"plant": [f"p{n}" for n in plants], "twin": list(map(twin, plants))}
    with pytest.raises(ValueError, match="The columns 'plant', 'twin' are collinear"):
        fit({**table, "x": np.sin(range(56)), "y": np.cos(range(56))}, "y")


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-16"])
def test_arrows_threads_get_nothing_of_pythons(fit_rows, monkeypatch, saved_as):
    """One that takes the GIL as the interpreter exits turns status 1 into an abort."""
    read_csv, calls = pyarrow.csv.read_csv, []

    def watched(stream, reading, parsing, converting):
        calls.append((type(stream), reading.encoding, parsing.invalid_row_handler))
        return read_csv(stream, reading, parsing, converting)

    monkeypatch.setattr(pyarrow.csv, "read_csv", watched)
    with pytest.raises(ValueError, match="line 6: 2 fields were expected"):
        fit_rows("x,y / 1,2 / 2,5 / 3,5 / 4,9 / end", saved_as=saved_as)
    assert calls == [(pa.BufferReader, "utf8", None)]


def test_cells_with_line_breaks_across_the_blocks(fit_rows):
    rows = [f'{n},{2 * n},"{"-" * 200}{chr(10) * (n > 4000)}{"-" * 20}"' for n in range(8000)]
    result = fit_rows(" / ".join(["x,y,note", *rows]), exclude="note")
    assert (result.rows_used, estimates(result)) == (8000, [0, 2])


def test_a_late_blank_line_loses_and_repeats_no_row(fit_rows):
    rows = [f"{n},{2 * n},{'-' * 200}" for n in range(8000)]
    result = fit_rows(" / ".join(["x,y,note", *rows[:7000], "  ", *rows[7000:]]), exclude="note")
    assert (result.rows_used, estimates(result)) == (8000, [0, 2])


def test_too_many_columns(fit_rows):
    names = ",".join(f"gene{j}" for j in range(59_999))
    with pytest.raises(ValueError, match="60,000 columns, and the limit is 50,000"):
        fit_rows(f"{names},y / {'0.5,' * 59_999}1")


@pytest.mark.parametrize(
    "rows",
    [
        "x;y / 1;1;2 / 2;2;4.5 / 3;3;5.5 / 4;10;20",
        "x,y / 1,1,2 / 2,2,4.5 / 3,3,5.5 / 4,10,20",
        "x y / 1 1 2 / 2 2 4.5 / 3 3 5.5 / 4 10 20",
        '"x" "y" / "1" 1 2 / "2" 2 4.5 / "3" 3 5.5 / "4" 10 20',
        '"x";"y" / "7";1;2 / "3";2;4,5 / "12";3;5,5 / "5";10;20',
        '"x" "y" / "Fiat 128" 1 2 / "Valiant" 2 4.5 / "Merc 230" 3 5.5 / "Dino" 10 20',
        "x\ty / ann\t1\t2 / bob\t2\t4.5 / cy\t3\t5.5 / di\t10\t20",
        "   x    y / 1  1  2.0 / 2  2  4.5 / 3  3  5.5 / 4 10 20.0",
    ],
)
def test_rows_that_begin_with_their_names_as_in_r(fit_rows, rows):
    slope, intercept = np.polyfit([1, 2, 3, 10], [2, 4.5, 5.5, 20], 1)
    result = fit_rows(rows)
    assert result.coefficients["x"] == pytest.approx(slope, abs=1e-4)
    assert sorted(result.coefficients.values()) == pytest.approx([intercept, slope], abs=1e-4)


@pytest.mark.parametrize(
    "rows",
    [
        "x,y / 1,2,5 / 2,4,5 / 3,5,25 / 4,8,5",
        "x;y / 1.5;2;7 / 2.5;4;1 / 3.5;5;3 / 4.5;9;2",
        "x;y / 1;2;7 / 1;4;1 / 3;5;3 / 4;9;2",
    ],
)
def test_a_header_that_is_one_short_for_another_reason(fit_rows, rows):
    with pytest.raises(ValueError, match=r"2 names.*3 fields.*begin the header with a name"):
        fit_rows(rows)
