"""Running a model's kernels on rows, stratum by stratum, and the rule for times past follow-up."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from polars_ms.engine.workers import Workers
from polars_ms.errors import warn
from polars_ms.estimators.cox.doubts import places_of
from polars_ms.estimators.cox.fitted import Fitted
from polars_ms.estimators.cox.prediction.new_rows import Rows
from polars_ms.estimators.regression.findings import in_words
from polars_ms.inference.tasks import checkpoint
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, even_slices
from polars_ms.kernels.cox.prediction.hazards import (
    Capped,
    Exponential,
    Hazards,
    Patients,
    Predictor,
    Route,
)
from polars_ms.kernels.cox.prediction.interpolation import interpolated
from polars_ms.kernels.cox.prediction.markov import Markov
from polars_ms.kernels.cox.prediction.renewal import Renewal
from polars_ms.kernels.regression.solver import Status

_ROUNDING = 1e-11  # A chance this near a bound is on it.
# Shares of an answer that are past follow-up.
_NOTHING, DOUBTFUL, _MOSTLY = 1e-7, 0.05, 0.5
_HEAVY_TIES = 0.05  # The share of a risk set that ties with a typical exit.
_THREADED_WORK, _COST_OF_ERRORS = 2e6, 100


def warn_of_fit(fit: Fitted, *, errors: bool) -> None:
    """What a prediction from this model has to be read with."""
    status = [fit.estimates.status[place] for *_, place in fit.layout.rows]
    endless = [own in (Status.RUNAWAY, Status.UNSETTLED) for own in status]
    if null := places_of(
        fit.layout, (own and not far for own, far in zip(status, endless, strict=True))
    ):
        again = "Fit it again: this release does not pool such levels." * (Status.POOLED in status)
        warn(
            f"The fit left out {in_words(null)}, so predictions take these to have no effect. "
            f"{again or 'If they may have one, fit with shared= or penalty=.'}"
        )
    if null := places_of(fit.layout, endless):
        warn(
            f"The ratio of {in_words(null)} is 0 or infinite, so some patients are predicted never "
            "to make that move, or to make it at once, and their limits do not show the doubt. If "
            "that matters, fit with penalty='firth'."
        )
    if fit.ties == "efron" and not fit.has_rates and fit.covariates and _has_heavy_ties(fit):
        warn(
            "This model was saved in format 1, which lacks what predictions need where many times "
            "tie, so they may be off by several points. Fit it again."
        )
    if fit.clock == "waiting" and "censoring" in fit.adjusted and fit.chained:
        warn(
            "censoring= corrects the ratios, and each visit's own distribution, where waits depend "
            "on the time of entry. Predictions across visits still assume that they do not. Add "
            "the covariates that make successive waits alike, or compare with state_occupation."
        )
    if errors and fit.adjusted:
        warn(
            f"The coefficients' part of these limits allows for {fit.adjustments}, but the "
            "baseline's part is model-based, so they may be too narrow. To check, refit on "
            "resamples."
        )


def _has_heavy_ties(fit: Fitted) -> bool:
    return any(
        own.events @ ((own.events - 1) / own.at_risk.clip(min=1)) > _HEAVY_TIES * own.events.sum()
        for own in fit.baselines
    )


def distinct(rows: Rows, *more: Floats) -> tuple[Ints, Ints]:
    """One row of each kind, in an order that depends on their values alone, and each row's kind."""
    keys = [*rows.terms.T[::-1], *more, rows.s, rows.waited, rows.state, rows.stratum]
    order = np.lexsort([key for key in keys if (key != key[:1]).any()] or keys[-1:])
    opens = np.arange(len(order)) == 0
    for key in keys:
        opens[1:] |= np.diff(key[order]) != 0
    kind = np.empty(len(order), np.intp)
    kind[order] = np.cumsum(opens) - 1
    return order[opens], kind


