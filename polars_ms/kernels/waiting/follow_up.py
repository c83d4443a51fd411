"""Visits that begin too late to be followed for long, and whether they differ from the others."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.kernels.censoring.weights import CensoringWeights, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import CensoringTerms, Spells
from polars_ms.kernels.risk_sets.sums import RiskSums
from polars_ms.kernels.sample import weighting_for
from polars_ms.totals import each, total

STEPS = 16
_MOST_LOG_RATIO = 10


class VisitStarts:
    """When visits begin, as an Aalen-Johansen estimate: each counts by its weight at that time.

    `visits` are the first spells of all visits to one state, and `able` marks the states from
    which it can be reached.
    """

    def __init__(self, weights: Weights, visits: Spells, able: Bools) -> None:
        if not isinstance(weights, CensoringWeights):
            by_state = CensoringTerms(True, len(able), None, 1, None, None)
            weights = weighting_for(replace(weights.histories, censoring=by_state)).observed()
        assert isinstance(weights, CensoringWeights)
        assert visits.shift is not None
        self.weights, self.histories, self.visits, self.able = (
            weights,
            weights.histories,
            visits,
            able,
        )
        self.weight = (
            weights.sampling(visits.row) * weights.inverse(weights.log_entry[visits.row])
        )[:, 0]
        self.room = self.histories.overview.last_seen[visits.segment] - visits.shift

    def followed(self, waits: Grid, which: Bools, *, times_room: bool = False) -> Floats:
        """(slots,): the weight of some visits that leave room for each wait. A segment's first
        slot has them all."""
        room = self.room[which] + self.histories.tolerance
        slots = waits.through(self.visits.segment[which], room)
        weight = self.weight[which] * (room if times_room else 1)
        return waits.sum_onward(total(partial(sum_by, slots, weight, waits.size)))

    def in_bands(self, edges: Floats, which: Bools) -> tuple[Floats, Floats]:
        """The weight, and the mean room, of those with room from each edge to the next. All three
        are (groups, bands)."""
        segment = np.repeat(np.arange(len(edges)), edges.shape[1])
        grid = Grid(segment, edges.ravel(), len(edges))
        slots = grid.through(segment, edges.ravel()).reshape(edges.shape)
        onward = each(lambda x: self.followed(grid, which, times_room=x), [False, True])
        weight, room = (-np.diff(sums[slots], axis=1, append=0) for sums in onward)
        weight[weight < self.histories.resolution] = 0
        return weight, ratio(room, weight)

    def _count(self) -> tuple[Floats, ...]:
        histories, visits, size = self.histories, self.visits, self.histories.n_groups
        subject = histories.subject.take(visits.row)
        unvisited = np.ones(len(histories.weight), bool)
        unvisited[subject] = False
        rows = np.flatnonzero(unvisited.take(histories.subject))
        able, to = self.able.take(histories.state[rows]), histories.to[rows]
        missed = rows[able & (to >= 0) & ~self.able.take(to.clip(min=0))]
        never = rows[histories.first[rows] & ~able]
        first = np.diff(subject, prepend=-1) > 0
        settled = (
            sum_by(visits.segment[first], self.weight[first], size)
            + sum_by(histories.group[missed], self.weights.leaving(missed)[:, 0], size)
            + sum_by(histories.group[never], self.weights.sampling(never)[:, 0], size)
        )
        waiting = rows[able & (to == CENSORED)]
        end = histories.overview.last_seen
        span = end - histories.overview.first_entry
        last = waiting[
            histories.stop[waiting] >= end[histories.group[waiting]] - histories.tolerance
        ]
        return (
            settled,
            sum_by(histories.group[waiting], self.weights.sampling(waiting)[:, 0], size),
            sum_by(histories.group[last], self.weights.leaving(last)[:, 0], size),
            sum_by(visits.segment, self.weight, size),
            sum_by(visits.segment, self.weight * (2 * self.room < span[visits.segment]), size),
        )

    def outlook(self) -> tuple[Floats, Floats]:
        """(groups,), as multiples of the visits seen: the subjects who could still make their
        first visit when follow-up ends, and the visits that began in its second half."""
        settled, waiting, at_end, seen, recent = total(self._count)
        overview = self.histories.overview
        pending = (overview.weight - settled).clip(min=0) * (waiting > 0)
        # With late entry, the weights need not add up to the subjects.
        late = overview.last_entry > overview.first_entry + self.histories.tolerance
        pending = np.where(late, np.minimum(pending, at_end), pending)
        return ratio(pending, seen), ratio(recent, seen)


@dataclass(frozen=True, eq=False)
class Trend:
    """How hazards change with the time of entry. The last series is any exit at all."""

    grid: Grid
    score: Floats  # (segments, series)
    variance: Floats
    hazard: Floats  # (slots, series)
    at_risk: Floats  # (slots,)

    def bias_in_errors(self, weight: Floats, room: Floats, wait: Floats) -> Floats:
        """(segments,): the most that a cumulative hazard is off by, up to the `wait`.

        Bands of visits, (segments, bands), are stepped through the wait, with log hazards that are
        linear in their `room`. Only a band that runs out of room while still there biases it.
        """
        grid, segments = self.grid, np.arange(len(wait))
        centre = ratio((weight * room).sum(axis=1), weight.sum(axis=1))
        logs = (centre[:, None] - room)[:, :, None] * ratio(self.score, self.variance)[:, None]
        risk = np.exp(logs.clip(-_MOST_LOG_RATIO, _MOST_LOG_RATIO))

        def mean_risk(weight: Floats) -> Floats:
            return ratio(np.einsum("gb,gbs->gs", weight, risk), weight.sum(axis=1)[:, None])

        cumulative = grid.accumulate(self.hazard)
        error = np.sqrt(grid.accumulate(ratio(self.hazard, self.at_risk[:, None])))
        before, bias, worst = grid.first, np.zeros_like(self.score), np.zeros(len(wait))
        for step in range(1, STEPS + 1):
            slots = grid.through(segments, wait * step / STEPS)
            seen = cumulative[slots] - cumulative[before]
            in_view = room >= wait[:, None] * (step - 0.5) / STEPS
            baseline = ratio(seen, mean_risk(weight * in_view))
            bias += baseline * mean_risk(weight) - seen
            worst = np.maximum(worst, ratio(np.abs(bias), error[slots]).max(axis=1))
            weight, before = weight * np.exp(-baseline[:, -1:] * risk[:, :, -1]), slots
        return worst


def entry_trend(sums: RiskSums, series: Ints, n_series: int) -> Trend:
    """The log-rank test for a trend of each exit's hazard in the time of entry, without weights."""
    grid, spells, histories = sums.grid, sums.spells, sums.weighting.histories
    assert spells.shift is not None
    shift = spells.shift

    def count() -> tuple[Floats, ...]:
        counted = np.sign(histories.weight.take(sums.support.subject))
        origin = np.nan_to_num(histories.overview.first_entry, posinf=0)
        entry = (shift - origin.take(spells.segment)) * counted
        moved = np.flatnonzero(series >= 0)
        cells, size = sums.hi[moved] * n_series + series[moved], grid.size * n_series
        return (
            *(grid.sum_covering(sums.lo, sums.hi, x) for x in (counted, entry, entry**2)),
            *(sum_by(cells, x[moved], size).reshape(-1, n_series) for x in (counted, entry)),
        )

    at_risk, first, second, events, observed = total(count)
    mean, square = ratio(first, at_risk), ratio(second, at_risk)
    spread = square - mean**2
    spread[spread < 1e-9 * square + histories.tolerance**2] = 0  # Only rounding error.
    ties = ratio(at_risk[:, None] - events, at_risk[:, None] - 1)
    score = grid.totals((observed - events * mean[:, None]) * (spread > 0)[:, None])
    parts = [score, grid.totals(events * spread[:, None] * ties), ratio(events, at_risk[:, None])]
    if n_series > 1:
        parts = [np.column_stack([part, part.sum(axis=1)]) for part in parts]
    return Trend(grid, parts[0], parts[1], parts[2], at_risk)
