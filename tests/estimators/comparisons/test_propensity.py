"""Propensity weights, and the balance that they give."""

import numpy as np
import polars as pl
import pytest
from patients import R, admissions, infections
from polars.testing import assert_frame_equal
from support import close, quiet, refused, shuffled, stays, strict, warned

DATA, WEIGHT = admissions(), pl.col("propensity_weight")
MODEL = {"group": "arm", "covariates": ["age", "frail"]}


def scaled(raw, group):
    return pl.DataFrame({"raw": raw, "g": group}).select(pl.col("raw") / pl.mean("raw").over("g"))


@strict
def test_two_groups_equal_glm():
    p = np.array(R["logistic"])
    result = DATA.ms.propensity_weights(group="frail", covariates=["age", "arm"])
    assert_frame_equal(result.drop("propensity_weight"), DATA)
    close(
        result["propensity_weight"],
        scaled(np.where(DATA["frail"], 1 / p, 1 / (1 - p)), DATA["frail"]),
        1e-9,
    )


@quiet
@pytest.mark.parametrize("target", ["all", "overlap", "b"])
def test_three_groups_equal_multinom(target):
    p = np.array(R["multinomial"])
    own = p[np.arange(len(p)), DATA["arm"].rank("dense") - 1]
    tilt = {"all": 1, "overlap": 1 / (1 / p).sum(axis=1), "b": p[:, 1]}[target]
    result = DATA.ms.propensity_weights(**MODEL, target=target, name="w")
    np.testing.assert_allclose(result["w"], scaled(tilt / own, DATA["arm"])["raw"], rtol=1e-6)


@strict
def test_overlap_weights_balance_two_groups_exactly():
    model = {"group": "frail", "covariates": ["age", "arm"]}
    table = DATA.ms.propensity_weights(**model, target="overlap").ms.balance(
        **model, weights=WEIGHT
    )
    assert table["term"].to_list() == ["age", "arm[a]", "arm[b]", "arm[c]"]
    assert table["before"].abs().max() > 0.3
    close(table["after"], [0, 0, 0, 0])


def test_balance_by_hand():
    data = stays(
        *((i, "a", "b", 0, 1) for i in range(5)),
        arm=list("xxxyy"),
        z=[1, 2, 3, 3, 7],
        w=[0, 1, 3, 3, 1],
    )
    # The means are 2 and 5, or weighted 11/4 and 4. The variances are 1 and 8.
    table = data.ms.balance(group="arm", covariates="z", weights="w")
    assert table.row(0)[:3] == ("z", "y", "x")
    close(table.select("before", "after"), np.array([3, 5 / 4]) / 4.5**0.5)
    reverse = data.ms.balance(group="arm", covariates="z", reference="y")
    close(reverse.select("before", "after"), [-3 / 4.5**0.5, np.nan])


@quiet
@pytest.mark.parametrize(
    ("when", "rows"),
    [
        ({}, pl.col("start") == 0),
        ({"state": "infected", "censoring": None}, pl.col("from_state") == "infected"),
        ({"given": ["ward", "infected"], "s": 5}, (pl.col("start") <= 5) & (pl.col("stop") > 5)),
    ],
)
def test_the_model_is_fitted_to_those_there_with_the_values_then(when, rows):
    data = shuffled(infections().with_columns(score=pl.col("age") + 3 * pl.col("start")))
    model = {"group": "frail", "covariates": "score"}
    chosen = data.filter(rows).with_columns(from_state=pl.lit("any"), to_state=None)
    expected = chosen.ms.propensity_weights(**model)
    result = data.ms.propensity_weights(**model, **when)
    joined = data.join(expected.select("id", WEIGHT), on="id", how="left", maintain_order="left")
    close(result["propensity_weight"], joined["propensity_weight"].fill_null(1), 1e-9)
    assert_frame_equal(
        result.ms.balance(**model, **when, weights=WEIGHT),
        expected.ms.balance(**model, weights=WEIGHT),
    )


@quiet
def test_only_a_first_entry_counts_and_covariates_may_be_null_elsewhere(sir):
    first = (pl.col("from_state") == "ventilation").cum_sum().over("id", order_by="start") == 1
    data = sir.with_columns(
        on_entry=pl.when(first & (pl.col("from_state") == "ventilation")).then("age")
    )
    own, usual = (
        data.ms.propensity_weights(group="sex", covariates=column, state="ventilation")
        for column in ("on_entry", "age")
    )
    assert_frame_equal(own, usual)


@quiet
def test_sampling_weights_act_as_copies_and_stay_in_the_result():
    copies = pl.concat(
        [
            DATA.with_columns(id=pl.col("id") + k * 1000).filter(pl.col("id") % 1000 % 3 > k)
            for k in (0, 1)
        ]
    )
    expected = copies.ms.propensity_weights(**MODEL).group_by(pl.col("id") % 1000).agg(WEIGHT.sum())
    result = DATA.ms.propensity_weights(**MODEL, weights=pl.col("id") % 3)
    close(
        result.filter(WEIGHT > 0)["propensity_weight"],
        expected.sort("id")["propensity_weight"],
        1e-9,
    )


