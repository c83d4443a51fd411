"""Censoring weights at their edges."""

import pytest
from support import close, silent_on, stays

import polars_ms
from polars_ms import Censoring, DataError, EstimateWarning


def test_an_event_tied_with_the_last_censoring_has_a_finite_weight():
    data = stays((1, "a", None, 0, 1), (2, "a", "b", 0, 3), (3, "a", None, 0, 3))
    close(data.ms.censoring_weights(censoring="km")["exit_weight"], [1, 3 / 2, 3 / 2])
    close(data.ms.waiting_time_cdf(times=3)["estimate"], 1 / 2)


def test_later_entrants_to_an_emptied_state_get_finite_weights():
    data = stays(
        (1, "a", "b", 0, 1), (1, "b", None, 1, 2), (2, "a", "b", 0, 3), (2, "b", "c", 3, 5)
    )
    close(data.ms.censoring_weights()["exit_weight"], [1, 1, 1, 1])


def test_extreme_weights_draw_a_warning_and_can_be_capped():
    data = stays(
        *((i, "a", None, 0, 1) for i in range(40)), (40, "a", "b", 0, 2), (41, "a", "b", 0.5, 3)
    )
    with pytest.warns(EstimateWarning, match="censoring weight of 21"):
        data.ms.waiting_time_cdf(variance=None, waited=0)
    assert data.ms.censoring_weights(censoring=Censoring(max_weight=5))[
        "exit_weight"
    ].max() == pytest.approx(5)


def test_uneven_weights_draw_a_warning_though_no_one_of_them_is_large_beside_the_rest():
    """Of 1,000 visits, 20 have the weight 100. They are worth 2,980^2 / 200,980, or 44."""
    early = [[(i, "a", "b", 0, 1), (i, "b", "c", 1, 2)] for i in range(980)]
    late = [[(i, "a", "b", 0, 4), (i, "b", "c", 4, 5)] for i in range(980, 1000)]
    lost = [[(i, "a", None, 0, 3)] for i in range(1000, 2980)]
    data = stays(*(row for rows in early + late + lost for row in rows))
    with pytest.warns(EstimateWarning, match="reach 100, and .* worth 4% of their number"):
        data.ms.waiting_time_cdf("b", variance=None)
    with silent_on("uneven"):
        data.ms.waiting_time_cdf("b", variance=None, censoring=Censoring(max_weight=5))
        data.ms.state_occupation(times=2, censoring="state")


def test_an_additive_increment_of_one_is_bounded_and_warned_of():
    rows = [(i, "a", None, 0, 1) if 5 <= i < 10 else (i, "a", "b", 0, 2) for i in range(11)]
    data = stays(*rows, x=[0.0] * 5 + [1.0] * 5 + [2.0], w=[1.0] * 10 + [0.01])
    with pytest.warns(EstimateWarning, match="increment of 1 or more"):
        weights = data.ms.censoring_weights(censoring=Censoring(covariates="x"), weights="w")
    close(weights["exit_weight"][-1], 11)


def test_an_unaffordable_exact_calculation_is_refused_with_the_remedy():
    data = polars_ms.simulate.registry(60_000, days=False)
    with pytest.raises(DataError, match=r"would take hours.*whole days"):
        data.ms.waiting_time_cdf("ward", censoring=Censoring(covariates="age"))
