"""The fast path for many visits in continuous time.

A risk set is its exact weight at entry, times the mean growth of the weights since. That growth is
swept at some knots, over cohorts of nearby entries, and interpolated. With features, each also gets
what the common growth leaves over, as a share of the whole risk set. That keeps any linear relation
between the features, and so the rank of a regression.

Without features, sums = totals * between(growth), and growth = swept / totals[knots]. `totals` are
the risk sets by weight at entry, (slots, columns, batch), and `swept` is (knots, columns, batch).
"""

import numpy as np

from polars_ms.kernels.censoring.kaplan_meier import KaplanMeierDerivatives, KaplanMeierWeights
from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.core.arrays import Floats, Ints, ratio, rows_of, set_rows, sum_by
from polars_ms.kernels.risk_sets.coarsening import choose_knots, pool_entries
from polars_ms.kernels.risk_sets.direct import SpellRanges
from polars_ms.kernels.risk_sets.sweep import scattered_sweep


class InterpolatedSums:
    """`volume` is (slots,), a logarithm that knots must follow closely, besides the count."""

    def __init__(
        self, spans: SpellRanges, entries: Floats, cohort: Ints, volume: Floats | None
    ) -> None:
        assert spans.shift is not None
        self.spans = spans
        self.knots = choose_knots(spans.sum_covering(np.ones(len(cohort))), spans.time, volume)
        entries, cohort = pool_entries(entries, cohort, spans.time[spans.hi])
        rank = np.searchsorted(self.knots, np.arange(len(spans.time)), side="right")
        waits = spans.time[self.knots]
        self.sweep = scattered_sweep(spans, entries, cohort, rank[spans.lo], rank[spans.hi], waits)
        self.cost = self.sweep.cost
        self.own_entry = spans.curve_slots(spans.shift)
        self.pooled_entry = spans.curve_slots(entries)[cohort]
        position = np.interp(np.maximum(spans.time, 0), waits, np.arange(len(waits)))
        self.left = position.astype(np.intp)
        self.right = np.minimum(self.left + 1, len(waits) - 1)
        self.share = (position - self.left)[:, None, None]

    def _columns(self, values: Floats) -> Floats:
        """From (spells, batch) to (spells, columns, batch): the values, then times each feature."""
        if (features := self.spans.features) is None:
            return values[:, None]
        return np.concatenate([values[:, None], values[:, None] * features[:, :, None]], axis=1)

    def _parts(self, weights: KaplanMeierWeights) -> tuple[Floats, ...]:
        """Each spell's weight at entry and its value in the sweep, the risk sets at entry, and at
        the knots their growth and what that leaves over."""
        if self not in weights.memo:
            rows = self.spans.rows
            log_entry = weights.log_factor(rows) + rows_of(weights.log_curve, self.own_entry)
            entering = weights.sampling(rows) * np.exp(log_entry)
            values = entering / np.exp(rows_of(weights.log_curve, self.pooled_entry))
            totals = self.spans.sum_covering(self._columns(entering))
            totals *= totals[:, :1] >= weights.histories.resolution
            swept, known = self.sweep.sums(weights, self._columns(values)), totals[self.knots]
            growth = ratio(swept[:, :1], known[:, :1], 1.0)
            rest = ratio(swept[:, 1:] - known[:, 1:] * growth, known[:, :1])
            weights.memo[self] = entering, values, totals, growth, rest
        return weights.memo[self]

    def _between(self, at_knots: Floats) -> Floats:
        left, right = rows_of(at_knots, self.left), rows_of(at_knots, self.right)
        return left + self.share * (right - left)

    def _to_knots(self, slopes: Floats) -> Floats:
        """The transpose of `_between`."""
        size, right = len(self.knots), slopes * self.share
        return sum_by(self.left, slopes - right, size) + sum_by(self.right, right, size)

    def sums(self, weights: KaplanMeierWeights) -> Floats:
        _, _, totals, growth, rest = self._parts(weights)
        if self.spans.features is None:
            return totals * self._between(growth)
        return totals[:, 1:] * self._between(growth) + totals[:, :1] * self._between(rest)

    def _slopes(self, weights: KaplanMeierWeights, slopes: Floats) -> tuple[Floats, Floats]:
        """From slopes by the sums, to those by the risk sets at entry and by the swept sums."""
        _, _, totals, growth, rest = self._parts(weights)
        known, shown = totals[self.knots], slice(totals.shape[1] - slopes.shape[1], None)
        by_totals = np.zeros((*totals.shape[:2], slopes.shape[2]))
        by_swept = np.zeros((len(known), *by_totals.shape[1:]))
        by_totals[:, shown] = slopes * self._between(growth)
        by_growth = self._to_knots((slopes * totals[:, shown]).sum(axis=1, keepdims=True))
        if self.spans.features is not None:
            by_totals[:, 0] = (slopes * self._between(rest)).sum(axis=1)
            by_swept[:, 1:] = ratio(self._to_knots(slopes * totals[:, :1]), known[:, :1])
            by_growth -= (by_swept[:, 1:] * known[:, 1:]).sum(axis=1, keepdims=True)
            by_totals[self.knots, 0] -= (by_swept[:, 1:] * rest).sum(axis=1)
        by_swept[:, :1] = ratio(by_growth, known[:, :1])
        by_totals[self.knots] -= by_swept * growth
        return by_totals, by_swept

    def backward(
        self, weights: KaplanMeierWeights, derivatives: KaplanMeierDerivatives, slopes: Floats
    ) -> None:
        """A spell counts in the sweep by entering / G(pooled entry), and in the totals by
        `entering`, which is its factor times G(own entry). So its terms from the sweep count
        against G at the pooled entry, and all its terms, (spells, outputs), for the other two."""
        spans, (entering, values, *_) = self.spans, self._parts(weights)
        by_totals, by_swept = self._slopes(weights, slopes)
        swept = self.sweep.backward(weights, derivatives, self._columns(values)[..., 0], by_swept)
        terms = np.zeros((len(values), slopes.shape[2]))
        set_rows(terms, *swept.dense())
        del swept
        derivatives.add_curve(self.pooled_entry, -terms)
        for column, scale in enumerate(self._columns(entering).swapaxes(0, 1)):
            terms += scale * spans.sum_covered(by_totals[:, column])
        derivatives.add_curve(self.own_entry, terms)
        derivatives.add_factors(Lookup.of(spans.rows, np.ones((len(terms), 1)), terms))
