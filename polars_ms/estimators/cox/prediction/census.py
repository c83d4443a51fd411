"""The number of patients in each state: today's, those planned, and a stream of unplanned ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_ms.engine.columns import FLOAT, TEXT
from polars_ms.engine.plan import defer
from polars_ms.errors import DataError, warn
from polars_ms.estimators.cox.fitted import Fitted, Model
from polars_ms.estimators.cox.prediction.forecast import (
    DOUBTFUL,
    Forecaster,
    distinct,
    past_follow_up,
    warn_of_fit,
)
from polars_ms.estimators.cox.prediction.leaning import Leaning, judged, leaning_text
from polars_ms.estimators.cox.prediction.new_rows import (
    Rows,
    find_inputs,
    number_column,
    refuse_rows,
    state_column,
    warn_of_idle_wait,
)
from polars_ms.estimators.cox.prediction.patients import (
    Now,
    collect_rows,
    require_distinct_ids,
    select_rows,
)
from polars_ms.inference.intervals import critical_value
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, even_slices, ratio
from polars_ms.kernels.cox.prediction.counts import count_limits, cumulants
from polars_ms.kernels.cox.prediction.hazards import SumGradient
from polars_ms.limits import require_few
from polars_ms.stays.columns import Field, find_field, matching_name

_SCHEMA = pl.Schema({"state": TEXT, **dict.fromkeys(("time", "estimate", "lower", "upper"), FLOAT)})
MAX_TIMES = 2000
_BATCH_CELLS = 2**21
# The fit's part of the variance is found from at most this many distinct rows, spread evenly.
_SLOPE_ROWS = 128


@dataclass(frozen=True, eq=False)
class Arrivals:
    planned: object  # When each row of `new` enters.
    rates: float | Sequence[float] | None
    case_mix: pl.LazyFrame | None


@dataclass(frozen=True, eq=False)
class _Stream:
    """Distinct rows, whose readings add up to a count at each of the times."""

    forecaster: Forecaster
    rows: Rows
    weight: Floats  # (rows,)
    delay: Floats  # (rows,)
    readings: Floats  # From now.
    mix: Floats | None  # (readings, times), for Poisson arrivals. Otherwise readings are the times.

    def elapsed(self, which: Ints | slice) -> Floats:
        return self.readings - self.delay[which, None]

    @property
    def today(self) -> Bools:
        """(readings,) Those who are here now are counted where they are, even if they may move on
        at this very instant."""
        return (self.readings <= self.forecaster.fit.tolerance) & (self.mix is None)

    def moments(self) -> tuple[Floats, Bools]:
        """The cumulants (3, times, states + 1). Those of a Poisson count are all its mean. Also,
        (times, states): whether the patients of some present state lean on a state's thin times."""
        forecaster, n = self.forecaster, len(self.forecaster.fit.layout.states)
        found, read = np.zeros((3, len(self.readings), n + 1)), judged(len(self.readings))
        leaning, leans = Leaning(forecaster.fit), np.zeros((n, len(read), n))
        for part in even_slices(len(self.rows), _BATCH_CELLS // (len(self.readings) * (n + 1))):
            rows, elapsed = self.rows.take(part), self.elapsed(part)
            values = forecaster.values(rows, elapsed)
            values[:, self.today] = np.eye(n + 1)[rows.state, None]
            values *= (elapsed >= -forecaster.fit.tolerance)[..., None]
            own = cumulants(values) if self.mix is None else values[None]
            found += np.einsum("r,krts->kts", self.weight[part], own)
            chances = ratio(values[:, read], values[:, read, :n].sum(axis=2, keepdims=True))
            shares = leaning.of(rows, elapsed[:, read], chances)
            leans += np.tensordot(np.eye(n)[:, rows.state] * self.weight[part], shares, 1)
        present = np.bincount(self.rows.state, self.weight, n)[:, None, None]
        thin = np.zeros((len(self.readings), n), bool)
        thin[read] = (leans > DOUBTFUL * present).any(axis=0)
        if self.mix is None:
            return found, thin
        return self.mix.T @ found, (self.mix != 0).T @ thin

    def add_slopes(self, gradient: SumGradient) -> None:
        places, weight = np.arange(len(self.rows)), self.weight
        if len(places) > _SLOPE_ROWS:
            marks = (np.arange(_SLOPE_ROWS) + 0.5) * (weight.sum() / _SLOPE_ROWS)
            places, copies = np.unique(np.searchsorted(weight.cumsum(), marks), return_counts=True)
            weight = copies * (weight.sum() / _SLOPE_ROWS)
        elapsed, tolerance = self.elapsed(places), self.forecaster.fit.tolerance
        scale = weight[:, None] * (elapsed >= -tolerance) * ~self.today
        groups = self.forecaster.groups(self.rows.take(places), elapsed, slopes=True)
        mix = np.eye(len(self.readings)) if self.mix is None else self.mix
        for own, predictor, patients in groups:
            for who, readings, piece in predictor.pieces(patients):
                factors = (scale[own[who], readings, None] * mix[readings]).swapaxes(1, 2)
                for slopes in predictor.slopes(piece):
                    n, _, jumps = slopes.values.shape
                    if jumps:
                        values = factors @ slopes.values.reshape(n, factors.shape[2], -1)
                        mixed = slopes._replace(values=values.reshape(n, -1, jumps))
                        gradient.add(predictor.hazards, piece.terms, mixed)


def _stream(
    forecaster: Forecaster, rows: Rows, delay: Floats, readings: Floats, mix: Floats | None
) -> _Stream:
    firsts, kind = distinct(rows, delay)
    weight = np.bincount(kind) / (1 if mix is None else len(kind))
    return _Stream(forecaster, rows.take(firsts), weight, delay[firsts], readings, mix)


def _arrival_mix(rates: float | Sequence[float], times: Floats) -> tuple[Floats, Floats]:
    """Those who arrive at a steady rate from some moment on number, in each state, that rate times
    a patient's expected time there since. Each change of rate starts such a stream."""
    changes = np.diff(np.atleast_1d(rates), prepend=0)[: math.ceil(times[-1]) + 1]
    starts = np.flatnonzero(changes) if changes.any() else np.zeros(1, np.intp)
    since = (times - starts[:, None]).clip(min=0).round(9)
    readings, which = np.unique(since, return_inverse=True)
    remedy = "Ask for whole-number times, or for fewer."
    require_few(len(readings), 10 * MAX_TIMES, "spans between a change of rate and a time", remedy)
    mix = np.zeros((len(readings), len(times)))
    np.add.at(mix, (which.reshape(since.shape), np.arange(len(times))), changes[starts, None])
    return readings, mix


def _select_case_mix(
    model: Model, frame: pl.LazyFrame, given: object
) -> tuple[pl.LazyFrame, Mapping[str, Field]]:
    """Arrivals have waited for no time. On the calendar, and on the age scale, they begin at their
    `start`, if any."""
    fit, fields = model.fit, find_inputs(model, frame, "case_mix")
    if isinstance(given, pl.Expr) and not set(given.meta.root_names()) <= set(
        frame.collect_schema()
    ):
        given = given if fit.initial is None else None
    dated = (fit.clock == "calendar" or fit.aged) and matching_name(frame, "start", "case_mix")
    columns = {
        "given": state_column(fit, frame, given),
        "s": number_column(frame, "start" if dated else fit.origin, "case_mix"),
        "waited": pl.lit(0.0),
        "unsaid": pl.lit(True),
    }
    return select_rows(frame, fields, columns), fields


def census(
    model: Model, frame: pl.LazyFrame, now: Now, arrivals: Arrivals, times: Floats, level: float
) -> pl.LazyFrame:
    fit, fields = model.fit, find_inputs(model, frame, "new")
    require_few(len(times), MAX_TIMES, "times in a census", "Ask for fewer.")
    columns = now.columns(fit, frame) | {
        "arrives": number_column(frame, arrivals.planned, "arrives")
    }
    warn_of_idle_wait(fit, fields, now.waited)
    if matching_name(frame, "id", "new") is not None:
        columns["id"] = find_field(frame, "id", "new").expr
    selected, mix = select_rows(frame, fields, columns), None
    if arrivals.rates is not None:
        if arrivals.case_mix is None and (fit.covariates or fit.strata):
            raise ValueError(
                "arrival_rate needs case_mix=: rows like those who will arrive, such as the first "
                "stays of recent admissions. Today's patients are no guide, as they stay longer."
            )
        like = pl.LazyFrame({"row": [0]}) if arrivals.case_mix is None else arrivals.case_mix
        mix = _select_case_mix(model, like, now.given)

    def compute(_: pl.DataFrame) -> pl.DataFrame:
        streams, table = [], collect_rows(selected)
        if len(table):
            streams.append(_known_patients(fit, table, fields, times))
        if mix is not None and arrivals.rates is not None:
            if (like := collect_rows(mix[0])).is_empty():
                raise DataError("case_mix has no rows. Give some that are like those who arrive.")
            rows, forecaster = Rows.of(fit, like, mix[1]), Forecaster(fit, integral=True)
            streams.append(
                _stream(forecaster, rows, np.zeros(len(rows)), *_arrival_mix(arrivals.rates, times))
            )
        return _table(fit, streams, times, level) if streams else _SCHEMA.to_frame()

    # Arrivals fill the beds even if `new` has no rows.
    return defer(pl.LazyFrame({"row": [0]}), _SCHEMA, compute)


def _known_patients(
    fit: Fitted, table: pl.DataFrame, fields: Mapping[str, Field], times: Floats
) -> _Stream:
    if "id" in table:
        require_distinct_ids(table)
    arrives = pl.col("arrives")
    text = "arrives is negative or not finite. It counts from now: give 0 or null for those here."
    refuse_rows(table, (arrives < 0) | ~arrives.is_finite(), text)
    # Someone who is yet to come has no present state or time, unless the row gives them.
    first = None if fit.initial is None else fit.layout.states[fit.initial]
    table = table.with_columns(
        pl.when(arrives.is_not_null() & pl.col(name).is_null())
        .then(pl.lit(value))
        .otherwise(name)
        .alias(name)
        for name, value in (("given", first), ("s", fit.origin))
    ).with_columns(pl.col("unsaid") | (arrives.is_not_null() & pl.col("waited").is_null()))
    delay = table["arrives"].fill_null(0).to_numpy()
    return _stream(Forecaster(fit), Rows.of(fit, table, fields), delay, times, None)


def _table(fit: Fitted, streams: Sequence[_Stream], times: Floats, level: float) -> pl.DataFrame:
    warn_of_fit(fit, errors=fit.covariance is not None)
    states = fit.layout.states
    parts, leans = zip(*(stream.moments() for stream in streams), strict=True)
    moments = np.sum(parts, axis=0)
    moments[:2] = moments[:2].clip(min=0)
    unknown = ratio(moments[0, :, -1], moments[0, :, :-1].sum(axis=1))
    reach = max((own.forecaster.reach(own.rows) + own.delay).max() for own in streams)
    (null, doubtful), found = (
        past_follow_up(unknown, times > reach),
        moments[..., :-1].reshape(3, -1),
    )
    if doubtful.any():
        warn(
            f"By time {times[doubtful][0]:g}, {unknown[doubtful][0]:.0%} of the patients have "
            "stayed longer than anyone in the fit. They are counted as staying on, so too few "
            "reach later states. Fit on longer follow-up, or ask for earlier times."
        )
    elif (thin := np.any(leans, axis=0)[~null].any(axis=0)).any():
        warn(leaning_text(fit, "The census leans", thin))
    limits = np.full((2, found.shape[1]), np.nan)
    if fit.covariance is not None:
        gradient = SumGradient(found.shape[1], fit.covariance)
        for stream in streams:
            stream.add_slopes(gradient)
        found[1] += gradient.variances().clip(min=0)
        limits[:] = count_limits(found, level, critical_value(level))
        if all(stream.mix is None for stream in streams):
            here = streams[0].weight @ (streams[0].elapsed(slice(None)) >= -fit.tolerance)
            limits = np.minimum(limits, np.repeat(here, len(states)))
    numbers = np.stack([found[0], *limits]).reshape(3, len(times), -1)
    numbers[:, null] = np.nan
    columns = (
        [name for name in states for _ in times],
        np.tile(times, len(states)),
        *numbers.swapaxes(1, 2).reshape(3, -1),
    )
    return pl.DataFrame(dict(zip(_SCHEMA, columns, strict=True)), _SCHEMA, nan_to_null=True)
