import literal
import literal_cox
import numpy as np
import polars as pl
import pytest
from methods import cohort
from polars.testing import assert_frame_equal
from scipy.optimize import brentq
from splits import assert_as_in_memory, assert_equal, cut
from support import MODELS, close, quiet, random_subjects, refused, shuffled, stays, strict, warned

import polars_ms
from polars_ms import Censoring, simulate
from polars_ms.kernels.cox.fitting.ties import Ties

DATA = cohort(n=200).with_columns(
    z=(pl.col("id") * 0.37).sin(), kind=pl.format("k{}", pl.col("id") % 3)
)
AB = {("a", "b"): "x"}
clocks = pytest.mark.parametrize("clock", ["calendar", "waiting"])


def same(left, right):
    assert len(left)
    assert_frame_equal(left, right, rel_tol=1e-7, abs_tol=1e-9)


def survival_data(times, **columns):
    return stays(*((i, "in", "out", 0.0, float(t)) for i, t in enumerate(times)), **columns)


@quiet
@clocks
@pytest.mark.parametrize(("censoring", "model"), MODELS.values(), ids=MODELS)
def test_a_weighted_ratio_is_the_root_of_the_literal_score(clock, censoring, model):
    subjects = random_subjects(3, 40, instants=clock == "waiting")
    sets = literal_cox.risk_sets(literal.Study(subjects, **model), ("a", "b"), clock)
    for ties in ("efron", "breslow"):
        root = brentq(
            lambda beta, efron: literal_cox.score(sets, beta, efron), -3, 3, ties == "efron"
        )
        options = {"clock": clock, "censoring": censoring, "weights": "w", "ties": ties}
        close(literal.frame(subjects).ms.hazard_ratios(AB, **options)["estimate"].log(), root, 1e-8)


@quiet
@pytest.mark.parametrize(
    ("clock", "censoring", "n"),
    [
        ("calendar", "state", 2500),
        ("waiting", "state", 2500),
        ("waiting", Censoring(covariates="z"), 150),
    ],
)
def test_robust_errors_are_those_of_nudged_weights_with_the_censoring_model_refitted(
    clock, censoring, n
):
    data = simulate.proportional_hazards(n, seed=1).with_columns(
        (pl.col("start", "stop") / 100).ceil(), unit=pl.col("id") % 4, z=pl.col("x3")
    )
    moves = [("home", "ward"), ("ward", "home")]
    options = {"clock": clock, "censoring": censoring, "strata": "x1", "cluster": "unit"}

    def fit(weights, **more):
        terms = dict.fromkeys(moves, ("x2", "x3"))
        return data.ms.hazard_ratios(
            terms, shared={"x3": moves}, weights=weights, **options, **more
        )

    found, step = fit(pl.lit(1.0), variance="robust"), 1e-6
    nudged = [fit(1 + step * (pl.col("unit") == k), variance=None)["estimate"] for k in range(4)]
    influences = np.log(np.array(nudged) / found["estimate"].to_numpy()) / step
    np.testing.assert_allclose(found["se"], np.sqrt((influences**2).sum(axis=0)), rtol=1e-4)


@quiet
def test_the_fast_path_for_censoring_weights_is_near_the_exact_one(monkeypatch):
    data = simulate.waiting_regression(4000, model=3, censoring="exponential")
    options = {"clock": "waiting", "censoring": "km"}
    exact = data.ms.hazard_ratios({(1, 3): "z"}, exact=True, **options)
    monkeypatch.setattr("polars_ms.kernels.cox.fitting.likelihood.exact_terms", lambda _: 0)
    fast = data.ms.hazard_ratios({(1, 3): "z"}, **options)
    assert 0 < abs(fast["statistic"] - exact["statistic"]).item() < 0.02


