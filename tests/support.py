"""Data and comparisons that several test files use."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from literal import Row, Subject

from polars_ms import Censoring, DataError, EstimateWarning

ROOT = Path(__file__).parents[1]
R, R_TRUNCATED, R_OPTIONS = (
    json.loads((ROOT / f"tests/reference/{name}.json").read_text())
    for name in ("answers", "truncated", "options")
)
quiet = pytest.mark.filterwarnings("ignore::polars_ms.EstimateWarning")
strict = pytest.mark.filterwarnings("error::polars_ms.EstimateWarning")

# a and b have returns, c is left for good, and d and e absorb.
MOVES = {"a": "bbbcd", "b": "aaace", "c": "dde"}

# Each model as the library and the literal implementation take it.
MODELS = {
    "none": (None, {}),
    "km": ("km", {"censoring": "km"}),
    "state": ("state", {"censoring": "state"}),
    "strata": (Censoring(strata="stratum"), {"censoring": "state", "strata": True}),
    "km strata": (Censoring(state=False, strata="stratum"), {"censoring": "km", "strata": True}),
    "covariate": (Censoring(covariates="x"), {"censoring": "state", "covariate": True}),
    "capped": (Censoring(max_weight=1.37), {"censoring": "state", "cap": 1.37}),
}
every_model = pytest.mark.parametrize(("censoring", "model"), MODELS.values(), ids=MODELS)


def random_subjects(seed, n=25, *, late=False, instants=True, step=1.0):
    """Ties, returns, split rows, zero-length stays, and censoring on entry."""
    rng, subjects = np.random.default_rng(seed), []
    for i in range(n):
        t = int(rng.integers(4)) if late and i % 3 == 1 else 0
        state, end, rows = (
            str(rng.choice(["a", "a", "b"])),
            t + int(rng.integers(0 if instants else 1, 14)),
            [],
        )
        seen_now = {state}
        while state in MOVES:
            x, to = float(rng.integers(4)), str(rng.choice(list(MOVES[state])))
            # One instant never returns to a state, so that its order is plain from the states.
            stop = t + int(rng.integers(0 if instants and to not in seen_now else 1, 5))
            seen_now = {*seen_now, to} if stop == t else {state, to}
            if min(stop, end) - t > 1 and rng.random() < 0.3:
                rows.append(Row(state, None, t * step, (t + 1) * step, x))
                t, x = t + 1, float(rng.integers(4))
            rows.append(Row(state, to if stop <= end else None, t * step, min(stop, end) * step, x))
            if stop > end or (stop == end and (not instants or rng.random() < 0.5)):
                break
            state, t = to, stop
        subjects.append(Subject(tuple(rows), float(rng.integers(1, 5)) / 2, i % 2, i % 7))
    return subjects


def cohorts(**options):
    return st.builds(
        lambda seed, n: random_subjects(seed, n, **options),
        st.integers(0, 10**6),
        st.integers(8, 30),
    )


def costly(ratio):
    """The profile's examples over `ratio`. They come from seeds, so shrinking is off."""
    examples = settings().max_examples // ratio
    return settings(max_examples=examples, phases=[Phase.explicit, Phase.generate])


def stays(*rows, **columns):
    names = ["id", "from_state", "to_state", "start", "stop"]
    table = pl.DataFrame(rows, names, orient="row", infer_schema_length=None)
    return table.with_columns(pl.Series(name, values) for name, values in columns.items())


def shuffled(frame, seed=0):
    return frame.sample(fraction=1, shuffle=True, seed=seed)


def close(actual, expected, tolerance=1e-10):
    """Nulls must match nulls."""
    actual, expected = (np.asarray(x, float).ravel() for x in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@contextmanager
def refused(message, error=DataError):
    """The error names the cause, and shows no other exception."""
    with pytest.raises(error, match=message) as caught:
        yield
    assert caught.value.__cause__ is None
    assert caught.value.__context__ is None or caught.value.__suppress_context__


@contextmanager
def warned(message):
    """Exactly one warning."""
    with pytest.warns(EstimateWarning, match=message) as caught:
        yield
    assert len(caught) == 1, [str(item.message) for item in caught]


@contextmanager
def silent_on(message):
    """No warning says this, whatever else is doubtful."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    said = [str(item.message) for item in caught if message in str(item.message)]
    assert not said, said


def study_file(name):
    """Data that may not be redistributed, read from a folder beside the checkout."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared/data")
    return path
