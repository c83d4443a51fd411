"""Censoring weights from Aalen's additive model, in which every row has a hazard of its own.

`design` is (rows, terms). At each censoring time, `gram` is the weighted sum of z z' over those at
risk, and `slopes`, (slots, terms), is its inverse times the weighted sum of z over the censored. A
row's increment is z @ slopes, and -log K adds up -log(1 - increment). That does not separate, so it
is computed in dense tiles of (rows, slots).
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from polars_ms.errors import Note
from polars_ms.kernels.censoring.support import Support
from polars_ms.kernels.censoring.weights import (
    CensoringDerivatives,
    CensoringModel,
    CensoringWeights,
)
from polars_ms.kernels.core.arrays import (
    Bools,
    Floats,
    Ints,
    even_slices,
    number_keys,
    ranges,
    rows_of,
    split_by,
    sum_by,
)
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.core.least_squares import generalised_inverse, standardise

_TILE_CELLS = 2**16
_CERTAIN = 1 - 1e-9


class AalenModel(CensoringModel):
    """At each censoring time, the least-squares fit of "censored now" on states and covariates."""

    batched = False

    def __init__(self, histories: Histories, covariates: Floats, by_state: bool) -> None:
        super().__init__(histories, False)
        self.separable = False
        states, codes = number_keys(histories.state.astype(np.intp) * by_state)
        # Fitted values do not depend on the scale, but telling rank from rounding error does.
        self.design = np.hstack([np.eye(len(states))[codes], standardise(covariates)[0]])
        self.last_at_risk = self.hi.copy()
        self.last_at_risk[self.censored] += 1
        at_risk = self.grid.sum_covering(self.lo, self.last_at_risk, np.ones(len(codes)))
        # The largest increment that Kaplan-Meier could give to someone who stays in view.
        self.bound = 1 - 1 / np.maximum(at_risk, 2)
        self.cost = 2 * int((self.hi - self.lo).sum())

    def evaluate(self, subject_weights: Floats) -> "AalenWeights":
        return AalenWeights(self, subject_weights)

    def tiles(self, rows: Ints) -> Iterator[tuple[Ints, slice]]:
        """Places in `rows` that outlive about the same censoring times, and the slots of those.

        The slots start with one before the earliest, which no row of the tile outlives.
        """
        lo, hi = self.lo[rows], self.hi[rows]
        step = max(32, int((hi - lo).mean()) // 4) if len(rows) else 1
        bands, band = number_keys(lo // step)
        for places in split_by(band, len(bands)):
            places = places[np.argsort(hi[places])]
            low = int(lo[places].min())
            for part in even_slices(len(places), _TILE_CELLS // (int(hi[places[-1]]) - low + 1)):
                yield places[part], slice(low, int(hi[places[part.stop - 1]]) + 1)


class AalenWeights(CensoringWeights):
    weighting: AalenModel
    _power = 1

    def __init__(self, weighting: AalenModel, subject_weights: Floats) -> None:
        super().__init__(weighting, subject_weights)
        design, grid = weighting.design, weighting.grid
        self.row_weights = rows_of(self.fitted_with, weighting.histories.subject)
        weighted = design * self.row_weights
        gram = np.stack(
            [
                grid.sum_covering(weighting.lo, weighting.last_at_risk, weighted * z[:, None])
                for z in design.T
            ],
            axis=1,
        )
        self.inverse_gram = generalised_inverse(gram, weighting.histories.resolution)[0]
        lost = sum_by(weighting.censored_at, weighted[weighting.censored], grid.size)
        self.slopes = np.matmul(self.inverse_gram, lost[:, :, None])[:, :, 0]
        self.log_across = np.zeros_like(self.row_weights)
        self._bounded = np.zeros(len(design), bool)
        counted = np.flatnonzero((self.row_weights[:, 0] > 0) & (weighting.hi > weighting.lo))
        for places, slots in weighting.tiles(counted):
            rows = counted[places]
            staying, self._bounded[rows] = self.staying(rows, slots)
            self.log_across[rows, 0] = -np.log(staying).sum(axis=1)
        self.log_entry = weighting.histories.runs.sum_earlier(self.log_across)

    def outlives(self, rows: Ints, slots: slice) -> Bools:
        slot = np.arange(slots.start, slots.stop, dtype=np.int32)
        lo, hi = (
            ends[rows, None].astype(np.int32) for ends in (self.weighting.lo, self.weighting.hi)
        )
        return np.asarray((slot > lo) & (slot <= hi))

    def staying(self, rows: Ints, slots: slice) -> tuple[Floats, Bools]:
        """(rows, slots): one minus the fitted increment. Also which rows met the bound."""
        hazard = self.weighting.design[rows] @ self.slopes[slots].T
        hazard *= self.outlives(rows, slots)
        bounded = hazard.max(axis=1) >= _CERTAIN
        if bounded.any():
            hazard = np.where(hazard >= _CERTAIN, self.weighting.bound[slots], hazard)
        return np.subtract(1, hazard, out=hazard), bounded

    def pair_tiles(
        self, rows: Ints, counts: Ints, slots: Ints
    ) -> Iterator[tuple[Ints, slice, Ints, Ints]]:
        """A tile's rows and slots, its pairs, and where those lie in the flattened tile."""
        counted = np.flatnonzero(self.row_weights[rows, 0] > 0)
        starts = np.cumsum(counts) - counts
        for places, span in self.weighting.tiles(rows[counted]):
            places = counted[places]
            pairs = ranges(starts[places], counts[places])
            offsets = np.arange(len(places)) * (span.stop - span.start) - span.start
            yield rows[places], span, pairs, np.repeat(offsets, counts[places]) + slots.take(pairs)

    def log_at(self, rows: Ints, counts: Ints, slots: Ints) -> Floats:
        logs = np.zeros(len(slots))
        for tile, span, pairs, cells in self.pair_tiles(rows, counts, slots):
            log_staying = np.log(self.staying(tile, span)[0])
            logs[pairs] = np.cumsum(log_staying, axis=1, out=log_staying).take(cells)
        return np.repeat(self.log_entry[rows], counts, axis=0) - self._power * logs[:, None]

    def squared(self) -> Self:
        other = super().squared()
        other._power = 2
        return other

    def derivatives(self, support: Support, width: int) -> "AalenDerivatives":
        return AalenDerivatives(self, support, width)

    def notes(self) -> list[Note]:
        text = (
            "The additive censoring model gave an increment of 1 or more to someone who stayed in "
            "view. It was bounded at 1 - 1 / (number at risk). Use fewer censoring covariates."
        )
        groups = np.unique(self.histories.group[self._bounded])
        return [Note("bounded", text, int(group)) for group in groups]


