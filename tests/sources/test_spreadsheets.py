"""Each cell keeps its own type, in all four spreadsheet formats."""

import datetime as dt
from contextlib import nullcontext
from importlib.metadata import version

import polars as pl
import pytest
import xlsxwriter
from event_log import no_warnings, refused, saved, table
from packaging.version import Version
from workbooks import WRITERS, Error

import polars_ms
from polars_ms import DataError, EstimateWarning

pytestmark = no_warnings


def test_a_late_text_cell_in_a_spreadsheet_is_not_lost(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "late.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["day", *range(2000), "unknown"])
    assert polars_ms.read(tmp_path / "late.xlsx").collect()["day"][-1] == "unknown"


def test_a_comma_in_one_column_does_not_rescale_another(tmp_path):
    table = pl.DataFrame({"weight": [1.125, 2.375], "sites": ["1,2", "3"]})
    table.write_excel(tmp_path / "a.xlsx")
    assert polars_ms.read(tmp_path / "a.xlsx").collect()["weight"].equals(table["weight"])
    with pytest.raises(DataError, match="Give decimal="):
        polars_ms.read(saved(tmp_path, table.write_csv()))


DAY, HOUR = dt.timedelta(days=1), dt.timedelta(hours=1)


@pytest.fixture(params=WRITERS)
def book(request, tmp_path):
    """Writes columns under their names, in one of the formats."""

    def write(date_1904=False, **columns):
        cells = {
            (row, column): value
            for column, (name, values) in enumerate(columns.items())
            for row, value in enumerate([name, *values])
            if value is not None
        }
        WRITERS[request.param](path := tmp_path / f"book.{request.param}", cells, date_1904)
        return path

    return write


@pytest.mark.parametrize(
    ("cells", "dtype", "expected"),
    [
        ([1.125, "2,5"], pl.Float64, [1.125, 2.5]),
        ([1.125, "1.234,5", 3], pl.Float64, [1.125, 1234.5, 3]),
        ([1.125, "1,234.5"], pl.Float64, [1.125, 1234.5]),
        ([1.1, "1.10"], pl.String, ["1.1", "1.10"]),
        ([0.1234567890123, 1e-12, 1e20], pl.Float64, None),
        ([50, "50.0", " NA "], pl.Float64, [50, 50, None]),
        ([7, "8", 123456789012345], pl.Int64, [7, 8, 123456789012345]),
        (["007", 7], pl.String, ["007", "7"]),
        ([0.1234567890123, "unknown"], pl.String, ["0.1234567890123", "unknown"]),
        ([True, None, False, "NA"], pl.Boolean, [True, None, False, None]),
        ([True, 2], pl.String, ["true", "2"]),
        ([50 * DAY, 70 * DAY, 40_000 * DAY, -HOUR, 0 * DAY], pl.Duration, None),
        ([dt.timedelta(seconds=1.5), "NA"], pl.Duration, [dt.timedelta(seconds=1.5), None]),
        ([30 * HOUR, "36:30"], pl.Duration, [30 * HOUR, 36.5 * HOUR]),
        ([30 * HOUR, "open"], pl.String, ["30:00:00", "open"]),
        ([dt.time(0), dt.time(6, 30)], pl.Duration, [0 * HOUR, 6.5 * HOUR]),
        ([dt.datetime(2020, 3, 26), dt.datetime(2020, 3, 26, 1, 2, 3)], pl.Datetime, None),
        ([dt.datetime(1929, 1, 2)], pl.Date, [dt.date(1929, 1, 2)]),
        ([1, Error("#N/A")], pl.Int64, [1, None]),
    ],
)
@pytest.mark.parametrize("date_1904", [False, True])
def test_cells_keep_their_meaning(book, cells, dtype, expected, date_1904):
    column = table(book(date_1904, id=range(len(cells)), x=cells))["x"]
    assert (column.dtype, column.to_list()) == (dtype, expected or cells)


def test_durations_of_50_and_70_days_are_20_apart(book):
    path = book(id=[1], from_state=["a"], to_state=["b"], start=[50 * DAY], stop=[70 * DAY])
    stays = table(path).ms.from_stays()
    assert (stays["stop"] - stays["start"]).item() == 20


def test_numeric_cells_say_nothing_of_the_mark_in_text_cells(book):
    path = book(x=[1.125, "2,500"], y=[0.5, 1.25])
    refused("Give decimal=", table, path)
    assert table(path, decimal=",")["x"].to_list() == [1.125, 2.5]
    assert table(path, decimal=".")["x"].to_list() == [1.125, 2500]


def test_failed_formulas_are_null_with_a_warning(book):
    path = book(id=[1, 2], x=[Error("#DIV/0!"), 3])
    unseen = path.suffix == ".ods" and Version(version("fastexcel")) < Version("0.22")
    with nullcontext() if unseen else pytest.warns(EstimateWarning, match="#DIV/0!"):
        assert table(path)["x"].to_list() == [None, 3]


def test_null_values_reach_cells_of_each_type(book):
    path = book(
        id=[1, 2], a=[-99, 3], b=["?", 1.5], c=[-99, dt.datetime(2020, 1, 2)], d=["?", True]
    )
    rows = table(path, null_values=[-99, "?"]).rows()
    assert rows == [(1, None, None, None, None), (2, 3, 1.5, dt.date(2020, 1, 2), True)]


def test_a_book_is_known_by_its_content(book):
    path = book(id=[1], x=[2.5])
    assert table(path.rename(path.with_suffix(".csv"))).rows() == [(1, 2.5)]


def test_empty_and_cut_off_books_are_refused(book):
    refused("holds no table", table, book())
    path = book(id=[1], x=[2.5])
    path.write_bytes(path.read_bytes()[:600])
    refused("cannot be read as a spreadsheet", table, path)


@pytest.mark.parametrize("ending", ["xlsx", "xlsb", "ods"])
def test_one_far_away_cell_is_refused(tmp_path, ending):
    cells = {(0, 0): "id", (1, 0): 1, (1_048_575, 16_383): "x"}
    WRITERS[ending](tmp_path / f"far.{ending}", cells)
    refused(
        "row 1,048,576 and column 16,384.*limit is 50,000,000", table, tmp_path / f"far.{ending}"
    )


def test_far_away_formatting_and_other_sheets_do_not_count(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "far.xlsx") as book:
        notes, data = book.add_worksheet("notes"), book.add_worksheet("data")
        notes.write("A1", "x")
        notes.write("XFD1048576", "x")
        data.write_column("A1", ["id", 1])
        data.write_blank("XFD1048576", None, book.add_format({"bold": True}))
    assert table(path, sheet="data").rows() == [(1,)]
    refused("limit is 50,000,000", table, path, sheet="notes")


def test_the_usual_spellings_of_null_can_be_kept(book):
    ids = ["MZ", "NA", "NULL", "nan", "N/A", ".", None]
    path = book(id=ids, day=range(7))
    assert table(path, default_nulls=False)["id"].to_list() == ids
    assert table(path)["id"].to_list() == ["MZ", *[None] * 6]
