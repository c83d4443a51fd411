"""Times in every form that exports hold, read alike by every layout."""

import datetime as dt

import duckdb
import numpy as np
import polars as pl
import pytest
from support import close, refused, stays, strict, warned

import polars_ms

pytestmark = strict


def _from_stays(t, **options):
    return t.with_columns(from_state=1, to_state=2).ms.from_stays(**options)


def _from_intervals(t, **options):
    return t.ms.from_intervals(state=pl.lit(1), then=2, **options)


def _from_events(t, **options):
    return t.rename({"stop": "last"}).ms.from_events(
        time="start", state=pl.lit(1), end="last", **options
    )


def _from_wide(t, origin="start", **options):
    return t.ms.from_wide(initial=1, states={2: "stop"}, absorbing=2, origin=origin, **options)


def _from_endpoints(t, origin="start", **options):
    return t.ms.from_endpoints(time="stop", status=pl.lit(True), origin=origin, **options)


@pytest.fixture(params=[_from_stays, _from_intervals, _from_events, _from_wide, _from_endpoints])
def wait(request):
    def first_wait(start, stop, born=None, **options):
        table = pl.DataFrame({"id": [1], "start": start, "stop": stop, "born": [born]})
        result = request.param(table, **options)
        return result["stop"][0] - result["start"][0]

    return first_wait


@pytest.mark.parametrize(
    ("start", "stop"),
    [
        (20210131, 20210201),
        (20210131.0, 20210201.0),
        (20210131, dt.date(2021, 2, 1)),
        (20210131, "2021-02-01"),
        ("20210131.0", "20210201.0"),
        (202101311200, 202102011200),
        (20210131120000, 20210201120000),
    ],
)
def test_numbers_that_spell_dates_are_dates(wait, start, stop):
    with warned("read as dates"):
        assert wait([start], [stop]) == 1


@pytest.mark.parametrize(
    ("start", "stop", "date_format", "days"),
    [
        (20210131, 20210201, "%Y%m%d", 1),
        (31012021, 1022021, "%d%m%Y", 1),
        ("1312021", "2012021", "%m%d%Y", 1),
        (202101310000, 202101311200, "%Y%m%d%H%M", 0.5),
        (202101, 202102, "%Y%m", 31),
        ("20210131 0000", "20210131T120000", None, 0.5),
        ("Sunday, 31 January 2021", "Mon Feb 1, 2021 12:00 p.m.", None, 1.5),
        (44227, 44228.5, "excel", 1.5),
        ("44227", "44228,25", "excel", 1.25),
        (44227, dt.date(2021, 2, 1), "excel", 1),
        (44227, "2021-02-01", "excel", 1),
        (59, 61, "excel", 1),  # 28 February and 1 March 1900.
    ],
)
def test_a_format_reads_numbers_and_text(wait, start, stop, date_format, days):
    assert wait([start], [stop], date_format=date_format) == days


def test_what_fits_no_format_is_named(wait):
    with refused("'20210230'.*date_format"):
        wait([20210131], [20210230], date_format="%Y%m%d")
    with refused("'60'.*date_format='excel'"):
        wait([1], [60], date_format="excel")
    with pytest.warns(polars_ms.EstimateWarning), refused("not a whole number of units"):
        wait([20210131], [20210201], unit="w")


@pytest.mark.parametrize(
    ("start", "stop", "form"), [(1012021, 31012021, "%d%m%Y"), (202012, 202101, "%Y%m")]
)
def test_numbers_that_may_spell_dates_draw_a_warning(wait, start, stop, form):
    with warned(f"look like dates.*date_format='{form}'"):
        wait([start], [stop])


def test_compact_dates_with_a_code_among_them_or_without_a_layout_draw_a_warning():
    table = stays((1, "a", "b", 20210131, 20210201), (2, "a", None, 20210130, 99999999))
    with warned("look like dates"):
        table.ms.from_stays()
    with warned(r"look like dates.*from_stays\(date_format='%Y%m%d'\)"):
        table.head(1).ms.risk_sets()


def test_large_plain_numbers_stay_numbers(wait):
    assert wait([19_990_000], [20_215_000]) == 225_000


def test_a_month_is_a_twelfth_of_a_year(wait):
    close(wait([dt.date(2020, 1, 1)], [dt.date(2024, 1, 1)], unit="mo"), 48)


@pytest.mark.parametrize("offset", ["+02:00", "+0530", "Z", " UTC-03"])
def test_a_time_without_a_zone_takes_the_offset_of_the_others(wait, offset):
    assert wait([f"2021-03-01 10:00:00{offset}"], [dt.datetime(2021, 3, 1, 12)], unit="h") == 2
    with refused("Some times give a zone"):
        wait([f"2021-03-01 10:00:00{offset}"], ["2021-03-01 12:00:00"])


