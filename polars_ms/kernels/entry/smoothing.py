"""Binned Gaussian smoothing, and its plug-in bandwidth (Wand and Jones 1995, section 3.6)."""

import math

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints

_BANDWIDTH_BINS = 401
_BINS = (401, 2001)
_BINS_PER_BANDWIDTH = 4


def spread(times: Floats) -> float:
    """The standard deviation, or its estimate from the quartiles if smaller and not 0."""
    sd, (low, high) = float(times.std(ddof=1)), np.quantile(times, [0.25, 0.75])
    return min(sd, float(high - low) / 1.349) or sd


def plug_in_bandwidth(times: Floats, scale: float) -> float:
    """The two-stage direct plug-in rule, on linearly binned times. `scale` is their `spread`."""
    n, step = len(times), float(np.ptp(times)) / (_BANDWIDTH_BINS - 1)
    position = (times - times.min()) / step
    # The largest times are left out, as they are in R's KernSmooth::dpik.
    position = position[position < _BANDWIDTH_BINS - 1 - 1e-9]
    left = position.astype(np.intp)
    share = position - left
    counts = np.bincount(left, 1 - share, _BANDWIDTH_BINS) + np.bincount(
        left + 1, share, _BANDWIDTH_BINS
    )
    pairs = np.correlate(counts, counts, "full") / counts.sum() ** 2
    lags = np.arange(1 - _BANDWIDTH_BINS, _BANDWIDTH_BINS) * step / scale

    def functional(order: int, pilot: float) -> float:
        """The mean of the density's derivative of this order."""
        x = lags / pilot
        kernel = (
            np.polynomial.HermiteE.basis(order)(x) * np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
        )
        return float(pairs @ kernel) / pilot ** (order + 1)

    sixth = functional(6, (2 * 2**4.5 / (7 * n)) ** (1 / 9))
    fourth = functional(4, (-3 * math.sqrt(2 / math.pi) / (sixth * n)) ** (1 / 7))
    return float(scale * (2 * math.sqrt(math.pi) * fourth * n) ** -0.2)


def pilot_bandwidth(bandwidth: float, scale: float) -> float:
    """The wider bandwidth of the smoothed bootstrap, chosen on standardised times."""
    standard = bandwidth / scale
    return float(scale * standard ** (0.8 if standard < 1 else 1.2))


def bin_times(times: Floats, bandwidth: float) -> tuple[Floats, Ints]:
    """An even grid over the times, and the nearest point to each."""
    least, span = times.min(), np.ptp(times)
    size = int(np.clip(_BINS_PER_BANDWIDTH * span / bandwidth + 1 / np.pi, *_BINS))
    # The small excess keeps a time halfway between two points on one side, in any unit, and
    # when the span moves by a hair.
    nearest = ((times - least) * ((size - 1) / span) + 0.5001).astype(np.intp)
    return np.linspace(least, times.max(), size), nearest


def exponents(grid: Floats, centres: Floats, bandwidth: float) -> Floats:
    """(grid, centres): minus the logarithm of a Gaussian kernel whose peak is 1."""
    return np.asarray(((grid[:, None] - centres) / bandwidth) ** 2 / 2)


def gaussian_weights(grid: Floats, centres: Floats, bandwidth: float) -> Floats:
    """(grid, centres), up to a factor in each row. Far from all data, the nearest still count."""
    exponent = exponents(grid, centres, bandwidth)
    exponent -= exponent.min(axis=1, keepdims=True)
    return np.asarray(np.exp(-np.minimum(exponent, 200 + 10 * np.log1p(exponent))))
