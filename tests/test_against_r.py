"""Against R's answers, which tests/reference/make.R stores."""

import numpy as np
import polars as pl
import pytest
from support import R, close, quiet

import polars_ms

pytestmark = quiet
ID = pl.col("id")
WEIGHT = 1 + ID % 3 / 2
SIR_STATES = ["no ventilation", "ventilation", "end of stay"]


def ordered(result, names, column="state"):
    return pl.concat([result.filter(pl.col(column) == name) for name in names])


@pytest.mark.parametrize("variance", ["auto", "greenwood"])
def test_unweighted_cdf_is_survfit(bmt, variance):
    result = bmt.ms.waiting_time_cdf("cGVHD", censoring=None, variance=variance)
    for column in ("time", "estimate", "se", "lower", "upper", "events"):
        close(result[column], R["cdf"][column], 1e-8)
    close(result["at_risk"], R["cdf"]["at_risk"])


@pytest.mark.parametrize(
    ("key", "options"),
    [("cdf_weighted", {"weights": WEIGHT}), ("cdf_clustered", {"cluster": ID % 17})],
)
def test_cdf_with_weights_or_clusters_is_survfit(bmt, key, options):
    result = bmt.ms.waiting_time_cdf("cGVHD", censoring=None, **options)
    for column in ("estimate", "se"):
        close(result[column], R[key][column], 1e-8)


def test_hazard_and_its_aalen_error_are_survfit(bmt):
    result = bmt.ms.waiting_time_hazard("cGVHD", censoring=None, variance="aalen")
    for column in ("time", "estimate", "se"):
        close(result[column], R["hazard"][column], 1e-8)


def test_summary_is_survfit(bmt):
    result = bmt.ms.waiting_time_summary(
        "cGVHD", quantiles=[0.1, 0.25, 0.4, 0.5], tau=1000, censoring=None
    )
    for column in ("estimate", "lower", "upper"):
        close(result[column][:4], R["quantiles"][column])
    close(result.select("estimate", "se").row(4), R["mean"], 1e-8)


def test_incidence_over_repeat_visits_is_survfit(sir):
    expected = R["incidence"]
    result = sir.ms.waiting_time_incidence("ventilation", censoring=None, times=expected["time"])
    result = ordered(result, ["no ventilation", "end of stay"], "to_state")
    for column in ("estimate", "se"):
        close(result[column], expected[column][1:], 1e-8)


def late(sir):
    entered = sir.with_columns(start=pl.max_horizontal("start", ID % 4 * 1.25))
    return entered.filter(pl.col("start") < pl.col("stop"))


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("occupation", {}),
        ("occupation_weighted", {"weights": WEIGHT}),
        ("occupation_clustered", {"cluster": ID % 40}),
        ("occupation_late", {}),
    ],
)
def test_occupation_is_survfit(sir, key, options):
    data = late(sir) if key == "occupation_late" else sir
    result = ordered(data.ms.state_occupation(times=R[key]["time"], **options), SIR_STATES)
    for column in ("estimate", "se", *(() if "weights" in options else ("events",))):
        close(result[column], R[key][column], 1e-8)
    if key == "occupation":
        close(result["at_risk"], R[key]["at_risk"])


def test_nelson_aalen_is_survfit(sir):
    expected = R["nelson_aalen"]
    result = sir.ms.nelson_aalen(times=expected["time"])
    for move, values in zip(expected["moves"], expected["estimate"], strict=True):
        source, to = (SIR_STATES[int(k) - 1] for k in move.split("."))
        close(result.filter(from_state=source, to_state=to)["estimate"], values, 1e-8)


def test_markov_probabilities_and_greenwood_errors_are_etm(sir):
    result = sir.ms.transition_probability(
        given="ventilation",
        s=3,
        method="markov",
        variance="greenwood",
        times=R["greenwood"]["time"],
    )
    for column in ("estimate", "se"):
        close(ordered(result, SIR_STATES)[column], R["greenwood"][column], 1e-8)


def test_length_of_stay_is_the_restricted_mean_time_in_state(sir):
    result = ordered(sir.ms.length_of_stay(tau=30), SIR_STATES)
    for column in ("estimate", "se"):
        close(result[column], R["length_of_stay"][column], 1e-6)


@pytest.fixture(scope="module")
def first_events():
    events = {
        "response": "crtime",
        "transplant": "txtime",
        "relapse": "rltime",
        "death": ("futime", "death"),
    }
    return polars_ms.datasets.myeloid().ms.from_wide(
        initial="entry", states=events, absorbing=list(events)
    )


def test_competing_risks_are_survfit(first_events):
    result = first_events.ms.state_occupation(times=R["myeloid"]["time"])
    result = ordered(result, ["entry", "response", "transplant", "relapse", "death"])
    for column in ("estimate", "se"):
        close(result[column], R["myeloid"][column], 1e-8)


def test_pseudo_values_are_pseudo(first_events):
    for key, options in (("occupation", {"times": 60}), ("length_of_stay", {"tau": 365})):
        close(
            first_events.ms.pseudo_values("response", **options)["pseudo"][:60],
            R["pseudo"][key],
            1e-6,
        )


def test_unweighted_log_rank_is_survdiff(bmt):
    for strata, expected in zip((None, "sex"), R["log_rank"], strict=True):
        result = bmt.ms.waiting_time_test("cGVHD", group="disease", strata=strata, censoring=None)
        close(
            result.select("statistic", "df", "p_value"), [expected, 2, np.exp(-expected / 2)], 1e-6
        )


def test_unweighted_regression_is_aareg(bmt):
    expected, covariates = R["additive"], ["entry_time", "age", "disease"]
    terms = ["intercept", "entry_time", "age", "disease[AML low]", "disease[AML high]"]

    def fit(**options):
        return ordered(
            bmt.ms.waiting_time_regression("cGVHD", covariates, censoring=None, **options),
            terms,
            "term",
        )

    close(fit()["time"], expected["time"] * 5)
    close(fit()["estimate"], expected["estimate"], 1e-8)
    close(fit()["se"], expected["se"], 1e-8)
    close(fit(variance="robust")["se"], expected["robust_se"], 1e-8)
    test = bmt.ms.waiting_time_regression_test("cGVHD", covariates, censoring=None)
    # aareg weights the intercept's test as if the covariates were centred.
    close(ordered(test, terms, "term")["statistic"][1:], expected["z"][1:], 1e-8)


def test_bandwidth_is_dpik(bmt, sir):
    patients = bmt.unique("id")
    samples = {
        "age": sir["age"],
        "futime": polars_ms.datasets.myeloid()["futime"],
        "tied": patients["age"],
        "skewed": patients["days_to_transplant"],
    }
    for key, times in samples.items():
        seen = pl.DataFrame({"time": times, "state": 0})
        result = seen.ms.current_status_occupation(tree={0: [1]}, variance=None)
        assert result["bandwidth"][0] == pytest.approx(R["bandwidth"][key], rel=0.01)
