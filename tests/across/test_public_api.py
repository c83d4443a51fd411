"""Released names, signatures and columns. public_api.json may gain entries, but never lose one.

After adding to the API, run this file as a script to store the additions.
"""

import inspect
import json
import subprocess
import sys
import warnings

import polars as pl
import pytest
from methods import READERS, call, cohort
from support import ROOT, quiet

import polars_ms
from polars_ms import MultiState, datasets, simulate

STORED = ROOT / "tests/public_api.json"
METHODS = [name for name in dir(MultiState) if not name.startswith("_")]


def public_objects():
    found = {f"ms.{name}": getattr(MultiState, name) for name in METHODS}
    asked = (name for name in dir(polars_ms.CoxModel) if not name.startswith("_"))
    found |= {f"CoxModel.{name}": getattr(polars_ms.CoxModel, name) for name in asked}
    for module in (polars_ms, datasets, simulate):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return found


def parameters(item):
    if not callable(item) or (inspect.isclass(item) and item is not polars_ms.Censoring):
        return ""
    return "; ".join(
        ("*" if p.kind is p.KEYWORD_ONLY else "")
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(item).parameters.values()
    )


def result_columns():
    data, seen, tree = cohort(), simulate.current_status(100), simulate.FIVE_STATES
    results = {name: call(data.lazy(), name) for name in READERS} | {
        "band": data.lazy().ms.state_occupation(band="constant"),
        "check": data.ms.check(),
        "censoring_weights": data.ms.censoring_weights(),
        "to_msdata": data.select(pl.nth(range(5))).ms.to_msdata(),
        "current_status_occupation": seen.lazy().ms.current_status_occupation(tree=tree),
        "current_status_entry_probability": seen.lazy().ms.current_status_entry_probability(
            tree=tree
        ),
        **{name: getattr(datasets, name)() for name in datasets.__all__},
    }
    return {
        name: "; ".join(f"{c}: {t}" for c, t in frame.collect_schema().items())
        for name, frame in results.items()
    }


def test_released_signatures_still_work():
    current = public_objects()
    for name, stored in json.loads(STORED.read_text())["signatures"].items():
        released, now = stored.split("; "), parameters(current[name]).split("; ")
        # An argument that was required may gain a default.
        assert set(released) - {""} <= {*now, *(p.partition("=")[0] for p in now)}, name
        positional = [p for p in released if p and not p.startswith("*")]
        assert now[: len(positional)] == positional, name
        assert all("=" in p for p in set(now) - set(released)), name


@quiet
def test_released_columns_keep_their_names_types_and_order():
    current = result_columns()
    for name, stored in json.loads(STORED.read_text())["columns"].items():
        assert f"{current[name]}; ".startswith(f"{stored}; "), name


def test_everything_public_is_stored_and_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert set(public_objects()) == set(json.loads(STORED.read_text())["signatures"])
    assert [name for name in public_objects() if name.rpartition(".")[2] not in page] == []


@pytest.mark.parametrize("name", METHODS)
def test_every_method_has_an_example_and_describes_its_parameters(name):
    method = getattr(MultiState, name)
    described = {word for line in inspect.getdoc(method).splitlines() for word in line.split(", ")}
    assert f".ms.{name}(" in method.__doc__
    assert set(inspect.signature(method).parameters) - described == {"self"}


def test_importing_loads_no_heavy_package():
    script = "import sys, polars_ms; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"scipy", "pyarrow", "altair", "tqdm", "pandas"} & set(loaded)


if __name__ == "__main__":
    warnings.simplefilter("ignore", polars_ms.EstimateWarning)
    test_released_signatures_still_work()
    test_released_columns_keep_their_names_types_and_order()
    stored = json.loads(STORED.read_text())["signatures"]
    signatures = {
        name: "; ".join(
            p.partition("=")[0] if p.partition("=")[0] in stored.get(name, "").split("; ") else p
            for p in parameters(item).split("; ")
        )
        for name, item in public_objects().items()
    }
    STORED.write_text(
        json.dumps({"signatures": signatures, "columns": result_columns()}, indent=1) + "\n"
    )
