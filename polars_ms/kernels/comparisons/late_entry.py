"""Visits that join the risk set late, and not alike in all kinds of subject.

A subdistribution's risk set keeps those who left by another exit. With late entry, some of them
left before they could be seen, and the others stand in for them. That works only among visits that
enter alike, and only from the time that some of those are at risk.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio, split_by, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.risk_sets.sums import RiskSums

# For the largest excursion of a standardised score, which passes these 1 time in 100 and in 2,000.
_SPLIT, _DOUBT = 2.81, 3.66
_TOLERATED_BIAS = 0.5  # Times the error of a group's own log hazard.
_USUAL_HAZARD = 0.1  # Of another exit before a late entry. With less, the bias is less.
_FEWEST_VISITS, _FEWEST_GROUPS, _MOST_GROUPS, _MOST_CELLS = 20, 4, 32, 10**7


@dataclass(frozen=True, eq=False)
class Entries:
    """Whole visits. Each is at risk on (enter, leave], which is the slots in (lo, hi]."""

    grid: Grid
    first: Ints  # Its first spell.
    enter: Floats
    leave: Floats
    lo: Ints
    hi: Ints
    exits: Bools
    wanted: Bools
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

    def miss_exits(self, groups: list[Ints]) -> bool:
        """Whether one of these groups of visits, more than another, has nobody at risk while other
        exits happen, or has all left while many are yet to enter."""
        grid, blind, lost, sizes = self.grid, [], [], []
        for visits in filter(len, groups):
            lo, hi = self.lo[visits], self.hi[visits]
            at_risk = grid.sum_covering(lo, hi, np.ones(len(lo)))
            to_come = grid.sum_onward(np.bincount(lo, None, grid.size) / len(lo))
            emptied = (at_risk > 0) & (sum_by(hi, 1.0 * self.exits[visits], grid.size) == at_risk)
            blind.append(self.competing @ (to_come * (at_risk == 0)))
            lost.append(np.maximum.reduceat(to_come * emptied, grid.first).sum())
            sizes.append(self.wanted[visits].sum())
        bias = np.add(blind, lost) - min(blind, default=0)
        return bool((bias * np.sqrt(np.maximum(sizes, 1)) > _TOLERATED_BIAS).any())

    def differences(self, visits: Ints, weight: Floats, marks: list[Bools]) -> Floats:
        """For each way of marking these visits, the evidence that the marked ones enter otherwise.

        If they do not, whoever enters at a time is a random draw from those in view just after it.
        That is a log-rank test in reverse time, and its score is read where it is largest.
        """
        enter, leave = self.enter[visits], self.leave[visits]
        late = np.isfinite(enter) & (enter < leave)
        segment = np.zeros(len(visits), np.intp)
        grid = Grid(segment[late], enter[late], 1)
        lo, hi = grid.before(segment, enter), grid.before(segment, leave)

        def sums(values: Floats) -> tuple[Floats, Floats, Floats]:
            entering = sum_by(lo[late] + 1, values[late], grid.size)
            return entering, *(grid.sum_covering(lo, hi, x) for x in (values, values * values))

        entering, whole, squares = sums(weight)
        rate = ratio(entering, whole).clip(max=1)
        spread = rate * (1 - rate) * ratio(whole**2, whole**2 - squares * (1 + 1e-9))
        scores, variances = np.zeros((2, len(marks)))
        for place, marked in enumerate(marks):
            own_entering, own, own_squares = sums(weight * marked)
            share = ratio(own, whole)
            scores[place] = np.abs(grid.sum_onward(own_entering - entering * share)).max()
            variances[place] = spread @ (own_squares * (1 - 2 * share) + squares * share**2)
        informed = variances > 1e-6 * weight.min() ** 2
        return ratio(scores, np.sqrt(np.where(informed, variances, 0)))


class _Group(NamedTuple):
    visits: Ints
    doubts: Floats  # (terms,) About how far unlike entry within it could move each score.
    halves: tuple[Ints, Ints] | None


def _marks(values: Floats) -> list[Bools]:
    """Above each quartile, or at the top where that is one."""
    if (top := values.max()) == values.min():
        return []
    cuts = np.quantile(values, [0.25, 0.5, 0.75], method="lower")
    return [values > cut for cut in np.unique(cuts.clip(max=values[values < top].max()))]


def _examine(entries: Entries, terms: Floats, weight: Floats, visits: Ints) -> _Group:
    """`terms` have a sum of squares of 1 about their means."""
    own, doubts = terms[visits], np.zeros(terms.shape[1])
    cuts = [(term, marked) for term, values in enumerate(own.T) for marked in _marks(values)]
    evidence = entries.differences(visits, weight[visits], [marked for _, marked in cuts])
    halves = None
    for place in np.argsort(-evidence, kind="stable")[: np.count_nonzero(evidence > _SPLIT)]:
        term, marked = cuts[place]
        doubts[term] = max(doubts[term], evidence[place] * own[:, term].std() * len(own) ** 0.5)
        parts = visits[marked], visits[~marked]
        if not (halves or min(map(len, parts)) < _FEWEST_VISITS or entries.miss_exits([*parts])):
            halves = parts
    return _Group(visits, doubts, halves)


def alike_in_entry(
    sums: RiskSums, wanted: Bools, design: Floats, weight: Floats
) -> tuple[RiskSums, Bools]:
    """The sums with a column for each group of like entry, and which terms (columns of `design`)
    still tell when a visit enters. The group that is most in doubt is halved, while any can be."""
    entries = Entries.of(sums, wanted)
    late = np.isfinite(entries.enter)
    before = sums.grid.accumulate(entries.competing)[entries.lo[late]]
    if not before.any():  # Then nobody was missed.
        return sums, np.zeros(design.shape[1], bool)
    terms, weight = design[entries.first], weight[entries.first]
    terms = ratio(terms, terms.std(axis=0) * len(terms) ** 0.5)
    groups = [_examine(entries, terms, weight, np.arange(len(terms)))]
    most = np.clip(_MOST_CELLS // sums.grid.size, _FEWEST_GROUPS, _MOST_GROUPS)
    while len(groups) < most and any(group.halves for group in groups):
        worst = np.argmax([group.doubts.max() if group.halves else -1 for group in groups])
        groups += [
            _examine(entries, terms, weight, half) for half in groups.pop(worst).halves or ()
        ]
    doubts = np.sum([group.doubts for group in groups], axis=0)
    doubtful = doubts * min(before.mean() / _USUAL_HAZARD, 1) > _DOUBT
    if len(groups) == 1:
        return sums, doubtful
    code = np.empty(len(terms), np.int8)
    for number, group in enumerate(groups):
        code[group.visits] = number
    column = np.repeat(code, np.diff(entries.first, append=len(wanted)))
    summands = replace(sums.summands, width=len(groups), column=column)
    return RiskSums(sums.weighting, sums.grid, sums.spells, summands, (sums.lo, sums.hi)), doubtful


def arms_miss_exits(sums: RiskSums, wanted: Bools) -> bool:
    """`Entries.miss_exits`, for the columns of `sums`."""
    entries = Entries.of(sums, wanted)
    return entries.miss_exits(split_by(sums.column[entries.first], sums.summands.width))
