"""A Cox model's squares for the rule for thin terms, which `regression/sandwich.py` explains.

Small strata, such as matched pairs, make every term thin: the one who leaves is a large part of the
mean that it is compared with, so all residuals are too small. So they are where a ridge holds a
coefficient, as for a level without events. The ridge then adds to the floor, as a prior would.
"""

from functools import partial

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints, each_times, ratio, rows_of, sum_by
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.cox.fitting.exposure import Exposure
from polars_ms.kernels.cox.fitting.likelihood import Evaluation
from polars_ms.kernels.cox.fitting.linked import LinkedFit
from polars_ms.kernels.regression.sandwich import (
    THIN,
    Backing,
    Contribution,
    find_backing,
    understated_directions,
)
from polars_ms.totals import total

_LARGE_SHARE = 0.1  # Of the risk set, in the one who leaves.
_HELD = 0.05  # Of the information, in the ridge.


def _by_subject(subject: Ints, values: Floats) -> tuple[Ints, Floats]:
    if (opens := np.diff(subject, prepend=-1) > 0).all():
        return subject, values
    firsts = np.flatnonzero(opens)
    return subject.take(firsts), sum_by(np.cumsum(opens) - 1, values, len(firsts))


def _observed(found: Evaluation, directions: Floats) -> Floats:
    """(exits, directions)"""
    transition = found.transition
    z = each_times(transition.movers[:, 1:] - rows_of(found.mean, transition.slot), directions)
    z *= transition.leaving[:, None]
    return np.square(z, out=z)


def _expected(found: Evaluation, directions: Floats) -> Floats:
    """(spells, directions). A censoring weight is taken at the end of its spell."""
    transition, design = found.transition, found.transition.design
    weight = transition.weights.leaving(design.spells.row)[:, 0]
    exposure = Exposure(transition.cover, weight * weight * found.risk)
    hazard = ratio(transition.exits.weight, found.risk_set)[:, None]
    mean, z = (each_times(values, directions) for values in (found.mean, design.terms.T))
    met, first, second = map(exposure.exposed, (hazard, hazard * mean, hazard * mean * mean))
    return np.asarray((z * (z * met - 2 * first) + second).clip(min=0))


def backing(histories: Histories, fit: LinkedFit, directions: Floats) -> Backing:
    """`directions` is (coefficients, directions), as `find_backing` takes it."""
    pairs = list(zip(fit.evaluations, fit.linked.places, strict=True))

    def contribution(subject: Ints, values: Floats) -> Contribution:
        return Contribution(np.arange(values.shape[1]), partial(_by_subject, subject, values))

    def expected(own: Floats) -> list[Contribution]:
        return [contribution(f.transition.design.subject, _expected(f, own[p])) for f, p in pairs]

    if fit.linked.penalty == "firth":  # A level without events has no residuals worth the name.
        return find_backing(histories, directions, None, expected, suspect=True)
    scale = np.abs(directions).max(axis=0, initial=0)
    squares = [_observed(found, ratio(directions, scale)[places]) for found, places in pairs]

    def observed(_: Floats) -> list[Contribution]:
        subjects = (f.transition.design.subject.take(f.transition.moved) for f, _ in pairs)
        return list(map(contribution, subjects, squares))

    def shares() -> Floats:
        sums = np.zeros((2, len(scale)))
        for (found, _), own in zip(pairs, squares, strict=True):
            share = found.leaving_risk / found.risk_set.take(found.transition.slot)
            sums += np.einsum("e,ed->d", share, own), np.einsum("ed->d", own)
        return sums

    small = ratio(*total(shares)) > _LARGE_SHARE
    prior = fit.linked.ridge @ np.square(directions)
    whole = np.einsum("td,td->d", directions, fit.solution.surface.information @ directions)
    found = find_backing(histories, directions, observed, expected, small | (prior > _HELD * whole))
    found.floor[:] += prior * fit.weight_scale * np.isfinite(found.degrees)
    if small.any():
        by_stratum = sum(
            f.transition.grid.totals(f.score_by_slot()) @ directions[p] for f, p in pairs
        )
        exits = sum(f.transition.grid.totals(f.transition.exits.weight) for f, _ in pairs)
        if np.count_nonzero(exits) >= THIN:
            found.floor[small] = np.maximum(found.floor, np.square(by_stratum).sum(axis=0))[small]
    return found


def with_thin_allowed_for(histories: Histories, fit: LinkedFit, covariance: Floats) -> Floats:
    """A robust covariance, raised to the floor along thin directions. The terms' own would not do:
    a rare reference level makes them all thin, and yet their contrasts are not."""
    combinations = understated_directions(covariance, fit.solution.inverse, fit.weight_scale)
    if combinations.shape[1] == 0:
        return covariance
    directions = fit.solution.inverse @ combinations
    robust = np.einsum("td,td->d", combinations, covariance @ combinations)
    short = (backing(histories, fit, directions).floor - robust).clip(min=0)
    return np.asarray(covariance + (directions * short) @ directions.T)
