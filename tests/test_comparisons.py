"""Tests between groups, the Markov test and pseudo-values."""

import literal
import numpy as np
import polars as pl
import pytest
from methods import cohort
from polars.testing import assert_frame_equal
from scipy import stats
from support import close, quiet, random_subjects, stays

from polars_ms import DataError, EstimateWarning, simulate

RNG = np.random.default_rng(0)
WAITS = RNG.uniform(0, 10, 240) + np.arange(240) % 3
COMPLETE = stays(
    *((i, "in", "out", 0, wait) for i, wait in enumerate(WAITS)),
    arm=np.array(list("ABC"))[np.arange(240) % 3],
    site=(np.arange(240) >= 60).astype(int),
)
TWO_ARMS = COMPLETE.filter(pl.col("arm") != "B")


def difference(data=TWO_ARMS, **options):
    return data.ms.length_of_stay_test("in", group="arm", tau=20, **options)


def test_without_censoring_the_wald_test_compares_means():
    result = difference(COMPLETE, reference="B")
    assert result.select("group", "reference", "n_group", "n_reference").rows() == [
        ("A", "B", 80, 80),
        ("C", "B", 80, 80),
    ]
    for row, own in zip(result.iter_rows(named=True), (WAITS[0::3], WAITS[2::3]), strict=True):
        gap, se = own.mean() - WAITS[1::3].mean(), np.sqrt((own.var() + WAITS[1::3].var()) / 80)
        expected = [
            gap,
            se,
            *stats.norm.interval(0.95, gap, se),
            gap / se,
            2 * stats.norm.sf(abs(gap / se)),
        ]
        close(
            [row[k] for k in ("estimate", "se", "lower", "upper", "statistic", "p_value")], expected
        )


def test_strata_are_pooled_by_their_sizes():
    data = TWO_ARMS.filter((pl.col("arm") == "A") | (pl.col("id") % 2 == 0) | (pl.col("site") == 0))
    each = difference(data, by="site")
    shares = (
        each["n_group"] * each["n_reference"] / (each["n_group"] + each["n_reference"])
    ).to_numpy()
    shares = shares / shares.sum()
    expected = [
        shares @ each["estimate"].to_numpy(),
        np.linalg.norm(shares * each["se"].to_numpy()),
    ]
    close(difference(data, strata="site").select("estimate", "se"), expected)


@pytest.mark.parametrize("interval", ["wald", "bootstrap", "bootstrap-t"])
def test_intervals_and_sides_agree_with_welch(interval):
    for alternative in ("two-sided", "less", "greater"):
        result = difference(interval=interval, alternative=alternative, n_resamples=4000)
        welch = stats.ttest_ind(WAITS[2::3], WAITS[0::3], equal_var=False, alternative=alternative)
        close(result.select("lower", "upper"), welch.confidence_interval(), 0.06)
        close(result["p_value"], welch.pvalue, 0.01)
        assert result["p_value"].item() > 0


@pytest.mark.parametrize("interval", ["wald", "bootstrap", "bootstrap-t"])
def test_intervals_for_one_length_of_stay_agree_with_students(interval):
    result = COMPLETE.ms.length_of_stay(tau=20, by="arm", interval=interval, n_resamples=4000)
    lower, upper = stats.ttest_1samp(WAITS[0::3], 0).confidence_interval()
    close(
        result.filter(arm="A").select("lower", "upper"),
        [lower, upper, 20 - upper, 20 - lower],
        0.05,
    )
    certain = COMPLETE.ms.length_of_stay({"in", "out"}, tau=20, interval=interval, n_resamples=20)
    close(certain.select("se", "lower", "upper"), [0, 20, 20])


