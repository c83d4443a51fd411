"""Fine and Gray's model and Gray's test, where some kinds of subject enter later or end sooner."""

import numpy as np
import polars as pl
import pytest
from patients import nudged_errors
from scipy.optimize import brentq
from scipy.special import expit
from support import close, quiet, silent_on, strict, warned

from polars_ms import Censoring

LOG_RATIOS = {"g": 0.0, "z": 0.4}
# The chance of entering late.
ENTRY = {
    "alike": lambda g, z: 0.5,
    "by group": lambda g, z: 0.1 + 0.7 * g,
    "by a number": lambda g, z: expit(1.5 * z),
    "by both": lambda g, z: expit(z + 2 * g - 1),
    "at both ends of a number": lambda g, z: np.where(np.abs(z) > 0.7, 0.8, 0.1),
}


def cohort(n, chance, earliest=0.0, seed=0):
    """Deaths follow Fine and Gray's model with LOG_RATIOS. The others go home."""
    rng = np.random.default_rng(seed)
    g, z, u = rng.integers(2, size=n), rng.normal(size=n), rng.random(n)
    share = (1 - u ** np.exp(-LOG_RATIOS["z"] * z)) / 0.4  # Of the baseline's deaths, by then.
    dies = share < 1
    time = np.where(dies, -5 * np.log1p(-share * dies), rng.exponential(4, n))
    start = (rng.random(n) < chance(g, z)) * (earliest + rng.uniform(0, 6, n))
    stop = np.minimum(time, start + rng.exponential(15, n))
    exits = pl.when(pl.Series(stop == time)).then(pl.Series(np.where(dies, "dead", "home")))
    rows = pl.DataFrame({"id": np.arange(n), "start": start, "stop": stop, "g": g, "z": z})
    rows = rows.with_columns(from_state=pl.lit("ward"), to_state=exits)
    return rows.filter(pl.col("start") < pl.col("stop"))


def fit(data, covariates=("g", "z"), **options):
    return data.ms.incidence_regression("ward", covariates, to="dead", waited="start", **options)


def gray(data):
    return data.ms.incidence_test("ward", group="g", to="dead", waited="start")


@strict
@pytest.mark.parametrize("chance", ENTRY.values(), ids=ENTRY)
def test_the_ratios_are_those_that_made_the_data(chance):
    result = fit(cohort(20_000, chance))
    errors = (result["estimate"].log() - pl.Series(LOG_RATIOS.values())) / result["se"]
    assert errors.abs().max() < 3


def ended_at_3(data, who):
    cut = who & (pl.col("stop") > 3)
    stop, to = pl.when(cut).then(3.0).otherwise("stop"), pl.when(~cut).then("to_state")
    return data.with_columns(stop=stop, to_state=to).filter(pl.col("start") < pl.col("stop"))


@strict
@pytest.mark.parametrize("late", [0, 0.5])
def test_a_group_that_is_followed_less_long_keeps_its_true_ratio(late):
    data = ended_at_3(cohort(20_000, lambda g, z: late), pl.col("g") == 1)
    result = fit(data, censoring=Censoring(strata="g"))
    errors = (result["estimate"].log() - pl.Series(LOG_RATIOS.values())) / result["se"]
    assert errors.abs().max() < 3


@strict
def test_so_does_a_reference_level_and_a_range_of_a_number():
    data = cohort(20_000, lambda g, z: 0).with_columns(site=(pl.col("id") % 3).cast(pl.String))
    result = fit(
        ended_at_3(data, pl.col("site") == "0"), "site", censoring=Censoring(strata="site")
    )
    assert result["statistic"].abs().max() < 3
    high = pl.col("z") > 0.7
    result = fit(ended_at_3(data, high), "z", censoring=Censoring(strata=high))
    assert abs(np.log(result["estimate"][0]) - LOG_RATIOS["z"]) < 3 * result["se"][0]


@pytest.mark.parametrize(("late", "censoring"), [(0, None), (0, "km"), (0.5, None)])
def test_a_fit_that_takes_censoring_to_be_alike_warns_of_such_a_group(late, censoring):
    data = ended_at_3(cohort(5000, lambda g, z: late), pl.col("g") == 1)
    with warned("end of follow-up long before the others, which biases the ratio of 'g'"):
        fit(data, censoring=censoring)


def test_what_the_kinds_leave_in_a_very_large_study_is_too_little_to_warn_of():
    with silent_on("Late entry to"):
        result = fit(cohort(200_000, ENTRY["by both"]), variance=None)
    close(result["estimate"].log(), list(LOG_RATIOS.values()), 0.03)


