"""Reading the rows that a model predicts for: their covariates, strata, and where they are now."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.errors import DataError, counted, listed, quoted, suggestion, warn
from polars_ms.estimators.cox.fitted import Fitted, Model
from polars_ms.estimators.cox.formula import title
from polars_ms.estimators.cox.inputs import Input, as_labels, as_text, time_kind
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.stays.checks import is_missing
from polars_ms.stays.columns import Field, find_field, is_categorical, matching_name, require_states
from polars_ms.stays.covariates import NO_STATE, in_days
from polars_ms.stays.groups import places_in
from polars_ms.stays.labels import composed
from polars_ms.stays.states import state_name, state_text
from polars_ms.stays.terms import coded

_FIXED_NUMBERS = (
    "in place of any summary such as .mean(), write the number that it had in the fit's own rows"
)


def find_input(model: Model, item: Input, frame: pl.LazyFrame, argument: str) -> Field:
    expr = model.expressions.get(item)
    if expr is not None and (
        item.source == "replaced"
        or all(name in frame.collect_schema() for name in expr.meta.root_names())
        or matching_name(frame, item.name, argument) is None
    ):
        return find_field(frame, expr, argument)
    if item.source == "replaced":
        raise DataError(
            f"{quoted(item.name)} was computed from other rows too, so it would mean something "
            f"else in {argument}. Fit again, with a covariate that goes row by row: "
            f"{_FIXED_NUMBERS}."
        )
    if item.source == "computed" and matching_name(frame, item.name, argument) is None:
        raise DataError(
            f"{argument} needs the column {quoted(item.name)}, which was an expression in the fit. "
            f"Add it with .with_columns(), and {_FIXED_NUMBERS}."
        )
    return find_field(frame, item.name, argument)


def find_inputs(model: Model, frame: pl.LazyFrame, argument: str) -> dict[str, Field]:
    """The covariates and strata, by working name. Those of the history may be absent."""
    fit, schema, fields = model.fit, frame.collect_schema(), {}
    for prefix, inputs in (("x", fit.covariates), ("layer", fit.strata)):
        for place, item in enumerate(inputs):
            if item.source == "history" and item.name not in schema:
                continue
            found = find_input(model, item, frame, argument)
            if prefix == "x":
                found = as_in_fit(fit, item, found)
            elif found.dtype.is_nested() or found.dtype == pl.Binary:
                raise DataError(f"The {found} is {found.dtype}. Give it as in the fit.")
            fields[f"{prefix}_{place}"] = found
    return fields


def as_in_fit(fit: Fitted, item: Input, found: Field) -> Field:
    """A covariate of new rows, once its type is checked."""
    levels, kind = fit.layout.levels[item.name], time_kind(found.dtype)
    if found.dtype == pl.Null:
        return found
    if item.kind in ("date", "duration"):
        if kind != item.kind:
            raise DataError(f"The {found} is {found.dtype}, but it was a {item.kind} in the fit.")
        return in_days(found)
    if found.dtype.is_numeric():
        return found
    if levels is None and found.dtype != pl.Boolean:
        raise DataError(f"The {found} is {found.dtype}, but it held numbers in the fit. Cast it.")
    if not is_categorical(found.dtype):
        raise DataError(
            f"The {found} is {found.dtype}, but its levels were {listed(levels or ())}."
        )
    return found


def number_column(frame: pl.LazyFrame, value: object, argument: str) -> pl.Expr:
    """A number, a column's name or an expression. It is null if it was left out."""
    if not isinstance(value, str | pl.Expr):
        return pl.lit(None if value is None else arguments.number(value, argument), pl.Float64)
    item = find_field(frame, value, argument)
    if not (item.dtype.is_numeric() or item.dtype == pl.Null):
        raise DataError(f"The {item} is {item.dtype}. Turn it into numbers in the stays' unit.")
    return item.expr.cast(pl.Float64)


def state_column(fit: Fitted, frame: pl.LazyFrame, given: object) -> pl.Expr:
    states = fit.layout.states
    if isinstance(given, pl.Expr):
        item = find_field(frame, given, "given")
        require_states(item.dtype, item.name)
        return state_text(item.expr, item.dtype)
    if given is None:
        if fit.initial is None:
            raise ValueError(
                "The subjects of the fit began in different states, so say where these are now: "
                f"given={states[fit.transient[0]]!r}, say, or given=pl.col(...)."
            )
        return pl.lit(states[fit.initial])
    name = state_name(given, "given")
    if composed(name) not in map(composed, states):
        column = f" For a column, use pl.col({name!r})." if name in frame.collect_schema() else ""
        raise DataError(
            f"given: there is no state {quoted(name)}. {suggestion(name, states)}{column}"
        )
    return pl.lit(name)


