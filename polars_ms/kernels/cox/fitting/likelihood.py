"""The partial likelihood of one transition, with its first two derivatives.

With r = exp(x b), let S0 and S1 be the sums of w r and w r x over a risk set, and D0 and D1 the
same over the exits at that time. All four are sums over subjects. The information is

    sum over times of (hazard * S2 - relief * D2), less the outer products of the means of x,

where S2 and D2 hold w r x x'. The hazard is what everyone at risk meets, and the relief is the part
that Efron's rule spares those who leave. In memory, the first term is taken spell by spell, as
X' diag(w r H) X with H the hazard that the spell has met, so no array of times by terms by terms is
needed. But H is known only once the sums are. On partitions that would take a second pass for each
step, and censoring weights change along a spell, so in those cases S2 and D2 are summed by time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import CensoringModel, Weighting, Weights
from polars_ms.kernels.core.arrays import (
    CACHED_CELLS,
    Floats,
    Ints,
    cross,
    even_slices,
    ratio,
    rows_of,
    sparse_columns,
    sum_by,
    with_entries,
)
from polars_ms.kernels.cox.fitting.design import SpellTerms
from polars_ms.kernels.cox.fitting.exposure import Cover, Exposure, unshared
from polars_ms.kernels.cox.fitting.ties import Ties
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands, exact_terms
from polars_ms.totals import Later, later, on_partitions, total


@dataclass(frozen=True, eq=False)
class ExitSums:
    """The exits of all blocks, by slot."""

    count: Ints
    weight: Floats
    squared_weight: Floats
    terms: Floats  # (slots, terms) The sum of w x.


class Transition:
    """The spells in one state, and which of them end in one move. Strata are the segments."""

    def __init__(
        self,
        weighting: Weighting,
        weights: Weights,
        design: SpellTerms,
        cover: Cover,
        moved: Ints,
        *,
        efron: bool,
        exact: bool,
    ) -> None:
        self.weighting, self.weights, self.design, self.cover = weighting, weights, design, cover
        self.grid, self.moved, self.slot = cover.grid, moved, cover.hi.take(moved)
        self.efron, self.exact = efron, exact
        self.censored = isinstance(weighting, CensoringModel)
        self.by_time = self.censored or on_partitions()
        self.leaving = weights.leaving(design.spells.row.take(moved))[:, 0]
        self._exits = later(self._count)
        # By slot, how many leave by any exit. None if no other exit happens at these times.
        self.all_exits: Later[Ints] | None = None

    @cached_property
    def movers(self) -> Floats:
        return rows_of(self.design.columns, self.moved)

    def _count(self) -> tuple[Ints, Floats, Floats]:
        size = self.grid.size
        sums = self.over_exits(self.leaving, self.movers)
        return np.bincount(self.slot, None, size), sum_by(self.slot, self.leaving**2, size), sums

    @cached_property
    def _by_slot(self) -> Any:
        each = np.arange(len(self.slot) + 1, dtype=np.int32)
        return sparse_columns(np.empty(len(self.slot)), self.slot, each, self.grid.size)

    def over_exits(self, values: Floats, columns: Floats) -> Floats:
        return np.asarray(with_entries(self._by_slot, values) @ columns)

    @cached_property
    def exits(self) -> ExitSums:
        count, squares, sums = self._exits.get()
        return ExitSums(count, sums[:, 0].copy(), squares, sums[:, 1:])

    @cached_property
    def ties(self) -> Ties | None:
        return Ties(self.exits.count) if self.efron and self.exits.count.max() > 1 else None

    def origin(self, coefficients: Floats) -> Floats | None:
        """The terms at which the relative risk is 1, unless they are the means."""
        if not self.design.is_extreme(coefficients):
            return None
        return ratio(self.exits.terms.sum(axis=0), self.exits.weight.sum(keepdims=True))

    def relative_risk(self, coefficients: Floats) -> Floats:
        return self.design.relative_risk(coefficients, self.origin(coefficients))

    def at(self, coefficients: Floats) -> "Evaluation":
        return Evaluation(self, coefficients)

    def weighted_sums(self, features: Floats) -> RiskSums:
        summands = Summands(features.shape[1], None, features, exact_terms(self.exact))
        covered = self.cover.lo.astype(np.intp), self.cover.hi.astype(np.intp)
        return RiskSums(self.weighting, self.grid, self.design.spells, summands, covered)


def _products(columns: Floats, first: int) -> Floats:
    """One row of the upper triangle of x x'."""
    return np.asarray(columns[:, first:] * columns[:, first, None])


