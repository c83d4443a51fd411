import literal
import numpy as np
import polars as pl
import pytest
from methods import cohort
from polars.testing import assert_frame_equal
from scipy import stats
from support import MODELS, close, quiet, random_subjects, refused, shuffled, stays, warned

from polars_ms.estimators.cox.prediction import census
from polars_ms.kernels.cox.prediction.counts import count_limits, cumulants

pytestmark = quiet
DATA = cohort(n=300)
TODAY = pl.DataFrame(
    {
        "id": range(4),
        "x": [0, 1, 1, 3],
        "unit": list("abbc"),
        "day": [1, 2, 2, 0],
        "so_far": [1, 0, 0, 0],
    }
)
NOW = {"given": pl.col("unit"), "s": "day", "waited": "so_far"}


@pytest.fixture(scope="module", params=["calendar", "waiting"])
def model(request):
    return DATA.ms.cox("x", clock=request.param)


@pytest.fixture
def variances(monkeypatch):
    """What each census took its limits from."""
    seen = []
    monkeypatch.setattr(
        census, "count_limits", lambda m, *a: seen.append(m[1].copy()) or count_limits(m, *a)
    )
    return seen


def test_a_census_adds_up_the_predictions_of_those_who_have_come(model):
    new = TODAY.with_columns(due=pl.Series([None, 0, 2, 5]))
    found = model.census(new, times=4, arrives="due", **NOW)
    rows = [
        model.predict(new[k], times=time, **NOW)["estimate"] for k, time in enumerate([5, 6, 4])
    ]
    close(found["estimate"], np.sum(rows, axis=0))
    assert found["upper"].max() <= 3
    assert_frame_equal(
        model.census(shuffled(new).lazy(), times=4, arrives="due", **NOW).collect(), found
    )


def test_arrivals_add_their_rate_times_the_time_spent(model):
    def days(tau):
        table = model.length_of_stay(TODAY, tau=tau, given="a")
        return table["estimate"].to_numpy().reshape(4, -1).mean(axis=0)

    where = {"times": 3.5, "given": "a", "case_mix": TODAY}
    close(model.census(TODAY.clear(), arrival_rate=2, **where)["estimate"], 2 * days(3.5), 1e-9)
    varying = model.census(TODAY.clear(), arrival_rate=[4, 0, 0, 1, 9], **where)
    close(varying["estimate"], 4 * (days(3.5) - days(2.5)) + days(0.5), 1e-9)
    close(varying["estimate"].sum(), 4.5, 1e-9)


def test_the_fits_error_is_shared_by_all_patients(model, variances):
    one, where = TODAY.head(1), {"given": "a", "variance": "model"}
    p, se = model.predict(one, times=[2, 5], **where).sort("time", "state")["estimate", "se"]
    model.census(pl.concat([one.drop("id")] * 50), times=[2, 5], given="a")
    close(variances[0], 50 * p * (1 - p) + (50 * se) ** 2, 1e-8)
    days, se = model.length_of_stay(one, tau=5, **where)["estimate", "se"]
    model.census(one.clear(), times=5, given="a", arrival_rate=7, case_mix=one)
    close(variances[1], 7 * days + (7 * se) ** 2, 1e-8)


def test_a_spread_of_the_rows_gives_nearly_the_same_variance(model, variances, monkeypatch):
    new = pl.DataFrame({"x": np.random.default_rng(0).uniform(0, 3, 600)})
    model.census(new, times=4, given="a")
    monkeypatch.setattr(census, "_SLOPE_ROWS", 1000)
    model.census(new, times=4, given="a")
    np.testing.assert_allclose(*variances, rtol=0.01)


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.5), (12, 0.01), (12, 0.99), (30, 0.3), (200, 0.5), (5000, 0.1)]
)
def test_limits_are_within_one_of_the_exact_quantiles(n, p):
    found = np.ravel(count_limits(n * cumulants(np.array([p])), 0.95, 1.959964))
    close(found, stats.binom.ppf([0.025, 0.975], n, p), 1)
    assert stats.binom.cdf(found[1], n, p) - stats.binom.cdf(found[0] - 1, n, p) > 0.945
    poisson = np.ravel(count_limits(np.full((3, 1), n * p + 1), 0.95, 1.959964))
    close(poisson, stats.poisson.ppf([0.025, 0.975], n * p + 1))


