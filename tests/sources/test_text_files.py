"""One event log, saved in the ways that people save files. None may be misread silently."""

import csv
import datetime as dt
import io

import polars as pl
import pytest
from event_log import EXPECTED, converted, no_warnings, refused, saved, table, text
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import study_file

import polars_ms
from polars_ms import DataError, EstimateWarning
from polars_ms.sources.cells import columns
from polars_ms.sources.text import decoding

pytestmark = no_warnings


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
        f"```csv\n{text()}```\n",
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


def test_codes_that_look_like_numbers_stay_text(tmp_path):
    path = saved(
        tmp_path, "a,b,c\n1.1,12345678901234567890123,1E5\n1.10,12345678901234567890124,100000\n"
    )
    assert set(polars_ms.read(path).collect_schema().dtypes()) == {pl.String}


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


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["50", "50.0", "61.5"], [50, 50, 61.5]),
        (["50", "50,0", "61,5"], [50, 50, 61.5]),
        (["1.5", "1.50", "2.25"], [1.5, 1.5, 2.25]),
        (["0.1", "0.10", "0.0"], [0.1, 0.1, 0]),
        (["0.1", "0.10", "0.2"], [0.1, 0.1, 0.2]),
        (["+5", "5", "-0", "0"], [5, 5, 0, 0]),
        (["1e3", "1000", "1,000.0"], [1000, 1000, 1000]),
        (["\uff11\uff12\uff0e\uff15", "3"], [12.5, 3]),
        (["\uff10\uff17", "7"], None),
        (["3.2", "3.20", "3.7"], ["3.2", "3.20", "3.7"]),
        (["9007199254740993", "9007199254740992", "0.5"], None),
        (["2021-03-01 10:00:00+02:00", "2021-03-01 10:00:00+03:00"], None),
    ],
)
def test_a_number_may_be_spelled_in_several_ways(tmp_path, cells, expected):
    content = "id;x\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells))
    assert table(saved(tmp_path, content))["x"].to_list() == (expected or cells)


@pytest.mark.parametrize(
    "content",
    [
        '"unit" "day"\n"1" "a b" 1.5\n"2" "c" NA\n',
        '"unit" "day"\n"1" "a b" 1,5\n"2" "c" NA\n',
        '"unit","day"\n"1","a b",1.5\n"2","c",\n',
        'unit day\n1 "a b" 1.5\n2 c NA\n',
        "unit\tday\n1\ta b\t1.5\n2\tc\tNA\n",
    ],
)
def test_the_first_column_of_write_table_holds_row_names(tmp_path, content):
    expected = {"column_1": [1, 2], "unit": ["a b", "c"], "day": [1.5, None]}
    assert table(saved(tmp_path, content)).to_dict(as_series=False) == expected


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ('"a" "b"\n"x" "5\\" nail" 2\n', [("x", '5" nail', 2)]),
        ('"a" "b"\n"x" "F" "new"\n"y" "M" "old"\n', [("x", "F", "new"), ("y", "M", "old")]),
        ('"a"\n"1" 5\n"2" 6\n', [(1, 5), (2, 6)]),
        ('"a" "b"\n"1" 2020-01-02 10:00:00 5\n', [(1, dt.datetime(2020, 1, 2, 10), 5)]),
        ('"a" "b"\n"P1" 2020-01-02 10:00:00\n', [("P1", dt.datetime(2020, 1, 2, 10))]),
    ],
)
def test_other_tables_of_write_table(tmp_path, content, rows):
    assert table(saved(tmp_path, content)).rows() == rows


@pytest.mark.parametrize(
    ("content", "day"),
    [
        ("id  unit  day\n1   ICU   1.5\n22  ward  2\n", 1.5),
        (" id unit day\n  1  ICU 1.5\n 22 ward   2\n", 1.5),
        ("id   unit   day\n1 ICU 1.5\n22 ward 2\n", 1.5),
        ('id, unit, day\n1, "ICU", "1,5"\n22, "ward", "2,0"\n', 1.5),
        ('id day unit\n1  "ICU"\n22 2 "ward"\n', None),
        ("id day unit\n1  ICU\n22 2 ward\n", None),
    ],
)
def test_spaces_may_align_columns_or_enclose_an_empty_cell(tmp_path, content, day):
    expected = {"id": [1, 22], "unit": ["ICU", "ward"], "day": [day, 2]}
    assert table(saved(tmp_path, content)).to_dict(as_series=False) == expected


def test_a_gap_in_aligned_columns_draws_a_warning(tmp_path):
    with pytest.warns(EstimateWarning, match="some rows lack a cell"):
        table(saved(tmp_path, "id  unit  day\n1   ICU   1.5\n2         2\n"))


def test_an_extra_cell_in_every_row_is_not_silently_a_row_name(tmp_path):
    assert table(saved(tmp_path, "id,day\n1,2,\n2,3,\n")).columns == ["id", "day"]
    refused("line 4 .* 3 cells", table, saved(tmp_path, "id;day\n1;2;\n2;3;\n3;4;note\n"))
    assert table(saved(tmp_path, '"id";"day"\n"1";"2";\n"2";"3"\n')).rows() == [(1, 2), (2, 3)]
    refused("3 cells, but the header has 2", table, saved(tmp_path, "id,day\n1,2,5\n1,3,5\n"))
    with pytest.warns(EstimateWarning, match="taken as a row name"):
        table(saved(tmp_path, "id,day\n1,2,5\n2,3,5\n"))
    late = "id;day\n" + "".join(f"{k % 300};2;5\n" for k in range(400))
    refused("first cells repeat", table, saved(tmp_path, late))


