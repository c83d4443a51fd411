"""From the user's rows to checked histories in working columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from polars_ms.codes import CENSORED, SPLIT
from polars_ms.stays.checks import (
    Moves,
    fault_table,
    find_faults,
    list_faults,
    refuse,
    undeclared_moves,
)
from polars_ms.stays.columns import Roles
from polars_ms.stays.groups import numbers_in
from polars_ms.stays.labels import one_encoding, warn_of_labels, warn_of_stray_marks
from polars_ms.stays.ordering import IS_LAST, order_rows
from polars_ms.stays.states import Graph, encode_states, warn_of_censor_words
from polars_ms.stays.times.lattice import StudyTimes
from polars_ms.stays.times.rounding import Rounding, find_rounding
from polars_ms.stays.times.written import sample_numbers, warn_of_dates_as_numbers
from polars_ms.totals import branch, current_block, earlier_blocks, later, once, total


@dataclass(frozen=True, eq=False)
class Stays:
    """One block's checked histories, sorted by group, subject and time.

    `rows` has `id, row, group, state, to, start, stop, first` and the columns of `roles`. Each
    history ends in an absorbing state or in a row whose `to` is CENSORED.
    """

    rows: pl.DataFrame
    groups: pl.DataFrame  # Row g holds the keys of group g.
    sizes: pl.Series  # About how many rows each group has, in all blocks.
    origins: pl.Series  # Each group's earliest start.
    graph: Graph
    rounding: Rounding
    roles: Roles


def _survey_groups(rows: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Each group's keys, size and earliest start. Subjects of weight 0 count only if alone."""
    start = pl.col("start").cast(pl.Float64)
    weighted = start.filter(pl.col("weight") > 0) if "weight" in rows else start
    found = {"size": pl.len().cast(pl.Int64), "origin": weighted.min(), "earliest": start.min()}
    if keys:
        return rows.lazy().group_by(keys).agg(**found).collect()
    return rows.select(all=0, **found)


def _join_surveys(*tables: pl.DataFrame) -> pl.DataFrame:
    keys = tables[0].columns[:-3]
    return pl.concat(tables).group_by(keys).agg(pl.sum("size"), pl.min("origin", "earliest"))


def _warn_of_dates(samples: Mapping[str, pl.Series]) -> None:
    warn_of_dates_as_numbers(list(samples.values()), "call .ms.from_stays(date_format={!r})")


def _arrange(selected: pl.DataFrame, roles: Roles) -> Stays:
    keys, times = list(roles.keys), ["start", "stop", *["waited"] * (roles.waited is not None)]
    selected = selected.with_columns(
        one_encoding(column) for column in selected if column.name not in ("from_state", "to_state")
    )
    surveyed = later(partial(_survey_groups, selected, keys), _join_surveys)
    rounded = later(partial(find_rounding, selected, times), Rounding.joined)
    rows, graph = encode_states(selected)
    sample_numbers({name: rows[name] for name in ("start", "stop")}).then(_warn_of_dates)
    survey, rounding = surveyed.get().sort(keys or "all"), rounded.get()
    groups = survey.select(keys or "all")
    group = numbers_in(groups, rows)
    rows = rows.with_row_index("row").with_columns(pl.col("start", "stop").cast(pl.Float64))
    rows = rounding.merge(rows.rechunk(), ("start", "stop"))
    if len(groups) > 1:
        rows = order_rows(rows.with_columns(group), ["group", "id"])
    else:
        rows = order_rows(rows, ["id"]).with_columns(group)
    for name, item in roles.by.items():
        warn_of_labels(groups[name], item)
    warn_of_stray_marks(graph.names)
    final = [graph.names[state] for state in graph.absorbing]
    censoring = later(lambda: rows.select((IS_LAST & (pl.col("to") < 0)).any()).item(), max)
    censoring.then(lambda seen: warn_of_censor_words(final, censoring=seen))
    origins = survey["origin"].fill_null(survey["earliest"])
    return Stays(rows, groups, survey["size"], origins, graph, rounding, roles)


