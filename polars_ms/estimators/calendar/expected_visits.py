"""The mean number of entries to a state so far, such as readmissions."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_ms.engine.columns import curve_columns, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study, packable
from polars_ms.estimators.calendar.late_entry import late_entry_notes
from polars_ms.estimators.calendar.process import Process, Question, grid_from_start
from polars_ms.estimators.waiting.stages import resolve
from polars_ms.inference.report import CurveSet, report_curves
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.calendar.occupation import Occupation
from polars_ms.kernels.calendar.product_integral import Start
from polars_ms.kernels.calendar.visits import CountedEntries, ExpectedVisits
from polars_ms.kernels.core.arrays import Bools, Floats
from polars_ms.kernels.core.counts import Counts, Record, follow_up
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Tally
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import calendar_spells
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph


def expected_visits(frame: pl.LazyFrame, question: Question, options: Options) -> pl.LazyFrame:
    def analyse(stays: Stays) -> pl.DataFrame:
        study, graph, how = Study(stays, options), stays.graph, resolve(options)
        process, labels = Process.of(question, graph), question.labels(graph)
        study.require_few_rows(len(labels))
        table, together = SpellTable(study, calendar_spells(stays)), packable(how, options)
        jobs = [
            study.job(groups, _visits, graph, process, table.sample(groups), how)
            for groups in study.packs(together)
        ]
        parts = study.groups.run(jobs, options, resamples=not together)
        return study.groups.table(parts, label_table(["state"], [[label] for label in labels]))

    columns = curve_columns(options.inference, "state")
    return estimate(frame, find_roles(frame, options), columns, analyse, question.named)


def _arrivals(sample: Sample, targets: Bools) -> CountedEntries:
    """Every move into a target from outside it, with the spell at risk just before that instant.

    A late entrant has no such spell for a move at the time of entry.
    """
    histories, spells = sample.histories, sample.spells
    at_risk = np.flatnonzero(spells.enter < spells.leave)
    latest = np.full(len(histories.first), -1)
    latest[spells.row[at_risk]] = at_risk
    rows = np.flatnonzero(histories.to >= 0)
    spell = np.maximum.accumulate(latest)[rows]
    seen = (spell >= 0) & (histories.subject[spells.row[spell]] == histories.subject[rows])
    rows, spell = rows[seen], spell[seen]
    move, series = np.nonzero(targets[histories.to[rows]] & ~targets[histories.state[rows]])
    return CountedEntries(spell[move], series)


@dataclass(frozen=True, eq=False)
class _Counter:
    """Everyone in view, and the entries. In `entries`, a series stands for the state entered."""

    tally: Tally
    entries: Tally
    n_series: int
    tolerance: float

    def __call__(self, shown: Grid) -> tuple[Floats, Floats]:
        in_view = Counts(self.tally, shown, self.tolerance).at_risk(np.zeros_like(self.tally.to), 1)
        return in_view, Counts(self.entries, shown, self.tolerance).events(
            self.entries.to, self.n_series
        )


def _visits(
    graph: Graph, process: Process, sample: Sample, how: Inference, runner: Runner
) -> Result:
    histories, spells, tally = sample.histories, sample.spells, sample.tally
    weighting, (n_states, n_series) = weighting_for(histories), process.targets.shape
    arrivals, groups = _arrivals(sample, process.targets), np.arange(histories.n_groups)
    segment, time = spells.segment[arrivals.spell], spells.leave[arrivals.spell]
    # A return within one instant is no move on the calendar, so its time may be new.
    moves, first = grid_from_start(histories, tally)
    grid = moves.joined(Grid(segment, time, len(groups)))
    start = Start(grid.through(groups, moves.time[first]), np.ones(n_states, bool))
    occupation = Occupation(
        weighting, grid, spells, tally, start, np.eye(n_states), process.transient
    )
    entries = Tally(segment, arrivals.series, arrivals.series, time, np.ones(len(time), np.intp))
    curve_set = CurveSet(
        ExpectedVisits(occupation, arrivals, n_series),
        range(n_series),
        "log",
        follow_up(tally, len(groups)),
        _Counter(tally, entries, n_series, histories.tolerance),
        origin=histories.overview.first_entry,
        record=Record(tally),
        is_count=True,
    )
    result = report_curves(weighting, [curve_set], how, runner)
    result.notes += late_entry_notes(sample, graph.names, how.last_time_needed)
    return result
