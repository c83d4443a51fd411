"""Pseudo-values of the time in a state, as the outcomes of a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from polars_ms.engine.study import Study
from polars_ms.errors import Note
from polars_ms.estimators.calendar.length_of_stay import Areas, Horizon
from polars_ms.estimators.calendar.process import Process, find_spells
from polars_ms.estimators.comparisons.adjusted.cohort import rows_at
from polars_ms.inference.influence import Sums
from polars_ms.kernels.censoring.weights import CensoringModel, Weights
from polars_ms.kernels.comparisons.landmark import Landmark
from polars_ms.kernels.core.arrays import Floats, Ints, ratio, rows_of, sum_by


def require_own_histories(horizon: Horizon) -> None:
    if horizon.question.given is not None and horizon.question.method == "markov":
        raise ValueError(
            "method='markov' borrows from subjects in other states, so it gives no outcome for "
            "each subject to adjust. Use 'titman' or 'landmark'."
        )


def spells_and_places(study: Study, horizon: Horizon) -> tuple[pl.DataFrame, Ints, list[Note]]:
    """As `find_spells`, with the row that each subject has at `s`."""
    question = horizon.question
    Process.of(question, study.stays.graph)  # Refuses an unknown state before any job starts.
    spells, starting, notes = find_spells(study, question)
    if question.given is None and question.s > study.stays.origins.to_numpy().min():
        starting = rows_at(study.stays, question.s)
    return spells, starting.astype(np.intp), notes.get()


class Outcome(NamedTuple):
    pseudo: Floats  # (members, batch)
    # (subjects, batch) Influences that move all of a group's values alike. Those outside a landmark
    # subset have some, through the censoring model, and the members' offset theirs.
    common: Floats


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The members' pseudo-values, found within each group. They average to its estimate.

    At a landmark s, the weight 1 / K(t-) has two parts. K(s) / K(t-) fills in a member's future,
    and belongs in the pseudo-value. 1 / K(s) says how many the member stands for, and is its weight
    in a model. Within the pseudo-value it would stretch the outcomes of the heavily censored.
    """

    sums: Sums
    members: Ints
    landmark: Landmark | None  # None if the members' own weights will do.

    @classmethod
    def of(cls, areas: Areas, members: Ints) -> Self:
        question, spells, model = areas.horizon.question, areas.sample.spells, areas.weighting
        if question.given is None or not isinstance(model, CensoringModel):
            return cls(areas.sums, members, None)
        rows = spells.row[np.isinf(spells.enter)]
        rows = rows[np.isin(model.histories.subject[rows], members)]
        return cls(areas.sums, members, Landmark(model, rows, question.s))

    def member_weights(self, weights: Weights) -> Floats:
        """(members, batch)"""
        if self.landmark is None:
            return rows_of(weights.subject_weights, self.members)
        return self.landmark.weights(weights)

    def influence(self, weights: Weights, terms: Floats) -> Floats:
        """(subjects, width), from each member's weight times an output's slope by it."""
        if self.landmark is None:
            return sum_by(self.members, terms, len(weights.subject_weights))
        return self.landmark.influence(weights, terms)

    def at(self, weights: Weights) -> Iterator[Outcome]:
        histories, estimates = weights.histories, np.nan_to_num(self.sums.values(weights))
        group, weight = histories.subject_group[self.members], self.member_weights(weights)
        share = ratio(weight, rows_of(sum_by(group, weight, histories.n_groups), group))
        for output in range(estimates.shape[1]):
            influence, own = self._influences(weights, output)
            own -= share * rows_of(sum_by(group, own, histories.n_groups), group)
            pseudo = rows_of(estimates[:, output], group) + ratio(own, share)
            yield Outcome(pseudo, influence - self.influence(weights, own))

    def _influences(self, weights: Weights, output: int) -> tuple[Floats, Floats]:
        """Everyone's, and the members' with K(s) held fixed."""
        derivatives = self.sums.derivatives(weights, output)
        if self.landmark is None:
            influence = derivatives.influence()
            return influence, rows_of(influence, self.members)
        # Every weight of a member has the factor 1 / K(s), so all its terms count through that.
        direct = sum_by(
            derivatives.support.subject, derivatives.direct, len(weights.subject_weights)
        )
        direct, influence = rows_of(direct, self.members), derivatives.influence()
        return influence, direct + rows_of(
            influence - self.influence(weights, direct), self.members
        )
