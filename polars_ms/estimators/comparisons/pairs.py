"""Setting each arm beside the reference, stratum by stratum, on the study's clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_ms.engine.columns import TEXT, Schema
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note, quoted
from polars_ms.estimators.calendar.length_of_stay import Horizon
from polars_ms.estimators.calendar.process import Process, find_spells
from polars_ms.estimators.comparisons.cells import ArmCells, Comparison
from polars_ms.inference.results import Result
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.core.arrays import Floats, Ints, ratio
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.columns import Roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph

_NO_STRATUM = (
    "No stratum has both the reference and another group, so there is nothing to compare. Use "
    "coarser strata, or leave strata out."
)


@dataclass(frozen=True, eq=False)
class MatchedCells:
    """The cells of one arm, and of the reference, in the strata that have subjects in both."""

    arm: Ints
    reference: Ints
    weight: Floats  # n1 n2 / (n1 + n2)

    def signs(self, estimates: Floats) -> Floats:
        """From estimates (cells, batch), to what each of them counts in the difference."""
        # A resample may leave a stratum without an arm, and then does without it.
        shares = self.weight[:, None] * ~np.isnan(estimates[self.arm] - estimates[self.reference])
        signs = np.zeros_like(estimates)
        signs[self.arm] = ratio(shares, shares.sum(axis=0))
        signs[self.reference] = -signs[self.arm]
        return signs


# One `by` group's job. The integers are its cells' sizes. Its labels run through outputs and pairs.
Work = Callable[[Graph, Sample, Ints, ArmCells, list[MatchedCells], Runner], Result]


def pair_columns(roles: Roles, first: str = "state") -> Schema:
    level = list(roles.cells.values())[-1].dtype
    return {first: TEXT, "group": level, "reference": level}


def pair_labels(outputs: pl.Series, comparison: Comparison, reference: int) -> pl.DataFrame:
    """A row for each output and each arm but the reference. `arm` is the result's `group`."""
    levels = comparison.levels
    arms = levels.gather([arm for arm in range(len(levels)) if arm != reference]).to_frame("arm")
    labels = outputs.to_frame().join(arms, how="cross", maintain_order="left_right")
    return labels.with_columns(reference=levels.gather([reference] * len(labels)))


def compare_pairs(
    horizon: Horizon, level: object, work: Work, options: Options, resamples: bool, stays: Stays
) -> pl.DataFrame:
    study, graph = Study(stays, options), stays.graph
    comparison = Comparison(study)
    reference = comparison.level(level)
    arms = [arm for arm in range(len(comparison.levels)) if arm != reference]
    Process.of(horizon.question, graph)  # Refuses an unknown state before any job starts.
    spells, starting, empty = find_spells(study, horizon.question)
    counted, table = study.count(starting, weighted=True), SpellTable(study, spells)
    samples = [table.sample(run, shared_clusters=True) for run in comparison.runs]
    notes, sizes, jobs, lacking = empty.get(), counted.get(), [], []
    for run, sample in zip(comparison.runs, samples, strict=True):
        cells = comparison.cells(run)
        pairs = [match_cells(cells, sizes[run], arm, reference) for arm in arms]
        lacking += lacking_notes(comparison, run, pairs, arms, reference)
        if len(comparison.runs) == 1 and not any(len(pair.arm) for pair in pairs):
            raise nothing_to_compare(study, notes, _NO_STRATUM)
        jobs.append(study.job(run, work, graph, sample, sizes[run], cells, pairs))
    comparison.strata.warn(lacking)
    labels = pair_labels(pl.Series("state", horizon.labels(graph)), comparison, reference)
    parts = study.groups.run(jobs, options, resamples=resamples)
    return comparison.strata.table(parts, labels).rename({"arm": "group"})


def match_cells(cells: ArmCells, sizes: Ints, arm: int, reference: int) -> MatchedCells:
    own, other = (np.flatnonzero((cells.arm == code) & (sizes > 0)) for code in (arm, reference))
    own = own[np.isin(cells.stratum[own], cells.stratum[other])]
    other = other[np.isin(cells.stratum[other], cells.stratum[own])]
    return MatchedCells(own, other, sizes[own] * sizes[other] / (sizes[own] + sizes[other]))


def lacking_notes(
    comparison: Comparison, run: slice, pairs: list[MatchedCells], arms: list[int], reference: int
) -> list[Note]:
    stratum, notes = comparison.cells(run).stratum, []
    firsts = np.flatnonzero(np.diff(stratum, prepend=-1))
    for arm, pair in zip(arms, pairs, strict=True):
        own, other = (quoted(comparison.levels[k]) for k in (arm, reference))
        text = (
            f"Comparing {own} with {other} needs subjects in both, so data that lack one of the "
            "two were left out."
        )
        lacking = firsts[~np.isin(stratum[firsts], stratum[pair.arm])]
        notes += [Note(f"lacks arm {arm}", text, run.start + int(cell)) for cell in lacking]
    return notes


def nothing_to_compare(study: Study, empty: list[Note], otherwise: str) -> DataError:
    """An empty landmark is the likeliest cause."""
    if empty:
        return DataError(f"{empty[0].text} This is for {study.groups.describe(empty[0].group)}.")
    return DataError(otherwise)
