"""A transition's baseline hazard."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints, rows_of
from polars_ms.kernels.cox.fitting.grouped import GroupedEvaluation
from polars_ms.kernels.cox.fitting.leavers import Leavers
from polars_ms.kernels.cox.fitting.linked import LinkedFit


@dataclass(frozen=True, eq=False)
class Baseline:
    """The jumps, in order of stratum and time, for a patient at `centre`.

    A jump is Breslow's, the weight of the exits over S0. Under grouped ties it is the fitted rate.
    """

    centre: Floats  # (terms,)
    stratum: Ints
    time: Floats
    hazard: Floats
    variance: Floats  # Of the jump, if the coefficients were known.
    mean: Floats  # (jumps, terms) Of those at risk, less the centre. It is -d log(jump) / db.
    null_hazard: Floats  # The share of those at risk who made the move.
    at_risk: Ints
    events: Ints
    # Under Efron's rule, predictions take these for `hazard` and `mean`. See `fitting/leavers.py`.
    rate: Floats | None = None
    rate_mean: Floats | None = None

    @classmethod
    def of(cls, fit: LinkedFit, which: int, at_risk: Floats, *, counted: bool) -> Self:
        """With `counted`, weights stand for that many subjects."""
        found, places = fit.evaluations[which], fit.linked.places[which]
        grid, exits = found.transition.grid, found.transition.exits
        slots, origin = np.flatnonzero(exits.count), found.transition.origin(found.coefficients)
        last_step = fit.solution.coefficients[places] - found.coefficients

        def settled(jump: Floats, mean: Floats) -> tuple[Floats, Floats]:
            mean = mean if origin is None else mean - origin
            return jump * np.exp(-(mean @ last_step)), mean

        weight, (part, order, own) = exits.weight[slots], fit.part_of(which)
        if isinstance(part, GroupedEvaluation):
            hazard, mean = settled(part.rates[slots, order], part.mean[slots, order, own])
            share = part.rate_inverse[slots, order, order]
        else:
            hazard, mean = settled(weight / found.risk_set[slots], rows_of(found.mean, slots))
            share = 1 / weight
        share = share if counted else share * exits.squared_weight[slots] / weight
        return cls(
            found.transition.design.spread.mean + (0 if origin is None else origin),
            grid.segment[slots],
            grid.time[slots],
            hazard,
            np.minimum(hazard, 1e150) ** 2 * share,
            mean,
            weight / fit.null_risk_sets[which][slots],
            at_risk[slots].astype(np.int64),
            exits.count[slots],
            *(settled(*Leavers(found).rates(slots)) if found.transition.efron else ()),
        )

    def of_stratum(self, stratum: int) -> Self:
        return self.take(slice(*np.searchsorted(self.stratum, [stratum, stratum + 1])))

    def take(self, jumps: slice) -> Self:
        arrays = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        return replace(self, **{name: x[jumps] for name, x in arrays.items() if x is not None})

    def for_predictions(self) -> Self:
        if self.rate is None or self.rate_mean is None:
            return self
        variance = self.variance * (self.rate / self.hazard) ** 2
        return replace(self, hazard=self.rate, variance=variance, mean=self.rate_mean)

    def cumulative(
        self, terms: Floats, coefficients: Floats, covariance: Floats | None
    ) -> tuple[Floats, Floats]:
        """The cumulative hazard at these values of the terms, and its error."""
        starts, gap = np.flatnonzero(np.diff(self.stratum)) + 1, terms - self.centre

        def running(values: Floats) -> Floats:
            return np.concatenate([part.cumsum(axis=0) for part in np.split(values, starts)])

        variance = np.full(len(self.time), np.nan)
        if covariance is not None:
            slopes = running(self.hazard[:, None] * (self.mean - gap))
            variance = running(self.variance) + ((slopes @ covariance) * slopes).sum(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            risk = np.exp(gap @ coefficients)
            return risk * running(self.hazard), risk * np.sqrt(variance)
