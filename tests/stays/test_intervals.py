"""Transfer tables: a row for each state, with a time in and a time out."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, refused, shuffled, strict, warned

import polars_ms

pytestmark = strict


def table(*rows, **columns):
    names = ["id", "state", "start", "stop"]
    frame = pl.DataFrame(rows, names, orient="row", infer_schema_length=None)
    return frame.with_columns(pl.Series(name, values) for name, values in columns.items())


def history(*rows, **options):
    """One subject's rows, and stays, without the id."""
    stays = table(*((1, *row) for row in rows)).ms.from_intervals(**{"then": "home", **options})
    assert stays.ms.check().is_empty()
    return stays.drop("id").rows()


def test_rows_link_up_and_the_last_ends_in_the_outcome():
    assert history(("ICU", 2, 5), ("ward", 0, 2)) == [("ward", "ICU", 0, 2), ("ICU", "home", 2, 5)]
    assert history(("ward", 0, 2), then=None, end=9) == [("ward", None, 0, 2)]


def test_the_outcome_is_read_on_the_last_row():
    rows = table(
        (1, "ward", 0, 2), (1, "ICU", 2, 3), (2, "ward", 0, 4), outcome=["x", "dead", None]
    )
    stays = rows.ms.from_intervals(then=pl.col("outcome"))
    assert stays["to_state"].to_list() == ["ICU", "dead", None]
    with warned(r"use pl\.col"):
        rows.ms.from_intervals(then="outcome")


def test_repeats_of_a_state_are_one_visit():
    rows = table((1, "ICU", 0, 2), (1, "ICU", 2, 2), (1, "ICU", 2, 5), bed=[7, 8, 9])
    stays = rows.ms.from_intervals(then="home")
    assert stays.rows() == [(1, "ICU", None, 0, 2, 7), (1, "ICU", "home", 2, 5, 9)]
    assert stays.ms.risk_sets().rows() == [("ICU", 5, 1, 1, 0)]


@pytest.mark.parametrize("still_there", [None, float("inf"), float("nan")])
def test_an_open_stay_is_censored_at_the_end(still_there):
    rows = [("ward", 0.0, 2.0), ("ICU", 2.0, still_there)]
    assert history(*rows, end=9)[-1] == ("ICU", None, 2, 9)
    with refused("still open.*Give end="):
        history(*rows)
    with refused("starts after the end"):
        history(*rows, end=1)


def test_readmissions_pass_through_the_state_between():
    rows = [("ward", 0, 2), ("ward", 10, 13)]
    assert history(*rows, between="home", end=20) == [
        ("ward", "home", 0, 2),
        ("home", "ward", 2, 10),
        ("ward", "home", 10, 13),
        ("home", None, 13, 20),
    ]
    assert history(*rows, between="home", then="dead")[-1] == ("ward", "dead", 10, 13)
    with refused("not final.*Give end="):
        history(*rows, between="home")
    with refused(r"\(id 1\).*gap.*up to 8 .*between="):
        history(*rows)


def test_absorbing_states_are_found_in_the_whole_study_or_exactly_as_given():
    rows = table((1, "ward", 0, 2), (2, "ICU", 0, 3), then=["ICU", "dead"])
    options = {"then": pl.col("then"), "end": 9}
    assert rows.ms.from_intervals(**options).select("from_state", "to_state", "stop").rows() == [
        ("ward", "ICU", 2),
        ("ICU", None, 9),
        ("ICU", "dead", 3),
    ]
    assert history(("ward", 0, 2), absorbing="dead", end=9)[-1] == ("home", None, 2, 9)
    assert history(("ward", 0, 2), then="ward", end=9) == [
        ("ward", None, 0, 2),
        ("ward", None, 2, 9),
    ]


def test_a_row_in_an_absorbing_state_ends_the_history():
    assert history(("ward", 0, 2), ("dead", 2, None), absorbing="dead") == [("ward", "dead", 0, 2)]
    with warned("after absorption"):
        stays = history(("ward", 0, 2), ("dead", 2, 3), ("ward", 3, 4), absorbing="dead")
    assert stays == [("ward", "dead", 0, 2)]
    for overlaps, stop in (("later", 2), ("earlier", 5)):
        with warned("overlap"):
            stays = history(("ward", 0, 5), ("dead", 2, 2), absorbing="dead", overlaps=overlaps)
        assert stays == [("ward", "dead", 0, stop)]


