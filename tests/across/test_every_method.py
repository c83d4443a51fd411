"""What the shared options mean, checked in every method that takes them."""

import numpy as np
import polars as pl
import pytest
from methods import CURVES, call, cohort, every_curve, every_estimator, every_reader
from polars.testing import assert_frame_equal
from support import close, quiet, shuffled

import polars_ms
from polars_ms import Censoring, DataError

pytestmark = quiet
DATA = cohort()


def same(left, right):
    assert len(left)
    assert_frame_equal(left, right, rel_tol=1e-8, abs_tol=1e-10)


@every_reader
def test_a_lazy_frame_is_not_read_until_collected(method):
    reads = []
    source = DATA.lazy().map_batches(
        lambda rows: reads.append(1) or rows, schema=DATA.schema, projection_pushdown=False
    )
    plan = call(source, method)
    schema = plan.collect_schema()
    assert not reads
    same(result := plan.collect(), call(DATA, method))
    assert result.schema == schema


@every_reader
def test_an_empty_frame_gives_the_usual_schema(method):
    result = call(DATA.clear(), method, by="family")
    assert result.is_empty()
    assert (
        result.schema
        == call(DATA.with_columns(family=pl.col("family") * 0), method, by="family").schema
    )


@every_reader
def test_groups_are_separate_analyses_even_with_null_keys_and_reused_ids(method):
    other = cohort(2)
    both = pl.concat(
        [DATA.with_columns(site=pl.lit(None, pl.String)), other.with_columns(site=pl.lit("north"))]
    )
    result = call(shuffled(both), method, by="site")
    assert result.columns[0] == "site"
    same(result.filter(pl.col("site").is_null()).drop("site"), call(DATA, method))
    same(result.filter(site="north").drop("site"), call(other, method))


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("censoring", [None, "km", Censoring(strata="stratum", covariates="x")])
def test_whole_weights_act_as_copies(method, censoring):
    if method == "markov_test":  # Its statistic is standardised by the number of real subjects.
        return same(
            call(DATA, method, weights=pl.lit(3), censoring=censoring),
            call(DATA, method, censoring=censoring),
        )
    twice = pl.col("id") % 3 == 0
    copies = pl.concat([DATA, DATA.filter(twice).with_columns(id=pl.col("id") + 3000)])
    options = {"censoring": censoring, "cluster": pl.col("id") % 3000}
    # "auto" counts subjects.
    if method in (
        "waiting_time_test",
        "waiting_time_regression_test",
        "incidence_test",
        "hazard_ratios",
    ):
        options["variance"] = "robust"
    if method == "hazard_ratios":  # Efron's rule, as in R, takes copies for ties.
        options["ties"] = "breslow"
    weighted, copied = (
        call(DATA, method, weights=1 + twice, **options),
        call(copies, method, **options),
    )
    if method == "pseudo_values":
        copied = copied.filter(pl.col("id") < 3000)
    counts = pl.exclude("at_risk", "events", "n", "n_group", "n_reference")
    return same(weighted.select(counts), copied.select(counts))


@every_curve
def test_times_read_the_full_curve(method):
    full = call(DATA, method, variance=None)
    read = call(DATA, method, variance=None, times=[3.5, 1, 2, 2])
    keys = full.columns[: full.columns.index("time")]
    assert read["time"].unique(maintain_order=True).to_list() == [1, 2, 3.5]
    earlier = read.join_asof(full, on="time", by=keys, check_sortedness=False)
    close(earlier["estimate"], earlier["estimate_right"].fill_null(0))
    assert read.select("se", "lower", "upper").null_count().row(0) == (len(read),) * 3


@every_curve
def test_intervals_hold_the_estimate_and_widen_with_the_level(method):
    usual, wide = (call(DATA, method, confidence_level=level) for level in (0.95, 0.999))
    chain = [wide["lower"], usual["lower"], usual["estimate"], usual["upper"], wide["upper"]]
    assert (np.diff(chain, axis=0) >= 0).all()
    assert (wide["upper"] - usual["upper"]).max() > 0.01
    if method not in (
        "waiting_time_hazard",
        "waiting_time_regression",
        "nelson_aalen",
        "expected_visits",
    ):
        assert 0 <= wide["lower"].min() <= wide["upper"].max() <= 1


@pytest.mark.parametrize(
    "method", sorted({*CURVES, "length_of_stay", "length_of_stay_test"} - {"entry_probability"})
)
def test_bootstrap_and_robust_errors_agree(method):
    options = {"censoring": "state", "weights": "w", "n_resamples": 1000} | (
        {"times": 3} if method in CURVES else {}
    )
    robust, resampled = (
        call(cohort(3, 500), method, variance=v, **options)["se"] for v in ("robust", "bootstrap")
    )
    np.testing.assert_allclose(resampled, robust, rtol=0.15, atol=1e-9)


