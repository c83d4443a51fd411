"""The columns that a model reads, as it remembers them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import polars as pl

from polars_ms.stays.columns import Field
from polars_ms.stays.covariates import HISTORY_COVARIATES


class Input(NamedTuple):
    """A covariate or a column of strata, as prediction must find it."""

    name: str
    kind: str  # "number", "integer", "boolean", "text", "date" or "duration".
    # "column"; "history"; "computed"; or "replaced" if computed under the name of a column.
    source: str


def _kind(dtype: pl.DataType) -> str:
    if dtype in (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32):
        return "integer"
    if dtype.is_numeric():
        return "number"
    return "boolean" if dtype == pl.Boolean else "text"


def time_kind(dtype: pl.DataType) -> str:
    """Empty, unless a covariate of this type counts in days."""
    return "duration" if dtype == pl.Duration else "date" * (dtype in (pl.Date, pl.Datetime))


def input_of(working: str, item: Field, schema: pl.Schema) -> Input:
    source = "history" if working in HISTORY_COVARIATES else "column"
    if not item.expr.meta.is_column_selection():
        source = "replaced" if item.name in schema else "computed"
    return Input(
        item.name, time_kind(item.dtype) * (item.argument != "strata") or _kind(item.dtype), source
    )


def works_row_by_row(expr: pl.Expr) -> bool:
    """Whether it is sure to mean the same on other rows. Polars marks this test unstable, and has
    no answer for selectors, which might well find other columns."""
    with suppress(AttributeError, pl.exceptions.PolarsError):
        return expr.meta.is_row_separable()
    return False


def as_text(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Labels as a model holds them, so that 1, 1.0 and "1" are one."""
    if dtype.is_float() or dtype.is_decimal():
        return column.cast(pl.Float64).cast(pl.String).str.strip_suffix(".0")
    return column.dt.to_string() if dtype.is_temporal() else column.cast(pl.String)


def as_labels(column: pl.Series, item: Input) -> pl.Series:
    """A column of new rows as the fit's labels. 1 and 0 stand for True and False."""
    text = column.to_frame().select(as_text(pl.first(), column.dtype)).to_series()
    return text.replace({"1": "true", "0": "false"}) if item.kind == "boolean" else text


def from_text(values: Sequence[str | None], item: Input) -> pl.Series:
    text = pl.Series(item.name, values, pl.String)
    if item.kind == "boolean":
        return text == "true"
    kinds = {"integer": pl.Int64, "number": pl.Float64, "text": pl.String}
    return text.cast(kinds[item.kind], strict=False)
