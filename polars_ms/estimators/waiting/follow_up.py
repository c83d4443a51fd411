"""Follow-up that is too short: the share of visits that can be seen out, and the warning."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl

from polars_ms.engine.columns import FLOAT, TEXT
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.waiting.stages import Stage
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.shortfall import shortfall_notes
from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, ratio
from polars_ms.kernels.core.counts import follow_up as longest_waits
from polars_ms.kernels.core.counts import move_grid
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Spells
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.kernels.waiting.follow_up import STEPS, VisitStarts, entry_trend
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each, total

_FALSE_ALARMS = 0.002  # Of the test for a trend, over all groups, stages and exits of one call.
_SHORT = 0.05
_MATERIAL = 0.5  # A bias of this many errors costs a 95% interval 3% of its coverage.
_WHOLE_CURVE = 0.9


def follow_up(frame: pl.LazyFrame, visits: Visits, options: Options) -> pl.LazyFrame:
    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits, any_clock=True)
        stages, labels = kinds.by_state(visits.states)
        study.require_few_rows(len(labels))
        table = SpellTable(study, kinds.spells)
        jobs = [
            study.job(groups, _shares, stages, table.sample(groups), options.inference)
            for groups in study.packs(together=True)
        ]
        parts = study.groups.run(jobs, options, resamples=False)
        return kinds.seen_only(study.groups.table(parts, labels))

    columns = {"state": TEXT, "time": FLOAT, "observable": FLOAT}
    return estimate(frame, find_roles(frame, options), columns, analyse, visits.named())


def _entries(weights: Weights, stage: Stage, sample: Sample) -> tuple[VisitStarts, Bools]:
    """The entries to the stage's state, and which of them are its own."""
    spells, n_states = sample.spells, len(stage.able)
    assert spells.opens is not None
    visits = spells.take(spells.opens & (spells.state % n_states == stage.state % n_states))
    return VisitStarts(weights, visits, stage.able), visits.state == stage.state


def _still_open(stage: Stage, weights: Weights) -> Bools:
    """(groups,): whether a visit that begins after follow-up would be kept."""
    return weights.histories.overview.last_seen + weights.histories.tolerance < stage.entered_by


def _shares(stages: Sequence[Stage], sample: Sample, how: Inference, runner: Runner) -> Result:
    weights, n_groups = weighting_for(sample.histories).observed(), sample.histories.n_groups

    def of(stage: Stage) -> Result:
        entries, own = _entries(weights, stage, sample)
        outlook = branch(entries.outlook)
        if how.times is None:
            rooms = partial(Grid, entries.visits.segment[own], entries.room[own], n_groups)
            waits = total(rooms, Grid.joined)
        else:
            waits = Grid.repeated(np.array(how.times), n_groups)
        followed = entries.followed(waits, own)
        whole = followed[waits.first] * (1 + outlook.get()[0] * _still_open(stage, weights))
        share, (group, time) = ratio(followed, whole[waits.segment], np.nan), waits.points
        part = {"group": group, "label": np.array(stage.labels[0]), "time": time}
        part["observable"] = share[waits.time > -np.inf].clip(0, 1)
        end = longest_waits(stage.select(sample).tally, n_groups)
        return Result([part], stage.absent_notes(end))

    return Result.joined([*each(of, stages), Result(notes=weights.notes())])


