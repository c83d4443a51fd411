"""Standardised differences in covariates, before and after weighting."""

import numpy as np
import polars as pl

from polars_ms.engine.columns import FLOAT
from polars_ms.engine.plan import estimate
from polars_ms.engine.study import Study
from polars_ms.errors import Note, listed
from polars_ms.estimators.comparisons.adjusted.cohort import Cohort, StartingPoint
from polars_ms.estimators.comparisons.cells import Comparison
from polars_ms.estimators.comparisons.pairs import pair_columns, pair_labels
from polars_ms.estimators.regression.terms import Covariates
from polars_ms.inference.results import Arrays
from polars_ms.kernels.core.arrays import Floats, Ints, ratio, sum_by
from polars_ms.options import Options
from polars_ms.stays.columns import Roles
from polars_ms.stays.prepare import Stays

_ROUNDING = 1e-12


def balance(
    frame: pl.LazyFrame,
    covariates: Covariates,
    baseline: StartingPoint,
    level: object,
    roles: Roles,
    options: Options,
) -> pl.LazyFrame:
    def analyse(stays: Stays) -> pl.DataFrame:
        study = Study(stays, options)
        comparison = Comparison(study)
        cohort = Cohort(study, baseline.places(study), covariates, to_describe=True)
        weight = cohort.weight
        if roles.censoring_weights is not None:  # These balance all who would be seen there.
            weight = weight * baseline.inverse_chances(study, cohort.places)
        reference, names = comparison.level(level), np.array(cohort.design.names, object)
        values = cohort.design.values
        order, notes = np.argsort(names), []
        parts: list[Arrays] = []
        for group, run in enumerate(comparison.runs):
            span, cells = cohort.span(run), comparison.cells(run)
            arm = cells.arm[cohort.cell[span] - run.start]
            gaps = _differences(values[span], arm, weight[span], cells.n_arms, reference)
            before, after = np.delete(gaps, reference, axis=1)[..., order].swapaxes(1, 2)
            part = {"group": np.array(group), "label": np.arange(before.size)}
            part |= {"before": before.ravel(), "after": after.ravel()}
            parts.append({k: v for k, v in part.items() if k != "after" or roles.weights})
            if len(unknown := names[order][np.isnan(before + after).any(axis=1)]):
                text = f"Some differences in {listed(unknown)} are null: a group has no subjects."
                notes.append(Note("no difference", text, group))
        comparison.groups.warn(notes)
        labels = pair_labels(pl.Series("term", names[order].tolist()), comparison, reference)
        return comparison.groups.table(parts, labels).rename({"arm": "group"})

    columns = {**pair_columns(roles, "term"), "before": FLOAT, "after": FLOAT}
    return estimate(frame, roles, columns, analyse)


def _differences(values: Floats, arm: Ints, weight: Floats, n_arms: int, reference: int) -> Floats:
    """(2, arms, terms). Both are over the unweighted spread, so only the means differ."""
    values = values - values[:1]  # A constant is then exactly 0.

    def means(weight: Floats) -> Floats:
        sums = sum_by(arm, values * weight[:, None], n_arms)
        return ratio(sums, sum_by(arm, weight, n_arms)[:, None], np.nan)

    both = np.stack([means(np.ones(len(arm))), means(weight)])
    squares = sum_by(arm, (values - both[0, arm]) ** 2, n_arms)
    variance = ratio(squares, np.bincount(arm, None, n_arms)[:, None] - 1.0)
    gaps, spread = both - both[:, [reference]], np.sqrt((variance + variance[reference]) / 2)
    gaps[np.abs(gaps) <= _ROUNDING * np.abs(values).max(axis=0, initial=0)] = 0
    with np.errstate(all="ignore"):  # Two constants that differ are infinitely far apart.
        return np.where(gaps == 0, 0.0, gaps / spread)
