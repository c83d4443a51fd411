"""Fitting: from checked stays to arrays, and from those to coefficients and their covariance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import itemgetter

import numpy as np
import polars as pl

from polars_ms import limits
from polars_ms.codes import SPLIT
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note
from polars_ms.estimators.cox.formula import Formula
from polars_ms.estimators.cox.layout import Layout, find_layout
from polars_ms.estimators.waiting.follow_up import unseen_visit_notes
from polars_ms.inference.influence import require_affordable
from polars_ms.inference.tasks import Runner, checkpoint
from polars_ms.kernels.censoring.shortfall import model_shortfall_notes
from polars_ms.kernels.censoring.weights import CensoringModel
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Histories, Spells
from polars_ms.kernels.cox.fitting.design import SpellTerms
from polars_ms.kernels.cox.fitting.exposure import Cover
from polars_ms.kernels.cox.fitting.likelihood import Transition
from polars_ms.kernels.cox.fitting.linked import Linked, LinkedFit, Penalty
from polars_ms.kernels.risk_sets.coarsening import find_lattice
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.sample import weighting_for
from polars_ms.stays.at_risk.collapsed import warn_of_collapsed_moves
from polars_ms.stays.at_risk.spells import Visits, calendar_spells, waiting_spells
from polars_ms.stays.at_risk.waiting_clock import warn_of_clocks
from polars_ms.stays.covariates import HISTORY_COVARIATES
from polars_ms.stays.groups import number_study_groups
from polars_ms.stays.labels import warn_of_labels
from polars_ms.stays.prepare import Stays
from polars_ms.stays.terms import coded
from polars_ms.totals import branch, each, in_turn, later, total

# With censoring weights: a state's stays times pairs of terms. Each takes some 30 bytes.
_MAX_PRODUCTS = 3e8
_MAX_GROUPED_CELLS = 2 * 10**8
_TYPICAL_EVALUATIONS = 7
_THREADED_SPELLS = 30_000


@dataclass(frozen=True, eq=False)
class GroupData:
    """What the fit of one group reads. It holds no Polars objects."""

    layout: Layout
    histories: Histories
    spells: Mapping[int, Spells]  # For each state. Their segments are strata.
    values: Mapping[int, Floats]  # For each state, (its terms, its spells). A fit uses them up.
    n_strata: int
    ties: str
    penalty: Penalty
    variance: str | None
    level: float
    exact: bool
    adjusts_for_censoring: bool

    @property
    def robust(self) -> bool:
        return self.variance in ("auto", "robust")

    def linked(self) -> list[list[int]]:
        return self.layout.linked(by_state=self.ties == "grouped")

    @property
    def long(self) -> bool:
        return sum(len(own.row) for own in self.spells.values()) > _THREADED_SPELLS


class CoxStudy:
    """One block's spells and terms, ready to be cut into groups."""

    def __init__(self, stays: Stays, formula: Formula) -> None:
        self.formula, self.study = formula, Study(stays, formula.options)
        spells, rows = self._find_spells(stays), stays.rows
        if formula.ties == "grouped":
            _require_lattice(spells, stays.rounding.tolerance)
        history = {n: f(stays) for n, f in HISTORY_COVARIATES.items() if n in formula.covariates}
        rows = rows.with_columns(**history)
        rows = every = rows.select("id", "row", "state", *formula.covariates, *formula.strata)
        if len(spells) < len(rows):
            kept = np.zeros(len(rows), bool)
            kept[spells["place"].to_numpy()] = True
            rows = rows.filter(kept)
        stratum, self.strata = np.zeros(len(rows), np.int32), pl.DataFrame()
        if formula.strata:
            numbers, self.strata = number_study_groups(rows, list(formula.strata))
            remedy = "Check that the column holds groups rather than ids, or pool small groups."
            limits.require_few(len(self.strata), limits.MAX_STRATA, "strata", remedy)
            for name, item in formula.strata.items():
                warn_of_labels(self.strata[name], item)
            stratum = numbers.to_numpy().view(np.int32)
        columns = [n for n in ("state", "to", "enter", "leave", "shift", "opens") if n in spells]
        self._spells = Spells(
            row=spells["place"].to_numpy().view(np.int32),
            segment=stratum,
            **{name: spells[name].to_numpy() for name in columns},
        )
        self.layout = find_layout(formula, stays.graph, rows, spells, every)
        working = {item.name: name for name, item in formula.covariates.items()}
        # For all rows, as then a column of floats needs no copy.
        terms = coded(every, ((working[t.covariate], t) for t in self.layout.terms)).get_columns()
        self._terms = [values.to_numpy() for values in terms]
        if formula.clock == "calendar" and terms:
            used = {state: self.layout.terms_in(state) for state in stays.graph.transient}
            # Nothing waits for it, so on partitions it shares the fit's passes.
            branch(partial(warn_of_collapsed_moves, stays, spells, terms, used))

    def _find_spells(self, stays: Stays) -> pl.DataFrame:
        if self.formula.clock == "calendar":
            spells = calendar_spells(stays)
            # A stay of length 0 that ends a history is at risk of nothing.
            spells = spells.filter(pl.col("enter") < pl.col("leave"))
        else:
            spells = waiting_spells(stays, Visits.of(None, self.formula.options))
            warn_of_clocks(stays, spells)
        has_weight = self.study.has_weight(spells["place"])
        return spells if has_weight is None else spells.filter(has_weight)

    def group(self, groups: slice) -> GroupData:
        formula, layout = self.formula, self.layout
        first, last = self.study.bounds[[groups.start, groups.stop]].astype(np.int32)
        low, high = np.searchsorted(self._spells.row, [first, last])
        spells, values = {}, {}
        for state in self.study.stays.graph.transient:
            own = np.flatnonzero(self._spells.state[low:high] == state) + low
            found, terms = self._spells.take(own), layout.terms_in(state)
            spells[state] = replace(found, row=found.row - first)
            values[state] = np.empty((len(terms), len(own)))
            for out, term in zip(values[state], terms, strict=True):
                self._terms[term].take(found.row, out=out, mode="clip")
        how = formula.options.inference
        return GroupData(
            layout,
            self.study.histories(groups),
            spells,
            values,
            max(len(self.strata), 1),
            formula.ties,
            formula.penalty,
            formula.variance,
            how.level,
            how.exact,
            formula.roles.adjusts_for_censoring,
        )


