"""Checked stays as NumPy arrays, cut into jobs of one or more groups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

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
    Beginnings,
    CensoringTerms,
    Histories,
    Overview,
    Spells,
    Tally,
)
from polars_ms.kernels.sample import Sample
from polars_ms.options import Options
from polars_ms.stays.at_risk.risk_sets import tally
from polars_ms.stays.covariates import code_covariates
from polars_ms.stays.entry_weights import warn_of_weights_from_entry
from polars_ms.stays.groups import add_counts, number_study_groups
from polars_ms.stays.labels import warn_of_labels
from polars_ms.stays.prepare import Stays
from polars_ms.totals import Later, in_turn, later

Counted = TypeVar("Counted", Tally, Beginnings)

_PACK_ROWS = 2**16
_FEWER_GROUPS = "Check that the column holds groups rather than ids, or pool small groups."


def _codes(column: pl.Series) -> Ints:
    """Group numbers are never negative, so they can be read as signed without a copy."""
    return column.cast(pl.UInt32).to_numpy().view(np.int32)


def matrix(rows: pl.DataFrame, terms: Sequence[tuple[str, pl.Expr]]) -> Floats:
    columns = (values.alias(str(place)) for place, (_, values) in enumerate(terms))
    return rows.select(columns).to_numpy(order="c") if terms else np.empty((len(rows), 0))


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
        self._group = _codes(rows["group"])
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
            self._stratum, self._n_strata = _codes(numbers), len(labels)
        if roles.censoring_covariates:
            self._covariates = matrix(rows, code_covariates(rows, roles.censoring_covariates))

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


class SpellTable:
    """Spells and their tally, in order of group."""

    def __init__(self, study: Study, spells: pl.DataFrame) -> None:
        self._study = study
        self._spells = Spells(
            row=_codes(spells["place"]),
            segment=_codes(spells["group"]),
            **{name: spells[name].to_numpy() for name in ("state", "to", "enter", "leave")},
            **{
                name: spells[name].to_numpy()
                for name in ("shift", "opens", "arm")
                if name in spells
            },
        )
        counts = later(partial(self._count, spells), in_turn(add_counts, _add_beginnings))
        self._tally = counts.then(lambda both: _as_tally(both[0]))
        self._begun = None
        if self._may_cancel:
            self._begun = counts.then(lambda both: _as_beginnings(both[1], study.stays))

    @property
    def _may_cancel(self) -> bool:
        roles = self._study.stays.roles
        modelled = self._study.options.censoring is not None and self._spells.shift is not None
        return modelled and not (roles.censoring_strata or roles.censoring_covariates)

    def _count(self, spells: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        keys = ["state", *["group"] * (self._study.n_groups > 1)]
        if (has_weight := self._study.has_weight(spells["place"])) is not None:
            spells, keys = spells.with_columns(has_weight=has_weight), [*keys, "has_weight"]
        counts, begun = tally(spells.lazy(), keys), pl.LazyFrame()
        if self._may_cancel:
            first = self._study.stays.rows["first"].gather(spells["place"])
            visits = spells.with_columns(first=first).lazy().filter("opens")
            begun = _beginnings(visits if has_weight is None else visits.filter("has_weight"))
        return counts.collect(), begun.collect()

    def places(self, groups: slice) -> slice:
        return _run_of(self._spells.segment, groups)

    def sample(self, groups: slice, *, shared_clusters: bool = False) -> Sample:
        """Some groups, with their rows and groups numbered from 0."""
        histories = self._study.histories(groups, shared_clusters=shared_clusters)
        spells = self._spells.take(self.places(groups))
        if groups.start:
            row = spells.row - int(self._study.bounds[groups.start])
            spells = replace(spells, row=row, segment=spells.segment - groups.start)
        begun = self._begun and self._begun.then(partial(_part_of, groups))
        return Sample(histories, spells, self._tally.then(partial(_part_of, groups)), begun)


def _beginnings(visits: pl.LazyFrame) -> pl.LazyFrame:
    return visits.group_by("group", "state").agg(
        pl.all("first"), earliest=pl.min("shift"), latest=pl.max("shift")
    )


def _add_beginnings(*tables: pl.DataFrame) -> pl.DataFrame:
    if (both := pl.concat(tables)).is_empty():
        return both
    return both.group_by("group", "state").agg(
        pl.all("first"), pl.min("earliest"), pl.max("latest")
    )


def _as_beginnings(table: pl.DataFrame, stays: Stays) -> Beginnings:
    table = table.sort("group")
    together = table["first"] & (table["latest"] - table["earliest"] <= stays.rounding.tolerance)
    return Beginnings(_codes(table["group"]), table["state"].to_numpy(), together.to_numpy())


def _as_tally(counts: pl.DataFrame) -> Tally:
    # In order of time, the searches of a long grid stay in the cache.
    counts = counts.sort(c for c in ("group", "time") if c in counts)
    counts = counts if "group" in counts else counts.with_columns(group=0)
    columns = (
        counts[name].to_numpy()
        for name in ("state", "to", "time", "n", "has_weight")
        if name in counts
    )
    return Tally(_codes(counts["group"]), *columns)


def _part_of(groups: slice, whole: Counted) -> Counted:
    counts = whole.take(_run_of(whole.segment, groups))
    return replace(counts, segment=counts.segment - groups.start) if groups.start else counts


def _run_of(segment: Ints, groups: slice) -> slice:
    return slice(*np.searchsorted(segment, np.array([groups.start, groups.stop], segment.dtype)))
