"""Whole histories of hospital patients, and what a study sees of them.

Everyone starts on the ward, may pass through the ICU, and ends at home or dead. `x` marks the
severely ill, and acts on the rates. `arm`, `site` and `noise` act on nothing, unless a design says
so. Nothing here imports the package.
"""

from dataclasses import dataclass, fields

import numpy as np
import polars as pl

STATES = ("ward", "ICU", "home", "dead")
WARD, ICU, HOME, DEAD = range(4)
# A day's rates from the ward and from the ICU to each state, and the ratios for x.
RATES = {
    "competing": [[0, 0.10, 0.18, 0.03], [0, 0, 0.25, 0.08]],
    "returns": [[0, 0.10, 0.18, 0.03], [0.17, 0, 0.08, 0.08]],
    "one exit": [[0, 0.25, 0, 0], [0, 0, 0, 0.25]],
}
RATIOS = np.array([[1, 3, 0.7, 1], [0.5, 1, 0.35, 0.8]])
INCIDENCE_RATIO = 2.0
_TYPICAL_WAIT = 3.0


@dataclass(frozen=True)
class World:
    """What the histories are like. The truth depends on nothing else."""

    moves: str = "competing"
    shape: float = 1.0  # Of the Weibull waits.
    frailty: float = 0.0  # The standard deviation of a log-normal factor on all rates.
    entry_ratio: float = 1.0  # On the rates out of the ICU, for each day before the visit began.
    icu_pace: float = 1.0
    icu_ratio: float = 1.0  # A further ratio for x, on the rates out of the ICU.
    icu_use: float = 1.0  # A factor on the rate of entering the ICU.
    fine_gray: bool = False  # x multiplies the subdistribution hazard of ward to ICU.
    whole_days: bool = False
    instant: float = 0.0  # The share of stays that have length zero.
    by_way_of_ward: bool = False  # A death in the ICU is written as ICU, ward, dead, all at once.
    origin: float = 0.0  # The age at which the histories begin. The first stay began at birth.
    confounded: bool = False  # x makes arm B likelier.
    arm_entry_ratio: float = 1.0  # On the rate of entering the ICU, in arm B.
    effect: float = 1.0  # On all rates in arm B and at site c. It is for measuring power.
    eventless: str | None = None  # The site at which nobody dies.


@dataclass(frozen=True)
class Design(World):
    """A world, who of it is in the study, and how they are seen."""

    censoring: str | None = None  # What it depends on: "state", "arm" or "x".
    follow_up: float = 15.0  # The mean time to censoring.
    end: tuple[float, float] = (np.inf, np.inf)  # Of follow-up, in arms A and B.
    late: tuple[float, float] = (0.0, 0.0)  # The shares of arms A and B that enter late.
    longest: float = np.inf  # The most that anyone is followed.
    nudged: bool = False  # One time is moved off the whole days.
    weighted: bool = False  # Only a third of those who never reach the ICU are sampled.
    units: str | None = None  # Who shares a frailty: "clusters" or "pairs".
    rare: int | None = None  # How many subjects site c has.
    scheduled: bool = False  # Most single inspections are near days 1, 3 and 10.

    @property
    def world(self):
        return World(**{field.name: getattr(self, field.name) for field in fields(World)})

    @property
    def enters_late(self):
        return any(self.late)

    @property
    def returns(self):
        return self.moves == "returns" or self.by_way_of_ward

    @property
    def proportional(self):
        """Whether, on the waiting clock, the rates are a baseline times RATIOS."""
        hidden = self.frailty or self.entry_ratio != 1 or self.eventless
        return not (hidden or self.fine_gray or self.by_way_of_ward)

    @property
    def markov(self):
        """Whether that holds on the calendar too."""
        return self.proportional and self.shape == 1 and not self.instant


