"""In an adjusted test a stratum is a term of both models, and no longer a cell of its own."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_ms.engine.jobs import Groups
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note
from polars_ms.estimators.calendar.length_of_stay import Horizon
from polars_ms.estimators.comparisons.adjusted.outcomes import spells_and_places
from polars_ms.limits import require_few
from polars_ms.options import Options
from polars_ms.stays.columns import Field
from polars_ms.stays.groups import number_groups
from polars_ms.stays.labels import warn_of_labels
from polars_ms.stays.prepare import Stays
from polars_ms.stays.terms import MAX_LEVELS

STRATUM = "stratum"


def strata_as_terms(
    stays: Stays, horizon: Horizon, options: Options
) -> tuple[Stays, dict[str, Field]]:
    """Stays whose groups are the arms, and their new column of strata, if there are several.

    The cells of the roles are the group, then the strata.
    """
    roles, keys = stays.roles, stays.groups
    (arm, arm_field), *rest = roles.cells.items()
    if not (strata := dict(rest)):
        return stays, {}
    for name, item in strata.items():
        warn_of_labels(keys[name], item)
    stratum, levels = number_groups(keys, list(strata))
    remedy = "With adjust=, each is a term of the models. Pool small strata, or give cluster=."
    require_few(len(levels), MAX_LEVELS, "strata", remedy)
    texts = list(map(Groups(levels, strata).describe, range(len(levels))))
    # Long labels are cut short in messages, and may then look alike.
    names = pl.Enum([f"{x} ({k})" if texts.count(x) > 1 else x for k, x in enumerate(texts)])
    arms = replace(roles, cells={arm: arm_field})
    group, groups = number_groups(keys, list(arms.keys))
    kept = _complete(stays, horizon, options, Groups(keys, {**roles.by, **strata}), group)
    rows = stays.rows.filter(pl.lit(kept).gather("group")).with_columns(
        pl.lit(names.categories.cast(names).gather(stratum)).gather("group").alias(STRATUM),
        group=pl.lit(group).gather("group"),
    )
    cells = pl.DataFrame({"group": group, "size": stays.sizes, "origin": stays.origins})
    merged = cells.group_by("group").agg(pl.sum("size"), pl.min("origin")).sort("group")
    stays = replace(
        stays, rows=rows, groups=groups, sizes=merged["size"], origins=merged["origin"], roles=arms
    )
    if stratum.filter(kept).n_unique() == 1:
        return stays, {}
    called = ", ".join(item.name for item in strata.values())
    return stays, {STRATUM: Field(pl.col(STRATUM), called, names, "strata")}


def _complete(
    stays: Stays, horizon: Horizon, options: Options, strata: Groups, arm: pl.Series
) -> pl.Series:
    """(cells,): whether the stratum has subjects in every arm that its `by` group has."""
    study = Study(stays, options)
    sizes = study.count(spells_and_places(study, horizon)[1], weighted=True).get()
    cells = pl.DataFrame(
        {
            "by": number_groups(stays.groups, list(stays.roles.by))[0],
            "stratum": number_groups(stays.groups, list(strata.fields))[0],
            "arm": arm,
            "filled": sizes > 0,
        }
    )
    arms = pl.col("arm").filter("filled").n_unique()
    kept = cells.select(arms.over("stratum") == arms.over("by")).to_series()
    if not (kept & cells["filled"]).any():
        raise DataError(
            "No stratum has subjects in every group, so there is nothing to compare. Use coarser "
            "strata, or leave strata out."
        )
    text = "An adjusted test needs every group in each stratum, so one that lacks any was left out."
    lacking = np.flatnonzero((~kept & cells["stratum"].is_first_distinct()).to_numpy())
    strata.warn([Note("lacks arm", text, int(cell)) for cell in lacking])
    return kept
