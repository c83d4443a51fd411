"""Rows made from a time out of a unit give a next state even to those who died in it."""

import polars as pl

from polars_ms.errors import listed, quoted, warn
from polars_ms.stays.groups import add_counts
from polars_ms.stays.layouts.log import TIED_SHARE
from polars_ms.totals import later

_MANY_TIES = 5
_TIMES_USUAL = 5


def warn_of_ties(moves: pl.LazyFrame) -> None:
    """A row for each move. `ending` is the state entered, if it absorbs, and `passed` is the state
    left, if it was held for no time."""
    counts = moves.group_by("ending", "passed").agg(n=pl.len().cast(pl.Int64))
    later(counts.collect, add_counts).then(_warn)


def _warn(moves: pl.DataFrame) -> None:
    tied = pl.col("n").filter(pl.col("passed").is_not_null()).sum()
    counts = moves.group_by("ending").agg(
        pl.col("passed").drop_nulls().sort(), pl.sum("n"), tied=tied
    )
    share = pl.col("tied") / pl.col("n")
    # Where times are coarse, other moves tie too, and these are no surprise.
    usual = share.filter(pl.col("ending").is_null()).sum()
    odd = counts.filter(share > TIED_SHARE + _TIMES_USUAL * usual, pl.col("tied") >= _MANY_TIES)
    for ending, passed, n, ties in odd.sort(share, "ending").tail(1).rows():
        warn(
            f"In {ties:,} of the {n:,} entries to {quoted(ending)}, {listed(passed)} ties with "
            "absorption, and was entered for no time. If those rows only say that the stay before "
            "them ended, remove them."
        )
