"""Additive regression on waiting times."""

import literal
import numpy as np
import polars as pl
import pytest
from methods import cohort
from support import close, quiet, random_subjects, stays, strict

from polars_ms import Censoring, DataError, EstimateWarning

DATA = cohort()


def fit(covariates, data=DATA, **options):
    return data.ms.waiting_time_regression(
        "a", covariates, **{"times": [1, 3], "variance": None, **options}
    )


@quiet
@pytest.mark.parametrize("censoring", [None, "state", Censoring(covariates="x")])
def test_the_intercept_alone_is_the_weighted_nelson_aalen_estimate(censoring):
    options = {"censoring": censoring, "times": [1, 3], "variance": "robust"}
    hazard = DATA.ms.waiting_time_hazard("a", **options).filter(to_state="b")
    close(fit([], to="b", **options).select("estimate", "se"), hazard.select("estimate", "se"))


def test_one_factor_without_an_intercept_gives_each_levels_hazard():
    result = fit(
        pl.col("stratum").cast(pl.String),
        intercept=False,
        to="b",
        censoring=Censoring(strata="stratum"),
    )
    assert result["term"].unique(maintain_order=True).to_list() == ["stratum[0]", "stratum[1]"]
    close(
        result["estimate"],
        DATA.ms.waiting_time_hazard("a", by="stratum", times=[1, 3]).filter(to_state="b")[
            "estimate"
        ],
    )


def test_categories_are_coded_against_their_first_level():
    size = pl.when(stratum=1).then(pl.lit("large")).otherwise(pl.lit("small")).alias("size")
    slope = fit("stratum").filter(term="stratum")["estimate"]
    for covariate, term, sign in (
        (size, "size[small]", -1),
        (size.cast(pl.Categorical), "size[small]", -1),
        (size.cast(pl.Enum(["unused", "small", "large"])), "size[large]", 1),
        (size == "large", "size[true]", 1),
    ):
        close(fit(covariate).filter(term=term)["estimate"], sign * slope)


def test_entry_time_and_previous_state_come_from_the_history():
    opens = pl.col("to_state").shift().is_not_null() | (pl.int_range(pl.len()) == 0)
    data = literal.frame(random_subjects(1, 150, instants=False))
    data = data.filter(
        pl.col("to_state").last().over("id").is_in(["a", "b", "c"]).not_().fill_null(True)
    )
    by_hand = data.with_columns(
        entry_time=pl.when(opens).then("start").forward_fill().over("id"),
        previous_state=pl.when(opens)
        .then(pl.col("from_state").shift().fill_null("(start)"))
        .forward_fill()
        .over("id"),
    )
    result = fit(["entry_time", "previous_state"], data)
    assert "previous_state[b]" in result["term"]
    close(result["estimate"], fit(["entry_time", "previous_state"], by_hand)["estimate"])


def test_units_are_not_taken_for_a_loss_of_rank():
    plain = fit(["family", "x"])
    scaled = fit([pl.col("family") * 3e7 + 1.7e9, pl.col("x") * 1e-9])
    close(scaled.filter(term="family")["estimate"] * 3e7, plain.filter(term="family")["estimate"])
    close(scaled.filter(term="x")["estimate"] * 1e-9, plain.filter(term="x")["estimate"])


def test_estimation_stops_where_the_rank_is_lost():
    data = stays(*((i, "a", "b", 0, i) for i in range(1, 6)), x=[0, 1, 0, 0, 0])
    with pytest.warns(EstimateWarning, match="stops at 3. That leaves out 3 exits"):
        result = fit("x", data, times=[2, 2.5, 3])
    close(result["estimate"], [1 / 4, 1 / 4, np.nan, 3 / 4, 3 / 4, np.nan])
    assert set(result["rank_lost_at"]) == {3}


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["x", pl.lit(2).alias("two")], "'two' is constant"),
        (["x", pl.lit("same").alias("ward")], r"'ward\[same\]' is constant"),
        (["x", (3 * pl.col("x") + 1).alias("again")], "'again' is constant, or collinear"),
        ([pl.when(pl.col("id") != 1).then("x")], r"\[null_covariate\] 1 subject \(id 1\).*'x'"),
        ([pl.col("id").cast(pl.String)], "levels, and the limit is 50"),
        ([pl.col("id").cast(pl.Time)], "Turn it into numbers"),
    ],
)
def test_unusable_covariates_are_named(covariates, message):
    with pytest.raises(DataError, match=message):
        fit(covariates)


def test_indicators_as_censoring_covariates_equal_strata():
    additive, stratified = (
        DATA.ms.censoring_weights(
            censoring=Censoring(state=False, **{role: pl.col("family").cast(pl.String)})
        )
        for role in ("covariates", "strata")
    )
    close(additive["exit_weight"], stratified["exit_weight"], 1e-8)
    assert additive["exit_weight"].max() > 2


def test_robust_and_resampled_tests_agree():
    data = cohort(n=800)
    tests = [
        data.ms.waiting_time_regression_test(
            "a", "x", visit=1, censoring=None, variance=v, n_resamples=1000
        )
        for v in ("robust", "bootstrap")
    ]
    np.testing.assert_allclose(tests[1]["statistic"], tests[0]["statistic"], rtol=0.1)


@quiet
def test_with_few_exits_the_default_test_is_no_bolder_than_aalens():
    data = stays(*((i, "a", "b", 0, i + 1) for i in range(8)), x=[0, 0, 0, 1, 0, 1, 1, 1])
    weighted, classical = (
        data.ms.waiting_time_regression_test("a", "x", censoring=c) for c in ("state", None)
    )
    close(weighted["statistic"], classical["statistic"])


@strict
def test_a_rank_that_is_lost_only_among_the_last_few_draws_no_warning():
    data = stays(*((i, "a", "b", 0, i + 1) for i in range(100)), x=[0, 1] * 49 + [0, 0])
    assert set(fit("x", data)["rank_lost_at"]) == {99}
    with pytest.warns(EstimateWarning, match="stops at 99"):
        fit("x", data, times=100)
