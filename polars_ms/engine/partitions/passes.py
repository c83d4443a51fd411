"""The passes that `totals` describes.

Before each pass, the program runs here on a block without rows. That shows which totals it waits
for, how large they are and how to merge them. Once it waits for none, its result is the study's.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, takewhile
from typing import Any

import polars as pl

from polars_ms.engine.partitions.visits import CHANGED, Partitions
from polars_ms.engine.plan import computing_at_once
from polars_ms.errors import DataError, counted, recorded_warnings
from polars_ms.totals import Block, Pass, Place

Step = Callable[[pl.LazyFrame], pl.LazyFrame]
PASS_BYTES = 2**27  # With many groups, the rest of the totals wait for a later pass.


@dataclass(frozen=True, eq=False)
class Program:
    steps: Sequence[Step]  # On each partition's rows.
    last: Step  # It defers to `engine.plan`, and so sees the whole study through totals.
    checksums: bool  # Whether the rows could change without a file showing it.

    def run(
        self, frame: pl.LazyFrame, read: Callable[[pl.LazyFrame], pl.DataFrame]
    ) -> pl.LazyFrame:
        for step in self.steps:
            frame = step(frame)
        with computing_at_once(read):
            return self.last(frame)


@dataclass(frozen=True, eq=False)
class _Reply:
    parts: Mapping[Place, Any]
    warnings: Sequence[str]
    checksum: int | None


def _checksum(rows: pl.DataFrame) -> int:
    return int(rows.hash_rows().sum())


def _run_block(
    program: Program,
    known: Mapping[Place, Any],
    postponed: set[Place],
    expected: Sequence[Place],
    block: Block,
    frame: pl.LazyFrame,
    checksum: int | None,
) -> _Reply:
    def read(selected: pl.LazyFrame) -> pl.DataFrame:
        nonlocal checksum
        rows = selected.collect()
        if program.checksums and checksum not in (None, checksum := _checksum(rows)):
            raise DataError(f"{CHANGED} A step that draws random numbers needs a seed.")
        return rows

    def run(skipped: set[Place]) -> _Reply:
        own = Pass(block, known, postponed | skipped)
        with recorded_warnings() as warnings:
            own.run(partial(program.run, frame, read))
        return _Reply(own.parts, warnings, checksum)

    reply = run(set())
    if reply.parts.keys() != set(expected):
        raise RuntimeError(_broken_rule(block, list(reply.parts), expected, run))
    return reply


def _broken_rule(
    block: Block,
    asked: Sequence[Place],
    expected: Sequence[Place],
    run: Callable[[set[Place]], _Reply],
) -> str:
    """A part is to blame if, with it skipped, the block asks for what the one without rows did."""
    for place in takewhile(expected.__contains__, asked):
        if run({place}).parts.keys() == set(expected) - {place}:
            return (
                f"The part of the total in {_calls(place)} changed which totals {block.name} asks "
                "for. A part must not change anything, since it is skipped once its total is known."
            )
    extra = [place for place in asked if place not in expected]
    lacking = [place for place in expected if place not in asked]
    faults = [
        f"The total in {_calls(places[0])} {here} asked for in {block.name}, but {there} without "
        "rows. "
        for places, here, there in ((extra, "is", "is not"), (lacking, "is not", "is"))
        if places
    ]
    return (
        f"{''.join(faults)}Whether a total is asked for must depend on arguments and on other "
        "totals, never on the block."
    )


def _calls(place: Place) -> str:
    return " within ".join(call for _, call, _ in reversed(place))


def run_passes(
    program: Program, schema: pl.Schema, partitions: Partitions
) -> tuple[pl.DataFrame, list[str]]:
    """The result, and its warnings."""
    known: dict[Place, Any] = {}
    checksums: list[int | None] = [None] * len(partitions.blocks)
    heard: dict[str, set[int]] = defaultdict(set)
    for number in count(1):
        plan = Pass(partitions.nobody, known, budget=PASS_BYTES)
        with recorded_warnings() as of_study:
            result = plan.run(
                partial(program.run, pl.LazyFrame(schema=schema), pl.LazyFrame.collect)
            )
        if not plan.parts:
            break
        task = partial(_run_block, program, known, plan.postponed, list(plan.parts))
        for place, reply in enumerate(partitions.map(task, f"Pass {number}", checksums)):
            for key, part in reply.parts.items():
                plan.parts[key] = plan.merges[key](plan.parts[key], part)
            checksums[place] = reply.checksum
            for text in reply.warnings:
                heard[text].add(place)
        # A total's part is not run again, so those that only it asks for can go.
        known = {
            key: value
            for key, value in known.items()
            if not any(key[:depth] in plan.parts for depth in range(1, len(key)))
        } | plan.parts
    of_blocks = {text: places for text, places in heard.items() if text not in of_study}
    return result.get().collect(), [*_grouped(of_blocks, partitions.blocks), *of_study]


def _grouped(heard: Mapping[str, set[int]], blocks: Sequence[Block]) -> list[str]:
    """One warning of each kind. Those of a kind differ only in their counts and ids."""
    kinds: dict[str, tuple[str, int, set[int]]] = {}
    for text, places in heard.items():
        kind = re.sub(r"\(id .*?\)|\d[\d,]*( \w+)?", "", text)
        kinds.setdefault(kind, (text, min(places), set()))[2].update(places)
    return [
        f"{text} This is in {blocks[first].name}"
        + (f", and likewise in {counted(len(places) - 1, 'other')}." if len(places) > 1 else ".")
        for text, first, places in kinds.values()
    ]
