from collections import defaultdict
from functools import partial

import literal
import literal_cox
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from methods import cohort
from polars.testing import assert_frame_equal
from support import close, cohorts, quiet, random_subjects, refused, stays, strict, warned

from polars_ms import Censoring, simulate
from polars_ms.estimators.cox.prediction import patients
from polars_ms.kernels.cox.prediction import interpolation, markov

pytestmark = quiet
DATA = cohort(n=300).with_columns(kind=pl.format("k{}", pl.col("id") % 3))
NEW = pl.DataFrame({"id": [2, 1], "x": [0.5, 2.0], "kind": ["k1", "k0"], "stratum": [0, 1]})
clocks = pytest.mark.parametrize("clock", ["calendar", "waiting"])


def by_time(table, column="estimate"):
    """(times, states), for one patient."""
    return table[column].to_numpy().reshape(table["state"].n_unique(), -1).T


def hazards_of(model, x):
    ratios = {
        (a, b): r or 1
        for a, b, r in model.hazard_ratios()["from_state", "to_state", "estimate"].rows()
    }
    return {
        move: dict(
            zip(own["time"], np.diff(own["estimate"], prepend=0) * ratios[move] ** x, strict=True)
        )
        for move, own in model.baseline().group_by("from_state", "to_state")
    }


@given(cohorts())
def test_without_covariates_the_prediction_is_state_occupation(subjects):
    data = literal.frame([s for s in subjects if s.rows[0].state == "a"])
    if data.is_empty():
        return
    times = np.arange(int(data["stop"].max()) + 3)
    found = data.ms.cox([], ties="breslow", weights="w").predict(NEW.head(1), times=times)
    expected = data.ms.state_occupation(times=times, weights="w")
    close(found["estimate"], expected["estimate"])


def test_without_covariates_one_visit_is_its_waiting_time_incidence():
    data = simulate.correlated_waits(300)
    found = data.ms.cox([], clock="waiting").predict(NEW.head(1), given=1, times=[0.5, 2, 100])
    expected = data.ms.waiting_time_cdf(1, censoring=None, times=[0.5, 2, 100])
    close(found.filter(state="3")["estimate"], expected["estimate"])


@pytest.mark.parametrize("x", [0.5, -25])  # The second has hazards that are scaled down.
@pytest.mark.parametrize(("clock", "now"), [("calendar", 2), ("waiting", 0), ("waiting", 1.5)])
def test_chances_and_lengths_of_stay_equal_the_literal_ones(clock, now, x):
    model, new = DATA.ms.cox("x", clock=clock, ties="breslow"), pl.DataFrame({"id": [1], "x": [x]})
    follow = literal_cox.markov if clock == "calendar" else literal_cox.semi_markov
    expected = follow(list(model.states), hazards_of(model, x), "b", now, 11)
    where = {"given": "b", "s": now, "waited": now}
    times = np.maximum(np.arange(int(now), 12), now)
    close(by_time(model.predict(new, times=times, **where)), expected)
    close(
        by_time(model.predict(new, times=[4.5, 9], **where)), expected[[4 - int(now), 9 - int(now)]]
    )
    days = model.length_of_stay(new, tau=11.25, **where)["estimate"]
    close(days, np.diff(times, append=11.25) @ expected, 1e-9)