def list_problems(
    selected: pl.DataFrame, roles: Roles, allowed: Moves | None, schema: pl.Schema
) -> pl.DataFrame:
    earlier = branch(partial(earlier_blocks, len(selected)))
    stays = _arrange(selected, roles)

    def own() -> pl.DataFrame:
        found = find_faults(stays.rows, stays.graph, roles)
        if allowed is not None:
            found += list_faults(stays.rows, [undeclared_moves(stays.graph, allowed)])
        return fault_table(found, schema).with_columns(pl.col("row") + earlier.get())

    return total(own, lambda *tables: pl.concat(tables))


def changing_ids(selected: pl.DataFrame, roles: Roles) -> pl.Series:
    """Those of the histories along which a key changes."""
    stays = _arrange(selected, roles)
    found = find_faults(stays.rows, stays.graph, roles)
    changing = [part["id"] for fault, part in found if fault.problem == "changing_group"]
    return pl.concat([selected["id"].clear(), *changing])


def prepare(
    selected: pl.DataFrame,
    roles: Roles,
    named: Iterable[str] = (),
    *,
    join_splits: bool = True,
    lattice: bool = True,
) -> Stays:
    """Check the rows, and put them in the form that every estimator starts from.

    `named` are the states that the call asks for, which an Enum may declare and nobody enter.
    `lattice` says that there will be a table by time, so that on partitions times must lie on one.
    """
    block = current_block()
    asked = StudyTimes.ask(selected, block.resolution) if block and lattice else None
    stays = _arrange(selected, roles)
    ending = "\n.ms.check() lists every row at fault, if it is given the same options."
    once(lambda: refuse(find_faults(stays.rows, stays.graph, roles), ending))
    rows = stays.rows.with_columns(
        to=pl.when((pl.col("to") == CENSORED) & ~IS_LAST)
        .then(pl.lit(SPLIT, pl.Int8))
        .otherwise("to")
    )
    if join_splits:
        rows = _join_splits(rows, list(roles.varying))
    if asked is not None:
        curves = len(stays.groups) * len(stays.graph.names)
        asked.get().require_few_steps(stays.rounding.tolerance, curves)
        rows, origins, rounding = asked.get().place(rows, stays.origins, stays.rounding)
        stays = replace(stays, origins=origins, rounding=rounding)
    rows = _censor_on_entry(rows, stays.graph)
    return replace(stays, rows=rows, graph=stays.graph.naming(named))


def _join_splits(rows: pl.DataFrame, varying: Sequence[str]) -> pl.DataFrame:
    """Undo every split across which nothing that the method reads changes."""
    if not (rows["to"] == SPLIT).any():
        return rows
    unchanged = pl.all_horizontal(True, *(pl.col(c).eq_missing(pl.col(c).shift()) for c in varying))
    instant = pl.col("start") == pl.col("stop")
    continues = (pl.col("to") == SPLIT).shift(fill_value=False)
    # A value that holds for no time is skipped first, so that its neighbours can be compared.
    for redundant in (instant, unchanged) if varying else (unchanged,):
        joined = continues & redundant
        ends = ~joined.shift(-1, fill_value=False)
        rows = (
            rows.with_columns(
                pl.when(ends).then(pl.col("stop", "to")).backward_fill(), keep=~joined
            )
            .filter("keep")
            .drop("keep")
        )
    return rows


def _censor_on_entry(rows: pl.DataFrame, graph: Graph) -> pl.DataFrame:
    """Give a history that ends by entering a transient state its stay of length zero there."""
    ends_open = pl.all_horizontal(
        IS_LAST, pl.col("to") >= 0, *(pl.col("to") != s for s in graph.absorbing)
    )
    places = rows.select(pl.arg_where(ends_open)).to_series()
    if places.is_empty():
        return rows
    source = pl.concat([pl.int_range(len(rows), eager=True), places.cast(pl.Int64)]).sort()
    added = pl.lit(source.eq_missing(source.shift()))
    return rows[source].with_columns(
        state=pl.when(added).then("to").otherwise("state"),
        to=pl.when(added).then(pl.lit(CENSORED, pl.Int8)).otherwise("to"),
        start=pl.when(added).then("stop").otherwise("start"),
        first=pl.col("first") & ~added,
    )
