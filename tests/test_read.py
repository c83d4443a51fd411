"""One event log, saved in the ways that people save files. None may be misread silently."""

import datetime as dt
import gzip
import sys

import polars as pl
import pytest

import polars_ms
from polars_ms import DataError

EVENTS = [
    ("007", dt.datetime(2020, 3, 4, 6), "Réa"),
    ("007", dt.datetime(2020, 3, 13, 18), "home"),
    ("7", dt.datetime(2020, 4, 3, 0), "Réa"),
    ("7", dt.datetime(2020, 4, 5, 12), "home"),
]
LOG = pl.DataFrame(EVENTS, ["id", "time", "state"], orient="row")
EXPECTED = [("007", "Réa", "home", 0, 9.5), ("7", "Réa", "home", 0, 2.5)]


def text(separator=",", form="%Y-%m-%d %H:%M", cell="{}", end="\n"):
    rows = [LOG.columns, *((who, when.strftime(form), state) for who, when, state in EVENTS)]
    return "".join(separator.join(map(cell.format, row)) + end for row in rows)


def converted(path, **options):
    return polars_ms.read(path).ms.from_events(absorbing="home", **options).collect().rows()


def saved(folder, content, encoding="utf-8", name="log.csv"):
    (folder / name).write_bytes(content.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_separators_and_line_ends(tmp_path, encoding, separator, end):
    assert converted(saved(tmp_path, text(separator, end=end), encoding)) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "Ward moves\nExported 2020-05-01\n\n" + text(),
        "Ward moves;;\n;;\n" + text(";") + ";;\n\n",
        "sep=;\n" + text(";"),
        text(end="\n\n"),
        text(end=",\n"),
        text(cell="  {} "),
        text(cell='"{}"'),
        text(cell=' "{}" '),
        text(" ", cell='"{}"'),
        text().replace("id,time,state", "ID , Time,STATE").rstrip(),
    ],
)
def test_titles_blank_rows_padding_and_quotes(tmp_path, content):
    assert converted(saved(tmp_path, content)) == EXPECTED


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S+02:00",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%d %b %Y %H:%M",
        "%B %d, %Y %H:%M",
        "%d%b%Y:%H:%M:%S",
    ],
)
def test_date_spellings(tmp_path, form):
    assert converted(saved(tmp_path, text(";", form))) == EXPECTED


@pytest.mark.parametrize(
    ("state", "encoding"), [("Палата", "cp1251"), ("病房", "gbk"), ("病棟", "cp932")]
)
def test_another_code_page_is_not_taken_for_cp1252(tmp_path, state, encoding):
    path = saved(tmp_path, text().replace("Réa", state), encoding)
    with pytest.raises(DataError, match="Give encoding="):
        polars_ms.read(path)
    assert polars_ms.read(path, encoding=encoding).collect()["state"][0] == state


def test_utf8_with_a_stray_byte_is_refused(tmp_path):
    (tmp_path / "log.csv").write_bytes(text().encode() + b"8,2020-01-01 00:00,R\xe9a\n")
    with pytest.raises(DataError, match="not valid UTF-8"):
        polars_ms.read(tmp_path / "log.csv")


def test_two_digit_years_need_a_format(tmp_path):
    path = saved(tmp_path, text(form="%d/%m/%y %H:%M"))
    with pytest.raises(DataError, match="two-digit years"):
        converted(path)
    assert converted(path, date_format="%d/%m/%y %H:%M") == EXPECTED


def span(start, stop, **options):
    table = pl.DataFrame({"start": start, "stop": stop}).with_row_index("id")
    table = table.with_columns(from_state=0, to_state=1).ms.from_stays(**options)
    return (table["stop"] - table["start"]).to_list()


def test_day_or_month_first_is_decided_from_all_time_columns():
    assert span(["03/04/2020"], ["13/04/2020"]) == [10]
    assert span(["03/04/2020"], ["04/13/2020"]) == [40]
    assert span(["03/04/2020"], ["05/04/2020"], date_format="%m/%d/%Y") == [61]


@pytest.mark.parametrize(
    ("start", "stop", "message"),
    [
        ("03/04/2020", "05/04/2020", "Give date_format="),
        ("13/04/2020", "04/14/2020", "day first .* and some the month"),
        ("2020-02-01", "2020-02-30", "'2020-02-30'"),
        ("2020-02-01", "soon", "'soon'"),
        ("2020-02-01", "17", "cannot be read as a time"),
        ("0", "1,500", "decimals or thousands"),
        ("2020-02-01T00:00Z", "2020-02-02 00:00", "give a zone"),
    ],
)
def test_doubtful_times_are_refused_with_the_cause(start, stop, message):
    with pytest.raises(DataError, match=message):
        span([start], [stop])


