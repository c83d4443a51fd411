"""Fine and Gray's model."""

import literal
import numpy as np
import polars as pl
import pytest
from patients import R, admissions, nudged_errors
from scipy.optimize import brentq
from support import MODELS, close, quiet, random_subjects, refused, strict, warned

from polars_ms import simulate
from polars_ms.estimators.comparisons.incidence import fine_gray
from polars_ms.kernels.risk_sets import sums

TERMS = ["age", "arm", "frail"]
WAITED = pl.col("id") % 4 * 0.7 + 0.00005
LATE = admissions().filter(pl.col("stop") > WAITED).with_columns(start=WAITED)


@strict
@pytest.mark.parametrize("clock", ["exact", "days"])
def test_coefficients_and_errors_equal_crr(clock):
    result = admissions(clock).ms.incidence_regression("ward", TERMS)
    for exit_, fit in zip(["home", "dead"], R[clock]["fine_gray"], strict=True):
        own = result.filter(to_state=exit_)
        assert own["term"].to_list() == ["age", "arm[b]", "arm[c]", "frail"]
        close(own["estimate"].log(), fit["coefficient"], 1e-8)
        close(own["se"], fit["se"], 1e-8)
    close(result["upper"].log(), result["estimate"].log() + 1.959963984540054 * result["se"])
    close(result["statistic"], result["estimate"].log() / result["se"])


@quiet
def test_late_entry_equals_finegray_in_survival():
    fit = LATE.ms.incidence_regression("ward", ["age", "frail"], to="dead", waited="start")
    close(fit["estimate"].log(), R["truncated"], 1e-7)


@quiet
def test_errors_under_late_entry_are_the_jackknife():
    options = {"to": "dead", "waited": "start", "weights": "w", "cluster": "ward"}
    options["variance"] = "robust"
    data = LATE.with_columns(w=1.0 + pl.col("site"), ward=pl.col("id") % 6)

    def fit(frame):
        return frame.ms.incidence_regression("ward", ["age", "frail"], **options)

    expected = nudged_errors(data, lambda frame: fit(frame)["estimate"].log(), unit="ward")
    close(fit(data)["se"], expected, 1e-7)


def literal_coefficient(subjects, model):
    """Of x at entry, for the exit from a to b."""
    study = literal.Study(subjects, **model)
    visits, survival, steps, departed = study.visits("a"), 1.0, [], []
    for w in sorted({wait for _, _, wait, to in visits if to is not None}):
        there = [
            (study.weight(i, t + w), subjects[i].weight, subjects[i].cluster, wait == w and to)
            for i, t, wait, to in visits
            if wait >= w
        ]
        whole = sum(g for g, *_ in there)
        view, scale = whole / survival, sum(plain for _, plain, *_ in there) / whole
        risk = np.array([(g, x) for g, _, x, _ in there] + [(g * view, x) for g, x in departed])
        steps += [(scale * g, x, risk) for g, _, x, to in there if to == "b"]
        departed += [(g / view, x) for g, _, x, to in there if to and to != "b"]
        survival *= 1 - sum(g for g, *_, to in there if to) / whole

    def score(b):
        means = (np.average(r[:, 1], weights=r[:, 0] * np.exp(b * r[:, 1])) for *_, r in steps)
        return sum(g * (x - mean) for (g, x, _), mean in zip(steps, means, strict=True))

    return brentq(score, -3, 3, xtol=1e-14)


@quiet
@pytest.mark.parametrize("name", ["km", "strata", "covariate", "capped"])
def test_a_censoring_model_gives_the_literal_fit_and_its_jackknife(name):
    (censoring, model), subjects = MODELS[name], random_subjects(5, 24)
    result = literal.frame(subjects).ms.incidence_regression(
        "a", "family", to="b", weights="w", cluster="family", censoring=censoring, variance="robust"
    )
    close(result["estimate"].log(), literal_coefficient(subjects, model), 1e-8)
    se = literal.jackknife(
        subjects, lambda nudged: literal_coefficient(nudged, model), clustered=True
    )
    close(result["se"], se, 1e-6)


def test_kaplan_meier_weights_in_a_first_state_give_the_classical_ratios():
    plain, weighted = (
        admissions().ms.incidence_regression("ward", TERMS, censoring=c) for c in (None, "km")
    )
    close(weighted["estimate"], plain["estimate"], 1e-8)
    np.testing.assert_allclose(weighted["se"], plain["se"], rtol=0.005)


