"""Sums over the risk sets of one transition, where each spell counts by its relative risk."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Floats, Ints, differences, number_keys, sparse_columns
from polars_ms.kernels.core.grid import Grid

# Values whose logarithms lie within this of each other can be added and taken away safely.
_BAND = 12.0


class Cover:
    """Spells that each cover the slots in (lo, hi] of a grid."""

    def __init__(self, grid: Grid, lo: Ints, hi: Ints) -> None:
        self.grid, self.lo, self.hi = grid, lo, hi
        # Those at risk from a segment's start are never taken away.
        self.late = np.flatnonzero((grid.time > -np.inf).take(lo)).astype(np.int32)
        self.late_lo = lo.take(self.late)
        steps = np.zeros(len(lo) + 1, np.int32)
        steps[1:][self.late] = 1
        self.late_before = np.cumsum(steps, dtype=np.int32)

    @property
    def each(self) -> Ints:
        """The bounds of runs of one spell."""
        return np.arange(len(self.lo) + 1, dtype=np.int32)

    def over_runs(self, values: Floats, bounds: Ints) -> Any:
        """(runs, spells): it adds up columns, times these values, between the `bounds`."""
        return sparse_columns(values, self.each[:-1], bounds, len(values)).T


class Exposure:
    """A cover with a positive value for each spell, which is constant in time.

    A risk set is a running sum from the last time, to which a spell is added at its end and from
    which it is taken away at its start. A huge value would leave only rounding error of the small
    ones. So very uneven values are kept in bands of like size, each with its own running sum, which
    is 0 wherever the band has nobody at risk.
    """

    def __init__(self, cover: Cover, values: Floats) -> None:
        self.cover, self.values, grid = cover, values, cover.grid
        self.lo, self.hi, self.late_lo, self.bands = cover.lo, cover.hi, cover.late_lo, 1
        self.occupied: Floats | None = None  # (slots, bands, 1)
        if len(cover.late) and values.max() > values.min() * np.exp(_BAND):
            level = np.log(np.maximum(values, 1e-300))
            distinct, band = number_keys(((level - level.min()) / _BAND).astype(np.intp))
            self.bands = len(distinct)
            self.lo, self.hi = cover.lo * self.bands + band, cover.hi * self.bands + band
            self.late_lo = self.lo.take(cover.late)
            ends, starts = (np.bincount(x, None, self.size) for x in (self.hi, self.lo))
            change = (ends - starts).astype(float).reshape(-1, self.bands, 1)
            self.occupied = np.sign(grid.sum_onward(change))

    @property
    def size(self) -> int:
        return self.cover.grid.size * self.bands

    def _at_ends(self, bounds: Ints) -> Any:
        """(slots, runs of spells): the values, where the spells end."""
        return sparse_columns(self.values, self.hi, bounds, self.size)

    def _at_starts(self, late_bounds: Ints) -> Any:
        return sparse_columns(self._late_values, self.late_lo, late_bounds, self.size)

    @cached_property
    def _late_values(self) -> Floats:
        return self.values.take(self.cover.late)

    def sums(self, columns: Floats) -> Floats:
        """From (spells, width) to (slots, width). A segment's first slot means nothing."""
        change = self._at_ends(self.cover.each) @ columns
        if len(self.late_lo):
            change -= self._at_starts(self.cover.late_before) @ columns
        if self.occupied is None:
            return self.cover.grid.sum_onward(change)
        sums = self.cover.grid.sum_onward(change.reshape(-1, self.bands, columns.shape[1]))
        return np.asarray((sums * self.occupied).sum(axis=1))

    def _running(self, steps: Floats) -> Floats:
        if self.occupied is not None:
            steps = steps[:, None] * self.occupied
        return self.cover.grid.accumulate(steps).reshape(self.size, -1)

    def exposed(self, steps: Floats) -> Floats:
        """The transpose: for each spell, its value times the sum of `steps` (slots,) it covers."""
        running = self._running(steps[:, None])[:, 0]
        covered = differences(running, self.lo, self.hi) if len(self.late_lo) else running[self.hi]
        covered *= self.values
        return covered

    def exposed_runs(self, steps: Floats, bounds: Ints) -> Floats:
        """The same for steps (slots, width), added up over the spells between `bounds`."""
        running = self._running(steps)
        covered: Floats = self._at_ends(bounds).T @ running
        if len(self.late_lo):
            covered -= self._at_starts(self.cover.late_before.take(bounds)).T @ running
        return covered


def unshared(weights: Weights) -> Weights:
    """The same weights with a memo of their own, so that a step's sums do not outlive it."""
    other = copy(weights)
    other.memo = {}
    return other
