"""The calls. Each takes a `Study`, and gives a `Reading` of its result beside the truth.

To add one, write a function under `@call`, with the method that it checks and, if it is not for
every design, a test of which ones it suits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from polars_ms import Censoring

from . import counting as count
from .generator import INCIDENCE_RATIO, RATES, RATIOS, STATES
from .study import chances, lengths, ratios, true_nulls, weighted_means, with_error


@dataclass(frozen=True)
class Call:
    name: str
    method: str
    read: Callable
    suits: Callable
    paired: bool  # It meets pairs of changes too. Resampling, and near copies of others, do not.
    scale: float  # Its large draws have this many times the usual subjects.


CALLS = {}
COSTLY = 0.5  # The scale of calls that take seconds, and grow with the square of the subjects.


def call(method, suits=lambda design: True, *, paired=True, scale=1, **variants):
    """Each of the `variants` is a call of its own, with these arguments."""

    def add(read):
        for variant, arguments in (variants or {"": {}}).items():
            name = f"{read.__name__} {variant}".strip().replace("_", " ")
            CALLS[name] = Call(name, method, partial(read, **arguments), suits, paired, scale)
        return read

    return add


def first_is_known(design):
    """A late entrant's first visit in view may be a return."""
    return design.origin > 0 or not (design.enters_late and design.returns)


def from_the_start(design):
    return not design.enters_late


def markov(design):
    return design.markov


def semi_markov(design):
    return design.proportional


def confounded(design):
    return design.confounded


def stage(s, state):
    """The options for a state's waits, and the waits to read."""
    if state == "ICU":
        return s.waiting, s.waits
    return s.waiting | {"visit": 1}, tuple(s.design.origin + wait for wait in (2, 5))


def landmark(s, given):
    """`given, s`, as the options of a call."""
    return {"given": given, "s": s.s if given else s.design.origin}


def terms(s):
    """The covariates of a regression, and those of its terms that act on nothing."""
    design = s.design
    if design.rare is None and design.eventless is None:
        return ["arm", "x", "noise"], ["arm[B]", "noise"]
    idle = {None: ["site[b]", "site[c]"], "c": ["site[b]"], "a": []}[design.eventless]
    return ["arm", "x", "site"], ["arm[B]", *idle]


def icu_death(design):
    return "ICU", "ward" if design.by_way_of_ward else "dead"


def only(result, idle):
    return result.filter(pl.col("term").is_in(idle))


# Waiting times


@call("waiting_time_cdf", in_the_ICU={"state": "ICU"})
@call("waiting_time_cdf", first_is_known, on_the_ward={"state": "ward"})
def wait(s, state):
    options, waits = stage(s, state)
    curve = s.stays.ms.waiting_time_cdf(state, times=waits, **options)
    return chances(curve, s.true(count.left_by, state, waits))


@call("waiting_time_cdf", paired=False)
def wait_by_kind_of_visit(s):
    """The whole curve, whose errors are interpolated."""
    curve = s.stays.ms.waiting_time_cdf("ICU", visit_by="x", **s.waiting).filter(x=1)
    times = pl.DataFrame({"time": s.waits}).cast(pl.Float64)
    return chances(times.join_asof(curve, on="time"), s.true(count.left_by, "ICU", s.waits, x=1))


@call("waiting_time_cdf", lambda d: d.whole_days and d.censoring == "x")
def wait_with_a_censoring_covariate(s):
    options = s.waiting | {"censoring": Censoring(covariates="x")}
    curve = s.stays.ms.waiting_time_cdf("ICU", times=s.waits, **options)
    return chances(curve, s.true(count.left_by, "ICU", s.waits))


@call("waiting_time_cdf", lambda d: max(d.end) < np.inf and not d.origin)
def wait_of_early_visits(s):
    by = min(s.design.end) - s.waits[0]
    curve = s.stays.ms.waiting_time_cdf("ICU", entered_by=by, times=s.waits[0], **s.waiting)
    return chances(curve, s.true(count.early_left_by, by, s.waits[:1]))