def test_small_gaps_and_overlaps_move_the_earlier_stop_in_one_warning():
    rows = [("a", 0, 1.9), ("b", 2, 4.1), ("c", 4, 5.0), ("d", 4.5, 6.0)]
    with warned("2 rows of 1 subject.*within tolerance=.*1 row .* to the later row"):
        stays = history(*rows, tolerance=0.1, overlaps="later")
    assert [stay[2:] for stay in stays] == [(0, 2), (2, 4), (4, 4.5), (4.5, 6)]
    with refused("overlap, by up to 0.5"):
        history(*rows, tolerance=0.1)


def test_rounding_error_is_no_gap():
    assert len(history(("a", 0.0, 0.1 + 0.2), ("b", 0.3, 1.0))) == 2


def test_the_tolerance_is_in_the_unit():
    noon = dt.datetime(2020, 1, 1, 12)
    at = [noon + dt.timedelta(minutes=m) for m in (0, 55, 60, 180)]
    rows = [("a", at[0], at[1]), ("b", at[2], at[3])]
    with warned("within tolerance="):
        assert history(*rows, unit="m", tolerance=5) == [("a", "b", 0, 60), ("b", "home", 60, 180)]
    with refused("up to 5 "):
        history(*rows, unit="m", tolerance=4.9)


def test_a_row_resumes_after_one_inside_it():
    rows = [("ward", 0, 10), ("ICU", 2, 5)]
    with warned("to the later row"):
        assert history(*rows, overlaps="later") == [
            ("ward", "ICU", 0, 2),
            ("ICU", "ward", 2, 5),
            ("ward", "home", 5, 10),
        ]
    with warned("to the earlier row"):
        assert history(*rows, overlaps="earlier") == [("ward", "home", 0, 10)]


def test_a_missing_stop_inside_a_history_is_not_an_open_stay():
    rows = [("ward", 0, None), ("ICU", 2, 5)]
    with refused("no stop, but another follows"):
        history(*rows, end=9)
    with warned("missing stop"):
        assert history(*rows, overlaps="later")[0] == ("ward", "ICU", 0, 2)


def test_time_after_the_end_is_cut_off():
    with warned("after end="):
        assert history(("ward", 0, 4), ("ICU", 4, 8), ("ward", 8, 9), end=6) == [
            ("ward", "ICU", 0, 4),
            ("ICU", None, 4, 6),
        ]
    with warned("after end="):
        stays = history(("ward", 0, 4), ("ward", 8, 9), between="home", then="dead", end=6)
    assert stays == [("ward", "home", 0, 4), ("home", None, 4, 6)]


@pytest.mark.parametrize("overlaps", ["later", "earlier"])
@given(st.integers(0, 10**6))
def test_every_moment_is_in_the_state_of_the_row_that_holds_it(overlaps, seed):
    rng, rows = np.random.default_rng(seed), []
    for subject in range(30):
        for start in rng.choice(20, rng.integers(1, 7), replace=False).tolist():
            rows.append(
                (subject, str(rng.choice(list("abc"))), start, start + int(rng.integers(9)))
            )
    with warned(f"to the {overlaps} row"):
        stays = shuffled(table(*rows), seed).ms.from_intervals(
            then="out", between="out", overlaps=overlaps, end=30
        )
    assert stays.ms.check().is_empty()
    found = {(i, t): state for i, state, _, a, b in stays.rows() for t in range(a, b)}
    expected = {}
    for subject in range(30):
        own = sorted((row for row in rows if row[0] == subject), key=lambda row: row[2])
        for t in range(own[0][2], 30):
            holding = [state for _, state, start, stop in own if start <= t < stop] or ["out"]
            expected[subject, t] = holding[-1 if overlaps == "later" else 0]
    assert found == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, "a", None, 2), (2, "a", 0, 2)], "start.* is null"),
        ([(1, "a", 3, 2)], "is before the start"),
        ([(1, " ", 0, 2)], "null or blank"),
        ([(None, "a", 0, 2), (1, "a", 0, 2)], "id is null"),
        ([(1, "a", 0, 2), (1, "a", 0, 2)], r"\.unique\(\)"),
        ([(1, "Home", 0, 2)], "'home', 'Home'"),
    ],
)
def test_faults_are_refused_whatever_is_selected_later(rows, message):
    plan = table(*rows).with_columns(x=1).lazy().ms.from_intervals(then="home")
    with refused(message):
        plan.select("x").collect()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"overlaps": "last"}, ValueError, "Did you mean 'later'"),
        ({"tolerance": -1}, ValueError, "0 or more"),
        ({"tolerance": dt.timedelta(minutes=5)}, TypeError, "in the stays' unit"),
        ({"between": "home", "absorbing": "home"}, ValueError, "cannot be absorbing"),
        ({"date_format": "dd/mm/yyyy"}, ValueError, "not a format"),
        ({"then": pl.col("outcom")}, ValueError, "no column 'outcom'"),
    ],
)
def test_bad_arguments_raise_at_the_call(options, error, message):
    with refused(message, error):
        table((1, "a", 0, 1)).lazy().ms.from_intervals(**{"then": "home", **options})


