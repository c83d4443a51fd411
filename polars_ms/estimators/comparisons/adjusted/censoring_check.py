"""Pseudo-values are biased where censoring depends on a covariate that its model does not see."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polars_ms.errors import Note, listed
from polars_ms.estimators.calendar.length_of_stay import Areas
from polars_ms.estimators.comparisons.adjusted.outcomes import Outcomes
from polars_ms.estimators.regression.findings import TOLERATED_BIAS
from polars_ms.estimators.regression.terms import Design
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.unmodelled_censoring import censored_apart, with_strata
from polars_ms.kernels.core.arrays import Floats, Ints


def unmodelled_censoring_notes(
    areas: Areas,
    members: Ints,
    design: Design,
    refit: Callable[[Outcomes, Weights], Floats],
    found: tuple[Floats, Floats],
) -> list[Note]:
    """Where a covariate clearly predicts censoring, see how far it moves the estimates to allow for
    that. `found` has the estimates and their errors."""
    histories, horizon, (estimates, se) = areas.sample.histories, areas.horizon, found
    owner = np.full(len(histories.weight), -1)
    owner[members] = np.arange(len(members))
    owner = owner[histories.subject]
    rows = np.flatnonzero(owner >= 0)
    period = (-np.inf if horizon.question.given is None else horizon.question.s), horizon.tau
    apart = censored_apart(histories, rows, owner[rows], design.divisions(), design.values, period)
    if apart is None:
        return []
    finer = with_strata(histories, np.where(owner >= 0, apart.kind[owner] + 1, 0))
    areas = Areas(horizon, areas.graph, replace(areas.sample, histories=finer))
    moved = refit(Outcomes.of(areas, members), areas.weighting.observed()) - estimates
    text = (
        f"Censoring depends on {listed(apart.names)}, which the censoring model does not allow "
        "for, and that biases the result. Say so, with censoring=polars_ms.Censoring(strata=...) "
        "or covariates=."
    )
    biased = ((np.abs(moved) > TOLERATED_BIAS * se) & (se > 0)).any()
    return [Note("unmodelled censoring", text, whole_test=True)] if biased else []
