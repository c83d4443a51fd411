"""Intervals and p-values for one length of stay, or one difference."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from polars_ms.errors import Note, listed
from polars_ms.inference.intervals import normal_p_value, p_value, share_at_least, tail_areas
from polars_ms.inference.settings import Alternative, Inference, Interval
from polars_ms.kernels.core.arrays import Bools, Floats, Ints

# A skewness of g costs a 95% interval about g^2 / 4 of its coverage, so this leaves 92.5%.
_TOLERATED_SKEW = 0.32
_FEWEST_SUBJECTS = 10  # With fewer, the bootstrap is no remedy.


def skew_note(states: Sequence[str], group: int = 0, *, whole_test: bool = False) -> Note:
    text = (
        f"The time spent in {listed(states)} is so skewed that a Wald interval covers too rarely. "
        'Use interval="bootstrap-t".'
    )
    return Note("skew", text, int(group), whole_test)


class Verdict(NamedTuple):
    lower: float = math.nan
    upper: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan


@dataclass(frozen=True)
class Rule:
    """How an interval and its p-value are found. `span` is the length of the period."""

    interval: Interval
    span: float
    alternative: Alternative = "two-sided"

    def resolve(self, how: Inference) -> Inference:
        if how.variance is None and self.interval != "wald":
            raise ValueError(
                f"interval={self.interval!r} needs a variance. Leave out variance=None."
            )
        if how.variance == "bootstrap" and self.interval == "bootstrap-t":
            raise ValueError(
                "interval='bootstrap-t' divides by the robust error. Leave out variance."
            )
        if how.variance != "auto":
            return how
        return replace(how, variance="bootstrap" if self.interval == "bootstrap" else "robust")

    def resamples(self, how: Inference) -> int:
        if self.interval != "wald":
            return how.quantile_resamples
        return how.error_resamples if how.variance == "bootstrap" else 0

    def too_skewed(self, second: Floats, third: Floats, subjects: Ints) -> Bools:
        """Whether a Wald interval would cover too rarely, from the influences' power sums."""
        varies = second > (1e-9 * self.span) ** 2
        skewed = np.abs(third) > _TOLERATED_SKEW * second**1.5
        return np.asarray(
            varies & skewed & (subjects >= _FEWEST_SUBJECTS) & (self.interval == "wald")
        )

    def apply(
        self, estimate: float, se: float, draws: Floats, how: Inference
    ) -> tuple[float, Verdict, int]:
        """The error, the verdict and the number of resamples that failed.

        `draws` has the resampled estimates, and for bootstrap-t a second row with their errors.
        """
        usable = ~np.isnan(draws[0])
        if how.variance == "bootstrap":
            se = float(draws[0, usable].std(ddof=1)) if usable.sum() > 1 else np.nan
        if se < 1e-12 * self.span:  # Only rounding error.
            return 0.0, Verdict(), 0
        pivots = None
        if self.interval == "bootstrap-t":
            usable &= draws[1] > 1e-9 * se
            pivots = (draws[0, usable] - estimate) / draws[1, usable]
        elif self.interval == "bootstrap":  # The sign makes this the percentile interval.
            pivots = (estimate - draws[0, usable]) / se
        return se, _judge(estimate, se, pivots, how.level, self.alternative), int((~usable).sum())


def _judge(
    estimate: float, se: float, pivots: Floats | None, level: float, alternative: Alternative
) -> Verdict:
    """`pivots` stand for the law of (estimate - truth) / se. None means standard normal."""
    if not se > 0 or (pivots is not None and len(pivots) == 0):
        return Verdict()
    z, (below, above) = estimate / se, tail_areas(level, alternative)

    def quantile(share: float) -> float:
        return NormalDist().inv_cdf(share) if pivots is None else float(np.quantile(pivots, share))

    lower = estimate - se * quantile(1 - below) if below else -math.inf
    upper = estimate - se * quantile(above) if above else math.inf
    if pivots is None:
        return Verdict(lower, upper, z, normal_p_value(z, alternative))
    less, greater = share_at_least(-pivots, -z), share_at_least(pivots, z)
    return Verdict(lower, upper, z, p_value(less, greater, alternative))
