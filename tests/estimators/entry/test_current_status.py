"""Estimates from one inspection a subject."""

import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import R, close, quiet, shuffled

import polars_ms
from polars_ms import EstimateWarning, simulate

both_methods = pytest.mark.parametrize("method", ["ple", "fre"])
TREE = simulate.SEVEN_STATES
SEEN = simulate.current_status(400, states=7)


def entry(data=SEEN, state=5, **options):
    return data.ms.current_status_entry_probability(
        state, **{"given": 1, "tree": TREE, "n_resamples": 40, **options}
    )


@quiet
def test_bandwidth_is_dpik(bmt, sir):
    patients = bmt.unique("id")
    samples = {
        "age": sir["age"],
        "futime": polars_ms.datasets.myeloid()["futime"],
        "tied": patients["age"],
        "skewed": patients["days_to_transplant"],
    }
    for key, times in samples.items():
        seen = pl.DataFrame({"time": times, "state": 0})
        result = seen.ms.current_status_occupation(tree={0: [1]}, variance=None)
        assert result["bandwidth"][0] == pytest.approx(R["bandwidth"][key], rel=0.01)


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


SCHEDULES = {
    "near a schedule": lambda rng, n: rng.choice([6, 12, 24], n) + rng.normal(0, 0.5, n),
    "with strays": lambda rng, n: np.where(
        rng.random(n) < 0.97, rng.choice([6, 24], n), rng.uniform(6, 24, n)
    ),
    "after a long gap": lambda rng, n: rng.choice([1.0, 2.0, 24.0], n),
    "few at first": lambda rng, n: rng.normal(24, 3, n),
}


@pytest.mark.parametrize("schedule", SCHEDULES.values(), ids=SCHEDULES)
def test_a_stretch_with_few_inspections_does_not_spoil_later_times(schedule):
    """Two exponential waits of mean 12, so the number of moves by day 24 is Poisson's."""
    rng, n = np.random.default_rng(0), 20_000
    time = schedule(rng, n)
    seen = pl.DataFrame({"time": time, "state": rng.poisson(time / 12).clip(max=2)})
    options, none = {"tree": {0: [1], 1: [2]}, "times": 24, "variance": None}, math.exp(-2)
    found = seen.ms.current_status_occupation(**options)["estimate"]
    close(found, [none, 2 * none, 1 - 3 * none], 0.025)
    for method in ("ple", "fre"):
        found = seen.ms.current_status_entry_probability(2, method=method, **options)["estimate"]
        close(found, [1 - 3 * none], 0.025)
