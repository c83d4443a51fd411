"""Additive regression on waiting times, and Aalen's test of each term."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import polars as pl

from polars_ms.argument_types import Columns
from polars_ms.engine.columns import FLOAT, TEXT, Schema, curve_columns, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note, counted, listed
from polars_ms.estimators.regression.findings import aliased
from polars_ms.estimators.regression.terms import INTERCEPT, Covariates, Design
from polars_ms.estimators.waiting.cancelling import weights_cancel
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes, unseen_visit_notes
from polars_ms.estimators.waiting.stages import Stage, exit_counts, resolve, whole_stages
from polars_ms.estimators.waiting.truncation import truncation_notes
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.closed_forms import backward_passes
from polars_ms.inference.clusters import independent_visits, lone_clusters
from polars_ms.inference.influence import Sums, require_affordable, size_of
from polars_ms.inference.intervals import normal_p_value
from polars_ms.inference.report import CurveSet, report_curves
from polars_ms.inference.resampling.bootstrap import Bootstrap, failure_notes
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.core.arrays import Floats, ratio
from polars_ms.kernels.core.counts import Record, follow_up, move_grid
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.kernels.waiting.regression import AdditiveRegression
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays

# Stays times distinct products of terms. Each takes 8 bytes, a few times over.
MAX_PRODUCTS = 3e8
_FEW_EXITS_LOST = 0.1


@dataclass(frozen=True, eq=False)
class AdditiveFormula:
    visits: Visits
    covariates: Columns
    to: Sequence[str] | None
    intercept: bool


@dataclass(frozen=True, eq=False)
class _Data:
    """One stage in one group."""

    stage: Stage  # Its labels are those of the terms.
    terms: Sequence[str]
    intercept: bool
    sample: Sample
    columns: Floats
    every_stage: Sample  # The same, with all visits to the state.
    adjusts_for_entry: bool
    blank: Sequence[int] = ()  # The labels of the terms that this group cannot estimate.
    notes: Sequence[Note] = ()


def regression(frame: pl.LazyFrame, formula: AdditiveFormula, options: Options) -> pl.LazyFrame:
    columns = curve_columns(options.inference, "state", "term", rank_lost_at=FLOAT)
    return _plan(
        frame, formula, replace(options, inference=resolve(options)), columns, _coefficients
    )


def regression_test(
    frame: pl.LazyFrame, formula: AdditiveFormula, options: Options
) -> pl.LazyFrame:
    if options.inference.variance is None:
        raise ValueError("A test needs a variance. Leave out variance=None.")
    columns = {"state": TEXT, "term": TEXT, "statistic": FLOAT, "p_value": FLOAT}
    return _plan(frame, formula, options, columns, _test)


def _plan(
    frame: pl.LazyFrame,
    formula: AdditiveFormula,
    options: Options,
    columns: Schema,
    work: Callable[[_Data, Inference, Runner], Result],
) -> pl.LazyFrame:
    covariates = Covariates.of(frame, formula.covariates, None)
    roles = find_roles(frame, options, covariates=covariates.fields)
    if not (covariates.fields or covariates.from_history or formula.intercept):
        raise ValueError("The model has no terms. Give covariates, or leave out intercept=False.")

    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, formula.visits)
        stages, designs = [], {}
        names: list[list[str]] = []
        for stage in whole_stages(stays.graph, formula.visits.states, formula.to):
            spells = kinds.spells.filter(pl.col("state") % len(stays.graph.names) == stage.state)
            design = covariates.design(
                stays, spells["place"].to_numpy().astype(np.intp), intercept=formula.intercept
            )
            terms = [INTERCEPT] * formula.intercept + design.names
            _require_few_products(len(terms), len(spells))
            designs[stage.name] = SpellTable(study, spells), terms, design
            stages.append(
                replace(stage, labels=[len(names) + sorted(terms).index(t) for t in terms])
            )
            names += [[stage.name, term] for term in sorted(terms)]
        split, labels = kinds.split(stages, label_table(["state", "term"], names))
        study.require_few_rows(len(labels))
        jobs = []
        for stage, groups in product(split, study.packs(together=False)):
            table, terms, design = designs[stage.name]
            sample = table.sample(groups)
            if weights_cancel(stage, sample):
                sample = sample.without_censoring_model()
            if (mine := sample.spells.state == stage.state).any() or stage.expected:
                own = design.take(table.places(groups)).take(mine)
                adjusts = "entry_time" in terms
                data = _Data(
                    stage,
                    terms,
                    formula.intercept,
                    stage.select(sample),
                    own.values,
                    sample,
                    adjusts,
                )
                data = _screened(data, own)
                jobs.append(study.job(groups, work, data, options.inference))
        parts = study.groups.run(jobs, options, resamples=options.inference.variance is not None)
        return study.groups.table(parts, labels)

    return estimate(frame, roles, columns, analyse, formula.visits.named(formula.to))


def _require_few_products(terms: int, stays: int) -> None:
    if stays * terms * (terms + 1) / 2 > MAX_PRODUCTS:
        raise DataError(
            f"{terms} terms on {stays:,} stays need more than {MAX_PRODUCTS:.0e} "
            "products, which is the limit. Use fewer terms, or fit groups separately."
        )


def _screened(data: _Data, design: Design) -> _Data:
    """Without the levels that a group lacks, and with what there is to say of its terms."""
    histories, where = data.sample.histories, f" in {data.stage.title}"
    design = design.take(histories.weight[histories.subject[data.sample.spells.row]] > 0)
    data = replace(data, notes=design.outlier_notes())
    if len(design.values) == 0 or data.stage.siblings == 1:
        return data
    dropped, blank, notes = design.absent(where)
    own, labels = slice(1 - data.intercept, None), np.array(data.stage.labels)
    return replace(
        data,
        stage=replace(data.stage, labels=labels[~dropped[own]].tolist()),
        terms=np.array(data.terms)[~dropped[own]].tolist(),
        columns=data.columns.compress(~dropped[1:], axis=1),
        blank=labels[blank[own]].tolist(),
        notes=[*data.notes, *notes],
    )


def _follow_up_notes(data: _Data, weights: Weights, times: Sequence[float] | None) -> list[Note]:
    if data.adjusts_for_entry:
        return []
    return short_follow_up_notes(weights, data.stage, data.every_stage, times=times)


def _prepare(
    weighting: Weighting, data: _Data, how: Inference
) -> tuple[tuple[CurveSet, Weights] | None, list[Note]]:
    """The model's curves, which end where the rank is lost. None if there is nothing to fit."""
    stage = data.stage
    tally, spells = data.sample.tally.weighted, data.sample.spells
    grid, end = move_grid(tally.take(stage.series(tally.to) >= 0), 1), follow_up(tally, 1)
    has_weight = weighting.histories.weight[weighting.histories.subject[spells.row]] > 0
    if grid.size == 1:
        text = f"There is no exit from {stage.title} to fit a model to."
        return None, [Note(f"no exit from {stage.state}", text)]
    kernel = AdditiveRegression(
        weighting,
        grid,
        spells,
        (stage.series(spells.to) >= 0) & has_weight,
        data.columns,
        data.intercept,
        how.exact,
    )
    passes = how.error_resamples if how.variance == "bootstrap" else 0
    passes += backward_passes(kernel, grid.size if how.times is None else len(how.times), how)
    require_affordable(weighting, size_of([kernel])[1], 1 + passes)
    weights = weighting.observed()
    full = kernel.full_rank(weights)[1:, 0]
    if not full.any():
        dependent = kernel.dependent_terms(weights)
        dependent = dependent if dependent.any() else kernel.dependent_terms(weights, slot=1)
        raise aliased(
            np.array(data.terms)[dependent].tolist(), f" in {stage.title}, from the first exit on"
        )
    notes, finished, waits = list(data.notes), None, grid.time[1:]
    record = Record(data.sample.tally)
    if not full.all():
        last = int(np.flatnonzero(full).max())
        lost = ~full[kernel.slot - 1]
        left_out = counted(int(lost.sum()), "exit")
        text = f"In {stage.title} the risk set lacks full rank at wait {waits[full.argmin()]:g}"
        if last + 1 < len(full):
            end, finished = waits[[last + 1]] - 2 * weighting.histories.tolerance, np.array([False])
            if how.all_times:  # The last row is at a time when something happened.
                moments = record.moments(1).time
                end = moments[moments <= end[0]][-1:]
            text += f", and estimation stops at {waits[last + 1]:g}"
        first = waits[full.argmin()] - weighting.histories.tolerance
        # The rank is always lost in the end, as the last few at risk come to be alike.
        in_tail = full[: last + 1].all() and lost.mean() < _FEW_EXITS_LOST
        if first <= how.last_time_needed if how.times else not in_tail:
            notes.append(Note(f"rank in {stage.state}", f"{text}. That leaves out {left_out}."))
    counts = partial(exit_counts, stage, data.sample.tally, weighting.histories.tolerance)
    curves = CurveSet(kernel, stage.labels, "identity", end, counts, finished=finished)
    weighted = partial(exit_counts, stage, tally, weighting.histories.tolerance)
    return (replace(curves, weighted_counts=weighted, record=record), weights), notes


