"""No interval has a width of 0, unless the estimate is on a bound."""

import polars as pl
import pytest
from support import close, silent_on, stays, strict, warned

ALIKE = stays(*[(k, "a", "d", 0, 2) for k in range(40)], g=[0, 1] * 20)
# The fourth is in the ward when the other three are censored there, and stands for them all.
ONE_LONG = stays(
    *[(k, "ICU", "ward", 0, 2) for k in range(4)],
    *[(k, "ward", None, 2, 5) for k in range(3)],
    (3, "ward", "ICU", 2, 8),
    (3, "ICU", "dead", 8, 18),
)


def has_no_limits(table):
    return table["estimate"].is_not_null().all() and table["lower", "upper"].count().row(0) == (
        0,
        0,
    )


def test_five_stays_of_which_one_stands_for_four():
    with warned("has an error of 0"):
        table = ONE_LONG.ms.waiting_time_summary("ICU")
    close(table["estimate"][-1], (4 * 2 + 4 * 10) / 8)
    assert has_no_limits(table)
    with warned("has an error of 0"):
        assert has_no_limits(ONE_LONG.ms.waiting_time_cdf("ICU", times=5))


@pytest.mark.parametrize("variance", ["auto", "robust", "bootstrap"])
@pytest.mark.parametrize(
    "call",
    [
        lambda **o: ALIKE.ms.waiting_time_summary("a", tau=5, **o),
        lambda **o: ALIKE.ms.length_of_stay("a", tau=5, **o),
        lambda **o: ALIKE.ms.length_of_stay_regression("a", "g", tau=5, **o),
    ],
)
def test_subjects_who_all_did_the_same_give_no_limits(call, variance):
    with warned("has an error of 0"):
        assert has_no_limits(call(variance=variance))


def test_a_hazard_that_rests_on_one_subject_has_no_limits():
    data = stays((1, "a", "d", 0, 2), (2, "a", None, 0, 1))
    with warned("has an error of 0"):
        table = data.ms.nelson_aalen(times=2, variance="robust")
    close(table["estimate", "se"], [1, 0])
    assert has_no_limits(table)


def test_only_the_coefficient_without_spread_loses_its_limits():
    data = stays(*[(k, "a", "d", 0, 2 + k % 40 * (k % 2)) for k in range(80)], g=[0, 1] * 40)
    with warned("has an error of 0"):
        table = data.ms.length_of_stay_regression("a", "g", tau=50)
    assert dict(table.select("term", pl.col("lower").is_null()).rows()) == {
        "intercept": True,
        "g": False,
    }


@strict
def test_estimates_on_a_bound_keep_their_limits():
    close(ALIKE.ms.waiting_time_cdf("a", times=[1, 2])["lower"], [0, 1])
    close(ALIKE.ms.length_of_stay("a", tau=1)["lower", "upper"], [1, 1])
    close(ALIKE.ms.expected_visits("d", times=3)["lower", "upper"], [1, 1])


def test_groups_that_differ_but_have_no_spread_get_no_test():
    data = ALIKE.with_columns(pl.col("stop") + pl.col("g"))
    with warned("has an error of 0"):
        test = data.ms.length_of_stay_test("a", group="g", tau=5)
    assert test.select("estimate", "lower", "p_value").row(0) == (pytest.approx(1), None, None)


def test_a_mean_of_waits_that_are_all_censored_has_no_limits():
    with warned("has an error of 0"):
        assert has_no_limits(ALIKE.with_columns(to_state=None).ms.waiting_time_summary("a")[-1])


def test_a_summary_of_under_five_visits_warns():
    data = stays(*[(k, "a", "d", 0, k + 1) for k in range(5)])
    with warned("At most 4 visits to 'a'"):
        data[:4].ms.waiting_time_summary()
    with silent_on("At most"):
        data.ms.waiting_time_summary()
