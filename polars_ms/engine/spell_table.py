"""Spells as NumPy arrays, with what all blocks know of them: their tally and beginnings."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

from polars_ms.engine.study import Study, as_codes
from polars_ms.kernels.core.arrays import Ints
from polars_ms.kernels.core.histories import (
    Beginnings,
    Spells,
    Tally,
)
from polars_ms.kernels.sample import Sample
from polars_ms.stays.at_risk.risk_sets import tally
from polars_ms.stays.groups import add_counts
from polars_ms.stays.prepare import Stays
from polars_ms.totals import in_turn, later

Counted = TypeVar("Counted", Tally, Beginnings)


class SpellTable:
    """Spells and their tally, in order of group."""

    def __init__(self, study: Study, spells: pl.DataFrame) -> None:
        self._study = study
        self._spells = Spells(
            row=as_codes(spells["place"]),
            segment=as_codes(spells["group"]),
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
    return Beginnings(as_codes(table["group"]), table["state"].to_numpy(), together.to_numpy())


def _as_tally(counts: pl.DataFrame) -> Tally:
    # In order of time, the searches of a long grid stay in the cache.
    counts = counts.sort(c for c in ("group", "time") if c in counts)
    counts = counts if "group" in counts else counts.with_columns(group=0)
    columns = (
        counts[name].to_numpy()
        for name in ("state", "to", "time", "n", "has_weight")
        if name in counts
    )
    return Tally(as_codes(counts["group"]), *columns)


def _part_of(groups: slice, whole: Counted) -> Counted:
    counts = whole.take(_run_of(whole.segment, groups))
    return replace(counts, segment=counts.segment - groups.start) if groups.start else counts


def _run_of(segment: Ints, groups: slice) -> slice:
    return slice(*np.searchsorted(segment, np.array([groups.start, groups.stop], segment.dtype)))
