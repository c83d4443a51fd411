"""Finding the lattice that times lie on, or choosing a coarse stand-in where there is none.

Every choice here depends on ranks and ratios of times only, never on their unit.
"""

from dataclasses import dataclass

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints, number_keys
from polars_ms.limits import MAX_LATTICE, lattice_steps

_EXACT_TAIL = 128
_EVEN_KNOTS = 256
_COHORTS = 4096


@dataclass(frozen=True, eq=False)
class Lattice:
    origin: float
    step: float
    cohort: Ints  # Each entry time, in steps from the origin.
    lag: Ints  # Each wait, in steps.


def find_lattice(entries: Floats, waits: Floats, tolerance: float) -> Lattice | None:
    """The coarsest lattice that holds the entries and the waits."""
    if len(waits) > MAX_LATTICE + 1:
        return None
    origin = float(entries.min())
    offsets = np.concatenate([waits, entries - origin])
    span = float(offsets.max())
    if span <= tolerance:
        return Lattice(origin, 1.0, np.zeros(len(entries), np.intp), np.zeros(len(waits), np.intp))
    # The waits alone nearly always settle it, and they are few.
    steps = lattice_steps(waits, span, tolerance)
    if steps is None or (steps := lattice_steps(offsets, span, tolerance, steps)) is None:
        return None
    whole = np.rint(offsets * (steps / span)).astype(np.intp)
    return Lattice(origin, span / steps, whole[len(waits) :], whole[: len(waits)])


def choose_knots(at_risk: Floats, time: Floats, volume: Floats | None = None) -> Ints:
    """Slots between which few leave the risk set and little time passes, and all of the tail."""
    last = int(np.flatnonzero(at_risk).max())
    count, time = at_risk[1 : last + 1], time[1 : last + 1]
    level = np.minimum(count, _EXACT_TAIL) + _EXACT_TAIL * np.log(
        np.maximum(count / _EXACT_TAIL, 1)
    )
    if volume is not None:
        level = np.cumsum(
            np.abs(np.diff(level, prepend=0))
            + _EXACT_TAIL / 2 * np.abs(np.diff(volume[: last + 1]))
        )
    # The offset keeps round fractions of the span away from the edges of the cells.
    cell = np.floor(time / time[-1] * _EVEN_KNOTS + 1 / np.pi)
    is_knot = np.ones(last, bool)
    is_knot[1:-1] = ((np.diff(np.floor(level)) != 0) | (np.diff(cell) != 0))[:-1]
    sudden = (np.abs(np.diff(level)) > 0.5) | (np.diff(cell) > 1)
    is_knot[:-1] |= sudden
    is_knot[1:] |= sudden
    return np.flatnonzero(is_knot) + 1


def pool_entries(entries: Floats, cohort: Ints, waits: Floats) -> tuple[Floats, Ints]:
    """Pool distinct entry times into narrow cohorts: their mean times, and each spell's cohort."""
    counts = np.bincount(cohort)
    earlier = np.cumsum(counts) - counts
    entered = entries[cohort]
    # A cohort must be much narrower than a typical visit, or it would meet other censorings.
    sample = slice(None, None, max(len(cohort) // 1001, 1))
    reached = np.searchsorted(entries, (entered + waits)[sample]).clip(max=len(entries) - 1)
    overlap = np.median(earlier[reached] - earlier[cohort[sample]])
    size = max(int(min(len(cohort) / _COHORTS, overlap / 32)), 1)
    cell = np.floor((entries - entries[0]) / (np.ptp(entries) or 1) * _COHORTS + 1 / np.pi)
    # The longest visits make up the tail, and the latest carry the largest weights.
    alone = counts >= size
    for extent in (waits, entered + waits):
        rank = max(len(extent) - _EXACT_TAIL, 0)
        alone[cohort[extent >= np.partition(extent, rank)[rank]]] = True
    opens = (np.diff(earlier // size) != 0) | (np.diff(cell) != 0) | alone[1:] | alone[:-1]
    pools, pool = number_keys(np.append(0, np.cumsum(opens)))
    means = np.bincount(pool, entries * counts, len(pools)) / np.bincount(pool, counts)
    means[pool[alone]] = entries[alone]
    return means, pool[cohort]
