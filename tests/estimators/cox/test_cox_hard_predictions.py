"""Predictions where the fit saw few, where waits are ages, and where times are awkward."""

from dataclasses import replace

import literal_cox
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.linalg import expm
from support import close, stays, strict, warned

import polars_ms
from polars_ms.estimators.cox import storage
from polars_ms.kernels.cox.prediction.thin import FEW, few_spans, joined_spans

pytestmark = strict
ONE = pl.DataFrame({"id": [1], "site": [0]})
THIN = "on (times|waits) at which nobody in the fit, or fewer than 5, was at risk in "
clocks = pytest.mark.parametrize("clock", ["calendar", "waiting"])


def of(table, state, column="estimate"):
    return table.filter(state=state)[column]


def saved(model, path, *, whole=True):
    """Unless `whole`, the file lacks the optional parts, as those of the first release do."""
    storage.save(model._fit if whole else replace(model._fit, spans=None, aged=()), path / "a")
    return polars_ms.load(path / "a")


@pytest.fixture(params=["fitted", "loaded", "older file"])
def kept(request, tmp_path):
    if request.param == "fitted":
        return lambda model: model
    return lambda model: saved(model, tmp_path, whole=request.param == "loaded")


def two_waves():
    """The ICU is in use from day 1 to 20, and in site 1 also from day 51 to 70."""
    rows = []
    for k in range(600):
        enter = 1 + k % 5 + 50 * (k % 4 == 3)
        leave = enter + 1 + k // 20 % 15
        rows += [(k, "ward", "ICU", 0, enter), (k, "ICU", "rehab", enter, leave)]
        rows += [(k, "rehab", None, leave, 100)]
    return stays(*rows).with_columns(site=pl.col("id") % 2)


@pytest.mark.parametrize(
    ("strata", "state", "s"),
    [(None, "ICU", 80), (None, "ICU", 30), ("site", "ICU", 55), ("site", "ward", 30)],
    ids=["after the last", "between waves", "another stratum's wave", "first state"],
)
def test_every_prediction_warns_where_nobody_was_at_risk(kept, strata, state, s):
    model, now = kept(two_waves().ms.cox([], strata=strata)), {"given": state, "s": s}
    other = stays(*[(k, state, None, s, s + 9) for k in range(9)]).with_columns(site=0)
    for ask in (
        lambda: model.predict(ONE, times=s + 5, variance="model", **now),
        lambda: model.predict(ONE.lazy(), **now | {"times": [s + 1, s + 5]}).collect(),
        lambda: model.length_of_stay(ONE, tau=s + 5, **now),
        lambda: model.census(ONE, times=5, **now),
        lambda: model.score(other, times=s + 5),
    ):
        with warned(f"{THIN}'{state}'"):
            ask()


def test_a_state_that_was_left_before_it_emptied_draws_no_warning(kept):
    data = two_waves()
    model, by_site = kept(data.ms.cox([])), kept(data.ms.cox([], strata="site"))
    model.predict(ONE)
    model.predict(ONE, given="ICU", s=5, times=[10, 40, 100])
    model.length_of_stay(ONE, tau=100)
    model.score(data, times=[10, 40])
    by_site.census(ONE.with_columns(site=1), given="ICU", s=55, times=[5, 30])


def test_the_time_before_anyone_could_enter_a_state_draws_no_warning(kept):
    rows = [(k, "a", "b", 0, 28 + k % 2) for k in range(40)]
    rows += [(k, "b", "d", 28 + k % 2, 31 + k) for k in range(40)]
    model = kept(stays(*rows).ms.cox([]))
    close(of(model.predict(ONE, times=30), "b"), [1])
    with warned(f"{THIN}'b'"):
        model.predict(ONE, given="b", s=10, times=30)