@every_reader
def test_users_columns_never_clash_with_working_ones(method):
    names = [
        "time",
        "state",
        "n",
        "estimate",
        "group",
        "row",
        "first",
        "to",
        "weight",
        "cluster",
        "by_0",
    ]
    crowded = DATA.with_columns(pl.lit(7).alias(name) for name in names)
    keys = ["row", "first", "by_0"]
    same(call(crowded, method, by=keys).drop(keys), call(DATA, method))
    for name in names[:4]:
        with pytest.raises(ValueError, match="name of a result column"):
            call(crowded.lazy(), method, by=name)


@every_reader
def test_bad_data_is_refused(method):
    with pytest.raises(DataError, match=r"\[duplicate\] 1 subject \(id 0\)"):
        call(pl.concat([DATA, DATA.head(1)]), method)


@every_reader
def test_a_missing_column_is_named_at_the_call(method):
    with pytest.raises(ValueError, match=r"no column 'famly'\. Did you mean 'family'"):
        call(DATA.lazy(), method, by="famly")


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(list("edcba"))])
@every_reader
def test_the_type_of_states_and_ids_changes_nothing(method, dtype):
    typed = DATA.with_columns(
        pl.col("from_state", "to_state").cast(dtype), pl.col("id", "start", "stop").cast(pl.UInt8)
    )
    assert_frame_equal(call(typed, method), call(DATA, method), check_dtypes=False)


def test_pandas_arrow_and_duckdb_tables_are_taken():
    import duckdb

    table = DATA.to_arrow()
    for foreign in (table, DATA.to_pandas(), duckdb.from_arrow(table)):
        same(polars_ms.ms(foreign).state_occupation(), DATA.ms.state_occupation())
    with pytest.raises(TypeError, match="not dict"):
        polars_ms.ms({"id": [1]})


def test_a_scan_reads_only_the_columns_it_needs(tmp_path):
    DATA.write_parquet(tmp_path / "stays.parquet")
    query = (
        pl.scan_parquet(tmp_path / "stays.parquet")
        .filter(pl.col("family") > 0)
        .ms.waiting_time_cdf("a", variance=None)
        .filter(pl.col("time") > 1)
    )
    assert "PROJECT 6/9 COLUMNS" in query.explain()
    query.sink_parquet(tmp_path / "cdf.parquet")
    expected = DATA.filter(pl.col("family") > 0).ms.waiting_time_cdf("a", variance=None)
    same(pl.read_parquet(tmp_path / "cdf.parquet"), expected.filter(pl.col("time") > 1))
    same(query.head(1).collect(), expected.filter(pl.col("time") > 1).head(1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"censoring": "KM"}, ValueError, "Did you mean 'km'"),
        ({"variance": "bootstrapp"}, ValueError, "Did you mean 'bootstrap'"),
        ({"variance": "greenwood"}, ValueError, "Set censoring=None"),
        ({"band": "hall wellner"}, ValueError, "Did you mean 'hall-wellner'"),
        ({"band": "constant", "variance": None}, ValueError, "needs a variance"),
        ({"band": "constant", "band_range": (3, 1)}, ValueError, "earlier first"),
        ({"band_range": (1, 3)}, ValueError, "need a band"),
        ({"confidence_level": 95}, ValueError, "as in 0.95"),
        ({"times": [1, float("nan")]}, ValueError, "finite"),
        ({"times": []}, ValueError, "empty"),
        ({"times": "1"}, TypeError, "must be a number"),
        ({"n_resamples": 1}, ValueError, "from 2"),
        ({"seed": None}, ValueError, "seed"),
        ({"visit": 0}, ValueError, "visit"),
        ({"executor": 4}, TypeError, "Executor"),
        ({"weights": "from_state"}, DataError, "not numbers"),
        ({"weights": pl.col("ww") * 2}, ValueError, "no column 'ww'"),
        ({"state": {"a", "b"}}, TypeError, "Pass a list"),
        ({"censoring": Censoring(strata="site")}, ValueError, "no column 'site'"),
    ],
)
def test_bad_arguments_raise_at_the_call(options, error, message):
    with pytest.raises(error, match=message):
        call(DATA.lazy(), "waiting_time_cdf", **options)


def test_unknown_and_absorbing_states_are_named():
    with pytest.raises(DataError, match=r"no state 'A' in the data\. Did you mean 'a'"):
        DATA.ms.state_occupation("A")
    with pytest.raises(DataError, match="'d' is absorbing"):
        DATA.ms.waiting_time_cdf("d")
