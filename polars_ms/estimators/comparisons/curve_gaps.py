"""The largest gap between two groups' occupation curves, tested by resampling."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import FLOAT
from polars_ms.engine.plan import estimate
from polars_ms.errors import Note
from polars_ms.estimators.calendar.length_of_stay import Areas, Horizon
from polars_ms.estimators.comparisons.cells import ArmCells
from polars_ms.estimators.comparisons.pairs import MatchedCells, compare_pairs, pair_columns
from polars_ms.inference.clusters import lone_cells
from polars_ms.inference.intervals import share_at_least
from polars_ms.inference.resampling.bootstrap import Bootstrap, failure_notes
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Floats, Ints, previous, rows_of, sum_by
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.columns import Roles
from polars_ms.stays.states import Graph

_ROUNDING = 1e-10
# A cell of n subjects loses 1 / n of its variance in resamples.
_FEWEST_SUBJECTS = 10


def occupation_test(
    frame: pl.LazyFrame, horizon: Horizon, reference: object, roles: Roles, options: Options
) -> pl.LazyFrame:
    work = partial(_test, horizon, options.inference)
    analyse = partial(compare_pairs, horizon, reference, work, options, True)
    columns = {**pair_columns(roles), "statistic": FLOAT, "p_value": FLOAT}
    return estimate(frame, roles, columns, analyse, horizon.question.named)


class _Gaps:
    """As a statistic: for each series and pair, how far the difference strays from the observed.

    Cells jump at different times. So their jumps are added up on the times of all, and then summed.
    """

    def __init__(self, areas: Areas, pairs: list[MatchedCells], weights: Weights) -> None:
        self.weighting, self.curves, self.pairs = areas.weighting, areas.sums.curves, pairs
        self.grid, tolerance = self.curves[0].grid, weights.histories.tolerance
        self.slots = np.flatnonzero(self.grid.time <= areas.horizon.tau + tolerance)
        times = np.maximum(self.grid.time[self.slots], areas.horizon.question.s + tolerance)
        self.times, self.step = np.unique(times, return_inverse=True)
        self.observed = list(self._series(weights))

    def _series(self, weights: Weights) -> Iterator[Floats]:
        for curves in self.curves:
            yield from curves.values(weights).swapaxes(0, 1)

    def largest(self, values: Floats) -> Floats:
        """From one series (slots, batch) to (pairs, batch)."""
        grid, gaps = self.grid, []
        jumps = values - previous(values)
        jumps[grid.first] = values[grid.first]
        jumps = np.nan_to_num(rows_of(jumps, self.slots), copy=False)
        for pair in self.pairs:
            signs = pair.signs(values[grid.first])
            moves = jumps * rows_of(signs, grid.segment[self.slots])
            path = np.cumsum(sum_by(self.step, moves, len(self.times)), axis=0)
            gaps.append(np.where(signs.any(axis=0), np.abs(path).max(axis=0), np.nan))
        return np.stack(gaps)

    def __call__(self, subject_weights: Floats) -> Floats:
        series = zip(
            self._series(self.weighting.evaluate(subject_weights)), self.observed, strict=True
        )
        return np.vstack([self.largest(drawn - observed) for drawn, observed in series])


def _size_notes(sizes: Ints, pairs: list[MatchedCells]) -> list[Note]:
    for pair in pairs:
        own, other = sizes[pair.arm], sizes[pair.reference]
        lost = pair.weight @ ((other / own + own / other) / (own + other))
        if lost > pair.weight.sum() / _FEWEST_SUBJECTS:
            text = (
                f"A group has under about {_FEWEST_SUBJECTS} subjects, in all or in each stratum. "
                "Resamples then vary too little, and the p-value is too small. Use coarser strata "
                "or groups, or for matched sets, cluster= alone."
            )
            return [Note("small cells", text, whole_test=True)]
    return []


def _test(
    horizon: Horizon,
    how: Inference,
    graph: Graph,
    sample: Sample,
    sizes: Ints,
    cells: ArmCells,
    pairs: list[MatchedCells],
    runner: Runner,
) -> Result:
    areas, n, histories = Areas(horizon, graph, sample), how.quantile_resamples, sample.histories
    weights, notes = areas.observed(1 + n)
    gaps = _Gaps(areas, pairs, weights)
    statistics = np.concatenate([gaps.largest(values)[:, 0] for values in gaps.observed])
    statistics[statistics < _ROUNDING] = 0
    pools = cells.pools(histories)
    draws = Bootstrap.of(gaps, areas.weighting, areas.size, how.seed, runner, pools).draws(n)
    lone, lone_notes = lone_cells(histories, cells.arm)
    if horizon.question.given is not None and horizon.question.method == "markov":
        sizes = histories.overview.subjects
    lone |= sizes == 1
    p_values = np.full(len(statistics), np.nan)
    for row, (statistic, drawn) in enumerate(zip(statistics, draws, strict=True)):
        pair, usable = pairs[row % len(pairs)], ~np.isnan(drawn)
        if not (np.isnan(statistic) or (lone[pair.arm] | lone[pair.reference]).all()):
            p_values[row] = share_at_least(drawn[usable], statistic - _ROUNDING)
            notes += failure_notes(int((~usable).sum()), n)
    part = {"group": np.array(0), "label": np.arange(len(statistics)), "statistic": statistics}
    return Result([part | {"p_value": p_values}], notes + lone_notes + _size_notes(sizes, pairs))
