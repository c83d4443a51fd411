"""The long layout of R's mstate: a row for each stay and each transition that could end it."""

from collections.abc import Callable, Mapping
from functools import partial

import polars as pl

from polars_ms.argument_types import StateNames
from polars_ms.errors import listed
from polars_ms.options import Options
from polars_ms.stays.columns import (
    STAYS_COLUMNS,
    by_name,
    find_field,
    find_roles,
    find_stays,
    matching_name,
)
from polars_ms.stays.findings import report
from polars_ms.stays.layouts.conversion import carried, on_column
from polars_ms.stays.prepare import prepare
from polars_ms.stays.states import state_name, state_text
from polars_ms.stays.times.clock import TimeColumns, Timing
from polars_ms.totals import block_alone

WORK = "__ms_"  # Starts the names of working columns.
_MSDATA = ("id", "from", "to", "trans", "Tstart", "Tstop", "time", "status", "from_name", "to_name")


def _guard(values: pl.Expr, inspect: Callable[[pl.DataFrame], object]) -> pl.Expr:
    """A filter that keeps every row, once `inspect` has seen the struct without raising.

    As a filter it runs whichever columns are used later, and leaves the others unread.
    """
    return values.map_batches(partial(_inspect, inspect), pl.Boolean, returns_scalar=True)


def _inspect(inspect: Callable[[pl.DataFrame], object], values: pl.Series, **_: object) -> bool:
    if len(values):
        with block_alone():
            inspect(values.struct.unnest())
    return True


def _flag(at_fault: pl.Expr, message: str, *, refuse: bool = True) -> pl.Expr:
    tell = partial(report, at_fault=pl.col("at_fault"), message=message, refuse=refuse)
    return _guard(pl.struct("id", at_fault=at_fault), tell)


def _numbered(states: StateNames) -> dict[int, str]:
    if isinstance(states, str | set | frozenset):
        raise TypeError("states must list the names in mstate's order, or map numbers to names.")
    pairs = sorted(states.items()) if isinstance(states, Mapping) else enumerate(states, 1)
    numbered = {int(number): state_name(name, "states") for number, name in pairs}
    if len(set(numbered.values())) < len(numbered):
        raise ValueError(f"states repeats a name: {listed(numbered.values(), 12)}.")
    return numbered


def from_msdata(frame: pl.LazyFrame, id: str, states: StateNames | None) -> pl.LazyFrame:
    names = {"id": id, "from_state": "from", "to_state": "to", "start": "Tstart", "stop": "Tstop"}
    found = {role: find_field(frame, name, "msdata") for role, name in names.items()}
    status = find_field(frame, "status", "msdata")
    derived = [
        n for n in ("trans", "time", "from_name", "to_name") if matching_name(frame, n, "msdata")
    ]
    others = carried(
        frame, [*found.values(), status, *(find_field(frame, n, "msdata") for n in derived)]
    )
    times = TimeColumns({role: found[role] for role in ("start", "stop")}, Timing())
    inputs = {role: found[role] for role in ("id", "start", "stop")}
    empty = pl.DataFrame(schema={role: item.dtype for role, item in inputs.items()})
    with block_alone():
        dtype = _on_clock(times, None, empty.to_struct()).dtype
    given = pl.struct(item.expr.alias(role) for role, item in inputs.items())
    on_clock = on_column(given, partial(_on_clock, times, dtype), dtype)
    happened, number = pl.col(WORK + "status"), pl.col(WORK + "number")
    code = state_text(status.expr, status.dtype)
    missing = "status is null. Fill in the missing value, or filter out the subject."
    rows = (
        frame.select(
            *(found[role].expr.alias(role) for role in ("id", "from_state", "to_state")),
            on_clock.alias(WORK),
            code.alias(WORK + "status"),
            *others,
        )
        .unnest(WORK)
        .filter(_flag(happened.is_null(), missing))
        .with_columns(
            happened.replace_strict({"0": 0, "1": 1, "false": 0, "true": 1}, default=None)
        )
        .filter(_flag(happened.is_null(), "status is not 0 or 1. Correct it."))
    )
    if states is not None:
        numbered = _numbered(states)
        named = {
            role: state_text(pl.col(role), found[role].dtype).replace_strict(
                {str(k): name for k, name in numbered.items()},
                default=None,
                return_dtype=pl.Enum(list(numbered.values())),
            )
            for role in ("from_state", "to_state")
        }
        unnamed = pl.any_horizontal(name.is_null() for name in named.values())
        text = f"from or to is not one of the numbers that states names: {listed(numbered, 12)}."
        rows = rows.filter(_flag(unnamed, text)).with_columns(**named)
    # A subject can have the same zero-length stay twice, and only the rows' order tells them apart.
    stays = (
        rows.with_columns(pl.int_range(pl.len()).over(STAYS_COLUMNS).alias(WORK + "number"))
        .group_by("id", "from_state", "start", "stop", number, maintain_order=True)
        .agg(
            pl.col("to_state").filter(happened == 1).first(),
            happened.sum(),
            *(_if_constant(column.meta.output_name()) for column in others),
        )
    )
    stays = stays.filter(_flag(happened > 1, "One stay has status 1 for several transitions."))
    return stays.select(*STAYS_COLUMNS, *(by_name(column.meta.output_name()) for column in others))


