"""The chance of entering a state by t, given that another is ever visited, from censored stays."""

import numpy as np

from polars_ms.kernels.calendar.occupation import Occupation
from polars_ms.kernels.calendar.product_integral import Start
from polars_ms.kernels.calendar.titman import relabel
from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, previous, ratio, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.curves import Curves, whole_risk_set
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands
from polars_ms.kernels.sample import Sample

# Where a subject stands: before the given state, past any chance of it, after it, and then
# having entered the target or past any chance of that.
BEFORE, MISSED, AFTER, ENTERED, FAILED = range(5)


def _incidence(hazards: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """From competing hazards (slots, causes, batch): survival before each slot, and each gain."""
    survival = previous(grid.accumulate((1 - hazards.sum(axis=1)).clip(min=0), np.multiply))
    return survival, survival[:, None] * hazards


class _EntryCurves(Curves):
    """For one group. `standing` gives each state's place in the list above."""

    n_series = 1

    def __init__(self, grid: Grid, normalize: bool) -> None:
        self.grid, self.normalize = grid, normalize

    def _finish(self, chance: Floats) -> Floats:
        chance = np.maximum.accumulate(chance.clip(0, 1), axis=0)
        return (ratio(chance, chance[-1], np.nan) if self.normalize else chance)[:, None]


class ProductLimit(_EntryCurves):
    """A ratio of occupation probabilities, in a process whose states remember the past."""

    def __init__(
        self,
        weighting: Weighting,
        grid: Grid,
        sample: Sample,
        slot: Ints,
        standing: Ints,
        normalize: bool,
    ) -> None:
        super().__init__(grid, normalize)
        readout = np.stack([standing == ENTERED, standing >= AFTER], axis=1).astype(float)
        start, still_open = (
            Start(slot, np.ones(len(standing), bool)),
            np.isin(standing, [BEFORE, AFTER]),
        )
        self.occupation = Occupation(
            weighting, grid, sample.spells, sample.tally, start, readout, still_open
        )
        self.risk_sums = self.occupation.risk_sums

    def values(self, weights: Weights) -> Floats:
        entered, visited = self.occupation.values(weights).swapaxes(0, 1)
        return self._finish(ratio(entered, visited[-1], np.nan))

    def finished(self, weights: Weights) -> Bools:
        return self.occupation.finished(weights)


class Fractional(_EntryCurves):
    """Competing risks in a risk set where those still BEFORE count by their chance of the visit."""

    def __init__(
        self,
        weighting: Weighting,
        grid: Grid,
        sample: Sample,
        slot: Ints,
        standing: Ints,
        normalize: bool,
    ) -> None:
        super().__init__(grid, normalize)
        spells = relabel(sample.spells, standing)
        self.sums, self.slot = (
            RiskSums(weighting, grid, spells, Summands(5, spells.state)),
            int(slot[0]),
        )
        self.risk_sums = [self.sums]
        moved = spells.to >= 0
        self.rows = spells.row[moved]
        self.cells = (self.sums.hi[moved] * 2 + (spells.state[moved] == AFTER)) * 5 + spells.to[
            moved
        ]

    def _chances(self, weights: Weights) -> tuple[Floats, Floats]:
        """The chance of having entered, and that of being still undecided at the end."""
        resolution, at_risk = weights.histories.resolution, self.sums.at_risk(weights)
        at_risk[at_risk < resolution] = 0
        moves = sum_by(self.cells, weights.leaving(self.rows), self.grid.size * 10)
        first, second = moves.reshape(self.grid.size, 2, 5, -1).swapaxes(0, 1)
        waiting = whole_risk_set(at_risk[:, BEFORE], first.sum(axis=1), resolution)
        causes = np.stack([first[:, AFTER:].sum(axis=1), first[:, MISSED]], axis=1)
        survival, gains = _incidence(ratio(causes, waiting[:, None]), self.grid)
        fraction = ratio(self.grid.sum_onward(gains[:, 0]), survival)
        ends = (first + second)[:, ENTERED:]
        eligible = at_risk[:, AFTER] + fraction * waiting
        hazards = ratio(ends, whole_risk_set(eligible, ends.sum(axis=1), resolution)[:, None])
        survival, gains = _incidence(hazards, self.grid)
        start, settled = eligible[self.slot], at_risk[self.slot, ENTERED:]
        entered = settled[0] + start * self.grid.accumulate(gains[:, 0])
        return ratio(entered, start + settled.sum(axis=0), np.nan), survival[-1] - gains[-1].sum(
            axis=0
        )

    def values(self, weights: Weights) -> Floats:
        return self._finish(self._chances(weights)[0])

    def finished(self, weights: Weights) -> Bools:
        spells = self.sums.spells
        still_open = np.isin(spells.state, [BEFORE, AFTER]) & (spells.to < 0)
        unseen = (spells.leave[still_open] >= self.grid.time[-1]).any()
        return np.array([self._chances(weights)[1][0] < 1e-12 and not unseen])
