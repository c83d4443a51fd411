"""Subjects who come into view late, and the thin risk sets that this can leave."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from polars_ms.errors import Note, counted, quoted
from polars_ms.estimators.waiting.truncation import is_thin
from polars_ms.kernels.core.arrays import Bools, Floats, Ints
from polars_ms.kernels.core.counts import first_moves
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Histories, Spells
from polars_ms.kernels.sample import Sample
from polars_ms.totals import later, total


def has_late_entry(histories: Histories) -> Bools:
    """(groups,)"""
    return histories.overview.last_entry > histories.overview.first_entry


def late_entry_notes(sample: Sample, names: Sequence[str], until: float = np.inf) -> list[Note]:
    """Only what happens by `until` can touch the result."""
    histories, spells = sample.histories, sample.spells
    if not has_late_entry(histories).any():
        return []
    weighted = histories.weight.take(histories.subject.take(spells.row)) > 0
    spells = spells.take((spells.enter < spells.leave) & weighted)
    opens = np.diff(histories.subject.take(spells.row), prepend=-1) != 0  # A subject's first spell.
    until += histories.tolerance
    first = first_moves(sample.tally, histories.n_groups)
    covering = (spells.enter < first[spells.segment]) & (first[spells.segment] <= spells.leave)
    starters = later(
        lambda: tuple(np.bincount(spells.segment[x], None, len(first)) for x in (covering, opens))
    )
    emptied = _emptied_notes(histories.n_groups, spells, opens, names, until)
    seen, everyone = starters.get()
    thin = [
        Note(
            "thin start",
            f"At the first move, at time {first[group]:g}, only {seen[group]} of "
            f"{counted(int(everyone[group]), 'subject')} had come into view, and later estimates "
            "rest on them. Start from a later time, with given= and s=, or count from each one's "
            "entry.",
            int(group),
        )
        for group in np.flatnonzero(is_thin(seen, everyone) & (first <= until))
    ]
    return thin + emptied


def _emptied_notes(
    n_groups: int, spells: Spells, opens: Bools, names: Sequence[str], until: float
) -> list[Note]:
    """Say where a state's risk set ran out before a late entrant arrived in it."""
    late = opens & np.isfinite(spells.enter)
    segment = spells.segment.astype(np.intp) * len(names) + spells.state
    grid = total(partial(Grid, segment, spells.leave, n_groups * len(names)), Grid.joined)

    def count() -> tuple[Floats | Ints, ...]:
        lo, hi = grid.through(segment, spells.enter), grid.through(segment, spells.leave)
        # Those who are at risk when someone leaves, and stay so afterwards.
        staying = grid.sum_covering(lo, np.maximum(hi - 1, lo), np.ones(len(lo)))
        return (
            staying,
            np.bincount(lo[late], None, grid.size),
            np.bincount(lo[~late], None, grid.size),
        )

    staying, entrants, others = total(count)
    # A state that others move into in the meantime has not run out.
    matters = (grid.time > -np.inf) & (grid.time <= until)
    emptied = np.flatnonzero((staying == 0) & (entrants > 0) & (others == 0) & matters)
    notes: dict[int, Note] = {}
    for slot in emptied[np.argsort(grid.time[emptied], kind="stable")]:
        group, state = divmod(int(grid.segment[slot]), len(names))
        text = (
            f"The risk set of {quoted(names[state])} is empty at time {grid.time[slot]:g}, before "
            "late entrants arrive, so later estimates rest on the few subjects seen until then. "
            "Start from a later time, with given= and s=."
        )
        notes.setdefault(group, Note("empty risk set", text, group))
    return list(notes.values())