@pytest.mark.parametrize(
    ("clock", "now", "x"),
    [("calendar", 1, 2.5), ("calendar", 1, 9), ("waiting", 0, 9), ("waiting", 1, 2.5)],
)
def test_errors_are_those_of_nudging_every_count_and_coefficient(clock, now, x):
    subjects = random_subjects(5, 70, instants=clock == "waiting")
    study = literal.Study([literal.Subject(s.rows) for s in subjects])
    model = literal.frame(subjects).ms.cox("x", clock=clock, ties="breslow", variance="model")
    ratios = (
        model.hazard_ratios()
        .fill_null(pl.lit(0))
        .rows_by_key(["from_state", "to_state"], named=True, unique=True)
    )
    sets = {move: literal_cox.risk_sets(study, move, clock) for move in ratios}
    betas = {move: np.log(row["estimate"] or 1) for move, row in ratios.items()}
    follow = literal_cox.markov if clock == "calendar" else literal_cox.semi_markov

    def hazards(move, change=0):
        beta = betas[move] + change
        return {
            t: d / risk * np.exp(beta * x)
            for t, (d, risk) in literal_cox.jumps(sets[move], beta).items()
        }

    fitted, step = {move: hazards(move) for move in sets}, 1e-7

    leaving = defaultdict(float)
    for (source, _), own in sets.items():
        for t, (_, _, moves) in own:
            leaving[source, t] += moves.mean()

    def outputs(changed):
        """Where all at risk left, each exit gives back its hazard's share of the nudge."""
        nudged = {move: dict(own) for move, own in (fitted | changed).items()}
        for (source, t), share in leaving.items():
            exits = [move for move in fitted if move[0] == source and t in fitted[move]]
            if share > 1 - 1e-9 and sum(fitted[move][t] for move in exits) <= 1:
                nudge = sum(nudged[move][t] - fitted[move][t] for move in exits)
                for move in exits:
                    nudged[move][t] -= nudge * fitted[move][t]
        path = follow(list(model.states), nudged, "a", now, 8)
        return np.vstack([path, path[:-1].sum(axis=0)])

    base, variance = outputs({}), 0
    for move, own in fitted.items():
        variance += ((outputs({move: hazards(move, step)}) - base) / step * ratios[move]["se"]) ** 2
        for t, (d, _) in literal_cox.jumps(sets[move], 0).items():
            variance += ((outputs({move: own | {t: own[t] * (1 + step)}}) - base) / step) ** 2 / d
    new, where = (
        pl.DataFrame({"id": [1], "x": [x]}),
        {"given": "a", "s": now, "waited": now, "variance": "model"},
    )
    se = np.sqrt(variance)
    close(by_time(model.predict(new, times=range(now, 9), **where), "se"), se[:-1], 1e-5)
    close(by_time(model.predict(new, times=[3, 8], **where), "se"), se[[3 - now, 8 - now]], 1e-5)
    close(model.length_of_stay(new, tau=8, **where)["se"], se[-1], 1e-5)


def test_off_a_lattice_the_waiting_clock_agrees_with_simulated_paths():
    model = simulate.proportional_hazards(3000, covariates=1, shape=1.5, days=False).ms.cox(
        "x1", clock="waiting"
    )
    hazards, states, rng, n = (
        hazards_of(model, 1),
        list(model.states),
        np.random.default_rng(0),
        400_000,
    )
    state, entry, waited, spent = (
        np.full(n, states.index("ICU")),
        np.full(n, -40.0),
        40.0,
        np.zeros(5),
    )
    moving = np.ones(n, bool)
    while moving.any():
        before = state.copy()
        for source in {a for a, _ in hazards}:
            exits = sorted(
                (w, states.index(b), h)
                for (a, b), own in hazards.items()
                if a == source
                for w, h in own.items()
                if w > waited
            )
            wait, to, hazard = np.array([*exits, (np.inf, 0, 1)]).T
            who = np.flatnonzero(moving & (before == states.index(source)))
            drawn = np.searchsorted(1 - np.cumprod(1 - hazard.clip(max=1)), rng.random(len(who)))
            stop = entry[who] + wait[drawn]
            spent[states.index(source)] += (stop.clip(max=900) - entry[who].clip(min=0)).sum()
            state[who], entry[who] = np.where(stop <= 900, to[drawn], state[who]), stop
        moving, waited = (entry <= 900) & (state != states.index("dead")), 0.0
    spent[states.index("dead")] = 900 * n - spent.sum()
    new, where = pl.DataFrame({"id": [1], "x1": [1]}), {"given": "ICU", "s": 100, "waited": 40}
    close(model.predict(new, times=1000, **where)["estimate"], np.bincount(state) / n, 0.0025)
    close(model.length_of_stay(new, tau=1000, **where)["estimate"] / 900, spent / n / 900, 0.0025)


