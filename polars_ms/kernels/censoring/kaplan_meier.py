"""Censoring weights from a hazard that is the same for all rows of a class.

A class is a group, a censoring stratum and perhaps a state. At its censoring time c, `lost` is the
weight censored and `staying` the weight in view after c, both (slots, batch). Then 1 / K grows by
the factor (staying + lost) / staying, and `log_curve` is the running sum of its logarithm.

Within a row, -log K is therefore the class's `log_curve` at that time, plus a constant of the row.
That the weight separates in this way is what makes risk sets fast.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.kernels.censoring.support import Lookup, Support
from polars_ms.kernels.censoring.weights import (
    MAX_LOG_WEIGHT,
    CensoringDerivatives,
    CensoringModel,
    CensoringWeights,
)
from polars_ms.kernels.core.arrays import (
    Bools,
    Floats,
    Ints,
    differences,
    even_slices,
    ranges,
    ratio,
    rows_of,
    set_rows,
    sparse_columns,
    sum_by,
)
from polars_ms.totals import total

_SUBJECTS_AT_ONCE = 2**14


class KaplanMeierModel(CensoringModel):
    """The Kaplan-Meier estimate of censoring in each group, stratum and state."""

    def evaluate(self, subject_weights: Floats) -> "KaplanMeierWeights":
        return KaplanMeierWeights(self, subject_weights)

    def _ends(self, ends: Ints, signs: Floats, bounds: Ints, size: int) -> Any:
        """A matrix (size, sets) that adds up `signs` at `ends`, both (rows, 2), for the sets of
        rows between successive `bounds`."""
        matrix = sparse_columns(signs.ravel(), ends.ravel(), (2 * bounds).astype(np.int32), size)
        matrix.eliminate_zeros()
        return matrix

    def _row_ends(self, rows: Ints | slice) -> tuple[Ints, Floats]:
        """`hi` and `lo`, with their signs. Nothing has grown by a class's first slot."""
        ends = np.stack([self.hi[rows], self.lo[rows]], axis=1, dtype=np.int32)
        return ends, self._has_grown.take(ends) * np.array([1.0, -1.0])

    @cached_property
    def _has_grown(self) -> Bools:
        return self.grid.time > -np.inf

    @cached_property
    def subject_growth(self) -> list[Any]:
        """For some subjects at a time, a matrix (subjects, 2 * slots) that takes a running sum to
        its growth over each one's rows. A censored row ends in the second half."""
        first, blocks = self.histories.first, []
        bounds = np.append(np.flatnonzero(first), len(first))
        for part in even_slices(max(len(bounds) - 1, 1), _SUBJECTS_AT_ONCE):
            own = bounds[part.start : part.stop + 1]
            ends, signs = self._row_ends(rows := slice(own[0], own[-1]))
            censored = np.flatnonzero(self.histories.to[rows] == CENSORED)
            ends[censored, 0] += self.grid.size
            signs[censored, 0] = 1
            blocks.append(self._ends(ends, signs, own - own[0], 2 * self.grid.size).T)
        return blocks

    def factor_growth(self, support: Support) -> Any:
        """A matrix (slots, support) that takes `log_curve`, transposed, to each row's `log_factor`
        less that of the subject's previous row in the support."""
        if self not in support.memo:
            own, firsts = support.rows, support.firsts
            start = np.flatnonzero(self.histories.first).take(support.subject)
            start = np.where(firsts, start, np.roll(own, 1))
            bounds = np.append(0, np.cumsum(own - start + 1))
            ends, signs = self._row_ends(ranges(start, np.diff(bounds)))
            signs[bounds[1:] - 1, 0] = signs[bounds[:-1][~firsts], 1] = 0
            support.memo[self] = self._ends(ends, signs, bounds, self.grid.size)
        return support.memo[self]


