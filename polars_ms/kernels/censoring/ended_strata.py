"""Censoring strata whose follow-up ends while the others go on."""

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.errors import Note
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.core.arrays import Floats, sum_by
from polars_ms.totals import total

_MATERIAL_SHARE = 0.05  # Of a group's weight.
_MANY_MOVES = 20  # Among the others, later on. With fewer, the stratum ended with them, by chance.


def ended_strata_notes(weights: Weights, until: float) -> list[Note]:
    """Those still there at their stratum's end pass their weight to nobody, so the other strata
    make the rest of the estimate. It is read up to `until`, on the calendar."""
    histories, terms = weights.histories, weights.histories.censoring
    if terms is None or terms.stratum is None or terms.n_strata == 1:
        return []
    shape, group = (histories.n_groups, terms.n_strata), histories.group.astype(np.intp)
    cell, stop = group * terms.n_strata + terms.stratum, histories.stop

    def last_times() -> Floats:
        last = np.full(shape[0] * shape[1], -np.inf)
        np.maximum.at(last, cell, stop)
        return last

    end = total(last_times, np.maximum)
    cut = np.flatnonzero((histories.to == CENSORED) & (stop == end[cell]))
    lost = total(lambda: sum_by(cell[cut], weights.leaving(cut)[:, 0], len(end))).reshape(shape)
    order = np.argsort(end.reshape(shape), axis=1)
    share = np.cumsum(np.take_along_axis(lost, order, axis=1), axis=1)
    material = share > _MATERIAL_SHARE * histories.overview.weight[:, None]
    since = np.where(material, np.sort(end.reshape(shape), axis=1), np.inf).min(axis=1)
    later = (histories.to >= 0) & (stop > since[group]) & (stop <= until)
    moves = total(lambda: np.bincount(group[later], minlength=shape[0]))
    return [
        Note(
            "ended stratum",
            f"A censoring stratum is followed only to {since[own]:g}, when many of its subjects "
            "are still there. Their later course is taken from the other strata, which biases the "
            "result if they differ. Ask for earlier times, or analyse the strata apart, with by=.",
            own,
        )
        for own in np.flatnonzero(moves >= _MANY_MOVES).tolist()
    ]