def literal_coefficient(data):
    """Of g. Another exit at u keeps the weight h(t) / h(u), with h = Y / S(t-) in its own group."""
    start, stop, g, w = data.select("start", "stop", "g", "w").to_numpy().T
    dead, home = (data["to_state"].eq_missing(name).to_numpy() for name in ("dead", "home"))
    survival, carried, steps = np.ones(2), np.zeros(len(w)), []
    for t in np.unique(stop[dead | home]):
        there, ends = w * (start < t) * (t <= stop), w * (stop == t)
        at_risk = np.array([there[g == k].sum() for k in (0, 1)])
        h = np.divide(at_risk, survival, out=np.zeros(2), where=at_risk > 0)[g.astype(int)]
        steps.append((ends * dead, there + carried * h))
        carried = carried + np.divide(ends * home, h, out=np.zeros(len(w)), where=ends > 0)
        for k in np.flatnonzero(at_risk):
            survival[k] *= 1 - (ends * (dead | home))[g == k].sum() / at_risk[k]

    def score(b):
        means = (np.average(g, weights=risk * np.exp(b * g)) for _, risk in steps)
        return sum(deaths @ (g - mean) for (deaths, _), mean in zip(steps, means, strict=True))

    return brentq(score, -3, 3, xtol=1e-14)


def weighted_in_days():
    data = cohort(500, ENTRY["by group"]).with_columns(
        pl.col("start").floor(), pl.col("stop").ceil()
    )
    return data.with_columns(w=1 + pl.col("id") % 3 / 2, family=pl.col("id") % 8)


@quiet
def test_each_group_stands_in_for_its_own_unseen_exits():
    data = weighted_in_days()
    result = fit(data, "g", weights="w", cluster="family", variance="robust")
    close(result["estimate"].log(), literal_coefficient(data), 1e-8)
    close(result["se"], nudged_errors(data, literal_coefficient, unit="family"), 1e-7)


@quiet
def test_errors_with_a_censoring_model_are_the_jackknife():
    data, options = weighted_in_days(), {"weights": "w", "cluster": "family", "censoring": "km"}
    expected = nudged_errors(data, lambda d: fit(d, **options)["estimate"].log(), unit="family")
    close(fit(data, variance="robust", **options)["se"], expected, 1e-7)


@strict
def test_splitting_rows_and_rescaling_weights_change_nothing():
    data = cohort(2000, ENTRY["by both"]).with_columns(middle=pl.mean_horizontal("start", "stop"))
    halves = [data.with_columns(to_state=None, stop="middle"), data.with_columns(start="middle")]
    split = pl.concat(halves, how="vertical_relaxed").with_columns(w=1000.0)
    close(
        fit(split, weights="w").select("estimate", "se"), fit(data).select("estimate", "se"), 1e-8
    )


@strict
def test_gray_holds_a_true_null_where_both_groups_are_at_risk_from_the_start():
    assert gray(cohort(20_000, ENTRY["by group"]))["p_value"][0] > 0.001


def test_a_group_that_is_never_seen_early_draws_a_warning():
    data = cohort(2000, lambda g, z: g, earliest=2)
    with warned("Late entry to 'ward' depends on 'g', and"):
        fit(data)
    with warned("A group has nobody at risk in 'ward' while the others leave it"):
        gray(data)


@strict
def test_starting_everyone_later_as_the_warning_advises_gives_the_truth():
    data = cohort(20_000, lambda g, z: g, earliest=2).filter(pl.col("stop") > 3)
    data = data.with_columns(pl.col("start").clip(lower_bound=3))
    assert abs(fit(data, "g")["statistic"][0]) < 3
    assert gray(data)["p_value"][0] > 0.001


def test_without_a_competing_exit_entry_does_not_matter():
    data = cohort(2000, lambda g, z: g, earliest=2)
    data = data.with_columns(pl.col("to_state").replace("home", "dead"))
    with silent_on("Late entry to"), silent_on("nobody at risk"):
        result, _ = fit(data), gray(data)
        cox = data.ms.hazard_ratios(["g", "z"], clock="waiting", waited="start", ties="breslow")
    close(result["estimate"], cox["estimate"], 1e-7)


@pytest.mark.parametrize("name", ["alike", "by group"])
def test_small_studies_that_see_every_kind_early_draw_no_such_warning(name):
    data = pl.concat(cohort(300, ENTRY[name], seed=k).with_columns(study=k) for k in range(20))
    with silent_on("Late entry to"):
        fit(data, by="study")