def _classical(data: _Data) -> bool:
    return data.sample.histories.censoring is None and independent_visits(
        data.sample.histories, data.sample.spells
    )


def _coefficients(data: _Data, how: Inference, runner: Runner) -> Result:
    weighting = weighting_for(data.sample.histories)
    weighted = data.sample.histories.censoring is not None
    prepared, notes = _prepare(weighting, data, how)
    if prepared is None:
        time = np.array(how.times or [0.0])
        nulls = {"group": np.array(0), "time": time, "at_risk": 0 * time, "events": 0 * time}
        labels = data.stage.labels if data.stage.unseen else []
        return Result([nulls | {"label": np.array(label)} for label in labels], notes)
    curve_set, weights = prepared
    assert isinstance(curve_set.curves, AdditiveRegression)
    if how.variance == "auto" and _classical(data):
        how = replace(how, variance="aalen")
    elif how.variance == "auto" and not (weighted or curve_set.curves.recursive):
        few = how.few(len(data.terms)) and how.band is None
        how = replace(how, variance="robust" if few else "bootstrap")
    result = report_curves(weighting, [curve_set], how, runner, weights)
    notes += _follow_up_notes(data, weights, how.times)
    notes += truncation_notes(data.stage, data.sample, how.last_time_needed)
    shared = ("group", "time", "at_risk", "events", "censored")
    counts = {name: column for name, column in result.parts[0].items() if name in shared}
    result.parts = [part for part in result.parts if part["label"] not in data.blank]
    result.parts += [counts | {"label": np.array(label)} for label in data.blank]
    if curve_set.finished is not None:
        time = curve_set.curves.grid.time
        lost = np.array(time[time > curve_set.end[0]][0])
        result.parts = [columns | {"rank_lost_at": lost} for columns in result.parts]
    return Result(result.parts, notes + result.notes)


