"""The stratified, censoring-weighted log-rank test of waiting times."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import COUNT, FLOAT, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.comparisons.cells import ArmCells
from polars_ms.estimators.comparisons.score_tests import (
    ENOUGH_EVENTS,
    arm_sums,
    can_test,
    chi_square,
    compare_arms,
    expects_few,
    require_variance,
    resampled_covariance,
    robust_covariance,
    uneven_weight_notes,
)
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes
from polars_ms.estimators.waiting.stages import Stage, resolve, whole_stages
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.clusters import independent_visits, nested
from polars_ms.inference.influence import require_affordable
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import CensoringWeights, Weighting, Weights
from polars_ms.kernels.comparisons.log_rank import LogRank
from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import Roles
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each


def waiting_test(
    frame: pl.LazyFrame,
    visits: Visits,
    to: Sequence[str] | None,
    roles: Roles,
    options: Options,
) -> pl.LazyFrame:
    require_variance(options)
    resamples = resolve(options).variance == "bootstrap"

    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits)
        states = whole_stages(stays.graph, visits.states, to)
        labels = label_table(["state"], [[state.name] for state in states])
        test = partial(_test, resamples)
        return compare_arms(study, kinds, states, labels, test, options.inference)

    columns = {"state": TEXT, "statistic": FLOAT, "df": COUNT, "p_value": FLOAT}
    return estimate(frame, roles, columns, analyse, visits.named(to))


def _log_rank(
    weighting: Weighting, stage: Stage, cells: ArmCells, sample: Sample, exact: bool
) -> LogRank:
    sums = arm_sums(weighting, stage, cells, sample, exact)
    return LogRank(sums, stage.series(sums.spells.to) >= 0)


def _covariances(
    scores: LogRank,
    weights: Weights,
    cells: ArmCells,
    resamples: bool,
    how: Inference,
    runner: Runner,
) -> tuple[list[Floats], float, list[Note]]:
    """Those that `chi_square` chooses among.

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
        found.append(resampled_covariance(scores, sums, 2, cells, how, runner))
    if not resamples or (auto and histories.clustered):
        influence = partial(scores.influence, weights)
        covariance, concentration = robust_covariance(influence, weights, sums)
        concentration = concentration if auto and weighted and not resamples else 0.0
        found.append(covariance)
    null, expected = under_null.get()
    few_events = expects_few(expected)
    if auto:
        # Matching across arms rightly lowers the variance, so there the floor is a last resort.
        if few_events or nested(histories, cells.arm):
            found.append(null)
        if few_events and not histories.clustered:  # Small arms that separate escape the others.
            found.append(scores.event_covariance(weights))
        return found, concentration, []
    text = (
        f"A group expects fewer than {ENOUGH_EVENTS} exits, so variance={how.variance!r} can give "
        "a p-value that is far too small. Leave out variance."
    )
    return found, 0.0, [Note("few exits", text, whole_test=True)] if few_events else []


def _test(
    resamples: bool,
    cells: ArmCells,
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
    testable, lone_notes = can_test(histories, cells)

    def test(place: int) -> Result:
        stage, kernel, df, statistic, notes = stages[place], kernels[place], 0, math.nan, []
        if testable:
            extremes = branch(partial(uneven_weight_notes, weights, kernel.sums, how))
            short = branch(partial(short_follow_up_notes, weights, stage, sample, pooled=True))
            score = kernel.scores(weights)[:, 0]
            covariances, concentration, doubts = _covariances(
                kernel, weights, cells, resamples, how, runner
            )
            notes += extremes.get() + doubts + short.get()
            df, statistic = chi_square(score, covariances, concentration, histories)
            if df == 0 and (stage.expected or (sample.tally.state == stage.state).any()):
                text = f"In {stage.title}, too few events happen while two groups are at risk."
                notes.append(Note(f"nothing to test in {stage.state}", text, whole_test=True))
        row = {"group": 0, "label": stage.labels[0], "statistic": statistic, "df": df}
        row["p_value"] = chdtrc(df, statistic)
        return Result([{name: np.array(value) for name, value in row.items()}], notes)

    opening = Result(notes=lone_notes + weights.notes())
    return Result.joined([opening, *each(test, range(len(stages)))])