@quiet
def test_by_groups_have_their_own_models_and_a_lazy_frame_stays_lazy():
    data = DATA.with_columns(id=pl.col("id") // 2, stop=pl.col("stop") + 1)
    plan = data.lazy().ms.propensity_weights(**MODEL, by="site")
    result = plan.collect()
    assert plan.collect_schema() == result.schema
    assert_frame_equal(result.filter(site=1), data.filter(site=1).ms.propensity_weights(**MODEL))
    assert data.clear().ms.propensity_weights(**MODEL).schema == result.schema
    assert_frame_equal(result.ms.propensity_weights(**MODEL, by="site"), result)


def test_a_by_group_with_one_arm_is_left_alone():
    data = DATA.filter((pl.col("site") == 0) | (pl.col("frail") == 0))
    model = {"group": "frail", "covariates": "age", "by": "site"}
    with warned("all in one group.*site=1"):
        result = data.ms.propensity_weights(**model)
    assert (result.filter(site=1)["propensity_weight"] == 1).all()
    with warned("are null.*site=1"):
        assert result.ms.balance(**model)["before"].is_null().to_list() == [False, True]


SEPARATING = {
    "complete": pl.col("age") + 100 * pl.col("frail"),
    "a level of one group": (pl.col("frail") == 1) & (pl.col("id") < 12),
    "the group itself": pl.col("frail") * 1,
}


@pytest.mark.parametrize("term", SEPARATING.values(), ids=SEPARATING)
def test_separation_is_refused_and_its_term_named(term):
    covariates = ["site", term.alias("telling")]
    with refused(r"do not overlap.* 'telling(\[true\])?' tells the group column 'frail'"):
        DATA.ms.propensity_weights(group="frail", covariates=covariates)
    with refused("do not overlap"):
        DATA.ms.length_of_stay_test("ward", group="frail", tau=10, adjust=covariates)


def test_poor_overlap_and_a_huge_weight_are_never_silent():
    score = (
        pl.when(id=DATA.filter(frail=1)["id"][0])
        .then(45)
        .otherwise(pl.col("age") + 40 * pl.col("frail"))
    )
    with warned(r"overlap poorly: \d+% .* near 0 or 1, and weights reach \d+ times the mean \(id"):
        DATA.ms.propensity_weights(group="frail", covariates=score)
    with warned("overlap poorly"):
        DATA.ms.length_of_stay_test("ward", group="frail", tau=10, adjust=score, variance=None)


@pytest.mark.parametrize("method", ["propensity_weights", "balance"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "onset"}, r"\[null_covariate\] \d+ subjects \(id .* 'onset' is null"),
        ({"group": pl.lit("x")}, "has 1 level"),
        ({"state": "home"}, "'home' is absorbing"),
        ({"given": "ward", "s": 99}, "Nobody in view"),
    ],
)
def test_bad_data_is_refused(method, options, message):
    with refused(message):
        getattr(DATA.ms, method)(**MODEL | options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariates": []}, ValueError, "covariates is empty"),
        ({"s": 3}, ValueError, "Add given="),
        ({"state": "ward", "given": "ward"}, ValueError, "not both"),
        ({"name": "age"}, ValueError, "reads the column 'age'"),
        ({"name": "stop"}, ValueError, "reads the column 'stop'"),
        ({"name": None}, TypeError, "name must be"),
        ({"target": None}, ValueError, "target must be"),
    ],
)
def test_bad_arguments_raise_at_the_call(options, error, message):
    with refused(message, error):
        DATA.lazy().ms.propensity_weights(**MODEL | options)


def test_an_unknown_target_is_named():
    with refused(
        "target='overlapp' is not a level of the group column 'arm'.*Did you mean 'overlap'"
    ):
        DATA.ms.propensity_weights(**MODEL, target="overlapp")


@strict
def test_balance_has_a_row_for_every_level_and_0_for_a_constant():
    sites = [*"aaaabbcccd", *"abbbccccdd"]
    data = stays(*[(k, "in", "out", 0, 1) for k in range(20)], site=sites, g=[0] * 10 + [1] * 10)
    table = data.ms.balance(group="g", covariates=["site", pl.lit(0.1).alias("same")])
    assert table["term"].to_list() == ["same", *(f"site[{level}]" for level in "abcd")]
    close(table["before"][:2], [0, -0.3 / ((0.24 + 0.09) * 10 / 9 / 2) ** 0.5])
    with refused("'same' is constant"):
        data.ms.propensity_weights(group="g", covariates=pl.lit(0.1).alias("same"))


@strict
@pytest.mark.parametrize("only", ["a", "c"])
def test_those_who_are_like_nobody_in_the_target_get_no_weight(only):
    first, second = (level for level in "abc" if level != only)
    sites = [first] * 6 + [second] * 2 + [only] * 4 + [first] * 4 + [second] * 4
    rows = [(k, "in", "out", 0, 1) for k in range(20)]
    data, model = stays(*rows, site=sites, g=[*"C" * 12, *"T" * 8]), {"covariates": "site"}
    found = data.ms.propensity_weights(group="g", **model, target="T")["propensity_weight"]
    close(found, [1] * 6 + [3] * 2 + [0] * 4 + [1] * 8, 1e-6)
    found = data.ms.propensity_weights(group="g", **model, target="overlap")["propensity_weight"]
    assert (found == 0).to_list() == [site == only for site in sites]
    for target in ("all", "C"):
        with refused("do not overlap"):
            data.ms.propensity_weights(group="g", **model, target=target)
