"""Regression of the time in a state on covariates, through pseudo-values."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from polars_ms.engine.columns import TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note, quoted
from polars_ms.estimators.calendar.length_of_stay import Areas, Horizon
from polars_ms.estimators.calendar.short_follow_up import short_kind_notes
from polars_ms.estimators.comparisons.adjusted.censoring_check import unmodelled_censoring_notes
from polars_ms.estimators.comparisons.adjusted.cohort import Cohort, without_late_entrants
from polars_ms.estimators.comparisons.adjusted.outcomes import (
    Outcomes,
    require_own_histories,
    spells_and_places,
)
from polars_ms.estimators.comparisons.terms import (
    COEFFICIENT,
    INTERCEPT,
    Covariates,
    Design,
    Model,
    coefficient_columns,
    independent,
    sorted_places,
    unfitted_notes,
)
from polars_ms.estimators.waiting.stages import resolve
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.no_spread import no_spread_notes
from polars_ms.inference.resampling.bootstrap import Bootstrap
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.mean_regression import Link, fit_mean
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph

# A coefficient whose error rests on fewer subjects than this gets a note.
_FEWEST_SUBJECTS = 10


def length_of_stay_regression(
    frame: pl.LazyFrame, horizon: Horizon, covariates: Covariates, link: Link, options: Options
) -> pl.LazyFrame:
    require_own_histories(horizon)
    how = resolve(options)

    def analyse(stays: Stays) -> pl.DataFrame:
        study = Study(without_late_entrants(stays, horizon.question), options)
        spells, places, empty = spells_and_places(study, horizon)
        study.groups.warn(empty)
        cohort, table = Cohort(study, places, covariates), SpellTable(study, spells)
        jobs = []
        for groups in study.packs(together=False):
            data = (
                table.sample(groups),
                cohort.members(groups),
                cohort.design.take(cohort.span(groups)),
            )
            jobs.append(study.job(groups, _regress, horizon, link, stays.graph, *data, how))
        parts = study.groups.run(jobs, options, resamples=how.variance == "bootstrap")
        period = horizon.question, horizon.tau
        study.groups.warn(short_kind_notes(study.stays, places, roles.covariates, *period))
        terms = sorted([INTERCEPT, *cohort.design.names])
        labels = label_table(["state", "term"], list(product(horizon.labels(stays.graph), terms)))
        return study.groups.table(parts, labels)

    roles = find_roles(frame, options, covariates=covariates.fields)
    columns = {"state": TEXT, "term": TEXT, **COEFFICIENT}
    return estimate(frame, roles, columns, analyse, horizon.question.named)


@dataclass(frozen=True, eq=False)
class _Coefficients:
    """As a statistic: those of each output in turn."""

    outcomes: Outcomes
    model: Model
    link: Link

    def __call__(self, subject_weights: Floats) -> Floats:
        return self.at(self.outcomes.sums.weighting.evaluate(subject_weights))

    def at(self, weights: Weights) -> Floats:
        design, batch = self.model.columns, weights.subject_weights.shape[1]
        outcomes = list(self.outcomes.at(weights))
        found = np.full((len(outcomes), len(self.model.restore), batch), np.nan)
        for column, weight in enumerate(self.outcomes.member_weights(weights).T):
            if independent((design.T * weight) @ design).all():
                for output, outcome in enumerate(outcomes):
                    fit = fit_mean(design, weight, outcome.pseudo[:, column], self.link)
                    found[output, :, column] = self.model.shown(fit.coefficients, fit.runaway)
        return found.reshape(-1, batch)


def _regress(
    horizon: Horizon,
    link: Link,
    graph: Graph,
    sample: Sample,
    members: Ints,
    design: Design,
    how: Inference,
    runner: Runner,
) -> Result:
    states, histories = horizon.labels(graph), sample.histories
    places = np.array(sorted_places([INTERCEPT, *design.names]))
    label = (np.arange(len(states))[:, None] * len(places) + places).ravel()
    if len(members) == 0:
        return Result([{"group": np.array(0), "label": label}])
    model, areas = design.model(), Areas(horizon, graph, sample)
    n = how.error_resamples * (how.variance == "bootstrap")
    weights, notes = areas.observed(1 + n)
    outcomes, (estimates, se) = Outcomes.of(areas, members), np.empty((2, len(states), len(places)))
    weight = outcomes.member_weights(weights)[:, 0]
    for output, outcome in enumerate(outcomes.at(weights)):
        fit = fit_mean(model.columns, weight, outcome.pseudo[:, 0], link)
        influence = outcome.common * fit.by_outcome.sum(axis=0)
        influence += outcomes.influence(weights, fit.by_outcome * fit.residuals[:, None])
        units = model.shown(histories.unit_sums(influence).T, fit.runaway)
        estimates[output] = model.shown(fit.coefficients, fit.runaway)
        se[output] = np.sqrt(np.einsum("tu,tu->t", units, units))
        unit = np.linalg.norm(model.restore, axis=1) * (1 if link == "log" else horizon.span)
        se[output, se[output] < 1e-10 * unit] = 0  # Only rounding error.
        if fit.runaway.any():
            text = (
                f"Some kind of subject spends no time in {quoted(states[output])}, so the ratio "
                f"for {model.named(fit.runaway)} is 0 or infinite, and is null. Pool rare levels, "
                "or use link='identity'."
            )
            notes.append(Note("no time", text))
    estimates, se = estimates.ravel(), se.ravel()

    def refit(finer: Outcomes, weights: Weights) -> Floats:
        return _Coefficients(finer, model, link).at(weights)[:, 0]

    notes += unmodelled_censoring_notes(areas, members, design, refit, (estimates, se))
    if n:
        statistic = _Coefficients(outcomes, model, link)
        bootstrap = Bootstrap.of(statistic, areas.weighting, areas.size, how.seed, runner)
        resampled, failed = bootstrap.errors(estimates, n)
        se[se > 0] = resampled[se > 0]
        notes += unfitted_notes(failed, n)
    lone, lone_notes = lone_clusters(histories)
    if how.variance is None or lone[0] or len(members) <= len(model.names):
        se[:] = np.nan
    if how.variance is not None:
        notes += lone_notes + _size_notes(model)
    notes += no_spread_notes([0] if (se == 0).any() else [])
    columns = coefficient_columns(estimates, se, how.level, ratios=link == "log")
    notes += model.blank_notes() + model.outlier_notes()
    return Result([{"group": np.array(0), "label": label, **columns}], notes)


def _size_notes(model: Model) -> list[Note]:
    """A term's error comes from the residuals of those who differ in it."""
    varied = np.count_nonzero(model.columns, axis=0)  # The columns are centred on their medians.
    text = (
        f"Fewer than {_FEWEST_SUBJECTS} subjects inform {model.named(varied < _FEWEST_SUBJECTS)}, "
        "so the error is too small. Pool rare levels."
    )
    return [Note("few subjects", text)] if (varied < _FEWEST_SUBJECTS).any() else []
