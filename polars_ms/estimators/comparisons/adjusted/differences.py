"""The doubly robust difference in length of stay."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from polars_ms.codes import CENSORED
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.calendar.length_of_stay import Areas
from polars_ms.estimators.calendar.short_follow_up import first_divisions, short_kind_notes
from polars_ms.estimators.comparisons.adjusted.censoring_check import unmodelled_censoring_notes
from polars_ms.estimators.comparisons.adjusted.cohort import Cohort, without_late_entrants
from polars_ms.estimators.comparisons.adjusted.outcomes import (
    Outcomes,
    require_own_histories,
    spells_and_places,
)
from polars_ms.estimators.comparisons.adjusted.propensity import fit_propensities
from polars_ms.estimators.comparisons.adjusted.strata import strata_as_terms
from polars_ms.estimators.comparisons.cells import Comparison
from polars_ms.estimators.comparisons.pairs import (
    lacking_notes,
    match_cells,
    nothing_to_compare,
    pair_labels,
)
from polars_ms.estimators.comparisons.stay_differences import RESULTS, Test, difference_columns
from polars_ms.estimators.regression.findings import unfitted_notes
from polars_ms.estimators.regression.terms import Covariates, Design
from polars_ms.inference.clusters import lone_cells
from polars_ms.inference.contrasts import skew_note
from polars_ms.inference.influence import resampled_error
from polars_ms.inference.no_spread import untested_notes
from polars_ms.inference.resampling.bootstrap import Bootstrap
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.small_samples import few_followed_notes
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.doubly_robust import adjusted_means, variance_lost
from polars_ms.kernels.comparisons.propensity import Propensities
from polars_ms.kernels.comparisons.unmodelled_censoring import Division
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.core.least_squares import standardise
from polars_ms.kernels.regression.solver import invert
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.columns import Roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph

# An arm's residuals lose about terms / subjects of their variance to the regression.
_SUBJECTS_PER_TERM = 10
_NOBODY_LEFT = (
    "The reference, or every other group, has no subject left to compare. Check the weights, and "
    "when each group comes into view."
)


@dataclass(frozen=True, eq=False)
class _Arms:
    """One `by` group. Its arms are numbered as in `model`."""

    model: Propensities
    design: Design
    at_first: Sequence[Division]
    members: Ints
    cell: Ints  # (arms,) Among the job's groups.
    reference: int
    rows: Ints  # For each other arm, its place among the result's.

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.model.arm)


def adjusted_test(
    frame: pl.LazyFrame, test: Test, covariates: Covariates, roles: Roles, options: Options
) -> pl.LazyFrame:
    how, horizon = test.rule.resolve(options.inference), test.horizon
    require_own_histories(horizon)

    def analyse(stays: Stays) -> pl.DataFrame:
        stays = without_late_entrants(stays, horizon.question)
        stays, strata = strata_as_terms(stays, horizon, options)
        study = Study(stays, options)
        comparison = Comparison(study)
        reference, n_arms = comparison.level(test.reference), len(comparison.levels)
        others = [arm for arm in range(n_arms) if arm != reference]
        spells, places, empty = spells_and_places(study, horizon)
        cohort = Cohort(study, places, covariates, strata)
        table, sizes = SpellTable(study, spells), np.bincount(cohort.cell, None, study.n_groups)
        jobs, lacking, doubts, terms = [], [], [], {**strata, **roles.covariates}
        for group, run in enumerate(comparison.runs):
            cells, arms = comparison.cells(run), None
            pairs = [match_cells(cells, sizes[run], arm, reference) for arm in others]
            lacking += lacking_notes(comparison, run, pairs, others, reference)
            if any(len(pair.arm) for pair in pairs):
                fit = fit_propensities(cohort, comparison, group)
                assert fit is not None
                doubts += fit.notes
                place = int(np.searchsorted(fit.arms, reference))
                rows = np.searchsorted(others, np.delete(fit.arms, place))
                cell = np.searchsorted(cells.arm, fit.arms)
                arms = _Arms(
                    fit.model,
                    cohort.design.take(cohort.span(run)),
                    first_divisions(study, run, terms, horizon.question),
                    cohort.members(run),
                    cell,
                    place,
                    rows,
                )
            elif len(comparison.runs) == 1:
                raise nothing_to_compare(study, empty, _NOBODY_LEFT)
            sample = table.sample(run, shared_clusters=True)
            jobs.append(study.job(run, _compare, test, how, stays.graph, sample, arms, len(others)))
        comparison.strata.warn(lacking)
        comparison.groups.warn(doubts)
        short = short_kind_notes(stays, places, terms, horizon.question, horizon.tau)
        parts = study.groups.run(jobs, options, resamples=test.rule.resamples(how) > 0, notes=short)
        labels = pair_labels(pl.Series("state", horizon.labels(stays.graph)), comparison, reference)
        return comparison.strata.table(parts, labels).rename({"arm": "group"})

    # With the group before the strata, the subjects of an arm are consecutive.
    *strata, group = roles.cells.items()
    by_arm = replace(roles, cells=dict([group, *strata]))
    return estimate(frame, by_arm, difference_columns(roles), analyse, horizon.question.named)


@dataclass(frozen=True, eq=False)
class _Differences:
    """As a statistic: each output's difference for each arm, then their errors if `studentised`."""

    outcomes: Outcomes
    arms: _Arms
    studentised: bool

    def _contrasts(self, values: Floats) -> Floats:
        """From (..., arms) to (..., other arms)."""
        reference = self.arms.reference
        return np.asarray(np.delete(values, reference, axis=-1) - values[..., [reference]])

    def of(self, model: Propensities, pseudo: Floats) -> tuple[Floats, Floats]:
        """The differences (other arms,), and the members' terms in them (members, other arms)."""
        means, own = adjusted_means(model, pseudo)
        return self._contrasts(means), self._contrasts(own.T)

    def influence(self, weights: Weights, terms: Floats, common: Floats) -> Floats:
        """(subjects, other arms), at one column of weights."""
        inside = weights.histories.subject_group[:, None] == self.arms.cell
        return self.outcomes.influence(weights, terms) + self._contrasts(common[:, None] * inside)

    def model(self, weights: Weights) -> Propensities:
        """At the observed weights. Positive factors on them cannot separate the arms."""
        if self.outcomes.landmark is None:
            return self.arms.model
        model, weight = self.arms.model, self.outcomes.member_weights(weights)[:, 0]
        return Propensities(model.design, model.arm, weight, len(model.sizes))

    def estimates(self, weights: Weights) -> Floats:
        """(outputs, other arms), at the observed weights."""
        model = self.model(weights)
        return np.stack(
            [self.of(model, pseudo[:, 0])[0] for pseudo, _ in self.outcomes.at(weights)]
        )

    def _refit(self, weight: Floats) -> Propensities | None:
        observed = self.arms.model
        if not (observed.member @ weight).all():
            return None
        design = observed.design[:, invert((observed.design.T * weight) @ observed.design)[1]]
        model = Propensities(design, observed.arm, weight, len(observed.sizes))
        return None if model.drift.any() else model

    def __call__(self, subject_weights: Floats) -> Floats:
        weighting = self.outcomes.sums.weighting
        weights = weighting.evaluate(subject_weights)
        outcomes, batch = list(self.outcomes.at(weights)), subject_weights.shape[1]
        found = np.full((1 + self.studentised, len(outcomes), len(self.arms.rows), batch), np.nan)
        for column, weight in enumerate(self.outcomes.member_weights(weights).T):
            if (model := self._refit(weight)) is None:
                continue
            alone = self.studentised and batch > 1
            drawn = weighting.evaluate(subject_weights[:, [column]]) if alone else weights
            for output, (pseudo, common) in enumerate(outcomes):
                found[0, output, :, column], terms = self.of(model, pseudo[:, column])
                if self.studentised:
                    influence = self.influence(drawn, terms, common[:, column])
                    found[1, output, :, column] = resampled_error(drawn, influence)
        return found.reshape(-1, batch)


