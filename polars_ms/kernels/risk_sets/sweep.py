"""Weighted risk sets in waiting time, for spells that share one censoring curve G = exp(log_curve).

A visit that began at T has weight a * G(T + w) at wait w. Visits with the same T form a cohort. So

    Y(w) = sum over cohorts T of A_T(w) * G(T + w),

where A_T(w) is the sum of a over the cohort's visits still at risk at w. A sweep goes from the
longest wait to the shortest, and adds each visit to A, (cohorts,), as it comes into the risk set. A
risk set is then one inner product, however many visits there are.

Backwards, with slopes s(w) of (steps, outputs): G(t) gets the sum of s(w) * A_T(w) over T + w = t,
and a visit gets a times the sum of s(w) * G(T + w) over its own waits. Both are matrix products,
taken over short runs of steps.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from polars_ms.kernels.censoring.kaplan_meier import KaplanMeierDerivatives, KaplanMeierWeights
from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.core.arrays import (
    CACHED_CELLS,
    Floats,
    Ints,
    Ranks,
    even_slices,
    number_keys,
    rows_of,
    sparse_columns,
    sum_by,
)
from polars_ms.kernels.risk_sets.direct import MAX_CACHED, SpellRanges

_STEPS_PER_RUN = 32


def scattered_sweep(
    spans: SpellRanges, entries: Floats, cohort: Ints, lo: Ints, hi: Ints, waits: Floats
) -> "Sweep":
    """A sweep over cohorts that began at any times."""
    reach = np.zeros(len(entries), np.intp)
    np.maximum.at(reach, cohort, hi)
    # Long-lived cohorts come first, so that those at risk are a prefix. The coarse key leaves
    # runs in order of entry, which are quick to search for.
    order = np.argsort(-(reach // _STEPS_PER_RUN), kind="stable")
    return Sweep(spans, np.argsort(order)[cohort], lo, hi, entries[order], waits)


class Sweep:
    """For each step k, the sum of value * G(T + wait k) over the spells with lo <= k < hi.

    On a lattice, `times` are all its points and `waits` are whole numbers of them, so G at the
    cohorts is a slice. Otherwise `times` are the cohorts' entries, and G is searched for.

    A cell is a step and a cohort at which A changes. `cell_step` and `cell_cohort` are (cells,), in
    order of step, and `bounds` says where each step's cells begin. `spell` and `cell` have an entry
    for each gain or loss. At step k only the first `active[k]` cohorts can be at risk.
    """

    def __init__(
        self,
        spans: SpellRanges,
        cohort: Ints,
        lo: Ints,
        hi: Ints,
        times: Floats,
        waits: Floats | Ints,
    ) -> None:
        self.times, self.waits, self.n_steps = times, waits, len(waits)
        self.on_lattice = waits.dtype.kind == "i"
        self.n_cohorts = int(cohort.max()) + 1
        # The running sums gain a spell at step hi - 1, and lose a split one at step lo - 1.
        used = np.flatnonzero(hi > lo)
        split = used[lo[used] > 0]
        self.spell = np.concatenate([used, split])
        self.n_gains = len(used)
        step = np.concatenate([hi[used], lo[split]]) - 1
        cells, self.cell = number_keys(step * self.n_cohorts + cohort[self.spell])
        self.cell_step, self.cell_cohort = np.divmod(cells, self.n_cohorts)
        self.bounds = np.searchsorted(self.cell_step, np.arange(self.n_steps + 1)).tolist()
        active = np.zeros(self.n_steps, np.intp)
        np.maximum.at(active, self.cell_step, self.cell_cohort + 1)
        self.active = np.maximum.accumulate(active[::-1])[::-1].tolist()
        self.cost = sum(self.active) // (20 if self.on_lattice else 1)
        weighting = spans.weighting
        curve = weighting.grid.span(int(weighting.row_class[spans.rows[0]]))
        self.jumps = weighting.grid.time[curve][1:] + weighting.histories.tolerance
        self.slots = (
            spans.curve_slots(times) if self.on_lattice else np.arange(curve.start, curve.stop)
        )

    def _search(self, step: int) -> Ints | slice:
        if self.on_lattice:
            return slice(lag := int(self.waits[step]), lag + self.active[step])
        return self._ranks(self.times[: self.active[step]] + self.waits[step])

    @cached_property
    def _ranks(self) -> Ranks:
        return Ranks(self.jumps)

    @cached_property
    def _searches(self) -> list[Ints | slice]:
        return [self._search(step) for step in range(self.n_steps)]

    def _places(self, step: int) -> Ints | slice:
        """Where G(T + wait) lies among `slots`, for each cohort that may be at risk."""
        cached = self.on_lattice or self.cost <= 4 * MAX_CACHED
        return self._searches[step] if cached else self._search(step)

    def _signed(self, values: Floats) -> Floats:
        """The value of each spell that is gained, then minus that of each that is lost."""
        if self.n_gains == len(self.spell) == len(values):
            return values
        signed = rows_of(values, self.spell)
        signed[self.n_gains :] *= -1
        return signed

    def _descend(self, values: Floats, steps: int) -> Iterator[tuple[int, Floats]]:
        """The cohorts' sums of `values`, in each of the first `steps` from the last of them."""
        gains = sum_by(self.cell, self._signed(values), len(self.cell_step))
        later = slice(self.bounds[steps], None)
        running = sum_by(self.cell_cohort[later], gains[later], self.n_cohorts)
        for step in reversed(range(steps)):
            low, high = self.bounds[step], self.bounds[step + 1]
            if high > low:
                running[self.cell_cohort[low:high]] += gains[low:high]
            yield step, running[: self.active[step]]

    def _growth(self, curve: Floats, step: int) -> Floats:
        places = self._places(step)
        return curve[places] if isinstance(places, slice) else rows_of(curve, places)

    def sums(self, weights: KaplanMeierWeights, values: Floats) -> Floats:
        """From values (spells, width, batch) to sums (steps, width, batch)."""
        curve = np.exp(rows_of(weights.log_curve, self.slots))
        sums = np.empty((self.n_steps, *values.shape[1:]))
        if values.shape[2] == 1:
            flat = values[:, 0, 0] if values.shape[1] == 1 else values[:, :, 0]
            for step, running in self._descend(flat, self.n_steps):
                sums[step, :, 0] = self._growth(curve[:, 0], step) @ running
        else:
            for step, running in self._descend(values, self.n_steps):
                np.einsum("cb,cwb->wb", self._growth(curve, step), running, out=sums[step])
        return sums

    def backward(
        self,
        weights: KaplanMeierWeights,
        derivatives: KaplanMeierDerivatives,
        values: Floats,
        slopes: Floats,
    ) -> Lookup:
        """Record the terms in G, and return those in the values, by the place of their spell.

        `values` is (spells, width) and `slopes` is (steps, width, outputs).

        It takes two trips. Down the waits, A is built up again, which gives the slopes by G,
        `by_curve`. Up the waits, each cohort adds up slope * G. A spell's sum over its own steps is
        then that running sum at the cell where it is gained, less that where it is lost.
        """
        curve = np.exp(weights.log_curve[self.slots, 0])
        matters = int(np.flatnonzero(slopes.any(axis=(1, 2))).max(initial=-1)) + 1
        runs = list(even_slices(matters, _STEPS_PER_RUN))
        by_curve = np.zeros((len(curve), slopes.shape[2]))
        descent = self._descend(values[:, 0] if values.shape[1] == 1 else values, matters)
        for run in reversed(runs):
            self._add_by_curve(by_curve, run, islice(descent, run.stop - run.start), slopes[run])
        derivatives.add_curve(self.slots, by_curve * curve[:, None])
        by_cohort = np.zeros((self.n_cohorts, slopes[0].size))
        by_cell = self._ascend(curve, runs, slopes.reshape(len(slopes), -1), by_cohort)
        # The cells past the last step that matters take their cohort's whole sum.
        early, scales = self.bounds[matters], self._signed(values)
        if values.shape[1] > 1:
            return self._by_spell(scales, by_cell, by_cohort, early)
        table = np.empty((early + self.n_cohorts, by_cohort.shape[1]))
        for cells, sums in by_cell:
            table[cells] = sums
        table[early:] = by_cohort
        entry = np.where(self.cell < early, self.cell, early + self.cell_cohort.take(self.cell))
        return Lookup(self.spell, scales, table, entry)

    @cached_property
    def _in_cell_order(self) -> tuple[Ints, Ints, Ints]:
        """The order, the cells in that order, and each one's place in it."""
        order = np.argsort(self.cell)
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        return order, self.cell.take(order), place

    def _by_spell(
        self, scales: Floats, by_cell: Iterator[tuple[slice, Floats]], by_cohort: Floats, early: int
    ) -> Lookup:
        """With several values a spell, a table for all cells would be too large to hold."""
        (order, cell, place), width = self._in_cell_order, scales.shape[1]
        table = np.empty((len(order), by_cohort.shape[1] // width))

        def fill(own: slice, sums: Floats, entry: Ints) -> None:
            for part in even_slices(len(entry), 4 * CACHED_CELLS // sums.shape[1]):
                found = rows_of(sums, entry[part]).reshape(-1, width, table.shape[1])
                own_scales = rows_of(scales, order[own][part])
                np.matmul(own_scales[:, None], found, out=table[own][part, None])

        for cells, sums in by_cell:
            own = slice(*np.searchsorted(cell, [cells.start, cells.stop]))
            fill(own, sums, cell[own] - cells.start)
        late = slice(int(np.searchsorted(cell, early)), None)
        fill(late, by_cohort, self.cell_cohort.take(cell[late]))
        return Lookup(self.spell, np.ones((len(order), 1)), table, place)

    def _add_by_curve(
        self, by_curve: Floats, run: slice, held: Iterator[tuple[int, Floats]], slopes: Floats
    ) -> None:
        """Move the cohorts' sums in a run of steps to their places in G, and apply the slopes."""
        n_steps, width, _ = slopes.shape
        if self.on_lattice:
            lags = self.waits[run].astype(np.intp)
            low, size = lags[0], max(lags + self.active[run]) - lags[0]
            spread = np.zeros((n_steps, width, size))
            for step, sums in held:
                start = lags[step - run.start] - low
                spread[step - run.start, :, start : start + len(sums)] = sums.T
            by_curve[low : low + size] += spread.reshape(-1, size).T @ slopes.reshape(
                n_steps * width, -1
            )
            return
        places = np.concatenate(
            [np.asarray(self._places(step)) for step in range(run.start, run.stop)]
        )
        sums = np.concatenate([sums.reshape(-1, width).copy() for _, sums in held][::-1])
        bounds = np.append(0, np.cumsum(self.active[run]))
        for column in range(width):
            matrix = sparse_columns(sums[:, column], places, bounds, len(by_curve))
            by_curve += matrix @ slopes[:, column]

    def _ascend(
        self, curve: Floats, runs: list[slice], slopes: Floats, by_cohort: Floats
    ) -> Iterator[tuple[slice, Floats]]:
        """For the cells of each run, the sum of slope * G over the steps up to their own.

        `by_cohort` keeps that sum for each cohort, over the runs so far.
        """
        for run in runs:
            growths = np.zeros((run.stop - run.start, self.active[run.start]))
            for row, step in zip(growths, range(run.start, run.stop), strict=True):
                row[: self.active[step]] = self._growth(curve, step)
            low, high = self.bounds[run.start], self.bounds[run.stop]
            for start in range(low, high, at_once := max(2 * CACHED_CELLS // slopes.shape[1], 256)):
                cells = slice(start, min(start + at_once, high))
                own = growths.take(self.cell_cohort[cells], axis=1)
                own *= np.arange(run.start, run.stop)[:, None] <= self.cell_step[cells]
                sums = own.T @ slopes[run]
                sums += rows_of(by_cohort, self.cell_cohort[cells])
                yield cells, sums
            by_cohort[: growths.shape[1]] += growths.T @ slopes[run]


class SweptSums:
    def __init__(self, spans: SpellRanges, sweep: Sweep) -> None:
        self.spans, self.sweep, self.cost = spans, sweep, sweep.cost
        self.steps = slice(1, sweep.n_steps + 1)

    def _values(self, weights: KaplanMeierWeights) -> Floats:
        if self in weights.memo:
            return weights.memo[self][0]
        rows, features = self.spans.rows, self.spans.features
        factors = (weights.sampling(rows) * np.exp(weights.log_factor(rows)))[:, None]
        values = factors if features is None else factors * features[:, :, None]
        if values.shape[2] == 1:  # Backward passes will want them again.
            weights.memo[self] = (values,)
        return values

    def sums(self, weights: KaplanMeierWeights) -> Floats:
        values = self._values(weights)
        sums = np.zeros((len(self.spans.time), *values.shape[1:]))
        sums[self.steps] = self.sweep.sums(weights, values)
        return sums

    def backward(
        self, weights: KaplanMeierWeights, derivatives: KaplanMeierDerivatives, slopes: Floats
    ) -> None:
        values = self._values(weights)[:, :, 0]
        terms = self.sweep.backward(weights, derivatives, values, slopes[self.steps])
        derivatives.add_factors(terms._replace(rows=self.spans.rows.take(terms.rows)))
