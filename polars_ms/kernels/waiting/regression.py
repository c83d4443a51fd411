"""Aalen's additive hazards model, with censoring weights (Lorenz and Datta 2015)."""

from copy import copy
from functools import partial
from typing import Self

import numpy as np

from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import Derivatives, Weighting, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, even_slices, ratio, rows_of, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Spells
from polars_ms.kernels.core.jackknife import Recursion, jackknife
from polars_ms.kernels.core.least_squares import conditioned, generalised_inverse
from polars_ms.kernels.curves import ClosedForm, SmoothCurves, event_jumps, membership_jumps
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands, exact_terms

MAX_RECURSIVE_TERMS = 10
_EXACT_TERMS = 2**28


def _log_determinant(product: Ints, sums: Floats) -> Floats:
    """It falls sharply where some combination of the terms rests on few of those at risk."""
    return np.asarray(
        np.linalg.slogdet(sums.take(product, axis=1) + 1e-6 * np.eye(len(product)))[1]
    )


class AdditiveRegression(SmoothCurves):
    """dB = (sum of g z z')^-1 (sum of g z dN), and 0 where the rank is deficient.

    The weight g enters once. The work is done on standardised columns, so that units cannot be
    taken for a loss of rank, and `original` maps coefficients back.
    """

    fewest_knots = 28

    def __init__(
        self,
        weighting: Weighting,
        grid: Grid,
        spells: Spells,
        counted: Bools,
        columns: Floats,
        intercept: bool,
        exact: bool,
    ) -> None:
        design, self.original = conditioned(columns, intercept=intercept)
        self.grid, self.n_series = grid, design.shape[1]
        self.recursive = self.n_series <= MAX_RECURSIVE_TERMS
        self.left, self.right = np.triu_indices(self.n_series)
        # The sum that each cell of the symmetric matrix reads.
        self.product = np.zeros((self.n_series, self.n_series), np.intp)
        self.product[self.left, self.right] = self.product[self.right, self.left] = range(
            len(self.left)
        )
        features = design[:, self.left] * design[:, self.right]
        limit, volume = exact_terms(exact, _EXACT_TERMS), partial(_log_determinant, self.product)
        summands = Summands(len(self.left), features=features, exact_terms=limit, volume=volume)
        self.sums = RiskSums(weighting, grid, spells, summands)
        self.risk_sums = [self.sums]
        self.moved = np.flatnonzero(counted)
        self.rows, self.slot = spells.row[self.moved], self.sums.hi[self.moved]
        self.design, self.movers = design, design[self.moved]

    def coarsened(self, grid: Grid, slot_of: Ints) -> Self:
        other = copy(self)
        other.grid, other.sums = grid, self.sums.coarsened(grid, slot_of)
        other.risk_sums, other.slot = [other.sums], slot_of.take(self.slot)
        return other

    @property
    def width(self) -> int:
        return 2 * self.grid.size * self.n_series**2 + len(self.design) * len(self.left)

    @property
    def backward_width(self) -> int:
        return 2 * self.grid.size * self.n_series**2 + 3 * len(self.design)

    def dependent_terms(self, weights: Weights, slot: int | None = None) -> Bools:
        """The terms that those before them determine, in one risk set or among all spells."""
        used = (
            np.ones(len(self.design), bool)
            if slot is None
            else (self.sums.lo < slot) & (slot <= self.sums.hi)
        )
        design = self.design[used]
        gram = design.T @ (design * weights.sampling(self.sums.spells.row[used]))
        return np.asarray(~generalised_inverse(gram[None], weights.histories.resolution)[1][0])

    def solve(self, weights: Weights) -> tuple[Floats, ...]:
        """The inverses (slots, batch, terms, terms), and dB (slots, batch, terms)."""
        if self not in weights.memo:
            terms = self.n_series
            gram = self.sums.at_risk(weights).swapaxes(1, 2).take(self.product, axis=2)
            weights.memo[self.sums] = (gram[:, :, 0, 0].copy(),)  # With an intercept, the risk set.
            inverse, kept = generalised_inverse(
                gram.reshape(-1, terms, terms), weights.histories.resolution
            )
            inverse[~kept.all(axis=1)] = 0
            inverse = inverse.reshape(gram.shape)
            events = sum_by(
                self.slot, weights.leaving(self.rows)[:, :, None] * self.movers[:, None], len(gram)
            )
            weights.memo[self] = inverse, np.einsum("sbij,sbj->sbi", inverse, events)
        return weights.memo[self]

    def full_rank(self, weights: Weights) -> Bools:
        """(slots, batch)"""
        return np.asarray(self.solve(weights)[0][:, :, 0, 0] > 0)

    def values(self, weights: Weights) -> Floats:
        steps = np.tensordot(self.solve(weights)[1], self.original, (2, 1)).swapaxes(1, 2)
        values = self.grid.accumulate(np.ascontiguousarray(steps))
        return np.where(self.full_rank(weights).any(axis=0), values, np.nan)

    def finished(self, weights: Weights) -> Bools:
        weight = weights.sampling(self.sums.spells.row)[:, 0]
        remaining = weight[(self.sums.hi == self.grid.size - 1) & (self.sums.spells.to < 0)]
        last = self.sums.spells.leave.max(initial=0, where=weight > 0) <= self.grid.time[-1]
        return np.array([last and not remaining.any() and self.full_rank(weights)[-1, 0]])

    def test_weights(self, weights: Weights) -> Floats:
        """(slots, terms): Aalen's weights, the reciprocal of the inverse's diagonal."""
        inverse = self.solve(weights)[0][:, 0]
        spread = (np.tensordot(inverse, self.original, (2, 1)) * self.original.T).sum(axis=1)
        return ratio(np.ones(1), spread)

    def _event_steps(self, weights: Weights) -> Floats:
        """(events, terms): the step in the standardised coefficients for each unit of weight."""
        inverse, steps = self.solve(weights)[0][:, 0], np.empty_like(self.movers)
        for part in even_slices(len(steps), 2**18 // self.n_series**2):
            steps[part] = np.einsum(
                "eij,ej->ei", rows_of(inverse, self.slot[part]), self.movers[part]
            )
        return steps

    def _by_products(self, pulled: Floats, steps: Floats) -> Floats:
        """The derivative of pulled' M^-1 v by M's distinct cells is -pulled dB', folded in two."""
        upper = pulled[:, self.left] * steps[:, self.right, None]
        lower = pulled[:, self.right] * steps[:, self.left, None]
        return np.asarray(-(upper + lower * (self.left != self.right)[:, None]))

    def backward(self, weights: Weights, derivatives: Derivatives, slopes: Floats) -> None:
        """With dB = M^-1 v, the slope by v is M^-1 times that by dB: `pulled`, (slots, terms,
        outputs). The slope by M is minus `pulled` times dB'."""
        inverse, steps = (part[:, 0] for part in self.solve(weights))
        pulled = inverse @ (self.original.T @ self.grid.sum_onward(slopes))
        scale = weights.leaving(self.rows) * self.movers
        derivatives.add_leaving(Lookup(self.rows, scale, pulled, self.slot))
        self.sums.backward(weights, derivatives, self._by_products(pulled, steps))

    def step_variances(self, weights: Weights) -> Floats:
        """(slots, terms): Aalen's variance of each dB."""
        steps = weights.leaving(self.rows) * (self._event_steps(weights) @ self.original.T)
        return sum_by(self.slot, steps**2, self.grid.size)

    def rough_variance(self, weights: Weights) -> Floats:
        return self.grid.accumulate(self.step_variances(weights))

    def pooled_step_variances(self, weights: Weights) -> Floats:
        """(slots, terms): the same, roughly, if everyone at risk had one hazard.

        The model must have an intercept.
        """
        squares = sum_by(self.slot, weights.leaving(self.rows) ** 2, self.grid.size)
        return ratio(squares, weights.memo[self.sums][0] * self.test_weights(weights))

    def variance(self, weights: Weights, form: ClosedForm) -> Floats:
        """For the robust form, a unit's vector is its influence, then its own sum of z z'."""
        if form != "robust":
            return self.rough_variance(weights)
        (inverse, steps), terms = (part[:, 0] for part in self.solve(weights)), self.n_series
        size, features = terms + len(self.left), self.sums.summands.features
        assert features is not None

        def matrices(window: slice) -> Floats:
            out = np.tile(np.eye(size), (window.stop - window.start, 1, 1))
            out[:, terms:, :terms] = self._by_products(inverse[window], steps[window])
            return out

        own = self._event_steps(weights)
        jumps = [
            event_jumps(self.sums, weights, self.moved, term, own[:, term]) for term in range(terms)
        ]
        for place, values in enumerate(features.T):
            jumps += membership_jumps(self.sums, weights, terms + place, values)
        readout = np.eye(size, terms) @ self.original.T
        return jackknife(Recursion(self.grid.size, size, matrices, jumps), lambda _: readout[None])
