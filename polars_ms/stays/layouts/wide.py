"""Wide tables: one row a subject, with a time, or a time and a status, for each event."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import polars as pl

from polars_ms.argument_types import EventTimes, Moment, State
from polars_ms.arguments import several
from polars_ms.errors import listed, quoted
from polars_ms.stays.columns import Field, find_field, require_states
from polars_ms.stays.findings import report
from polars_ms.stays.layouts.conversion import carried, convert
from polars_ms.stays.layouts.declared import STATUS_CODES, status_text, warn_of_censoring_flag
from polars_ms.stays.layouts.log import TIED_SHARE
from polars_ms.stays.layouts.milestones import Milestones, find_state
from polars_ms.stays.layouts.subjects import Subjects
from polars_ms.stays.states import state_name
from polars_ms.stays.times.clock import TimeColumns, Timing


@dataclass(frozen=True, eq=False)
class WideColumns:
    initial: State | pl.Expr
    states: EventTimes
    end: Moment | None


def from_wide(
    frame: pl.LazyFrame,
    subjects: Subjects,
    columns: WideColumns,
    events: Milestones,
    timing: Timing,
) -> pl.LazyFrame:
    recorded, statuses = {}, {}
    for state, given in columns.states.items():
        name, is_pair = state_name(state, "states"), isinstance(given, tuple | list)
        found = [find_field(frame, column, "states") for column in several(given)]
        if len(found) != 1 + is_pair:
            raise ValueError(
                f"states: give {quoted(name)} a time column, or a (time, status) pair."
            )
        recorded[events.column(name)] = found[0]
        if is_pair:
            statuses[name] = found[1]
            require_states(found[1].dtype, found[1].name)
            warn_of_censoring_flag(found[1])
    times = TimeColumns.of(frame, recorded, columns.end, timing)
    initial = find_state(frame, columns.initial, "initial", list(times.fields.values()))
    flags = {events.column(name, "happened"): item for name, item in statuses.items()}
    inputs = {**subjects.inputs, "initial": initial, **times.fields, **flags}
    others = carried(frame, [subjects.id, subjects.count, *recorded.values(), *flags.values()])
    return convert(frame, inputs, partial(_build, subjects, events, statuses, times), others)


def _build(
    subjects: Subjects,
    events: Milestones,
    statuses: Mapping[str, Field],
    times: TimeColumns,
    rows: pl.DataFrame,
) -> pl.DataFrame:
    rows, clock = times.read(subjects.identify(rows))
    repeated = pl.struct(subjects.names).is_duplicated()
    report(rows, repeated, "A wide table has one row a subject. If groups reuse ids, pass by=.")
    rows = rows.with_columns(
        _happened(rows, events, name, statuses.get(name)).alias(events.column(name, "happened"))
        for name in events.names
    )
    clock.check_centuries(rows, [name for name in times.fields if name != "origin"], ["row"])
    if "end" in rows and statuses and not events.endings.absorbing:
        last_seen = pl.max_horizontal(events.column(name) for name in events.names)
        nothing = ~pl.any_horizontal(events.column(name, "happened") for name in events.names)
        text = (
            "Every status is censored before end=, but the subject was followed until end=. If a "
            "status says who was still alive, name its state in absorbing=."
        )
        report(rows, nothing & (last_seen < pl.col("end")), text, refuse=False)
    events.warn_of_ties(rows, clock, TIED_SHARE)
    rows = rows.with_columns(end=events.follow_up(rows, list(statuses)))
    return subjects.copied(events.stays(rows, subjects, clock), rows)


def _happened(rows: pl.DataFrame, events: Milestones, name: str, item: Field | None) -> pl.Expr:
    time = pl.col(events.column(name))
    if item is None:
        return time.is_not_null()
    given = status_text(rows, events.column(name, "happened"), item, time.is_not_null())
    status = given.replace_strict(STATUS_CODES, default=None, return_dtype=pl.Boolean)
    report(
        rows,
        status.is_null() & given.is_not_null(),
        f"The status {quoted(item.name)} is not one of {listed(STATUS_CODES, 6)}. For other codes, "
        f"pass an expression such as pl.col({item.name!r}) == 2, and give each competing event a "
        "state of its own.",
    )
    report(rows, status & time.is_null(), f"{quoted(name)} happened, but has no time.")
    return status.fill_null(False)