@call("waiting_time_incidence", from_the_ICU={"state": "ICU"})
@call("waiting_time_incidence", first_is_known, from_the_ward={"state": "ward"})
def exits(s, state):
    options, waits = stage(s, state)
    curves = s.stays.ms.waiting_time_incidence(state, times=waits, **options)
    return chances(curves, s.true(count.left_for, state, waits))


@call("waiting_time_hazard")
def exit_hazards(s):
    curves = s.stays.ms.waiting_time_hazard("ICU", times=s.waits, **s.waiting)
    return chances(curves, s.true(count.waiting_hazards, "ICU", s.waits))


@call("waiting_time_summary")
def median_and_mean(s):
    table = s.stays.ms.waiting_time_summary("ICU", quantiles=0.5, tau=s.waits[1], **s.waiting)
    return lengths(table, s.true(count.wait_summary, "ICU", s.waits[1]))


@call("describe", paired=False)
def described_median(s):
    options = {"censoring": "state"} | s.waiting
    errors = s.stays.ms.waiting_time_summary("ICU", quantiles=0.5, tau=s.waits[0], **options)
    options.pop("cluster", None)
    median = s.stays.ms.describe("ICU", **options)["median"]
    truth = s.true(count.wait_summary, "ICU", s.waits[1]).head(1)
    return lengths(errors.head(1).with_columns(estimate=median), truth)


@call("follow_up", lambda d: d.end[0] == d.end[1] < np.inf and not (d.returns or d.enters_late))
def observable_share(s):
    options = {name: value for name, value in s.calendar.items() if name != "cluster"}
    shares = s.stays.ms.follow_up("ICU", times=s.waits, **options)
    truth = s.true(count.observable, s.design.end[0], s.waits)
    return chances(with_error(shares, "observable", (2 / s.n) ** 0.5), truth)


@call("censoring_weights", lambda d: from_the_start(d) and min(d.end) > 99 and d.icu_pace >= 1)
def weight_of_the_dead(s):
    """Those who are seen to die stand for all who do."""
    options = {name: value for name, value in s.calendar.items() if name != "cluster"}
    rows = s.stays.ms.censoring_weights(**options).filter(to_state="dead")
    people = s.stays.unique("id").join(rows.select("id", "exit_weight"), "id", "left")
    people = people.with_columns(dead=pl.col("exit_weight").fill_null(0), time=np.inf)
    return chances(weighted_means(people, "dead", "time"), s.true(count.entries, "dead", (np.inf,)))


@call("waiting_time_regression", scale=COSTLY, in_the_ICU={"state": "ICU"})
@call("waiting_time_regression", first_is_known, paired=False, on_the_ward={"state": "ward"})
def additive_model(s, state):
    options, waits = stage(s, state)
    curves = s.stays.ms.waiting_time_regression(state, ["arm", "x"], times=waits, **options)
    return chances(curves, s.true(count.additive_terms, state, waits))


@call("waiting_time_regression_test", paired=False, scale=COSTLY)
def additive_test(s):
    covariates, idle = terms(s)
    covariates, idle = ([name for name in own if name != "noise"] for own in (covariates, idle))
    tests = s.stays.ms.waiting_time_regression_test("ICU", covariates, to=None, **s.waiting)
    return true_nulls(only(tests, ["arm[B]"] if s.design.eventless else idle))


@call("waiting_time_test", in_the_ICU={"state": "ICU"})
@call("waiting_time_test", first_is_known, on_the_ward={"state": "ward"})
def log_rank(s, state):
    options = s.compared | s.waited | ({"visit": 1} if state == "ward" else {})
    return true_nulls(s.stays.ms.waiting_time_test(state, group="arm", **options))


@call("waiting_time_test", paired=False)
def log_rank_between_visits(s):
    options = s.waiting | ({"strata": "x"} if s.design.confounded else {})
    return true_nulls(s.stays.ms.waiting_time_test("ICU", visit_group="arm", **options))