def test_offsets_in_a_file_are_never_dropped(tmp_path):
    header = "id,from_state,to_state,start,stop\n"
    rows = "1,a,b,2021-03-01 10:00:00+02:00,2021-03-01 12:00:00\n"
    (path := tmp_path / "stays.csv").write_text(header + rows)
    assert polars_ms.read(path).ms.from_stays(unit="h").collect()["stop"].item() == 2
    path.write_text(header + rows + "2,a,b,2021-07-01 10:00:00+03:00,2021-07-01 12:00:00\n")
    with refused("Some times give a zone"):
        polars_ms.read(path).ms.from_stays().collect()


def test_a_value_with_an_offset_does_not_turn_the_columns_into_utc():
    log = pl.DataFrame({"id": 1, "time": dt.datetime(2021, 3, 1, 10), "state": "a"})
    end = dt.datetime(2021, 3, 1, 12, tzinfo=dt.timezone(dt.timedelta(hours=5, minutes=30)))
    assert log.ms.from_events(end=end, unit="h")["stop"].item() == 2
    seasons = pl.DataFrame({"id": [1, 2], "state": "a"}).with_columns(
        time=pl.Series(["2021-03-01T00:00+01:00", "2021-06-30T22:00+02:00"])
    )
    for end in ("2021-07-01", dt.date(2021, 7, 1)):
        assert seasons.ms.from_events(end=end, unit="h")["stop"][1] == 2


@pytest.mark.parametrize(
    ("start", "stop", "born"),
    [
        ("01/03/20", "05/03/20", "05/03/60"),
        ("01/03/20", "05/03/20", "05/03/22"),
        ("01/03/65", "05/03/65", "1950-01-01"),
        ("30/12/69", "02/01/70", None),
    ],
)
def test_a_year_in_the_wrong_century_is_refused(wait, start, stop, born):
    with refused("wrong century"):
        wait([start], [stop], born, date_format="%d/%m/%y", **({"origin": "born"} if born else {}))


def test_two_digit_years_that_make_sense_are_read(wait):
    assert wait(["31/12/99"], ["02/01/00"], date_format="%d/%m/%y") == 2
    assert wait(["01/03/64"], ["05/03/64"], date_format="%d/%m/%y") == 4
    aged = stays((1, "a", "b", "05/03/24", "06/03/24"), born=["05/03/72"])
    close(aged.ms.from_stays(origin="born", date_format="%d/%m/%y", unit="y")["start"], 52)


def test_an_origin_after_every_record_draws_a_warning():
    table = stays((1, "a", "b", dt.date(2020, 1, 1), dt.date(2020, 1, 2)))
    with warned("century"):
        table.ms.from_stays(origin=dt.date(2060, 3, 5))


@pytest.mark.parametrize("form", ["datetime", "duration", "text", "zoned text"])
def test_events_100_ns_apart_take_the_order_of_their_times(form):
    ticks = pl.Series([0, 10**9 + 200, 10**9 + 100, 2 * 10**9]) + 1_600_000_000 * 10**9
    time = ticks.cast(pl.Duration("ns") if form == "duration" else pl.Datetime("ns"))
    if "text" in form:
        time = time.dt.to_string("%Y-%m-%d %H:%M:%S%.9f" + "+02:00" * ("zoned" in form))
    log = pl.DataFrame({"id": 1, "time": time, "state": ["a", "c", "b", "d"]})
    result = log.ms.from_events(absorbing="d", unit="s")
    assert result["from_state"].to_list() == ["a", "b", "c"]
    close(result["stop"], [1.0000001, 1.0000002, 2], 1e-12)
    rows = log.sort("time").with_columns(stop=pl.col("time").shift(-1))[[0, 2, 1]]
    assert rows.ms.from_intervals(start="time", then="d", unit="s").equals(result)


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamp_ns", "timestamp_ms", "varchar"])
def test_an_infinite_stop_is_an_open_stay_or_is_refused(kind):
    query = f"select 1 id, 'a' state, '2020-01-01'::{kind} \"start\", 'infinity'::{kind} stop"
    table = duckdb.sql(query).pl()
    stay = table.ms.from_intervals(then="b", end="2020-01-09")
    assert stay.rows() == [(1, "a", None, 0, 8)]
    for layout in (_from_stays, _from_events, _from_wide, _from_endpoints):
        with refused("infinit"):
            layout(table)