def _compare(
    test: Test,
    how: Inference,
    graph: Graph,
    sample: Sample,
    arms: _Arms | None,
    n_rows: int,
    runner: Runner,
) -> Result:
    n_outputs = len(test.horizon.labels(graph))
    table, counts = np.full((len(RESULTS), n_outputs, n_rows), np.nan), np.zeros((2, n_rows))
    notes: list[Note] = []
    if arms is not None:
        table[..., arms.rows], notes = _results(test, how, graph, sample, arms, runner)
        counts[0, arms.rows] = np.delete(arms.sizes, arms.reference)
        counts[1, arms.rows] = arms.sizes[arms.reference]
    part = {"group": np.array(0), "label": np.arange(table[0].size)}
    part |= dict(zip(RESULTS, table.reshape(len(RESULTS), -1), strict=True))
    part["n_group"], part["n_reference"] = np.tile(counts, n_outputs)
    return Result([part], notes)


def _results(
    test: Test, how: Inference, graph: Graph, sample: Sample, arms: _Arms, runner: Runner
) -> tuple[Floats, list[Note]]:
    """(RESULTS, outputs, other arms)"""
    areas, n, histories = (
        Areas(test.horizon, graph, sample),
        test.rule.resamples(how),
        sample.histories,
    )
    weights, notes = areas.observed(1 + n)
    outcomes, labels = Outcomes.of(areas, arms.members), test.horizon.labels(graph)
    differences = _Differences(outcomes, arms, test.rule.interval == "bootstrap-t")
    table = np.full((len(RESULTS), len(labels), len(arms.rows)), np.nan)
    draws: Floats = np.empty((1, *table.shape[1:], 0))
    if n:
        bootstrap = Bootstrap.of(differences, areas.weighting, areas.size, how.seed, runner)
        draws = bootstrap.draws(n).reshape(-1, *table.shape[1:], n)
    lone, lone_notes = lone_cells(histories, np.arange(histories.n_groups))
    terms, skewed = arms.model.design.shape[1], []
    lone = lone[arms.cell] | (arms.sizes <= terms)
    no_error = np.delete(lone, arms.reference) | lone[arms.reference] | (how.variance is None)
    model, robust = differences.model(weights), np.empty(table.shape[1:])
    for output, (pseudo, common) in enumerate(outcomes.at(weights)):
        table[0, output], own = differences.of(model, pseudo[:, 0])
        units = histories.unit_sums(differences.influence(weights, own, common[:, 0]))
        second, third = (units * units).sum(axis=0), (units * units * units).sum(axis=0)
        robust[output] = np.sqrt(second)
        if how.variance == "robust" and test.rule.too_skewed(second, third, arms.sizes.sum()).any():
            skewed.append(labels[output])
        for arm in np.flatnonzero(~no_error):
            found = table[0, output, arm], robust[output, arm], draws[:, output, arm]
            se, verdict, failed = test.rule.apply(*found, how)
            table[1:, output, arm] = se, *verdict
            notes += unfitted_notes(failed, n)
    notes += untested_notes(table[0], table[1], test.rule.span)

    def refit(finer: Outcomes, weights: Weights) -> Floats:
        return replace(differences, outcomes=finer).estimates(weights)

    cohort = arms.members, arms.design, arms.at_first
    notes += unmodelled_censoring_notes(areas, *cohort, refit, (table[0], robust))
    if skewed:
        notes.append(skew_note(skewed, whole_test=True))
    if how.variance is not None:
        small = _size_notes(int(arms.sizes.min()), terms, how)
        notes += lone_notes + (small or _follow_up_notes(arms, histories, test.horizon.tau))
    return table, notes


