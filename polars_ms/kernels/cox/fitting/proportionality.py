"""The test of proportional hazards of Grambsch and Therneau (1994): a score test of each term times
a function g of time.

Its variance is the model's, as in R, or else robust. Then a unit's residual is its influence on
that score, less the part that fitting the coefficients takes up.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints, ratio, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.cox.fitting.likelihood import Transition
from polars_ms.kernels.cox.fitting.linked import LinkedFit
from polars_ms.kernels.regression.sandwich import Contribution, sandwich
from polars_ms.kernels.regression.solver import Status, invert
from polars_ms.totals import Later, total


def at_risk(transition: Transition) -> Floats:
    """(slots,): how many spells of this block are at risk."""
    cover, size = transition.cover, transition.grid.size
    change = np.bincount(cover.hi, None, size) - np.bincount(cover.lo, None, size)
    return transition.grid.sum_onward(change.astype(float))


def time_scale(transition: Transition, counts: Later[Floats]) -> Floats:
    """(slots,): one less the Kaplan-Meier curve of all strata together, just before each time, and
    centred. It spreads the exits evenly. `counts` is the total of `at_risk`."""
    grid, spells, count = transition.grid, transition.design.spells, transition.exits.count
    times = grid.points[1]
    pooled = grid if grid.n_segments == 1 else Grid(np.zeros(len(times), np.intp), times, 1)

    def pooled_risk_sets() -> Floats:
        lo, hi = (pooled.through(spells.segment, x) for x in (spells.enter, spells.leave))
        return pooled.sum_covering(lo, hi, np.ones(len(lo)))

    slot = pooled.through(grid.segment, grid.time)
    exits = sum_by(slot, count.astype(float), pooled.size)
    sizes = counts.get() if pooled is grid else total(pooled_risk_sets)
    survival = np.multiply.accumulate(1 - ratio(exits, sizes))
    scale = 1 - survival[np.maximum(slot - 1, 0)]
    return np.asarray(scale - scale @ count / max(count.sum(), 1))


class Drift:
    """The score of one transition's terms times `scale`, which is g."""

    def __init__(self, fit: LinkedFit, which: int, scale: Floats) -> None:
        linked, solution, self._scale = fit.linked, fit.solution, scale
        self._part, _, self._own = fit.part_of(which)
        places = linked.part_places[fit.solution.surface.work.index(self._part)]
        self._size = solution.surface.size[linked.places[which]]
        self._fitted = np.isin(solution.status, (Status.FITTED, Status.RUNAWAY))[
            linked.places[which]
        ]
        self._fitted &= solution.inverse.any()
        score, information, _ = self._part.derivatives(scale)
        # (terms, coefficients): how the score falls as the coefficients grow.
        self._cross = information[self._own] @ np.eye(linked.size)[places]
        self.taken_up = solution.inverse @ self._cross.T  # Of this score, by that of the fit.
        last_step = solution.coefficients - solution.surface.coefficients
        self.score = score[self._own] - self._cross @ last_step

    def scores(self) -> tuple[Ints, Floats]:
        subjects, values = self._part.influence(self._scale)
        return subjects, values[:, self._own]

    def model_variance(self) -> Floats:
        information = self._part.derivatives(self._scale**2)[1][self._own, self._own]
        return np.asarray(information - self._cross @ self.taken_up)

    def test(self, variance: Floats, terms: Ints) -> tuple[float | None, int]:
        """The statistic, and its degrees of freedom."""
        # A term that ran away has only rounding error left, which must not pass for a spread.
        size = self._size * ratio(variance.diagonal(), self._size).max()
        wanted = np.zeros(len(size), bool)
        wanted[terms] = self._fitted[terms]
        inverse, kept = invert(variance, size, wanted)
        return float(self.score @ inverse @ self.score) if kept.any() else None, int(kept.sum())


def robust_variances(
    histories: Histories, fit: LinkedFit, scores: Sequence[Contribution], drifts: Sequence[Drift]
) -> list[Floats]:
    """That of the coefficients, whose `scores` these are, and then that of each drift's score."""
    ends = np.cumsum([0, fit.linked.size, *(len(drift.score) for drift in drifts)])
    blocks, bread = [slice(*pair) for pair in pairwise(ends)], np.eye(ends[-1])
    bread[blocks[0]] = np.hstack([fit.solution.inverse, *(-drift.taken_up for drift in drifts)])
    pairs = zip(blocks[1:], drifts, strict=True)
    more = [Contribution(np.arange(own.start, own.stop), drift.scores) for own, drift in pairs]
    joint = sandwich(histories, [*scores, *more], bread, quick=fit.solution.well_conditioned)
    return [joint[own, own] for own in blocks]
