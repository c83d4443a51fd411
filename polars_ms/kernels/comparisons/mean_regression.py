"""Regression of a mean: the coefficients b at which the sum of x (y - mean(x b)) is zero."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, ratio
from polars_ms.kernels.regression.solver import Surface, maximise, spans_of

Link: TypeAlias = Literal["identity", "log"]

_VANISHED, _LOW = 1e-9, 0.3  # Of the overall mean.


class MeanFit(NamedTuple):
    coefficients: Floats  # (terms,)
    inverse: Floats  # (terms, terms)
    weighted: Floats  # (subjects, terms) Times a residual, this is the subject's score.
    residuals: Floats  # (subjects,)
    expected: Floats  # (subjects,) Their squares, if the spread is pooled over all subjects.
    unknown: Floats  # As in a `Solution`.
    relative: Floats  # (subjects,) Under the log link, their means over that of all. Otherwise 1.

    @property
    def kurtosis(self) -> float:
        """Of the residuals. It is large where the outcome is 0 for all but a few."""
        squares, share = ratio(self.residuals**2, self.expected), self.weighted[:, 0]
        second = float(share @ squares)
        return float(share @ squares**2 * share.sum()) / second**2 if second else 0.0


def fit_observed_mean(
    design: Floats, weight: Floats, outcome: Floats, link: Link, seen: Callable[[], Bools]
) -> MeanFit:
    """`fit_mean` for pseudo-values. Where nobody of a kind is `seen` in the state, theirs are noise
    about 0, which the log link must not take for a small mean."""
    fit = fit_mean(design, weight, outcome, link)
    if ((fit.relative < _LOW) & (fit.relative > _VANISHED)).any():
        never = fit_mean(design, weight, 1.0 * seen(), link).relative < _VANISHED
        if never.any():
            return fit_mean(design, weight, np.where(never, 0, outcome), link)
    return fit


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
        none, nothing = np.eye(terms), np.zeros(len(outcome))
        return MeanFit(np.zeros(terms), none, weighted, outcome, nothing, none, nothing)
    pooled = share @ residuals**2 * len(outcome) / max(len(outcome) - terms, 1)
    return MeanFit(coefficients, inverse, weighted, residuals, pooled * spread, unknown, spread)
