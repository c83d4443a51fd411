"""Leaving one state: the Nelson-Aalen hazard and the Aalen-Johansen incidence of each exit."""

from functools import partial
from typing import Self

import numpy as np

from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import Derivatives, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, previous, ratio, rows_of, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.jackknife import Recursion
from polars_ms.kernels.curves import (
    ClosedForm,
    SmoothCurves,
    event_jumps,
    membership_jumps,
    robust_at_every_time,
    whole_risk_set,
)
from polars_ms.kernels.risk_sets.sums import RiskSums
from polars_ms.totals import total


class Exits(SmoothCurves):
    """`series` is the series that each spell's exit counts in, or negative for none."""

    def __init__(self, sums: RiskSums, series: Ints, n_series: int) -> None:
        self.sums, self.risk_sums, self.grid, self.n_series = sums, [sums], sums.grid, n_series
        self._spell_series = series
        self.moved = np.flatnonzero(series >= 0)
        self.rows, self.series = sums.spells.row[self.moved], series[self.moved]
        self.cells = sums.hi[self.moved] * n_series + self.series

    def coarsened(self, grid: Grid, slot_of: Ints) -> Self:
        return type(self)(self.sums.coarsened(grid, slot_of), self._spell_series, self.n_series)

    def _count(self, weights: Weights) -> tuple[Floats, ...]:
        """The exits' weights and their squares, the risk sets, and each segment's weight."""
        leaving, size = weights.leaving(self.rows), self.grid.size * self.n_series
        own = rows_of(weights.subject_weights, self.sums.support.subject)
        return (
            sum_by(self.cells, leaving, size),
            sum_by(self.cells, leaving[:, 0] ** 2, size),
            self.sums.at_risk(weights),
            sum_by(self.sums.spells.segment, own, self.grid.n_segments),
        )

    def _fit(self, weights: Weights) -> tuple[Floats, ...]:
        if self not in weights.memo:
            events, squares, at_risk, whole = total(partial(self._count, weights))
            events = events.reshape(self.grid.size, self.n_series, -1)
            leaving = events.sum(axis=1, keepdims=True)
            at_risk = whole_risk_set(at_risk, leaving, weights.histories.resolution)
            weights.memo[self] = at_risk, ratio(events, at_risk), squares, whole
        return weights.memo[self]

    def increments(self, weights: Weights) -> tuple[Floats, Floats]:
        """The risk set Y (slots, 1, batch), and dA = dN / Y (slots, series, batch)."""
        at_risk, hazard, _, _ = self._fit(weights)
        return at_risk, hazard

    def _step_variances(self, weights: Weights) -> tuple[Floats, Floats]:
        """(slots, series): the exits' squared shares of the risk set, and the variance of dA.

        Those who stay are taken to have the same mean weight as those who leave.
        """
        at_risk, hazard, squares, _ = self._fit(weights)
        hazard = hazard[..., 0]
        shares = ratio(squares.reshape(hazard.shape), at_risk[..., 0] ** 2)
        spread = ratio(shares.sum(axis=1, keepdims=True), hazard.sum(axis=1, keepdims=True))
        return shares, (shares * (1 - 2 * hazard) + spread * hazard**2).clip(min=0)

    def survival(self, hazard: Floats) -> Floats:
        staying = 1 - hazard.sum(axis=1, keepdims=True)
        staying[staying < 1e-14] = 0
        return self.grid.accumulate(staying, np.multiply)

    def finished(self, weights: Weights) -> Bools:
        return np.asarray(self.survival(self.increments(weights)[1])[self.grid.last, 0, 0] == 0)

    def _blank_empty(self, weights: Weights, values: Floats) -> Floats:
        empty = self._fit(weights)[3] == 0
        return np.where(empty[self.grid.segment, None], np.nan, values) if empty.any() else values

    def _backward_from_hazard(
        self, weights: Weights, derivatives: Derivatives, by_hazard: Floats
    ) -> None:
        """`by_hazard` is (slots, series, outputs). As dA = dN / Y, an exit has the slope
        by_hazard / Y, and the risk set minus dA times that."""
        at_risk, hazard = self.increments(weights)
        by_events = ratio(by_hazard, at_risk)
        by_cell = by_events.reshape(-1, by_events.shape[2])
        derivatives.add_leaving(Lookup(self.rows, weights.leaving(self.rows), by_cell, self.cells))
        self.sums.backward(weights, derivatives, -(by_events * hazard).sum(axis=1, keepdims=True))

    def _jackknife(self, weights: Weights, scale: Floats, feedback: bool) -> Floats:
        """For series that grow by scale * dA. With `feedback`, scale is 1 minus their sum.

        A unit's vector is its influence on each series, then its weight at risk.
        """
        at_risk, hazard = (part[..., 0] for part in self.increments(weights))
        share, n = ratio(scale, at_risk), self.n_series

        def matrices(window: slice) -> Floats:
            steps = np.tile(np.eye(n + 1), (window.stop - window.start, 1, 1))
            steps[:, :n, :n] -= feedback * hazard[window, None, :]
            steps[:, n, :n] = -share[window] * hazard[window]
            steps[np.isinf(self.grid.time[window])] = 0
            return steps

        sizes = share[self.sums.hi[self.moved], 0]
        own = event_jumps(self.sums, weights, self.moved, self.series, sizes)
        jumps = [*membership_jumps(self.sums, weights, n), own]
        recursion = Recursion(self.grid.size, n + 1, matrices, jumps)
        return robust_at_every_time(weights.histories, recursion, lambda _: np.eye(n + 1, n)[None])


