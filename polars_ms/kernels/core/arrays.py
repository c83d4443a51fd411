"""Small array operations that every kernel uses."""

from collections.abc import Iterator
from copy import copy
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Side: TypeAlias = Literal["left", "right"]

# Working on this many numbers at a time keeps temporaries in the cache, and off the peak memory.
CACHED_CELLS = 2**16
_UNTHREADED_PRODUCTS = 2**17


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add up the rows of `values` (n, ...) that share an index, giving (size, ...)."""
    shape = (size, *values.shape[1:])
    if len(index) == 0:
        return np.zeros(shape)
    columns = values.reshape(len(index), -1)
    if columns.shape[1] == 1:
        sums: Any = np.bincount(index, columns[:, 0], size)
    else:
        sums = sparse_columns(np.ones(len(index)), index, np.arange(len(index) + 1), size) @ columns
    result: Floats = sums.reshape(shape)
    return result


def sparse_columns(values: Floats, index: Ints, bounds: Ints, size: int) -> Any:
    """A matrix of `size` rows, whose column j holds the entries from bounds[j] to bounds[j + 1]."""
    from scipy.sparse import csc_array

    return csc_array((values, index, bounds), shape=(size, len(bounds) - 1))


def sparse_rows(values: Floats, index: Ints, bounds: Ints, size: int) -> Any:
    """The transpose of `sparse_columns`."""
    from scipy.sparse import csr_array

    return csr_array((values, index, bounds), shape=(len(bounds) - 1, size))


def with_entries(pattern: Any, values: Floats) -> Any:
    """A sparse matrix with other values. SciPy's checks of a new one can cost more than its use."""
    matrix = copy(pattern)
    matrix.data = values
    return matrix


def _unthreaded(rows: int, products: int) -> Iterator[slice]:
    """Runs of rows that BLAS keeps on one thread. On narrow matrices its threads gain nothing, and
    they spin afterwards, on the cores that our own need."""
    return even_slices(rows, max(_UNTHREADED_PRODUCTS // max(products, 1), 256))


def each_times(values: Floats, matrix: Floats) -> Floats:
    """`values @ matrix`, for many rows and a small matrix."""
    out = np.empty((len(values), matrix.shape[1]))
    for part in _unthreaded(len(values), matrix.size):
        np.matmul(values[part], matrix, out=out[part])
    return out


def cross(left: Floats, right: Floats) -> Floats:
    """`left.T @ right`, for many rows and few columns."""
    out = np.zeros((left.shape[1], right.shape[1]))
    for part in _unthreaded(len(left), out.size):
        out += left[part].T @ right[part]
    return out


def rows_of(values: Floats, index: Ints) -> Floats:
    """`values[index]`, by a route that is several times faster for narrow rows."""
    return values.take(index, axis=0)


def set_rows(target: Floats, index: Ints, values: Floats) -> None:
    """`target[index] = values`, likewise. Both are C-contiguous and two-dimensional."""
    row = np.dtype((np.void, target.shape[1] * target.itemsize))
    target.view(row).put(index, values.view(row))


def ratio(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """The quotient where the denominator is positive."""
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=out, where=denominator > 0)
    return out


def previous(values: Floats) -> Floats:
    """Each row's predecessor. The first row stands in for its own."""
    return np.concatenate([values[:1], values[:-1]])


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The runs starts[i], starts[i] + 1, ... of counts[i] numbers each, end to end."""
    ends = np.cumsum(counts)
    return np.asarray(np.arange(counts.sum()) + np.repeat(starts - (ends - counts), counts))


def _present(keys: Ints) -> Bools | None:
    """Which of the numbers from 0 are among the keys. None if a table of them would be too long."""
    if len(keys) == 0 or (span := int(keys.max()) + 1) > 16 * len(keys) + 1024:
        return None
    present = np.zeros(span, bool)
    present[keys] = True
    return present


def distinct_keys(keys: Ints) -> Ints:
    """The distinct non-negative keys in order."""
    if (present := _present(keys)) is not None:
        return np.flatnonzero(present)
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def number_keys(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct non-negative keys in order, and each key's place among them."""
    distinct = distinct_keys(keys)
    return distinct, places_among(distinct, keys)


def places_among(distinct: Ints, keys: Ints) -> Ints:
    """Where each key lies among the distinct ones, which are in order and hold them all."""
    if len(keys) == 0 or distinct[-1] > 4 * len(keys) + 1024:
        if min(len(keys), len(distinct)) < CACHED_CELLS or distinct[-1] > 2**53:
            return np.searchsorted(distinct, keys)
        return Ranks(distinct.astype(float))(keys.astype(float)).astype(np.intp)
    place_of = np.empty(distinct[-1] + 1, np.intp)
    place_of[distinct] = np.arange(len(distinct))
    return place_of.take(keys)


def differences(values: Floats, lo: Ints, hi: Ints) -> Floats:
    """`values[hi] - values[lo]`, without a second array of that size."""
    out = rows_of(values, hi)
    for part in even_slices(len(lo), CACHED_CELLS // max(values[:1].size, 1)):
        out[part] -= rows_of(values, lo[part])
    return out


def split_by(codes: Ints, size: int) -> list[Ints]:
    """For each code below `size`, the places that hold it."""
    # A stable sort of 16-bit integers is a radix sort.
    order = np.argsort(codes.astype(np.uint16) if size < 2**16 else codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=size))[:-1])[:size]


def slices(costs: Ints, budget: int) -> Iterator[slice]:
    """Consecutive slices that each cost at most the budget, or hold a single item."""
    total = np.cumsum(costs)
    start = 0
    while start < len(costs):
        spent = total[start - 1] if start else 0
        stop = max(int(np.searchsorted(total, spent + budget, side="right")), start + 1)
        yield slice(start, stop)
        start = stop


def even_slices(size: int, step: int) -> Iterator[slice]:
    step = max(step, 1)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


class Ranks:
    """`np.searchsorted` among finite values, started from a table of even buckets."""

    def __init__(self, values: Floats) -> None:
        # No time compares as passing the NaN, which so ends every search.
        self.values, self.size = np.append(values, np.nan), 3 * len(values)
        self.least, span = (float(values[0]), float(np.ptp(values))) if len(values) else (0.0, 0.0)
        self.scale = self.size / span if span > 0 else 1.0
        counts = np.bincount(self._bucket(values), minlength=self.size + 1)
        self.earlier = np.cumsum(counts, dtype=np.int32)
        self.earlier -= counts

    def _bucket(self, x: Floats) -> Ints:
        return np.asarray(((x - self.least) * self.scale).clip(0, self.size).astype(np.intp))

    def __call__(self, x: Floats, side: Side = "left") -> Ints:
        passes = np.less if side == "left" else np.less_equal
        found = self.earlier.take(self._bucket(x))
        found += passes(self.values.take(found), x)
        crowded = np.flatnonzero(passes(self.values.take(found), x))
        if len(crowded) > 4096:  # Searching in order stays in the cache.
            crowded = crowded[np.argsort(x.take(crowded))]
        found[crowded] = np.searchsorted(self.values, x.take(crowded), side)
        return found
