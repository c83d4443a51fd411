"""Numbering clusters. If they span partitions, they must have the same numbers in all."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.partitions.spread import LabelRange, surely_apart
from polars_ms.errors import DataError
from polars_ms.kernels.core.arrays import Bools, Ints, distinct_keys, number_keys, places_among
from polars_ms.limits import MAX_SPANNING_CLUSTERS, SPANNING_REMEDY
from polars_ms.stays.columns import Field
from polars_ms.stays.groups import distinct_rows, number_groups, numbers_in
from polars_ms.stays.labels import warn_of_blanks
from polars_ms.totals import add, current_block, in_turn, total


@dataclass(frozen=True, eq=False)
class Clusters:
    code: Ints  # (rows,)
    pairs: tuple[Ints, Ints] | None  # If they span: the study's groups in order, and their codes.

    @classmethod
    def of(cls, rows: pl.DataFrame, item: Field) -> "Clusters":
        if (pairs := _spanning_pairs(rows)) is None:
            numbers, labels = number_groups(rows, ["cluster"])
            warn_of_blanks(labels.to_series(), item)
            return cls(numbers.to_numpy(), None)
        numbers, labels = number_groups(pairs, ["cluster"])
        warn_of_blanks(labels.to_series(), item)
        both = (column.to_numpy().astype(np.intp) for column in (pairs["group"], numbers))
        return cls(numbers_in(labels, rows).to_numpy(), (next(both), next(both)))

    def units(
        self, rows: slice, first: Bools, group: Ints, groups: slice, shared: bool
    ) -> tuple[Ints, tuple[Ints, Ints] | None]:
        """`Histories.unit` and `spanning`. Unless `shared`, a cluster is one unit in each group."""

        def keys(group: Ints, code: Ints) -> Ints:
            return code if shared else code * (groups.stop - groups.start) + group

        own = keys(group[first], self.code[rows][first].astype(np.intp))
        if self.pairs is None:
            return number_keys(own)[1], None
        run = slice(*np.searchsorted(self.pairs[0], [groups.start, groups.stop]))
        every_group = self.pairs[0][run] - groups.start
        every = keys(every_group, self.pairs[1][run])
        distinct = distinct_keys(every)
        return places_among(distinct, own), (every_group, places_among(distinct, every))


def _survey(rows: pl.DataFrame, n_blocks: int) -> tuple[pl.DataFrame, list[LabelRange]]:
    pairs = rows.lazy().select("group", "cluster").unique().collect()
    spread = LabelRange.of(pairs.select("cluster").unique(), n_blocks)
    return pairs.head(MAX_SPANNING_CLUSTERS + 1), [spread]


def _join_pairs(first: pl.DataFrame, second: pl.DataFrame) -> pl.DataFrame:
    return first if len(first) > MAX_SPANNING_CLUSTERS else distinct_rows(first, second)


def _spanning_pairs(rows: pl.DataFrame) -> pl.DataFrame | None:
    """Every group's clusters, unless each cluster keeps to one block."""
    if (block := current_block()) is None:
        return None
    pairs, spreads = total(partial(_survey, rows, block.n_blocks), in_turn(_join_pairs, add))
    if surely_apart(spreads):
        return None
    if len(pairs) > MAX_SPANNING_CLUSTERS:
        raise DataError(
            f"There are over {MAX_SPANNING_CLUSTERS:,} clusters, which is the limit if they may "
            f"span partitions. {SPANNING_REMEDY}"
        )
    apart = pairs["cluster"].n_unique() == sum(spread.size for spread in spreads)
    return None if apart else pairs.sort("group", "cluster")
