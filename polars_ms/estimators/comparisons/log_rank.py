"""The stratified, censoring-weighted log-rank test of waiting times."""

import math
from collections.abc import Sequence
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
from polars_ms.estimators.waiting.cancelling import with_needed_weights
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes
from polars_ms.estimators.waiting.stages import Stage, resolve, whole_stages
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.clusters import independent_visits, lone_cells, nested
from polars_ms.inference.influence import require_affordable
from polars_ms.inference.resampling.bootstrap import Bootstrap
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.small_samples import as_chi_square, unevenness, weight_moments
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import CensoringWeights, Weighting, Weights
from polars_ms.kernels.comparisons.log_rank import LogRank, whitening
from polars_ms.kernels.core.arrays import Floats, ratio
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands, exact_terms
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits, is_any
from polars_ms.stays.at_risk.visit_groups import label_visits
from polars_ms.stays.checks import is_missing
from polars_ms.stays.columns import Roles
from polars_ms.stays.findings import report
from polars_ms.stays.groups import distinct_rows
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each, total

_ENOUGH_EVENTS = 20


def waiting_test(
    frame: pl.LazyFrame,
    visits: Visits,
    to: Sequence[str] | None,
    roles: Roles,
    options: Options,
) -> pl.LazyFrame:
    how = options.inference
    if how.variance is None:
        raise ValueError("A test needs a variance. Leave out variance=None.")
    resamples = resolve(options).variance == "bootstrap"

    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits)
        states = whole_stages(stays.graph, visits.states, to)
        stages, labels = kinds.split(states, label_table(["state"], [[s.name] for s in states]))
        spells, levels = with_arms(stays, kinds.spells, stages)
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
            work = partial(with_needed_weights, partial(_test, cells, resamples), one_test=True)
            jobs.append(study.job(run, work, stages, sample, how))
        comparison.strata.warn(lacking)
        parts = study.groups.run(jobs if stages else [], options, resamples=resamples)
        return kinds.seen_only(comparison.strata.table(parts, labels))

    columns = {"state": TEXT, "statistic": FLOAT, "df": COUNT, "p_value": FLOAT}
    return estimate(frame, roles, columns, analyse, visits.named(to))


