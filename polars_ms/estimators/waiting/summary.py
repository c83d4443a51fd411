"""Quantiles and the restricted mean of a waiting time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import ESTIMATE, FLOAT, TEXT
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note, counted
from polars_ms.estimators.waiting.cancelling import with_needed_weights
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes
from polars_ms.estimators.waiting.stages import Stage, exit_curves, resolve
from polars_ms.estimators.waiting.truncation import truncation_notes
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.closed_forms import closed_errors
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.influence import Sums, size_of
from polars_ms.inference.intervals import around, critical_value
from polars_ms.inference.no_spread import lacks_spread, no_spread_notes
from polars_ms.inference.report import CurveSet, require_affordable_curves
from polars_ms.inference.resampling.bootstrap import Bootstrap, failure_notes
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.small_samples import t_critical_values, unevenness, weight_moments
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.shortfall import shortfall_notes
from polars_ms.kernels.censoring.weights import CensoringWeights, Weighting, Weights
from polars_ms.kernels.core.arrays import Floats, ratio
from polars_ms.kernels.curves import SmoothCurves
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.kernels.waiting.quantiles import quantiles
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each

_FEWEST_VISITS = 5


@dataclass(frozen=True)
class SummaryRequest:
    probabilities: tuple[float, ...]
    tau: float | None


def waiting_summary(
    frame: pl.LazyFrame, visits: Visits, request: SummaryRequest, options: Options
) -> pl.LazyFrame:
    how = resolve(options)
    statistics = [*(f"q{probability}" for probability in request.probabilities), "restricted_mean"]

    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits)
        stages, labels = kinds.by_state(visits.states)
        table, work = SpellTable(study, kinds.spells), partial(_summarise, request)
        jobs = [
            study.job(groups, with_needed_weights, work, stages, table.sample(groups), how)
            for groups in study.packs(together=False)
        ]
        labels = labels.join(
            pl.DataFrame({"statistic": statistics}), how="cross", maintain_order="left_right"
        )
        parts = study.groups.run(jobs, options, resamples=how.variance == "bootstrap")
        return kinds.seen_only(study.groups.table(parts, labels))

    columns = {"state": TEXT, "statistic": TEXT, **ESTIMATE, "tau": FLOAT}
    return estimate(frame, find_roles(frame, options), columns, analyse, visits.named())


class _Summary:
    """As a statistic: one stage's quantiles, then its restricted mean."""

    def __init__(self, weighting: Weighting, curve_set: CurveSet, request: SummaryRequest) -> None:
        cdf, end = curve_set.curves, float(curve_set.end[0])
        assert isinstance(cdf, SmoothCurves)
        counts = curve_set.weighted_counts or curve_set.counts
        self.weighting, self.cdf, self.end, self.counts = weighting, cdf, end, counts
        self.probabilities = np.array(request.probabilities)
        self.tau = end if request.tau is None else request.tau
        self.widths = cdf.grid.widths(np.zeros(1), np.array([self.tau]))

    def of(self, cdf: Floats) -> Floats:
        return np.vstack([self.quantiles(cdf), self.widths @ (1 - cdf)])

    def quantiles(self, cdf: Floats) -> Floats:
        return quantiles(self.cdf.grid.time, cdf, self.probabilities, self.end)

    def __call__(self, subject_weights: Floats) -> Floats:
        return self.of(self.cdf.values(self.weighting.evaluate(subject_weights))[:, 0])

    def closed_form(self, weights: Weights, cdf: Floats, how: Inference, runner: Runner) -> Floats:
        """se, lower and upper. A quantile's limits are where the curve's own limits cross it."""
        mean = branch(partial(self._mean_error, weights, how))
        se, critical = closed_errors(
            weights, self.cdf, self.counts, np.arange(len(cdf)), how, runner
        )
        z = critical_value(how.level)
        # A quantile's error is read off the limits without their allowance for small samples.
        lower, upper = self._crossings(cdf, z * se)
        spread = (np.where(np.isinf(upper), np.nan, upper) - lower) / (2 * z)
        table = np.stack([spread, *self._crossings(cdf, critical * se)])
        error, reach = mean.get()
        area = self.of(cdf)[-1, 0]
        return np.column_stack([table, [error, area - reach * error, area + reach * error]])

    def _crossings(self, cdf: Floats, margin: Floats) -> tuple[Floats, Floats]:
        low, high = around("cloglog", cdf, margin)
        return self.quantiles(high)[:, 0], self.quantiles(np.where(cdf < 1, low, 0))[:, 0]

    def _mean_error(self, weights: Weights, how: Inference) -> tuple[float, float]:
        """The error of the restricted mean, and its critical value."""
        area = Sums(self.weighting, [self.cdf], [self.widths[:, None]], [np.ones((1, 1))])
        if how.variance == "robust" or not isinstance(weights, CensoringWeights):
            return math.sqrt(area.variances(weights)[0, 0]), critical_value(how.level)
        moments = branch(partial(weight_moments, weights, self.cdf.risk_sums[0]))
        second, fourth = area.powers(weights, (2, 4))[:, 0]
        concentration = ratio(fourth, second**2) * unevenness(moments.get())
        return math.sqrt(second[0]), float(t_critical_values(how.level, concentration)[0])