@call("waiting_time_test", lambda d: not (d.returns or d.weighted or d.units), paired=False)
def log_rank_power(s):
    """In a first state without returns the classical test is valid, and none should be weaker."""
    test = s.stays.ms.waiting_time_test("ward", group="x", **s.waited)
    ward = s.stays.filter(from_state="ward")
    enter = pl.when(pl.col("start") > 0).then("start").otherwise(-1)
    columns = ward.select(enter, "stop", pl.col("to_state").is_not_null(), pl.col("x") == 1)
    truth = count.log_rank(*(column.to_numpy() for column in columns))
    test = test.with_columns(estimate="statistic", se=0, lower=0, upper=0)
    return lengths(test, truth)


@call("incidence_test", from_the_ICU={"state": "ICU"})
@call("incidence_test", first_is_known, from_the_ward={"state": "ward"})
def gray(s, state):
    later = {"censoring": "state"} if state == "ICU" else {"visit": 1}
    tests = s.stays.ms.incidence_test(state, group="arm", **later | s.compared | s.waited)
    return true_nulls(tests.drop_nulls("to_state").filter(pl.col("df") > 0))


@call("incidence_regression", from_the_ICU={"state": "ICU"})
@call("incidence_regression", first_is_known, from_the_ward={"state": "ward"})
def fine_and_gray(s, state):
    design, (covariates, idle) = s.design, terms(s)
    options = ({"censoring": "state"} if state == "ICU" else {}) | stage(s, state)[0]
    if design.confounded:  # The model for x may be wrong, and would then leave some confounding.
        covariates, options = [name for name in covariates if name != "x"], options | {"by": "x"}
    to = "ICU" if state == "ward" else icu_death(design)[1]
    fit = s.stays.ms.incidence_regression(state, covariates, to=to, **options)
    truth = dict.fromkeys(idle, 1.0)
    if design.fine_gray and state == "ward" and not (design.confounded or design.whole_days):
        truth["x"] = INCIDENCE_RATIO
    fit = fit.filter(x=1) if design.confounded else fit
    return ratios(fit, pl.DataFrame({"term": list(truth), "truth": list(truth.values())}))


# The calendar


@call("nelson_aalen")
def calendar_hazards(s):
    curves = s.stays.ms.nelson_aalen(times=s.times, **s.calendar)
    truths = (s.true(count.calendar_hazards, state, s.times) for state in ("ward", "ICU"))
    return chances(curves, pl.concat(truths))


@call("state_occupation")
def occupation(s):
    curves = s.stays.ms.state_occupation(times=s.times, **s.calendar)
    return chances(curves, s.true(count.occupation, s.times))


@call(
    "state_occupation",
    paired=False,
    of_equal_precision={"band": "equal-precision"},
    of_Hall_and_Wellner={"band": "hall-wellner"},
)
def band(s, band):
    times = tuple(s.design.origin + np.arange(1, 8.1, 0.25))
    options = {"band": band, "band_range": (times[0], times[-1]), "n_resamples": s.resamples}
    curve = s.stays.ms.state_occupation("ICU", times=times, **options, **s.calendar)
    curve = curve.with_columns(lower="band_lower", upper="band_upper")
    return chances(curve, s.true(count.occupation, times).filter(state="ICU"), jointly=True)


@call("transition_probability", by_Titman={"method": "titman"})
@call("transition_probability", paired=False, by_landmark={"method": "landmark"})
@call("transition_probability", markov, by_Markov={"method": "markov"})
def transitions(s, method):
    options = landmark(s, "ICU") | s.calendar | {"method": method, "times": s.times, "by": "x"}
    curves = s.stays.ms.transition_probability(**options).filter(x=1)
    return chances(curves, s.true(count.occupation, s.times, "ICU", s.s, x=1))


@call("length_of_stay", from_the_start={"given": None}, from_a_landmark={"given": "ward"})
@call(
    "length_of_stay",
    paired=False,
    by_percentiles={"given": "ward", "interval": "bootstrap"},
    by_bootstrap_t={"given": "ward", "interval": "bootstrap-t"},
)
def stay(s, given, **options):
    options |= {"n_resamples": s.resamples} if options else {}
    start, states = landmark(s, given), ["ward", "ICU", "dead"]
    table = s.stays.ms.length_of_stay(states, tau=s.tau, **start, **options, **s.calendar)
    return lengths(table, s.true(count.lengths_of_stay, start["s"], s.tau, given))


