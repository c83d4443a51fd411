"""The times at which nobody, or almost nobody, was at risk, and how far a visit lies in them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints, ratio

FEW = 5  # Fewer at risk than this are almost nobody.
_THINNESS = np.array([1.0, *[0.25] * (FEW - 1), 0.0])  # By the number at risk.


def few_spans(key: Ints, enter: Floats, leave: Floats) -> Floats:
    """(spans, 3): key, enter and leave, in order of key. As many of these spans cover a time as
    spells do, up to `FEW`. So the spans of two blocks can be taken for spells, and joined.

    With both ends sorted, k are at risk from the (i + k - 1)-th entry to the i-th exit.
    """
    if len(key) and key.min() < key.max():
        order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
        key, enter, leave = key[order], enter[order], leave[order]
    else:
        enter, leave = enter.copy(), leave.copy()
    bounds = np.r_[0, np.flatnonzero(np.diff(key)) + 1, len(key)].tolist()
    for low, high in pairwise(bounds):
        enter[low:high].sort()
        leave[low:high].sort()
    parts = [np.empty((0, 3))]
    for more in range(min(FEW, len(key))):
        n = len(key) - more
        own, low, high = key[:n], enter[more:], leave[:n]
        real = (own == key[more:]) & (low < high)
        joined = real[1:] & real[:-1] & (own[1:] == own[:-1]) & (low[1:] <= high[:-1])
        opens, closes = real & np.r_[True, ~joined], real & np.r_[~joined, True]
        parts.append(np.column_stack([own[opens], low[opens], high[closes]]))
    spans = np.concatenate(parts)
    return np.asarray(spans[np.lexsort(spans.T[::-1])])


def joined_spans(*parts: Floats) -> Floats:
    key, enter, leave = np.concatenate(parts).T
    return few_spans(key.astype(np.intp), enter, leave)


@dataclass(frozen=True, eq=False)
class Thinness:
    """One state in one stratum. A time counts in full if nobody was at risk, and in part if few."""

    knots: Floats  # From the start of the clock to the last time at risk.
    weights: Floats  # (2, knots - 1) Between the knots: the thinness, and 1.
    log_held: Floats  # (knots - 1,) Of the squared chance of staying.
    log_tails: Floats  # (2, knots) Of the integrals from each knot on, of that times the weights.

    @classmethod
    def of(cls, start: float, enter: Floats, leave: Floats, time: Floats, hazard: Floats) -> Self:
        """From the spans at risk, and the jumps of the hazard of any exit."""
        knots = np.unique(np.concatenate([[start], enter, leave, time]).clip(min=start))
        entered, left = (np.searchsorted(np.sort(x), knots[:-1], "right") for x in (enter, leave))
        weights = np.stack([_THINNESS[(entered - left).clip(0, FEW)], np.ones(len(left))])
        jumps = np.bincount(np.searchsorted(knots, time), hazard, len(knots))[:-1]
        log_held = 2 * np.cumsum(np.log((1 - jumps).clip(min=1e-6)))
        with np.errstate(divide="ignore"):
            areas = np.c_[np.log(weights * np.diff(knots)) + log_held, [-np.inf] * 2]
        return cls(knots, weights, log_held, np.logaddexp.accumulate(areas[:, ::-1], 1)[:, ::-1])

    def of_visit(self, now: Floats, until: Floats) -> Floats:
        """The mean from `now` (rows, 1) to `until` (rows, readings), for one who is here now.

        Times count by the squared chance of still being here, as they do in a variance. So the
        last few of a long tail matter only to those who are likely to be among them.
        """
        end = self.knots[-1]
        if len(self.knots) == 1:
            return (until > now) * 1.0

        def place(time: Floats) -> Ints:
            return np.searchsorted(self.knots[1:-1], time, "right")

        def tails(time: Floats) -> Floats:
            at, held = place(time := time.clip(self.knots[0], end)), self.log_held[place(now)]
            within = self.weights[:, at] * (self.knots[at + 1] - time)
            onward = np.exp(self.log_tails[:, at + 1] - held)
            return np.asarray(within * np.exp(self.log_held[at] - held) + onward)

        thin, whole = (ahead := tails(now)) - tails(until)
        shares = ratio(thin, whole * (whole > 1e-8 * ahead[1]))
        return np.where(now >= end, until > now, shares)

    def of_period(self, since: Floats, until: Floats) -> Floats:
        """The plain mean between some times."""
        lacking = np.r_[0, np.cumsum((1 - self.weights[0]) * np.diff(self.knots))]
        covered = np.interp(until, self.knots, lacking) - np.interp(since, self.knots, lacking)
        return 1 - ratio(covered, until - since, 1.0)
