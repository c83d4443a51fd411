"""Weights so large that an estimate rests on a few subjects."""

from functools import partial

import numpy as np

from polars_ms.errors import Note
from polars_ms.kernels.censoring.weights import CensoringWeights, Weights
from polars_ms.kernels.core.arrays import Floats, Ints, ratio, sum_by
from polars_ms.kernels.risk_sets.sums import RiskSums
from polars_ms.totals import add, in_turn, total

_LARGE_WEIGHT = 10
_MOST_LOG = 100  # So that squares cannot overflow.
_LARGE_SHARE = 0.25  # Below this, the default limits make up for it.
# Of Kish's effective number to the true one. Below it most samples miss the largest weights, and
# limits cover about 90% however large the study.
_LEAST_WORTH = 0.25
_REMEDY = "Ask for earlier times, or see where they grow, with .ms.censoring_weights()."


def extreme_weight_notes(weights: Weights, sums: RiskSums, until: float = np.inf) -> list[Note]:
    """Say where, by some time, a few stays stand for a large part of all that are analysed."""
    if not isinstance(weights, CensoringWeights):
        return []
    whole, moments, heaviest, factor = total(
        partial(_extremes, weights, sums, until), in_turn(add, add, np.maximum, np.maximum)
    )
    worth = ratio(moments[1] ** 2, moments[0] * moments[2], 1.0)
    alone, notes = heaviest > _LARGE_SHARE * whole, []
    for group in np.flatnonzero(alone | ((worth < _LEAST_WORTH) & (factor > 0))).tolist():
        text = (
            f"One stay has a censoring weight of {factor[group]:.3g}, and so counts for over a "
            "quarter of all that are analysed. Late estimates rest on few."
            if alone[group]
            else f"Censoring weights reach {factor[group]:.3g}, and are so uneven that the stays "
            f"are worth {worth[group]:.0%} of their number. Limits then cover too rarely."
        )
        notes.append(Note("extreme weight", f"{text} {_REMEDY}", group))
    return notes


def _extremes(weights: CensoringWeights, sums: RiskSums, until: float) -> tuple[Floats, ...]:
    """For each group: all its weight; the sums of its spells' censoring weights to the powers 0, 1
    and 2; and of the large ones the heaviest, with and without its sampling weight."""
    spells, histories = sums.spells, weights.histories
    # On the calendar a subject's spells follow one another, so it is subjects that add up.
    openers = np.flatnonzero(histories.first) if spells.opens is None else spells.row[spells.opens]
    whole = sum_by(
        histories.group.take(openers), weights.sampling(openers)[:, 0], histories.n_groups
    )
    group, sampling = histories.group.take(spells.row), weights.sampling(spells.row)[:, 0]
    factors = weights.inverse(weights.log_leaving(spells.row)[:, 0].clip(max=_MOST_LOG))
    large = np.flatnonzero(factors > _LARGE_WEIGHT)
    factors[large] = _last_read(weights, sums, large, until)
    read = sampling * (factors > 0)
    powers = read, read * factors, read * factors * factors
    large = large[(factors[large] > _LARGE_WEIGHT) & (sampling[large] > 0)]
    heaviest, factor = np.zeros((2, histories.n_groups))
    np.maximum.at(heaviest, group[large], powers[1][large])
    np.maximum.at(factor, group[large], factors[large])
    return whole, np.stack([sum_by(group, x, histories.n_groups) for x in powers]), heaviest, factor


def _last_read(weights: CensoringWeights, sums: RiskSums, which: Ints, until: float) -> Floats:
    """Some spells' censoring weights at their last jump that is read, or 0 if they have none."""
    spells, found = sums.spells, np.zeros(len(which))
    limit = np.full(len(which), until + weights.histories.tolerance)
    last = np.minimum(sums.grid.through(spells.segment[which], limit), sums.hi[which])
    read = last > sums.lo[which]
    rows, time = spells.row[which[read]], sums.grid.time[last[read]]
    time = time if spells.shift is None else time + spells.shift[which[read]]
    found[read] = weights.inverse(weights.log_before(rows, time).clip(max=_MOST_LOG))
    return found
