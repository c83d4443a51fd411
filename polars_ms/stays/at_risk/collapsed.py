"""Moves that the calendar clock cannot show, because the stay that they began has length zero."""

from collections.abc import Collection

import polars as pl

from polars_ms.errors import quoted, warn
from polars_ms.stays.prepare import Stays
from polars_ms.totals import on_partitions, total

_MATERIAL_SHARE, _FEWEST = 0.1, 3
_KEYS = ("group", "state", "to")


def warn_of_collapsed_moves(
    stays: Stays, spells: pl.DataFrame, states: Collection[int] | None = None
) -> None:
    """`spells` are from `calendar_spells`. If `states` are given, only their exits matter."""
    if len(spells) == len(stays.rows) and not on_partitions():
        return

    def count() -> pl.DataFrame:
        recorded = stays.rows["to"].gather(spells["place"])
        moves = spells.select("group", "state", settled="to", to=recorded).filter(pl.col("to") >= 0)
        lost = (pl.col("to") != pl.col("settled")).sum()
        return moves.group_by(_KEYS).agg(n=pl.len().cast(pl.Int64), lost=lost.cast(pl.Int64))

    counts = total(count, lambda *parts: pl.concat(parts).group_by(_KEYS).sum())
    material = (pl.col("lost") > _MATERIAL_SHARE * pl.col("n")) & (pl.col("lost") >= _FEWEST)
    counts = counts.filter(material.any().over("state", "to")).group_by("state", "to").sum()
    names = stays.graph.names
    parts = [
        f"{lost:,} of {n:,} from {quoted(names[state])} to {quoted(names[to])}"
        for state, to, lost, n in counts.sort("state", "to")
        .select("state", "to", "lost", "n")
        .rows()
        if states is None or state in states
    ]
    if parts:
        warn(
            f"Some moves begin a stay of length 0, and so are not counted on the calendar clock, "
            f"which shows only where an instant ends: {'; '.join(parts[:3])}. To count them, use "
            "the waiting clock (clock='waiting', or waiting_time_hazard), or give those stays "
            "a length."
        )
