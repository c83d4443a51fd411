"""Allowing for a variance that is itself noisy, because a few large weights make up most of it.

Welch and Satterthwaite's degrees of freedom are one over the `concentration` of the influences u,
which is sum(u^4) / sum(u^2)^2. The usual intervals and tests already allow for the noise that equal
weights leave, so the correction fades as the weights even out.
"""

import math

import numpy as np

from polars_ms.errors import Note
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Floats, ratio, sum_by
from polars_ms.kernels.risk_sets.sums import RiskSums
from polars_ms.totals import total

_FEWEST_DEGREES = 4
_TOLERATED_LOSS = 0.07  # That of 14 subjects, whose normal limits cover 92%.


def weight_moments(weights: Weights, sums: RiskSums) -> Floats:
    """(3, segments): the sums of the spells' last weights to the powers 0, 2 and 4."""

    def part() -> Floats:
        squares = (weights.leaving(sums.spells.row)[:, 0] / weights.histories.least_weight) ** 2
        powers = np.sign(squares), squares, squares**2
        return np.stack([sum_by(sums.spells.segment, x, sums.grid.n_segments) for x in powers])

    with np.errstate(over="ignore"):
        return total(part)


def unevenness(moments: Floats) -> Floats:
    """0 for equal weights, and near 1 if some are far larger than the rest."""
    with np.errstate(over="ignore", invalid="ignore"):
        evenness = np.nan_to_num(ratio(moments[1] ** 2, moments[0] * moments[2], 1.0))
    return np.asarray(1 - evenness.clip(0, 1))


def t_critical_values(level: float, concentration: Floats) -> Floats:
    from scipy.special import stdtrit

    # The quantile is slow to compute, and very smooth in one over the degrees of freedom.
    points = np.linspace(0, 1 / _FEWEST_DEGREES, 65)
    values = stdtrit(1 / points.clip(min=1e-300), (1 + level) / 2)
    return np.asarray(np.interp(concentration, points, values))


def as_chi_square(statistic: float, df: int, concentration: float) -> float:
    """Carry Hotelling's statistic to the chi-square scale, by Bartlett's approximation."""
    if concentration < 1e-12:
        return statistic
    degrees = max((df + 1) / (2 * concentration), _FEWEST_DEGREES + df - 1)
    return (degrees - df / 2) * math.log1p(statistic / degrees)


def few_followed_notes(lost: Floats, lost_anyway: Floats) -> list[Note]:
    """For a test of time in a state. `lost` are the shares of the variance that its errors miss, if
    only those count who are followed through the period. `lost_anyway` counts everyone."""
    text = (
        "Some kinds of subject have so few who are followed to tau that the error is too small, "
        "and the p-value too. Choose an earlier tau, or fewer strata or covariates."
    )
    thin = (lost > _TOLERATED_LOSS) & (lost > 1.25 * lost_anyway)
    return [Note("few followed", text, whole_test=True)] if thin.any() else []
