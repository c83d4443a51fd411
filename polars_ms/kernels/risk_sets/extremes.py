"""Weights so large that an estimate rests on a few subjects."""

from functools import partial

import numpy as np

from polars_ms.errors import Note
from polars_ms.kernels.censoring.weights import CensoringModel, CensoringWeights, Weights
from polars_ms.kernels.core.arrays import Floats, Ints, sum_by
from polars_ms.kernels.risk_sets.sums import RiskSums
from polars_ms.totals import add, in_turn, total

_LARGE_WEIGHT = 10
_LARGE_SHARE = 0.25  # Below this, the default limits make up for it.


def extreme_weight_notes(weights: Weights, sums: RiskSums, until: float = np.inf) -> list[Note]:
    """Say where, by some time, one stay stands for a large part of all who are analysed with it."""
    if not isinstance(weights, CensoringWeights):
        return []
    whole, heaviest, factor = total(
        partial(_extremes, weights, sums, until), in_turn(add, np.maximum, np.maximum)
    )
    return [
        Note(
            "extreme weight",
            f"One stay has a censoring weight of {factor[group]:.3g}, and so counts "
            "for over a quarter of all that are analysed. Late estimates rest on few. Inspect "
            ".ms.censoring_weights(), or cap them with Censoring(max_weight=...).",
            int(group),
        )
        for group in np.flatnonzero(heaviest > _LARGE_SHARE * whole)
    ]


def _extremes(weights: CensoringWeights, sums: RiskSums, until: float) -> tuple[Floats, ...]:
    """For each group: all its weight, and of the large weights the heaviest, with and without
    its sampling weight."""
    weighting, spells, histories = sums.weighting, sums.spells, weights.histories
    assert isinstance(weighting, CensoringModel)
    # On the calendar a subject's spells follow one another, so it is subjects that add up.
    openers = np.flatnonzero(histories.first) if spells.opens is None else spells.row[spells.opens]
    whole = sum_by(
        histories.group.take(openers), weights.sampling(openers)[:, 0], histories.n_groups
    )

    def too_large(rows: Ints, logs: Floats) -> Ints:
        large = np.flatnonzero(np.minimum(logs[:, 0], weights.log_cap) > np.log(_LARGE_WEIGHT))
        weight = (weights.inverse(logs[large]) * weights.sampling(rows[large]))[:, 0]
        return large[weight > _LARGE_SHARE * whole[histories.group[rows[large]]]]

    # A weight matters only up to the last jump that is read.
    which = too_large(spells.row, weights.log_leaving(spells.row))
    last = sums.grid.through(
        spells.segment[which], np.full(len(which), until + histories.tolerance)
    )
    last = np.minimum(last, sums.hi[which])
    which, last = which[last > sums.lo[which]], last[last > sums.lo[which]]
    rows, time = spells.row[which], sums.grid.time[last]
    time = time if spells.shift is None else time + spells.shift[which]
    slots = weighting.locate(weighting.row_class[rows], time).clip(
        weighting.lo[rows], weighting.hi[rows]
    )
    logs = weights.log_at(rows, np.ones_like(slots), slots)
    large = too_large(rows, logs)
    groups, factors = histories.group[rows[large]], weights.inverse(logs[large])
    heaviest, factor = np.zeros((2, histories.n_groups))
    np.maximum.at(heaviest, groups, (factors * weights.sampling(rows[large]))[:, 0])
    np.maximum.at(factor, groups, factors[:, 0])
    return whole, heaviest, factor