@call("expected_visits")
def visits(s):
    curve = s.stays.ms.expected_visits("ICU", times=s.times, **s.calendar)
    return chances(curve, s.true(count.entries, "ICU", s.times))


@call("extra_length_of_stay", lambda d: d.markov and not d.returns)
def extra_stay(s):
    table = s.stays.ms.extra_length_of_stay("ICU", initial="ward", tau=s.tau, by="x", **s.calendar)
    return lengths(table.filter(x=1), s.true(count.extra_stay, s.tau, x=1))


@call("pseudo_values")
def pseudo_values(s):
    values = s.stays.ms.pseudo_values("ICU", times=s.times, **s.calendar)
    rows = values.join(s.stays.unique("id").filter(x=1).select("id", "w", "unit"), "id")
    truth = s.true(count.occupation, s.times, x=1).filter(state="ICU").drop("state")
    return chances(weighted_means(rows.drop_nulls("pseudo"), "pseudo", "time"), truth)


@call("markov_test", markov)
def markov_test(s):
    tests = s.stays.filter(x=1).ms.markov_test(n_resamples=50_000, **s.calendar)
    return true_nulls(tests.drop_nulls("p_value"))


@call(
    "entry_probability",
    lambda d: min(d.end) > 99,
    paired=False,
    by_ratio={"method": "ple"},
    by_fractions={"method": "fre"},
)
def entry(s, method):
    options = {"method": method, "times": s.times, "n_resamples": 100} | s.calendar
    curve = s.stays.ms.entry_probability("dead", given="ICU", **options)
    return chances(curve, s.true(count.dead_after_icu, s.times))


# Single inspections

TREE = {"ward": ["ICU", "home", "dead"], "ICU": ["home from ICU", "dead from ICU"]}


def inspected(design):
    followed = design.censoring or design.enters_late or min(design.end) < np.inf
    return not (followed or design.returns)


@call("current_status_occupation", inspected, paired=False)
def inspected_occupation(s):
    options = {"tree": TREE, "times": s.times, "n_resamples": 100} | s.units
    curves = s.inspections.ms.current_status_occupation(["ward", "ICU"], **options)
    truth = s.true(count.occupation, s.times).filter(pl.col("state").is_in(["ward", "ICU"]))
    return chances(curves, truth)


@call(
    "current_status_entry_probability",
    inspected,
    paired=False,
    by_ratio={"method": "ple"},
    by_fractions={"method": "fre"},
)
def inspected_entry(s, method):
    options = {"tree": TREE, "method": method, "times": s.times, "n_resamples": 100} | s.units
    curve = s.inspections.ms.current_status_entry_probability(
        "dead from ICU", given="ICU", **options
    )
    return chances(curve, s.true(count.dead_after_icu, s.times))


# Comparisons of time in a state

FROM = {"from_the_start": {"given": None}, "from_a_landmark": {"given": "ward"}}


@call("length_of_stay_test", **FROM)
@call(
    "length_of_stay_test",
    paired=False,
    by_bootstrap_t={"given": "ward", "interval": "bootstrap-t"},
)
def arms_stay_alike(s, given, **options):
    options |= {"n_resamples": s.resamples} if options else {}
    options |= landmark(s, given) | s.compared
    return lengths(s.stays.ms.length_of_stay_test("ICU", group="arm", tau=s.tau, **options), 0)


@call("length_of_stay_test", paired=False)
def stay_difference(s):
    start = landmark(s, "ward")
    test = s.stays.ms.length_of_stay_test("ICU", group="x", tau=s.tau, **start, **s.calendar)
    return lengths(test, s.true(count.stay_difference, "ICU", s.s, s.tau, "ward"))


