"""Waiting-time distributions, hazards and incidences (Satten and Datta 2002)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import curve_columns, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.waiting.cancelling import with_needed_weights
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes
from polars_ms.estimators.waiting.stages import (
    Kind,
    Stage,
    exit_curves,
    exit_table,
    stages_by_destination,
    whole_stages,
)
from polars_ms.estimators.waiting.truncation import truncation_notes
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.report import report_curves, require_affordable_curves
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each


def waiting_curves(
    frame: pl.LazyFrame, kind: Kind, visits: Visits, options: Options
) -> pl.LazyFrame:
    keys = ["state"] if kind == "cdf" else ["state", "to_state"]

    def analyse(stays: Stays) -> pl.DataFrame:
        if kind == "cdf":
            stages = whole_stages(stays.graph, visits.states)
            labels = label_table(keys, [[stage.name] for stage in stages])
        else:
            stages, moves = stages_by_destination(stays.graph, visits.states)
            labels = label_table(keys, moves)
        kinds, work = (
            VisitGroups(stays, visits),
            partial(with_needed_weights, partial(_curves, kind)),
        )
        study = Study(stays, options)
        return kinds.seen_only(exit_table(study, kinds.spells, *kinds.split(stages, labels), work))

    columns = curve_columns(options.inference, *keys)
    return estimate(frame, find_roles(frame, options), columns, analyse, visits.named())


def _curves(
    kind: Kind,
    stages: Sequence[Stage],
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    weighting = weighting_for(sample.histories)
    curve_sets = [exit_curves(weighting, stage, sample, kind, how.exact) for stage in stages]
    require_affordable_curves(weighting, curve_sets, how)
    weights = weighting.observed()

    def doubts(place: int) -> list[Note]:
        stage, curve_set = stages[place], curve_sets[place]
        sums, until = curve_set.curves.risk_sums[0], how.times[-1] if how.times else math.inf
        return [
            *stage.absent_notes(curve_set.end),
            *truncation_notes(stage, sample, until),
            *short_follow_up_notes(
                weights, stage, sample, times=how.times, sums=sums, by_exit=True
            ),
        ]

    notes = branch(lambda: each(doubts, range(len(stages))))
    # A state that nobody enters is shown as one row of nulls.
    shown = [
        replace(item, end=np.zeros_like(item.end)) if stage.unseen else item
        for stage, item in zip(stages, curve_sets, strict=True)
    ]
    result = report_curves(weighting, shown, how, runner, weights)
    result.notes += [note for found in notes.get() for note in found]
    return result
