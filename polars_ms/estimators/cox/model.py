"""The whole fit of one study: coefficients, baselines and tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_ms.engine.plan import estimate
from polars_ms.engine.workers import SERIAL, Workers
from polars_ms.errors import DataError, Note
from polars_ms.estimators.cox import storage, tables
from polars_ms.estimators.cox.doubts import null_notes
from polars_ms.estimators.cox.drift import drift_tests, even_weight
from polars_ms.estimators.cox.fit import CoxStudy, GroupData, GroupFit
from polars_ms.estimators.cox.fitted import Fitted, Model, ProportionalityRow, SetLikelihood
from polars_ms.estimators.cox.formula import Formula
from polars_ms.estimators.cox.inputs import as_text, works_row_by_row
from polars_ms.estimators.cox.results import Estimates, SetResult
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.cox.fitting.likelihood import Transition
from polars_ms.kernels.cox.fitting.linked import LinkedFit
from polars_ms.kernels.cox.fitting.proportionality import (
    Drift,
    at_risk,
    robust_variances,
    time_scale,
)
from polars_ms.kernels.cox.fitting.thin_terms import with_thin_allowed_for
from polars_ms.kernels.cox.prediction.baseline import Baseline
from polars_ms.kernels.cox.prediction.thin import few_spans, joined_spans
from polars_ms.kernels.regression.sandwich import Contribution, sandwich
from polars_ms.kernels.regression.solver import Status
from polars_ms.stays.labels import fold
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each, in_turn, later, total


def plan_fit(
    frame: pl.LazyFrame, formula: Formula, keep: Callable[[Fitted], bytes | None] = storage.encode
) -> pl.LazyFrame:
    """One row, which holds what `keep` makes of the fit. So it runs wherever an estimate does."""
    if formula.roles.by:
        raise TypeError(
            "A model is one fit, so cox() takes no by=. Use strata= for a baseline in each group, "
            "fit each group on its own, or use hazard_ratios(by=...)."
        )
    for item in formula.strata.values():
        if item.name in tables.BASELINE:
            raise ValueError(
                f"The {item} has the name of a result column. Rename it with .alias()."
            )

    def analyse(stays: Stays) -> pl.DataFrame:
        cox, options = CoxStudy(stays, formula), formula.options
        data = cox.group(slice(0, 1))
        aged = branch(partial(_aged_states, stays, data))
        if options.executor is None:
            found, notes = _fit(Workers(None, options.progress), data)
        else:
            workers = Workers(options.executor, options.progress)
            ((found, notes),) = workers.map(_fit, None, [data], label="Fit")
        del data  # The largest arrays are freed before the result is copied.
        nulls = null_notes(cox.layout, {0: found["estimates"].status}, formula.ties)
        cox.study.groups.warn(nulls + notes)
        zero = stays.origins[0] if formula.clock == "calendar" else 0
        found["spans"][:, 1] = found["spans"][:, 1].clip(min=zero)  # A file holds no infinities.
        keys = cox.strata.select(as_text(pl.col(n), t) for n, t in cox.strata.schema.items())
        adjusters = ("weights", "cluster", "censoring")
        fit = Fitted(
            clock=formula.clock,
            ties=formula.ties,
            level=options.inference.level,
            penalty=formula.penalty,
            variance=formula.variance,
            adjusted=[name for name in adjusters if getattr(options, name) is not None],
            layout=cox.layout,
            covariates=[formula.inputs[name] for name in formula.covariates],
            strata=[formula.inputs[name] for name in formula.strata],
            stratum_values=keys.rows() or [()],
            transient=stays.graph.transient,
            origin=stays.origins[0],
            tolerance=stays.rounding.tolerance,
            aged=aged.get(),
            **found,
        )
        return pl.DataFrame({"model": [keep(fit)]}, {"model": pl.Binary()})

    return estimate(frame, formula.roles, {"model": pl.Binary()}, analyse)


def model_of(fits: Sequence[Fitted], formula: Formula) -> Model:
    """From what the plan has kept: one fit, or none."""
    if not fits:
        raise DataError("There are no stays to fit a model to. Check the filters that made them.")
    expressions = {
        formula.inputs[name]: expr
        for name, expr in formula.expressions.items()
        if formula.inputs[name].source in ("computed", "replaced") and works_row_by_row(expr)
    }
    return Model(fits[0], expressions)


@dataclass(frozen=True, eq=False)
class _Solved:
    """A linked set of edges. Of its large arrays only the `scores` are kept."""

    result: SetResult
    inverse: Floats
    well_conditioned: bool
    covariance: Floats
    scores: Sequence[Contribution]
    baselines: Mapping[int, Baseline]  # For each of its edges.
    tests: Sequence[ProportionalityRow]
    dependent: bool
    likelihood: SetLikelihood


def _likelihood(fit: LinkedFit, members: Sequence[int]) -> SetLikelihood:
    df = np.isin(fit.solution.status, (Status.FITTED, Status.RUNAWAY, Status.UNSETTLED)).sum()
    value = sum(part.log_likelihood for part in fit.solution.surface.work)
    return SetLikelihood(members, int(df), value, fit.null.value)


def _solve(shared: tuple[GroupFit, Mapping[int, Transition]], members: Sequence[int]) -> _Solved:
    group, data, own = shared[0], shared[0].data, [shared[1][number] for number in members]
    counts = [later(partial(at_risk, transition)) for transition in own]
    scales = branch(lambda: each(lambda k: time_scale(own[k], counts[k]), range(len(own))))
    even = branch(lambda: each(partial(even_weight, data), own))
    places, fit, notes = group.solve(shared[1], members)
    result, counted = (
        branch(partial(SetResult.of, data, members, places, fit, notes)),
        data.variance == "model",
    )
    order = range(len(members))
    baselines = branch(
        lambda: each(lambda k: Baseline.of(fit, k, counts[k].get(), counted=counted), order)
    )
    tested = [k for k in order if len(fit.linked.places[k])]
    drifts = dict(each(lambda k: (members[k], Drift(fit, k, scales.get()[k])), tested))
    weights = dict(zip(members, even.get(), strict=True))
    robust = {n: drifts[n] for n in drifts if weights[n] is None and data.variance == "auto"}
    scores = [item.kept() for item in fit.scores()] if data.robust else []
    covariance, variances = fit.solution.inverse, list[Floats]()
    if data.robust:
        covariance, *variances = robust_variances(data.histories, fit, scores, [*robust.values()])
    tests = branch(
        partial(drift_tests, data, drifts, dict(zip(robust, variances, strict=True)), weights)
    )
    allowed = covariance
    if data.variance == "auto":
        allowed = with_thin_allowed_for(data.histories, fit, covariance)
    return _Solved(
        result.get()._replace(variance=covariance.diagonal()),
        fit.solution.inverse,
        fit.solution.well_conditioned,
        allowed,
        [item._replace(places=places[item.places]) for item in scores],
        dict(zip(members, baselines.get(), strict=True)),
        tests.get(),
        None in weights.values(),
        _likelihood(fit, members),
    )


def _covariance(data: GroupData, sets: Sequence[_Solved]) -> Floats:
    """One subject's transitions make the coefficients of different sets correlated."""
    covariance: Floats = np.zeros((data.layout.size, data.layout.size))
    blocks = [np.ix_(own.result.places, own.result.places) for own in sets]
    if data.robust and sum(len(own.result.places) > 0 for own in sets) > 1:
        for block, own in zip(blocks, sets, strict=True):
            covariance[block] = own.inverse
        scores, quick = (
            [s for own in sets for s in own.scores],
            all(s.well_conditioned for s in sets),
        )
        covariance = sandwich(data.histories, scores, covariance, quick=quick)
    for block, own in zip(blocks, sets, strict=True):
        covariance[block] = own.covariance
    return covariance


