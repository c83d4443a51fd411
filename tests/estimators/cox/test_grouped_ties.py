"""Whole days: the grouped likelihood, and what Efron's rule says and predicts."""

import json

import literal
import literal_cox
import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from patients import wards, whole_days
from scipy.optimize import minimize
from splits import assert_as_in_memory, assert_equal, cut
from support import ROOT, close, cohorts, costly, quiet, random_subjects, refused, strict, warned

import polars_ms

R = json.loads((ROOT / "tests/reference/sparse.json").read_text())
DAYS = wards().with_columns(pl.col("stop").ceil())
NEW = pl.DataFrame({"id": [0, 1], "x": [0, 1], "z": 0.0})
GROUPED = {"ties": "grouped"}


@pytest.mark.parametrize(("case", "weights"), [("cloglog", None), ("weighted_cloglog", "w")])
def test_one_exit_is_the_complementary_log_log_glm(case, weights):
    model, expected = DAYS.ms.cox(["ward", "x"], weights=weights, **GROUPED), R[case]
    close(model.hazard_ratios()["estimate"].log(), expected["log_ratio"], 1e-7)
    close(model.baseline()["estimate"], np.exp(expected["log_rate"]).cumsum(), 1e-7)
    (found,) = model._fit.likelihoods
    close(found[2:], expected["log_likelihood"] + expected["null_log_likelihood"], 1e-7)


def hessian(function, at, step=1e-3):
    def second(a, b):
        return sum(s * t * function(at + s * a + t * b) for s in (1, -1) for t in (1, -1))

    steps = np.eye(len(at)) * step
    return np.array([[second(a, b) for a in steps] for b in steps]) / (4 * step**2)


