"""A first look at a study: the visits to each state, and the quartiles of their lengths."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_ms.codes import CENSORED
from polars_ms.engine.columns import COUNT, FLOAT, TEXT
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.estimators.waiting.cancelling import with_needed_weights
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes
from polars_ms.estimators.waiting.stages import Stage, exit_curves
from polars_ms.estimators.waiting.truncation import truncation_notes
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.report import require_affordable_curves
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.shortfall import shortfall_notes
from polars_ms.kernels.core.arrays import Ints
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.kernels.waiting.quantiles import quantiles
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each, later

_COUNTS = ("subjects", "visits", "exits", "censored")
_QUARTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75}


def describe(frame: pl.LazyFrame, visits: Visits, options: Options) -> pl.LazyFrame:
    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits)
        stages, labels = kinds.by_state(visits.states)
        table, how = SpellTable(study, kinds.spells), Inference(variance=None)
        jobs = [
            study.job(groups, with_needed_weights, _describe, stages, table.sample(groups), how)
            for groups in study.packs(together=True)
        ]
        parts = study.groups.run(jobs, options, resamples=False)
        return kinds.seen_only(study.groups.table(parts, labels))

    columns = {"state": TEXT, **dict.fromkeys(_COUNTS, COUNT), **dict.fromkeys(_QUARTILES, FLOAT)}
    return estimate(frame, find_roles(frame, options), columns, analyse, visits.states)


def _count(own: Sample) -> tuple[Ints, ...]:
    """`_COUNTS` in each group of this block. A subject keeps to one block, so they add up."""
    histories, spells = own.histories, own.spells
    assert spells.opens is not None
    new_subject = np.diff(histories.subject.take(spells.row), prepend=-1) != 0
    marks = new_subject, spells.opens, spells.to >= 0, spells.to == CENSORED
    return tuple(np.bincount(spells.segment[x], minlength=histories.n_groups) for x in marks)


def _describe(stages: Sequence[Stage], sample: Sample, how: Inference, runner: Runner) -> Result:
    weighting, groups = weighting_for(sample.histories), np.arange(sample.histories.n_groups)
    curve_sets = [exit_curves(weighting, stage, sample, "cdf", exact=False) for stage in stages]
    require_affordable_curves(weighting, curve_sets, how)
    weights, shares = weighting.observed(), np.array([*_QUARTILES.values()])

    def of(place: int) -> Result:
        stage, cdf, end = stages[place], curve_sets[place].curves, curve_sets[place].end
        counts = later(lambda: _count(stage.select(sample)))
        check = partial(short_follow_up_notes, weights, stage, sample, sums=cdf.risk_sums[0])
        doubts = branch(partial(check, percentile=shares[-1], mean_to=0))
        values, waits = cdf.values(weights)[:, 0], np.full((len(shares), len(groups)), np.nan)
        for group in np.flatnonzero(np.isfinite(end)).tolist():
            span = cdf.grid.span(group)
            waits[:, group] = quantiles(cdf.grid.time[span], values[span], shares, end[group])[:, 0]
        waits[np.isinf(waits)] = np.nan
        columns = dict(zip([*_COUNTS, *_QUARTILES], [*counts.get(), *waits], strict=True))
        part = {"group": groups, "label": np.array(stage.labels[0]), **columns}
        short = shortfall_notes(weights, np.nan_to_num(waits).max(), cdf.risk_sums[0].spells)
        return Result([part], short + doubts.get() + truncation_notes(stage, sample))

    return Result.joined([*each(of, range(len(stages))), Result(notes=weights.notes())])
