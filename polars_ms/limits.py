"""Sizes that every method refuses, because they would exhaust memory or run for hours."""

import numpy as np
from numpy.typing import ArrayLike

from polars_ms.errors import DataError

MAX_RESULT_ROWS = 10**8
MAX_RESAMPLES = 10**6
MAX_GROUP_RESAMPLES = 10**8
MAX_RESAMPLED_CELLS = 1e11
MAX_GROUPS = 10**6
# Each of these takes milliseconds, however small it is.
MAX_SEPARATE_GROUPS = 10_000
MAX_STRATA = 100_000
MAX_LATTICE = 50_000  # Steps: 136 years of days.

MAX_PARTITIONS = 100_000
MAX_LATTICE_CELLS = 10**8
MAX_SPANNING_CLUSTERS = 10**6
MAX_CLUSTER_ESTIMATES = 5 * 10**7
SPANNING_REMEDY = "Keep each in one partition, with split_by_subject(keep_together=)."


def require_few_rows(n: int) -> None:
    if n > MAX_RESULT_ROWS:
        raise DataError(
            f"The result would have {n:,} rows, and the limit is {MAX_RESULT_ROWS:,}. Ask for "
            "fewer times=, states or groups, or for a part of them at a time."
        )


def require_few(n: int, limit: int, what: str, remedy: str) -> None:
    if n > limit:
        raise DataError(f"There are {n:,} {what}, and the limit is {limit:,}. {remedy}")


def lattice_steps(offsets: ArrayLike, span: float, tolerance: float, steps: int = 1) -> int | None:
    """The fewest equal steps across the span that reach every offset, or None past `MAX_LATTICE`.

    It is a multiple of `steps`. Each round cuts the steps just finely enough for the worst misfit.
    """
    if span <= tolerance:
        return steps
    offsets = np.asarray(offsets)
    while True:
        misfit = np.abs(offsets - np.rint(offsets * (steps / span)) * (span / steps))
        worst = int(misfit.argmax())
        if misfit[worst] <= tolerance:
            return steps
        multiples = steps * np.arange(2, MAX_LATTICE // steps + 1)
        scaled = offsets[worst] * multiples / span
        fits = np.abs(scaled - np.rint(scaled)) * span / multiples <= tolerance
        if not fits.any():
            return None
        steps = int(multiples[fits.argmax()])
