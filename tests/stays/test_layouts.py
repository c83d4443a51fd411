"""From users' layouts to stays, and back."""

import polars as pl
import pytest
from small_studies import STUDY, as_log, log
from support import shuffled, stays

from polars_ms import DataError

COLUMNS = ["id", "from_state", "to_state", "start", "stop"]


@pytest.mark.filterwarnings("ignore:.*ties with absorption")
def test_one_study_in_four_layouts_gives_the_same_stays():
    wide = pl.DataFrame(
        {
            "ID": [1, 2, 3, 4, 5],
            "ill": [2, None, None, 1, 3],
            "seen": [5, 3, 4, 6, 3],
            "died": [1, 1, 0, 0, 1],
        }
    )
    etm = STUDY.select(
        "id",
        pl.col("from_state").alias("from"),
        to=pl.col("to_state").fill_null("cens"),
        time="stop",
    )
    layouts = [
        wide.lazy().ms.from_wide(
            initial="well", states={"dead": ("seen", "died"), "ill": "ill"}, absorbing="dead"
        ),
        as_log(STUDY).lazy().ms.from_events(absorbing="dead", censored="lost"),
        shuffled(STUDY.ms.to_msdata()).lazy().ms.from_msdata(states=["ill", "well", "dead"]),
        shuffled(etm).lazy().ms.from_stays(censored="cens"),
    ]
    for layout in layouts:
        assert sorted(layout.collect().rows(), key=str) == sorted(STUDY.rows(), key=str)
        assert (
            layout.ms.waiting_time_cdf(times=2).collect().equals(STUDY.ms.waiting_time_cdf(times=2))
        )


def test_survivals_layout_needs_only_the_initial_state():
    table = STUDY.select(
        "id", tstart="start", tstop="stop", event=pl.col("to_state").fill_null("censor")
    )
    assert table.ms.from_stays(initial="well", censored="censor").equals(STUDY)


def test_other_columns_are_carried_and_clashing_names_kept():
    table = STUDY.rename({"stop": "left"}).with_columns(stop=pl.lit("bus"), time=1)
    assert table.ms.from_stays(stop="left").columns == [*COLUMNS, "stop_input", "time"]


def test_column_names_match_despite_case_unless_two_fit():
    table = log((1, 0, "a")).rename({"time": " Time "})
    assert table.ms.from_events(end=2)["stop"].item() == 2
    with pytest.raises(ValueError, match="could be"):
        table.with_columns(TIME=1).ms.from_events(end=2)


def test_empty_layouts_give_empty_stays():
    empties = [
        STUDY.clear().ms.from_stays(),
        STUDY.clear().drop("start").ms.from_stays(start=None),
        as_log(STUDY).clear().ms.from_events(),
        STUDY.clear().ms.to_msdata().ms.from_msdata(),
        STUDY.select("id", "stop").clear().ms.from_wide(initial="a", states={"b": "stop"}),
    ]
    assert [(len(table), table.columns) for table in empties] == [(0, COLUMNS)] * 5


def test_a_censoring_code_that_nearly_matches_is_not_ignored():
    table = pl.DataFrame({"id": [1, 2], "time": [1, 2], "event": [True, False]})
    assert table.ms.from_stays(initial="a", censored=0)["to_state"].to_list() == [True, None]
    with pytest.raises(DataError, match="'lost', 'Lost'"):
        stays((1, "a", "Lost", 0, 1)).ms.from_stays(censored="lost")


def test_blank_ids_are_refused():
    with pytest.raises(DataError, match="null or blank"):
        log(("", 0, "a"), ("", 1, "b")).ms.from_events(end=2)
    assert stays((" ", "a", "b", 0, 1)).ms.check()["problem"].to_list() == ["null_id"]


def test_decimal_states_are_named_as_integers():
    table = stays((1, 1, 2, 0, 1)).with_columns(
        pl.col("from_state", "to_state").cast(pl.Decimal(5, 1))
    )
    assert table.ms.transition_counts().rows() == [("1", "2", 1)]
