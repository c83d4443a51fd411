"""Levels without events, levels of a few subjects, small strata, and Firth's penalty."""

import json

import literal_cox
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from patients import wards
from scipy import stats
from scipy.optimize import minimize
from support import ROOT, close, costly, quiet, refused, silent_on, stays, strict, warned

from polars_ms.kernels.regression.solver import invert

R = json.loads((ROOT / "tests/reference/sparse.json").read_text())
WARDS, WARD = wards(), pl.col("ward")
NEW = pl.DataFrame({"id": list("ABCD"), "ward": list("ABCD"), "x": 0.3})


def spared(who, data=WARDS):
    return data.with_columns(to_state=pl.when(~who).then("to_state"))


def survival_data(times, **columns):
    return stays(*((i, "in", "out", 0.0, float(t)) for i, t in enumerate(times)), **columns)


@pytest.mark.parametrize("variance", ["robust", "model"])
def test_a_level_without_events_leaves_the_fit_that_r_stratifies_on_it(variance):
    with warned(r"null for 'ward\[C\]' in 'in' > 'dead', as its coefficient runs to infinity"):
        table = spared(WARD == "C").ms.hazard_ratios(["ward", "x"], variance=variance)
    close(table["estimate"].log(), np.insert(R["empty_level"]["log_ratio"], 1, np.nan), 1e-8)
    close(table["se"], np.insert(R["empty_level"][variance], 1, np.nan), 1e-7)


def test_a_reference_without_events_leaves_the_others_comparable():
    data, expected = spared(WARD == "A"), R["empty_reference"]
    with warned(r"reference level of 'ward'.*pl.col\('ward'\).cast\(pl.Enum"):
        table = data.ms.hazard_ratios(["ward", "x"])
    close(table["estimate"].log(), [np.nan] * 3 + expected["log_ratio"][:1], 1e-8)
    with warned(r"null for 'ward\[A\]'"):
        table = data.ms.hazard_ratios([WARD.cast(pl.Enum(list("BACD"))), "x"])
    close(table["estimate"].log()[1:3], expected["log_ratio"][1:], 1e-8)
    close(table["se"][1:3], expected["robust"][1:], 1e-7)


@quiet
@pytest.mark.parametrize("ties", ["efron", "breslow", "grouped"])
@pytest.mark.parametrize("level", "AC")
def test_such_a_level_is_predicted_to_have_no_event_and_the_others_as_without_it(level, ties):
    data = spared(WARD == level).with_columns(pl.col("stop").ceil())
    model, where = data.ms.cox(["ward", "x"], ties=ties), {"times": [2, 6], "variance": "model"}
    with warned("is 0 or infinite.*penalty='firth'"):
        found = model.predict(NEW, **where)
    assert found.filter(id=level, state="dead")["estimate"].to_list() == [0, 0]
    alone = data.filter(WARD != level).ms.cox(["ward", "x"], ties=ties)
    expected = alone.predict(NEW.filter(WARD != level), **where)
    close(found.filter(pl.col("id") != level)["estimate", "se"], expected["estimate", "se"], 1e-7)


ID = pl.col("id")
DOSE = ((ID % 4 == 2) * (0.01 + ID / 40)).alias("a")
FIRST = pl.col("stop") < 0.3
SEPARATED = {  # The terms that run away, the data, and the strata that they leave.
    "first to leave": ([FIRST.alias("a")], WARDS, FIRST),
    "dose": ([DOSE], spared(DOSE > 0), DOSE > 0),
    "huge unit": ([DOSE * 1e6], spared(DOSE > 0), DOSE > 0),
    "tiny unit": ([DOSE * 1e-6], spared(DOSE > 0), DOSE > 0),
    "one subject": ([(ID == 7).alias("a")], spared(ID == 7), ID == 7),
    "all but one": ([(ID != 7).alias("a")], spared(ID == 7), ID == 7),
    "nested": (
        [FIRST.alias("a"), (pl.col("stop") < 0.1).alias("b")],
        WARDS,
        [FIRST, (pl.col("stop") < 0.1).alias("b")],
    ),
}


@quiet
@pytest.mark.parametrize("case", SEPARATED)
def test_the_limit_is_the_fit_stratified_on_what_runs_away(case):
    terms, data, strata = SEPARATED[case]
    table = data.ms.hazard_ratios([*terms, "x"], variance="robust")
    assert table["estimate"].null_count() == len(terms)
    expected = data.ms.hazard_ratios("x", strata=strata, variance="robust")
    close(table.tail(1)["estimate", "se"], expected["estimate", "se"], 1e-7)


