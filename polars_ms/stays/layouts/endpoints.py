"""Trial endpoints: one row for each subject and endpoint, as in CDISC's ADTTE."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from polars_ms.argument_types import Column, Moment, State, States
from polars_ms.errors import DataError, listed, quoted, suggestion, warn
from polars_ms.stays.columns import Field, find_field, matching_name, require_states
from polars_ms.stays.findings import ids_where, report, subjects_of
from polars_ms.stays.labels import composed, folded
from polars_ms.stays.layouts.conversion import carried, convert
from polars_ms.stays.layouts.declared import (
    STATUS_CODES,
    ask_names,
    match_names,
    names_in,
    status_text,
    warn_of_censoring_flag,
)
from polars_ms.stays.layouts.log import Endings, count_stuck, warn_of_final_states
from polars_ms.stays.layouts.milestones import Milestones, find_state
from polars_ms.stays.layouts.subjects import Subjects
from polars_ms.stays.states import state_name, state_text
from polars_ms.stays.times.clock import TimeColumns, Timing
from polars_ms.totals import branch

ADTTE_NAMES = {"id": "USUBJID", "endpoint": "PARAMCD", "time": "AVAL"}
_UNNAMED = "event"
_CODE = pl.col("endpoint")


@dataclass(frozen=True, eq=False)
class EndpointColumns:
    endpoint: Column | None
    time: Column
    status: Column
    initial: State | pl.Expr
    end: Moment | None


@dataclass(frozen=True, eq=False)
class Endpoints:
    events: Milestones
    codes: Mapping[str, str] | None  # For each state. None takes the table's only code.
    named_by_code: bool

    @classmethod
    def of(
        cls,
        states: Mapping[State, State] | None,
        endings: Endings,
        composite: States | None,
        paths: bool,
    ) -> "Endpoints":
        named_by_code, codes = states is None and not endings.absorbing, None
        if states is None:
            if len(endings.absorbing) > 1:
                raise ValueError("Several states need states=, to say which endpoint is whose.")
            states = {next(iter(endings.absorbing), _UNNAMED): _UNNAMED}
        elif isinstance(states, Mapping):
            codes = {state_name(k, "states"): state_name(v, "states") for k, v in states.items()}
            if len(set(codes.values())) < len(codes):
                raise ValueError("states gives one endpoint to two states. Give each its own.")
        if isinstance(states, Mapping) and len(states) == 1 and not endings.absorbing:
            # Nothing is known of the time after a lone endpoint.
            endings = replace(endings, absorbing=[state_name(next(iter(states)), "states")])
        return cls(Milestones.of(states, endings, composite, paths), codes, named_by_code)


def usual_column(frame: pl.LazyFrame, column: Column | None, role: str) -> Column | None:
    """An argument that is left at its default also finds ADTTE's name for it."""
    if isinstance(column, str) and column == role:
        found = matching_name(frame, role, role, [ADTTE_NAMES[role]])
        return found or (None if role == "endpoint" else role)
    return column


def from_endpoints(
    frame: pl.LazyFrame,
    subjects: Subjects,
    columns: EndpointColumns,
    endpoints: Endpoints,
    timing: Timing,
) -> pl.LazyFrame:
    time = usual_column(frame, columns.time, "time")
    assert time is not None
    times = TimeColumns.of(frame, {"time": find_field(frame, time, "time")}, columns.end, timing)
    status = _find_status(frame, columns.status)
    initial = find_state(frame, columns.initial, "initial", list(times.fields.values()))
    inputs = {**subjects.inputs, "status": status, "initial": initial, **times.fields}
    if (code := usual_column(frame, columns.endpoint, "endpoint")) is not None:
        inputs["endpoint"] = find_field(frame, code, "endpoint")
        require_states(inputs["endpoint"].dtype, inputs["endpoint"].name)
    elif endpoints.codes is not None:
        raise DataError("states= maps states to codes, so give endpoint=, the column of codes.")
    others = carried(frame, [subjects.id, inputs.get("endpoint"), times.fields["time"], status])
    if endpoints.codes is not None and len(endpoints.codes) > 1:
        if subjects.id is None:
            raise ValueError("Several endpoints need an id, to say whose they are.")
        others = _subject_values(frame, others, subjects, inputs["endpoint"], endpoints.codes)
    return convert(frame, inputs, partial(_build, subjects, endpoints, inputs, times), others)


