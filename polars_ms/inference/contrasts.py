"""Intervals and p-values for one difference."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from polars_ms.inference.intervals import normal_p_value, p_value, share_at_least, tail_areas
from polars_ms.inference.settings import Alternative
from polars_ms.kernels.arrays import Floats


class Verdict(NamedTuple):
    lower: float = math.nan
    upper: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan


def judge(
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