@call("length_of_stay_test", paired=False, **FROM)
def adjusted_difference(s, given):
    """x is the group here, and the arm is adjusted for, so that there is a difference to find."""
    start = landmark(s, given)
    options = start | s.calendar | {"adjust": ["arm", "noise"]}
    test = s.stays.ms.length_of_stay_test("ICU", group="x", tau=s.tau, **options)
    return lengths(test, s.true(count.stay_difference, "ICU", start["s"], s.tau, given))


@call("length_of_stay_test", **FROM)
def adjusted_arms_stay_alike(s, given):
    options = landmark(s, given) | s.calendar | {"adjust": "x"}
    return lengths(s.stays.ms.length_of_stay_test("ICU", group="arm", tau=s.tau, **options), 0)


@call("length_of_stay_regression", **FROM)
def stay_regression(s, given):
    start = landmark(s, given)
    fit = s.stays.ms.length_of_stay_regression(
        "ICU", ["arm", "x"], tau=s.tau, **start, **s.calendar
    )
    return lengths(fit, s.true(count.stay_terms, "ICU", start["s"], s.tau, given))


@call("length_of_stay_regression", lambda d: d.censoring == "x", paired=False)
def stay_regression_with_a_cap(s):
    options = s.calendar | {"censoring": Censoring(strata="x", max_weight=1.5), "tau": s.tau}
    fit = s.stays.ms.length_of_stay_regression("ICU", ["arm", "x"], **options)
    return lengths(fit, s.true(count.stay_terms, "ICU", 0, s.tau, None))


@call("length_of_stay_regression", paired=False)
def stay_ratios(s):
    options = {"link": "log", "s": s.design.origin} | s.calendar
    fit = s.stays.ms.length_of_stay_regression("ICU", "x", tau=s.tau, **options)
    return ratios(fit, s.true(count.stay_ratio, "ICU", s.design.origin, s.tau))


@call("length_of_stay_regression", lambda d: d.rare is not None)
@call("length_of_stay_regression", lambda d: d.rare, if_dead={"state": "dead", "days": 3})
def stay_by_site(s, state="ward", days=10):
    covariates, idle = terms(s)
    options = {"tau": s.design.origin + days, "s": s.design.origin} | s.calendar
    return lengths(
        only(s.stays.ms.length_of_stay_regression(state, covariates, **options), idle), 0
    )


@call("occupation_test", paired=False)
def curves_are_alike(s):
    """A resampled p-value cannot be small enough to fail a large draw. Small studies judge it."""
    options = landmark(s, None) | s.compared | {"n_resamples": 99}
    return true_nulls(s.stays.ms.occupation_test("ICU", group="arm", tau=s.tau, **options))


@call("occupation_test", paired=False)
def largest_gap(s):
    options = landmark(s, None) | s.calendar | {"n_resamples": 2}
    test = s.stays.ms.occupation_test("ICU", group="x", tau=s.tau, **options)
    times = tuple(s.design.origin + np.arange(0.5, 10.1, 0.5))
    curves = s.stays.ms.state_occupation("ICU", by="x", times=times[3::4], **s.calendar)
    se = curves.group_by("x").agg(pl.max("se"))["se"].pow(2).sum() ** 0.5
    return chances(with_error(test, "statistic", se), s.true(count.largest_gap, "ICU", times))


# Propensity weights


def balanced(s, /, **options):
    """The weighted stays, and the options that then go with them."""
    if "censoring" in s.calendar:
        options["censoring"] = s.calendar["censoring"]
    sampling = {"weights": "w"} if s.design.weighted else {}
    stays = s.stays.ms.propensity_weights(group="arm", covariates="x", **sampling, **options)
    return stays, s.calendar | {"weights": "propensity_weight"}


def for_each_arm(truth):
    return truth.join(pl.DataFrame({"arm": ["A", "B"]}), how="cross")


@call("propensity_weights", confounded, of_all={"target": "all"}, of_one_arm={"target": "B"})
def weighted_occupation(s, target):
    stays, options = balanced(s, target=target)
    curves = stays.ms.state_occupation("ICU", by="arm", times=s.times, **options)
    truth = s.true(count.occupation, s.times, **({} if target == "all" else {"arm": target}))
    return chances(curves, for_each_arm(truth.filter(state="ICU")))


