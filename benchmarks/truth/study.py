"""One draw of a design, the options that a careful user would give it, and what a call reads."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import polars as pl
from scipy.special import ndtri

from polars_ms import Censoring

from . import generator

TRUTH_SUBJECTS = 500_000


@lru_cache(1)
def _whole(world):
    whole = generator.whole_histories(world, TRUTH_SUBJECTS, np.random.default_rng(0))
    whole = whole.with_columns(pl.col(pl.String).cast(pl.Categorical), pl.col("id").set_sorted())
    return whole.drop("unit", "noise", "frailty").rechunk()


@lru_cache(3)
def _part(world, where):
    return _whole(world).filter(**dict(where)) if where else _whole(world)


@cache
def _count(world, count, arguments, where):
    return count(_part(world, where), *arguments).cast({pl.Categorical: pl.String})


class Study:
    def __init__(self, design, n, seed, drawn_from=None):
        """To measure power, the data are `drawn_from` another design than that of the truth."""
        self.design, self.n, self._seed = design, n, seed
        self._drawn_from = drawn_from or design
        self.units = {"weights": "w"} if design.weighted else {}
        self.units |= {"cluster": "unit"} if design.units else {}
        strata = {design.censoring, "arm" if design.end[0] != design.end[1] else None}
        strata = sorted(strata & {"arm", "x"})
        model = Censoring(strata=strata) if strata else design.censoring
        self.calendar = self.units | ({"censoring": model} if model else {})
        self.waited = {"waited": "start" if design.origin else "waited"}
        self.waited = self.waited if design.enters_late else {}
        self.waiting = self.calendar | self.waited
        # A test fits its censoring model within each group.
        within = {"state": "state", "x": Censoring(strata="x")}.get(design.censoring)
        self.compared = self.units | ({"censoring": within} if within else {})
        self.compared |= {"strata": "x"} if design.confounded else {}
        self.times, self.waits = (design.origin + 3, design.origin + 10), (2, 5)
        self.s, self.tau = design.origin + 2, design.origin + 10
        self.resamples = 199 if n < 10_000 else 39  # A large draw needs only a rough error.
        if design.icu_pace > 1:
            self.waits = tuple(wait / design.icu_pace for wait in self.waits)

    def rng(self, stream=0):
        return np.random.default_rng([1, stream, *self._seed])

    @cached_property
    def stays(self):
        return generator.stays(self._drawn_from, self.n, self.rng())

    @cached_property
    def inspections(self):
        return generator.inspections(self._drawn_from, self.n, self.rng())

    def true(self, count, *arguments, **where):
        """A function of counting.py, on a very large draw, among the subjects `where`."""
        return _count(self.design.world, count, arguments, tuple(where.items()))


@dataclass(frozen=True)
class Reading:
    """Estimates beside their truths. A miss within the `slack` is no fault at any sample size."""

    table: pl.DataFrame  # label, estimate, se, lower, upper, truth and slack
    is_test: bool = False
    jointly: bool = False  # The limits are a band, which must cover at all times together.


def _beside(result, truth):
    """A row of the truth that the result lacks is null."""
    if not isinstance(truth, pl.DataFrame):
        truth = result.select(pl.col(pl.String)).with_columns(truth=float(truth))
    keys = truth.drop("truth").columns
    table = truth.join(result, keys, "left") if keys else result.with_columns(truth["truth"])
    label = pl.concat_str(*keys or [pl.lit("")], separator=" ")
    columns = pl.col("estimate", "se", "lower", "upper", "truth").cast(pl.Float64)
    return table.select(label.alias("label"), columns).sort("label")


def chances(result, truth, *, jointly=False):
    return Reading(_beside(result, truth).with_columns(slack=0.01), jointly=jointly)


def lengths(result, truth):
    return Reading(_beside(result, truth).with_columns(slack=0.03 * pl.col("truth").abs()))


def ratios(result, truth):
    logs = pl.col("estimate", "lower", "upper", "truth").log()
    return Reading(_beside(result, truth).with_columns(logs, slack=np.log(1.03)))


def true_nulls(result):
    """A p-value as the normal score that has it, so that covering 0 is not rejecting."""
    z = pl.Series(-ndtri(result["p_value"].to_numpy().clip(1e-300, 1) / 2), nan_to_null=True)
    reach = ndtri(0.975) - 1e-9
    scores = result.with_columns(estimate=z, se=1.0, lower=z - reach, upper=z + reach)
    return Reading(_beside(scores, 0).with_columns(slack=0.0), is_test=True)


def with_error(result, column, se):
    """For a result that has no error of its own."""
    result = result.with_columns(estimate=column, se=se)
    return result.with_columns(
        lower=pl.col("estimate") - 1.96 * pl.col("se"),
        upper=pl.col("estimate") + 1.96 * pl.col("se"),
    )


def weighted_means(rows, column, by):
    """The mean of a column in each group, with its error over independent units."""
    share = pl.col("w") / pl.sum("w").over(by)
    mean = (pl.col(column) * share).sum().over(by)
    rows = rows.with_columns(mean=mean, pull=(pl.col(column) - mean) * share)
    units = rows.group_by(by, "unit").agg(pl.first("mean"), pl.sum("pull"))
    means = units.group_by(by).agg(pl.first("mean"), pl.col("pull").pow(2).sum().sqrt())
    return with_error(means, "mean", "pull")