def test_a_fine_grid_is_near_the_exact_lattice():
    data = simulate.proportional_hazards(1000)
    # A tiny stretch of some subjects' times takes them off the lattice, and breaks ties.
    stretched = data.with_columns(pl.col("start", "stop") * (1 + pl.col("id") * np.pi * 1e-9))
    new, where = data.head(1), {"given": "ward", "s": 20.5, "waited": 10.5, "times": [200.5, 900.5]}
    tables = (
        own.ms.cox("x2", clock="waiting").predict(new, variance="model", **where)
        for own in (data, stretched)
    )
    close(*(table.select("estimate", "se") for table in tables), 0.002)


@clocks
def test_each_row_is_predicted_on_its_own(clock, monkeypatch):
    model = DATA.ms.cox(["x", "kind"], clock=clock, strata="stratum")
    new = DATA.filter(pl.col("start") < 5).unique("id", keep="last", maintain_order=True).head(8)
    where = {
        "times": [3, 5, 8],
        "given": pl.col("from_state"),
        "s": "start",
        "waited": pl.col("x") / 2,
        "variance": "model",
    }
    together = model.predict(new.reverse(), **where)
    assert_frame_equal(
        together,
        pl.concat(model.predict(row, **where) for row in new.iter_slices(1)),
        abs_tol=1e-10,
    )
    monkeypatch.setattr(patients, "_BATCH_ROWS", 40)
    assert_frame_equal(model.predict(new.lazy(), **where).collect(), together, abs_tol=1e-10)
    known = together.drop_nulls()
    close(
        known.group_by("id", "time").agg(pl.sum("estimate"))["estimate"] - 1,
        np.zeros(len(known) // 5),
    )
    assert (np.diff(known["lower", "estimate", "upper"], axis=1, prepend=0, append=1) >= 0).all()


@clocks
@pytest.mark.parametrize(("ties", "boxes"), [("breslow", 4), ("efron", 6)])
def test_the_fast_path_for_many_patients_gives_the_direct_answers(clock, ties, boxes, monkeypatch):
    data = simulate.proportional_hazards(3000).with_columns((pl.col("start", "stop") / 30).ceil())
    model, new = (
        data.ms.cox(["x1", "x2"], clock=clock, ties=ties),
        data.unique("id").sort("id").head(600),
    )
    kinked = new.with_columns(pl.col("x2") * 3 + 12)
    evaluated, evaluate = [], interpolation._Box.evaluate
    monkeypatch.setattr(
        interpolation._Box, "evaluate", lambda *a: evaluated.append(1) or evaluate(*a)
    )

    for ask, scale in (
        (partial(model.predict, new, times=[3, 12]), 1),
        (partial(model.length_of_stay, new, tau=12), 12),
        (partial(model.predict, kinked, times=12), 1),
    ):
        close(ask()["estimate"], ask(exact=True)["estimate"], 1e-6 * scale)
    assert len(evaluated) == boxes  # Both levels of x1, unless Breslow's rule makes a kink.


def test_long_histories_are_taken_in_windows(monkeypatch):
    model = DATA.ms.cox("x")
    where = {"given": "a", "s": 1}
    expected = [model.predict(NEW, variance=v, **where) for v in ("model", "aalen")]
    monkeypatch.setattr(markov, "WINDOW_CELLS", 100)
    for variance, table in zip(("model", "aalen"), expected, strict=True):
        assert_frame_equal(model.predict(NEW, variance=variance, **where), table)
    few = model.predict(NEW, variance="model", times=[2, 7], **where)
    assert_frame_equal(few, expected[0].filter(pl.col("time").is_in([2.0, 7.0])))


def test_without_covariates_aalen_is_the_form_of_transition_probability():
    where = {"given": "a", "s": 1, "times": [3, 8], "variance": "aalen"}
    expected = DATA.ms.transition_probability(method="markov", **where)
    close(DATA.ms.cox([]).predict(NEW.head(1), **where)["se"], expected["se"])


def test_a_lazy_frame_is_read_when_collected_and_streams(monkeypatch, tmp_path):
    model, reads = DATA.ms.cox("x"), []
    source = NEW.lazy().map_batches(
        lambda rows: reads.append(1) or rows, schema=NEW.schema, projection_pushdown=False
    )
    plan, expected = (
        model.predict(source, times=[2, 4], given="a"),
        model.predict(NEW, times=[2, 4], given="a"),
    )
    assert (
        plan.collect_schema()
        == expected.schema
        == model.predict(NEW.clear(), times=2, given="a").schema
    )
    assert not reads
    monkeypatch.setattr(patients, "_BATCH_ROWS", 1)
    for query in (
        lambda f: f.filter(state="d").select("estimate"),
        lambda f: f.head(13),
        lambda f: f.head(13).filter(time=2),
        lambda f: f.filter(time=2).head(7),
        lambda f: f.select(pl.len()),
    ):
        assert_frame_equal(query(plan).collect(), query(expected))
    plan.sink_parquet(tmp_path / "out.parquet")
    assert_frame_equal(pl.read_parquet(tmp_path / "out.parquet"), expected)
    assert_frame_equal(model.predict(NEW.to_pandas(), times=[2, 4], given="a"), expected)


@clocks
def test_before_now_and_past_follow_up_the_answer_is_null_unless_nothing_is_left(clock):
    rows = [(1, "a", "b", 0, 1), (1, "b", "d", 1, 3), (2, "a", "d", 0, 2), (3, "a", None, 0, 4)]
    model, new = stays(*rows).ms.cox([], clock=clock), NEW.head(1)
    found = model.predict(new, times=[0.2, 4, 4.5, np.inf], s=0.5, waited=0.5).filter(state="a")
    close(found["estimate"], [np.nan, 1 / 3, np.nan, np.nan])
    close(model.predict(new, times=[50, np.inf], given="b").filter(state="d")["estimate"], [1, 1])
    close(
        model.length_of_stay(new, tau=50, given="b", s=1, variance="model")["estimate"], [0, 2, 47]
    )
    close(model.length_of_stay(new, tau=50, given="d")["estimate"], [0, 0, 50])
    with warned("tau=50 is past follow-up for 1 subject"):
        assert model.length_of_stay(new, tau=50)["estimate"].null_count() == 3


@clocks
def test_without_events_or_after_a_huge_wait_nobody_moves(clock):
    model = stays((1, "a", None, 0, 3), (2, "a", None, 0, 4)).ms.cox([], clock=clock)
    found = model.predict(NEW.head(1), times=[2, 9], variance="model")
    close(found["estimate", "se"], [1, 0, np.nan, np.nan])
    found = DATA.ms.cox("x", clock=clock).predict(NEW, times=3, given="a", waited=1e30)
    assert found["estimate"].is_null().all() == (clock == "waiting")


def test_visits_that_outlast_all_in_the_fit_draw_a_warning():
    rows = [(1, "a", "b", 0, 1), (1, "b", None, 1, 2), (2, "a", "d", 0, 2), (3, "a", None, 0, 9)]
    model = stays(*rows).ms.cox([], clock="waiting")
    with warned("visit that is longer than any in the fit"):
        close(model.predict(NEW.head(1), times=5)["estimate"], [1 / 3] * 3)
    assert model.predict(NEW.head(1), times=5, given="b")["estimate"].null_count() == 3


@strict
def test_doubtful_models_warn_when_they_predict():
    data = simulate.proportional_hazards(2000).with_columns(w=2)
    new = data.head(1)
    data.ms.cox("x1", weights="w").predict(new, times=100)
    with warned("baseline's part is model-based"):
        data.ms.cox("x1", weights="w").predict(new, times=100, variance="model")
    weighted = data.head(500).ms.cox([], clock="waiting", censoring=Censoring(max_weight=2))
    with warned("Predictions across visits"):
        weighted.predict(new, times=100)
    with warned("null for 'z'"):
        model = data.with_columns(z=pl.col("x2") * (pl.col("from_state") != "ICU")).ms.cox("z")
    with warned("left out 'z' in 'ICU' > 'dead'"):
        model.predict(new.with_columns(z=1), times=100)


def test_history_terms_predict_within_the_present_visit_only():
    data = simulate.correlated_waits(400)
    model = data.ms.cox({(1, 3): "entry_time"}, clock="waiting")
    same = data.with_columns(began="start").ms.cox({(1, 3): "began"}, clock="waiting")
    where = {"given": 1, "s": 3, "waited": 1, "times": 5}
    assert_frame_equal(
        model.predict(NEW, **where), same.predict(NEW.with_columns(began=2), **where)
    )
    with refused("'entry_time', which is not known for the visits after one to '0'"):
        model.predict(NEW, times=5)


def test_expressions_are_computed_again_only_if_they_work_row_by_row():
    where, x = {"given": "a", "times": 3}, pl.col("x")
    expected = DATA.ms.cox("x").predict(NEW, **where)
    for covariate in (x / 10, (x / 10).alias("tenth")):
        assert_frame_equal(DATA.ms.cox(covariate).predict(NEW, **where), expected)
    selected = DATA.ms.cox(pl.selectors.starts_with("x"))
    assert_frame_equal(
        selected.predict(NEW.select(pl.lit(9).alias("x0"), pl.all()), **where), expected
    )
    with refused("computed from other rows"):
        DATA.ms.cox(x - x.mean()).predict(NEW, **where)
    centred = DATA.ms.cox((x - x.mean()).alias("centred"))
    with refused("needs the column 'centred'"):
        centred.predict(NEW, **where)
    assert_frame_equal(
        centred.predict(NEW.with_columns(centred=x - DATA["x"].mean()), **where), expected
    )


@pytest.fixture(scope="module")
def model():
    return DATA.ms.cox(["x", "kind"], strata="stratum")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"kind": pl.lit("K1")},
            {},
            r"id 1, 2\): The covariate 'kind' has 'K1'.*Did you mean 'k1'",
        ),
        ({"x": pl.when(id=2).then(1.0)}, {}, r"id 1\): The covariate 'x' is null"),
        ({"x": pl.lit("high")}, {}, "held numbers in the fit"),
        ({"stratum": 7}, {}, "no stratum stratum='7'"),
        ({"id": 1}, {}, "id is repeated"),
        ({"id": None}, {}, "id is null"),
        ({}, {"given": "kind"}, r"no state 'kind'.*use pl.col\('kind'\)"),
        ({}, {"given": pl.col("kind")}, "no state 'k0'"),
        ({}, {"s": -1}, "s is before 0"),
        ({}, {"s": pl.lit(None)}, "s is null"),
        ({}, {"s": "kind"}, "Turn it into numbers"),
        ({}, {"waited": -pl.col("x")}, "waited is negative"),
    ],
)
def test_bad_rows_are_named(model, change, options, message):
    for new in (NEW.with_columns(**change), NEW.lazy().with_columns(**change)):
        with refused(message):
            model.predict(new, **{"times": 3, "given": "a"} | options).lazy().collect()


