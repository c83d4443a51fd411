"""The doubly robust difference in length of stay, and its regression."""

import literal
import numpy as np
import polars as pl
import pytest
from patients import R, admissions, infections
from polars.testing import assert_frame_equal
from scipy.special import softmax
from support import close, quiet, random_subjects, refused, strict, warned

from polars_ms import Censoring, simulate

DATA = admissions()
ASKED = {"state": "ward", "group": "arm", "tau": 20, "adjust": ["age", "frail"]}


def literal_differences(x, arm, y, w):
    coefficients, member = np.zeros((3, x.shape[1])), np.eye(3)[arm]
    for _ in range(8):
        p = softmax(x @ coefficients.T, axis=1)
        spread = p[:, 1:, None] * (np.eye(2) - p[:, None, 1:])
        curvature = np.einsum("i,iab,ij,ik->ajbk", w, spread, x, x, optimize=True)
        slope = ((member - p)[:, 1:].T * w) @ x
        step = np.linalg.solve(curvature.reshape(slope.size, -1), slope.ravel())
        coefficients[1:] += step.reshape(slope.shape)
    means = []
    for a in range(3):
        root = np.sqrt(w * member[:, a])
        fitted = x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
        means.append(np.average(fitted + member[:, a] * (y - fitted) / p[:, a], weights=w))
    return np.array(means[1:]) - means[0]


@quiet
def test_the_difference_is_the_formula_and_its_error_allows_for_both_fits():
    data = DATA.with_columns(w=1 + pl.col("id") % 3 / 2, family=pl.col("id") % 20)
    pseudo = data.ms.pseudo_values("ward", tau=20, by="arm", weights="w").sort("id")["pseudo"]
    x = data.select(pl.lit(1), pl.col("age") / 10 - 6, "frail", "site").to_numpy()
    known = x, data["arm"].rank("dense").to_numpy() - 1, pseudo.to_numpy()
    w, slopes = data["w"].to_numpy(), []
    for family in range(20):
        nudge = 1e-5 * w * (data["family"] == family).to_numpy()
        slopes.append(
            (literal_differences(*known, w + nudge) - literal_differences(*known, w - nudge)) / 2e-5
        )
    result = data.ms.length_of_stay_test(**ASKED, strata="site", weights="w", cluster="family")
    close(result["estimate"], literal_differences(*known, w), 1e-8)
    close(result["se"], np.linalg.norm(slopes, axis=0), 1e-7)
    assert result.columns == data.ms.length_of_stay_test("ward", group="arm", tau=20).columns
    assert result.select("n_group", "n_reference").row(1) == tuple(
        (data["arm"] == k).sum() for k in "ca"
    )


def twins(seed=4):
    """Everyone twice, so that `twin` says nothing of group or outcome."""
    data = literal.frame(random_subjects(seed, 90))
    return pl.concat(data.with_columns(id=pl.col("id") + 1000 * k, twin=k) for k in (0, 1))


LANDMARKS = [{}, {"s": 2}, {"given": "a", "s": 2}, {"given": "a", "s": 2, "method": "landmark"}]


@quiet
@pytest.mark.parametrize("censoring", [None, "state", Censoring(covariates="x")])
@pytest.mark.parametrize("when", LANDMARKS)
def test_an_irrelevant_covariate_gives_the_crude_result(when, censoring):
    options = {"tau": 7, "censoring": censoring, "weights": "w", **when}
    data, states = twins(), ["b", {"d", "e"}]
    crude, adjusted = (
        data.ms.length_of_stay_test(states, group="stratum", adjust=adjust, **options)
        for adjust in (None, "twin")
    )
    assert_frame_equal(adjusted, crude, rel_tol=1e-8)
    fit = data.ms.length_of_stay_regression(states, "twin", **options)
    close(
        fit.filter(term="intercept")["estimate"],
        data.ms.length_of_stay(states, **options)["estimate"],
    )