def refuse_rows(rows: pl.DataFrame | None, at_fault: pl.Series | pl.Expr, text: str) -> None:
    """`rows` has `id`, or else `row`. None stands for the values of an argument."""
    if rows is None:
        if pl.select(at_fault).item():
            raise DataError(text)
        return
    key = "id" if "id" in rows else "row"
    if len(
        found := rows.select(key, fault=at_fault).filter("fault")[key].unique(maintain_order=True)
    ):
        noun = "subject" if key == "id" else "row"
        more = " and others" if len(found) > 5 else ""
        raise DataError(
            f"{counted(len(found), noun)} ({key} {listed(found.head(5))}{more}): {text}"
        )


def _codes(labels: pl.Series, known: Sequence[str]) -> pl.Series:
    """Null for a label that is not known."""
    text = labels.to_frame().select(as_text(pl.first(), labels.dtype)).to_series()
    places = {composed(name): place for place, name in enumerate(known)}
    seen = text.drop_nulls().unique()
    codes = pl.Series([places.get(composed(name)) for name in seen], dtype=pl.Int64)
    return text.replace_strict(seen, codes, default=None, return_dtype=pl.Int64)


@dataclass(frozen=True, eq=False)
class Rows:
    terms: Floats  # (rows, terms)
    stratum: Ints
    state: Ints
    s: Floats
    waited: Floats

    @classmethod
    def of(cls, fit: Fitted, rows: pl.DataFrame, fields: Mapping[str, Field]) -> Self:
        """`rows` has the inputs, `given, s, waited`, and `id` or `row`. Where `unsaid` is true,
        the wait is left to the model."""
        refuse_rows(rows, rows["given"].is_null(), "given is null. Say which state they are in.")
        state = _codes(rows["given"], fit.layout.states)
        if state.has_nulls():
            name = rows["given"].filter(state.is_null())[0]
            hint = suggestion(name, fit.layout.states)
            refuse_rows(rows, state.is_null(), f"given: there is no state {quoted(name)}. {hint}")
        rows = _with_usual_waits(fit, rows.with_columns(state=state))
        for name in ("s", "waited"):
            text = f"{name} is null or not finite. Give a time in the stays' unit."
            refuse_rows(rows, is_missing(name, pl.Float64()), text)
        refuse_rows(
            rows, rows["waited"] < 0, "waited is negative. Give 0 for one who just entered."
        )
        if fit.clock == "calendar":
            text = f"s is before {fit.origin:g}, when the fit's follow-up starts. Give a later one."
            refuse_rows(rows, rows["s"] < fit.origin - fit.tolerance, text)
        terms = _terms(fit, rows, fields)
        return cls(
            terms, _strata(fit, rows), *(rows[c].to_numpy() for c in ("state", "s", "waited"))
        )

    def __len__(self) -> int:
        return len(self.state)

    def take(self, which: Ints | slice) -> "Rows":
        return Rows(*(values[which] for values in vars(self).values()))


def _with_usual_waits(fit: Fitted, rows: pl.DataFrame) -> pl.DataFrame:
    """0, except in a state whose waits are ages."""
    entered = {target for _, target in fit.graph.edges}
    ages = [state for state in fit.aged if state == fit.initial or state not in entered]
    asked = rows.filter(pl.col("unsaid") & (pl.col("s") > fit.tolerance))["state"].unique()
    if unclear := sorted(entered & set(fit.aged) & set(asked)):
        warn(
            f"In the fit, first visits to {listed(fit.layout.states[k] for k in unclear)} count "
            "from time 0, and later ones from their entry, so the wait is a guess. Give waited=: "
            "the same as s for one who has never left."
        )
    usual = pl.when(pl.col("state").is_in(ages)).then(pl.col("s").clip(0)).otherwise(0.0)
    return rows.with_columns(waited=pl.when("unsaid").then(usual).otherwise("waited"))


def warn_of_idle_wait(fit: Fitted, fields: Mapping[str, Field], waited: object) -> None:
    dates_entry = any(
        item.name == "entry_time" and f"x_{place}" not in fields
        for place, item in enumerate(fit.covariates)
    )
    if waited is not None and fit.clock == "calendar" and not dates_entry:
        warn(
            "waited= has no effect, as this model's hazards follow the calendar clock. For the "
            'time already spent to count, fit with clock="waiting". Otherwise leave it out.'
        )


