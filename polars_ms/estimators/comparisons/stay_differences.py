"""Differences in length of stay between groups, pooled over strata (Dobler and Titman 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Self, get_args

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.codes import CENSORED
from polars_ms.engine.columns import COUNT, ESTIMATE, FLOAT, Schema
from polars_ms.engine.plan import estimate
from polars_ms.errors import Note
from polars_ms.estimators.calendar.length_of_stay import Areas, Horizon
from polars_ms.estimators.comparisons.cells import ArmCells
from polars_ms.estimators.comparisons.pairs import MatchedCells, compare_pairs, pair_columns
from polars_ms.inference.clusters import lone_cells
from polars_ms.inference.contrasts import Rule, skew_note
from polars_ms.inference.influence import Sums, resampled_error
from polars_ms.inference.no_spread import untested_notes
from polars_ms.inference.resampling.bootstrap import Bootstrap, failure_notes
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Alternative, Inference, Interval
from polars_ms.inference.small_samples import few_followed_notes
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Floats, Ints, rows_of
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.columns import Roles
from polars_ms.stays.states import Graph
from polars_ms.totals import each

RESULTS = [*ESTIMATE, "statistic", "p_value"]
_TOLERATED_LOSS = 0.1
_SMALL_ARM = 200


@dataclass(frozen=True)
class Test:
    horizon: Horizon
    reference: object
    rule: Rule

    @classmethod
    def of(
        cls, horizon: Horizon, reference: object, alternative: Alternative, interval: Interval
    ) -> Self:
        arguments.one_of(alternative, get_args(Alternative), "alternative")
        arguments.one_of(interval, get_args(Interval), "interval")
        return cls(horizon, reference, Rule(interval, horizon.span, alternative))


def length_of_stay_test(
    frame: pl.LazyFrame, test: Test, roles: Roles, options: Options
) -> pl.LazyFrame:
    how = test.rule.resolve(options.inference)

    work, resamples = partial(_compare, test, how), test.rule.resamples(how) > 0
    analyse = partial(compare_pairs, test.horizon, test.reference, work, options, resamples)
    return estimate(frame, roles, difference_columns(roles), analyse, test.horizon.question.named)


def difference_columns(roles: Roles) -> Schema:
    counts = {"n_group": COUNT, "n_reference": COUNT}
    return {**pair_columns(roles), **dict.fromkeys(RESULTS, FLOAT), **counts}


@dataclass(frozen=True, eq=False)
class _AreaDifferences:
    """As a statistic: each output's difference for each arm, then their errors if `studentised`."""

    sums: Sums
    pairs: list[MatchedCells]
    studentised: bool

    def __call__(self, subject_weights: Floats) -> Floats:
        weights = self.sums.weighting.evaluate(subject_weights)
        areas = self.sums.values(weights)
        errors = [
            resampled_error(weights, influence)
            for output in range(areas.shape[1] * self.studentised)
            for influence in self._influences(weights, areas, output)
        ]
        return np.vstack([self.of(areas), *errors])

    def of(self, areas: Floats) -> Floats:
        """(outputs * pairs, batch)"""
        differences = []
        for own, pair in product(areas.swapaxes(0, 1), self.pairs):
            signs = pair.signs(own)[pair.arm]
            gaps = np.nansum(signs * (own[pair.arm] - own[pair.reference]), axis=0)
            differences.append(np.where(signs.any(axis=0), gaps, np.nan))
        return np.stack(differences)

    def _influences(self, weights: Weights, areas: Floats, output: int) -> Iterator[Floats]:
        """(subjects, batch), for each pair."""
        influence, group = self.sums.influence(weights, output), weights.histories.subject_group
        for pair in self.pairs:
            yield influence * rows_of(pair.signs(areas[:, output]), group)

    def powers(self, weights: Weights, areas: Floats) -> Floats:
        """(2, outputs * pairs): the sums of the observed influences' squares and cubes."""

        def of(output: int) -> Floats:
            return weights.histories.over_units(
                lambda: np.hstack(list(self._influences(weights, areas, output))),
                lambda u: np.stack([(u * u).sum(axis=0), (u * u * u).sum(axis=0)]),
            )

        return np.hstack(each(of, range(areas.shape[1])))


