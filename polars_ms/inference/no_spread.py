"""Estimates on which every subject agrees. Their error is 0, yet they are not certain."""

from dataclasses import replace

import numpy as np

from polars_ms.errors import Note
from polars_ms.kernels.core.arrays import Bools, Floats, Ints

_ON_A_BOUND = 1e-9  # Of the estimate's size.
_ROUNDING = 1e-6  # Of the way to the nearer bound. A true error needs 1e12 subjects to be so small.


def lacks_spread(estimate: Floats, se: Floats, low: float, high: float) -> Bools:
    """An estimate on a bound, such as a curve before its first event, keeps its limits."""
    room = np.minimum(estimate - low, high - estimate)
    size = high - low if np.isfinite(high - low) else np.abs(estimate)
    return np.asarray((room > _ON_A_BOUND * size) & (se <= _ROUNDING * np.minimum(room, size)))


def no_spread_notes(groups: Ints | list[int]) -> list[Note]:
    text = (
        "An estimate has an error of 0, because it rests on a few subjects, or on ones who all did "
        "the same. Its limits are null. Report it without them, or pool groups."
    )
    return [Note("no spread", text, group) for group in np.unique(groups).tolist()]


def untested_notes(difference: Floats, se: Floats, span: float) -> list[Note]:
    """For a test. No difference with no error, as in a state that nobody enters, is no surprise."""
    untested = ((se == 0) & (np.abs(difference) > _ON_A_BOUND * span)).any()
    return [replace(note, whole_test=True) for note in no_spread_notes([0] if untested else [])]
