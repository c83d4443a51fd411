"""Checked stays as NumPy arrays, cut into jobs of one or more groups."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_ms import limits
from polars_ms.engine.clusters import Clusters
from polars_ms.engine.jobs import Groups, Job, require_few_jobs
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.kernels.core.arrays import Floats, Ints, slices
from polars_ms.kernels.core.histories import (
    MERGE_OVERVIEWS,
    CensoringTerms,
    Histories,
    Overview,
)
from polars_ms.options import Options
from polars_ms.stays.entry_weights import warn_of_weights_from_entry
from polars_ms.stays.groups import number_study_groups
from polars_ms.stays.labels import warn_of_labels
from polars_ms.stays.prepare import Stays
from polars_ms.stays.terms import Term, coded, find_terms
from polars_ms.totals import Later, later

_PACK_ROWS = 2**16
_FEWER_GROUPS = "Check that the column holds groups rather than ids, or pool small groups."


def as_codes(column: pl.Series) -> Ints:
    """Group numbers are never negative, so they can be read as signed without a copy."""
    return column.cast(pl.UInt32).to_numpy().view(np.int32)


def matrix(rows: pl.DataFrame, terms: Sequence[tuple[str, Term]]) -> Floats:
    return coded(rows, terms).to_numpy(order="c") if terms else np.empty((len(rows), 0))


def packable(how: Inference, options: Options) -> bool:
    """Whether small groups can be evaluated together. Resampled groups are on their own."""
    if how.variance == "bootstrap" or how.band is not None:
        return False
    return options.censoring is None or how.variance != "robust" or how.times is not None


class Study:
    def __init__(self, stays: Stays, options: Options) -> None:
        self.stays, self.options = stays, options
        rows, roles = stays.rows, stays.roles
        self.groups = Groups(stays.groups, roles.keys)
        self.n_groups = len(stays.groups)
        limits.require_few(self.n_groups, limits.MAX_GROUPS, "groups", _FEWER_GROUPS)
        self._group = as_codes(rows["group"])
        self.bounds = np.searchsorted(self._group, np.arange(self.n_groups + 1, dtype=np.int32))
        self._sizes = stays.sizes.to_numpy()
        self._columns = {
            name: rows[name].to_numpy() for name in ("first", "state", "to", "start", "stop")
        }
        self._weight = None if roles.weights is None else rows["weight"].to_numpy()
        self._censoring_weight = None
        if options.censoring is not None and roles.censoring_weights is not None:
            self._censoring_weight = rows["censoring_weight"].to_numpy()
        elif options.censoring is not None and roles.weights is not None:
            warn_of_weights_from_entry(rows, roles.weights, roles.companions)
        self._clusters = None if roles.cluster is None else Clusters.of(rows, roles.cluster)
        self._stratum, self._n_strata, self._covariates = None, 1, None
        if roles.censoring_strata:
            numbers, labels = number_study_groups(rows, list(roles.censoring_strata))
            limits.require_few(len(labels), limits.MAX_STRATA, "censoring strata", _FEWER_GROUPS)
            for name, item in roles.censoring_strata.items():
                warn_of_labels(labels[name], item)
            self._stratum, self._n_strata = as_codes(numbers), len(labels)
        if roles.censoring_covariates:
            self._covariates = matrix(rows, find_terms(rows, roles.censoring_covariates))

    def count(self, places: Ints, *, weighted: bool = False) -> Later[Ints]:
        """How many of these rows each group has. `weighted` leaves out those of weight 0."""
        if weighted and self._weight is not None:
            places = places[self._weight[places] > 0]
        return later(lambda: np.bincount(self._group[places], minlength=self.n_groups))

    def require_few_rows(self, n_curves: int) -> None:
        """Refuse, before any work, a result that the times asked for would make too long."""
        limits.require_few_rows(self.n_groups * n_curves * len(self.options.inference.times or ()))

    def packs(self, together: bool) -> list[slice]:
        """Runs of groups. Small ones share a job, which saves the overhead of each NumPy call."""
        budget = _PACK_ROWS if together and self._covariates is None else 0
        if not budget:
            require_few_jobs(self.n_groups, self.options)
        return list(slices(self._sizes, budget))

    def histories(self, groups: slice, *, shared_clusters: bool = False) -> Histories:
        """A cluster counts once in each group, unless the groups are the cells of one test."""
        rows = slice(self.bounds[groups.start], self.bounds[groups.stop])
        columns = {name: values[rows] for name, values in self._columns.items()}
        first, n_groups = columns["first"], groups.stop - groups.start
        group = self._group[rows] - groups.start if groups.start else self._group[rows]
        unit: Ints = np.arange(np.count_nonzero(first))
        spanning = None
        if self._clusters is not None:
            unit, spanning = self._clusters.units(rows, first, group, groups, shared_clusters)
        terms = None
        fitting = None if self._censoring_weight is None else self._censoring_weight[rows][first]
        if (censoring := self.options.censoring) is not None:
            stratum = None if self._stratum is None else self._stratum[rows]
            covariates = None if self._covariates is None else self._covariates[rows]
            terms = CensoringTerms(
                censoring.state,
                len(self.stays.graph.names),
                stratum,
                self._n_strata,
                covariates,
                censoring.max_weight,
                fitting,
            )
        weight = np.ones(len(unit)) if self._weight is None else self._weight[rows][first]
        overview = partial(_overview, columns, group, weight, fitting, unit, n_groups)
        return Histories(
            **columns,
            group=group,
            censoring=terms,
            weight=weight,
            unit=unit,
            n_groups=n_groups,
            tolerance=self.stays.rounding.tolerance,
            overviews=later(overview, MERGE_OVERVIEWS),
            spanning=spanning,
        )

    def has_weight(self, places: pl.Series) -> pl.Series | None:
        """For these rows, if any subject of the study may have the weight 0."""
        return None if self._weight is None else self.stays.rows["weight"].gather(places) > 0

    def job(self, groups: slice, work: Callable[..., Result], *arguments: Any) -> Job:
        """`work` takes the arguments, then a runner."""
        rows = int(self._sizes[groups].sum())
        return Job(partial(work, *arguments), groups.start, rows)


def _overview(
    columns: Mapping[str, NDArray[Any]],
    group: Ints,
    weight: Floats,
    fitting: Floats | None,
    unit: Ints,
    n_groups: int,
) -> Overview:
    firsts = np.flatnonzero(columns["first"])
    group, counted = group.take(firsts), weight > 0
    entry, end = columns["start"].take(firsts), columns["stop"].take(np.roll(firsts, -1) - 1)
    bounds = np.searchsorted(group, np.arange(n_groups + 1, dtype=group.dtype))
    present = bounds[:-1] < bounds[1:]

    def extreme(pick: np.ufunc, values: Floats, otherwise: float) -> Floats:
        out = np.full(n_groups, otherwise)
        values = values if counted.all() else np.where(counted, values, otherwise)
        out[present] = pick.reduceat(values, bounds[:-1][present])
        return out

    both = weight if fitting is None else np.append(weight, fitting)
    return Overview(
        subjects=np.diff(bounds),
        units=int(unit.max(initial=-1)) + 1,
        weight=extreme(np.add, weight, 0.0),
        least_weight=float(both.min(initial=np.inf, where=both > 0)),
        unweighted=bool((both == 1).all()),
        first_entry=extreme(np.minimum, entry, np.inf),
        last_entry=extreme(np.maximum, entry, -np.inf),
        last_seen=extreme(np.maximum, end, -np.inf),
    )