def _follow_up_notes(arms: _Arms, histories: Histories, tau: float) -> list[Note]:
    lost = (histories.to == CENSORED) & (histories.stop < tau - histories.tolerance)
    followed = ~np.isin(arms.members, histories.subject[lost], kind="table")
    if followed.all():
        return []
    rows, terms = np.flatnonzero(histories.first)[arms.members], histories.censoring
    stratum: Ints = np.zeros(len(rows), np.intp)
    covariates: Floats = np.zeros((len(rows), 1))
    if terms is not None and terms.stratum is not None:
        stratum = terms.stratum[rows].astype(np.intp)
    if terms is not None and terms.covariates is not None:
        covariates = standardise(terms.covariates[rows])[0]
    lose = partial(variance_lost, arms.model, stratum, covariates, reference=arms.reference)
    return few_followed_notes(lose(followed), lose(followed | True))


def _size_notes(smallest: int, terms: int, how: Inference) -> list[Note]:
    if smallest >= _SUBJECTS_PER_TERM * terms or (how.variance != "robust" and smallest > terms):
        return []
    text = (
        f"A group has {smallest} subjects for a model of {terms} terms. With under "
        f"{_SUBJECTS_PER_TERM} a term the robust error is too small. Adjust for fewer, or use "
        "variance='bootstrap'."
    )
    return [Note("few subjects", text, whole_test=True)]
