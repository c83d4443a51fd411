"""Weights that hold only from the entry to a later state must not enter a censoring model."""

import polars as pl

from polars_ms.codes import CENSORED
from polars_ms.errors import quoted, warn
from polars_ms.stays.columns import FOR_CENSORING, Field
from polars_ms.totals import total

_BEYOND_CHANCE = 1e-6


def warn_of_weights_from_entry(rows: pl.DataFrame, weights: Field) -> None:
    """Such weights are 1 for everyone who is censored in the first stay, and vary for others."""
    lost, varied = pl.col("to") == CENSORED, pl.col("weight") != 1

    def count() -> tuple[int, ...]:
        sums = pl.len(), lost.sum(), varied.sum(), (lost & varied).sum().alias("both")
        return rows.lazy().filter("first").select(sums).collect().row(0)

    subjects, n_lost, n_varied, both = total(count)
    if not both and (1 - n_varied / max(subjects, 1)) ** n_lost < _BEYOND_CHANCE:
        companion = (weights.expr.meta.root_names() or [weights.name])[0] + FOR_CENSORING
        warn(
            f"The {weights} is 1 for everyone who is censored in their first stay, but not for "
            "others. Weights that begin at a later state bias the censoring model. Keep the column "
            f"{quoted(companion)} that propensity_weights adds, or make it yourself: the sampling "
            "weights, or 1."
        )
