"""Occupation and entry probabilities when each subject is inspected once.

The data are a table (bins, states, batch) of the weight found in each state at each inspection
time. Datta and Sundaram (2006) give the occupation estimator, and Anyaso-Samuel and Datta (2024)
the two for entry.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, previous, ratio

# Inspections within about a bandwidth of a time: as a share of the most at any later time, then
# the number that is enough whatever that share, and the least that makes the later time count.
_THIN_SHARE, _AMPLE, _FEWEST_AHEAD = 0.1, 100, 10
_MOVED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Tree:
    parent: Ints  # (states,) -1 for the root.

    @cached_property
    def below(self) -> Bools:
        """(states, states): whether the second state is the first, or comes after it."""
        below = np.eye(len(self.parent), dtype=bool)
        for state in range(len(self.parent)):
            below[self.path(state), state] = True
        return below

    def path(self, state: int) -> list[int]:
        """From the root to the state."""
        above = int(self.parent[state])
        return [state] if above < 0 else [*self.path(above), state]

    def children(self, state: int) -> Ints:
        return np.flatnonzero(self.parent == state)


class Smoothed:
    """The smoothed processes on the grid, each as a share of all subjects."""

    def __init__(
        self, tree: Tree, table: Floats, kernel: Floats, occupied: Ints, start: int
    ) -> None:
        """`kernel` is (grid, bins), and `occupied` holds each bin's place in the grid.

        The product limit sets out from the point `start` of the grid. Before it the risk sets come
        from the isotonic fit too, so that the product would reduce to those shares themselves.
        """
        self.tree, self.kernel, self.occupied, self.start = tree, kernel, occupied, start
        self.total = table.sum(axis=1)
        self.density = kernel @ self.total
        reached = np.einsum("jk,mkb->mjb", tree.below.astype(float), table)
        reached = _isotonic(reached, self.total) * self.total[:, None]
        self.table = table
        if start:
            self.table = np.where(occupied[:, None, None] <= start, _present(tree, reached), table)
        self.at_risk = self.smooth(self.table)  # (grid, states, batch)
        entered = self.smooth(reached)
        self.entries = np.diff(np.maximum.accumulate(entered, axis=0), axis=0, prepend=entered[:1])

    def smooth(self, table: Floats) -> Floats:
        return ratio(np.tensordot(self.kernel, table, 1), self.density[:, None])

    def _hazards(self, entries: Floats, at_risk: Floats) -> Floats:
        """Competing hazards (grid, causes, batch) of one step, which add up to 1 at most."""
        return ratio(entries, np.maximum(previous(at_risk), entries.sum(axis=1))[:, None])

    @cached_property
    def occupation(self) -> Floats:
        """(grid, states, batch): the product limit, from the shares at its start."""
        n_states = len(self.tree.parent)
        inflow = np.zeros_like(self.at_risk)  # The hazard of the one move into each state.
        outflow = np.zeros_like(self.at_risk)
        for state in range(n_states):
            children = self.tree.children(state)
            inflow[:, children] = self._hazards(self.entries[:, children], self.at_risk[:, state])
            outflow[:, state] = inflow[:, children].sum(axis=1)
        staying = (1 - outflow).clip(min=0)
        occupied = self.at_risk.copy()
        for step in range(self.start + 1, len(occupied)):
            last = occupied[step - 1]
            occupied[step] = last * staying[step] + last[self.tree.parent] * inflow[step]
        return occupied

    def product_limit(self, state: int, given: int) -> Floats:
        """(grid, batch): the chance of having reached `state`, over that of ever `given`."""
        reached = self.occupation[:, self.tree.below[state]].sum(axis=1)
        return ratio(reached, self.occupation[-1, self.tree.below[given]].sum(axis=0), np.nan)

    def _incidence(self, entries: Floats, at_risk: Floats) -> tuple[Floats, Floats]:
        """Survival after each step, and each cause's gain in it."""
        hazards = self._hazards(entries, at_risk)
        survival = np.cumprod((1 - hazards.sum(axis=1)).clip(min=0), axis=0)
        return survival, previous(survival)[:, None] * hazards

    def _on_the_way(self, state: int) -> Floats:
        """(grid, batch): the share not yet in `state`, weighted by the chance of reaching it."""
        *above, _ = path = self.tree.path(state)
        if not above:
            return np.asarray(np.zeros_like(self.density))
        astray = np.isin(self.tree.parent, above) & ~np.isin(np.arange(len(self.tree.parent)), path)
        causes = np.stack([self.entries[:, state], self.entries[:, astray].sum(axis=1)], axis=1)
        hazards = self._hazards(causes, self.at_risk[:, above].sum(axis=1))
        staying = (1 - hazards.sum(axis=1)).clip(min=0)
        chance = np.zeros_like(self.density)
        for step in range(len(chance) - 1, 0, -1):
            chance[step - 1] = hazards[step, 0] + staying[step] * chance[step]
        fractions = chance[self.occupied] * self.table[:, above].sum(axis=1)
        return self.smooth(fractions[:, None])[:, 0]

    def _next_step(self, state: int) -> Floats:
        """(grid, batch): the chance of entering `state` from its parent, by fractional risk."""
        parent = int(self.tree.parent[state])
        children = self.tree.children(parent)
        at_risk = self.at_risk[:, parent] + self._on_the_way(parent)
        gains = self._incidence(self.entries[:, children], at_risk)[1][
            :, list(children).index(state)
        ]
        already = self.tree.below[children] @ self.at_risk[0]
        entered = already[list(children).index(state)] + at_risk[0] * np.cumsum(gains, axis=0)
        return ratio(entered, at_risk[0] + already.sum(axis=0))

    def fractional(self, state: int, given: int) -> Floats:
        """(grid, batch), by the chain rule. Only the last step depends on time."""
        path = self.tree.path(state)
        chance = self._next_step(state)
        for between in path[path.index(given) + 1 : -1]:
            chance = chance * self._next_step(between)[-1]
        return np.where(self.table[:, self.tree.below[given]].any(axis=(0, 1)), chance, np.nan)