class Evaluation:
    """A transition at given coefficients. Arrays by slot are 0 where there is no exit."""

    def __init__(self, transition: Transition, coefficients: Floats) -> None:
        self.transition, self.coefficients = transition, coefficients
        self._origin = transition.origin(coefficients)
        self._last_exposed: tuple[Floats | float, Floats] | None = None
        at_risk, leaving, log_risks = total(self._totals)
        weight, width = transition.exits.weight, len(coefficients) + 1
        happens = transition.exits.count > 0
        self.risk_set = np.maximum(at_risk[:, 0], leaving[:, 0])
        self._inverse = ratio(happens * 1.0, self.risk_set)
        self._products = at_risk[:, width:].copy(), leaving[:, width:].copy()
        self.mean = at_risk[:, 1:width] * self._inverse[:, None]
        self.hazard, self.relief = weight * self._inverse, None
        logs = np.log(np.where(happens, self.risk_set, 1))
        # Every other array by slot and term mixes S1 / S0 with D1 / S0, by a factor for each. One
        # mix is the exits' weight times the mean of x that they see. The pulls go with the hazard
        # and the relief, and times the same two means give the information's outer products.
        self._means: list[Floats] = [self.mean]
        self._expected: list[Floats] = [weight]
        self._pulls: list[list[Floats]] = [[weight]]
        self.tied: Floats | None = None  # D0 and D1, over S0.
        if transition.ties is not None:
            self.tied = leaving[:, :width] * self._inverse[:, None]
            tied = transition.ties.means(self.tied[:, 0].copy())
            logs -= tied.log_u
            self.hazard, self.relief = self.hazard * tied.u, self.hazard * tied.fu
            self._means.append(np.ascontiguousarray(self.tied[:, 1:]))
            self._expected, mixed = [weight * tied.u, -weight * tied.fu], -weight * tied.fuu
            self._pulls = [[weight * tied.uu, mixed], [mixed, weight * tied.ffuu]]
        self.log_likelihood = float(log_risks - (weight * logs).sum())

    def _mixed(self, factors: Sequence[Floats], scale: Floats | float) -> Floats:
        parts = [(f * scale)[:, None] * x for f, x in zip(factors, self._means, strict=True)]
        return sum(parts[1:], parts[0])

    def score(self, factor: Floats | float = 1.0) -> Floats:
        """(terms,), with a factor for each time."""
        score = (np.ones(len(self.mean)) * factor) @ self.transition.exits.terms
        for own, mean in zip(self._expected, self._means, strict=True):
            score -= (own * factor) @ mean
        return np.asarray(score)

    def score_by_slot(self) -> Floats:
        return self.transition.exits.terms - self._mixed(self._expected, 1.0)

    @cached_property
    def risk(self) -> Floats:
        return self.transition.design.relative_risk(self.coefficients, self._origin)

    @cached_property
    def leaving_risk(self) -> Floats:
        return self.transition.leaving * self.risk.take(self.transition.moved)

    @cached_property
    def _exposure(self) -> Exposure:
        weight = self.transition.design.weight
        return Exposure(self.transition.cover, self.risk if weight is None else self.risk * weight)

    def _totals(self) -> tuple[Floats, Floats, float]:
        logs = np.log(self.risk.take(self.transition.moved))
        return *self._sums(), float((self.transition.leaving * logs).sum())

    def _sums(self) -> tuple[Floats, Floats]:
        """S and D, (slots, width): for 1 and x, and if they are summed by time, for x x'."""
        transition, columns = self.transition, self.transition.design.columns
        if not transition.by_time:
            at_risk, size = self._exposure.sums(columns), transition.grid.size
            if transition.ties is None:
                return at_risk, sum_by(transition.slot, self.leaving_risk[:, None], size)
            return at_risk, transition.over_exits(self.leaving_risk, transition.movers)
        rows, movers = range(columns.shape[1]), transition.movers
        movers = np.hstack([_products(movers, row) for row in rows])
        if transition.censored:
            features = np.hstack([_products(columns, row) for row in rows])
            features *= self.risk[:, None]
            sums = transition.weighted_sums(features).at_risk(unshared(transition.weights))[..., 0]
        else:
            sums = np.hstack([self._exposure.sums(_products(columns, row)) for row in rows])
        return sums, transition.over_exits(self.leaving_risk, movers)

    def _exposed(self, factor: Floats | float) -> Floats:
        """(spells,): w r H before any relief. The information and the influence both need it."""
        if (last := self._last_exposed) is None or last[0] is not factor:
            self._last_exposed = last = factor, self._exposure.exposed(self.hazard * factor)
        return last[1]

    def met(self, factor: Floats | float = 1.0) -> Floats:
        """(spells,): w r H."""
        met = self._exposed(factor)
        if self.relief is not None:
            met = met.copy()
            spared = (self.relief * factor).take(self.transition.slot)
            met[self.transition.moved] -= self.leaving_risk * spared
        return met

    def met_times_mean(self) -> Floats:
        """(spells, terms): as `met`, with each time's hazard times its mean of x."""
        pulls = [self._mixed(pull, self._inverse) for pull in self._pulls]
        met = self._exposure.exposed(pulls[0])
        if self.relief is not None:
            spared = rows_of(pulls[1], self.transition.slot)
            met[self.transition.moved] += self.leaving_risk[:, None] * spared
        return met

    def _moments(self, factor: Floats | float = 1.0) -> Floats:
        """(terms, terms): the first part of the information, with a factor for each time."""
        n_terms = len(self.coefficients)
        moments = np.zeros((n_terms, n_terms))
        if self.transition.by_time:
            upper = (self.hazard * factor) @ self._products[0]
            if self.relief is not None:
                upper -= (self.relief * factor) @ self._products[1]
            left, right = np.triu_indices(n_terms)
            moments[left, right] = moments[right, left] = upper
            return moments
        met, terms = self.met(factor), self.transition.design.terms
        for part in even_slices(len(met), CACHED_CELLS // (2 * n_terms + 1)):
            moments += (terms[:, part] * met[part]) @ terms[:, part].T
        return moments

    def derivatives(self, factor: Floats | float = 1.0) -> tuple[Floats, Floats, Floats]:
        """The score, the information and its size, with a factor for each time."""
        information = moments = self._moments(factor)
        for pull, mean in zip(self._pulls, self._means, strict=True):
            information = information - cross(self._mixed(pull, factor), mean)
        return self.score(factor), (information + information.T) / 2, moments.diagonal()

    @cached_property
    def _own_scores(self) -> Floats:
        """(exits, terms): what each adds to the score by leaving, for a weight of 1."""
        transition, movers = self.transition, self.transition.movers[:, 1:]
        share = ratio(np.ones(1), transition.exits.weight)
        own = movers - rows_of(self._mixed(self._expected, share), transition.slot)
        if self.relief is not None:
            spared = self.relief.take(transition.slot)[:, None] * movers
            spared += rows_of(self._mixed(self._pulls[1], self._inverse), transition.slot)
            own += spared * self.risk.take(transition.moved)[:, None]
        return own

    def influence(self, factor: Floats | float = 1.0) -> tuple[Ints, Floats]:
        """The subjects who visit the state, and (subjects, terms): each one's weight times the
        score's slope by it.

        An exit counts by its x less the mean, and a spell at risk by minus the same at each time,
        times its hazard. With a censoring model, both also count through the fitted weights.
        """
        transition, design, own = self.transition, self.transition.design, self._own_scores
        hazard, pull = self.hazard * factor, self._mixed(self._pulls[0], self._inverse * factor)
        if isinstance(factor, np.ndarray):
            own = own * factor.take(transition.slot)[:, None]
        if transition.censored:
            return self._influence_through_weights(own, pull, hazard)
        subjects, bounds, run = design.runs
        adding = transition.cover.over_runs(self._exposed(factor), bounds)
        influence = self._exposure.exposed_runs(pull, bounds)
        influence -= (adding @ design.columns)[:, 1:]
        whose = run.take(transition.moved), np.arange(len(own) + 1, dtype=np.int32)
        influence += sparse_columns(transition.leaving, *whose, len(subjects)) @ own
        return subjects, influence

    def _influence_through_weights(
        self, own: Floats, pull: Floats, hazard: Floats
    ) -> tuple[Ints, Floats]:
        transition, design, n_terms = self.transition, self.transition.design, own.shape[1]
        weights = unshared(transition.weights)
        sums = transition.weighted_sums(design.columns * self.risk[:, None])
        derivatives = weights.derivatives(sums.support, n_terms)
        rows = design.spells.row.take(transition.moved)
        derivatives.add_leaving(Lookup.of(rows, transition.leaving[:, None], own))
        by_sums = [pull[:, None], -hazard[:, None, None] * np.eye(n_terms)]
        sums.backward(weights, derivatives, np.concatenate(by_sums, axis=1))
        influence = derivatives.influence()
        return np.arange(len(influence)), influence
