"""Pseudo-values are biased where censoring depends on a covariate that its model does not see."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from polars_ms.codes import CENSORED
from polars_ms.errors import Note, listed
from polars_ms.estimators.calendar.length_of_stay import Areas
from polars_ms.estimators.comparisons.adjusted.outcomes import Outcomes
from polars_ms.estimators.regression.findings import TOLERATED_BIAS
from polars_ms.estimators.regression.terms import Design
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.unmodelled_censoring import Division, censored_apart, with_strata
from polars_ms.kernels.core.arrays import Floats, Ints, ratio, sum_by
from polars_ms.kernels.core.histories import Histories

_UNLIKE = 0.05  # A gap between the shares of two groups that are censored before a landmark.
_SAY_SO = "Say so, with censoring=polars_ms.Censoring(strata=...) or covariates=."
_OTHER_MIX = "So those still in view then have another case mix than all who would be there"

# Each row's kind, and what to say if a censoring model that sees the kinds moves an estimate.
_Suspicion = tuple[Ints, str]


def unmodelled_censoring_notes(
    areas: Areas,
    members: Ints,
    design: Design,
    at_first: Sequence[Division],
    refit: Callable[[Outcomes, Weights], Floats],
    found: tuple[Floats, Floats],
) -> list[Note]:
    """Where a covariate clearly predicts censoring, see how far it moves the estimates to allow for
    that. `at_first` is from `first_divisions`, and `found` has the estimates and their errors."""
    histories, horizon, (estimates, se) = areas.sample.histories, areas.horizon, found
    s = -np.inf if horizon.question.given is None else horizon.question.s
    suspicions = (
        *_in_the_period(histories, members, design, (s, horizon.tau)),
        *_before_the_landmark(histories, at_first, s),
    )
    for kind, text in suspicions:
        sample = replace(areas.sample, histories=with_strata(histories, kind))
        finer = Areas(horizon, areas.graph, sample)
        moved = refit(Outcomes.of(finer, members), finer.weighting.observed()) - estimates
        if ((np.abs(moved) > TOLERATED_BIAS * se) & (se > 0)).any():
            return [Note("unmodelled censoring", text, whole_test=True)]
    return []


def _in_the_period(
    histories: Histories, members: Ints, design: Design, period: tuple[float, float]
) -> Iterator[_Suspicion]:
    owner = np.full(len(histories.weight), -1)
    owner[members] = np.arange(len(members))
    owner = owner[histories.subject]
    rows = np.flatnonzero(owner >= 0)
    apart = censored_apart(histories, rows, owner[rows], design.divisions(), design.values, period)
    if apart is not None:
        text = (
            f"Censoring depends on {listed(apart.names)}, which the censoring model does not allow "
            f"for, and that biases the result. {_SAY_SO}"
        )
        yield np.where(owner >= 0, apart.kind[owner] + 1, 0), text


def _before_the_landmark(
    histories: Histories, at_first: Sequence[Division], s: float
) -> Iterator[_Suspicion]:
    """Who is lost by then changes whom the result describes, which matters if effects vary."""
    subject, weight, end = histories.subject, histories.weight, s + histories.tolerance
    if not (lost := subject[(histories.to == CENSORED) & (histories.stop <= end)]).size:
        return
    rows = np.flatnonzero((histories.start <= end) & (weight[subject] > 0))
    period, no_terms = (-np.inf, end + histories.tolerance), np.empty((len(weight), 0))
    apart = censored_apart(histories, rows, subject[rows], at_first, no_terms, period)
    if apart is not None:
        text = f"Censoring before s={s:g} depends on {listed(apart.names)}. {_OTHER_MIX}. {_SAY_SO}"
        yield apart.kind[subject], text
    gone = sum_by(histories.subject_group[lost], weight[lost], histories.n_groups)
    if histories.censoring is None and np.ptp(ratio(gone, histories.overview.weight)) > _UNLIKE:
        text = f"Censoring before s={s:g} depends on the group. {_OTHER_MIX}. Give censoring='km'."
        yield np.zeros_like(subject), text
