"""What can be wrong with a stays table. `check()` and the estimators read this one list."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from polars_ms.argument_types import State, States
from polars_ms.arguments import several
from polars_ms.errors import DataError, counted, listed
from polars_ms.sources.cells.missing import KEEP_NA
from polars_ms.stays.columns import Field, Roles, is_categorical
from polars_ms.stays.labels import clashing_spellings, composed
from polars_ms.stays.ordering import IS_LAST, STATE_AFTER, order_rows
from polars_ms.stays.states import Graph, is_blank, state_name

Moves: TypeAlias = frozenset[tuple[str, str]]

_START, _STOP, _LATER = pl.col("start"), pl.col("stop"), ~pl.col("first")


@dataclass(frozen=True, eq=False)
class Fault:
    problem: str
    rows: pl.Expr  # True on the rows at fault.
    message: str  # What is wrong, then the remedy.
    detail: pl.Expr | None = None  # The values at fault.


def _repeats(*names: str) -> pl.Expr:
    return pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in names)


def _is_missing(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    return ~column.is_finite().fill_null(False) if dtype.is_float() else column.is_null()


def is_missing(name: str, dtype: pl.DataType) -> pl.Expr:
    return _is_missing(pl.col(name), dtype)


def is_missing_id(ids: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    return is_blank(ids, dtype) if is_categorical(dtype) else _is_missing(ids, dtype)


def role_faults(roles: Roles, schema: pl.Schema) -> Iterator[Fault]:
    """Faults of single rows, in groups, weights, clusters and covariates."""
    for name, item in roles.cells.items():
        if item.argument == "group":
            text = f"The {item} is null. Give these subjects a group, or filter them out."
            yield Fault("null_group", is_missing(name, item.dtype), text)
    for name, item in roles.all_weights.items():
        yield Fault(
            "bad_weight",
            is_missing(name, pl.Float64()) | (pl.col(name) < 0),
            f"The {item} is null, negative or not finite. Give weights of 0 or more.",
        )
    if roles.cluster is not None:
        yield Fault(
            "null_cluster",
            is_missing("cluster", schema["cluster"]),
            f"The {roles.cluster} is null. Give every subject a cluster.",
        )
    yield from covariate_faults(roles.censoring_covariates, schema)


def covariate_faults(covariates: Mapping[str, Field], schema: pl.Schema) -> Iterator[Fault]:
    for name, item in covariates.items():
        yield Fault(
            "null_covariate",
            is_missing(name, schema[name]),
            f"The {item} is null or not finite. Fill it in, or filter out these subjects.",
        )


def _row_faults(graph: Graph, schema: pl.Schema) -> Iterator[Fault]:
    span = pl.format(
        "start {}, stop {}", *(c.cast(pl.String).fill_null("null") for c in (_START, _STOP))
    )
    yield Fault(
        "null_id",
        is_missing_id(pl.col("id"), schema["id"]),
        f"id is null or blank. Give every row an id. {KEEP_NA}",
    )
    yield Fault(
        "null_state",
        pl.col("state").is_null(),
        f"from_state is null or blank. Fill in the state occupied. {KEEP_NA}",
    )
    yield Fault(
        "bad_time",
        is_missing("start", pl.Float64()) | is_missing("stop", pl.Float64()),
        "A time is null, NaN or infinite. End an open stay at the last time the subject was seen.",
        span,
    )
    yield Fault(
        "stop_before_start",
        (_STOP < _START) & _START.is_finite() & _STOP.is_finite(),
        "stop is before start. Correct the times.",
        span,
    )
    yield Fault(
        "self_transition",
        pl.col("state") == pl.col("to"),
        "to_state equals from_state. Use null where there was no transition.",
    )
    for names in clashing_spellings(graph.names):
        codes = graph.codes(names)
        yield Fault(
            "spelling",
            pl.col("state").is_in(codes) | pl.col("to").is_in(codes),
            f"One state seems to be spelled in several ways: {listed(names)}. Use one spelling, "
            "or names that differ by more than case and spaces.",
        )


def _link_faults(graph: Graph, roles: Roles, reached: pl.Expr) -> Iterator[Fault]:
    """Faults between a row and those before it, which end at `reached`."""
    later = _LATER & pl.col("id").is_not_null()
    duplicate = _repeats("start", "stop", "state", "to")
    linked = later & ~duplicate & _START.is_finite() & reached.is_finite()
    times = pl.format("starts at {}, after a stop at {}", _START, reached)
    names = pl.lit(pl.Series(graph.names, dtype=pl.String))
    yield Fault("duplicate", later & duplicate, "A row is repeated. Remove it with .unique().")
    yield Fault(
        "overlap",
        linked & (_START < reached),
        "A stay overlaps an earlier one. Correct the times, or if groups reuse ids, pass by=.",
        times,
    )
    yield Fault(
        "gap",
        linked & (_START > reached),
        "There is a gap before a stay. Add a stay for the missing time, or end the history there.",
        times,
    )
    yield Fault(
        "state_mismatch",
        later & ~duplicate & (pl.col("state") != STATE_AFTER.shift()),
        "from_state is not the state that the previous row ended in. Correct one of the two.",
        pl.format("{} follows {}", names.gather("state"), names.gather(STATE_AFTER.shift())),
    )
    for name, item in (*roles.all_weights.items(), ("cluster", roles.cluster)):
        if item is not None:
            yield Fault(
                f"varying_{name}",
                later & (pl.col(name) != pl.col(name).shift()),
                f"The {item} changes within a subject. Give each subject one value.",
            )


def declared_moves(transitions: Mapping[State, States]) -> Moves:
    if not isinstance(transitions, Mapping):
        raise TypeError(
            "transitions must map each state to those that may follow it, as in "
            "{'ward': ['ICU', 'home'], 'ICU': ['ward', 'dead']}."
        )
    return frozenset(
        (composed(state_name(source, "transitions")), composed(state_name(to, "transitions")))
        for source, targets in transitions.items()
        for to in ([] if targets is None else several(targets))
    )


def undeclared_moves(graph: Graph, allowed: Moves) -> Fault:
    """Only `check(transitions=)` looks for this: the estimators take the graph from the data."""
    names, n = [composed(name) for name in graph.names], len(graph.names)
    barred = [a * n + b for a, b in graph.edges if (names[a], names[b]) not in allowed]
    to, shown = pl.when(pl.col("to") >= 0).then("to"), pl.lit(pl.Series(names, dtype=pl.String))
    return Fault(
        "undeclared_transition",
        (pl.col("state").cast(pl.Int64) * n + to).is_in(
            pl.Series(barred, dtype=pl.Int64).implode()
        ),
        "The move is not among the transitions given. Correct the row, or declare the move.",
        pl.format("{} to {}", shown.gather("state"), shown.gather(to)),
    )


def find_faults(rows: pl.DataFrame, graph: Graph, roles: Roles) -> list[tuple[Fault, pl.DataFrame]]:
    """Each fault that the ordered rows have, with a frame of `id, row, detail`."""

    def faults(reached: pl.Expr) -> list[Fault]:
        return [
            *_row_faults(graph, rows.schema),
            *role_faults(roles, rows.schema),
            *_link_faults(graph, roles, reached),
        ]

    changes = list(_changing_keys(rows, roles))
    # Comparing neighbours finds whether anything is wrong. Only the listing needs the running end.
    if not rows.select(pl.any_horizontal(f.rows.any() for f in faults(_STOP.shift()))).item():
        return changes
    reached = _STOP.fill_nan(None).cum_max().shift().over(pl.col("first").cum_sum())
    found = list_faults(rows, faults(reached))
    for _, changed in changes:  # A subject cut up by a changing key has gaps, but no other fault.
        others = ~pl.col("id").is_in(changed["id"].implode())
        found = [(f, part.filter(others) if f.problem == "gap" else part) for f, part in found]
    return changes + [(fault, part) for fault, part in found if len(part)]


def list_faults(rows: pl.DataFrame, faults: Sequence[Fault]) -> list[tuple[Fault, pl.DataFrame]]:
    found = []
    for fault in faults:
        detail = pl.lit(None, pl.String) if fault.detail is None else fault.detail
        part = rows.select("id", "row", detail=detail, at_fault=fault.rows).filter("at_fault")
        if len(part):
            found.append((fault, part.drop("at_fault").sort("row")))
    return found


def _changing_keys(rows: pl.DataFrame, roles: Roles) -> Iterator[tuple[Fault, pl.DataFrame]]:
    """Ids may recur in several groups, unless their rows join up into one unbroken history."""
    if not roles.keys:
        return
    ids = rows["id"].filter(rows["first"])
    if ids.n_unique() == len(ids):
        return
    # A subject censored at once cannot be told from one whose id is reused.
    empty = pl.col("first") & IS_LAST & (_START == _STOP) & (pl.col("to") < 0)
    rows = rows.filter(~empty & pl.col("id").is_not_null())
    keys = list(roles.keys)
    broken = _LATER & ((_START != _STOP.shift()) | (pl.col("state") != STATE_AFTER.shift()))
    # Keys may change together, or one may change while another tells reused ids apart.
    for changing in [keys, *([key] for key in keys if len(keys) > 1)]:
        history = order_rows(rows, [*(key for key in keys if key not in changing), "id"])
        subject = pl.col("first").cum_sum()
        history = history.filter(~subject.is_in(subject.filter(broken).implode()))
        faults = [
            Fault(
                "changing_group",
                _LATER & ~_repeats(key),
                f"The {roles.keys[key]} changes along one history. Use its value at the start, "
                "as in .first().over('id', order_by='start'), or give each subject its own id.",
            )
            for key in changing
        ]
        if found := list_faults(history, faults):
            yield from found
            return


def fault_table(found: Sequence[tuple[Fault, pl.DataFrame]], schema: pl.Schema) -> pl.DataFrame:
    """The result of `check()`."""
    parts = [
        part.select(
            "id",
            pl.col("row").cast(pl.Int64),
            problem=pl.lit(fault.problem),
            message=pl.lit(fault.message) + pl.format(" Here: {}.", "detail").fill_null(""),
        )
        for fault, part in found
    ]
    return pl.concat([schema.to_frame(), *parts]).sort("row", "problem")


def refuse(found: Sequence[tuple[Fault, pl.DataFrame]], ending: str = "") -> None:
    """Raise one `DataError` that names every kind of fault found."""
    lines = []
    for fault, part in found:
        if part["id"].null_count() == len(part):
            who = f"{counted(len(part), 'row')} (row {listed(part['row'])})"
        else:
            ids = part["id"].unique(maintain_order=True)
            more = " and others" if len(ids) > 5 else ""
            who = f"{counted(len(ids), 'subject')} (id {listed(ids.head(5))}{more})"
        lines.append(f"[{fault.problem}] {who}: {fault.message}")
    if lines:
        raise DataError("\n".join(lines) + ending)
