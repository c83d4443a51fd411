"""Censored subjects whose weight passes to nobody: their like are gone, or a cap stops it."""

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.errors import Note
from polars_ms.kernels.censoring.weights import CensoringWeights, Weights
from polars_ms.kernels.core.arrays import Floats, Ints, ratio, split_by, sum_by
from polars_ms.kernels.core.histories import Spells
from polars_ms.totals import add, in_turn, total

SHORTFALL = "shortfall"  # The kind of note. One that names who is missing takes its place.
_MATERIAL_SHARE = 0.05  # Of the weight that has entered a state.
# Among the others, later on: a fifth of the moves, within these bounds. With fewer, all follow-up
# ends about then.
_FEWEST_MOVES, _MANY_MOVES = 5, 20
_ERRORS = 2  # Of the number censored. Fitted weights add up more closely than that by chance.


def shortfall_notes(weights: Weights, until: float, *analysed: Spells) -> list[Note]:
    """A censoring model hands on the weight of the censored, so each state keeps its total. Where
    that falls short while moves go on, other kinds of subject make the rest of the estimate. It is
    read up to `until`, on the clock of the spells `analysed`, or else on the calendar."""
    histories, terms = weights.histories, weights.histories.censoring
    if not isinstance(weights, CensoringWeights) or terms is None:
        return []
    if terms.n_strata == 1 and terms.covariates is None and terms.max_weight is None:
        return []
    if shifts := [spells.shift for spells in analysed if spells.shift is not None]:
        until += total(lambda: max(shift.max(initial=0) for shift in shifts), max)
    width = terms.n_states if terms.by_state else 1
    pool = histories.group.astype(np.intp) * width + histories.state * terms.by_state
    moves = np.flatnonzero((histories.to >= 0) & (histories.stop <= until))
    latest, counts = total(
        lambda: _latest(pool[moves], histories.stop[moves], histories.n_groups * width),
        in_turn(lambda *parts: np.sort(np.hstack(parts))[:, -_MANY_MOVES:], add),
    )
    latest = latest[np.arange(len(latest)), -(counts // 5).clip(_FEWEST_MOVES, _MANY_MOVES)]
    lost, kept, variance = total(lambda: _accounts(weights, pool, latest))
    share = ratio(lost, np.minimum(lost + kept, histories.overview.weight.repeat(width)))
    share = np.where(lost > _ERRORS * np.sqrt(variance), share, 0).reshape(-1, width)
    cause, remedy = "nobody is still followed who could stand", "analyse the kinds apart, with by="
    if terms.max_weight is not None:
        cause, remedy = "the capped weights leave nobody to stand", "raise max_weight"
    return [
        Note(
            SHORTFALL,
            f"By time {latest[group * width + share[group].argmax()]:g}, {cause} for "
            f"{share[group].max():.0%} of those who entered a state. Their later course is taken "
            "from other kinds of subject, which biases the result if they differ. Ask for earlier "
            f"times, or {remedy}.",
            group,
        )
        for group in np.flatnonzero(share.max(axis=1) > _MATERIAL_SHARE).tolist()
    ]


def model_shortfall_notes(weights: Weights, *, adjusted: bool) -> list[Note]:
    """For a model of all times. One that is `adjusted` for the kinds of subject whose follow-up
    differs needs nobody to stand for them, but no term makes up for a cap."""
    terms = weights.histories.censoring
    if terms is None or (adjusted and terms.max_weight is None):
        return []
    return shortfall_notes(weights, np.inf)


def _latest(pool: Ints, time: Floats, size: int) -> tuple[Floats, Ints]:
    """Each pool's last times in order, (size, _MANY_MOVES), and how many it has in all."""
    found = np.full((size, _MANY_MOVES), -np.inf)
    for row, places in zip(found, split_by(pool, size), strict=True):
        last = np.sort(time[places])[-_MANY_MOVES:]
        row[_MANY_MOVES - len(last) :] = last
    return found, np.bincount(pool, minlength=size)


def _accounts(weights: CensoringWeights, pool: Ints, times: Floats) -> Floats:
    """(3, pools), before each one's time: the weight that it has lost, that which has moved on or
    is still in view, and the censored subjects' squared sampling weights."""
    histories = weights.histories
    rows = np.flatnonzero(histories.start < times[pool])
    time, to, sampling = times[pool[rows]], histories.to[rows], weights.sampling(rows)[:, 0]
    over = histories.stop[rows] < time
    logs = weights.log_leaving(rows)[:, 0]
    logs[~over] = weights.log_before(rows[~over], time[~over])
    last, censored = sampling * weights.inverse(logs), over & (to == CENSORED)
    lost = sampling * weights.inverse(weights.log_entry[rows, 0]) - last * ~censored
    terms = lost, last * (~over | (to >= 0)), sampling * sampling * censored
    return np.stack([sum_by(pool[rows], values, len(times)) for values in terms])
