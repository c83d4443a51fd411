"""Covariates as numbers: one column a term."""

from collections.abc import Mapping
from functools import partial

import polars as pl

from polars_ms.errors import DataError, listed, warn
from polars_ms.stays.at_risk.spells import OPENS_VISIT
from polars_ms.stays.columns import Field, is_categorical
from polars_ms.stays.labels import warn_of_labels
from polars_ms.stays.prepare import Stays
from polars_ms.totals import total

MAX_LEVELS = 50
MAX_TERMS = 100
_NUMBERS_PER_WORD = 6
NO_STATE = "(start)"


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


def _words_among_numbers(levels: pl.Series) -> str:
    """One cell such as "unknown" turns a column of numbers into text."""
    numbers = levels.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    words = levels.filter(~numbers.is_finite().fill_null(False))
    if not 0 < _NUMBERS_PER_WORD * len(words) < len(levels):
        return ""
    return f" All but {listed(words)} are numbers: correct those, or read them with null_values=."


def _distinct(column: pl.Series) -> pl.Series:
    """Each block numbers a Categorical's levels in its own way, so they are compared as text."""
    levels = column.unique()
    return levels.cast(pl.String) if levels.dtype == pl.Categorical else levels


def find_levels(column: pl.Series, item: Field) -> pl.Series:
    """The levels of a categorical covariate in all blocks, in order."""
    levels = total(partial(_distinct, column), lambda *parts: pl.concat(parts).unique()).sort()
    odd = _words_among_numbers(levels) if item.dtype == pl.String else ""
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"The {item} has {len(levels):,} levels, and the limit is {MAX_LEVELS}. "
            f"Pool rare levels, or cast it to numbers if that is what it holds.{odd}"
        )
    if odd:
        warn(f"The {item} is text, so each value is a level.{odd}")
    warn_of_labels(levels, item)
    return levels


def require_few_terms(n: int) -> None:
    if n > MAX_TERMS:
        raise DataError(f"The covariates make {n:,} terms, and the limit is {MAX_TERMS}.")


def code_covariates(
    rows: pl.DataFrame,
    covariates: Mapping[str, Field],
    *,
    full_first: bool = False,
    every_level: bool = False,
) -> list[tuple[str, pl.Expr]]:
    """Each term's name and values. Categories are coded against their first level.

    With `full_first`, the first categorical covariate keeps all its levels, as it must in a model
    without an intercept. With `every_level`, so do all that have over two.
    """
    terms = []
    for name, item in covariates.items():
        if not is_categorical(item.dtype):
            terms.append((item.name, pl.col(name).cast(pl.Float64)))
            continue
        levels = find_levels(rows[name], item)
        # A lone level is kept, so that the check for constant covariates can name it.
        whole = full_first or len(levels) == 1 or (every_level and len(levels) > 2)
        kept = levels if whole else levels[1:]
        full_first = False
        for level, label in zip(kept, kept.cast(pl.String), strict=True):
            terms.append((f"{item.name}[{label}]", (pl.col(name) == level).cast(pl.Float64)))
    require_few_terms(len(terms))
    return terms
