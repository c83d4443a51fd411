"""The weight of a row at time t: its subject's weight, over its chance K(t-) of being in view.

Three objects share the work.

- A `Weighting` holds what depends on the data alone, such as which censoring times a row outlives.
- `Weights` are its values at given subject weights, (subjects, batch).
- `Derivatives` collect a backward pass, which finds every subject's influence on some outputs.

The backward pass is the chain rule, taken from the output to the data. An estimate is a function of
sums of row weights. A kernel's `backward` knows the slope of each output by each sum, and hands
over terms: a row's weight times that slope, (rows, outputs). A term counts twice. It counts
directly, for the row's own subject. And it counts through the weight's logarithm, which adds up the
censoring hazard over the subject's earlier rows and this one. That hazard is fitted to everyone, so
`influence` passes these slopes on to all who were at risk of censoring at those times. On
partitions that takes two passes: one adds up the slopes, and the next hands them on.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from typing import Self

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.errors import Note
from polars_ms.kernels.censoring.support import Lookup, Support
from polars_ms.kernels.core.arrays import (
    CACHED_CELLS,
    Floats,
    Ints,
    distinct_keys,
    places_among,
    ratio,
    rows_of,
    sum_by,
)
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Histories
from polars_ms.totals import total

# Past this, the exponential of a cumulative hazard could overflow.
MAX_LOG_WEIGHT = 600.0


class Weighting:
    """No censoring model: a row's weight is its subject's."""

    batched = True  # Whether `evaluate` can take several columns of weights.
    cost = 0  # How many weights it evaluates one by one.

    def __init__(self, histories: Histories) -> None:
        self.histories = histories

    def evaluate(self, subject_weights: Floats) -> "Weights":
        return Weights(self, subject_weights)

    def observed(self) -> "Weights":
        """The weights of the data as they are, not of a resample."""
        return self.evaluate(self.histories.weight[:, None])


class Weights:
    def __init__(self, weighting: Weighting, subject_weights: Floats) -> None:
        self.histories = weighting.histories
        self.subject_weights = subject_weights  # (subjects, batch)
        self.memo: dict[object, tuple[Floats, ...]] = {}  # What each kernel found at these weights.

    def sampling(self, rows: Ints) -> Floats:
        return rows_of(self.subject_weights, self.histories.subject.take(rows))

    def leaving(self, rows: Ints) -> Floats:
        """Each row's weight at its own stop."""
        return self.sampling(rows)

    def derivatives(self, support: Support, width: int) -> "Derivatives":
        return Derivatives(support, width)

    def notes(self) -> list[Note]:
        return []

    def squared(self) -> Self:
        """For risk sets of squared weights. They are divided by `histories.least_weight`, which
        keeps them on the scale that rounding error is judged by."""
        other = copy(self)
        other.subject_weights, other.memo = (
            self.subject_weights * (self.subject_weights / self.histories.least_weight),
            {},
        )
        return other


