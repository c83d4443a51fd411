"""Robust errors, which add up squares over independent units, and the rule for thin terms.

A sandwich fails where few units carry a term: a level of one subject has a residual of 0. So let z
be what a unit of residual does to a coefficient. Each unit has

    an observed square B: of its events' z, less the mean z, or of its residual times z
    an expected square A: what the model expects B to be.

The sum of A is a variance that needs no residuals. (sum A)^2 / sum A^2 counts the units that carry
the term, and so does the same for B. If both counts are small, the term is thin. Its variance is
then at least the sum of A, and the larger count is the degrees of freedom of Student's t.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, cross, each_times, even_slices, ratio
from polars_ms.kernels.core.histories import Histories
from polars_ms.totals import each, on_partitions, total

THIN = 20
_DENSE_CELLS = 2**18


class Contribution(NamedTuple):
    """What one part of a model, such as a transition, adds to some columns of subjects' values."""

    places: Ints
    find: Callable[[], tuple[Ints, Floats]]  # Some subjects in order, and (those, places).

    @classmethod
    def whole(cls, values: Floats) -> "Contribution":
        """From (subjects, columns)."""
        return cls(np.arange(values.shape[1]), lambda: (np.arange(len(values)), values))

    def kept(self) -> "Contribution":
        """For use more than once. On partitions it is found only in the pass that needs it."""
        if on_partitions() or len(self.places) == 0:
            return self
        found = self.find()
        return Contribution(self.places, lambda: found)


def _over_units(
    histories: Histories,
    contributions: Sequence[Contribution],
    size: int,
    summarise: Callable[[Floats], Floats],
) -> Floats:
    """`summarise` takes some units' values, (units, size), and its results are added up."""
    used, n_subjects = [item for item in contributions if len(item.places)], len(histories.weight)

    def dense(found: Sequence[tuple[Ints, Floats]], who: slice) -> Floats:
        out = np.zeros((size, who.stop - who.start))
        for item, (subjects, values) in zip(used, found, strict=True):
            own = slice(*np.searchsorted(subjects, [who.start, who.stop]))
            columns = subjects[own] - who.start
            for place, column in zip(item.places, values[own].T, strict=True):
                np.add.at(out[place], columns, column)
        return out.T

    def find() -> list[tuple[Ints, Floats]]:
        return each(lambda item: item.find(), used)

    def over_subjects() -> Floats:
        found = find()
        in_order = np.array_equal(np.concatenate([item.places for item in used]), np.arange(size))
        if in_order and all(subjects is found[0][0] for subjects, _ in found):
            return summarise(found[0][1] if len(used) == 1 else np.hstack([x for _, x in found]))
        runs = even_slices(n_subjects, _DENSE_CELLS // size + 256)
        return sum((summarise(dense(found, who)) for who in runs), summarise(np.zeros((0, size))))

    if not used:
        return summarise(np.zeros((0, size)))
    if histories.clustered:
        histories.require_few_estimates(size)
        return histories.over_units(lambda: dense(find(), slice(0, n_subjects)), summarise)
    return total(over_subjects)


def sandwich(
    histories: Histories, scores: Sequence[Contribution], bread: Floats, *, quick: bool = False
) -> Floats:
    """The robust covariance of the scores times `bread`, which is (scores, outputs) and most often
    the inverse information. With `quick` the scores are squared first, which loses digits unless
    the terms are well conditioned."""

    def square(values: Floats) -> Floats:
        values = values if quick else each_times(values, bread)
        return cross(values, values)

    squares = _over_units(histories, scores, len(bread), square)
    return bread.T @ squares @ bread if quick else squares


class Backing(NamedTuple):
    """How well the units support some coefficients, or combinations of them."""

    floor: Floats  # The least that the variance can be. It is 0 unless the term is thin.
    degrees: Floats  # Infinite unless the term is thin.

    @classmethod
    def ample(cls, size: int) -> "Backing":
        return cls(np.zeros(size), np.full(size, np.inf))


def _sum_and_count(
    histories: Histories, squares: Sequence[Contribution], size: int
) -> tuple[Floats, Floats]:
    def powers(values: Floats) -> Floats:
        return np.stack([np.einsum("ut->t", values), np.einsum("ut,ut->t", values, values)])

    first, second = _over_units(histories, squares, size, powers)
    return first, ratio(first**2, second)


def find_backing(
    histories: Histories,
    directions: Floats,
    observed: Callable[[Floats], Sequence[Contribution]] | None,
    expected: Callable[[Floats], Sequence[Contribution]],
    suspect: Bools | bool = False,
    fewest: float = THIN,
) -> Backing:
    """Each column of `directions` turns a subject's score into its z. The two functions take some
    such columns, and give B and A for them. A term is thin if its count is under `fewest`, or if
    it is `suspect`."""
    size = directions.shape[1]
    backing = Backing.ample(size)
    count: Floats = np.zeros(size)
    scale = np.abs(directions).max(axis=0, initial=0)  # So that fourth powers stay in range.
    directions = ratio(directions, scale)
    if observed is not None:
        count = _sum_and_count(histories, observed(directions), size)[1]
    if (open_ := (scale > 0) & ((count < fewest) | suspect)).any():
        floor, more = _sum_and_count(histories, expected(directions[:, open_]), int(open_.sum()))
        count[open_] = np.maximum(count[open_], more).clip(min=1)
        backing.floor[open_] = floor * scale[open_] ** 2
        thin = open_ & ((count < fewest) | suspect)
        backing.floor[~thin], backing.degrees[thin] = 0, count[thin]
    return backing


def understated_directions(covariance: Floats, inverse: Floats, scale: float) -> Floats:
    """(terms, directions): combinations of the coefficients whose robust variance falls well short
    of `scale` times the model's. They are uncorrelated under both, and each has the model variance
    1, so they do not depend on how the terms are coded."""
    from scipy.linalg import eigh

    kept = np.flatnonzero(inverse.diagonal() > 0)
    if len(kept) == 0:
        return np.zeros((len(inverse), 0))
    units = 1 / np.sqrt(inverse.diagonal()[kept])
    pair = (matrix[np.ix_(kept, kept)] * np.outer(units, units) for matrix in (covariance, inverse))
    shares, vectors = eigh(*pair)
    directions = np.zeros((len(inverse), len(kept)))
    directions[kept] = vectors * units[:, None]
    return directions[:, shares < 0.8 * scale]