def _on_clock(times: TimeColumns, dtype: pl.DataType | None, given: pl.Series) -> pl.Series:
    rows, clock = times.read(given.struct.unnest())
    origin = clock.origin(pl.col("start").min().over("id"))
    both = rows.select(clock.since(pl.col(name), origin).alias(name) for name in ("start", "stop"))
    return both.to_struct().cast(dtype or pl.Struct(both.schema))


def _if_constant(name: str) -> pl.Expr:
    """A transition-specific covariate has no one value for a stay."""
    column = by_name(name)
    return pl.when(column.n_unique() == 1).then(column.first()).alias(name)


def to_msdata(frame: pl.LazyFrame, states: StateNames | None, options: Options) -> pl.LazyFrame:
    roles, fields = find_roles(frame, options), find_stays(frame)
    others = carried(frame, fields.values(), _MSDATA)
    columns = {name: item.expr for name, item in fields.items()}
    checked = _guard(
        pl.struct(e.alias(n) for n, e in (columns | roles.expressions()).items()),
        partial(prepare, roles=roles),
    )
    stays, schema = (
        frame.filter(checked).with_columns(**columns),
        {n: f.dtype for n, f in fields.items()},
    )
    ends = [state_text(pl.col(name), schema[name]) for name in ("from_state", "to_state")]
    stays = stays.select(
        "id", ends[0].alias("from_name"), ends[1].alias(WORK), *others, Tstart="start", Tstop="stop"
    )
    numbers = _numbers(stays, schema["from_state"], states)
    moves = (
        stays.select("from_name", to_name=WORK)
        .drop_nulls()
        .unique()
        .join(numbers.select(pl.col("number").alias("from"), from_name="name"), "from_name", "left")
        .join(numbers.select(to="number", to_name="name"), "to_name", "left")
        .sort("from", "to")
        .with_columns(trans=pl.int_range(1, pl.len() + 1))
    )
    rows = stays.join(moves, "from_name", "left", maintain_order="left_right")
    unmatched = pl.col("trans").is_null()
    unnumbered = ~unmatched & (pl.col("from").is_null() | pl.col("to").is_null())
    rows = rows.filter(
        _flag(unnumbered, "A state has no number. List every state in states=.")
        & _flag(unmatched, "Nobody leaves this stay's state, so it has no row.", refuse=False)
        & ~unmatched
    ).with_columns(
        time=pl.col("Tstop") - pl.col("Tstart"),
        status=pl.col(WORK).eq_missing(pl.col("to_name")).cast(pl.Int64),
    )
    return rows.select(
        *_MSDATA[:-2], *(by_name(c.meta.output_name()) for c in others), *_MSDATA[-2:]
    )


def _numbers(stays: pl.LazyFrame, dtype: pl.DataType, states: StateNames | None) -> pl.LazyFrame:
    """`name, number`. Integers keep their values, and text is sorted with absorbing states last."""
    seen = (
        pl.concat(
            [stays.select(name="from_name", final=False), stays.select(name=WORK, final=True)]
        )
        .drop_nulls()
        .group_by("name")
        .agg(pl.col("final").all())
    )
    if states is not None:
        numbered = _numbered(states)
        return pl.LazyFrame({"name": list(numbered.values()), "number": list(numbered)})
    if dtype.is_integer():
        return seen.select("name", number=pl.col("name").cast(pl.Int64, strict=False))
    order = [pl.col("name").cast(dtype, strict=False)] if isinstance(dtype, pl.Enum) else []
    ordered = seen.sort(*order, "final", "name", nulls_last=True)
    return ordered.select("name", number=pl.int_range(1, pl.len() + 1))