class KaplanMeierWeights(CensoringWeights):
    weighting: KaplanMeierModel

    def __init__(self, weighting: KaplanMeierModel, subject_weights: Floats) -> None:
        super().__init__(weighting, subject_weights)
        histories, grid = weighting.histories, weighting.grid
        self.lost, self.staying = total(self._count)
        self.staying[self.staying < histories.resolution] = 0
        # Where nobody stays, K reaches 0 for those who left. Later entrants must not inherit that.
        self.log_curve = grid.accumulate(np.log1p(ratio(self.lost, self.staying)))
        self.log_across = differences(self.log_curve, weighting.lo, weighting.hi)
        self.log_entry = histories.runs.sum_earlier(self.log_across)

    def _count(self) -> tuple[Floats, Floats]:
        model = self.weighting
        weights = rows_of(self.fitted_with, model.histories.subject)
        lost = sum_by(model.censored_at, rows_of(weights, model.censored), model.grid.size)
        return lost, model.grid.sum_covering(model.lo, model.hi, weights)

    @cached_property
    def separable(self) -> bool:
        return self.weighting.separable and bool(self.log_curve.max(initial=0) < MAX_LOG_WEIGHT)

    def log_factor(self, rows: Ints) -> Floats:
        """The row's part of -log K. The rest is `log_curve`."""
        return rows_of(self.log_entry, rows) - rows_of(self.log_curve, self.weighting.lo.take(rows))

    def log_at(self, rows: Ints, counts: Ints, slots: Ints) -> Floats:
        return np.repeat(self.log_factor(rows), counts, axis=0) + rows_of(self.log_curve, slots)

    def squared(self) -> Self:
        other = super().squared()
        other.log_curve = 2 * self.log_curve
        other.separable = self.separable and bool(other.log_curve.max() < MAX_LOG_WEIGHT)
        return other

    def derivatives(self, support: Support, width: int) -> "KaplanMeierDerivatives":
        return KaplanMeierDerivatives(self, support, width)


class KaplanMeierDerivatives(CensoringDerivatives):
    """A row's -log K is `log_curve` at the time in question, less that at the row's start, plus
    the growth of `log_curve` over each of the subject's earlier rows. So every derivative ends up
    as one by `log_curve`, in `by_curve`, (slots, width)."""

    def __init__(self, weights: KaplanMeierWeights, support: Support, width: int) -> None:
        super().__init__(weights, support, width)
        self.weights, self.model = weights, weights.weighting
        self.by_curve = np.zeros((self.model.grid.size, width))

    def add_factors(self, terms: Lookup) -> None:
        """Terms in sampling weight * exp(log_factor)."""
        self._add(terms)

    def add_curve(self, slots: Ints, terms: Floats) -> None:
        """Terms in exp(log_curve)."""
        if len(slots):
            low, high = int(slots.min()), int(slots.max()) + 1
            self.by_curve[low:high] += sum_by(slots - low, terms, high - low)

    def _add_across_rows(self, rows: Ints, terms: Floats) -> None:
        self.add_curve(self.model.hi.take(rows), terms)

    def _add_within_rows(self, rows: Ints, counts: Ints, slots: Ints, terms: Floats) -> None:
        self.add_curve(slots, terms)

    def influences(self) -> Iterator[Floats]:
        """A jump of `log_curve` counts in all later values of it. A row in turn counts in
        `staying` at the jumps that it outlives, and in `lost` at its own censoring.

        So the slopes, each (slots, width), go from `log_curve` to its jumps, and on to `lost` and
        `staying`. `by_end[0]` is the running sum of those by `staying`, and a row takes its growth
        from `lo` to `hi`. A censored row ends in `by_end[1]`, which adds the next slot's `by_lost`.
        """
        weights, support, grid = self.weights, self.support, self.model.grid
        # From here on a row has the terms of the subject's later rows too, so its first has all.
        onward = support.runs.add_later(self.direct)
        free = onward if self._capped is None else onward - support.runs.add_later(self._capped)
        by_curve = total(lambda: self.by_curve + self.model.factor_growth(support) @ free)
        by_jump = grid.sum_onward(by_curve)
        # A jump is log(staying + lost) - log(staying).
        by_lost = by_jump * ratio(np.sign(weights.staying), weights.staying + weights.lost)
        by_jump *= ratio(np.ones(1), weights.staying)
        by_end = np.empty((2, *by_jump.shape))
        by_end[:] = grid.accumulate(np.subtract(by_lost, by_jump, out=by_jump))
        by_end[1, :-1] += by_lost[1:]
        del by_curve, by_jump, by_lost, self.by_curve
        firsts, done = np.flatnonzero(support.firsts), 0
        subjects = support.subject.take(firsts)
        for growth in self.model.subject_growth:
            influence = growth @ by_end.reshape(-1, by_end.shape[2])
            influence *= weights.fitted_with[done : done + len(influence)]
            part = slice(*np.searchsorted(subjects, [done, done + len(influence)]))
            own = subjects[part] - done
            set_rows(influence, own, rows_of(influence, own) + rows_of(onward, firsts[part]))
            done += len(influence)
            yield influence
