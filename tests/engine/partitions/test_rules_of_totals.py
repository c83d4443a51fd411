"""Code that breaks a rule of `totals` is told which call broke which rule."""

from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

from polars_ms import partitioned
from polars_ms.totals import each, later, total

NOT_ON_THE_BLOCK = "must depend on arguments and on other totals, never on the block"
PARTS = [pl.DataFrame({"id": [1, 2]}), pl.DataFrame({"id": [3]})]


def run(code, **work):
    def step(frame):
        # In a pass the step runs at once. Outside one it is only asked for its schema.
        code(frame.collect())
        return frame

    return partitioned(PARTS).pipe(step).collect(**work)


def call_in(function):
    return rf"test_rules_of_totals\.{function.__name__} \(line \d+\)"


def asks_only_with_rows(rows):
    if len(rows) == 1:
        later(lambda: 1)


def asks_only_without_rows(rows):
    if rows.is_empty():
        total(lambda: 1)


def asks_for_one_or_another(rows):
    if len(rows):
        return total(lambda: 1)
    return total(lambda: 2)


def asks_within_a_branch(rows):
    total(lambda: len(rows))
    each(asks_only_without_rows, [rows])


def changes_a_list_in_its_part(rows):
    seen = []
    later(lambda: len(rows))
    later(lambda: seen.extend(rows["id"]) or 0)
    if seen:
        total(lambda: 1)


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        (asks_only_with_rows, "is asked for in partition 1, but is not without rows"),
        (asks_only_without_rows, "is not asked for in partition 0, but is without rows"),
        (asks_for_one_or_another, "is asked for in partition 0.* is not asked for in partition 0"),
    ],
)
def test_a_total_that_depends_on_the_block_is_named(code, fault):
    with pytest.raises(RuntimeError, match=f"{call_in(code)} {fault}.*{NOT_ON_THE_BLOCK}"):
        run(code)


def test_the_enclosing_calls_are_named_too_from_any_worker():
    calls = f"{call_in(asks_only_without_rows)} within .*{call_in(asks_within_a_branch)}"
    with ThreadPoolExecutor(1) as executor, pytest.raises(RuntimeError, match=calls):
        run(asks_within_a_branch, executor=executor)


def test_a_part_that_changes_what_is_asked_for_is_named():
    code = changes_a_list_in_its_part
    line = code.__code__.co_firstlineno + 3
    told = rf"{code.__name__} \(line {line}\) changed .* A part must not change anything"
    with pytest.raises(RuntimeError, match=told):
        run(code)
