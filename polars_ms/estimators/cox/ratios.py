"""Hazard ratios as a table."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.columns import COUNT, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.estimators.cox.doubts import null_notes, shown_status
from polars_ms.estimators.cox.fit import CoxStudy, GroupData, GroupFit
from polars_ms.estimators.cox.formula import Formula
from polars_ms.estimators.cox.layout import Layout
from polars_ms.estimators.cox.results import Estimates, SetResult
from polars_ms.estimators.regression.table import COEFFICIENT, coefficient_columns
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.results import Arrays, Result
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.cox.fitting.likelihood import Transition
from polars_ms.kernels.regression.sandwich import sandwich
from polars_ms.kernels.regression.solver import Status
from polars_ms.stays.prepare import Stays
from polars_ms.totals import branch

KEYS = ("from_state", "to_state", "term")
COLUMNS = {**dict.fromkeys(KEYS, TEXT), **COEFFICIENT, "events": COUNT}


def hazard_ratios(frame: pl.LazyFrame, formula: Formula) -> pl.LazyFrame:
    if not formula.covariates:
        raise ValueError("covariates is empty, so there are no ratios. Name at least one.")

    def analyse(stays: Stays) -> pl.DataFrame:
        cox = CoxStudy(stays, formula)
        study, layout = cox.study, cox.layout
        if not layout.rows:
            return pl.DataFrame()
        jobs = [study.job(g, _ratios, cox.group(g)) for g in study.packs(together=False)]
        parts = study.groups.run(jobs, formula.options, resamples=False)
        statuses = {int(part["group"]): part.pop("status") for part in parts}
        study.groups.warn(null_notes(layout, statuses, formula.ties))
        return study.groups.table(parts, labels(layout))

    return estimate(frame, formula.roles, COLUMNS, analyse)


def _solve(shared: tuple[GroupFit, Mapping[int, Transition]], members: Sequence[int]) -> SetResult:
    """Only small arrays are returned, so that a set's large ones are freed at once."""
    group, transitions = shared
    data, (places, fit, notes) = group.data, group.solve(transitions, members)
    result = branch(partial(SetResult.of, data, members, places, fit, notes))
    covariance = fit.solution.inverse
    if data.robust:
        quick = fit.solution.well_conditioned
        covariance = sandwich(data.histories, fit.scores(), covariance, quick=quick)
    return result.get()._replace(variance=covariance.diagonal())


def _ratios(data: GroupData, runner: Runner) -> Result:
    clusters = branch(partial(lone_clusters, data.histories))
    group, layout = GroupFit(data), data.layout
    transitions = group.transitions(runner)
    sets = [own for own in data.linked() if any(layout.edges[number].places for number in own)]
    found = runner.map(_solve, (group, transitions), sets, label="Transitions", long=data.long)
    estimates, notes = Estimates.of(data, list(found), clusters.get())
    events = [int(transitions[number].exits.count.sum()) for number in range(len(layout.edges))]
    columns = ratio_columns(layout, estimates, events, data.level)
    keys = {"group": np.array(0), "label": np.arange(len(layout.rows)), "status": estimates.status}
    return Result([columns | keys], [*group.notes, *notes])


def labels(layout: Layout) -> pl.DataFrame:
    rows = [[*layout.move(layout.edges[edge]), term.name] for edge, term, _ in layout.rows]
    return label_table(KEYS, rows)


def ratio_columns(
    layout: Layout, estimates: Estimates, events: Sequence[int], level: float
) -> Arrays:
    places = np.array([place for _, _, place in layout.rows], np.intp)
    shown = shown_status(layout, estimates.status) == Status.FITTED
    logs = np.where(shown, estimates.coefficients[places], np.nan)
    errors = estimates.variance[places], estimates.degrees[places]
    counts = np.array([events[edge] for edge, _, _ in layout.rows], np.int64)
    return coefficient_columns(logs, *errors, level=level, ratios=True) | {"events": counts}
