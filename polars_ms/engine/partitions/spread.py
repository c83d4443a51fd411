"""Quick proofs that no subject, or no cluster, is in two partitions."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import polars as pl


def hashed(columns: Sequence[pl.Expr], dtypes: Sequence[pl.DataType]) -> pl.Expr:
    """Labels are hashed by their text, whatever their type and the encoding of their accents."""
    text = pl.String | pl.Categorical | pl.Enum
    plain = [
        column.cast(pl.String).str.normalize("NFC") if isinstance(dtype, text) else column
        for column, dtype in zip(columns, dtypes, strict=True)
    ]
    return pl.struct(column.alias(str(place)) for place, column in enumerate(plain)).hash()


def hashes_of(labels: pl.DataFrame) -> pl.Series:
    return labels.select(hashed(list(map(pl.nth, range(labels.width))), labels.dtypes)).to_series()


class LabelRange(NamedTuple):
    """Of one partition's distinct labels."""

    size: int
    ends: tuple[Any, Any] | None  # The least and the greatest of the first column.
    bucket: int | None  # That of `split_by_subject`, if all have the same.

    @classmethod
    def of(cls, labels: pl.DataFrame, n_partitions: int) -> "LabelRange":
        first = labels.to_series()
        first = first.cast(pl.String) if first.dtype in (pl.Categorical, pl.Enum) else first
        ordered = not first.dtype.is_nested() and not first.has_nulls()
        buckets = (hashes_of(labels) % n_partitions).unique()
        return cls(
            len(labels),
            (first.min(), first.max()) if ordered else None,
            buckets[0] if len(buckets) == 1 else None,
        )


def surely_apart(spreads: Sequence[LabelRange]) -> bool:
    filled = [spread for spread in spreads if spread.size]
    buckets = {spread.bucket for spread in filled} - {None}
    ends = sorted(spread.ends for spread in filled if spread.ends is not None)
    in_ranges = len(ends) == len(filled) and all(a[1] < b[0] for a, b in pairwise(ends))
    return len(filled) < 2 or len(buckets) == len(filled) or in_ranges
