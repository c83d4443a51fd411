"""On partitions, times must lie on a lattice, so that the tables of sums stay small."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import polars as pl

from polars_ms.codes import CENSORED, SPLIT
from polars_ms.errors import DataError, warn
from polars_ms.limits import MAX_LATTICE, MAX_LATTICE_CELLS, lattice_steps
from polars_ms.stays.ordering import IS_LAST
from polars_ms.stays.times.rounding import Rounding, distinct_times, find_rounding, joined_times
from polars_ms.totals import Later, in_turn, later

_VARIANTS = 20  # How many floats may stand for one point, through rounding error.
_OFF_LATTICE = (
    f"The times are not on a lattice of at most {MAX_LATTICE:,} steps, such as whole days, which "
    "estimates on partitions need. Give the step to round them to, as in "
    "partitioned(..., resolution=1)."
)


@dataclass(frozen=True, eq=False)
class StudyTimes:
    times: pl.Series  # The study's distinct times. With a resolution, only the first and the last.
    waited: pl.Series
    resolution: float | None

    @classmethod
    def ask(cls, rows: pl.DataFrame, resolution: float | None) -> Later["StudyTimes"]:
        found = later(partial(_survey, rows, resolution), in_turn(joined_times, joined_times))
        return found.then(lambda pair: cls(pair[0], pair[1], resolution))

    def require_few_steps(self, tolerance: float, curves: int = 1) -> None:
        offsets = pl.concat([self.times - self.times.min(), self.waited])
        span = cast(float, (self.times - self.times.min()).max() or 0)
        span += cast(float, self.waited.max() or 0)
        if self.resolution is None:
            too_many = len(offsets) > _VARIANTS * MAX_LATTICE
            steps = None if too_many else lattice_steps(offsets, span, tolerance)
        elif (steps := round(span / self.resolution)) > MAX_LATTICE:
            raise DataError(
                f"resolution={self.resolution:g} cuts the times into {steps:,} steps, and the "
                f"limit is {MAX_LATTICE:,}. Give a larger resolution=."
            )
        if steps is None:
            raise DataError(_OFF_LATTICE)
        if steps * curves > MAX_LATTICE_CELLS:
            raise DataError(
                f"Groups times states times the lattice's {steps:,} steps come to "
                f"{steps * curves:,}, and the limit on partitions is {MAX_LATTICE_CELLS:,}. Give a "
                "larger resolution=, or ask for some of the groups at a time."
            )

    def place(
        self, rows: pl.DataFrame, origins: pl.Series, rounding: Rounding
    ) -> tuple[pl.DataFrame, pl.Series, Rounding]:
        """Checked rows, with the same value for a point of the lattice in every partition."""
        if (step := self.resolution) is None:
            return rounding.merge(rows, ("start", "stop"), self.times), origins, rounding
        slack = max(rounding.tolerance / step, 1e-9)
        placed = _rounded(rows, step, slack)
        _warn_of_coarse_step(rows, placed, step, rounding.tolerance)
        origins = origins.to_frame().select(_time(_up(pl.first(), step, slack), step)).to_series()
        largest = cast(float, self.times.abs().max() or 0) + step
        return placed, origins, Rounding(min(1e-12 * largest, step / 4), float(step).is_integer())


def _survey(rows: pl.DataFrame, resolution: float | None) -> tuple[pl.Series, pl.Series]:
    """A block that is past the limit on its own is refused without waiting for the others."""

    def distinct(columns: Sequence[str]) -> pl.Series:
        if resolution is None:
            return distinct_times(rows, columns)
        values = [pl.col(name).filter(pl.col(name).is_finite()) for name in columns]
        ends = (end.cast(pl.Float64) for value in values for end in (value.min(), value.max()))
        return pl.Series("time", rows.select(pl.concat_list(ends)).item()).drop_nulls()

    waited = distinct(["waited"]) if "waited" in rows else pl.Series("time", dtype=pl.Float64)
    own = StudyTimes(distinct(["start", "stop"]), waited.clip(0), resolution)
    given = [name for name in ("start", "stop", "waited") if name in rows]
    own.require_few_steps(0 if resolution else find_rounding(rows, given).tolerance)
    return own.times, own.waited


def _up(time: pl.Expr, step: float, slack: float) -> pl.Expr:
    return (time / step - slack).ceil()


def _time(ticks: pl.Expr, step: float) -> pl.Expr:
    """Dividing by a column gives 0.3 for three tenths, which multiplying by 0.1 does not."""
    return ticks / (ticks * 0 + 1 / step) + 0.0 if step < 1 else ticks * step + 0.0


def _rounded(rows: pl.DataFrame, step: float, slack: float) -> pl.DataFrame:
    """Entries and moves round up. So would censorings, but that would keep subjects at risk for a
    step of which only a part was seen. They go to the nearest point, unless a move is later."""
    start, stop = (_up(pl.col(name), step, slack) for name in ("start", "stop"))
    moved = pl.when((pl.col("to") != SPLIT).shift(fill_value=True)).then(start).forward_fill()
    nearest = (pl.col("stop") / step + 0.5).floor()
    end = pl.when(pl.col("to") == CENSORED).then(pl.max_horizontal(nearest, moved)).otherwise(stop)
    last = pl.when(IS_LAST).then(end).backward_fill()
    placed = {"start": pl.min_horizontal(start, last), "stop": pl.min_horizontal(stop, last)}
    if "waited" in rows:
        placed["waited"] = (pl.col("waited").cast(pl.Float64) / step).round()
        placed["waited"] = pl.when(pl.col("waited") < 0).then(-1).otherwise(placed["waited"])
    return rows.with_columns(_time(ticks, step).alias(name) for name, ticks in placed.items())


def _warn_of_coarse_step(
    rows: pl.DataFrame, placed: pl.DataFrame, step: float, tolerance: float
) -> None:
    def count() -> tuple[float, ...]:
        short = rows["stop"] - rows["start"] < 10 * step
        moved = (rows["stop"] - placed["stop"]).abs() > tolerance
        return len(rows), int(short.sum()), int(moved.sum())

    def tell(counts: tuple[float, ...]) -> None:
        stays, short, moved = counts
        if moved and 2 * short > stays:
            warn(
                f"resolution={step:g} is over a tenth of the median stay, so rounding to it blurs "
                "the waits. Give a smaller one."
            )

    later(count).then(tell)
