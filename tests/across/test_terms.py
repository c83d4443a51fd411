"""Every regression reads its covariates in one way, and says the same things about them."""

from contextlib import nullcontext
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from patients import wards
from polars import selectors as cs
from splits import cut
from support import close, quiet, refused, silent_on, stays, strict, warned

import polars_ms

ID, X = pl.col("id"), pl.col("x")
DATA = wards().with_columns(
    arm=ID % 3 == 0, day=pl.date(2020, 1, 1) + pl.duration(days=ID % 50), year=2015 + ID % 7
)
REGRESSIONS = {
    "hazard_ratios": lambda ms, terms: ms.hazard_ratios(terms),
    "cox": lambda ms, terms: ms.cox(terms).hazard_ratios(),
    "Fine and Gray": lambda ms, terms: ms.incidence_regression("in", terms),
    "stays": lambda ms, terms: ms.length_of_stay_regression("in", terms, tau=3),
    "additive": lambda ms, terms: ms.waiting_time_regression("in", terms, times=1),
    "propensity": lambda ms, terms: ms.propensity_weights(group="arm", covariates=terms),
    "adjusted": lambda ms, terms: ms.length_of_stay_test("in", group="arm", tau=3, adjust=terms),
}
every = pytest.mark.parametrize("fit", REGRESSIONS.values(), ids=REGRESSIONS)


@every
@pytest.mark.parametrize("codes", [1, 3])
def test_a_code_for_a_missing_value_is_named(fit, codes):
    data = DATA.with_columns(
        pl.when(ID % 3 == 1, ID < 3 * codes).then(9999).otherwise(X).alias("x")
    )
    with pytest.warns(match="One value of 'x' lies so far"):
        fit(data.ms, "x")


@pytest.mark.parametrize("name", list(REGRESSIONS)[:5])
def test_the_zeros_of_an_interaction_are_no_outliers(name):
    most = (ID % 3 > 0).alias("most")
    with silent_on("lies so far"):
        REGRESSIONS[name](DATA.ms, [most, "year", (most * pl.col("year")).alias("both")])


@every
def test_an_expression_that_keeps_its_columns_name_points_to_alias(fit):
    with warned(r"computed from 'x' but has that same name.*\.alias"):
        fit(DATA.ms, (X + 2).log())
    with silent_on("same name"):
        fit(
            DATA.ms,
            [
                (X + 2).log().alias("x"),
                pl.col("year").cast(float),
                pl.col("ward").str.to_lowercase(),
            ],
        )
        fit(DATA.ms, cs.by_name("x"))


@strict
@every
@pytest.mark.parametrize(
    "column",
    [pl.col("day"), pl.col("day").cast(pl.Datetime("ms")), pl.col("day") - pl.date(1970, 1, 1)],
)
def test_dates_and_durations_count_in_days(fit, column):
    found = fit(DATA.with_columns(when=column).ms, "when")
    expected = fit(DATA.with_columns(when=pl.col("day").cast(int)).ms, "when")
    close(*(table.select(cs.float()) for table in (found, expected)))
    assert "term" not in found or "when (days)" in found["term"]


def test_a_model_of_dates_takes_dates_also_after_loading(tmp_path):
    DATA.ms.cox("day").save(tmp_path / "a")
    model, plain = (
        polars_ms.load(tmp_path / "a"),
        DATA.with_columns(pl.col("day").cast(int)).ms.cox("day"),
    )
    expected = plain.predict(pl.DataFrame({"id": [1], "day": [18_270]}), times=2)["estimate"]
    for day in (date(2020, 1, 9), datetime(2020, 1, 9)):
        close(model.predict(pl.DataFrame({"id": [1], "day": [day]}), times=2)["estimate"], expected)
    close(
        model.baseline(at={"day": day})["estimate"], plain.baseline(at={"day": 18_270})["estimate"]
    )
    for wrong in (18_270, timedelta(3)):
        with refused("it was a date in the fit"):
            model.predict(pl.DataFrame({"id": [1], "day": [wrong]}), times=2)


