"""The expected number of entries to a state so far.

At each time it grows by the sum over states j of p_j(t-) N_j / Y_j, where N_j counts the entries
made then by those who were in j just before. The occupation p needs no Markov property, so
neither does this.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from polars_ms.kernels.calendar.occupation import Occupation
from polars_ms.kernels.calendar.variances import recursion
from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import Derivatives, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, number_keys, ratio, rows_of, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.jackknife import Recursion
from polars_ms.kernels.curves import ClosedForm, SmoothCurves, event_jumps, robust_at_every_time


class CountedEntries(NamedTuple):
    """The entries, each at the end of a spell. The moves of one instant share their spell."""

    spell: Ints
    series: Ints


class ExpectedVisits(SmoothCurves):
    """`occupation` has a series for each state, on a grid that holds the time of every entry.

    A cell is a slot, a state held before it, and a series with an entry.
    """

    exact_slots = Occupation.exact_slots

    def __init__(self, occupation: Occupation, arrivals: CountedEntries, n_series: int) -> None:
        self.arrivals, self.n_series = arrivals, n_series
        self.rows = occupation.sums.spells.row[arrivals.spell]
        self._find_cells(occupation)

    def _find_cells(self, occupation: Occupation) -> None:
        self.occupation, self.sums, self.grid = occupation, occupation.sums, occupation.grid
        self.risk_sums, n, spell = occupation.risk_sums, occupation.n_states, self.arrivals.spell
        source = self.sums.hi[spell] * n + self.sums.spells.state[spell]
        cells, self.cell = number_keys(source * self.n_series + self.arrivals.series)
        self.source, self.series = np.divmod(cells, self.n_series)  # In (slots * states).
        self.slot, self.state = np.divmod(self.source, n)
        self.target = self.slot * self.n_series + self.series  # In (slots * series).

    @property
    def width(self) -> int:
        return self.occupation.width + 2 * self.grid.size * self.n_series

    def coarsened(self, grid: Grid, slot_of: Ints) -> Self:
        other = copy(self)
        other._find_cells(self.occupation.coarsened(grid, slot_of))
        return other

    def _steps(self, weights: Weights) -> tuple[Floats, ...]:
        """(cells, batch): N / Y, p(t-), and p(t-) / Y."""
        if self not in weights.memo:
            batch, n = weights.subject_weights.shape[1], self.occupation.n_states
            at_risk = rows_of(self.sums.at_risk(weights).reshape(-1, batch), self.source)
            at_risk[at_risk < weights.histories.resolution] = 0
            entries = sum_by(self.cell, weights.leaving(self.rows), len(self.source))
            held = rows_of(self.occupation.estimate(weights)[3].reshape(-1, batch), self.source - n)
            weights.memo[self] = ratio(entries, at_risk), held, ratio(held, at_risk)
        return weights.memo[self]

    def _running(self, steps: Floats) -> Floats:
        """From (cells, batch) to (slots, series, batch)."""
        table = sum_by(self.target, steps, self.grid.size * self.n_series)
        return self.grid.accumulate(table.reshape(self.grid.size, self.n_series, -1))

    def values(self, weights: Weights) -> Floats:
        rate, held, _ = self._steps(weights)
        present = self.occupation.estimate(weights)[2] > 0
        return np.where(present[self.grid.segment, None], self._running(rate * held), np.nan)

    def finished(self, weights: Weights) -> Bools:
        return self.occupation.finished(weights)

    def backward(self, weights: Weights, derivatives: Derivatives, slopes: Floats) -> None:
        """A cell's step, p(t-) N / Y, counts in all later values, so its slope is `onward`, (cells,
        outputs). That goes to each of the three: to p in the slot before, to N and to Y."""
        (rate, _, share), n, outputs = (
            self._steps(weights),
            self.occupation.n_states,
            slopes.shape[2],
        )
        onward = rows_of(self.grid.sum_onward(slopes).reshape(-1, outputs), self.target)

        def by_state(source: Ints, values: Floats) -> Floats:
            return sum_by(source, values, self.grid.size * n).reshape(-1, n, outputs)

        self.occupation.backward(weights, derivatives, by_state(self.source - n, rate * onward))
        onward *= share
        if len(self.rows):
            derivatives.add_leaving(
                Lookup(self.rows, weights.leaving(self.rows), onward, self.cell)
            )
        self.sums.backward(weights, derivatives, by_state(self.source, -rate * onward))

    def rough_variance(self, weights: Weights) -> Floats:
        """As if the entries were a Poisson process."""
        squares = sum_by(self.cell, weights.leaving(self.rows) ** 2, len(self.source))
        return self._running(squares * self._steps(weights)[2] ** 2)[..., 0]

    def variance(self, weights: Weights, form: ClosedForm) -> Floats:
        """A unit's vector is that of the occupation, then its influence on each series."""
        rate, _, share = (part[:, 0] for part in self._steps(weights))
        inner, occupation = recursion(self.occupation, weights), self.occupation
        held = occupation.n_states + np.cumsum(occupation.transient) - 1
        size = inner.size + self.n_series

        def matrices(window: slice) -> Floats:
            steps = np.tile(np.eye(size), (window.stop - window.start, 1, 1))
            steps[:, : inner.size, : inner.size] = inner.matrices(window)
            cells = slice(*np.searchsorted(self.slot, [window.start, window.stop]))
            slot, state = self.slot[cells] - window.start, self.state[cells]
            steps[slot, state, inner.size + self.series[cells]] = rate[cells]
            steps[slot, held[state], inner.size + self.series[cells]] = -share[cells] * rate[cells]
            steps[np.isinf(self.grid.time[window])] = 0
            return steps

        spell, series = self.arrivals
        own = event_jumps(self.sums, weights, spell, inner.size + series, share[self.cell])
        steps = Recursion(self.grid.size, size, matrices, [*inner.jumps, own])
        readout = np.eye(size)[None, :, inner.size :]
        return robust_at_every_time(weights.histories, steps, lambda _: readout)
