"""Regression of a mean: the coefficients b at which the sum of x (y - mean(x b)) is zero."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.regression.solver import Surface, maximise, spans_of

Link: TypeAlias = Literal["identity", "log"]

_VANISHED = 1e-9  # Of the overall mean.


class MeanFit(NamedTuple):
    coefficients: Floats  # (terms,)
    inverse: Floats  # (terms, terms)
    weighted: Floats  # (subjects, terms) Times a residual, this is the subject's score.
    residuals: Floats  # (subjects,)
    expected: Floats  # (subjects,) Their squares, if the spread is pooled over all subjects.
    unknown: Floats  # As in a `Solution`.


def fit_mean(design: Floats, weight: Floats, outcome: Floats, link: Link) -> MeanFit:
    """`design` is (subjects, terms), of full rank, with the intercept first."""
    share, terms = weight / weight.sum(), design.shape[1]
    weighted = design * share[:, None]
    unknown: Floats = np.zeros((terms, 0))
    if link == "identity":
        inverse = np.linalg.inv(weighted.T @ design)
        coefficients = inverse @ (outcome @ weighted)
        residuals, spread = outcome - design @ coefficients, np.ones(len(outcome))
    elif (mean := float(share @ outcome)) > 0:
        scaled = outcome / mean

        def surface(at: Floats) -> Surface[None]:
            """Poisson's, which stays concave although pseudo-values may be negative."""
            fitted = np.exp(predictor := design @ at)
            value, information = (
                share @ (scaled * predictor - fitted),
                (weighted.T * fitted) @ design,
            )
            score = (scaled - fitted) @ weighted
            return Surface(at, float(value), score, information, information.diagonal(), None)

        fit = maximise(surface, surface(np.zeros(terms)), spans_of(design), 1 / len(outcome))
        spread, inverse, unknown = (
            np.exp(design @ fit.coefficients),
            fit.inverse / mean,
            fit.unknown,
        )
        # Those whose mean runs to 0 drop out, or their negative values would pass to the others.
        vanished = (spread < _VANISHED) & (unknown.size > 0)
        if outcome[vanished].any():
            return fit_mean(design, weight, np.where(vanished, 0, outcome), link)
        weighted[vanished] = 0
        coefficients = fit.coefficients + np.log(mean) * (np.arange(terms) == 0)
        residuals = outcome - mean * spread
    else:
        return MeanFit(np.zeros(terms), np.eye(terms), weighted, outcome, outcome, np.eye(terms))
    pooled = share @ residuals**2 * len(outcome) / max(len(outcome) - terms, 1)
    return MeanFit(coefficients, inverse, weighted, residuals, pooled * spread, unknown)
