"""Truths, counted on whole histories. Nothing here imports the package.

Each function gives the keys of a result's rows, and `truth`.
"""

import numpy as np
import polars as pl

STATE, TO, START, STOP = map(pl.col, ("from_state", "to_state", "start", "stop"))
WAIT = STOP - pl.col("began")


def _at_times(times, count):
    return pl.concat(count(time).with_columns(time=float(time)) for time in times)


def _shares(column, name):
    return column.rename(name).value_counts(normalize=True, name="truth")


def visits(whole, state):
    """The first stay on the ward, or every visit to the ICU."""
    return whole.filter("first") if state == "ward" else whole.filter(STATE == state)


def left_by(whole, state, waits):
    return _at_times(waits, lambda w: visits(whole, state).select(truth=(WAIT <= w).mean()))


def first_left_by(whole, waits):
    return left_by(visits(whole, "ICU").unique("id", keep="first"), "ICU", waits)


def early_left_by(whole, entered_by, waits):
    return left_by(whole.filter(START <= entered_by), "ICU", waits)


def left_for(whole, state, waits):
    own = visits(whole, state)
    return _at_times(waits, lambda w: own.group_by(TO).agg(truth=(WAIT <= w).sum() / len(own)))


def wait_summary(whole, state, tau):
    own = visits(whole, state).select(WAIT).to_series()
    truth = [own.quantile(0.5, "lower"), own.clip(upper_bound=tau).mean()]
    return pl.DataFrame({"statistic": ["q0.5", "restricted_mean"], "truth": truth})


def _hazards(enter, leave, to, times):
    """Each exit adds one over the number then at risk."""
    enter, order = enter.sort().to_numpy(), leave.arg_sort()
    leave, to = leave[order].to_numpy(), to[order]
    at_risk = np.searchsorted(enter, leave) - np.searchsorted(leave, leave)
    exits = pl.DataFrame({"to_state": to, "leave": leave, "step": 1 / at_risk}).drop_nulls()
    step = pl.col("step")
    return _at_times(
        times, lambda t: exits.group_by(TO).agg(truth=step.filter(pl.col("leave") <= t).sum())
    )


def waiting_hazards(whole, state, waits):
    return _hazards(*visits(whole, state).select(enter=-1, leave=WAIT, to=TO), waits)


def calendar_hazards(whole, state, times):
    """The moves of one instant are one, from the first state to the last."""
    last = pl.col("first").shift(-1, fill_value=True) | (STOP != STOP.shift(-1))
    settled = whole.with_columns(pl.when(last).then(TO).backward_fill())
    own = settled.filter(STATE == state, (STOP > START) | pl.col("first"))
    enter, to = START - pl.col("first"), pl.when(TO != STATE).then(TO)
    return _hazards(*own.select(enter, STOP, to), times).with_columns(from_state=pl.lit(state))


def additive_terms(whole, state, waits):
    """x is 0 or 1, so the model holds, and the arm adds nothing."""
    mild, severe = (
        waiting_hazards(whole.filter(x=x), state, waits).group_by("time").agg(pl.sum("truth"))
        for x in (0, 1)
    )
    mild, severe = mild.sort("time"), severe.sort("time")
    terms = {"intercept": mild["truth"], "x": severe["truth"] - mild["truth"], "arm[B]": 0.0}
    return mild.select("time", **terms).unpivot(
        index="time", variable_name="term", value_name="truth"
    )


def states_at(whole, time):
    """A row for each subject, with the `state` after any moves at that time."""
    rows = whole.filter(START <= time, (STOP > time) | pl.col("first").shift(-1, fill_value=True))
    return rows.with_columns(state=pl.when(STOP > time).then(STATE).otherwise(TO))


def among(whole, given, s):
    """The histories of those in a state at s, or everyone's."""
    if given is None:
        return whole
    there = whole.filter(STATE == given, START <= s, STOP > s)["id"]
    return whole.filter(np.isin(whole["id"].to_numpy(), there.to_numpy()))


def occupation(whole, times, given=None, s=0):
    own = among(whole, given, s)
    return _at_times(times, lambda time: _shares(states_at(own, time)["state"], "state"))


def after_waiting(whole, waited, ahead):
    """Where visits to the ICU that have lasted `waited` are, some time later."""
    begun = whole.filter(STATE == "ICU").unique("id", keep="first").filter(WAIT > waited)
    rows = whole.join(begun.select("id", now=START + waited), "id", maintain_order="left")
    return occupation(rows.with_columns(pl.col("start", "stop") - pl.col("now")), ahead)


