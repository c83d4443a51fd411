"""Status codes, ties and ends of follow-up that could be misread."""

import datetime as dt
import re

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import refused, stays, strict, warned

from polars_ms import EstimateWarning

pytestmark = strict
DEAD = {"id": None, "initial": "well", "states": {"dead": ("t", "d")}, "absorbing": "dead"}


def log(*rows, **columns):
    frame = pl.DataFrame([(1, *row) for row in rows], ["id", "time", "state"], orient="row")
    return frame.with_columns(pl.Series(name, values) for name, values in columns.items())


def outcomes(values, **options):
    table = pl.DataFrame({"time": range(1, len(values) + 1), "event": values})
    return table.ms.from_stays(id=None, initial="well", **options)["to_state"].to_list()


def test_end_cuts_a_status_short_but_never_lengthens_it():
    wide = pl.DataFrame({"t": [2, 12, 5, None], "d": [0, 0, 1, None]})
    assert wide.ms.from_wide(**DEAD, end=9)["stop"].to_list() == [2, 9, 5, 9]
    ill = wide.head(1).with_columns(seen=7, ill=0)
    both = DEAD | {"states": {"ill": ("seen", "ill"), "dead": ("t", "d")}}
    assert ill.ms.from_wide(**both, end=9)["stop"].to_list() == [2]
    with warned("name its state in absorbing="):
        wide.head(1).ms.from_wide(**DEAD | {"absorbing": None}, end=9)


@pytest.mark.parametrize("name", ["CNSR", "cnsr", "OS_CNSR", "Censored"])
@pytest.mark.parametrize("dtype", [pl.Int64, pl.Float64, pl.String])
def test_a_numeric_censoring_flag_draws_a_warning(name, dtype):
    wide = pl.DataFrame({"t": [2, 3], name: [0, 1]}).cast({name: dtype})
    for status in (name, pl.col(name)):
        with warned("0 is the event"):
            wide.ms.from_wide(**DEAD | {"states": {"dead": ("t", status)}})
    with warned("0 is the event.*censored=1"):
        wide.ms.from_stays(id=None, initial="a", start=None, stop="t", to_state=name, censored=0)


def test_a_boolean_or_an_expression_is_taken_at_its_word():
    wide = pl.DataFrame({"t": [2, 3], "CNSR": [0, 1]})
    event = DEAD | {"states": {"dead": ("t", pl.col("CNSR") == 0)}}
    assert wide.ms.from_wide(**event)["to_state"].to_list() == ["dead", None]
    flagged = wide.cast({"CNSR": pl.Boolean})
    assert len(flagged.ms.from_wide(**DEAD | {"states": {"dead": ("t", "CNSR")}})) == 2


@pytest.mark.parametrize(
    ("values", "found"),
    [(["Alive", "Dead"], "'Alive', 'Dead'"), ([1, 2], "'1', '2'"), (["Dead"], "'Dead'")],
)
def test_a_censoring_code_that_matches_nothing_is_named(values, found):
    with warned(f"censored='0' matches nothing. The values found are {found}"):
        outcomes(values, censored=0)


def test_a_study_without_censoring_is_clean():
    assert outcomes([1, 1], censored=0) == [1, 1]


def test_a_log_whose_codes_match_nothing_is_named():
    with warned("censored='0' matches nothing"):
        log((0, "ward"), (2, "Alive")).ms.from_events(censored=0, end=9)
    with warned("absorbing='1' matches nothing"):
        log((0, "ward"), (2, "Dead")).ms.from_events(absorbing=1, end=9)


@pytest.mark.parametrize(
    ("values", "code"), [([0, 1, 2], "0"), ([0.0, 1.0], "0"), ([False, True], "False")]
)
def test_an_undeclared_zero_points_to_censored(values, code):
    with warned(f"censored={code}"):
        outcomes(values)
    with warned(f"censored={code}"):
        stays(*((i, "well", v, 0, 1) for i, v in enumerate(values))).ms.state_occupation()


def test_zero_is_a_real_state_where_censoring_is_null():
    assert outcomes([0, 1, None]) == [0, 1, None]


