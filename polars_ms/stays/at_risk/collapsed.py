"""Moves that the calendar clock cannot show, because the stay that they began has length zero."""

from collections.abc import Collection, Mapping, Sequence

import polars as pl

from polars_ms.errors import quoted, warn
from polars_ms.stays.prepare import Stays
from polars_ms.totals import on_partitions, total

_MATERIAL_SHARE, _FEWEST = 0.1, 3
# Fewer bias a ratio if they go with its term: clearly, in errors of that association, and by enough
# to matter, in errors of the ratio and in its logarithm for one standard deviation.
_CLEARLY, _TOLERATED_ERRORS, _TOLERATED_BIAS = 3, 0.5, 0.01
_KEYS = ("group", "state", "to")
_N, _LOST = pl.col("n"), pl.col("lost")


def warn_of_collapsed_moves(
    stays: Stays,
    spells: pl.DataFrame,
    terms: Sequence[pl.Series] = (),
    used: Mapping[int, Collection[int]] | None = None,
) -> None:
    """`spells` are from `calendar_spells`. For a model, `terms` has each one's values on the stays'
    rows, and `used` the numbers of those that each state's exits have."""
    recorded = stays.rows["to"].gather(spells["place"])
    if not (on_partitions() or ((recorded != spells["to"]) & (recorded >= 0)).any()):
        return

    def count() -> pl.DataFrame:
        moves = spells.select("group", "state", "place", settled="to", to=recorded)
        moves = moves.filter(pl.col("to") >= 0).with_columns(lost=pl.col("to") != pl.col("settled"))
        sums = {"n": pl.len().cast(pl.Int64), "lost": _LOST.sum().cast(pl.Int64)}
        for k, values in enumerate(terms):
            moves = moves.with_columns(values.gather(moves["place"]).alias(f"x{k}"))
            x = pl.col(f"x{k}")
            sums |= {f"x{k}": x.sum(), f"xx{k}": (x * x).sum(), f"lost{k}": (x * _LOST).sum()}
        return moves.group_by(_KEYS).agg(**sums)

    counts = total(count, lambda *parts: pl.concat(parts).group_by(_KEYS).sum())
    material = _LOST > _MATERIAL_SHARE * _N
    if used is not None:
        counts = counts.filter(pl.col("state").is_in([state for state in used if used[state]]))
        users = ([state for state in used if k in used[state]] for k in range(len(terms)))
        biases = (pl.col("state").is_in(own) & _biases_term(k) for k, own in enumerate(users))
        material = pl.any_horizontal(material, *biases)
    counts = counts.filter((material & (_LOST >= _FEWEST)).any().over("state", "to"))
    counts = counts.group_by("state", "to").agg(_LOST.sum(), _N.sum()).sort("state", "to")
    names = stays.graph.names
    parts = [
        f"{lost:,} of {n:,} from {quoted(names[state])} to {quoted(names[to])}"
        for state, to, lost, n in counts.rows()
    ]
    if parts:
        warn(
            f"Some moves begin a stay of length 0, and so are not counted on the calendar clock, "
            f"which shows only where an instant ends: {'; '.join(parts[:3])}. To count them, use "
            "the waiting clock (clock='waiting', or waiting_time_hazard), or give those stays "
            "a length."
        )


def _biases_term(k: int) -> pl.Expr:
    """The lost moves would add their values, less the mean, to the term's score."""
    mean, square = pl.col(f"x{k}") / _N, pl.col(f"xx{k}") / _N
    variance, score = square - mean * mean, pl.col(f"lost{k}") - _LOST * mean
    least = pl.max_horizontal(
        _CLEARLY**2 * _LOST, _TOLERATED_ERRORS**2 * _N, (_TOLERATED_BIAS * _N) ** 2
    )
    return (variance > 1e-12 * square) & (score * score > least * variance)
