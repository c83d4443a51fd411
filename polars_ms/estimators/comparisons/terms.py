"""Covariates as the terms of a model that is fitted once, and its table of coefficients."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from polars_ms.argument_types import Columns
from polars_ms.arguments import several
from polars_ms.engine.columns import ESTIMATE, FLOAT
from polars_ms.engine.study import matrix
from polars_ms.errors import DataError, Note, listed, quoted
from polars_ms.inference.intervals import critical_value, normal_p_value
from polars_ms.inference.resampling.bootstrap import failure_notes
from polars_ms.inference.results import Arrays
from polars_ms.kernels.comparisons.short_follow_up import bands
from polars_ms.kernels.comparisons.unmodelled_censoring import Division
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio
from polars_ms.kernels.core.least_squares import generalised_inverse, standardise
from polars_ms.limits import require_few
from polars_ms.stays.checks import covariate_faults, list_faults, refuse
from polars_ms.stays.columns import Field, find_fields, is_categorical
from polars_ms.stays.covariates import HISTORY_COVARIATES, code_covariates
from polars_ms.stays.prepare import Stays

INTERCEPT = "intercept"
COEFFICIENT = {**ESTIMATE, "statistic": FLOAT, "p_value": FLOAT}
_FAR = 30  # Times the median distance from the median.
TOLERATED_BIAS = 0.5  # In standard errors.
MAX_CELLS = 3 * 10**8  # Rows times terms. Each takes 8 bytes, a few times over.


@dataclass(frozen=True, eq=False)
class Covariates:
    """The user's columns, and the names of those that are read from the history."""

    fields: Sequence[Field]
    from_history: Sequence[str]

    @classmethod
    def of(cls, frame: pl.LazyFrame, covariates: Columns, argument: str = "covariates") -> Self:
        asked, known = [] if covariates is None else several(covariates), frame.collect_schema()
        special = [c for c in asked if isinstance(c, str) and c in HISTORY_COVARIATES]
        from_history = list(dict.fromkeys(name for name in special if name not in known))
        own = [c for c in asked if not (isinstance(c, str) and c in from_history)]
        fields = find_fields(frame, own, "covariate")
        if not (fields or from_history):
            raise ValueError(f"{argument} is empty. Name at least one column.")
        return cls(fields, from_history)

    def design(
        self,
        stays: Stays,
        places: Ints,
        more: Mapping[str, Field] | None = None,
        *,
        every_level: bool = False,
    ) -> "Design":
        """Only these rows are checked and coded: a covariate may be null elsewhere."""
        added = {name: HISTORY_COVARIATES[name](stays) for name in self.from_history}
        rows = stays.rows.with_columns(**added)
        fields = {**(more or {}), **stays.roles.covariates}
        fields |= {n: Field(e, n, rows[n].dtype, "covariate") for n, e in added.items()}
        rows = rows.select("id", "row", *fields)[places]
        refuse(list_faults(rows, list(covariate_faults(fields, rows.schema))))
        coded = code_covariates(rows, fields, every_level=every_level)
        names = [INTERCEPT, *(name for name, _ in coded)]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DataError(f"Two terms are named {quoted(repeated[0])}. Rename one with .alias().")
        remedy = "Use fewer terms, or fit groups separately."
        require_few(len(rows) * len(names), MAX_CELLS, "values of terms", remedy)
        factors = [n for n, f in fields.items() if is_categorical(f.dtype)]
        factors = [name for name in factors if rows[name].n_unique() > 1]
        roots = [values.meta.root_names()[0] for _, values in coded]
        sources = np.array([factors.index(root) if root in factors else -1 for root in roots])
        return Design(names[1:], sources, matrix(rows, coded))


@dataclass(frozen=True, eq=False)
class Model:
    """The terms that one group can fit."""

    names: Sequence[str]  # The intercept comes first.
    columns: Floats  # (rows, fitted) Standardised.
    # (1 + all terms, fitted): to coefficients in the user's units. NaN where there is none.
    restore: Floats
    blank: Sequence[str]

    def named(self, which: Bools) -> str:
        return listed([name for name, chosen in zip(self.names, which, strict=True) if chosen])

    def blank_notes(self, where: str = "") -> list[Note]:
        text = (
            f"A level of a covariate does not occur{where}, so {listed(self.blank)} cannot be "
            "estimated, and is null. Pool rare levels."
        )
        return [Note(f"absent level{where}", text)] if self.blank else []

    def outlier_notes(self, group: int = 0) -> list[Note]:
        """Where one value outweighs all others, a fit extrapolates and its errors fail."""
        squares = self.columns * self.columns  # A typical one is 1.
        far = squares.max(axis=0) > np.maximum(squares.sum(axis=0) / 2, _FAR**2)
        text = (
            f"One value of {self.named(far)} lies so far from the others that it decides the fit. "
            "If it is a slip, or a code for a missing value, correct it. Otherwise take logarithms."
        )
        return [Note("outlier", text, group)] if far.any() else []

    def shown(self, coefficients: Floats, runaway: Bools) -> Floats:
        """From (fitted, ...) to (1 + all terms, ...). What rests on a runaway term is NaN."""
        restore = np.where(
            (self.restore[:, runaway] != 0).any(axis=1)[:, None], np.nan, self.restore
        )
        return np.asarray(restore @ coefficients)


