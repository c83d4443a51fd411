"""Comparisons in which an arm, a stratum or the number of clusters is small."""

import warnings

import literal
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, every_model, quiet, random_subjects, stays

from polars_ms import EstimateWarning

# Twenty of 200 die in one arm, and none of ten in the other.
NO_EXITS = stays(
    *((i, "ICU", "dead" if i < 20 else None, 0, i + 1 if i < 20 else 30) for i in range(210)),
    arm=["A"] * 200 + ["B"] * 10,
)
PAIRS = stays(*((i, "in", "out", 0, 1 + i * 7 % 11) for i in range(120))).with_columns(
    arm=pl.col("id") % 2, pair=pl.col("id") // 2
)


def difference(data=PAIRS, **options):
    return data.ms.length_of_stay_test("in", group="arm", tau=20, **options)


def classical_statistic(data):
    arms = [
        stats.CensoredData.right_censored(arm["stop"], arm["to_state"].is_null())
        for arm in data.partition_by("arm")
    ]
    return stats.logrank(*arms).statistic ** 2


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"censoring": None, "weights": pl.lit(2.0)},
        {"censoring": None, "cluster": pl.col("id") % 200},
    ],
)
def test_an_arm_without_exits_gets_the_classical_log_rank_statistic(options):
    result = NO_EXITS.ms.waiting_time_test(group="arm", **options)
    close(result["statistic"], classical_statistic(NO_EXITS))


def test_a_heavily_weighted_arm_without_exits_is_not_significant():
    weights = pl.when(arm="B").then(20).otherwise(1)
    assert NO_EXITS.ms.waiting_time_test(group="arm", weights=weights)["p_value"].item() > 0.15


@quiet
@given(st.integers(0, 10**6), st.integers(3, 30))
def test_with_equal_weights_the_default_never_exceeds_the_classical_statistic(seed, small):
    waits = np.ceil(np.random.default_rng(seed).exponential(20, 60 + small))
    data = stays(
        *((i, "a", "b" if wait < 10 else None, 0, min(wait, 10)) for i, wait in enumerate(waits)),
        arm=np.arange(len(waits)) < small,
    )
    result = data.ms.waiting_time_test(group="arm", n_resamples=50)
    assert result["statistic"].item() <= classical_statistic(data) + 1e-9


@pytest.mark.slow
@quiet
@every_model
@pytest.mark.parametrize("n", [40, 180])
def test_the_floor_follows_the_formula(censoring, model, n):
    subjects = random_subjects(5, n)
    arms = [[s for i, s in enumerate(subjects) if (i % 3 == 0) == arm] for arm in (False, True)]
    studies = [literal.Study(people, **model) for people in arms]
    visits = [(arm, s, *visit) for arm, s in enumerate(studies) for visit in s.visits("a")]
    score = variance = of_exits = 0
    expected = np.zeros(2)
    for wait in {w for *_, w, to in visits if to is not None}:
        arm, g, exits = np.array(
            [
                (a, s.weight(i, t + wait), w == wait and to is not None)
                for a, s, i, t, w, to in visits
                if w >= wait
            ]
        ).T
        centred = arm - np.average(arm, weights=g)
        score += (g * exits) @ centred
        if len(g) > 1:
            spread = (g @ exits) * (g @ (1 - exits)) / (g.sum() ** 2 - g @ g)
            variance += spread * np.square(g * centred).sum()
            untied = (g @ (1 - exits)) / (g.sum() - g)
            of_exits += untied @ np.square(exits * g * centred)
        for k in set(arm.astype(int)):
            own = g[arm == k]
            expected[k] += np.average(exits, weights=g) * own.sum() ** 2 / (own @ own)
    if expected.min() < 20:
        variance = max(variance, of_exits)
    # With only two resamples, their variance is often below the floor.
    data = literal.frame(subjects).with_columns(arm=pl.col("id") % 3 == 0)
    options = {"group": "arm", "weights": "w", "censoring": censoring, "n_resamples": 2}
    own = "robust" if censoring is None else "bootstrap"
    floored = []
    for seed in range(5):
        auto, alone = (
            data.ms.waiting_time_test("a", variance=v, seed=seed, **options)["statistic"].item()
            for v in ("auto", own)
        )
        close(auto, min(alone, score**2 / variance))
        floored.append(alone > score**2 / variance)
    assert censoring is None or any(floored)


def test_matching_across_arms_keeps_its_gain_when_exits_are_many():
    waits = np.random.default_rng(0).exponential(size=100).repeat(2) * np.tile([1, 1.1], 100)
    data = stays(*((i, "a", "b", 0, wait) for i, wait in enumerate(waits)), arm=[0, 1] * 100)
    paired = data.ms.waiting_time_test(group="arm", cluster=pl.col("id") // 2, censoring=None)
    assert paired["statistic"].item() > 10 * classical_statistic(data)


def test_errors_that_vanish_with_an_arms_exits_draw_a_warning():
    with pytest.warns(EstimateWarning, match="fewer than 20 exits.*Leave out variance.$"):
        NO_EXITS.ms.waiting_time_test(group="arm", variance="robust")
    with pytest.warns(EstimateWarning, match=r"'arm\[B\]' rests on few exits"):
        NO_EXITS.ms.waiting_time_regression_test("ICU", "arm")
    with pytest.warns(EstimateWarning, match="small group spends the same time"):
        NO_EXITS.ms.length_of_stay_test("ICU", group="arm", tau=30)


@pytest.mark.parametrize(
    ("data", "options"),
    [(PAIRS, {"strata": "pair"}), (PAIRS.filter((pl.col("arm") == 0) | (pl.col("id") == 1)), {})],
)
def test_single_subjects_give_a_difference_without_an_error(data, options):
    with pytest.warns(EstimateWarning, match="only one subject.*cluster= in place of strata="):
        result = difference(data, **options)
    assert result["estimate"].count() == 1
    assert result.select("se", "lower", "p_value").row(0) == (None, None, None)


def test_small_strata_draw_a_warning_with_the_share_of_variance_lost():
    with pytest.warns(EstimateWarning, match="about 25% too low"):
        difference(strata=pl.col("id") // 8)
    with warnings.catch_warnings(action="error"):
        difference(strata=pl.col("id") // 40)


def test_subjects_of_weight_zero_do_not_weigh_in_a_stratified_difference():
    data = PAIRS.with_columns(site=pl.col("id") // 60, w=(pl.col("id") < 90).cast(pl.Float64))
    close(
        difference(data, strata="site", weights="w").select("estimate", "se", "n_group"),
        difference(data.filter(w=1), strata="site").select("estimate", "se", "n_group"),
    )
    with pytest.warns(EstimateWarning, match="left out.*site=1"):
        difference(data, strata="site", weights=1 - pl.col("site") * pl.col("arm"))


def test_an_arm_that_is_one_cluster_has_no_log_rank_test():
    with pytest.warns(EstimateWarning, match="one cluster.*arm=1"):
        result = PAIRS.ms.waiting_time_test(
            group="arm", cluster=pl.col("id") * (1 - pl.col("arm")) - pl.col("arm")
        )
    assert result["p_value"].item() is None


def test_a_markov_test_with_nothing_to_compare_says_so():
    with pytest.warns(EstimateWarning, match="No transition could be tested"):
        assert PAIRS.ms.markov_test()["p_value"].count() == 0
