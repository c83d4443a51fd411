"""Visits in succession on the waiting clock, where each starts its hazards afresh.

The present visit is worked out exactly, at its own waits. Let f_k(t) be the chance that it ends in
k at t, and q_jk(w) the chance that a later visit to j ends in k at wait w. Then the entries are

    e_k(t) = f_k(t) + sum over j and u of e_j(u) q_jk(t - u).

After a Fourier transform this is e = f + e Q, a small linear system at each frequency, which also
settles returns and waits of 0. Each flow e_j q_jk then counts for k and against j. Time is counted
from the start of the present visit, so a lattice of waits stays exact whatever has been waited.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.cox.prediction.cells import Cells, Transform
from polars_ms.kernels.cox.prediction.hazards import Hazards, Patients
from polars_ms.kernels.cox.prediction.waits import StateExits, Visit

_PRESENT = -1  # Stands for the present visit, as a source of entries.
# Up to this many times that all patients share are read straight from the transforms.
_FEW_READINGS = 8
_SHORT = 8  # A state is short if its typical wait is under this many cells.


class Chain:
    """The visits of some patients who are now in one state."""

    def __init__(
        self,
        hazards: Hazards,
        exits: Mapping[int, StateExits],
        cells: Cells,
        patients: Patients,
        integral: bool,
    ) -> None:
        self.hazards, self.exits, self.cells = hazards, exits, cells
        self.patients, self.integral = patients, integral
        self.state, self.n_states = int(patients.state[0]), hazards.n_states
        self.risks = hazards.relative_risks(patients.terms)
        self.shift = cells.of(patients.now)  # Each patient's grid starts at this cell.
        self.elapsed = patients.until - cells.step * self.shift[:, None]
        self.begun = (patients.until > patients.now[:, None]) | patients.fresh[:, None]
        self.afresh = bool(patients.fresh.all() and not self.shift.any())
        self.first: Visit | None = None
        if (own := exits.get(self.state)) is not None:
            passed = patients.passed(hazards.tolerance)
            reach = cells.end(self.shift.max() + cells.size - 1)
            waits = slice(int(own.count(passed.min())), int(own.count(reach)))
            self.first = Visit(own, self.risks, waits, passed)
        found: set[int] = set()
        new = {self.state}
        while new := {k for j in new & exits.keys() for k in exits[j].targets} - found:
            found |= new
        # The states that a later visit can be to. The absorbing are followed for ever.
        self.later_states = sorted(j for j in found if hazards.followed[j] < np.inf)
        self._responses: dict[int, Transform] = {}
        # A move to a short state is read from the grid, as the move out of it is. Otherwise that
        # could come first, and make a chance negative.
        blurred = bool(cells.points or not cells.exact) and not integral
        targets = own.targets if own is not None and blurred else []
        self.short = [k for k in targets if k in exits and exits[k].median < _SHORT * cells.step]

    def present(self) -> Floats:
        """What the values would be if nobody left the next state, less the moves to short ones."""
        until, now, end = self.patients.until, self.patients.now, self.hazards.followed[self.state]
        values = np.zeros((*until.shape, self.n_states + 1))
        values[..., self.state] = until - now[:, None] if self.integral else 1
        beyond = (until > end + self.hazards.tolerance) * 1.0
        if self.integral:
            beyond *= (until - np.maximum(end, now)[:, None]).clip(min=0)
        if (visit := self.first) is not None:
            left = visit.left_by(until + self.hazards.tolerance)
            if self.integral:
                left = left * until - visit.left_by(until + self.hazards.tolerance, visit.wait)
            targets = self.exits[self.state].targets
            left[[k in self.short for k in targets]] = 0
            values[..., targets] = left.transpose(1, 2, 0)
            values[..., self.state] -= left.sum(axis=0)
            beyond *= visit.survival[:, -1:]
        values[..., -1] = beyond
        return values

    def later(self) -> Floats:
        """What later visits add to the values. Paths whose waits are all point masses are point
        masses too, so they are found on their own, and are not spread."""
        found = self._read(spread=not self.cells.exact)
        if self.cells.points:
            cells = replace(self.cells, exact=True)
            points = Chain(self.hazards, self.exits, cells, self.patients, self.integral)
            found += points._read(spread=False) - points._read(spread=True)
        return found

    def _read(self, *, spread: bool) -> Floats:
        cells, elapsed, how = (
            self.cells,
            self.elapsed,
            {"integral": self.integral, "spread": spread},
        )
        if elapsed.shape[1] <= _FEW_READINGS and (elapsed == elapsed[0]).all():
            found = self._changes(cells.reader(elapsed[0], **how))
        else:
            found = cells.read(cells.series(self._changes(np.asarray)), elapsed, **how)
        return np.asarray(found.swapaxes(1, 2) * self.begun[..., None])

    @cached_property
    def _visits(self) -> dict[int, Visit]:
        visits, reach = {}, self.cells.end(self.cells.size - 1)
        for j in self.exits.keys() & self.later_states:
            if j == self.state and self.afresh and self.first is not None:
                visits[j] = self.first
            else:
                own = self.exits[j]
                visits[j] = Visit(own, self.risks, slice(0, int(own.count(reach))))
        return visits

    @cached_property
    def _leaving(self) -> dict[int, dict[int, Transform]]:
        """From each state to each other, the transform of q, (patients, frequencies)."""
        return {
            j: dict(zip(self.exits[j].targets, visit.transforms(self.cells), strict=True))
            for j, visit in self._visits.items()
        }

    @cached_property
    def _first_moves(self) -> dict[int, Transform]:
        """For each state that the present visit can end in, the transform of f."""
        assert self.first is not None
        if self.afresh and self.state in self._visits:
            return self._leaving[self.state]
        first = self.first.shifted_transforms(self.cells, self.shift)
        return dict(zip(self.exits[self.state].targets, first, strict=True))

    @cached_property
    def _entries(self) -> dict[int, Transform]:
        """For each of the later states, the transform of e."""
        return self._spread(self._first_moves)

    def _spread(self, first: Mapping[int, Transform]) -> dict[int, Transform]:
        """Solve e = f + e Q by taking out one state at a time: whatever enters it is passed on to
        where it leads. Only the routes that exist cost anything."""
        every = {_PRESENT: first, **{j: self._leaving.get(j, {}) for j in self.later_states}}
        onward = {j: {k: q for k, q in own.items() if k in every} for j, own in every.items()}
        taken = []

        def cost(state: int) -> int:
            return len(onward[state]) * sum(state in own for own in onward.values())

        while len(onward) > 1:
            out = onward.pop(state := min(sorted(onward.keys() - {_PRESENT}), key=cost))
            into = {j: own.pop(state) for j, own in onward.items() if state in own}
            if (loop := out.pop(state, None)) is not None:
                repeats = 1 / (1 + 1e-15 - loop)  # Only endless waits of 0 could make `loop` 1.
                into = {j: q * repeats for j, q in into.items()}
            for j, way_in in into.items():
                for k, way_out in out.items():
                    both = way_in * way_out
                    onward[j][k] = np.add(both, onward[j][k], out=both) if k in onward[j] else both
            taken.append((state, into))
        entries: dict[int, Transform] = {}
        for state, into in reversed(taken):
            parts = [entries[j] * q for j, q in into.items() if j in entries]
            if parts := parts + [q for j, q in into.items() if j == _PRESENT]:
                entries[state] = sum(parts[1:], parts[0])
        return entries

    def _net(
        self, entries: Mapping[int, Transform], width: int, finish: Callable[[Transform], Transform]
    ) -> Transform:
        """(patients, width, ...): the flows into each state less those out, after a linear map."""
        blank = finish(np.zeros((1, self.cells.length // 2 + 1), complex))
        net = np.zeros((len(self.patients), width, blank.shape[1]), blank.dtype)
        for j, own in entries.items():
            for k, q in self._leaving.get(j, {}).items():
                flow = finish(own * q)
                net[:, k] += flow
                net[:, j] -= flow
        return net

    def _changes(self, finish: Callable[[Transform], Transform]) -> Transform:
        """`_net` for the real entries, with a last column for the visits that outlast follow-up."""
        net, cells = self._net(self._entries, self.n_states + 1, finish), self.cells
        for k in self.short:
            flow = finish(self._first_moves[k])
            net[:, k] += flow
            net[:, self.state] -= flow
        for j, entries in self._entries.items():
            end = self.hazards.followed[j]
            if (cell := int(cells.of(end)) + 1 if end > -np.inf else 0) < cells.size:
                delay = cells.transform((np.arange(cells.size) == cell) * 1.0)
                outlasting = self._visits[j].survival[:, -1:] if j in self._visits else 1
                net[:, -1] += finish(entries * delay) * outlasting
        return net

    def slopes(self, state: int) -> Iterator[tuple[slice, Floats]]:
        """For the present visit and for later ones: some waits, and the slopes by their hazards.

        An exit at some wait moves the patient at once, and then sets off a response from the state
        entered. In a later visit, both are spread out by the entries to this state.
        """
        targets, cells, n = self.exits[state].targets, self.cells, len(self.patients)
        moves = (np.eye(self.n_states)[targets] - np.eye(self.n_states)[state])[..., None]
        responses = [self._response(k) for k in targets]
        how = {"integral": self.integral, "spread": not (cells.exact or cells.points)}

        def read(transforms: Transform, since: Floats) -> Floats:
            found = cells.read(cells.series(transforms), since.reshape(n, -1), **how)
            found = found.reshape(n, self.n_states, *since.shape[1:]).swapaxes(1, 2)
            return np.asarray(found * self.begun[..., None, None])

        def back(visit: Visit, found: list[Floats]) -> tuple[slice, Floats]:
            shape = len(found), n, self.elapsed.shape[1] * self.n_states, len(visit.wait)
            return visit.waits, visit.backward(np.stack(found).reshape(shape))

        if state == self.state and (visit := self.first) is not None:
            until = self.patients.until[..., None]
            since = until - visit.wait
            own = since.clip(min=0) if self.integral else (since >= -self.hazards.tolerance) * 1.0
            found = [own[:, :, None] * move for move in moves]
            for k, move, values, response in zip(targets, moves, found, responses, strict=True):
                if response is not None and k in self.short:
                    values[:] = read(move + response, since)
                elif response is not None:
                    values += read(response, since)
            yield back(visit, found)
        if state in self._visits:
            visit, entries = self._visits[state], self._entries[state][:, None]
            since = self.elapsed[..., None] - visit.wait
            pairs = zip(moves, responses, strict=True)
            effects = [move if response is None else move + response for move, response in pairs]
            yield back(visit, [read(entries * effect, since) for effect in effects])

    def _response(self, state: int) -> Transform | None:
        """The transform of the changes that follow an entry to a state, if it can be left."""
        if state in self._visits and state not in self._responses:
            entries = self._spread({state: np.ones(1, complex)})
            self._responses[state] = self._net(entries, self.n_states, np.asarray)
        return self._responses.get(state)