def test_a_census_past_follow_up_is_null_and_long_stayers_draw_a_warning(model):
    calendar = DATA.ms.cox([])
    assert (
        calendar.census(TODAY, times=[3, 500], given="a")["estimate"].is_null().to_list()
        == [False, True] * 5
    )
    with warned("have stayed longer than anyone in the fit"):
        now = "s" if model.clock == "calendar" else "waited"
        model.census(TODAY, times=1, given="a", **{now: pl.col("id") // 3 * 99})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"times": -1}, ValueError, "0 or more"),
        ({"times": np.inf}, ValueError, "finite"),
        ({"times": range(5000)}, ValueError, "limit is 2,000"),
        ({"arrival_rate": 2}, ValueError, "needs case_mix"),
        ({"case_mix": TODAY}, ValueError, "arrival_rate"),
        ({"arrival_rate": [1, 2], "case_mix": TODAY}, ValueError, "times need 3"),
        ({"arrival_rate": "x", "case_mix": TODAY}, TypeError, "must be a number"),
        ({"arrival_rate": 1, "case_mix": TODAY.clear()}, ValueError, "case_mix has no rows"),
        (
            {"arrival_rate": 1, "case_mix": TODAY.drop("x")},
            ValueError,
            "case_mix: there is no column 'x'",
        ),
        ({"arrives": -1}, ValueError, "arrives is negative"),
    ],
)
def test_a_bad_census_is_refused(model, options, error, message):
    with refused(message, error):
        model.census(TODAY, **{"times": 3, "given": "a"} | options)


def test_a_score_by_hand():
    """The model gives death by 2 a chance of a quarter. The subject who is censored at 1 passes its
    weight to the two still in view, and the one censored at 2 is still seen then."""
    model = stays(
        (1, "a", "d", 0, 1), (2, "a", "d", 0, 4), (3, "a", None, 0, 5), (4, "a", None, 0, 5)
    ).ms.cox([])
    other = stays(
        (1, "a", "d", 0, 0.5), (2, "a", None, 0, 1), (3, "a", None, 0, 2), (4, "a", "d", 0, 2)
    )
    found = model.score(other, times=[2, 3]).filter(state="d")
    close(found["brier"], [((1 + 1.5) * 0.75**2 + 1.5 * 0.25**2) / 4, np.nan])
    close(found["null_brier"], found["brier"])


@pytest.mark.parametrize("name", ["km", "state", "covariate"])
def test_a_score_equals_the_literal_one(model, name):
    subjects, (censoring, terms) = random_subjects(7, 40, late=True), MODELS[name]
    study, data, time = literal.Study(subjects, **terms), literal.frame(subjects), 4
    first = data.unique("id", keep="first", maintain_order=True)
    seen = [s.entry <= time and (s.end >= time or not study.censored(s)) for s in subjects]
    weight = np.array([study.weight(i, time) for i in range(40)]) * seen
    held = np.array([[s.state_at(time) == state for state in model.states] for s in subjects])
    found = model.score(
        shuffled(data).lazy(), times=time, weights="w", censoring=censoring
    ).collect()
    for column, own in (("brier", model), ("null_brier", DATA.ms.cox([], clock=model.clock))):
        chances = own.predict(first, times=time, given=pl.col("from_state"), s="start")["estimate"]
        close(
            found[column], weight @ (chances.to_numpy().reshape(40, -1) - held) ** 2 / weight.sum()
        )


def test_a_score_takes_groups_and_names_what_the_fit_did_not_see(model):
    found = model.score(DATA, times=[2, 4], by="stratum")
    assert_frame_equal(
        found.filter(stratum=1).drop("stratum"), model.score(DATA.filter(stratum=1), times=[2, 4])
    )
    assert model.score(DATA.clear(), times=2).columns == ["state", "time", "brier", "null_brier"]
    with refused("the fit has no state 'gone'"):
        model.score(DATA.with_columns(pl.col("to_state").replace("e", "gone")), times=2)
    with refused("'x' is null"):
        model.score(DATA.with_columns(x=None), times=2)
