"""Sums over the risk sets of one transition, where each spell counts by its relative risk."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import (
    Floats,
    Ints,
    differences,
    number_keys,
    rows_of,
    sparse_columns,
    sparse_rows,
    with_entries,
)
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

    def placed(self, hi: Ints, late_lo: Ints, size: int) -> tuple[Any, Any]:
        """(size, spells), without values: where they end, and where the late ones start."""
        ends = sparse_columns(np.empty(len(hi)), hi, self.each, size)
        return ends, sparse_columns(np.empty(len(late_lo)), late_lo, self.late_before, size)

    @cached_property
    def patterns(self) -> tuple[Any, Any]:
        return self.placed(self.hi, self.late_lo, self.grid.size)

    def over_runs(self, values: Floats, bounds: Ints) -> Any:
        """(runs, spells): it adds up columns, times these values, between the `bounds`."""
        return sparse_rows(values, self.each[:-1], bounds, len(values))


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

    @cached_property
    def _late_values(self) -> Floats:
        return self.values.take(self.cover.late)

    def sums(self, columns: Floats) -> Floats:
        """From (spells, width) to (slots, width). A segment's first slot means nothing."""
        cover = self.cover
        ends, starts = (
            cover.patterns if self.bands == 1 else cover.placed(self.hi, self.late_lo, self.size)
        )
        change = with_entries(ends, self.values) @ columns
        if len(self.late_lo):
            change -= with_entries(starts, self._late_values) @ columns
        if self.occupied is None:
            return self.cover.grid.sum_onward(change)
        sums = self.cover.grid.sum_onward(change.reshape(-1, self.bands, columns.shape[1]))
        return np.asarray((sums * self.occupied).sum(axis=1))

    def _running(self, steps: Floats) -> Floats:
        if self.occupied is not None:
            steps = steps[:, None] * self.occupied
        return self.cover.grid.accumulate(steps).reshape(self.size, -1)

    def exposed(self, steps: Floats) -> Floats:
        """The transpose: each spell's value times the sum of the `steps` (slots, ...) it covers."""
        running = self._running(steps.reshape(len(steps), -1))
        late = len(self.late_lo)
        covered = differences(running, self.lo, self.hi) if late else rows_of(running, self.hi)
        covered *= self.values[:, None]
        return covered.reshape(len(covered), *steps.shape[1:])

    def exposed_runs(self, steps: Floats, bounds: Ints) -> Floats:
        """The same for steps (slots, width), added up over the spells between `bounds`."""
        running = self._running(steps)
        covered: Floats = sparse_rows(self.values, self.hi, bounds, self.size) @ running
        if len(self.late_lo):
            late = self._late_values, self.late_lo, self.cover.late_before.take(bounds)
            covered -= sparse_rows(*late, self.size) @ running
        return covered


def unshared(weights: Weights) -> Weights:
    """The same weights with a memo of their own, so that a step's sums do not outlive it."""
    other = copy(weights)
    other.memo = {}
    return other
