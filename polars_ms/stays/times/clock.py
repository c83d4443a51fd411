"""The study's clock: which columns hold times, and their distance from the origin in one unit."""

import datetime as dt
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import Moment, Unit
from polars_ms.errors import DataError, quoted, warn
from polars_ms.sources.cells.dates import require_date_format
from polars_ms.stays.columns import Field, find_field, matching_name
from polars_ms.stays.findings import report
from polars_ms.stays.times.ticks import Kind, to_ticks
from polars_ms.totals import later

_YEAR = 31_557_600
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800, "mo": _YEAR // 12, "y": _YEAR}
_CENTURY = (
    "The years have two digits, and some must be in the wrong century: 70 to 99 are read as 1970 "
    "to 1999, and the others as 2000 to 2069. Export the years in full, or parse the columns "
    "yourself and move the wrong ones with .dt.offset_by('-100y')."
)


@dataclass(frozen=True, eq=False)
class Timing:
    """The arguments that say how to read times."""

    unit: Unit = "d"
    origin: Moment | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        arguments.one_of(self.unit, _SECONDS, "unit")
        if self.date_format is not None:
            require_date_format(self.date_format)


@dataclass(frozen=True)
class Clock:
    """What a table's times turned out to be. Dates and durations are held as whole ticks."""

    kind: Kind
    per_second: int
    per_unit: int
    has_origin: bool  # The table has the column `origin`.
    origin_is_value: bool
    two_digit_years: bool
    coarse: bool  # Some times are Float32.

    def length(self, amount: float) -> float:
        """An amount of the user's unit, in the table's terms."""
        return amount if self.kind == "numbers" else round(amount * self.per_unit)

    @property
    def a_days_tolerance(self) -> str:
        """Advice for events that are known by their date alone. Numbers may be in any unit."""
        if self.kind == "numbers":
            return "a tolerance= of one day, written in the times' own unit"
        day = math.ceil(86_400 * self.per_second * 10**5 / self.per_unit) / 10**5
        return f"tolerance={day:g}, which is one day"

    def since(self, time: pl.Expr, origin: pl.Expr | None) -> pl.Expr:
        """A time of the table on the study's clock."""
        elapsed = time if origin is None else time - origin
        if self.kind == "numbers":
            return elapsed
        # Polars divides by a constant by multiplying with its reciprocal, which would not keep
        # whole days whole. So the divisor is a column.
        ticks = elapsed.cast(pl.Float64)
        return ticks / (ticks * 0 + self.per_unit)

    def origin(self, first_record: pl.Expr) -> pl.Expr | None:
        """Time 0 for a layout that has a first record. Numbers are left as they are."""
        if self.has_origin:
            return pl.col("origin")
        return None if self.kind == "numbers" else first_record

    def given_origin(self, remedy: str) -> pl.Expr | None:
        """Time 0 for a layout without a first record, which dates cannot do without."""
        if self.kind == "dates" and not self.has_origin:
            raise DataError(f"The times are dates, but nothing says when follow-up began. {remedy}")
        return pl.col("origin") if self.has_origin else None

    def check_centuries(
        self, rows: pl.DataFrame, times: Sequence[str], subject: Sequence[str]
    ) -> None:
        """A year in the wrong century puts the origin last, or a record far into the future."""
        if self.kind != "dates":
            return
        latest = pl.max_horizontal(times).max().over(subject)
        # A day's grace, since a record that has only its date seems to be at midnight.
        grace = 86_400 * self.per_second
        now = dt.datetime.now(dt.UTC).timestamp()
        backwards, origin = pl.lit(False), pl.col("origin")
        if self.has_origin:
            # One past date for everyone, such as today, is a choice of clock and nobody's birth.
            shared = (origin.min() == origin.max()) & (pl.col("id") != pl.first("id")).any()
            chosen = (shared | self.origin_is_value) & ((origin - grace) // self.per_second <= now)
            backwards = (origin - latest > grace) & ~chosen
        if self.two_digit_years:
            every = [*times, *["origin"] * self.has_origin]
            last = pl.max_horizontal(every).max().over(subject)
            span = last - pl.min_horizontal(every).min().over(subject)
            wrapped = (span // self.per_second > 50 * _YEAR) & (last // self.per_second > now)
            report(rows, backwards | wrapped, _CENTURY)
        elif self.has_origin and (rows[times[0]] < rows["origin"]).any():
            text = "The origin is after the last record, so every time is negative. Check it, and "
            report(rows, backwards, f"{text}its century.", refuse=False)


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """A layout's time columns by working name, with `origin` if there is one."""

    fields: Mapping[str, Field]
    timing: Timing

    @classmethod
    def of(
        cls, frame: pl.LazyFrame, times: Mapping[str, Field], end: Moment | None, timing: Timing
    ) -> "TimeColumns":
        moments = {"end": end, "origin": timing.origin}
        found = {n: _find_moment(frame, m, n) for n, m in moments.items() if m is not None}
        return cls({**times, **found}, timing)

    def read(
        self, rows: pl.DataFrame, open_ended: Collection[str] = ()
    ) -> tuple[pl.DataFrame, Clock]:
        """In the `open_ended` columns, a stand-in for "not yet" becomes null."""
        date_format, origin = self.timing.date_format, self.fields.get("origin")
        ticks = to_ticks(rows, self.fields, date_format, open_ended)
        clock = Clock(
            kind=ticks.kind,
            per_second=ticks.per_second,
            per_unit=ticks.per_second * _SECONDS[self.timing.unit],
            has_origin=origin is not None,
            origin_is_value=origin is not None and not origin.expr.meta.root_names(),
            two_digit_years=any(code in (date_format or "") for code in ("%y", "%D", "%x")),
            coarse=any(column.dtype == pl.Float32 for column in ticks.columns),
        )
        if unused := self._unused(ticks.kind):
            # Without rows, text and integers that hold dates pass for numbers.
            later(lambda: len(rows)).then(lambda n: warn(unused) if n else None)
        return rows.with_columns(ticks.columns), clock

    def _unused(self, kind: Kind) -> str | None:
        """A warning of an argument that does nothing to times of this kind."""
        unit, date_format = self.timing.unit, self.timing.date_format
        if kind == "numbers" and unit != Timing.unit:
            return (
                f"unit={quoted(unit)} was ignored, as times that are numbers keep their own unit. "
                "Leave it out, and for another unit, multiply or divide the times."
            )
        typed = all(
            item.dtype.is_temporal() or item.dtype == pl.Null for item in self.fields.values()
        )
        if date_format is not None and typed:
            return (
                f"date_format={quoted(date_format)} was ignored, as the times are {kind} already. "
                "Check that they were read as you meant, and leave it out."
            )
        return None


def _find_moment(frame: pl.LazyFrame, moment: Moment, argument: str) -> Field:
    """A column, an expression or a value. Text that names no column may be a date."""
    if isinstance(moment, pl.Expr):
        return find_field(frame, moment, argument)
    if isinstance(moment, str) and (
        matching_name(frame, moment, argument) is not None or not _looks_like_a_time(moment)
    ):
        return find_field(frame, moment, argument)
    return find_field(frame, _literal(moment, argument).alias(str(moment)), argument)


def _literal(moment: object, argument: str) -> pl.Expr:
    zone = moment.tzinfo if isinstance(moment, dt.datetime) else None
    if zone not in (None, dt.UTC) and not (
        getattr(zone, "key", None) or getattr(zone, "zone", None)
    ):
        # Polars would turn it into UTC, and times without a zone would then be taken for UTC.
        return pl.lit(str(moment))
    try:
        return pl.lit(moment)
    except (TypeError, ValueError):
        raise TypeError(
            f"{argument} takes a column, a number, a date or a timedelta, not {quoted(moment)}."
        ) from None


def _looks_like_a_time(value: str) -> bool:
    return value.strip()[:1].isdigit() or (" " in value and value.strip()[-4:].isdigit())
