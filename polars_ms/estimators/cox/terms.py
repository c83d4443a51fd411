"""From a formula and the data to terms, and which coefficient each has in each transition."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from polars_ms.errors import DataError, listed, quoted
from polars_ms.estimators.cox.formula import Formula, Move, as_key, title
from polars_ms.limits import require_few
from polars_ms.stays.at_risk.spells import is_any, with_moves_of
from polars_ms.stays.checks import covariate_faults, list_faults, refuse
from polars_ms.stays.columns import is_categorical
from polars_ms.stays.covariates import NO_STATE, find_levels, require_few_terms
from polars_ms.stays.groups import distinct_rows
from polars_ms.stays.states import Graph
from polars_ms.totals import each, later, once

MAX_COEFFICIENTS = 2000


@dataclass(frozen=True)
class Term:
    covariate: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.covariate if self.level is None else f"{self.covariate}[{self.level}]"

    def values(self, column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
        if self.level is None:
            return column.cast(pl.Float64)
        level = self.level == "true" if dtype == pl.Boolean else self.level
        return (column == level).cast(pl.Float64)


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

    def linked(self) -> list[list[int]]:
        """The sets of edges that shared coefficients tie together."""
        sets: list[tuple[list[int], set[int]]] = []
        for number, edge in enumerate(self.edges):
            members, places = [number], set(edge.places)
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


def find_layout(formula: Formula, graph: Graph, rows: pl.DataFrame, spells: pl.DataFrame) -> Layout:
    """`rows` are those of the spells, with their `state` and covariates.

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
        if not is_categorical(item.dtype):
            return None
        return find_levels(own[name], item).cast(pl.String).to_list()

    levels = dict(zip(formula.covariates, each(read, formula.covariates), strict=True))

    def coded(name: str, state: int) -> list[Term]:
        covariate, own = formula.covariates[name].name, levels[name]
        if own is None:
            return [Term(covariate)]
        if name == "previous_state":  # Each state has its own ways in, and so its own reference.
            found = set(before.get().filter(state=state)[name])
            own = sorted(found, key=lambda level: (level != NO_STATE, level))
            return [Term(covariate, level) for level in own[1:]]
        # A lone level is kept, so that the check for constant terms can name it.
        return [Term(covariate, level) for level in own[1:] or own]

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
    names = [term.name for term in terms]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"Two terms are named {quoted(repeated[0])}. Rename one with .alias().")
    named = {formula.covariates[name].name: own for name, own in levels.items()}
    return Layout(graph.names, named, list(terms), edges)
