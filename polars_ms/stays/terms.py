"""Covariates as numbers. A term is plain data, and codes one column of any rows alike: those of a
fit, of a partition, or of new patients."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from polars_ms.errors import DataError, listed, quoted, warn
from polars_ms.stays.columns import Field, is_categorical
from polars_ms.stays.labels import warn_of_labels
from polars_ms.totals import later, total

MAX_LEVELS = 50
MAX_TERMS = 100
_NUMBERS_PER_WORD = 6


@dataclass(frozen=True)
class Term:
    covariate: str
    level: str | None = None
    unit: str | None = None

    @property
    def name(self) -> str:
        if self.level is not None:
            return f"{self.covariate}[{self.level}]"
        return self.covariate if self.unit is None else f"{self.covariate} ({self.unit})"

    def values(self, column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
        if self.level is None:
            return column.cast(pl.Float64)
        level = self.level == "true" if dtype == pl.Boolean else self.level
        return (column == level).cast(pl.Float64)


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


def find_levels(column: pl.Series, item: Field) -> list[str] | None:
    """A covariate's levels in all blocks, in order. None if it is a number."""
    if not is_categorical(item.dtype):
        return None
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
    return levels.cast(pl.String).to_list()


def warn_of_new_reference(every: pl.Series, item: Field, levels: Sequence[str] | None) -> None:
    """`levels` are those of the rows that a model reads, and `every` the covariate on all rows."""
    if levels is None or len(levels) < 2:
        return

    def least() -> pl.Series:
        return _distinct(every).drop_nulls().sort().head(1)

    def say(found: pl.Series) -> None:
        if (first := found.sort().cast(pl.String)[0]) != levels[0] and first.strip():
            warn(
                f"The first level of {quoted(item.name)}, {quoted(first)}, does not occur among "
                f"those analysed, so the reference is {quoted(levels[0])}. To choose one, put it "
                f"first in pl.col({quoted(item.name)}).cast(pl.Enum([...]))."
            )

    later(least, lambda *parts: pl.concat(parts)).then(say)


def terms_of(item: Field, levels: Sequence[str] | None, *, whole: bool = False) -> list[Term]:
    """Levels are coded against the first, unless the covariate is wanted `whole`."""
    if levels is None:
        return [Term(item.name, unit=item.unit)]
    # A lone level is kept, so that the check for constant terms can name it.
    return [Term(item.name, level) for level in (levels if whole else levels[1:] or levels)]


def require_few_terms(n: int) -> None:
    if n > MAX_TERMS:
        raise DataError(f"The covariates make {n:,} terms, and the limit is {MAX_TERMS}.")


def require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"Two terms are named {quoted(repeated[0])}. Rename one with .alias().")


def find_terms(
    rows: pl.DataFrame,
    covariates: Mapping[str, Field],
    *,
    full_first: bool = False,
    every_level: bool = False,
    all_rows: pl.DataFrame | None = None,
) -> list[tuple[str, Term]]:
    """Each term, after the working name of its column.

    With `full_first`, the first categorical covariate keeps all its levels, as it must in a model
    without an intercept. With `every_level`, so do all that have over two. If the terms will be
    shown, `all_rows` are those that the `rows` were chosen from.
    """
    terms = []
    for name, item in covariates.items():
        levels = find_levels(rows[name], item)
        whole = full_first or (every_level and len(levels or ()) > 2)
        terms += [(name, term) for term in terms_of(item, levels, whole=whole)]
        full_first &= levels is None
        if all_rows is not None and name in all_rows and not whole:
            warn_of_new_reference(all_rows[name], item, levels)
    require_few_terms(len(terms))
    return terms


def coded(rows: pl.DataFrame, terms: Iterable[tuple[str, Term]]) -> pl.DataFrame:
    """A column for each term."""
    return rows.select(
        term.values(pl.col(name), rows.schema[name]).alias(str(place))
        for place, (name, term) in enumerate(terms)
    )
