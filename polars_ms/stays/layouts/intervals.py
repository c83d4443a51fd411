"""Transfer tables: one row for each state, with a time in and a time out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from polars_ms.argument_types import Column, Moment, State, States
from polars_ms.errors import listed, quoted, warn
from polars_ms.sources.cells.missing import KEEP_NA
from polars_ms.stays.columns import Field, find_field, require_states
from polars_ms.stays.findings import report
from polars_ms.stays.layouts.conversion import carried, convert
from polars_ms.stays.layouts.declared import ask_names, match_names, names_in, warn_of_near_misses
from polars_ms.stays.layouts.milestones import find_state
from polars_ms.stays.layouts.repairs import Repairs
from polars_ms.stays.layouts.subjects import Subjects
from polars_ms.stays.layouts.ties import warn_of_ties
from polars_ms.stays.ordering import IS_LAST, from_first_row, opens_subject
from polars_ms.stays.states import as_one_enum, is_named, state_name, state_names
from polars_ms.stays.times.clock import Clock, TimeColumns, Timing
from polars_ms.stays.times.rounding import slack
from polars_ms.totals import branch, each

_STATE, _THEN, _START, _STOP, _END = map(pl.col, ("state", "then", "start", "stop", "end"))


@dataclass(frozen=True, eq=False)
class IntervalColumns:
    state: Column
    start: Column
    stop: Column
    end: Moment | None


@dataclass(frozen=True, eq=False)
class Outside:
    """Where subjects are when no row says so."""

    then: State | pl.Expr | None
    between: State | None
    absorbing: Sequence[str] | None

    @classmethod
    def of(
        cls, then: State | pl.Expr | None, between: State | None, absorbing: States | None
    ) -> "Outside":
        # An empty list says that no state is final, which the default cannot.
        empty = isinstance(absorbing, list | tuple | set) and not absorbing
        final = () if empty else state_names(absorbing, "absorbing")
        if between is not None and (name := state_name(between, "between")) in (final or ()):
            raise ValueError(
                f"Subjects come back from between={quoted(name)}, so it cannot be absorbing."
            )
        return cls(then, between, final)


def from_intervals(
    frame: pl.LazyFrame,
    subjects: Subjects,
    columns: IntervalColumns,
    outside: Outside,
    repairs: Repairs,
    timing: Timing,
) -> pl.LazyFrame:
    state = find_field(frame, columns.state, "state")
    require_states(state.dtype, state.name)
    recorded = {name: find_field(frame, getattr(columns, name), name) for name in ("start", "stop")}
    times = TimeColumns.of(frame, recorded, columns.end, timing)
    inputs = {**subjects.inputs, "state": state, **times.fields}
    for name in ("then", "between"):
        if (given := getattr(outside, name)) is not None:
            inputs[name] = find_state(frame, given, name, list(times.fields.values()))
    dtype = _common_type(inputs, outside)
    build = partial(_build, subjects, inputs, dtype, outside.absorbing, repairs, times)
    return convert(frame, inputs, build, carried(frame, [subjects.id, state, *recorded.values()]))


def _common_type(inputs: Mapping[str, Field], outside: Outside) -> pl.DataType:
    """Integers stay integers, and an Enum keeps its order, if the other states allow it."""
    dtype = inputs["state"].dtype
    read = [inputs["then"].dtype] if isinstance(outside.then, pl.Expr) else []
    named = [x for x in (outside.between, outside.then) if not isinstance(x, pl.Expr | None)]
    whole = all(type(name) is int for name in named)
    if whole and all(t.is_integer() for t in (dtype, *read)):
        return pl.Int64()
    enums = [t for t in (dtype, *read) if isinstance(t, pl.Enum)]
    if len(enums) == 1 + len(read):
        levels = [level for t in enums for level in t.categories]
        return pl.Enum(list(dict.fromkeys([*levels, *map(state_name, named)])))
    return pl.String()


def _build(
    subjects: Subjects,
    inputs: Mapping[str, Field],
    dtype: pl.DataType,
    absorbing: Sequence[str] | None,
    repairs: Repairs,
    times: TimeColumns,
    rows: pl.DataFrame,
) -> pl.DataFrame:
    rows, clock = times.read(subjects.identify(rows), open_ended=("stop", "end"))
    # Repairs move times from one column to another, so all need one type.
    common = rows.select(pl.coalesce(pl.col("^(start|stop|end)$").head(0))).dtypes[0]
    rows = rows.with_columns(pl.col("^(start|stop|end)$").cast(common))
    clock.check_centuries(rows, ["start", "stop"], subjects.names)
    rows = _with_states(rows, inputs)
    held = branch(partial(_held_states, rows))
    named = rows.schema["state"]
    unknown = ~_START.is_finite().fill_null(False)
    report(rows, unknown, f"The {inputs['start']} is null or infinite. Give every row a time in.")
    rounding = slack(rows, ["start", "stop"])
    text = f"The {inputs['stop']} is before the {inputs['start']}. Correct the times."
    report(rows, _STOP < _START - rounding, text)
    rows = _in_order(rows, subjects)
    if (origin := clock.origin(_START)) is not None:
        report(rows, pl.col("first") & origin.is_null(), "The origin is null in the first row.")
        rows = rows.with_columns(origin=from_first_row(origin))
    outcomes = names_in(rows["then"].filter(rows["first"].shift(-1, fill_value=True)))
    seen = held.get()
    if absorbing is None:
        final = match_names([name for name in outcomes if name not in seen], seen)
    else:
        final = match_names(absorbing, [*seen, *outcomes])
        warn_of_near_misses(final, [*seen, *outcomes])
        rows = _until_absorbed(rows, is_named(_STATE, named, final), set(final) & set(seen))
    unread = rows.select(_THEN.filter(IS_LAST & _STOP.is_null())).to_series()
    rows = _closed(rows, repairs)
    ask_names(unread).then(partial(_warn_of_lost_outcomes, final))
    rows = repairs.apply(rows, subjects.names, clock, rounding)
    if absorbing is None and repairs.overlaps != "error":  # Another row may now close a history.
        final = [name for name in names_in(rows["then"]) if name not in seen]
    rows = _with_unrecorded_stays(_cut_at_end(rows, subjects), is_named(_THEN, named, final))
    return _linked(rows, clock, dtype, final)


def _with_states(rows: pl.DataFrame, inputs: Mapping[str, Field]) -> pl.DataFrame:
    """`state`, `then` and any `between` as one Enum."""
    given = [rows[name] for name in ("state", "then", "between") if name in rows]
    rows = rows.with_columns(as_one_enum(given))
    text = (
        f"The {inputs['state']} is null or blank. Fill it in, as with .fill_null('ward'), or "
        f"filter out rows that are not stays. {KEEP_NA}"
    )
    report(rows, _STATE.is_null(), text)
    if "then" not in rows:
        rows = rows.with_columns(then=pl.lit(None, rows.schema["state"]))
    return rows


def _held_states(rows: pl.DataFrame) -> list[str]:
    if "between" not in rows:
        return names_in(rows["state"])
    seen, between = each(names_in, [rows["state"], rows["between"].head(1)])
    return sorted({*seen, *match_names(between, seen)})


def _in_order(rows: pl.DataFrame, subjects: Subjects) -> pl.DataFrame:
    """An open stay comes after any other that starts with it. `end` is the subject's last."""
    rows = rows.with_columns(until=_STOP.fill_null(pl.max_horizontal(_STOP, _START).max() + 1))
    rows = subjects.in_order(rows, ["start", "until"]).drop("until")
    if "end" not in rows:
        return rows.with_columns(end=pl.lit(None, rows.schema["stop"]))
    if rows.select((_END.ne_missing(_END.shift()) & ~pl.col("first")).any()).item():
        return rows.with_columns(_END.drop_nulls().last().over(pl.col("first").cum_sum()))
    return rows


