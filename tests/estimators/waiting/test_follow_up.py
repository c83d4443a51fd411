"""The share of visits that can be followed for a wait, and the warning where it is short."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats
from support import close, quiet, silent_on, stays, strict, warned

from polars_ms import EstimateWarning, simulate

# Follow-up ends at 10. Subjects enter b at 1, 4 and 8, one never can, and one still could.
FIVE = stays(
    (1, "a", "b", 0, 1),
    (1, "b", "c", 1, 3),
    (2, "a", "b", 0, 4),
    (2, "b", None, 4, 10),
    (3, "a", "b", 0, 8),
    (3, "b", "c", 8, 9),
    (4, "a", "c", 0, 5),
    (5, "a", None, 0, 10),
)
LOST = pl.concat([FIVE, stays((6, "a", None, 0, 2))], how="vertical_relaxed")
WAITS, SHORT = [1, 2.5, 4], "begin early enough"
LOG_NORMAL = stats.lognorm(1, scale=np.exp(0.5))
METHODS = {
    "waiting_time_cdf": {"variance": None},
    "waiting_time_hazard": {"variance": None},
    "waiting_time_incidence": {"variance": None},
    "waiting_time_summary": {"variance": None},
    "waiting_time_test": {"group": "arm"},
    "waiting_time_regression": {"covariates": "arm", "variance": None},
    "waiting_time_regression_test": {"covariates": "arm"},
}
every_method = pytest.mark.parametrize("method", METHODS)


def study(n=600, **options):
    """Log waits are N(0.5, 1) in both stages, and everyone is censored at 6."""
    design = {"correlation": 0.6, "censoring_mean": None, "end": 6} | options
    return simulate.correlated_waits(n, **design).with_columns(arm=pl.col("id") % 2)


def call(data, method, **options):
    return getattr(data.ms, method)(1, **METHODS[method] | options)


@strict
def test_the_shares_of_five_subjects_by_hand():
    close(
        FIVE.ms.follow_up("b", times=[0, 2, 2.5, 6, 9, 9.5])["observable"],
        np.array([3, 3, 2, 2, 1, 0]) / 4,
    )
    assert FIVE.ms.follow_up().rows() == [
        ("a", 10, 1),
        ("b", 2, 3 / 4),
        ("b", 6, 2 / 4),
        ("b", 9, 1 / 4),
    ]


@strict
def test_with_entered_by_the_share_is_among_the_visits_kept():
    close(FIVE.ms.follow_up("b", times=[6, 7], entered_by=4)["observable"], [1, 1 / 2])


@strict
def test_sampling_weights_count_in_the_share():
    close(FIVE.ms.follow_up("b", times=[2, 6, 9], weights="id")["observable"], np.r_[6, 3, 1] / 11)


@strict
@pytest.mark.parametrize(("censoring", "factor"), [(None, 5 / 4), ("state", 5 / 4), ("km", 6 / 5)])
def test_a_subject_who_is_lost_counts_through_those_who_stay(censoring, factor):
    """At time 2, one is lost of five in a, or of six in all. Subject 4 then leaves for good."""
    result = LOST.ms.follow_up("b", times=[2, 6, 9], censoring=censoring)
    close(result["observable"], (1 + factor * np.array([2, 1, 0])) / (6 - factor))


@strict
def test_each_group_has_its_own_end_of_follow_up():
    longer = FIVE.with_columns(stop=pl.col("stop").replace(10, 12), site=2)
    result = pl.concat([FIVE.with_columns(site=1), longer]).ms.follow_up("b", times=4, by="site")
    close(result["observable"], [2 / 4, 3 / 4])


@strict
def test_a_visit_under_way_at_the_start_has_room_for_a_longer_wait():
    data = stays((1, "a", "b", 0, 3), (2, "a", None, 0, 10), so_far=[5, 0])
    close(data.ms.follow_up(times=[10, 15, 16], waited="so_far")["observable"], [1, 1 / 2, 0])


@strict
def test_visit_after_and_visit_by_choose_the_visits_that_are_shared_out():
    """Everyone has visited a, so none is still to come. Returns begin at 2 and 7, of 10."""
    data = stays(
        *((i, "a", "b", 0, 1) for i in (1, 2)),
        *((i, "b", "a", 1, t) for i, t in ((1, 2), (2, 7))),
        *((i, "a", None, t, 10) for i, t in ((1, 2), (2, 7))),
    )
    close(data.ms.follow_up("a", times=5)["observable"], 3 / 4)
    close(data.ms.follow_up("a", times=5, visit=1)["observable"], 1)
    close(data.ms.follow_up("a", times=5, visit=2)["observable"], 1 / 2)
    close(data.ms.follow_up("a", times=5, after="b")["observable"], 1 / 2)
    again = (pl.col("start") > 0).alias("again")
    close(data.ms.follow_up("a", times=5, visit_by=again)["observable"], [1, 1 / 2])


@pytest.fixture(scope="module")
def large():
    return study(50_000)


@quiet
@pytest.mark.parametrize("lost", [None, 6])
def test_the_share_finds_the_truth(lost):
    """Three in four go on to state 1, and all who are still in state 0 at 6 could."""
    truth = 0.75 * LOG_NORMAL.cdf(6 - np.array(WAITS))
    truth /= 0.75 * LOG_NORMAL.cdf(6) + LOG_NORMAL.sf(6)
    result = study(50_000, censoring_mean=lost).ms.follow_up(1, times=WAITS)
    close(result["observable"], truth, 0.01)


def early_truth(wait, entered_by):
    """From the bivariate normal law of the log waits."""
    first, second = np.log([entered_by, wait]) - 0.5

    def density(z):
        return stats.norm.pdf(z) * stats.norm.cdf((second - 0.6 * z) / 0.8)

    return integrate.quad(density, -np.inf, first)[0] / stats.norm.cdf(first)


def test_the_whole_curve_is_biased_and_says_so(large):
    with warned(r"Only 5\d% of the visits to '1'.*wait of 4.*entered_by=.*follow_up"):
        result = large.ms.waiting_time_cdf(1, times=WAITS)
    assert (result["estimate"] - LOG_NORMAL.cdf(WAITS) > 5 * result["se"]).all()


@strict
def test_early_visits_find_their_own_truth_without_a_warning(large):
    result = large.ms.waiting_time_cdf(1, times=WAITS, entered_by=2)
    gaps = result["estimate"] - np.array([early_truth(wait, 2) for wait in WAITS])
    assert (gaps.abs() < 3 * result["se"]).all()
    close(large.ms.follow_up(1, times=WAITS, entered_by=2)["observable"], [1, 1, 1])


@every_method
def test_every_method_warns_of_short_follow_up(method):
    with pytest.warns(EstimateWarning, match=SHORT):
        call(study(), method)


@every_method
@pytest.mark.parametrize(
    ("design", "options"),
    [({"correlation": 0}, {}), ({"end": 60}, {}), ({}, {"entered_by": 2})],
    ids=["unrelated to entry", "ample follow-up", "early visits"],
)
def test_no_method_warns_without_both_a_shortfall_and_a_trend(method, design, options):
    with silent_on(SHORT):
        call(study(**design), method, **options)


def test_an_unweighted_curve_warns_too():
    with pytest.warns(EstimateWarning, match=SHORT):
        study().ms.waiting_time_cdf(1, censoring=None)


def test_entered_by_that_leaves_too_little_room_still_warns():
    with pytest.warns(EstimateWarning, match=SHORT):
        study().ms.waiting_time_cdf(1, times=4, entered_by=5)


def test_the_warning_names_the_group_that_is_short():
    data = pl.concat([study().with_columns(site=1), study(end=60).with_columns(site=2)])
    with pytest.warns(EstimateWarning, match=f"{SHORT}.*site=1") as caught:
        data.ms.waiting_time_cdf(1, times=4, by="site")
    assert "site=2" not in str(caught[0].message)


def test_late_visits_that_end_before_follow_up_does_draw_no_warning():
    """On the age scale the old fall ill too late for a long wait, but they die well before it."""
    rng = np.random.default_rng(0)
    enter = rng.uniform(30, 90, 5000)
    ill = enter + rng.exponential(2, 5000)
    dead = ill + np.minimum(rng.exponential(20 * np.exp(-0.07 * (ill - 30))), 40)
    rows = [(k, "well", "ill", enter[k], ill[k]) for k in range(5000)]
    data = stays(*rows, *[(k, "ill", "dead", ill[k], dead[k]) for k in range(5000)])
    assert data.ms.follow_up("ill", times=25)["observable"].item() < 0.9
    with silent_on(SHORT):
        found = data.ms.waiting_time_cdf("ill", times=25)
    close(found["estimate"], [np.mean(dead - ill <= 25)])


def test_describe_judges_follow_up_at_the_quartile_that_it_reports():
    data = study(3000)
    with pytest.warns(EstimateWarning, match=SHORT) as caught:
        table = data.ms.describe(1, censoring=None)
    assert f"a wait of {table['q75'][0]:.4g}," in str(caught[0].message)
