"""Where subjects are in calendar time: the curves behind occupation, transitions and stays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, get_args

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import Method, States, Targets
from polars_ms.codes import CENSORED, ENTERED, SPLIT
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note, listed
from polars_ms.estimators.calendar.late_entry import has_late_entry
from polars_ms.inference.report import CurveSet
from polars_ms.kernels.calendar.occupation import Occupation
from polars_ms.kernels.calendar.product_integral import Start
from polars_ms.kernels.calendar.titman import CERTAIN, IMPOSSIBLE, UNDECIDED, Titman
from polars_ms.kernels.censoring.weights import CensoringModel, Weighting
from polars_ms.kernels.core.arrays import Bools, Floats, Ints
from polars_ms.kernels.core.counts import Counts, Record, first_moves, follow_up
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Histories, Spells, Tally
from polars_ms.kernels.curves import Curves
from polars_ms.kernels.sample import Sample
from polars_ms.stays.at_risk.spells import calendar_spells, is_any, spells_after
from polars_ms.stays.states import Graph, state_names
from polars_ms.totals import Later, branch, total

MARKOV_REMEDY = (
    " Others were followed for longer than those in view at s. To use them, assume the Markov "
    'property, with method="markov".'
)


@dataclass(frozen=True)
class Question:
    """Which states, and given what. Each target is a set of states that are pooled."""

    targets: tuple[tuple[str, ...], ...] | None
    given: tuple[str, ...] | None = None
    s: float = 0.0
    method: Method = "markov"

    @classmethod
    def of(
        cls,
        state: Targets | None,
        given: States | None = None,
        s: float = 0.0,
        method: Method = "markov",
    ) -> Self:
        targets = None
        if state is not None:
            items = [state] if isinstance(state, set | frozenset) else arguments.several(state)
            pooled = {state_names(item, "state") or () for item in items}
            if not pooled or () in pooled:
                raise ValueError("state is empty. Name at least one state, or leave it out.")
            targets = tuple(sorted(pooled, key="+".join))
        method = arguments.one_of(method, get_args(Method), "method")
        return cls(targets, state_names(given, "given"), arguments.number(s, "s"), method)

    @property
    def named(self) -> list[str]:
        return [name for target in self.targets or () for name in target]

    def labels(self, graph: Graph) -> list[str]:
        return list(graph.names) if self.targets is None else ["+".join(t) for t in self.targets]


@dataclass(frozen=True, eq=False)
class Process:
    """A question in terms of state codes."""

    targets: Bools  # (states, series)
    transient: Bools  # (states,)
    given: Bools | None
    s: float
    fates: Sequence[Ints] | None  # For Titman's estimator, one for each series.
    subset: bool  # Whether only those in a given state at s are followed.

    @classmethod
    def of(cls, question: Question, graph: Graph) -> Self:
        def mask(codes: Sequence[int]) -> Bools:
            return np.isin(np.arange(len(graph.names)), codes)

        sets = [graph.codes(names) for names in question.targets or [(n,) for n in graph.names]]
        given, fates = None, None
        if question.given is not None:
            given = mask(graph.transient_codes(question.given, "given"))
        if given is not None and question.method == "titman":
            futures = [graph.reachable([state]) for state in range(len(graph.names))]
            fates = [np.array([_fate(future, set(codes)) for future in futures]) for codes in sets]
        targets = np.stack([mask(codes) for codes in sets], axis=1)
        subset = given is not None and question.method != "markov"
        return cls(targets, mask(graph.transient), given, question.s, fates, subset)

    def outlasted(self, histories: Histories, time: Floats) -> Bools:
        """(groups,): whether, at a time past the subset's follow-up, others are still in view."""
        return np.asarray(
            self.subset & (time <= histories.overview.last_seen + histories.tolerance)
        )


def _fate(future: set[int], target: set[int]) -> int:
    return CERTAIN if future <= target else UNDECIDED if future & target else IMPOSSIBLE


def find_spells(study: Study, question: Question) -> tuple[pl.DataFrame, Ints, Later[list[Note]]]:
    """The spells that the method reads, a row of each subject that it starts from, and a note on
    each group that has no such subject."""
    stays, spells = study.stays, calendar_spells(study.stays)
    if question.given is None:
        return spells, np.flatnonzero(stays.rows["first"].to_numpy()), Later(([],))
    given, s = stays.graph.transient_codes(question.given, "given"), question.s
    cut = spells_after(spells, s + stays.rounding.tolerance)
    starting = cut.filter(is_any("held", given), pl.col("enter").is_infinite())["place"].to_numpy()

    def notes() -> list[Note]:
        if (sizes := study.count(starting).get()).all():
            return []
        visits = spells.filter(is_any("state", given), pl.col("start") < pl.col("leave"))
        if not sizes.any():
            raise DataError(_nobody(question, visits))
        empty = np.flatnonzero(sizes == 0).tolist()
        text = _nobody(question, visits.filter(group=empty[0]))
        return [Note("empty landmark", text, group) for group in empty]

    kept = cut if question.method == "markov" else cut.filter(is_any("held", given))
    return kept, starting, branch(notes)


