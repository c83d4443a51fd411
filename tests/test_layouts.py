"""From users' layouts to stays, and back."""

import datetime as dt

import polars as pl
import pytest
from hypothesis import given
from literal import frame
from polars.testing import assert_frame_equal
from support import close, cohorts, quiet, shuffled, stays, study_file

import polars_ms
from polars_ms import DataError, EstimateWarning

COLUMNS = ["id", "from_state", "to_state", "start", "stop"]
STUDY = stays(
    (1, "well", "ill", 0, 2),
    (1, "ill", "dead", 2, 5),
    (2, "well", "dead", 0, 3),
    (3, "well", None, 0, 4),
    (4, "well", "ill", 0, 1),
    (4, "ill", None, 1, 6),
    (5, "well", "ill", 0, 3),
    (5, "ill", "dead", 3, 3),
)


def log(*rows, **columns):
    return pl.DataFrame(rows, ["id", "time", "state"], orient="row").with_columns(
        pl.Series(k, v) for k, v in columns.items()
    )


def as_log(table):
    opening = (
        table.group_by("id", maintain_order=True)
        .first()
        .select("id", time="start", state="from_state")
    )
    last = pl.col("id") != pl.col("id").shift(-1, fill_value=-1)
    closing = table.select(
        "id",
        time="stop",
        state=pl.coalesce("to_state", pl.when(last).then(pl.lit("lost")), "from_state"),
    )
    return pl.concat([opening, closing]).sort("time", maintain_order=True)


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


@quiet
@given(cohorts(late=True))
def test_any_history_survives_the_trip_through_a_log(subjects):
    table = frame(subjects)
    back = as_log(table).ms.from_events(
        absorbing=["d", "e"], censored="lost", end=pl.col("time").max().over("id")
    )
    if set(back["from_state"]) == set(table["from_state"]):
        assert_frame_equal(back.ms.risk_sets(), table.ms.risk_sets())
    assert back["to_state"].count() == table["to_state"].count()


def test_survivals_layout_needs_only_the_initial_state():
    table = STUDY.select(
        "id", tstart="start", tstop="stop", event=pl.col("to_state").fill_null("censor")
    )
    assert table.ms.from_stays(initial="well", censored="censor").equals(STUDY)


def test_other_columns_are_carried_and_clashing_names_kept():
    table = STUDY.rename({"stop": "left"}).with_columns(stop=pl.lit("bus"), time=1)
    assert table.ms.from_stays(stop="left").columns == [*COLUMNS, "stop_input", "time"]


@pytest.mark.parametrize(
    ("unit", "expected"),
    [("s", 129_600), ("m", 2160), ("h", 36), ("d", 1.5), ("w", 1.5 / 7), ("y", 1.5 / 365.25)],
)
def test_dates_datetimes_and_durations_become_the_unit(unit, expected):
    dated = stays((1, "a", "b", dt.date(2020, 2, 28), dt.datetime(2020, 2, 29, 12)))
    lasting = stays((1, "a", "b", dt.timedelta(0), dt.timedelta(hours=36)))
    for table in (dated, lasting):
        close(table.ms.from_stays(unit=unit).select("start", "stop"), [0, expected])


def test_origin_is_a_column_an_expression_or_a_value():
    table = stays(
        (1, "a", "b", dt.date(2020, 1, 11), dt.date(2020, 1, 21)), born=[dt.date(2020, 1, 1)]
    )
    for origin in ("born", pl.col("born"), dt.date(2020, 1, 1), "2020-01-01"):
        assert table.ms.from_stays(origin=origin).select("start", "stop").row(0) == (10, 20)
    assert stays((1, "a", "b", 5, 7)).ms.from_stays(origin=4).select("start", "stop").row(0) == (
        1,
        3,
    )
    with pytest.raises(DataError, match="Give origin="):
        table.drop("start").ms.from_stays(start=None)
    with pytest.raises(DataError, match="all times dates"):
        table.ms.from_stays(origin=3)


def test_a_change_of_clocks_gives_elapsed_time():
    night = log((1, dt.datetime(2021, 3, 27, 12), "ICU"), (1, dt.datetime(2021, 3, 28, 12), "home"))
    zoned = night.with_columns(pl.col("time").dt.replace_time_zone("Europe/Berlin"))
    assert zoned.ms.from_events(absorbing="home", unit="h")["stop"].item() == 23
    assert (
        zoned.head(1).ms.from_events(end=dt.datetime(2021, 3, 28, 12), unit="h")["stop"].item()
        == 23
    )


