"""The likelihood for times that are rounded up to a lattice, such as whole days.

A state's exits are fitted together. On each day, exit k has a free rate a_k, and a spell has the
hazards h_k = r_k a_k, with the sum H. One who stays adds -H to the log likelihood. One who leaves
by k adds log(h_k / H) + log(1 - exp(-H)), as if exposed for an unknown part of the day.

The stayers' part is a sum over risk sets, as in any Cox model. The leavers' is found one by one.
The rates are profiled out: a day's rates meet no other day's, so their information D is a small
matrix for each slot. With B between rates and coefficients, M = D^-1 B is minus the slope of log a
by the coefficients, and does the job of the mean of x at risk. The information loses B' M.

The coefficients of the exits lie end to end. Arrays by leaver are (exits, leavers).
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np

from polars_ms.kernels.core.arrays import (
    Bools,
    Floats,
    Ints,
    ratio,
    rows_of,
    sparse_columns,
    sum_by,
)
from polars_ms.kernels.cox.fitting.exposure import Cover, Exposure
from polars_ms.kernels.cox.fitting.leavers import CERTAIN, NOBODY, exposed_share
from polars_ms.kernels.cox.fitting.likelihood import Transition
from polars_ms.totals import total

_MOST_STEPS = 100
_SETTLED = 1e-6  # In a log rate. That step is still taken, which squares the error.
_FLAT = 1e-13  # A gain for each event, where a coefficient has run away and taken a rate along.


class GroupedExits:
    """The transitions out of one state, which must share a grid."""

    def __init__(self, transitions: Sequence[Transition]) -> None:
        self.transitions, cover = transitions, transitions[0].cover
        self.grid, self.design = cover.grid, transitions[0].design
        exit_of = np.full(len(cover.hi), -1, np.int8)
        for k, transition in enumerate(transitions):
            exit_of[transition.moved] = k
        self.left = np.flatnonzero(exit_of >= 0)
        self.slot, self.exit = cover.hi.take(self.left), exit_of.take(self.left)
        weight = self.design.weight
        self.weight = np.ones(len(self.left)) if weight is None else weight.take(self.left)
        self.staying = Cover(self.grid, cover.lo, cover.hi - (exit_of >= 0))
        self.terms = [rows_of(own.design.columns, self.left)[:, 1:].copy() for own in transitions]
        ends = np.cumsum([0, *(own.shape[1] for own in self.terms)])
        self.blocks = [slice(*ends[k : k + 2]) for k in range(len(transitions))]
        self.size = int(ends[-1])

    @cached_property
    def events(self) -> Floats:
        """(slots, exits)"""
        return np.column_stack([own.exits.weight for own in self.transitions])

    @cached_property
    def n_staying(self) -> Floats:
        """(slots,), in this block."""
        lo, hi = self.staying.lo, self.staying.hi
        return self.grid.sum_covering(lo, hi, np.ones(len(lo)))

    def by_slot(self, values: Floats, columns: Floats) -> Floats:
        """The sum of the leavers' values times their columns."""
        each = np.arange(len(values) + 1, dtype=np.int32)
        return np.asarray(sparse_columns(values, self.slot, each, self.grid.size) @ columns)

    def at(self, coefficients: Floats) -> "GroupedEvaluation":
        return GroupedEvaluation(self, coefficients)


class _Day:
    """Some leavers' hazards, and the mean and variance of the part of the day that they spent.

    In a slot that is `emptied`, the rates' common scale has no finite value. These are the limits.
    """

    def __init__(
        self, risks: Floats, rates: Floats, slot: Ints, weight: Floats, emptied: Bools
    ) -> None:
        self.slot, self.weight, self.size = slot, weight, len(rates)
        self.hazards = risks * rates.T.take(slot, axis=1)
        self.total = self.hazards.sum(axis=0)
        self.part, self.doubt = exposed_share(self.total)
        self.certain = np.flatnonzero(emptied.take(slot))
        self.part[self.certain] = 1 / self.total[self.certain]
        self.doubt[self.certain] = self.part[self.certain] ** 2

    def rate_sums(self) -> tuple[Floats, Floats]:
        """By slot, the leavers' expected exits (slots, exits), and their part of D."""
        n, spent = len(self.hazards), self.weight * self.part
        expected = np.column_stack([sum_by(self.slot, spent * h, self.size) for h in self.hazards])
        information, unsure = (
            expected[:, :, None] * np.eye(n),
            self.weight * self.doubt * self.hazards,
        )
        for j, k in combinations_with_replacement(range(n), 2):
            information[:, j, k] -= sum_by(self.slot, unsure[j] * self.hazards[k], self.size)
            information[:, k, j] = information[:, j, k]
        return expected, information


