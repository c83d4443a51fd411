"""The tables that a fitted model shows of itself."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from numbers import Number

import numpy as np
import polars as pl

from polars_ms.engine.columns import COUNT, ESTIMATE, FLOAT, TEXT
from polars_ms.engine.plan import conform
from polars_ms.errors import quoted, suggestion, warn
from polars_ms.estimators.cox import ratios
from polars_ms.estimators.cox.fitted import Fitted, Model
from polars_ms.estimators.cox.formula import title
from polars_ms.estimators.cox.inputs import from_text
from polars_ms.estimators.cox.prediction.new_rows import as_in_fit, find_input, term_values
from polars_ms.inference.intervals import around, critical_value
from polars_ms.kernels.core.arrays import Floats, ratio
from polars_ms.kernels.cox.prediction.baseline import Baseline
from polars_ms.kernels.regression.solver import Status

_MOVE = {"from_state": TEXT, "to_state": TEXT}
BASELINE = {**_MOVE, "time": FLOAT, **ESTIMATE, "at_risk": COUNT, "events": COUNT}
_TESTS = {**_MOVE, "term": TEXT, "statistic": FLOAT, "df": COUNT}
_REMOTE = 15.0  # A log relative risk, or its variance.
_DISTORTED = 0.025


def hazard_ratios(fit: Fitted, level: float) -> pl.DataFrame:
    if (fit.estimates.status == Status.POOLED).any():
        warn(
            "This model was saved in format 1, and its fit pooled a level without events with the "
            "reference. That biases the other ratios of its transition. Fit it again."
        )
    events = [int(baseline.events.sum()) for baseline in fit.baselines]
    columns = ratios.ratio_columns(fit.layout, fit.estimates, events, level)
    table = ratios.labels(fit.layout).hstack(pl.DataFrame(columns, nan_to_null=True))
    return conform(table, {}, pl.Schema(ratios.COLUMNS))


def _row_of(at: object, known: Sequence[str]) -> pl.DataFrame:
    if not isinstance(at, Mapping):
        raise TypeError(
            f"at must map covariates to values, as in {{'year': 2020}}, not {quoted(at)}."
        )
    for name, value in at.items():
        if name not in known:
            hint = suggestion(name, known)
            raise ValueError(f"at: {quoted(name)} is not among the covariates. {hint}")
        if not isinstance(value, str | Number | date | timedelta | np.bool_):
            raise TypeError(f"at: give {quoted(name)} one value, not {quoted(value)}.")
    return pl.DataFrame({name: [value] for name, value in at.items()})


def _terms_at(model: Model, at: object) -> Floats:
    """(terms,): 0, but for the covariates that `at` names, or that are computed from those."""
    fit, terms = model.fit, np.zeros(len(model.fit.layout.terms))
    roots = {item: expr.meta.root_names() for item, expr in model.expressions.items()}
    known = {name for item in fit.covariates for name in (item.name, *roots.get(item, ()))}
    row = _row_of(at, sorted(known))
    for item in fit.covariates:
        # Without its expression, there is no telling what a covariate was computed from.
        sources = roots.get(item, row.columns if item.source == "computed" else [])
        if item.name not in row and not any(name in row for name in sources):
            continue
        if item.name not in row and not (item in roots and all(name in row for name in sources)):
            raise ValueError(
                f"at: {quoted(item.name)} was an expression in the fit, and these values do not "
                "tell what it is. Give it a value too."
            )
        found = as_in_fit(fit, item, find_input(model, item, row.lazy(), "at"))
        column = row.select(found.expr).to_series()
        for number, values in term_values(fit, None, item, column, pl.Series([True])):
            terms[number] = values[0]
    return terms


def _is_remote(gap: Floats, coefficients: Floats, covariance: Floats | None) -> bool:
    spread = 0 if covariance is None else gap @ covariance @ gap
    return bool(abs(gap @ coefficients) > _REMOTE or spread > _REMOTE)


def _is_distorted(own: Baseline, log_risk: float) -> bool:
    """Breslow's jump is the chance of a typical patient, and chances do not scale as rates do."""
    tied = (own.events - 1) / own.at_risk.clip(min=1)
    unlike = np.abs(1 - ratio(own.hazard, own.null_hazard) * np.exp(min(log_risk, _REMOTE)))
    return bool(own.events @ (tied * unlike.clip(max=1)) / 2 > _DISTORTED * own.events.sum())


