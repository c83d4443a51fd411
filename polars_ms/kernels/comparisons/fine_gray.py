"""Fine and Gray's (1999) proportional model for the incidence of one exit, in linear time.

It is a Cox model, with Breslow's rule, in which a visit that ends by another exit at u stays at
risk. Its weight at t is then h(t) / h(u), where h is the chance of being in view. That separates,
so with r = exp(x b) the risk set's sums of r and r x, (slots, 1 + terms), are

    those of the visits still going on + h(t) * the running sum of r [1, x] / h(u) over other exits.

The information and the influences need, for each visit, the growth of the baseline while it is at
risk. After another exit that is a running sum from the end.

Where kinds of visit differ in entry or in the end of follow-up, each is a column of the sums, with
its own h.

With a censoring model, a visit also carries its censoring weight, up to its exit. Each time is
then scaled by one over the mean weight at risk, which keeps late times from dominating.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import Derivatives, Weights
from polars_ms.kernels.comparisons.exit_rates import ExitRates, sum_later
from polars_ms.kernels.core.arrays import Floats, Ints, previous, ratio, rows_of, sum_by
from polars_ms.kernels.cox.fitting.design import bounded_risk
from polars_ms.kernels.regression.sandwich import Backing, Contribution, find_backing
from polars_ms.kernels.regression.solver import Solution, Surface, maximise, screen, spans_of
from polars_ms.kernels.risk_sets.sums import RiskSums


class Risks(NamedTuple):
    """The model at some coefficients."""

    risk: Floats  # (spells,) r
    mean: Floats  # (slots, terms) Of x at risk.
    baseline: Floats  # (slots,) Its steps.


class FineGray:
    """The fit at one column of weights. `design` is (spells, terms), and constant along a visit.

    If `classical`, h is the Kaplan-Meier curve of censoring, and the grid must hold its times.
    Otherwise it is Y / S(t-), which also allows for late entry (Geskus 2011).
    """

    def __init__(self, exits: ExitRates, design: Floats, weights: Weights, classical: bool) -> None:
        self.exits, self.sums, self.grid = exits, exits.sums, exits.grid
        self.design, self.weights, self.classical = design, weights, classical
        self.rates = rates = exits.at(weights).observed
        present, at_risk = rates.present.sum(axis=1), rates.at_risk.sum(axis=1)
        if classical:
            self.lost = np.flatnonzero(self.sums.spells.to == CENSORED)
            lost = weights.sampling(self.sums.spells.row[self.lost])[:, 0]
            self.losing = ratio(sum_by(self.sums.hi[self.lost], lost, self.grid.size), present)
            self.in_view = previous(np.cumprod((1 - self.losing).clip(min=0)))[:, None]
        else:
            self.in_view = ratio(rates.at_risk, rates.before)  # (slots, kinds)
        leaving, wanted = weights.leaving(exits.rows)[:, 0], exits.wanted
        self.event, self.event_slot = exits.moved[wanted], exits.slot[wanted]
        self.other, self.other_slot = exits.moved[~wanted], exits.slot[~wanted]
        self.other_cell = self.other_slot * exits.n_arms + self.sums.column[self.other]
        sizes = leaving[wanted] * ratio(present, at_risk)[self.event_slot]
        self.event_share = ratio(sizes, sizes.sum(keepdims=True))
        self.events = sum_by(self.event_slot, self.event_share, self.grid.size)
        self.other_weight = ratio(leaving[~wanted], self.in_view.take(self.other_cell))
        self.observed = self.event_share @ rows_of(design, self.event)

    def _sums_of(self, features: Floats) -> RiskSums:
        sums = self.sums
        summands = replace(sums.summands, width=features.shape[1], column=None, features=features)
        return RiskSums(sums.weighting, self.grid, sums.spells, summands, (sums.lo, sums.hi))

    def _at(self, coefficients: Floats) -> Surface[Risks]:
        design = self.design
        risk = bounded_risk(design @ coefficients - self.observed @ coefficients)
        features = np.column_stack([risk, design * risk[:, None]])
        sums = self._sums_of(features).at_risk(self.weights)[..., 0]
        for column, values in enumerate(rows_of(features, self.other).T):
            sums[:, column] += self._departed(values).sum(axis=1)
        mean, baseline = ratio(sums[:, 1:], sums[:, :1]), ratio(self.events, sums[:, 0])
        moments, seen = (design.T * (risk * self._met(baseline))) @ design, self.events > 0
        value = self.event_share @ np.log(risk[self.event]) - self.events[seen] @ np.log(
            sums[seen, 0]
        )
        return Surface(
            coefficients,
            float(value),
            self.observed - self.events @ mean,
            moments - (mean.T * self.events) @ mean,
            moments.diagonal(),
            Risks(risk, mean, baseline),
        )

    def _met(self, steps: Floats) -> Floats:
        """The transpose of the risk sets: each spell's weighted sum of some steps (slots,)."""
        derivatives = self.weights.derivatives(self.sums.support, 1)
        slopes = np.repeat(steps[:, None, None], self.exits.n_arms, axis=1)
        self.sums.backward(self.weights, derivatives, slopes)
        met = derivatives.direct[:, 0]
        met[self.other] += self._after_exit(steps)
        return met

    def _by_cell(self, values: Floats) -> Floats:
        """From (other exits,) to (slots, kinds)."""
        return sum_by(self.other_cell, values, self.in_view.size).reshape(self.in_view.shape)

    def _departed(self, values: Floats) -> Floats:
        """(slots, kinds): the weighted sum of the values of the earlier other exits."""
        return self.in_view * previous(np.cumsum(self._by_cell(values * self.other_weight), axis=0))

    def _after_exit(self, steps: Floats) -> Floats:
        """For each other exit, the weighted sum of the later steps."""
        later = sum_later(self.grid, steps[:, None] * self.in_view)
        return self.other_weight * later.take(self.other_cell)

    def fit(self) -> Solution[Risks] | None:
        """None unless each term varies in the risk sets of the exits."""
        if not (self.design.shape[1] and self.events.any()):
            return None
        status = screen(start := self._at(np.zeros(self.design.shape[1])))
        if status.any():
            return None
        return maximise(self._at, start, spans_of(self.design), 1 / len(self.event), status)

    def scores(self, point: Risks) -> Floats:
        """(subjects, terms): the influences on the score."""
        return np.column_stack([self._on_score(point, k) for k in range(self.design.shape[1])])

    def backing(self, point: Risks, directions: Floats) -> Backing:
        histories, rows, (risk, mean, baseline) = (
            self.weights.histories,
            self.sums.spells.row,
            point,
        )

        def by_subject(rows: Ints, squares: Floats) -> list[Contribution]:
            sums = sum_by(histories.subject[rows], squares, len(histories.weight))
            return [Contribution.whole(sums)]

        def observed(own: Floats) -> list[Contribution]:
            gaps = rows_of(self.design, self.event) - rows_of(mean, self.event_slot)
            return by_subject(rows[self.event], np.square(self.event_share[:, None] * (gaps @ own)))

        def expected(own: Floats) -> list[Contribution]:
            squares, met = self.design @ own, self._met(baseline)
            for z, centre in zip(squares.T, (mean @ own).T, strict=True):
                z[:] = z * (z * met - 2 * self._met(baseline * centre)) + self._met(
                    baseline * centre**2
                )
            weight = self.weights.sampling(rows)[:, 0]
            return by_subject(rows, squares * (risk * weight / weight[self.event].sum())[:, None])

        return find_backing(histories, directions, observed, expected)

    def _on_score(self, point: Risks, term: int) -> Floats:
        weights, size, (risk, _, baseline) = self.weights, self.grid.size, point
        x, mean = self.design[:, term], point.mean[:, term]
        own = self.event_share * (x[self.event] - mean[self.event_slot])
        other = self._after_exit(baseline * mean) - x[self.other] * self._after_exit(baseline)
        other *= risk[self.other]
        derivatives = weights.derivatives(self.sums.support, 1)
        for spells, terms in ((self.event, own), (self.other, other)):
            self._add(derivatives, self.sums.spells.row[spells], terms)
        slopes = np.column_stack([baseline * mean, -baseline])[..., None]
        self._sums_of(np.column_stack([risk, risk * x])).backward(weights, derivatives, slopes)
        departed, marked = (self._departed(values[self.other]) for values in (risk, risk * x))
        by_log_view = baseline[:, None] * (mean[:, None] * departed - marked) - self._by_cell(other)
        if self.classical:
            return self._with_censoring(derivatives, by_log_view[:, 0])
        by_log_scale, rates = sum_by(self.event_slot, own, size)[:, None], self.rates
        by_present, by_at_risk = (
            np.repeat(ratio(by_log_scale, part.sum(axis=1, keepdims=True)), part.shape[1], axis=1)
            for part in (rates.present, rates.at_risk)
        )
        return self.exits.influence(
            weights,
            derivatives,
            rates,
            by_present=by_present,
            by_at_risk=ratio(by_log_view, rates.at_risk) - by_at_risk,
            by_log_before=-by_log_view,
        )

    @staticmethod
    def _add(derivatives: Derivatives, rows: Ints, terms: Floats) -> None:
        if len(rows):
            derivatives.add_leaving(Lookup.of(rows, np.ones((len(rows), 1)), terms[:, None]))

    def _with_censoring(self, derivatives: Derivatives, by_log_view: Floats) -> Floats:
        """Add the part of the censoring curve, in the form that Fine and Gray give it. There a
        censoring at c counts from c on, although the weights feel it only after c."""
        by_lost = -ratio(self.grid.sum_onward(by_log_view), self.rates.present[:, 0])
        rows = self.sums.spells.row[self.lost]
        terms = self.weights.sampling(rows)[:, 0] * by_lost[self.sums.hi[self.lost]]
        self._add(derivatives, rows, terms)
        self.sums.backward(self.weights, derivatives, (-by_lost * self.losing)[:, None, None])
        return derivatives.influence()[:, 0]
