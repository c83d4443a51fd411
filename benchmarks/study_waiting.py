"""The additive models of Lorenz and Datta (2015): bias and coverage."""

import itertools

import numpy as np
import polars as pl
from measure import run_parts, show
from repeat import bias, coverage, limits, repeat
from scipy.special import log_ndtr

from polars_ms import Censoring, simulate

WAIT = 2.5
CORRELATIONS = (-0.5, 0, 0.5)


def with_true_weights(stays, model):
    """The same estimator, given the true censoring law. No fitted model can do better on bias."""
    visits = stays.filter(from_state="1")
    entry, wait = visits["start"].to_numpy(), (visits["stop"] - visits["start"]).to_numpy()
    if model == 1:
        k = visits["group"].cast(pl.Int64).to_numpy()
        design, scale, shape = np.eye(4)[k - 1], 5, 2 * (5 - k) / k
    else:
        z = visits["z"].to_numpy()
        design, scale, shape = np.column_stack([np.ones(len(z)), z]), 2 * np.abs(z), 2
    total = np.zeros(design.shape[1])
    for i in np.flatnonzero(visits["to_state"].is_not_null().to_numpy() & (wait <= WAIT)):
        weight = np.exp(((entry + np.minimum(wait, wait[i])) / scale) ** shape) * (wait >= wait[i])
        total += np.linalg.solve((design.T * weight) @ design, design[i] * weight[i])
    return total


def regression_trial(seed, model, correlation, law):
    """(fits, 3, terms): unweighted, the right model, true weights, then two wrong models."""
    stays = simulate.waiting_regression(
        2000, model=model, correlation=correlation, censoring=law, seed=seed
    )
    covariate = "z" if model == 3 else "group"
    right = pl.col("z") ** -2 if (model, law) == (3, "weibull") else covariate
    models = [None, Censoring(covariates=right), *(["km", "state"] if model == 3 else [])]
    options = {"times": WAIT, "intercept": model == 3}
    fits = [
        limits(stays.ms.waiting_time_regression(1, covariate, censoring=m, **options))
        for m in models
    ]
    known = with_true_weights(stays, model) if law == "weibull" and model != 2 else np.nan
    return [*fits[:2], np.broadcast_to(known, fits[0].shape), *fits[2:]]


def regression(law, n):
    groups = {f"group {k}": -log_ndtr(k / 4 - np.log(WAIT)) for k in (1, 2, 3, 4)}
    truths = {1: groups, 2: groups, 3: {"intercept": 0.25 * WAIT, "z": 0.05 * WAIT}}
    rows, misspecified = [], []
    for (model, terms), correlation in itertools.product(truths.items(), CORRELATIONS):
        fits = repeat(regression_trial, n, model=model, correlation=correlation, law=law)
        for (term, truth), (plain, right, known, *wrong) in zip(
            terms.items(), fits.transpose(3, 1, 2, 0), strict=True
        ):
            keys = {"model": model, "correlation": correlation, "term": term}
            row = {"bias": percent_bias(right, truth), "coverage": coverage(*right[1:], truth)}
            row["unweighted bias"] = percent_bias(plain, truth)
            row["unweighted coverage"] = coverage(*plain[1:], truth)
            if law == "weibull":
                row["bias with true weights"] = None if model == 2 else percent_bias(known, truth)
            rows.append(keys | row)
            if wrong:
                named = zip(
                    ("None", '"km"', '"state"', "right"), (plain, *wrong, right), strict=True
                )
                misspecified.append(keys | {name: bias(fit[0], truth) for name, fit in named})
    show(f"Coefficients at {WAIT}, {law} censoring: {n} data sets of 2,000. Bias in percent", rows)
    show(f"Bias in model 3, {law} censoring, by censoring model", misspecified)


def percent_bias(fit, truth):
    return bias(100 * fit[0] / truth, 100, digits=1)


def weibull():
    regression("weibull", 200)


def exponential():
    regression("exponential", 400)


if __name__ == "__main__":
    run_parts(weibull, exponential)
