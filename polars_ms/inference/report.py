"""From curves to columns: reading them at the requested times, with errors, intervals and bands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from polars_ms.errors import Note
from polars_ms.inference.closed_forms import CountsOn, Errors, backward_passes, closed_errors
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.influence import require_affordable, size_of
from polars_ms.inference.intervals import Scale, around, bounds, critical_value
from polars_ms.inference.no_spread import lacks_spread, no_spread_notes
from polars_ms.inference.resampling.bands import all_suprema, plan_band
from polars_ms.inference.resampling.bootstrap import Bootstrap, failure_notes
from polars_ms.inference.results import Arrays, Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.shortfall import shortfall_notes
from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, rows_of
from polars_ms.kernels.core.counts import Record
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.curves import Curves
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.limits import require_few_rows
from polars_ms.totals import branch, each


@dataclass(frozen=True, eq=False)
class CurveSet:
    """Curves, and what it takes to show them."""

    curves: Curves
    labels: Sequence[int]  # One for each series.
    scale: Scale
    end: Floats  # (segments,) The end of follow-up.
    counts: CountsOn
    begin: float = -np.inf
    finished: Bools | None = None  # In place of the curves' own.
    origin: Floats | None = None  # (segments,) Nobody is in view before this.
    final: bool = False  # An infinite time reads the value at the end of follow-up.
    is_count: bool = False  # The mean of a whole number.
    weighted_counts: CountsOn | None = None  # Without subjects of weight 0, for the errors.
    record: Record | None = None  # Without one, `times="all"` adds only the end of follow-up.


@dataclass(frozen=True, eq=False)
class Readings:
    """As a statistic: the values of curves in chosen slots, end to end."""

    weighting: Weighting
    curves: Sequence[Curves]
    slots: Sequence[Ints]

    def __call__(self, subject_weights: Floats) -> Floats:
        weights = self.weighting.evaluate(subject_weights)
        parts = [
            rows_of(c.values(weights), s) for c, s in zip(self.curves, self.slots, strict=True)
        ]
        return np.concatenate([part.reshape(-1, subject_weights.shape[1]) for part in parts])


class _View:
    """The rows that one set of curves shows, and the slots that they read."""

    def __init__(self, curve_set: CurveSet, how: Inference, tolerance: float) -> None:
        self.curve_set, grid = curve_set, curve_set.curves.grid
        self.shown = _shown_grid(curve_set, how, tolerance)
        self.rows = np.flatnonzero(self.shown.time > -np.inf)
        # A slice gives views, which matters for millions of rows.
        self.within = self.rows if self.shown.n_segments > 1 else slice(1, None)
        self.segment, self.time = self.shown.segment[self.within], self.shown.time[self.within]
        self.slots = (
            self.rows if self.shown is grid else grid.through(self.segment, self.time + tolerance)
        )
        # A band needs errors all along the curve, not just where it is shown.
        self.needed = self.slots if how.band is None else np.arange(grid.size)
        self.read = slice(None) if how.band is None else self.slots
        if how.all_times and how.band is None:  # Many rows read the same slot.
            self.needed, self.read = np.unique(self.slots, return_inverse=True)

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        return self.curve_set.counts(self.shown)

    def counts_on(self, grid: Grid) -> tuple[Floats, Floats]:
        return self.counts if grid is self.shown else self.curve_set.counts(grid)

    def known(self, weights: Weights) -> Bools:
        curve_set, tolerance = self.curve_set, weights.histories.tolerance
        finished = (
            curve_set.curves.finished(weights) if curve_set.finished is None else curve_set.finished
        )
        followed = (self.time <= curve_set.end[self.segment] + tolerance) | finished[self.segment]
        followed |= curve_set.final & (self.time == np.inf)
        return np.asarray(followed & (self.time >= curve_set.begin - tolerance))


def _shown_grid(curve_set: CurveSet, how: Inference, tolerance: float) -> Grid:
    grid = curve_set.curves.grid
    if how.times is not None:
        return Grid.repeated(np.array(how.times), grid.n_segments)
    jumps = (grid.time > -np.inf) & (grid.time <= curve_set.end[grid.segment] + tolerance)
    if how.all_times:
        ended = np.flatnonzero(np.isfinite(curve_set.end))
        points = [grid.points, (ended, curve_set.end[ended])]
        if curve_set.record is not None:
            points.append(curve_set.record.moments(grid.n_segments).points)
        segment, time = map(np.concatenate, zip(*points, strict=True))
        followed = time <= curve_set.end[segment] + tolerance
        return Grid(segment[followed], time[followed], grid.n_segments)
    # A curve that never jumps is shown by one row, at the end of follow-up.
    flat = np.flatnonzero((grid.first == grid.last) & np.isfinite(curve_set.end))
    if len(flat) == 0 and jumps.sum() == grid.size - grid.n_segments:
        return grid
    time = np.append(grid.time[jumps], curve_set.end[flat])
    return Grid(np.append(grid.segment[jumps], flat), time, grid.n_segments)


def require_affordable_curves(
    weighting: Weighting, curve_sets: Sequence[CurveSet], how: Inference
) -> None:
    """Refuse, before the censoring model is fitted, what would take hours."""
    curves = [curve_set.curves for curve_set in curve_sets]
    every = how.times is None or how.band is not None
    passes = [
        backward_passes(c, c.grid.size // c.grid.n_segments if every else len(how.times or ()), how)
        for c in curves
    ]
    resamples = how.error_resamples * (how.variance == "bootstrap")
    resamples += how.quantile_resamples * (how.band is not None)
    require_affordable(weighting, size_of(curves)[1], 1 + max(passes, default=0) + resamples)


def report_curves(
    weighting: Weighting,
    curve_sets: Sequence[CurveSet],
    how: Inference,
    runner: Runner,
    weights: Weights | None = None,
) -> Result:
    """`how` has been resolved. Resampling needs a single group.

    `weights` are the observed ones, if the caller has them already.
    """
    if not curve_sets:
        return Result()
    histories, curves = weighting.histories, [curve_set.curves for curve_set in curve_sets]
    views = [_View(curve_set, how, histories.tolerance) for curve_set in curve_sets]
    require_few_rows(sum(len(view.rows) * view.curve_set.curves.n_series for view in views))
    require_affordable_curves(weighting, curve_sets, how)
    weights = weights or weighting.observed()
    result, until = Result(notes=weights.notes()), how.times[-1] if how.times else np.inf
    extremes = branch(
        lambda: each(lambda item: extreme_weight_notes(weights, item.risk_sums[0], until), curves)
    )
    short = branch(
        partial(shortfall_notes, weights, until, *(c.risk_sums[0].spells for c in curves))
    )
    estimates = each(
        lambda view: rows_of(view.curve_set.curves.values(weights)[:, :, 0], view.needed), views
    )
    readings = Readings(weighting, curves, [view.needed for view in views])
    bootstrap = Bootstrap.of(readings, weighting, size_of(curves), how.seed, runner)
    errors = _errors(weights, views, estimates, how, bootstrap, result.notes)
    result.notes += [note for notes in extremes.get() for note in notes] + short.get()
    bands = _bands(views, estimates, errors, how, bootstrap, len(histories.weight), result.notes)
    for view, estimate, error in zip(views, estimates, errors, strict=True):
        known = view.known(weights)
        at_risk, events = view.counts
        if (origin := view.curve_set.origin) is not None:
            at_risk[view.shown.time < origin[view.shown.segment] - histories.tolerance] = 0
        tables = {"at_risk": at_risk, "events": events}
        if how.all_times and (record := view.curve_set.record) is not None:
            tables["censored"] = record.censored(view.shown, histories.tolerance)
        for series, label in enumerate(view.curve_set.labels):
            columns: Arrays = {"estimate": estimate[view.read, series]}
            if error is not None:
                columns["se"] = error.se[view.read, series]
                critical = np.broadcast_to(error.critical, error.se.shape)[view.read, series]
                margin = critical * columns["se"]
                columns["lower"], columns["upper"] = around(
                    view.curve_set.scale, columns["estimate"], margin
                )
                result.notes += _blank_points(view, columns, known, how)
            if how.band is not None:
                columns["band_lower"], columns["band_upper"] = next(bands)
            if not known.all():
                columns = {
                    name: np.where(known, column, np.nan) for name, column in columns.items()
                }
            for name, counts in tables.items():
                columns[name] = counts[view.within, series % counts.shape[1]]
            keys: Arrays = {"group": view.segment, "label": np.array(label), "time": view.time}
            result.parts.append(keys | columns)
    return result


def _blank_points(view: _View, columns: Arrays, known: Bools, how: Inference) -> list[Note]:
    """Make limits of no width null. A whole curve that has limits later on needs no warning."""
    estimate, se = columns["estimate"], columns["se"]
    rows = np.flatnonzero(lacks_spread(estimate, se, *bounds(view.curve_set.scale)) & known)
    if view.curve_set.is_count:  # It can be certain, as where everyone makes one visit.
        rows = rows[np.abs(estimate[rows] - estimate[rows].round()) > 1e-9]
    if len(rows) == 0:
        return []
    columns["lower"][rows] = columns["upper"][rows] = np.nan
    groups = view.segment[rows]
    if how.times is None:
        groups = np.setdiff1d(groups, view.segment[columns["upper"] > columns["lower"]])
    return no_spread_notes(groups)


def _errors(
    weights: Weights,
    views: Sequence[_View],
    estimates: Sequence[Floats],
    how: Inference,
    bootstrap: Bootstrap,
    notes: list[Note],
) -> Sequence[Errors | None]:
    if how.variance is None:
        return [None] * len(views)
    clusters = branch(partial(lone_clusters, weights.histories))

    def closed(view: _View) -> Errors:
        curves, counts = view.curve_set.curves, view.curve_set.weighted_counts
        if counts is None or weights.histories.overview.unweighted:
            counts = view.counts_on
        return closed_errors(weights, curves, counts, view.needed, how, bootstrap.runner)

    if how.variance == "bootstrap":
        flat, failed = bootstrap.errors(np.concatenate(estimates, axis=None), how.error_resamples)
        notes += failure_notes(failed, how.error_resamples)
        parts = np.split(flat, np.cumsum([estimate.size for estimate in estimates])[:-1])
        errors = [
            Errors(part.reshape(estimate.shape), critical_value(how.level))
            for part, estimate in zip(parts, estimates, strict=True)
        ]
    else:
        errors = each(closed, views)
    lone, lone_notes = clusters.get()
    notes += lone_notes
    for view, estimate, (se, _) in zip(views, estimates, errors, strict=True):
        if how.variance not in ("bootstrap", "aalen"):  # Only rounding error is left on a bound.
            low, high = bounds(view.curve_set.scale)
            se[(estimate == low) | (estimate == high)] = 0
        se[np.isnan(estimate) | lone[view.curve_set.curves.grid.segment[view.needed], None]] = (
            np.nan
        )
    return errors


def _bands(
    views: Sequence[_View],
    estimates: Sequence[Floats],
    errors: Sequence[Errors | None],
    how: Inference,
    bootstrap: Bootstrap,
    n_subjects: int,
    notes: list[Note],
) -> Iterator[tuple[Floats, Floats]]:
    """The limits in the shown rows, for each set of curves and series in turn."""
    plans, offset = [], 0
    for view, estimate, error in zip(views, estimates, errors, strict=True):
        assert error is not None
        places = offset + np.arange(estimate.size).reshape(estimate.shape)
        offset += estimate.size
        time, scale = view.curve_set.curves.grid.time, view.curve_set.scale
        for curve in zip(estimate.T, error.se.T, places.T, strict=True):
            plans.append((view, plan_band(time, *curve, scale, n_subjects, how)))
    suprema = bootstrap.draws(how.quantile_resamples, partial(all_suprema, [p for _, p in plans]))
    notes += failure_notes(int(np.isnan(suprema).sum(axis=1).max()), how.quantile_resamples)
    if not any(len(plan.slots) for _, plan in plans):
        notes.append(Note("no band", "There are too few events in the range for a band."))
    elif how.band_range and all(how.band_range[0] > view.time.max(initial=0) for view in views):
        notes.append(Note("no band", "band_range starts after the last time in the result."))
    for (view, plan), drawn in zip(plans, suprema, strict=True):
        limits = np.full((2, view.curve_set.curves.grid.size), np.nan)
        limits[:, plan.slots] = plan.band(drawn, how.level)
        inside = (view.time >= plan.time_range[0]) & (view.time <= plan.time_range[1])
        lower, upper = np.where(inside, limits[:, view.slots], np.nan)
        yield lower, upper