def test_a_missing_status_beside_a_censoring_code_is_counted():
    with warned(r"2 rows of 2 subjects \(id 2, 3\).*missing"):
        assert outcomes([1, 0, None, None], censored=0) == [1, None, None, None]
    split = stays((1, "a", None, 0, 1), (1, "a", "cens", 1, 2))
    assert len(split.ms.from_stays(censored="cens")) == 2


def test_an_end_for_each_row_points_to_from_intervals():
    with warned("from_intervals"):
        log((0, "ICU"), (100, "ICU"), out=[2, 103]).ms.from_events(end="out")
    for out in ([103, 103], [None, 103]):
        assert len(log((0, "ICU"), (100, "ward"), out=out).ms.from_events(end="out")) == 2


def test_tied_absorbing_states_point_to_priority():
    tied = log((0, "ward"), (4, "home"), (4, "dead"))
    wide = pl.DataFrame({"id": 1, "home": 4, "dead": 4})
    endpoints = pl.DataFrame({"id": 1, "endpoint": ["home", "dead"], "time": 4, "status": 1})
    named = {"initial": "ward", "states": {"home": "home", "dead": "dead"}}
    for layout, options in [
        (tied.ms.from_events, {}),
        (wide.ms.from_wide, named),
        (endpoints.ms.from_endpoints, named),
    ]:
        options = {"absorbing": ["home", "dead"], **options}
        with warned("tie.*'home' and 'dead'.*priority="):
            assert layout(**options)["to_state"].to_list() == ["home"]
        assert layout(**options, priority=["dead"]).rows() == [(1, "ward", "dead", 0, 4)]
    with refused("'ded' is not in absorbing. Did you mean 'dead'", ValueError):
        tied.ms.from_events(absorbing="dead", priority="ded")


def test_priority_puts_a_death_before_a_censoring_that_ties():
    tied, options = (
        log((0, "ward"), (4, "lost"), (4, "dead")),
        {"absorbing": "dead", "censored": "lost"},
    )
    with warned("priority="):
        tied.ms.from_events(**options)
    assert tied.ms.from_events(**options, priority="dead")["to_state"].to_list() == ["dead"]


def test_a_death_known_by_its_date_moves_up_to_the_last_record():
    admitted, moved, died = (dt.datetime(2020, 1, d, h) for d, h in ((1, 14), (3, 14), (3, 0)))
    events = log((admitted, "ward"), (moved, "ICU"), (died, "dead"))
    wide = pl.DataFrame({"id": 1, "in": admitted, "ICU": moved, "dead": died.date()})
    named = {"initial": "ward", "states": {"ICU": "ICU", "dead": "dead"}, "origin": "in"}
    for layout, options in [(events.ms.from_events, {}), (wide.ms.from_wide, named)]:
        with warned("left out.*tolerance=1"):
            assert layout(absorbing="dead", **options)["to_state"].to_list() == ["dead"]
        with pytest.warns(EstimateWarning) as caught:  # A wide table also tells of the tie.
            result = layout(absorbing="dead", tolerance=1, **options)
        *ties, moved_up = (str(item.message) for item in caught)
        assert re.search("moved up.*tolerance=", moved_up)
        assert ["ties with absorption" in text for text in ties] == [True] * (options is named)
        assert [row[1:5] for row in result.rows()] == [("ward", "ICU", 0, 2), ("ICU", "dead", 2, 2)]
        with warned("left out"):
            assert len(layout(absorbing="dead", tolerance=0.5, **options)) == 1


def test_a_death_on_the_day_of_admission_is_kept_with_a_tolerance():
    wide = pl.DataFrame({"in": dt.datetime(2020, 1, 1, 14), "t": dt.date(2020, 1, 1), "d": 1})
    with refused("before the origin.*tolerance=1"):
        wide.ms.from_wide(**DEAD, origin="in")
    with warned("moved up"):
        assert wide.ms.from_wide(**DEAD, origin="in", tolerance=1).row(0)[:5] == (
            0,
            "well",
            "dead",
            0,
            0,
        )


