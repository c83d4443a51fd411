"""Pseudo-values need every kind of subject to be followed to the end of the period."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_ms.codes import CENSORED
from polars_ms.engine.jobs import Groups
from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.calendar.process import Question
from polars_ms.kernels.censoring.shortfall import SHORTFALL
from polars_ms.kernels.comparisons.short_follow_up import MOST_BANDS, FollowUp, bands
from polars_ms.kernels.comparisons.unmodelled_censoring import Division
from polars_ms.kernels.core.arrays import Ints
from polars_ms.stays.columns import Field, is_categorical
from polars_ms.stays.groups import number_groups
from polars_ms.stays.prepare import Stays


@dataclass(frozen=True, eq=False)
class _Kinds:
    """One way to divide the subjects."""

    fields: Mapping[str, Field]
    code: Ints  # (subjects,)
    banded: bool = False
    by_design: bool = False

    def describe(self, rows: pl.DataFrame, subject: int) -> str:
        if not self.banded:
            return Groups(rows, self.fields).describe(subject)
        ((name, item),) = self.fields.items()
        values = rows[name].to_numpy()[self.code == self.code[subject]]
        return f"{item.name} from {values.min():g} to {values.max():g}"


def _kinds(rows: pl.DataFrame, stays: Stays, terms: Mapping[str, Field]) -> Iterator[_Kinds]:
    def numbered(fields: Mapping[str, Field]) -> Ints:
        return number_groups(rows, list(fields))[0].to_numpy().astype(np.intp)

    if strata := stays.roles.censoring_strata:
        yield _Kinds(strata, numbered(strata), by_design=True)
    for name, item in {**terms, **stays.roles.censoring_covariates}.items():
        if is_categorical(item.dtype) or rows[name].n_unique() <= MOST_BANDS:
            yield _Kinds({name: item}, numbered({name: item}))
        else:
            values = rows[name].cast(pl.Float64).to_numpy()
            if not (known := np.isfinite(values)).all():
                values = np.where(known, values, values[known].min())
            yield _Kinds({name: item}, bands(values), banded=True)


def first_divisions(
    study: Study, groups: slice, terms: Mapping[str, Field], question: Question
) -> list[Division]:
    """For a landmark: all subjects of some groups, by each term on their first row. For those who
    are not at the landmark it may be null."""
    stays, (first, last) = study.stays, study.bounds[[groups.start, groups.stop]]
    if question.given is None or not terms:
        return []
    rows = stays.rows[first:last].lazy().filter("first")
    kinds = _kinds(rows.select(*{**stays.roles.varying, **terms}).collect(), stays, terms)
    return [Division([item.name for item in own.fields.values()], own.code) for own in kinds]


def short_kind_notes(
    stays: Stays,
    places: Ints,
    terms: Mapping[str, Field],
    question: Question,
    tau: float,
    argument: str = "tau",
) -> list[Note]:
    """A note for each group in which a censoring stratum, or a level or band of a covariate, is
    followed too briefly. `places` has each subject's row on which those are read."""
    roles, origin = stays.roles, float(stays.origins.to_numpy().min())
    s = origin if question.given is None else question.s
    columns = [*terms, *roles.censoring_strata, *roles.censoring_covariates]
    if roles.weights is not None:
        places = places[stays.rows["weight"].to_numpy()[places] > 0]
    if not (columns and len(places) and s < tau):
        return []
    firsts = np.append(np.flatnonzero(stays.rows["first"].to_numpy()), len(stays.rows))
    lasts = firsts[np.searchsorted(firsts, places, "right")] - 1
    end, to = (stays.rows[name].to_numpy()[lasts] for name in ("stop", "to"))
    within = end < tau - stays.rounding.tolerance
    if not (censored := within & (to == CENSORED)).any():
        return []
    rows = stays.rows.select("group", *columns)[places]
    group = rows["group"].to_numpy().astype(np.intp)
    follow_up = FollowUp(group, np.where(within, end, tau).clip(min=s) - s, censored, tau - s)
    earliest, notes = np.full(len(stays.groups), np.inf), {}
    for kinds in _kinds(rows, stays, terms):
        ends_early = follow_up.cut_short(kinds.code, by_design=kinds.by_design)
        short = np.flatnonzero(ends_early & (end < earliest[group]))
        short = short[np.argsort(end[short], kind="stable")]
        for subject in short[np.unique(group[short], return_index=True)[1]].tolist():
            cell, earliest[group[subject]] = int(group[subject]), end[subject]
            text = (
                f"{argument}={tau:g} is past the end of follow-up, {end[subject]:g}, for those "
                f"with {kinds.describe(rows, subject)}. Their later course is taken from the "
                "others, which biases a model of pseudo-values. End the period by then, or leave "
                "them out."
            )
            notes[cell] = Note(SHORTFALL, text, cell)
    return [notes[cell] for cell in sorted(notes)]
