"""Pseudo-values of occupation and length of stay, from the influence function."""

import numpy as np
import polars as pl

from polars_ms.engine.columns import FLOAT, TEXT
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.calendar.late_entry import has_late_entry, late_entry_notes
from polars_ms.estimators.calendar.length_of_stay import Areas, Horizon
from polars_ms.estimators.calendar.process import Process, Question, process_curves
from polars_ms.estimators.calendar.short_follow_up import short_kind_notes
from polars_ms.inference.influence import influence_at, require_affordable, size_of
from polars_ms.inference.results import Result
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.shortfall import shortfall_notes
from polars_ms.kernels.core.arrays import Floats, ratio, sum_by
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.curves import SmoothCurves
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.limits import require_few_rows
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import calendar_spells
from polars_ms.stays.columns import find_roles, select_stays
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph


def pseudo_values(
    frame: pl.LazyFrame, question: Question, horizon: Horizon | None, options: Options
) -> pl.LazyFrame:
    """At `options.inference.times`, or else over the horizon."""
    roles = find_roles(frame, options)
    times = (horizon.tau,) if horizon is not None else options.inference.times or ()
    columns = {"id": select_stays(frame, roles).collect_schema()["id"], "state": TEXT}
    columns |= {"time": FLOAT, "pseudo": FLOAT}
    if roles.cluster is not None:
        columns["cluster"] = roles.cluster.dtype

    def analyse(stays: Stays) -> pl.DataFrame:
        study, graph = Study(stays, options), stays.graph
        require_few_rows(int(stays.rows["first"].sum()) * len(question.labels(graph)) * len(times))
        process, table = Process.of(question, graph), SpellTable(study, calendar_spells(stays))
        work, asked = (_occupation, (process, times)) if horizon is None else (_length, (horizon,))
        jobs = [
            study.job(groups, work, *asked, graph, table.sample(groups))
            for groups in study.packs(together=True)
        ]
        firsts = np.flatnonzero(stays.rows["first"].to_numpy())
        argument = "times" if horizon is None else "tau"
        short = short_kind_notes(stays, firsts, {}, question, times[-1], argument)
        parts = study.groups.run(jobs, options, resamples=False, notes=short)
        values = pl.Series(
            np.concatenate([b["pseudo"] for b in parts], axis=None), nan_to_null=True
        )
        carried = [*roles.by, "id", *(["cluster"] if roles.cluster else [])]
        outputs = pl.DataFrame({"state": question.labels(graph)}).join(
            pl.DataFrame({"time": times}), how="cross", maintain_order="left_right"
        )
        subjects = stays.rows.filter("first").select(carried)
        table_of_all = subjects.join(outputs, how="cross", maintain_order="left_right")
        return table_of_all.with_columns(pseudo=values)

    return estimate(frame, roles, columns, analyse, question.named)


def _result(
    histories: Histories, estimates: Floats, influence: Floats, notes: list[Note]
) -> Result:
    """The estimate plus the total weight times the derivative by the subject's weight.

    Their weighted mean is then the estimate. A subject of weight 0 has none.
    """
    group, weight = histories.subject_group, histories.weight
    text = (
        "Some subjects enter late. Their pseudo-values still average to the estimate, but a "
        "regression on them is biased. Keep the subjects who are in view at one time, and start "
        "there."
    )
    notes += [Note("late entry", text, int(g)) for g in np.flatnonzero(has_late_entry(histories))]
    scale = ratio(sum_by(group, weight, histories.n_groups)[group], weight, np.nan)
    return Result(
        [{"group": group, "pseudo": estimates[group] + scale[:, None] * influence}], notes
    )


def _occupation(
    process: Process,
    times: tuple[float, ...],
    graph: Graph,
    sample: Sample,
    runner: Runner,
) -> Result:
    weighting, histories = weighting_for(sample.histories), sample.histories
    (curve_set,) = process_curves(weighting, sample, process, times[-1])
    curves, n_groups = curve_set.curves, histories.n_groups
    assert isinstance(curves, SmoothCurves)
    require_affordable(weighting, size_of([curves])[1], len(times) * curves.n_series)
    weights = weighting.observed()
    group, time = np.repeat(np.arange(n_groups), len(times)), np.tile(times, n_groups)
    slots = curves.grid.through(group, time + histories.tolerance)
    estimates = curves.values(weights)[slots, :, 0]
    estimates[
        (time > curve_set.end[group] + histories.tolerance) & ~curves.finished(weights)[group]
    ] = np.nan
    influence = np.hstack(list(influence_at(weights, curves, slots.reshape(n_groups, -1))))
    by_state = np.arange(influence.shape[1]).reshape(len(times), -1).T.ravel()
    notes = weights.notes() + extreme_weight_notes(weights, curves.risk_sums[0], times[-1])
    notes += late_entry_notes(sample, graph.names, times[-1]) + shortfall_notes(weights, times[-1])
    return _result(
        histories, estimates.reshape(n_groups, -1)[:, by_state], influence[:, by_state], notes
    )


def _length(horizon: Horizon, graph: Graph, sample: Sample, runner: Runner) -> Result:
    areas = Areas(horizon, graph, sample)
    weights, notes = areas.observed(1)
    estimates = areas.sums.values(weights)[:, :, 0]
    influence = np.hstack(
        [areas.sums.influence(weights, output) for output in range(estimates.shape[1])]
    )
    return _result(sample.histories, estimates, influence, notes)
