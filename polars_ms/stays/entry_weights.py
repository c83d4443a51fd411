"""Weights that hold only from the entry to a later state must not enter a censoring model."""

from collections.abc import Sequence

import polars as pl

from polars_ms.codes import CENSORED
from polars_ms.errors import quoted, warn
from polars_ms.stays.columns import FOR_CENSORING, Field
from polars_ms.totals import total

_BEYOND_CHANCE = 1e-6


def warn_of_weights_from_entry(rows: pl.DataFrame, weights: Field, others: Sequence[str]) -> None:
    """For weights without a companion. `others` are the companions of other columns."""
    own = quoted((weights.expr.meta.root_names() or [weights.name])[0] + FOR_CENSORING)
    harm = "Weights that begin at a later state bias the censoring model."
    if others:
        source = quoted(others[0].removesuffix(FOR_CENSORING))
        warn(
            f"The {weights} has no column {own}. {harm} If it was made from {source}, add that "
            f"column: the sampling weights, or 1. If it was not, drop {quoted(others[0])}."
        )
    elif _begin_later(rows):
        warn(
            f"The {weights} is 1 for everyone who is censored in their first stay, but not for "
            f"others. {harm} Keep the column {own} that propensity_weights adds, or make it "
            "yourself: the sampling weights, or 1."
        )


def _begin_later(rows: pl.DataFrame) -> bool:
    lost, varied = pl.col("to") == CENSORED, pl.col("weight") != 1
    sums = pl.len(), lost.sum(), varied.sum(), (lost & varied).sum().alias("both")
    counts = rows.lazy().filter("first").select(sums)
    subjects, n_lost, n_varied, both = total(lambda: counts.collect().row(0))
    return bool(not both and (1 - n_varied / max(subjects, 1)) ** n_lost < _BEYOND_CHANCE)