def _require_lattice(spells: pl.DataFrame, tolerance: float) -> None:
    """A row may be split anywhere, as covariates are read on the one that ends a step."""
    ends, most = pl.col("to") != SPLIT, limits.MAX_LATTICE + 2
    times = pl.concat(
        [pl.col("leave").filter(ends), pl.col("enter").filter(ends.shift(fill_value=True))]
    )

    def distinct() -> Floats:
        return np.unique(spells.select(times.unique()).to_series().to_numpy())[:most]

    found = total(distinct, lambda *parts: np.union1d(*parts)[:most])
    found = found[np.isfinite(found)]
    if len(found) and find_lattice(np.zeros(1), found - found[0], tolerance) is None:
        raise DataError(
            f"ties='grouped' needs times on a lattice of at most {limits.MAX_LATTICE:,} steps, "
            "such as whole days, and these are not. Round start, stop and any waited= up to whole "
            "steps, or use ties='efron'."
        )


class GroupFit:
    """The transitions of one group, ready to be fitted set by set."""

    def __init__(self, data: GroupData) -> None:
        self.data, self.weighting = data, weighting_for(data.histories)
        if isinstance(self.weighting, CensoringModel):
            self._require_few_products()
            require_affordable(self.weighting, 0, _TYPICAL_EVALUATIONS)
        self.weights = self.weighting.observed()
        lost = model_shortfall_notes(self.weights, adjusted=data.adjusts_for_censoring)
        self.notes = self.weights.notes() + lost

    def _require_few_products(self) -> None:
        for values in self.data.values.values():
            terms, spells = values.shape
            if spells * math.comb(terms + 2, 2) > _MAX_PRODUCTS:
                raise DataError(
                    f"With censoring=, {terms} terms on {spells:,} stays need more than "
                    f"{_MAX_PRODUCTS:.0e} products, which is the limit. Use fewer terms."
                )

    def exits_of(self, state: int) -> dict[int, Transition]:
        """The transitions out of one state, by the number of their edge."""
        data, spells = self.data, self.data.spells[state]
        edges = {n: edge for n, edge in enumerate(data.layout.edges) if edge.source == state}
        if not edges:
            return {}
        moved = [np.flatnonzero(spells.to == edge.target) for edge in edges.values()]

        def grids() -> tuple[Grid, ...]:
            return tuple(Grid(spells.segment[m], spells.leave[m], data.n_strata) for m in moved)

        found = later(grids, in_turn(*[Grid.joined] * len(moved)))
        with np.errstate(over="ignore", invalid="ignore"):
            design = SpellTerms.of(data.histories, spells, data.values[state])
        terms = data.layout.terms_in(state)
        for term in np.flatnonzero(~np.isfinite(design.spread.squares)):
            name = data.layout.terms[terms[term]].name
            raise DataError(f"The values of {name!r} are too large to square. Rescale them.")
        # The spells are placed once, among the times of all exits.
        common = reduce(Grid.joined, found.get())
        lo, hi = (common.through(spells.segment, x) for x in (spells.enter, spells.leave))
        designs = {
            own: design.keeping(np.searchsorted(terms, own))
            for own in {edge.terms for edge in edges.values()}
        }
        transitions, grids_of = {}, found.get()
        if data.ties == "grouped":
            cells = max(common.size * len(edges), len(lo)) * sum(
                len(e.terms) for e in edges.values()
            )
            remedy = "Use fewer terms or strata, or longer steps."
            limits.require_few(cells, _MAX_GROUPED_CELLS, "products under ties='grouped'", remedy)
            grids_of = (common,) * len(edges)
        tied = data.ties == "efron" and sum(len(g.points[0]) for g in grids_of) > len(
            common.points[0]
        )
        leaving = (
            later(lambda: np.bincount(hi[spells.to >= 0], None, common.size)) if tied else None
        )
        for (number, edge), grid, own in zip(edges.items(), grids_of, moved, strict=True):
            slot = grid.through(common.segment, common.time).astype(np.int32)
            transitions[number] = Transition(
                self.weighting,
                self.weights,
                designs[edge.terms],
                Cover(grid, slot.take(lo), slot.take(hi)),
                own,
                efron=data.ties == "efron",
                exact=data.exact,
            )
            if leaving is not None:
                own_slots = common.through(grid.segment, grid.time)
                transitions[number].all_exits = leaving.then(itemgetter(own_slots))
        return transitions

    def solve(
        self, transitions: Mapping[int, Transition], members: Sequence[int]
    ) -> tuple[Ints, LinkedFit, list[Note]]:
        """For a linked set of edges: the numbers of their coefficients, and the fit of those."""
        checkpoint()
        own = [np.array(self.data.layout.edges[number].places, np.intp) for number in members]
        places, chosen = np.unique(np.concatenate(own)), [transitions[n] for n in members]
        doubts = each(lambda number: self._weight_notes(number, transitions[number]), members)
        extreme = [note for notes in doubts for note in notes]
        local, data = [np.searchsorted(places, p) for p in own], self.data
        linked = Linked(chosen, local, data.penalty, grouped=data.ties == "grouped")
        return places, linked.solve(), extreme

    def _weight_notes(self, number: int, transition: Transition) -> list[Note]:
        if not transition.censored:
            return []
        sums = transition.weighted_sums(transition.design.columns[:, :1])
        require_affordable(self.weighting, sums.cost, _TYPICAL_EVALUATIONS)
        notes, layout = extreme_weight_notes(self.weights, sums), self.data.layout
        names = [layout.terms[term].name for term in layout.edges[number].terms]
        if names and "entry_time" not in names:
            ends = sums.spells.to == layout.edges[number].target
            notes += unseen_visit_notes(self.weights, sums.spells, ends)
        return notes

    def transitions(self, runner: Runner) -> dict[int, Transition]:
        states = list(self.data.spells)
        found = runner.map(GroupFit.exits_of, self, states, label="Risk sets", long=self.data.long)
        return {number: item for own in found for number, item in own.items()}