def _subjects(world, n, rng, units=None, rare=None):
    unit = {None: np.arange(n), "pairs": np.arange(n) // 2, "clusters": np.arange(n) % 40}[units]
    x = rng.random(n) < 0.5
    in_b = rng.random(n) < (np.where(x, 0.75, 0.25) if world.confounded else 0.5)
    site = rng.integers(3 if rare is None else 2, size=n)
    site[: rare or 0] = 2
    return pl.DataFrame(
        {
            "id": np.arange(n),
            "unit": unit,
            "arm": pl.Series(["A", "B"]).gather(np.arange(n) % 2 if units == "pairs" else 1 * in_b),
            "x": 1 * x,
            "site": pl.Series(["a", "b", "c"]).gather(site),
            "noise": rng.normal(size=n),
            "frailty": np.exp(world.frailty * rng.normal(size=n))[unit],
        }
    )


def _rates(world, people):
    """(subjects, from, to)"""
    in_b, x = (people["arm"] == "B").to_numpy(), people["x"].to_numpy()
    rates = np.array(RATES[world.moves]) * np.stack([RATIOS**0, RATIOS])[x]
    rates[:, ICU] *= world.icu_pace * world.icu_ratio ** x[:, None]
    rates[:, WARD, ICU] *= world.icu_use * world.arm_entry_ratio**in_b
    rates[people["site"].eq_missing(world.eventless).to_numpy(), :, DEAD] = 0
    pace = world.effect ** (1 * in_b + (people["site"] == "c").to_numpy())
    return rates * (pace * people["frailty"].to_numpy())[:, None, None]


def _stay(world, rates, state, rng):
    """A wait and an exit. Stays of length zero are a jump of the baseline at wait 0."""
    whole = rates.sum(axis=1)
    usual = np.sum(RATES[world.moves], axis=1)[state] * world.icu_pace**state
    spent = (rng.exponential(1 / whole) + np.log1p(-world.instant) / usual).clip(min=0)
    to = (rates.cumsum(axis=1) < (rng.random(len(whole)) * whole)[:, None]).sum(axis=1)
    return _TYPICAL_WAIT * (spent / _TYPICAL_WAIT) ** (1 / world.shape), to


def _fine_gray_stay(x, rng):
    """The incidence of the ICU is 1 - (1 - 0.35 (1 - exp(-t / 3))) ** ratio. Others go home."""
    level = (1 - rng.random(len(x)) ** (1 / INCIDENCE_RATIO**x)) / 0.35
    share = np.where(level < 1, level, rng.random(len(x)))
    return -_TYPICAL_WAIT * np.log1p(-share), np.where(level < 1, ICU, HOME)


def whole_histories(world, n, rng, units=None, rare=None):
    """A row for each visit, with the time when it `began`, and whether it is the `first`."""
    people, rows = _subjects(world, n, rng, units, rare), []
    rates, who = _rates(world, people), np.arange(n)
    state, now = np.full(n, WARD), np.zeros(n)
    while len(who):
        own = rates[who, state] * (world.entry_ratio ** (now * (state == ICU)))[:, None]
        wait, to = _stay(world, own, state, rng)
        if world.fine_gray and not rows:
            wait, to = _fine_gray_stay(people["x"].to_numpy(), rng)
        stop = now + (np.ceil(wait) if world.whole_days else wait)
        detour = (state == ICU) & (to == DEAD) & world.by_way_of_ward
        rows.append((who, state, np.where(detour, WARD, to), now, stop))
        if detour.any():
            last = stop[detour]
            rows.append((who[detour], np.full(len(last), WARD), to[detour], last, last))
        who, state, now = (values[to <= ICU] for values in (who, to, stop))
    who, state, to, start, stop = map(np.concatenate, zip(*rows, strict=True))
    order = np.argsort(who, kind="stable")
    names, first = pl.Series(STATES), np.diff(who[order], prepend=-1) > 0
    start, stop = start[order] + world.origin, stop[order] + world.origin
    return people[who[order]].with_columns(
        from_state=names.gather(state[order]),
        to_state=names.gather(to[order]),
        start=start,
        stop=stop,
        began=np.where(first, 0, start),
        first=first,
    )


def _by_arm(values):
    return pl.when(pl.col("arm") == "A").then(values[0]).otherwise(values[1])


def _recruit(design, whole, rng):
    """The rows from each subject's entry on. On the age scale, only the ward is recruited from."""
    n, who = whole["id"].max() + 1, whole["id"].to_numpy()
    delay = rng.uniform(0, 6, n)
    delay = pl.Series(np.ceil(delay) if design.whole_days else delay)[who]
    is_late = pl.Series(rng.random(n)[who]) < _by_arm(design.late)
    rows = whole.with_columns(entry=design.origin + is_late * delay, w=1.0)
    if design.weighted:
        others = ~(pl.col("from_state") == "ICU").any().over("id")
        rows = rows.with_columns(w=1.0 + 2 * others)
        rows = rows.filter(pl.Series(rng.random(n)[who]) * pl.col("w") < 1)
    rows = rows.filter((pl.col("stop") > pl.col("entry")) | (pl.col("entry") == design.origin))
    if design.origin:
        rows = rows.filter(pl.col("first").any().over("id"))
    rows = rows.with_columns(start=pl.max_horizontal("start", "entry"))
    return rows.with_columns(waited=pl.col("start") - pl.col("began"))


def _censor(design, rows, rng):
    """Each row has its own chance of censoring, which may depend on the state."""
    heavy = {
        None: pl.lit(False),
        "state": pl.col("from_state") == "ICU",
        "arm": pl.col("arm") == "B",
        "x": pl.col("x") == 1,
    }[design.censoring]
    means = (0.4, 2.0) if design.censoring else (1.0, 1.0)
    mean = design.follow_up * pl.when(heavy).then(means[0]).otherwise(means[1])
    gap = mean * pl.Series(rng.exponential(size=len(rows)))
    lost = pl.min_horizontal(
        pl.col("start") + (gap.floor() if design.whole_days else gap),
        design.origin + _by_arm(design.end),
        pl.col("entry") + design.longest,
    )
    cut = pl.col("lost") < pl.col("stop")
    rows = rows.with_columns(lost=lost).filter((cut.cum_sum() == cut).over("id"))
    rows = rows.filter(pl.col("lost") >= pl.col("start"))  # Some enter after the end.
    return rows.with_columns(
        to_state=pl.when(~cut).then("to_state"), stop=pl.min_horizontal("stop", "lost")
    )


def _first(rows, n):
    return rows.filter(pl.col("id").rle_id() < n)


def _enough_histories(design, n, rng):
    drawn = n * (1 + design.weighted) * (1 + 2 * design.enters_late)
    return _recruit(design, whole_histories(design, drawn, rng, design.units, design.rare), rng)


def stays(design, n, rng):
    """The stays of n subjects, as a study sees them."""
    rows = _first(_censor(design, _enough_histories(design, n, rng), rng), n)
    if design.nudged:
        last = (pl.col("from_state") == "ICU") & (pl.col("to_state") == "home")
        rows = rows.with_columns(
            pl.col("stop") + 1e-4 * (last & (last.cum_sum() == 1)).eq_missing(1)
        )
    return rows.drop("frailty", "began", "first", "entry", "lost")


def inspections(design, n, rng):
    """Each subject's state at one random time. A way out of the ICU has a name of its own."""
    rows = _first(_enough_histories(design, n, rng), n)
    time = rng.uniform(0, 20, size := rows["id"].max() + 1)
    if design.scheduled:
        due = rng.choice([1, 3, 10], size) + rng.normal(0, 0.1, size)
        time = np.where(rng.random(size) < 0.97, due, time)
    time = pl.Series(time)[rows["id"]]
    final = pl.when(pl.col("from_state") == "ICU").then(pl.col("to_state") + " from ICU")
    state = pl.when(pl.col("stop") > pl.col("time")).then("from_state")
    rows = rows.with_columns(time=time).filter(pl.col("start") <= pl.col("time"))
    rows = rows.with_columns(state=pl.coalesce(state, final, "to_state"))
    return rows.unique("id", keep="last", maintain_order=True)
