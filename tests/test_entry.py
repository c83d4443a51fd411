"""Entry probabilities, from stays and from single inspections."""

import math

import literal
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import close, quiet, random_subjects, shuffled, stays

from polars_ms import DataError, EstimateWarning, simulate

both_methods = pytest.mark.parametrize("method", ["ple", "fre"])
TREE = simulate.SEVEN_STATES
SEEN = simulate.current_status(400, states=7)


def first_entry(subject, state, after):
    """When the subject enters the state, having visited `after`. None if it never visits that."""
    path = [(subject.rows[0].state, 0), *((row.to, row.stop) for row in subject.rows if row.to)]
    states = [name for name, _ in path]
    if after is not None and after not in states:
        return None
    rest = path if after is None else path[states.index(after) + 1 :]
    return next((time for name, time in rest if name == state), math.inf)


@both_methods
@pytest.mark.parametrize(
    ("state", "after"), [("c", "b"), ("a", "b"), ("b", "b"), ("d", "c"), ("b", None), ("e", None)]
)
@given(st.integers(0, 10**6))
def test_without_censoring_entry_is_the_empirical_proportion(method, state, after, seed):
    subjects = [s for s in random_subjects(seed, 200) if s.rows[-1].to in ("d", "e")]
    entered, weights = np.array(
        [(t, s.weight) for s in subjects if (t := first_entry(s, state, after)) is not None]
    ).T
    times = [0, 2, 5, 99]
    expected = np.array([np.average(entered <= t, weights=weights) for t in times])
    options = {"given": after, "method": method, "times": times, "weights": "w", "variance": None}
    ms = shuffled(literal.frame(subjects)).ms
    close(ms.entry_probability(state, **options)["estimate"], expected)
    close(
        ms.entry_probability(state, normalize=True, **options)["estimate"], expected / expected[-1]
    )


@both_methods
def test_a_censored_subject_counts_by_its_chance_of_the_visit(method):
    data = stays(
        (1, 0, 1, 0, 1),
        (1, 1, 3, 1, 2),
        (2, 0, None, 0, 2.5),
        (3, 0, 1, 0, 3),
        (3, 1, 4, 3, 5),
        (4, 0, 2, 0, 4),
    )
    # Subject 2 goes on to state 1 with chance 1/2, so 2.5 subjects ever visit it.
    result = data.ms.entry_probability(3, given=1, method=method, variance=None)
    assert result.select("state", "given", "time").rows() == [("3", "1", 0), ("3", "1", 2)]
    close(result["estimate"], [0, 1 / 2.5])


@quiet
@both_methods
@pytest.mark.parametrize("censoring", [None, "state"])
def test_censored_entry_probabilities_find_the_truth(method, censoring):
    options = {"given": "ill", "method": method, "times": [5, 10], "variance": None}
    censored = simulate.non_markov(20_000, censoring_rate=0.1).ms.entry_probability(
        "dead", censoring=censoring, **options
    )
    complete = simulate.non_markov(100_000, censoring_rate=1e-9, seed=1)
    died = complete.filter(pl.col("from_state").eq("ill").any().over("id"), to_state="dead")["stop"]
    close(censored["estimate"], [(died <= t).mean() for t in (5, 10)], 0.015)


def test_a_state_that_cannot_follow_is_refused(bmt):
    with pytest.raises(DataError, match="No path in the data leads from 'cGVHD' to 'transplant'"):
        bmt.ms.entry_probability("transplant", given="cGVHD")


def entry(data=SEEN, state=5, **options):
    return data.ms.current_status_entry_probability(
        state, **{"given": 1, "tree": TREE, "n_resamples": 40, **options}
    )


@quiet
@given(st.integers(0, 10**6), st.sampled_from([30, 300]), st.sampled_from([0, 1, 9]))
def test_current_status_estimates_are_probabilities(seed, n, decimals):
    seen = simulate.current_status(n, states=7, seed=seed).with_columns(
        pl.col("time").round(decimals)
    )
    occupation = seen.ms.current_status_occupation(tree=TREE, variance=None)
    assert occupation["estimate"].is_between(0, 1).all()
    close(np.ptp(np.append(occupation.group_by("time").agg(pl.sum("estimate"))["estimate"], 1)), 0)
    for method in ("ple", "fre"):
        curves = entry(seen, None, method=method, variance=None)
        assert curves["estimate"].is_between(0, 1).all()
        assert curves.select(pl.col("estimate").diff().over("state").min()).item() >= 0


