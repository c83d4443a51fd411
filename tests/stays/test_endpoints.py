"""Trial endpoints: a row for each subject and endpoint."""

import datetime as dt
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import refused, shuffled, strict, warned

pytestmark = strict
EVENT = pl.col("CNSR") == 0
BOTH = {"states": {"progressed": "PFS", "dead": "OS"}, "absorbing": "dead", "status": EVENT}


def adtte(*rows, **columns):
    frame = pl.DataFrame(rows, ["USUBJID", "PARAMCD", "AVAL", "CNSR"], orient="row")
    return frame.with_columns(pl.Series(name, values) for name, values in columns.items())


def moves(stays):
    return stays.select("from_state", "to_state", "start", "stop").rows()


def both(pfs, os, **options):
    rows = adtte((1, "PFS", *pfs), (1, "OS", *os), (1, "DOR", None, 1))
    return moves(rows.ms.from_endpoints(**{**BOTH, "composite": "progressed", **options}))


def test_one_endpoint_needs_no_states():
    rows = adtte((1, "OS", 5, 0), (2, "OS", 7, 1), (3, "OS", 8, 2))
    expected = [("entry", "OS", 0, 5), ("entry", None, 0, 7), ("entry", None, 0, 8)]
    assert moves(rows.ms.from_endpoints(status=EVENT)) == expected
    for options in ({"absorbing": "dead"}, {"states": {"dead": "OS"}}):
        assert rows.ms.from_endpoints(status=EVENT, **options)["to_state"][0] == "dead"
    bare = pl.DataFrame({"time": [5, 7], "status": [2, 0]}).ms.from_endpoints(id=None)
    assert bare.rows() == [(0, "entry", "event", 0, 5), (1, "entry", None, 0, 7)]


def test_progression_free_and_overall_survival_together():
    assert both((4, 0), (9, 0)) == [("entry", "progressed", 0, 4), ("progressed", "dead", 4, 9)]
    assert both((4, 0), (9, 1)) == [("entry", "progressed", 0, 4), ("progressed", None, 4, 9)]
    assert both((9, 0), (9, 0)) == [("entry", "dead", 0, 9)]
    assert both((9, 1), (9, 1)) == [("entry", None, 0, 9)]
    assert both((9, 0), (9, 1)) == [("entry", "progressed", 0, 9), ("progressed", None, 9, 9)]
    assert both((9, 1), (9, 1), end=5) == [("entry", None, 0, 5)]
    assert both((9, 1), (9, 1), end=50) == [("entry", None, 0, 9)]


def test_a_tie_with_absorption_points_to_composite():
    with warned(r"\(id 1\).*composite='progressed'"):
        assert len(both((9, 0), (9, 0), composite=None)) == 2


def test_an_endpoint_censored_early_keeps_the_last_known_state():
    with warned("1 subject.*last known state"):
        assert both((3, 1), (9, 0)) == [("entry", "dead", 0, 9)]


def test_missing_rows_are_counted():
    complete = [(1, "PFS", 2, 0), (1, "OS", 3, 0)]
    for row, message in [
        ((2, "PFS", 5, 0), "no row for 'OS'"),
        ((2, "OS", 5, 0), "last known state"),
        ((2, "DOR", 5, 0), "was left out"),
    ]:
        with warned(rf"\(id 2\).*{message}"):
            adtte(*complete, row).ms.from_endpoints(**BOTH)


def test_a_censoring_flag_is_not_taken_for_a_status_in_silence():
    rows = adtte((1, "OS", 5, 0), (2, "OS", 7, 1))
    with warned(r"0 is the event.*pl.col\('CNSR'\) == 0"):
        rows.ms.from_endpoints(status="cnsr".upper())
    with refused(r"status=pl.col\('CNSR'\) == 0"):
        rows.ms.from_endpoints()
    with warned("never 0"):
        rows.ms.from_endpoints(status=(pl.col("CNSR") + 1).alias("vital"))


def test_columns_that_differ_between_endpoints_become_null():
    rows = adtte(
        (1, "PFS", 4, 0),
        (1, "OS", 9, 0),
        (1, "DOR", 1, 0),
        arm=["A", "A", "B"],
        text=["p", "o", "d"],
        age=[None, 61, None],
    )
    assert rows.ms.from_endpoints(**BOTH).select("arm", "text", "age").row(0) == ("A", None, 61)