def _nobody(question: Question, visits: pl.DataFrame) -> str:
    text = f"Nobody in view is in {listed(question.given or ())} at s={question.s:g}."
    start = pl.col("start")
    ends = visits.lazy().select(
        first=start.min(), following=start.filter(start > question.s).min(), last=-pl.max("leave")
    )
    first, following, last = total(ends.collect, lambda *rows: pl.concat(rows).min()).row(0)
    if first is None:
        return f"{text} Nobody ever spends time there, so choose another given state."
    again = f", next at {following:g}," if following not in (None, first) else ""
    return (
        f"{text} Someone first is at {first:g}{again} and last before {-last:g}. Choose another s."
    )


def grid_from_start(histories: Histories, tally: Tally) -> tuple[Grid, Ints]:
    """The moves and the origin, and the slot whose risk sets give the initial distribution."""
    origin = np.nan_to_num(histories.overview.first_entry, posinf=0)
    moves, groups = tally.take(tally.to >= 0), np.arange(histories.n_groups)
    grid = Grid(np.append(moves.segment, groups), np.append(moves.time, origin), len(groups))
    first_move = first_moves(tally, len(groups))
    late = has_late_entry(histories) & (first_move < np.inf)
    return grid, grid.through(groups, np.where(late, first_move, origin))


def _grid_from_landmark(weighting: Weighting, tally: Tally, process: Process, end: Floats) -> Grid:
    histories = weighting.histories
    # Titman's share changes when anyone leaves view, and with it the others' weights.
    jumps = tally.take(tally.to >= 0 if process.fates is None else tally.to != ENTERED)
    segment = np.append(jumps.segment, np.arange(histories.n_groups))
    time = np.append(jumps.time, np.full(histories.n_groups, process.s))
    if process.fates is not None and isinstance(weighting, CensoringModel):
        classes, stop = weighting.grid.points
        group = weighting.class_group[classes]
        inside = (stop > process.s + histories.tolerance) & (stop <= end[group])
        segment, time = np.append(segment, group[inside]), np.append(time, stop[inside])
    return Grid(segment, time, histories.n_groups)


def _cut(histories: Histories, spells: Spells, tally: Tally, until: float) -> tuple[Spells, Tally]:
    """Forget later moves, which saves their steps. The first may fix the initial distribution."""
    if until == np.inf:
        return spells, tally
    first = first_moves(tally, histories.n_groups)
    until = float(first.max(initial=until + histories.tolerance, where=first < np.inf))
    spells = replace(spells, to=np.where(spells.leave > until, SPLIT, spells.to))
    # One later step stays, so that those still in view do not seem to leave at the last one read.
    beyond = tally.time.min(initial=np.inf, where=tally.time > until)
    return spells, replace(tally, time=np.minimum(tally.time, beyond))


def process_curves(
    weighting: Weighting, sample: Sample, process: Process, until: float
) -> list[CurveSet]:
    """Curves that may be read up to `until`."""
    histories, targets = weighting.histories, process.targets
    end, origin = follow_up(sample.tally, histories.n_groups), histories.overview.first_entry
    spells, tally = _cut(histories, sample.spells, sample.tally, until)
    if process.given is None:
        grid, slot = grid_from_start(histories, tally)
        start, begin = Start(slot, np.ones(len(targets), bool)), -np.inf
    else:
        last = np.minimum(end, until + histories.tolerance)
        grid, begin = _grid_from_landmark(weighting, tally, process, last), process.s
        start = Start(grid.first + 1, process.given, process.s)

    def shown(curves: Curves, labels: Sequence[int], members: Bools) -> CurveSet:
        counts = partial(occupation_counts, sample.tally, histories.tolerance, members)
        record = Record(sample.tally, members)
        weighted = partial(occupation_counts, sample.tally.weighted, histories.tolerance, members)
        curve_set = CurveSet(curves, labels, "logit", end, counts, begin, origin=origin)
        return replace(curve_set, weighted_counts=weighted, record=record)

    if process.fates is None:
        curves = Occupation(
            weighting, grid, spells, tally, start, targets.astype(float), process.transient
        )
        return [shown(curves, range(targets.shape[1]), targets)]
    return [
        shown(Titman(weighting, grid, spells, tally, start, target, fate), [label], target[:, None])
        for label, (target, fate) in enumerate(zip(targets.T, process.fates, strict=True))
    ]


def occupation_counts(
    tally: Tally, tolerance: float, targets: Bools, shown: Grid
) -> tuple[Floats, Floats]:
    """Those in each target just before a time, and the moves into it from outside."""
    counts, n_states = Counts(tally, shown, tolerance), len(targets)
    at_risk, events = counts.at_risk(tally.state, n_states), counts.events(tally.to, n_states)
    if not np.array_equal(targets, np.eye(n_states)):
        at_risk, events = at_risk @ targets, events @ targets
    for series in np.flatnonzero(targets.sum(axis=0) > 1):
        within = targets[tally.state, series] & targets[np.maximum(tally.to, 0), series]
        events[:, series] -= counts.events(np.zeros_like(tally.to), 1, within)[:, 0]
    return at_risk, events


def all_absorbed(tally: Tally, end: Floats, transient: Bools) -> Bools:
    """(segments,): whether those last in view all left for good."""
    tally = tally.weighted
    last = tally.take(tally.time == end[tally.segment])
    still_open = (last.to == CENSORED) | ((last.to >= 0) & transient[np.maximum(last.to, 0)])
    return ~np.isin(np.arange(len(end)), last.segment[still_open])
