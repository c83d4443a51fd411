"""What the units allow: enough clusters for a standard error, or the classical variance."""

import numpy as np

from polars_ms.errors import Note
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, distinct_keys
from polars_ms.kernels.core.histories import Histories, Spells
from polars_ms.totals import total

# A normal interval from the spread of k clusters covers at most 93% at k = 15, and 70% at k = 2.
ENOUGH_CLUSTERS = 15


def cluster_notes(clusters: int, subjects: int, group: int = 0) -> list[Note]:
    if clusters == subjects or clusters >= ENOUGH_CLUSTERS:
        return []
    if clusters == 1:
        text = "All subjects are in one cluster, which gives no standard error. Use finer clusters."
        return [Note("one cluster", text, group)]
    text = (
        f"The errors rest on {clusters} clusters. With fewer than {ENOUGH_CLUSTERS}, intervals are "
        "too narrow and p-values too small. To allow for a few sites, use strata= or by= instead."
    )
    return [Note("few clusters", text, group)]


def count_units(histories: Histories, part: Ints) -> Ints:
    """How many units have subjects in each part. `part` has one entry a group."""
    size = int(part.max()) + 1
    group, unit = histories.spanning or (histories.subject_group, histories.unit)

    def count() -> Ints:
        return np.bincount(distinct_keys(unit * size + part[group]) % size, minlength=size)

    return total(count) if histories.spanning is None else count()


def nested(histories: Histories, part: Ints) -> bool:
    """Whether each unit keeps to one part."""
    return not histories.clustered or count_units(histories, part).sum() == histories.all_units


def _sizes(histories: Histories, part: Ints) -> tuple[Ints, Ints]:
    """The clusters and the subjects in each part."""
    return count_units(histories, part), np.bincount(part, histories.overview.subjects).astype(int)


def lone_clusters(histories: Histories) -> tuple[Bools, list[Note]]:
    """The groups whose several subjects are all in one cluster, and notes on those with few."""
    if not histories.clustered:
        return np.zeros(histories.n_groups, bool), []
    clusters, subjects = _sizes(histories, np.arange(histories.n_groups))
    sizes = enumerate(zip(clusters.tolist(), subjects.tolist(), strict=True))
    notes = [note for group, size in sizes for note in cluster_notes(*size, group)]
    return (clusters == 1) & (subjects > 1), notes


def lone_cells(histories: Histories, arm: Ints) -> tuple[Bools, list[Note]]:
    """As `lone_clusters`, for the cells of one test. An arm's clusters add up over its strata."""
    lone = lone_clusters(histories)[0]
    text = (
        "All of a group's subjects, or all in a stratum, are in one cluster, which gives no "
        "standard error. Use finer clusters, or give the column as strata= alone."
    )
    notes = [Note("one cluster", text, int(cell)) for cell in np.flatnonzero(lone)]
    if histories.clustered and not notes:
        clusters, subjects = _sizes(histories, arm)
        fewest = np.where(clusters < subjects, clusters, subjects.sum()).argmin()
        notes = cluster_notes(int(clusters[fewest]), int(subjects[fewest]))
        notes = [Note(note.kind, note.text, whole_test=True) for note in notes]
    return lone, notes


def independent_visits(histories: Histories, spells: Spells) -> bool:
    """Whether the classical variance holds: unit weights, and at most one visit for each unit."""
    opens = spells.opens
    assert opens is not None

    def visits() -> Floats:
        counts = np.bincount(histories.subject[spells.row[opens]], None, len(histories.weight))
        return counts.astype(float)

    return histories.overview.unweighted and not histories.over_units(
        visits, lambda n: (n > 1).sum()
    )
