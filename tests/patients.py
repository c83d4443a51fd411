"""The simulated patients of tests/reference/comparisons.R, and R's answers for them."""

import json

import numpy as np
import polars as pl
from support import ROOT

R = json.loads((ROOT / "tests/reference/comparisons.json").read_text())
PATIENTS = pl.DataFrame(R["patients"], strict=False)
OUTCOME = pl.col("status").replace_strict({0: None, 1: "home", 2: "dead"})


def _on(clock):
    return PATIENTS.with_columns(pl.col("time", "onset").ceil()) if clock == "days" else PATIENTS


def admissions(clock="exact"):
    """One stay each, which ends at home or in death."""
    return _on(clock).with_columns(
        from_state=pl.lit("ward"), to_state=OUTCOME, start=0.0, stop="time"
    )


def infections(clock="exact"):
    """The same, with the time after an infection as a state of its own."""
    whole, infected = admissions(clock), pl.col("onset").is_not_null()
    before = whole.filter(infected).with_columns(to_state=pl.lit("infected"), stop="onset")
    after = whole.filter(infected).with_columns(from_state=pl.lit("infected"), start="onset")
    return pl.concat([whole.filter(~infected), before, after])


def nudged_errors(frame, estimates, weight="w", unit="id", step=1e-5):
    """The infinitesimal jackknife, by nudging each unit's weight in a call of the library."""
    total = 0
    for value in frame[unit].unique():
        up, down = (
            estimates(frame.with_columns(pl.col(weight) * (1 + e * (pl.col(unit) == value))))
            for e in (step, -step)
        )
        total += ((up - down) / (2 * step)) ** 2
    return total**0.5


def wards():
    """One exit, and no randomness: reference/make_sparse.R makes the same rows."""
    i = np.arange(400)
    wait = -np.log((i * 0.6180339887 + 0.3) % 1) * 4 * np.exp(-0.5 * np.sin(i) - 0.4 * (i % 4 == 1))
    stop = np.minimum(wait, 3 + i % 7)
    columns = {"x": np.sin(i), "ward": np.array(list("ABCD"))[i % 4], "w": 1.0 + i % 3}
    rows = pl.DataFrame({"id": i, "from_state": "in", "start": 0.0, "stop": stop, **columns})
    return rows.with_columns(to_state=pl.when(pl.Series(wait == stop)).then(pl.lit("dead")))


def whole_days(n, seed, rates=(0.15, 0.03), ratios=(3, 1)):
    """Constant rates of going home and of dying, with ratios for x = 1, seen in whole days."""
    rng = np.random.default_rng(seed)
    x, lost = rng.integers(2, size=n), rng.integers(1, 15, n)
    waits = rng.exponential(1 / (np.array(rates) * np.array(ratios) ** x[:, None]))
    day, to = np.ceil(waits.min(axis=1)), pl.Series(["home", "dead"]).gather(waits.argmin(axis=1))
    rows = pl.DataFrame({"id": np.arange(n), "from_state": "ward", "start": 0.0, "x": x})
    return rows.with_columns(
        to_state=pl.when(pl.Series(day <= lost)).then(to),
        stop=np.minimum(day, lost),
        z=rng.normal(size=n),
    )