@quiet
@costly(2)
@given(st.integers(0, 10**6))
def test_under_extreme_effects_every_ratio_shown_is_the_limit(seed):
    rng = np.random.default_rng(seed)
    level, z = np.arange(60) % 4, rng.permutation(60) % 2
    x = np.column_stack([level == 1, level == 2, level == 3, rng.lognormal(size=60), z])
    effect = rng.choice([0, 1, -8, 8], 4)[level] + rng.choice([0, -8, 8]) * z + 0.3 * x[:, 3]
    stop = (rng.exponential(size=60) * np.exp(-effect)).argsort().argsort() + 1.0
    start = np.floor(stop * rng.random(60) ** 4) * rng.integers(2)
    exits, w = (rng.random(60) < 0.8) & (level != rng.integers(6)), rng.lognormal(size=60)
    data = survival_data(stop, level=level.astype(str), x=x[:, 3], z=z, w=w, seen=exits)
    data = spared(~pl.col("seen"), data).with_columns(start=start)
    table = data.ms.hazard_ratios(["level", "x", "z"], weights="w", ties="breslow")
    found, shown = table["estimate"].log().to_numpy(), table["estimate"].is_not_null().to_numpy()
    expected = literal_cox.limiting_coefficients(start, stop, exits, x, w)
    close(found[shown], expected[shown], 1e-4)
    assert (shown | ~(np.abs(expected) < 0.4)).all()


@quiet
def test_an_empty_cell_of_an_interaction_leaves_its_margins():
    a, b = (ID % 2).alias("a"), (ID % 3 == 0).cast(int).alias("b")
    data = spared(a * b == 1)
    table = data.ms.hazard_ratios([a, b, (a * b).alias("both")])
    expected = data.filter(a * b == 0).ms.hazard_ratios([a, b])
    close(table["estimate"], [*expected["estimate"], np.nan], 1e-8)


@pytest.mark.parametrize("gaps", [np.ones(60), np.random.default_rng(0).exponential(size=300)])
def test_a_term_that_orders_all_exits_leaves_nothing_to_estimate(gaps):
    times = gaps.cumsum()
    data = survival_data(times, z=np.sin(np.arange(len(times))), x=times)
    with pytest.warns(match="null for"):
        assert data.ms.hazard_ratios(["x", "z"])["estimate"].null_count() == 2


@pytest.mark.parametrize("far", [-9999, 9999])
def test_a_strong_effect_and_an_outlier_are_not_taken_for_runaways(far):
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    times = rng.exponential(np.exp(-3 * x))
    who = np.argmax(times * -np.sign(far))
    x[who] = far
    with warned("One value of 'x' lies so far"):
        found = survival_data(times, x=x).ms.hazard_ratios("x")
    without = survival_data(np.delete(times, who), x=np.delete(x, who)).ms.hazard_ratios("x")
    close(found["estimate"].log(), without["estimate"].log(), 1e-6)


@pytest.mark.parametrize("method", ["hazard_ratios", "incidence_regression"])
def test_one_subject_who_leaves_thirtieth_has_an_error_near_1(method):
    data = survival_data(np.arange(1, 101), rare=np.arange(100) == 29)
    asked = ["rare"] if method == "hazard_ratios" else ["in", "rare"]
    with warned(r"Few subjects or clusters inform 'rare\[true\]'.*wide"):
        table = getattr(data.ms, method)(*asked)
    close(table["se"], 1.02, 0.005)
    assert table["p_value"].item() > 0.3
    with warned("error is too small. Leave out variance="):
        assert getattr(data.ms, method)(*asked, variance="robust")["se"].item() < 0.25


def test_a_level_of_one_has_the_pooled_error_in_a_regression_of_stays():
    times = np.arange(1.0, 101)
    data = survival_data(times, rare=times == 30)
    with warned("Few subjects"):
        table = data.ms.length_of_stay_regression("in", "rare", tau=100)
    close(table["se"][1], np.delete(times, 29).std(ddof=1) * (1 + 1 / 99) ** 0.5, 1e-8)


