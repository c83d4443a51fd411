"""Visits that join the risk set late, and not alike in all kinds of subject.

A subdistribution's risk set keeps those who left by another exit. With late entry, some of them
left before they could be seen, and those who were seen stand in for them. That works only among
visits that enter alike, and only from the time that some of those are at risk.

So the visits are halved on the term that best tells when they enter, and each half likewise. What
still tells it, where no halving is possible, is reported.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio, split_by, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.risk_sets.sums import RiskSums

# The largest excursion of a standardised score passes these 1 time in 100, and 1 in 2,000.
_CLEAR, _BEYOND_DOUBT = 2.81, 3.66
_TOLERATED_BIAS = 0.5  # Times the error of a kind's own log hazard.
_USUAL_HAZARD = 0.1  # Of another exit before a late entry. With less, the bias is less.
_NEGLIGIBLE = 0.03  # A score over the root of the visits. It moves a ratio by about 1%.
_FEWEST_VISITS = 20  # In a kind.
_FEWEST_KINDS, _MOST_KINDS, _MOST_CELLS = 4, 32, 10**7  # The sums are (slots, kinds).


@dataclass(frozen=True, eq=False)
class _VisitSpans:
    """Arrays are (visits,). Each is at risk on (enter, leave], which is the slots in (lo, hi]."""

    grid: Grid
    first: Ints  # Its first spell.
    enter: Floats  # -inf unless it is late.
    leave: Floats
    lo: Ints
    hi: Ints
    exits: Bools  # By any exit.
    wanted: Bools  # By the exit of interest.
    competing: Floats  # (slots,) The hazard of the other exits, among all visits.

    @classmethod
    def of(cls, sums: RiskSums, wanted: Bools) -> Self:
        spells, grid = sums.spells, sums.grid
        assert spells.opens is not None
        first = np.flatnonzero(spells.opens)
        last = np.append(first[1:], len(wanted)) - 1
        lo, hi, exits = sums.lo[first], sums.hi[last], spells.to[last] >= 0
        others = sum_by(hi, 1.0 * (exits & ~wanted[last]), grid.size)
        competing = ratio(others, grid.sum_covering(lo, hi, np.ones(len(lo))))
        times = spells.enter[first], spells.leave[last]
        return cls(grid, first, *times, lo, hi, exits, wanted[last], competing)

    def _gaps(self, kind: Ints) -> tuple[float, float]:
        """Two ways for a kind's curve to go wrong, each weighted by the share yet to enter: the
        hazard of other exits while none of it is at risk, and a fall to 0 as all at risk leave."""
        grid, lo, hi = self.grid, self.lo[kind], self.hi[kind]
        at_risk = grid.sum_covering(lo, hi, np.ones(len(kind)))
        to_come = grid.sum_onward(np.bincount(lo, None, grid.size) / len(kind))
        emptied = (at_risk > 0) & (sum_by(hi, 1.0 * self.exits[kind], grid.size) == at_risk)
        unseen = self.competing @ (to_come * (at_risk == 0))
        return unseen, np.maximum.reduceat(to_come * emptied, grid.first).sum()

    def miss_exits(self, kinds: list[Ints]) -> bool:
        """Whether a kind's gaps are large beside its error. What all miss alike does no harm."""
        unseen, fallen = np.array([self._gaps(kind) for kind in kinds]).T
        errors = np.array([max(self.wanted[kind].sum(), 1) ** -0.5 for kind in kinds])
        return bool((unseen - unseen.min() + fallen > _TOLERATED_BIAS * errors).any())


