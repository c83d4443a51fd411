"""What variance="auto" gives. The exact robust errors are checked against nudged weights."""

from functools import cache

import literal
import numpy as np
import polars as pl
import pytest
from methods import cohort
from polars.testing import assert_frame_equal
from scipy import stats
from support import close, quiet, random_subjects

from polars_ms import Censoring, simulate

pytestmark = quiet
SMALL = cohort(n=80)
CURVES = {
    "waiting_time_cdf": {"state": "ward"},
    "waiting_time_hazard": {"state": "ward"},
    "waiting_time_incidence": {"state": "ward"},
    "waiting_time_regression": {"state": "ward", "covariates": ["age", "arm"]},
    "nelson_aalen": {},
    "state_occupation": {},
    "transition_probability": {"state": ["home", "dead"], "given": "home", "s": 100},
}
ON_SMALL = {
    "waiting_time_cdf": {"state": "a"},
    "waiting_time_hazard": {"state": "a"},
    "waiting_time_incidence": {"state": "a"},
    "waiting_time_regression": {"state": "a", "covariates": "x"},
    "waiting_time_summary": {"state": "a", "tau": 3},
    "nelson_aalen": {},
    "state_occupation": {},
    "transition_probability": {"given": "a", "s": 1},
}
both_clocks = pytest.mark.parametrize("days", [True, False], ids=["days", "continuous"])


@cache
def registry(days, n=1200):
    return simulate.registry(n, days=days)


def assert_near_robust(data, method, **options):
    """At 8 of the curve's times, which are chosen by rank and so are not its knots."""
    call = getattr(data.ms, method)
    whole = call(**options).filter(pl.col("at_risk") >= 100)
    times = np.quantile(whole["time"].unique(), np.linspace(0.01, 1, 8), method="lower")
    exact = call(times=times, variance="robust", **options).filter(pl.col("se") > 0)
    both = whole.join(exact, on=whole.columns[: whole.columns.index("time") + 1])
    gaps = (both["se"] / both["se_right"] - 1).abs()
    assert len(gaps) >= 6
    assert gaps.max() < 0.05
    assert gaps.median() < 0.01


@pytest.mark.slow
@both_clocks
@pytest.mark.parametrize("method", CURVES)
def test_a_whole_weighted_curve_has_nearly_the_robust_errors(method, days):
    assert_near_robust(registry(days), method, censoring="state", **CURVES[method])


@pytest.mark.parametrize(
    "options",
    [
        {"censoring": "km"},
        {"censoring": Censoring(strata="arm")},
        {"cluster": "site"},
        {"weights": 1 + pl.col("id") % 5 * 2},
        {"waited": pl.col("id") % 4 * 10, "state": "home"},
        {"entered_by": 500},
    ],
    ids=["km", "strata", "cluster", "weights", "waited", "entered_by"],
)
def test_the_options_keep_the_errors_near_the_robust_ones(options):
    assert_near_robust(registry(False), "waiting_time_cdf", **{"state": "ward"} | options)


@pytest.mark.slow
def test_a_coefficients_error_stays_near_the_robust_one_down_to_100_at_risk():
    ms = simulate.registry(6000, days=False, seed=1).ms
    whole = ms.waiting_time_regression("ward", ["age", "arm"]).filter(at_risk=100)
    exact = ms.waiting_time_regression(
        "ward", ["age", "arm"], times=whole["time"][0], variance="robust"
    )
    np.testing.assert_allclose(whole["se"], exact["se"], rtol=0.05)


def test_heavy_censoring_keeps_the_errors_near_the_robust_ones():
    data = simulate.correlated_waits(2000, correlation=0.8, censoring_mean=3)
    assert_near_robust(data, "waiting_time_cdf", state=1)


@both_clocks
def test_a_summary_has_nearly_the_robust_errors(days):
    default, robust = (
        registry(days, 600).ms.waiting_time_summary("ward", tau=365, variance=variance)["se"]
        for variance in ("auto", "robust")
    )
    np.testing.assert_allclose(default, robust, rtol=0.05)


