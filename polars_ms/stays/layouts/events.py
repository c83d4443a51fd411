"""Event logs: one row for each subject, time and state entered."""

from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from polars_ms.argument_types import Column, Moment
from polars_ms.sources.cells.missing import KEEP_NA
from polars_ms.stays.columns import Field, find_field, require_states
from polars_ms.stays.findings import report
from polars_ms.stays.labels import as_written, one_encoding
from polars_ms.stays.layouts.conversion import carried, convert
from polars_ms.stays.layouts.declared import (
    are_alike,
    ask_names,
    match_names,
    warn_of_near_misses,
    warn_of_no_match,
)
from polars_ms.stays.layouts.log import (
    ENDS,
    FIRST,
    MARKER,
    STATE,
    TIME,
    Endings,
    never_left,
    order_log,
    seemingly_final,
    to_stays,
    warn_of_final_states,
)
from polars_ms.stays.layouts.subjects import Subjects
from polars_ms.stays.layouts.ties import warn_of_ties
from polars_ms.stays.states import is_blank, state_text
from polars_ms.stays.times.clock import TimeColumns, Timing
from polars_ms.stays.times.rounding import slack
from polars_ms.totals import branch


@dataclass(frozen=True, eq=False)
class EventColumns:
    time: Column
    state: Column
    end: Moment | None


def from_events(
    frame: pl.LazyFrame, subjects: Subjects, columns: EventColumns, endings: Endings, timing: Timing
) -> pl.LazyFrame:
    if subjects.id is None:
        raise ValueError("A log has several rows for each subject, so it needs an id.")
    state, time = find_field(frame, columns.state, "state"), find_field(frame, columns.time, "time")
    require_states(state.dtype, state.name)
    times = TimeColumns.of(frame, {"time": time}, columns.end, timing)
    inputs = {**subjects.inputs, "state": state, **times.fields}
    build = partial(_build, subjects, state, times, endings)
    return convert(frame, inputs, build, carried(frame, [subjects.id, state, time]))


def _build(
    subjects: Subjects, state: Field, times: TimeColumns, endings: Endings, rows: pl.DataFrame
) -> pl.DataFrame:
    rows = subjects.identify(rows).with_columns(one_encoding(rows["state"]))
    names = ask_names(rows["state"])
    (log, clock), seen = times.read(rows), names.get()
    declared = match_names([*endings.absorbing, *endings.markers], seen)
    endings = replace(
        endings,
        absorbing=declared[: len(endings.absorbing)],
        markers=declared[len(endings.absorbing) :],
        priority=[as_written(name, seen) for name in endings.priority],
    )
    report(log, TIME.is_null(), f"The {times.fields['time']} is null. Give every event a time.")
    text = f"The {state} is null or blank. Fill it in. {KEEP_NA}"
    report(log, is_blank(STATE, state.dtype), text)
    clock.check_centuries(log, ["time", *["end"] * ("end" in log)], subjects.names)
    log = order_log(log, subjects, endings, clock)
    if not warn_of_near_misses(declared, seen) and "end" in log:
        branch(partial(_warn_of_open_stays, log, endings, seen))
    if endings.absorbing:
        warn_of_ties(_moves(log))
    if "end" in log:
        _warn_of_changing_end(log, times.fields["end"])
    if clock.has_origin:
        report(log, FIRST & pl.col("origin").is_null(), "The origin is null in the first row.")
    return to_stays(log, clock, clock.origin(TIME))


def _warn_of_open_stays(log: pl.DataFrame, endings: Endings, seen: list[str]) -> None:
    """With `end`, a code that was not declared as it is written would pass for an open stay."""
    declared = {"absorbing": endings.absorbing, "censored": endings.markers}
    unmatched = {a: names for a, names in declared.items() if names and not set(names) & set(seen)}
    if (unmatched or not endings.absorbing) and len(stuck := never_left(log)):
        for argument, names in unmatched.items():
            if seemingly_final(stuck) or not are_alike([*names, *stuck]):
                warn_of_no_match(argument, names, seen)
                return
        if not endings.absorbing:
            warn_of_final_states(stuck, "those stays are censored at end=")


def _moves(log: pl.DataFrame) -> pl.LazyFrame:
    name = state_text(STATE, log.schema["state"])
    # A history that ends as it begins was moved out of no earlier state.
    instant = (TIME - TIME.shift() <= slack(log, ["time"])) & ~(ENDS & FIRST.shift())
    return (
        log.lazy()
        .select(
            ending=pl.when(ENDS).then(name),
            left=name.shift(),
            instant=instant,
            moves=~FIRST & ~MARKER & ~ENDS.shift() & (STATE != STATE.shift()),
        )
        .filter("moves")
    )


def _warn_of_changing_end(log: pl.DataFrame, end: Field) -> None:
    if not end.expr.meta.root_names():
        return
    known = log.select("id", "end", subject=FIRST.cum_sum()).drop_nulls("end")
    changes = [pl.col(name) != pl.col(name).shift() for name in ("end", "subject")]
    text = (
        f"The {end} differs between a subject's rows, and only its last value was used. If it is "
        "the time at which each row ends, use .ms.from_intervals(stop=...)."
    )
    report(known, changes[0] & ~changes[1], text, refuse=False)