def _strata(fit: Fitted, rows: pl.DataFrame) -> Ints:
    if not fit.strata:
        return np.zeros(len(rows), np.intp)
    names = [f"layer_{place}" for place in range(len(fit.strata))]
    known = pl.DataFrame(fit.stratum_values, dict.fromkeys(names, pl.String), orient="row")
    own = pl.DataFrame(list(map(as_labels, rows.select(names), fit.strata)))
    known, own = (table.select(pl.all().str.normalize("NFC")) for table in (known, own))
    if (places := places_in(known, own)).has_nulls():
        values = zip(fit.strata, own.filter(places.is_null()).row(0), strict=True)
        stratum = ", ".join(f"{item.name}={quoted(value)}" for item, value in values)
        text = f"The fit has no stratum {stratum}, and so no baseline for it. Filter these out."
        refuse_rows(rows, places.is_null(), text)
    return places.to_numpy().astype(np.intp)


def _needing(fit: Fitted, rows: pl.DataFrame, item: Input) -> pl.Series:
    """The rows that can come to a transition that uses a covariate."""
    layout, graph = fit.layout, fit.graph
    edges = [
        e for e in layout.edges if any(layout.terms[t].covariate == item.name for t in e.terms)
    ]
    states = []
    for state in rows["state"].unique().sort():
        later = graph.reachable(graph.destinations(state))
        if item.source == "history" and (past := [e for e in edges if e.source in later]):
            text = (
                f"{title(layout.move(past[0]))} has the term {quoted(item.name)}, which is not "
                f"known for the visits after one to {quoted(layout.states[state])}. Predict from a "
                "state whose exits end the history, or fit without that term."
            )
            refuse_rows(rows, rows["state"] == state, text)
        if any(edge.source == state or edge.source in later for edge in edges):
            states.append(state)
    return rows["state"].is_in(pl.Series(states, dtype=pl.Int64).implode())


def _require_way_in(
    fit: Fitted, rows: pl.DataFrame, previous: pl.Series, needed: pl.Series
) -> None:
    """A level that only other states have would pass for this state's reference."""
    n = len(fit.layout.states)
    moves = pl.Series([source * n + to for source, to in fit.graph.edges], dtype=pl.Int64)
    seen = (_codes(previous, fit.layout.states) * n + rows["state"]).is_in(moves.implode())
    text = "Nobody in the fit came to this state from that previous_state. Correct one of the two."
    refuse_rows(rows, ~seen.fill_null(True) & needed, text)


def _terms(fit: Fitted, rows: pl.DataFrame, fields: Mapping[str, Field]) -> Floats:
    terms = np.zeros((len(rows), len(fit.layout.terms)))
    for place, item in enumerate(fit.covariates):
        needed = _needing(fit, rows, item)
        if f"x_{place}" in fields:
            column = rows[f"x_{place}"]
        elif item.name == "entry_time":
            column = rows["s"] - rows["waited"]
        else:
            text = f"Add the column 'previous_state'. It is {NO_STATE!r} in a first visit."
            refuse_rows(rows, needed, text)
            continue
        for number, values in term_values(fit, rows, item, column, needed):
            terms[:, number] = values
        if item.source == "history" and fit.layout.levels[item.name] is not None:
            _require_way_in(fit, rows, column, needed)
    return terms


def term_values(
    fit: Fitted, rows: pl.DataFrame | None, item: Input, column: pl.Series, needed: pl.Series
) -> Iterator[tuple[int, Floats]]:
    """The numbers of one covariate's terms, and their values, which are 0 where not `needed`."""
    missing = column.to_frame().select(is_missing(column.name, column.dtype)).to_series()
    text = f"The covariate {quoted(item.name)} is null or not finite. Fill it in."
    refuse_rows(rows, missing & needed, text)
    if (levels := fit.layout.levels[item.name]) is not None:
        codes = _codes(as_labels(column, item), levels)
        if len(unseen := column.filter(codes.is_null() & needed).unique().sort()):
            text = (
                f"The covariate {quoted(item.name)} has {listed(unseen)}, which the fit did "
                f"not see. {suggestion(unseen[0], levels)}"
            )
            refuse_rows(rows, codes.is_null() & needed, text)
        column = pl.Series(levels, dtype=pl.String).gather(codes)
    own = {k: term for k, term in enumerate(fit.layout.terms) if term.covariate == item.name}
    values = coded(column.alias("x").to_frame(), (("x", term) for term in own.values()))
    for number, series in zip(own, values, strict=True):
        yield number, np.where(needed.to_numpy(), series.to_numpy(), 0)
