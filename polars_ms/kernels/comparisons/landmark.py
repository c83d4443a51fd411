"""Those in view at a landmark s, as a sample of all who would be there without censoring."""

import numpy as np

from polars_ms.kernels.censoring.support import Support
from polars_ms.kernels.censoring.weights import (
    CensoringDerivatives,
    CensoringModel,
    CensoringWeights,
    Weights,
)
from polars_ms.kernels.core.arrays import Floats, Ints


class Landmark:
    """The weights 1 / K(s) of some subjects, whose `rows` are under way at s."""

    def __init__(self, model: CensoringModel, rows: Ints, s: float) -> None:
        self.support = Support(model.histories, rows)
        # Whoever is censored at s is not among them, so K(s) includes the censoring then.
        time = np.full(len(rows), s + model.histories.tolerance)
        slots = model.grid.through(model.row_class[rows], time).clip(model.lo[rows], model.hi[rows])
        self._pairs = rows, np.ones_like(slots), slots

    def weights(self, weights: Weights) -> Floats:
        """(rows, batch)"""
        assert isinstance(weights, CensoringWeights)
        return weights.sampling(self.support.rows) * weights.inverse(weights.log_at(*self._pairs))

    def influence(self, weights: Weights, terms: Floats) -> Floats:
        """(subjects, width), from each of these weights times an output's slope by it. They count
        directly, and through the fit of K up to s."""
        derivatives = weights.derivatives(self.support, terms.shape[1])
        assert isinstance(weights, CensoringWeights)
        assert isinstance(derivatives, CensoringDerivatives)
        derivatives.add_pairs(*self._pairs, terms, weights.log_at(*self._pairs))
        return derivatives.influence()
