"""From a log of events to stays. Event logs, wide tables and endpoints all end here.

A log has `row, id, time, state`, any keys, and perhaps `end` and `origin`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import States
from polars_ms.errors import listed, quoted, suggestion, warn
from polars_ms.stays.findings import report
from polars_ms.stays.groups import add_counts
from polars_ms.stays.layouts.subjects import Subjects
from polars_ms.stays.ordering import IS_LAST, from_first_row
from polars_ms.stays.states import is_named, state_name, state_names, state_text
from polars_ms.stays.times.clock import Clock
from polars_ms.stays.times.rounding import slack
from polars_ms.totals import total

TIME, STATE, FIRST = pl.col("time"), pl.col("state"), pl.col("first")
# `ends` is true on an absorbing state and on a censoring marker.
ENDS, MARKER = pl.col("ends"), pl.col("marker")
_PLACE = pl.int_range(pl.len())
TIED_SHARE = 0.1  # Of an absorbing state's entries, how many may tie with another event unremarked.
_MANY_STUCK = 5


@dataclass(frozen=True)
class Endings:
    """Which events end a history, and which of them holds where several compete."""

    absorbing: Sequence[str]
    markers: Sequence[str] = ()
    priority: Sequence[str] = ()
    tolerance: float = 0

    @classmethod
    def of(
        cls,
        absorbing: States | None,
        censored: States | None,
        priority: States | None,
        tolerance: float,
    ) -> Self:
        final = state_names(absorbing, "absorbing") or ()
        markers = state_names(censored, "censored") or ()
        if both := sorted(set(final) & set(markers)):
            raise ValueError(f"{listed(both)} cannot be both absorbing and censored.")
        if isinstance(priority, set | frozenset) and len(priority) > 1:
            raise TypeError("priority is an order. Give a list, with the state that wins first.")
        first = [] if priority is None else arguments.several(priority)
        ranked = [state_name(name, "priority") for name in first]
        for name in ranked:
            if name not in final:
                hint = suggestion(name, final)
                raise ValueError(f"priority: {quoted(name)} is not in absorbing. {hint}")
        return cls(final, markers, ranked, arguments.not_negative(tolerance, "tolerance"))


def order_log(
    log: pl.DataFrame, subjects: Subjects, endings: Endings, clock: Clock
) -> pl.DataFrame:
    """In order, with `first`, `marker` and `ends`, and with one ending where several tied."""
    dtype = log.schema["state"]
    log = subjects.in_order(log, ["time"]).with_columns(
        marker=is_named(STATE, dtype, endings.markers),
        ends=is_named(STATE, dtype, [*endings.markers, *endings.absorbing]),
    )
    if not log.select((ENDS & ~IS_LAST).any()).item():
        return log
    log = log.with_columns(subject=FIRST.cum_sum(), place=_PLACE, name=state_text(STATE, dtype))
    rounding = slack(log, ["time"], coarse=clock.coarse)
    if endings.tolerance or rounding:
        log = _move_up(log, clock.length(endings.tolerance), rounding)
    ranks = {name: rank for rank, name in reversed(list(enumerate(endings.priority)))}
    # Endings that tie gather at the place of the first, or after every record if one was moved up.
    tied = pl.when(pl.col("place").max() == len(log)).then(len(log)).otherwise(pl.min("place"))
    order = [
        "subject",
        "time",
        pl.when(ENDS).then(tied.over("subject", "time", "ends")).otherwise("place"),
        pl.col("name").replace_strict(ranks, default=len(ranks), return_dtype=pl.Int64),
    ]
    log = log.sort(order, maintain_order=True)
    log = log.with_columns(first=pl.col("subject").ne_missing(pl.col("subject").shift()))
    return _settle_ties(log, endings).drop("subject", "place", "name")


def _move_up(log: pl.DataFrame, tolerance: float, rounding: float) -> pl.DataFrame:
    """A death that is known by its date alone seems to come before that day's records, and so may
    one that ties with a record but for `rounding` error."""
    last = TIME.filter(~MARKER).max().over("subject")
    near = ENDS & ~MARKER & (last - TIME <= tolerance + rounding)
    if not tolerance:  # Exact ties keep the order of the rows.
        near &= TIME < last
    text = "An absorbing event was moved up to the last record, which is within tolerance=."
    report(log, near & (last - TIME > rounding), text, refuse=False)
    if "end" in log:  # Follow-up that reached the event still does.
        end = pl.col("end")
        log = log.with_columns(
            end=pl.when(near & (end >= TIME) & (end < last)).then(last).otherwise(end)
        )
    return log.with_columns(
        time=pl.when(near).then(last).otherwise(TIME),
        place=pl.when(near).then(len(log)).otherwise("place"),
    )


def _settle_ties(log: pl.DataFrame, endings: Endings) -> pl.DataFrame:
    winner, when = (pl.col(c).filter(ENDS).first().over("subject") for c in ("name", "time"))
    log = log.with_columns(winner=winner, loses=ENDS & (TIME == when) & (pl.col("name") != winner))
    # A move comes before a censoring at the same time, so a marker that loses is no surprise.
    doubtful = pl.col("loses") & ~MARKER & ~pl.col("winner").is_in(list(endings.priority))
    for kept, lost in log.filter(doubtful).select("winner", "name").head(1).rows():
        text = (
            f"Two endings tie, such as {quoted(kept)} and {quoted(lost)}, and the one listed first "
            f"was kept. Choose with priority=, as in priority=[{quoted(lost)}]."
        )
        report(log, doubtful, text, refuse=False)
    return log.filter(~pl.col("loses")).drop("winner", "loses")


def never_left(log: pl.DataFrame) -> dict[str, int]:
    """The states that nobody leaves, and how many histories stop in each without being over."""
    leaves = ~IS_LAST & (STATE.shift(-1) != STATE)
    return count_stuck(log.select("state", stuck=IS_LAST & ~ENDS, leaves=leaves))


def count_stuck(rows: pl.DataFrame) -> dict[str, int]:
    """From rows of `state, stuck, leaves`."""
    counts = rows.lazy().group_by("state", "stuck", "leaves").agg(n=pl.len().cast(pl.Int64))
    named = counts.with_columns(state=state_text(STATE, rows.schema["state"])).drop_nulls("state")
    found = total(named.collect, add_counts).filter("stuck", ~pl.col("leaves").any().over("state"))
    return dict(found.group_by("state").agg(pl.sum("n")).rows())


def seemingly_final(stuck: Mapping[str, int]) -> list[str]:
    """The states in which too many are stuck for chance."""
    return sorted(name for name, n in stuck.items() if n >= _MANY_STUCK)


def warn_of_final_states(stuck: Mapping[str, int], consequence: str) -> None:
    """Without `absorbing`, the dead would be followed until the end, and then censored."""
    if names := seemingly_final(stuck):
        warn(
            f"Nobody ever leaves {listed(names)}, so {consequence}. If a state is final, name it "
            "in absorbing=."
        )


def to_stays(log: pl.DataFrame, clock: Clock, origin: pl.Expr | None) -> pl.DataFrame:
    """Each event of an ordered log opens a stay, which the next event closes."""
    end = pl.lit(None, pl.Int64)
    if "end" in log:  # It may be recorded on any of the subject's rows.
        known = FIRST | pl.col("end").is_not_null()
        end = pl.col("end").gather(pl.when(known).then(_PLACE).forward_fill())
    moves = ~IS_LAST & ~MARKER.shift(-1) & (STATE.shift(-1) != STATE)
    over = pl.lit(False)
    if log.select((ENDS & ~IS_LAST).any()).item():
        over = pl.when(FIRST).then(False).when(ENDS.shift()).then(True).forward_fill()
    log = log.with_columns(
        late=over,
        stop=pl.when(IS_LAST).then(end).otherwise(TIME.shift(-1)),
        to=pl.when(moves).then(STATE.shift(-1)),
        last=IS_LAST | MARKER.shift(-1),
        **({} if origin is None else {"origin": from_first_row(origin)}),
    )
    late, stop = pl.col("late"), pl.col("stop")
    stays = ~late & ~ENDS
    _check_ends(log, stays, clock)
    # A state repeated at one timestamp is replaced by its repeat.
    replaced = pl.col("to").is_null() & ~pl.col("last") & (stop == TIME)
    zero = None if origin is None else pl.col("origin")
    return log.filter(stays & ~replaced).select(
        "row",
        "id",
        from_state="state",
        to_state="to",
        start=clock.since(TIME, zero),
        stop=clock.since(stop, zero),
    )


def _check_ends(log: pl.DataFrame, stays: pl.Expr, clock: Clock) -> None:
    late, stop = pl.col("late"), pl.col("stop")
    report(
        log,
        stays & stop.is_null(),
        "The last stay is still open, and nothing says when follow-up ended. Give end= (a column, "
        "an expression or a value), or name the state in absorbing= if it is final.",
    )
    report(
        log,
        stays & (stop < TIME),
        "The last event is after the end of follow-up. Correct it, or give a later end=. For an "
        "interim analysis, filter out the later events first.",
    )
    report(
        log,
        IS_LAST & ENDS & ~MARKER & ~late & (stop < TIME),
        "An absorbing event is after end=, and was kept. Since survivors are censored at the end, "
        "this overstates the risk. Remove such events, or give a later end=.",
        refuse=False,
    )
    report(
        log,
        late,
        "An event after absorption or censoring was left out. If an absorbing event is known by "
        f"its date alone, move it up to that day's last record with {clock.a_days_tolerance}.",
        refuse=False,
    )
    report(log, FIRST & ENDS, "The first event ends follow-up, so there is no stay.", refuse=False)
