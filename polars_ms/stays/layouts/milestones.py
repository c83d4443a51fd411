"""One time for each subject and event, as in wide tables and trial endpoints.

The table has a row a subject, with `initial`, perhaps `end` and `origin`, and for the k-th event
`time_k` and `happened_k`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import State, States
from polars_ms.errors import quoted, suggestion, warn
from polars_ms.stays.columns import Field, find_field, is_categorical, require_states
from polars_ms.stays.findings import report
from polars_ms.stays.layouts.log import (
    ENDS,
    FIRST,
    STATE,
    TIED_SHARE,
    TIME,
    Endings,
    order_log,
    to_stays,
)
from polars_ms.stays.layouts.subjects import Subjects
from polars_ms.stays.ordering import IS_LAST
from polars_ms.stays.states import MAX_STATES, state_name, state_names, state_text
from polars_ms.stays.times.clock import Clock
from polars_ms.stays.times.rounding import slack
from polars_ms.totals import total


def find_state(
    frame: pl.LazyFrame, state: State | pl.Expr, argument: str, times: Sequence[Field] = ()
) -> Field:
    """A state's name, or an expression that gives one."""
    if isinstance(state, pl.Expr):
        found = find_field(frame, state, argument)
        require_states(found.dtype, found.name)
        return found
    name, schema = state_name(state, argument), frame.collect_schema()
    if name in schema and is_categorical(schema[name]) and all(t.name != name for t in times):
        warn(f"{argument}={quoted(name)} is taken as a state. For the column, use pl.col().")
    return Field(pl.lit(name), name, pl.String(), argument)


