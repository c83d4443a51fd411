"""What predictions on both clocks share.

For a patient, a transition's hazard at one of its times is the baseline's jump times the patient's
relative risk. A `ExitRule` turns the hazards out of a state into chances of leaving.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, even_slices
from polars_ms.kernels.cox.fitting.leavers import exposed_share
from polars_ms.kernels.cox.prediction.baseline import Baseline

# Beyond this a patient is sure to move at once, or never to, and squares do not overflow.
_MAX_LOG_RISK = 300.0


class ExitRule(ABC):
    """The chance of each exit is its hazard times a factor, which depends on their `total`."""

    @abstractmethod
    def factor(self, total: Floats) -> Floats: ...

    @abstractmethod
    def staying(self, total: Floats) -> Floats: ...

    @abstractmethod
    def backward(self, slopes: Floats, chances: Floats, total: Floats, emptied: Bools) -> Floats:
        """From slopes by the exits' `chances`, both (exits, ...), to those by their hazards."""


class Capped(ExitRule):
    """Breslow's jumps are chances already, and are scaled down where they add up to over 1."""

    def factor(self, total: Floats) -> Floats:
        return np.asarray(1 / np.maximum(total, 1))

    def staying(self, total: Floats) -> Floats:
        return np.where(total < 1 - 1e-12, 1 - total, 0)

    def backward(self, slopes: Floats, chances: Floats, total: Floats, emptied: Bools) -> Floats:
        """Where the state `emptied`, noise in the total would stand for patients who stay on, for
        as long as nobody else is seen to leave. So it is scaled by the chance of staying, as
        Greenwood's is."""
        if not (bound := (total > 1 + 1e-12) | emptied).any():
            return slopes
        scaled = (slopes - (slopes * chances).sum(axis=0)) / np.maximum(total, 1)
        return np.where(bound, scaled, slopes)


class Exponential(ExitRule):
    """Rates compete through an interval, and the first exit ends it. Nobody moves twice."""

    def factor(self, total: Floats) -> Floats:
        falling = np.minimum(-total, -1e-300)
        return np.asarray(np.expm1(falling) / falling)

    def staying(self, total: Floats) -> Floats:
        return np.asarray(np.exp(-total))

    def backward(self, slopes: Floats, chances: Floats, total: Floats, emptied: Bools) -> Floats:
        taken = exposed_share(total)[0] * (slopes * chances).sum(axis=0)
        return np.asarray(slopes * self.factor(total) - taken)


class Route(NamedTuple):
    """A transition in one stratum."""

    source: int
    target: int
    terms: Ints
    places: Ints  # Of its coefficients.
    baseline: Baseline


@dataclass(frozen=True, eq=False)
class Hazards:
    """The model of one stratum."""

    routes: Sequence[Route]  # In order of their source. Each has at least one jump.
    coefficients: Floats
    followed: Floats  # (states,) The time on the model's clock past which nothing is known.
    tolerance: float
    rule: ExitRule

    @property
    def n_states(self) -> int:
        return len(self.followed)

    def relative_risks(self, terms: Floats) -> Floats:
        """From (patients, terms) to (routes, patients)."""
        logs = np.empty((len(self.routes), len(terms)))
        for out, route in zip(logs, self.routes, strict=True):
            out[:] = (terms[:, route.terms] - route.baseline.centre) @ self.coefficients[
                route.places
            ]
        return np.asarray(np.exp(logs.clip(-_MAX_LOG_RISK, _MAX_LOG_RISK)))

    def exits(self) -> dict[int, slice]:
        """For each state that can be left, its routes."""
        sources = [route.source for route in self.routes]
        ends = {state: sources.index(state) for state in sources}
        return {state: slice(first, first + sources.count(state)) for state, first in ends.items()}

    def emptied(self, routes: slice, times: Floats) -> Bools:
        """Whether all who were at risk left, at some times that include these routes' own."""
        left = np.zeros(len(times))
        for own in (route.baseline for route in self.routes[routes]):
            left[np.searchsorted(times, own.time)] += own.events / own.at_risk.clip(min=1)
        return left > 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Patients:
    """Times are on the model's clock: the study's, or the time since the present visit began."""

    terms: Floats  # (patients, terms)
    state: Ints
    now: Floats
    fresh: Bools  # Whether moves at the very time `now` are still to come.
    until: Floats  # (patients, readings) The times to read, in order, and none before `now`.
    horizon: Floats  # The last of all the times that the call reads.

    def __len__(self) -> int:
        return len(self.state)

    def take(self, which: Ints | slice) -> "Patients":
        return Patients(*(values[which] for values in vars(self).values()))

    def passed(self, tolerance: float) -> Floats:
        """The jumps up to these times are behind them."""
        return np.where(self.fresh, self.now - 2 * tolerance - 1e-300, self.now + tolerance)


