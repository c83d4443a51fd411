"""Running a simulation study on all cores. Data set k always has the seed k."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np


@cache
def _pool():
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def repeat(trial, n, /, **settings):
    """(n, ...): trial(seed, **settings) for each seed. STUDY_SHARE=0.1 makes a quick pass."""
    n = max(int(n * float(os.environ.get("STUDY_SHARE", 1))), 2)
    return np.array(list(_pool().map(partial(trial, **settings), range(n), chunksize=5)), float)


def limits(result):
    """(3, rows): the estimates and their limits."""
    return result.select("estimate", "lower", "upper").to_numpy().T


def coverage(lower, upper, truth):
    """In percent. A missing interval counts as a miss."""
    return 100 * ((lower <= truth) & (truth <= upper)).mean(axis=0)


def bias(estimates, truth, digits=4):
    """With its Monte Carlo standard error."""
    usable = estimates[~np.isnan(estimates)]
    error = usable.std(ddof=1) / len(usable) ** 0.5
    return f"{usable.mean() - truth:+.{digits}f} ({error:.{digits}f})"
