"""Censored subjects whose weight passes to nobody: their like are gone, or a cap stops it."""

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.errors import Note
from polars_ms.kernels.censoring.weights import CensoringWeights, Weights
from polars_ms.kernels.core.arrays import Floats, Ints, split_by, sum_by
from polars_ms.totals import total

_MATERIAL_SHARE = 0.05  # Of a group's weight.
_MANY_MOVES = 20  # Among the others, later on. With fewer, all follow-up ends about then.
_ERRORS = 2  # The error is that of known weights. Fitted ones add up far more closely.


def shortfall_notes(weights: Weights, until: float) -> list[Note]:
    """A censoring model hands on the weight of the censored, so each state keeps its total. Where
    that falls short while moves go on, other kinds of subject make the rest of the estimate. It is
    read up to `until`, on the calendar."""
    histories, terms = weights.histories, weights.histories.censoring
    if not isinstance(weights, CensoringWeights) or terms is None:
        return []
    if terms.n_strata == 1 and terms.covariates is None and terms.max_weight is None:
        return []
    width = terms.n_states if terms.by_state else 1
    pool = histories.group.astype(np.intp) * width + histories.state * terms.by_state
    moves = np.flatnonzero((histories.to >= 0) & (histories.stop <= until))
    latest = total(
        lambda: _latest(pool[moves], histories.stop[moves], histories.n_groups * width),
        lambda *parts: np.sort(np.hstack(parts))[:, -_MANY_MOVES:],
    )[:, 0]
    lost, variance = total(lambda: _lost(weights, latest[pool]))
    share = lost / histories.overview.weight.clip(min=histories.least_weight)
    short = (share > _MATERIAL_SHARE) & (lost > _ERRORS * np.sqrt(variance))
    since = latest.reshape(-1, width).max(axis=1)
    cause, remedy = "nobody is still followed who could stand", "analyse the kinds apart, with by="
    if terms.max_weight is not None:
        cause, remedy = "the capped weights leave nobody to stand", "raise max_weight"
    return [
        Note(
            "shortfall",
            f"By time {since[group]:g}, {cause} for {share[group]:.0%} of the subjects. Their "
            "later course is taken from other kinds of subject, which biases the result if they "
            f"differ. Ask for earlier times, or {remedy}.",
            group,
        )
        for group in np.flatnonzero(short).tolist()
    ]


def _latest(pool: Ints, time: Floats, size: int) -> Floats:
    """(size, _MANY_MOVES): each pool's last times, in order."""
    found = np.full((size, _MANY_MOVES), -np.inf)
    for row, places in zip(found, split_by(pool, size), strict=True):
        last = np.sort(time[places])[-_MANY_MOVES:]
        row[_MANY_MOVES - len(last) :] = last
    return found


def _lost(weights: CensoringWeights, time: Floats) -> Floats:
    """(2, groups): the weight that rows have lost, each before its own time, and its variance."""
    histories = weights.histories
    rows = np.flatnonzero(histories.start < time)
    time, group, sampling = time[rows], histories.group[rows], weights.sampling(rows)[:, 0]
    over = histories.stop[rows] < time
    logs = weights.log_leaving(rows)[:, 0]
    logs[~over] = weights.log_before(rows[~over], time[~over])
    last = sampling * weights.inverse(logs)
    censored = last * (over & (histories.to[rows] == CENSORED))
    gained = last - sampling * weights.inverse(weights.log_entry[rows, 0])
    terms = censored - gained, censored * censored
    return np.stack([sum_by(group, values, histories.n_groups) for values in terms])