def test_clusters_that_span_the_arms_give_the_paired_error():
    gaps = WAITS[2::3] - WAITS[0::3]
    close(difference(cluster=pl.col("id") // 3)["se"], gaps.std() / 80**0.5)
    resampled = difference(cluster=pl.col("id") // 3, variance="bootstrap", n_resamples=2000)
    assert resampled["se"].item() == pytest.approx(gaps.std() / 80**0.5, rel=0.06)


def test_a_stratum_that_lacks_an_arm_is_left_out_with_a_warning():
    data = TWO_ARMS.filter((pl.col("arm") == "A") | (pl.col("site") == 1))
    with pytest.warns(EstimateWarning, match="left out.*site=0"):
        assert_frame_equal(difference(data, strata="site"), difference(data.filter(site=1)))
    with pytest.warns(EstimateWarning, match="left out.*site=0"):
        pooled = data.ms.waiting_time_test(group="arm", strata="site", censoring=None)
    close(
        pooled["statistic"],
        data.filter(site=1).ms.waiting_time_test(group="arm", censoring=None)["statistic"],
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (COMPLETE.filter(arm="A"), {}, "has 1 level .*choose another column"),
        (COMPLETE, {"reference": "a"}, "not a level .* Did you mean 'A'"),
        (COMPLETE, {"s": 20}, "must be later than s=20"),
        (COMPLETE, {"given": "in", "s": 15}, "Nobody in view .*Choose another s"),
        (TWO_ARMS, {"given": "in", "s": 10.5}, "Nobody in view .*arm='A'"),
        (COMPLETE.with_columns(arm=pl.when(site=0).then("arm")), {}, "null_group"),
        (COMPLETE.with_columns(arm="id"), {}, "2 to 100 groups"),
    ],
)
def test_impossible_comparisons_say_what_to_do(data, options, message):
    with pytest.raises(ValueError, match=message):
        difference(data, **options)


def test_utilities_give_the_weighted_sum_with_its_own_error():
    parts = cohort().ms.length_of_stay(["a", "b", {"a", "b"}], tau=6)
    close(
        cohort().ms.length_of_stay(tau=6, utilities={"a": 1, "b": 0.25})["estimate"],
        parts["estimate"] @ np.array([1, 0, 0.25]),
    )
    close(cohort().ms.length_of_stay(tau=6, utilities={"a": 2, "b": 2})["se"], 2 * parts["se"][1])


def test_past_follow_up_the_last_value_is_carried_with_a_warning():
    with pytest.warns(EstimateWarning, match="past the end of follow-up, 4"):
        close(
            stays((1, "a", "b", 0, 2), (2, "a", None, 0, 4)).ms.length_of_stay("a", tau=10)[
                "estimate"
            ],
            2 + 8 / 2,
        )


@quiet
@pytest.mark.parametrize("to", [None, "b"])
def test_the_weighted_log_rank_score_and_its_error_follow_the_formula(to):
    subjects = random_subjects(3, 40)

    def score(people):
        studies = [
            literal.Study([s for s in people if s.stratum == arm], "state") for arm in (0, 1)
        ]
        for study in studies:
            assert study.transient == ["a", "b", "c"]
        visits = [
            (arm, study, *visit) for arm, study in enumerate(studies) for visit in study.visits("a")
        ]
        total = 0
        for arm, study, i, entry, wait, destination in visits:
            if destination is not None and to in (None, destination):
                at_risk = np.array(
                    [(a, s.weight(j, t + wait)) for a, s, j, t, w, _ in visits if w >= wait]
                )
                total += study.weight(i, entry + wait) * (
                    arm - np.average(at_risk[:, 0], weights=at_risk[:, 1])
                )
        return total

    result = literal.frame(subjects).ms.waiting_time_test(
        "a", group="stratum", to=to, weights="w", variance="robust"
    )
    close(result["statistic"], (score(subjects) / literal.jackknife(subjects, score)) ** 2, 1e-6)


@quiet
def test_the_log_rank_bootstrap_agrees_with_the_robust_form():
    data = cohort(n=600).with_columns(arm=pl.col("id") % 3)
    robust, resampled = (
        data.ms.waiting_time_test(group="arm", strata="stratum", variance=v)
        for v in ("robust", "bootstrap")
    )
    assert robust["df"].to_list() == resampled["df"].to_list() == [2, 2, 2]
    np.testing.assert_allclose(resampled["statistic"], robust["statistic"], rtol=0.15)


def test_a_destination_that_nobody_reaches_is_refused():
    with pytest.raises(DataError, match="nobody moves from 'a' to 'e'"):
        cohort().ms.waiting_time_test("a", group="stratum", to="e")


def test_at_one_landmark_the_markov_test_is_a_log_rank_test():
    data = simulate.non_markov(400)
    ill = data.filter(pl.col("from_state") == "ill", pl.col("start") <= 4, pl.col("stop") > 4)["id"]
    later = data.filter(pl.col("stop") > 4, from_state="healthy").select(
        "start", "stop", "to_state", pl.col("id").is_in(ill.implode())
    )
    start, stop, to, was_ill = (column.to_numpy() for column in later)
    shares = np.array([was_ill[(start < t) & (t <= stop)].mean() for t in stop[to == "ill"]])
    expected = (was_ill[to == "ill"] - shares).sum() ** 2 / (shares * (1 - shares)).sum()
    result = data.ms.markov_test(landmarks=4).filter(to_state="ill")
    close(result.select("statistic", "p_value"), [expected, 1 / 1001])


def test_the_markov_test_is_null_where_the_past_cannot_differ(bmt):
    result = bmt.ms.markov_test()
    assert result.filter(from_state="transplant")["p_value"].count() == 0
    with pytest.raises(DataError, match="past the end of follow-up"):
        bmt.ms.markov_test(landmarks=1e5)


def test_without_censoring_pseudo_values_are_the_outcomes():
    close(
        COMPLETE.ms.pseudo_values("in", tau=6, by="arm").sort("id")["pseudo"], np.minimum(WAITS, 6)
    )
    result = COMPLETE.ms.pseudo_values("out", times=[6, 3])
    assert result.columns == ["id", "state", "time", "pseudo"]
    close(result["pseudo"], WAITS[:, None] <= [3, 6])
    with pytest.raises(ValueError, match="but not both"):
        COMPLETE.ms.pseudo_values("in")


@quiet
@pytest.mark.parametrize("cluster", [None, pl.col("id") // 2])
def test_small_groups_that_separate_get_no_absurd_p_value(cluster):
    """One of 35 ways to split eight subjects in half is this extreme."""
    data = stays(*((i, "a", "b", 0, i + 1) for i in range(8)), arm=list("AAAABBBB"))
    assert 0.02 < data.ms.waiting_time_test(group="arm", cluster=cluster)["p_value"].item() < 0.15


def test_without_censoring_the_default_log_rank_is_close_to_the_classical_one_despite_ties():
    days = COMPLETE.with_columns(stop=(pl.col("stop") / 3).ceil())
    weighted, classical = (
        days.ms.waiting_time_test(group="arm", censoring=c) for c in ("state", None)
    )
    assert weighted["statistic"].item() == pytest.approx(classical["statistic"].item(), rel=0.15)


def test_time_before_anyone_is_in_view_draws_a_warning():
    later = COMPLETE.with_columns(pl.col("start", "stop") + 50)
    for call in (later.ms.length_of_stay, later.ms.pseudo_values):
        with pytest.warns(EstimateWarning, match="Nobody is in view from s=0 until 50.*later s"):
            call("in", tau=56)
    close(later.ms.length_of_stay("in", s=50, tau=56)["estimate"], np.minimum(WAITS, 6).mean())
    close(later.ms.pseudo_values("in", s=50, tau=56)["pseudo"], np.minimum(WAITS, 6))
    with pytest.raises(ValueError, match="does not go with times"):
        later.ms.pseudo_values("in", s=50, times=56)


@pytest.mark.parametrize(("label", "message"), [("", "has blanks"), ("a ", "has 'A', 'a '")])
def test_labels_that_look_like_slips_draw_a_warning(label, message):
    data = COMPLETE.with_columns(pl.col("arm").replace("B", label))
    for call in (
        lambda: difference(data),
        lambda: data.ms.waiting_time_test(group="site", strata="arm", censoring=None),
        lambda: data.ms.waiting_time_regression_test("in", "arm"),
    ):
        with pytest.warns(EstimateWarning, match=f"column 'arm' {message}"):
            call()


def test_blank_clusters_draw_a_warning():
    family = pl.when(pl.col("id") > 5).then(pl.col("id").cast(pl.String)).otherwise(pl.lit(" "))
    with pytest.warns(EstimateWarning, match="cluster column 'id' has blanks"):
        difference(cluster=family)


def test_check_lists_what_a_test_refuses():
    data = stays(
        (1, "a", "b", 0, 1), (1, "b", "c", 1, 2), (2, "a", "c", 0, 2), arm=["A", "B", None]
    )
    assert data.ms.check().is_empty()
    assert data.ms.check(group="arm")["problem"].to_list() == ["changing_group", "null_group"]
    assert data.ms.check(strata="arm")["problem"].to_list() == ["changing_group"]


def test_a_boolean_reference_is_suggested_in_a_form_that_works():
    data = TWO_ARMS.with_columns(pl.col("arm") == "A")
    with pytest.raises(DataError, match="Did you mean 'true'"):
        difference(data, reference="True")
    assert difference(data, reference="true")["reference"].item() is True