def _without_infinite_rates(table: pl.DataFrame) -> pl.DataFrame:
    """A grouped rate is infinite where all who were at risk left."""
    emptied = pl.sum("events").over("stratum", "from_state", "time") == pl.col("at_risk")
    past = pl.col("emptied").cum_max().over("stratum", *_MOVE)
    return (
        table.with_columns(emptied=emptied)
        .with_columns(pl.when(~past).then(pl.col(*ESTIMATE)))
        .drop("emptied")
    )


def baseline(model: Model, at: object, level: float) -> pl.DataFrame:
    fit, parts = model.fit, [pl.Schema({**BASELINE, "stratum": COUNT}).to_frame()]
    terms, remote, distorted = _terms_at(model, {} if at is None else at), [], []
    for edge, own in zip(fit.layout.edges, fit.baselines, strict=True):
        places, values = list(edge.places), terms[list(edge.terms)]
        coefficients, gap = fit.estimates.coefficients[places], values - own.centre
        covariance = None if fit.covariance is None else fit.covariance[np.ix_(places, places)]
        estimate, se = own.cumulative(values, coefficients, covariance)
        if len(se) and _is_remote(gap, coefficients, covariance):
            remote.append(title(fit.layout.move(edge)))
        elif fit.ties == "efron" and _is_distorted(own, float(gap @ coefficients)):
            distorted.append(title(fit.layout.move(edge)))
        lower, upper = around("log", estimate, critical_value(level) * se)
        numbers = own.time, estimate, se, lower, upper, own.at_risk, own.events, own.stratum
        names = [pl.repeat(name, len(se), eager=True) for name in fit.layout.move(edge)]
        columns = dict(zip(parts[0].columns, (*names, *numbers), strict=True))
        parts.append(pl.DataFrame(columns, parts[0].schema, nan_to_null=True))
    table = pl.concat(parts).sort("stratum", maintain_order=True)
    table = _without_infinite_rates(table) if fit.ties == "grouped" else table
    if remote:
        warn(
            f"The baseline of {', '.join(remote[:3])} is for values far from those of any patient "
            "who made the move, so it tells little. Read it at others, with baseline(at={...})."
        )
    if distorted:
        warn(
            f"So many times tie in {', '.join(distorted[:3])} that Breslow's jumps do not suit "
            "Efron's ratios. Fit with ties='grouped', or use predict(), which allows for ties."
        )
    keys = [
        from_text([values[place] for values in fit.stratum_values], item).gather(table["stratum"])
        for place, item in enumerate(fit.strata)
    ]
    return pl.DataFrame([*keys, *table.drop("stratum")])


def proportionality(fit: Fitted) -> pl.DataFrame:
    from scipy.special import chdtrc

    if fit.dependent and fit.variance != "auto":
        warn(
            "This test takes visits to be independent, and weights to be counts. With weights, "
            "clusters or repeat visits its p-values are too small. For the robust test, fit it "
            "again with the default variance='auto'."
        )
    rows = [(*fit.layout.move(fit.layout.edges[edge]), *rest) for edge, *rest in fit.tests]
    table = pl.DataFrame(rows, _TESTS, orient="row")
    p_values = chdtrc(table["df"].to_numpy(), table["statistic"].to_numpy())
    return table.with_columns(pl.Series("p_value", p_values, FLOAT, nan_to_null=True))
