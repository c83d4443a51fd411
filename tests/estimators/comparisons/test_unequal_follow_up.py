"""Models of pseudo-values, where some kinds of subject are followed less long than others."""

import warnings
from dataclasses import dataclass
from functools import partial

import literal
import numpy as np
import polars as pl
import pytest
from support import MODELS, close, quiet, random_subjects, silent_on, strict, warned

from polars_ms import Censoring, partitioned

MEANS = np.array([8.0, 11.0])  # Of the stay, where g is 0 and 1.
FAR_APART = np.array([3.0, 20.0])
BY_GROUP = Censoring(strata="g")


def cohort(n, follow_up, seed=0, means=MEANS):
    """Exponential stays. g sets their mean, and goes with `arm`, which does nothing."""
    rng = np.random.default_rng(seed)
    g, z = rng.integers(2, size=n), rng.normal(size=n)
    time, arm = rng.exponential(means[g]), rng.random(n) < 0.3 + 0.4 * g
    stop = np.minimum(time, follow_up(rng, g, z))
    rows = pl.DataFrame({"id": np.arange(n), "stop": stop, "g": g, "z": z, "arm": arm})
    home = pl.when(pl.Series(stop == time)).then(pl.lit("home"))
    return rows.with_columns(from_state=pl.lit("ward"), to_state=home, start=0.0)


def heavier_in_one_group(rng, g, z):
    """On whole days, so that some are censored at the landmark itself."""
    return np.ceil(rng.exponential(np.where(g, 7, 60)))


def one_group_ends_at_5(rng, g, z):
    return np.where(g, 5, np.inf)


def mean_stays(span, means=MEANS):
    return means * -np.expm1(-span / means)


def near(result, truth):
    assert ((result["estimate"] - truth).abs() < 3 * result["se"]).all(), (result, truth)


LANDMARK = {"given": "ward", "s": 5, "tau": 15}


@strict
@pytest.mark.parametrize("method", ["titman", "landmark"])
def test_a_regression_at_a_landmark_finds_the_truth(method):
    data = cohort(20_000, heavier_in_one_group)
    options = LANDMARK | {"censoring": BY_GROUP, "method": method}
    first, second = mean_stays(10)
    fit = data.ms.length_of_stay_regression("ward", "g", **options)
    near(fit, np.array([second - first, first]))
    fit = data.ms.length_of_stay_regression("ward", "g", link="log", **options)
    near(fit.with_columns(pl.col("estimate").log()), np.log([second / first, first]))


@strict
def test_an_adjusted_difference_at_a_landmark_finds_the_truth():
    test = cohort(20_000, heavier_in_one_group).ms.length_of_stay_test
    near(test("ward", group="arm", adjust="g", censoring=BY_GROUP, **LANDMARK), 0)
    near(test("ward", group="g", adjust="arm", censoring="km", **LANDMARK), np.diff(mean_stays(10)))


S, TAU = 2, 7


@dataclass
class Restarted(literal.Study):
    """Censoring is fitted afresh after S. The chance of being in view at S stays as `observed`."""

    observed: literal.Study | None = None

    def weight(self, i, t, inclusive=False):
        since = super().weight(i, t, inclusive) / super().weight(i, S, True)
        nudge = self.subjects[i].weight / self.observed.subjects[i].weight
        return self.observed.weight(i, S, True) * nudge * since


def literal_pseudo_values(subjects, model):
    """Of the time in b, among those in a at S."""
    observed = literal.Study(subjects, **model)

    def area(cohort):
        curve = Restarted(cohort, **model, observed=observed).transition("b", "a", S, "landmark")
        return sum(literal.read(curve, t) for t in range(S, TAU))

    members = observed.landmark_subset("a", S)
    weights = np.array([observed.weight(i, S, True) for i in members])
    slopes = [
        (area(literal.nudged(subjects, i, 1 + 1e-5)) - area(literal.nudged(subjects, i, 1 - 1e-5)))
        / 2e-5
        for i in members
    ]
    return members, area(subjects) + slopes * (weights.sum() / weights) - sum(slopes)


