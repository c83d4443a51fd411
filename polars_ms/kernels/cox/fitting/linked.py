"""The likelihood of transitions that are fitted together, as the solver takes it.

Transitions are linked by shared coefficients, and under grouped ties by leaving one state. Most are
on their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import groupby
from typing import Literal, TypeAlias

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, sum_by
from polars_ms.kernels.cox.fitting.firth import penalty_slope
from polars_ms.kernels.cox.fitting.grouped import GroupedEvaluation, GroupedExits
from polars_ms.kernels.cox.fitting.likelihood import Evaluation, Transition
from polars_ms.kernels.regression.sandwich import Contribution
from polars_ms.kernels.regression.solver import Solution, Status, Surface, invert, maximise, screen
from polars_ms.kernels.regression.spread import Spread
from polars_ms.totals import each

FEWEST_EVENTS = 5
_TRACE = 1e-3
Penalty: TypeAlias = float | Literal["firth"]
Parts: TypeAlias = Sequence[Evaluation | GroupedEvaluation]


class Linked:
    """`places` has, for each transition, the coefficient of each of its terms. The likelihood is a
    sum of parts: transitions, or if `grouped`, the runs of them that leave one state."""

    def __init__(
        self,
        transitions: Sequence[Transition],
        places: Sequence[Ints],
        penalty: Penalty,
        *,
        grouped: bool,
    ) -> None:
        self.transitions, self.places, self.penalty = transitions, places, penalty
        self.size = max(int(own.max(initial=-1)) for own in places) + 1
        uses: list[list[Spread]] = [[] for _ in range(self.size)]
        self.outlying = np.zeros(self.size, bool)
        for transition, own in zip(transitions, places, strict=True):
            self.outlying[own] |= transition.design.spread.has_outlier
            for term, place in enumerate(own):
                uses[place].append(transition.design.spread.take(slice(term, term + 1)))
        spreads = [reduce(Spread.joined, own) for own in uses]
        self.variances = np.array([spread.variance[0] for spread in spreads])
        self.spans = np.array([spread.span[0] for spread in spreads])
        self.two_valued = np.array([spread.is_two_valued[0] for spread in spreads], bool)
        self.ridge = self.variances * (0 if penalty == "firth" else penalty)
        runs = groupby(range(len(places)), lambda k: transitions[k].grid if grouped else k)
        self.members = [list(run) for _, run in runs]  # For each part, its transitions.
        self.parts: Sequence[Transition | GroupedExits] = transitions
        if grouped:
            self.parts = [GroupedExits([transitions[k] for k in run]) for run in self.members]
        self.part_places = [np.concatenate([places[k] for k in run]) for run in self.members]

    def _plain(self, coefficients: Floats) -> Surface[Parts]:
        def evaluate(k: int) -> tuple[Evaluation | GroupedEvaluation, Floats, Floats, Floats]:
            found = self.parts[k].at(coefficients[self.part_places[k]])
            return found, *found.derivatives()

        score, size, information = (
            np.zeros(self.size),
            np.zeros(self.size),
            np.zeros((self.size,) * 2),
        )
        found = each(evaluate, range(len(self.parts)))
        for (_, slope, curvature, diagonal), own in zip(found, self.part_places, strict=True):
            np.add.at(score, own, slope)
            np.add.at(information, np.ix_(own, own), curvature)
            np.add.at(size, own, diagonal)
        parts = [own[0] for own in found]
        value = sum(part.log_likelihood for part in parts)
        return Surface(coefficients, value, score, information, size, parts)

    def _penalised(self, plain: Surface[Parts], wanted: Bools) -> Surface[Parts]:
        if self.penalty != "firth":
            pull = self.ridge * plain.coefficients
            return replace(
                plain,
                value=plain.value - float(pull @ plain.coefficients) / 2,
                score=plain.score - pull,
                information=plain.information + np.diag(self.ridge),
                size=plain.size + self.ridge,
            )
        inverse, kept = invert(plain.information, plain.size, wanted)
        if (kept != wanted).any():
            return replace(plain, value=-np.inf)

        def slope(k: int) -> Floats:
            found, own = plain.work[k], self.places[k]
            assert isinstance(found, Evaluation)
            return sum_by(own, penalty_slope(found, inverse[np.ix_(own, own)]), self.size)

        volume = np.linalg.slogdet(plain.information[np.ix_(wanted, wanted)])[1]
        score = plain.score + sum(each(slope, range(len(self.places))))
        return replace(plain, value=plain.value + volume / 2, score=score)

    def _too_few_events(self) -> Bools:
        """A coefficient counts the events of all transitions that share it."""
        events, needed = np.zeros(self.size), np.full(self.size, np.inf)
        for transition, own in zip(self.transitions, self.places, strict=True):
            events[own] += transition.exits.count.sum()
            needed[own] = np.minimum(needed[own], max(FEWEST_EVENTS, len(own) + 1))
        return np.asarray(events < (needed if self.penalty == 0 else 1))

    def _standing_in(self, null: Surface[Parts], status: Ints) -> Bools:
        """(coefficients,): those that take up the effect of another exit's, which was left out. If
        all leave in one step, only the differences between exits are known."""
        standing_in = np.zeros(self.size, bool)
        for place in np.flatnonzero(status == Status.COLLINEAR):
            inverse = invert(null.information, null.size, status == Status.FITTED)[0]
            shares = np.abs(inverse @ null.information[place]) * self.spans
            shares[np.concatenate([own for own in self.places if place in own])] = 0
            standing_in |= shares > _TRACE * self.spans[place]
        return standing_in

    def solve(self) -> "LinkedFit":
        null = self._plain(np.zeros(self.size))
        status = screen(null, self._too_few_events())
        if self.ridge.any():  # It tells collinear terms apart.
            status[status == Status.COLLINEAR] = Status.FITTED
        wanted = status == Status.FITTED
        exits = [transition.exits for transition in self.transitions]
        unit = sum(e.weight.sum() for e in exits) / max(sum(e.count.sum() for e in exits), 1) or 1

        def surface(coefficients: Floats) -> Surface[Parts]:
            return self._penalised(self._plain(coefficients), wanted)

        start = self._penalised(null, wanted)
        unit = unit if self.penalty == 0 else min(unit, 1)  # A penalty does not grow with weights.
        solution = maximise(surface, start, self.spans, unit, status)
        if len(self.parts) < len(self.transitions):
            solution.status[self._standing_in(null, status)] = Status.COLLINEAR
        sizes = [part.risk_set for part in null.work if isinstance(part, Evaluation)]
        return LinkedFit(self, solution, replace(null, work=()), sizes)


@dataclass(frozen=True, eq=False)
class LinkedFit:
    linked: Linked
    solution: Solution[Parts]
    null: Surface[Parts]  # Without the terms, or any penalty.
    _null_risk_sets: Sequence[Floats]

    @cached_property
    def evaluations(self) -> Sequence[Evaluation]:
        """Each transition's risk sets, from before the last tiny step."""
        surface = self.solution.surface
        found = [part for part in surface.work if isinstance(part, Evaluation)]
        return found or self._evaluate(surface.coefficients)

    @cached_property
    def null_risk_sets(self) -> Sequence[Floats]:
        """For each transition, S0 without covariates."""
        null = self.null.coefficients
        return self._null_risk_sets or [found.risk_set for found in self._evaluate(null)]

    def _evaluate(self, coefficients: Floats) -> list[Evaluation]:
        pairs = zip(self.linked.transitions, self.linked.places, strict=True)
        return each(lambda pair: pair[0].at(coefficients[pair[1]]), pairs)

    @cached_property
    def weight_scale(self) -> float:
        """Roughly, the robust variance over the model's."""
        exits = [transition.exits for transition in self.linked.transitions]
        return float(
            sum(e.squared_weight.sum() for e in exits) / (sum(e.weight.sum() for e in exits) or 1)
        )

    def part_of(self, which: int) -> tuple[Evaluation | GroupedEvaluation, int, slice]:
        """The part that holds a transition, which of its transitions that is, and its terms."""
        number, run = next(own for own in enumerate(self.linked.members) if which in own[1])
        start = sum(len(self.linked.places[k]) for k in run if k < which)
        own = slice(start, start + len(self.linked.places[which]))
        return self.solution.surface.work[number], run.index(which), own

    def scores(self) -> list[Contribution]:
        """The subjects' influences on the score."""
        pairs = zip(self.solution.surface.work, self.linked.part_places, strict=True)
        return [Contribution(places, part.influence) for part, places in pairs]