class AalenDerivatives(CensoringDerivatives):
    """Terms go back in two steps. From -log K to the fitted slopes, in `by_slopes`: each time that
    a row outlived adds z / (1 - increment) times the term. Then from the slopes to the rows that
    they were fitted to, as in any least squares. Terms over whole rows wait in `by_across`, so that
    one round of the tiles serves them all."""

    def __init__(self, weights: AalenWeights, support: Support, width: int) -> None:
        super().__init__(weights, support, width)
        self.by_across = np.zeros_like(self.direct)  # Derivatives by `log_across`.
        self.weights = weights
        self.by_slopes = np.zeros((*weights.slopes.shape, width))  # (slots, terms, width)

    def _rates(self, rows: Ints, slots: slice) -> Floats:
        """The derivative of -log(1 - increment) by the increment, where that was not bounded."""
        staying, bounded = self.weights.staying(rows, slots)
        free = self.weights.outlives(rows, slots)
        if bounded.any():
            free &= self.weights.weighting.design[rows] @ self.weights.slopes[slots].T < _CERTAIN
        return np.asarray(free / staying)

    def _add_across_rows(self, rows: Ints, terms: Floats) -> None:
        self.support.add(self.by_across, rows, terms)

    def _add_within_rows(self, rows: Ints, counts: Ints, slots: Ints, terms: Floats) -> None:
        for tile, span, pairs, cells in self.weights.pair_tiles(rows, counts, slots):
            rates, design = self._rates(tile, span), self.weights.weighting.design[tile]
            for output, column in enumerate(rows_of(terms, pairs).T):
                placed = sum_by(cells, column, rates.size).reshape(rates.shape)
                onward = np.cumsum(placed[:, ::-1], axis=1)[:, ::-1]
                self.by_slopes[span, :, output] += (onward * rates).T @ design

    def influences(self) -> Iterator[Floats]:
        histories = self.histories
        by_entry = self.direct if self._capped is None else self.direct - self._capped
        # A row's `log_across` counts in the `log_entry` of the subject's later rows.
        by_across = histories.runs.add_later(self.support.on_all_rows(by_entry))
        by_across[self.support.rows] += self.by_across - by_entry
        indirect = sum_by(histories.subject, self._through_hazard(by_across), len(histories.weight))
        yield next(super().influences()) + indirect

    def _through_hazard(self, by_across: Floats) -> Floats:
        """(rows, width): the influence that each row has by changing the fitted hazard."""
        weights, weighting = self.weights, self.weights.weighting
        design = weighting.design
        for rows, span in weighting.tiles(np.arange(len(design))):
            products = (design[rows, :, None] * by_across[rows, None, :]).reshape(len(rows), -1)
            sums = self._rates(rows, span).T @ products
            self.by_slopes[span] += sums.reshape(-1, *self.by_slopes.shape[1:])
        # A row moves the slopes by inverse_gram @ z times its residual, "censored" - z @ slopes.
        backward = weights.inverse_gram @ self.by_slopes
        change = np.zeros_like(by_across)
        for term, z in enumerate(design.T):
            change[weighting.censored] += (
                z[weighting.censored, None] * backward[weighting.censored_at, term]
            )
            running = weighting.grid.accumulate(
                weights.slopes[:, :, None] * backward[:, None, term]
            )
            for part in even_slices(len(z), 2**20 // running[0].size):
                fitted = running[weighting.last_at_risk[part]] - running[weighting.lo[part]]
                change[part] -= z[part, None] * np.einsum("rt,rtw->rw", design[part], fitted)
        return weights.row_weights * change