@call("propensity_weights", confounded, scale=8)
def weighted_waits(s):
    stays, options = balanced(s, state="ICU")
    options |= s.waited | {"visit": 1, "by": "arm"}
    curves = stays.ms.waiting_time_cdf("ICU", times=s.waits, **options)
    return chances(curves, for_each_arm(s.true(count.first_left_by, s.waits)))


@call("propensity_weights", confounded, scale=8)
def weighted_log_rank(s):
    stays, options = balanced(s, state="ICU")
    return true_nulls(
        stays.ms.waiting_time_test("ICU", group="arm", visit=1, **options, **s.waited)
    )


@call("propensity_weights", confounded)
def weighted_transitions(s):
    start = landmark(s, "ward")
    stays, options = balanced(s, **start)
    curves = stays.ms.transition_probability("ICU", by="arm", times=s.times, **start, **options)
    truth = s.true(count.occupation, s.times, "ward", s.s)
    return chances(curves, for_each_arm(truth.filter(state="ICU")))


@call("balance", lambda d: not (d.enters_late or d.weighted or d.rare or d.units))
def imbalance(s):
    table = s.stays.ms.balance(group="arm", covariates=["x", "site"])
    return chances(with_error(table, "before", 2.3 / s.n**0.5), s.true(count.imbalance))


# Cox models

PATIENT = pl.DataFrame({"id": [1], "arm": ["A"], "x": [1], "site": ["b"], "noise": [0.0]})
CLOCKS = {"on_the_calendar": {"clock": "calendar"}}
WAITS = {"on_the_waiting_clock": {"clock": "waiting"}}


def on_clock(s, clock):
    return {"clock": clock} | (s.waited if clock == "waiting" else {})


def true_ratios(design):
    moves = zip(*np.nonzero(RATES[design.moves]), strict=True)
    rows = [(STATES[j], STATES[k], "x", RATIOS[j, k]) for j, k in moves]
    return pl.DataFrame(rows, ["from_state", "to_state", "term", "truth"], orient="row")


@call("hazard_ratios", markov, **CLOCKS)
@call("hazard_ratios", semi_markov, **WAITS)
def known_ratios(s, clock):
    fit = s.stays.ms.hazard_ratios(["arm", "x", "noise"], **s.units, **on_clock(s, clock))
    return ratios(fit, true_ratios(s.design))


def in_days(design):
    return design.whole_days and not design.nudged


@call("hazard_ratios", lambda d: in_days(d) and d.markov, **CLOCKS)
@call("hazard_ratios", lambda d: in_days(d) and d.proportional, **WAITS)
def grouped_ratios(s, clock):
    options = s.units | on_clock(s, clock) | {"ties": "grouped"}
    return ratios(s.stays.ms.hazard_ratios(["arm", "x", "noise"], **options), true_ratios(s.design))


@call("hazard_ratios", lambda d: d.proportional and not d.whole_days, paired=False)
def firth_ratios(s):
    options = s.units | on_clock(s, "waiting") | {"penalty": "firth"}
    truth = true_ratios(s.design)
    truth = truth.vstack(truth.with_columns(term=pl.lit("arm[B]"), truth=1.0))
    return ratios(s.stays.ms.hazard_ratios(["arm", "x", "noise"], **options), truth)


@call("hazard_ratios", lambda d: d.rare or d.eventless)
def firth_ratios_by_site(s):
    covariates, idle = terms(s)
    fit = s.stays.ms.hazard_ratios({icu_death(s.design): covariates}, penalty="firth")
    return ratios(only(fit, idle), 1)


@call("hazard_ratios", **CLOCKS, **WAITS)
def idle_ratios(s, clock):
    covariates, idle = terms(s)
    options = ({"censoring": "state"} if clock == "waiting" else {}) | s.calendar
    covariates = {icu_death(s.design): [name for name in covariates if name != "x"]}
    fit = s.stays.ms.hazard_ratios(covariates, strata="x", **options, **on_clock(s, clock))
    return ratios(only(fit, idle), 1)


