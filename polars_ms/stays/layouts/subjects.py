"""Whose rows are whose: ids, the groups that reuse them, and rows that stand for several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import polars as pl

from polars_ms.argument_types import Column, Columns
from polars_ms.errors import DataError
from polars_ms.sources.cells.missing import KEEP_NA
from polars_ms.stays.checks import is_missing_id
from polars_ms.stays.columns import Field, find_field, find_fields
from polars_ms.stays.findings import report
from polars_ms.stays.labels import one_encoding, warn_of_spellings
from polars_ms.stays.ordering import is_sorted, opens_subject
from polars_ms.totals import earlier_blocks

MAX_COPIES = 10**8


@dataclass(frozen=True, eq=False)
class Subjects:
    id: Field | None  # None if each row is a subject.
    keys: Sequence[Field]
    count: Field | None

    @classmethod
    def of(
        cls, frame: pl.LazyFrame, id: Column | None, by: Columns | None, count: Column | None = None
    ) -> Self:
        copies = None if count is None else find_field(frame, count, "count")
        if copies is not None and not (copies.dtype.is_numeric() or copies.dtype == pl.Null):
            raise DataError(f"The {copies} is {copies.dtype}, not numbers. Cast it first.")
        ids = None if id is None else find_field(frame, id, "id")
        return cls(ids, find_fields(frame, by, "by"), copies)

    @property
    def names(self) -> list[str]:
        """The working columns that tell subjects apart."""
        return [*(f"key_{place}" for place in range(len(self.keys))), "id"]

    @property
    def inputs(self) -> dict[str, Field]:
        fields = zip([*self.names, "count"], [*self.keys, self.id, self.count], strict=True)
        return {name: item for name, item in fields if item is not None}

    def identify(self, rows: pl.DataFrame, *, require_ids: bool = True) -> pl.DataFrame:
        """The rows with an `id`, and with one form of each label."""
        if self.id is None:
            return rows.with_columns(id=pl.col("row").cast(pl.Int64) + earlier_blocks(len(rows)))
        rows = rows.with_columns(one_encoding(rows[name]) for name in self.names)
        if require_ids:
            missing = is_missing_id(pl.col("id"), self.id.dtype)
            report(rows, missing, f"The id is null or blank. Give every row an id. {KEEP_NA}")
        for name, item in zip(self.names, [*self.keys, self.id], strict=True):
            warn_of_spellings(rows[name], item, "subjects" if name == "id" else "levels")
        return rows

    def in_order(self, rows: pl.DataFrame, times: Sequence[str]) -> pl.DataFrame:
        """Sorted by subject and time, with ties as they came, and each subject's `first` row."""
        order = [*self.names, *times]
        if not is_sorted(rows, order):
            # A sort by id alone is quick, and leaves little to move, or in a log by time, nothing.
            if not self.keys and (rows["id"].dtype.is_integer() or is_sorted(rows, times[:1])):
                rows = rows.sort("id", maintain_order=True)
            if not is_sorted(rows, order):
                rows = rows.sort(order, maintain_order=True)
        return rows.with_columns(first=opens_subject(self.names))

    def copied(self, stays: pl.DataFrame, given: pl.DataFrame) -> pl.DataFrame:
        """Each subject's stays, as often as its count says, under distinct ids.

        `given` is what `identify` returned.
        """
        if self.count is None:
            return stays
        count = pl.col("count").cast(pl.Float64)
        whole = (count.is_finite() & (count >= 0) & (count == count.floor())).fill_null(False)
        text = f"The {self.count} is not a whole number from 0. For fractions, use weights=."
        report(given, ~whole, text)
        text = f"The {self.count} changes within a subject. Give each history one count."
        report(given, count.n_unique().over(self.names) > 1, text)
        copies = given["count"].cast(pl.Float64).gather(stays["row"])
        if (total := copies.sum()) > MAX_COPIES:
            raise DataError(
                f"The {self.count} stands for {total:,.0f} stays, and the limit is {MAX_COPIES:,}. "
                "Leave out count=, and give it to the estimator as weights=."
            )
        stays = stays.with_columns(copy=copies.cast(pl.Int64))
        stays = stays.with_columns(copy=pl.int_ranges("copy")).explode("copy", empty_as_null=False)
        if self.id is None:
            earlier = (given["count"].cast(pl.Int64).cum_sum() - given["count"]).cast(pl.Int64)
            ids = pl.lit(earlier).gather("row") + pl.col("copy")
            ids += earlier_blocks(int(given["count"].cast(pl.Int64).sum()))
        else:
            ids = pl.format("{}#{}", "id", pl.col("copy") + 1)
        return stays.with_columns(id=ids).drop("copy")
