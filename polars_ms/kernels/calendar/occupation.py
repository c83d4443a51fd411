"""The Aalen-Johansen estimator of the distribution over states, with its errors."""

import numpy as np

from polars_ms.kernels.calendar.product_integral import ProductIntegral
from polars_ms.kernels.calendar.variances import markov_variance, robust_variance
from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import Derivatives, Weights
from polars_ms.kernels.core.arrays import Floats, ratio, rows_of, sum_by
from polars_ms.kernels.core.scan import scan
from polars_ms.kernels.curves import ClosedForm


class Occupation(ProductIntegral):
    exact_slots = 200_000

    def backward(self, weights: Weights, derivatives: Derivatives, slopes: Floats) -> None:
        """An output is linear in p, so mass that is in state j at t has a worth: what it adds to
        the output from then on, (slots, states, outputs). A move from j to k shifts the share
        p_j / Y_j of all mass, and so gains that times the difference in worth."""
        at_risk, hazard, whole, occupied = self.estimate(weights)
        batch, outputs, n = weights.subject_weights.shape[1], slopes.shape[2], self.n_states
        # worth[t] = slopes[t] + (I + dA[t + 1]) @ worth[t + 1]
        gains = np.tensordot(slopes, self.readout, (1, 1)).reshape(len(slopes), batch, -1, n)
        worth, onward = np.empty((len(slopes), n, outputs)), np.zeros(gains.shape[1:])
        for window in reversed(self.windows(batch)):
            steps = self.steps(hazard, window).swapaxes(2, 3)
            backward = np.concatenate([np.broadcast_to(np.eye(n), steps[:1].shape), steps[:0:-1]])
            path = scan(onward, backward, gains[window][::-1])
            worth[window] = path[::-1].reshape(len(path), outputs, n).swapaxes(1, 2)
            onward = path[-1] @ steps[0]
        flat = worth.reshape(-1, outputs)
        share = ratio(rows_of(occupied.reshape(-1, batch), self.source - n), at_risk)
        by_events = share * (rows_of(flat, self.slot * n + self.to) - rows_of(flat, self.source))
        derivatives.add_leaving(Lookup(self.rows, weights.leaving(self.rows), by_events, self.cell))
        by_risk = sum_by(self.source, -by_events * hazard[0], len(flat)).reshape(worth.shape)
        # p starts as shares of one risk set, so a starter gains its state's worth less the mean.
        first = worth[self.grid.first]
        first -= (first * occupied[self.grid.first]).sum(axis=1, keepdims=True)
        by_risk[self.start.slot] += ratio(first * self.start.states[:, None], whole[:, None])
        self.sums.backward(weights, derivatives, by_risk)

    def variance(self, weights: Weights, form: ClosedForm) -> Floats:
        if form == "robust":
            return robust_variance(self, weights)
        return markov_variance(self, weights, self.readout, multinomial=form == "greenwood")

    def rough_variance(self, weights: Weights) -> Floats:
        return markov_variance(self, weights, self.readout, weighted=True)
