"""Covariates that censoring depends on, although the censoring model does not see them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.kernels.censoring.weights import CensoringModel
from polars_ms.kernels.comparisons.short_follow_up import bands
from polars_ms.kernels.core.arrays import Floats, Ints, number_keys, ratio, split_by, sum_by
from polars_ms.kernels.core.histories import CensoringTerms, Histories
from polars_ms.kernels.core.least_squares import standardise

_FALSE_ALARMS = 0.002  # Over all covariates.
_DAMPING = 3  # Censorings added to each variance, since a rare level's count is far from normal.


class Division(NamedTuple):
    """Subjects or visits, sorted into a few kinds by some covariates."""

    names: Sequence[str]
    kind: Ints


def censored_apart(
    histories: Histories,
    rows: Ints,
    owner: Ints,
    divisions: Iterable[Division],
    terms: Floats,
    period: tuple[float, float] = (-np.inf, np.inf),
) -> Division | None:
    """The division whose kinds differ most clearly in censoring, if any do. This is the log-rank
    test among `rows`, within groups, states and the model's strata. Each row has its `owner`'s
    kind and `terms`. Covariates may each do little, so their best sum is tried too."""
    from scipy.special import chdtrc

    if not (histories.to[rows] == CENSORED).any():
        return None
    seen, due = (sum_by(owner, x, len(terms)) for x in _censorings(histories, rows, period))
    group = np.zeros(len(terms), np.intp)
    group[owner] = histories.group[rows]
    tests = [(*_log_rank(group, item.kind, seen, due), item) for item in divisions]
    if len(tests) > 1:
        statistic, df, score = _best_sum(group, terms, seen, due)
        names = [name for *_, item in tests for name in item.names]
        tests.append((statistic, df, Division(names, bands(score))))
    if not (found := [(chdtrc(df, x), df - x, item) for x, df, item in tests if df > 0]):
        return None
    p_value, _, clearest = min(found, key=lambda test: test[:2])
    return clearest if p_value * len(found) < _FALSE_ALARMS else None


def _log_rank(group: Ints, kind: Ints, seen: Floats, due: Floats) -> tuple[float, int]:
    """The statistic, and its degrees of freedom."""
    shape = int(group.max()) + 1, int(kind.max()) + 1
    cell = group * shape[1] + kind
    seen, due = (sum_by(cell, x, shape[0] * shape[1]).reshape(shape) for x in (seen, due))
    df = np.count_nonzero(due) - np.count_nonzero(due.any(axis=1))
    return float(((seen - due) ** 2 / (due + _DAMPING)).sum()), int(df)


def _best_sum(group: Ints, terms: Floats, seen: Floats, due: Floats) -> tuple[float, int, Floats]:
    """The score test of a log-linear rate in each group, and each owner's fitted log rate."""
    statistic, df, score = 0.0, 0, np.zeros(len(group))
    for own in split_by(group, int(group.max()) + 1):
        if (expected := due[own].sum()) > 0:
            values = standardise(terms[own])[0]
            values -= due[own] @ values / expected
            information, excess = (values.T * due[own]) @ values, (seen - due)[own] @ values
            slopes = np.linalg.lstsq(information + _DAMPING * np.eye(len(excess)), excess)[0]
            statistic += float(excess @ slopes)
            df += int(np.count_nonzero(information.diagonal() > 1e-9))
            score[own] = values @ slopes
    return statistic, df, score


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
