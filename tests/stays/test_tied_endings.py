"""A time out of a unit that also counts deaths there would move them to the next state."""

from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest
from splits import cut
from support import strict, warned

import polars_ms

pytestmark = strict
STATES = {"ward": "icu_out", "dead": ("out", "died"), "home": ("out", ~pl.col("died"))}
WIDE = {"initial": "ICU", "states": STATES, "absorbing": ["dead", "home"]}


def admissions(tied, deaths, survivors=0):
    """The first deaths are in the ICU."""
    id = pl.col("id")
    table = pl.DataFrame({"id": range(deaths + survivors), "icu_out": 2})
    return table.with_columns(out=pl.when(id < tied).then(2).otherwise(5), died=id < deaths)


def as_log(table):
    outcome = pl.when("died").then(pl.lit("dead")).otherwise(pl.lit("home"))
    events = [(0, pl.lit("ICU")), ("icu_out", pl.lit("ward")), ("out", outcome)]
    parts = [table.select("id", time=time, state=state) for time, state in events]
    return pl.concat(parts, how="vertical_relaxed")


def icu_deaths(stays):
    return len(stays.filter(from_state="ICU", to_state="dead"))


def test_ties_must_pass_a_tenth_of_one_absorbing_states_entries():
    assert icu_deaths(admissions(2, 20).ms.from_wide(**WIDE)) == 0
    table = admissions(3, 20, survivors=100)
    with warned(r"\(id 0, 1, 2\): 'ward' ties with absorption.*composite='ward'\.$"):
        assert icu_deaths(table.ms.from_wide(**WIDE)) == 0
    assert icu_deaths(table.ms.from_wide(**WIDE, composite="ward")) == 3


def test_a_counted_row_is_as_many_ties_as_it_stands_for():
    assert (
        len(admissions(1, 2).with_columns(n=pl.Series([1, 9])).ms.from_wide(**WIDE, count="n"))
        == 20
    )
    with warned("composite="):
        admissions(1, 10).with_columns(n=pl.Series([2] + [1] * 9)).ms.from_wide(**WIDE, count="n")


def test_the_advice_keeps_the_states_that_are_composite_already():
    options = WIDE | {"states": {"step-down": "icu_out"} | STATES}
    with warned(r"composite=\['step-down', 'ward'\]"):
        admissions(2, 3).ms.from_wide(**options, composite="step-down")
    assert (
        icu_deaths(admissions(2, 3).ms.from_wide(**options, composite=["step-down", "ward"])) == 2
    )


@pytest.mark.parametrize("tied", [5, 6])
def test_the_share_is_that_of_all_partitions(tied):
    parts = polars_ms.partitioned([admissions(tied, 50)[:10], admissions(tied, 50)[10:]])
    with warned(f"{tied} subjects.*composite=") if tied > 5 else nullcontext():
        assert len(parts.from_wide(**WIDE).collect()) == 100


