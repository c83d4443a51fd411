"""Tables 1 to 4 of Anyaso-Samuel and Datta (2024), beside ours."""

import itertools
import math
from functools import cache

import numpy as np
from measure import run_parts, show
from repeat import coverage, limits, repeat

from polars_ms import simulate

TREES = {5: simulate.FIVE_STATES, 7: simulate.SEVEN_STATES}
QUESTIONS = {5: [(3, 1)], 7: [(5, 1), (5, 3)]}
METHODS = ("fre", "ple")
# In thousandths, by inspection law and n. The columns are final values, curves and entry-time
# distributions; within those the questions; within those the methods.
DISTANCES = {
    5: {
        ("uniform", 100): (57, 65, 55, 59, 65, 61),
        ("uniform", 200): (39, 41, 40, 42, 49, 46),
        ("uniform", 500): (26, 25, 29, 29, 35, 32),
        ("uniform", 1000): (19, 18, 23, 22, 27, 25),
        ("weibull", 100): (47, 60, 53, 65, 82, 87),
        ("weibull", 200): (36, 45, 41, 47, 70, 72),
        ("weibull", 500): (28, 30, 29, 32, 54, 54),
        ("weibull", 1000): (25, 25, 23, 24, 46, 45),
    },
    7: {
        ("uniform", 100): (52, 60, 59, 68, 44, 49, 49, 56, 60, 59, 57, 59),
        ("uniform", 200): (37, 43, 42, 50, 35, 39, 39, 45, 49, 48, 45, 48),
        ("uniform", 500): (24, 27, 27, 31, 26, 29, 28, 34, 38, 40, 33, 40),
        ("uniform", 1000): (18, 19, 21, 22, 21, 25, 22, 29, 30, 35, 25, 35),
        ("weibull", 100): (54, 56, 68, 73, 45, 46, 54, 58, 74, 72, 72, 72),
        ("weibull", 200): (36, 44, 40, 48, 34, 34, 38, 40, 60, 60, 58, 60),
        ("weibull", 500): (27, 31, 30, 34, 26, 23, 28, 28, 49, 48, 47, 48),
        ("weibull", 1000): (22, 23, 25, 27, 23, 18, 22, 22, 44, 41, 38, 41),
    },
}
# By time. The columns are "fre" at n = 200 and 1,000, then "ple" at the same.
COVERAGE = {
    5: {
        0.75: (95.3, 90.5, 97.1, 99.3),
        1.25: (95.6, 97.6, 93.7, 98.4),
        1.75: (97.0, 97.6, 98.2, 99.5),
        2.25: (98.9, 98.9, 99.6, 99.9),
        2.75: (99.5, 98.5, 99.9, 99.9),
    },
    7: {
        2: (87.3, 81.3, 95.5, 98.5),
        3: (85.1, 76.4, 98.3, 96.8),
        4: (95.7, 93.5, 99.2, 97.8),
        5: (99.4, 98.4, 99.9, 99.4),
        6: (100, 99.8, 99.9, 100),
    },
}


def entry(seen, states, question, **options):
    state, given = question
    return seen.ms.current_status_entry_probability(
        state, given=given, tree=TREES[states], **options
    )


def empirical(seen, question, times):
    """From the entry times that a real study would not see."""
    state, given = (seen[f"entered_{k}"].drop_nulls().sort().to_numpy() for k in question)
    return np.searchsorted(state, times, "right") / len(given)


@cache
def truth(states, times):
    return empirical(
        simulate.current_status(4_000_000, states=states, seed=10**6), QUESTIONS[states][0], times
    )


def distance_trial(seed, states, inspection, n):
    seen = simulate.current_status(n, states=states, inspection=inspection, seed=seed)
    times, columns = [*seen["time"].sort(), math.inf], []
    for question, method in itertools.product(QUESTIONS[states], METHODS):
        ours = entry(seen, states, question, method=method, times=times, variance=None)[
            "estimate"
        ].to_numpy()
        full = empirical(seen, question, times)
        gap, scaled = np.abs(ours - full), np.abs(ours / (ours[-1] or np.nan) - full / full[-1])
        columns.append((gap[-1], gap[:-1].mean(), scaled[:-1].mean()))
    return np.transpose(columns).ravel()


def distances():
    for table, (states, printed) in enumerate(DISTANCES.items(), 1):
        names = [
            f"{kind} {k} after {j}, {method}"
            for kind, (k, j), method in itertools.product(
                ("final", "curve", "time"), QUESTIONS[states], METHODS
            )
        ]
        rows, ratios = [], []
        for (inspection, n), theirs in printed.items():
            ours = 1000 * np.nanmean(
                repeat(distance_trial, 500, states=states, inspection=inspection, n=n), axis=0
            )
            cells = {name: f"{x:.0f} [{p}]" for name, x, p in zip(names, ours, theirs, strict=True)}
            rows.append({"inspections": inspection, "n": n} | cells)
            ratios.append(ours / theirs)
        show(
            f"Mean absolute distance in thousandths: 500 data sets, with Table {table} in brackets",
            rows,
        )
        print(f"\nOurs over the paper's: mean {np.mean(ratios):.2f}, largest {np.max(ratios):.2f}.")


def large_trial(seed):
    seen = simulate.current_status(50_000, states=7, seed=seed)
    return [
        entry(seen, 7, (5, 1), method=m, times=[2, 3, 4], variance=None)["estimate"]
        for m in METHODS
    ]


def large():
    columns = zip(
        (2, 3, 4), truth(7, (2, 3, 4)), *repeat(large_trial, 20).mean(axis=0), strict=True
    )
    rows = [dict(zip(("time", "truth", *METHODS), row, strict=True)) for row in columns]
    show("Entry into 5 after 1: the mean of 20 estimates, each from 50,000 subjects", rows)


def interval_trial(seed, states, method, n):
    seen = simulate.current_status(n, states=states, seed=seed)
    return limits(
        entry(
            seen,
            states,
            QUESTIONS[states][0],
            method=method,
            times=COVERAGE[states].keys(),
            seed=seed,
        )
    )[1:]


def intervals():
    for table, (states, printed) in enumerate(COVERAGE.items(), 3):
        true = truth(states, tuple(printed))
        rows = [
            {"time": float(time), "truth": value} for time, value in zip(printed, true, strict=True)
        ]
        for column, (method, n) in enumerate(itertools.product(METHODS, (200, 1000))):
            lower, upper = repeat(interval_trial, 300, states=states, method=method, n=n).swapaxes(
                0, 1
            )
            for row, ours, theirs in zip(
                rows, coverage(lower, upper, true), printed.values(), strict=True
            ):
                row[f"{method}, {n:,}"] = f"{ours:.1f} [{theirs[column]}]"
        show(f"Coverage with {states} states: 300 data sets, with Table {table} in brackets", rows)


if __name__ == "__main__":
    run_parts(distances, large, intervals)