def test_states_keep_their_type_where_the_others_allow_it():
    numbered = table((1, 1, 0, 2), (1, 2, 3, 4))
    assert numbered.ms.from_intervals(then=9, between=0)["to_state"].to_list() == [0, 2, 9]
    assert numbered.ms.from_intervals(then="x", between=0)["to_state"].to_list() == ["0", "2", "x"]
    ordered = table((1, "ward", 0, 2)).cast({"state": pl.Enum(["ward", "ICU"])})
    dtype = ordered.ms.from_intervals(then="home").schema["from_state"]
    assert dtype == pl.Enum(["ward", "ICU", "home"])


def test_each_row_may_be_a_subject_and_groups_may_reuse_ids():
    rows = table((1, "a", 0, 2), (1, "a", 0, 3), site=["n", "s"])
    assert rows.ms.from_intervals(then="b", by="site")["stop"].to_list() == [2, 3]
    stays = rows.ms.from_intervals(id=None, state=pl.lit("ICU"), then="b")
    assert stays.select("id", "from_state").rows() == [(0, "ICU"), (1, "ICU")]
    assert rows.clear().ms.from_intervals(then="b").columns == [*stays.columns[:5], "site"]


def test_a_scan_is_lazy_and_reads_only_the_columns_in_use(tmp_path):
    table((1, "a", 0, 2), arm=["x"], note=["y"], z=[1]).write_parquet(
        path := tmp_path / "t.parquet"
    )
    plan = pl.scan_parquet(path).ms.from_intervals(then="b").ms.transition_counts(by="arm")
    assert "PROJECT 5/7 COLUMNS" in plan.explain()
    assert plan.collect().rows() == [("x", "a", "b", 1)]


def test_a_log_and_its_intervals_give_the_same_stays():
    log = polars_ms.simulate.hospital_log(300)
    options = {"id": "patient", "state": "unit", "end": "2024-04-01"}
    after = pl.col("moved_at", "unit").shift(-1).over("patient").name.suffix("_next")
    rows = log.with_columns(after).filter(pl.col("unit").is_in(["ward", "ICU"]))
    stays = shuffled(rows).ms.from_intervals(
        start="moved_at", stop="moved_at_next", then=pl.col("unit_next"), **options
    )
    expected = log.ms.from_events(time="moved_at", absorbing=["home", "dead"], **options)
    close(stays.ms.state_occupation()["estimate"], expected.ms.state_occupation()["estimate"])


def test_outcomes_on_open_rows_are_not_lost_in_silence():
    stays, marks = [(1, "ICU", 0, 2), (2, "ICU", 0, 3)], [(1, "out", 2, None), (2, "out", 3, None)]
    outcome = pl.when(pl.col("id") == 1).then(pl.lit("dead")).otherwise(pl.lit("home"))
    with refused("Give end=, or filter out rows that only mark a discharge"):
        table(*stays, *marks).ms.from_intervals(then=outcome)
    with warned("then= gives 'dead', 'home' on last rows that have no stop"):
        table(*stays, *marks).ms.from_intervals(then=outcome, end=9)
    still_there = table(*stays, (3, "ICU", 0, None)).ms.from_intervals(then=outcome, end=9)
    assert still_there["to_state"].to_list() == ["dead", "home", None]
