"""Gray's test that groups have the same cumulative incidence of an exit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import COUNT, FLOAT, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.comparisons.cells import Cells, Comparison
from polars_ms.estimators.comparisons.incidence.exits import Exit, ExitSets, find_exits
from polars_ms.estimators.comparisons.log_rank import (
    uneven_weight_notes,
    with_arms,
)
from polars_ms.estimators.waiting.cancelling import with_needed_weights
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes
from polars_ms.estimators.waiting.stages import Stage, resolve
from polars_ms.estimators.waiting.truncation import truncation_notes
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.clusters import independent_visits, lone_cells, nested
from polars_ms.inference.influence import require_affordable
from polars_ms.inference.resampling.bootstrap import Bootstrap
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.small_samples import as_chi_square, unevenness, weight_moments
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.comparisons.exit_rates import ExitRates, Rates
from polars_ms.kernels.comparisons.gray import Gray
from polars_ms.kernels.comparisons.late_entry import arms_miss_exits
from polars_ms.kernels.comparisons.log_rank import whitening
from polars_ms.kernels.core.arrays import Floats, distinct_keys, ratio
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands, exact_terms
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.limits import require_few
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import Roles
from polars_ms.stays.prepare import Stays

_ENOUGH_EVENTS = 20
MAX_CELLS, MAX_PRODUCTS = 5 * 10**7, 10**9


def incidence_test(
    frame: pl.LazyFrame, visits: Visits, to: ExitSets, roles: Roles, options: Options
) -> pl.LazyFrame:
    if options.inference.variance is None:
        raise ValueError("A test needs a variance. Leave out variance=None.")
    how = resolve(options)

    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits)
        states, exits_of = [], {}
        names: list[list[str | None]] = []
        for stage, exits in find_exits(stays.graph, visits.states, to):
            states.append(replace(stage, labels=range(len(names), len(names) + len(exits))))
            names += [[stage.name, item.name] for item in exits]
            exits_of[stage.name] = exits
        stages, labels = kinds.split(states, label_table(["state", "to_state"], names))
        spells, levels = with_arms(stays, kinds.spells, stages)
        comparison, table = Comparison(study, levels), SpellTable(study, spells)
        jobs, lacking = [], []
        for run in comparison.runs:
            cells, sample = comparison.cells(run), table.sample(run, shared_clusters=True)
            lacking += _lacking_notes(cells, sample, run.start)
            work = partial(with_needed_weights, partial(_test, exits_of, cells), one_test=True)
            jobs.append(study.job(run, work, stages, sample, how))
        comparison.strata.warn(lacking)
        parts = study.groups.run(
            jobs if stages else [], options, resamples=how.variance == "bootstrap"
        )
        return kinds.seen_only(comparison.strata.table(parts, labels))

    columns = {"state": TEXT, "to_state": TEXT, "statistic": FLOAT, "df": COUNT, "p_value": FLOAT}
    return estimate(frame, roles, columns, analyse, visits.states)


def _lacking_notes(cells: Cells, sample: Sample, first: int) -> list[Note]:
    strata, spells = cells.stratum, sample.spells
    if spells.arm is not None:
        strata = distinct_keys(strata[spells.segment] * cells.n_arms + spells.arm) // cells.n_arms
    alone = np.flatnonzero(np.bincount(strata, None, len(cells.stratum))[cells.stratum] == 1)
    text = "Data that hold a single group say nothing of a difference, and were left out."
    return [Note("one arm", text, first + int(cell)) for cell in alone]


def _risk_sums(weighting: Weighting, own: Sample, cells: Cells, exact: bool) -> RiskSums:
    spells, moves = own.spells, own.tally.take(own.tally.to >= 0)
    grid = Grid(cells.stratum[moves.segment], moves.time, int(cells.stratum.max()) + 1)
    remedy = "Compare fewer groups, or round start and stop to whole days."
    require_few(grid.size * cells.n_arms, MAX_CELLS, "exit times in all groups", remedy)
    require_few(grid.size * cells.n_arms**2, MAX_PRODUCTS, "exit times in all pairs", remedy)
    arm = cells.arm[spells.segment] if spells.arm is None else spells.arm
    summands = Summands(cells.n_arms, arm, exact_terms=exact_terms(exact))
    return RiskSums(
        weighting, grid, replace(spells, segment=cells.stratum[spells.segment]), summands
    )


def _covariances(
    kernel: Gray, weights: Weights, rates: Rates, cells: Cells, how: Inference, runner: Runner
) -> tuple[list[Floats], float, bool]:
    """Without Gray's own variance. Also the concentration that the statistic allows for, and
    whether an arm expects few exits, with no variance under the null as a floor."""
    sums, histories = kernel.exits.sums, weights.histories
    null, expected = kernel.null_moments(weights, rates)
    few = bool(expected.min(initial=np.inf, where=expected > 0) < _ENOUGH_EVENTS)
    if how.variance == "bootstrap":
        size, pools = (12 * sums.grid.size * cells.n_arms, sums.cost), cells.pools(histories)
        bootstrap = Bootstrap.of(kernel, sums.weighting, size, how.seed, runner, pools)
        return [np.cov(bootstrap.draws(how.quantile_resamples))], 0.0, few
    units = histories.unit_sums(kernel.influence(weights, rates))
    covariance = units.T @ units
    if how.variance == "robust":
        return [covariance], 0.0, few
    varies = covariance.diagonal() > 0
    lumps = ratio(np.square(units * units).sum(axis=0), covariance.diagonal() ** 2)
    uneven = float(unevenness(weight_moments(weights, sums).sum(axis=1)))
    concentration = uneven * float(lumps.sum()) / max(int(varies.sum()), 1)
    # A sample mostly misses the largest censoring weights, so there too the robust variance is
    # small. But matching across arms rightly lowers it.
    floored = few or (histories.censoring is not None and nested(histories, cells.arm))
    return [covariance, null] if floored else [covariance], concentration, False


def _test(
    exits_of: Mapping[str, Sequence[Exit]],
    cells: Cells,
    stages: Sequence[Stage],
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    from scipy.special import chdtrc

    weighting, histories = weighting_for(sample.histories), sample.histories
    asked = [(stage, exits_of[stage.name]) for stage in stages]
    all_sums = [_risk_sums(weighting, stage.select(sample), cells, how.exact) for stage, _ in asked]
    passes = how.quantile_resamples if how.variance == "bootstrap" else cells.n_arms
    tests = sum(len(exits) for _, exits in asked)
    require_affordable(weighting, max(sums.cost for sums in all_sums), passes * tests)
    weights, (lone, notes) = weighting.observed(), lone_cells(histories, cells.arm)
    size = float(histories.overview.weight.sum() / histories.overview.subjects.sum())
    testable, rows = set(cells.arm) == set(cells.arm[~lone]), []
    for (stage, exits), sums in zip(asked, all_sums, strict=True):
        notes += (thin := truncation_notes(stage, sample))
        notes += uneven_weight_notes(weights, sums, how)
        notes += short_follow_up_notes(weights, stage, sample, pooled=True)
        plain = how.variance == "auto" and histories.censoring is None
        # Late entry leaves risk sets that Gray's variance was not derived for.
        late = stage.truncated and bool(np.isfinite(sums.spells.enter[sums.spells.opens]).any())
        classical = plain and not late and independent_visits(histories, sums.spells)
        for label, item in zip(stage.labels, exits, strict=True):
            kernel = Gray(ExitRates(sums, item.ends(sums.spells.to)))
            rates, concentration, few = kernel.exits.at(weights).observed, 0.0, False
            if late and not thin and arms_miss_exits(sums, item.ends(sums.spells.to)):
                text = (
                    f"A group has nobody at risk in {stage.title} while the others leave it, "
                    "before its late entrants arrive. Its incidence misses those exits, so the "
                    "test is biased. Start everyone's follow-up at a later wait, where every group "
                    "is at risk."
                )
                notes.append(Note(f"unseen exits from {stage.state}", text, whole_test=True))
            if not (testable and kernel.exits.wanted.any()):
                covariances = []
            elif classical:
                covariances = [kernel.classical_covariance(rates)]
            else:
                covariances, concentration, few = _covariances(
                    kernel, weights, rates, cells, how, runner
                )
            df, statistic = _statistic(kernel.scores(rates), covariances, size, concentration)
            rows.append((label, statistic, df, chdtrc(df, statistic)))
            if testable and df == 0 and (stage.expected or len(sums.lo)):
                text = f"Too few exits {item.title(stage)} happen while two groups are at risk."
                notes.append(item.note(stage, "nothing to test", text))
            elif few:
                text = (
                    f"A group expects fewer than {_ENOUGH_EVENTS} exits, so resampled or robust "
                    "errors alone can give a p-value that is far too small. Leave out variance "
                    "and n_resamples."
                )
                notes.append(Note("few exits", text, whole_test=True))
    columns = zip(("label", "statistic", "df", "p_value"), np.array(rows).T, strict=True)
    return Result([{"group": np.array(0), **dict(columns)}], notes + weights.notes())


def _statistic(
    score: Floats, covariances: Sequence[Floats], size: float, concentration: float
) -> tuple[int, float]:
    """Of the covariances of the highest rank, the one that gives the smallest statistic is used."""
    standards = (whitening(covariance, size) for covariance in covariances)
    tests = [(s.shape[1], float(np.square(score @ s).sum())) for s in standards if s.shape[1]]
    if not tests:
        return 0, math.nan
    df, statistic = max(tests, key=lambda test: (test[0], -test[1]))
    return df, as_chi_square(statistic, df, concentration)
