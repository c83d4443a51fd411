"""The grid on which visits are chained, on the waiting clock."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from polars_ms.kernels.core.arrays import Bools, Floats, Ints

Transform: TypeAlias = NDArray[Any]  # Complex, with the frequencies last.


def on_lattice(wait: Floats, step: float, tolerance: float) -> Bools:
    return np.asarray(np.abs(wait - np.rint(wait / step) * step) <= tolerance)


@dataclass(frozen=True)
class Cells:
    """The waits 0, step, 2 step and so on, and transforms that turn convolutions into products.

    A wait between two of these is shared between them, so that its mean is kept, however short.

    A discrete Fourier transform wraps round, so that late mass would come back at the start. Series
    are therefore damped geometrically, which leaves only a trace of what wraps, and commutes with
    convolution. Undoing the damping magnifies rounding error, so the two are balanced by padding.
    """

    step: float
    size: int
    tolerance: float
    exact: bool  # Every wait that counts is on the grid.
    # A multiple of the step, on whose multiples waits are point masses, or else 0. With `exact`,
    # the other waits are left out.
    points: float = 0.0

    @cached_property
    def length(self) -> int:
        from scipy.fft import next_fast_len

        return int(next_fast_len(self.size + max(self.size // 4, min(3 * self.size, 256)), True))

    @cached_property
    def damping(self) -> Floats:
        return np.asarray(np.exp(np.arange(self.size) * np.log(1e-16) / (self.length + self.size)))

    def of(self, wait: Floats) -> Ints:
        """The last cell that is not after a wait."""
        return np.floor((wait + min(self.tolerance, self.step / 2)) / self.step).astype(np.intp)

    def split(self, wait: Floats) -> tuple[Ints, Floats]:
        """`of`, and (1 or 2, waits): the shares of that cell and of the next."""
        cell = self.of(wait)
        if self.exact:
            return cell, np.ones((1, len(wait)))
        onward = (wait / self.step - cell).clip(0, 1)
        return cell, np.stack([1 - onward, onward])

    def visible(self, wait: Floats) -> Floats:
        """One who enters on a point is still there at that time, however short the stay."""
        return np.where(wait > 0, np.maximum(wait, self.step), 0) if self.points else wait

    def kept(self, wait: Floats) -> Bools | bool:
        return not (self.exact and self.points) or on_lattice(wait, self.points, self.tolerance)

    def end(self, cell: Ints | int) -> Floats:
        return np.asarray((cell + 0.5) * self.step)

    def transform(self, series: Floats) -> Transform:
        return np.fft.rfft(series * self.damping, self.length)

    def series(self, transform: Transform) -> Floats:
        return np.asarray(np.fft.irfft(transform, self.length)[..., : self.size] / self.damping)

    def reader(
        self, elapsed: Floats, *, integral: bool, spread: bool
    ) -> Callable[[Transform], Floats]:
        """`read` after `series` as one matrix, for times (readings,) that all patients share."""
        cell = np.arange(self.size)
        if integral:
            shares = (elapsed[:, None] - cell * self.step).clip(min=0)
        elif spread:
            shares = (elapsed[:, None] / self.step - cell + 0.5).clip(0, 1)
        else:
            shares = (cell <= self.of(elapsed)[:, None]) * 1.0
        # By Parseval's theorem. The frequencies between the ends stand for two each.
        matrix = np.fft.rfft(shares / self.damping, self.length) / self.length
        matrix[:, 1 : (self.length + 1) // 2] *= 2
        return lambda transform: np.ascontiguousarray(transform).view(float) @ matrix.view(float).T

    def read(self, changes: Floats, elapsed: Floats, *, integral: bool, spread: bool) -> Floats:
        """From changes (patients, width, cells) to (patients, width, readings): their sum by each
        of the times (patients, readings), or its integral. With `spread`, a cell's change is not a
        point mass, but is spread over its width."""
        spread = spread and not integral
        cell = np.rint(elapsed / self.step).astype(np.intp) if spread else self.of(elapsed)
        where = np.arange(len(changes))[:, None], (cell + 1).clip(0, self.size)

        def sums(values: Floats) -> Floats:
            running = np.zeros((len(values), self.size + 1, values.shape[1]))
            np.cumsum(values.swapaxes(1, 2), axis=1, out=running[:, 1:])
            return running

        running = sums(changes)
        found = running[where]
        if integral:
            found *= elapsed[..., None]
            found -= sums(changes * (self.step * np.arange(self.size)))[where]
        elif spread:
            ahead = (cell + 0.5 - elapsed / self.step)[..., None]
            found -= ahead * (found - running[where[0], cell.clip(0, self.size)])
        return np.asarray(found.swapaxes(1, 2))