def _find_status(frame: pl.LazyFrame, status: Column) -> Field:
    left_out = isinstance(status, str) and matching_name(frame, status, "status") is None
    if left_out and (flag := matching_name(frame, "CNSR", "status")):
        raise DataError(
            f"status: there is no column {quoted(status)}. In CDISC data, give "
            f"status=pl.col({flag!r}) == 0."
        )
    found = find_field(frame, status, "status")
    require_states(found.dtype, found.name)
    warn_of_censoring_flag(found)
    return found


def _subject_values(
    frame: pl.LazyFrame,
    others: list[pl.Expr],
    subjects: Subjects,
    endpoint: Field,
    codes: Mapping[str, str],
) -> list[pl.Expr]:
    """A column that differs between a subject's endpoints, as their dates do, becomes null."""
    code = state_text(endpoint.expr, endpoint.dtype).str.normalize("NFC")
    used = code.is_in([composed(name) for name in codes.values()])
    subject = [subjects.inputs[name].expr for name in subjects.names]
    schema, columns = frame.select(others).collect_schema(), []
    for column, (name, dtype) in zip(others, schema.items(), strict=True):
        values = column.filter(used).drop_nulls()
        compared = folded(values) if dtype == pl.String else values
        agreed = pl.when(compared.n_unique() == 1).then(values.first()).over(subject)
        columns.append(column if dtype in (pl.Object, pl.Null) else agreed.alias(name))
    return columns


def _build(
    subjects: Subjects,
    endpoints: Endpoints,
    inputs: Mapping[str, Field],
    times: TimeColumns,
    rows: pl.DataFrame,
) -> pl.DataFrame:
    rows, events, codes = _chosen_rows(subjects.identify(rows), subjects, endpoints, inputs)
    rows, clock = times.read(rows)
    report(
        rows,
        pl.struct(*subjects.names, _CODE).is_duplicated(),
        "A subject has two rows for one endpoint. Keep one of them, as by filtering on the "
        "evaluator or the analysis flag. If groups reuse ids, pass by=.",
    )
    report(rows, pl.col("time").is_null(), f"The {inputs['time']} is null. Fill it in.")
    rows = rows.with_columns(status=_happened(rows, inputs, codes))
    clock.check_centuries(rows, ["time", *["end"] * ("end" in rows)], subjects.names)
    wide = _one_row_each(rows, subjects, events, codes, inputs)
    wide = wide.with_columns(end=events.follow_up(wide, events.names))
    events.warn_of_ties(wide, clock, share=0)
    _warn_of_doubts(wide, events, codes)
    stays = events.stays(wide, subjects, clock)
    if not events.endings.absorbing:
        stuck = pl.col("to_state").is_null() & (pl.col("start") == pl.col("stop"))
        counts = branch(
            partial(count_stuck, stays.select(state="from_state", stuck=stuck, leaves=~stuck))
        )
        counts.then(
            partial(warn_of_final_states, consequence="those stays are censored as they begin")
        )
    return stays


def _chosen_rows(
    rows: pl.DataFrame, subjects: Subjects, endpoints: Endpoints, inputs: Mapping[str, Field]
) -> tuple[pl.DataFrame, Milestones, dict[str, str]]:
    """The rows of the endpoints in use, the events, and each one's code as the data write it."""
    events, item = endpoints.events, inputs.get("endpoint")
    code = pl.lit(_UNNAMED) if item is None else state_text(_CODE, item.dtype).str.strip_chars()
    rows = rows.with_columns(endpoint=code.str.normalize("NFC"))
    report(rows, _CODE.is_null(), f"The {item} is null or blank. Fill it in.")
    seen = names_in(rows["endpoint"])
    if endpoints.codes is None:
        if len(seen) > 1:
            raise DataError(
                f"The {item} has the codes {listed(seen, 12)}. Say which to use with states=, as "
                f"in states={{'dead': {quoted(seen[0])}}}."
            )
        if endpoints.named_by_code and seen:
            events = replace(events, names=seen, endings=replace(events.endings, absorbing=seen))
        return rows, events, {events.names[0]: next(iter(seen), _UNNAMED)}
    codes = dict(zip(endpoints.codes, match_names(endpoints.codes.values(), seen), strict=True))
    for name in codes.values():
        if seen and name not in seen:
            raise DataError(f"The {item} has no code {quoted(name)}. {suggestion(name, seen)}")
    used = _CODE.is_in(list(codes.values()))
    text = f"The subject has no row for {listed(codes.values())}, and was left out."
    report(rows, ~used.any().over(subjects.names), text, refuse=False)
    return rows.filter(used), events, codes


