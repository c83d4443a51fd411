"""Lengths of stay that are too skewed for a Wald interval."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import close, stays, strict, warned

from polars_ms import simulate


def complete(waits):
    data = stays(*((i, "in", "out", 0, wait) for i, wait in enumerate(waits)))
    return data.with_columns(arm=pl.col("id") % 2)


def sample(law, n=100):
    return law.ppf((np.arange(n) + 0.5) / n)


SKEWED = sample(stats.lognorm(2))  # The mean has a skewness of 0.7.


def test_a_very_skewed_stay_points_to_the_bootstrap_t_and_keeps_its_wald_limits():
    with warned("time spent in 'in' is so skewed.*bootstrap-t"):
        result = complete(SKEWED).ms.length_of_stay("in", tau=500)
    expected = stats.norm.interval(0.95, SKEWED.mean(), SKEWED.std() / 10)
    close(result.select("lower", "upper"), expected)


def test_only_the_skewed_group_is_named():
    waits = np.c_[sample(stats.uniform(1, 9)), SKEWED].ravel()
    with warned("so skewed.*arm=1"):
        complete(waits).ms.length_of_stay("in", tau=500, by="arm")
    with warned("so skewed"):
        complete(waits).ms.length_of_stay_test("in", tau=500, group="arm")


@strict
def test_the_remedy_draws_no_warning_and_reaches_further_up():
    result = complete(SKEWED).ms.length_of_stay("in", tau=500, interval="bootstrap-t")
    estimate, lower, upper = result.select("estimate", "lower", "upper").row(0)
    assert upper - estimate > 1.5 * (estimate - lower)


@strict
@pytest.mark.parametrize("law", [stats.uniform(1, 9), stats.expon(), stats.lognorm(0.5)])
def test_an_ordinary_stay_draws_no_warning(law):
    waits = sample(law)
    close(complete(waits).ms.length_of_stay("in", tau=500)["estimate"], waits.mean())


@strict
def test_ordinary_studies_draw_no_warning(bmt, sir):
    assert len(sir.ms.length_of_stay(tau=30)) == 3
    assert len(simulate.registry(5000).ms.length_of_stay(tau=1825)) == 5
    assert len(bmt.ms.length_of_stay(["platelets", "relapse or death"], tau=730)) == 2


@strict
def test_equal_skew_in_both_arms_cancels_in_a_difference():
    result = complete(SKEWED.repeat(2)).ms.length_of_stay_test("in", tau=500, group="arm")
    close(result["estimate"], 0)


@strict
def test_a_state_that_20_of_many_enter_keeps_its_coverage_and_draws_no_warning():
    """The skewness is 0.29. Of such means, 93% lie within 1.96 of their own errors."""
    waits = np.r_[sample(stats.uniform(), 20), np.zeros(17_000)]
    rows = [(k, "a", "b", 0, 2 - wait) for k, wait in enumerate(waits)]
    data = stays(*rows, *[(k, "b", None, 2 - wait, 2) for k, wait in enumerate(waits)])
    close(data.ms.length_of_stay("b", tau=2)["estimate"], waits.mean())