@quiet
def test_the_fast_path_is_within_a_hundredth_of_an_error_of_the_exact_fit(monkeypatch):
    monkeypatch.setattr(sums, "ALWAYS_EXACT", 0)
    monkeypatch.setattr(fine_gray, "exact_terms", lambda exact: np.inf if exact else 0)
    data = simulate.registry(2000, days=False)
    fast, exact = (
        data.ms.incidence_regression("ward", "age", to="ICU", censoring="state", exact=exact)
        for exact in (False, True)
    )
    assert not fast.equals(exact)
    close(fast["statistic"], exact["statistic"], 0.01)


def test_resampled_errors_are_close_to_the_robust_ones():
    robust, resampled = (
        admissions().ms.incidence_regression("ward", TERMS, to="home", variance=variance)
        for variance in ("robust", "bootstrap")
    )
    np.testing.assert_allclose(resampled["se"], robust["se"], rtol=0.15)
    bare = admissions().ms.incidence_regression("ward", TERMS, to="home", variance=None)
    assert bare["estimate"].equals(robust["estimate"])
    assert bare["se"].count() == bare["p_value"].count() == 0


@quiet
def test_covariates_are_read_as_a_visit_begins():
    whole = admissions().with_columns(middle=pl.col("stop") / 2)
    halves = pl.concat(
        [
            whole.with_columns(to_state=None, stop="middle"),
            whole.with_columns(start="middle", age=None),
        ],
        how="vertical_relaxed",
    )
    expected = whole.ms.incidence_regression("ward", "age")
    close(
        halves.ms.incidence_regression("ward", "age").select("estimate", "se"),
        expected.select("estimate", "se"),
    )
    data = simulate.registry(800)
    close(
        data.ms.incidence_regression("ICU", "entry_time")["statistic"],
        data.ms.incidence_regression("ICU", "start")["statistic"],
    )


def test_the_unit_and_origin_of_a_covariate_change_no_test():
    shifted = admissions().ms.incidence_regression("ward", [pl.col("age") * 1e6 + 1e12, "frail"])
    close(
        shifted["statistic"],
        admissions().ms.incidence_regression("ward", ["age", "frail"])["statistic"],
        1e-8,
    )


def test_a_level_without_the_exit_is_null_and_named():
    data = admissions().with_columns(
        to_state=pl.when(arm="c", to_state="dead").then(pl.lit("home")).otherwise("to_state")
    )
    with warned(r"null for 'arm\[c\]' for the exit .* runs to infinity"):
        result = data.ms.incidence_regression("ward", TERMS, to="dead")
    assert result["estimate"].is_null().to_list() == [False, False, True, False]
    assert result["se"].is_null().to_list() == [False, False, True, False]


@pytest.mark.parametrize(("absent", "null"), [("c", ["arm[c]"]), ("a", ["arm[b]", "arm[c]"])])
def test_a_group_that_lacks_a_level_has_nulls_for_it(absent, null):
    data = admissions().filter((pl.col("site") == 0) | (pl.col("arm") != absent))
    with warned("does not occur.*site=1"):
        result = data.ms.incidence_regression("ward", TERMS, to="home", by="site").filter(site=1)
    assert result.filter(pl.col("estimate").is_null())["term"].to_list() == null
    alone = data.filter(site=1).ms.incidence_regression("ward", TERMS, to="home")
    close(result.filter(term="age")["estimate"], alone.filter(term="age")["estimate"], 1e-8)


def test_a_group_without_the_exit_has_nulls():
    data = admissions().filter((pl.col("site") == 0) | (pl.col("status") != 2))
    with warned("no exit from 'ward' to 'dead'.*site=1"):
        result = data.ms.incidence_regression("ward", "age", to="dead", by="site")
    assert result["estimate"].is_null().to_list() == [False, True]


def test_few_exits_for_each_term_draw_a_warning():
    with warned("errors for the exit .* are too small, with 8 exits"):
        admissions().filter((pl.col("status") == 2).cum_sum() <= 8).ms.incidence_regression(
            "ward", ["age", "id"], to="dead"
        )


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["age", pl.lit(3).alias("three")], "'three' is constant"),
        (
            ["age", (2 * pl.col("age")).alias("twice")],
            "'twice' is constant, or collinear .* in 'ward'",
        ),
        ([pl.lit("x").alias("lone")], r"'lone\[x\]' is constant"),
        (["onset"], "'onset' is null or not finite"),
    ],
)
def test_unusable_covariates_are_named(covariates, message):
    with refused(message):
        admissions().ms.incidence_regression("ward", covariates)
