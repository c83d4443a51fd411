"""Censoring strata whose follow-up ends while the others go on."""

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.errors import Note
from polars_ms.kernels.censoring.weights import CensoringWeights, Weights
from polars_ms.kernels.core.arrays import Floats, sum_by
from polars_ms.kernels.core.grid import Grid
from polars_ms.totals import total

_MATERIAL_SHARE = 0.05  # Of a group's weight.
_MANY_MOVES = 20  # Among the others, later on. With fewer, the stratum ended with them, by chance.


def ended_strata_notes(weights: Weights, until: float) -> list[Note]:
    """Those still there at their stratum's end pass their weight to nobody, so the other strata
    make the rest of the estimate. It is read up to `until`, on the calendar."""
    histories, terms = weights.histories, weights.histories.censoring
    if not isinstance(weights, CensoringWeights) or terms is None or terms.n_strata == 1:
        return []
    model, group, stop = weights.model, histories.group, histories.stop
    stratum, owner = model.class_stratum[model.row_class], np.zeros(len(model.class_group), np.intp)
    owner[model.class_stratum] = model.class_group

    def last_times() -> Floats:
        last = np.full(len(owner), -np.inf)
        np.maximum.at(last, stratum, stop)
        return last

    end = total(last_times, np.maximum)
    cut = np.flatnonzero((histories.to == CENSORED) & (stop == end[stratum]))
    lost = total(lambda: sum_by(stratum[cut], weights.leaving(cut)[:, 0], len(end)))
    owner, end, lost = (values[lost > 0] for values in (owner, end, lost))
    ends = Grid(owner, end, histories.n_groups)
    so_far = ends.accumulate(sum_by(ends.through(owner, end), lost, ends.size))
    material = so_far > _MATERIAL_SHARE * histories.overview.weight[ends.segment]
    since = np.minimum.reduceat(np.where(material, ends.time, np.inf), ends.first)
    later = (histories.to >= 0) & (stop > since[group]) & (stop <= until)
    moves = total(lambda: np.bincount(group[later], minlength=histories.n_groups))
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