@pytest.mark.parametrize("unit", ["s", "m", "h", "d", "w", "mo", "y"])
def test_the_advised_tolerance_is_one_day_in_every_unit(unit):
    def outcome(hours, **options):
        died = dt.datetime(2020, 1, 3)
        rows = (dt.datetime(2020, 1, 1), "ward"), (died + dt.timedelta(hours=hours), "ICU")
        return log(*rows, (died, "dead")).ms.from_events(absorbing="dead", unit=unit, **options)

    with pytest.warns(match="left out") as caught:
        outcome(23.999)
    advised = float(re.search(r"tolerance=([\d.]+)", str(caught[0].message))[1])
    with warned("moved up"):
        assert outcome(23.999, tolerance=advised)["to_state"].to_list() == ["ICU", "dead"]
    with warned("left out"):
        assert outcome(24.2, tolerance=advised)["to_state"].to_list() == ["dead"]


def test_no_tolerance_is_guessed_for_numbers():
    with warned("left out.*tolerance= of one day, written in the times' own unit"):
        log((60.0, "well"), (70.1, "dead"), (71.0, "ill")).ms.from_events(absorbing="dead")
    with refused("before the origin.*tolerance= of one day"):
        pl.DataFrame({"in": 60.5, "t": 60.0, "d": 1}).ms.from_wide(**DEAD, origin="in")


def test_a_wide_table_takes_a_composite_endpoint():
    wide = pl.DataFrame({"pfs": [3, 5], "t": [5, 5], "d": [1, 1]})
    options = DEAD | {"states": {"ill": "pfs", "dead": ("t", "d")}}
    assert wide.ms.from_wide(**options, composite="ill")["to_state"].to_list() == [
        "ill",
        "dead",
        "dead",
    ]
    with warned("composite='ill'"):
        assert len(wide.ms.from_wide(**options)) == 4


def test_counted_rows_act_as_repeated_rows_with_distinct_ids():
    table = pl.DataFrame({"t": [1, 2, 3, 4], "d": [1, 0, 1, 1], "n": [3, 2, 0, 4]})
    repeated = table.select(pl.col("t", "d").repeat_by("n").explode(empty_as_null=False))
    expected = repeated.ms.from_wide(**DEAD)
    assert table.ms.from_wide(**DEAD, count="n").equals(expected)
    histories = stays((7, "a", "b", 0, 1), (7, "b", None, 1, 3), (8, "a", "c", 0, 2), n=[2, 2, 1])
    copies = pl.concat([histories, histories.head(2).with_columns(id=pl.lit(9, pl.Int64))])
    counted = histories.ms.from_stays(count="n")
    assert sorted(set(counted["id"])) == ["7#1", "7#2", "8#1"]
    assert_frame_equal(counted.ms.state_occupation(), copies.ms.state_occupation())


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1.5, 1.5], "whole number"),
        ([-1, -1], "whole number"),
        ([None, 1], "whole number"),
        ([1, 2], "changes within a subject"),
        ([10**12] * 2, "limit is 100,000,000"),
        (["1", "1"], "not numbers"),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with refused(message):
        stays((7, "a", "b", 0, 1), (7, "b", None, 1, 3), n=counts).ms.from_stays(count="n")


@pytest.mark.parametrize("missing", [None, float("nan")])
def test_a_null_status_is_named(missing):
    rows = pl.DataFrame({"id": [1, 2], "t": [1, 2], "d": [1, missing]}, strict=False)
    died = pl.when(pl.col("d").fill_nan(None) == 1).then(True).when(pl.col("d") == 0).then(False)
    for status in ("d", died):
        message = r"\(id 2\): The status from 'd' is null. Fill in the missing value"
        with refused(message):
            rows.ms.from_wide(**DEAD | {"id": "id", "states": {"dead": ("t", status)}})
        with refused(message):
            rows.ms.from_endpoints(time="t", status=status)
    long = rows.with_columns(**{"from": 1}, to=2, Tstart=0, Tstop="t", status="d")
    with refused(r"\(id 2\): status is null"):
        long.ms.from_msdata()
