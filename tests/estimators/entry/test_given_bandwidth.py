"""A bandwidth that the user gives. With rising shares, the curve is Nadaraya and Watson's."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import close, silent_on, warned

TIMES, ILL = np.arange(1, 6), np.array([2, 3, 9, 10, 18])  # Of 20 who are seen at each time.
SEEN = pl.DataFrame(
    {"age": TIMES.repeat(20), "found": (np.arange(20) < ILL[:, None]).ravel().astype(int)}
)


@pytest.mark.parametrize("bandwidth", [0.4, 1.5])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("current_status_occupation", {}),
        ("current_status_entry_probability", {"method": "ple"}),
        ("current_status_entry_probability", {"method": "fre"}),
    ],
)
def test_the_bandwidth_is_the_gaussian_kernels_standard_deviation(method, options, bandwidth):
    kernel = stats.norm.pdf(TIMES[:, None], TIMES, bandwidth)
    design = {"tree": {0: [1]}, "time": "age", "status": "found", "bandwidth": bandwidth}
    result = getattr(SEEN.ms, method)(1, times=TIMES, variance=None, **design, **options)
    close(result["estimate"], kernel @ ILL / 20 / kernel.sum(axis=1), 1e-3)  # Times are binned.
    close(result["bandwidth"], [bandwidth] * 5)


@pytest.mark.parametrize(
    "method", ["current_status_occupation", "current_status_entry_probability"]
)
def test_a_time_between_scheduled_inspections_draws_a_warning_if_the_curve_moves_there(method):
    design = {"tree": {0: [1]}, "time": "age", "status": "found", "bandwidth": 0.1}
    estimate = getattr(pl.concat([SEEN] * 10).ms, method)
    for times in (2.4, None):
        with warned("Nobody is inspected between about [12] and [23]"):
            estimate(1, times=times, variance=None, **design)
    level = pl.concat([SEEN.filter(age=2), SEEN.filter(age=2).with_columns(pl.col("age") + 1)])
    with silent_on("Nobody is inspected"):
        estimate(1, times=TIMES, variance=None, **design)
        for data in (pl.concat([level] * 10), SEEN):  # No move, and one within the limits.
            getattr(data.ms, method)(1, times=2.4, variance=None, **design)
