"""Carrying many row vectors across ranges of one sequence of matrices."""

from itertools import pairwise

import numpy as np

from polars_ms.kernels.core.arrays import CACHED_CELLS, Floats, Ints, even_slices, rows_of

# One call of a matrix product costs about as much as gathering this many numbers.
CALL_CELLS = 2000


class RangeProducts:
    """Any product of consecutive matrices as two factors, by a disjoint sparse table.

    At each level the positions are cut into blocks. The left half of a block holds products up to
    the block's middle, and the right half holds products from there. Two positions lie in
    opposite halves of one block at the level of the highest bit in which they differ. `table` is
    (levels + 1, positions, size, size), with its first two axes joined. Row 0 holds identities, for
    empty ranges.
    """

    def __init__(self, matrices: Floats) -> None:
        steps, size, _ = matrices.shape
        levels = steps.bit_length()
        self.width = 2**levels
        self.table = np.empty((levels + 1, self.width, size, size))
        self.table[0] = np.eye(size)
        after = self.table[0].copy()  # From just after each position to the end of its half.
        until = after.copy()  # From the start of its half through each position, transposed.
        until[1 : steps + 1] = matrices.swapaxes(1, 2)
        for level in range(levels):
            halves = (-1, 2, 2**level, size, size)
            suffix, prefix = after.reshape(halves), until.reshape(halves)
            row = self.table[level + 1].reshape(halves)
            row[:, 0], row[:, 1] = suffix[:, 0], prefix[:, 1].swapaxes(-1, -2)
            tall, shape = (len(row), -1, size), row[:, 0].shape
            suffix[:, 0] = (suffix[:, 0].reshape(tall) @ row[:, 1, -1]).reshape(shape)
            prefix[:, 1] = (prefix[:, 1].reshape(tall) @ prefix[:, 0, -1]).reshape(shape)
        self.whole: Floats = until[-1].T
        self.table = self.table.reshape(-1, size, size)

    def carry(self, vectors: Floats, start: Ints, stop: Ints) -> Floats:
        """Multiply each vector by the matrices of the steps in (start, stop]."""
        row = np.frexp(start ^ stop)[1] * self.width
        return multiply(multiply(vectors, self.table, row + start), self.table, row + stop)


def run_chains(vectors: Floats, step: Ints, firsts: Ints, products: RangeProducts) -> None:
    """Turn each unit's jumps into its vectors after them, in place, by a Brent-Kung scan.

    `vectors` is (jumps, size), in order of unit and step, and `firsts` are the units' first jumps.
    Each gains the one before it, carried to its own step. Doubling the stride and then halving it
    does that for all units at once, in about 2 log2(longest chain) rounds.
    """
    lengths = np.diff(firsts, append=len(step))
    place = np.arange(1, len(step) + 1) - np.repeat(firsts, lengths)
    lowest_bit = place & -place
    strides = [2**power for power in range(int(lengths.max()).bit_length())]
    upward = ((stride, lowest_bit > stride) for stride in strides)
    downward = ((stride, (lowest_bit == stride) & (place > stride)) for stride in strides[::-1])
    for sweep in (upward, downward):
        for stride, chosen in sweep:
            later = np.flatnonzero(chosen)
            earlier = later - stride
            vectors[later] += products.carry(rows_of(vectors, earlier), step[earlier], step[later])


def multiply(vectors: Floats, matrices: Floats, index: Ints) -> Floats:
    """vectors[i] @ matrices[index[i]]"""
    out, cells = np.empty_like(vectors), matrices[0].size
    if len(index) * cells > CALL_CELLS * min(len(matrices), len(index)):
        order = np.argsort(index)
        bounds = np.append(np.flatnonzero(np.diff(index[order], prepend=-1)), len(index))
        for low, high in pairwise(bounds.tolist()):
            out[order[low:high]] = vectors[order[low:high]] @ matrices[index[order[low]]]
        return out
    for part in even_slices(len(index), CACHED_CELLS // cells):
        np.matmul(vectors[part, None], rows_of(matrices, index[part]), out=out[part, None])
    return out
