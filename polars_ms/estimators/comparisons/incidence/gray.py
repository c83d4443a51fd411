"""Gray's test that groups have the same cumulative incidence of an exit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import COUNT, FLOAT, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.comparisons.cells import ArmCells
from polars_ms.estimators.comparisons.incidence.exits import Exit, ExitSets, find_exits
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
from polars_ms.estimators.waiting.stages import Stage, resolve
from polars_ms.estimators.waiting.truncation import truncation_notes
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.clusters import independent_visits, nested
from polars_ms.inference.influence import require_affordable
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.exit_rates import ExitRates, Rates
from polars_ms.kernels.comparisons.gray import Gray
from polars_ms.kernels.comparisons.late_entry import arms_miss_exits
from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.risk_sets.sums import RiskSums
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.limits import require_few
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import Roles
from polars_ms.stays.prepare import Stays

MAX_CELLS, MAX_PRODUCTS = 5 * 10**7, 10**9


def incidence_test(
    frame: pl.LazyFrame, visits: Visits, to: ExitSets, roles: Roles, options: Options
) -> pl.LazyFrame:
    require_variance(options)
    how = resolve(options)

    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits)
        states, exits_of = [], {}
        names: list[list[str | None]] = []
        for stage, exits in find_exits(stays.graph, visits.states, to):
            states.append(replace(stage, labels=range(len(names), len(names) + len(exits))))
            names += [[stage.name, item.name] for item in exits]
            exits_of[stage.name] = exits
        labels = label_table(["state", "to_state"], names)
        return compare_arms(study, kinds, states, labels, partial(_test, exits_of), how)

    columns = {"state": TEXT, "to_state": TEXT, "statistic": FLOAT, "df": COUNT, "p_value": FLOAT}
    return estimate(frame, roles, columns, analyse, visits.states)


def _require_few_times(sums: RiskSums, n_arms: int) -> None:
    remedy = "Compare fewer groups, or round start and stop to whole days."
    require_few(sums.grid.size * n_arms, MAX_CELLS, "exit times in all groups", remedy)
    require_few(sums.grid.size * n_arms**2, MAX_PRODUCTS, "exit times in all pairs", remedy)


def _covariances(
    kernel: Gray, weights: Weights, rates: Rates, cells: ArmCells, how: Inference, runner: Runner
) -> tuple[list[Floats], float, bool]:
    """Without Gray's own variance. Also the concentration that the statistic allows for, and
    whether an arm expects few exits, with no variance under the null as a floor."""
    sums, histories = kernel.exits.sums, weights.histories
    null, expected = kernel.null_moments(weights, rates)
    few = expects_few(expected)
    if how.variance == "bootstrap":
        return [resampled_covariance(kernel, sums, 12, cells, how, runner)], 0.0, few
    influence = partial(kernel.influence, weights, rates)
    covariance, concentration = robust_covariance(influence, weights, sums)
    if how.variance == "robust":
        return [covariance], 0.0, few
    # A sample mostly misses the largest censoring weights, so there too the robust variance is
    # small. But matching across arms rightly lowers it.
    floored = few or (histories.censoring is not None and nested(histories, cells.arm))
    return [covariance, null] if floored else [covariance], concentration, False


def _test(
    exits_of: Mapping[str, Sequence[Exit]],
    cells: ArmCells,
    stages: Sequence[Stage],
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    from scipy.special import chdtrc

    weighting, histories = weighting_for(sample.histories), sample.histories
    asked = [(stage, exits_of[stage.name]) for stage in stages]
    all_sums = [arm_sums(weighting, stage, cells, sample, how.exact) for stage in stages]
    for sums in all_sums:
        _require_few_times(sums, cells.n_arms)
    passes = how.quantile_resamples if how.variance == "bootstrap" else cells.n_arms
    tests = sum(len(exits) for _, exits in asked)
    require_affordable(weighting, max(sums.cost for sums in all_sums), passes * tests)
    weights, rows = weighting.observed(), []
    testable, notes = can_test(histories, cells)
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
            df, statistic = chi_square(kernel.scores(rates), covariances, concentration, histories)
            rows.append((label, statistic, df, chdtrc(df, statistic)))
            if testable and df == 0 and (stage.expected or len(sums.lo)):
                text = f"Too few exits {item.title(stage)} happen while two groups are at risk."
                notes.append(item.note(stage, "nothing to test", text))
            elif few:
                text = (
                    f"A group expects fewer than {ENOUGH_EVENTS} exits, so resampled or robust "
                    "errors alone can give a p-value that is far too small. Leave out variance "
                    "and n_resamples."
                )
                notes.append(Note("few exits", text, whole_test=True))
    columns = zip(("label", "statistic", "df", "p_value"), np.array(rows).T, strict=True)
    return Result([{"group": np.array(0), **dict(columns)}], notes + weights.notes())