def test_bad_calls_are_refused_at_once(model):
    new = NEW.lazy()
    with refused("began in different states", ValueError):
        model.predict(new, times=3)
    with refused("needs the column 'id'"):
        model.predict(new.drop("id"), times=3, given="a")
    with refused("no column 'x'"):
        model.predict(new.drop("x"), times=3, given="a")
    with refused("not dict", TypeError):
        model.predict({"id": [1]}, times=3)
    with refused("variance='robust' is not valid", ValueError):
        model.predict(new, times=3, given="a", variance="robust")
    with refused("no covariance", ValueError):
        DATA.ms.cox("x", variance=None).predict(new, given="a", variance="model")
    with refused("for the calendar clock", ValueError):
        DATA.ms.cox("x", clock="waiting").predict(new, given="a", variance="aalen")
    with refused("s is after tau"):
        model.length_of_stay(NEW, tau=2, s=3, given="a")


@quiet
def test_a_previous_state_that_never_leads_to_the_present_one_is_refused():
    rows = []
    for k in range(60):
        way, wait = "ab"[k % 2], 1 + k % 7
        rows += [(k, way, "m", 0, 1), (k, "m", "n" if k % 4 < 2 else "o", 1, 2)]
        rows += [(k, "n", "o", 2, 3)] * (k % 4 < 2)
        rows += [(k, "o", "z", 2 + (k % 4 < 2), 3 + wait)]
    model = stays(*rows).ms.cox("previous_state", clock="waiting")
    new = pl.DataFrame({"id": [1, 2], "previous_state": ["n", "b"]})
    assert len(model.predict(new.head(1), times=3, given="o"))
    with refused(r"\(id 2\): Nobody in the fit came to this state"):
        model.predict(new, times=3, given="o")
