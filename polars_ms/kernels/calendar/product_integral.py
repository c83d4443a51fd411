"""The Aalen-Johansen estimate of the distribution over states, without its errors."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.core.arrays import (
    Bools,
    Floats,
    Ints,
    distinct_keys,
    even_slices,
    places_among,
    ratio,
    rows_of,
    sum_by,
)
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Spells, Tally
from polars_ms.kernels.core.scan import WINDOW_CELLS, scan
from polars_ms.kernels.curves import SmoothCurves, whole_risk_set
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands
from polars_ms.totals import total


@dataclass(frozen=True, eq=False)
class Start:
    """The initial distribution is that of the spells at risk in `slot`, among `states`."""

    slot: Ints  # (segments,)
    states: Bools  # (states,)
    landmark: float | None = None


class ProductIntegral(SmoothCurves):
    """p(t) = p(t-) (I + dA(t)), read through `readout` (states, series).

    A cell is a slot with a move from one state to another. Only cells have a hazard, so the cost
    does not grow with the number of possible moves. `tally` has the moves of all blocks.
    """

    def __init__(
        self,
        weighting: Weighting,
        grid: Grid,
        spells: Spells,
        tally: Tally,
        start: Start,
        readout: Floats,
        transient: Bools,
    ) -> None:
        self.start, self.readout, self.transient = start, readout, transient
        self.n_states, self.n_series = readout.shape
        summands = Summands(self.n_states, spells.state, after=start.landmark)
        self.moved = np.flatnonzero(spells.to >= 0)
        self.rows = spells.row[self.moved]
        moves = tally.take(tally.to >= 0)
        slot = grid.through(moves.segment, moves.time)
        self._find_cells(RiskSums(weighting, grid, spells, summands), slot, moves.state, moves.to)

    def _find_cells(self, sums: RiskSums, slot: Ints, state: Ints, to: Ints) -> None:
        n, spells, moved = self.n_states, sums.spells, self.moved
        self.sums, self.risk_sums, self.grid = sums, [sums], sums.grid
        cells = distinct_keys((slot * n + state) * n + to)
        own = (sums.hi[moved] * n + spells.state[moved]) * n + spells.to[moved]
        self.cell = places_among(cells, own)
        self.source, self.to = np.divmod(cells, n)  # `source` indexes (slots * states).
        self.slot, self.state = np.divmod(self.source, n)
        self.left = np.diff(self.source, prepend=-1) > 0  # The first cell of each source.

    def coarsened(self, grid: Grid, slot_of: Ints) -> Self:
        other = copy(self)
        other.start = replace(self.start, slot=slot_of[self.start.slot])
        sums = self.sums.coarsened(grid, slot_of)
        other._find_cells(sums, slot_of.take(self.slot), self.state, self.to)
        return other

    def cells_in(self, window: slice) -> tuple[slice, Ints, Ints]:
        """The cells of some slots, their steps in that window, and the states that they leave."""
        cells = slice(*np.searchsorted(self.slot, [window.start, window.stop]))
        return cells, self.slot[cells] - window.start, self.state[cells]

    @cached_property
    def starters(self) -> Ints:
        """The spells that make up the initial distribution."""
        spells, slot = self.sums.spells, self.start.slot.take(self.sums.spells.segment)
        covering = (self.sums.lo < slot) & (slot <= self.sums.hi)
        return np.flatnonzero(covering & self.start.states.take(spells.state))

    def by_source(self, values: Floats) -> Floats:
        """For each cell, the sum over the cells that leave the same state in the same slot."""
        source = np.cumsum(self.left) - 1
        return rows_of(sum_by(source, values, int(self.left.sum())), source)

    def steps(self, hazard: Floats, window: slice) -> Floats:
        """I + dA, (steps, batch, states, states). Zero in a segment's first slot."""
        (cells, slot, state), n = self.cells_in(window), self.n_states
        steps = np.zeros((window.stop - window.start, hazard.shape[2], n, n))
        steps.reshape(len(steps), -1, n * n)[:, :, :: n + 1] = 1
        steps[slot, :, state, self.to[cells]] = hazard[0, cells]
        steps[slot, :, state, state] = hazard[1, cells]
        steps[np.isinf(self.grid.time[window])] = 0
        return steps

    def windows(self, batch: int) -> list[slice]:
        return list(even_slices(self.grid.size, max(WINDOW_CELLS // self.n_states**2 // batch, 16)))

    def _count(self, weights: Weights) -> tuple[Floats, Floats]:
        events = sum_by(self.cell, weights.leaving(self.rows), len(self.to))
        return self.sums.at_risk(weights), events

    def estimate(self, weights: Weights) -> tuple[Floats, ...]:
        """Y (cells, batch); dA and 1 + dA's diagonal (2, cells, batch); the initial weight
        (segments, batch); and p (slots, states, batch)."""
        if self in weights.memo:
            return weights.memo[self]
        batch, resolution = weights.subject_weights.shape[1], weights.histories.resolution
        totals, events = total(partial(self._count, weights))
        initial = totals[self.start.slot] * self.start.states[:, None]
        initial[initial < resolution] = 0
        leaving = self.by_source(events)
        at_risk = whole_risk_set(
            rows_of(totals.reshape(-1, batch), self.source), leaving, resolution
        )
        hazard = np.stack([ratio(events, at_risk), 1 - ratio(leaving, at_risk)])
        whole = initial.sum(axis=1)
        occupied = totals  # Its memory is free, and of the right shape.
        occupied[:] = 0
        occupied[self.grid.first] = ratio(initial, whole[:, None])
        last = np.zeros((batch, 1, self.n_states))
        for window in self.windows(batch):
            gains = occupied[window].swapaxes(1, 2)[:, :, None]
            path = scan(last, self.steps(hazard, window), np.ascontiguousarray(gains))
            occupied[window], last = path[:, :, 0].swapaxes(1, 2), path[-1]
        weights.memo[self] = at_risk, hazard, whole, occupied
        return weights.memo[self]

    def values(self, weights: Weights) -> Floats:
        _, _, whole, occupied = self.estimate(weights)
        values = np.ascontiguousarray(np.tensordot(occupied, self.readout, (1, 0)).swapaxes(1, 2))
        # Long products drift by a few units in the last place, which must not hide a certainty.
        values[values > 1 - 1e-13] = 1
        return (
            np.where(whole[self.grid.segment, None] > 0, values, np.nan)
            if not whole.all()
            else values
        )

    def finished(self, weights: Weights) -> Bools:
        return np.asarray(self.estimate(weights)[3][self.grid.last, :, 0] @ self.transient == 0)