@call("hazard_ratios", lambda d: d.units == "pairs" and not (d.enters_late or d.weighted))
def ratio_within_pairs(s):
    fit = s.stays.ms.hazard_ratios({("ward", "ICU"): "arm"}, strata="unit")
    return ratios(fit.filter(from_state="ward", to_state="ICU"), 1)


@call("hazard_ratios", lambda d: d.entry_ratio != 1 and not (d.frailty or d.eventless), scale=8)
def ratio_of_entry_time(s):
    """The term is for the ICU, since first stays all begin at one time."""
    covariates, options = {icu_death(s.design): ["entry_time"]}, s.units | on_clock(s, "waiting")
    fit = s.stays.ms.hazard_ratios(covariates, strata="x", **options)
    weekly = fit.with_columns(pl.col("estimate", "lower", "upper") ** 7, pl.col("se") * 7)
    return ratios(weekly.filter(term="entry_time"), s.design.entry_ratio**7)


def fitted(s, clock, covariates=("arm", "x"), **options):
    return s.stays.ms.cox(list(covariates), **s.units | options, **on_clock(s, clock))


@call("CoxModel.baseline", markov)
def baseline(s):
    curves = fitted(s, "calendar").baseline().filter(from_state="ward", to_state="ICU")
    times = pl.DataFrame({"time": s.times}).cast(pl.Float64)
    truth = s.true(count.calendar_hazards, "ward", s.times, x=0).filter(to_state="ICU")
    return chances(times.join_asof(curves, on="time"), truth)


@call("CoxModel.baseline", lambda d: d.markov and not d.nudged)
def baseline_of_the_ill(s):
    """The rate is constant. In whole days that takes the grouped likelihood."""
    model = fitted(s, "calendar", ties="grouped" if s.design.whole_days else "efron")
    curves = model.baseline(at={"x": 1}).filter(from_state="ward", to_state="ICU")
    times = pl.DataFrame({"time": s.times}).cast(pl.Float64)
    rate = RATES[s.design.moves][0][1] * RATIOS[0, 1] * s.design.icu_use
    truth = times.with_columns(truth=(pl.col("time") - s.design.origin) * rate)
    return chances(times.join_asof(curves, on="time"), truth)


@call("CoxModel.proportionality", semi_markov)
def proportionality(s):
    model = fitted(s, "waiting", ties="grouped" if s.design.whole_days else "efron")
    return true_nulls(model.proportionality().filter(term="global"))


def now(s, clock):
    """The start of a prediction from the origin."""
    age = s.design.origin
    return {"given": "ward"} | ({"s": age, "waited": age} if age and clock == "waiting" else {})


@call("CoxModel.predict", markov, **CLOCKS)
@call("CoxModel.predict", semi_markov, **WAITS)
def prediction(s, clock):
    curves = fitted(s, clock).predict(PATIENT, times=s.times, variance="model", **now(s, clock))
    return chances(curves, s.true(count.occupation, s.times, x=1))


@call("CoxModel.predict", lambda d: in_days(d) and d.markov, **CLOCKS)
@call("CoxModel.predict", lambda d: in_days(d) and d.proportional, **WAITS)
def grouped_prediction(s, clock):
    model = fitted(s, clock, ties="grouped")
    curves = model.predict(PATIENT, times=s.times, variance="model", **now(s, clock))
    return chances(curves, s.true(count.occupation, s.times, x=1))


@call("CoxModel.predict")
def prediction_by_strata(s):
    """Without covariates this needs no Markov property."""
    model = fitted(s, "calendar", [], strata="x", **s.calendar)
    curves = model.predict(PATIENT, times=s.times, given="ward", variance="model")
    return chances(curves, s.true(count.occupation, s.times, x=1))


@call("CoxModel.predict", markov, **CLOCKS)
@call("CoxModel.predict", lambda d: d.proportional and d.origin > 0 and not d.returns, **WAITS)
def later_prediction(s, clock):
    """On the age scale, `waited` is the age, and a user need not say so."""
    model, start = fitted(s, clock), landmark(s, "ward")
    curves = model.predict(PATIENT, times=s.times, variance="model", **start)
    return chances(curves, s.true(count.occupation, s.times, "ward", s.s, x=1))


