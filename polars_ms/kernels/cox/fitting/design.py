"""The terms of the spells in one state, centred on their means in all blocks."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from polars_ms.kernels.core.arrays import CACHED_CELLS, Floats, Ints, even_slices
from polars_ms.kernels.core.histories import Histories, Spells
from polars_ms.kernels.regression.spread import Spread
from polars_ms.totals import total

# Risks this far apart can still be multiplied and divided.
_MAX_LOG_RISK = 300.0


def bounded_risk(logs: Floats) -> Floats:
    """In place. Nothing changes for one who is far above or below everyone else at risk."""
    return np.exp(logs.clip(-_MAX_LOG_RISK, _MAX_LOG_RISK, out=logs), out=logs)


@dataclass(frozen=True, eq=False)
class SpellTerms:
    spells: Spells
    subject: Ints  # (spells,) In order.
    weight: Floats | None  # (spells,) Sampling weights, unless all are 1.
    terms: Floats  # (terms, spells)
    spread: Spread  # Of the terms as they were given.

    @classmethod
    def of(cls, histories: Histories, spells: Spells, values: Floats) -> "SpellTerms":
        """`values` is (terms, spells). It is centred in place, which saves a copy of the data."""
        subject = histories.subject.take(spells.row)
        weight = None if (histories.weight == 1).all() else histories.weight.take(subject)
        spread = total(partial(Spread.of, values, weight), Spread.joined)
        least, most = spread.ends  # A constant term becomes exactly 0.
        spread = spread._replace(mean=np.where(least == most, most, spread.mean))
        values -= spread.mean[:, None]
        return cls(spells, subject, weight, values, spread)

    def keeping(self, terms: Ints) -> "SpellTerms":
        if np.array_equal(terms, np.arange(len(self.terms))):
            return self
        kept = self.terms[terms], self.spread.take(terms)
        return SpellTerms(self.spells, self.subject, self.weight, *kept)

    @cached_property
    def columns(self) -> Floats:
        """(spells, 1 + terms): ones, then the terms."""
        columns = np.ones((self.terms.shape[1], len(self.terms) + 1))
        for part in even_slices(len(columns), CACHED_CELLS // columns.shape[1]):
            for term, values in enumerate(self.terms[:, part], 1):
                columns[part, term] = values
        return columns

    @cached_property
    def runs(self) -> tuple[Ints, Ints, Ints]:
        """The distinct subjects, the bounds of their spells, and each spell's place among them."""
        opens = np.diff(self.subject, prepend=-1) > 0
        firsts = np.flatnonzero(opens)
        bounds = np.append(firsts, len(opens)).astype(np.int32)
        return self.subject.take(firsts), bounds, np.cumsum(opens, dtype=np.int32) - 1

    def is_extreme(self, coefficients: Floats) -> bool:
        """Whether some risk might be out of range."""
        return bool(np.abs(coefficients) @ self.spread.span > _MAX_LOG_RISK / 3)

    def relative_risk(self, coefficients: Floats, origin: Floats | None) -> Floats:
        """Against the means. Extreme coefficients need an `origin` where the exits are."""
        if not coefficients.any():
            return np.ones(len(self.subject))
        logs: Floats = np.einsum("t,ts->s", coefficients, self.terms)
        return (
            np.exp(logs, out=logs) if origin is None else bounded_risk(logs - origin @ coefficients)
        )