def times_in(whole, state, s, tau, given=None):
    """A row for each subject, with the `days` in a state from s to tau."""
    inside = (STOP.clip(s, tau) - START.clip(s, tau)) * (STATE == state)
    after = (tau - STOP.clip(s, tau)) * ((TO == state) & (state in ("home", "dead")))
    rows = among(whole, given, s).select("first", "arm", "x", days=inside + after)
    days = np.add.reduceat(rows["days"].to_numpy(), rows["first"].arg_true().to_numpy())
    return rows.filter("first").with_columns(days=days)


def lengths_of_stay(whole, s, tau, given=None):
    own = among(whole, given, s)
    means = {k: times_in(own, k, s, tau)["days"].mean() for k in ("ward", "ICU", "dead")}
    return pl.DataFrame({"state": list(means), "truth": list(means.values())})


def _mean_days(rows):
    return rows.group_by("x").agg(pl.mean("days")).sort("x")["days"]


def stay_difference(whole, state, s, tau, given=None):
    mild, severe = _mean_days(times_in(whole, state, s, tau, given))
    return pl.DataFrame({"truth": [severe - mild]})


def stay_ratio(whole, state, s, tau):
    mild, severe = _mean_days(times_in(whole, state, s, tau))
    return pl.DataFrame({"term": ["intercept", "x"], "truth": [mild, severe / mild]})


def stay_terms(whole, state, s, tau, given=None):
    """The least-squares fit."""
    rows = times_in(whole, state, s, tau, given)
    terms = rows.select("x", (pl.col("arm") == "B").alias("arm[B]"), intercept=1).cast(float)
    fit = np.linalg.lstsq(terms.to_numpy(), rows["days"].to_numpy())[0]
    return pl.DataFrame({"term": terms.columns, "truth": fit})


def largest_gap(whole, state, times):
    mild, severe = (occupation(whole.filter(x=x), times).filter(state=state) for x in (0, 1))
    gaps = mild.join(severe, "time").select(pl.col("truth") - pl.col("truth_right"))
    return gaps.select(pl.all().abs().max())


def entries(whole, state, times):
    n = whole["first"].sum()
    return _at_times(times, lambda t: whole.select(truth=((TO == state) & (STOP <= t)).sum() / n))


def dead_after_icu(whole, times):
    last = whole.filter((STATE == "ICU").any().over("id")).unique("id", keep="last")
    return _at_times(times, lambda t: last.select(truth=((TO == "dead") & (STOP <= t)).mean()))


def extra_stay(whole, tau):
    """The stay to come from the ICU less that from the ward, at the times of leaving the ward."""
    rows = whole.with_columns(out=STOP.last().over("id").clip(upper_bound=tau))
    leaving = np.quantile(visits(whole, "ward")["stop"], np.arange(0.01, 1, 0.02), method="lower")
    gaps = np.zeros(len(leaving))
    for time in np.unique(leaving[leaving < tau]):
        held = rows.filter(START <= time, STOP > time).group_by(STATE).agg(pl.mean("out"))
        icu, ward = held.sort(STATE)["out"]
        gaps[leaving == time] = icu - ward
    return pl.DataFrame({"truth": [gaps.mean()]})


def observable(whole, end, waits):
    """The share of first visits to the ICU that leave room for a wait, of all that might come."""
    begun = whole.filter(STATE == "ICU", START <= end)
    possible = len(begun) + len(states_at(whole, end).filter(state="ward"))
    return _at_times(waits, lambda w: begun.select(truth=(START <= end - w).sum() / possible))


def brier(whole, times):
    """That of the true chances, given x."""

    def score(time):
        now = states_at(whole, time).select("x", inside=pl.col("state") == "ICU").cast(float)
        return now.select(truth=((pl.col("inside") - pl.mean("inside").over("x")) ** 2).mean())

    return _at_times(times, score).with_columns(state=pl.lit("ICU"))


def imbalance(whole):
    """Standardised differences between the arms."""
    terms = {"x": pl.col("x")} | {f"site[{k}]": pl.col("site") == k for k in "abc"}
    a, b = (whole.filter("first", arm=arm).select(**terms).cast(float) for arm in "AB")
    truth = (b.mean() - a.mean()).to_numpy()[0] / np.sqrt((a.var() + b.var()).to_numpy()[0] / 2)
    return pl.DataFrame({"term": list(terms), "truth": truth})


def log_rank(enter, leave, event, group):
    """The classical statistic of two groups, on the data as they are seen."""
    times, events = np.unique(leave[event], return_counts=True)

    def at_risk(which):
        entered, left = (np.searchsorted(np.sort(x[which]), times) for x in (enter, leave))
        return entered - left

    everyone, share = at_risk(slice(None)), at_risk(group) / at_risk(slice(None))
    spread = events * share * (1 - share) * (everyone - events) / np.maximum(everyone - 1, 1)
    return ((event & group).sum() - events @ share) ** 2 / spread.sum()