class GroupedEvaluation:
    def __init__(self, exits: GroupedExits, coefficients: Floats) -> None:
        self.exits, self.coefficients = exits, coefficients
        pairs = zip(exits.transitions, exits.blocks, strict=True)
        risks = [own.relative_risk(coefficients[block]) for own, block in pairs]
        weight = exits.design.weight
        self._stayers = [
            Exposure(exits.staying, r if weight is None else r * weight) for r in risks
        ]
        self._risks = np.stack([risk.take(exits.left) for risk in risks])
        *self._sums, leaving, n_staying = total(self._risk_sums)
        self._staying = np.column_stack([own[:, 0] for own in self._sums]).clip(min=0)
        # If all leave, only the shares of the exits are known, and the rates are merely large.
        self._emptied = (n_staying == 0) | ~exits.events.any(axis=1)
        self.rates = self._find_rates(leaving)
        self._day = _Day(self._risks, self.rates, exits.slot, exits.weight, self._emptied)
        (_, by_rates), between, own = total(self._leavers_sums)
        self.log_likelihood = own - float((self.rates * self._staying)[~self._emptied].sum())
        for k, (block, sums) in enumerate(zip(exits.blocks, self._sums, strict=True)):
            between[:, k, block] += self._met[:, k, None] * sums[:, 1:]
        self.rate_inverse = np.linalg.inv(self._completed(by_rates, self.rates))
        self._between, self.mean = between, self.rate_inverse @ between

    @cached_property
    def _met(self) -> Floats:
        """(slots, exits): the rates that stayers meet."""
        return np.where(self._emptied[:, None], 0, self.rates)

    def _risk_sums(self) -> tuple[Floats, ...]:
        """The stayers' sums for each exit, the leavers' risk (slots, exits), and how many stay."""
        exits, size = self.exits, self.exits.grid.size
        pairs = zip(self._stayers, exits.transitions, strict=True)
        leaving = np.column_stack([sum_by(exits.slot, exits.weight * r, size) for r in self._risks])
        sums = (stayers.sums(own.design.columns) for stayers, own in pairs)
        return (*sums, leaving, exits.n_staying)

    def _completed(self, information: Floats, rates: Floats) -> Floats:
        """D, with the stayers' part, and made invertible where a rate is 0 or all leave."""
        events = self.exits.events
        own = np.where(self._emptied[:, None], 0, rates * self._staying) + (events == 0)
        fixed = ratio(events * self._emptied[:, None], np.sqrt(events.sum(axis=1, keepdims=True)))
        diagonal = (own + 1e-13 * events)[:, :, None] * np.eye(events.shape[1])
        return np.asarray(information + diagonal + fixed[:, :, None] * fixed[:, None])

    def _find_rates(self, leaving: Floats) -> Floats:
        """Newton's method in every slot at once, from those who leave being there half the day."""
        exits, staying, emptied = self.exits, self._staying, self._emptied[:, None]
        start = np.where(
            emptied,
            leaving / CERTAIN,
            staying + np.minimum(leaving / 2, staying + NOBODY * leaving),
        )
        rates, open_ = ratio(exits.events, start), exits.events.sum(axis=1) > 0
        for _ in range(_MOST_STEPS):
            expected, information = total(partial(self._rate_sums, rates, open_))
            score = exits.events - expected - np.where(emptied, 0, rates * staying)
            whole = self._completed(information, rates)
            step = np.linalg.solve(whole[open_], score[open_, :, None])[..., 0]
            longest = np.abs(step).max(axis=1, initial=0)
            rates[open_] *= np.exp(step / np.maximum(longest, 1)[:, None])
            gain = (step * score[open_]).sum(axis=1) / exits.events[open_].sum(axis=1)
            open_[open_] = (longest > _SETTLED) & (gain > _FLAT)
            if not open_.any():
                break
        return rates

    def _rate_sums(self, rates: Floats, open_: Bools) -> tuple[Floats, Floats]:
        exits, risks, slot, weight = self.exits, self._risks, self.exits.slot, self.exits.weight
        if (own := open_.take(exits.slot)).sum() < len(slot) / 2:
            risks, slot, weight = risks.compress(own, axis=1), slot[own], weight[own]
        return _Day(risks, rates, slot, weight, self._emptied).rate_sums()

    @cached_property
    def _marked(self) -> Floats:
        """(leavers, coefficients): h_k x for each exit in turn."""
        pairs = zip(self._day.hazards, self.exits.terms, strict=True)
        return np.hstack([hazard[:, None] * terms for hazard, terms in pairs])

    def _leavers_sums(self) -> tuple[tuple[Floats, Floats], Floats, float]:
        """Their parts of D, of B (slots, exits, coefficients), and of the log likelihood."""
        exits, day = self.exits, self._day
        unsure, spent = day.weight * day.doubt, exits.by_slot(day.weight * day.part, self._marked)
        between = np.stack([-exits.by_slot(unsure * h, self._marked) for h in day.hazards], axis=1)
        for k, block in enumerate(exits.blocks):
            between[:, k, block] += spent[:, block]
        own = np.take_along_axis(day.hazards, exits.exit[None].astype(np.intp), 0)[0]
        leaves = -np.expm1(-day.total)
        leaves[day.certain] = 1
        value = day.weight @ np.log(own / day.total * leaves)
        return day.rate_sums(), between, float(value)

    def derivatives(self, factor: Floats | float = 1.0) -> tuple[Floats, Floats, Floats]:
        """The score, the information and its size, with a factor for each time."""
        factors = np.ones(self.exits.grid.size) * factor
        expected, moments = total(partial(self._moments, factors))
        observed = np.concatenate([factors @ own.exits.terms for own in self.exits.transitions])
        between, mean = (
            x.reshape(self.rates.size, self.exits.size) for x in (self._between, self.mean)
        )
        information = moments - (between.T * factors.repeat(self.rates.shape[1])) @ mean
        return observed - expected, (information + information.T) / 2, moments.diagonal()

    def _moments(self, factors: Floats) -> tuple[Floats, Floats]:
        exits, day = self.exits, self._day
        weight, expected = day.weight * factors.take(exits.slot), np.zeros(exits.size)
        moments = -(self._marked.T * (weight * day.doubt)) @ self._marked
        for k, (block, own) in enumerate(zip(exits.blocks, exits.transitions, strict=True)):
            met = self._stayers[k].exposed(self._met[:, k] * factors)
            met[exits.left] += weight * day.part * day.hazards[k]
            expected[block] = (weighted := own.design.terms * met).sum(axis=1)
            moments[block, block] += weighted @ own.design.terms.T
        return expected, moments

    def influence(self, factor: Floats | float = 1.0) -> tuple[Ints, Floats]:
        """As `Evaluation.influence`. Each day, a spell's residual for exit k counts by its x less
        M_k, which reaches the other exits' coefficients too."""
        exits, day, factors = self.exits, self._day, np.ones(self.exits.grid.size) * factor
        subjects, bounds, run = exits.design.runs
        slot, influence = exits.slot, np.zeros((len(subjects), exits.size))
        leavers = np.zeros((len(slot), exits.size))
        for k, (block, transition) in enumerate(zip(exits.blocks, exits.transitions, strict=True)):
            stayers, rate = self._stayers[k], self._met[:, k] * factors
            influence += stayers.exposed_runs(rate[:, None] * self.mean[:, k], bounds)
            met = exits.staying.over_runs(stayers.exposed(rate), bounds)
            influence[:, block] -= (met @ transition.design.columns)[:, 1:]
            residual = (exits.exit == k) - day.part * day.hazards[k]
            leavers -= residual[:, None] * rows_of(self.mean[:, k], slot)
            leavers[:, block] += residual[:, None] * exits.terms[k]
        leavers *= (day.weight * factors.take(slot))[:, None]
        return subjects, influence + sum_by(run.take(exits.left), leavers, len(subjects))
