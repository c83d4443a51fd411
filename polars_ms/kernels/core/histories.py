"""The data that kernels read."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, Ints, sum_by
from polars_ms.kernels.core.runs import Runs
from polars_ms.limits import MAX_CLUSTER_ESTIMATES, SPANNING_REMEDY, require_few
from polars_ms.totals import Later, add, in_turn, total

Summary = TypeVar("Summary")


@dataclass(frozen=True, eq=False)
class CensoringTerms:
    """What the censoring model sees."""

    by_state: bool
    n_states: int
    stratum: Ints | None  # (rows,)
    n_strata: int
    covariates: Floats | None  # (rows, terms)
    max_weight: float | None
    weight: Floats | None = None  # (subjects,) To fit it with, if not those of the estimate.


class Overview(NamedTuple):
    """What is known of the subjects of all blocks."""

    subjects: Ints  # (groups,)
    units: int  # Those that keep to one block.
    weight: Floats  # (groups,) The sum.
    least_weight: float  # Of those above 0.
    unweighted: bool
    first_entry: Floats  # (groups,) Among the subjects who have weight.
    last_entry: Floats
    last_seen: Floats


MERGE_OVERVIEWS = in_turn(add, add, add, min, min, np.minimum, np.maximum, np.maximum)


@dataclass(frozen=True, eq=False)
class Histories:
    """One block's checked rows of one or more groups, sorted by group, subject and time."""

    first: Bools  # (rows,) The subject's first row.
    group: Ints  # (rows,)
    state: Ints  # (rows,)
    to: Ints  # (rows,) A state, CENSORED or SPLIT.
    start: Floats  # (rows,)
    stop: Floats  # (rows,)
    weight: Floats  # (subjects,)
    unit: Ints  # (subjects,) The independent unit: a cluster, or the subject.
    censoring: CensoringTerms | None
    n_groups: int
    tolerance: float
    overviews: Later[tuple[object, ...]]
    # If clusters span blocks, they are numbered alike in all. These are their (group, unit) pairs.
    spanning: tuple[Ints, Ints] | None = None

    @cached_property
    def overview(self) -> Overview:
        return Overview._make(self.overviews.get())

    @cached_property
    def subject(self) -> Ints:
        subject: Ints = np.cumsum(self.first, dtype=np.intp)
        subject -= 1
        return subject

    @cached_property
    def subject_group(self) -> Ints:
        return self.group[self.first]

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.first)

    @cached_property
    def n_units(self) -> int:
        """How many numbers this block's `unit` runs through."""
        return int((self.unit if self.spanning is None else self.spanning[1]).max(initial=-1)) + 1

    @property
    def all_units(self) -> int:
        """How many units all blocks have."""
        return self.overview.units if self.spanning is None else self.n_units

    @property
    def clustered(self) -> bool:
        return bool(self.all_units < self.overview.subjects.sum())

    @cached_property
    def unit_group(self) -> Ints:
        group, unit = self.spanning or (self.subject_group, self.unit)
        groups = np.zeros(self.n_units, np.intp)
        groups[unit] = group
        return groups

    @cached_property
    def units_are_subjects(self) -> bool:
        return self.spanning is None and np.array_equal(self.unit, np.arange(self.n_units))

    def unit_sums(self, values: Floats) -> Floats:
        """From (subjects, ...) to (units, ...), in this block."""
        return values if self.units_are_subjects else sum_by(self.unit, values, self.n_units)

    def require_few_estimates(self, n: int) -> None:
        """A cluster that spans blocks hands in its influence on each estimate."""
        if self.spanning is not None:
            what = "estimates times clusters that span partitions"
            remedy = f"{SPANNING_REMEDY} Or ask for fewer times=."
            require_few(n * self.n_units, MAX_CLUSTER_ESTIMATES, what, remedy)

    def over_units(
        self, values: Callable[[], Floats], summarise: Callable[[Floats], Summary]
    ) -> Summary:
        """Add up values (subjects, ...) in each unit. `summarise` is then a sum over units."""
        if self.spanning is None:
            return total(lambda: summarise(self.unit_sums(values())))
        return summarise(total(lambda: self.unit_sums(values())))

    @property
    def least_weight(self) -> float:
        return self.overview.least_weight

    @property
    def resolution(self) -> float:
        """A sum of weights below this is rounding error, left by adding and removing them."""
        return 1e-4 * self.least_weight


@dataclass(frozen=True, eq=False)
class _Table:
    """Arrays of one length, as the fields of a dataclass."""

    def take(self, which: Ints | Bools | slice) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        kept = {name: column[which] for name, column in columns.items() if column is not None}
        return replace(self, **kept)


@dataclass(frozen=True, eq=False)
class Spells(_Table):
    """Intervals (enter, leave] at risk. Time t on their clock is `shift + t` on the calendar."""

    row: Ints  # In the histories.
    segment: Ints  # Of the grid.
    state: Ints
    to: Ints
    enter: Floats
    leave: Floats
    shift: Floats | None = None
    opens: Bools | None = None  # In waiting time: the first spell of its visit.
    arm: Ints | None = None  # In a test between groups of visits.


@dataclass(frozen=True, eq=False)
class Tally(_Table):
    """How many spells of all blocks end, or begin (`to` is ENTERED), in each way at each time."""

    segment: Ints
    state: Ints
    to: Ints
    time: Floats
    n: Ints
    has_weight: Bools | None = None  # Whether any of them has. None if all do.

    @property
    def weighted(self) -> "Tally":
        """Without the rows that subjects of weight 0 make on their own."""
        return self if self.has_weight is None else self.take(self.has_weight)


@dataclass(frozen=True, eq=False)
class Beginnings(_Table):
    """For each group and stage with visits: whether all are first stays that began together."""

    segment: Ints
    state: Ints
    together: Bools


Moves = TypeVar("Moves", Spells, Tally)