def _happened(rows: pl.DataFrame, inputs: Mapping[str, Field], codes: Mapping[str, str]) -> pl.Expr:
    item = inputs["status"]
    given = status_text(rows, "status", item, pl.lit(True))
    words = given.replace_strict(STATUS_CODES, default=None, return_dtype=pl.Boolean)
    number = words.cast(pl.Float64).fill_null(given.cast(pl.Float64, strict=False))
    report(
        rows,
        number.is_null(),
        f"The {item} is neither a number nor true or false. Pass an expression such as "
        f"pl.col({item.name!r}) == 'Dead'.",
    )
    if item.dtype != pl.Boolean:
        for code in codes.values():
            own = rows.filter(_CODE == code).select(pl.col("status").unique())
            found = ask_names(own.select(number).to_series())
            found.then(partial(_warn_of_pooling, inputs, code if len(codes) > 1 else None))
    return number != 0


def _warn_of_pooling(inputs: Mapping[str, Field], endpoint: str | None, found: list[str]) -> None:
    """`endpoint` is None for a table of one."""
    item, events = inputs["status"], [code for code in found if float(code)]
    if len(events) < 2:
        return

    def test(code: str, sign: str = "==") -> str:
        return f"pl.col({item.name!r}) {sign} {code if item.dtype.is_numeric() else repr(code)}"

    if len(events) == len(found):
        doubt = (
            f"It is never 0: if a code marks censoring, give the event, as in {test(events[-1])}."
        )
    else:
        doubt = f"If they are one event, give status={test('0', '!=')}."
    if endpoint is None:
        id, time = inputs["id"].name if "id" in inputs else None, inputs["time"].name
        pairs = {f"event {code}": f"({time!r}, {test(code)})" for code in events[:5]}
        states = ", ".join(f"{name!r}: {pair}" for name, pair in pairs.items())
        origin = ", and the same origin=" if "origin" in inputs else ""
        call = f"id={id!r}, initial='entry', states={{{states}}}, absorbing={list(pairs)}"
        where, remedy = "", f"name each with .ms.from_wide({call}){origin}"
    else:
        where, remedy = f" for {quoted(endpoint)}", "give each a row and an endpoint of its own"
    warn(
        f"The {item} has the codes {listed(events)}{where}, which were pooled. {doubt} If they are "
        f"competing events, {remedy}."
    )


def _one_row_each(
    rows: pl.DataFrame,
    subjects: Subjects,
    events: Milestones,
    codes: Mapping[str, str],
    inputs: Mapping[str, Field],
) -> pl.DataFrame:
    shared = [name for name in ("initial", "origin", "end") if name in rows]
    for name in shared:
        if len(codes) > 1 and inputs[name].expr.meta.root_names():
            text = f"The {inputs[name]} differs between a subject's endpoints. Give it one value."
            report(rows, pl.col(name).drop_nulls().n_unique().over(subjects.names) > 1, text)
    return rows.group_by(subjects.names, maintain_order=True).agg(
        pl.first("row"),
        pl.col(shared).drop_nulls().first(),
        *(
            pl.col(source).filter(_CODE == code).first().alias(events.column(name, kind))
            for name, code in codes.items()
            for source, kind in (("time", "time"), ("status", "happened"))
        ),
    )


def _warn_of_doubts(wide: pl.DataFrame, events: Milestones, codes: Mapping[str, str]) -> None:
    for name in events.endings.absorbing:
        text = (
            f"There is no row for {quoted(codes[name])}, so {quoted(name)} is taken not to have "
            "happened by the subject's last time. Add the row, or filter out these subjects."
        )
        report(wide, pl.col(events.column(name)).is_null(), text, refuse=False)
    followed = pl.min_horizontal("end", events.absorbed)
    unseen = [
        events.entered(name).is_null() & (pl.col(events.column(name)) < followed).fill_null(True)
        for name in events.transient
    ]
    if unseen and len(ids := ids_where(wide, pl.any_horizontal(unseen))):
        warn(
            f"{subjects_of(ids)}: A transient endpoint is censored or missing before follow-up "
            "ends, so the subject keeps the last known state until then. To see whether that "
            "matters, censor every endpoint at that time, and compare."
        )