@pytest.mark.parametrize("share", [1e-5, 0.2, 0.3, 1.0])
def test_sums_over_many_ties_equal_the_literal_ones(share):
    counts = np.array([0, 1, 2, 3, 4, 7, 24, 25, 300, 5000])
    found = Ties(counts).means(np.full(len(counts), share))
    for place, d in enumerate(counts[1:], 1):
        f = np.arange(d) / d
        u = 1 / (1 - f * share)
        expected = [x.mean() for x in (np.log(u), u, f * u, u * u, f * u * u, (f * u) ** 2)]
        used = 2 if d == 1 else 6
        np.testing.assert_allclose(np.array(found)[:used, place], expected[:used], 1e-11, 1e-14)


@quiet
def test_very_uneven_risks_with_late_entry_lose_no_digits():
    """Each era has its own level of x, so running sums would add and take away exp(60)."""
    rng = np.random.default_rng(0)
    era, x = np.arange(300) // 100, rng.normal(size=300)
    stop = 10 * era + rng.exponential(np.exp(-x)).clip(0.001, 9)
    rows = [(i, "in", "out", 10.0 * era[i], stop[i]) for i in range(300)]
    for sign in (1, -1):
        data = stays(*rows, x=x, far=x + sign * 30 * era)
        same(*(data.ms.hazard_ratios(pl.col(c).alias("x")) for c in ("far", "x")))


@quiet
@clocks
def test_units_row_order_splits_and_weights_of_zero_change_nothing(clock):
    expected = DATA.ms.hazard_ratios(["x", "kind"], clock=clock)
    long, middle = pl.col("stop") - pl.col("start") > 1, pl.col("start") + 0.37
    parts = [
        DATA.filter(~long),
        DATA.filter(long).with_columns(stop=middle, to_state=None),
        DATA.filter(long).with_columns(start=middle),
        DATA.filter(pl.col("id") < 9).with_columns(pl.col("id") + 1000, kind=pl.lit("other")),
    ]
    changed = shuffled(pl.concat(parts, how="vertical_relaxed")).with_columns(
        pl.col("start", "stop") / 365.25, pl.col("x") + 1e9, w=(pl.col("id") < 1000) * 1e-6
    )
    same(changed.ms.hazard_ratios(["x", "kind"], clock=clock, weights="w"), expected)


@quiet
def test_with_breslows_rule_whole_weights_act_as_copies():
    twice = pl.col("id") % 3 == 0
    copies = pl.concat([DATA, DATA.filter(twice).with_columns(pl.col("id") + 3000)])
    clustered = {"cluster": pl.col("id") % 3000, "censoring": "state", "variance": "robust"}
    for options in (clustered, {"variance": "model"}):
        weighted = DATA.ms.hazard_ratios("x", ties="breslow", weights=1 + twice, **options)
        same(
            weighted.drop("events"),
            copies.ms.hazard_ratios("x", ties="breslow", **options).drop("events"),
        )


@quiet
def test_groups_are_separate_fits_and_a_lazy_frame_is_read_when_collected():
    both = pl.concat(
        [DATA.with_columns(site=None), cohort(2).with_columns(site=1)], how="diagonal_relaxed"
    )
    reads = []
    source = both.lazy().map_batches(
        lambda rows: reads.append(1) or rows, schema=both.schema, projection_pushdown=False
    )
    plan = source.ms.hazard_ratios("x", by="site")
    assert plan.collect_schema().names()[:4] == ["site", "from_state", "to_state", "term"]
    assert not reads
    same(plan.collect().filter(site=1).drop("site"), cohort(2).ms.hazard_ratios("x"))
    same(plan.collect().filter(pl.col("site").is_null()).drop("site"), DATA.ms.hazard_ratios("x"))
    assert both.clear().ms.hazard_ratios("x", by="site").schema == plan.collect_schema()