def test_dates_count_from_the_origin():
    day = [dt.date(2020, 1, d) for d in (1, 5, 10)]
    rows = adtte((1, "PFS", day[1], 0), (1, "OS", day[2], 0), STARTDT=[day[0]] * 2)
    assert rows.ms.from_endpoints(**BOTH, origin="STARTDT")["stop"].to_list() == [4, 9]
    with refused("Give origin="):
        rows.ms.from_endpoints(**BOTH)
    with refused("differs between a subject's endpoints"):
        rows.with_columns(STARTDT=pl.Series(day[:2])).ms.from_endpoints(**BOTH, origin="STARTDT")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, "PFS", 1, 0), (1, "OS", 2, 0)], {"status": EVENT}, "'OS', 'PFS'.*states="),
        ([(1, "PFS", 1, 0), (1, "OSS", 2, 0)], BOTH, "no code 'OS'. Did you mean 'OSS'"),
        ([(1, "PFS", 1, 0), (1, "OS", 2, 0), (2, "os", 2, 0)], BOTH, "'OS', 'os'"),
        ([(1, "PFS", 1, 0), (1, "OS", 2, 0), (1, "OS", 3, 0)], BOTH, "two rows for one endpoint"),
        ([(1, "PFS", 1, 0), (1, "OS", None, 0)], BOTH, "'AVAL' is null"),
        ([(1, "PFS", 1, 0), (1, "OS", 2, None)], BOTH, "'CNSR' is null"),
        ([(1, "PFS", 1, 0), (1, "OS", 2, 0), (1, None, 2, 0)], BOTH, "null or blank"),
        ([(1, "PFS", -1, 0), (1, "OS", 2, 0)], BOTH, "before the origin"),
        ([(1, "OS", 2, "0")], {"status": EVENT}, "Check the types"),
    ],
)
def test_faulty_endpoints_are_refused(rows, options, message):
    with refused(message):
        adtte(*rows).ms.from_endpoints(**options)


def test_a_forgotten_absorbing_state_draws_a_warning():
    rows = adtte(*((i, code, t, 0) for i in range(6) for code, t in (("PFS", 1), ("OS", 2))))
    with warned("Nobody ever leaves 'dead'"):
        rows.ms.from_endpoints(states=BOTH["states"], status=EVENT)


@given(st.integers(0, 10**6))
def test_endpoints_derived_from_true_histories_give_them_back(seed):
    rng, rows, expected = np.random.default_rng(seed), [], []
    for i in range(40):
        progression, death, lost = rng.choice(np.arange(1, 12), 3, replace=False).tolist()
        first, seen = min(progression, death), min(death, lost)
        rows += [
            (i, "PFS", min(first, lost), int(lost < first)),
            (i, "OS", seen, int(lost < death)),
        ]
        last = "dead" if death < lost else None
        if progression < seen:
            expected.append((i, "entry", "progressed", 0, progression))
            expected.append((i, "progressed", last, progression, seen))
        else:
            expected.append((i, "entry", last, 0, seen))
    stays = shuffled(adtte(*rows), seed).ms.from_endpoints(**BOTH, composite="progressed")
    assert stays.drop("CNSR").rows() == expected


def test_a_label_typed_in_two_ways_on_a_subjects_rows_is_kept():
    rows = adtte((1, "PFS", 3, 0), (1, "OS", 5, 0), arm=["Active", "ACTIVE "])
    assert rows.ms.from_endpoints(**BOTH)["arm"].to_list() == ["Active", "Active"]


def test_a_status_expression_that_does_not_fit_the_column_is_refused_at_the_call():
    rows = adtte((1, "OS", 5, "0"), (2, "OS", 7, "(flag)")).lazy()
    with refused("expression for status does not fit"):
        rows.ms.from_endpoints(status=EVENT)


@pytest.mark.parametrize("dtype", [pl.Int64, pl.Float64, pl.String])
def test_pooled_events_draw_advice_that_works_as_typed(dtype):
    rows = pl.DataFrame({"id": [1, 2, 3], "time": 5, "status": [0, 1, 2]}).cast({"status": dtype})
    with pytest.warns(match="codes '1', '2', which were pooled") as caught:
        assert rows.ms.from_endpoints()["to_state"].to_list() == [None, "event", "event"]
    one, each = re.search(r"give (.*)\. If.* with (.*)\.$", str(caught[0].message)).groups()
    names = {"rows": rows, "pl": pl}
    assert eval(f"rows{each}", names)["to_state"].to_list() == [None, "event 1", "event 2"]
    assert eval(f"rows.ms.from_endpoints({one})", names)["to_state"].count() == 2


def test_each_endpoint_may_have_its_own_code_for_an_event():
    rows = adtte((1, "PFS", 1, 1), (1, "OS", 2, 2), (2, "PFS", 3, 0), (2, "OS", 3, 0))
    options = BOTH | {"status": pl.col("CNSR").alias("code")}
    assert rows.ms.from_endpoints(**options)["to_state"].to_list() == ["progressed", "dead", None]
    with warned("'1', '2' for 'OS'.*an endpoint of its own"):
        pl.concat([rows, adtte((3, "PFS", 3, 0), (3, "OS", 3, 1))]).ms.from_endpoints(**options)
