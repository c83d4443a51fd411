"""The stay that an intermediate state adds (Schulgen and Schumacher 1996).

Let H = I + dA. The time left until absorption or tau, from each state, follows the backward
recursion left[t] = width[t] + H[t + 1] @ left[t + 1]. The gap at t is `left` of the intermediate
state less that of the initial one. The estimate is the sum of the gaps, each weighted by the fall
at t in the chance of being in the initial state.

So a hazard counts twice: in that chance, which runs forwards, and in `left`, which runs backwards.
The slope of each is a recursion of the other kind. Paths are (slots, batch, states).
"""

from typing import NamedTuple

import numpy as np

from polars_ms.kernels.calendar.occupation import Occupation
from polars_ms.kernels.censoring.support import Lookup
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, previous, ratio, sum_by
from polars_ms.kernels.core.scan import scan


class _Paths(NamedTuple):
    reached: Floats  # The distribution over states, from the initial one.
    left: Floats
    fall: Floats  # (slots, batch)
    both: Bools  # (slots, batch, intermediates) Whether it and the initial state are held.
    gaps: Floats  # (slots, batch, intermediates) 0 unless both are.


class ExtraStay:
    """For one group. Only the hazards of `occupation` are used."""

    def __init__(self, occupation: Occupation, initial: int, states: Ints, widths: Floats) -> None:
        self.occupation, self.initial, self.states, self.widths = (
            occupation,
            initial,
            states,
            widths,
        )

    def _forwards(self, hazard: Floats, gains: Floats) -> Floats:
        """x[t] = x[t - 1] @ H[t] + gains[t]"""
        path, last = np.empty(gains.shape), np.zeros_like(gains[0, :, None])
        for window in self.occupation.windows(gains.shape[1]):
            part = scan(last, self.occupation.steps(hazard, window), gains[window, :, None])
            path[window], last = part[:, :, 0], part[-1]
        return path

    def _backwards(self, hazard: Floats, gains: Floats) -> Floats:
        """x[t] = H[t + 1] @ x[t + 1] + gains[t]"""
        path, onward = np.empty(gains.shape), np.zeros_like(gains[0, :, None])
        for window in reversed(self.occupation.windows(gains.shape[1])):
            steps = self.occupation.steps(hazard, window).swapaxes(2, 3)
            stay = np.broadcast_to(np.eye(gains.shape[2]), steps[:1].shape)
            part = scan(onward, np.concatenate([stay, steps[:0:-1]]), gains[window][::-1, :, None])
            path[window], onward = part[::-1, :, 0], part[-1] @ steps[0]
        return path

    def _paths(self, weights: Weights) -> _Paths:
        curves, initial = self.occupation, self.initial
        hazard = curves.estimate(weights)[1]
        size, batch = curves.grid.size, hazard.shape[2]
        gains = np.zeros((size, batch, curves.n_states))
        gains[0, :, initial] = 1
        reached = self._forwards(hazard, gains)
        gains[:] = self.widths[:, None, None] * curves.transient
        left = self._backwards(hazard, gains)
        # A state is held after a slot if someone is at risk in it at the next move. If there is
        # none, the first slot stands in, where nobody is.
        held = curves.sums.at_risk(weights).swapaxes(1, 2) > weights.histories.resolution
        moves = sum_by(curves.slot, hazard[0], size) > 0
        slots = np.where(moves, np.arange(size)[:, None], size)
        following = np.minimum.accumulate(np.roll(slots, -1, axis=0)[::-1], axis=0)[::-1] % size
        held = np.take_along_axis(held, following[..., None], 0)
        both = held[..., self.states] & held[..., [initial]]
        gaps = (left[..., self.states] - left[..., [initial]]) * both
        fall = previous(reached[..., initial]) - reached[..., initial]
        return _Paths(reached, left, fall, both, gaps)

    def values(self, weights: Weights) -> Floats:
        """(intermediates, batch). NaN if the two states are never held at one time."""
        paths = self._paths(weights)
        estimates = np.einsum("tb,tbk->kb", paths.fall, paths.gaps)
        return np.where(paths.both.any(axis=0).T, estimates, np.nan)

    def __call__(self, subject_weights: Floats) -> Floats:
        return self.values(self.occupation.sums.weighting.evaluate(subject_weights))

    def influence(self, weights: Weights) -> Floats:
        """(subjects, intermediates), for one column of weights.

        `worth` carries the slopes by `reached` backwards, and `contrast` those by `left` forwards.
        In each pair the hazard from j to k gains the mass in j before it, times the value of k less
        that of j after it. `by_hazard` is (cells, intermediates).
        """
        curves, paths = self.occupation, self._paths(weights)
        at_risk, hazard, _, _ = curves.estimate(weights)
        slot, state, to = curves.slot, curves.state, curves.to
        by_hazard = np.empty((len(to), len(self.states)))
        for place, intermediate in enumerate(self.states):
            gains = np.zeros_like(paths.left)
            gains[:, 0, self.initial] = np.diff(paths.gaps[:, 0, place], append=0)
            worth = self._backwards(hazard, gains)[:, 0]
            gains[..., intermediate] = paths.fall * paths.both[..., place]
            gains[:, 0, self.initial] = -gains[:, 0, intermediate]
            contrast = self._forwards(hazard, gains)[:, 0]
            by_hazard[:, place] = sum(
                mass[slot - 1, state] * (value[slot, to] - value[slot, state])
                for mass, value in ((paths.reached[:, 0], worth), (contrast, paths.left[:, 0]))
            )
        by_events = ratio(by_hazard, at_risk)
        derivatives = curves.derivatives(weights, len(self.states))
        leaving = weights.leaving(curves.rows)
        derivatives.add_leaving(Lookup(curves.rows, leaving, by_events, curves.cell))
        by_risk = sum_by(curves.source, -by_events * hazard[0], paths.left.size)
        curves.sums.backward(weights, derivatives, by_risk.reshape(len(gains), curves.n_states, -1))
        return derivatives.influence()
