"""Nelson-Aalen hazards, state occupation and transition probabilities."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import curve_columns, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study, packable
from polars_ms.errors import Note
from polars_ms.estimators.calendar.late_entry import late_entry_notes
from polars_ms.estimators.calendar.process import (
    MARKOV_REMEDY,
    Process,
    Question,
    all_absorbed,
    find_spells,
    process_curves,
)
from polars_ms.estimators.waiting.stages import (
    Stage,
    exit_curves,
    exit_table,
    resolve,
    stages_by_destination,
)
from polars_ms.inference.report import CurveSet, report_curves
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weighting
from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.core.counts import follow_up
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.collapsed import warn_of_collapsed_moves
from polars_ms.stays.at_risk.spells import calendar_spells, with_moves_of
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph
from polars_ms.totals import branch


def nelson_aalen(frame: pl.LazyFrame, options: Options) -> pl.LazyFrame:
    keys = ["from_state", "to_state"]

    def analyse(stays: Stays) -> pl.DataFrame:
        spells = calendar_spells(stays)
        moved = with_moves_of(spells, stays.graph)
        checked = branch(partial(warn_of_collapsed_moves, stays, spells))
        study = Study(stays, options)
        stages, moves = stages_by_destination(moved.get(), None)
        checked.get()
        labels = label_table(keys, moves)
        return exit_table(study, spells, stages, labels, partial(_hazards, stays.graph))

    columns = curve_columns(options.inference, *keys)
    return estimate(frame, find_roles(frame, options), columns, analyse)


def _hazards(
    graph: Graph,
    stages: Sequence[Stage],
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    weighting = weighting_for(sample.histories)
    # A state can empty and fill again, so follow-up is the whole group's.
    end = follow_up(sample.tally, weighting.histories.n_groups)
    finished = all_absorbed(
        sample.tally, end, np.isin(np.arange(len(graph.names)), graph.transient)
    )
    curve_sets = [
        replace(
            exit_curves(weighting, stage, sample, "hazard", True),
            end=end,
            finished=finished,
            origin=sample.histories.overview.first_entry,
        )
        for stage in stages
    ]
    return _report(weighting, curve_sets, sample, graph.names, how, runner)


def _report(
    weighting: Weighting,
    curve_sets: Sequence[CurveSet],
    sample: Sample,
    names: Sequence[str],
    how: Inference,
    runner: Runner,
) -> Result:
    late = branch(partial(late_entry_notes, sample, names, how.last_time_needed))
    result = report_curves(weighting, curve_sets, how, runner)
    result.notes += late.get()
    return result


def probabilities(frame: pl.LazyFrame, question: Question, options: Options) -> pl.LazyFrame:
    titman = question.given is not None and question.method == "titman"
    if titman and options.inference.variance in ("greenwood", "aalen"):
        raise ValueError(
            f"variance={options.inference.variance!r} assumes the Markov property, which "
            "method='titman' does not. Use variance='robust', or another method."
        )

    def analyse(stays: Stays) -> pl.DataFrame:
        study, graph = Study(stays, options), stays.graph
        process, labels = Process.of(question, graph), question.labels(graph)
        spells, _, notes = find_spells(study, question)
        notes.then(study.groups.warn)
        table, how = SpellTable(study, spells), resolve(options)
        study.require_few_rows(len(labels))
        together = packable(how, options)
        jobs = [
            study.job(g, _probabilities, graph, process, table.sample(g), how)
            for g in study.packs(together)
        ]
        del spells, table
        parts = study.groups.run(jobs, options, resamples=not together)
        return study.groups.table(parts, label_table(["state"], [[label] for label in labels]))

    columns = curve_columns(options.inference, "state")
    return estimate(frame, find_roles(frame, options), columns, analyse, question.named)


def _probabilities(
    graph: Graph,
    process: Process,
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    weighting = weighting_for(sample.histories)
    curve_sets = process_curves(weighting, sample, process, how.last_time_needed)
    end = curve_sets[0].end
    if process.given is not None:  # An empty landmark is shown as one row of nulls, at s.
        curve_sets = [
            replace(curve_set, end=np.maximum(curve_set.end, process.s)) for curve_set in curve_sets
        ]
    result = _report(weighting, curve_sets, sample, graph.names, how, runner)
    if process.subset and how.times is not None:
        result.notes += _outlasted_notes(result, process, sample.histories, end)
    return result


def _outlasted_notes(
    result: Result, process: Process, histories: Histories, end: Floats
) -> list[Note]:
    """Explain the nulls at times when the study still has others in view."""
    first_null = np.full(len(end), np.inf)
    for part in result.parts:
        null = np.isnan(part["estimate"]) & (part["time"] > end[part["group"]])
        np.minimum.at(first_null, part["group"][null], part["time"][null])
    return [
        Note(
            "past follow-up",
            f"The estimate at {first_null[group]:g} is null, since follow-up from s={process.s:g} "
            f"ends at {end[group]:g}.{MARKOV_REMEDY}",
            group,
        )
        for group in np.flatnonzero(
            np.isfinite(end) & process.outlasted(histories, first_null)
        ).tolist()
    ]
