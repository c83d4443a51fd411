"""Occupation and entry probabilities from current-status data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.argument_types import Column
from polars_ms.engine.columns import ESTIMATE, FLOAT, TEXT, label_table
from polars_ms.engine.jobs import Groups, Job, require_few_jobs
from polars_ms.engine.plan import conform, defer
from polars_ms.errors import DataError, Note, listed, quoted
from polars_ms.estimators.entry.from_stays import Entry
from polars_ms.inference.clusters import cluster_notes
from polars_ms.inference.resampling.bootstrap import Bootstrap, DrawSource, Sampler, failure_notes
from polars_ms.inference.resampling.smoothed import (
    ResampledTables,
    SmoothedTables,
    angle,
    arcsine_intervals,
)
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.core.arrays import Floats, Ints, number_keys, ratio, sum_by
from polars_ms.kernels.entry.current_status import Smoothed, Tree, safe_start
from polars_ms.kernels.entry.smoothing import (
    bin_times,
    exponents,
    gaussian_weights,
    pilot_bandwidth,
    plug_in_bandwidth,
    spread,
)
from polars_ms.limits import require_few_rows
from polars_ms.options import Options
from polars_ms.stays.columns import find_roles
from polars_ms.stays.groups import number_groups
from polars_ms.stays.inspections import StateTree, check_inspections, select_inspections
from polars_ms.stays.labels import warn_of_labels

_WIDEST_SPAN = 150  # In units of the inspection times' spread.
_WIDE_GAP = 0.2  # Of the span.
_MATERIAL_MOVE = 0.05  # Of a chance, across a gap.


@dataclass(frozen=True, eq=False)
class StatusColumns:
    tree: StateTree
    time: Column
    status: Column
    bandwidth: float | None


@dataclass(frozen=True, eq=False)
class _StatusQuestion:
    tree: Tree
    names: Sequence[str]
    states: Sequence[int]
    bandwidth: float | None
    entry: Entry | None = None
    given: int = -1


@dataclass(frozen=True, eq=False)
class _Inspections:
    time: Floats
    state: Ints
    weight: Floats | None
    cluster: Ints | None


def occupation(
    frame: pl.LazyFrame, states: Sequence[str] | None, design: StatusColumns, options: Options
) -> pl.LazyFrame:
    names = design.tree.names
    codes = [design.tree.code(name, "state") for name in states or names]
    question = _StatusQuestion(Tree(np.array(design.tree.parent)), names, codes, design.bandwidth)
    return _plan(
        frame, question, label_table(["state"], [[names[k]] for k in codes]), design, options
    )


def entry_probability(
    frame: pl.LazyFrame, entry: Entry, design: StatusColumns, options: Options
) -> pl.LazyFrame:
    tree, names = Tree(np.array(design.tree.parent)), design.tree.names
    if entry.given is not None and len(entry.given) > 1:
        raise ValueError("given must be one state: in a tree, one path leads to each state.")
    given = (
        design.tree.parent.index(-1)
        if entry.given is None
        else design.tree.code(entry.given[0], "given")
    )
    below = [names[k] for k in np.flatnonzero(tree.below[given]) if k != given]
    states = list(entry.states or below)
    codes = [design.tree.code(name, "state") for name in states]
    outside = [name for name in states if name not in below]
    if outside or not states:
        asked = f"{listed(outside)} does not lie" if outside else "The state asked for does not lie"
        raise ValueError(
            f"{asked} below {quoted(names[given])} in the tree, so it cannot be entered "
            f"afterwards. The states below it are {listed(below, 12) or 'none'}."
        )
    question = _StatusQuestion(tree, names, codes, design.bandwidth, entry, given)
    return _plan(frame, question, entry.labels(states), design, options)


def _plan(
    frame: pl.LazyFrame,
    question: _StatusQuestion,
    labels: pl.DataFrame,
    design: StatusColumns,
    options: Options,
) -> pl.LazyFrame:
    roles, how = find_roles(frame, options), options.inference
    columns = {**dict.fromkeys(labels.columns, TEXT), "time": FLOAT, **ESTIMATE, "bandwidth": FLOAT}
    schema = roles.result_schema(columns)

    def compute(rows: pl.DataFrame) -> pl.DataFrame:
        rows = check_inspections(rows, design.tree, roles)
        group, keys = number_groups(rows, list(roles.by))
        require_few_jobs(len(keys), options)
        require_few_rows(len(keys) * len(labels) * len(how.times or ()))
        for name, item in roles.by.items():
            warn_of_labels(keys[name], item)
        if roles.cluster is not None:
            rows = rows.with_columns(cluster=number_groups(rows, ["cluster"])[0])
        rows = rows.with_columns(group).select(pl.col("^(group|cluster|time|state|weight)$"))
        if roles.weights is not None:  # Those of weight 0 must not set the range or the bandwidth.
            counted = pl.col("weight") > 0
            rows = rows.filter(counted | ~counted.any().over("group"))
        if (roles.cluster or roles.weights) and how.variance is not None:
            rows = rows.sort(pl.all())  # Resampled rows must not depend on their order.
        parts = rows.partition_by("group", as_dict=True) if len(keys) > 1 else {(0,): rows}
        jobs = [
            Job(partial(_estimate, question, _arrays(part), len(parts) == 1, how), g, len(part))
            for g, part in ((g, parts[g,]) for g in range(len(keys)))
        ]
        groups = Groups(keys, roles.by)
        found = groups.run(jobs, options, resamples=how.variance is not None)
        return conform(groups.table(found, labels), roles.by, schema)

    return defer(select_inspections(frame, design.time, design.status, roles), schema, compute)


def _arrays(rows: pl.DataFrame) -> _Inspections:
    weight = rows["weight"].to_numpy() if "weight" in rows else None
    cluster = rows["cluster"].cast(pl.Int64).to_numpy() if "cluster" in rows else None
    return _Inspections(rows["time"].to_numpy(), rows["state"].to_numpy(), weight, cluster)


@dataclass(frozen=True, eq=False)
class _Estimator:
    """As a statistic: from tables (bins, states, batch) to each curve at each time, in turn."""

    question: _StatusQuestion
    kernel: Floats
    occupied: Ints
    position: Floats  # Of the times shown, in steps of the grid.
    start: int  # As `Smoothed` takes it.

    def __call__(self, tables: Floats) -> Floats:
        question, entry = self.question, self.question.entry
        smoothed = Smoothed(question.tree, tables, self.kernel, self.occupied, self.start)
        if entry is None:
            curves = np.where(
                tables.any(axis=(0, 1)), smoothed.occupation[:, question.states], np.nan
            )
        else:
            method = smoothed.product_limit if entry.method == "ple" else smoothed.fractional
            curves = np.stack([method(state, question.given) for state in question.states], axis=1)
            curves = np.maximum.accumulate(curves, axis=0)  # Removes rounding error only.
            curves = ratio(curves, curves[-1], np.nan) if entry.normalize else curves
        left = np.minimum(self.position.astype(np.intp), len(curves) - 2)
        share = (self.position - left)[:, None, None]
        read = np.where(
            share < 1, curves[left] + share * (curves[left + 1] - curves[left]), curves[-1]
        )
        return np.asarray(read.clip(0, 1).swapaxes(0, 1).reshape(-1, tables.shape[2]))


def _obstacle(question: _StatusQuestion, data: _Inspections) -> str | None:
    counted = slice(None) if data.weight is None else data.weight > 0
    time, state = data.time[counted], data.state[counted]
    if len(time) == 0 or np.ptp(time) <= 1e-12 * time.max():
        return (
            "All subjects are inspected at a single time, which shows nothing of change over time. "
            "Use the plain shares of the states instead."
        )
    if question.entry is not None and not question.tree.below[question.given][state].any():
        name = quoted(question.names[question.given])
        return f"Nobody is seen to have reached {name}. Choose an earlier given state."
    return None


def _estimate(
    question: _StatusQuestion, data: _Inspections, alone: bool, how: Inference, runner: Runner
) -> Result:
    labels = np.arange(len(question.states))
    if (obstacle := _obstacle(question, data)) is not None:
        if alone:
            raise DataError(obstacle)
        times = np.array(how.times or [data.time.max()])
        keys = {"label": np.repeat(labels, len(times)), "time": np.tile(times, len(labels))}
        return Result([{"group": np.array(0), **keys}], [Note(obstacle, obstacle)])
    scale = spread(data.time)
    bandwidth = question.bandwidth or plug_in_bandwidth(data.time, scale)
    grid, nearest = bin_times(data.time, bandwidth)
    occupied, bins = number_keys(nearest)
    shape = len(occupied), len(question.names)
    cell = bins * shape[1] + data.state
    # Equal weights are no weights, and so get the same resamples.
    weight = np.ones(len(cell)) if data.weight is None or not np.ptp(data.weight) else data.weight
    table = sum_by(cell, weight, shape[0] * shape[1]).reshape(*shape, 1)
    times = grid if how.times is None else np.array(how.times)
    position = np.interp(times, grid, np.arange(len(grid)))
    counts = np.bincount(cell, minlength=table.size).reshape(shape) * 1.0
    start = safe_start(question.tree, counts, np.exp(-exponents(grid, grid[occupied], bandwidth)))
    kernel = gaussian_weights(grid, grid[occupied], bandwidth)
    estimator = _Estimator(question, kernel, occupied, position, start)
    results = np.full((4, len(labels) * len(times)), np.nan)
    results[0], notes = estimator(table)[:, 0], []
    unit = np.arange(len(cell)) if data.cluster is None else number_keys(data.cluster)[1]
    if how.variance is not None:
        notes += cluster_notes(int(unit.max()) + 1, len(unit))
    if how.variance is not None and unit.any():
        wide = gaussian_weights(grid, grid[occupied], pilot_bandwidth(bandwidth, scale))
        units = None
        if (weight != 1).any() or unit.max() + 1 < len(unit):
            units = ResampledTables(Sampler(weight, unit, how.seed), cell, shape)
        results[1:], failed = _uncertainty(estimator, wide, table, units, how, runner)
        notes += failure_notes(failed, how.quantile_resamples)
    if np.isnan(results[0]).any():
        notes.append(
            Note("never entered", "A state is never seen to be entered, so it has no estimate.")
        )
    time = np.tile(times, len(labels))
    late = (time > grid[-1] * (1 + 1e-12)) & (time < np.inf)
    results[:, late | (time < max(grid[0] - bandwidth, 0))] = np.nan
    notes += _gap_notes(estimator, table, counts.sum(axis=1), grid, times, bandwidth)
    if grid[-1] - grid[0] > _WIDEST_SPAN * scale:
        text = (
            f"Inspection times run from {grid[0]:g} to {grid[-1]:g}, far beyond most of them, so "
            "the grid is too coarse and the curves are blurred. Look for a stand-in such as 9999, "
            "or leave out the outlying times."
        )
        notes.append(Note("coarse grid", text))
    columns = {"group": np.array(0), "label": np.repeat(labels, len(times)), "time": time}
    columns |= dict(zip(ESTIMATE, results, strict=True))
    return Result([columns | {"bandwidth": np.array(bandwidth)}], notes)


def _gap_notes(
    estimator: _Estimator,
    table: Floats,
    seen: Floats,
    grid: Floats,
    times: Floats,
    bandwidth: float,
) -> list[Note]:
    """Between scheduled inspections a curve keeps the value of the nearer one, with its limits."""
    occupied, edges = estimator.occupied, grid[estimator.occupied]
    asked = np.searchsorted(times, edges[1:] - bandwidth)
    asked -= np.searchsorted(times, edges[:-1] + bandwidth, side="right")
    if times is grid:  # Rounded times make a whole curve a staircase, which misleads nobody.
        asked *= np.diff(edges) > _WIDE_GAP * np.ptp(grid)
    if not len(gaps := np.flatnonzero(asked > 0)):
        return []
    ends = np.append(gaps, gaps + 1)
    values = replace(estimator, position=1.0 * occupied[ends])(table).reshape(-1, 2, len(gaps))
    near = ((np.abs(edges[ends, None] - edges) <= 2 * bandwidth) @ seen).reshape(2, -1).min(axis=0)
    # A guess can be off by half the move, and limits reach up to 1 / sqrt(n) for n who are near.
    moved = np.abs(values[:, 1] - values[:, 0]) > np.maximum(_MATERIAL_MOVE, 2 / np.sqrt(near))
    if not len(gaps := gaps[moved.any(axis=0)]):
        return []
    text = (
        f"Nobody is inspected between about {edges[gaps[0]]:.3g} and {edges[gaps[0] + 1]:.3g}, "
        "while a curve moves a long way. In such gaps its values are guesses, which the limits do "
        "not show. Ask for times= at which subjects were inspected."
    )
    return [Note("gap", text)]


def _uncertainty(
    estimator: _Estimator,
    wide: Floats,
    table: Floats,
    units: ResampledTables | None,
    how: Inference,
    runner: Runner,
) -> tuple[Floats, int]:
    """The pilot fit plays the truth, so that resamples show the smoothing bias as well."""
    pilot = replace(estimator, kernel=wide)
    near = np.tensordot(wide[estimator.occupied], table, 1)
    expected = ratio(near, near.sum(axis=1, keepdims=True)) * table.sum(axis=1, keepdims=True)
    estimate, centre = estimator(table)[:, 0], angle(pilot(table)[:, 0])
    source: DrawSource = SmoothedTables(expected[:, :, 0], how.seed)
    width = 8 * len(wide) * table.shape[1]
    if units is not None:  # These resamples aim at the estimate, so the bias is added by hand.
        source, width = units, width + len(units.cell)
        centre += angle(estimate) - angle(estimator(expected)[:, 0])
    draws = Bootstrap(estimator, source, width, runner).draws(how.quantile_resamples)
    failed = int(np.isnan(draws[~np.isnan(estimate)]).sum(axis=1).max(initial=0))
    return arcsine_intervals(estimate, draws, centre, how.level), failed
