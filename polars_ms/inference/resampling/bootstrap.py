"""The library's one bootstrap: units are drawn with replacement, and act as weights."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from polars_ms.errors import DataError, Note
from polars_ms.inference.tasks import Runner, checkpoint, note_resampling
from polars_ms.kernels.censoring.weights import Weighting
from polars_ms.kernels.core.arrays import Floats, Ints, even_slices, ratio, rows_of
from polars_ms.limits import MAX_RESAMPLED_CELLS

Statistic = Callable[[Floats], Floats]  # From draws (..., batch) to (estimates, batch).

_BATCH_CELLS = 2**22
_MAX_BATCH = 128
_MAX_TASKS = 48
_LONG_CELLS = 2**23
_TOLERATED_FAILURES = 0.01


class DrawSource(Protocol):
    def draw(self, resamples: slice) -> Floats:
        """The same resample numbers always give the same draws."""


@dataclass(frozen=True, eq=False)
class Sampler:
    """Multinomial weights. Units are drawn within their `pool`, if pools are given."""

    weight: Floats  # (subjects,)
    unit: Ints  # (subjects,)
    seed: int
    pool: Ints | None = None  # (units,)

    @cached_property
    def _pools(self) -> tuple[Ints, Ints, Ints]:
        """The units in order of pool, and each one's pool's start and size in that order."""
        assert self.pool is not None
        sizes = np.bincount(self.pool)
        starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        return np.argsort(self.pool, kind="stable"), starts, np.repeat(sizes, sizes)

    def draw(self, resamples: slice) -> Floats:
        n_units, batch = int(self.unit.max()) + 1, resamples.stop - resamples.start
        # Each resample has its own stretch of one stream, however the work is divided.
        stream = np.random.PCG64(self.seed).advance(resamples.start * n_units)
        uniform = np.random.Generator(stream).random((batch, n_units))
        if self.pool is None:
            drawn = (uniform * n_units).astype(np.intp)
        else:
            units, starts, sizes = self._pools
            drawn = units.take(starts + (uniform * sizes).astype(np.intp))
        drawn += np.arange(batch)[:, None] * n_units
        counts = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
        return rows_of(np.ascontiguousarray(counts.T, float), self.unit) * self.weight[:, None]


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Work is cut up by its size alone, so a result is the same for any number of workers."""

    statistic: Statistic
    source: DrawSource
    width: int  # About how many numbers one resample holds.
    runner: Runner
    batched: bool = True
    cost: int = 0

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        weighting: Weighting,
        size: tuple[int, int],
        seed: int,
        runner: Runner,
        pool: Ints | None = None,
    ) -> "Bootstrap":
        """Resample histories. `size` is the width and the cost of the statistic's own kernels."""
        histories, (width, cost) = weighting.histories, size
        sampler = Sampler(histories.weight, histories.unit, seed, pool)
        width += len(histories.first)
        return cls(statistic, sampler, width, runner, weighting.batched, cost + weighting.cost)

    def _run(self, summarise: Statistic, combine: "_Combine", n: int) -> Floats:
        note_resampling()
        if self.width * n > MAX_RESAMPLED_CELLS and self.runner.executor is None:
            raise DataError(
                f"{n:,} resamples of this study would take hours: they hold {self.width * n:.0e} "
                f"numbers, and the limit is {MAX_RESAMPLED_CELLS:.0e}. Lower n_resamples, use "
                "variance='robust', or give an executor= with the workers for it."
            )
        batch = min(max(_BATCH_CELLS // self.width, 1), _MAX_BATCH) if self.batched else 1
        small = self.batched and self.width * n <= _BATCH_CELLS // 16
        batch = n if small else min(batch, max(n // 4, 25))
        tasks = list(even_slices(n, batch * math.ceil(n / batch / _MAX_TASKS)))
        work = _Work(self.statistic, self.source, summarise, combine, batch)
        long = (self.width + self.cost // 8) * n > _LONG_CELLS
        return combine(self.runner.map(_resample, work, tasks, label="Resampling", long=long))

    def draws(self, n: int, summarise: Statistic = np.asarray) -> Floats:
        """(summaries, n): every resample's statistic, or a summary of it."""
        return self._run(summarise, _side_by_side, n)

    def errors(self, estimate: Floats, n: int) -> tuple[Floats, int]:
        """Standard errors, and the most resamples that failed for any one estimate."""
        count, total, squares = self._run(partial(_power_sums, estimate), _add_up, n)
        variance = ratio(squares - ratio(total**2, count), count - 1, np.nan)
        failed = n - count.min(initial=n, where=~np.isnan(estimate))
        return np.sqrt(np.maximum(variance, 0)), int(failed)


def failure_notes(
    failed: int, n: int, why: str = "had nobody to estimate from", remedy: str = ""
) -> list[Note]:
    """A few lost resamples move a limit by less than the resampling's own noise."""
    text = f"{failed:,} of {n:,} resamples {why}, and were left out. {remedy}".rstrip()
    return [Note("failed resamples", text)] if failed > _TOLERATED_FAILURES * n else []


_Combine = Callable[[Iterator[Floats]], Floats]


@dataclass(frozen=True, eq=False)
class _Work:
    statistic: Statistic
    source: DrawSource
    summarise: Statistic
    combine: _Combine
    batch: int


def _resample(work: _Work, resamples: slice) -> Floats:
    def summaries() -> Iterator[Floats]:
        for start in range(resamples.start, resamples.stop, work.batch):
            checkpoint()
            draws = work.source.draw(slice(start, min(start + work.batch, resamples.stop)))
            yield work.summarise(work.statistic(draws))

    return work.combine(summaries())


def _side_by_side(parts: Iterator[Floats]) -> Floats:
    return np.concatenate(list(parts), axis=1)


def _add_up(parts: Iterator[Floats]) -> Floats:
    total = next(parts).copy()
    for part in parts:
        total += part
    return total


def _power_sums(estimate: Floats, values: Floats) -> Floats:
    deviations = values - estimate[:, None]
    failed = np.isnan(deviations)
    deviations[failed] = 0
    squares = np.einsum("eb,eb->e", deviations, deviations)
    return np.stack([values.shape[1] - failed.sum(axis=1), deviations.sum(axis=1), squares])
