"""Censoring weights are left out of first stays that began together, and only there."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import close, quiet, stays

from polars_ms import Censoring, partitioned

pytestmark = quiet


def cohort(seed, *, n=120, returns=False, late=False):
    """From a to b or d, and from b to d or back. Arm 1 is censored three times as fast."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        time, state = float(rng.integers(4) * late), "a"
        end = time + 1 + rng.geometric(0.3 if i % 2 else 0.1)
        while state != "d" and time < end:
            stop = time + rng.geometric(0.25)
            to = str(rng.choice(["b", "d"] if state == "a" else ["a" if returns else "d", "d"]))
            rows.append((i, state, to if stop <= end else None, time, min(stop, end)))
            time, state = stop, to
    return stays(*rows).with_columns(arm=pl.col("id") % 2)


def calls(state):
    return {
        "cdf": lambda ms, **o: ms.waiting_time_cdf(state, **o),
        "hazard": lambda ms, **o: ms.waiting_time_hazard(state, times=[2, 6], **o),
        "incidence": lambda ms, **o: ms.waiting_time_incidence(state, **o),
        "summary": lambda ms, **o: ms.waiting_time_summary(state, tau=6, **o),
        "describe": lambda ms, **o: ms.describe(state, **o),
        "log rank": lambda ms, **o: ms.waiting_time_test(state, group="arm", **o),
        "gray": lambda ms, **o: ms.incidence_test(state, group="arm", **o),
        "additive": lambda ms, **o: ms.waiting_time_regression(state, "arm", times=5, **o),
        "aalen": lambda ms, **o: ms.waiting_time_regression_test(state, "arm", **o),
    }


def test_the_age_scale_gives_kaplan_and_meier_with_late_entry():
    data = stays(
        (1, "a", "d", 40, 60), (2, "a", None, 40, 50), *((i, "a", None, 55, 70) for i in (3, 4))
    )
    close(data.ms.waiting_time_cdf("a", waited="start", times=60)["estimate"], 1 / 3)


@pytest.mark.parametrize("censoring", ["km", "state", Censoring(max_weight=1.2)])
@pytest.mark.parametrize("name", calls("a"))
@pytest.mark.parametrize("late", [False, True])
def test_first_stays_that_began_together_take_no_weights(name, censoring, late):
    ms, call = cohort(1, late=late).ms, calls("a")[name]
    options = {"waited": "start"} if late else {}
    assert_frame_equal(
        call(ms, censoring=censoring, **options), call(ms, censoring=None, **options)
    )


@pytest.mark.parametrize(
    ("data", "state", "options"),
    [
        (cohort(2, returns=True), "a", {}),
        (cohort(2), "b", {}),
        (cohort(2, late=True), "a", {}),
        (cohort(2), "a", {"censoring": Censoring(strata="arm")}),
    ],
    ids=["returns", "a later state", "begun apart", "strata"],
)
def test_other_visits_keep_their_weights(data, state, options):
    weighted, plain = (
        data.ms.waiting_time_cdf(state, times=5, **own)["estimate"].item()
        for own in (options, {"censoring": None})
    )
    assert abs(weighted - plain) > 1e-4


@pytest.mark.parametrize("name", ["cdf", "hazard", "summary", "describe"])
def test_each_group_and_state_decides_for_itself(name):
    """One site has returns and the other has none. On partitions no block shows that alone."""
    sites = [
        cohort(site, returns=bool(site), late=True).with_columns(
            pl.col("id") + 1000 * site, site=site
        )
        for site in (0, 1)
    ]
    both, options = pl.concat(sites), {"by": "site", "waited": "start"}
    alone = [calls(state)[name](site.ms, **options) for site in sites for state in "ab"]
    parts = partitioned([both.filter(pl.col("id") % 3 == k) for k in range(3)])
    for data in (both, parts):
        found = calls(None)[name](data.ms, **options).lazy().collect()
        if "to_state" in found:  # The graph is shared, so the first site shows returns too.
            found = found.remove(site=0, to_state="a")
        assert_frame_equal(found, pl.concat(alone))


def test_a_test_still_resamples_when_asked_to():
    ms = cohort(3).ms
    drawn = [ms.waiting_time_test("a", group="arm", n_resamples=20, seed=s) for s in range(8)]
    assert pl.concat(drawn)["statistic"].n_unique() > 1