def test_one_factor_without_censoring_gives_direct_standardisation():
    data = DATA.with_columns(to_state=pl.lit("home"), y=pl.col("stop").clip(upper_bound=20))
    means = data.group_by("site", "frail").agg(pl.mean("y")).sort("frail", "site")["y"].to_numpy()
    expected = np.diff(means.reshape(2, 2))[:, 0] @ np.bincount(data["frail"]) / len(data)
    result = data.ms.length_of_stay_test("ward", group="site", tau=20, adjust="frail")
    close(result["estimate"], expected)


@quiet
@pytest.mark.parametrize("when", [{"s": 5}, {"given": ["ward", "infected"], "s": 5}])
def test_covariates_are_read_at_the_landmark(when):
    data = infections().with_columns(score=pl.col("age") + 3 * pl.col("start"))
    then = pl.col("score").sort_by("start").filter(pl.col("start").sort() <= 5).last().over("id")
    varying, fixed = (
        data.ms.length_of_stay_test(**ASKED | when | {"adjust": x}) for x in ("score", then)
    )
    assert_frame_equal(varying, fixed)


@quiet
def test_options_of_the_crude_test_apply():
    usual = infections().ms.length_of_stay_test(**ASKED | {"state": ["infected", "ward"]})
    mixed = infections().ms.length_of_stay_test(
        **ASKED | {"state": None}, utilities={"ward": 1, "infected": 2}
    )
    close(mixed["estimate"], usual["estimate"][2:] + 2 * usual["estimate"][:2])
    other = infections().ms.length_of_stay_test(**ASKED, reference="b", alternative="less")
    assert other.select("group", "reference", "lower").rows() == [
        ("a", "b", -np.inf),
        ("c", "b", -np.inf),
    ]
    close(other.select("estimate", "se").row(0), [-usual["estimate"][2], usual["se"][2]])
    assert DATA.ms.length_of_stay_test(**ASKED, variance=None)["se"].count() == 0


@quiet
@pytest.mark.parametrize("how", [{"variance": "bootstrap"}, {"interval": "bootstrap-t"}])
def test_resampling_refits_both_models(how):
    data, asked = simulate.registry(600), {"group": "arm", "tau": 1500, "adjust": "age"}
    robust = data.ms.length_of_stay_test("home", **asked)
    resampled = data.ms.length_of_stay_test("home", **asked, **how, n_resamples=300)
    assert not resampled.equals(robust)
    close(
        resampled.select("lower", "upper"), robust.select("lower", "upper"), 0.4 * robust["se"][0]
    )


@strict
def test_a_stratum_that_lacks_a_group_is_left_out_and_ids_may_recur_in_strata():
    data = DATA.with_columns(site=pl.when(pl.col("id") > 200, frail=0).then(None).otherwise("site"))
    asked = {"state": "ward", "group": "frail", "tau": 15, "adjust": "age", "strata": "site"}
    with warned("lacks any was left out.*site=None"):
        result = data.with_columns(id=pl.int_range(pl.len()).over("site")).ms.length_of_stay_test(
            **asked
        )
    assert_frame_equal(result, data.drop_nulls("site").ms.length_of_stay_test(**asked))
    with refused("No stratum has subjects in every group"):
        DATA.ms.length_of_stay_test(**asked | {"strata": pl.col("frail").alias("same")})


@pytest.mark.parametrize(("absent", "nulls"), [("b", [True, False]), ("a", [True, True])])
def test_a_by_group_that_lacks_an_arm_has_nulls(absent, nulls):
    data, asked = (
        DATA.filter((pl.col("site") == 0) | (pl.col("arm") != absent)),
        ASKED | {"tau": 10},
    )
    with pytest.warns(match="needs subjects in both.*site=1"):
        result = data.ms.length_of_stay_test(**asked | {"adjust": "frail"}, by="site").filter(
            site=1
        )
    assert result["estimate"].is_null().to_list() == nulls