class Derivatives:
    """Collects terms of the form weight * d(output) / d(weight), for `width` outputs."""

    def __init__(self, support: Support, width: int) -> None:
        self.support, self.histories = support, support.histories
        self.direct: Floats = np.zeros((len(support.rows), width))
        self._empty = True

    def add_leaving(self, terms: Lookup) -> None:
        """Terms in the weights that `leaving` gave."""
        self._add(terms)

    def _add(self, terms: Lookup) -> None:
        """Count terms directly."""
        if not self.support.suits(terms):
            self._add_rows(*terms.dense())
            return
        self._empty = False
        for part, values in self.support.spread(terms, CACHED_CELLS // 4):
            self.direct[part] += values

    def _add_rows(self, rows: Ints, terms: Floats) -> None:
        self._empty = False
        self.support.add(self.direct, rows, terms)

    def influences(self) -> Iterator[Floats]:
        """(subjects, width), some subjects at a time: each one's weight times the derivative by
        that weight. This uses up the terms."""
        yield sum_by(self.support.subject, self.direct, len(self.histories.weight))

    def influence(self) -> Floats:
        """The same, all at once."""
        parts = list(self.influences())
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class CensoringModel(Weighting):
    """A censoring hazard with its own jump times in each class of rows."""

    def __init__(self, histories: Histories, by_state: bool) -> None:
        super().__init__(histories)
        terms = histories.censoring
        assert terms is not None
        self.log_cap = MAX_LOG_WEIGHT if terms.max_weight is None else math.log(terms.max_weight)
        # Whether a weight is a row's factor times a class's curve.
        self.separable = terms.max_weight is None
        self._weight = terms.weight
        keys, per_group = histories.group.astype(np.intp), 1
        for codes, size in (
            (terms.stratum, terms.n_strata),
            (histories.state if by_state else None, terms.n_states),
        ):
            if codes is not None:
                keys *= size
                keys += codes
                per_group *= size
        self.censored = np.flatnonzero(histories.to == CENSORED)
        classes, self.grid = total(
            partial(_classes, keys, self.censored, histories.stop), _join_classes
        )
        self.row_class, self.class_group = places_among(classes, keys), classes // per_group
        # Moves come before censoring, so a row outlives the censoring times in [start, stop).
        self.lo = self.grid.before(self.row_class, histories.start)
        self.hi = self.grid.before(self.row_class, histories.stop)
        self.censored_at = self.hi[self.censored] + 1

    def fitting_weights(self, subject_weights: Floats) -> Floats:
        """(subjects, batch). A resample moves these by the same factors as the subjects' own."""
        if self._weight is None:
            return subject_weights
        return self._weight[:, None] * ratio(subject_weights, self.histories.weight[:, None], 1.0)

    def locate(self, classes: Ints, time: Floats) -> Ints:
        """The slots of the left limits at times that may carry rounding error."""
        return self.grid.before(classes, time - self.histories.tolerance)


def _classes(keys: Ints, censored: Ints, stop: Floats) -> tuple[Ints, Grid]:
    """The distinct keys, and the censoring times of each."""
    classes = distinct_keys(keys)
    return classes, Grid(places_among(classes, keys[censored]), stop[censored], len(classes))


def _join_classes(*parts: tuple[Ints, Grid]) -> tuple[Ints, Grid]:
    classes = np.union1d(*(own for own, _ in parts))
    keys = np.concatenate([own[grid.points[0]] for own, grid in parts])
    times = np.concatenate([grid.points[1] for _, grid in parts])
    return classes, Grid(places_among(classes, keys), times, len(classes))


class CensoringWeights(Weights, ABC):
    """Subclasses set `log_entry` and `log_across`, (rows, batch): -log K at and over each row."""

    log_entry: Floats
    log_across: Floats

    def __init__(self, weighting: CensoringModel, subject_weights: Floats) -> None:
        super().__init__(weighting, subject_weights)
        self.weighting, self.log_cap = weighting, weighting.log_cap
        self.fitted_with = weighting.fitting_weights(subject_weights)

    @cached_property
    def may_be_capped(self) -> bool:
        return bool((self.log_entry + self.log_across).max(initial=0) >= self.log_cap)

    def log_leaving(self, rows: Ints) -> Floats:
        return rows_of(self.log_entry, rows) + rows_of(self.log_across, rows)

    @abstractmethod
    def log_at(self, rows: Ints, counts: Ints, slots: Ints) -> Floats:
        """-log K of rows[i] in each of its counts[i] slots."""

    def log_before(self, rows: Ints, time: Floats) -> Floats:
        """(rows,): -log K of each row just before its own time, or at the nearer end of the row."""
        model = self.weighting
        slots = model.locate(model.row_class[rows], time).clip(model.lo[rows], model.hi[rows])
        return self.log_at(rows, np.ones_like(slots), slots)[:, 0]

    def inverse(self, log_weights: Floats) -> Floats:
        """1 / K, capped."""
        return np.exp(np.minimum(log_weights, self.log_cap))

    def leaving(self, rows: Ints) -> Floats:
        return self.sampling(rows) * self.inverse(self.log_leaving(rows))

    def squared(self) -> Self:
        other = super().squared()
        other.log_entry, other.log_across = 2 * self.log_entry, 2 * self.log_across
        other.log_cap = min(2 * self.log_cap, MAX_LOG_WEIGHT)
        return other


class CensoringDerivatives(Derivatives, ABC):
    """Also follows each term back through the fitted censoring hazard.

    A term is also the slope by its weight's logarithm. The time within the row is known only as the
    term arrives, so that end is recorded at once. The row's start and the subject's earlier rows
    are the same for all of a row's terms, so `influences` follows them last, from `direct`,
    (support, width). A weight at the cap does not move with the hazard, and counts only directly.
    """

    def __init__(self, weights: CensoringWeights, support: Support, width: int) -> None:
        super().__init__(support, width)
        self._weights = weights
        self._capped: Floats | None = None  # The part of `direct` whose weights met the cap.

    def _free(self, rows: Ints, terms: Floats, logs: Floats, starts: Ints | None = None) -> Floats:
        """The terms whose weights are below the cap. Each row's terms begin at its `starts`."""
        if not (capped := logs >= self._weights.log_cap).any():
            return terms
        if self._capped is None:
            self._capped = np.zeros_like(self.direct)
        held = terms * capped
        self.support.add(
            self._capped, rows, held if starts is None else np.add.reduceat(held, starts)
        )
        return terms - held

    def add_leaving(self, terms: Lookup) -> None:
        if self._empty and self.support.suits(terms):  # They can then stand in for `direct`.
            ((_, self.direct),) = self.support.spread(terms, len(self.direct))
            rows, values, self._empty = self.support.rows, self.direct, False
        else:
            rows, values = terms.dense()
            self._add_rows(rows, values)
        if self._weights.may_be_capped:
            values = self._free(rows, values, self._weights.log_leaving(rows))
        self._add_across_rows(rows, values)

    def add_pairs(self, rows: Ints, counts: Ints, slots: Ints, terms: Floats, logs: Floats) -> None:
        """Terms in the weights whose logarithms `log_at` gave."""
        starts = np.cumsum(counts) - counts
        self._add_rows(rows, np.add.reduceat(terms, starts, axis=0))
        self._add_within_rows(rows, counts, slots, self._free(rows, terms, logs, starts))

    @abstractmethod
    def _add_across_rows(self, rows: Ints, terms: Floats) -> None:
        """Follow terms to the hazard over the whole of their rows."""

    @abstractmethod
    def _add_within_rows(self, rows: Ints, counts: Ints, slots: Ints, terms: Floats) -> None:
        """Follow terms to the hazard between their row's start and their slot."""