@quiet
@pytest.mark.parametrize("name", ["km", "state", "strata", "covariate"])
def test_a_regression_at_a_landmark_is_the_formula_and_its_error_allows_for_the_weights(name):
    (censoring, model), subjects = MODELS[name], random_subjects(3, 40)
    members, pseudo = literal_pseudo_values(subjects, model)

    def line(cohort):
        study = literal.Study(cohort, **model)
        weights = np.array([study.weight(i, S, True) for i in members])
        return np.polyfit([cohort[i].cluster for i in members], pseudo, 1, w=np.sqrt(weights))

    options = {"given": "a", "s": S, "tau": TAU, "method": "landmark", "weights": "w"}
    data = literal.frame(subjects)
    result = data.ms.length_of_stay_regression(
        "b", "family", censoring=censoring, variance="robust", **options
    )
    close(result["estimate"], line(subjects), 1e-7)
    close(result["se"][0], literal.jackknife(subjects, line)[0], 1e-7)


CALLS = {
    "regression": lambda ms, tau: ms.length_of_stay_regression("ward", "g", tau=tau),
    "regression with weights": lambda ms, tau: ms.length_of_stay_regression(
        "ward", "arm", tau=tau, censoring=BY_GROUP
    ),
    "regression at a landmark": lambda ms, tau: ms.length_of_stay_regression(
        "ward", "g", tau=tau, given="ward", s=2, censoring=BY_GROUP
    ),
    "adjusted test": lambda ms, tau: ms.length_of_stay_test(
        "ward", group="arm", adjust="g", tau=tau
    ),
    "pseudo-values": lambda ms, tau: ms.pseudo_values("ward", tau=tau, censoring=BY_GROUP),
    "pseudo-values at times": lambda ms, tau: ms.pseudo_values(
        "ward", times=[1, tau], censoring=BY_GROUP
    ),
}


@strict
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_kind_that_is_not_followed_to_tau_is_named(call):
    data = cohort(1000, one_group_ends_at_5)
    with warned("=20 is past the end of follow-up, 5, for those with g=1"):
        call(data.ms, 20)
    call(data.ms, 5)


def test_so_is_a_band_of_a_number():
    data = cohort(1000, lambda rng, g, z: np.where(z > 1, 5, np.inf))
    with warned(r"end of follow-up, 5, for those with z from 1\.\d+ to"):
        data.ms.length_of_stay_regression("ward", "z", tau=20)


def test_only_the_by_group_that_has_the_fault_is_named():
    data = cohort(1000, lambda rng, g, z: np.where(g * (z > 0), 5, np.inf))
    with warned("for those with g=1.*late=True"):
        data.with_columns(late=pl.col("z") > 0).ms.length_of_stay_regression(
            "ward", "g", tau=20, by="late"
        )


def test_a_kind_that_has_all_left_needs_no_more_follow_up():
    data = cohort(1000, lambda rng, g, z: np.where(g, np.inf, 30))
    data = data.with_columns(pl.col("stop") / (1 + 19 * pl.col("g")))
    with silent_on("end of follow-up"):
        data.ms.length_of_stay_regression("ward", "g", tau=20)


def test_kinds_that_end_early_by_chance_rarely_draw_the_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(40):
            data = cohort(100, lambda rng, g, z: rng.uniform(0, 25, len(g)), seed)
            data.ms.length_of_stay_regression("ward", ["g", "z", "arm"], tau=20)
    assert sum("for those with" in str(item.message) for item in caught) <= 4


POOLED = {
    "occupation": lambda ms, t, **o: ms.state_occupation(times=t, **o),
    "hazard": lambda ms, t, **o: ms.nelson_aalen(times=t, **o),
    "length of stay": lambda ms, t, **o: ms.length_of_stay(tau=t, **o),
}