@pytest.mark.parametrize("method", ["length_of_stay_test", "length_of_stay_regression"])
def test_late_entrants_are_left_out_and_counted(method):
    late = pl.col("id") % 10 == 0
    data = DATA.with_columns(pl.col("start", "stop") + 2 * late)
    asked = {"group": "frail", "adjust": "age"} if "test" in method else {"covariates": "age"}

    def call(frame, **more):
        return getattr(frame.ms, method)("ward", tau=15, **asked, **more)

    with warned(r"24 subjects \(id 10, .* were left out"):
        assert_frame_equal(call(data), call(data.filter(~late)))
    with warned("at different times before s=3.*Give given="):
        call(data, s=3)
    with refused("method='markov' borrows", ValueError):
        call(data.lazy(), given="ward", s=3, method="markov")


def test_a_small_group_draws_a_warning():
    data = DATA.filter((pl.col("frail") == 0) | (pl.col("frail").cum_sum() <= 15))
    with warned("15 subjects for a model of 2 terms"):
        data.ms.length_of_stay_test("ward", group="frail", tau=15, adjust="site")


@strict
@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_regression_equals_r(link):
    result = DATA.ms.length_of_stay_regression("ward", ["age", "frail"], tau=20, link=link)
    assert result["term"].to_list() == ["age", "frail", "intercept"]
    expected = R["stay_regression"][link]
    estimates = result["estimate"].log() if link == "log" else result["estimate"]
    close(estimates, np.roll(expected["coefficient"], -1), 1e-8)
    close(result["se"], np.roll(expected["se"], -1), 1e-8)


@quiet
@pytest.mark.parametrize("link", ["identity", "log"])
def test_resampled_regression_errors_are_close_to_the_robust_ones(link):
    options = {"tau": 20, "link": link, "censoring": "state", "given": "ward", "s": 2}
    robust, resampled = (
        infections().ms.length_of_stay_regression(["home", "ward"], "age", variance=v, **options)[
            "se"
        ]
        for v in ("robust", "bootstrap")
    )
    np.testing.assert_allclose(resampled, robust, rtol=0.15)


def test_a_level_that_spends_no_time_has_no_ratio():
    data = infections().with_columns(to_state=pl.col("to_state").fill_null("home"))
    spared = (pl.col("onset").is_null() & (pl.col("site") == 1)).alias("spared")
    with warned(r"null for 'spared\[true\]' in 'infected'.*spends no time"):
        result = data.ms.length_of_stay_regression("infected", ["age", spared], tau=20, link="log")
    assert result["estimate"].is_null().to_list() == [False, False, True]


def test_a_group_that_lacks_the_first_level_has_no_intercept():
    data = DATA.filter((pl.col("site") == 0) | (pl.col("arm") != "a"))
    with warned("does not occur.*site=1"):
        result = data.ms.length_of_stay_regression("ward", ["age", "arm"], tau=15, by="site")
    assert result.filter(site=1).drop_nulls()["term"].to_list() == ["age"]


def test_bad_models_are_refused():
    with refused("Did you mean 'log'", ValueError):
        DATA.lazy().ms.length_of_stay_regression("ward", "age", tau=9, link="logit")
    with refused("adjust is empty", ValueError):
        DATA.lazy().ms.length_of_stay_test(**ASKED | {"adjust": []})
    with refused("'onset' is null"):
        DATA.ms.length_of_stay_test(**ASKED | {"adjust": "onset"})
    with refused("'site' is constant.*This is for site=0"):
        DATA.ms.length_of_stay_test(**ASKED | {"adjust": "site"}, by="site")
    with refused("120 strata, and the limit is 50"):
        DATA.ms.length_of_stay_test(**ASKED, strata=pl.col("id") % 120)


@pytest.mark.parametrize(
    ("method", "asked"),
    [
        ("length_of_stay_test", {"state": "ward", "group": "frail", "tau": 15, "variance": None}),
        ("length_of_stay_regression", {"state": "ward", "tau": 15}),
        ("incidence_regression", {"state": "ward"}),
    ],
)
def test_a_code_for_a_missing_value_is_named(method, asked):
    data = DATA.with_columns(pl.when(pl.col("id") != 3).then("age").otherwise(999))
    with warned("One value of 'age' lies so far"):
        getattr(data.ms, method)(**asked, **{"adjust" if "test" in method else "covariates": "age"})