def _evidence(enter: Floats, leave: Floats, weight: Floats, terms: Floats) -> Floats:
    """(terms,): how clearly each column of `terms` tells when a visit enters.

    If it does not, whoever enters at a time is a random draw from those in view just after it. So
    the score sums, over late entrants, x less the mean in view: a log-rank test in reverse time.
    It is read where it is largest, since early and late differences can cancel.
    """
    late, segment = np.isfinite(enter) & (enter < leave), np.zeros(len(enter), np.intp)
    grid = Grid(segment[late], enter[late], 1)
    lo, hi = grid.before(segment, enter), grid.before(segment, leave)

    def entering(values: Floats) -> Floats:
        return sum_by(lo[late] + 1, values[late], grid.size)

    def in_view(values: Floats) -> Floats:
        return grid.sum_covering(lo, hi, values)

    arrivals, whole, squares = entering(weight), in_view(weight), in_view(weight**2)
    rate = ratio(arrivals, whole).clip(max=1)
    # The variance of drawing without replacement. It is 0 where one visit is in view.
    draws = rate * (1 - rate) * ratio(whole**2, whole**2 - squares * (1 + 1e-9))
    scores, variances = np.zeros((2, terms.shape[1]))
    for term, values in enumerate(terms.T):
        x = weight * values
        mean = ratio(in_view(x), whole)
        scores[term] = np.abs(grid.sum_onward(entering(x) - arrivals * mean)).max()
        spread = in_view(x * x) - 2 * mean * in_view(weight * x) + mean**2 * squares
        variances[term] = draws @ spread
    return ratio(scores, np.sqrt(np.where(variances > 1e-6 * weight.min() ** 2, variances, 0)))


def _kinds(
    visits: _VisitSpans, terms: Floats, weight: Floats, among: Ints, most: int
) -> Iterator[tuple[Ints, Floats]]:
    """At most `most` kinds `among` these visits, each with the evidence that is left in it."""
    own = terms[among]
    evidence = _evidence(visits.enter[among], visits.leave[among], weight[among], own)
    evidence[evidence < _CLEAR] = 0
    for term in np.argsort(-evidence)[: np.count_nonzero(evidence) if most > 1 else 0]:
        x, median = own[:, term], np.median(own[:, term])
        upper = min(x > median, x >= median, key=lambda side: abs(side.mean() - 0.5))
        halves = [among[upper], among[~upper]]
        if min(map(len, halves)) >= _FEWEST_VISITS and not visits.miss_exits(halves):
            for half in halves:
                yield from _kinds(visits, terms, weight, half, most // 2)
            return
    yield among, evidence


def alike_in_entry(
    sums: RiskSums, wanted: Bools, design: Floats, weight: Floats
) -> tuple[Ints, Bools]:
    """Each spell's kind of entry, and the terms whose ratios stay in doubt.
    `design` is (spells, terms) and standardised. `wanted` and `weight` are (spells,)."""
    visits = _VisitSpans.of(sums, wanted)
    missed = sums.grid.accumulate(visits.competing)[visits.lo[np.isfinite(visits.enter)]]
    if not missed.any():  # Nobody can have left by another exit unseen.
        return np.zeros(len(wanted), np.intp), np.zeros(design.shape[1], bool)
    terms, n = design[visits.first], len(visits.first)
    terms = np.hstack([terms, np.abs(terms)])  # Both ends of a term may enter unlike its middle.
    most = int(np.clip(_MOST_CELLS // sums.grid.size, _FEWEST_KINDS, _MOST_KINDS))
    kinds = list(_kinds(visits, terms, weight[visits.first], np.arange(n), most))
    code, doubts = np.empty(n, np.intp), np.zeros(terms.shape[1])
    for number, (kind, evidence) in enumerate(kinds):
        code[kind] = number
        # A kind moves a ratio only as far as it holds the term's spread.
        doubts += evidence * terms[kind].std(axis=0) * np.sqrt(len(kind) / n)
    doubts *= min(missed.mean() / _USUAL_HAZARD, 1)
    doubtful = doubts.reshape(2, -1).max(axis=0) > max(_BEYOND_DOUBT, _NEGLIGIBLE * np.sqrt(n))
    return np.repeat(code, np.diff(visits.first, append=len(wanted))), doubtful


def arms_miss_exits(sums: RiskSums, wanted: Bools) -> bool:
    """Whether an arm, which is a column of `sums`, is out of view while other exits happen."""
    visits = _VisitSpans.of(sums, wanted)
    arms = [arm for arm in split_by(sums.column[visits.first], sums.summands.width) if len(arm)]
    return visits.miss_exits(arms)