@strict
@pytest.mark.parametrize("model", [BY_GROUP, Censoring(covariates="g")])
@pytest.mark.parametrize("call", POOLED.values(), ids=POOLED)
def test_an_estimate_for_all_warns_once_a_kind_is_no_longer_followed(call, model):
    """Half are of that kind, and exp(-5 / 11) of them are still there at 5."""
    data = cohort(1000, one_group_ends_at_5).with_columns(pl.col("stop").ceil())
    for source in (data, partitioned([data[:400], data[400:]]))[: 1 + (model is BY_GROUP)]:
        with warned(r"nobody is still followed who could stand for 3\d% of those"):
            call(source.ms, 20, censoring=model).lazy().collect()
    call(data.ms, 5, censoring=model)
    data = cohort(1000, heavier_in_one_group).with_columns(pl.col("stop").ceil())
    call(data.ms, 20, censoring=model)


@strict
def test_so_do_waiting_times_that_are_read_that_late():
    ms = cohort(1000, one_group_ends_at_5).ms
    for call in (ms.waiting_time_cdf, ms.waiting_time_summary, ms.describe):
        with warned("who could stand for"):
            call(censoring=BY_GROUP)
    ms.waiting_time_cdf(censoring=BY_GROUP, times=4)
    ms.waiting_time_summary(censoring=BY_GROUP, tau=4, quantiles=0.25)


def test_so_do_tests_of_the_time_in_a_state():
    ms = cohort(1000, one_group_ends_at_5).ms
    for call, more in ((ms.length_of_stay_test, {}), (ms.occupation_test, {"n_resamples": 20})):
        with warned("who could stand for"):
            call("ward", group="arm", tau=20, censoring=BY_GROUP, **more)


def test_follow_up_need_not_end_at_one_instant_nor_in_a_common_state():
    staggered = cohort(1000, lambda rng, g, z: np.where(g, rng.uniform(4.9, 5, len(g)), np.inf))
    others = cohort(10_000, lambda rng, g, z: np.inf).with_columns(
        pl.col("id") + 1000, from_state=pl.lit("clinic")
    )
    for data in (staggered, pl.concat([staggered, others])):
        with warnings.catch_warnings(record=True, action="always") as caught:
            data.ms.state_occupation(times=20, censoring=BY_GROUP)
        assert any("who could stand for 3" in str(item.message) for item in caught)


def with_a_straggler(state):
    late = pl.DataFrame({"id": [-1], "stop": 30.0, "g": 1, "from_state": state, "start": 0.0})
    return pl.concat([cohort(1000, one_group_ends_at_5), late], how="diagonal_relaxed")


def test_one_who_is_followed_on_in_another_state_stands_for_nobody_here():
    with warned("who could stand for 3"):
        with_a_straggler("ICU").ms.state_occupation(times=20, censoring=BY_GROUP)


@strict
def test_a_cap_does_not_hide_that_one_subject_stood_for_many():
    ms = with_a_straggler("ward").ms
    with warned("One stay has a censoring weight"):
        ms.state_occupation(times=20, censoring=BY_GROUP)
    with warned("capped weights leave nobody to stand for 3.*raise max_weight"):
        ms.state_occupation(times=20, censoring=Censoring(strata="g", max_weight=10))


def heavier_with_z(rng, g, z):
    return rng.exponential(15 * np.exp(-z - g))


def at_random(rng, g, z):
    return rng.exponential(15, len(g))


@pytest.mark.parametrize("period", [{"tau": 10}, LANDMARK])
@pytest.mark.parametrize("group", [pl.col("g"), pl.col("g").cast(pl.String)])
def test_a_regression_warns_of_censoring_that_its_model_does_not_see(period, group):
    data = cohort(20_000, heavier_in_one_group, means=FAR_APART)
    with warned("Censoring depends on 'g', which the censoring model does not"):
        fit = data.ms.length_of_stay_regression("ward", [group, "z"], **period)
    mild, severe = mean_stays(10, FAR_APART)
    misses = (fit["estimate"] - np.array([severe - mild, mild, 0])).abs() / fit["se"]
    assert misses.max() > 2


