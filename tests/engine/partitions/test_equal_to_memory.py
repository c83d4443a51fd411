"""However the subjects are split, results and warnings are those of the whole frame in memory."""

from operator import methodcaller

import literal
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from methods import cohort
from splits import assert_as_in_memory, cut, each_alone
from support import MODELS, costly, random_subjects, shuffled, stays

from polars_ms import partitioned, simulate
from polars_ms.engine.partitions import passes

LANDMARK = {"given": "a", "s": 1}
CURVES = [
    ("waiting_time_cdf", {}),
    ("waiting_time_cdf", {"state": "a", "visit_by": pl.col("x") > 1, "waited": "x"}),
    ("waiting_time_hazard", {"state": "a", "after": "b"}),
    ("waiting_time_incidence", {"state": "b", "visit": 1, "entered_by": 5}),
    ("nelson_aalen", {}),
    ("state_occupation", {}),
    *(
        ("transition_probability", LANDMARK | {"method": m})
        for m in ("titman", "landmark", "markov")
    ),
]
OTHERS = [
    ("waiting_time_summary", {"state": ["a", "b"]}),
    ("waiting_time_test", {"state": "a", "group": "arm", "strata": "stratum"}),
    ("waiting_time_test", {"state": "a", "visit_group": pl.col("x") > 1, "to": "b"}),
    ("length_of_stay", {"tau": 8}),
    ("length_of_stay", {"tau": 8, **LANDMARK}),
    ("length_of_stay_test", {"state": "b", "group": "arm", "strata": "stratum", "tau": 8}),
]
SHARED = st.fixed_dictionaries(
    {"censoring": st.sampled_from([m for name, (m, _) in MODELS.items() if name != "covariate"])},
    optional={
        "by": st.just("site"),
        "weights": st.just("w"),
        "cluster": st.just("family"),
        "variance": st.just("robust"),
        "times": st.just([0, 2, 3.5, 6, 50]),
    },
)


def study(seed, n=60, step=1.0, late=False):
    frame = literal.frame(random_subjects(seed, n, late=late, step=step))
    return shuffled(frame.with_columns(site=pl.col("id") % 5 // 3, arm=pl.col("id") // 2 % 2))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "own"), CURVES + OTHERS)
@costly(8)
@given(seed=st.integers(0, 10**6), late=st.booleans(), shared=SHARED)
def test_estimates_errors_and_warnings_do_not_depend_on_the_split(method, own, seed, late, shared):
    options = own | {k: v for k, v in shared.items() if k != "times" or (method, own) in CURVES}
    assert_as_in_memory(cut(study(seed, late=late), 2, seed), methodcaller(method, **options))


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("transition_counts", {}),
        ("census", {}),
        ("census", {"times": [0, 2.5, 99]}),
        ("risk_sets", {"waited": 0}),
        ("risk_sets", {"clock": "calendar"}),
        ("follow_up", {"state": "b"}),
        ("state_occupation", {"variance": "greenwood"}),
        ("waiting_time_cdf", {"variance": None, "waited": 0}),
    ],
)
def test_counts_do_not_depend_on_the_split(method, options, by):
    found = assert_as_in_memory(cut(study(1, late=True)), methodcaller(method, by=by, **options))
    assert len(found)


def test_check_counts_rows_through_the_partitions_in_order():
    faulty = cohort().with_columns(stop=pl.when(pl.col("id") % 40 == 3).then(-1).otherwise("stop"))
    found = assert_as_in_memory(cut(faulty), methodcaller("check", transitions={"a": ["b", "c"]}))
    assert {"stop_before_start", "undeclared_transition"} <= set(found["problem"])


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.1, 1 / 365.25, 86_400])
@pytest.mark.parametrize("method", ["waiting_time_cdf", "state_occupation"])
def test_any_lattice_is_found_whatever_its_rounding_errors(method, step):
    inexact = pl.when(pl.col("id") % 2 == 0).then(1 + 2e-16).otherwise(1)
    frame = study(2, step=step).with_columns(pl.col("start", "stop") * inexact)
    assert len(assert_as_in_memory(cut(frame), methodcaller(method)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "query",
    [
        methodcaller("waiting_time_cdf", "ward"),
        methodcaller("waiting_time_incidence", "ward", cluster="site", by="arm"),
        methodcaller("state_occupation"),
        methodcaller("waiting_time_test", "ward", group="arm"),
    ],
)
def test_interpolated_errors_and_swept_risk_sets_are_the_same_too(query):
    assert len(assert_as_in_memory(cut(simulate.registry(4000), 2), query))


def test_the_graph_and_the_start_are_the_whole_studys():
    """Alone, subject 1 would make "ill" absorbing, and subject 3 would start the clock at 2."""
    frame = stays(
        (1, "well", "ill", 0, 2),
        (2, "well", "ill", 0, 1),
        (2, "ill", "dead", 1, 5),
        (3, "well", "dead", 2, 4),
        (4, "well", None, 0, 6),
    )
    for query in (methodcaller("state_occupation"), methodcaller("transition_counts")):
        assert len(assert_as_in_memory(each_alone(frame), query))


def test_a_study_without_rows_gives_the_usual_columns():
    for method in ("waiting_time_cdf", "check", "transition_counts", "risk_sets"):
        assert assert_as_in_memory([cohort().clear()] * 2, methodcaller(method)).is_empty()


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["0", "1", "9"])])
def test_labels_of_any_type_are_one_group_across_partitions(dtype):
    frame = study(3).with_columns(pl.col("site").replace(1, None).cast(pl.String).cast(dtype))
    frame = frame.cast({"from_state": pl.Categorical, "to_state": pl.Categorical, "id": pl.String})
    assert len(assert_as_in_memory(cut(frame), methodcaller("state_occupation", by="site")))


def test_accents_that_are_encoded_differently_in_two_files_are_one_label():
    parts = [
        p.with_columns(site=pl.lit(s))
        for p, s in zip(cut(study(4), 2)[1:], ["é", "e\u0301"], strict=True)
    ]
    found = assert_as_in_memory(parts, methodcaller("transition_counts", by="site"))
    assert found["site"].n_unique() == 1


def test_totals_past_the_budget_wait_for_later_passes(monkeypatch):
    monkeypatch.setattr(passes, "PASS_BYTES", 3000)
    query = methodcaller("waiting_time_summary", ["a", "b"], by="site")
    assert len(assert_as_in_memory(cut(study(5), 2), query))


def test_folders_such_as_site_equals_one_give_a_column_and_a_bar_is_shown(tmp_path, capsys):
    for (site,), part in cohort().partition_by("stratum", as_dict=True, include_key=False).items():
        (folder := tmp_path / f"stratum={site}").mkdir()
        part.write_parquet(folder / "0.parquet")
    found = partitioned(tmp_path).transition_counts(by="stratum", progress=True).collect()
    assert found.equals(cohort().ms.transition_counts(by="stratum"))
    assert "Pass 1" in capsys.readouterr().err