@clocks
def test_almost_nobody_at_risk_draws_the_warning_too(kept, clock):
    data = stays(*[(k, "a", "d", 0, t) for k, t in enumerate([*range(1, 41), 80, 90, 100])])
    model = kept(data.ms.cox([], clock=clock))

    def staying(now, until):
        waited = now if clock == "waiting" else None
        return of(model.predict(ONE, s=now, waited=waited, times=until), "a")

    close(staying(10, 20), [23 / 33])
    with warned(f"{THIN}'a'"):
        close(staying(50, 85), [2 / 3])


def test_spans_count_those_at_risk_up_to_a_few_however_the_spells_are_split():
    rng = np.random.default_rng(0)
    key, enter = rng.integers(3, size=150), rng.integers(40, size=150) * 1.0
    spells, times = (key, enter, enter + rng.integers(7, size=150)), np.arange(50) + 0.5

    def counts(key, enter, leave):
        inside = (enter < times[:, None]) & (times[:, None] <= leave)
        return [(inside & (key == k)).sum(axis=1) for k in range(3)]

    halves = (few_spans(*(x[half::2] for x in spells)) for half in (0, 1))
    for spans in (few_spans(*spells), joined_spans(*halves)):
        close(counts(*spans.T), np.minimum(counts(*spells), FEW))


