"""Visits that join the risk set late, with `waited=`, and the thin risk sets that follow."""

import numpy as np

from polars_ms.codes import ENTERED, SPLIT
from polars_ms.errors import Note
from polars_ms.estimators.waiting.stages import Stage, exit_counts
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, sum_by
from polars_ms.kernels.core.counts import move_grid
from polars_ms.kernels.sample import Sample

# A risk set is thin if it holds fewer than this, and under this share of everyone.
_THIN_COUNT, _THIN_SHARE = 10, 0.1


def is_thin(seen: Floats | Ints, everyone: Floats | Ints) -> Bools:
    return np.asarray((seen > 0) & (seen < np.minimum(_THIN_COUNT, _THIN_SHARE * everyone)))


def truncation_notes(stage: Stage, sample: Sample, until: float = np.inf) -> list[Note]:
    """Say where an exit by `until` meets few at risk, while many have yet to join them."""
    if not stage.truncated:
        return []
    tally, histories = stage.select(sample).tally, sample.histories
    grid = move_grid(tally, histories.n_groups)
    at_risk, events = (x.sum(axis=1) for x in exit_counts(stage, tally, histories.tolerance, grid))
    joining = tally.n * ((tally.to == ENTERED) * 1.0 - (tally.to == SPLIT))
    to_come = grid.sum_onward(sum_by(grid.through(tally.segment, tally.time), joining, grid.size))
    thin = is_thin(at_risk, at_risk + to_come) | ((events == at_risk) & (to_come > 0))
    slots = np.flatnonzero(thin & (events > 0) & (grid.time <= until + histories.tolerance))
    return [
        Note(
            f"thin risk set in {stage.state}",
            f"In {stage.title}, an exit at wait {grid.time[slot]:g} has only {at_risk[slot]:.0f} "
            f"at risk, with {to_come[slot]:,.0f} yet to join, and later estimates rest on them. "
            "Start everyone's follow-up at a later wait, where more are at risk.",
            int(grid.segment[slot]),
        )
        for slot in slots[np.diff(grid.segment[slots], prepend=-1) > 0]
    ]