def _follow_up(data: GroupData) -> tuple[Floats, Floats, set[int]]:
    """`Fitted.last_seen` and `longest`, and the states that subjects begin in."""
    histories = data.histories
    last_seen = np.full(data.n_strata, -np.inf)
    longest = np.full((data.n_strata, len(data.layout.states)), -np.inf)
    for state, spells in data.spells.items():
        np.maximum.at(last_seen, spells.segment, histories.stop.take(spells.row))
        np.maximum.at(longest[:, state], spells.segment, spells.leave)
    first = histories.state[histories.first][histories.weight > 0]
    return last_seen, longest, set(np.flatnonzero(np.bincount(first)).tolist())


def _spans(data: GroupData) -> Floats:
    parts: list[Floats] = [np.empty((0, 3))]
    for state, spells in data.spells.items():
        parts.append(own := few_spans(spells.segment, spells.enter, spells.leave))
        own[:, 0] = own[:, 0] * len(data.layout.states) + state
    return joined_spans(*parts)


def _aged_states(stays: Stays, data: GroupData) -> list[int]:
    """`Fitted.aged`. It goes by the values of `waited`, so that their name does not matter."""
    if (waited := stays.roles.waited) is None:
        return []

    def survey() -> tuple[set[int], bool, bool]:
        states, shifted, late = set(), False, False
        for state, spells in data.spells.items():
            if (first := data.histories.first[spells.row]).any() and spells.shift is not None:
                states.add(state)
                shifted |= bool(np.abs(spells.shift[first]).max() > stays.rounding.tolerance)
                late |= bool(spells.enter[first].max() > 0)
        return states, shifted, late

    states, shifted, late = total(survey, in_turn(set.union, max, max))
    meant = late or (waited.is_column and fold(waited.name) == "start")
    return sorted(states) if meant and not shifted else []


def _fit(runner: Runner | None, data: GroupData) -> tuple[dict[str, Any], list[Note]]:
    """The fields of `Fitted` that come from the arrays."""
    clusters = branch(partial(lone_clusters, data.histories))
    followed = later(partial(_follow_up, data), in_turn(np.maximum, np.maximum, set.union))
    spans = later(partial(_spans, data), joined_spans)
    group, runner = GroupFit(data), runner or SERIAL
    shared = group, group.transitions(runner)
    sets = list(runner.map(_solve, shared, data.linked(), label="Transitions", long=data.long))
    last_seen, longest, first = followed.get()
    if not first:
        raise DataError("Every subject has the weight 0, so there is nothing to fit a model to.")
    estimates, notes = Estimates.of(data, [own.result for own in sets], clusters.get())
    covariance = _covariance(data, sets)
    baselines = {number: found for own in sets for number, found in own.baselines.items()}
    found = {
        "subjects": int(data.histories.overview.subjects.sum()),
        "estimates": estimates,
        "covariance": None if data.variance is None or clusters.get()[0][0] else covariance,
        "baselines": [baselines[number] for number in sorted(baselines)],
        "tests": sorted((row for own in sets for row in own.tests), key=lambda row: row.edge),
        "dependent": any(own.dependent for own in sets),
        "likelihoods": sorted(own.likelihood for own in sets),
        "initial": min(first) if len(first) == 1 else None,
        "last_seen": last_seen,
        "longest": longest,
        "spans": spans.get(),
    }
    return found, [*group.notes, *notes]
