"""What the log-rank test and Gray's share: from a score for each arm to a chi-square statistic.

Each brings its own scores, and its own rule for which of their covariances to try.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.comparisons.cells import ArmCells, Comparison
from polars_ms.estimators.waiting.cancelling import with_needed_weights
from polars_ms.estimators.waiting.stages import Stage, resolve
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.clusters import lone_cells
from polars_ms.inference.resampling.bootstrap import Bootstrap, Statistic
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.small_samples import as_chi_square, unevenness, weight_moments
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.comparisons.log_rank import whitening
from polars_ms.kernels.core.arrays import Floats, ratio
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands, exact_terms
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import is_any
from polars_ms.stays.at_risk.visit_groups import label_visits
from polars_ms.stays.checks import is_missing
from polars_ms.stays.findings import report
from polars_ms.stays.groups import distinct_rows
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, total

ENOUGH_EVENTS = 20


def require_variance(options: Options) -> None:
    if options.inference.variance is None:
        raise ValueError("A test needs a variance. Leave out variance=None.")


def compare_arms(
    study: Study,
    kinds: VisitGroups,
    states: Sequence[Stage],
    labels: pl.DataFrame,
    test: Callable[..., Result],
    how: Inference,
) -> pl.DataFrame:
    """A job for each `by` group. `test` takes its `ArmCells`, then the arguments of a `Work`."""
    stages, labels = kinds.split(states, labels)
    spells, levels = _with_arms(study.stays, kinds.spells, stages)
    comparison, table = Comparison(study, levels), SpellTable(study, spells)
    n_arms = np.ones(study.n_groups, np.intp)
    if levels is not None:
        pairs = total(spells.lazy().select("group", "arm").unique().collect, distinct_rows)
        n_arms = np.bincount(pairs["group"].cast(pl.Int64), None, len(n_arms))
    jobs, lacking = [], []
    for run in comparison.runs:
        cells, sample = comparison.cells(run), table.sample(run, shared_clusters=True)
        text = "Data that hold a single group say nothing of a difference, and were left out."
        alone = np.flatnonzero(np.bincount(cells.stratum, n_arms[run])[cells.stratum] == 1)
        lacking += [Note("one arm", text, run.start + int(cell)) for cell in alone]
        work = partial(with_needed_weights, partial(test, cells), one_test=True)
        jobs.append(study.job(run, work, stages, sample, how))
    comparison.strata.warn(lacking)
    resamples = resolve(study.options).variance == "bootstrap"
    parts = study.groups.run(jobs if stages else [], study.options, resamples=resamples)
    return kinds.seen_only(comparison.strata.table(parts, labels))


def _with_arms(
    stays: Stays, spells: pl.DataFrame, stages: Sequence[Stage]
) -> tuple[pl.DataFrame, pl.Series | None]:
    """With `visit_group`, the spells that are tested with their `arm`, and the arms' levels."""
    if (item := stays.roles.visit_group) is None:
        return spells, None
    tested = spells.filter(is_any("state", [stage.state for stage in stages]))
    spells, levels = label_visits(stays, tested, {"visit_group": item}, "arm")
    missing = levels.select(pl.arg_where(is_missing("visit_group", item.dtype))).to_series()
    text = (
        f"The {item} is null on the first row of a visit. Give these visits a group, or name "
        "only the states that have one."
    )
    visits = spells.select("arm", "opens", id=stays.rows["id"].gather(spells["place"]))
    report(visits, is_any("arm", missing.to_list()) & pl.col("opens"), text)
    return spells, levels.to_series()


def arm_sums(
    weighting: Weighting, stage: Stage, cells: ArmCells, sample: Sample, exact: bool
) -> RiskSums:
    """The risk sets at the exits that count, with a column an arm and a segment a stratum."""
    own = stage.select(sample)
    spells, moves = own.spells, own.tally.take(stage.series(own.tally.to) >= 0)
    grid = Grid(cells.stratum[moves.segment], moves.time, int(cells.stratum.max()) + 1)
    arm = cells.arm[spells.segment] if spells.arm is None else spells.arm
    summands = Summands(cells.n_arms, arm, exact_terms=exact_terms(exact))
    return RiskSums(
        weighting, grid, replace(spells, segment=cells.stratum[spells.segment]), summands
    )


def can_test(histories: Histories, cells: ArmCells) -> tuple[bool, list[Note]]:
    """Whether every arm has a cell whose clusters give a variance."""
    lone, notes = lone_cells(histories, cells.arm)
    return set(cells.arm) == set(cells.arm[~lone]), notes


def uneven_weight_notes(weights: Weights, sums: RiskSums, how: Inference) -> list[Note]:
    """The default test of groups has a floor under its variance, and so allows for them."""
    return [] if how.variance == "auto" else extreme_weight_notes(weights, sums)


def expects_few(expected: Floats) -> bool:
    """From each arm's expected exits. An arm that expects none takes no part in the test."""
    return bool(expected.min(initial=np.inf, where=expected > 0) < ENOUGH_EVENTS)


def resampled_covariance(
    scores: Statistic, sums: RiskSums, arrays: int, cells: ArmCells, how: Inference, runner: Runner
) -> Floats:
    """`arrays` is about how many of (slots, arms) the scores hold for each resample."""
    size = arrays * sums.grid.size * cells.n_arms, sums.cost
    pools = cells.pools(sums.weighting.histories)
    bootstrap = Bootstrap.of(scores, sums.weighting, size, how.seed, runner, pools)
    return np.cov(bootstrap.draws(how.quantile_resamples))


def robust_covariance(
    influence: Callable[[], Floats], weights: Weights, sums: RiskSums
) -> tuple[Floats, float]:
    """Also the mean concentration of the arms' influences, which fades as the weights even out."""
    moments = branch(partial(weight_moments, weights, sums))
    covariance, fourth = weights.histories.over_units(
        influence, lambda u: (u.T @ u, np.square(u * u).sum(axis=0))
    )
    varies = covariance.diagonal() > 0
    mean = ratio(fourth, covariance.diagonal() ** 2).sum() / max(varies.sum(), 1)
    return covariance, float(mean * unevenness(moments.get().sum(axis=1)))


def chi_square(
    score: Floats, covariances: Sequence[Floats], concentration: float, histories: Histories
) -> tuple[int, float]:
    """The degrees of freedom and the statistic, or 0 and NaN if there is nothing to test.

    Of the covariances of the highest rank, the one that gives the smallest statistic is used.
    """
    size = float(histories.overview.weight.sum() / histories.overview.subjects.sum())
    standards = (whitening(covariance, size) for covariance in covariances)
    tests = [(s.shape[1], float(np.square(score @ s).sum())) for s in standards if s.shape[1]]
    if not tests:
        return 0, math.nan
    df, statistic = max(tests, key=lambda test: (test[0], -test[1]))
    return df, as_chi_square(statistic, df, concentration)