def test_a_stand_in_date_is_an_open_stay_or_draws_a_warning():
    table = pl.DataFrame({"id": 1, "start": dt.date(2020, 1, 1), "stop": dt.date(9999, 12, 31)})
    assert _from_intervals(table, end="2020-01-09").rows() == [(1, 1, None, 0, 8)]
    with warned("9999-12-31"):
        _from_stays(table)


@pytest.mark.parametrize(
    "span", [np.timedelta64(5, "Y"), np.timedelta64(5, "ns"), dt.timedelta(5), dt.date(2020, 1, 1)]
)
@pytest.mark.parametrize(
    ("method", "options", "argument"),
    [
        ("length_of_stay", {}, "tau"),
        ("length_of_stay", {"tau": 9}, "s"),
        ("waiting_time_summary", {}, "tau"),
        ("state_occupation", {}, "times"),
        ("census", {}, "times"),
        ("markov_test", {}, "landmarks"),
    ],
)
def test_a_span_or_a_date_as_an_argument_asks_for_a_number(span, method, options, argument):
    with refused(f"{argument} must be a number in the stays' unit", TypeError):
        getattr(stays((1, "a", "b", 0, 1)).lazy().ms, method)(**options, **{argument: span})


def test_arrays_of_spans_are_refused_too():
    for times in (np.array([1, 2], "timedelta64[D]"), pl.Series([dt.timedelta(1)])):
        with refused("in the stays' unit", TypeError):
            stays((1, "a", "b", 0, 1)).ms.state_occupation(times=times)


def test_serial_days_without_their_format_draw_a_warning():
    table = stays((1, "a", "b", 44227, 44230))
    with warned("date_format='excel'"):
        table.ms.from_stays()
    assert table.ms.from_stays(origin=0).equals(table)


def test_a_time_of_day_is_a_duration_since_midnight(wait):
    assert wait([dt.time(6)], [dt.timedelta(hours=30)]) == 1
    with warned("pass midnight"):
        assert wait([dt.time(6)], [dt.time(18)]) == 0.5


def test_nanoseconds_in_a_file_are_kept(tmp_path):
    rows = ["1,2020-01-01 00:00:00.0000002,b", "1,2020-01-01 00:00:00.0000001,a"]
    (path := tmp_path / "log.csv").write_text("\n".join(["id,time,state", *rows]))
    assert polars_ms.read(path).ms.from_events(absorbing="b").collect()["to_state"].item() == "b"


@pytest.mark.parametrize("layout", [_from_stays, _from_intervals, _from_events])
@pytest.mark.parametrize("form", [None, "%d/%m/%y"])
def test_today_as_the_origin_is_clean_but_births_after_the_records_are_not(layout, form):
    today, days = dt.date.today(), pl.col("start", "stop")
    table = pl.DataFrame({"id": [1, 2], "start": [-9, -5], "stop": [-7, -2]})
    table = table.with_columns((today + pl.duration(days=days)).name.keep(), today=today)
    table = table.with_columns(days.dt.to_string(form)) if form else table
    for rows, origin in [(table, today), (table, "today"), (table.head(1), today)]:
        result = layout(rows, origin=origin, date_format=form)
        assert result.select(days).rows() == [(-9, -7), (-5, -2)][: len(rows)]
    with (refused if form else warned)("century"):
        layout(table, origin=pl.col("today") - pl.duration(days="id"), date_format=form)


@pytest.mark.parametrize("dtype", [pl.Int64, pl.Float64, pl.String])
def test_a_unit_for_numbers_is_not_ignored_in_silence(wait, dtype):
    start, stop = pl.Series([0]).cast(dtype), pl.Series([48]).cast(dtype)
    with warned("unit='h' was ignored.*numbers keep their own unit"):
        assert wait(start, stop, unit="h") == 48
    assert wait(start, stop) == 48


def test_a_date_format_for_typed_times_is_not_ignored_in_silence(wait):
    for start in (dt.date(2020, 1, 2), dt.timedelta(0)):
        with warned("date_format='%d/%m/%Y' was ignored"):
            assert wait([start], [start + dt.timedelta(3)], date_format="%d/%m/%Y") == 3
    assert wait([dt.date(2020, 1, 2)], ["05/01/2020"], date_format="%d/%m/%Y", unit="h") == 72


def test_an_ignored_unit_is_told_once_when_rows_are_read():
    table = stays((1, "a", "b", 0, 1), (2, "a", "b", 0, 2))
    for source in (table.lazy().ms, polars_ms.partitioned(table.partition_by("id"))):
        query = source.from_stays(unit="h")
        with warned("was ignored.*the times.$"):
            assert query.collect()["stop"].to_list() == [1, 2]
