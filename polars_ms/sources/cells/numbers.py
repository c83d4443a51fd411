"""Missing values and numbers that arrive as text."""

from collections.abc import Sequence
from typing import Literal

import polars as pl

Decimal = Literal[".", ","]

USUAL_NULLS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", "null", ".")


def tidy(text: pl.Expr, missing: Sequence[str] = USUAL_NULLS) -> pl.Expr:
    """Without padding, and null for blanks and for these spellings of a missing value."""
    text = text.str.strip_chars()
    return pl.when(~text.is_in(["", *missing])).then(text)


def _number_pattern(decimal: Decimal) -> str:
    mark, grouping = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}'\s]\d{{3}})+)"
    pattern = rf"^[-+\u{{2212}}]?({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"
    return pattern.replace(r"\d", "[0-9]")  # A cast cannot read other scripts' digits.


def narrow(text: pl.Series) -> pl.Series:
    """Full-width digits and marks, as East Asian keyboards type them, in ASCII."""
    if (text.str.len_bytes() == text.str.len_chars()).all():
        return text
    return text.str.replace_many({chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-"})


def decimal_marks(text: pl.Series) -> list[Decimal]:
    """The decimal marks with which every value is a number."""
    marks: list[Decimal] = [".", ","]
    parts = (text.drop_nulls().head(100), text)
    return [
        m
        for m in marks
        if all(narrow(part).str.contains(_number_pattern(m)).all() for part in parts)
    ]


def number_traits(text: pl.Series) -> list[pl.Expr]:
    """All that one value can tell about the decimal mark of others."""
    patterns = _number_pattern("."), _number_pattern(","), ","
    return [pl.lit(text.str.contains(pattern)) for pattern in patterns]


def to_numbers(text: pl.Series, decimal: Decimal) -> pl.Series:
    """As text that a cast can read."""
    grouping = "," if decimal == "." else r"\."
    digits = (
        narrow(text)
        .str.replace_all(rf"[{grouping}'\s]", "")
        .str.replace("\u2212", "-", literal=True)
    )
    return digits.str.replace(",", ".", literal=True)


def number_text(numbers: pl.Series) -> pl.Series:
    """At full precision, and whole numbers without a fraction."""
    whole = numbers.cast(pl.Int64, strict=False)
    return whole.cast(pl.String).zip_with(
        (whole == numbers).fill_null(False), numbers.cast(pl.String)
    )