def test_a_log_is_warned_of_unless_its_other_moves_tie_too():
    log, options = as_log(admissions(6, 20, survivors=20)), {"absorbing": ["dead", "home"]}
    for source in (log.lazy().ms, polars_ms.partitioned(cut(log))):
        with warned("In 6 of the 20 entries to 'dead', 'ward' ties with absorption.*remove them"):
            source.from_events(**options).collect()
    mended = log.filter((pl.col("state") != "ward") | (pl.col("id") >= 6))
    assert icu_deaths(mended.ms.from_events(**options)) == 6
    coarse = log.with_columns(pl.col("time") // pl.when(pl.col("id") >= 35).then(3).otherwise(1))
    assert icu_deaths(coarse.ms.from_events(**options)) == 0


def test_a_row_of_no_length_is_taken_at_its_word_with_a_warning():
    rows = [(id, *row) for id in range(9) for row in [("ward", 0, 2), ("ICU", 2, 2)]]
    table = pl.DataFrame(rows, ["id", "state", "start", "stop"], orient="row")
    for source in (table.lazy().ms, polars_ms.partitioned([table[:8], table[8:]])):
        with warned("In 9 of the 9 entries to 'dead', 'ICU' ties with absorption"):
            assert icu_deaths(source.from_intervals(then="dead").collect().ms.from_stays()) == 9


def test_a_state_that_all_pass_through_at_once_does_not_hide_tied_deaths():
    table = admissions(20, 40, survivors=60)
    arrivals = table.select("id", time=0, state=pl.lit("emergency"))
    log = pl.concat([arrivals, as_log(table)], how="vertical_relaxed")
    with warned("In 20 of the 40 entries to 'dead', 'ward' ties with absorption"):
        log.ms.from_events(absorbing=["dead", "home"])


def test_a_tie_that_rounding_error_has_broken_is_still_a_tie():
    table = admissions(10, 20, survivors=20).with_columns(
        icu_out=0.3, out=pl.when(pl.col("out") == 2).then(0.1 + 0.2).otherwise(5)
    )
    with warned("In 10 of the 20 entries to 'dead', 'ward' ties with absorption"):
        as_log(table).ms.from_events(absorbing=["dead", "home"])
    with warned("'ward' ties with absorption"):
        table.ms.from_wide(**WIDE)
    assert icu_deaths(table.ms.from_wide(**WIDE, composite="ward")) == 10
    rows = [(id, *row) for id in range(9) for row in [("ward", 0.0, 0.3), ("ICU", 0.3, 0.1 + 0.2)]]
    table = pl.DataFrame(rows, ["id", "state", "start", "stop"], orient="row")
    with warned("In 9 of the 9 entries to 'dead', 'ICU' ties with absorption"):
        table.ms.from_intervals(then="dead")


def test_a_death_that_the_tolerance_moves_up_ties_with_the_time_out():
    table = admissions(10, 20, survivors=20).with_columns(icu_out=2.6)
    with pytest.warns(polars_ms.EstimateWarning) as caught:
        assert icu_deaths(table.ms.from_wide(**WIDE, tolerance=1)) == 0
    assert any("'ward' ties with absorption" in str(item.message) for item in caught)
    with warned("moved up"):
        stays = table.ms.from_wide(**WIDE, tolerance=1, composite="ward")
    assert stays.filter(from_state="ICU", to_state="dead")["stop"].to_list() == [2.6] * 10


@pytest.mark.parametrize("in_the_icu", [True, False])
def test_deaths_that_tie_far_more_often_than_other_moves_are_found_in_calendar_dates(in_the_icu):
    """Stays of two and three days, so that about a fifth of them begin and end on one date."""
    rng, n = np.random.default_rng(0), 2000
    left, died = rng.random(n) + rng.exponential(2, n), rng.random(n) < 0.15
    out = left + rng.exponential(3, n) * ~(in_the_icu & died & (rng.random(n) < 0.7))
    table = pl.DataFrame({"id": range(n), "icu_out": left // 1, "out": out // 1, "died": died})
    with warned("'ward' ties with absorption") if in_the_icu else nullcontext():
        assert icu_deaths(as_log(table).ms.from_events(absorbing=["dead", "home"])) == 0


def test_times_of_two_precisions_tie_in_either_direction():
    times = np.random.default_rng(0).exponential(3, 50)
    table = pl.DataFrame({"id": range(50), "icu_out": times.astype("f4"), "out": times})
    stays = table.with_columns(died=True).ms.from_wide(**WIDE, composite="ward")
    assert icu_deaths(stays) == len(stays) == 50


def test_priority_settles_endings_that_tie_but_for_rounding_error():
    table = pl.DataFrame({"id": [1], "home": 0.3, "dead": 0.1 + 0.2})
    states = {"home": "home", "dead": "dead"}
    stays = table.ms.from_wide(initial="ICU", states=states, absorbing=[*states], priority="dead")
    assert stays["to_state"].to_list() == ["dead"]


def test_a_death_just_after_the_time_out_is_kept_on_the_ward_with_a_warning():
    table = admissions(10, 20, survivors=20).with_columns(icu_out=1.99)
    with warned("10 subjects.*'ward' comes just before absorption"):
        assert icu_deaths(table.ms.from_wide(**WIDE, composite="ward", tolerance=0.1)) == 0
    assert icu_deaths(table.ms.from_wide(**WIDE, composite="ward", tolerance=0.001)) == 0
