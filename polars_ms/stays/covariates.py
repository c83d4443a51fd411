"""Finding a regression's covariates: columns, expressions, dates, and what the history tells."""

from dataclasses import replace
from typing import Any

import polars as pl

from polars_ms.arguments import several
from polars_ms.errors import quoted, warn
from polars_ms.stays.at_risk.spells import OPENS_VISIT
from polars_ms.stays.columns import Field, find_fields
from polars_ms.stays.prepare import Stays

NO_STATE = "(start)"
FROM_HISTORY = "history"  # As the `argument` of a field.
_MICROSECONDS_A_DAY = 86_400e6


def _entry_time(stays: Stays) -> pl.Expr:
    began = pl.col("start")
    if stays.roles.waited is not None:
        early = began - pl.col("waited").cast(pl.Float64)
        # On the age scale this is 0 for all, and rounding error must not pass for a spread.
        early = pl.when(early.abs() <= stays.rounding.tolerance).then(0.0).otherwise(early)
        began = pl.when("first").then(early).otherwise(began)
    return pl.when(OPENS_VISIT).then(began).forward_fill()


def _previous_state(stays: Stays) -> pl.Expr:
    names = pl.lit(pl.Series(stays.graph.names)).gather(pl.col("state").shift())
    return pl.when("first").then(pl.lit(NO_STATE)).when(OPENS_VISIT).then(names).forward_fill()


# Covariates that are read from the history, unless the frame has a column of the name.
HISTORY_COVARIATES = {"entry_time": _entry_time, "previous_state": _previous_state}
_HISTORY_TYPES = {"entry_time": pl.Float64(), "previous_state": pl.String()}


def find_columns(frame: pl.LazyFrame, columns: Any, argument: str) -> list[Field]:
    """`find_fields`, where what a selector finds are columns as they stand."""
    found = []
    for column in [] if columns is None else several(columns):
        own = find_fields(frame, column, argument)
        if isinstance(column, pl.Expr) and column.meta.is_column_selection():
            own = find_fields(frame, [item.name for item in own], argument)
        found += own
    return found


def find_covariates(frame: pl.LazyFrame, columns: Any) -> list[Field]:
    known, found = frame.collect_schema(), []
    for column in [] if columns is None else several(columns):
        if isinstance(column, str) and column in HISTORY_COVARIATES and column not in known:
            found.append(Field(pl.col(column), column, _HISTORY_TYPES[column], FROM_HISTORY))
            continue
        found += (own := find_columns(frame, column, "covariate"))
        if isinstance(column, pl.Expr) and column.meta.undo_aliases().meta.eq(column):
            _warn_of_borrowed_names([item for item in own if item.name in known])
    names = [item.name for item in found]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two covariates are named {quoted(repeated[0])}. Use .alias().")
    return found


def _warn_of_borrowed_names(fields: list[Field]) -> None:
    """Polars names an expression after its first column. A cast, or a label, misleads nobody."""
    for item in fields:
        plain = item.is_column or item.expr.meta.eq(pl.col(item.name).cast(item.dtype))
        if not plain and (item.dtype.is_numeric() or item.dtype == pl.Boolean):
            warn(
                f"A covariate is computed from {quoted(item.name)} but has that same name, so its "
                "term could be taken for the column itself. Name it with .alias()."
            )


def in_days(item: Field) -> Field:
    """A date or a duration as a number. Other covariates stay as they are."""
    if item.dtype == pl.Duration:
        ticks = item.expr.dt.total_microseconds()
    elif item.dtype in (pl.Date, pl.Datetime):
        ticks = item.expr.dt.epoch("us")
    else:
        return item
    return replace(item, expr=ticks / _MICROSECONDS_A_DAY, dtype=pl.Float64(), unit="days")