def _until_absorbed(rows: pl.DataFrame, absorbs: pl.Expr, held: set[str]) -> pl.DataFrame:
    """A row in an absorbing state is the outcome of the row before it."""
    if not held:
        return rows
    first = pl.col("first")
    late = pl.when(first).then(False).when(absorbs.shift()).then(True).forward_fill()
    report(rows, late, "A row after absorption was left out.", refuse=False)
    report(rows, first & absorbs, "The first row is absorbing, so there is no stay.", refuse=False)
    # It stays as an instant, so that a gap or an overlap before it is treated like any other.
    return rows.filter(~late & ~(first & absorbs)).with_columns(
        stop=pl.when(absorbs).then(_START).otherwise(_STOP),
        then=pl.when(absorbs).then(_STATE).otherwise(_THEN),
        absorbed=absorbs,
    )


def _warn_of_lost_outcomes(final: Sequence[str], unread: Sequence[str]) -> None:
    """One outcome on open stays is just what `then` gives by default. Two tell of real ones."""
    if len(lost := [name for name in unread if name in final]) > 1:
        warn(
            f"then= gives {listed(lost)} on last rows that have no stop. Those subjects were "
            "censored at end=, so their outcomes are lost. Fill in the stops, or filter out rows "
            "that only mark a discharge."
        )