@both_clocks
def test_the_default_log_rank_test_is_never_bolder_than_the_robust_one(days):
    """Its floor is what holds the level where a few weights are huge, as they are here."""
    default, robust = (
        registry(days, 3000).ms.waiting_time_test("ward", group="arm", variance=variance)
        for variance in ("auto", "robust")
    )
    assert default["statistic"].item() <= robust["statistic"].item()


def test_with_even_weights_the_log_rank_score_has_nearly_the_robust_error():
    data = simulate.correlated_waits(3000, censoring_mean=50).with_columns(arm=pl.col("id") % 2)
    default, robust = (
        data.ms.waiting_time_test(1, group="arm", variance=variance)["statistic"]
        for variance in ("auto", "robust")
    )
    np.testing.assert_allclose((robust / default).sqrt(), 1, rtol=0.05)


@pytest.mark.parametrize("method", [*ON_SMALL, "waiting_time_test"])
def test_the_default_draws_nothing_until_resamples_are_asked_for(method):
    def call(**options):
        own = ON_SMALL.get(method, {"state": "a", "group": "stratum"})
        return getattr(SMALL.ms, method)(censoring="state", **own, **options)

    assert call().equals(call(seed=1))
    resampled = [call(n_resamples=5, seed=seed) for seed in range(4)]
    assert not all(resampled[0].equals(other) for other in resampled[1:])
    explicit = call(variance="bootstrap", n_resamples=5)
    assert not explicit.equals(call(variance="bootstrap", n_resamples=5, seed=1))
    assert method == "waiting_time_test" or explicit.equals(resampled[0])  # The test has a floor.


def test_the_default_limits_are_students_with_the_stated_degrees_of_freedom():
    """From the influences u, found by nudging: sum(u^4) / sum(u^2)^2, times the weights'
    unevenness, is one over the degrees of freedom."""
    subjects = random_subjects(2, 20)

    def mean(people):
        cdf = {-1: 0} | {w: p for w, p, *_ in literal.Study(people, "state").waiting("a")}
        return sum(1 - literal.read(cdf, w) for w in range(4))

    u = np.array(
        [
            (mean(literal.nudged(subjects, i, 1 + 1e-6)) - mean(subjects)) / 1e-6
            for i in range(len(subjects))
        ]
    )
    study, data = literal.Study(subjects, "state"), literal.frame(subjects)
    g = np.array([study.weight(i, entry + wait) for i, entry, wait, _ in study.visits("a")])
    degrees = (u @ u) ** 2 / np.sum(u**4) / (1 - (g @ g) ** 2 / (len(g) * np.sum(g**4)))
    result = data.ms.waiting_time_summary("a", quantiles=[], tau=4, weights="w")
    expected = stats.t.interval(0.95, degrees, mean(subjects), np.linalg.norm(u))
    close(result.select("lower", "upper"), expected, 1e-4)


@pytest.mark.parametrize("method", [*CURVES, "waiting_time_summary", "waiting_time_test"])
def test_each_groups_default_errors_are_those_of_the_group_alone(method):
    data = registry(False, 400).with_columns(part=pl.col("id") < 80)
    options = {"censoring": "state", **CURVES.get(method, {"state": "ward"})}
    options |= {"group": "arm"} if method == "waiting_time_test" else {}
    grouped = getattr(data.ms, method)(by="part", **options)
    for part in (False, True):
        alone = getattr(data.filter(part=part).ms, method)(**options)
        own = grouped.filter(part=part).drop("part")
        if "to_state" in own:  # A group also has rows for the moves that only the other makes.
            keys = own.columns[:2]
            own = own.join(alone, on=keys, how="semi", maintain_order="left")
        assert_frame_equal(own, alone, rel_tol=1e-7)
