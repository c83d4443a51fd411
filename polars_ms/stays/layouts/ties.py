"""Rows made from a time out of a unit give a next state even to those who died in it."""

import polars as pl

from polars_ms.errors import listed, quoted, warn
from polars_ms.stays.groups import add_counts
from polars_ms.stays.layouts.log import TIED_SHARE
from polars_ms.totals import later, on_partitions

_MANY_TIES = 5
_MANY_EXITS = 50
_TIMES_USUAL = 5  # In the odds of a tie.


def warn_of_ties(moves: pl.LazyFrame) -> None:
    """A row for each move: the state `left`, whether that was held for no time (`instant`), and
    the `ending` entered, if it absorbs."""
    tied = pl.col("instant") & pl.col("ending").is_not_null()
    if not (on_partitions() or moves.select(tied.any()).collect().item()):
        return
    counts = moves.group_by("left", "instant", "ending").agg(n=pl.len().cast(pl.Int64))
    later(counts.collect, add_counts).then(_warn)


def _warn(moves: pl.DataFrame) -> None:
    n, tied = pl.sum("n"), pl.col("n").filter("instant").sum()
    endings = (
        moves.drop_nulls("ending")
        .group_by("ending")
        .agg(passed=pl.col("left").filter("instant").sort(), n=n, ties=tied, share=tied / n)
        .filter(pl.col("share") > TIED_SHARE, pl.col("ties") >= _MANY_TIES)
    )
    for ending, passed, entries, ties, share in endings.sort("share", "ending").reverse().rows():
        usual = _usual_share(moves, ending, passed)
        plausible = _TIMES_USUAL * usual / (_TIMES_USUAL * usual + 1 - usual)
        if share > TIED_SHARE + (1 - TIED_SHARE) * plausible:
            warn(
                f"In {ties:,} of the {entries:,} entries to {quoted(ending)}, {listed(passed)} "
                "ties with absorption, and was entered for no time. If those rows only say that "
                "the stay before them ended, remove them."
            )
            return


def _usual_share(moves: pl.DataFrame, ending: str, passed: list[str]) -> float:
    """Where times are coarse, other moves tie too: those between states in general, and the other
    exits of the states passed. Either alone may tie for a reason of its own."""
    share = pl.col("n").filter("instant").sum() / pl.sum("n")
    onward = moves.filter(pl.col("ending").is_null())
    own = moves.filter(pl.col("left").is_in(passed), pl.col("ending").ne_missing(ending))
    shares = [onward.select(share).item() if len(onward) else 0.0]
    if own["n"].sum() >= _MANY_EXITS:
        shares.append(own.select(share).item())
    return float(min(shares))