@dataclass(frozen=True, eq=False)
class Milestones:
    names: Sequence[str]  # In the order that breaks ties: as given, with absorbing states last.
    endings: Endings
    composite: Sequence[str]
    paths: bool

    @classmethod
    def of(
        cls, states: Mapping[State, Any], endings: Endings, composite: States | None, paths: bool
    ) -> Self:
        if not isinstance(states, Mapping) or not 0 < len(states) <= MAX_STATES:
            raise ValueError(f"states must be a mapping of 1 to {MAX_STATES} states.")
        names = [state_name(state, "states") for state in states]
        if len(set(names)) < len(names):
            raise ValueError("states names one state twice, as in 1 and '1'.")
        shared = state_names(composite, "composite") or ()
        for argument, declared in (("absorbing", endings.absorbing), ("composite", shared)):
            for name in declared:
                if name not in names:
                    hint = suggestion(name, names)
                    raise ValueError(f"{argument}: {quoted(name)} is not in states. {hint}")
        if shared and (not endings.absorbing or set(shared) & set(endings.absorbing)):
            raise ValueError(
                "composite lists the transient states whose endpoint also counts absorption. Name "
                "the absorbing state in absorbing= alone."
            )
        ordered = sorted(names, key=lambda name: name in endings.absorbing)
        return cls(ordered, endings, shared, arguments.flag(paths, "paths"))

    @property
    def transient(self) -> list[str]:
        return [name for name in self.names if name not in self.endings.absorbing]

    def column(self, name: str, kind: str = "time") -> str:
        return f"{kind}_{self.names.index(name)}"

    def entered(self, name: str) -> pl.Expr:
        """When the event happened, or null."""
        return pl.when(self.column(name, "happened")).then(self.column(name))

    @property
    def absorbed(self) -> pl.Expr:
        times = [self.entered(name) for name in self.endings.absorbing]
        return pl.min_horizontal(times) if times else pl.lit(None)

    def _tied(self, rows: pl.DataFrame, names: Sequence[str], clock: Clock) -> list[pl.Expr]:
        """Whether each event happened at absorption, but for rounding error. The tolerance may move
        absorption up to the last event."""
        near, final = slack(rows, [self.column(name) for name in self.names]), self.absorbed
        if self.endings.tolerance:
            last = pl.max_horizontal(map(self.entered, self.names))
            moves = last - final <= clock.length(self.endings.tolerance) + near
            final = pl.when(moves).then(last).otherwise(final)
        return [(self.entered(name) - final).abs() <= near for name in names]

    def warn_of_ties(self, rows: pl.DataFrame, clock: Clock, share: float) -> None:
        """A time that also counts absorption, as a time out does, moves deaths to the next state.

        Some ties are real, so they must pass this `share` of an absorbing state's entries.
        """
        names = [name for name in self.transient if name not in self.composite]
        if not self.endings.absorbing:
            return
        if names:
            ties = self._tied(rows, names, clock)
            if found := self._too_often(rows, dict(zip(names, ties, strict=True)), share):
                wanted = [*self.composite, *found]
                text = (
                    f"{' or '.join(map(quoted, found))} ties with absorption, and was entered for "
                    "no time. If its time also counts absorption, as progression-free survival or "
                    "a time out of a unit does, give "
                    f"composite={wanted if wanted[1:] else wanted[0]!r}."
                )
                report(rows, pl.any_horizontal(ties), text, refuse=False)
        if self.composite and self.endings.tolerance:
            self._warn_of_near_ties(rows, clock)

    def _warn_of_near_ties(self, rows: pl.DataFrame, clock: Clock) -> None:
        """One might expect the tolerance to make these ties, but they may be real, short stays."""
        near = slack(rows, [self.column(name) for name in self.names])
        bounds = near, clock.length(self.endings.tolerance) + near
        gaps = {name: self.absorbed - self.entered(name) for name in self.composite}
        brief = {name: gap.is_between(*bounds, closed="right") for name, gap in gaps.items()}
        if found := self._too_often(rows, brief, TIED_SHARE):
            text = (
                f"{' or '.join(map(quoted, found))} comes just before absorption, and was kept as "
                "a stay, since tolerance= only moves absorption later. If they are one event, give "
                "them one time."
            )
            report(rows, pl.any_horizontal(brief.values()), text, refuse=False)

    def _too_often(
        self, rows: pl.DataFrame, marks: Mapping[str, pl.Expr], share: float
    ) -> list[str]:
        """The names that mark anyone, if together they mark over this share of some ending."""
        weight = pl.col("count").cast(pl.Float64) if "count" in rows else pl.lit(1)

        def count(*kinds: pl.Expr) -> tuple[float, ...]:
            return rows.select((weight * k).sum().alias(str(n)) for n, k in enumerate(kinds)).row(0)

        ended = [self.entered(name) == self.absorbed for name in self.endings.absorbing]
        marked = pl.any_horizontal(marks.values())
        entries, among, of_each = total(
            lambda: (count(*ended), count(*(marked & end for end in ended)), count(*marks.values()))
        )
        often = any(n > share * whole for n, whole in zip(among, entries, strict=True))
        return [name for name, n in zip(marks, of_each, strict=True) if n and often]

    def follow_up(self, rows: pl.DataFrame, watched: Sequence[str]) -> pl.Expr:
        """The end of follow-up. The `watched` events have a time whether or not they happened."""
        if "end" not in rows:
            times = [self.column(name) for name in watched]
            return pl.max_horizontal(times) if times else pl.lit(None, pl.Int64)
        final = [self.column(name) for name in watched if name in self.endings.absorbing]
        if not final:
            return pl.col("end")
        # Nobody is known to have survived past the last time that says so.
        vouched = pl.max_horizontal(*final, *map(self.entered, self.names))
        known = pl.when(pl.max_horizontal(final).is_not_null()).then(vouched)
        return pl.min_horizontal("end", known)

    def stays(self, rows: pl.DataFrame, subjects: Subjects, clock: Clock) -> pl.DataFrame:
        """`rows` has its `end`, from `follow_up`."""
        origin = clock.given_origin("Give origin=, such as the column with the date of entry.")
        zero = pl.lit(0) if origin is None else origin
        report(rows, pl.lit(origin is not None) & zero.is_null(), "The origin is null. Fill it in.")
        rows = rows.with_columns(initial=state_text(pl.col("initial"), rows.schema["initial"]))
        report(rows, pl.col("initial").is_null(), "The initial state is null. Fill it in.")
        kept = ["row", *subjects.names, "end", *["origin"] * clock.has_origin]
        parts = [rows.select(*kept, time=zero, state="initial", opens=True)]
        for name in self.names:
            time = self.entered(name)
            parts.append(rows.select(*kept, time=time, state=pl.lit(name), opens=False))
        log = pl.concat(parts, how="vertical_relaxed").filter(TIME.is_not_null())
        log = order_log(log, subjects, self.endings, clock)
        report(
            log,
            FIRST & ~pl.col("opens"),
            "An event is before the origin, time 0. Correct it, or if it is an absorbing event "
            f"that is known by its date alone, give {clock.a_days_tolerance}.",
        )
        log = self._without_composites(log, clock) if self.composite else log
        return to_stays(self._with_routes(log) if self.paths else log, clock, origin)

    def _without_composites(self, log: pl.DataFrame, clock: Clock) -> pl.DataFrame:
        """An event that also counts absorption did not happen, if it ties with that."""
        final = pl.when(IS_LAST).then(TIME).backward_fill()
        absorbed = pl.when(IS_LAST).then(ENDS).backward_fill()
        tied = absorbed & (final - TIME <= slack(log, ["time"], coarse=clock.coarse))
        return log.filter(~(tied & STATE.is_in(list(self.composite)) & ~pl.col("opens")))

    def _with_routes(self, log: pl.DataFrame) -> pl.DataFrame:
        place = pl.int_range(pl.len())
        depth = place - pl.when(FIRST).then(place).forward_fill()
        route = [pl.when(depth >= k).then(STATE.shift(k)) for k in range(len(self.names), -1, -1)]
        return log.with_columns(state=pl.concat_str(route, separator=" > ", ignore_nulls=True))