@quiet
@pytest.mark.parametrize("shared", [False, True])
def test_competing_exits_maximise_the_literal_likelihood_and_have_its_hessian(shared):
    data = whole_days(120, 1, (0.2, 0.15)).filter(pl.col("stop") > pl.col("id") % 5 // 4)
    data = data.with_columns(
        start=pl.col("id") % 5 // 4,
        stop=pl.col("stop").clip(upper_bound=3),
        to_state=pl.when(pl.col("stop") <= 3).then("to_state"),
        w=1 + pl.col("id") % 2,
    )
    exits = {"dead": 0, "home": 1, None: None}
    rows = [
        (w, np.array([x, z]), int(start) + 1, int(stop), exits[to])
        for w, x, z, start, stop, to in data["w", "x", "z", "start", "stop", "to_state"].rows()
    ]
    places = [0, 1, 2, 1 if shared else 3]

    def loss(values):
        rates = dict(enumerate(values[-6:].reshape(3, 2), 1))
        return -literal_cox.grouped_log_likelihood(rows, values[places].reshape(2, 2), rates)

    best = minimize(loss, np.zeros(10 - shared), jac="3-point", tol=1e-9).x
    options = {"shared": {"z": [("ward", "dead"), ("ward", "home")]}} if shared else {}
    table = data.ms.hazard_ratios(["x", "z"], weights="w", variance="model", **GROUPED, **options)
    close(table["estimate"].log(), best[places], 1e-6)
    close(table["se"], np.sqrt(np.linalg.inv(hessian(loss, best)).diagonal())[places], 1e-6)


@quiet
@costly(8)
@given(st.integers(0, 10**6), st.sampled_from(["calendar", "waiting"]))
def test_robust_errors_are_those_of_nudged_weights(seed, clock):
    data = literal.frame(random_subjects(seed, 150, late=True))

    def fit(nudge, unit=0, **more):
        weights = pl.col("w") * (1 + nudge * (pl.col("family") == unit))
        options = {"clock": clock, "strata": "stratum", "cluster": "family", "weights": weights}
        return data.ms.hazard_ratios("x", **GROUPED, **options, **more)

    def logs(*nudge):
        return fit(*nudge, variance=None)["estimate"].log().to_numpy()

    slopes = np.array([logs(1e-4, unit) - logs(-1e-4, unit) for unit in range(7)]) / 2e-4
    close(fit(0, variance="robust")["se"], np.sqrt((slopes**2).sum(axis=0)), 1e-5)


@strict
def test_death_beside_a_frequent_discharge_has_its_true_ratio():
    data = whole_days(60_000, 0)
    with warned(r"Efron's rule biases the ratio of 'x' in 'ward' > 'dead'.*ties='grouped'"):
        assert data.ms.hazard_ratios(["x", "z"])["estimate"][0] < 0.92
    table = data.ms.hazard_ratios(["x", "z"], **GROUPED)
    assert ((table["estimate"] / np.array([1, 1, 3, 1])).log().abs() < 3 * table["se"]).all()
    alone = data.ms.hazard_ratios({("ward", "dead"): "x"}, **GROUPED)
    assert abs(alone["statistic"].item()) < 3
    with warned("ties='grouped'"):  # The other exit need not be in the model.
        data.ms.hazard_ratios({("ward", "dead"): "x"})


@strict
@pytest.mark.parametrize(("rates", "ratios"), [((0.3, 0.05), (1, 1)), ((0.01, 0.003), (2, 1))])
def test_ties_that_bias_nothing_draw_no_warning(rates, ratios):
    for seed in range(5):
        whole_days(3000, seed, rates, ratios).ms.cox(["x", "z"]).baseline()


@quiet
@pytest.mark.parametrize("ties", ["efron", "grouped"])
@pytest.mark.parametrize("clock", ["calendar", "waiting"])
def test_daily_chances_of_staying_are_predicted(ties, clock):
    data = whole_days(100_000, 2, (-np.log(0.8), 1e-12), (3, 1))
    found = data.ms.cox("x", ties=ties, clock=clock).predict(NEW, times=[1, 2, 5])
    close(
        found.filter(state="ward")["estimate"],
        np.outer([1, 1], 0.8 ** np.array([1, 2, 5])) ** [[1], [3]],
        0.01,
    )


@quiet
@costly(4)
@given(cohorts(late=True), st.sampled_from(["efron", "grouped"]))
def test_without_covariates_the_prediction_is_aalen_and_johansens(subjects, ties):
    data = literal.frame(subjects)
    where = {"given": "a", "s": 0.5, "times": np.arange(1, data["stop"].max() + 1)}
    if ((data["from_state"] == "a") & (data["start"] < 0.5) & (data["stop"] > 0.5)).any():
        breslow, other = (data.ms.cox([], ties=t, weights="w") for t in ("breslow", ties))
        close(*(m.predict(NEW.head(1), **where)["estimate"] for m in (breslow, other)), 1e-9)


@quiet
@pytest.mark.parametrize(("clock", "now"), [("calendar", 1), ("waiting", 0), ("waiting", 1)])
def test_efrons_predictions_and_their_errors_are_the_literal_ones(clock, now):
    subjects = random_subjects(5, 70, instants=clock == "waiting")
    study = literal.Study(subjects)
    model = literal.frame(subjects).ms.cox("x", clock=clock, variance="model", weights="w")
    table = model.hazard_ratios().with_columns(pl.col("estimate").log()).fill_null(0)
    betas, errors = ({r[:2]: r[k] for r in table.rows()} for k in (3, 4))
    follow, step = literal_cox.markov if clock == "calendar" else literal_cox.semi_markov, 1e-6

    def rates(**changed):
        own = betas | {move: betas[move] + step for move in changed.values()}
        return literal_cox.efron_rates(study, betas, clock, own, 2.5)

    def path(found, nudged=None):
        plain = {
            move: {t: rate * (1 + step * ((move, t) == nudged)) for t, (rate, _) in own.items()}
            for move, own in found.items()
        }
        return follow(list(model.states), literal_cox.as_chances(plain), "a", now, 8)

    base, variance = path(fitted := rates()), 0
    for move, own in fitted.items():
        variance += ((path(rates(move=move)) - base) / step * errors[move]) ** 2
        variance += sum(
            ((path(fitted, (move, t)) - base) / step) ** 2 / d for t, (_, d) in own.items()
        )
    where = {"given": "a", "s": now, "variance": "model"} | {"waited": now}
    for times in (np.arange(now, 9), np.array([3, 8])):
        found = model.predict(pl.DataFrame({"id": [1], "x": [2.5]}), times=times, **where)
        close(found["estimate"], base[times - now].T, 1e-8)
        close(found["se"], np.sqrt(variance)[times - now].T, 1e-5)


def test_a_baseline_from_heavy_ties_says_so_or_is_the_true_rate():
    data = whole_days(50_000, 3, (0.25, 1e-12), (2, 1))
    with warned("Breslow's jumps do not suit.*ties='grouped'"):
        data.ms.cox("x").baseline()
    curve = data.ms.cox("x", **GROUPED).baseline().head(5)
    assert ((curve["estimate"] - 0.25 * curve["time"]).abs() < 3 * curve["se"]).all()


def test_a_rate_is_null_once_all_who_were_at_risk_have_left():
    data = DAYS.with_columns(
        to_state=pl.when(pl.col("stop") == 9).then(pl.lit("dead")).otherwise("to_state")
    )
    model = data.ms.cox("x", **GROUPED)
    assert model.baseline()["estimate"].is_null().to_list() == [False] * 8 + [True]
    close(model.predict(NEW, times=9)["estimate"], [1, 0, 1, 0])


@quiet
def test_covariates_are_read_on_the_row_that_ends_the_day():
    early = DAYS.with_columns(stop=0.37, to_state=None, x=9.0)
    split = pl.concat([early, DAYS.with_columns(start=0.37)], how="vertical_relaxed")
    close(*(data.ms.hazard_ratios("x", **GROUPED)["estimate", "se"] for data in (split, DAYS)))


def test_a_term_that_a_very_frequent_exit_lacks_draws_a_warning():
    with warned("lacks the term 'x' in 'ward' > 'dead'.*Give it to both"):
        whole_days(2000, 0, (0.5, 0.05)).ms.hazard_ratios({("ward", "dead"): "x"}, **GROUPED)


def test_deaths_to_the_hour_beside_discharges_by_the_day_draw_a_warning():
    earlier = (pl.col("to_state") == "dead").fill_null(False) * (pl.col("id") % 24)
    data = whole_days(2000, 0).with_columns(stop=pl.col("stop") * 24 - earlier)
    with warned("timed in longer steps.*'x' in 'ward' > 'dead'. Round all times"):
        data.ms.hazard_ratios("x", **GROUPED)


@strict
@pytest.mark.parametrize("n", [100, 2000])
def test_days_without_discharges_draw_no_warning(n):
    weekend = (pl.col("to_state") == "home") & (pl.col("stop") % 7).is_in([0.0, 6.0])
    for seed in range(5):
        data = whole_days(n, seed, (0.15, 0.06))
        data.with_columns(to_state=pl.when(~weekend).then("to_state")).ms.cox("x", **GROUPED)


def test_pairs_as_strata_draw_a_warning():
    with warned("So few are at risk"):
        DAYS.ms.hazard_ratios("x", strata=pl.col("id") // 2, **GROUPED)


def test_what_the_grouped_likelihood_cannot_take_is_refused():
    with refused("needs times on a lattice"):
        wards().ms.hazard_ratios("x", **GROUPED)
    with refused("needs times on a lattice"):
        DAYS.ms.cox("x", clock="waiting", waited=pl.col("x").abs(), **GROUPED)
    for other in ({"censoring": "km"}, {"penalty": "firth"}):
        with refused("ties='grouped' does not go with", ValueError):
            DAYS.lazy().ms.hazard_ratios("x", **GROUPED, **other)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("options", [GROUPED, {"penalty": "firth"}, {}])
def test_partitions_give_the_same_fit_and_warnings(options):
    data = whole_days(1500, 4).with_columns(rare=pl.col("id") < 3, w=1 + pl.col("id") % 2)
    parts, terms, options = cut(data, 2), ["x", "rare"], options | {"weights": "w"}
    assert_as_in_memory(parts, lambda ms: ms.hazard_ratios(terms, **options))
    models = polars_ms.partitioned(parts).cox(terms, **options), data.ms.cox(terms, **options)
    new = NEW.with_columns(rare=False)
    assert_equal(*(model.predict(new, times=3, variance="model") for model in models))
    assert_equal(*(model.proportionality() for model in models))


def test_a_ward_with_few_patients_at_a_time_draws_a_warning_on_the_calendar():
    data = whole_days(2000, 0, (0.2, 0.04)).with_columns(pl.col("start", "stop") + pl.col("id"))
    with warned("So few are at risk.*clock='waiting'"):
        data.ms.hazard_ratios("x", **GROUPED)


def test_efrons_bias_is_found_in_small_strata_too():
    with warned("Efron's rule biases.*without any small strata"):
        whole_days(10_000, 0, (0.2, 0.04)).ms.hazard_ratios("x", strata=pl.col("id") // 5)


@pytest.mark.parametrize("size", [3, 30])
def test_a_level_that_all_leave_on_the_first_day_runs_away_and_leaves_the_others(size):
    """Its likelihood flattens far faster than that of a level without events."""
    quick = pl.col("id") < size
    data = DAYS.with_columns(
        quick=quick,
        stop=pl.when(quick).then(1).otherwise("stop"),
        to_state=pl.when(quick).then(pl.lit("dead")).otherwise("to_state"),
    )
    with warned(r"null for 'quick\[true\]'.*penalty='firth' with ties='efron'"):
        table = data.ms.hazard_ratios(["quick", "x"], **GROUPED)
    expected = data.filter(~quick).ms.hazard_ratios("x", **GROUPED)
    close(table["estimate"], [np.nan, *expected["estimate"]], 1e-7)
    close(table["se"], [np.nan, *expected["se"]], 1e-7)


@quiet
@given(st.integers(0, 10**6))
def test_a_reference_without_deaths_leaves_the_ratios_of_discharge_when_the_last_all_leave(seed):
    """On the last day one goes home and one dies. In the limit that tells nothing."""
    ends = pl.when(x=0, to_state="dead").then(pl.lit("home")).otherwise("to_state")
    data = whole_days(200, seed, (0.3, 0.15)).with_columns(
        to_state=pl.when(pl.col("stop") < 4).then(ends), stop=pl.col("stop").clip(0, 3)
    )
    last = pl.DataFrame({"id": [-1, -2], "x": [0, 1], "from_state": "ward", "start": 0})
    found, expected = (
        pl.concat([data, last.with_columns(**end)], how="diagonal_relaxed")
        .ms.hazard_ratios("x", variance="model", **GROUPED)
        .select("estimate", "se")
        for end in ({"stop": 4, "to_state": pl.Series(["home", "dead"])}, {"stop": 3})
    )
    assume(len(data.filter(to_state="dead")) >= 5)
    assert found["estimate"].is_null().to_list() == [True, False]
    close(found, expected, 1e-6)


def test_if_all_leave_in_one_step_no_exit_takes_the_others_effect():
    data = whole_days(1000, 0).drop_nulls().with_columns(stop=1.0)
    with refused("'x' is constant, or collinear"):
        data.ms.hazard_ratios("x", **GROUPED)
    both = pl.concat([data.with_columns(brief=True), whole_days(1000, 1).with_columns(brief=False)])
    with warned("null for 'x' in 'ward' > 'dead'; 'x' in 'ward' > 'home'.*brief=True"):
        table = both.ms.hazard_ratios("x", by="brief", **GROUPED)
    assert table["estimate"].is_null().to_list() == [False, False, True, True]