class Forecaster:
    """With `null`, the model is that without covariates. `exact` turns off interpolation."""

    def __init__(
        self, fit: Fitted, *, integral: bool = False, null: bool = False, exact: bool = False
    ) -> None:
        self.fit, self.integral, self.null, self.exact = fit, integral, null, exact
        self._predictors: dict[int, Predictor] = {}

    def _predictor(self, stratum: int) -> Predictor:
        if stratum in self._predictors:
            return self._predictors[stratum]
        fit, routes = self.fit, []
        for edge, baseline in zip(fit.layout.edges, fit.baselines, strict=True):
            if len((own := baseline.of_stratum(stratum)).time):
                own = replace(own, hazard=own.null_hazard) if self.null else own.for_predictions()
                terms, places = np.array(edge.terms, np.intp), np.array(edge.places, np.intp)
                routes.append(Route(edge.source, edge.target, terms, places, own))
        ends, states = fit.longest[stratum], np.arange(len(fit.layout.states))
        if fit.clock == "calendar":  # A state can empty and fill again, so this is the stratum's.
            seen = (ends > -np.inf) | np.isin(states, [route.target for route in routes])
            ends = np.where(seen, fit.last_seen[stratum], -np.inf)
        followed = np.where(np.isin(states, fit.transient), ends, np.inf)
        rule = Exponential() if fit.has_rates and not self.null else Capped()
        coefficients = fit.estimates.coefficients * (not self.null)
        hazards = Hazards(routes, coefficients, followed, fit.tolerance, rule)
        kernel = Markov if fit.clock == "calendar" else Renewal
        return self._predictors.setdefault(stratum, kernel(hazards, integral=self.integral))

    def reach(self, rows: Rows) -> Floats:
        """For each row, how far ahead the data could tell anything."""
        fit, last = self.fit, self.fit.last_seen[rows.stratum] + self.fit.tolerance
        if fit.clock == "calendar":
            return np.asarray(last - rows.s)
        longest = fit.longest.max(axis=1)[rows.stratum] + fit.tolerance
        span = np.maximum(last - fit.origin, longest) if fit.chained else longest
        return np.asarray(span - rows.waited)

    def groups(
        self, rows: Rows, elapsed: Floats, *, slopes: bool = False
    ) -> Iterator[tuple[Ints, Predictor, Patients]]:
        """The places of some rows, their kernel, and those rows as it takes them."""
        fit = self.fit
        # Far past follow-up a chance is null, or has stopped changing.
        limit = 2 * max(fit.longest.max(), fit.last_seen.max() - fit.origin, fit.tolerance) + 1
        now = rows.s if fit.clock == "calendar" else rows.waited.clip(max=limit)
        until = now[:, None] + elapsed.clip(0, np.inf if slopes and self.integral else limit)
        fresh = now <= fit.zero + fit.tolerance
        patients = Patients(rows.terms, rows.state, now, fresh, until, until[:, -1])
        for own in runs(rows.stratum):
            predictor = self._predictor(int(rows.stratum[own[0]]))
            for alike in runs(predictor.kinds(patients.take(own))):
                yield own[alike], predictor, patients.take(own[alike])

    def values(self, rows: Rows, elapsed: Floats) -> Floats:
        """As `Predictor.values`, after the times (rows, readings) from now, which are in order."""
        values = np.empty((*elapsed.shape, len(self.fit.layout.states) + 1))
        for own, predictor, patients in self.groups(rows, elapsed):
            direct = partial(_in_batches, predictor, predictor.values, 1)
            fast = partial(interpolated, direct, predictor.hazards, integral=self.integral)
            values[own] = (direct if self.exact else fast)(patients)
            read = patients.until - patients.now[:, None]
            rest = elapsed[own] - read
            if self.integral and (rest > read / 1e6 + self.fit.tolerance).any():
                final = Forecaster(self.fit, exact=self.exact).values(rows.take(own), read)
                values[own] += rest.clip(min=0)[..., None] * final
        whole = elapsed.clip(min=0)[..., None] if self.integral else np.ones(1)
        values[values < whole * _ROUNDING] = 0
        return np.where(values > whole * (1 - _ROUNDING), whole, values)

    def variances(self, rows: Rows, elapsed: Floats, *, aalen: bool = False) -> Floats:
        variances = np.empty((*elapsed.shape, len(self.fit.layout.states)))
        covariance = self.fit.covariance
        assert covariance is not None
        for own, predictor, patients in self.groups(rows, elapsed, slopes=True):
            work = partial(predictor.variances, covariance=covariance)
            if aalen and isinstance(predictor, Markov):
                work = partial(predictor.forward_variances, covariance=covariance, aalen=True)
            variances[own] = _in_batches(predictor, work, _COST_OF_ERRORS, patients)
        return variances.clip(min=0)


def past_follow_up(unknown: Floats, late: Bools) -> tuple[Bools, Bools]:
    """Which answers are null, and which others are doubtful.

    `unknown` is the share of an answer that lies in stays that have outlasted follow-up, and `late`
    says that the time is beyond what the data span. Well within that span some share is usual: a
    visit can outlast the longest one seen, and so can one of a ward's present patients.
    """
    null = unknown > np.where(late, _NOTHING, _MOSTLY)
    return null, (unknown > DOUBTFUL) & ~null


def _in_batches(
    predictor: Predictor, work: Callable[[Patients], Floats], cost: int, patients: Patients
) -> Floats:
    most = max(predictor.batch(patients, slopes=cost > 1), 4)
    parts = [patients.take(part) for part in _even_parts(len(patients), most)]
    jumps = sum(len(route.baseline.time) for route in predictor.hazards.routes)
    long = cost * jumps * len(patients) > _THREADED_WORK
    found = Workers(progress=None).map(_run, work, parts, label="Predicting", long=long)
    return np.concatenate(list(found))


def _run(work: Callable[[Patients], Floats], patients: Patients) -> Floats:
    checkpoint()
    return work(patients)


def runs(codes: Ints) -> list[Ints]:
    """The places of each distinct code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []


def _even_parts(size: int, most: int) -> Iterator[slice]:
    """Parts of equal size, and if there are several an even number, to keep two threads busy."""
    parts = -(-size // max(most, 1))
    return even_slices(size, -(-size // (parts + (parts > 1) * (parts % 2))))
