"""Two ways to sum censoring weights over spells: pair by pair, and on the calendar."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from polars_ms.kernels.censoring.kaplan_meier import KaplanMeierDerivatives, KaplanMeierWeights
from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import (
    CensoringDerivatives,
    CensoringModel,
    CensoringWeights,
)
from polars_ms.kernels.core.arrays import (
    Floats,
    Ints,
    differences,
    number_keys,
    ranges,
    rows_of,
    slices,
    sparse_columns,
    sum_by,
)

_CHUNK_CELLS = 2**18
MAX_CACHED = 2**23


@dataclass(frozen=True, eq=False)
class SpellRanges:
    """Spells that each cover the slots in (lo, hi], which is never empty."""

    weighting: CensoringModel
    rows: Ints
    lo: Ints
    hi: Ints
    shift: Floats | None
    features: Floats | None  # (spells, width)
    time: Floats  # (slots,)

    def curve_slots(self, time: Floats) -> Ints:
        """Where these calendar times lie on the censoring curve, if all rows share one."""
        return self.weighting.locate(
            np.full(len(time), self.weighting.row_class[self.rows[0]]), time
        )

    def sum_covering(self, values: Floats) -> Floats:
        """Like `Grid.sum_covering`, if the slots are those of one segment."""
        size = len(self.time)
        change = sum_by(self.hi, values, size) - sum_by(self.lo, values, size)
        sums = np.cumsum(change[::-1], axis=0)[::-1]
        sums[0] = 0
        return sums

    def sum_covered(self, values: Floats) -> Floats:
        """For each spell, the sum of the values in its slots."""
        running = np.cumsum(values, axis=0)
        return differences(running, self.lo, self.hi)


class SumMethod(Protocol):
    cost: int

    def sums(self, weights: Any) -> Floats:
        """(slots, width, batch)"""

    def backward(self, weights: Any, derivatives: Any, slopes: Floats) -> None:
        """Record derivatives (slots, width, outputs) by the sums."""


class PairSums:
    """The literal sum over each spell and each slot that it covers. Any weights will do."""

    def __init__(self, spans: SpellRanges) -> None:
        self.spans = spans
        self.counts = spans.hi - spans.lo
        self.cost = 2 * int(self.counts.sum())
        self.order = np.arange(len(spans.rows))
        # Rows that start together share the additive model's tiles.
        if not spans.weighting.batched:
            self.order = np.argsort(spans.weighting.lo[spans.rows], kind="stable")

    def _index(self, spells: Ints) -> tuple[Ints, Ints]:
        """For each pair of these spells, its slot in the grid and on the censoring curve."""
        spans, counts = self.spans, self.counts[spells]
        weighting, rows = spans.weighting, spans.rows[spells]
        slots = ranges(spans.lo[spells] + 1, counts)
        time = spans.time.take(slots)
        if spans.shift is not None:
            time += np.repeat(spans.shift[spells], counts)
        located = weighting.locate(np.repeat(weighting.row_class[rows], counts), time)
        # Rounding must not carry a weight outside its own row.
        ends = (np.repeat(end[rows], counts) for end in (weighting.lo, weighting.hi))
        return slots, np.clip(located, *ends)

    @cached_property
    def _whole_index(self) -> tuple[Ints, Ints]:
        return self._index(self.order)

    def _chunks(self, width: int) -> Iterator[tuple[Ints, Ints, Ints, Ints]]:
        """Spells, their counts and their `_index`, a bounded number of pairs at a time."""
        done = 0
        for part in slices(self.counts[self.order], _CHUNK_CELLS // width):
            spells = self.order[part]
            counts = self.counts[spells]
            if self.cost > MAX_CACHED:
                yield spells, counts, *self._index(spells)
            else:
                pairs = slice(done, done := done + int(counts.sum()))
                yield spells, counts, self._whole_index[0][pairs], self._whole_index[1][pairs]

    def sums(self, weights: CensoringWeights) -> Floats:
        spans, batch = self.spans, weights.subject_weights.shape[1]
        width = 1 if spans.features is None else spans.features.shape[1]
        repeated = batch > 1 and spans.features is None and self.cost <= MAX_CACHED
        if repeated and isinstance(weights, KaplanMeierWeights) and weights.separable:
            return self._sums_by_cell(weights)[:, None]
        sums = np.zeros((len(spans.time), width, batch))
        for spells, counts, slots, located in self._chunks(batch):
            rows = spans.rows[spells]
            terms = weights.inverse(weights.log_at(rows, counts, located))
            terms *= np.repeat(weights.sampling(rows), counts, axis=0)
            low, high = int(slots.min()), int(slots.max()) + 1
            if spans.features is None:
                sums[low:high, 0] += sum_by(slots - low, terms, high - low)
                continue
            bounds = np.concatenate([[0], np.cumsum(counts)])
            for column in range(batch):
                matrix = sparse_columns(terms[:, column], slots - low, bounds, high - low)
                sums[low:high, :, column] += matrix @ spans.features[spells]
        return sums

    @cached_property
    def _cells(self) -> tuple[Any, Ints, Ints]:
        """The distinct values of `_index`, after a matrix that adds up the spells in each."""
        (slots, located), size = self._whole_index, self.spans.weighting.grid.size
        cells, cell = number_keys(slots * size + located)
        bounds = np.append(0, np.cumsum(self.counts))
        return sparse_columns(np.ones(len(cell)), cell, bounds, len(cells)), *np.divmod(cells, size)

    def _sums_by_cell(self, weights: KaplanMeierWeights) -> Floats:
        """Pairs that read the curve at one place share it, which pays off over many resamples."""
        (adding, slots, located), rows = self._cells, self.spans.rows
        totals = adding @ (weights.sampling(rows) * np.exp(weights.log_factor(rows)))
        totals *= np.exp(rows_of(weights.log_curve, located))
        return sum_by(slots, totals, len(self.spans.time))

    def backward(
        self, weights: CensoringWeights, derivatives: CensoringDerivatives, slopes: Floats
    ) -> None:
        """A pair's term is its weight times the slope of its slot, (pairs, outputs). Pairs lie
        spell by spell, `counts` of each, with `slots` on the grid and `located` on the curve."""
        spans = self.spans
        # Slots past the last one that matters to any output are not worth visiting.
        matters = slopes.any(axis=(1, 2))
        for spells, counts, slots, located in self._chunks(max(slopes[0].size // 8, 1)):
            kept = matters.take(slots)
            counts = np.add.reduceat(kept, np.cumsum(counts) - counts, dtype=np.intp)
            spells, counts, slots = spells[counts > 0], counts[counts > 0], slots[kept]
            if len(spells) == 0:
                continue
            rows, located = spans.rows[spells], located[kept]
            if spans.features is None:
                terms = rows_of(slopes[:, 0], slots)
            else:
                features = np.repeat(spans.features[spells], counts, axis=0)
                terms = np.matmul(features[:, None], rows_of(slopes, slots))[:, 0]
            logs = weights.log_at(rows, counts, located)
            terms *= weights.inverse(logs) * np.repeat(weights.sampling(rows), counts, axis=0)
            derivatives.add_pairs(rows, counts, located, terms, logs)


class CalendarSums:
    """Spells of one class on one clock: the sum of their factors, times the class's curve.

    That clock is the calendar, or the wait of visits that all began together.
    """

    cost = 0

    def __init__(self, spans: SpellRanges) -> None:
        self.spans = spans
        self.slots = spans.curve_slots(spans.time + (0 if spans.shift is None else spans.shift[0]))

    def _parts(self, weights: KaplanMeierWeights) -> tuple[Floats, Floats]:
        """(spells, width, batch) and (slots, 1, batch)"""
        rows, features = self.spans.rows, self.spans.features
        factors = (weights.sampling(rows) * np.exp(weights.log_factor(rows)))[:, None]
        values = factors if features is None else factors * features[:, :, None]
        return values, np.exp(rows_of(weights.log_curve, self.slots))[:, None]

    def sums(self, weights: KaplanMeierWeights) -> Floats:
        values, curve = self._parts(weights)
        return self.spans.sum_covering(values) * curve

    def backward(
        self, weights: KaplanMeierWeights, derivatives: KaplanMeierDerivatives, slopes: Floats
    ) -> None:
        """The product rule. The curve's term in a slot is the slope times the whole sum. A spell's
        is its value times the sum of slope * curve over its slots, (spells, outputs)."""
        spans, (values, curve) = self.spans, self._parts(weights)
        by_total = slopes * curve
        derivatives.add_curve(self.slots, (by_total * spans.sum_covering(values)).sum(axis=1))
        for column in range(values.shape[1]):
            covered = spans.sum_covered(by_total[:, column])
            derivatives.add_factors(Lookup.of(spans.rows, values[:, column], covered))
