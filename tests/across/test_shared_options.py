"""Each shared option is in every method where it makes sense, and acts wherever it is taken."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from methods import CURVES, ESTIMATORS, READERS, call, cohort, taken
from polars.testing import assert_frame_equal
from support import quiet

pytestmark = quiet
DATA = cohort()
OF_VISITS = {"visit": 1, "after": "b", "waited": "x", "entered_by": 2}
CHANGING = {
    "by": pl.col("id").alias("half") < 75,
    "weights": "w",
    "cluster": "family",
    "censoring": "km",
    "confidence_level": 0.5,
    "times": [1, 2],
    "band": "constant",
    "visit_by": pl.col("x").alias("high") > 1,
    **OF_VISITS,
}
WAITING = {name for name in READERS if name.startswith(("waiting_time", "incidence_"))}
WITH_LIMITS = {name for name in ESTIMATORS if "lower" in call(DATA.lazy(), name).collect_schema()}
BELONGS_IN = {
    "by": set(READERS),
    **dict.fromkeys(["weights", "cluster", "censoring", "progress", "executor"], tuple(ESTIMATORS)),
    **dict.fromkeys(["variance", "confidence_level"], WITH_LIMITS),
    **dict.fromkeys(["times", "band"], tuple(CURVES)),
    **dict.fromkeys(["n_resamples", "seed"], set(ESTIMATORS) - {"pseudo_values", "hazard_ratios"}),
    **dict.fromkeys(OF_VISITS, WAITING | {"risk_sets", "follow_up", "describe", "hazard_ratios"}),
    "visit_by": WAITING | {"risk_sets", "follow_up", "describe"},
}


@pytest.mark.parametrize("option", BELONGS_IN)
def test_an_option_is_in_every_method_where_it_makes_sense(option):
    assert [name for name in BELONGS_IN[option] if option not in taken(name)] == []


@pytest.mark.slow
@pytest.mark.parametrize("method", READERS)
def test_every_option_that_a_method_takes_acts_on_it(method):
    own = {"clock": "waiting"} if method == "hazard_ratios" else {}
    usual, takes = call(DATA, method, **own), taken(method)
    changes = {name: {name: value} for name, value in CHANGING.items() if name in takes}
    if method == "balance":  # It acts only with the weights of a later state or a landmark.
        del changes["censoring"]
    if "seed" in takes:
        resampled = {"variance": "bootstrap"} if "variance" in takes else {}
        changes |= {
            "seed": {"seed": 1, **resampled},
            "n_resamples": {"n_resamples": 9, **resampled},
        }
    if method in WITH_LIMITS:
        changes["variance"] = {"variance": None}
    idle = [
        name for name, more in changes.items() if call(DATA, method, **own | more).equals(usual)
    ]
    assert idle == []
    if "executor" in takes:
        with ThreadPoolExecutor(2) as pool:
            assert_frame_equal(call(DATA, method, executor=pool, progress=False, **own), usual)


@pytest.mark.parametrize("variance", ["auto", "bootstrap"])
@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "n_resamples" in taken(name)])
def test_a_number_of_resamples_changes_the_result_or_draws_a_warning(name, variance):
    options = {"variance": variance} if "variance" in taken(name) else {}
    if name == "waiting_time_test":  # With weights it resamples, but may then prefer its floor.
        options["censoring"] = None
    with warnings.catch_warnings(record=True, action="always") as caught:
        few, more = (call(DATA, name, n_resamples=n, **options) for n in (19, 22))
    assert few.equals(more) == any("resamples nothing" in str(item.message) for item in caught)
