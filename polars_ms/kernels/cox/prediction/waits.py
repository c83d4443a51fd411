"""One visit on the waiting clock, for many patients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio
from polars_ms.kernels.cox.prediction.cells import Cells, Transform
from polars_ms.kernels.cox.prediction.hazards import ExitRule, Hazards


@dataclass(frozen=True, eq=False)
class StateExits:
    """The routes out of one state, on the waits at which any of them jumps."""

    routes: slice
    targets: list[int]
    wait: Floats
    jumps: Floats  # (routes, waits)
    places: list[Ints]  # For each route, where its own jumps lie among the waits.
    emptied: Bools  # (waits,)
    events: Ints  # (waits,) In the fit.
    rule: ExitRule

    @classmethod
    def of(cls, hazards: Hazards, routes: slice) -> Self:
        own = hazards.routes[routes]
        wait = np.unique(np.concatenate([route.baseline.time for route in own]))
        places = [np.searchsorted(wait, route.baseline.time) for route in own]
        jumps = np.zeros((len(own), len(wait)))
        events = np.zeros(len(wait), np.intp)
        for row, route, where in zip(jumps, own, places, strict=True):
            row[where] = route.baseline.hazard
            events[where] += route.baseline.events
        targets = [route.target for route in own]
        emptied = hazards.emptied(routes, wait)
        return cls(routes, targets, wait, jumps, places, emptied, events, hazards.rule)

    def count(self, until: Floats | float) -> Ints:
        return np.asarray(np.searchsorted(self.wait, until, "right"))

    @property
    def masses(self) -> Floats:
        """The share of the exits at each wait. The grid goes by these, as the baseline's chances
        would move with the coding of the covariates."""
        return np.asarray(self.events / max(self.events.sum(), 1))

    @property
    def median(self) -> float:
        """A typical positive wait: the median among those who were seen to leave."""
        seen = np.cumsum(self.events[self.wait > 0])
        if len(seen) == 0:
            return np.inf
        return float(self.wait[self.wait > 0][np.searchsorted(seen, seen[-1] / 2)])


class Visit:
    """Over a run of waits. Arrays are (patients, waits), after the routes where they differ."""

    def __init__(
        self, exits: StateExits, risks: Floats, waits: slice, passed: Floats | None = None
    ) -> None:
        """`risks` is (all routes, patients). The waits up to `passed` are known to be outlasted."""
        self.waits, self.wait, self.jumps = waits, exits.wait[waits], exits.jumps[:, waits]
        self.risks, self.emptied = risks[exits.routes], exits.emptied[waits]
        self.rule = exits.rule
        self.total = self.risks.T @ self.jumps
        self.open = None
        if passed is not None and len(self.wait) and passed.max() >= self.wait[0]:
            self.open = self.wait > passed[:, None]
            self.total *= self.open
        # Before each wait, and after all.
        self.survival = np.ones((len(self.total), len(self.wait) + 1))
        np.cumprod(self.rule.staying(self.total), axis=1, out=self.survival[:, 1:])

    @cached_property
    def exposed(self) -> Floats:
        """Times a route's risk and jump, this is the chance of leaving by it at that wait."""
        exposed = self.survival[:, :-1] if self.open is None else self.survival[:, :-1] * self.open
        return exposed * self.rule.factor(self.total)

    @cached_property
    def leaving(self) -> Floats:
        leaving = self.exposed * self.jumps[:, None]
        leaving *= self.risks[:, :, None]
        return np.asarray(leaving)

    def left_by(self, until: Floats, factor: Floats | None = None) -> Floats:
        """(routes, patients, times): the sum of `leaving`, times a factor, up to some waits."""
        return self._first(np.searchsorted(self.wait, until, "right"), factor)

    def _first(self, counts: Ints, factor: Floats | None) -> Floats:
        running = np.zeros((*self.leaving.shape[:2], len(self.wait) + 1))
        np.cumsum(
            self.leaving if factor is None else self.leaving * factor, 2, out=running[..., 1:]
        )
        return running[:, np.arange(len(counts))[:, None], counts]

    def transforms(self, cells: Cells) -> Transform:
        """Of `leaving`, gathered into cells."""
        cell, shares = cells.split(cells.visible(self.wait))
        padded = np.zeros((*self.risks.shape, cells.length + 1))
        if len(
            firsts := np.flatnonzero(np.diff(cell := cell.clip(max=cells.size - 1), prepend=-1))
        ):
            damping, alone = np.append(cells.damping, 0), len(firsts) == len(cell)
            for side, share in enumerate(shares * cells.kept(self.wait)):
                damped = self.exposed * (self.jumps * (share * damping[cell + side]))[:, None]
                gathered = damped if alone else np.add.reduceat(damped, firsts, axis=2)
                padded[..., cell[firsts] + side] += gathered * self.risks[:, :, None]
        return np.fft.rfft(padded[..., :-1])

    def shifted_transforms(self, cells: Cells, shift: Ints) -> Transform:
        """The same, where each patient's grid starts at its own cell."""
        cell, shares = cells.split(self.wait)
        ends = shift[:, None] + np.arange(-1, cells.size)
        series = np.zeros((*self.risks.shape, cells.size))
        for side, share in enumerate(shares * cells.kept(self.wait)):
            series += np.diff(self._first(np.searchsorted(cell + side, ends, "right"), share))
        return cells.transform(series)

    def backward(self, slopes: Floats) -> Floats:
        """From slopes by `leaving` to those by the raw hazards, both (routes, patients, outputs,
        waits). Leaving now also takes its share from every later exit."""
        gained = (slopes * self.leaving[:, :, None]).sum(axis=0)
        later = np.zeros_like(gained)
        later[..., :-1] = np.cumsum(gained[..., :0:-1], axis=2)[..., ::-1]
        later = ratio(later, self.rule.staying(self.total)[:, None])
        chances = self.risks[:, :, None] * self.jumps[:, None] * self.rule.factor(self.total)
        slopes = self.rule.backward(
            slopes * self.survival[:, None, :-1] - later,
            chances[:, :, None],
            self.total[:, None],
            self.emptied,
        )
        return slopes if self.open is None else slopes * self.open[:, None]
