"""The Brier score of a model's predictions, weighted for censoring (Graf and others 1999)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_ms.codes import CENSORED
from polars_ms.engine.columns import FLOAT, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note, listed, suggestion
from polars_ms.estimators.cox.fitted import Fitted, Model
from polars_ms.estimators.cox.prediction.forecast import (
    DOUBTFUL,
    Forecaster,
    distinct,
    past_follow_up,
    warn_of_fit,
)
from polars_ms.estimators.cox.prediction.leaning import Leaning, judged, leaning_text
from polars_ms.estimators.cox.prediction.new_rows import Rows, find_inputs, warn_of_idle_wait
from polars_ms.inference.results import Result
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.weights import CensoringWeights, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, even_slices, ratio
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.sample import weighting_for
from polars_ms.options import Options
from polars_ms.stays.columns import Field, find_roles
from polars_ms.stays.covariates import NO_STATE
from polars_ms.stays.labels import composed
from polars_ms.stays.prepare import Stays

_COLUMNS = {"state": TEXT, "time": FLOAT, "brier": FLOAT, "null_brier": FLOAT}
_BATCH_CELLS = 2**24


def score(model: Model, frame: pl.LazyFrame, options: Options) -> pl.LazyFrame:
    fit, fields = model.fit, find_inputs(model, frame, "stays")
    roles, times = replace(find_roles(frame, options), covariates=fields), options.inference.times
    warn_of_idle_wait(fit, fields, options.waited)

    def analyse(stays: Stays) -> pl.DataFrame:
        study, codes = Study(stays, options), _model_states(fit, stays.graph.names)
        study.require_few_rows(len(fit.layout.states))
        rows = _first_rows(fit, stays, fields)
        warn_of_fit(fit, errors=False)
        subjects, jobs = np.append(0, np.cumsum(stays.rows["first"].to_numpy())), []
        for groups in study.packs(together=False):
            own = rows.take(slice(*subjects[study.bounds[[groups.start, groups.stop]]]))
            jobs.append(study.job(groups, _score, fit, study.histories(groups), codes, own, times))
        labels = label_table(["state"], [[name] for name in fit.layout.states])
        return study.groups.table(study.groups.run(jobs, options, resamples=False), labels)

    return estimate(frame, roles, _COLUMNS, analyse)


def _model_states(fit: Fitted, names: Sequence[str]) -> Ints:
    known = [composed(name) for name in fit.layout.states]
    if unseen := [name for name in names if composed(name) not in known]:
        hint = suggestion(unseen[0], known)
        raise DataError(f"stays: the fit has no state {listed(unseen)}. {hint}")
    return np.array([known.index(composed(name)) for name in names])


def _first_rows(fit: Fitted, stays: Stays, fields: Mapping[str, Field]) -> Rows:
    """A prediction may use only what was known when the subject came into view."""
    first = stays.rows.filter("first")
    unsaid = stays.roles.waited is None
    waited = pl.lit(0.0) if unsaid else pl.col("waited").cast(pl.Float64)
    given = pl.Series(stays.graph.names).gather(first["state"])
    table = first.select("id", *fields, given=given, s="start", waited=waited, unsaid=unsaid)
    fields = dict(fields)
    for place, item in enumerate(fit.covariates):
        if f"x_{place}" not in fields and item.name == "previous_state":
            fields[f"x_{place}"] = Field(pl.lit(NO_STATE), item.name, pl.String(), "stays")
            table = table.with_columns(pl.lit(NO_STATE).alias(f"x_{place}"))
    return Rows.of(fit, table, fields)


def _seen_at(weights: Weights, time: float) -> tuple[Ints, Floats]:
    """Each subject's state at a time, and weight there, which is 0 if the state is not known.

    Moves come before censoring, so one who is censored at that very time is still seen.
    """
    histories = weights.histories
    firsts = np.flatnonzero(histories.first)
    begun = np.add.reduceat(histories.start <= time + histories.tolerance, firsts, dtype=np.intp)
    rows = firsts + np.maximum(begun - 1, 0)
    stop, to = histories.stop[rows], histories.to[rows]
    absorbed = (to >= 0) & (stop <= time + histories.tolerance)
    seen = (begun > 0) & (absorbed | (stop >= time - histories.tolerance))
    weight = weights.sampling(rows)[:, 0] * seen
    if isinstance(weights, CensoringWeights):
        weight *= weights.inverse(weights.log_before(rows, np.minimum(stop, time)))
    return np.where(absorbed, to, histories.state[rows]), weight


def _errors(
    forecaster: Forecaster, rows: Rows, times: Floats, seen: Callable[[float], tuple[Ints, Floats]]
) -> tuple[Floats, Bools, Bools]:
    """(times, states): the weighted mean squared errors. Also, the times that are doubtful, and
    (times, states), whether the predictions lean on a state's thin times."""
    (firsts, kind), states = distinct(rows), np.eye(len(forecaster.fit.layout.states))
    own, errors = rows.take(firsts), np.empty((len(times), len(states)))
    unknown, leans, leaning = np.empty(len(times)), np.zeros_like(errors), Leaning(forecaster.fit)
    read = set() if forecaster.null else set(judged(len(times)))
    for part in even_slices(len(times), _BATCH_CELLS // (len(own) * len(states))):
        values = forecaster.values(own, times[part] - own.s[:, None])
        for place, chances in enumerate(values.swapaxes(0, 1), part.start):
            state, weight = seen(times[place])
            squares = (chances[kind, :-1] - states[state]) ** 2
            errors[place] = ratio(weight @ squares, np.array(weight.sum()), np.nan)
            unknown[place] = weight @ chances[kind, -1] / (weight.sum() or 1)
            if place in read:
                shares = leaning.of(own, times[place] - own.s[:, None], chances[:, None])
                leans[place] = weight @ shares[kind, 0] / (weight.sum() or 1)
    null, doubtful = past_follow_up(unknown, times > (forecaster.reach(own) + own.s).max())
    return np.where(null[:, None], np.nan, errors), doubtful, leans > DOUBTFUL


def _unseen_notes(
    histories: Histories, times: Floats, seen: Callable[[float], tuple[Ints, Floats]]
) -> list[Note]:
    """The weights fall short of the subjects once a stratum or state has nobody left in view."""
    if not len(times):
        return []
    begun = histories.start[histories.first] <= times[-1] + histories.tolerance
    share = 1 - seen(times[-1])[1].sum() / histories.weight[begun].sum()
    text = (
        f"At time {times[-1]:g}, nobody is still followed who could stand for {share:.0%} of the "
        "subjects, so the score is biased. Ask for earlier times."
    )
    return [Note("unseen", text)] if share > DOUBTFUL else []


def _score(
    fit: Fitted, histories: Histories, codes: Ints, rows: Rows, asked: Sequence[float], _: Runner
) -> Result:
    weighting, times, n_states = weighting_for(histories), np.array(asked), len(fit.layout.states)
    weights = weighting.observed()

    def seen(time: float) -> tuple[Ints, Floats]:
        state, weight = _seen_at(weights, time)
        return codes[state], weight

    errors, doubtful, leans = _errors(Forecaster(fit), rows, times, seen)
    plain = replace(rows, terms=np.zeros_like(rows.terms))
    scores = np.stack([errors, _errors(Forecaster(fit, null=True), plain, times, seen)[0]])
    notes = weights.notes()
    if doubtful.any():
        text = (
            f"By time {times[doubtful][0]:g}, over {DOUBTFUL:.0%} of the predictions lie in stays "
            "longer than any in the fit, which are counted as going on. Ask for earlier times."
        )
        notes.append(Note("past follow-up", text))
    # Past these stays' follow-up only the absorbed are seen, who cannot stand for the others.
    end = histories.overview.last_seen[0]
    last = (histories.stop >= end) & (histories.weight[histories.subject] > 0)
    if (histories.to[last] == CENSORED).any():
        scores[:, times > end + histories.tolerance] = np.nan
    notes += _unseen_notes(histories, times[~np.isnan(scores[0, :, 0])], seen)
    thin = np.asarray(leans[~np.isnan(scores[0, :, 0])].any(axis=0))
    if thin.any() and not doubtful.any():
        notes.append(Note("thin times", leaning_text(fit, "The predictions lean", thin)))
    columns = {"brier": scores[0].T.ravel(), "null_brier": scores[1].T.ravel()}
    keys = {"label": np.repeat(np.arange(n_states), len(times)), "time": np.tile(times, n_states)}
    return Result([{"group": np.array(0), **keys, **columns}], notes)
