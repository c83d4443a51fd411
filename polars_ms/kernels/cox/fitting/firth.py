"""Firth's penalty: half the log determinant of the information, which keeps every ratio finite.

With V the inverse information, its slope is half the trace of V times the information's slope. At
one time that is a third moment of x at risk, about the mean m. With q = x' V x, it is

    E[q x] - E[q] m - 2 E[x x'] V m + 2 m (m' V m).

The first three are added up spell by spell. Under Efron's rule each of the tied exits is a time.
"""

import numpy as np

from polars_ms.kernels.core.arrays import Floats, ranges, rows_of
from polars_ms.kernels.cox.fitting.likelihood import Evaluation
from polars_ms.totals import total


def penalty_slope(found: Evaluation, inverse: Floats) -> Floats:
    """(terms,): one transition's part, where `inverse` is V among its terms."""

    def over_spells() -> Floats:
        x = found.transition.design.terms.T
        turned, met, pulled = x @ inverse, found.met(), found.met_times_mean()
        q, cross = np.einsum("st,st->s", turned, x), np.einsum("st,st->s", turned, pulled)
        return np.asarray((q * met - 2 * cross) @ x - q @ pulled)

    exits = found.transition.exits
    slot = np.repeat(np.arange(len(exits.count)), exits.count)
    count, mean = exits.count[slot], rows_of(found.mean, slot)
    if found.tied is not None:
        gone = (ranges(np.zeros_like(exits.count), exits.count) / count)[:, None]
        tied = rows_of(found.tied, slot)
        mean = (mean - gone * tied[:, 1:]) / (1 - gone * tied[:, :1])
    cubes = (exits.weight[slot] / count * np.einsum("et,et->e", mean @ inverse, mean)) @ mean
    return np.asarray(total(over_spells) / 2 + cubes)
