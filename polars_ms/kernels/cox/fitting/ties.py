"""Efron's rule for exits that tie.

Of d tied exits, the k-th sees the risk set less the share f = k / d of all d. If they hold the
share q of its risk, that leaves 1 - f q of it. All that the fit needs are six sums over k.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints, number_keys, ranges

# Up to these shares q, Gauss's rule for the sum is exact to rounding error with so many nodes. So
# the cost follows the number of times, however many subjects share them.
_TINY_SHARE, _FEW_NODES = 0.01, 3
_SMALL_SHARE, _MORE_NODES = 0.25, 8


class TieMeans(NamedTuple):
    """Means over k, with u = 1 / (1 - f q). Each is (slots,)."""

    log_u: Floats
    u: Floats
    fu: Floats
    uu: Floats
    fuu: Floats
    ffuu: Floats


class Ties:
    """`counts` is (slots,): d at each time."""

    def __init__(self, counts: Ints) -> None:
        self.counts = counts
        self._rule = _gauss_rule(np.maximum(counts, 1), _FEW_NODES)

    @cached_property
    def _finer_rule(self) -> tuple[Floats, Floats]:
        return _gauss_rule(np.maximum(self.counts, 3 * _MORE_NODES), _MORE_NODES)

    def means(self, share: Floats) -> TieMeans:
        counts, means = self.counts, _terms(*self._rule, share).sum(axis=1)
        rest = (share > _TINY_SHARE) & (counts > _FEW_NODES)
        many = rest & (share <= _SMALL_SHARE) & (counts > 3 * _MORE_NODES)
        if len(slots := np.flatnonzero(many)):
            nodes, masses = (part.take(slots, axis=1) for part in self._finer_rule)
            means[:, slots] = _terms(nodes, masses, share[slots]).sum(axis=1)
        if len(slots := np.flatnonzero(rest & ~many)):
            sizes = counts[slots]
            mass = np.repeat(1 / sizes, sizes)
            f = ranges(np.zeros_like(sizes), sizes) * mass
            terms = _terms(f, mass, np.repeat(share[slots], sizes))
            means[:, slots] = np.add.reduceat(terms, np.cumsum(sizes) - sizes, axis=1)
        return TieMeans(*means)


def _terms(f: Floats, mass: Floats, share: Floats) -> Floats:
    """(6, ...): what each f adds to the means."""
    u, terms = 1 / (1 - f * share), np.empty((6, *f.shape))
    for out, (first, second) in zip(
        terms,
        [(mass, np.log(u)), (mass, u), (terms[1], f), (terms[1], u), (terms[3], f), (terms[4], f)],
        strict=True,
    ):
        np.multiply(first, second, out)
    return terms


def _gauss_rule(counts: Ints, size: int) -> tuple[Floats, Floats]:
    """Nodes and masses (size, counts), from the recurrence of discrete Chebyshev polynomials. With
    no more ties than nodes, they are the values of f themselves."""
    distinct, which = number_keys(counts)
    d, k = distinct[:, None].astype(float), np.arange(1, size)
    jacobi = np.zeros((len(d), size, size))
    jacobi[:, k, k - 1] = k / 2 * np.sqrt((1 - (k / d) ** 2).clip(min=0) / (4 * k**2 - 1))
    nodes, vectors = np.linalg.eigh(jacobi)
    return (nodes + (1 - 1 / d) / 2).T.take(which, axis=1), (vectors[:, 0] ** 2).T.take(
        which, axis=1
    )