@call("CoxModel.predict", lambda d: d.proportional and not (d.origin and d.returns))
def prediction_after_waiting(s):
    start, ahead = {"given": "ICU", "s": s.s, "waited": s.waits[0]}, (1, 3)
    times = [s.s + time for time in ahead]
    curves = fitted(s, "waiting").predict(PATIENT, times=times, variance="model", **start)
    truth = s.true(count.after_waiting, s.waits[0], ahead, x=1)
    return chances(curves.with_columns(pl.col("time") - s.s), truth)


@call("CoxModel.predict", lambda d: d.markov and d.icu_pace < 1 and not d.returns)
def prediction_on_an_empty_ward(s):
    """The rates are constant, so the truth from day 80 is that from the start."""
    day, model = 80, fitted(s, "calendar")
    times, start = [day + time for time in s.times], s.design.origin + day
    curves = model.predict(PATIENT, times=times, given="ward", s=start, variance="model")
    truth = s.true(count.occupation, s.times, x=1)
    return chances(curves.with_columns(pl.col("time") - day), truth)


@call("CoxModel.length_of_stay", markov, **CLOCKS)
@call("CoxModel.length_of_stay", semi_markov, **WAITS)
def predicted_stay(s, clock):
    start = {"s": s.design.origin} if s.design.origin else {}
    options = {"tau": s.tau, "variance": "model"} | start | now(s, clock)
    table = fitted(s, clock).length_of_stay(PATIENT, **options)
    return lengths(table, s.true(count.lengths_of_stay, s.design.origin, s.tau, x=1))


@call("CoxModel.length_of_stay", lambda d: d.icu_pace < 1 and not (d.origin or d.returns))
def predicted_stay_in_a_year(s):
    model = fitted(s, "calendar", [], **s.calendar)
    table = model.length_of_stay(PATIENT, tau=365, given="ward", variance="model")
    return lengths(table, s.true(count.lengths_of_stay, 0, 365).filter(state="ward"))


def counted_beds(s, forecast, truth, patients):
    """The limits are for the count that will be seen, so the truth is drawn."""
    seen = s.rng(1).binomial(patients, truth.sort("state", "time")["truth"].to_numpy())
    truth = truth.sort("state", "time").with_columns(truth=seen / patients)
    shares = forecast.with_columns(pl.col("estimate", "lower", "upper") / patients)
    return chances(shares.with_columns(se=(pl.col("upper") - pl.col("lower")) / 3.92), truth)


@call("CoxModel.census", lambda d: d.proportional and not d.origin)
def beds(s):
    patients = s.n // 4
    today = pl.concat([PATIENT.drop("id")] * patients)
    forecast = fitted(s, "waiting").census(today, times=[0, 3], given="ward")
    here = pl.DataFrame({"state": ["ward"], "truth": [1.0], "time": [0.0]})
    return counted_beds(
        s, forecast, pl.concat([here, s.true(count.occupation, (3,), x=1)]), patients
    )


@call("CoxModel.census", lambda d: d.shape != 1 and d.proportional and not d.origin)
def beds_on_the_wrong_clock(s):
    patients, start = s.n // 4, {"given": "ICU", "s": s.s, "waited": s.waits[1]}
    today = pl.concat([PATIENT.drop("id")] * patients)
    forecast = fitted(s, "calendar").census(today, times=1, **start)
    return counted_beds(s, forecast, s.true(count.after_waiting, s.waits[1], (1,), x=1), patients)


@call("CoxModel.score", lambda d: d.markov and not d.enters_late)
def brier_score(s):
    options = {name: value for name, value in s.calendar.items() if name != "cluster"}
    scores = fitted(s, "calendar").score(s.stays, times=s.times, **options)
    return chances(with_error(scores, "brier", 0.4 / s.n**0.5), s.true(count.brier, s.times))