def test_1_and_0_stand_for_true_and_false():
    model = DATA.with_columns(even=ID % 2 == 0).ms.cox("arm", strata="even")
    flags = pl.DataFrame({"id": [1, 2], "arm": [True, False], "even": [False, True]})
    for dtype in (pl.Int8, pl.Float64):
        new = flags.with_columns(pl.col("arm", "even").cast(dtype))
        close(*(model.predict(own, times=2)["estimate"] for own in (new, flags)))
    with refused("which the fit did not see"):
        model.predict(flags.with_columns(arm=2), times=2)


@quiet
@pytest.mark.parametrize("name", ["x", "centred"])
def test_the_advice_for_a_centred_covariate_gives_the_right_prediction(name):
    data, new = DATA.with_columns(X + 5), pl.DataFrame({"id": [1], "x": [5.7]})
    model = data.ms.cox((X - X.mean()).alias(name))
    with refused(
        r"in place of any summary such as \.mean\(\), write the number that it had in the fit"
    ):
        model.predict(new, times=2)
    fixed = (X - data["x"].mean()).alias(name)
    found = (
        data.ms.cox(fixed).predict(new, times=2)
        if name == "x"
        else model.predict(new.with_columns(fixed), times=2)
    )
    close(found["estimate"], data.ms.cox("x").predict(new, times=2)["estimate"])


@strict
def test_a_baseline_is_read_at_other_values():
    model = DATA.ms.cox(["year", "ward", "arm"])
    with warned(r"far from those of any patient.*baseline\(at="):
        model.baseline()
    moved = DATA.with_columns(
        pl.col("year") - 2020, pl.col("ward").cast(pl.Enum(list("BACD"))), ~pl.col("arm")
    )
    expected = moved.ms.cox(["year", "ward", "arm"]).baseline()
    found = model.baseline(at={"year": 2020, "ward": "B", "arm": True})
    close(found["estimate", "se", "lower"], expected["estimate", "se", "lower"], 1e-7)


@quiet
def test_a_baseline_applies_the_fits_expressions_as_a_prediction_does(tmp_path):
    terms = [(X + 4).log(), (X * pl.col("arm")).alias("both")]
    model, plain = DATA.ms.cox(terms), DATA.with_columns(terms).ms.cox(["x", "both"])
    expected = plain.baseline(at={"x": np.log(6), "both": 2})["estimate"]
    for at in ({"x": 2, "arm": True}, {"x": 2, "both": 2}):
        close(model.baseline(at=at)["estimate"], expected, 1e-9)
    DATA.ms.cox(["x", (X * X).alias("both")]).save(tmp_path / "a")
    for own in (model, polars_ms.load(tmp_path / "a")):
        with refused("'both' was an expression.*Give it a value too", ValueError):
            own.baseline(at={"x": 2})


@pytest.mark.parametrize(
    ("at", "error", "message"),
    [
        ({"yaer": 1}, ValueError, "Did you mean 'year'"),
        ({"ward": "E"}, ValueError, "did not see"),
        ({"year": "late"}, ValueError, "held numbers"),
        ({"year": np.nan}, ValueError, "not finite"),
        ({"year": [1, 2]}, TypeError, "one value"),
        (2020, TypeError, "must map covariates"),
    ],
)
def test_bad_values_for_a_baseline_are_named(at, error, message):
    with refused(message, error):
        DATA.ms.cox(["year", "ward"]).baseline(at=at)


