"""A regression's errors, limits and Wald tests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_ms.engine.columns import ESTIMATE, FLOAT
from polars_ms.inference.intervals import critical_value, normal_p_value
from polars_ms.inference.results import Arrays
from polars_ms.kernels.core.arrays import Bools, Floats, ratio
from polars_ms.kernels.regression.sandwich import Backing

COEFFICIENT = {**ESTIMATE, "statistic": FLOAT, "p_value": FLOAT}
_VERY_THIN = 5
_MATERIAL = 1.15  # A factor on the width of an interval.


class WaldErrors(NamedTuple):
    """Of some coefficients."""

    variance: Floats
    degrees: Floats  # Of Student's t. Infinite for normal limits.
    doubtful: Bools  # These need `findings.thin_notes`.

    @classmethod
    def of(cls, variance: Floats, backing: Backing, *, allow_for_thin: bool) -> "WaldErrors":
        raised = np.maximum(variance, backing.floor)
        if allow_for_thin:
            return cls(raised, backing.degrees, backing.degrees < _VERY_THIN)
        widths = _critical_values(0.95, backing.degrees) / critical_value(0.95)
        too_small = raised * widths**2 > _MATERIAL**2 * variance
        return cls(variance, np.full(len(variance), np.inf), too_small)


def _critical_values(level: float, degrees: Floats) -> Floats:
    values = np.full(len(degrees), critical_value(level))
    if (few := np.isfinite(degrees)).any():
        from scipy.special import stdtrit

        values[few] = stdtrit(degrees[few], (1 + level) / 2)
    return values


def _p_values(z: Floats, degrees: Floats) -> Floats:
    values = np.array([np.nan if np.isnan(value) else normal_p_value(value) for value in z])
    if (few := np.isfinite(degrees)).any():
        from scipy.special import stdtr

        values[few] = 2 * stdtr(degrees[few], -np.abs(z[few]))
    return values


def coefficient_columns(
    estimate: Floats, variance: Floats, degrees: Floats, level: float, *, ratios: bool
) -> Arrays:
    """NaN is null. Ratios are exponentiated, and keep their logarithm's error."""
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(variance.clip(min=0)))
    z = ratio(estimate, se, np.nan)
    margin = _critical_values(level, degrees) * np.where(se > 0, se, np.nan)
    values = [estimate, estimate - margin, estimate + margin]
    with np.errstate(over="ignore"):
        estimate, lower, upper = np.exp(values) if ratios else values
    columns = estimate, se, lower, upper, z, _p_values(z, degrees)
    return dict(zip(COEFFICIENT, columns, strict=True))


def sorted_places(names: Sequence[str]) -> list[int]:
    """Each name's place in sorted order, which is that of a result's rows."""
    return [sorted(names).index(name) for name in names]