def by_age():
    """In view from age 50. Of the 200 who are alive at 60, ten die in each year."""
    rows = [(k, "alive", "dead", 50.0 + k % 10, 61.0 + k // 10) for k in range(200)]
    return stays(*rows).with_columns(age="start")


@pytest.mark.parametrize("waited", ["start", "age"])
def test_on_the_age_scale_the_wait_is_the_age(waited, tmp_path):
    fitted = by_age().ms.cox([], clock="waiting", waited=waited)
    for model in (fitted, saved(fitted, tmp_path)):
        close(of(model.predict(ONE, s=60, times=70), "dead"), [0.5])
        close(of(model.predict(ONE, times=70), "dead"), [0.5])
        close(of(model.predict(ONE, s=60, waited=65, times=65), "dead"), [1 / 3])
        close(of(model.length_of_stay(ONE, s=60, tau=62), "alive"), [1.95])
        close(of(model.census(ONE, s=60, times=10), "dead"), [0.5])
        arrivals = {"arrival_rate": 1, "case_mix": pl.DataFrame({"start": [60]})}
        close(of(model.census(ONE.clear(), times=2, **arrivals), "alive"), [1.95])
        close(of(model.score(by_age(), times=70), "dead", "brier"), [0.25])


def test_a_wait_of_0_warns_where_all_waits_in_the_fit_were_long(kept):
    model = kept(by_age().ms.cox([], clock="waiting", waited=pl.col("start") - 18))
    with warned(f"{THIN}'alive'.*waited="):
        model.predict(ONE, s=60, times=70)
    close(of(model.predict(ONE, s=60, waited=42, times=70), "dead"), [0.5])


def test_on_the_age_scale_a_state_with_returns_asks_for_the_wait():
    rows = []
    for k in range(60):
        ill, well = 55 + k % 10, 56 + k % 10 + k % 3
        rows += [(k, "well", "ill", 50, ill), (k, "ill", "well", ill, well)]
        rows += [(k, "well", "dead", well, well + 1 + k % 7)]
    with warned("is also entered again"):
        model = stays(*rows).ms.cox([], clock="waiting", waited="start")
    with warned("first visits to 'well' count from time 0.*Give waited="):
        found = model.predict(ONE, s=55, times=57)
    assert_frame_equal(found, model.predict(ONE, s=55, waited=55, times=57))


def with_returns(n, draw, end):
    """`draw(rng, state)` gives a wait."""
    rng, rows = np.random.default_rng(0), []
    ways = {"ward": ["ICU", "ICU", "home"], "ICU": ["ward", "ward", "ward", "dead"]}
    for k in range(n):
        state, now = "ward", 0.0
        while state in ways and now < end:
            to, stop = str(rng.choice(ways[state])), now + draw(rng, state)
            rows.append((k, state, to if stop <= end else None, now, min(stop, end)))
            state, now = to, stop
    return stays(*rows)


def jumps(model):
    return {
        move: dict(zip(own["time"], np.diff(own["estimate"], prepend=0), strict=True))
        for move, own in model.baseline().group_by("from_state", "to_state")
    }


@pytest.mark.parametrize("nudge", [1e-4, -1e-4, -np.pi * 1e-5])
@pytest.mark.parametrize("waited", [0, 2])
def test_one_wait_off_the_days_leaves_the_answers_of_whole_days(nudge, waited):
    data = with_returns(1500, lambda rng, _: float(rng.geometric(0.4)), 40.0)
    whole = data.ms.cox([], clock="waiting")
    expected = literal_cox.semi_markov(list(whole.states), jumps(whole), "ward", waited, waited + 8)
    last = pl.col("to_state").eq_missing("dead")
    moved = data.with_columns(pl.col("stop") + nudge * (last & (last.cum_sum() == 1)))
    model, now = moved.ms.cox([], clock="waiting"), {"waited": waited}
    # The one exit that moves is under a thousandth of the exits from its state.
    close(model.predict(ONE, times=range(9), **now)["estimate"], expected.T, 1e-3)
    close(model.predict(ONE, times=2, **now)["estimate"], expected[2], 1e-3)
    close(model.census(ONE, times=[2, 5], **now)["estimate"], expected[[2, 5]].T, 1e-3)
    close(model.length_of_stay(ONE, tau=8, **now)["estimate"], expected[:8].sum(axis=0), 1e-3)
    errors = (own.predict(ONE, times=[2, 5], variance="model", **now) for own in (model, whole))
    close(*(table["se"] for table in errors), 1e-4)


def test_a_state_that_is_short_beside_the_horizon_keeps_its_share():
    """Stays of about an hour, over five years. The truth is that of constant rates."""
    means = {"ward": 700.0, "ICU": 0.04}
    data = with_returns(4000, lambda rng, state: rng.exponential(means[state]), 3000.0)
    model, tau = data.ms.cox([], clock="waiting"), 1826
    assert model.states == ("ICU", "dead", "home", "ward")
    rates = np.zeros((8, 8))
    rates[0, :4] = np.array([-1, 1 / 4, 0, 3 / 4]) / means["ICU"]
    rates[3, :4] = np.array([2 / 3, 0, 1 / 3, -1]) / means["ward"]
    rates[:4, 4:] = np.eye(4)
    days = expm(rates * tau)[3, 4:]
    found = model.length_of_stay(ONE, tau=tau, variance="model")
    assert (abs(found["estimate"] - days) < 3 * found["se"]).all()
    assert found["se"][0] < 0.05 * days[0]
    # The chance at one time rests on the few who came in the last hours, so many are added up.
    chances = model.predict(ONE, times=(np.arange(4 * tau) + 0.5) / 4)
    close(of(chances, "ICU").sum() / 4, days[0], 3 * found["se"][0])
    close(chances["estimate"].to_numpy().reshape(4, -1).sum(axis=0), np.ones(4 * tau), 1e-8)


def test_entry_time_counts_the_wait_before_the_first_row(tmp_path):
    rng = np.random.default_rng(0)
    began, before = rng.uniform(0, 10, 400), rng.uniform(0, 3, 400)
    start = began + before
    stop = start + rng.exponential(5 * np.exp(-0.1 * began))
    rows = [(k, "a", "d", start[k], stop[k]) for k in range(400)]
    data = stays(*rows, began=began, before=before)
    options = {"clock": "waiting", "waited": "before"}
    model, same = data.ms.cox("entry_time", **options), data.ms.cox("began", **options)
    close(*(own.hazard_ratios()["estimate", "se"] for own in (model, same)))
    new, now = ONE.with_columns(began=6), {"s": 8, "waited": 2}
    for own in (model, saved(model, tmp_path)):
        for method, when in (("predict", "times"), ("length_of_stay", "tau"), ("census", "times")):
            close(
                getattr(own, method)(ONE, **now, **{when: 10})["estimate"],
                getattr(same, method)(new, **now, **{when: 10})["estimate"],
            )
        close(*(each.score(data, times=12, waited="before")["brier"] for each in (own, same)))
    for method in (data.ms.waiting_time_regression_test, data.ms.incidence_regression):
        extra = {"to": "d"} if method == data.ms.incidence_regression else {}
        tests = (method("a", [x], waited="before", **extra) for x in ("entry_time", "began"))
        close(*(table["statistic"] for table in tests), 1e-8)


@clocks
def test_a_census_at_time_0_counts_the_patients_where_they_are(clock):
    """Of every ten admitted, three go home on the same day, and one on each later day."""
    data = stays(*[(k, "ward", "home", 0, max(k % 10 - 2, 0)) for k in range(100)])
    model, today = data.ms.cox([], clock=clock), pl.DataFrame({"id": range(100)})
    found = model.census(today, times=[0, 1], arrival_rate=0)
    close(of(found, "ward"), [100, 60])
    close(found.filter(time=0)["lower", "upper"], [0, 0, 100, 100])
    close(of(model.census(today, times=[0, 2], arrives=2), "ward"), [0, 70])


def test_a_wait_that_the_calendar_clock_ignores_draws_a_warning(kept):
    model, now = kept(by_age().ms.cox([])), {"s": 60, "waited": 3}
    for ask in (
        lambda: model.census(ONE, times=5, **now),
        lambda: model.predict(ONE, times=65, **now),
        lambda: model.length_of_stay(ONE, tau=65, **now),
        lambda: model.score(by_age(), times=65, waited="age"),
    ):
        with warned('waited= has no effect.*clock="waiting"'):
            ask()


def early_ward(last="home"):
    """Everyone is off the ward within two months, and is followed for six years."""
    days = np.random.default_rng(0).exponential(7, 400)
    rows = [(k, "ward", "home" if t < days.max() else last, 0.0, t) for k, t in enumerate(days)]
    rows += [(k, "home", None, t, 2200.0) for k, _, to, _, t in rows if to]
    return days, stays(*rows)


@clocks
@pytest.mark.parametrize("tau", [100, 1826])
def test_the_error_of_the_stay_on_a_ward_that_empties_is_that_of_a_mean(kept, clock, tau):
    days, data = early_ward()
    model = kept(data.ms.cox([], clock=clock))
    found = model.length_of_stay(ONE, tau=tau, variance="model")
    close(of(found, "ward"), [days.mean()], 1e-6)
    # Jumps have Poisson variances, which are a little larger than binomial ones.
    np.testing.assert_allclose(found["se"], days.std(ddof=1) / np.sqrt(400), rtol=0.03)
    close(model.predict(ONE, times=tau, variance="model")["se"], [0, 0], 1e-8)


@clocks
def test_a_trace_that_is_left_on_an_empty_ward_for_years_draws_a_warning(clock):
    model = early_ward(last=None)[1].ms.cox([], clock=clock)
    with warned(f"{THIN}'ward'"):
        model.length_of_stay(ONE, tau=1826)


def test_a_score_warns_where_a_censoring_stratum_is_no_longer_followed():
    """Ten a day die in each site. Site 1 is followed to day 5, when half are left."""
    rows = [(k, "a", "d", 0, k // 20 + 1) for k in range(200)]
    cut = (pl.col("site") == 1) & (pl.col("stop") > 5)
    data = stays(*rows, site=[0, 1] * 100).with_columns(
        to_state=pl.when(~cut).then("to_state"), stop=pl.when(cut).then(5).otherwise("stop")
    )
    model, by_site = data.ms.cox([]), polars_ms.Censoring(strata="site")
    close(of(model.score(data, times=5, censoring=by_site), "d", "brier"), [0.25])
    with warned("At time 7.*stand for 25% of the subjects"):
        model.score(data, times=[5, 7], censoring=by_site)
