"""Weighted risk sets: in each slot of a grid, the total weight of the spells at risk.

The sums are (slots, width, batch). A spell covers the slots in (lo, hi].

With constant weights, a sum is the weight of the spells that end in or after the slot, less that of
those that begin there or later: two counts and a running sum. A censoring weight changes along the
spell, so taken literally every spell and slot needs a term. `RiskSums` splits the spells into parts
that share a censoring curve, and gives each part the fastest method that fits it:

- `CalendarSums`: on the calendar, or if all visits began together, the curve is a common factor.
- `SweptSums`: in waiting time, it is common to the visits that began together.
- `InterpolatedSums`: the same, approximately, for many visits in continuous time.
- `PairSums`: the literal sum, for small parts and for weights that do not separate.

`backward` is the transpose: from slopes by the sums, (slots, width, outputs), to a term for each
spell.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_ms.kernels.censoring.kaplan_meier import KaplanMeierWeights
from polars_ms.kernels.censoring.support import Lookup, Support
from polars_ms.kernels.censoring.weights import CensoringModel, Derivatives, Weighting, Weights
from polars_ms.kernels.core.arrays import (
    Floats,
    Ints,
    differences,
    number_keys,
    split_by,
    sum_by,
)
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Spells
from polars_ms.kernels.risk_sets.coarsening import find_lattice
from polars_ms.kernels.risk_sets.direct import CalendarSums, PairSums, SpellRanges, SumMethod
from polars_ms.kernels.risk_sets.interpolated import InterpolatedSums
from polars_ms.kernels.risk_sets.sweep import Sweep, SweptSums, scattered_sweep

# A step of a sweep costs about as much as this many pairs.
_PAIRS_PER_STEP = 100
ALWAYS_EXACT = 2000
EXACT_TERMS, ROUGH_TERMS = 2**23, 2**20


@dataclass(frozen=True, eq=False)
class Summands:
    """What is summed. Each spell counts in one column, or in every column times its features."""

    width: int = 1
    column: Ints | None = None  # (spells,)
    features: Floats | None = None  # (spells, width)
    # Off a lattice, the fast path is taken if the exact sums have more terms than this.
    exact_terms: float = math.inf
    # From the features' unweighted sums, a logarithm that the fast path must follow closely.
    volume: Callable[[Floats], Floats] | None = None
    staying: bool = False  # Count those still in view after each time, not those at risk at it.
    after: float | None = None  # At this time, weights include the censoring at that time.


def exact_terms(exact: bool, usual: int = EXACT_TERMS) -> float:
    return math.inf if exact else usual


class RiskSums:
    """The sums are those of one block. Kernels ask for their totals."""

    def __init__(
        self,
        weighting: Weighting,
        grid: Grid,
        spells: Spells,
        summands: Summands,
        covered: tuple[Ints, Ints] | None = None,
    ) -> None:
        self.weighting, self.grid, self.spells, self.summands = weighting, grid, spells, summands
        find = grid.before if summands.staying else grid.through
        # A spell covers the slots in (lo, hi].
        self.lo, self.hi = covered or (
            find(spells.segment, spells.enter),
            find(spells.segment, spells.leave),
        )
        self.column = (
            np.zeros(len(self.lo), np.int8) if summands.column is None else summands.column
        )

    def coarsened(self, grid: Grid, slot_of: Ints) -> "RiskSums":
        """On what `Grid.coarsened` gave. A new slot has the risk set of the first that it joins.

        This is for approximate errors, so it also takes the fast path sooner.
        """
        covered = slot_of.take(self.lo), slot_of.take(self.hi)
        return RiskSums(
            self.weighting,
            grid,
            self.spells,
            replace(self.summands, exact_terms=ROUGH_TERMS),
            covered,
        )

    @cached_property
    def support(self) -> Support:
        return Support(self.weighting.histories, self.spells.row)

    @property
    def cost(self) -> int:
        """How many weights one evaluation takes one by one."""
        if not isinstance(self.weighting, CensoringModel):
            return 0
        parts = self._separable_parts if self.weighting.separable else self._general_parts
        return sum(method.cost for _, _, method in parts)

    def at_risk(self, weights: Weights) -> Floats:
        """(slots, width, batch)"""
        if not isinstance(self.weighting, CensoringModel):
            return self._plain(weights.sampling(self.spells.row))
        sums = np.zeros((self.grid.size, self.summands.width, weights.subject_weights.shape[1]))
        for slots, columns, method in self._parts(weights):
            sums[slots, columns] += method.sums(weights)
        return sums

    def backward(self, weights: Weights, derivatives: Derivatives, slopes: Floats) -> None:
        """Record the derivatives (slots, width, outputs) of some outputs by `at_risk`."""
        if isinstance(self.weighting, CensoringModel):
            for slots, columns, method in self._parts(weights):
                method.backward(weights, derivatives, slopes[slots, columns])
            return
        # A spell has one weight in all its slots, so its slope is the sum of theirs over (lo, hi].
        running, features = self.grid.accumulate(slopes), self.summands.features
        if features is None:
            lo, hi = self._cells
            running = running.reshape(-1, slopes.shape[2])
            totals = differences(running, lo, hi)
        else:
            totals = np.zeros((len(features), slopes.shape[2]))
            for column, values in enumerate(features.T):
                totals += values[:, None] * (running[self.hi, column] - running[self.lo, column])
        derivatives.add_leaving(
            Lookup.of(self.spells.row, weights.sampling(self.spells.row), totals)
        )

    @cached_property
    def _cells(self) -> tuple[Ints, Ints]:
        lo, hi = self.lo * self.summands.width, self.hi * self.summands.width
        return np.add(lo, self.column, out=lo), np.add(hi, self.column, out=hi)

    def _plain(self, values: Floats) -> Floats:
        if (features := self.summands.features) is not None:
            return self.grid.sum_covering(self.lo, self.hi, features[:, :, None] * values[:, None])
        lo, hi = self._cells
        size = self.grid.size * self.summands.width
        change = sum_by(hi, values, size)
        change -= sum_by(lo, values, size)
        return self.grid.sum_onward(
            change.reshape(self.grid.size, self.summands.width, values.shape[1])
        )

    def _parts(self, weights: Weights) -> list[tuple[slice, slice, SumMethod]]:
        separable = isinstance(weights, KaplanMeierWeights) and weights.separable
        return self._separable_parts if separable else self._general_parts

    @cached_property
    def _general_parts(self) -> list[tuple[slice, slice, SumMethod]]:
        return list(self._pair_parts(np.flatnonzero(self.hi > self.lo)))

    @cached_property
    def _separable_parts(self) -> list[tuple[slice, slice, SumMethod]]:
        """A part for each large set of spells with one segment, column and censoring class."""
        assert isinstance(self.weighting, CensoringModel)
        spells, grid = self.spells, self.grid
        used = np.flatnonzero(self.hi > self.lo)
        keys = self.weighting.row_class[spells.row[used]] * grid.n_segments + spells.segment[used]
        distinct, sets = number_keys(keys * self.summands.width + self.column[used])
        segments = distinct // self.summands.width % grid.n_segments
        steps = 10 if spells.shift is None else np.minimum(np.diff(grid.bounds)[segments], 3000)
        pairs = np.bincount(sets, (self.hi - self.lo)[used], len(distinct))
        large = pairs > _PAIRS_PER_STEP * (steps + 20)
        parts = list(self._pair_parts(used[~large[sets]]))
        visits = np.bincount(
            spells.segment if spells.opens is None else spells.segment[spells.opens],
            minlength=grid.n_segments,
        )
        members = split_by(sets, len(distinct)) if large.any() else []
        for index in np.flatnonzero(large):
            which, slots = used[members[index]], grid.span(segments[index])
            spans = self._ranges(which, slots)
            few = visits[segments[index]] <= ALWAYS_EXACT
            together = spans.shift is None or spans.shift.min() == spans.shift.max()
            method = CalendarSums(spans) if together else self._waiting_sums(spans, few)
            parts.append((slots, self._columns(which), method))
        return parts

    def _waiting_sums(self, spans: SpellRanges, few: bool) -> SumMethod:
        """An exact sweep on a lattice, or where it is cheap or demanded. Else the fast path."""
        assert spans.shift is not None
        waits, summands = spans.time[1 : spans.hi.max() + 1], self.summands
        lattice = find_lattice(spans.shift, waits, spans.weighting.histories.tolerance)
        if lattice is not None and lattice.cohort.max() <= 4 * len(spans.rows):
            steps = np.arange(lattice.cohort.max() + lattice.lag[-1] + 1)
            times = lattice.origin + lattice.step * steps
            return SweptSums(
                spans, Sweep(spans, lattice.cohort, spans.lo, spans.hi, times, lattice.lag)
            )
        entries, cohort = np.unique(spans.shift, return_inverse=True)
        reach = np.zeros(len(entries), np.intp)
        np.maximum.at(reach, cohort, spans.hi)
        if few or lattice is not None or reach.sum() <= summands.exact_terms:
            return SweptSums(
                spans, scattered_sweep(spans, entries, cohort, spans.lo, spans.hi, waits)
            )
        if summands.volume is None or spans.features is None:
            return InterpolatedSums(spans, entries, cohort, None)
        return InterpolatedSums(
            spans, entries, cohort, summands.volume(spans.sum_covering(spans.features))
        )

    def _pair_parts(self, which: Ints) -> Iterator[tuple[slice, slice, SumMethod]]:
        slots = slice(0, self.grid.size)
        for members in split_by(self.column[which], self.summands.width):
            if len(members):
                yield (
                    slots,
                    self._columns(which[members]),
                    PairSums(self._ranges(which[members], slots)),
                )

    def _columns(self, which: Ints) -> slice:
        column = int(self.column[which[0]])
        return slice(column, column + 1) if self.summands.features is None else slice(None)

    def _ranges(self, which: Ints, slots: slice) -> SpellRanges:
        assert isinstance(self.weighting, CensoringModel)
        summands, time = self.summands, self.grid.time[slots]
        if summands.staying or summands.after is not None:
            time = time + 2 * self.weighting.histories.tolerance * (
                summands.staying | (time == summands.after)
            )
        return SpellRanges(
            weighting=self.weighting,
            rows=self.spells.row[which],
            lo=self.lo[which] - slots.start,
            hi=self.hi[which] - slots.start,
            shift=None if self.spells.shift is None else self.spells.shift[which],
            features=None if summands.features is None else summands.features[which],
            time=time,
        )
