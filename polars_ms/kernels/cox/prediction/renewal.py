"""Prediction on the waiting clock: choosing a grid for each patient, and chaining visits on it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints
from polars_ms.kernels.cox.prediction.cells import Cells, on_lattice
from polars_ms.kernels.cox.prediction.chain import Chain
from polars_ms.kernels.cox.prediction.hazards import Hazards, Patients, Predictor, Slopes
from polars_ms.kernels.cox.prediction.waits import StateExits
from polars_ms.kernels.risk_sets.coarsening import find_lattice

MAX_EXACT_CELLS = 2**14
# Off a lattice: the cells in a typical wait, within these bounds on the cells up to the horizon.
_CELLS_PER_WAIT, _FEWEST_CELLS, _MOST_CELLS = 32, 512, 2**13
# A time gets a finer grid if it is within this many cells of now, or, where the bound has made the
# grid coarse, within this share of the horizon.
_FIRST_CELLS, _EARLY = 4, 1 / 16
# A lattice of point masses must hold this share of some state's exits. Only so many waits that fit
# no lattice are tried.
_HELD, _MISFITS = 0.02, 3
_CACHED_CELLS, _SLOPE_CELLS = 2**18, 2**20


def _lattice(waits: Floats, tolerance: float) -> float | None:
    found = find_lattice(np.zeros(1), waits, tolerance)
    return None if found is None else found.step


def _point_lattices(exits: Sequence[StateExits], tolerance: float) -> list[float]:
    """The steps of ever finer lattices, which take in the tied waits from the likeliest on."""
    tied = [(own.wait > 0) & ((own.events > 1) | (own.masses > 10 * _HELD)) for own in exits]
    parts = [(own.wait[t], own.masses[t]) for own, t in zip(exits, tied, strict=True)]
    waits, masses = (np.concatenate(x) for x in zip(*parts, strict=True))
    left, steps, misfits = waits[np.argsort(-masses, kind="stable")], [], 0
    taken = left[:0]
    while len(left) and misfits < _MISFITS:
        if (step := _lattice(np.append(taken, left[0]), tolerance)) is None:
            left, misfits = left[1:], misfits + 1
            continue
        taken, left = np.append(taken, left[0]), left[1:][~on_lattice(left[1:], step, tolerance)]
        if max(mass @ on_lattice(wait, step, tolerance) for wait, mass in parts) >= _HELD:
            steps.append(step)
    return steps


class Renewal(Predictor):
    def __init__(self, hazards: Hazards, *, integral: bool) -> None:
        super().__init__(hazards, integral=integral)
        self.exits = {state: StateExits.of(hazards, own) for state, own in hazards.exits().items()}
        waits = np.unique(np.concatenate([[0.0], *(own.wait for own in self.exits.values())]))
        self.lattice = _lattice(waits, hazards.tolerance)
        self.typical = min((own.median for own in self.exits.values()), default=np.inf)

    @cached_property
    def _points(self) -> list[float]:
        return _point_lattices(list(self.exits.values()), self.hazards.tolerance)

    def _grids(self, patients: Patients) -> tuple[Floats, Bools, Floats]:
        """The `step`, `exact` and `points` of each patient's cells. They depend on the patient's
        own horizon alone, so that no answer depends on who else is asked about."""
        span = np.maximum(patients.horizon - patients.now, 0)
        points = np.zeros(len(span))
        if np.isinf(self.typical):  # Every wait is 0.
            return np.full(len(span), patients.horizon.max() + 1), points == 0, points
        exact = span <= MAX_EXACT_CELLS * (self.lattice or -1)
        if exact.all():
            return np.full(len(span), self.lattice), exact, points
        for step in self._points:
            points[~exact & (span <= MAX_EXACT_CELLS * step)] = step
        wanted = np.clip(self.typical / _CELLS_PER_WAIT, span / _MOST_CELLS, span / _FEWEST_CELLS)
        unit = np.where(points > 0, points, self.typical)
        levels = np.floor(np.log2(np.maximum(wanted, self.typical * 2.0**-30) / unit) + 1e-9)
        steps = unit * 2 ** np.where(points > 0, np.minimum(levels, 0), levels)
        steps[exact] = self.lattice or 0
        exact |= span <= self.hazards.tolerance  # Only waits of 0 can end by then.
        # An area has no jump at a point mass, so for it the choice of the step is enough.
        return steps, exact, points * (~exact & (not self.integral))

    def kinds(self, patients: Patients) -> Ints:
        keys = np.stack([*self._grids(patients), patients.state])
        order, kinds = np.lexsort(keys), np.zeros(len(patients), np.intp)
        kinds[order[1:]] = np.cumsum(np.diff(keys[:, order]).any(axis=0))
        return kinds

    def cells(self, patients: Patients) -> Cells:
        step, exact, points = (own[0].item() for own in self._grids(patients))
        span = float((patients.until[:, -1] - patients.now).max())
        return Cells(step, int(span / step) + 4, self.hazards.tolerance, exact, points)

    def _chains(self, patients: Patients) -> Iterator[tuple[Ints, Bools, Chain]]:
        """Some patients' places, which of their first readings a chain answers, and that chain.

        A grid that spans the horizon is too coarse for times that are far earlier. Those are read
        from another, which ends at the last of them.
        """
        cells, everyone = self.cells(patients), np.arange(len(patients))
        chain = Chain(self.hazards, self.exits, cells, patients, self.integral)
        bound = np.full(len(patients), _FIRST_CELLS * cells.step)
        if cells.step > self.typical / _CELLS_PER_WAIT:
            bound = (patients.horizon - patients.now) * _EARLY
        early = patients.until < (patients.now + bound)[:, None]
        early &= patients.until < patients.horizon[:, None]
        if cells.exact or not chain.later_states or not (early & chain.begun).any():
            early[:] = False
        yield everyone, ~early, chain
        if len(who := everyone[early[:, 0]]):
            early = early[who, : early.sum(axis=1).max()]
            until = patients.until[who, : early.shape[1]]
            horizon = np.where(early, until, -np.inf).max(axis=1)
            near = replace(
                patients.take(who), until=np.minimum(until, horizon[:, None]), horizon=horizon
            )
            for kind in range((kinds := self.kinds(near)).max() + 1):
                alike = np.flatnonzero(kinds == kind)
                for places, answered, chain in self._chains(near.take(alike)):
                    own = alike[places]
                    yield who[own], answered & early[own, : answered.shape[1]], chain

    def batch(self, patients: Patients, *, slopes: bool = False) -> int:
        reach = patients.until.max()
        width = sum(len(own.jumps) * int(own.count(reach)) for own in self.exits.values())
        width = max(width, len(self.hazards.routes) * self.cells(patients).size, 1)
        if not slopes:
            return max(_CACHED_CELLS // (width + patients.until.shape[1]), 4)
        return int(_SLOPE_CELLS // (width * (patients.until.shape[1] + 1) * self.hazards.n_states))

    def values(self, patients: Patients) -> Floats:
        values = np.zeros((*patients.until.shape, self.hazards.n_states + 1))
        for who, answered, chain in self._chains(patients):
            own = chain.present() + chain.later() if chain.later_states else chain.present()
            if own.shape == values.shape and answered.all():
                return own
            values[who, : answered.shape[1]] += own * answered[..., None]
        return values

    def slopes(self, patients: Patients) -> Iterator[Slopes]:
        chains, n_states = list(self._chains(patients)), self.hazards.n_states
        first = chains[0][2]
        for state in sorted({first.state, *first.later_states} & set(self.exits)):
            exits = self.exits[state]
            parts = [
                (who, own, *part) for who, own, chain in chains for part in chain.slopes(state)
            ]
            low, high = min(p[2].start for p in parts), max(p[2].stop for p in parts)
            outputs = patients.until.shape[1] * n_states
            found = np.zeros((len(exits.targets), len(patients), outputs, high - low))
            for who, answered, own, values in parts:
                if not answered.all():
                    values *= answered.repeat(n_states, axis=1)[..., None]
                rows = slice(None) if len(who) == len(patients) else who
                found[:, rows, : values.shape[2], own.start - low : own.stop - low] += values
            for route, (places, values) in enumerate(zip(exits.places, found, strict=True)):
                jumps = slice(*np.searchsorted(places, [low, high]))
                yield Slopes(exits.routes.start + route, jumps, values[..., places[jumps] - low])
