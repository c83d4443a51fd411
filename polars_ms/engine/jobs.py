"""Running a job for each group, and joining what they return into one table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polars_ms.engine.workers import SERIAL, Workers
from polars_ms.errors import DataError, Note, counted, quoted, warn
from polars_ms.inference.results import Arrays, Result
from polars_ms.inference.tasks import Runner, watch_resampling
from polars_ms.limits import MAX_GROUP_RESAMPLES, MAX_SEPARATE_GROUPS, require_few
from polars_ms.options import Options
from polars_ms.stays.columns import Field
from polars_ms.totals import each

# A larger job spreads its own resamples over the workers. Smaller ones take a worker each.
_LARGE_JOB = 20_000
_FEW_JOBS = 4
# Smaller jobs spend their time in Python, so threads would only wait for each other.
_THREADED_JOB = 4000


@dataclass(frozen=True, eq=False)
class Job:
    """Work on consecutive groups, the first of which is `group`. It holds no Polars objects."""

    work: Callable[[Runner], Result]
    group: int
    rows: int


@dataclass(frozen=True, eq=False)
class Groups:
    """The keys of each group, under their working names."""

    keys: pl.DataFrame
    fields: Mapping[str, Field]

    def describe(self, group: int) -> str:
        parts = (f"{f.name}={quoted(self.keys[name][group])}" for name, f in self.fields.items())
        return ", ".join(parts)

    def warn(self, notes: Sequence[Note]) -> None:
        """One warning for each kind of note, however many groups have it."""
        for kind in dict.fromkeys(note.kind for note in notes):
            alike = [note for note in notes if note.kind == kind]
            others, named = len({note.group for note in alike}) - 1, self
            if alike[0].whole_test:
                by = {name: item for name, item in self.fields.items() if item.argument == "by"}
                named = replace(self, fields=by)
            where = f" This is for {named.describe(alike[0].group)}" if named.fields else ""
            more = f", and likewise for {counted(others, 'other group')}" if others else ""
            warn(f"{alike[0].text}{where}{more}{'.' if where else ''}")

    def run(
        self, jobs: Sequence[Job], options: Options, *, resamples: bool, notes: Sequence[Note] = ()
    ) -> list[Arrays]:
        """Run the jobs, issue their notes after those given, and return their rows."""
        runner = Workers(options.executor, options.progress)
        alone = [
            job
            for job in jobs
            if (resamples and (job.rows > _LARGE_JOB or len(jobs) < _FEW_JOBS))
            or (len(jobs) == 1 and options.executor is None)
        ]
        shared = [job for job in jobs if job not in alone]
        long = sum(job.rows for job in shared) > max(_LARGE_JOB, _THREADED_JOB * len(shared))
        outcomes = each(partial(_run, runner), alone)
        if shared:
            outcomes += runner.map(_run, None, shared, label="Groups", long=long)
        parts, notes = [], list(notes)
        for job, outcome in sorted(
            zip(alone + shared, outcomes, strict=True), key=lambda p: p[0].group
        ):
            if isinstance(outcome, DataError):
                where = f" This is for {self.describe(job.group)}." if self.fields else ""
                raise DataError(f"{outcome}{where}")
            notes += [replace(note, group=note.group + job.group) for note in outcome.notes]
            parts += [part | {"group": part["group"] + job.group} for part in outcome.parts]
        self.warn(notes)
        idle = not any(isinstance(own, Result) and own.resampled for own in outcomes)
        if options.inference.n_resamples is not None and jobs and idle:
            warn(
                "n_resamples= has no effect, as this call resamples nothing. Leave it out, or ask "
                "for resampling, as with variance='bootstrap'."
            )
        return parts

    def table(self, parts: Sequence[Arrays], labels: pl.DataFrame) -> pl.DataFrame:
        """Join the parts into one frame, sorted by group and then by the rows of `labels`."""
        if not parts:
            return pl.DataFrame()
        sizes = [max((len(v) for v in part.values() if v.ndim), default=1) for part in parts]
        table = pl.DataFrame(
            _joined(name, parts, sizes) for name in {name for part in parts for name in part}
        )
        order = table["label"]
        if len(self.keys) > 1:
            order += table["group"].cast(pl.Int64) * len(labels)
        if not order.is_sorted():
            table = table[np.argsort(order.to_numpy(), kind="stable")]
        keys = [self.keys[name].gather(table["group"]) for name in self.fields]
        return table.drop("group", "label").with_columns(*keys, *labels[table["label"]])


def _joined(name: str, parts: Sequence[Arrays], sizes: Sequence[int]) -> pl.Series:
    """A part may give one value for all its rows, or none. It gives them up, to free memory."""
    values = [np.broadcast_to(b.pop(name, np.nan), n) for b, n in zip(parts, sizes, strict=True)]
    dtype = np.uint32 if name in ("group", "label") else None
    return pl.Series(name, np.concatenate(values, dtype=dtype, casting="unsafe"), nan_to_null=True)


def _run(runner: Runner | None, job: Job) -> Result | DataError:
    try:
        with watch_resampling() as resampled:
            result = job.work(runner or SERIAL)
        return replace(result, resampled=bool(resampled))
    except DataError as error:
        return error


def require_few_jobs(n_groups: int, options: Options) -> None:
    """For groups that must be analysed one by one. An executor may have the workers for more."""
    cheap = options.inference.variance is None or options.executor is not None
    require_few(
        n_groups,
        MAX_SEPARATE_GROUPS * (10 if cheap else 1),
        "groups to analyse one by one",
        "Check that by= holds groups rather than ids, or pool small groups. Curves take more "
        "groups with variance=None, or with variance='robust' and times=.",
    )
    if options.executor is None:
        resamples = n_groups * (options.inference.n_resamples or 0)
        require_few(resamples, MAX_GROUP_RESAMPLES, "resamples in all groups", "Lower n_resamples.")