@strict
def test_matched_pairs_have_the_error_of_a_sign_test():
    treated, pair = np.arange(100) % 2, np.arange(100) // 2
    data = survival_data(2 - (treated == (pair < 32)), treated=treated, pair=pair)
    table = data.ms.hazard_ratios("treated", strata="pair")
    close(table["estimate", "se"], [32 / 18, (1 / 32 + 1 / 18) ** 0.5], 1e-6)
    assert stats.norm.sf(table["statistic"][0]) * 2 < table["p_value"][0] < 0.06


@quiet
@costly(4)
@given(st.integers(0, 10**6))
def test_the_rule_for_thin_terms_is_the_literal_one(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.arange(60) < 6, rng.normal(size=60)]).astype(float)
    times, w, unit = rng.exponential(size=60), rng.integers(1, 4, 60), np.arange(60) // 2
    data = survival_data(times, a=x[:, 0], b=x[:, 1], w=w, unit=unit)
    found, robust = (
        data.ms.hazard_ratios(["a", "b"], weights="w", cluster="unit", variance=variance)
        for variance in ("auto", "robust")
    )
    if found["estimate"].has_nulls():
        return
    beta, exits = found["estimate"].log().to_numpy(), np.ones(60, bool)
    information = literal_cox.partial_likelihood(0 * times, times, exits, x, w, beta, False)[1]
    z, risk = x @ np.linalg.inv(information), w * np.exp(x @ beta)
    expected, observed, shares = np.zeros((30, 2)), np.zeros((30, 2)), 0
    for i, time in enumerate(times):
        share = risk * (times >= time) / (risk @ (times >= time))
        squares = (z - share @ z) ** 2
        np.add.at(expected, unit, (w * share * w[i])[:, None] * squares)
        observed[unit[i]] += w[i] ** 2 * squares[i]
        shares += share[i] * w[i] ** 2 * squares[i]
    count = np.maximum(*(s.sum(0) ** 2 / (s**2).sum(0) for s in (expected, observed)))
    thin = (count < 20) | (shares / observed.sum(0) > 0.1)
    close(found["se"], np.maximum(robust["se"], np.sqrt(expected.sum(0)) * thin), 1e-6)
    close(
        found["p_value"],
        2 * stats.t.sf(found["statistic"].abs(), np.where(thin, count, 1e12)),
        1e-6,
    )


@quiet
def test_a_prediction_for_a_rare_level_has_its_doubt_and_the_others_keep_theirs():
    data, where = WARDS.filter((WARD != "A") | (ID == 4)), {"times": 3, "variance": "model"}
    auto, model = (
        data.ms.cox("ward", variance=v).predict(NEW, **where).filter(state="in")["se"]
        for v in ("auto", "model")
    )
    np.testing.assert_allclose(auto, model, rtol=0.1)


@quiet
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("level", "AC")
def test_firths_ratios_maximise_the_penalised_likelihood(ties, level):
    data = spared(WARD == level, WARDS.head(80)).with_columns(
        start=ID % 5 // 4 * 0.5, stop=pl.col("stop").ceil()
    )
    terms = data.select(*((WARD == k).alias(k) for k in "BCD"), "x").to_numpy().astype(float)
    spells = data["start"], data["stop"], data["to_state"].is_not_null()
    given_ = *(column.to_numpy() for column in spells), terms, data["w"].to_numpy()

    def loss(beta):
        value, information = literal_cox.partial_likelihood(*given_, beta, ties == "efron")
        return -value - np.linalg.slogdet(information)[1] / 2

    best = minimize(loss, np.zeros(4), jac="3-point", tol=1e-9).x
    table = data.ms.hazard_ratios(["ward", "x"], penalty="firth", ties=ties, weights="w")
    close(table["estimate"].log(), best, 1e-5)


@strict
def test_firths_limits_for_a_level_without_events_are_wide_and_exclude_1():
    row = spared(WARD == "C").ms.hazard_ratios("ward", penalty="firth").row(1, named=True)
    assert 1.4 < row["se"] < 1.45
    assert 0 < row["lower"] < row["estimate"] < row["upper"] < 0.2


def test_a_ratio_that_firths_penalty_alone_sets_draws_a_warning():
    brief = WARDS.head(1).with_columns(
        ID + 400, stop=WARDS["stop"].min(), to_state=None, ward=pl.lit("E")
    )
    with pytest.warns(match=r"penalty alone sets the ratio of 'ward\[E\]'"):
        pl.concat([WARDS, brief], how="vertical_relaxed").ms.hazard_ratios("ward", penalty="firth")


