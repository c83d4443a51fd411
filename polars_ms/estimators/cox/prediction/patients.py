"""Each patient's chance of being in each state, and expected time there."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_ms.engine.columns import ESTIMATE, FLOAT, TEXT
from polars_ms.engine.plan import defer
from polars_ms.errors import DataError, counted, first_line, warn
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
from polars_ms.inference.intervals import around, critical_value
from polars_ms.kernels.core.arrays import Bools, Floats, even_slices, ratio
from polars_ms.kernels.cox.prediction.renewal import MAX_EXACT_CELLS
from polars_ms.kernels.risk_sets.coarsening import find_lattice
from polars_ms.limits import require_few_rows
from polars_ms.stays.checks import is_missing_id
from polars_ms.stays.columns import Field, find_field, matching_name

_BATCH_ROWS = 2**20
_SMOOTH_TIMES = 200
_LAST_PART = 0.1
_TRACE = 1e-4  # Of a period. Interpolation between patients can leave less than this.


@dataclass(frozen=True, eq=False)
class Now:
    """The arguments that say where each row is."""

    given: object = None
    s: object = None
    waited: object = None

    def columns(self, fit: Fitted, frame: pl.LazyFrame) -> dict[str, pl.Expr]:
        return {
            "given": state_column(fit, frame, self.given),
            "s": number_column(frame, fit.origin if self.s is None else self.s, "s"),
            "waited": number_column(frame, self.waited, "waited"),
            "unsaid": pl.lit(self.waited is None),
        }


@dataclass(frozen=True)
class Request:
    times: Sequence[float] | None
    integral: bool  # A length of stay, up to the one time.
    variance: str | None
    level: float
    exact: bool


def select_rows(
    frame: pl.LazyFrame, fields: Mapping[str, Field], columns: Mapping[str, pl.Expr]
) -> pl.LazyFrame:
    """With the rows' numbers, which also give literals the frame's length."""
    chosen = {name: item.expr for name, item in fields.items()}
    return frame.select(row=pl.int_range(pl.len()), **chosen, **columns)


def collect_rows(selected: pl.LazyFrame) -> pl.DataFrame:
    try:
        rows = selected.collect()
    except pl.exceptions.PolarsError as error:
        raise DataError(
            f"The rows could not be read: {first_line(error)}. Check the types of the columns that "
            "your expressions use."
        ) from None
    return rows


def require_distinct_ids(rows: pl.DataFrame) -> None:
    missing = is_missing_id(pl.col("id"), rows.schema["id"])
    refuse_rows(rows.drop("id"), rows.select(missing).to_series(), "id is null. Give each an id.")
    text = "The id is repeated. Keep one row for each patient, or give each scenario its own id."
    refuse_rows(rows, rows["id"].is_duplicated(), text)


def _every_time(fit: Fitted) -> Floats:
    """Each jump. On the waiting clock, each step of the lattice, or else evenly spaced times."""
    jumps = np.unique(np.concatenate([[], *(baseline.time for baseline in fit.baselines)]))
    end = float(fit.last_seen.max())
    if fit.clock == "calendar" or len(jumps) == 0:
        return jumps if len(jumps) else np.array([end])
    lattice, span = find_lattice(np.zeros(1), jumps, fit.tolerance), end - fit.origin
    if lattice is None or span > MAX_EXACT_CELLS * lattice.step:
        return np.linspace(fit.origin, end, _SMOOTH_TIMES + 1)
    return fit.origin + lattice.step * np.arange(int((span + fit.tolerance) / lattice.step) + 1)


def predict(
    model: Model, frame: pl.LazyFrame, now: Now, request: Request, *, eager: bool
) -> pl.LazyFrame:
    """The rows of `frame` are read at once, but the far longer result is made batch by batch."""
    fit = model.fit
    if request.variance == "aalen" and fit.clock != "calendar":
        raise ValueError("variance='aalen' is for the calendar clock. Use variance='model'.")
    if request.variance and fit.covariance is None:
        raise ValueError(
            "The model has no covariance. Fit it without variance=None, to get errors."
        )
    if matching_name(frame, "id", "new") is None:
        raise DataError("new needs the column 'id'. Rename one, or add .with_row_index('id').")
    ids, fields = find_field(frame, "id", "new"), find_inputs(model, frame, "new")
    selected = select_rows(frame, fields, {"id": ids.expr, **now.columns(fit, frame)})
    warn_of_idle_wait(fit, fields, now.waited)
    time = {} if request.integral else {"time": FLOAT}
    schema = pl.Schema({"id": ids.dtype, "state": TEXT, **time, **ESTIMATE})

    def batches() -> Iterator[pl.DataFrame]:
        table = collect_rows(selected)
        if table.is_empty():
            return
        times = _every_time(fit) if request.times is None else np.array(request.times)
        if eager:
            require_few_rows(len(table) * len(times) * len(fit.layout.states))
        require_distinct_ids(table)
        table = table.sort("id")
        rows = Rows.of(fit, table, fields)
        if request.integral:
            text = f"s is after tau={times[0]:g}, which is on the study's clock. Give a later tau."
            refuse_rows(table, table["s"] > times[0] + fit.tolerance, text)
        warn_of_fit(fit, errors=request.variance is not None)
        forecaster = Forecaster(fit, integral=request.integral, exact=request.exact)
        nulls = doubts = leaners = 0
        leaning, thin = Leaning(fit), np.zeros(len(fit.layout.states), bool)
        for part in even_slices(len(rows), _BATCH_ROWS // (len(times) * len(fit.layout.states))):
            batch, doubtful, leans = _batch(
                forecaster, leaning, table["id"][part], rows.take(part), times, request
            )
            doubts, leaners = doubts + doubtful, leaners + int(leans.any(axis=1).sum())
            thin |= leans.any(axis=0)
            nulls += batch["estimate"].null_count() // len(fit.layout.states)
            yield batch.select(schema.names())
        if doubts:
            warn(
                f"For {counted(doubts, 'subject')}, the chance of a visit that is longer than any "
                f"in the fit is over {DOUBTFUL:.0%}. Such visits are counted as going on, so too "
                "few reach later states. Ask for earlier times, or merge rare states."
            )
        if leaners:
            warn(leaning_text(fit, f"For {counted(leaners, 'subject')}, the answer leans", thin))
        if nulls and request.integral:
            warn(
                f"tau={times[0]:g} is past follow-up for {counted(nulls, 'subject')}, whose "
                "lengths of stay are null. Give an earlier tau."
            )

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for batch in batches():
            batch = batch if limit is None else batch.head(limit)
            limit = None if limit is None else limit - len(batch)
            batch = batch if predicate is None else batch.filter(predicate)
            yield batch if columns is None else batch.select(columns)
            if limit == 0:
                return

    def whole(_: object = None) -> pl.DataFrame:
        return pl.concat([schema.to_frame(), *batches()])

    if eager:
        return whole().lazy()
    try:
        from polars.io.plugins import register_io_source
    except ImportError:  # Polars marks it unstable.
        return defer(pl.LazyFrame({"row": [0]}), schema, whole)
    return register_io_source(source, schema=schema)


def _limits(estimate: Floats, se: Floats, whole: Floats, level: float) -> dict[str, Floats]:
    """A length of stay is a share of the `whole` period, and is as skewed as a chance."""
    se = np.where((estimate == 0) | (estimate == whole), 0, se) + 0 * estimate
    share, margin = (ratio(x, whole).ravel() for x in (estimate, critical_value(level) * se))
    lower, upper = (x.reshape(se.shape) * whole for x in around("logit", share, margin))
    return {"se": se, "lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}


def _batch(
    forecaster: Forecaster,
    leaning: Leaning,
    ids: pl.Series,
    rows: Rows,
    times: Floats,
    request: Request,
) -> tuple[pl.DataFrame, int, Bools]:
    """The result's rows, for how many subjects they are doubtful, and for the others (subjects,
    states), whether they lean on a state's thin times."""
    fit, (firsts, kind) = forecaster.fit, distinct(rows)
    own = rows.take(firsts)
    elapsed = times - own.s[:, None]
    whole = elapsed.clip(min=0) if request.integral else np.ones((1, 1))
    if request.integral:  # The growth over the last part of the period gives the chances there.
        values = forecaster.values(own, elapsed * [1 - _LAST_PART, 1])
        values, chances = (
            values[:, 1:],
            ratio(np.diff(values, axis=1), _LAST_PART * whole[..., None]),
        )
    else:
        values = chances = forecaster.values(own, elapsed)
    begun, late = elapsed >= -fit.tolerance, elapsed > forecaster.reach(own)[:, None]
    null, doubtful = past_follow_up(ratio(values[..., -1], whole), late)
    # A whole curve is judged as one, at its last answer.
    read = (
        (~null).cumsum(axis=1).argmax(axis=1)[:, None]
        if request.times is None
        else judged(len(times))
    )
    at = np.arange(len(own))[:, None], read
    leans = ((leaning.of(own, elapsed[at], chances[at]) > DOUBTFUL) & ~null[at][..., None]).any(1)
    if request.integral:  # A trace of a chance adds up, where a state is short beside the period.
        days = values[:, 0, :-1]
        stranded = leaning.stranded(own, whole, chances[:, 0, :-1], values[..., -1])
        leans |= (stranded > DOUBTFUL * days + _TRACE * whole) & ~null
    leans[doubtful.any(axis=1)] = False
    found = {"estimate": np.where((null | ~begun)[..., None], np.nan, values[..., :-1])}
    if request.variance is not None:
        se = np.sqrt(forecaster.variances(own, elapsed, aalen=request.variance == "aalen"))
        found |= _limits(found["estimate"], se, whole[..., None], request.level)
    n_states = len(fit.layout.states)
    curves = np.repeat(np.arange(len(kind) * n_states, dtype=np.uint32), len(times))
    columns = {
        "id": ids.gather(curves // n_states),
        "state": pl.Series(fit.layout.states).gather(curves % n_states),
        "time": np.tile(times, len(kind) * n_states),
        **{name: x.swapaxes(1, 2)[kind].ravel() for name, x in found.items()},
    }
    blanks = (pl.lit(None, FLOAT).alias(name) for name in ESTIMATE if name not in found)
    table = pl.DataFrame(columns, nan_to_null=True).with_columns(blanks)
    if request.times is None:
        table = table.filter(np.repeat(begun[kind], n_states, axis=0).ravel())
    return table, int(np.count_nonzero(doubtful.sum(axis=1)[kind])), leans[kind]
