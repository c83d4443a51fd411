"""The infinitesimal jackknife at every time, without a units-by-times array.

Each unit has a row vector x of `size` numbers: its influence on the estimates, followed by its
weight in each risk set. A step of the estimator is linear in both, so at each slot all units change
by one matrix, x <- x @ M. A unit also jumps, x <- x + j, but only where one of its own spells
begins or ends.

The variance is read from S, the sum of x'x over units, (size, size). It follows

    S <- M' S M + the sum over the slot's jumps of (x'j + j'x + j'j),

so x is needed only just before each of the unit's own jumps. Between two of them it is multiplied
by a product of consecutive M, which a table gives as two factors. The slots are taken in windows,
which bounds that table, and the cost is about jumps * size^2 + slots * log(window) * size^3.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polars_ms.kernels.core.arrays import (
    Floats,
    Ints,
    even_slices,
    number_keys,
    rows_of,
    slices,
    split_by,
    sum_by,
)
from polars_ms.kernels.core.products import CALL_CELLS, RangeProducts, multiply, run_chains
from polars_ms.kernels.core.scan import WINDOW_CELLS, congruence, scan

_CHUNK_CELLS = 2**19
_SHORTEST_WINDOW = 63


@dataclass(frozen=True, eq=False)
class Jumps:
    """After the step of slot[i], add value[i] to component[i] of unit[i]'s vector."""

    unit: Ints
    slot: Ints
    component: Ints | int
    value: Floats


def merged_jumps(parts: Sequence[Jumps]) -> Jumps:
    """One jump for each unit, slot and component."""
    columns = (np.broadcast_arrays(part.unit, part.slot, part.component) for part in parts)
    index = [np.concatenate(column) for column in zip(*columns, strict=True)]
    shape = [int(column.max(initial=0)) + 1 for column in index]
    keys, place = number_keys(np.ravel_multi_index(index, shape))
    value = sum_by(place, np.concatenate([part.value for part in parts]), len(keys))
    unit, slot, component = np.unravel_index(keys, shape)
    return Jumps(unit, slot, component, value)


@dataclass(frozen=True, eq=False)
class Recursion:
    n_slots: int
    size: int  # Of a unit's vector.
    matrices: Callable[[slice], Floats]  # (steps, size, size). Zero in a segment's first slot.
    jumps: Sequence[Jumps]


def _window_length(n_slots: int, size: int) -> int:
    """Short windows stay in the cache, but joining them costs the square of their number."""
    fitting = WINDOW_CELLS // size**2
    length = min(max(fitting // 2, 4 * math.isqrt(n_slots)), 2 * fitting)
    # One less than a power of two fills a table of range products exactly.
    return min(max((1 << (length + 1).bit_length() - 1) - 1, _SHORTEST_WINDOW), n_slots)


def jackknife(recursion: Recursion, readout: Callable[[slice], Floats]) -> Floats:
    """(slots, outputs): the sum of (x @ readout)^2, for readouts (steps, size, outputs)."""
    size = recursion.size
    length = _window_length(recursion.n_slots, size)
    windows = list(even_slices(recursion.n_slots, length))
    events = _Events(recursion, length)
    moments = np.zeros((size, size))
    # A unit's vector is stored at the end of the last window in which it jumped.
    stored, stored_in = np.zeros((events.n_units, size)), np.zeros(events.n_units, np.intp)
    since = np.zeros((len(windows) + 1, size, size))  # From the start of each window until now.
    variances = []
    for number, window in enumerate(windows):
        matrices = recursion.matrices(window)
        products, steps = RangeProducts(matrices), len(matrices)
        change = np.zeros((steps, size, size))
        for unit, step, jumps in events.chunks(number):
            firsts = np.flatnonzero(np.diff(unit, prepend=-1))
            lasts, units = np.append(firsts[1:], len(unit)) - 1, unit[firsts]
            vectors = jumps.copy()  # (jumps, size). They become x just after each jump.
            if number:
                arriving = multiply(rows_of(stored, units), since, stored_in[units])
                vectors[firsts] += products.carry(arriving, np.zeros_like(firsts), step[firsts])
            run_chains(vectors, step, firsts, products)
            # With x from before the jump this is j'(2x + j), whose symmetric part is what S gains.
            change += _outer_sums(jumps, 2 * vectors - jumps, step - 1, steps)
            if number + 1 < len(windows):
                ends = np.full_like(lasts, steps)
                stored[units] = products.carry(vectors[lasts], step[lasts], ends)
                stored_in[units] = number + 1
        path = scan(moments, matrices, (change + change.swapaxes(1, 2)) / 2, congruence)
        moments = path[-1]
        reading = readout(window)
        variances.append(np.einsum("tso,tso->to", path @ reading, reading))
        since[: number + 1] = since[: number + 1] @ products.whole
        since[number + 1] = np.eye(size)
    return np.asarray(np.maximum(np.concatenate(variances), 0))


class _Events:
    """The jumps merged into one vector for each unit and slot, sorted by window, unit and slot."""

    def __init__(self, recursion: Recursion, length: int) -> None:
        parts, self.size, self.length = recursion.jumps, recursion.size, length
        self.n_units = max(int(part.unit.max(initial=0)) for part in parts) + 1
        keys = np.concatenate(
            [(p.slot // length * self.n_units + p.unit) * length + p.slot % length for p in parts]
        )
        order = np.argsort(keys, kind="stable")
        self.keys = keys[order]
        components = [np.broadcast_to(part.component, part.unit.shape) for part in parts]
        self.component = np.concatenate(components, dtype=np.int16, casting="unsafe")[order]
        self.value = np.concatenate([part.value for part in parts])[order]

    def chunks(self, window: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Units, steps counted from 1, and vectors. No unit is split between chunks."""
        span = self.n_units * self.length
        low, high = np.searchsorted(self.keys, [window * span, (window + 1) * span])
        unit = self.keys[low:high] // self.length
        bounds = low + np.append(np.flatnonzero(np.diff(unit, prepend=-1)), high - low)
        for units in slices(np.diff(bounds), max(4 * _CHUNK_CELLS // self.size, 2**16)):
            part = slice(bounds[units.start], bounds[units.stop])
            opens = np.diff(self.keys[part], prepend=-1) > 0
            unit, step = np.divmod(self.keys[part][opens] - window * span, self.length)
            cells = (np.cumsum(opens) - 1) * self.size + self.component[part]
            vectors = sum_by(cells, self.value[part], len(unit) * self.size)
            yield unit, step + 1, vectors.reshape(-1, self.size)


def _outer_sums(left: Floats, right: Floats, step: Ints, steps: int) -> Floats:
    """For each step, the sum of the outer products of its rows."""
    size = left.shape[1]
    if len(step) * size**2 < CALL_CELLS * steps:
        return np.stack([sum_by(step, right * column[:, None], steps) for column in left.T], axis=1)
    return np.stack([left[rows].T @ right[rows] for rows in split_by(step, steps)])
