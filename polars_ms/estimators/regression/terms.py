"""The terms of a regression that is fitted in memory, as a matrix."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import polars as pl

from polars_ms.argument_types import Columns
from polars_ms.engine.study import matrix
from polars_ms.errors import Note
from polars_ms.estimators.regression import findings
from polars_ms.kernels.comparisons.short_follow_up import bands
from polars_ms.kernels.comparisons.unmodelled_censoring import Division
from polars_ms.kernels.core.arrays import Bools, Floats, Ints
from polars_ms.kernels.core.least_squares import conditioned
from polars_ms.kernels.regression.solver import invert
from polars_ms.kernels.regression.spread import Spread
from polars_ms.limits import require_few
from polars_ms.stays.checks import covariate_faults, list_faults, refuse
from polars_ms.stays.columns import Field
from polars_ms.stays.covariates import FROM_HISTORY, HISTORY_COVARIATES, find_covariates, in_days
from polars_ms.stays.prepare import Stays
from polars_ms.stays.terms import Term, find_terms, require_distinct

INTERCEPT = "intercept"
MAX_CELLS = 3 * 10**8  # Rows times terms. Each takes 8 bytes, a few times over.


@dataclass(frozen=True, eq=False)
class Covariates:
    """The user's columns, and those that are read from the history."""

    fields: Sequence[Field]
    from_history: Sequence[Field]

    @classmethod
    def of(cls, frame: pl.LazyFrame, columns: Columns, argument: str | None = "covariates") -> Self:
        """Without an `argument` to name in the error, there may be none."""
        if not (found := find_covariates(frame, columns)) and argument:
            raise ValueError(f"{argument} is empty. Name at least one column.")
        own = [in_days(item) for item in found if item.argument != FROM_HISTORY]
        return cls(
            own, [replace(i, argument="covariate") for i in found if i.argument == FROM_HISTORY]
        )

    def design(
        self,
        stays: Stays,
        places: Ints,
        more: Mapping[str, Field] | None = None,
        *,
        intercept: bool = True,
        every_level: bool = False,
        shown: bool = True,
    ) -> "Design":
        """Only these rows are checked and coded: a covariate may be null elsewhere. Unless the
        coefficients are `shown`, it does not matter which level is the reference."""
        history = {item.name: item for item in self.from_history}
        fields = {**(more or {}), **stays.roles.covariates, **history}
        rows = stays.rows.with_columns(**{n: HISTORY_COVARIATES[n](stays) for n in history})
        rows = rows.select("id", "row", *fields)[places]
        refuse(list_faults(rows, list(covariate_faults(fields, rows.schema))))
        found = find_terms(
            rows,
            fields,
            full_first=not intercept,
            every_level=every_level,
            all_rows=stays.rows if shown and len(rows) < len(stays.rows) else None,
        )
        terms = [term for _, term in found]
        require_distinct([INTERCEPT] * intercept + [term.name for term in terms])
        remedy = "Use fewer terms, or fit groups separately."
        require_few(len(rows) * (1 + len(terms)), MAX_CELLS, "values of terms", remedy)
        values, columns = matrix(rows, found), list(fields)
        factor = np.array([-1 if t.level is None else columns.index(n) for n, t in found], np.intp)
        for own in (np.flatnonzero(factor == k) for k in set(factor.tolist()) - {-1}):
            if len(own) == 1 and values[:, own].all():  # It has one level, and so is a constant.
                factor[own] = -1
        return Design(terms, factor, values, intercept)


@dataclass(frozen=True, eq=False)
class Basis:
    """The terms that one group can fit, after an intercept."""

    names: Sequence[str]
    columns: Floats  # (rows, fitted) Standardised.
    # (1 + all terms, fitted): to coefficients in the user's units. NaN where there is none.
    restore: Floats
    absent_notes: list[Note]
    outlier_notes: list[Note]

    def readout(self, unknown: Floats) -> Floats:
        """`restore`, with NaN for whatever moves along a `Solution`'s unknown directions."""
        moved = np.abs(self.restore @ unknown) > 1e-6 * (np.abs(self.restore) @ np.abs(unknown))
        return np.where(moved.any(axis=1, keepdims=True), np.nan, self.restore)


@dataclass(frozen=True, eq=False)
class Design:
    terms: Sequence[Term]  # The intercept is not among them.
    factor: Ints  # (terms,) Which categorical covariate each is a level of, or -1.
    values: Floats  # (rows, terms)
    intercept: bool

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    def take(self, rows: slice | Ints | Bools) -> Self:
        return replace(self, values=self.values[rows])

    def _factors(self) -> Iterator[Ints]:
        for factor in np.unique(self.factor[self.factor >= 0]):
            yield np.flatnonzero(self.factor == factor)

    def divisions(self) -> Iterator[Division]:
        """The rows' kinds by each covariate in turn: its levels, or bands of its values."""
        for own in self._factors():
            levels, name = self.values[:, own], self.terms[own[0]].covariate
            yield Division([name], np.where(levels.any(axis=1), levels.argmax(axis=1) + 1, 0))
        for term in np.flatnonzero(self.factor < 0).tolist():
            yield Division([self.terms[term].name], bands(self.values[:, term]))

    def absent(self, where: str = "") -> tuple[Bools, Bools, list[Note]]:
        """(1 + terms,): those left out for want of a level, and those that are not shown. Without
        its first level, a covariate is fitted against another, so its terms mean something else,
        and so does the baseline: the intercept, or else the covariate that has all its levels."""
        dropped = np.zeros(1 + len(self.terms), bool)
        blank, baseline, adrift = dropped.copy(), np.zeros(1, np.intp), []
        for number, own in enumerate(self._factors()):
            counts, places = np.count_nonzero(self.values[:, own], axis=0), 1 + own
            dropped[places] = blank[places] = counts == 0
            if number == 0 and not self.intercept:
                baseline = places
            elif counts.sum() == len(self.values):
                dropped[places[counts.argmax()]] = blank[places] = True
                adrift.append(self.terms[own[0]].covariate)
        blank[baseline] |= bool(adrift)
        names = np.array([INTERCEPT, *self.names], object)
        return dropped, blank, findings.absent_notes(names[1:][blank[1:]], adrift, where)

    def adrift(self, null: Bools) -> list[str]:
        """The covariates that have several terms, all of them null."""
        whole = (own for own in self._factors() if len(own) > 1 and null[own].all())
        return [self.terms[own[0]].covariate for own in whole]

    def outlier_notes(self) -> list[Note]:
        numbers = np.flatnonzero(self.factor < 0)
        if not Spread.of(self.values.T[numbers]).has_outlier.any():
            return []
        far = Spread.of(self.values.T).has_outlier  # A level may account for it.
        return findings.outlier_notes(list(compress(self.names, far)))

    def basis(self, where: str = "") -> Basis:
        """Refuses a term that is constant or collinear."""
        dropped, blank, notes = self.absent(where)
        names = np.array([INTERCEPT, *self.names], object)
        columns, original = conditioned(self.values.compress(~dropped[1:], axis=1))
        if not (kept := invert(columns.T @ columns)[1]).all():
            raise findings.aliased(names[~dropped][~kept], where)
        restore = np.zeros((len(names), columns.shape[1]))
        restore[~dropped] = original
        restore[blank] = np.nan
        return Basis(names[~dropped].tolist(), columns, restore, notes, self.outlier_notes())
