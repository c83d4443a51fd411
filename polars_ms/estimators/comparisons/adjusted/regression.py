"""Regression of the time in a state on covariates, through pseudo-values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, product

import numpy as np
import polars as pl

from polars_ms.engine.columns import TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import quoted
from polars_ms.estimators.calendar.length_of_stay import Areas, Horizon
from polars_ms.estimators.calendar.short_follow_up import first_divisions, short_kind_notes
from polars_ms.estimators.comparisons.adjusted.censoring_check import unmodelled_censoring_notes
from polars_ms.estimators.comparisons.adjusted.cohort import Cohort, without_late_entrants
from polars_ms.estimators.comparisons.adjusted.outcomes import (
    Outcomes,
    require_own_histories,
    spells_and_places,
)
from polars_ms.estimators.regression import findings
from polars_ms.estimators.regression.table import (
    COEFFICIENT,
    WaldErrors,
    coefficient_columns,
    sorted_places,
)
from polars_ms.estimators.regression.terms import INTERCEPT, Basis, Covariates, Design
from polars_ms.estimators.waiting.stages import resolve
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.no_spread import no_spread_notes
from polars_ms.inference.resampling.bootstrap import Bootstrap
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.mean_regression import Link, MeanFit, fit_mean, fit_observed_mean
from polars_ms.kernels.comparisons.unmodelled_censoring import Division
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, sum_by
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.regression.sandwich import (
    THIN,
    Backing,
    Contribution,
    find_backing,
    sandwich,
)
from polars_ms.kernels.regression.solver import Status, invert
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph

_NO_TIME = "Some kind of subject spends no time there. Pool rare levels, or use link='identity'"


def length_of_stay_regression(
    frame: pl.LazyFrame, horizon: Horizon, covariates: Covariates, link: Link, options: Options
) -> pl.LazyFrame:
    require_own_histories(horizon)
    how = resolve(options)

    def analyse(stays: Stays) -> pl.DataFrame:
        study = Study(without_late_entrants(stays, horizon.question), options)
        spells, places, empty = spells_and_places(study, horizon)
        study.groups.warn(empty)
        cohort, table = Cohort(study, places, covariates, shown=True), SpellTable(study, spells)
        jobs = []
        for groups in study.packs(together=False):
            data = (
                table.sample(groups),
                cohort.members(groups),
                cohort.design.take(cohort.span(groups)),
                first_divisions(study, groups, roles.covariates, horizon.question),
            )
            jobs.append(study.job(groups, _regress, horizon, link, stays.graph, *data, how))
        period = horizon.question, horizon.tau
        short = short_kind_notes(study.stays, places, roles.covariates, *period)
        parts = study.groups.run(jobs, options, resamples=how.variance == "bootstrap", notes=short)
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
    model: Basis
    link: Link

    def __call__(self, subject_weights: Floats) -> Floats:
        return self.at(self.outcomes.sums.weighting.evaluate(subject_weights))

    def at(self, weights: Weights) -> Floats:
        design, batch = self.model.columns, weights.subject_weights.shape[1]
        outcomes = list(self.outcomes.at(weights))
        found = np.full((len(outcomes), len(self.model.restore), batch), np.nan)
        for column, weight in enumerate(self.outcomes.member_weights(weights).T):
            if invert((design.T * weight) @ design)[1].all():
                for output, outcome in enumerate(outcomes):
                    fit = fit_mean(design, weight, outcome.pseudo[:, column], self.link)
                    found[output, :, column] = self.model.readout(fit.unknown) @ fit.coefficients
        return found.reshape(-1, batch)


def _regress(
    horizon: Horizon,
    link: Link,
    graph: Graph,
    sample: Sample,
    members: Ints,
    design: Design,
    at_first: Sequence[Division],
    how: Inference,
    runner: Runner,
) -> Result:
    states, histories = horizon.labels(graph), sample.histories
    places = np.array(sorted_places([INTERCEPT, *design.names]))
    label = (np.arange(len(states))[:, None] * len(places) + places).ravel()
    if len(members) == 0:
        return Result([{"group": np.array(0), "label": label}])
    model, areas = design.basis(), Areas(horizon, graph, sample)
    n = how.error_resamples * (how.variance == "bootstrap")
    weights, notes = areas.observed(1 + n)
    outcomes, names = Outcomes.of(areas, members), [INTERCEPT, *design.names]
    estimates, variances, floors, degrees = np.empty((4, len(states), len(places)))
    weight = outcomes.member_weights(weights)[:, 0]
    for output, outcome in enumerate(outcomes.at(weights)):
        seen = partial(_seen_in_state, areas, members, output)
        fit = fit_observed_mean(model.columns, weight, outcome.pseudo[:, 0], link, seen)
        scores = outcome.common * fit.weighted.sum(axis=0)
        scores += outcomes.influence(weights, fit.weighted * fit.residuals[:, None])
        readout = model.readout(fit.unknown)
        directions = np.nan_to_num(readout @ fit.inverse).T
        estimates[output] = readout @ fit.coefficients
        variances[output] = sandwich(histories, [Contribution.whole(scores)], directions).diagonal()
        floors[output], degrees[output] = _backing(histories, members, fit, directions)
        unit = np.linalg.norm(model.restore, axis=1) * (1 if link == "log" else horizon.span)
        for own in (variances[output], floors[output]):
            own[own < (1e-10 * unit) ** 2] = 0  # Only rounding error.
        if (lost := np.isnan(estimates[output]) & ~np.isnan(unit)).any():
            where = {f" in {quoted(states[output])}": list(compress(names, lost))}
            notes.append(
                findings.null_note(Status.RUNAWAY, where, _NO_TIME, design.adrift(lost[1:]))
            )
    estimates, variances = estimates.ravel(), variances.ravel()
    backing = Backing(floors.ravel(), degrees.ravel())

    def refit(finer: Outcomes, weights: Weights) -> Floats:
        return _Coefficients(finer, model, link).at(weights)[:, 0]

    found = estimates, np.sqrt(np.maximum(variances, backing.floor))
    notes += unmodelled_censoring_notes(areas, members, design, at_first, refit, found)
    if n:
        statistic = _Coefficients(outcomes, model, link)
        bootstrap = Bootstrap.of(statistic, areas.weighting, areas.size, how.seed, runner)
        resampled, failed = bootstrap.errors(estimates, n)
        variances[variances > 0] = resampled[variances > 0] ** 2
        notes += findings.unfitted_notes(failed, n)
    lone, lone_notes = lone_clusters(histories)
    allowed = how.variance != "robust"
    errors = WaldErrors.of(variances, backing, allow_for_thin=allowed)
    if how.variance is None or lone[0] or len(members) <= len(model.names):
        errors.variance[:] = np.nan
    if how.variance is not None:
        thin = list(compress(names, errors.doubtful.reshape(len(states), -1).sum(axis=0)))
        notes += lone_notes
        if not (lone_notes or model.outlier_notes):  # Those say it better.
            notes += findings.thin_notes({"": thin}, allowed_for=allowed)
    notes += no_spread_notes([0] if ((errors.variance == 0) & ~np.isnan(estimates)).any() else [])
    notes += model.absent_notes + model.outlier_notes
    columns = coefficient_columns(
        estimates, errors.variance, errors.degrees, how.level, ratios=link == "log"
    )
    return Result([{"group": np.array(0), "label": label, **columns}], notes)


def _seen_in_state(areas: Areas, members: Ints, output: int) -> Bools:
    """(members,): who is seen to spend some of the period in a state that counts."""
    histories, horizon, targets = areas.sample.histories, areas.horizon, areas.process.targets
    counts = targets[:, output] if horizon.utilities is None else targets @ horizon.utilities != 0
    start, stop = histories.start.clip(min=horizon.question.s), histories.stop.clip(max=horizon.tau)
    inside = counts[histories.state] & (start < stop)
    ending = (counts & ~areas.process.transient)[histories.to.clip(min=0)] & (histories.to >= 0)
    rows = inside | (ending & (stop < horizon.tau))
    return np.isin(members, histories.subject[rows], kind="table")


def _backing(histories: Histories, members: Ints, fit: MeanFit, directions: Floats) -> Backing:
    """The count goes by the terms alone, as the residual of a level of one is always 0. A variance
    takes more subjects to estimate where few of them make it, as when few die."""

    def expected(own: Floats) -> list[Contribution]:
        squares = np.square(fit.weighted @ own) * fit.expected[:, None]
        return [Contribution.whole(sum_by(members, squares, len(histories.weight)))]

    fewest = THIN * max((fit.kurtosis - 1) / 2, 1)
    return find_backing(histories, directions, None, expected, fewest=fewest)
