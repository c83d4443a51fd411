"""The check that no subject is in two partitions."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.partitions.spread import LabelRange, hashed, hashes_of, surely_apart
from polars_ms.engine.partitions.visits import Partitions
from polars_ms.errors import DataError, listed
from polars_ms.stays.checks import is_missing_id
from polars_ms.stays.columns import Field
from polars_ms.totals import Block

HASHES_AT_ONCE = 2**25
_SUSPECTS = 1000
_LABEL = "Checking ids"
PARTITION = "__ms_partition"


def _labels(fields: Sequence[Field], frame: pl.LazyFrame) -> pl.DataFrame:
    """A missing id is a fault of its own, which the usual checks name."""
    named = frame.filter(~is_missing_id(fields[0].expr, fields[0].dtype))
    return named.select(item.expr.alias(str(k)) for k, item in enumerate(fields)).unique().collect()


def _spread(fields: Sequence[Field], block: Block, frame: pl.LazyFrame, _: None) -> LabelRange:
    return LabelRange.of(_labels(fields, frame), block.n_blocks)


def _hashes(
    fields: Sequence[Field], turn: int, turns: int, block: Block, frame: pl.LazyFrame, _: None
) -> pl.Series:
    hashes = hashes_of(_labels(fields, frame)).unique()
    return hashes.filter(hashes // block.n_blocks % turns == turn)


def _rows(
    fields: Sequence[Field], suspects: pl.Series, block: Block, frame: pl.LazyFrame, _: None
) -> pl.DataFrame:
    hashes = hashed([item.expr for item in fields], [item.dtype for item in fields])
    rows = frame.filter(hashes.is_in(suspects.implode()))
    return rows.with_columns(pl.lit(block.number).alias(PARTITION)).collect()


def _shared_rows(partitions: Partitions, fields: Sequence[Field]) -> pl.DataFrame | None:
    """The rows of some subjects who are in several partitions, with the partition of each."""
    spreads = list(partitions.map(partial(_spread, fields), _LABEL))
    if surely_apart(spreads):
        return None
    turns = math.ceil(sum(spread.size for spread in spreads) / HASHES_AT_ONCE)
    for turn in range(turns):
        parts = partitions.map(partial(_hashes, fields, turn, turns), _LABEL)
        hashes = np.concatenate([part.to_numpy() for part in parts])
        hashes.sort()
        if len(suspects := np.unique(hashes[1:][hashes[1:] == hashes[:-1]])[:_SUSPECTS]):
            rows = pl.concat(partitions.map(partial(_rows, fields, pl.Series(suspects)), _LABEL))
            # Among a billion subjects, two may well share a hash by chance.
            subject = [item.expr for item in fields]
            if len(rows := rows.filter(pl.col(PARTITION).n_unique().over(subject) > 1)):
                return rows
    return None


def require_whole_subjects(
    partitions: Partitions,
    subject: Sequence[Field],
    groups: Sequence[Field],
    joined_up: Callable[[pl.DataFrame], pl.Series],
) -> None:
    """`groups` may reuse ids, unless their rows make one history: `joined_up` gives such ids."""
    if len(partitions.blocks) < 2 or (rows := _shared_rows(partitions, subject)) is None:
        return
    if groups:
        if len(ids := joined_up(rows.drop(PARTITION))):
            rows = rows.filter(subject[0].expr.is_in(ids.implode()))
        elif (rows := _shared_rows(partitions, [*subject, *groups])) is None:
            return
    ids = rows.select(subject[0].expr).to_series()
    first, second = rows[PARTITION].filter(ids == ids.sort()[0]).unique().sort()[:2]
    raise DataError(
        f"The subject {listed(ids.sort()[:1])} is in both {partitions.blocks[first].name} and "
        f"{partitions.blocks[second].name}{', and so are others' * (ids.n_unique() > 1)}. A "
        "partition must hold whole subjects: make such files with polars_ms.split_by_subject(). If "
        "sites reuse ids, name both columns, as in partitioned(id=['patient', 'site'])."
    )