def test_names_that_look_like_patterns_are_names(tmp_path):
    path = saved(tmp_path, "^a$,*,^b$,column_5,\n1,2020-01-02,x,1e3,5\n")
    assert table(path, null_values=-99).row(0, named=True) == {
        "^a$": 1,
        "*": dt.date(2020, 1, 2),
        "^b$": "x",
        "column_5": 1000,
        "column_5_": 5,
    }


def test_a_row_of_totals_draws_a_warning(tmp_path):
    with pytest.warns(EstimateWarning, match="last row starts with 'Total'"):
        table(saved(tmp_path, "id,days\n1,2\n2,3\nTotal,5\n"))
    assert len(table(saved(tmp_path, "surgery,days\ntotal,2\npartial,3\ntotal,5\n"))) == 3


def test_null_values_add_to_the_usual_spellings(tmp_path):
    content = "id;age;day;unit\n1;-99;-99;?\n2;999,0;2020-01-02;NA\n3;50;;-990\n"
    assert table(saved(tmp_path, content), null_values=[-99, "999", "?"]).rows() == [
        (1, None, None, None),
        (2, None, dt.date(2020, 1, 2), None),
        (3, 50, None, -990),
    ]
    path = saved(tmp_path, "id;cost\n1;999,000\n2;9.99e2\n")
    assert table(path, null_values=999)["cost"].to_list() == [999_000, None]


@pytest.mark.parametrize("late", ["007", "1.5", "+5", "1E5", "unknown", "1" * 20])
def test_a_late_odd_cell_decides_for_its_whole_column(tmp_path, monkeypatch, late):
    monkeypatch.setattr(decoding, "PIECE_BYTES", 500)
    content = "x,y\n" + "".join(f"{k},a\n" for k in range(300)) + f"{late},b\n"
    kind = {"1.5": float, "+5": int}.get(late, str)
    assert table(saved(tmp_path, content))["x"].to_list() == list(map(kind, [*range(300), late]))


def test_a_late_fault_is_named_by_its_line(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "PIECE_BYTES", 500)
    content = "x,y\n" + "1,a\n\n" * 300
    refused("line 602 .* 3 cells", table, saved(tmp_path, content + "1,2,3\n"))
    refused("line 602 does not look", table, saved(tmp_path, content + "1,Палата\n", "cp1251"))
    assert table(saved(tmp_path, content + "1,Réa\n", "cp1252"))["y"][-1] == "Réa"


@given(
    st.lists(st.tuples(*[st.text('aé病,"\n', max_size=5)] * 2), min_size=1, max_size=12),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(8, 60),
)
def test_text_survives_wherever_the_file_is_cut_into_pieces(tmp_path, rows, encoding, end, size):
    rows, content = [(f"x{a}x", f"y{b}y") for a, b in rows], io.StringIO()
    csv.writer(content, lineterminator=end).writerows([("a", "b"), *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "PIECE_BYTES", size)
        assert table(saved(tmp_path, content.getvalue(), encoding), separator=",").rows() == rows


SPELLINGS = [
    ["1", "-20", "0", "20200403", "007", "1.5", "1,5", "1.500", "1.1", "1.10", "1e3", "NA", "x"],
    ["2020-01-02", "2020-01-02 00:00:00", "2020-01-02 03:04:05", "2020-01-02 03:04:05.5", ""],
    ["2020-01-02 03:04:05", "2020-01-02 03:04:05+02:00", "0020-01-02 03:04:05", "2020-02-30"],
]


@given(st.one_of(st.lists(st.sampled_from(s), min_size=1, max_size=5) for s in SPELLINGS))
def test_typing_by_blocks_agrees_with_typing_the_whole_column(tmp_path, values):
    whole = pl.Series("x", [None if v in ("", "NA") else v for v in values], pl.String)
    (expected,) = columns.typed([whole], columns.Hints(".", ";"))
    path = saved(tmp_path, "id;x\n" + "".join(f"P;{value}\n" for value in values))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "PIECE_BYTES", 8)
        assert_frame_equal(table(path, decimal=".", skip_rows=0).drop("id"), expected.to_frame())


def test_the_hospital_export_is_read_whole():
    moves = table(study_file("mimic_demo/TRANSFERS.csv"))
    assert (moves["SUBJECT_ID"].n_unique(), moves.schema["INTIME"]) == (100, pl.Datetime)


def test_the_usual_spellings_of_null_can_be_kept(tmp_path):
    path = saved(tmp_path, "id,from_state,to_state,start,stop\nMZ,a,b,0,1\nNA,a,,0,2\nNB,a,-,0,3\n")
    kept = table(path, default_nulls=False, null_values="-").select("id", "to_state", "stop")
    assert kept.rows() == [("MZ", "b", 1), ("NA", None, 2), ("NB", None, 3)]
    lost = table(path)
    assert lost["id"].to_list() == ["MZ", None, "NB"]
    refused("default_nulls=False", lost.ms.state_occupation)
    refused("default_nulls=False", lost.ms.from_events, time="stop", state="from_state")
