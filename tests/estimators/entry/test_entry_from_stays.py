"""Entry probabilities from censored stays."""

import math

import literal
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, quiet, random_subjects, shuffled, stays

from polars_ms import DataError, simulate

both_methods = pytest.mark.parametrize("method", ["ple", "fre"])


def first_entry(subject, state, after):
    """When the subject enters the state, having visited `after`. None if it never visits that."""
    path = [(subject.rows[0].state, 0), *((row.to, row.stop) for row in subject.rows if row.to)]
    states = [name for name, _ in path]
    if after is not None and after not in states:
        return None
    rest = path if after is None else path[states.index(after) + 1 :]
    return next((time for name, time in rest if name == state), math.inf)


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize(
    ("state", "after"), [("c", "b"), ("a", "b"), ("b", "b"), ("d", "c"), ("b", None), ("e", None)]
)
@given(st.integers(0, 10**6))
def test_without_censoring_entry_is_the_empirical_proportion(method, state, after, seed):
    subjects = [s for s in random_subjects(seed, 200) if s.rows[-1].to in ("d", "e")]
    entered, weights = np.array(
        [(t, s.weight) for s in subjects if (t := first_entry(s, state, after)) is not None]
    ).T
    times = [0, 2, 5, 99]
    expected = np.array([np.average(entered <= t, weights=weights) for t in times])
    options = {"given": after, "method": method, "times": times, "weights": "w", "variance": None}
    ms = shuffled(literal.frame(subjects)).ms
    close(ms.entry_probability(state, **options)["estimate"], expected)
    close(
        ms.entry_probability(state, normalize=True, **options)["estimate"], expected / expected[-1]
    )


@both_methods
def test_a_censored_subject_counts_by_its_chance_of_the_visit(method):
    data = stays(
        (1, 0, 1, 0, 1),
        (1, 1, 3, 1, 2),
        (2, 0, None, 0, 2.5),
        (3, 0, 1, 0, 3),
        (3, 1, 4, 3, 5),
        (4, 0, 2, 0, 4),
    )
    # Subject 2 goes on to state 1 with chance 1/2, so 2.5 subjects ever visit it.
    result = data.ms.entry_probability(3, given=1, method=method, variance=None)
    assert result.select("state", "given", "time").rows() == [("3", "1", 0), ("3", "1", 2)]
    close(result["estimate"], [0, 1 / 2.5])


@quiet
@both_methods
@pytest.mark.parametrize("censoring", [None, "state"])
def test_censored_entry_probabilities_find_the_truth(method, censoring):
    options = {"given": "ill", "method": method, "times": [5, 10], "variance": None}
    censored = simulate.non_markov(20_000, censoring_rate=0.1).ms.entry_probability(
        "dead", censoring=censoring, **options
    )
    complete = simulate.non_markov(100_000, censoring_rate=1e-9, seed=1)
    died = complete.filter(pl.col("from_state").eq("ill").any().over("id"), to_state="dead")["stop"]
    close(censored["estimate"], [(died <= t).mean() for t in (5, 10)], 0.015)


def test_a_state_that_cannot_follow_is_refused(bmt):
    with pytest.raises(DataError, match="No path in the data leads from 'cGVHD' to 'transplant'"):
        bmt.ms.entry_probability("transplant", given="cGVHD")
