"""Kinds of subject whose follow-up ends while many of them are still under way."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, number_keys, ratio, sum_by
from polars_ms.kernels.core.grid import Grid

_TOLERATED_BIAS = 0.5  # In standard errors.
_CLEARLY = 2.33  # One-sided, at 1%.
MOST_BANDS, _SUBJECTS_PER_BAND = 10, 40


def bands(values: Floats) -> Ints:
    """Each value's kind: itself among a few, or else its tenth, or in small data its quarter."""
    ordered = np.sort(values)
    if len(edges := ordered[:-1][ordered[:-1] < ordered[1:]]) >= MOST_BANDS:
        n = MOST_BANDS if len(values) >= MOST_BANDS * _SUBJECTS_PER_BAND else 4
        edges = np.quantile(ordered, np.arange(1, n) / n, overwrite_input=True)
    kind = np.zeros(len(values), np.int8)
    for edge in edges:  # Among so few, this is several times faster than a search.
        kind += values > edge
    return kind.astype(np.intp)


def _last(sets: Ints, time: Floats) -> Floats:
    last = np.full(int(sets.max()) + 1, -np.inf)
    np.maximum.at(last, sets, time)
    return last


def _hazard(sets: Ints, time: Floats, happens: Bools) -> tuple[Grid, Ints, Floats]:
    """The sets' times, each subject's slot there, and the hazard in each slot."""
    grid = Grid(sets, time, int(sets.max()) + 1)
    slot = grid.through(sets, time)
    at_risk = grid.sum_onward(sum_by(slot, np.ones(len(slot)), grid.size))
    return grid, slot, ratio(sum_by(slot, 1.0 * happens, grid.size), at_risk)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each array is (subjects,). Times count from the start of a period of length `span`."""

    group: Ints
    time: Floats  # Last seen, or `span` if that is earlier.
    censored: Bools  # Within the period.
    span: float

    def cut_short(self, kind: Ints, *, by_design: bool) -> Bools:
        """(subjects,): the last in view of each kind that is followed too briefly, in its group.

        Unless the kinds are censored differently `by_design`, they must be seen to be: one that
        ends early by chance loses nothing by borrowing from the others.
        """
        sets = number_keys(self.group * (int(kind.max()) + 1) + kind)[1]
        end = _last(sets, self.time)
        last = self.time == end[sets]
        early = last & (self.time < _last(self.group, self.time)[self.group])
        if early.any():
            early &= self._biased(sets, end, last)[sets]
        if early.any() and not by_design:
            early &= self._more_censored(sets)[sets]
        return np.asarray(early)

    def horizons(self, divisions: Iterable[Ints]) -> Floats:
        """(subjects,): the earliest end of any of a subject's kinds that is cut short, or `span`.
        Each of the `divisions` gives every subject a kind. There must be one group."""
        horizon = np.full(len(self.time), self.span)
        for kind in divisions:
            short, ends = self.cut_short(kind, by_design=False), np.full(kind.max() + 1, self.span)
            ends[kind[short]] = self.time[short]
            horizon = np.minimum(horizon, ends[kind])
        return horizon

    def _biased(self, sets: Ints, end: Floats, last: Bools) -> Bools:
        """(sets,): whether the time that goes unseen is large beside the error of the mean. Both
        are judged as if the set were absorbed at a steady rate."""
        absorbed = ~self.censored & (self.time < self.span)
        grid, _, hazard = _hazard(sets, self.time, absorbed)
        n, exposure, exits, last_exits = (
            sum_by(sets, 1.0 * values, len(end))
            for values in (np.ones(len(sets)), self.time, absorbed, absorbed & last)
        )
        # Kaplan-Meier's curve can fall to 0 with one last exit, which then stands for many.
        unseen = grid.accumulate(1 - hazard, np.multiply)[grid.last - 1] - last_exits / n
        rate = ratio(exits, exposure).clip(min=1e-9 / self.span)
        share_of_mean = unseen * np.expm1(-rate * (self.span - end)) / np.expm1(-rate * self.span)
        return np.asarray(share_of_mean > _TOLERATED_BIAS / np.sqrt(n))

    @cached_property
    def _expected(self) -> Floats:
        """Each subject's hazard of censoring so far, if all in a group share one."""
        grid, slot, hazard = _hazard(self.group, self.time, self.censored)
        return grid.accumulate(hazard)[slot]

    def _more_censored(self, sets: Ints) -> Bools:
        """(sets,): by the log-rank test of each against the rest of its group."""
        own = self._expected
        share = ratio(own, sum_by(self.group, own, int(self.group.max()) + 1)[self.group])
        n = int(sets.max()) + 1
        seen, expected, share = (sum_by(sets, x, n) for x in (1.0 * self.censored, own, share))
        return np.asarray(seen - expected > _CLEARLY * np.sqrt(expected * (1 - share).clip(min=0)))
