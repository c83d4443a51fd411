"""The matrix of `make truth` covers every method, and can tell a wrong cell from a right one."""

import warnings
from dataclasses import replace

import polars as pl
import pytest
from truth.calls import CALLS
from truth.kinds import EXCUSING, SMALL_STUDIES, design_of, large_cells, pairs_of_kinds
from truth.verdicts import judge_large

from polars_ms import CoxModel, EstimateWarning, MultiState

# These reshape, count or show the data. `cox` is met through its model.
NO_ESTIMATES = (
    *("from_", "to_msdata", "merge_states", "check", "cox", "save", "plot", "table"),
    *("transition_counts", "risk_sets"),
)
HARD = ("whole days", "censoring by state")


def test_every_estimator_and_prediction_has_cells():
    met = {CALLS[name].method for names in large_cells().values() for name in names}
    public = [(owner, name) for owner in (MultiState, CoxModel) for name in dir(owner)]
    names = {
        name if owner is MultiState else f"CoxModel.{name}"
        for owner, name in public
        if callable(getattr(owner, name)) and not name.startswith(("_", *NO_ESTIMATES))
    }
    assert names - met == {"census", "CoxModel.hazard_ratios"}  # A count, and `hazard_ratios`.


def test_every_call_and_small_study_can_run():
    assert {name for names in large_cells().values() for name in names} == set(CALLS)
    assert all(CALLS[name].suits(design_of(kinds)) for name, kinds, _ in SMALL_STUDIES)


def biased(reading):
    return replace(reading, table=reading.table.with_columns(pl.col("estimate", "lower") + 0.03))


def noisy(reading):
    warnings.warn("Something is amiss.", EstimateWarning, stacklevel=1)
    return reading


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        (lambda reading: reading, "right"),
        (biased, "wrong"),
        (noisy, "wrong"),
        (lambda reading: noisy(biased(reading)), "warned"),
    ],
)
def test_a_cell_is_wrong_if_it_is_off_in_silence_or_warns_for_nothing(change, verdict, monkeypatch):
    call = CALLS["occupation"]
    monkeypatch.setitem(CALLS, call.name, replace(call, read=lambda s: change(call.read(s))))
    assert [cell.verdict for cell in judge_large(HARD, [call.name])] == [verdict]


@pytest.mark.parametrize("name", ["occupation", "prediction on the calendar", "weighted waits"])
def test_a_paired_call_meets_every_pair_of_changes_that_it_suits(name):
    designs = [set(kinds) for kinds, names in large_cells().items() if name in names]
    for pair in filter(lambda pair: CALLS[name].suits(design_of(pair)), pairs_of_kinds()):
        assert any(set(pair) <= kinds and not (kinds - set(pair)) & EXCUSING for kinds in designs)
