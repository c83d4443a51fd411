"""One call of every method that reads stays, for the rules that must hold in all of them."""

import inspect

import literal
import polars as pl
import pytest
from support import random_subjects

from polars_ms import CoxModel, MultiState

FEW = {"n_resamples": 20}
CURVES = {
    "waiting_time_cdf": {"state": "a", **FEW},
    "waiting_time_hazard": {"state": "a", **FEW},
    "waiting_time_incidence": {"state": "a", **FEW},
    "waiting_time_regression": {"state": "a", "covariates": "x", **FEW},
    "nelson_aalen": FEW,
    "state_occupation": FEW,
    "transition_probability": {"given": "a", "s": 1, **FEW},
    "expected_visits": FEW,
    "entry_probability": {"state": "c", "given": "b", **FEW},
}
ESTIMATORS = {
    **CURVES,
    "waiting_time_summary": FEW,
    "waiting_time_test": {"state": "a", "group": "stratum", **FEW},
    "waiting_time_regression_test": {"state": "a", "covariates": "x", **FEW},
    "length_of_stay": {"tau": 8, "given": "a", "s": 1, **FEW},
    "length_of_stay_test": {"group": "stratum", "tau": 8, **FEW},
    "length_of_stay_regression": {"state": "a", "covariates": "x", "tau": 8, **FEW},
    "incidence_test": {"state": "a", "group": "stratum", **FEW},
    "incidence_regression": {"state": "a", "covariates": "x", **FEW},
    "occupation_test": {"group": "stratum", "tau": 8, **FEW},
    "extra_length_of_stay": {"state": "b", "tau": 8, **FEW},
    "hazard_ratios": {"covariates": "x"},
    "markov_test": {"landmarks": 1, **FEW},
    "pseudo_values": {"times": 4},
}
READERS = {
    **ESTIMATORS,
    "transition_counts": {},
    "risk_sets": {},
    "census": {},
    "describe": {},
    "follow_up": {"times": [1, 6]},
    "balance": {"group": "stratum", "covariates": "x"},
}

# The calls of test_invariances.py. A name is a method, and then any words that tell it from others.
TERMS, ARMS = {"covariates": ["x", "kind"]}, {"group": "arm", "reference": "A"}
NOW = {"given": "a", "s": 1, "waited": 1}
TREE = {"a": ["b", "d"], "b": ["c", "e"]}
INSPECTED = {"tree": TREE, "time": "stop", "status": "found", "times": [2, 5, 8], **FEW}
OF_A_MODEL = {
    "hazard_ratios": {},
    "baseline": {},
    "proportionality": {},
    "predict": {"times": [2, 5, 8], "variance": "model", **NOW},
    "length_of_stay": {"tau": 8, "variance": "model", **NOW},
    "census": {"times": [0, 2, 5], **NOW},
    "score": {"times": [4, 7]},
}


def taken(name):
    method = name.split()[0]
    owner = CoxModel if method.startswith("cox.") else MultiState
    return inspect.signature(getattr(owner, method.removeprefix("cox."))).parameters


def by_default(method):
    """With default errors, and with covariates and groups that have levels."""
    options = READERS[method] | {k: v for k, v in (TERMS | ARMS).items() if k in taken(method)}
    always_resamples = method in ("entry_probability", "occupation_test", "markov_test")
    return {k: v for k, v in options.items() if k not in FEW or always_resamples}


CALLS = {
    **{method: by_default(method) for method in READERS},
    "waiting_time_cdf band": {"state": "a", "band": "hall-wellner", **FEW},
    "length_of_stay_test adjusted": {"tau": 8, "adjust": TERMS["covariates"], **ARMS},
    "hazard_ratios waiting": {"clock": "waiting", **TERMS},
    "propensity_weights": {"group": "arm", **TERMS},
    "propensity_weights state": {"group": "arm", "state": "b", **TERMS},
    "censoring_weights": {},
    "current_status_occupation": INSPECTED,
    "current_status_entry_probability": {"state": "c", "given": "b", **INSPECTED},
    **{
        f"cox.{method} {clock}": {"clock": clock, **TERMS, **options}
        for method, options in OF_A_MODEL.items()
        for clock in ("calendar", "waiting")
    },
}
every_curve = pytest.mark.parametrize("method", CURVES)
every_estimator = pytest.mark.parametrize("method", ESTIMATORS)
every_reader = pytest.mark.parametrize("method", READERS)


def call(frame, method, **options):
    return getattr(frame.ms, method)(**READERS[method] | options)


def cohort(seed=1, n=150):
    """Whole-number times, with the columns x, w, stratum and family."""
    return literal.frame(random_subjects(seed, n)).with_columns(
        pl.col("start", "stop").cast(pl.Int64)
    )
