"""Rows as spells at risk, on the waiting clock or the calendar.

A spell is at risk on (enter, leave]. `enter` is minus infinity for a spell that is at risk from the
very start of its clock, so that an event at that instant counts. `place` is its row in the stays.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from polars_ms.argument_types import States
from polars_ms.codes import CENSORED, SPLIT
from polars_ms.options import Options
from polars_ms.stays.findings import report
from polars_ms.stays.ordering import IS_LAST, STATE_AFTER
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph, state_names
from polars_ms.totals import Later, later

_PLACE = pl.int_range(pl.len(), dtype=pl.UInt32)
OPENS_VISIT = (pl.col("to") != SPLIT).shift(fill_value=True)


@dataclass(frozen=True)
class Visits:
    """Which visits a waiting-time method reads."""

    states: tuple[str, ...] | None
    number: int | None = None
    after: tuple[str, ...] | None = None
    entered_by: float = math.inf

    @classmethod
    def of(cls, state: States | None, options: Options) -> Self:
        if isinstance(state, set | frozenset):
            raise TypeError("Waits and risk sets are for single states. Pass a list to get each.")
        after = state_names(options.after, "after")
        entered_by = math.inf if options.entered_by is None else options.entered_by
        return cls(state_names(state, "state"), options.visit, after, entered_by)

    def named(self, to: Sequence[str] | None = None) -> list[str]:
        """Every state that the call names."""
        return [*(self.states or ()), *(self.after or ()), *(to or ())]


def is_any(column: str, codes: Sequence[int]) -> pl.Expr:
    """Like `is_in`, and several times faster for the usual one or two codes."""
    if 0 < len(codes) <= 4:
        return pl.any_horizontal(pl.col(column) == code for code in codes)
    return pl.col(column).is_in(list(codes))


def count_earlier(marks: pl.Expr) -> pl.Expr:
    """How many of the subject's earlier rows are marked."""
    total = marks.cum_sum() - marks.cast(pl.UInt32)
    return total - pl.when("first").then(total).forward_fill()


def waiting_spells(stays: Stays, visits: Visits) -> pl.DataFrame:
    """`place, group, state, to, enter, leave`, with `shift`, when the visit began, and `opens`,
    which marks its first spell."""
    states = stays.graph.transient_codes(visits.states)
    keep = is_any("state", states)
    if visits.after is not None:
        ended = is_any("state", stays.graph.transient_codes(visits.after, "after"))
        keep &= count_earlier(ended & (pl.col("to") >= 0)) > 0
    if visits.number is not None:
        keep &= pl.any_horizontal(
            (pl.col("state") == state)
            & (count_earlier((pl.col("state") == state) & (pl.col("to") >= 0)) == visits.number - 1)
            for state in states
        )
    columns = ["group", "state", "to", "start", "stop"]
    waited = pl.lit(0.0)
    if stays.roles.waited is not None:
        columns += ["id", "first", "waited"]
        waited = pl.when("first").then(pl.col("waited").cast(pl.Float64)).otherwise(0.0)
    rows = stays.rows.select(*columns, place=_PLACE, keep=keep).filter("keep")
    rows = rows.with_columns(opens=OPENS_VISIT, waited=waited)
    rows = rows.with_columns(
        shift=pl.when("opens").then(pl.col("start") - pl.col("waited")).forward_fill()
    )
    if stays.roles.waited is not None:
        rows = _truncated(rows, stays)
    if visits.entered_by < math.inf:
        rows = rows.filter(pl.col("shift") <= visits.entered_by + stays.rounding.tolerance)
    from_zero = pl.col("opens") & (pl.col("waited") <= stays.rounding.tolerance)
    spells = rows.select(
        "place",
        "group",
        "state",
        "to",
        "shift",
        "opens",
        enter=pl.when(from_zero).then(-math.inf).otherwise(pl.col("start") - pl.col("shift")),
        leave=pl.col("stop") - pl.col("shift"),
    )
    return stays.rounding.merge_in_study(spells, ("enter", "leave"))


def _truncated(rows: pl.DataFrame, stays: Stays) -> pl.DataFrame:
    """Check `waited`, and leave out the visits that it puts at risk for no time."""
    waited = pl.col("waited")
    usable = (waited.is_finite() & (waited >= 0)).fill_null(False)
    text = (
        f"The {stays.roles.waited} is null, negative or not finite on a first row. Give 0 for "
        "those who had just entered their first state."
    )
    report(rows, ~usable, text)
    instant = (pl.col("start") == pl.col("stop")) & (pl.col("to") != SPLIT)
    unseen = instant & (waited > stays.rounding.tolerance)
    text = (
        "The first stay ends as follow-up begins. With waited=, it is never at risk, and its exit "
        "was left out. To count it, start follow-up a little earlier."
    )
    report(rows, unseen & (pl.col("to") >= 0), text, refuse=False)
    return rows.filter(~unseen)


def calendar_spells(stays: Stays) -> pl.DataFrame:
    """`place, group, state, to, enter, leave`, with `start` and `first`.

    The moves of one instant collapse into one. Those who start at a group's earliest time are at
    risk at that time; later entrants are at risk only after theirs.
    """
    origins = stays.origins
    origin = pl.lit(origins).gather("group") if len(origins) > 1 else origins[0]
    spells = stays.rows.select(
        "group",
        "state",
        "to",
        "start",
        "first",
        place=_PLACE,
        enter=pl.when(pl.col("first") & (pl.col("start") <= origin))
        .then(-math.inf)
        .otherwise("start"),
        leave="stop",
    )
    at_risk = pl.col("enter") < pl.col("leave")
    if spells.select(at_risk.all()).item():
        return spells
    ends_instant = IS_LAST | (pl.col("leave") != pl.col("leave").shift(-1))
    settled = pl.when(ends_instant).then(STATE_AFTER).backward_fill()
    to = (
        pl.when(pl.col("to") == CENSORED)
        .then("to")
        .when(settled == pl.col("state"))
        .then(pl.lit(SPLIT, pl.Int8))
        .otherwise(settled)
    )
    spells = spells.with_columns(to=to, subject=pl.col("first").cum_sum())
    return (
        spells.filter(at_risk | (pl.col("to") == CENSORED))
        .with_columns(first=pl.col("subject").ne_missing(pl.col("subject").shift()))
        .drop("subject")
    )


def with_moves_of(spells: pl.DataFrame, graph: Graph) -> Later[Graph]:
    """On the calendar, the moves of one instant can add up to one that no row makes."""

    def moves() -> set[tuple[int, int]]:
        n, to = len(graph.names), pl.col("to")
        cells = (
            spells.lazy().filter(to >= 0).select((pl.col("state").cast(pl.Int64) * n + to).unique())
        )
        return {divmod(cell, n) for cell in cells.collect().to_series()} | set(graph.edges)

    return later(moves, set.union).then(lambda edges: replace(graph, edges=tuple(sorted(edges))))


def spells_after(spells: pl.DataFrame, s: float) -> pl.DataFrame:
    """Calendar spells cut at `s`. `held` is the subject's state at `s`, or -1 if not in view."""
    at_s = pl.col("start") <= s
    subject_opens = at_s | pl.col("first")
    return spells.filter(pl.col("leave") > s).with_columns(
        enter=pl.when(at_s).then(-math.inf).otherwise("start"),
        held=pl.when(subject_opens).then(pl.when(at_s).then("state").otherwise(-1)).forward_fill(),
    )
