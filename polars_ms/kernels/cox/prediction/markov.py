"""Prediction on the calendar clock: the product of I + dA(t | x), for many patients at once."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, even_slices
from polars_ms.kernels.core.scan import WINDOW_CELLS, congruence, scan
from polars_ms.kernels.cox.prediction.hazards import (
    Exponential,
    Hazards,
    Patients,
    Predictor,
    Slopes,
)

# With more jumps than this at a typical time, all routes are taken in one product.
_CROWDED = 1.5
_CACHED_FLOWS = 45_000
# Up to this many readings each get a backward pass. More share one forward recursion.
_FEW_READINGS = 6


class Markov(Predictor):
    def __init__(self, hazards: Hazards, *, integral: bool) -> None:
        super().__init__(hazards, integral=integral)
        routes, states = hazards.routes, np.eye(hazards.n_states)
        self.time = np.unique(np.concatenate([[], *(route.baseline.time for route in routes)]))
        self.steps = [np.searchsorted(self.time, route.baseline.time) for route in routes]
        self.source = np.array([route.source for route in routes], np.intp)
        self.target = np.array([route.target for route in routes], np.intp)
        self.change = states[self.target] - states[self.source]  # (routes, states)
        self.same_source = (self.source[:, None] == self.source) * 1.0
        left, self.of_source = np.unique(self.source, return_inverse=True)
        self.sources = (left[:, None] == self.source) * 1.0  # (states that are left, routes)
        self.by_rates = isinstance(hazards.rule, Exponential)
        self.crowded = sum(map(len, self.steps)) > _CROWDED * len(self.time)

    @cached_property
    def _emptied(self) -> dict[int, Bools]:
        """For each state that can be left, (steps,)."""
        exits = self.hazards.exits()
        return {state: self.hazards.emptied(own, self.time) for state, own in exits.items()}

    def batch(self, patients: Patients, *, slopes: bool = False) -> int:
        if not slopes:
            return max(_CACHED_FLOWS // len(self.steps), 256) if self.crowded else 8192
        first, last = self._ends(patients)
        outputs = patients.until.shape[1] * self.hazards.n_states
        width = max(len(self.steps), self.hazards.n_states) * outputs
        return int(2 * WINDOW_CELLS // (width * max(last.max() - first.min(), 1)))

    def _ends(self, patients: Patients) -> tuple[Ints, Ints]:
        """How many steps lie before each patient's start, and before each of the readings."""
        tolerance = self.hazards.tolerance
        first = np.searchsorted(self.time, patients.passed(tolerance), "right")
        return first, np.searchsorted(self.time, patients.until + tolerance, "right")

    def _jumps(self, route: int, window: slice) -> tuple[slice, Ints]:
        """A route's jumps among some steps, and the place of each there."""
        jumps = slice(*np.searchsorted(self.steps[route], [window.start, window.stop]))
        return jumps, self.steps[route][jumps] - window.start

    def _table(self, window: slice) -> Floats:
        """(steps, routes): the baselines' jumps."""
        table = np.zeros((window.stop - window.start, len(self.steps)))
        for number, route in enumerate(self.hazards.routes):
            jumps, places = self._jumps(number, window)
            table[places, number] = route.baseline.hazard[jumps]
        return table

    def values(self, patients: Patients) -> Floats:
        """Each patient is a column of `held`, which is 0 until the patient starts. For integrals,
        as many rows again add up each change times its time."""
        n_states, (first, last) = self.hazards.n_states, self._ends(patients)
        held = np.zeros((n_states * (1 + self.integral), len(patients)))
        read, zero = np.empty((*last.shape, len(held))), float(patients.now.min())
        starting, reading, done = _by_step(first), _by_step(last.ravel()), int(first.min())
        risks = self.hazards.relative_risks(patients.terms)
        steps = self._advance(held, risks, slice(done, int(last.max())), zero)
        for step in sorted({*starting, *reading}):
            deque(islice(steps, step - done), 0)
            done = step
            if (who := starting.get(step)) is not None:
                held[patients.state[who], who] = 1
            if (cells := reading.get(step)) is not None:
                read.reshape(-1, len(held))[cells] = held[:, cells // last.shape[1]].T
        values, end, until = read[..., :n_states], self.hazards.followed, patients.until[..., None]
        unknown = values * (until > end + self.hazards.tolerance)
        if self.integral:
            unknown *= (until - np.maximum(end, patients.now[:, None])[:, None]).clip(min=0)
            values = values * (until - zero) - read[..., n_states:]
            values[np.arange(len(patients)), :, patients.state] -= (patients.now - zero)[:, None]
        return np.concatenate([values, unknown.sum(axis=2, keepdims=True)], axis=2)

    def _advance(self, held: Floats, risks: Floats, steps: slice, zero: float) -> Iterator[None]:
        """Take `held` through one step at a time, in place. This is the inner loop."""
        from scipy.linalg.blas import dgemm

        flows, n_states = np.empty_like(risks), self.hazards.n_states
        rows, own_risks, flow, highest = list(held), list(risks), flows[0], risks.max(axis=1)
        sources, targets = self.source.tolist(), self.target.tolist()
        factor = self.hazards.rule.factor
        for window in _windows(steps, WINDOW_CELLS // (len(held) * len(risks))):
            table, times = self._table(window), self.time[window] - zero
            joint = np.count_nonzero(table, axis=1) > 1
            capped = joint if self.by_rates else ((table * highest) @ self.same_source > 1).any(1)
            joint = joint | capped
            changes = table[joint, :, None] * self.change
            if self.integral:
                changes = np.concatenate([changes, changes * times[joint, None, None]], axis=2)
            matrices = iter(changes.swapaxes(1, 2))
            lone = table.argmax(axis=1).tolist(), table.max(axis=1).tolist(), times.tolist()
            each = zip(joint.tolist(), capped.tolist(), *lone, strict=True)
            for step, (together, cap, route, jump, time) in enumerate(each):
                if together:
                    held.take(self.source, 0, flows, "clip")
                    flows *= risks
                    if cap:
                        flows *= factor((self.sources * table[step]) @ risks).take(
                            self.of_source, 0
                        )
                    # held += change @ flows, in place.
                    dgemm(1.0, flows.T, next(matrices), 1.0, held.T, False, True, True)
                else:
                    np.multiply(own_risks[route], -jump, flow)  # Minus the chance of leaving.
                    if self.by_rates:
                        np.expm1(flow, flow)
                    flow *= rows[sources[route]]
                    rows[sources[route]] += flow
                    rows[targets[route]] -= flow
                    if self.integral:
                        flow *= time
                        rows[n_states + sources[route]] += flow
                        rows[n_states + targets[route]] -= flow
                yield None

    def _factors(
        self, risks: Floats, first: Ints, window: slice
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """By step and patient: whether the patient has started, each route's chance and the sum of
        the hazards from its state, and I + dA."""
        started = (np.arange(window.start, window.stop)[:, None] >= first) * 1.0
        raw = self._table(window)[:, None] * risks.T * started[..., None]
        total, n = raw @ self.same_source, self.hazards.n_states
        hazard = raw * self.hazards.rule.factor(total)
        cells = np.eye(n)[self.source][:, :, None] * self.change[:, None]
        matrices = (hazard @ cells.reshape(-1, n * n)).reshape(*started.shape, n, n) + np.eye(n)
        return started, hazard, total, matrices

    def _before(self, start: Floats, matrices: Floats) -> Floats:
        """(steps + 1, patients, 1, states): the chances before each step, and after the last."""
        after = scan(start, matrices, np.zeros((len(matrices), *start.shape)))
        return np.concatenate([start[None], after])

    def slopes(self, patients: Patients) -> Iterator[Slopes]:
        """`worth` is the slope of each output by the chances just after a step. It is that step's
        own part in the output, plus the next step's worth taken back through I + dA. A hazard moves
        chance from one state to another, and so gains the difference in their worth."""
        n, (first, last) = self.hazards.n_states, self._ends(patients)
        if (window := slice(int(first.min()), int(last.max()))).stop <= window.start:
            return
        risks = self.hazards.relative_risks(patients.terms)
        started, hazard, total, matrices = self._factors(risks, first, window)
        before = self._before(np.eye(n)[patients.state, None], matrices)[:-1, :, 0]
        if self.integral:
            edges = np.append(self.time[window], np.inf)[:, None, None]
            own = np.diff(np.clip(edges, patients.now[:, None], patients.until), axis=0)
        else:
            own = (np.arange(window.start, window.stop)[:, None, None] == last - 1) * 1.0
        gains = (own[..., None, None] * np.eye(n)).reshape(*started.shape, -1, n)
        onward = np.roll(matrices, -1, axis=0).swapaxes(2, 3)
        worth = scan(np.zeros_like(gains[0]), onward[::-1], gains[::-1])[::-1]
        for state, routes in self.hazards.exits().items():
            at_stake = (before[..., state] * started)[..., None]
            found: Floats = np.stack(
                [worth[..., k] - worth[..., state] for k in self.target[routes]]
            )
            found *= at_stake
            shares = np.moveaxis(hazard[..., routes], 2, 0)[..., None]
            emptied = self._emptied[state][window, None, None]
            found = self.hazards.rule.backward(
                found, shares, total[..., routes.start, None], emptied
            )
            for number, values in enumerate(found, routes.start):
                jumps, places = self._jumps(number, window)
                yield Slopes(number, jumps, values[places].transpose(1, 2, 0))

    def variances(self, patients: Patients, covariance: Floats) -> Floats:
        if self.integral or patients.until.shape[1] <= _FEW_READINGS:
            return super().variances(patients, covariance)
        return self.forward_variances(patients, covariance)

    def forward_variances(
        self, patients: Patients, covariance: Floats, *, aalen: bool = False
    ) -> Floats:
        each = (patients.take(slice(k, k + 1)) for k in range(len(patients)))
        return np.stack([self._carried(one, covariance, aalen) for one in each])

    def _carried(self, one: Patients, covariance: Floats, aalen: bool) -> Floats:
        """The jumps' part of the covariance of the chances, and the chances' slopes by the
        coefficients, are both carried along by I + dA, and gain at each step.

        With `aalen` this is mstate's recursion. It takes the growth of the cumulative hazards'
        covariance, coefficients included, for the covariance of independent jumps, and applies that
        to the chances after the step.
        """
        n, (first, last) = self.hazards.n_states, self._ends(one)
        risks, variances = self.hazards.relative_risks(one.terms), np.zeros((last.shape[1], n))
        chances: Floats = np.eye(n)[one.state, None]
        spread: Floats = np.zeros((n, n))
        gradient, grown = np.zeros((len(covariance), n)), np.zeros((len(risks), len(covariance)))
        steps = slice(0 if aalen else int(first[0]), int(last.max()))
        for window in _windows(steps, WINDOW_CELLS // (max(len(risks), n) * (len(covariance) + n))):
            started, hazard, total, matrices = self._factors(risks, first, window)
            path = self._before(chances, matrices)
            noise, pull = self._jump_errors(one, risks[:, 0], window, len(covariance))
            # (steps, routes, states): what a unit of each hazard does to the chances.
            held = (path[1:] if aalen else path[:-1])[:, 0, 0, self.source] * started
            effects = held[..., None] * self.change
            if aalen and self.by_rates:  # Its noise is that of chances.
                effects *= self.hazards.rule.factor(total[:, 0, :, None])
            for state, routes in () if aalen else self.hazards.exits().items():
                own, shares = effects[:, routes].swapaxes(0, 1), hazard[:, 0, routes].T[..., None]
                emptied = self._emptied[state][window, None]
                own[:] = self.hazards.rule.backward(own, shares, total[..., routes.start], emptied)
            gains: Floats = effects.swapaxes(1, 2) @ (effects * noise[..., None])
            if aalen:
                running = np.cumsum(np.concatenate([grown[None], pull]), axis=0)
                growth = np.diff(congruence(covariance, running.swapaxes(1, 2)), axis=0)
                gains, grown, pull = gains + congruence(growth, effects), running[-1], 0 * pull
            spreads = scan(spread, matrices[:, 0], gains, congruence)
            gradients = scan(gradient, matrices[:, 0], pull.swapaxes(1, 2) @ effects)
            here = (last[0] > window.start) & (last[0] <= window.stop)
            at = last[0, here] - 1 - window.start
            variances[here] = spreads[at].diagonal(axis1=1, axis2=2)
            variances[here] += ((covariance @ gradients[at]) * gradients[at]).sum(axis=1)
            chances, spread, gradient = path[-1], spreads[-1], gradients[-1]
        return variances

    def _jump_errors(
        self, one: Patients, risks: Floats, window: slice, size: int
    ) -> tuple[Floats, Floats]:
        """By step and route: the variance of the patient's hazard, and its slopes by the
        coefficients."""
        noise = np.zeros((window.stop - window.start, len(risks)))
        pull = np.zeros((*noise.shape, size))
        for number, route in enumerate(self.hazards.routes):
            jumps, places = self._jumps(number, window)
            own, risk = route.baseline.take(jumps), risks[number]
            noise[places, number] = risk**2 * own.variance
            gaps = one.terms[0, route.terms] - own.centre - own.mean
            pull[places[:, None], number, route.places] = risk * own.hazard[:, None] * gaps
        return noise, pull


def _windows(steps: slice, size: int) -> Iterator[slice]:
    for part in even_slices(steps.stop - steps.start, size):
        yield slice(steps.start + part.start, steps.start + part.stop)


def _by_step(steps: Ints) -> dict[int, Ints]:
    order = np.argsort(steps, kind="stable")
    distinct, firsts = np.unique(steps[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=True))