@strict
def test_clean_data_draw_no_warning_and_limits_follow_the_level():
    data = simulate.proportional_hazards(2000)
    table = data.ms.hazard_ratios(["x1", "x2"], confidence_level=0.9)
    close((table["upper"] / table["estimate"]).log(), 1.6448536269514722 * table["se"])
    close(table["statistic"], table["estimate"].log() / table["se"])
    same(data.ms.cox(["x1", "x2"]).hazard_ratios(confidence_level=0.9), table)
    bare = data.ms.hazard_ratios(["x1", "x2"], variance=None)
    assert bare.select("se", "lower", "p_value").null_count().row(0) == (26, 26, 26)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"strata": "stratum", "weights": "w", "shared": {"x": [("a", "d"), ("c", "d")]}},
        {"clock": "waiting", "censoring": "state", "cluster": "family", "ties": "breslow"},
        {"clock": "waiting", "waited": "x", "penalty": 2, "variance": "model"},
        {"censoring": "km"},
    ],
)
def test_partitions_give_the_fit_in_memory(options):
    data = DATA.filter(pl.col("id") < 90, ~pl.col("from_state").eq("b").cum_max().over("id"))
    parts, terms = cut(data, 2), {("a", "d"): ["x", "kind"], ("c", "d"): "x"}
    assert_as_in_memory(parts, lambda ms: ms.hazard_ratios(terms, **options))
    found, expected = (
        polars_ms.partitioned(parts).cox(terms, **options),
        data.ms.cox(terms, **options),
    )
    assert repr(found) == repr(expected)
    new = data.unique("id", keep="first").head(3)
    for table in (
        lambda model: model.baseline(),
        lambda model: model.proportionality(),
        lambda model: model.predict(new, times=[2, 5], given="a", variance="model"),
    ):
        assert_equal(table(found), table(expected))


@quiet
def test_groups_on_partitions_have_the_same_nulls_and_warnings():
    data = DATA.with_columns(pl.col("kind").cast(pl.Categorical), site=pl.col("id") % 6 < 2)
    terms = {("a", "b"): ["kind", "previous_state"]}
    assert_as_in_memory(cut(data, 2), lambda ms: ms.hazard_ratios(terms, by="site"))


@pytest.mark.parametrize("method", ["cox", "hazard_ratios"])
def test_partitions_refuse_a_covariate_that_reads_other_subjects(method):
    with refused("covariates=.* reads other subjects", ValueError):
        getattr(polars_ms.partitioned([DATA.lazy()]), method)([pl.col("x") - pl.col("x").mean()])


def test_history_terms_are_read_in_each_state():
    table = DATA.ms.hazard_ratios({("a", "b"): ["previous_state"], ("c", "d"): "entry_time"})
    with refused("'previous_state' is constant"):
        simulate.correlated_waits(50).ms.hazard_ratios("previous_state")
    assert table["term"].to_list() == ["previous_state[b]", "entry_time"]
    began = pl.when(
        pl.col("to_state").shift(fill_value="").is_not_null()
        | (pl.col("id") != pl.col("id").shift())
    )
    by_hand = DATA.with_columns(entry_time=began.then("start").forward_fill())
    same(by_hand.ms.hazard_ratios({("c", "d"): "entry_time"}), table.tail(1))


def test_a_transition_with_too_few_events_leaves_the_others_standing():
    data = simulate.proportional_hazards(2000)
    rare = (pl.col("to_state") == "dead") & (pl.col("to_state").eq("dead").cum_sum() <= 2)
    data = data.with_columns(to_state=pl.when(rare).then(pl.lit("lost")).otherwise("to_state"))
    with warned(r"null for 'x1' in .* > 'lost'.*too few events"):
        table = data.ms.hazard_ratios("x1")
    assert (table["estimate"].is_null() == (table["to_state"] == "lost")).all()
    assert table.filter(to_state="lost")["events"].sum() == 2
    assert data.ms.hazard_ratios("x1", penalty=1)["estimate"].null_count() == 0