def _closed(rows: pl.DataFrame, repairs: Repairs) -> pl.DataFrame:
    """A subject who is still there is censored at the end."""
    if not rows["stop"].has_nulls():
        return rows.with_columns(stop=pl.max_horizontal(_START, _STOP))
    is_open = _STOP.is_null()
    if repairs.overlaps != "later":
        text = (
            "A row has no stop, but another follows it. Fill it in, or give overlaps='later' to "
            "end it where the next row starts."
        )
        report(rows, is_open & ~IS_LAST, text)
    text = (
        "A stay is still open, and nothing says when follow-up ended. Give end=, or filter out "
        "rows that only mark a discharge."
    )
    report(rows, is_open & IS_LAST & _END.is_null(), text)
    text = "An open stay starts after the end of follow-up. Correct it, or give a later end=."
    report(rows, is_open & IS_LAST & (_END < _START), text)
    closing = pl.when(IS_LAST).then(_END).otherwise(_START.shift(-1))
    return rows.with_columns(
        stop=pl.max_horizontal(_START, _STOP.fill_null(closing)),
        then=pl.when(~is_open).then(_THEN),
        repaired=is_open & ~IS_LAST,
    )


def _cut_at_end(rows: pl.DataFrame, subjects: Subjects) -> pl.DataFrame:
    """Keeping only those who left after the end would overstate the chance of leaving."""
    if not rows.select((_STOP > _END).any()).item():
        return rows
    text = "Time after end= was left out, and the subject censored then. To keep it, move end=."
    report(rows, _STOP > _END, text, refuse=False)
    cut, gone = (_STOP > _END).fill_null(False), (_START > _END).fill_null(False)
    # Someone whose next row is past the end is between rows at the end.
    waiting = pl.col("between") if "between" in rows else pl.lit(None)
    then = pl.when(cut).then(None).when(gone.shift(-1) & ~IS_LAST).then(waiting).otherwise(_THEN)
    rows = rows.with_columns(stop=pl.min_horizontal(_STOP, _END), then=then).filter(~gone)
    return rows.with_columns(first=opens_subject(subjects.names))


def _with_unrecorded_stays(rows: pl.DataFrame, absorbs: pl.Expr) -> pl.DataFrame:
    """Adds a row for each gap, and for a last state that is not final. `then` is left for good."""
    goes_on = IS_LAST & _THEN.is_not_null() & ~absorbs
    text = (
        "The subject goes on to a state that is not final, and nothing says when follow-up ended. "
        "Give end=, or name the state in absorbing=."
    )
    report(rows, goes_on & _END.is_null(), text)
    until = pl.when(IS_LAST).then(_END).otherwise(_START.shift(-1))
    adds = rows.select(pl.arg_where(goes_on | (~IS_LAST & (until > _STOP)))).to_series()
    if adds.is_empty():
        return rows
    state = pl.when(IS_LAST).then(_THEN).otherwise("between") if "between" in rows else _THEN
    source = pl.concat([pl.int_range(len(rows), eager=True), adds.cast(pl.Int64)]).sort()
    added = pl.lit(source.eq_missing(source.shift()))
    kept = rows.select(pl.col("^(row|id|state|then|start|stop|first|origin|absorbed)$"))
    return kept.with_columns(rows.select(until=until, next=state))[source].with_columns(
        state=pl.when(added).then("next").otherwise(_STATE),
        then=pl.when(~added).then(_THEN),
        start=pl.when(added).then(_STOP).otherwise(_START),
        stop=pl.when(added).then("until").otherwise(_STOP),
        first=pl.col("first") & ~added,
    )


def _linked(
    rows: pl.DataFrame, clock: Clock, dtype: pl.DataType, final: Sequence[str]
) -> pl.DataFrame:
    following = pl.when(IS_LAST).then(_THEN).otherwise(_STATE.shift(-1))
    rows = rows.with_columns(to=pl.when(following != _STATE).then(following))
    # An instant in a state that goes on says nothing.
    dropped = pl.col("to").is_null() & (_START == _STOP) & ~IS_LAST
    if "absorbed" in rows:
        dropped |= pl.col("absorbed")
    if rows.select(dropped.any()).item():
        rows = rows.filter(~dropped)
    absorbs = is_named(pl.col("to"), rows.schema["state"], final)
    instant = (_STOP - _START <= slack(rows, ["start", "stop"])) & ~(absorbs & pl.col("first"))
    moves = rows.lazy().drop_nulls("to")
    ending = pl.when(absorbs).then("to").cast(pl.String)
    warn_of_ties(moves.select(left=_STATE.cast(pl.String), instant=instant, ending=ending))
    origin = pl.col("origin") if "origin" in rows else None
    levels = rows.schema["state"]
    assert isinstance(levels, pl.Enum)
    names = pl.lit(levels.categories.cast(dtype))
    return rows.select(
        "row",
        "id",
        from_state=names.gather(_STATE.to_physical()),
        to_state=names.gather(pl.col("to").to_physical()),
        start=clock.since(_START, origin),
        stop=clock.since(_STOP, origin),
    )