@strict
@pytest.mark.parametrize(
    ("follow_up", "censoring"), [(heavier_in_one_group, BY_GROUP), (at_random, None)]
)
def test_censoring_that_is_modelled_or_alike_draws_no_warning(follow_up, censoring):
    data, options = cohort(3000, follow_up), {"tau": 10, "censoring": censoring}
    assert data.ms.length_of_stay_regression("ward", ["g", "z"], **options)["se"].min() > 0
    assert data.ms.length_of_stay_test("ward", group="arm", adjust="g", **options)["se"][0] > 0


def test_censoring_after_the_period_is_of_no_account():
    data = cohort(5000, lambda rng, g, z: 10 + heavier_with_z(rng, g, z))
    with silent_on("Censoring depends"):
        data.ms.length_of_stay_regression("ward", ["g", "z"], tau=10)


def test_an_adjusted_test_warns_of_censoring_that_its_model_does_not_see():
    data = cohort(20_000, lambda rng, g, z: rng.exponential(np.where(g, 60, 4)), means=FAR_APART)
    options = {"group": "arm", "adjust": "g", "tau": 10}
    with warned("Censoring depends on 'g'"):
        blind = data.ms.length_of_stay_test("ward", **options)
    modelled = data.ms.length_of_stay_test("ward", censoring=BY_GROUP, **options)
    assert abs(blind["estimate"] - modelled["estimate"])[0] > blind["se"][0] / 2


def test_censoring_that_depends_a_little_on_each_of_many_covariates_is_found():
    rng, names = np.random.default_rng(0), list("abcdefhi")
    values = rng.normal(size=(3000, len(names)))
    score = values.sum(axis=1) / len(names) ** 0.5
    time, end = rng.exponential(6 * np.exp(score)), rng.exponential(10 * np.exp(-score))
    data = pl.DataFrame(values, names).with_columns(
        id=np.arange(3000), from_state=pl.lit("ward"), start=0.0, stop=np.minimum(time, end)
    )
    data = data.with_columns(to_state=pl.when(pl.Series(time < end)).then(pl.lit("home")))
    with warned("Censoring depends on 'a', 'b', 'c', 'd', 'e' and 3 more"):
        data.ms.length_of_stay_regression("ward", names, tau=8)


def test_censoring_that_goes_opposite_ways_in_the_arms_is_found():
    data = cohort(20_000, lambda rng, g, z: np.inf, means=FAR_APART).with_columns(
        arm=pl.col("z") > 0
    )
    scale = np.where(data["arm"] == (data["g"] == 1), 60, 4)
    end = pl.Series(np.random.default_rng(1).exponential(scale))
    data = data.with_columns(
        to_state=pl.when(pl.col("stop") < end).then("to_state"), stop=pl.min_horizontal("stop", end)
    )
    for how in ({"adjust": "g"}, {"adjust": "id", "strata": "g"}):
        with warned("Censoring depends on 'g'"):
            data.ms.length_of_stay_test("ward", group="arm", tau=10, **how)


def test_fine_and_gray_warn_of_a_group_that_is_censored_faster():
    data = cohort(20_000, heavier_in_one_group)
    exit_ = pl.when(pl.col("z") > 0).then(pl.lit("dead")).otherwise("to_state")
    data = data.with_columns(
        pl.when(pl.col("to_state").is_not_null()).then(exit_).alias("to_state")
    )
    with warned("which biases the ratio of 'g'"):
        data.ms.incidence_regression("ward", "g", to="dead")
    with silent_on("biases"):
        data.ms.incidence_regression("ward", "g", to="dead", censoring=BY_GROUP)


