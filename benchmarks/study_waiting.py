"""Bias and coverage in waiting time (Satten and Datta 2002; Lorenz and Datta 2015)."""

import numpy as np
import polars as pl
from measure import run_parts, show
from repeat import bias, coverage, limits, repeat
from scipy.special import log_ndtr, ndtr

from polars_ms import Censoring, simulate

WAIT = 2.5
CORRELATIONS = (-0.5, 0, 0.5)


def cdf_trial(seed, correlation):
    ms = simulate.correlated_waits(2000, correlation=correlation, seed=seed).ms
    choices = ({"censoring": None}, {}, {"variance": "bootstrap", "seed": seed})
    return [limits(ms.waiting_time_cdf(1, times=WAIT, **options))[:, 0] for options in choices]


def cdf():
    truth, rows = ndtr(np.log(WAIT) - 0.5), []
    for correlation in CORRELATIONS:
        plain, robust, resampled = repeat(cdf_trial, 1000, correlation=correlation).transpose(
            1, 2, 0
        )
        rows.append(
            {
                "correlation": correlation,
                "bias": bias(robust[0], truth),
                "Kaplan-Meier bias": bias(plain[0], truth),
                "robust coverage": coverage(*robust[1:], truth),
                "bootstrap coverage": coverage(*resampled[1:], truth),
                "Kaplan-Meier coverage": coverage(*plain[1:], truth),
            }
        )
    show(f"The CDF at {WAIT} (truth {truth:.4f}): 1,000 data sets of 2,000", rows)


def regression_trial(seed, model, correlation):
    ms = simulate.waiting_regression(2000, model=model, correlation=correlation, seed=seed).ms
    if model == 3:
        covariates, models = "z", [None, Censoring(covariates="z"), "km", "state"]
    else:
        covariates, models = "group", [None, Censoring(covariates="group")]
    options = {"times": WAIT, "intercept": model == 3}
    return [
        limits(ms.waiting_time_regression(1, covariates, censoring=m, **options)) for m in models
    ]


def regression():
    groups = {f"group {k}": -log_ndtr(k / 4 - np.log(WAIT)) for k in (1, 2, 3, 4)}
    truths = {1: groups, 2: groups, 3: {"intercept": 0.25 * WAIT, "z": 0.05 * WAIT}}
    rows, misspecified = [], []
    for model, terms in truths.items():
        for correlation in CORRELATIONS:
            fits = repeat(regression_trial, 500, model=model, correlation=correlation)
            for (term, truth), (plain, right, *wrong) in zip(
                terms.items(), fits.transpose(3, 1, 2, 0), strict=True
            ):
                keys = {"model": model, "correlation": correlation, "term": term, "truth": truth}
                rows.append(
                    keys
                    | {
                        "bias": bias(right[0], truth),
                        "as %": f"{100 * (np.nanmean(right[0]) / truth - 1):+.1f}",
                        "coverage": coverage(*right[1:], truth),
                        "unweighted bias": bias(plain[0], truth),
                        "unweighted coverage": coverage(*plain[1:], truth),
                    }
                )
                if wrong:
                    named = zip(
                        ("None", '"km"', '"state"', "state and z"),
                        (plain, *wrong, right),
                        strict=True,
                    )
                    misspecified.append(keys | {name: bias(fit[0], truth) for name, fit in named})
    show(f"Integrated coefficients at {WAIT}: 500 data sets of 2,000", rows)
    show("Bias in model 3, by censoring model", misspecified)


if __name__ == "__main__":
    run_parts(cdf, regression)
