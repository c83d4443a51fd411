"""From a formula and the data to terms, and which coefficient each has in each transition."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from polars_ms.errors import DataError, listed
from polars_ms.estimators.cox.formula import Formula, Move, as_key, title
from polars_ms.limits import require_few
from polars_ms.stays.at_risk.spells import is_any, with_moves_of
from polars_ms.stays.checks import covariate_faults, list_faults, refuse
from polars_ms.stays.covariates import NO_STATE
from polars_ms.stays.groups import distinct_rows
from polars_ms.stays.states import Graph
from polars_ms.stays.terms import (
    Term,
    find_levels,
    require_distinct,
    require_few_terms,
    terms_of,
    warn_of_new_reference,
)
from polars_ms.totals import each, later, once

MAX_COEFFICIENTS = 2000


@dataclass(frozen=True)
class Edge:
    """A transition, with the number of each of its terms and of that term's coefficient."""

    source: int
    target: int
    terms: tuple[int, ...]
    places: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    states: Sequence[str]
    levels: Mapping[str, Sequence[str] | None]  # For each covariate. None if it is a number.
    terms: Sequence[Term]
    edges: Sequence[Edge]  # In order of their states.

    @cached_property
    def size(self) -> int:
        return max((place for edge in self.edges for place in edge.places), default=-1) + 1

    def move(self, edge: Edge) -> Move:
        return self.states[edge.source], self.states[edge.target]

    @cached_property
    def rows(self) -> list[tuple[int, Term, int]]:
        """The edge, term and coefficient of each row of a table of ratios."""
        rows = [
            (number, self.terms[term], place)
            for number, edge in enumerate(self.edges)
            for term, place in zip(edge.terms, edge.places, strict=True)
        ]
        return sorted(rows, key=lambda row: (row[0], row[1].name))

    def terms_in(self, state: int) -> list[int]:
        return sorted({term for edge in self.edges if edge.source == state for term in edge.terms})

    def linked(self, *, by_state: bool) -> list[list[int]]:
        """The sets of edges that shared coefficients tie together, or also a shared source."""
        sets: list[tuple[list[int], set[int]]] = []
        for number, edge in enumerate(self.edges):
            members, places = [number], {*edge.places, *[~edge.source] * by_state}
            for other in [own for own in sets if own[1] & places]:
                sets.remove(other)
                members, places = other[0] + members, other[1] | places
            sets.append((sorted(members), places))
        return [members for members, _ in sets]


def _require_known(formula: Formula, moves: Sequence[Move]) -> None:
    known = set(map(as_key, moves))
    shared = [move for sets in formula.shared.values() for own in sets for move in own]
    for argument, asked in (("covariates", list(formula.uses)), ("shared", shared)):
        for move in asked:
            if move is not None and move not in known:
                raise DataError(
                    f"{argument}: nobody makes the transition {title(move)}. The choices are "
                    f"{listed(moves, 12) or 'none'}."
                )


def _require_ways_in(terms: Iterable[Term]) -> None:
    if all(term.covariate != "previous_state" for term in terms):
        raise DataError("'previous_state' is constant, as each state has one way in. Leave it out.")


def find_layout(
    formula: Formula, graph: Graph, rows: pl.DataFrame, spells: pl.DataFrame, every: pl.DataFrame
) -> Layout:
    """`rows` are those of the spells, with their `state` and covariates, out of `every` row.

    A covariate is read only in the states whose exits use it. It may be null elsewhere.
    """
    moved = with_moves_of(spells, graph)
    if "previous_state" in formula.covariates:
        before = later(
            rows.lazy().select("state", "previous_state").unique().collect, distinct_rows
        )
    pairs = moved.get().edges
    moves = [(graph.names[source], graph.names[target]) for source, target in pairs]
    _require_known(formula, moves)

    def read(name: str) -> list[str] | None:
        item = formula.covariates[name]
        uses = zip(pairs, map(formula.covariates_of, moves), strict=True)
        states = sorted({pair[0] for pair, own in uses if name in own})
        own = rows.select("id", "row", "state", name)
        own = own if states == list(graph.transient) else own.filter(is_any("state", states))
        once(lambda: refuse(list_faults(own, list(covariate_faults({name: item}, own.schema)))))
        found = find_levels(own[name], item)
        if name != "previous_state":
            warn_of_new_reference(every[name], item, found)
        return found

    levels = dict(zip(formula.covariates, each(read, formula.covariates), strict=True))

    def coded(name: str, state: int) -> list[Term]:
        if name != "previous_state":
            return terms_of(formula.covariates[name], levels[name])
        # Each state has its own ways in, and so its own reference.
        own = sorted(set(before.get().filter(state=state)[name]), key=lambda x: (x != NO_STATE, x))
        return terms_of(formula.covariates[name], own) if len(own) > 1 else []

    terms: dict[Term, int] = {}
    places: dict[tuple[Term, Move], int] = {}
    edges = []
    for (source, target), move in zip(pairs, map(as_key, moves), strict=True):
        keys = []
        for name in formula.covariates_of(move):
            owner = next((own[0] for own in formula.shared.get(name, ()) if move in own), move)
            keys += [(term, owner) for term in coded(name, source)]
        require_few_terms(len(keys))
        own_terms = tuple(terms.setdefault(term, len(terms)) for term, _ in keys)
        own_places = tuple(places.setdefault(key, len(places)) for key in keys)
        edges.append(Edge(source, target, own_terms, own_places))
    if "previous_state" in formula.covariates and edges:
        _require_ways_in(terms)
    remedy = "Give each transition only the covariates that it needs, as a mapping."
    require_few(len(places), MAX_COEFFICIENTS, "coefficients", remedy)
    require_distinct([term.name for term in terms])
    named = {formula.covariates[name].name: own for name, own in levels.items()}
    return Layout(graph.names, named, list(terms), edges)
