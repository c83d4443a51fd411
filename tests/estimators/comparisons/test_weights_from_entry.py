"""Propensity weights that begin at a state or a landmark, beside a censoring model."""

import numpy as np
import polars as pl
import pytest
from support import close, quiet, refused, stays, strict, warned

from polars_ms import Censoring

MODEL = {"group": "arm", "covariates": "x"}
WEIGHTS, COMPANION = {"weights": "propensity_weight"}, "propensity_weight_for_censoring"


def confounded(n, censoring=(8, 8)):
    """x drives the arm, the time to the ICU and the wait there. The arm does nothing."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, n)
    arm = (rng.random(n) < 0.2 + 0.6 * x).astype(int)
    enter = rng.exponential(np.where(x, 1.0, 4.0))
    leave = enter + rng.exponential(np.where(x, 3.0, 1.0))
    lost = rng.exponential(np.take(censoring, arm))
    both = pl.DataFrame({"id": np.arange(n), "x": x, "arm": arm, "lost": lost})

    def stay(state, to, start, stop):
        rows = both.with_columns(from_state=pl.lit(state), start=start, stop=stop)
        return rows.filter(pl.col("start") < pl.col("lost")).with_columns(
            to_state=pl.when(pl.col("stop") < pl.col("lost")).then(pl.lit(to)),
            stop=pl.min_horizontal("stop", "lost"),
        )

    return pl.concat([stay("ward", "ICU", 0.0, enter), stay("ICU", "out", enter, leave)])


@strict
@pytest.mark.parametrize("censoring", [(8, 8), (30, 5)])
def test_arms_that_differ_only_in_case_mix_get_the_true_curve(censoring):
    weighted = confounded(40_000, censoring).ms.propensity_weights(**MODEL, state="ICU")
    found = weighted.ms.waiting_time_cdf("ICU", by="arm", times=1, **WEIGHTS)
    truth = 1 - (np.exp(-1) + np.exp(-1 / 3)) / 2
    assert ((found["estimate"] - truth).abs() < 3 * found["se"]).all()
    assert found["se"].max() < 0.008
    close(weighted.ms.balance(**MODEL, state="ICU", **WEIGHTS)["after"], [0], 1e-7)


@quiet
@pytest.mark.parametrize("when", [{"state": "ICU"}, {"given": "ward", "s": 2, "censoring": "km"}])
def test_those_seen_there_stand_for_those_censored_before(when):
    """In arm 0, K is 1/2 after time 1. So its one subject with x=0 counts twice."""
    rows = [(0, "ward", None, 0, 1), (1, "ward", "ICU", 0, 3), (1, "ICU", "out", 3, 4)]
    for k, enter in enumerate([0.5 if "state" in when else 3, 3, 3], 2):
        rows += [(k, "ward", "ICU", 0, enter), (k, "ICU", "out", enter, 4)]
    data = stays(*rows).with_columns(
        arm=pl.col("id") > 2, x=pl.col("id").is_in([2, 4]), sampled=pl.lit(3)
    )
    found = data.ms.propensity_weights(**MODEL, **when, weights="sampled").unique("id").sort("id")
    # Without the move at 0.5, three are at risk at time 1, and both who stay count for 1.5.
    expected = [1, 0.9, 1.2, 1.2, 0.8] if "state" in when else [1] * 5
    close(found["propensity_weight"], 3 * np.array(expected), 1e-7)
    assert found[COMPANION].to_list() == [3] * 5


@quiet
@pytest.mark.parametrize("censoring", ["state", Censoring(covariates="x")])
def test_errors_equal_numerical_derivatives_by_both_weights(censoring):
    data = confounded(40).ms.propensity_weights(**MODEL, state="ICU")
    options = {"times": 1.0, "censoring": censoring, **WEIGHTS}

    def nudged(subject, factor):
        scale = pl.when(id=subject).then(factor).otherwise(1)
        moved = data.with_columns(pl.col("propensity_weight", COMPANION) * scale)
        return moved.ms.waiting_time_cdf("ICU", variance=None, **options)["estimate"][0]

    slopes = [(nudged(k, 1 + 1e-5) - nudged(k, 1 - 1e-5)) / 2e-5 for k in range(40)]
    found = data.ms.waiting_time_cdf("ICU", variance="robust", **options)
    close(found["se"], [np.linalg.norm(slopes)], 1e-7)


def test_the_companion_follows_an_expression_and_is_missed_when_dropped():
    data = confounded(1000).ms.propensity_weights(**MODEL, state="ICU")
    curve = {"state": "ICU", "times": 1}
    trimmed = data.ms.waiting_time_cdf(**curve, weights=pl.col("propensity_weight").clip(0, 99))
    close(trimmed["estimate"], data.ms.waiting_time_cdf(**curve, **WEIGHTS)["estimate"])
    with warned(f"Keep the column '{COMPANION}'"):
        data.drop(COMPANION).ms.waiting_time_cdf(**curve, **WEIGHTS)
    with warned("no column 'w_for_censoring'.*made from 'propensity_weight'"):
        data.with_columns(w=2 * pl.col("propensity_weight")).ms.waiting_time_cdf(
            **curve, weights="w"
        )
    with refused(f"'{COMPANION}' is null"):
        data.with_columns(pl.lit(None).alias(COMPANION)).ms.waiting_time_cdf(**curve, **WEIGHTS)
    assert COMPANION not in data.ms.propensity_weights(**MODEL)