def admissions():
    """Both arms are admitted alike, and half of B's admissions end the same day."""
    rows = []
    for i in range(40):
        out = 1.0 + i // 2 + (i % 4 != 1)
        rows += [(i, "home", "ward", 0.0, 1.0 + i // 2), (i, "ward", "home", 1.0 + i // 2, out)]
        rows += [(i, "home", None, out, out + 0.25)]
    return stays(*rows).with_columns(arm=ID % 2)


def test_moves_that_collapse_away_are_counted_in_a_warning():
    ms, terms = admissions().ms, {("home", "ward"): "arm"}
    for call in (
        lambda: ms.nelson_aalen(variance=None),
        lambda: ms.hazard_ratios(terms),
        lambda: ms.cox(terms),
    ):
        with warned("10 of 40 from 'home' to 'ward'.*waiting clock"):
            call()
    with silent_on("length 0"):
        close(ms.hazard_ratios(terms, clock="waiting")["estimate"], 1)
        ms.cox([])


@quiet
def test_the_test_of_proportionality_is_that_of_the_unweighted_data_if_all_weigh_alike():
    expected = DATA.ms.cox(["x", "ward"]).proportionality()["statistic"]
    found = DATA.ms.cox(["x", "ward"], weights=pl.lit(1000.0)).proportionality()
    close(found["statistic"], expected, 1e-7)


def test_copies_within_a_cluster_leave_the_robust_test_of_proportionality_alone():
    once = DATA.with_columns(unit=ID)
    twice = pl.concat([once, once.with_columns(ID + 1000)])
    options = {"cluster": "unit", "weights": "w", "ties": "breslow"}
    close(
        *(d.ms.cox(["x", "ward"], **options).proportionality()["statistic"] for d in (once, twice)),
        1e-7,
    )
    with warned("p-values are too small.*variance='auto'"):
        twice.ms.cox("x", variance="robust", **options).proportionality()


@strict
@pytest.mark.parametrize("small_arm_only", [True, False])
def test_few_moves_that_collapse_draw_a_warning_if_they_go_with_a_term(small_arm_only):
    """One in twenty of all admissions ends the same day."""
    small = ID % 10 == 0
    first = pl.DataFrame(
        {"id": range(2000), "from_state": "home", "to_state": "ward", "start": 0.0}
    )
    first = first.with_columns(small=small, stop=1.0 + ID // 20)
    brief = (ID % 20 == 0) if small_arm_only else (ID // 20 % 20 == 0)
    second = first.with_columns(
        from_state=pl.lit("ward"),
        to_state=pl.lit("out"),
        start="stop",
        stop=pl.col("stop") + ~brief,
    )
    data = pl.concat([first, second])
    for source in (data.lazy().ms, polars_ms.partitioned(cut(data))):
        with warned("100 of 2,000 from 'home' to 'ward'") if small_arm_only else nullcontext():
            found = source.hazard_ratios({("home", "ward"): "small"}).collect()
        close(found["estimate"], 0.5 if small_arm_only else 1, 0.03)


LATER_STATE = {
    "Cox": lambda ms, site: ms.hazard_ratios({("ICU", "dead"): site}),
    "Fine and Gray": lambda ms, site: ms.incidence_regression("ICU", site),
    "additive": lambda ms, site: ms.waiting_time_regression("ICU", site, times=2),
    "pseudo-values": lambda ms, site: ms.length_of_stay_regression(
        "ICU", site, given="ICU", s=1, tau=3
    ),
}


@strict
@pytest.mark.parametrize("fit", LATER_STATE.values(), ids=LATER_STATE)
def test_a_first_level_that_never_reaches_the_state_is_replaced_with_a_warning(fit):
    site = pl.col("site")
    table = pl.DataFrame({"id": range(300), "site": list("ABC") * 100})
    table = table.with_columns(ICU=pl.when(site != "A").then(1), dead=2 + ID // 3 / 20)
    ms = table.ms.from_wide(
        initial="ward", states={"ICU": "ICU", "dead": "dead"}, absorbing="dead"
    ).ms
    with warned("first level of 'site', 'A', does not occur.*reference is 'B'"):
        assert "site[C]" in fit(ms, site)["term"]
    assert "site[B]" in fit(ms, site.cast(pl.Enum(list("CBA"))))["term"]


@pytest.mark.parametrize("method", ["hazard_ratios", "cox"])
def test_so_is_a_first_level_whose_weight_is_0(method):
    with warned("first level of 'ward', 'A', does not occur"):
        getattr(DATA.ms, method)("ward", weights=(pl.col("ward") != "A") * 1.0)
