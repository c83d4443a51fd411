"""The length of stay that an intermediate state, such as an infection, adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import State, States
from polars_ms.engine.columns import ESTIMATE, FLOAT, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note, listed, quoted
from polars_ms.estimators.calendar.late_entry import late_entry_notes
from polars_ms.estimators.calendar.process import all_absorbed
from polars_ms.estimators.waiting.stages import resolve
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.influence import require_affordable, size_of
from polars_ms.inference.intervals import critical_value
from polars_ms.inference.no_spread import no_spread_notes
from polars_ms.inference.resampling.bootstrap import Bootstrap, failure_notes
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.calendar.extra_stay import ExtraStay
from polars_ms.kernels.calendar.occupation import Occupation
from polars_ms.kernels.calendar.product_integral import Start
from polars_ms.kernels.censoring.shortfall import shortfall_notes
from polars_ms.kernels.core.counts import follow_up, move_grid
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import calendar_spells
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph, state_name, state_names


@dataclass(frozen=True)
class Complication:
    """The intermediate states, the state that they are set against, and the horizon."""

    states: tuple[str, ...] | None
    initial: str | None
    tau: float | None

    @classmethod
    def of(cls, state: States | None, initial: State | None, tau: float | None) -> Self:
        if isinstance(state, set | frozenset):
            raise TypeError(
                "The extra stay is for single states. Pass a list to get each, or pool them with "
                ".ms.merge_states() first."
            )
        states = state_names(state, "state")
        first = None if initial is None else state_name(initial, "initial")
        if first in (states or ()):
            raise ValueError(f"{quoted(first)} cannot be both state and initial. Name two states.")
        return cls(states, first, None if tau is None else arguments.number(tau, "tau"))

    def codes(self, stays: Stays) -> tuple[int, list[int]]:
        graph = stays.graph
        states = graph.transient_codes(self.states)
        if self.initial is not None:
            (initial,) = graph.transient_codes([self.initial], "initial")
        else:
            firsts = set(stays.rows["state"].filter(stays.rows["first"]).unique())
            choices = sorted(firsts - set(states if self.states else ()))
            if len(choices) != 1:
                raise DataError(
                    f"Subjects start in {listed(graph.names[state] for state in sorted(firsts))}. "
                    "Name the complication as state, and the state without it as initial=."
                )
            (initial,) = choices
        if not (states := [state for state in states if state != initial]):
            raise DataError(
                f"Subjects stay in no state but {quoted(graph.names[initial])}. The extra stay "
                "needs an intermediate one too, such as an infection."
            )
        return initial, states


def extra_length_of_stay(
    frame: pl.LazyFrame, complication: Complication, options: Options
) -> pl.LazyFrame:
    how = resolve(options)

    def analyse(stays: Stays) -> pl.DataFrame:
        study, graph = Study(stays, options), stays.graph
        (initial, states), table = (
            complication.codes(stays),
            SpellTable(study, calendar_spells(stays)),
        )
        if complication.tau is not None and complication.tau <= stays.origins.to_numpy().min():
            raise DataError(
                f"tau={complication.tau:g} is not after the start of follow-up. Give a later time "
                "on the study's clock, or leave it out."
            )
        jobs = [
            study.job(g, _extra, graph, initial, states, complication.tau, table.sample(g), how)
            for g in study.packs(together=False)
        ]
        parts = study.groups.run(jobs, options, resamples=how.variance == "bootstrap")
        return study.groups.table(parts, label_table(["state"], [[graph.names[s]] for s in states]))

    columns = {"state": TEXT, **ESTIMATE, "tau": FLOAT}
    return estimate(frame, find_roles(frame, options), columns, analyse, complication.states)


def _extra(
    graph: Graph,
    initial: int,
    states: Sequence[int],
    tau: float | None,
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    histories, tally, n_states = sample.histories, sample.tally, len(graph.names)
    weighting, end = weighting_for(histories), follow_up(tally, 1)
    keys = {"group": np.array(0), "label": np.arange(len(states))}
    if not np.isfinite(end[0]):
        return Result([keys], [Note("no weight", "No subject has any weight.")])
    horizon, transient = (
        end[0] if tau is None else tau,
        np.isin(np.arange(n_states), graph.transient),
    )
    grid = move_grid(tally, 1)
    start = Start(grid.first, transient)
    curves = Occupation(weighting, grid, sample.spells, tally, start, np.eye(n_states), transient)
    widths = grid.widths(np.minimum(histories.overview.first_entry, horizon), np.array([horizon]))
    kernel = ExtraStay(curves, initial, np.array(states), widths)
    n = how.error_resamples * (how.variance == "bootstrap")
    require_affordable(weighting, size_of([curves])[1], 2 * (1 + n) + len(states))
    weights = weighting.observed()
    estimates, se = kernel.values(weights)[:, 0], np.full(len(states), np.nan)
    notes = weights.notes() + extreme_weight_notes(weights, curves.sums, horizon)
    notes += late_entry_notes(sample, graph.names, horizon) + shortfall_notes(weights, horizon)
    if how.variance is not None:
        lone, lone_notes = lone_clusters(histories)
        notes += lone_notes
        if n and not lone[0]:
            width, cost = size_of([curves])
            bootstrap = Bootstrap.of(kernel, weighting, (4 * width, 2 * cost), how.seed, runner)
            se, failed = bootstrap.errors(estimates, n)
            notes += failure_notes(failed, n)
        elif not lone[0]:
            se = np.sqrt(np.square(histories.unit_sums(kernel.influence(weights))).sum(axis=0))
    se[np.isnan(estimates)] = np.nan
    name, seen = quoted(graph.names[initial]), tally.weighted
    texts = {}
    if missing := [graph.names[s] for s, x in zip(states, estimates, strict=True) if np.isnan(x)]:
        texts["never together"] = (
            f"Nobody is in {listed(missing)} while others are still in {name}, so the extra stay "
            "is null."
        )
    if ((seen.to == initial) & (seen.time <= horizon)).any():
        texts["returns"] = (
            f"Subjects return to {name}, so some times can get negative weights, and the estimate "
            "is no plain average. To ask what a first visit adds, keep subjects in the state that "
            "they entered until their stay ends."
        )
    if horizon > end[0] + histories.tolerance and not all_absorbed(tally, end, transient)[0]:
        texts["past follow-up"] = (
            f"tau={horizon:g} is past the end of follow-up, {end[0]:g}. The last estimate was "
            "carried forward."
        )
    alike = se <= 1e-9 * horizon  # Only rounding error.
    margin = np.where(alike, np.nan, critical_value(how.level) * se)
    notes += no_spread_notes([0] if alike.any() else [])
    columns = zip(ESTIMATE, (estimates, se, estimates - margin, estimates + margin), strict=True)
    notes += [Note(kind, text) for kind, text in texts.items()]
    return Result([keys | dict(columns) | {"tau": np.array(horizon)}], notes)