@pytest.mark.parametrize(
    "how",
    [
        {"strata": "g"},
        {"adjust": "g", "censoring": BY_GROUP},
        {"adjust": "g", "censoring": Censoring(covariates="g")},
    ],
)
def test_a_test_warns_where_few_of_a_kind_are_followed_through(how):
    """Of 30 in each cell, 8 are left by tau. That costs an eighth of the variance, not a 30th."""
    data = cohort(2000, lambda rng, g, z: np.inf).group_by("g", "arm").head(30).sort("id")
    lost = pl.int_range(pl.len()).over("g", "arm") >= 8
    cut = data.with_columns(
        stop=pl.when(lost).then(0.01).otherwise("stop"), to_state=pl.when(~lost).then("to_state")
    )
    with warned("so few who are followed to tau"):
        cut.ms.length_of_stay_test("ward", group="arm", tau=5, **how)
    with silent_on("followed to tau"):
        data.ms.length_of_stay_test("ward", group="arm", tau=5, **how)


def test_terms_that_censoring_is_not_modelled_on_do_not_thin_out_the_followed():
    data = cohort(200, at_random).with_columns(site=(pl.col("id") % 4).cast(pl.String))
    with silent_on("followed to tau"):
        data.ms.length_of_stay_test("ward", group="arm", tau=10, adjust=["g", "z", "site"])


def later_visits(ratio):
    """Group 1 is followed to 5. A day's later entry multiplies the rate of leaving by `ratio`."""
    rng, n = np.random.default_rng(0), 4000
    g, entry = rng.integers(2, size=n), np.ceil(rng.uniform(0, 10, n))
    leave, end = entry + np.ceil(rng.exponential(3 / ratio**entry)), np.where(g, 5, 1000)
    people = pl.DataFrame({"id": np.arange(n), "g": g, "ICU": entry, "home": leave, "end": end})
    times = {name: pl.when(pl.col(name) <= pl.col("end")).then(name) for name in ("ICU", "home")}
    return people.with_columns(**times).ms.from_wide(
        initial="ward", states={"ICU": "ICU", "home": "home"}, absorbing="home", end="end"
    )


MODELS_OF_WAITS = {
    "Cox": lambda ms, terms: ms.hazard_ratios(
        {("ICU", "home"): terms}, clock="waiting", censoring=BY_GROUP
    ),
    "Fine and Gray": lambda ms, terms: ms.incidence_regression("ICU", terms, censoring=BY_GROUP),
    "additive": lambda ms, terms: ms.waiting_time_regression_test("ICU", terms, censoring=BY_GROUP),
}


@pytest.mark.parametrize("fit", MODELS_OF_WAITS.values(), ids=MODELS_OF_WAITS)
def test_a_model_of_waits_warns_of_a_kind_that_is_seen_only_in_early_visits_if_they_differ(fit):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(later_visits(1.15).ms, ["g"])
    assert any("too briefly for their late visits" in str(item.message) for item in caught)
    with silent_on("too briefly"):
        fit(later_visits(1.15).ms, ["g", "entry_time"])
        fit(later_visits(1.0).ms, ["g"])


ON_PSEUDO_VALUES = {
    "regression": lambda ms, **options: ms.length_of_stay_regression("ward", "arm", **options),
    "adjusted test": lambda ms, **options: ms.length_of_stay_test(
        "ward", group="arm", adjust="z", **options
    ),
}
ON_WEIGHTS = {
    **{name: partial(call, tau=20) for name, call in ON_PSEUDO_VALUES.items()},
    "pseudo-values": lambda ms, **options: ms.pseudo_values("ward", tau=20, **options),
    "pseudo-values at times": lambda ms, **options: ms.pseudo_values("ward", times=20, **options),
    "Cox": lambda ms, **options: ms.hazard_ratios("arm", **options),
    "Fine and Gray": lambda ms, **options: ms.incidence_regression("ward", "arm", **options),
}