def test_a_repeated_state_is_one_visit_whose_covariates_may_change():
    table = log((1, 0, "ward"), (1, 2, "ward"), (1, 5, "home"), dose=[10, 20, 0]).ms.from_events(
        absorbing="home"
    )
    assert table.rows() == [(1, "ward", None, 0, 2, 10), (1, "ward", "home", 2, 5, 20)]
    assert table.ms.risk_sets().rows() == [("ward", 5, 1, 1, 0)]


def test_events_at_one_timestamp_keep_the_logs_order():
    table = log((1, 3, "z"), (2, 0, "a"), (1, 3, "b"), (1, 0, "a")).ms.from_events(end=4)
    assert table.filter(id=1)["from_state"].to_list() == ["a", "z", "b"]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, 0, "a"), (1, 2, "b")], {}, r"\(id 1\).*Give end="),
        ([(1, 0, "a"), (1, 5, "b")], {"end": 3}, "after the end of follow-up"),
        ([(1, 0, "a"), (1, None, "b")], {"end": 3}, "Give every event a time"),
        ([(1, 0, "a"), (1, 1, " ")], {"end": 3}, "null or blank"),
        ([(1, 0, "a"), (None, 1, "b")], {"end": 3}, "id is null"),
        ([(1, 0, "a"), (1, 1, "Dead")], {"end": 3, "absorbing": "dead"}, "'dead', 'Dead'"),
    ],
)
def test_faulty_logs_are_refused_whatever_is_selected_later(rows, options, message):
    with pytest.raises(DataError, match=message):
        log(*rows).lazy().ms.from_events(**options).select("id").collect()


def test_events_after_absorption_are_left_out_with_a_warning():
    with pytest.warns(EstimateWarning, match=r"1 row of 1 subject \(id 1\).*after absorption"):
        assert log((1, 0, "a"), (1, 1, "dead"), (1, 2, "a")).ms.from_events(
            absorbing="dead"
        ).rows() == [(1, "a", "dead", 0, 1)]
    wide = pl.DataFrame({"id": [1, 2], "x": [9, 1], "y": [None, 2], "dead": [4, 3]})
    with pytest.warns(EstimateWarning, match=r"\(id 1\).*after absorption"):
        table = wide.ms.from_wide(
            initial="a", states={k: k for k in ("x", "y", "dead")}, absorbing="dead"
        )
    assert table["to_state"].to_list() == ["dead", "x", "y", "dead"]


def test_groups_may_reuse_ids_in_a_log():
    table = log((1, 0, "a"), (1, 0, "a"), (1, 2, "b"), (1, 3, "b"), site=["n", "s", "n", "s"])
    assert table.ms.from_events(absorbing="b", by="site").select("site", "stop").rows() == [
        ("n", 2),
        ("s", 3),
    ]


def test_paths_turn_the_graph_into_a_tree():
    wide = pl.DataFrame({"id": [1, 2, 3], "x": [1, 2, 1], "y": [2, 1, 1]})
    table = wide.ms.from_wide(initial="0", states={"y": "y", "x": "x"}, end=5, paths=True)
    assert table.filter(stop=5)["from_state"].to_list() == ["0 > x > y", "0 > y > x", "0 > y > x"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": [1, 1], "t": [1, 2], "d": [0, 1]}, "one row a subject"),
        ({"id": [1, 2], "t": [1, 2], "d": [1, 2]}, r"\(id 2\): The status 'd'"),
        ({"id": [1, 2], "t": [1, None], "d": [1, 1]}, "has no time"),
        ({"id": [1, 2], "t": [1, -2], "d": [1, 1]}, "before the origin"),
    ],
)
def test_faulty_wide_tables_are_refused(columns, message):
    with pytest.raises(DataError, match=message):
        pl.DataFrame(columns).ms.from_wide(initial="a", states={"b": ("t", "d")}, absorbing="b")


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


def entries(table):
    return dict(table["to_state"].drop_nulls().value_counts().rows())


def test_every_myeloid_event_is_accounted_for():
    wide = polars_ms.datasets.myeloid()
    events = {"response": "crtime", "transplant": "txtime", "relapse": "rltime"}
    table = wide.ms.from_wide(
        initial="entry", states=events | {"death": ("futime", "death")}, absorbing="death"
    )
    assert entries(table) == {state: wide[column].count() for state, column in events.items()} | {
        "death": wide["death"].sum()
    }
    assert table.ms.check().is_empty()
    assert (table["stop"] - table["start"]).sum() == wide["futime"].sum()


