"""The one rule for times that differ by rounding error alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import polars as pl

from polars_ms.totals import on_partitions, total

_RELATIVE = 1e-12
_RELATIVE_FLOAT32 = 2.4e-7


@dataclass(frozen=True)
class Rounding:
    tolerance: float  # Times this close are one time.
    whole: bool  # Every time is a whole number, so there is no error to remove.

    def joined(self, other: "Rounding") -> "Rounding":
        return Rounding(max(self.tolerance, other.tolerance), self.whole and other.whole)

    def merge_in_study(self, rows: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        """`merge`, among the times of all blocks."""
        if self.whole or not on_partitions():
            return self.merge(rows, columns)
        return self.merge(
            rows, columns, total(partial(distinct_times, rows, columns), joined_times)
        )

    def merge(
        self, rows: pl.DataFrame, columns: Sequence[str], times: pl.Series | None = None
    ) -> pl.DataFrame:
        """Give times that are equal but for rounding one value, the smallest of them.

        `times` are all that there are. By default they are those of the rows.
        """
        if self.whole:
            return rows
        if times is None:
            times = pl.concat([rows[name] for name in columns]).rename("time")
        step = pl.col("time").diff()
        ordered = times.filter(times.is_finite()).sort().to_frame()
        near = (
            ordered.with_columns(previous=pl.col("time").shift())
            .filter((step > 0) & (step <= self.tolerance))
            .with_columns(
                anchor=_first_where(pl.col("previous").ne_missing(pl.col("time").shift()))
            )
        )
        if near.is_empty():
            return rows
        # Dense times could chain into one long tie, so a tie is cut when it grows too wide.
        part = ((pl.col("time") - pl.col("anchor")) / (4 * self.tolerance)).floor()
        merged = (
            pl.when(part == 0).then("anchor").otherwise(pl.col("time").min().over("anchor", part))
        )
        old, new = near.select("time", merged=merged)
        return rows.with_columns(pl.col(columns).replace(old, new))


def distinct_times(rows: pl.DataFrame, columns: Sequence[str]) -> pl.Series:
    times = joined_times(*(rows[name].unique().cast(pl.Float64).rename("time") for name in columns))
    return times.filter(times.is_finite())


def joined_times(*parts: pl.Series) -> pl.Series:
    return pl.concat(parts).unique()


def slack(rows: pl.DataFrame, columns: Sequence[str], *, coarse: bool = False) -> float:
    """How far apart two equal times may be. Whole numbers are exact. If `coarse`, some of the times
    were Float32 before they were put in one column with others."""
    if all(rows.schema[name].is_integer() for name in columns):
        return 0
    rounding = find_rounding(rows, columns, coarse=coarse)
    return 0 if rounding.whole else rounding.tolerance


def _first_where(opens: pl.Expr) -> pl.Expr:
    return pl.when(opens).then("previous").forward_fill()


def _is_whole(times: pl.Series) -> bool:
    if times.dtype.is_integer():
        return True
    value = pl.first().cast(pl.Float64)
    return bool(times.to_frame().lazy().select((value == value.floor()).all()).collect().item())


def find_rounding(rows: pl.DataFrame, columns: Sequence[str], *, coarse: bool = False) -> Rounding:
    """The tolerance scales with the data, so that the unit of time does not matter."""
    given = [rows[name] for name in columns]
    if all(_is_whole(column) for column in given):
        ends = (cast(float, end or 0) for column in given for end in (column.min(), column.max()))
        return Rounding(min(_RELATIVE * max(*map(abs, map(float, ends)), 1), 0.25), whole=True)
    sizes = pl.concat([column.cast(pl.Float64) for column in given]).abs()
    sizes = sizes.filter(sizes.is_finite() & (sizes > 0))
    largest = cast(float, sizes.max() or 1.0)
    # A stand-in for "never", such as 1e99, must not blur the ordinary times.
    if 2 * (sizes < largest / 1000).sum() > len(sizes):
        largest = 1000 * cast(float, sizes.median())
    coarse |= any(column.dtype == pl.Float32 for column in given)
    return Rounding((_RELATIVE_FLOAT32 if coarse else _RELATIVE) * largest, whole=False)
