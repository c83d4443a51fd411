"""How far predictions lean on times at which nobody, or almost nobody, in the fit was at risk."""

import numpy as np

from polars_ms.errors import listed
from polars_ms.estimators.cox.fitted import Fitted
from polars_ms.estimators.cox.prediction.forecast import DOUBTFUL, runs
from polars_ms.estimators.cox.prediction.new_rows import Rows
from polars_ms.kernels.core.arrays import Bools, Floats, Ints
from polars_ms.kernels.cox.prediction.thin import FEW, Thinness

_JUDGED = 16


def judged(n_readings: int) -> Ints:
    """Some readings, with the first and the last. Leaning is a mean over time, and so is smooth."""
    return np.unique(np.linspace(0, n_readings - 1, _JUDGED).round().astype(np.intp))


def leaning_text(fit: Fitted, subject: str, states: Bools) -> str:
    names = listed(fit.layout.states[state] for state in np.flatnonzero(states).tolist())
    times, remedy = "times", "Ask for an s and times"
    if fit.clock == "waiting":
        times, remedy = "waits", "Give the time already spent as waited=, ask for times"
    return (
        f"{subject} on {times} at which nobody in the fit, or fewer than {FEW}, was at risk in "
        f"{names}{' in the same stratum' * bool(fit.strata)}. Moves are missed there, and the "
        f"limits do not show it. {remedy} that follow-up covers (see at_risk in baseline()), or "
        "pool rare states or strata."
    )


class Leaning:
    def __init__(self, fit: Fitted) -> None:
        self.fit = fit
        self._known: dict[tuple[int, int], Thinness] = {}

    def of(self, rows: Rows, elapsed: Floats, chances: Floats) -> Floats:
        """(rows, readings, states): the share of each answer that leans on each state's thin times.

        The present visit is followed from now. Others count by their `chances` at the reading.
        """
        fit, shares = self.fit, np.zeros((*elapsed.shape, len(self.fit.layout.states)))
        elapsed = np.where(elapsed > fit.tolerance, elapsed, 0).clip(max=1e300)
        now = (rows.s if fit.clock == "calendar" else rows.waited)[:, None]
        for own in runs(rows.stratum):
            stratum = int(rows.stratum[own[0]])
            for state in fit.transient:
                here = rows.state[own] == state
                present = own[here]
                later = own[chances[own, :, state].max(axis=1) > DOUBTFUL / len(fit.transient)]
                if len(present) + len(later) == 0:
                    continue
                thinness = self._thinness(stratum, state)
                if fit.clock == "calendar":  # They came at some time, likely in the second half.
                    until, ways_in = now[later] + elapsed[later], _ways_in(fit, stratum, state)
                    first = ways_in[ways_in.searchsorted(now[later] - fit.tolerance)]
                    since = np.maximum(until - elapsed[later] / 2, np.minimum(first, until))
                    found = thinness.of_period(since, until)
                else:
                    later = later[rows.state[later] != state]
                    found = thinness.of_visit(np.zeros((len(later), 1)), elapsed[later])
                shares[later, :, state] = found * chances[later, :, state]
                found = thinness.of_visit(now[present], now[present] + elapsed[present])
                shares[present, :, state] = np.maximum(shares[present, :, state], found)
        return shares

    def stranded(self, rows: Rows, elapsed: Floats, chances: Floats, unknown: Floats) -> Floats:
        """(rows, states): about how much of a length of stay lies past its state's follow-up.

        `chances` (rows, states) are those at the end, and `unknown` (rows, 1) is the kernel's sum.
        """
        fit, states = self.fit, np.arange(len(self.fit.layout.states))
        longest = np.where(np.isin(states, fit.transient), fit.longest[rows.stratum], np.inf)
        if fit.clock == "calendar":
            return np.asarray(chances * (elapsed + rows.s[:, None] - longest).clip(0, elapsed))
        reach = elapsed + rows.waited[:, None] * (rows.state[:, None] == states)
        return np.asarray(np.minimum(chances * (reach - longest).clip(0, elapsed), unknown))

    def _thinness(self, stratum: int, state: int) -> Thinness:
        if (stratum, state) not in self._known:
            fit = self.fit
            time, hazard = (_of_exits(fit, stratum, state, n) for n in ("time", "null_hazard"))
            if fit.spans is None:
                enter, leave = _spans_from_jumps(fit, stratum, state)
            else:
                key = stratum * len(fit.layout.states) + state
                _, enter, leave = fit.spans[slice(*fit.spans[:, 0].searchsorted([key, key + 1]))].T
            self._known[stratum, state] = Thinness.of(fit.zero, enter, leave, time, hazard)
        return self._known[stratum, state]


def _of_exits(fit: Fitted, stratum: int, state: int, name: str) -> Floats:
    pairs = zip(fit.layout.edges, fit.baselines, strict=True)
    own = [baseline.of_stratum(stratum) for edge, baseline in pairs if edge.source == state]
    return np.concatenate([[], *(getattr(baseline, name) for baseline in own)])


def _ways_in(fit: Fitted, stratum: int, state: int) -> Floats:
    """The times at which a state was entered from another, in order, and then infinity."""
    pairs = zip(fit.layout.edges, fit.baselines, strict=True)
    times = [own.of_stratum(stratum).time for edge, own in pairs if edge.target == state]
    return np.sort(np.concatenate([[np.inf], *times]))


def _spans_from_jumps(fit: Fitted, stratum: int, state: int) -> tuple[Floats, Floats]:
    """For a file without `spans`. Those at risk at a jump are taken to be so since the last, or if
    that emptied the state, since it was next entered."""
    time, at_risk, events = (
        _of_exits(fit, stratum, state, name) for name in ("time", "at_risk", "events")
    )
    time, first, which = np.unique(time, return_index=True, return_inverse=True)
    at_risk, longest = at_risk[first], fit.longest[stratum, state]
    stayed = at_risk - np.bincount(which, events, len(time))
    counts = np.append(at_risk, max(stayed[-1], 1) if len(time) else FEW)
    enter, leave = np.append(fit.zero, time), np.append(time, longest)
    if fit.clock == "calendar":
        ways_in = _ways_in(fit, stratum, state)
        refilled = ways_in[ways_in.searchsorted(enter)]
        empty = np.append(fit.initial not in (None, state), stayed == 0)
        enter = np.where(empty & (refilled < leave), refilled, enter)
    elif len(time):
        outlasts = longest > fit.last_seen[stratum] - fit.origin + fit.tolerance
        if outlasts or at_risk[0] < at_risk.max():  # Then waits began before follow-up.
            enter[0] = max(time[0] - (longest - time[0]) / len(time), 0)
    copies = np.minimum(counts, FEW).astype(np.intp) * (enter < leave)
    return enter.repeat(copies), leave.repeat(copies)
