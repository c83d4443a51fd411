"""The user's own codes for a missing value."""

import datetime as dt
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypeVar

import polars as pl

from polars_ms import arguments
from polars_ms.errors import quoted
from polars_ms.sources.cells.numbers import USUAL_NULLS, tidy

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)
KEEP_NA = "If NA is a real name in your file, read it with default_nulls=False."


@dataclass(frozen=True)
class NullValues:
    """Each code in every type that can hold it, so that -99 and "-99" mean the same."""

    texts: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()
    moments: tuple[dt.datetime, ...] = ()
    usual: tuple[str, ...] = USUAL_NULLS

    @classmethod
    def of(cls, values: object, default_nulls: bool) -> "NullValues":
        texts: list[str] = []
        numbers: list[float] = []
        moments: list[dt.datetime] = []
        for value in [] if values is None else arguments.several(values):
            if isinstance(value, str):
                texts.append(text := value.strip())
                if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?", text):
                    numbers.append(float(text) if "." in text else int(text))
                elif re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", text):
                    with suppress(ValueError):
                        moments.append(dt.datetime.fromisoformat(text))
            elif isinstance(value, Real) and not isinstance(value, bool):
                numbers.append(int(value) if isinstance(value, Integral) else float(value))
            else:
                raise TypeError(f"null_values takes text or numbers, not {quoted(value)}.")
        texts += [spelling for number in numbers for spelling in _spellings(number)]
        usual = USUAL_NULLS if arguments.flag(default_nulls, "default_nulls") else ()
        return cls(tuple(texts), tuple(numbers), tuple(moments), usual)

    def tidy(self, text: pl.Expr) -> pl.Expr:
        """For text that is yet to be typed: null for these codes and for the usual spellings."""
        return tidy(text, self.usual + self.texts)

    def blank(self, frame: Frame) -> Frame:
        """For typed columns: null for these codes alone."""
        if not self.texts:
            return frame
        found = {
            name: (pl.nth(place), self._matches(pl.nth(place), dtype))
            for place, (name, dtype) in enumerate(frame.collect_schema().items())
        }
        return frame.with_columns(
            pl.when(~pl.any_horizontal(matches)).then(column).alias(name)
            for name, (column, matches) in found.items()
            if matches
        )

    def _matches(self, column: pl.Expr, dtype: pl.DataType) -> list[pl.Expr]:
        if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
            return [column.cast(pl.String).str.strip_chars().is_in(self.texts)]
        if dtype.is_float():  # At the column's own precision, as 99.9 has no exact form.
            return [column == pl.lit(float(number)).cast(dtype) for number in self.numbers]
        if dtype.is_decimal():
            return [column.cast(pl.Float64) == float(number) for number in self.numbers]
        if dtype.is_integer():
            whole = [int(n) for n in self.numbers if abs(n) < 2**64 and n == int(n)]
            # A number that the type cannot hold is no value of this column.
            held = [pl.Series([str(n)]).cast(dtype, strict=False).item() for n in whole]
            return [column == pl.lit(n, dtype) for n in held if n is not None]
        if isinstance(dtype, pl.Datetime):
            column = column.dt.replace_time_zone(None)
        if isinstance(dtype, pl.Date | pl.Datetime):
            return [
                column.cast(pl.Datetime("us"), strict=False).eq_missing(m) for m in self.moments
            ]
        return []


def _spellings(number: float) -> list[str]:
    """With either decimal mark and any padding of zeros."""
    if not math.isfinite(number):
        return [str(number), str(number).title()]
    whole, _, fraction = str(int(number) if number == int(number) else number).partition(".")
    # 999,000 may be thousands. It is compared as a number once the column's mark is known.
    fractions = [fraction.ljust(n, "0") for n in range(max(len(fraction), 1), 9) if n != 3]
    shortest = f"{whole}.{fraction}" if fraction else whole
    return [shortest, *(whole + mark + digits for mark in ".," for digits in fractions)]
