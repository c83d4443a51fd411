"""Faults in a stays table: check() lists them, and the estimators refuse exactly those."""

import datetime as dt
import math

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from methods import cohort
from support import quiet, shuffled, stays

from polars_ms import Censoring, DataError, EstimateWarning

GOOD = [(7, "a", "b", 0.0, 2.0), (7, "b", "c", 2.0, 5.0)]
FAULTS = {
    "gap": [(1, "a", "b", 0.0, 1.0), (1, "b", "c", 2.0, 3.0)],
    "overlap": [(1, "a", "b", 0.0, 2.0), (1, "b", "c", 1.0, 3.0)],
    "duplicate": [(1, "a", "c", 0.0, 2.0), (1, "a", "c", 0.0, 2.0)],
    "stop_before_start": [(1, "a", "c", 3.0, 2.0)],
    "state_mismatch": [(1, "a", "b", 0.0, 1.0), (1, "a", "c", 1.0, 3.0)],
    "self_transition": [(1, "a", "a", 0.0, 1.0)],
    "null_state": [(1, " ", "c", 0.0, 1.0)],
}


@pytest.mark.parametrize("problem", FAULTS)
def test_each_fault_is_listed_with_its_row_and_refused(problem):
    data = stays(*GOOD, *FAULTS[problem])
    assert data.ms.check().select("id", "row", "problem").rows() == [(1, len(data) - 1, problem)]
    with pytest.raises(DataError, match=rf"\[{problem}\] 1 subject \(id 1\)"):
        data.ms.state_occupation()


def test_every_fault_is_listed_at_once():
    rows = [(k, *row[1:]) for k, problem in enumerate(FAULTS) for row in FAULTS[problem]]
    assert shuffled(stays(*rows)).ms.check().sort("id")["problem"].to_list() == list(FAULTS)


def test_a_long_stay_overlaps_all_that_it_covers():
    data = stays((1, "a", None, 0, 9), (1, "a", None, 1, 2), (1, "a", None, 2, 3))
    assert data.ms.check()["problem"].to_list() == ["overlap", "overlap"]


@quiet
@given(
    st.integers(0, 19),
    st.sampled_from(["id", "from_state", "to_state", "start", "stop"]),
    st.integers(0, 19) | st.none(),
)
def test_estimators_refuse_exactly_what_check_lists(row, column, source):
    data = cohort(n=12)
    data = data.with_columns(
        data[column].clone().scatter(row, None if source is None else data[column][source])
    )
    problems = set(data.ms.check()["problem"])
    if problems:
        with pytest.raises(DataError) as caught:
            data.ms.state_occupation()
        assert {
            line[1:].partition("]")[0] for line in str(caught.value).splitlines()[:-1]
        } == problems
    else:
        assert data.ms.state_occupation()["estimate"].is_between(0, 1).all()


@pytest.mark.parametrize("value", [None, math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("place", [3, 4])
def test_times_must_be_finite(value, place):
    row = [1, "a", None, 0.0, 1.0]
    row[place] = value
    with pytest.raises(DataError, match=r"\[bad_time\] 1 subject \(id 1\)"):
        stays(*GOOD, tuple(row)).ms.waiting_time_cdf()


def test_null_ids_are_refused_by_row():
    with pytest.raises(DataError, match=r"\[null_id\] 1 row \(row 2\)"):
        stays(*GOOD, (None, "a", None, 0.0, 1.0)).ms.waiting_time_cdf()


@pytest.mark.parametrize(
    ("values", "options", "problem"),
    [
        ([-1.0, -1.0], {"weights": "v"}, "bad_weight"),
        ([math.nan, None], {"weights": "v"}, "bad_weight"),
        ([1, 2], {"weights": "v"}, "varying_weight"),
        ([1, 2], {"cluster": "v"}, "varying_cluster"),
        ([None, None], {"cluster": "v"}, "null_cluster"),
        ([1.0, None], {"censoring": Censoring(covariates="v")}, "null_covariate"),
        (["x", "y"], {"by": "v"}, "changing_group"),
        (["x", None], {"by": "v"}, "changing_group"),
    ],
)
def test_columns_with_a_role_are_checked(values, options, problem):
    data = stays(*GOOD, v=values)
    assert problem in data.ms.check(**options)["problem"]
    with pytest.raises(DataError, match=rf"\[{problem}\] 1 subject \(id 7\): .*'v'"):
        data.ms.waiting_time_cdf(**options)


def test_a_group_that_changes_along_a_history_is_named():
    data = stays(*GOOD, (8, "a", None, 0.0, 1.0), arm=[0, 1, 0])
    with pytest.raises(DataError, match="group column 'arm' changes along one history"):
        data.ms.length_of_stay_test(group="arm", tau=1)


def test_spellings_of_one_state_are_named():
    data = stays((1, "ICU", "home", 0, 1), (2, "icu", "home", 0, 1), (3, "ICU ", None, 0, 1))
    with pytest.raises(DataError, match="'ICU', 'ICU ', 'icu'"):
        data.ms.transition_counts()


@pytest.mark.parametrize("word", ["censored", "cens", "NA"])
def test_an_undeclared_censoring_word_draws_a_warning(word):
    data = stays((1, "a", word, 0, 1), (2, "a", "b", 0, 2))
    for method in (data.ms.waiting_time_cdf, data.ms.from_stays):
        with pytest.warns(EstimateWarning, match=f"censored='{word}'"):
            method()
    assert data.ms.from_stays(censored=word)["to_state"].to_list() == [None, "b"]


def test_a_blank_destination_is_no_transition():
    data = stays((1, "a", "", 0, 1), (2, "a", "b", 0, 2), (3, "a", " ", 0, 3))
    assert data.ms.transition_counts().rows() == [("a", "b", 1), ("a", None, 2)]


def test_state_zero_is_a_real_state():
    data = stays((1, 0, 1, 0, 1), (1, 1, 0, 1, 2), (1, 0, None, 2, 3))
    assert data.ms.waiting_time_cdf("1", times=1)["estimate"].item() == 1
    assert data.ms.state_occupation(0, times=2).select("state", "estimate").row(0) == ("0", 1)
    with pytest.raises(DataError, match="censored='0' is also a from_state"):
        data.ms.from_stays(censored=0)


def test_integer_states_with_nan_from_pandas_keep_their_names():
    data = stays((1, 1, 2.0, 0, 1), (1, 2, math.nan, 1, 2))
    assert data.ms.transition_counts().rows() == [("1", "2", 1), ("2", None, 1)]


def test_dates_passed_to_an_estimator_point_to_from_stays():
    with pytest.raises(DataError, match="from_stays"):
        stays((1, "a", "b", dt.date(2020, 1, 1), dt.date(2020, 1, 2))).lazy().ms.waiting_time_cdf()


def test_an_id_passed_as_the_state_is_refused_with_the_limit():
    data = pl.select(id=pl.int_range(200_000)).with_columns(
        from_state="id", to_state=None, start=0, stop=1
    )
    with pytest.raises(DataError, match="200,000 states, and the limit is 100"):
        data.ms.state_occupation()


def test_users_text_is_escaped_in_messages():
    with pytest.raises(DataError) as caught:
        stays(("{x}\x1b[2J\n", "a", "b", 2, 1)).ms.state_occupation()
    assert r"'{x}\x1b[2J\n'" in str(caught.value)
