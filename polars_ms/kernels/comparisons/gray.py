"""Gray's (1988) scores, which compare the arms' cumulative incidences of one exit.

In each arm let Y be the risk set, S the chance of no exit and F the incidence. Then h = Y / S(t-)
is how many would be in view if nobody left, and R = h (1 - F(t-)) how many of them have not had
the exit. The scores are log-rank scores with R in place of Y.

Censoring weights enter through the hazards alone. Y stays the plain count, so that a late wait
counts for as much as the data know of it, however large its weights are.
"""

import numpy as np

from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.exit_rates import ExitRates, Rates, sum_later
from polars_ms.kernels.comparisons.log_rank import multinomial_covariance
from polars_ms.kernels.core.arrays import Floats, previous, ratio, sum_by


def _quotient(numerator: Floats, denominator: Floats) -> Floats:
    """The pooled incidence can pass 1, so some denominators are negative."""
    return ratio(numerator * np.sign(denominator), np.abs(denominator))


class Gray:
    """The segments of the grid are the strata."""

    def __init__(self, exits: ExitRates) -> None:
        self.exits, self.grid, self.n_arms = exits, exits.grid, exits.n_arms

    def _parts(self, rates: Rates) -> tuple[Floats, Floats, Floats]:
        """h, R and the exits of interest, in the shape of the rates."""
        in_view = ratio(rates.present, rates.before)
        incidence = previous(self.grid.accumulate(rates.before * rates.wanted))
        # An arm that all have left says no more, even if others join it later.
        events = rates.present * rates.wanted * (rates.before > 0)
        return in_view, in_view * (1 - incidence).clip(min=0), events

    def __call__(self, subject_weights: Floats) -> Floats:
        return self.scores(self.exits.at(self.exits.sums.weighting.evaluate(subject_weights)))

    def scores(self, rates: Rates) -> Floats:
        """(arms,) or (arms, batch)"""
        _, spared, events = self._parts(rates)
        hazard = ratio(events.sum(axis=1, keepdims=True), spared.sum(axis=1, keepdims=True))
        return np.asarray((events - hazard * spared).sum(axis=0))

    def classical_covariance(self, rates: Rates) -> Floats:
        """(arms, arms): Gray's, under the null, for independent visits of weight 1.

        An arm's exits move the scores at once, by `effect`, and through its later R, by `later`.
        """
        in_view, _, events = self._parts(rates)
        whole, tied = in_view.sum(axis=1), events.sum(axis=1)
        step = ratio(tied, whole)
        spared = 1 - self.grid.accumulate(step)
        hazard = _quotient(step, spared + step)
        covariance = np.zeros((self.n_arms, self.n_arms))
        for arm, (present, _, wanted, leaving, before) in enumerate(
            np.stack(rates).transpose(2, 0, 1)
        ):
            own = in_view[:, arm]
            effect = in_view * ((np.arange(self.n_arms) == arm) - ratio(own, whole)[:, None])
            later = sum_later(self.grid, effect * hazard[:, None])
            by_other = ratio(spared, before * (1 - leaving))[:, None] * later
            by_wanted = effect + later - by_other
            others = np.round(present * (leaving - wanted))
            spread = ratio(step, own) * (1 - ratio(tied - 1, whole * before - 1) * (tied > 1.5))
            covariance += (by_wanted.T * spread) @ by_wanted
            spread = ratio(others, own**2) * (1 - ratio(others - 1, present - 1))
            covariance += (by_other.T * spread) @ by_other
        return covariance

    def null_moments(self, weights: Weights, rates: Rates) -> tuple[Floats, Floats]:
        """The covariance (arms, arms), and the arms' expected exits, if each exit of interest fell
        to an arm by its share of R. Unlike the robust one, it is not zero for an arm with none."""
        exits, spared = self.exits, self._parts(rates)[1]
        shares, slot = ratio(spared, spared.sum(axis=1, keepdims=True)), exits.slot[exits.wanted]
        scale = ratio(rates.present, rates.at_risk).take(exits.cell[exits.wanted] // 2)
        sizes = weights.leaving(exits.rows[exits.wanted])[:, 0] * scale
        spread, seen = (sum_by(slot, x, len(shares)) for x in (sizes**2, np.sign(sizes)))
        return multinomial_covariance(shares, spread), seen @ shares

    def influence(self, weights: Weights, rates: Rates) -> Floats:
        """(subjects, arms)"""
        in_view, spared, events = self._parts(rates)
        whole = spared.sum(axis=1, keepdims=True)
        shares, hazard = ratio(spared, whole), ratio(events.sum(axis=1, keepdims=True), whole)
        columns = []
        for arm in range(1, self.n_arms):
            by_events = ((np.arange(self.n_arms) == arm) - shares[:, [arm]]) * (rates.before > 0)
            by_spared = -hazard * by_events
            by_gain = sum_later(self.grid, -by_spared * in_view) * rates.before
            columns.append(
                self.exits.influence(
                    weights,
                    weights.derivatives(self.exits.sums.support, 1),
                    rates,
                    by_present=by_events * rates.wanted + by_spared * ratio(spared, rates.present),
                    by_wanted=by_events * rates.present + by_gain,
                    by_log_before=by_gain * rates.wanted - by_spared * spared,
                )
            )
        return np.column_stack([-np.sum(columns, axis=0), *columns])  # The scores add up to 0.