def _fragile_notes(data: _Data, z: Floats, pooled_z: Floats) -> list[Note]:
    """An error that is built from the exits vanishes where a small group has few or none."""
    fragile = (np.abs(z) > np.maximum(1.5 * np.abs(pooled_z), 1.96)) & (np.abs(pooled_z) < 3)
    fragile[0] = False  # The intercept is no comparison.
    terms = listed(np.array(data.terms)[fragile].tolist())
    text = (
        f"In {data.stage.title}, the test of {terms} rests on few exits, so its p-value is "
        "too small. Pool rare levels, or compare them with waiting_time_test."
    )
    return [Note(f"few exits from {data.stage.state}", text)] if fragile.any() else []


def _test(data: _Data, how: Inference, runner: Runner) -> Result:
    weighting = weighting_for(data.sample.histories)
    prepared, notes = _prepare(weighting, data, replace(how, times=()))
    z = np.full(len(data.terms), np.nan)
    lone, lone_notes = lone_clusters(weighting.histories)
    if prepared is not None and not lone[0]:
        kernel, weights = prepared[0].curves, prepared[1]
        assert isinstance(kernel, AdditiveRegression)
        notes += weights.notes() + extreme_weight_notes(weights, kernel.sums)
        notes += _follow_up_notes(data, weights, None)
        if not data.adjusts_for_entry:
            spells = data.sample.spells
            notes += unseen_visit_notes(weights, spells, data.stage.series(spells.to) >= 0)
        emphasis = kernel.test_weights(weights)
        # The sum of weights * dB is, by parts, a weighted sum of the curve itself.
        factors = -np.diff(emphasis, axis=0, append=0)
        sums = Sums(weighting, [kernel], [factors], [np.eye(len(z))])
        totals = sums.values(weights)[0, :, 0]

        def aalen() -> Floats:
            return np.asarray(np.sqrt((emphasis**2 * kernel.step_variances(weights)).sum(axis=0)))

        if how.variance == "aalen" or (how.variance == "auto" and _classical(data)):
            se = aalen()
        elif how.variance == "bootstrap":
            bootstrap = Bootstrap.of(sums, weighting, size_of([kernel]), how.seed, runner)
            se, failed = bootstrap.errors(totals, how.error_resamples)
            notes += failure_notes(failed, how.error_resamples)
        else:
            se = np.sqrt(sums.variances(weights)[0])
            if how.variance == "auto" and not weighting.histories.clustered:
                se = np.maximum(se, aalen())  # The robust error alone is too small with few exits.
        z = ratio(totals, se, np.nan)
        if data.intercept:
            pooled = np.sqrt((emphasis**2 * kernel.pooled_step_variances(weights)).sum(axis=0))
            notes += _fragile_notes(data, z, ratio(totals, pooled))
    found = dict(zip(data.stage.labels, z, strict=True)) | dict.fromkeys(data.blank, np.nan)
    p_values = [np.nan if np.isnan(value) else normal_p_value(value) for value in found.values()]
    columns = {"group": 0, "label": [*found], "statistic": [*found.values()], "p_value": p_values}
    return Result([{name: np.array(x) for name, x in columns.items()}], notes + lone_notes)
