"""Entry probabilities given a past state, from right-censored stays on any graph."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, get_args

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import EntryMethod, States
from polars_ms.codes import SPLIT
from polars_ms.engine.columns import curve_columns, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note, listed
from polars_ms.estimators.calendar.late_entry import late_entry_notes
from polars_ms.estimators.calendar.process import grid_from_start
from polars_ms.inference.report import CurveSet, report_curves
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.kernels.core.counts import Counts, Record, follow_up
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Tally
from polars_ms.kernels.entry.from_stays import (
    AFTER,
    BEFORE,
    ENTERED,
    FAILED,
    MISSED,
    Fractional,
    ProductLimit,
)
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import calendar_spells, count_earlier, is_any
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph, state_names


@dataclass(frozen=True)
class Entry:
    states: tuple[str, ...] | None
    given: tuple[str, ...] | None
    method: EntryMethod
    normalize: bool

    @classmethod
    def of(
        cls, state: States | None, given: States | None, method: EntryMethod, normalize: bool
    ) -> Self:
        if isinstance(state, set | frozenset):
            raise TypeError("Entry is into single states. Pass a list to get each of them.")
        return cls(
            state_names(state, "state"),
            state_names(given, "given"),
            arguments.one_of(method, get_args(EntryMethod), "method"),
            arguments.flag(normalize, "normalize"),
        )

    def labels(self, names: list[str]) -> pl.DataFrame:
        given = None if self.given is None else "+".join(self.given)
        return label_table(["state", "given"], [[name, given] for name in names])


def entry_probability(frame: pl.LazyFrame, entry: Entry, options: Options) -> pl.LazyFrame:
    how = options.inference
    how = replace(how, variance="bootstrap") if how.variance == "auto" else how

    def analyse(stays: Stays) -> pl.DataFrame:
        study, graph, jobs = Study(stays, options), stays.graph, []
        given = None if entry.given is None else graph.codes(entry.given, "given")
        targets = _targets(graph, entry, given)
        study.require_few_rows(len(targets))
        for label, target in enumerate(targets):
            rows, names, standing = _remember(stays, given, target)
            table = SpellTable(study, calendar_spells(replace(stays, rows=rows)))
            jobs += [
                study.job(g, _curve, entry, label, names, standing, table.sample(g), how)
                for g in study.packs(together=False)
            ]
        parts = study.groups.run(jobs, options, resamples=how.variance is not None)
        return study.groups.table(parts, entry.labels([graph.names[state] for state in targets]))

    return estimate(
        frame,
        find_roles(frame, options),
        curve_columns(how, "state", "given"),
        analyse,
        entry.states,
    )


def _targets(graph: Graph, entry: Entry, given: list[int] | None) -> list[int]:
    sources = range(len(graph.names)) if given is None else given
    possible = graph.reachable(to for source in sources for to in graph.destinations(source))
    targets = sorted(possible) if entry.states is None else graph.codes(entry.states)
    unseen = {code for code in targets if graph.names[code] in graph.declared}
    if given is not None and (not targets or set(targets) - possible - unseen):
        asked = listed([graph.names[k] for k in targets if k not in possible]) or "any state"
        followers = listed([graph.names[k] for k in sorted(possible)], 12) or "none"
        raise DataError(
            f"No path in the data leads from {listed(entry.given or ())} to {asked}. The states "
            f"that can follow are {followers}."
        )
    return targets


def _remember(
    stays: Stays, given: list[int] | None, target: int
) -> tuple[pl.DataFrame, list[str], Ints]:
    """Rows whose states also say whether `given`, and then the target, has been visited.

    Returns the rows, and each new state's name and standing.
    """
    graph, n = stays.graph, len(stays.graph.names)
    state, to = pl.col("state").cast(pl.Int16), pl.col("to").cast(pl.Int16)
    if given is None:
        visited = visiting = pl.lit(True)
        entered = (count_earlier(state == target) > 0) | (state == target)
    else:
        visited = (count_earlier(is_any("state", given)) > 0) | is_any("state", given)
        visiting = visited | is_any("to", given)
        entered = count_earlier(visited & (to == target)) > 0
    before = pl.when(entered).then(2 * n).otherwise(state + n * visited)
    after = pl.when(entered | (visited & (to == target))).then(2 * n).otherwise(to + n * visiting)
    rows = stays.rows.select(
        "group",
        "first",
        "start",
        "stop",
        state=before,
        to=pl.when(to < 0).then(to).when(entered).then(SPLIT).otherwise(after),
    )
    codes = pl.concat([rows["state"], rows["to"].filter(rows["to"] >= 0)]).unique().sort()
    dense = (
        pl.col("state", "to").replace(codes, pl.int_range(len(codes), eager=True)).cast(pl.Int16)
    )

    def standing(code: int) -> int:
        if code == 2 * n:
            return ENTERED
        future = graph.reachable(graph.destinations(code % n))
        if code < n:
            return BEFORE if future & set(given or ()) else MISSED
        return AFTER if target in future else FAILED

    names = [graph.names[target if code == 2 * n else code % n] for code in codes]
    return rows.with_columns(dense), names, np.array([standing(code) for code in codes])


def _counts(standing: Ints, tally: Tally, tolerance: float, shown: Grid) -> tuple[Floats, Floats]:
    """Those past the given state who could still enter the target, and the entries."""
    counts, entries = Counts(tally, shown, tolerance), standing[np.maximum(tally.to, 0)] == ENTERED
    at_risk = counts.at_risk((standing[tally.state] == AFTER).astype(np.intp), 2)[:, 1:]
    return at_risk, counts.events(np.zeros_like(tally.to), 1, entries)


def _curve(
    entry: Entry,
    label: int,
    names: list[str],
    standing: Ints,
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    weighting, histories = weighting_for(sample.histories), sample.histories
    grid, slot = grid_from_start(histories, sample.tally)
    kernel = ProductLimit if entry.method == "ple" else Fractional
    curves = kernel(weighting, grid, sample, slot, standing, entry.normalize)
    counts = partial(_counts, standing, sample.tally, histories.tolerance)
    curve_set = CurveSet(
        curves,
        [label],
        "logit",
        follow_up(sample.tally, 1),
        counts,
        origin=histories.overview.first_entry,
        final=True,
        record=Record(sample.tally, (standing == AFTER)[:, None]),
    )
    result = report_curves(weighting, [curve_set], how, runner)
    # An entry probability divides by a final value, so all of follow-up counts.
    whole = entry.given is not None or entry.normalize
    result.notes += late_entry_notes(sample, names, np.inf if whole else how.last_time_needed)
    (columns,) = result.parts
    if how.times is None and not how.all_times:  # Of the grid's moves, only entries are jumps.
        jumps = (columns["events"] > 0) | (np.arange(len(columns["time"])) == 0)
        result.parts = [{name: c[jumps] if c.ndim else c for name, c in columns.items()}]
    seen = standing[np.append(sample.spells.state, sample.spells.to[sample.spells.to >= 0])]
    if not (seen >= AFTER).any():
        result.notes.append(Note("never given", f"Nobody visits {listed(entry.given or ())}."))
    elif entry.normalize and not (seen == ENTERED).any():
        text = "Nobody enters the state, so its entry times have no distribution."
        result.notes.append(Note("never entered", text))
    return result