@dataclass(frozen=True, eq=False)
class Design:
    names: Sequence[str]
    factor: Ints  # (terms,) The categorical covariate that each is a level of, or -1.
    values: Floats  # (rows, terms)

    def take(self, rows: slice | Ints | Bools) -> Self:
        return replace(self, values=self.values[rows])

    def divisions(self) -> Iterator[Division]:
        """The rows' kinds by each covariate in turn: its levels, or bands of its values."""
        for factor in np.unique(self.factor[self.factor >= 0]):
            levels = self.values[:, self.factor == factor]
            name = self.names[int(np.argmax(self.factor == factor))].partition("[")[0]
            yield Division([name], np.where(levels.any(axis=1), levels.argmax(axis=1) + 1, 0))
        for term in np.flatnonzero(self.factor < 0).tolist():
            yield Division([self.names[term]], bands(self.values[:, term]))

    def _absent(self) -> tuple[Bools, Bools]:
        """(1 + terms,): those left out for want of a level, and those that are not shown. Without
        its first level, a covariate is fitted against another, so its terms mean something else."""
        dropped = np.zeros(len(self.names), bool)
        blank, baseline = dropped.copy(), False
        for factor in np.unique(self.factor[self.factor >= 0]):
            own = np.flatnonzero(self.factor == factor)
            counts = np.count_nonzero(self.values[:, own], axis=0)
            dropped[own] = blank[own] = counts == 0
            if counts.sum() == len(self.values):
                dropped[own[counts.argmax()]] = blank[own] = baseline = True
        return np.append(False, dropped), np.append(baseline, blank)

    def model(self, where: str = "") -> Model:
        """Refuses a term that is constant or collinear."""
        dropped, blank = self._absent()
        names = np.array([INTERCEPT, *self.names], object)
        values, centres, scales = standardise(self.values.compress(~dropped[1:], axis=1))
        columns = np.column_stack([np.ones(len(values)), values])
        if not (kept := independent(columns.T @ columns)).all():
            raise DataError(
                f"The term {listed(names[~dropped][~kept])} is constant{where}, or collinear with "
                "the terms before it. Leave it out, or if it is a level, pool it with another."
            )
        restore = np.zeros((len(names), columns.shape[1]))
        restore[~dropped] = np.diag(np.append(1, 1 / scales))
        restore[0, 1:] = -centres / scales
        restore[blank] = np.nan
        return Model(names[~dropped].tolist(), columns, restore, names[1:][blank[1:]].tolist())


def independent(gram: Floats) -> Bools:
    """(terms,): those that are no combination of the terms before them."""
    sizes = np.sqrt(gram.diagonal().clip(min=0))
    return np.asarray(generalised_inverse(ratio(gram, np.outer(sizes, sizes))[None], 0.0)[1][0])


def sorted_places(names: Sequence[str]) -> list[int]:
    """Each name's place in sorted order, which is that of a result's rows."""
    return [sorted(names).index(name) for name in names]


def coefficient_columns(estimate: Floats, se: Floats, level: float, *, ratios: bool) -> Arrays:
    """Wald's limits and tests. Ratios are exponentiated, and keep their logarithm's error."""
    se = np.where(np.isnan(estimate), np.nan, se)
    z, margin = ratio(estimate, se, np.nan), critical_value(level) * np.where(se > 0, se, np.nan)
    values = [estimate, estimate - margin, estimate + margin]
    with np.errstate(over="ignore"):
        estimate, lower, upper = np.exp(values) if ratios else values
    p_value = np.array([np.nan if np.isnan(value) else normal_p_value(value) for value in z])
    return dict(zip(COEFFICIENT, (estimate, se, lower, upper, z, p_value), strict=True))


def unfitted_notes(failed: int, n: int) -> list[Note]:
    remedy = "Pool rare levels, or use the robust errors."
    return failure_notes(failed, n, "could not be fitted", remedy)
