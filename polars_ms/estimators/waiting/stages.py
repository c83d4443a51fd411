"""Curves of leaving a state, on either clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import polars as pl

from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study, packable
from polars_ms.errors import Note, quoted
from polars_ms.inference.report import CurveSet
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weighting
from polars_ms.kernels.core.arrays import Bools, Floats, Ints
from polars_ms.kernels.core.counts import Counts, Record, follow_up, move_grid
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Moves, Tally
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands, exact_terms
from polars_ms.kernels.sample import Sample
from polars_ms.kernels.waiting.exits import Hazard, Incidence
from polars_ms.options import Options
from polars_ms.stays.states import Graph

Kind = Literal["cdf", "hazard", "incidence"]


@dataclass(frozen=True, eq=False)
class Stage:
    """A state, and the series that each move out of it counts in."""

    state: int
    name: str
    title: str  # For messages.
    series_of: Ints  # (states,) Negative for a destination that counts in none.
    labels: Sequence[int]
    named: bool  # The user asked for it, and should hear of a group that never visits it.
    able: Bools  # (states,) Those from which the state can be reached.
    unseen: bool  # An Enum declares the state, and nobody enters it.
    entered_by: float = np.inf
    truncated: bool = False  # Visits may join the risk set after wait 0.
    siblings: int = 1  # How many stages and groups the call has.
    expected: bool = True  # False for a group of visits, which a `by` group may well lack.

    def series(self, to: Ints) -> Ints:
        return np.where(to >= 0, self.series_of.take(np.maximum(to, 0)), -1)

    def select(self, sample: Sample) -> Sample:
        def own(table: Moves) -> Moves:
            return table if (mine := table.state == self.state).all() else table.take(mine)

        return replace(sample, spells=own(sample.spells), counted=sample.counted.then(own))

    def absent_notes(self, end: Floats) -> list[Note]:
        text = f"There is no visit to {self.title} to estimate from."
        groups = np.flatnonzero(np.isinf(end) & self.named & self.expected)
        return [Note(f"no visit to {self.state}", text, int(group)) for group in groups]


def whole_stages(
    graph: Graph, names: Sequence[str] | None, to: Sequence[str] | None = None
) -> list[Stage]:
    """Stages with one series each, for all exits or for those to some states."""
    states = graph.transient_codes(names)
    series_of = np.zeros(len(graph.names), np.intp)
    if to is not None:
        series_of[:] = -1
        series_of[graph.codes(to, "to")] = 0
        leading = [state for state in states if (series_of[graph.destinations(state)] == 0).any()]
        for state in states if names is not None or not leading else ():
            graph.require_move(state, to)
        states = leading
    named = names is not None
    return [_stage(graph, s, series_of, [label], named) for label, s in enumerate(states)]


def _stage(graph: Graph, state: int, series_of: Ints, labels: Sequence[int], named: bool) -> Stage:
    able = np.array([state in graph.reachable([other]) for other in range(len(graph.names))])
    name = graph.names[state]
    return Stage(state, name, quoted(name), series_of, labels, named, able, name in graph.declared)


def stages_by_destination(
    graph: Graph, names: Sequence[str] | None
) -> tuple[list[Stage], list[tuple[str, str | None]]]:
    stages: list[Stage] = []
    labels: list[tuple[str, str | None]] = []
    for state in graph.transient_codes(names):
        if graph.names[state] in graph.declared:
            stages.append(_stage(graph, state, np.full(len(graph.names), -1), [len(labels)], True))
            labels.append((graph.names[state], None))
        elif destinations := graph.destinations(state):
            series_of = np.full(len(graph.names), -1)
            series_of[destinations] = np.arange(len(destinations))
            numbers = range(len(labels), len(labels) + len(destinations))
            stages.append(_stage(graph, state, series_of, numbers, names is not None))
            labels += [(graph.names[state], graph.names[to]) for to in destinations]
    return stages, labels


def exit_counts(stage: Stage, tally: Tally, tolerance: float, shown: Grid) -> tuple[Floats, Floats]:
    counts, series = Counts(tally, shown, tolerance), stage.series(tally.to)
    width = int(stage.series_of.max(initial=0)) + 1
    return counts.at_risk(np.zeros_like(series), 1), counts.events(series, width, series >= 0)


def exit_curves(
    weighting: Weighting, stage: Stage, sample: Sample, kind: Kind, exact: bool
) -> CurveSet:
    own = stage.select(sample)
    spells, tally = own.spells, own.tally
    n_groups = weighting.histories.n_groups
    sums = RiskSums(
        weighting, move_grid(tally, n_groups), spells, Summands(exact_terms=exact_terms(exact))
    )
    curves = (Hazard if kind == "hazard" else Incidence)(
        sums, stage.series(spells.to), len(stage.labels)
    )
    counts = partial(exit_counts, stage, tally, weighting.histories.tolerance)
    scale: Literal["log", "cloglog"] = "log" if kind == "hazard" else "cloglog"
    end = follow_up(tally, n_groups)
    weighted = partial(exit_counts, stage, tally.weighted, weighting.histories.tolerance)
    return CurveSet(
        curves, stage.labels, scale, end, counts, weighted_counts=weighted, record=Record(tally)
    )


def resolve(options: Options) -> Inference:
    return options.inference.resolved(weighted=options.censoring is not None)


def exit_table(
    study: Study, spells: pl.DataFrame, stages: Sequence[Stage], labels: pl.DataFrame, work: "Work"
) -> pl.DataFrame:
    """Run `work(stages, sample, inference, runner)` on every group."""
    table = SpellTable(study, spells)
    how = resolve(study.options)
    study.require_few_rows(len(labels))
    together = packable(how, study.options)
    jobs = [
        study.job(groups, work, stages, table.sample(groups), how)
        for groups in study.packs(together)
    ]
    return study.groups.table(study.groups.run(jobs, study.options, resamples=not together), labels)


Work = Callable[[Sequence[Stage], Sample, Inference, Runner], Result]
