"""Titman's estimator of a transition probability, which needs no Markov property."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from polars_ms.codes import SPLIT
from polars_ms.kernels.calendar.occupation import Occupation
from polars_ms.kernels.calendar.product_integral import Start
from polars_ms.kernels.calendar.variances import markov_variance, recursion
from polars_ms.kernels.censoring.weights import Derivatives, Weighting, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, previous, ratio, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Moves, Spells, Tally
from polars_ms.kernels.core.jackknife import Recursion
from polars_ms.kernels.curves import (
    ClosedForm,
    SmoothCurves,
    membership_jumps,
    robust_at_every_time,
)
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands
from polars_ms.totals import later

UNDECIDED, CERTAIN, IMPOSSIBLE = range(3)


def relabel(spells: Moves, labels: Ints) -> Moves:
    """The spells or tally of a coarser process. A move within one of its states is no move."""
    state = labels[spells.state]
    to = np.where(spells.to >= 0, labels[np.maximum(spells.to, 0)], spells.to)
    return replace(spells, state=state, to=np.where(to == state, SPLIT, to))


class Titman(SmoothCurves):
    """F1(t) + F0(t) p(t), for the spells of those in the landmark subset.

    `fate` says of each state whether it leaves being in the target UNDECIDED, or makes it CERTAIN
    or IMPOSSIBLE. F0 and F1 are the chances of the first two, and p is the share in the target
    among the undecided who are still in view. The grid must hold every time that a spell ends.
    """

    n_series = 1

    def __init__(
        self,
        weighting: Weighting,
        grid: Grid,
        spells: Spells,
        tally: Tally,
        start: Start,
        target: Bools,
        fate: Ints,
    ) -> None:
        self.grid = grid
        start = replace(start, states=np.ones(3, bool))
        self.fates = Occupation(
            weighting,
            grid,
            relabel(spells, fate),
            relabel(tally, fate),
            start,
            np.eye(3, 2),
            np.arange(3) == UNDECIDED,
        )
        self.in_target = target[spells.state] & (fate[spells.state] == UNDECIDED)
        undecided = spells.take(fate[spells.state] == UNDECIDED)
        summands = Summands(2, target[undecided.state].astype(np.int8), staying=True)
        self.in_view = RiskSums(weighting, grid, undecided, summands)
        self.risk_sums = [self.fates.sums, self.in_view]

    def coarsened(self, grid: Grid, slot_of: Ints) -> Self:
        other = copy(self)
        other.grid, other.fates = grid, self.fates.coarsened(grid, slot_of)
        other.in_view = self.in_view.coarsened(grid, slot_of)
        other.risk_sums = [other.fates.sums, other.in_view]
        return other

    def _shares(self, weights: Weights) -> tuple[Floats, Floats, Ints]:
        """The undecided in view and p, (slots, batch), and the slot that each p was taken in."""
        if self not in weights.memo:
            counted = later(partial(self.in_view.at_risk, weights))
            self.fates.estimate(weights)
            sums = counted.get()
            sums[sums < weights.histories.resolution] = 0
            weights.memo[self] = (sums,)
        (sums,) = weights.memo[self]
        total = sums.sum(axis=1)
        known = (total > 0) | np.isinf(self.grid.time)[:, None]
        source = np.maximum.accumulate(known * np.arange(len(total))[:, None], axis=0)
        return total, np.take_along_axis(ratio(sums[:, 1], total), source, axis=0), source

    def values(self, weights: Weights) -> Floats:
        share, fates = self._shares(weights)[1], self.fates.values(weights)
        values = fates[:, CERTAIN] + fates[:, UNDECIDED] * share
        values[values > 1 - 1e-13] = 1
        return np.asarray(values[:, None])

    def finished(self, weights: Weights) -> Bools:
        return self.fates.finished(weights)

    def backward(self, weights: Weights, derivatives: Derivatives, slopes: Floats) -> None:
        """F1 + F0 p has the slopes 1, p and F0. That by p, (slots, outputs), goes to the slot that
        p was taken in, and from there to the weights in view outside the target and inside it."""
        (total, share, source), slope = self._shares(weights), slopes[:, 0]
        self.fates.backward(weights, derivatives, np.stack([slope * share, slope], axis=1))
        by_value = slope * self.fates.estimate(weights)[3][:, UNDECIDED]
        cells = source * slope.shape[1] + np.arange(slope.shape[1])
        by_source = sum_by(cells.ravel(), by_value.ravel(), slope.size).reshape(slope.shape)
        by_share = ratio(by_source, total)
        self.in_view.backward(
            weights, derivatives, np.stack([-by_share * share, by_share * (1 - share)], axis=1)
        )

    def rough_variance(self, weights: Weights) -> Floats:
        """That of F1 + p F0 for a fixed p, plus that of p as a weighted share."""
        whole, share, source = self._shares(weights)
        whole, share = whole[:, 0], share[:, 0]
        squares = later(lambda: self.in_view.at_risk(weights.squared())[..., 0])
        open_, certain, impossible = markov_variance(
            self.fates, weights, np.eye(3), weighted=True
        ).T
        outside, inside = squares.get().T * weights.histories.least_weight
        spread = ratio(inside * (1 - share) ** 2 + outside * share**2, whole**2)[source[:, 0]]
        fixed = share * impossible + (1 - share) * (certain - share * open_)
        undecided = self.fates.estimate(weights)[3][:, UNDECIDED, 0]
        return np.asarray((fixed + undecided**2 * spread).clip(min=0)[:, None])

    def variance(self, weights: Weights, form: ClosedForm) -> Floats:
        """A unit's vector is that of the fates, then its weight undecided in the target, and its
        influence on the last p that could be taken."""
        total, share = (part[:, 0] for part in self._shares(weights)[:2])
        undecided = self.fates.estimate(weights)[3][:, UNDECIDED, 0]
        inner = recursion(self.fates, weights)
        in_view, in_target, kept = 3, 4, 5
        on_share = np.zeros((self.grid.size, 6))  # Reads the influence on p.
        on_share[:, in_view] = ratio(-share, total)
        on_share[:, in_target] = ratio(np.ones(1), total)
        on_share[:, kept] = total == 0
        on_last_share = previous(on_share)

        def matrices(window: slice) -> Floats:
            steps = np.tile(np.eye(6), (window.stop - window.start, 1, 1))
            steps[:, :4, :4] = inner.matrices(window)
            steps[:, :, kept] = on_last_share[window]
            steps[np.isinf(self.grid.time[window])] = 0
            return steps

        def readout(window: slice) -> Floats:
            reading = on_share[window] * undecided[window, None]
            reading[:, UNDECIDED], reading[:, CERTAIN] = share[window], 1
            return np.asarray(reading[:, :, None])

        jumps = [
            *inner.jumps,
            *membership_jumps(self.fates.sums, weights, in_target, self.in_target),
        ]
        steps = Recursion(self.grid.size, 6, matrices, jumps)
        return robust_at_every_time(weights.histories, steps, readout)
