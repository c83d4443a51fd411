"""Expected time in a state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import Method, State, States, Targets
from polars_ms.engine.columns import COUNT, ESTIMATE, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.calendar.late_entry import late_entry_notes
from polars_ms.estimators.calendar.process import (
    MARKOV_REMEDY,
    Process,
    Question,
    find_spells,
    process_curves,
)
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.contrasts import Rule, skew_note
from polars_ms.inference.influence import Sums, require_affordable, size_of
from polars_ms.inference.intervals import critical_value
from polars_ms.inference.no_spread import lacks_spread, no_spread_notes
from polars_ms.inference.resampling.bootstrap import Bootstrap, failure_notes
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference, Interval
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.shortfall import shortfall_notes
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.kernels.curves import SmoothCurves
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph, state_name
from polars_ms.totals import Later, branch, each

QUALITY_ADJUSTED = "quality-adjusted"


@dataclass(frozen=True)
class Horizon:
    """A question, integrated from its `s` to `tau`."""

    question: Question
    tau: float
    utilities: tuple[float, ...] | None = None  # One for each of the question's targets.

    @classmethod
    def of(
        cls,
        state: Targets | None,
        tau: float,
        given: States | None = None,
        s: float = 0.0,
        method: Method = "titman",
        utilities: Mapping[State, float] | None = None,
    ) -> Self:
        if (tau := arguments.number(tau, "tau")) <= arguments.number(s, "s"):
            raise ValueError(
                f"tau={tau:g} must be later than s={s:g}. Both are times on the study's clock: for "
                "a window of length d, give tau=s + d."
            )
        if utilities is None:
            return cls(Question.of(state, given, s, method), tau)
        if state is not None:
            raise ValueError("Give state or utilities, not both. utilities names its own states.")
        if not isinstance(utilities, Mapping) or not utilities:
            raise ValueError("utilities must map states to weights, as in {'well': 1, 'ill': 0.5}.")
        named = {
            state_name(k, "utilities"): arguments.number(v, "A utility")
            for k, v in utilities.items()
        }
        if len(named) < len(utilities):
            raise ValueError("utilities names one state twice, as in 1 and '1'.")
        weights = tuple(named[name] for name in sorted(named))
        return cls(Question.of(list(named), given, s, method), tau, weights)

    @property
    def span(self) -> float:
        return self.tau - self.question.s

    def labels(self, graph: Graph) -> list[str]:
        return self.question.labels(graph) if self.utilities is None else [QUALITY_ADJUSTED]


class Areas:
    """The areas under a process's curves, in each group of a sample."""

    def __init__(self, horizon: Horizon, graph: Graph, sample: Sample) -> None:
        self.horizon, self.graph, self.sample = horizon, graph, sample
        self.weighting = weighting_for(sample.histories)
        self.process = process = Process.of(horizon.question, graph)
        self.curve_sets = process_curves(self.weighting, sample, process, horizon.tau)
        curves = [p.curves for p in self.curve_sets if isinstance(p.curves, SmoothCurves)]
        ones = np.ones(sample.histories.n_groups)
        widths = curves[0].grid.widths(ones * process.s, ones * horizon.tau)[:, None]
        mix = np.eye(process.targets.shape[1])
        if horizon.utilities is not None:
            mix = np.array(horizon.utilities)[:, None]
        rows = [mix[list(curve_set.labels)] for curve_set in self.curve_sets]
        self.sums = Sums(self.weighting, curves, [widths] * len(curves), rows)
        self.size = size_of(curves)

    def observed(self, evaluations: int) -> tuple[Weights, list[Note]]:
        """The observed weights, if the whole calculation is affordable, and what is doubtful."""
        require_affordable(self.weighting, self.size[1], evaluations)
        weights, tau, end = self.weighting.observed(), self.horizon.tau, self.curve_sets[0].end
        extremes = branch(
            partial(extreme_weight_notes, weights, self.sums.curves[0].risk_sums[0], tau)
        )
        late = branch(partial(late_entry_notes, self.sample, self.graph.names, tau))
        lost = branch(partial(shortfall_notes, weights, tau))
        each(lambda item: item.values(weights), self.sums.curves)
        finished = np.all([item.finished(weights) for item in self.sums.curves], axis=0)
        short = np.isfinite(end) & (end < tau - weights.histories.tolerance) & ~finished
        outlasted = self.process.outlasted(weights.histories, np.full(len(end), tau))
        notes = [
            Note(
                "past follow-up",
                f"tau={tau:g} is past the end of follow-up, {end[group]:g}. The last estimate was "
                f"carried forward.{MARKOV_REMEDY * bool(outlasted[group])}",
                int(group),
            )
            for group in np.flatnonzero(short)
        ]
        origin, s = weights.histories.overview.first_entry, self.horizon.question.s
        notes += [
            Note(
                "before follow-up",
                f"Nobody is in view from s={s:g} until {origin[group]:g}. That time is counted, in "
                "the states first seen. To leave it out, give a later s.",
                int(group),
            )
            for group in np.flatnonzero(
                np.isfinite(end) & (origin > s + weights.histories.tolerance)
            )
        ]
        return weights, notes + weights.notes() + extremes.get() + late.get() + lost.get()