@both_methods
def test_current_status_finds_the_truth_at_every_depth(method):
    seen = simulate.current_status(100_000, states=7)
    for state, after in ((1, None), (3, 1), (5, 1), (6, 3), (5, None)):
        times, entered = [2, 3, 4, math.inf], seen[f"entered_{state}"]
        visitors = len(seen) if after is None else seen[f"entered_{after}"].count()
        expected = np.array([(entered <= t).sum() / visitors for t in times])
        options = {"given": after, "method": method, "times": times, "variance": None}
        close(entry(seen, state, **options)["estimate"], expected, 0.03)
        close(
            entry(seen, state, normalize=True, **options)["estimate"], expected / expected[-1], 0.04
        )


@both_methods
@pytest.mark.parametrize(
    "options", [{}, {"cluster": pl.col("id") % 50}, {"weights": 1 + pl.col("id") % 2}]
)
def test_the_unit_of_time_and_row_order_change_no_estimate_or_interval(method, options):
    plain = entry(method=method, **options)
    scaled = entry(shuffled(SEEN).with_columns(pl.col("time") * 365.25), method=method, **options)
    assert_frame_equal(scaled.with_columns(pl.col("time", "bandwidth") / 365.25), plain)
    assert plain["estimate"].is_between(plain["lower"], plain["upper"]).all()


def test_current_status_groups_are_separate_and_weights_act_as_copies():
    grouped = entry(by=(pl.col("id") % 2).alias("odd"), times=3)
    assert_frame_equal(
        grouped.filter(odd=1).drop("odd"), entry(SEEN.filter(pl.col("id") % 2 == 1), times=3)
    )
    options = {"bandwidth": 0.5, "variance": None}
    copied = entry(pl.concat([SEEN, SEEN.head(100)]), **options)
    assert_frame_equal(entry(weights=1 + (pl.col("id") < 100), **options), copied)


def test_two_inspection_times_give_their_shares():
    seen = pl.DataFrame(
        {"time": [1] * 50 + [2] * 50, "state": [1] * 10 + [0] * 40 + [1] * 30 + [0] * 20}
    )
    result = seen.ms.current_status_occupation(1, tree={0: [1]}, times=[1, 2, 3])
    close(result["estimate"], [0.2, 0.6, np.nan], 1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SEEN, {"tree": {0: [1, 2], 1: [5], 2: [5]}}, "not a tree: '5' follows '1', '2'"),
        (SEEN, {"tree": {0: [1], 5: [6], 6: [5]}}, "not a tree: it has a cycle"),
        (SEEN, {"tree": {0: [1], 4: [5]}}, "several first states"),
        (SEEN, {"tree": {0: [1], 1: [5]}}, "which is not in the tree"),
        (SEEN, {"given": 9}, "'9' is not in the tree"),
        (SEEN, {"given": 2}, "'5' does not lie below '2'"),
        (SEEN, {"bandwidth": 0}, "bandwidth must be positive"),
        (SEEN.with_columns(pl.col("time") - 1), {}, "negative"),
        (SEEN.with_columns(time=3), {}, "single time"),
        (SEEN.with_columns(state=None), {}, "null or blank"),
        (SEEN.filter(pl.col("state").is_in([0, 2])), {}, "Nobody is seen to have reached '1'"),
    ],
)
def test_current_status_faults_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        entry(data, **options)


def test_one_unusable_group_gives_nulls_and_a_warning():
    with pytest.warns(EstimateWarning, match="Nobody is seen.*early=True"):
        result = entry(by=pl.col("state").is_in([0, 2]).alias("early"), times=3)
    assert result["estimate"].is_null().to_list() == [False, True]
    assert entry(SEEN.clear()).schema == entry().schema


def test_long_before_the_first_inspection_nothing_is_known():
    result = entry(SEEN.filter(pl.col("time") > 4), times=[0, 4, 6])
    assert result["estimate"].is_null().to_list() == [True, False, False]


def test_a_far_inspection_time_draws_a_warning():
    with pytest.warns(EstimateWarning, match="to 9999, far beyond"):
        entry(pl.concat([SEEN, SEEN.head(1).with_columns(time=9999.0)]), variance=None)