def _from_draws(draws: Floats, level: float) -> Floats:
    """se, lower and upper. A resample that never reaches a quantile counts as infinite."""
    out = np.full((3, len(draws)), np.nan)
    for row, values in enumerate(draws[:, ~np.isnan(draws[-1])]):
        if len(values) > 1:
            out[1:, row] = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], method="nearest")
            if np.isfinite(out[2, row]):
                out[0, row] = values[np.isfinite(values)].std(ddof=1)
    return out


def _summarise(
    request: SummaryRequest,
    stages: Sequence[Stage],
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    weighting, n_rows = weighting_for(sample.histories), len(request.probabilities) + 1
    curve_sets = [exit_curves(weighting, stage, sample, "cdf", how.exact) for stage in stages]
    resamples = replace(how, n_resamples=how.quantile_resamples)
    require_affordable_curves(weighting, curve_sets, resamples)
    weights = weighting.observed()

    def summarise(place: int) -> Result:
        stage, curve_set = stages[place], curve_sets[place]
        notes, table = stage.absent_notes(curve_set.end), np.full((5, n_rows), np.nan)
        if np.isfinite(curve_set.end[0]):
            summary = _Summary(weighting, curve_set, request)
            # The mean reads the curve up to tau, and the quantiles up to the last of them.
            short = partial(
                short_follow_up_notes, weights, stage, sample, sums=summary.cdf.risk_sums[0]
            )
            last = max(request.probabilities, default=0.0)
            doubts = branch(partial(short, percentile=last, mean_to=summary.tau))
            table[:4] = _estimate(summary, weights, stage, how, runner, notes)
            table[4, -1] = summary.tau
            read = max(summary.tau, *table[0, :-1], 0)
            notes += shortfall_notes(weights, read, summary.cdf.risk_sums[0].spells)
            notes += doubts.get() + truncation_notes(stage, sample, read)
        table[np.isinf(table)] = np.nan
        label = stage.labels[0] * n_rows + np.arange(n_rows)
        columns = dict(zip([*ESTIMATE, "tau"], table, strict=True))
        return Result([{"group": np.array(0), "label": label, **columns}], notes)

    return Result.joined(each(summarise, range(len(stages))))


def _estimate(
    summary: _Summary,
    weights: Weights,
    stage: Stage,
    how: Inference,
    runner: Runner,
    notes: list[Note],
) -> Floats:
    """estimate, se, lower and upper."""
    weighting, size, n = summary.weighting, size_of([summary.cdf]), how.quantile_resamples
    extremes = branch(partial(extreme_weight_notes, weights, summary.cdf.risk_sums[0], summary.tau))
    cdf = summary.cdf.values(weights)[:, 0]
    table = np.full((4, len(summary.probabilities) + 1), np.nan)
    table[0] = summary.of(cdf)[:, 0]
    notes += weights.notes() + extremes.get()
    if summary.tau > summary.end + weighting.histories.tolerance and cdf[-1, 0] < 1:
        text = (
            f"tau={summary.tau:g} is past the longest wait seen in {stage.title}, "
            f"{summary.end:g}. The curve's last value was carried forward."
        )
        notes.append(Note(f"past follow-up in {stage.state}", text))
    lone, lone_notes = lone_clusters(weighting.histories)
    notes += lone_notes if how.variance else []
    if how.variance is None or lone[0]:
        return table
    if how.variance == "bootstrap":
        draws = Bootstrap.of(summary, weighting, size, how.seed, runner).draws(n)
        notes += failure_notes(int(np.isnan(draws[-1]).sum()), n)
        table[1:] = _from_draws(draws, how.level)
        table[2:, -1] = table[0, -1] + critical_value(how.level) * table[1, -1] * np.array([-1, 1])
    else:
        table[1:] = summary.closed_form(weights, cdf, how, runner)
    table[2:, -1] = table[2:, -1].clip(0, summary.tau)
    table[1, ~np.isfinite(table[0])] = np.nan
    visits = int(summary.counts(summary.cdf.grid)[0].max(initial=0))
    if lacks_spread(table[0, -1:], table[1, -1:], 0, np.inf)[0]:
        table[2:, table[0] <= summary.tau + weighting.histories.tolerance] = np.nan
        notes += no_spread_notes([0])
    elif 0 < visits < _FEWEST_VISITS:
        text = (
            f"At most {counted(visits, 'visit')} to {stage.title} are at risk at an exit, so the "
            "limits cover too rarely. Report the waits themselves, or pool groups."
        )
        notes.append(Note(f"few visits to {stage.state}", text))
    return table