@pytest.mark.parametrize("call", ON_WEIGHTS.values(), ids=ON_WEIGHTS)
def test_every_model_warns_of_a_cap_that_takes_weight_away(call):
    ms = cohort(4000, lambda rng, g, z: np.where(g * (z > -0.5), 2, np.inf)).ms
    with warned("capped weights leave nobody"):
        call(ms, censoring=Censoring(strata="g", max_weight=1.5))
    with silent_on("nobody"):
        call(ms, censoring=Censoring(strata="g", max_weight=10))


@pytest.mark.parametrize("call", ON_PSEUDO_VALUES.values(), ids=ON_PSEUDO_VALUES)
def test_a_kind_that_is_gone_by_the_landmark_draws_a_warning(call):
    with warned("who could stand for"):
        call(cohort(2000, one_group_ends_at_5).ms, censoring=BY_GROUP, **LANDMARK)


@strict
@pytest.mark.parametrize(
    "fit",
    [
        lambda ms, terms: ms.hazard_ratios(terms, censoring=BY_GROUP),
        lambda ms, terms: ms.incidence_regression("ward", terms, censoring=BY_GROUP),
    ],
)
def test_a_model_needs_nobody_to_stand_for_a_kind_that_is_one_of_its_terms(fit):
    ms = cohort(2000, one_group_ends_at_5).ms
    with warned("who could stand for"):
        fit(ms, "arm")
    assert fit(ms, ["arm", "g"])["se"].min() > 0


def helped_if_frail(lost_early):
    """The arm shortens the stays of the frail alone, who are mostly in it."""
    rng, n = np.random.default_rng(0), 40_000
    frail = rng.random(n) < 0.5
    arm = rng.random(n) < np.where(frail, 0.8, 0.2)
    time = rng.exponential(np.where(frail, np.where(arm, 8, 30), 10))
    stop = np.minimum(time, np.where(lost_early(frail, arm) & (rng.random(n) < 0.7), 1, np.inf))
    rows = pl.DataFrame({"id": np.arange(n), "stop": stop, "frail": frail, "arm": arm})
    home = pl.when(pl.Series(stop == time)).then(pl.lit("home"))
    return rows.with_columns(from_state=pl.lit("ward"), to_state=home, start=0.0)


@strict
@pytest.mark.parametrize(
    ("lost_early", "cause", "censoring"),
    [
        (lambda frail, arm: frail, "'frail'", Censoring(strata="frail")),
        (lambda frail, arm: arm, "the group", "km"),
    ],
)
def test_censoring_before_a_landmark_that_changes_its_case_mix_is_found(
    lost_early, cause, censoring
):
    test = partial(helped_if_frail(lost_early).ms.length_of_stay_test, "ward", group="arm")
    frail, others = 0.8 * np.exp(-5 / 8) + 0.2 * np.exp(-5 / 30), np.exp(-5 / 10)
    truth = np.diff(mean_stays(10, np.array([30, 8])))[0] * frail / (frail + others)
    with warned(f"Censoring before s=5 depends on {cause}"):
        blind = test(adjust="frail", **LANDMARK)
    assert abs(blind["estimate"][0] - truth) > 3 * blind["se"][0]
    near(test(adjust="frail", censoring=censoring, **LANDMARK), truth)


@strict
@pytest.mark.parametrize("missing", [None, np.nan, np.inf])
def test_a_covariate_may_be_unknown_for_those_who_are_not_at_the_landmark(missing):
    data = cohort(2000, at_random)
    sparse = data.with_columns(pl.when(pl.col("stop") > 5).then("z").otherwise(missing))
    fits = (own.ms.length_of_stay_regression("ward", "z", **LANDMARK) for own in (data, sparse))
    close(*(fit["estimate"] for fit in fits))
