"""Covariates that censoring depends on, although the censoring model does not see them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.kernels.censoring.weights import CensoringModel
from polars_ms.kernels.core.arrays import Floats, Ints, number_keys, ratio, sum_by
from polars_ms.kernels.core.histories import CensoringTerms, Histories

_FALSE_ALARMS = 0.002  # Over all covariates.


class Division(NamedTuple):
    """Subjects or visits, sorted into a few kinds by one covariate."""

    name: str
    kind: Ints


def censored_apart(
    histories: Histories,
    rows: Ints,
    owner: Ints,
    divisions: Iterable[Division],
    period: tuple[float, float] = (-np.inf, np.inf),
) -> Division | None:
    """The division whose kinds differ most clearly in censoring, if any do. This is the log-rank
    test among `rows`, within states and the model's strata. Each row has its `owner`'s kind."""
    from scipy.special import chdtrc

    if not (histories.to[rows] == CENSORED).any():
        return None
    seen, expected = _censorings(histories, rows, period)
    tests = []
    for division in divisions:
        kind, size = division.kind[owner], int(division.kind.max()) + 1
        found, due = (sum_by(kind, values, size) for values in (seen, expected))
        if (df := np.count_nonzero(due) - 1) > 0:
            statistic = float(ratio((found - due) ** 2, due).sum())
            tests.append((chdtrc(df, statistic), -statistic, division))
    if not tests:
        return None
    p_value, _, clearest = min(tests, key=lambda test: test[:2])
    return clearest if p_value * len(tests) < _FALSE_ALARMS else None


def with_strata(histories: Histories, kind: Ints) -> Histories:
    """With a censoring model that also sees each row's kind."""
    terms = _terms(histories)
    keys = kind if terms.stratum is None else kind * terms.n_strata + terms.stratum
    strata, stratum = number_keys(keys.astype(np.intp))
    return replace(histories, censoring=replace(terms, stratum=stratum, n_strata=len(strata)))


def _terms(histories: Histories) -> CensoringTerms:
    n_states = int(histories.state.max()) + 1
    return histories.censoring or CensoringTerms(False, n_states, None, 1, None, None)


def _censorings(
    histories: Histories, rows: Ints, period: tuple[float, float]
) -> tuple[Floats, Floats]:
    """(rows,): those seen within the period, and those expected."""
    model = CensoringModel(replace(histories, censoring=_terms(histories)), by_state=True)
    grid, censored = model.grid, histories.to[rows] == CENSORED
    lo, hi = model.lo[rows], model.hi[rows] + censored
    within = (grid.time >= period[0]) & (grid.time < period[1] - histories.tolerance)
    seen = 1.0 * (censored & within[hi])
    hazard = ratio(sum_by(hi, seen, grid.size), grid.sum_covering(lo, hi, np.ones(len(rows))))
    cumulative = grid.accumulate(hazard)
    return seen, cumulative[hi] - cumulative[lo]
