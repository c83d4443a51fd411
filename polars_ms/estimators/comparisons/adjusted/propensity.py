"""Propensity models: their fit in each `by` group, their checks, and the weights they give."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import polars as pl
import polars.selectors as cs

from polars_ms.engine.plan import defer
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note, listed, quoted
from polars_ms.estimators.comparisons.adjusted.cohort import Cohort, StartingPoint, naming
from polars_ms.estimators.comparisons.cells import Comparison
from polars_ms.estimators.regression.terms import Basis, Covariates
from polars_ms.kernels.comparisons.propensity import Propensities
from polars_ms.kernels.core.arrays import Floats, Ints, number_keys
from polars_ms.limits import require_few
from polars_ms.options import Options
from polars_ms.stays.columns import FOR_CENSORING, Roles, find_stays, select_stays
from polars_ms.stays.prepare import prepare

TARGETS = ("all", "overlap")
MAX_COEFFICIENTS, MAX_PRODUCTS = 1000, 2 * 10**11
# A propensity is near 0 if it is under this part of the arm's share, which is 0.01 for even arms.
_NEAR_ZERO, _TOLERATED_SHARE = 0.02, 0.01
_LARGE_WEIGHT, _LARGE_SHARE, _HUGE_WEIGHT = 10, 0.05, 100


@dataclass(frozen=True, eq=False)
class Fit:
    """The model of one `by` group, among the arms that it has."""

    arms: Ints
    model: Propensities
    weights: Floats  # (members,)
    notes: list[Note]


def fit_propensities(
    cohort: Cohort, comparison: Comparison, group: int, target: int | str = "all"
) -> Fit | None:
    """None if the `by` group has fewer than two arms, or lacks the target."""
    run = comparison.runs[group]
    span = cohort.span(run)
    arms, arm = number_keys(comparison.cells(run).arm[cohort.cell[span] - run.start])
    if len(arms) < 2 or (isinstance(target, int) and target not in arms):
        return None
    with naming(comparison.groups, group):
        terms = cohort.design.take(span).basis()
        free, remedy = (
            (len(arms) - 1) * len(terms.names),
            "Compare fewer groups, or use fewer terms.",
        )
        require_few(free, MAX_COEFFICIENTS, "coefficients in the propensity model", remedy)
        require_few(free**2 * len(arm), MAX_PRODUCTS, "products in the propensity model", remedy)
        model = Propensities(terms.columns, arm, cohort.weight[span], len(arms))
        aim = int(np.searchsorted(arms, target)) if isinstance(target, int) else target
        if not model.reaches(aim):
            raise DataError(_separation(terms, model.drift, comparison))
    tilt = model.tilt(aim)
    weights, doubts = model.weights(tilt), []
    rare = (model.chances < _NEAR_ZERO * model.sizes[:, None]).any(axis=0)
    if (share := np.average(rare, weights=model.share * tilt)) > _TOLERATED_SHARE:
        doubts.append(f"{share:.0%} of the subjects have a propensity near 0 or 1")
    dominant = weights * model.share > _LARGE_SHARE * model.sizes[arm]
    heavy = np.flatnonzero(weights > np.where(dominant, _LARGE_WEIGHT, _HUGE_WEIGHT))
    if len(heavy):
        ids = cohort.ids(span.start + heavy[np.argsort(-weights[heavy])][:3])
        doubts.append(
            f"weights reach {weights[heavy].max():,.0f} times the mean (id {listed(ids)})"
        )
    instead = "" if target == "overlap" else ", or use propensity_weights(target='overlap')"
    text = (
        f"The groups overlap poorly: {', and '.join(doubts)}. So an adjusted result rests on few "
        f"subjects. Keep the kinds of subject that every group has{instead}."
    )
    notes = [Note("poor overlap", text, group)] if doubts else []
    outliers = [replace(note, group=group) for note in terms.outlier_notes]
    return Fit(arms, model, weights, notes + outliers)


def _separation(terms: Basis, drift: Floats, comparison: Comparison) -> str:
    culprits = compress(terms.names[1:], drift[1:] >= drift[1:].max(initial=0) / 4)
    return (
        f"The groups do not overlap: for some subjects, {listed(culprits)} tells the "
        f"{comparison.field} for certain (separation), so no weights can make the groups alike. "
        "Keep the kinds of subject that every group has, pool rare levels, or leave the term out."
    )


def weight_column(frame: pl.LazyFrame, name: object, roles: Roles) -> str:
    """The new column may replace an old one, but none that the call reads."""
    if not isinstance(name, str) or not name:
        raise TypeError(f"name must be the name of the new column, not {quoted(name)}.")
    read = [*roles.expressions().values(), *(item.expr for item in find_stays(frame).values())]
    for new in (name, name + FOR_CENSORING):
        if any(new in column.meta.root_names() for column in read):
            raise ValueError(f"This call reads the column {quoted(new)}. Give another name=.")
    return name


def propensity_weights(
    frame: pl.LazyFrame,
    covariates: Covariates,
    baseline: StartingPoint,
    target: object,
    name: str,
    roles: Roles,
    options: Options,
) -> pl.LazyFrame:
    select_stays(frame, roles)  # Refuses a frame that is no stays table, at the call.
    companion = name + FOR_CENSORING
    has_companion = not baseline.at_start or roles.censoring_weights is not None
    frame = frame.drop(cs.by_name(companion, require_all=False))

    def compute(table: pl.DataFrame) -> pl.DataFrame:
        selected = select_stays(table.lazy(), roles).collect()
        stays = prepare(selected, roles, join_splits=False)
        study = Study(stays, options)
        comparison, cohort = Comparison(study), Cohort(study, baseline.places(study), covariates)
        cohort.weight = cohort.weight * baseline.inverse_chances(study, cohort.places)
        named = isinstance(target, str) and target in TARGETS
        aim = str(target) if named else comparison.level(target, "target", TARGETS)
        subject = np.cumsum(stays.rows["first"].to_numpy()) - 1
        factors, notes = np.ones(subject[-1] + 1), []
        for group, run in enumerate(comparison.runs):
            if (fit := fit_propensities(cohort, comparison, group, aim)) is not None:
                factors[cohort.subject[cohort.span(run)]] = fit.weights
                notes += fit.notes
                continue
            text = "The subjects to be weighted are all in one group, or none is in the target"
            if len(comparison.runs) == 1:
                raise DataError(f"{text}. Check group=, and any state=, given= and target=.")
            notes.append(Note("one arm", f"{text}, so they were left as they are.", group))
        comparison.groups.warn(notes)
        weights = np.ones(len(table))
        weights[stays.rows["row"].to_numpy()] = factors[subject]
        sampling = selected.get_column("weight", default=pl.ones(len(table), eager=True))
        added = {name: sampling * pl.Series(weights)}
        if has_companion:
            added[companion] = selected.get_column("censoring_weight", default=sampling)
        return table.with_columns(**added)

    columns = dict.fromkeys([name, companion][: 1 + has_companion], pl.Float64())
    return defer(frame, pl.Schema({**frame.collect_schema(), **columns}), compute)
