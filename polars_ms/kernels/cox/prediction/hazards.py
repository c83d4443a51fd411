"""A fit's baselines, and what predictions on both clocks share.

For a patient, a transition's hazard at one of its times is the baseline's jump times the patient's
relative risk. Where the hazards out of a state add up to more than 1, they are scaled down to 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, even_slices
from polars_ms.kernels.cox.fitting.newton import Solution

# Beyond this a patient is sure to move at once, or never to, and squares do not overflow.
_MAX_LOG_RISK = 300.0


@dataclass(frozen=True, eq=False)
class Baseline:
    """One transition's jumps, in order of stratum and time, for a patient at `centre`.

    A jump is the weight of the exits over S0, under either rule for ties. That is a chance of
    leaving, which a product of I + dA needs: Efron's larger jumps would overstate it.
    """

    centre: Floats  # (terms,)
    stratum: Ints
    time: Floats
    hazard: Floats
    variance: Floats  # Of the jump, if the coefficients were known.
    mean: Floats  # (jumps, terms) Of those at risk, less the centre. It is -d log(jump) / db.
    null_hazard: Floats  # Without covariates.
    at_risk: Ints
    events: Ints

    @classmethod
    def of(cls, solution: Solution, which: int, at_risk: Floats, *, counted: bool) -> Self:
        """With `counted`, weights stand for that many subjects."""
        found = solution.evaluations[which]
        grid, exits = found.transition.grid, found.transition.exits
        slots = np.flatnonzero(exits.count)
        last_step = solution.coefficients[solution.places[which]] - found.coefficients
        mean, weight = found.mean[slots], exits.weight[slots]
        hazard = weight / (found.risk_set[slots] * np.exp(mean @ last_step))
        share = 1 / weight if counted else exits.squared_weight[slots] / weight**2
        return cls(
            found.transition.design.spread.mean,
            grid.segment[slots],
            grid.time[slots],
            hazard,
            np.minimum(hazard, 1e150) ** 2 * share,
            mean,
            weight / solution.null_risk_sets[which][slots],
            at_risk[slots].astype(np.int64),
            exits.count[slots],
        )

    def take(self, jumps: slice) -> Self:
        names = (
            "stratum",
            "time",
            "hazard",
            "variance",
            "mean",
            "null_hazard",
            "at_risk",
            "events",
        )
        return replace(self, **{name: getattr(self, name)[jumps] for name in names})

    def of_stratum(self, stratum: int) -> Self:
        return self.take(slice(*np.searchsorted(self.stratum, [stratum, stratum + 1])))

    def at_zero(self, coefficients: Floats, covariance: Floats | None) -> tuple[Floats, Floats]:
        """The cumulative hazard where every term is 0, and its error."""
        starts = np.flatnonzero(np.diff(self.stratum)) + 1

        def running(values: Floats) -> Floats:
            return np.concatenate([part.cumsum(axis=0) for part in np.split(values, starts)])

        variance = np.full(len(self.time), np.nan)
        if covariance is not None:
            slopes = running(self.hazard[:, None] * (self.mean + self.centre))
            variance = running(self.variance) + ((slopes @ covariance) * slopes).sum(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            risk = np.exp(-self.centre @ coefficients)
            return risk * running(self.hazard), risk * np.sqrt(variance)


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
    """The derivatives of some outputs by a run of one route's hazards, before any scaling down."""

    route: int
    jumps: slice
    values: Floats  # (patients, outputs, jumps)


def through_cap(slopes: Floats, hazards: Floats, total: Floats, emptied: Bools) -> Floats:
    """From slopes by the exits' scaled `hazards`, both (exits, ...), to those by the raw ones,
    which add up to `total`.

    Where the state `emptied`, noise in the total would stand for patients who stay on, for as long
    as nobody else is seen to leave. So it is scaled by the chance of staying, as Greenwood's is.
    """
    if not (bound := (total > 1 + 1e-12) | emptied).any():
        return slopes
    scaled = (slopes - (slopes * hazards).sum(axis=0)) / np.maximum(total, 1)
    return np.where(bound, scaled, slopes)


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
