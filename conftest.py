"""The names that the examples in docstrings use."""

import polars as pl
import pytest

import polars_ms


@pytest.fixture(autouse=True)
def _example_names(request):
    if not isinstance(request.node, pytest.DoctestItem):
        return
    rows = [
        (1, "well", "ill", 0, 2),
        (1, "ill", "dead", 2, 5),
        (2, "well", "dead", 0, 3),
        (3, "well", None, 0, 4),
        (4, "well", "ill", 0, 1),
        (4, "ill", None, 1, 6),
        (5, "well", "ill", 0, 5),
        (5, "ill", "dead", 5, 7),
    ]
    request.getfixturevalue("doctest_namespace").update(
        pl=pl,
        polars_ms=polars_ms,
        stays=pl.DataFrame(rows, ["id", "from_state", "to_state", "start", "stop"], orient="row"),
        bmt=polars_ms.datasets.bmt(),
        tmp_path=request.getfixturevalue("tmp_path"),
    )
