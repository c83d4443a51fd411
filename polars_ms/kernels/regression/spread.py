"""A summary of each term's values, which blocks can add up."""

from typing import NamedTuple

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio

_FAR = 20  # Standard deviations of the other values.
_COMMON = 0.05


class Spread(NamedTuple):
    """The arrays end in (terms,)."""

    rows: int
    weight: float
    mean: Floats
    squares: Floats  # The weighted sum of squares about the mean.
    ends: Floats  # (2, terms) The least value, and the most.
    at_ends: Floats  # (2, terms) The weight of the rows that have those values.

    @classmethod
    def of(cls, values: Floats, weight: Floats | None = None) -> "Spread":
        """`values` is (terms, rows)."""
        whole = float(values.shape[1] if weight is None else weight.sum())
        mean, squares = np.zeros((2, len(values)))
        ends = np.stack([values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)])
        at_ends = np.zeros_like(ends)
        for term, own in enumerate(values):
            mean[term] = (own if weight is None else own * weight).sum() / (whole or 1)
            gaps = own - mean[term]
            squares[term] = np.einsum("r,r", gaps, gaps if weight is None else gaps * weight)
            for side, there in enumerate(own == end for end in ends[:, term]):
                at_ends[side, term] = (
                    np.count_nonzero(there) if weight is None else np.einsum("r,r", weight, there)
                )
        return cls(values.shape[1], whole, mean, squares, ends, at_ends)

    def joined(self, other: "Spread") -> "Spread":
        weight = self.weight + other.weight
        share, gap = other.weight / (weight or 1), other.mean - self.mean
        both = np.stack([self.ends, other.ends])
        ends = np.stack([both[:, 0].min(axis=0), both[:, 1].max(axis=0)])
        return Spread(
            self.rows + other.rows,
            weight,
            self.mean + share * gap,
            self.squares + other.squares + self.weight * share * gap**2,
            ends,
            self.at_ends * (self.ends == ends) + other.at_ends * (other.ends == ends),
        )

    def take(self, terms: Ints | slice) -> "Spread":
        mean, squares, ends, at_ends = (values[..., terms] for values in self[2:])
        return Spread(self.rows, self.weight, mean, squares, ends, at_ends)

    @property
    def variance(self) -> Floats:
        return self.squares / (self.weight or 1) * self.rows / max(self.rows - 1, 1)

    @property
    def span(self) -> Floats:
        return np.asarray((self.ends[1] - self.ends[0]).clip(min=0))

    @property
    def is_two_valued(self) -> Bools:
        return np.asarray(self.at_ends.sum(axis=0) >= self.weight * (1 - 1e-9))

    @property
    def has_outlier(self) -> Bools:
        """Whether one value, however often it is repeated, lies far from the others and makes up
        most of the spread. A term with only two values has none. Nor does a common value that such
        a term seems to mark, as an arm marks the zeros of its product with a year."""
        if self.rows == 0:
            return np.zeros(len(self.mean), bool)
        others = self.weight - self.at_ends
        gap = ratio((self.ends - self.mean) * self.weight, others)  # From the mean of the others.
        within = self.squares - gap**2 * self.at_ends * others / self.weight
        far = (within < self.squares / 2) & (gap**2 * others > _FAR**2 * within)
        marks = self.at_ends[:, self.is_two_valued].ravel()
        marks = marks[marks > _COMMON * self.weight]
        far &= ~(np.abs(self.at_ends[..., None] - marks) < 1e-9 * self.weight).any(axis=-1)
        return np.asarray((far & (self.at_ends < others)).any(axis=0) & ~self.is_two_valued)
