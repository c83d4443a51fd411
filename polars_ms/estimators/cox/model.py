"""The whole fit of one study: coefficients, baselines and tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_ms.engine.plan import estimate
from polars_ms.engine.workers import SERIAL, Workers
from polars_ms.errors import DataError, Note
from polars_ms.estimators.cox import ratios, storage, tables
from polars_ms.estimators.cox.fit import CoxStudy, GroupData, GroupFit
from polars_ms.estimators.cox.fitted import Fitted, Model, ProportionalityRow
from polars_ms.estimators.cox.formula import Formula
from polars_ms.estimators.cox.inputs import as_text, works_row_by_row
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.kernels.cox.fitting.inference import (
    at_risk,
    proportionality,
    score_covariance,
    time_scale,
)
from polars_ms.kernels.cox.fitting.likelihood import Transition
from polars_ms.kernels.cox.fitting.newton import Solution
from polars_ms.kernels.cox.prediction.hazards import Baseline
from polars_ms.kernels.cox.prediction.thin import few_spans, joined_spans
from polars_ms.stays.labels import fold
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch, each, in_turn, later, total


def plan_fit(frame: pl.LazyFrame, formula: Formula) -> pl.LazyFrame:
    """One row, which holds the fit as its file would. So it runs wherever an estimate does."""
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
        cox.study.groups.warn(ratios.null_notes(cox.layout, {0: found["status"]}) + notes)
        zero = stays.origins[0] if formula.clock == "calendar" else 0
        found["spans"][:, 1] = found["spans"][:, 1].clip(min=zero)  # A file holds no infinities.
        keys = cox.strata.select(as_text(pl.col(n), t) for n, t in cox.strata.schema.items())
        adjusters = ("weights", "cluster", "censoring")
        fit = Fitted(
            clock=formula.clock,
            ties=formula.ties,
            level=options.inference.level,
            penalty=formula.penalty,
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
        return pl.DataFrame({"model": [storage.encode(fit)]})

    return estimate(frame, formula.roles, {"model": pl.Binary()}, analyse)


def read_fit(result: pl.DataFrame, formula: Formula) -> Model:
    """From the collected plan."""
    if result.is_empty():
        raise DataError("There are no stays to fit a model to. Check the filters that made them.")
    fields = {**formula.covariates, **formula.strata}
    expressions = {
        formula.inputs[name]: item.expr
        for name, item in fields.items()
        if formula.inputs[name].source in ("computed", "replaced") and works_row_by_row(item.expr)
    }
    return Model(storage.decode(result.item()), expressions)


@dataclass(frozen=True, eq=False)
class _Solved:
    """A linked set of edges."""

    places: Ints
    solution: Solution
    at_risk: Mapping[int, Floats]  # For each of its edges.
    tests: Sequence[ProportionalityRow]
    notes: Sequence[Note]


def _solve(shared: tuple[GroupFit, Mapping[int, Transition]], members: Sequence[int]) -> _Solved:
    fit, transitions = shared
    layout = fit.data.layout
    counts = [later(partial(at_risk, transitions[number])) for number in members]
    scales = branch(lambda: each(time_scale, [transitions[number] for number in members]))
    places, solution, notes = fit.solve(transitions, members)
    tests = []
    for which, number in enumerate(members):
        names = [layout.terms[term].covariate for term in layout.edges[number].terms]
        if names:
            sets = [(n, np.flatnonzero(np.array(names, object) == n)) for n in sorted(set(names))]
            sets.append(("global", np.arange(len(names))))
            found = proportionality(solution, which, scales.get()[which], [own for _, own in sets])
            tests += [
                ProportionalityRow(number, name, statistic if df else None, df)
                for (name, _), (statistic, df) in zip(sets, found, strict=True)
            ]
    sizes = {number: own.get() for number, own in zip(members, counts, strict=True)}
    return _Solved(places, solution, sizes, tests, notes)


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
    fit, layout, runner = GroupFit(data), data.layout, runner or SERIAL
    shared = fit, fit.transitions(runner)
    sets = list(runner.map(_solve, shared, layout.linked(), label="Transitions", long=data.long))
    coefficients, status = np.zeros(layout.size), np.zeros(layout.size, np.intp)
    covariance = np.zeros((layout.size, layout.size))
    for own in sets:
        coefficients[own.places], status[own.places] = (
            own.solution.coefficients,
            own.solution.status,
        )
        covariance[np.ix_(own.places, own.places)] = own.solution.inverse
    if data.variance == "robust":  # One subject's transitions make their coefficients correlated.
        evaluations = [found for own in sets for found in own.solution.evaluations]
        places = [own.places[terms] for own in sets for terms in own.solution.places]
        scores = score_covariance(data.histories, evaluations, places, layout.size)
        covariance = covariance @ scores @ covariance
    (lone, cluster_notes), (last_seen, longest, first) = clusters.get(), followed.get()
    if not first:
        raise DataError("Every subject has the weight 0, so there is nothing to fit a model to.")
    baselines = {
        number: Baseline.of(own.solution, which, sizes, counted=data.variance == "model")
        for own in sets
        for which, (number, sizes) in enumerate(own.at_risk.items())
    }
    found = {
        "subjects": int(data.histories.overview.subjects.sum()),
        "coefficients": coefficients,
        "covariance": None if data.variance is None or lone[0] else covariance,
        "status": status,
        "baselines": [baselines[number] for number in sorted(baselines)],
        "tests": sorted((row for own in sets for row in own.tests), key=lambda row: row.edge),
        "initial": min(first) if len(first) == 1 else None,
        "last_seen": last_seen,
        "longest": longest,
        "spans": spans.get(),
    }
    notes = [*fit.notes, *(note for own in sets for note in own.notes)]
    return found, notes + cluster_notes * (data.variance is not None)