def short_follow_up_notes(
    weights: Weights,
    stage: Stage,
    sample: Sample,
    *,
    times: Sequence[float] | None = None,
    percentile: float = 0.0,
    mean_to: float = np.inf,
    sums: RiskSums | None = None,
    by_exit: bool = False,
    pooled: bool = False,
) -> list[Note]:
    """Warn where many visits begin too late for a reported wait, and late visits differ.

    That wait is the last of `times`. Without them it is the 90th percentile, or `mean_to` if that
    comes first, but at least the `percentile` given. `sums` are the stage's own, if the
    caller has them. The groups are `pooled` if they are the cells of one test.
    """
    histories, own = weights.histories, stage.select(sample)
    if sums is None:
        grid = move_grid(own.tally, histories.n_groups)
        sums = RiskSums(Weighting(histories), grid, own.spells, Summands())
    series, n_series = stage.series(own.spells.to), len(stage.labels) if by_exit else 1
    trend = entry_trend(sums, series, n_series)
    score, variance, hazard = trend.score, trend.variance, trend.hazard[:, -1]
    if pooled:
        score, variance = score.sum(axis=0, keepdims=True), variance.sum(axis=0, keepdims=True)
    z = np.abs(ratio(score, np.sqrt(variance))).max(axis=1)
    looks = score.shape[1] * stage.siblings / (histories.n_groups if pooled else 1)
    if not (clear := z > NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / looks)).any():
        return []
    if times is None:
        bulk, asked = (_percentile(sums.grid, hazard, p) for p in (_WHOLE_CURVE, percentile))
        wait = np.maximum(np.minimum(bulk, mean_to), asked)
    else:
        end = longest_waits(own.tally, histories.n_groups)
        last = np.searchsorted(times, end, side="right") - 1
        wait = np.where(last >= 0, np.array(times)[last], end).clip(min=0)
    entries, mine = _entries(weights, stage, sample)
    waits, outlook = Grid(np.arange(len(wait)), wait, len(wait)), branch(entries.outlook)
    span = (histories.overview.last_seen - histories.overview.first_entry).clip(min=0)
    edges = np.outer(np.c_[wait, span], np.arange(STEPS) / STEPS).reshape(len(wait), -1)
    bands = branch(partial(entries.in_bands, np.sort(edges, axis=1), mine))
    followed, (pending, recent) = entries.followed(waits, mine), outlook.get()
    seen, whole = followed[waits.last], followed[waits.first]
    # Where entries have died down, those who could still enter will mostly never do so.
    coming = np.stack([pending, np.minimum(pending, 2 * recent)]) * _still_open(stage, weights)
    weight, room = bands.get()
    bias = trend.bias_in_errors(np.c_[weight, whole * coming[1]], np.c_[room, 0 * wait], wait)
    whole = whole * (1 + coming)
    if pooled:
        bias = np.linalg.norm(bias, axis=0, keepdims=True)
        wait = np.array([np.average(wait, weights=whole[0])])
        seen, whole = seen.sum(keepdims=True), whole.sum(axis=1, keepdims=True)
    share, likely = ratio(seen, whole, 1.0)
    bias = np.minimum(bias, (1 - likely) * z)  # A fitted trend overshoots far from its data.
    return [
        Note(
            f"short follow-up in {stage.state}",
            f"Only {share[group]:.0%} of the visits to {stage.title} begin early enough to be "
            f"followed for a wait of {wait[group]:.4g}, and late visits differ from early ones. So "
            "the result is biased, whatever its limits say. Keep the early visits with "
            "entered_by=, which .ms.follow_up() helps to choose.",
            int(group),
            whole_test=pooled,
        )
        for group in np.flatnonzero(clear & (1 - likely > _SHORT) & (bias > _MATERIAL))
    ]


def unseen_visit_notes(weights: Weights, spells: Spells, ends: Bools) -> list[Note]:
    """For a model of one group's waits, and of the exit that `ends` some of them. Where one kind of
    subject is seen only in early visits, its term takes up what sets those apart."""
    if spells.shift is None or not shortfall_notes(weights, np.inf):
        return []
    spells = replace(spells, segment=np.zeros_like(spells.segment))
    grid = total(partial(Grid, spells.segment[ends], spells.leave[ends], 1), Grid.joined)
    sums = RiskSums(Weighting(weights.histories), grid, spells, Summands())
    trend = entry_trend(sums, ends - 1, 1)
    z = abs(ratio(trend.score, np.sqrt(trend.variance)).item())
    text = (
        "Some kinds of subject are followed too briefly for their late visits to be seen, and late "
        "visits differ from early ones. That biases their terms. Add the covariate 'entry_time'."
    )
    return [Note("unseen visits", text)] if z > NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2) else []


def _percentile(grid: Grid, hazard: Floats, share: float) -> Floats:
    """(segments,): the wait by which this share has left, or else the last exit."""
    short = grid.accumulate(1 - hazard, np.multiply) > 1 - share
    slot = np.minimum(grid.first + grid.totals(short.astype(float)).astype(int), grid.last)
    return np.asarray(grid.time[slot].clip(min=0))
