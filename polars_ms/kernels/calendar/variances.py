"""Variances of the Aalen-Johansen estimator at every time.

With H = I + dA and the share q_j = p_j(t-) / Y_j, a subject of weight w in state j changes its
influence U, (states,), at each step by

    U <- U H - w q_j dA[j, :], and on moving to k, by w q_j (e_k - e_j) as well.

That is a recursion of the kind that `jackknife` takes. Where the units are subjects there is a
shorter way. Let G_j follow the same step with w = 1 and no moves. Then R = U - w G_j only meets H,
so one range product carries it across a stay. And since a jump is w times a vector that depends on
its cell alone, the moments need no outer product for each subject, only the sums of w U and w^2.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from polars_ms.kernels.calendar.product_integral import ProductIntegral
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Floats, ratio, rows_of, sum_by
from polars_ms.kernels.core.jackknife import Jumps, Recursion
from polars_ms.kernels.core.products import RangeProducts, run_chains
from polars_ms.kernels.core.scan import congruence, scan
from polars_ms.kernels.curves import event_jumps, membership_jumps, robust_at_every_time
from polars_ms.totals import total

_TABLE_CELLS = 2**24
_BLOCK_SPELLS = 2**16


def robust_variance(curves: ProductIntegral, weights: Weights) -> Floats:
    slots, n = curves.grid.size, curves.n_states
    size = n + int(curves.transient.sum())
    readout = np.eye(size, n) @ curves.readout
    if weights.histories.clustered or slots * slots.bit_length() * 2 * n**2 > _TABLE_CELLS:
        steps = recursion(curves, weights)
        return robust_at_every_time(weights.histories, steps, lambda _: readout[None])
    moments = _SubjectMoments(curves, weights)
    path = scan(np.zeros((size, size)), moments.matrices, moments.changes(), congruence)
    return np.asarray(((path @ readout) * readout).sum(axis=1).clip(min=0))


def _shares(curves: ProductIntegral, weights: Weights) -> Floats:
    """(cells,): q"""
    at_risk, _, _, occupied = curves.estimate(weights)
    return ratio(occupied.ravel()[curves.source - curves.n_states], at_risk[:, 0])


def _matrices(curves: ProductIntegral, weights: Weights) -> Callable[[slice], Floats]:
    """The steps of a unit's vector: its influence on each state, then its weight in each
    transient one."""
    hazard, share, n = curves.estimate(weights)[1], _shares(curves, weights), curves.n_states
    place, size = n + np.cumsum(curves.transient) - 1, n + int(curves.transient.sum())

    def matrices(window: slice) -> Floats:
        cells, slot, state = curves.cells_in(window)
        steps = np.tile(np.eye(size), (window.stop - window.start, 1, 1))
        steps[:, :n, :n] = curves.steps(hazard, window)[:, 0]
        steps[slot, place[state], curves.to[cells]] = -share[cells] * hazard[0, cells, 0]
        steps[slot, place[state], state] = share[cells] * (1 - hazard[1, cells, 0])
        steps[np.isinf(curves.grid.time[window])] = 0
        return steps

    return matrices


def _initial_influence(curves: ProductIntegral, weights: Weights) -> Floats:
    """(segments, states held, states): (e_j - p) / total, for each unit of weight."""
    _, _, whole, occupied = curves.estimate(weights)
    gaps = np.eye(curves.n_states) - occupied[curves.grid.first].swapaxes(1, 2)
    return ratio(gaps, whole[:, :, None])


def recursion(curves: ProductIntegral, weights: Weights) -> Recursion:
    sums, spells, moved = curves.sums, curves.sums.spells, curves.moved
    n, share = curves.n_states, _shares(curves, weights)[curves.cell]
    place = n + np.cumsum(curves.transient) - 1
    jumps = [
        *membership_jumps(sums, weights, place[spells.state], curves.transient[spells.state]),
        event_jumps(sums, weights, moved, spells.to[moved], share),
        event_jumps(sums, weights, moved, spells.state[moved], -share),
    ]
    first, initial = spells.take(curves.starters), _initial_influence(curves, weights)
    unit = weights.histories.unit[weights.histories.subject[first.row]]
    start = curves.estimate(weights)[3][curves.grid.first, :, 0]
    for k in np.flatnonzero(((start > 0) & (start < 1)).any(axis=0)):
        size = weights.sampling(first.row)[:, 0] * initial[first.segment, first.state, k]
        jumps.append(Jumps(unit, curves.grid.first[first.segment], int(k), size))
    matrices = _matrices(curves, weights)
    return Recursion(curves.grid.size, n + int(curves.transient.sum()), matrices, jumps)


class _SubjectMoments:
    """What the jumps of each slot add to the second moments, where each unit is one subject."""

    def __init__(self, curves: ProductIntegral, weights: Weights) -> None:
        self.curves, self.weights, n = curves, weights, curves.n_states
        self.matrices = _matrices(curves, weights)(slice(0, curves.grid.size))
        self.initial = _initial_influence(curves, weights)
        identity = np.eye(n)
        # The last row is for the spells that end without a move.
        self.own = np.zeros((len(curves.to) + 1, n))
        self.own[:-1] = identity[curves.to] - identity[curves.state]
        self.own[:-1] *= _shares(curves, weights)[:, None]

    def _blocks(self) -> Iterator[slice]:
        """Runs of spells that hold whole subjects."""
        subject = self.curves.sums.support.subject
        bounds = np.unique(np.searchsorted(subject, subject[::_BLOCK_SPELLS]))
        return map(slice, bounds, np.append(bounds[1:], len(subject)))

    def _sums(self) -> tuple[Floats, ...]:
        """The sums of w U, with w^2 in a last column. They are of U just before a move, by cell;
        of U as spells begin less U as they end, by slot and state; and of the starters."""
        curves, sums, n = self.curves, self.curves.sums, self.curves.n_states
        steps = np.ascontiguousarray(self.matrices[:, :n, :n])
        drift = np.zeros_like(steps)
        drift[:, curves.transient] = self.matrices[:, n:, :n]
        drift = scan(np.zeros((n, n)), steps, drift).reshape(-1, n)  # G, (slots * states, states)
        products, spells, subject = RangeProducts(steps), sums.spells, sums.support.subject
        weight = self.weights.subject_weights.take(subject, axis=0)
        cell = np.full(len(subject), len(self.own) - 1)
        cell[curves.moved] = curves.cell
        initial = self.initial.reshape(-1, n)
        kind = spells.segment[curves.starters] * np.intp(n) + spells.state[curves.starters]
        starts = sum_by(kind, weight[curves.starters, 0] ** 2, len(initial))
        initial = np.vstack([initial, np.zeros(n)])
        start = np.full(len(self.weights.subject_weights), len(initial) - 1)
        start[subject[curves.starters]] = kind
        moves, flows = np.zeros((len(self.own), n + 1)), np.zeros((len(drift), n + 1))
        for block in self._blocks():
            # Everything is for a weight of 1 until the sums are taken. `chain`, (spells, states),
            # is what R gains by each spell's end, where it trades G of one state for the next's.
            # `run_chains` turns that into R, and adding G back gives U `after` the spell.
            lo, hi, state = sums.lo[block], sums.hi[block], spells.state[block]
            begins, ends = lo * n + state, hi * n + state
            firsts = np.flatnonzero(np.diff(subject[block], prepend=-1))
            at_start = rows_of(initial, start.take(subject[block][firsts]))
            next_drift = rows_of(drift, np.roll(begins, -1))
            next_drift[firsts - 1] = 0
            own = rows_of(self.own, cell[block])
            chain = rows_of(drift, ends) + own - next_drift
            arriving = at_start - rows_of(drift, begins[firsts])
            moving = np.flatnonzero(np.abs(arriving) @ np.ones(n))
            first = firsts[moving]
            chain[first] += products.carry(rows_of(arriving, moving), lo[first] + 1, hi[first] + 1)
            run_chains(chain, hi + 1, firsts, products)
            after = np.ones((len(chain), n + 1))
            np.add(chain, next_drift, out=after[:, :n])
            before = np.roll(after, 1, axis=0)
            before[firsts, :n] = at_start
            squares = weight[block] ** 2
            before *= squares
            after *= squares
            flows += sum_by(begins, before, len(flows)) - sum_by(ends, after, len(flows))
            moves += sum_by(cell[block], after, len(moves))
        return moves, flows, starts

    def changes(self) -> Floats:
        """(slots, size, size)"""
        curves, n = self.curves, self.curves.n_states
        moves, flows, starts = total(self._sums)
        own, squares = self.own[:-1], moves[:-1, n:]
        # A move takes U from A to A + w own, so U'U grows by own' (w A + w^2 own / 2), twice over.
        middle = moves[:-1, :n] - squares * own / 2
        change = np.zeros_like(self.matrices)
        change[:, :n, :n] = sum_by(curves.slot, own[:, :, None] * middle[:, None], len(change))
        flows[:, :n] += sum_by(curves.source, squares * own, len(flows))
        flows = flows.reshape(len(change), n, n + 1)[:, curves.transient]
        change[:, n:, :n] = flows[:, :, :n]
        change += change.swapaxes(1, 2).copy()
        held = np.arange(n, change.shape[1])
        change[:, held, held] = flows[:, :, n]
        scaled = self.initial * starts.reshape(-1, n, 1)
        change[curves.grid.first, :n, :n] += self.initial.swapaxes(1, 2) @ scaled
        return change


def markov_variance(
    curves: ProductIntegral,
    weights: Weights,
    readout: Floats,
    *,
    multinomial: bool = True,
    weighted: bool = False,
) -> Floats:
    """V <- H'VH + the sum over states of p^2 Cov(dA), with multinomial or Poisson moves.

    Greenwood's form has p before the step, and Aalen's p after it. If `weighted`, a variance is
    raised by the typical weight of those who move, or who start.
    """
    at_risk, hazard, whole, occupied = curves.estimate(weights)
    n, grid = curves.n_states, curves.grid
    scale = ratio(occupied.ravel()[curves.source - n * multinomial] ** 2, at_risk[:, 0])
    start_scale = ratio(np.ones(1), whole[:, 0])
    if weighted:
        moving, starting = total(partial(_squared_weights, curves, weights))
        scale *= ratio(curves.by_source(moving), at_risk[:, 0] * (1 - hazard[1, :, 0]))
        start_scale *= start_scale * starting
    moments, variances = np.zeros((n, n)), np.empty((grid.size, readout.shape[1]))
    for window in curves.windows(1):
        steps, (cells, slot, state) = curves.steps(hazard, window)[:, 0], curves.cells_in(window)
        scales = np.zeros((len(steps), n, 1))
        scales[slot, state, 0] = scale[cells]
        moves = steps - np.eye(n)
        flows = scales * moves * (1 - np.eye(n))
        gains = -flows - flows.swapaxes(1, 2)
        gains -= np.eye(n) * gains.sum(axis=2, keepdims=True)
        if multinomial:
            gains -= moves.swapaxes(1, 2) @ (scales * moves)
        first = np.flatnonzero(np.isinf(grid.time[window]))
        p = occupied[window][first]
        spread = np.eye(n) * p - p * p.swapaxes(1, 2)
        gains[first] = spread * start_scale[grid.segment[window][first], None, None]
        path = scan(moments, steps, gains, congruence)
        moments = path[-1]
        variances[window] = ((path @ readout) * readout).sum(axis=1)
    return variances.clip(min=0, out=variances)


def _squared_weights(curves: ProductIntegral, weights: Weights) -> tuple[Floats, Floats]:
    """Those of the moves of each cell, and of the starters of each segment."""
    spells, first = curves.sums.spells, curves.starters
    return (
        sum_by(curves.cell, weights.leaving(curves.rows)[:, 0] ** 2, len(curves.to)),
        sum_by(
            spells.segment[first],
            weights.sampling(spells.row[first])[:, 0] ** 2,
            curves.grid.n_segments,
        ),
    )