def _size_notes(
    rule: Rule, sums: Sums, weights: Weights, sizes: Ints, pairs: list[MatchedCells]
) -> list[Note]:
    """Each cell's variance comes from its own spread, which a small cell understates."""
    texts, variances = (
        {},
        cache(lambda: sums.variances(weights)),
    )  # One pass serves every small arm.
    for pair in pairs:
        if len(pair.arm) == 0:
            continue
        own, other = sizes[pair.arm], sizes[pair.reference]
        # A cell of n subjects loses 1 / n of its variance.
        lost = np.average((other / own + own / other) / (own + other), weights=pair.weight)
        if (np.minimum(own, other) == 1).all():
            texts["single subjects"] = (
                "A group has only one subject, or one in each stratum, which gives no standard "
                "error. For matched sets, give cluster= in place of strata=."
            )
        elif len(own) > 1 and lost > _TOLERATED_LOSS and rule.interval != "bootstrap-t":
            texts["small strata"] = (
                f"The strata are so small that the variance is about {lost:.0%} too low. Use "
                "coarser strata or interval='bootstrap-t', or for matched sets, cluster= alone."
            )
        small, large = sorted((pair.arm, pair.reference), key=lambda cells: sizes[cells].sum())
        if 1 < sizes[small].sum() < min(_SMALL_ARM, sizes[large].sum() / 2):
            varies = variances() > (1e-9 * rule.span) ** 2
            if (varies[large].any(axis=0) & ~varies[small].any(axis=0)).any():
                texts["no spread"] = (
                    "Everyone in a small group spends the same time in a state, so the error "
                    "leaves that group out, and the p-value is too small. Try waiting_time_test."
                )
    return [Note(kind, text, whole_test=True) for kind, text in texts.items()]


def _follow_up_notes(
    sample: Sample, sizes: Ints, pairs: list[MatchedCells], tau: float
) -> list[Note]:
    tally = sample.tally.weighted
    lost = tally.take((tally.to == CENSORED) & (tally.time < tau - sample.histories.tolerance))
    followed = (sizes - np.bincount(lost.segment, lost.n, len(sizes))).clip(min=1)

    def losses(n: Floats) -> Floats:
        """A cell's variance is as 1 / n, and it loses 1 / n of that."""
        parts = [(pair.weight**2, n[[pair.arm, pair.reference]]) for pair in pairs if len(pair.arm)]
        return np.array([(share / n**2).sum() / (share / n).sum() for share, n in parts])

    return few_followed_notes(losses(followed), losses(1.0 * sizes))


def _compare(
    test: Test,
    how: Inference,
    graph: Graph,
    sample: Sample,
    sizes: Ints,
    cells: ArmCells,
    pairs: list[MatchedCells],
    runner: Runner,
) -> Result:
    areas = Areas(test.horizon, graph, sample)
    n = test.rule.resamples(how)
    weights, notes = areas.observed(1 + n)
    count = len(pairs) * areas.sums.mix[0].shape[1]
    table = np.full((len(RESULTS), count), np.nan)
    differences, observed = _AreaDifferences(areas.sums, pairs, False), areas.sums.values(weights)
    table[0] = differences.of(observed)[:, 0]
    if how.variance == "robust":
        second, third = differences.powers(weights, observed)
        table[1], n_subjects = np.sqrt(second), [sizes[[*p.arm, *p.reference]].sum() for p in pairs]
        skewed = test.rule.too_skewed(second, third, np.resize(n_subjects, count))
        if len(
            labels := np.array(test.horizon.labels(graph))[
                skewed.reshape(-1, len(pairs)).any(axis=1)
            ]
        ):
            notes.append(skew_note(labels.tolist(), whole_test=True))
    draws = np.empty((1, count, 0))
    if n:
        statistic = _AreaDifferences(areas.sums, pairs, test.rule.interval == "bootstrap-t")
        pools = cells.pools(sample.histories)
        bootstrap = Bootstrap.of(statistic, areas.weighting, areas.size, how.seed, runner, pools)
        draws = bootstrap.draws(n).reshape(-1, count, n)
    lone, lone_notes = lone_cells(sample.histories, cells.arm)
    question = test.horizon.question
    uses_all = question.given is not None and question.method == "markov"
    used = sample.histories.overview.subjects if uses_all else sizes
    if how.variance is not None:
        notes += lone_notes + _size_notes(test.rule, areas.sums, weights, used, pairs)
        notes += _follow_up_notes(sample, used, pairs, test.horizon.tau)
    lone |= used == 1
    for row, column in enumerate(table.T):
        pair = pairs[row % len(pairs)]
        no_spread = (lone[pair.arm] | lone[pair.reference]).all()
        if how.variance is None or np.isnan(column[0]) or no_spread:
            column[1] = np.nan
            continue
        column[1], verdict, failed = test.rule.apply(column[0], column[1], draws[:, row], how)
        column[2:] = verdict
        notes += failure_notes(failed, n)
    notes += untested_notes(table[0], table[1], test.rule.span)
    outputs = count // len(pairs)
    part = {
        "group": np.array(0),
        "label": np.arange(count),
        **dict(zip(RESULTS, table, strict=True)),
    }
    part["n_group"] = np.tile([sizes[pair.arm].sum() for pair in pairs], outputs)
    part["n_reference"] = np.tile([sizes[pair.reference].sum() for pair in pairs], outputs)
    return Result([part], notes)
