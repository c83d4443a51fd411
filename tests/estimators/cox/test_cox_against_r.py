"""R's answers are in reference/cox.json, from make_cox.R."""

import json

import numpy as np
import polars as pl
import pytest
from support import ROOT, close, quiet, shuffled, study_file

import polars_ms

R = json.loads((ROOT / "tests/reference/cox.json").read_text())
ID, START, STOP = pl.col("id"), pl.col("start"), pl.col("stop")
SIR = polars_ms.datasets.sir_cont().with_columns(
    w=1 + ID % 3 / 2,
    site=ID % 3,
    family=ID % 41,
    band=pl.when(pl.col("age") <= 40)
    .then(pl.lit("a"))
    .when(pl.col("age") <= 65)
    .then(pl.lit("b"))
    .otherwise(pl.lit("c")),
)
LATE = SIR.filter(STOP > ID % 5).with_columns(start=pl.max_horizontal(START, ID % 5))
CUT = pl.concat(
    [
        SIR.filter(START < 6).with_columns(
            to_state=pl.when(STOP <= 6).then("to_state"), stop=STOP.clip(upper_bound=6)
        ),
        SIR.filter(STOP > 6).with_columns(start=START.clip(lower_bound=6)),
    ]
).with_columns(late_age=pl.col("age") * (START >= 6))
USUAL, WAITING = ["age", "band", "sex"], {"clock": "waiting"}
CASES = {
    "calendar": (SIR, USUAL, {}),
    "calendar_breslow": (SIR, USUAL, {"ties": "breslow"}),
    "waiting": (SIR, USUAL, WAITING),
    "waiting_breslow": (SIR, USUAL, WAITING | {"ties": "breslow"}),
    "strata": (SIR, USUAL, {"strata": "site"}),
    "weights": (SIR, USUAL, {"weights": "w"}),
    "clusters": (SIR, USUAL, WAITING | {"strata": "site", "weights": "w", "cluster": "family"}),
    "late_entry": (LATE, USUAL, {}),
    "waited": (SIR, USUAL, WAITING | {"waited": ID % 4}),
    "varying": (CUT, ["age", "late_age"], {}),
    "varying_waiting": (CUT, ["age", "late_age"], WAITING),
}
OFF, ON, END = "no ventilation", "ventilation", "end of stay"


def near(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


@quiet
@pytest.mark.parametrize("case", CASES)
def test_ratios_errors_and_proportionality_equal_coxph_and_cox_zph(case):
    (stays, covariates, options), expected = CASES[case], R[case]
    model = shuffled(stays).ms.cox(covariates, variance="robust", **options)
    for table in (model.hazard_ratios(), stays.ms.hazard_ratios(covariates, **options)):
        near(table["estimate"].log(), expected["log_ratio"])
        near(table["se"], expected["robust"])
    plain = options | {"cluster": None, "variance": "model"}
    near(stays.ms.hazard_ratios(covariates, **plain)["se"], expected["model"])
    near(model.proportionality()["statistic"], expected["zph"])
    near(model.proportionality()["p_value"], expected["zph_p"])


def test_a_shared_coefficient_equals_that_of_stacked_transitions():
    for variance in ("robust", "model"):
        table = SIR.ms.hazard_ratios(
            ["age", "sex"], shared={"age": [(OFF, END), (ON, END)]}, variance=variance
        ).filter(to_state=END)
        near(table["estimate"].log(), np.take(R["shared"]["log_ratio"], [0, 1, 0, 2]))
        near(table["se"], np.take(R["shared"][variance], [0, 1, 0, 2]))


def test_the_penalty_is_theta_of_ridge():
    table = SIR.ms.hazard_ratios({(OFF, ON): ["age", "sex"]}, penalty=20, variance="model")
    near(table["estimate"].log(), R["ridge"]["log_ratio"])
    near(table["se"], R["ridge"]["model"])


def test_baselines_equal_survfit():
    model = SIR.ms.cox(["age", "sex"], strata="site", variance="model")
    curve = model.baseline().filter(from_state=OFF, to_state=ON)
    assert curve.columns[0] == "site"
    assert curve["site"].unique(maintain_order=True).to_list() == [0, 1, 2]
    for column, expected in R["baseline"].items():
        near(curve[column], expected)


@pytest.mark.parametrize("at_once", [10, 10_000])
def test_the_robust_covariance_links_transitions(at_once, monkeypatch):
    monkeypatch.setattr("polars_ms.kernels.regression.sandwich._DENSE_CELLS", at_once)
    expected = np.reshape(R["joint"], (4, 4))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    close(SIR.ms.cox("age")._fit.covariance / scale, expected / scale, 1e-6)


def test_waits_in_the_transplant_data(bmt):
    terms = {("cGVHD", "relapse or death"): ["age", "disease", "entry_time"]}
    model = bmt.ms.cox(terms, clock="waiting")
    near(model.hazard_ratios()["estimate"].log(), R["bmt"]["log_ratio"])
    near(model.hazard_ratios()["se"], R["bmt"]["robust"])
    near(model.proportionality()["statistic"], R["bmt"]["zph"])


def test_predictions_equal_mstate():
    """From mstate 0.3.3, which cannot take stays of length 0."""
    stays = pl.read_csv(study_file("prothr_stays.csv")).filter(~(START == STOP).any().over("id"))
    model = stays.ms.cox("treat", ties="breslow", variance="model")
    ratios = model.hazard_ratios()
    close(ratios["estimate"].log(), [0.190836680, 0.273740438, -0.259727067, -0.294338559], 1e-8)
    close(ratios["se"], [0.150411755, 0.120982028, 0.197581426, 0.129219025], 1e-8)
    new = pl.DataFrame({"id": [1], "treat": ["Prednisone"]})
    found = model.predict(new, times=[1500, 3000], given="Low", s=1000, variance="aalen")
    chances = [0.358892200, 0.666404310, 0.357087256, 0.027221543, 0.284020544, 0.306374147]
    errors = [0.072479991, 0.053032507, 0.068755026, 0.013299213, 0.065463276, 0.050795560]
    close(found["estimate"], chances, 1e-8)
    close(found["se"], errors, 1e-8)