def test_decimal_commas(tmp_path):
    assert span(["0,5", "1"], ["2,25", "1.000,5"]) == [1.75, 999.5]
    path = saved(tmp_path, "id;t;note\n1;1,5;NA\n2;NA;x\n")
    assert polars_ms.read(path).collect().rows() == [(1, 1.5, None), (2, None, "x")]
    path = saved(tmp_path, "id;t\n1;1,500\n")
    with pytest.raises(DataError, match="Give decimal="):
        polars_ms.read(path)
    assert polars_ms.read(path, decimal=",").collect().item(0, "t") == 1.5


def test_codes_that_look_like_numbers_stay_text(tmp_path):
    path = saved(
        tmp_path, "a,b,c\n1.1,12345678901234567890123,1E5\n1.10,12345678901234567890124,100000\n"
    )
    assert set(polars_ms.read(path).collect_schema().dtypes()) == {pl.String}


def test_binary_formats(tmp_path):
    import pyreadstat

    writers = {
        "log[1].parquet": LOG.write_parquet,
        "log.arrow": LOG.write_ipc,
        "log.arrows": LOG.write_ipc_stream,
        "log.xlsx": lambda path: LOG.write_excel(path, position="B3"),
        "log.csv.gz": lambda path: path.write_bytes(gzip.compress(text().encode())),
        "log.dta": lambda path: pyreadstat.write_dta(LOG, str(path)),
        "log.sav": lambda path: pyreadstat.write_sav(LOG, str(path)),
        "log.xpt": lambda path: pyreadstat.write_xport(LOG, str(path)),
    }
    for name, write in writers.items():
        write(tmp_path / name)
        assert converted(tmp_path / name) == EXPECTED, name


def test_a_late_text_cell_in_a_spreadsheet_is_not_lost(tmp_path):
    import xlsxwriter

    with xlsxwriter.Workbook(tmp_path / "late.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["day", *range(2000), "unknown"])
    assert polars_ms.read(tmp_path / "late.xlsx").collect()["day"][-1] == "unknown"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("log.csv", "", "holds no table"),
        ("log.csv", "id,t,t\n1,2,3\n", "several columns named 't'"),
        ("log.csv", "id,t\n1,2\n3,4\n5,6,7\n8,9\n", "line 4 .* 3 cells"),
        ("log.csv", 'id,t\n1,"2\n3,4\n', "not a readable table"),
        ("log.xlsx", "id,t\n", "cannot be read as a spreadsheet"),
        ("log.dta", "id,t\n", "cannot be read as .dta"),
        ("log.parquet", "id,t\n", "cannot be read"),
        ("log.arrow", "id,t\n", "cannot be read"),
    ],
)
def test_broken_files_are_refused_with_the_cause(tmp_path, name, content, message):
    with pytest.raises(DataError, match=message):
        polars_ms.read(saved(tmp_path, content, name=name)).collect()


@pytest.mark.parametrize(
    ("module", "name", "extra"), [("fastexcel", "a.xlsx", "excel"), ("pyreadstat", "a.sav", "stat")]
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install ".\[{extra}\]"'):
        polars_ms.read(saved(tmp_path, "x", name=name))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (",sex,arm\nP1,F,usual\nP2,M,new\nP3,M,new\n", ["column_1", "sex", "arm"]),
        (
            "id,sex,arm,\nP1,F,usual,\nP2,M,new,checked\nP3,M,new,\n",
            ["id", "sex", "arm", "column_4"],
        ),
    ],
)
def test_a_header_with_a_blank_cell_is_still_the_header(tmp_path, content, columns):
    table = polars_ms.read(saved(tmp_path, content)).collect()
    assert (table.columns, len(table)) == (columns, 3)


def test_skipping_a_wide_title_row_draws_a_warning(tmp_path):
    with pytest.warns(polars_ms.EstimateWarning, match="give skip_rows="):
        assert converted(saved(tmp_path, "Hospital,North\n" + text())) == EXPECTED


def test_a_comma_in_one_column_does_not_rescale_another(tmp_path):
    table = pl.DataFrame({"weight": [1.125, 2.375], "sites": ["1,2", "3"]})
    table.write_excel(tmp_path / "a.xlsx")
    assert polars_ms.read(tmp_path / "a.xlsx").collect()["weight"].equals(table["weight"])
    with pytest.raises(DataError, match="Give decimal="):
        polars_ms.read(saved(tmp_path, table.write_csv()))


def test_a_cut_off_archive_and_an_unknown_encoding_are_named(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(text().encode())[:-9])
    with pytest.raises(DataError, match="as gzip"):
        polars_ms.read(tmp_path / "a.gz")
    with pytest.raises(ValueError, match="not a known encoding"):
        polars_ms.read(saved(tmp_path, text()), encoding="ansi-ish")