@pytest.mark.parametrize(("absent", "nulls"), [("k2", [False, True]), ("k0", [True, True])])
def test_a_group_that_lacks_a_level_has_nulls(absent, nulls):
    data = DATA.with_columns(site=(pl.col("id") < 100) & (pl.col("kind") != absent))
    with warned(r"null for .*'kind\[k2\]'.* This is for site=True"):
        table = data.ms.hazard_ratios({("a", "b"): "kind"}, by="site")
    assert table["estimate"].is_null().to_list() == [False, False, *nulls]


def test_a_covariate_may_be_null_where_it_is_not_used():
    data = DATA.with_columns(z=pl.when(from_state="a").then("z"))
    same(data.ms.hazard_ratios({("a", "b"): "z"}), DATA.ms.hazard_ratios({("a", "b"): "z"}))
    with refused(r"\(id \d.*covariate column 'z' is null"):
        data.ms.hazard_ratios("z")


def test_one_cluster_gives_no_error():
    with warned("one cluster"):
        assert DATA.ms.hazard_ratios(AB, cluster=pl.lit(1), clock="waiting")["se"].item() is None


@quiet
@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        (["x", (2 * pl.col("x") + 1).alias("twice")], {}, "'twice' is constant, or collinear"),
        (pl.lit(0.1).alias("flat"), {"penalty": 1}, "'flat' is constant"),
        (["stratum"], {"strata": "stratum"}, "'stratum' is constant"),
        (pl.lit("one").alias("kind"), {}, r"'kind\[one\]' is constant"),
        (pl.col("x") * 1e200, {}, "'x' are too large"),
        (pl.col("x") / 0, {}, "null or not finite"),
        (pl.col("id").cast(pl.String), {}, "200 levels"),
        ({("c", "a"): "x"}, {}, "nobody makes the transition 'c' > 'a'"),
        ("x", {"shared": {"x": [("a", "b"), ("c", "a")]}}, "shared: nobody makes"),
        ("x", {"weights": pl.lit(0)}, "weight 0"),
    ],
)
def test_bad_data_is_named(covariates, options, message):
    with refused(message):
        DATA.ms.cox(covariates, **options)


@pytest.mark.parametrize(
    ("covariates", "options", "error", "message"),
    [
        ([], {}, ValueError, "covariates is empty"),
        ("xx", {}, ValueError, "Did you mean 'x'"),
        (["x", "x"], {}, ValueError, "Two covariates are named 'x'"),
        ({"a": "x"}, {}, TypeError, "by a pair"),
        ("x", {"clock": "wait"}, ValueError, "Did you mean 'waiting'"),
        ("x", {"ties": "exact"}, ValueError, "'efron', 'breslow'"),
        ("x", {"penalty": -1}, ValueError, "0 or more"),
        ("x", {"waited": 1}, ValueError, "clock='waiting'"),
        ("x", {"variance": "bootstrap"}, ValueError, "not valid"),
        ("x", {"variance": "model", "cluster": "family"}, ValueError, "cannot allow for cluster"),
        ("x", {"shared": ["x"]}, TypeError, "must map a covariate"),
        ("x", {"shared": {"z": []}}, ValueError, "not among the covariates"),
        ("x", {"shared": {"x": [("a", "b")]}}, ValueError, "two or more"),
        ("x", {"shared": {"x": ("a", "b")}}, TypeError, "by a pair"),
        (
            AB,
            {"shared": {"x": [("a", "b"), ("b", "a")]}},
            ValueError,
            "not a covariate of 'b' > 'a'",
        ),
    ],
)
def test_bad_arguments_raise_at_the_call(covariates, options, error, message):
    with refused(message, error):
        DATA.lazy().ms.hazard_ratios(covariates, **options)


def test_a_model_is_one_fit_of_some_stays():
    with refused("takes no by=", TypeError):
        DATA.ms.cox("x", by="stratum")
    with refused("no stays"):
        DATA.clear().ms.cox("x")
