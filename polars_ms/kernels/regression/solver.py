"""Newton's method, for any concave log likelihood that gives its value, score and information.

The top may be at infinity, as when a level has no events. Near a finite top the steps shrink fast.
Towards infinity they keep their length while the gain dies away. The climb then leaps ahead, to
where the likelihood has its limiting form and no information is left in that direction. The other
coefficients settle there, so nothing is pooled or refitted. Those that ran away keep their large
values, and the inverse keeps every contrast of them that is finite.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio
from polars_ms.kernels.core.least_squares import generalised_inverse

Work = TypeVar("Work")

_MOST_STEPS, _MOST_CUTS = 200, 40
# Lengths are changes in a linear predictor. The last step is taken, but not evaluated.
_SETTLED, _STEADY, _CAUTIOUS, _NEAR_OVERFLOW = 4e-7, 0.02, 8.0, 100.0
# Gains in log likelihood, for a weight of 1: near enough to a limit, flat, and rounding error.
_NEAR_LIMIT, _FLAT, _NOISE = 1e-3, 1e-6, 1e-17
_SLOWLY = 0.01  # Towards infinity, a step's gain is more than this part of the last one's.
_LEAP = 25  # Steps, each of which divides a vanishing risk by e.
_INFLATED = 1e3  # A variance, by the other terms.
_SOUND_PIVOT = 1e-2
_TRACE = 1e-3  # Of a direction.
# A variance that has grown so much went with the coefficients that ran away. Leaving an outlier
# behind can do the first, so if the climb has leapt all the way to its limit, it takes the second.
_EMPTIED, _EMPTIED_BY_LEAP = 1e4, 1e10


class Status(IntEnum):
    """What became of a coefficient. Saved models hold these numbers."""

    FITTED = 0
    FEW_EVENTS = 1
    CONSTANT = 2
    COLLINEAR = 3
    POOLED = 4  # Only in files of version 1: it ran away, and the rest was fitted without it.
    RUNAWAY = 5
    UNSETTLED = 6


@dataclass(frozen=True, eq=False)
class Surface(Generic[Work]):
    """A log likelihood at some coefficients."""

    coefficients: Floats  # (terms,)
    value: float
    score: Floats  # (terms,)
    information: Floats  # (terms, terms) Minus the second derivatives.
    # (terms,) To judge rounding error by: that diagonal, before anything was taken off it.
    size: Floats
    work: Work  # Whatever the model wants back for its influences.


@dataclass(frozen=True, eq=False)
class Solution(Generic[Work]):
    coefficients: Floats  # 0 for those left out.
    status: Ints
    inverse: Floats  # Of the information. It is right for whatever `unknown` does not move.
    unknown: Floats  # (terms, directions) The likelihood is flat along these, at the top.
    surface: Surface[Work]  # From before the last, tiny step.

    @property
    def shown(self) -> Bools:
        return np.asarray(self.status == Status.FITTED)

    @property
    def well_conditioned(self) -> bool:
        return bool((self.inverse.diagonal() * self.surface.size < _INFLATED).all())


def invert(
    matrix: Floats, size: Floats | None = None, wanted: Bools | None = None
) -> tuple[Floats, Bools]:
    """The inverse among the wanted terms that those before them do not determine, and which those
    are. Units do not matter."""
    size = matrix.diagonal() if size is None else size
    wanted = np.ones(len(size), bool) if wanted is None else wanted
    if not wanted.any():
        return np.zeros_like(matrix), wanted
    scale = ratio(1.0 * (wanted & (matrix.diagonal() > 0)), np.sqrt(size.clip(min=0)))
    scales = np.outer(scale, scale)
    scaled = matrix * scales
    with suppress(np.linalg.LinAlgError):  # Several times faster, if no term is in doubt.
        if (root := np.linalg.cholesky(scaled)).diagonal().min() > _SOUND_PIVOT:
            half = np.linalg.inv(root)
            return half.T @ half * scales, wanted.copy()
    inverse, kept = generalised_inverse(scaled[None], 1e-7)
    return inverse[0] * scales, kept[0]


def spans_of(design: Floats) -> Floats:
    """For standardised columns (rows, terms), in memory. An intercept counts as 1."""
    return np.maximum([np.ptp(values) for values in design.T], 1.0)


def screen(start: Surface[Work], too_few: Bools | bool = False) -> Ints:
    """The status of each coefficient before the climb."""
    constant = start.information.diagonal() <= 1e-11 * start.size
    status = np.where(too_few, Status.FEW_EVENTS, np.where(constant, Status.CONSTANT, 0))
    wanted = status == Status.FITTED
    status[wanted & ~invert(start.information, start.size, wanted)[1]] = Status.COLLINEAR
    return status


def maximise(
    surface_at: Callable[[Floats], Surface[Work]],
    start: Surface[Work],
    spans: Floats,
    unit: float,
    status: Ints | None = None,
) -> Solution[Work]:
    """`spans` is the range of each term's values, and `unit` the weight that one event or subject
    typically has in the likelihood. `status` is that of `screen`."""
    status = screen(start) if status is None else status.copy()
    climb = _Climb(surface_at, start, spans, unit, status == Status.FITTED)
    with np.errstate(all="ignore"):  # A step that overflows is cut.
        step, settled = climb.run()
    here, inverse, wanted = climb.here, climb.inverse, status == Status.FITTED
    if (lost := wanted & ~climb.free).any():
        first = invert(start.information, start.size, wanted)[0]
        growth = _EMPTIED_BY_LEAP if climb.leapt and not climb.held else _EMPTIED
        lost |= inverse.diagonal() > growth * first.diagonal()
    unknown = np.eye(len(lost))[:, lost]
    if lost.any():
        unknown -= (
            invert(here.information, here.size, wanted & ~lost)[0] @ here.information[:, lost]
        )
        lengths = np.abs(unknown) * spans[:, None]
        unknown[lengths < _TRACE * np.minimum(spans[lost], lengths.max(axis=0))] = 0
        # What a free term would drag along shows in the inverse, and so is lost already.
        status[lost | unknown[:, ~climb.free[lost]].any(axis=1)] = Status.RUNAWAY
    if not settled:
        unknown = np.eye(len(lost))[:, wanted]
        status[status == Status.FITTED] = Status.UNSETTLED
    return Solution(here.coefficients + step, status, inverse, unknown, here)


class _Climb(Generic[Work]):
    def __init__(
        self,
        surface_at: Callable[[Floats], Surface[Work]],
        start: Surface[Work],
        spans: Floats,
        unit: float,
        free: Bools,
    ) -> None:
        self.surface_at, self.here, self.spans, self.unit = surface_at, start, spans, unit
        self.free, self.inverse, self._first_size = (
            free,
            np.zeros_like(start.information),
            start.size,
        )
        self._running, self.leapt, self.held = np.zeros(len(free), bool), False, False

    def run(self) -> tuple[Floats, bool]:
        """The step that is left, and whether the free coefficients are at their limit."""
        rest, near_limit = np.zeros(len(self.free)), True
        last, last_gain, was_steady = np.full(len(rest), np.inf), np.inf, rest > 0
        for _ in range(_MOST_STEPS):
            kept = self._invert()
            step = self.inverse @ self.here.score
            gain, length = float(step @ self.here.score) / self.unit, np.abs(step) * self.spans
            steady = (length > _STEADY) & (np.abs(step) > np.abs(last) / 2)
            if (kept != self.free).any():  # In a large study the rank goes before the gain does.
                self.free = kept
                if was_steady.any():
                    self._leap(last, was_steady)
            elif _SLOWLY * last_gain < gain < _FLAT and steady.any():
                if not self._leap(step, steady):
                    self._hold(length)
            elif length.sum() < _SETTLED or gain < _NOISE or last_gain / 2 < gain < _FLAT**2:
                return step, near_limit
            elif self._move(step, gain * self.unit / 2):
                last, last_gain, was_steady = step, gain, steady
                continue
            else:
                near_limit &= gain < _NEAR_LIMIT
                self._hold(length)
            last, last_gain, was_steady = np.full(len(rest), np.inf), np.inf, rest > 0
        return rest, False

    def _invert(self) -> Bools:
        size = np.maximum(self.here.size, self._first_size * self._running)
        self.inverse, kept = invert(self.here.information, size, self.free)
        return kept

    def _leap(self, step: Floats, steady: Bools) -> bool:
        self._running |= steady
        self.leapt = self._move(_LEAP * step, np.inf)
        return self.leapt

    def _hold(self, length: Floats) -> None:
        """Where the numbers would overflow, the term that was going fastest stays as it is."""
        self.free = self.free & (np.arange(len(length)) != length.argmax())
        self.held = True

    def _move(self, step: Floats, overshoot: float) -> bool:
        """Go as much of the way as raises the likelihood. False if overflow bars the way.

        Under a penalty the information may be half the true curvature, and whole steps would swing
        to and fro. So the slope along the step may not end below minus `overshoot`.
        """
        here, whole = self.here, step
        reach = float((np.abs(here.coefficients) * self.spans).max())
        least = here.value - 1e-11 * (abs(here.value) + self.unit)
        for _ in range(4 if reach > _NEAR_OVERFLOW else _MOST_CUTS):
            there = self.surface_at(here.coefficients + step)
            rose = least <= there.value < np.inf and there.score @ whole >= -overshoot
            if rose and np.isfinite(there.information).all():
                self.here = there
                return True
            step = step * min(0.5, max(_CAUTIOUS, reach) / (np.abs(step) * self.spans).max())
        return False