@pytest.mark.parametrize("penalty", ["firth", 1])
def test_weights_that_change_a_penaltys_strength_draw_a_warning(penalty):
    def fit(weight, **more):
        return WARDS.with_columns(w=weight).ms.hazard_ratios("x", weights="w", **more)

    with warned("average 0.0025, so it is too strong. Divide them by their mean"):
        fit(1 / 400, penalty=penalty)
    with warned("too weak"):
        fit(50, penalty=penalty)
    with silent_on("penalty"):
        fit(50, penalty=penalty, variance="model")
        fit(2, penalty=penalty)
        fit(50)


@quiet
@pytest.mark.parametrize("size", [12, 50])
def test_a_level_that_a_ridge_holds_has_about_the_models_error(size):
    data = spared((size > ID) | (ID % 10 > 0)).with_columns(rare=size > ID)
    auto, model, robust = (
        data.ms.hazard_ratios("rare", penalty=1, variance=variance)["se"].item()
        for variance in ("auto", "model", "robust")
    )
    close(auto, model, 1e-6)
    assert robust < model / 2


def test_a_level_that_spends_no_time_in_a_state_leaves_the_others_alike():
    rng = np.random.default_rng(0)
    times = np.r_[np.tile(rng.exponential(10, 40), 2), np.full(400, 99)]
    ends = np.r_[np.tile(rng.uniform(0, 14, 40), 2), rng.uniform(0, 30, 400)]
    arm = np.repeat(list("ABC"), [40, 40, 400])
    data = survival_data(np.minimum(times, ends), arm=arm, lost=ends < times)
    data = spared(pl.col("lost"), data)
    with warned(r"null for 'arm\[C\]'"):
        table = data.ms.length_of_stay_regression("out", "arm", tau=10, link="log")
    close(table["estimate"][0], 1, 1e-9)


def test_a_penalty_that_is_not_supported_is_refused_at_the_call():
    with refused("a number or 'firth'", ValueError):
        WARDS.lazy().ms.hazard_ratios("x", penalty="lasso")
    with refused("penalty='firth' does not go with censoring=", ValueError):
        WARDS.lazy().ms.hazard_ratios("x", penalty="firth", censoring="km")


@pytest.mark.parametrize("seed", range(4))
def test_noise_in_the_pseudo_values_of_a_level_without_events_makes_no_ratio(seed):
    rng = np.random.default_rng(seed)
    arm, ends = rng.choice(list("ABC"), 300), rng.uniform(3, 20, 300)
    times = np.where(arm == "C", np.inf, rng.exponential(10, 300))
    data = spared(
        pl.col("lost"), survival_data(np.minimum(times, ends), arm=arm, lost=ends < times)
    )
    with warned(r"null for 'arm\[C\]'"):
        table = data.ms.length_of_stay_regression("out", "arm", tau=8, link="log")
    assert table["estimate"].is_null().to_list() == [False, True, False]


@strict
def test_a_ward_of_25_without_a_death_has_the_pooled_error_if_deaths_are_rare():
    """One in twenty dies on day 8, so 28% of such wards have no death."""
    died = (np.arange(1000) % 20 == 0) & (np.arange(1000) >= 25)
    data = survival_data(np.where(died, 8, 30), small=np.arange(1000) < 25, died=died)
    fit = spared(~pl.col("died"), data).ms.length_of_stay_regression("out", "small", tau=28)
    spread = np.sqrt(975 * died[25:].var() / 998) * 20
    close(fit["se"][1], spread * np.sqrt(1 / 25 + 1 / 975), 1e-9)
    assert fit["p_value"][1] > 0.2


@quiet
@pytest.mark.parametrize("code", [-999.0, -99_999.0])
def test_an_outlier_is_not_taken_to_run_away_beside_a_level_without_events(code):
    empty, coded = pl.col("id") < 8, pl.col("id") == 9
    data = spared(empty | coded).with_columns(
        empty=empty, x=pl.when(coded).then(code).otherwise("x")
    )
    expected = data.filter(~empty & ~coded).ms.hazard_ratios("x")["estimate"]
    close(data.ms.hazard_ratios(["empty", "x"])["estimate"], [np.nan, *expected], 1e-7)


def test_a_variance_that_rounding_error_made_negative_is_left_out():
    inverse, kept = invert(np.diag([0.0, -1e-20, 4.0]), np.array([1.0, 1e-30, 4.0]))
    close(inverse, np.diag([0, 0, 0.25]))
    assert kept.tolist() == [False, False, True]
