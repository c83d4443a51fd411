"""A subject of weight 0 changes no estimate: each result is that of the frame without it."""

import polars as pl
import pytest
from methods import CURVES, ESTIMATORS, call, cohort, every_estimator
from polars.testing import assert_frame_equal
from support import close, quiet, stays

pytestmark = quiet
DATA = cohort(n=80)
COUNTS = ["at_risk", "events", "n"]


def ghost(*rows):
    table = stays(*rows).with_columns(x=1.0, w=0.0, stratum=1, family=0)
    return pl.concat([DATA, table], how="vertical_relaxed")


GHOSTS = {
    "stays longest": ghost((999, "a", None, 0, 40)),
    "moves last": ghost((999, "a", "b", 0, 30), (999, "b", "c", 30, 35), (999, "c", "d", 35, 40)),
    "enters first": ghost((999, "a", "b", -5, -2), (999, "b", None, -2, 3)),
}


@pytest.mark.parametrize(
    "method", ["state_occupation", "nelson_aalen", "waiting_time_cdf", "waiting_time_incidence"]
)
def test_follow_up_ends_with_the_last_subject_of_positive_weight(method):
    data = stays((1, "a", "b", 0, 1), (2, "a", None, 0, 2), (3, "a", None, 0, 9), w=[1, 1, 0])
    result = getattr(data.ms, method)(times=[2, 5], weights="w")
    assert set(result.select("time", "estimate").rows()) == {(2, 0.5), (5, None)}


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("name", GHOSTS)
def test_a_subject_of_weight_zero_is_as_if_absent(method, name):
    options = {"weights": "w", "censoring": "state"}
    if method not in ("markov_test", "pseudo_values", "occupation_test", "hazard_ratios"):
        options["variance"] = None if method == "entry_probability" else "robust"
    if method in CURVES:
        options["times"] = [0, 1, 3, 8, 20]
    if "tau" in ESTIMATORS[method]:
        options["tau"] = 20
    with_it, without = (call(data, method, **options) for data in (GHOSTS[name], DATA))
    if method == "pseudo_values":
        assert with_it.filter(id=999)["pseudo"].count() == 0
        with_it = with_it.filter(pl.col("id") < 999)
    # Draws depend on the number of subjects.
    kept = pl.exclude(*COUNTS, *["p_value"] * (method == "occupation_test"))
    assert_frame_equal(with_it.select(kept), without.select(kept), rel_tol=1e-8, abs_tol=1e-10)


@pytest.mark.parametrize("name", GHOSTS)
def test_a_subject_of_weight_zero_leaves_no_more_room_for_a_wait(name):
    with_it, without = (
        data.ms.follow_up(times=[1, 8, 20], weights="w") for data in (GHOSTS[name], DATA)
    )
    close(with_it["observable"], without["observable"])


def test_the_default_limits_ignore_exits_of_weight_zero():
    ghosts = cohort(2, 80).with_columns(id=pl.col("id") + 100, w=0.0)
    with_them, without = (
        data.ms.waiting_time_cdf("a", times=[0, 1, 3], weights="w").select("se", "lower", "upper")
        for data in (pl.concat([DATA, ghosts]), DATA)
    )
    close(with_them, without)


def test_an_inspection_of_weight_zero_is_as_if_absent():
    seen = pl.DataFrame({"time": [1, 1, 2, 2, 9], "state": [0, 0, 0, 1, 1], "w": [1, 1, 1, 1, 0]})
    options = {"tree": {0: [1]}, "times": [1, 2, 5], "variance": None, "weights": "w"}
    with_it, without = (
        data.ms.current_status_occupation(1, **options) for data in (seen, seen[:4])
    )
    assert without["estimate"][2] is None
    assert_frame_equal(with_it, without)