def length_of_stay(
    frame: pl.LazyFrame, horizon: Horizon, interval: Interval, options: Options
) -> pl.LazyFrame:
    rule = Rule(interval, horizon.span)
    how = rule.resolve(options.inference)
    resamples, work = rule.resamples(how) > 0, partial(_lengths, horizon, rule)

    def analyse(stays: Stays) -> pl.DataFrame:
        study, graph = Study(stays, options), stays.graph
        Process.of(horizon.question, graph)  # Refuses an unknown state before any job starts.
        spells, starting, notes = find_spells(study, horizon.question)
        notes.then(study.groups.warn)
        table, sizes = SpellTable(study, spells), study.count(starting)
        jobs = [
            study.job(g, work, graph, table.sample(g), sizes.then(itemgetter(g)), how)
            for g in study.packs(together=not resamples)
        ]
        labels = label_table(["state"], [[label] for label in horizon.labels(graph)])
        return study.groups.table(study.groups.run(jobs, options, resamples=resamples), labels)

    columns = {"state": TEXT, **ESTIMATE, "n": COUNT}
    return estimate(frame, find_roles(frame, options), columns, analyse, horizon.question.named)


def _lengths(
    horizon: Horizon,
    rule: Rule,
    graph: Graph,
    sample: Sample,
    counted: Later[Ints],
    how: Inference,
    runner: Runner,
) -> Result:
    areas, n = Areas(horizon, graph, sample), rule.resamples(how)
    weights, notes = areas.observed(1 + n)
    estimates = areas.sums.values(weights)[:, :, 0]
    se: Floats = np.full_like(estimates, np.nan)
    sizes = counted.get()
    if how.variance == "robust":
        second, third = areas.sums.powers(weights, (2, 3))
        se = np.where(np.isnan(estimates), np.nan, np.sqrt(second))
        skewed = rule.too_skewed(second, third, sizes[:, None])
        labels = np.array(horizon.labels(graph))
        notes += [
            skew_note(labels[skewed[group]].tolist(), group)
            for group in np.flatnonzero(skewed.any(axis=1)).tolist()
        ]
    margin = critical_value(how.level) * se
    table = np.stack([estimates, se, estimates - margin, estimates + margin])
    if n and not np.isnan(estimates).any():  # A resampled job has one group.
        statistic = areas.sums.with_errors if rule.interval == "bootstrap-t" else areas.sums
        bootstrap = Bootstrap.of(statistic, areas.weighting, areas.size, how.seed, runner)
        draws = bootstrap.draws(n).reshape(-1, estimates.size, n)
        for output, column in enumerate(table[:, 0].T):
            column[1], verdict, failed = rule.apply(column[0], column[1], draws[:, output], how)
            column[2:] = verdict[:2] if column[1] else column[0]
            notes += failure_notes(failed, n)
    if how.variance is not None:
        lone, lone_notes = lone_clusters(sample.histories)
        table[1:, lone] = np.nan
        notes += lone_notes
    utilities = (0.0, *(horizon.utilities or (1.0,)))
    low, high = min(utilities) * horizon.span, max(utilities) * horizon.span
    table[2:] = table[2:].clip(low, high)
    alike = lacks_spread(table[0], table[1], low, high)
    table[2:, alike] = np.nan
    notes += no_spread_notes(alike.nonzero()[0])
    group, label = np.indices(estimates.shape).reshape(2, -1)
    columns = {name: values.ravel() for name, values in zip(ESTIMATE, table, strict=True)}
    return Result([{"group": group, "label": label, **columns, "n": sizes[group]}], notes)
