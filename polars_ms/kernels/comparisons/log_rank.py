"""Log-rank scores: each arm's events, less its share of all events."""

from functools import partial

import numpy as np

from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Bools, Floats, ratio, rows_of, sum_by
from polars_ms.kernels.risk_sets.sums import RiskSums
from polars_ms.totals import total


class LogRank:
    """The columns of `sums` are the arms, and its segments the strata."""

    def __init__(self, sums: RiskSums, counted: Bools) -> None:
        self.sums, self.n_arms = sums, sums.summands.width
        self.moved = np.flatnonzero(counted)
        self.rows = sums.spells.row[self.moved]
        self.slot, self.arm = sums.hi[self.moved], sums.column[self.moved].astype(np.intp)

    def _count(self, weights: Weights) -> tuple[Floats, ...]:
        leaving, size = weights.leaving(self.rows), self.sums.grid.size
        return (
            self.sums.at_risk(weights),
            sum_by(self.slot, leaving, size),
            sum_by(self.arm, leaving, self.n_arms),
        )

    def _parts(self, weights: Weights) -> tuple[Floats, ...]:
        """The risk set (slots, batch), the arms' shares of it (slots, arms, batch), and the
        events' weight in each slot and in each arm."""
        if self.sums not in weights.memo:
            at_risk, events, observed = total(partial(self._count, weights))
            at_risk[at_risk < weights.histories.resolution] = 0
            whole = at_risk.sum(axis=1)
            weights.memo[self.sums] = whole, ratio(at_risk, whole[:, None]), events, observed
        return weights.memo[self.sums]

    def _observed_parts(self, weights: Weights) -> list[Floats]:
        return [part[..., 0] for part in self._parts(weights)[:3]]

    def __call__(self, subject_weights: Floats) -> Floats:
        return self.scores(self.sums.weighting.evaluate(subject_weights))

    def scores(self, weights: Weights) -> Floats:
        """(arms, batch)"""
        _, shares, events, observed = self._parts(weights)
        return np.asarray(observed - np.einsum("tab,tb->ab", shares, events))

    def expected_events(self, weights: Weights) -> Floats:
        """(arms,): counting each event once, whatever its weight."""
        return np.asarray(self._parts(weights)[1][self.slot, :, 0].sum(axis=0))

    def event_terms(self, weights: Weights) -> Floats:
        """(events, arms): the scores are the sum of these."""
        shares = rows_of(self._parts(weights)[1][..., 0], self.slot)
        return np.asarray(weights.leaving(self.rows) * (np.eye(self.n_arms)[self.arm] - shares))

    def share_covariance(self, weights: Weights) -> Floats:
        """(arms, arms): if each event fell to an arm by its share, whatever the event's weight."""
        shares = self._observed_parts(weights)[1]
        spread = sum_by(self.slot, weights.leaving(self.rows)[:, 0] ** 2, len(shares))
        return multinomial_covariance(shares, spread)

    def null_moments(self, weights: Weights) -> tuple[Floats, Floats]:
        """The scores' covariance (arms, arms), and each arm's effective number of events (arms,),
        if everyone at risk had the pooled hazard. With unit weights it is hypergeometric."""
        whole, shares, events = self._observed_parts(weights)
        squares = total(lambda: self.sums.at_risk(weights.squared())[..., 0])
        squares *= weights.histories.least_weight
        squares[shares == 0] = 0
        all_squares = squares.sum(axis=1)
        spread = ratio(events * (whole - events), whole**2 - all_squares).clip(0, 0.5)
        cross = (squares.T * spread) @ shares
        pooled = (shares.T * spread * all_squares) @ shares
        covariance = np.diag(spread @ squares) - cross - cross.T + pooled
        return covariance, (events * whole) @ ratio(shares**2, squares)

    def event_covariance(self, weights: Weights) -> Floats:
        """(arms, arms): from the squares of the events' own terms, with a correction for ties."""
        whole, _, tied = (part[self.slot] for part in self._observed_parts(weights))
        others, terms = whole - weights.leaving(self.rows)[:, 0], self.event_terms(weights)
        return total(lambda: np.asarray((terms.T * ratio(whole - tied, others).clip(0, 1)) @ terms))

    def influence(self, weights: Weights) -> Floats:
        """(subjects, arms)"""
        whole, shares, events, _ = self._parts(weights)
        derivatives = weights.derivatives(self.sums.support, self.n_arms)
        gains = np.eye(self.n_arms) - shares.swapaxes(1, 2)  # (slots, an event's arm, scores)
        cells, table = self.slot * self.n_arms + self.arm, gains.reshape(-1, self.n_arms)
        derivatives.add_leaving(Lookup(self.rows, weights.leaving(self.rows), table, cells))
        self.sums.backward(weights, derivatives, -ratio(events, whole)[:, None] * gains)
        return derivatives.influence()


def multinomial_covariance(shares: Floats, spread: Floats) -> Floats:
    """(arms, arms), of events that fall to the arms by `shares`, (slots, arms). `spread` is the sum
    of their squared sizes in each slot."""
    return np.asarray(np.diag(spread @ shares) - (shares.T * spread) @ shares)


def whitening(covariance: Floats, size: float) -> Floats:
    """(arms, rank): makes scores independent and standard. `size` is a typical weight."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-9 * max(values[-1], size**2)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))
