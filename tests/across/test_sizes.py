"""Input past a limit is refused before the work starts, and long histories are handled."""

import numpy as np
import polars as pl
import pytest
from methods import call, cohort
from support import close, quiet, refused

from polars_ms import Censoring, simulate

pytestmark = quiet


@pytest.fixture(scope="module")
def large():
    return simulate.registry(110_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("pseudo_values", {"times": range(3650)}, "rows, and the limit is 100,000,000"),
        ("state_occupation", {"times": range(3650), "by": "id"}, "rows, and the limit"),
        ("nelson_aalen", {"times": range(3650), "by": "id"}, "rows, and the limit"),
        ("census", {"times": range(3650), "by": "id"}, "rows, and the limit"),
        ("state_occupation", {"times": range(10**12)}, "more than 1,000,000 values"),
        ("state_occupation", {"by": "id", "variance": "bootstrap"}, "limit is 10,000"),
        ("waiting_time_summary", {"by": "id"}, "limit is 10,000"),
        ("entry_probability", {"by": "id"}, "limit is 10,000"),
        ("markov_test", {"by": "id"}, "limit is 10,000"),
        ("waiting_time_test", {"by": "id", "group": "arm"}, "limit is 100,000"),
        ("waiting_time_test", {"strata": "id", "group": "arm"}, "strata in all"),
        ("waiting_time_cdf", {"censoring": Censoring(strata="id")}, "censoring strata"),
        ("waiting_time_cdf", {"visit_by": "id"}, "limit is 1,000"),
        ("waiting_time_cdf", {"n_resamples": 10**7}, "limit is 1,000,000"),
        ("waiting_time_cdf", {"n_resamples": 10**6}, "would take hours"),
        ("waiting_time_cdf", {"n_resamples": 10**6, "by": pl.col("id") % 200}, "in all groups"),
    ],
)
def test_past_a_limit_is_refused_with_the_limit(large, method, options, message):
    with refused(message):
        getattr(large.ms, method)(**options)


def test_a_diagram_of_thousands_of_panels_is_refused():
    with refused("panels, and the limit is 100"):
        simulate.registry(2000).ms.transition_counts(by="id").ms.plot()


@pytest.mark.parametrize("length", [0, 1])
def test_a_hundred_thousand_stays_of_one_subject(length):
    k = np.arange(100_000)
    columns = {"from_state": k % 2, "to_state": 1 - k % 2, "start": k * length}
    one = pl.DataFrame({"id": 1, **columns, "stop": (k + 1) * length})
    cdf = one.sample(fraction=1, shuffle=True, seed=0).ms.waiting_time_cdf(1, variance=None)
    assert cdf.select("time", "estimate", "events").rows() == [(length, 1, 50_000)]


def test_long_histories_get_the_same_weights_as_short_ones(monkeypatch):
    def errors():
        return call(cohort(), "waiting_time_cdf", times=[1, 3], variance="robust").select(
            "estimate", "se"
        )

    expected = errors()
    monkeypatch.setattr("polars_ms.kernels.core.runs._LONG_RUN", 2)
    close(errors(), expected)