def with_arms(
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


def uneven_weight_notes(weights: Weights, sums: RiskSums, how: Inference) -> list[Note]:
    """The default test of groups has a floor under its variance, and so allows for them."""
    return [] if how.variance == "auto" else extreme_weight_notes(weights, sums)


def _log_rank(
    weighting: Weighting, stage: Stage, cells: Cells, sample: Sample, exact: bool
) -> LogRank:
    own = stage.select(sample)
    spells, tally = own.spells, own.tally
    moves = tally.take(stage.series(tally.to) >= 0)
    grid = Grid(cells.stratum[moves.segment], moves.time, int(cells.stratum.max()) + 1)
    arm = cells.arm[spells.segment] if spells.arm is None else spells.arm
    summands = Summands(cells.n_arms, arm, exact_terms=exact_terms(exact))
    sums = RiskSums(
        weighting, grid, replace(spells, segment=cells.stratum[spells.segment]), summands
    )
    return LogRank(sums, stage.series(spells.to) >= 0)


def _robust(scores: LogRank, weights: Weights) -> tuple[Floats, float]:
    """The covariance, and the mean concentration of the arms' influences."""
    covariance, fourth = weights.histories.over_units(
        partial(scores.influence, weights), lambda u: (u.T @ u, np.square(u * u).sum(axis=0))
    )
    varies = covariance.diagonal() > 0
    return covariance, float(ratio(fourth, covariance.diagonal() ** 2).sum() / max(varies.sum(), 1))


def _covariances(
    scores: LogRank, weights: Weights, cells: Cells, resamples: bool, how: Inference, runner: Runner
) -> tuple[list[Floats], float, list[Note]]:
    """Of those of the highest rank, the test uses the one that gives the smallest statistic.

    Resampled and robust variances vanish with an arm's events, which makes the test reject too
    often. So "auto" also takes the one under the null, which treats subjects as independent. The
    second result is the concentration that it allows for.
    """
    sums, histories, auto = scores.sums, weights.histories, how.variance == "auto"
    weighted = isinstance(weights, CensoringWeights)
    under_null = branch(partial(scores.null_moments, weights))
    if auto and not (weighted or resamples) and independent_visits(histories, sums.spells):
        return [under_null.get()[0]], 0.0, []
    found, concentration = [], 0.0
    if resamples:
        size, pools = (2 * sums.grid.size * cells.n_arms, sums.cost), cells.pools(histories)
        bootstrap = Bootstrap.of(scores, sums.weighting, size, how.seed, runner, pools)
        found.append(np.cov(bootstrap.draws(how.quantile_resamples)))
    if not resamples or (auto and histories.clustered):
        moments = branch(partial(weight_moments, weights, sums))
        covariance, concentration = _robust(scores, weights)
        uneven = float(unevenness(moments.get().sum(axis=1)))
        concentration *= uneven if auto and weighted and not resamples else 0
        found.append(covariance)
    null, expected = under_null.get()
    few_events = expected.min(initial=np.inf, where=expected > 0) < _ENOUGH_EVENTS
    if auto:
        # Matching across arms rightly lowers the variance, so there the floor is a last resort.
        if few_events or nested(histories, cells.arm):
            found.append(null)
        if few_events and not histories.clustered:  # Small arms that separate escape the others.
            found.append(scores.event_covariance(weights))
        return found, concentration, []
    text = (
        f"A group expects fewer than {_ENOUGH_EVENTS} exits, so variance={how.variance!r} can give "
        "a p-value that is far too small. Leave out variance."
    )
    return found, 0.0, [Note("few exits", text, whole_test=True)] if few_events else []


def _test(
    cells: Cells,
    resamples: bool,
    stages: Sequence[Stage],
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    from scipy.special import chdtrc

    weighting, histories = weighting_for(sample.histories), sample.histories
    kernels = [_log_rank(weighting, stage, cells, sample, how.exact) for stage in stages]
    passes = how.quantile_resamples * len(stages) if resamples else cells.n_arms
    require_affordable(weighting, max(kernel.sums.cost for kernel in kernels), passes)
    weights = weighting.observed()
    lone, lone_notes = lone_cells(histories, cells.arm)
    size = float(histories.overview.weight.sum() / histories.overview.subjects.sum())

    def test(place: int) -> Result:
        stage, kernel, df, statistic, notes = stages[place], kernels[place], 0, math.nan, []
        if set(cells.arm) == set(cells.arm[~lone]):
            extremes = branch(partial(uneven_weight_notes, weights, kernel.sums, how))
            short = branch(partial(short_follow_up_notes, weights, stage, sample, pooled=True))
            score = kernel.scores(weights)[:, 0]
            covariances, concentration, doubts = _covariances(
                kernel, weights, cells, resamples, how, runner
            )
            notes += extremes.get() + doubts + short.get()
            standards = (whitening(covariance, size) for covariance in covariances)
            if tests := [(s.shape[1], np.square(score @ s).sum()) for s in standards if s.shape[1]]:
                df, statistic = max(tests, key=lambda test: (test[0], -test[1]))
                statistic = as_chi_square(statistic, df, concentration)
            elif stage.expected or (sample.tally.state == stage.state).any():
                text = f"In {stage.title}, too few events happen while two groups are at risk."
                notes.append(Note(f"nothing to test in {stage.state}", text, whole_test=True))
        row = {"group": 0, "label": stage.labels[0], "statistic": statistic, "df": df}
        row["p_value"] = chdtrc(df, statistic)
        return Result([{name: np.array(value) for name, value in row.items()}], notes)

    opening = Result(notes=lone_notes + weights.notes())
    return Result.joined([opening, *each(test, range(len(stages)))])
