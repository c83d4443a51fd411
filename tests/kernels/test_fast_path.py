"""Large stages in continuous time: within 1e-4 of exact, or a twentieth of the standard error."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, quiet

from polars_ms import Censoring, simulate
from polars_ms.kernels.core.arrays import Ranks

pytestmark = quiet
N = 12_000
TIMES = pl.col("start", "stop")


def closing_day():
    """Most follow-up ends at one instant, so the weights jump."""
    closes = pl.when(pl.col("id") % 5 > 0).then(3.3).otherwise(np.inf)
    cut = simulate.correlated_waits(N, correlation=0.8).filter(pl.col("start") < closes)
    return cut.with_columns(
        to_state=pl.when(pl.col("stop") <= closes).then("to_state"),
        stop=pl.min_horizontal("stop", closes),
    )


STAGES = {
    "registry": lambda: (simulate.registry(N, days=False), "ward"),
    "heavy censoring": lambda: (
        simulate.correlated_waits(2 * N, correlation=0.9, censoring_mean=2),
        "1",
    ),
    "one closing day": lambda: (closing_day(), "1"),
    "a very long tail": lambda: (simulate.correlated_waits(N).with_columns(TIMES**4), "1"),
    "late entry": lambda: (
        simulate.correlated_waits(N).with_columns(TIMES + pl.col("id") % 97 * 1.01),
        "1",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STAGES)
def test_the_fast_path_is_close_to_exact(name):
    data, state = STAGES[name]()
    fast, exact = (
        data.ms.waiting_time_cdf(state, exact=exact, variance=None) for exact in (False, True)
    )
    assert not fast.equals(exact)
    se = data.ms.waiting_time_cdf(state, censoring=None)["se"]  # Smaller than the weighted error.
    assert ((fast["estimate"] - exact["estimate"]).abs() <= np.maximum(1e-4, se / 20)).all()


@pytest.mark.parametrize("censoring", ["km", Censoring(strata="arm")])
def test_robust_errors_on_the_fast_path_are_its_own_derivatives(censoring):
    data = simulate.registry(3 * N, days=False).with_columns(half=pl.col("id") % 2)
    options = {"censoring": censoring, "times": [50, 400]}
    nudged = [
        data.ms.waiting_time_cdf(
            "ward", weights=1 + step * pl.col("half"), variance=None, **options
        )["estimate"]
        for step in (1e-3, -1e-3)
    ]
    # Scaling all weights changes nothing, so the two clusters have opposite influences.
    expected = 2**0.5 * (nudged[0] - nudged[1]).abs() / 2e-3
    close(data.ms.waiting_time_cdf("ward", cluster="half", **options)["se"], expected, 1e-8)


def test_whole_days_in_any_unit_and_small_stages_are_exact():
    days = simulate.registry(3 * N)
    small = simulate.registry(2500, days=False)
    assert len(small.filter(from_state="ward")) <= 2000
    for data in (days, days.with_columns(TIMES / 365.25), small):
        assert data.ms.waiting_time_cdf("ward", variance=None).equals(
            data.ms.waiting_time_cdf("ward", variance=None, exact=True)
        )


def test_the_sweep_equals_the_sum_over_pairs():
    """A cap that no weight reaches forces the pair-by-pair sum."""
    for data in (simulate.registry(3000), simulate.registry(3000, days=False)):
        swept, paired = (
            data.ms.waiting_time_incidence("ward", censoring=model, exact=True, times=[30, 300])
            for model in ("state", Censoring(max_weight=1e9))
        )
        close(swept.select("estimate", "se"), paired.select("estimate", "se"))


def test_many_states_and_long_curves_keep_their_errors():
    """The recursion at every time, against the backward pass of a length of stay over one day."""
    data = simulate.registry(1500)
    split = [
        pl.format("{}{}", name, pl.col(time) % 6).alias(name)
        for name, time in (("from_state", "start"), ("to_state", "stop"))
    ]
    data = data.with_columns(split)
    curve, day = data.ms.state_occupation(times=2000), data.ms.length_of_stay(s=2000, tau=2001)
    assert len(curve) == 30
    close(curve.select("estimate", "se"), day.select("estimate", "se"))


@given(st.integers(0, 10**6), st.integers(0, 9000), st.sampled_from(["left", "right"]))
def test_the_bucketed_search_is_searchsorted(seed, n, side):
    rng = np.random.default_rng(seed)
    values = np.unique(rng.lognormal(0, rng.uniform(0, 4), n))
    x = np.concatenate([values, rng.lognormal(0, 2, 9000), [-np.inf, np.inf, 0]])
    close(Ranks(values)(x, side), np.searchsorted(values, x, side))