def safe_start(tree: Tree, counts: Floats, nearness: Floats) -> int:
    """Where a product limit can set out, as it carries every step's error on. That is 0, unless
    subjects move in a stretch with few inspections. Then it is the best inspected point after that.

    `counts` is (bins, states), and `nearness` (grid, bins) is the kernel with a peak of 1.
    """
    near = nearness @ counts.sum(axis=1)
    ahead = np.maximum.accumulate(near[::-1])[::-1]
    thin = (near < np.minimum(_THIN_SHARE * ahead, _AMPLE)) & (ahead >= _FEWEST_AHEAD)
    if not thin.any():
        return 0
    last = int(np.flatnonzero(thin)[-1])
    seen = nearness[last + np.argmax(near[last:] >= _FEWEST_AHEAD)] @ counts
    moved = seen[tree.parent >= 0].sum() > _MOVED_SHARE * seen.sum()
    return last + int(near[last:].argmax()) if moved else 0


def _present(tree: Tree, reached: Floats) -> Floats:
    """Those in each state, from those who have reached it: both (bins, states, batch). Each state
    was fitted alone, so its children may have to shrink to fit in it."""
    present = reached.copy()
    for state in np.argsort(tree.below.sum(axis=0), kind="stable"):
        children, own = tree.children(state), present[:, state]
        left = present[:, children].sum(axis=1)
        present[:, children] *= ratio(np.minimum(left, own), left)[:, None]
        present[:, state] = (own - left).clip(min=0)
    return present


def _isotonic(reached: Floats, total: Floats) -> Floats:
    """The non-decreasing shares that best fit reached (bins, states, batch) out of total."""
    from scipy.optimize import isotonic_regression

    fitted = np.zeros_like(reached)
    for column in range(total.shape[1]):
        seen = np.flatnonzero(total[:, column] > 0)
        weights = total[seen, column]
        for state, counts in enumerate(reached[seen, :, column].T if len(seen) else ()):
            fitted[seen, state, column] = isotonic_regression(counts / weights, weights=weights).x
    return fitted