class Slopes(NamedTuple):
    """The derivatives of some outputs by a run of one route's hazards."""

    route: int
    jumps: slice
    values: Floats  # (patients, outputs, jumps)


def _by_coefficients(route: Route, terms: Floats, jumps: slice, by_jump: Floats) -> Floats:
    """(patients, outputs, terms). A coefficient moves the patient's risk, and the jump with it."""
    baseline = route.baseline
    by_log = by_jump * baseline.hazard[jumps]
    own = (terms[:, route.terms] - baseline.centre)[:, None]
    return np.asarray(by_log.sum(axis=2, keepdims=True) * own - by_log @ baseline.mean[jumps])


class Predictor(ABC):
    """The chance of each state at each reading, or with `integral`, the time spent there."""

    def __init__(self, hazards: Hazards, *, integral: bool) -> None:
        self.hazards, self.integral = hazards, integral

    def kinds(self, patients: Patients) -> Ints:
        """The other methods take patients of one kind."""
        return np.zeros(len(patients), np.intp)

    @abstractmethod
    def batch(self, patients: Patients, *, slopes: bool = False) -> int:
        """How many of these patients to take at once. It may be 0 if even one is a lot."""

    @abstractmethod
    def values(self, patients: Patients) -> Floats:
        """(patients, readings, states + 1). The last column is for being in a stay that has
        outlasted follow-up. Such patients stay where they are, and count in that state too."""

    @abstractmethod
    def slopes(self, patients: Patients) -> Iterator[Slopes]:
        """Each route at most once. The outputs run through readings, and within those states."""

    def variances(self, patients: Patients, covariance: Floats) -> Floats:
        """(patients, readings, states), by the delta method. The jumps are independent of each
        other, and of the coefficients."""
        variances = np.empty((*patients.until.shape, self.hazards.n_states))
        for who, readings, own in self.pieces(patients):
            shape = len(own), variances[0, readings].size
            risks, found = self.hazards.relative_risks(own.terms), np.zeros(shape)
            gradient = np.zeros((*shape, len(covariance)))
            for number, jumps, values in self.slopes(own):
                route, by_jump = self.hazards.routes[number], values * risks[number, :, None, None]
                found += by_jump**2 @ route.baseline.variance[jumps]
                gradient[:, :, route.places] += _by_coefficients(route, own.terms, jumps, by_jump)
            found += ((gradient @ covariance) * gradient).sum(axis=2)
            variances[who, readings] = found.reshape(len(own), -1, self.hazards.n_states)
        return variances

    def pieces(self, patients: Patients) -> Iterator[tuple[slice, slice, Patients]]:
        """Runs of patients and of readings whose slopes fit in memory."""
        n_readings = step = patients.until.shape[1]
        if not (batch := self.batch(patients, slopes=True)):
            step = self.batch(replace(patients, until=patients.until[:, -1:]), slopes=True)
        for who in even_slices(len(patients), batch):
            for readings in even_slices(n_readings, step):
                own = patients.take(who)
                yield who, readings, replace(own, until=own.until[:, readings])


class SumGradient:
    """The derivatives of outputs that add up over patients, who all share the fit's errors."""

    def __init__(self, outputs: int, covariance: Floats) -> None:
        self.covariance, self.by_coefficient = covariance, np.zeros((outputs, len(covariance)))
        self.by_jump: dict[tuple[int, int, int], tuple[Floats, Floats]] = {}

    def add(self, hazards: Hazards, terms: Floats, slopes: Slopes) -> None:
        number, jumps, values = slopes
        route = hazards.routes[number]
        by_jump = values * hazards.relative_risks(terms)[number, :, None, None]
        own = _by_coefficients(route, terms, jumps, by_jump)
        self.by_coefficient[:, route.places] += own.sum(axis=0)
        key = int(route.baseline.stratum[0]), route.source, route.target
        variance = route.baseline.variance
        if key not in self.by_jump:
            self.by_jump[key] = np.zeros((len(self.by_coefficient), len(variance))), variance
        self.by_jump[key][0][:, jumps] += by_jump.sum(axis=0)

    def variances(self) -> Floats:
        variances = ((self.by_coefficient @ self.covariance) * self.by_coefficient).sum(axis=1)
        return np.asarray(variances + sum(own**2 @ v for own, v in self.by_jump.values()))
