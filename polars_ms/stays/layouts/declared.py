"""What the user says of the data's codes, held against the data."""

import difflib
import re
from collections.abc import Iterable, Sequence

import polars as pl

from polars_ms.errors import DataError, listed, quoted, warn
from polars_ms.sources.cells.numbers import tidy
from polars_ms.stays.columns import Field
from polars_ms.stays.findings import report
from polars_ms.stays.labels import as_written, fold
from polars_ms.stays.states import state_text
from polars_ms.totals import Later, later

STATUS_CODES = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_MANY_NAMES = 1000


def names_in(states: pl.Series) -> list[str]:
    """The study's distinct states, by name. Of a column of something else, only some are given."""
    return ask_names(states).get()


def ask_names(states: pl.Series) -> Later[list[str]]:
    def own() -> list[str]:
        distinct = states.unique().head(_MANY_NAMES).to_frame("state")
        names = distinct.select(state_text(pl.col("state"), states.dtype))["state"]
        return sorted(names.drop_nulls())

    return later(own, lambda first, second: sorted({*first, *second})[:_MANY_NAMES])


def match_names(declared: Iterable[str], seen: Sequence[str]) -> list[str]:
    """The names as the data write them. A misspelled one would quietly become another state."""
    names = [as_written(name, seen) for name in declared]
    others = sorted(set(seen) - set(names))
    for name in names:
        if alike := [other for other in others if fold(other) == fold(name)]:
            raise DataError(
                f"One name seems to be spelled in several ways: {listed([name, *alike])}. Use one "
                "spelling, in the data and in the arguments."
            )
    return names


def warn_of_near_misses(declared: Sequence[str], seen: Sequence[str]) -> bool:
    """Returns whether there was one."""
    others, found = sorted(set(seen) - set(declared)), False
    for name in declared:
        if name not in seen and (near := difflib.get_close_matches(name, others, 1, 0.65)):
            warn(f"No event is named {quoted(name)}. Did you mean {quoted(near[0])}?")
            found = True
    return found


def are_alike(names: Iterable[str]) -> bool:
    """Whether all are numbers or all are words. A code of another kind was surely a slip."""
    return len({name.isdigit() for name in names}) == 1


def warn_of_no_match(argument: str, declared: Sequence[str], seen: Sequence[str]) -> None:
    warn(
        f"{argument}={listed(declared)} matches nothing. The values found are {listed(seen, 12)}. "
        f"Name the right one in {argument}=."
    )


def status_text(rows: pl.DataFrame, column: str, item: Field, needed: pl.Expr) -> pl.Expr:
    """A status in lower case. One that is missing is refused on the rows where it is `needed`."""
    given = tidy(state_text(pl.col(column), item.dtype)).str.to_lowercase()
    read = listed(dict.fromkeys(item.expr.meta.root_names()) or [item.name])
    text = f"The status from {read} is null. Fill in the missing value, or filter out the subject."
    report(rows, given.is_null() & needed, text)
    return given


def warn_of_censoring_flag(status: Field, remedy: str | None = None) -> None:
    """A column such as CDISC's CNSR is 0 for an event. A Boolean or an expression is on purpose."""
    if (
        status.is_column
        and status.dtype != pl.Boolean
        and re.search("cnsr|censor", fold(status.name))
    ):
        remedy = remedy or (
            f"pass pl.col({status.name!r}) == 0. If 1 is the event, pass it as == 1."
        )
        warn(
            f"In the {status}, 0 was taken for censoring. But where such a column flags censoring, "
            f"as in CDISC data, 0 is the event: then {remedy}"
        )