def test_every_ebmt_event_is_accounted_for():
    wide, names = (
        polars_ms.read(study_file("ebmt4_wide.csv")).collect(),
        ["rec", "ae", "rel", "srv"],
    )
    table = wide.ms.from_wide(
        initial="tx", states={name: (name, f"{name}.s") for name in names}, absorbing="srv"
    )
    assert entries(table) == {name: wide[f"{name}.s"].sum() for name in names}
    assert table.ms.check().is_empty()


def test_the_cirrhosis_trial_comes_from_mstate_and_goes_back():
    long, expected = (pl.read_csv(study_file(f"prothr_{name}.csv")) for name in ("msdata", "stays"))
    table = long.ms.from_msdata(states=["Normal", "Low", "Death"])
    assert_frame_equal(
        table.select(expected.columns).cast(expected.schema), expected, check_row_order=False
    )
    assert_frame_equal(
        table.ms.to_msdata().select(long.columns), long, check_dtypes=False, check_row_order=False
    )


def test_msdata_has_a_row_for_each_possible_move():
    long = STUDY.filter(pl.col("id") < 3).ms.to_msdata(states=["well", "ill", "dead"])
    assert long.select("id", "from", "to", "trans", "time", "status").rows() == [
        (1, 1, 2, 1, 2, 1),
        (1, 1, 3, 2, 2, 0),
        (1, 2, 3, 3, 3, 1),
        (2, 1, 2, 1, 3, 0),
        (2, 1, 3, 2, 3, 1),
    ]
    with pytest.raises(DataError, match="id 1"):
        long.with_columns(status=1).ms.from_msdata()


def test_a_death_after_the_end_of_follow_up_draws_a_warning():
    wide = pl.DataFrame({"id": [1, 2, 3], "dead": [2, 8, None]})
    with pytest.warns(EstimateWarning, match=r"\(id 2\): An absorbing event is after end="):
        wide.ms.from_wide(initial="a", states={"dead": "dead"}, absorbing="dead", end=5)
    with pytest.warns(EstimateWarning, match="after end="):
        log((1, 0, "a"), (1, 8, "dead")).ms.from_events(absorbing="dead", end=5)


def test_a_censoring_code_that_nearly_matches_is_not_ignored():
    table = pl.DataFrame({"id": [1, 2], "time": [1, 2], "event": [True, False]})
    assert table.ms.from_stays(initial="a", censored=0)["to_state"].to_list() == [True, None]
    with pytest.raises(DataError, match="'lost', 'Lost'"):
        stays((1, "a", "Lost", 0, 1)).ms.from_stays(censored="lost")


def test_blank_ids_are_refused():
    with pytest.raises(DataError, match="null or blank"):
        log(("", 0, "a"), ("", 1, "b")).ms.from_events(end=2)
    assert stays((" ", "a", "b", 0, 1)).ms.check()["problem"].to_list() == ["null_id"]


def test_an_initial_state_does_not_silently_replace_a_column():
    with pytest.raises(ValueError, match="leave out initial="):
        STUDY.ms.from_stays(initial="well")
    with pytest.warns(EstimateWarning, match=r"use pl\.col"):
        pl.DataFrame({"id": 1, "s0": "a", "t": 1}).ms.from_wide(
            initial="s0", states={"b": "t"}, end=2
        )


def test_a_time_in_a_repeated_hour_needs_its_own_zone():
    zoned = log((1, dt.datetime(2024, 10, 26), "a")).with_columns(
        pl.col("time").dt.replace_time_zone("Europe/London")
    )
    with pytest.raises(DataError, match="change of clocks"):
        zoned.ms.from_events(end=dt.datetime(2024, 10, 27, 1, 30))


def test_decimal_states_are_named_as_integers():
    table = stays((1, 1, 2, 0, 1)).with_columns(
        pl.col("from_state", "to_state").cast(pl.Decimal(5, 1))
    )
    assert table.ms.transition_counts().rows() == [("1", "2", 1)]


def test_a_forgotten_absorbing_state_draws_a_warning():
    log = pl.DataFrame(
        [(i, t, s) for i in range(6) for t, s in ((0, "ward"), (1 + i, "dead"))],
        ["id", "time", "state"],
        orient="row",
    )
    with pytest.warns(EstimateWarning, match="Nobody ever leaves 'dead'.*absorbing="):
        assert len(log.ms.from_events(end=10)) == 12
