"""The chance of being in each arm, given covariates: a multinomial logistic model."""

from itertools import combinations_with_replacement

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio
from polars_ms.kernels.regression.solver import Surface, maximise, spans_of

_VANISHED = 1e-8  # The solver leaves a chance that falls to 0 far below this.


class Propensities:
    """`design` is (subjects, terms), with the intercept first. Every arm must have weight."""

    def __init__(self, design: Floats, arm: Ints, weight: Floats, n_arms: int) -> None:
        self.design, self.arm, self.share = design, arm, weight / weight.sum()
        self.member = arm == np.arange(n_arms)[:, None]  # (arms, subjects)
        self.sizes = self.member @ self.share
        start = np.zeros((n_arms - 1, design.shape[1]))
        start[:, 0] = np.log(self.sizes[1:] / self.sizes[0])
        spans = np.tile(spans_of(design), n_arms - 1)
        fit = maximise(self._surface, self._surface(start.ravel()), spans, 1 / len(arm))
        self._inverse = fit.inverse
        # (terms,): above 0 for those that separate the arms.
        self.drift = (
            (np.abs(fit.coefficients) * spans * ~fit.shown).reshape(start.shape).max(axis=0)
        )
        self.chances = self._chances(fit.coefficients)[0]  # (arms, subjects)

    def _chances(self, coefficients: Floats) -> tuple[Floats, float]:
        """Also the mean log-likelihood."""
        scores = np.zeros(self.member.shape)
        scores[1:] = coefficients.reshape(len(scores) - 1, -1) @ self.design.T
        scores -= scores.max(axis=0)
        own = self.own(scores)
        whole = np.exp(scores, out=scores).sum(axis=0)
        return scores / whole, float(self.share @ (own - np.log(whole)))

    def own(self, values: Floats) -> Floats:
        """From (arms, subjects), each subject's value in its own arm."""
        return np.asarray(np.take_along_axis(values, self.arm[None], axis=0)[0])

    def _surface(self, coefficients: Floats) -> Surface[None]:
        (chances, value), design = self._chances(coefficients), self.design
        free, terms = len(chances) - 1, design.shape[1]
        curvature = np.empty((free, terms, free, terms))
        for a, b in combinations_with_replacement(range(free), 2):
            spread = self.share * chances[a + 1] * ((a == b) - chances[b + 1])
            curvature[a, :, b] = curvature[b, :, a] = (design.T * spread) @ design
        slope = ((self.member[1:] - chances[1:]) * self.share) @ design
        information = curvature.reshape(slope.size, -1)
        return Surface(
            coefficients, value, slope.ravel(), information, information.diagonal(), None
        )

    def influence(self, arm: int, by_log_chance: Floats) -> Floats:
        """(subjects,): through the fit, on an output with these slopes by each subject's log
        chance of one arm."""
        chances = self.chances[1:]
        chosen = (np.arange(1, len(self.chances)) == arm)[:, None]
        by_coefficients = ((chosen - chances) * by_log_chance) @ self.design
        moved = (self._inverse @ by_coefficients.ravel()).reshape(by_coefficients.shape)
        residuals = self.member[1:] - chances
        return np.asarray(self.share * (residuals * (moved @ self.design.T)).sum(axis=0))

    def _barred(self) -> Bools:
        """(arms, subjects): the chances that fall to 0 as the coefficients run away."""
        return self.chances < _VANISHED

    def reaches(self, target: int | str) -> bool:
        """Whether every arm has every kind of subject that the target has."""
        if not self.drift.any():
            return True
        inside = self.tilt(target) > 0
        return bool(target != "all" and inside.any() and not self._barred()[:, inside].any())

    def tilt(self, target: int | str) -> Floats:
        """(subjects,): how much the target population has of subjects like each one. The target
        is an arm, "all" or "overlap" (Li and Li 2019)."""
        if target == "all":
            return np.ones(len(self.arm))
        chances = np.where(self._barred(), 0, self.chances) if self.drift.any() else self.chances
        if isinstance(target, int):
            return np.asarray(chances[target])
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(1 / (1 / chances).sum(axis=0))

    def weights(self, tilt: Floats) -> Floats:
        """(subjects,): they give every arm the target's case mix, and average 1 in each."""
        raw = ratio(tilt, self.own(self.chances))
        return np.asarray(raw * ratio(self.sizes, self.member @ (self.share * raw))[self.arm])