class Hazard(Exits):
    def values(self, weights: Weights) -> Floats:
        return self._blank_empty(weights, self.grid.accumulate(self.increments(weights)[1]))

    def backward(self, weights: Weights, derivatives: Derivatives, slopes: Floats) -> None:
        self._backward_from_hazard(weights, derivatives, self.grid.sum_onward(slopes))

    def rough_variance(self, weights: Weights) -> Floats:
        return self.grid.accumulate(self._step_variances(weights)[1])

    def variance(self, weights: Weights, form: ClosedForm) -> Floats:
        if form == "robust":
            return self._jackknife(weights, np.ones((self.grid.size, 1)), feedback=False)
        at_risk, hazard = (part[..., 0] for part in self.increments(weights))
        return self.grid.accumulate(ratio(hazard * (1 - hazard * (form == "greenwood")), at_risk))


class Incidence(Exits):
    """With one series for all exits, this is the distribution function, 1 - S."""

    def values(self, weights: Weights) -> Floats:
        hazard = self.increments(weights)[1]
        survival = self.survival(hazard)
        if self.n_series == 1:
            return self._blank_empty(weights, 1 - survival)
        return self._blank_empty(
            weights, self.grid.accumulate(previous(survival) * hazard).clip(0, 1)
        )

    def backward(self, weights: Weights, derivatives: Derivatives, slopes: Floats) -> None:
        """F gains S(u-) dA(u) at u. That counts in all later values, so its slope is `onward`,
        (slots, series, outputs). `gained` is what all of a slot's gains add to each output."""
        hazard = self.increments(weights)[1]
        survival, onward = self.survival(hazard), self.grid.sum_onward(slopes)
        gained = previous(survival) * (hazard * onward).sum(axis=1, keepdims=True)
        # An exit now also takes its share from every later gain.
        later = ratio(self.grid.sum_onward(gained) - gained, survival)
        self._backward_from_hazard(weights, derivatives, previous(survival) * (onward - later))

    def rough_variance(self, weights: Weights) -> Floats:
        """A step at u moves F(t) by S(u-) for its own exit, and for any exit by
        -(F(t) - F(u)) / (1 - dA). The square is expanded, so that each part is a running sum."""
        hazard, running = self.increments(weights)[1], self.grid.accumulate
        shares, own = self._step_variances(weights)
        survival, hazard = self.survival(hazard)[..., 0], hazard[..., 0]
        any_exit = ratio(shares.sum(axis=1, keepdims=True), 1 - hazard.sum(axis=1, keepdims=True))
        any_exit[survival == 0] = 0
        if self.n_series == 1:
            return survival**2 * running(any_exit)
        before = previous(survival)
        gained = running(before * hazard)
        cross = before * shares
        variance = running(before**2 * own + gained * (2 * cross + gained * any_exit))
        variance += gained * (gained * running(any_exit) - 2 * running(cross + gained * any_exit))
        return variance.clip(min=0)

    def variance(self, weights: Weights, form: ClosedForm) -> Floats:
        at_risk, hazard = self.increments(weights)
        survival = self.survival(hazard)[..., 0]
        if form == "robust":
            return self._jackknife(weights, previous(survival), feedback=True)
        # Greenwood's formula, for all exits together.
        at_risk, hazard = at_risk[..., 0], hazard[..., 0]
        return survival**2 * self.grid.accumulate(ratio(hazard, at_risk * (1 - hazard)))
