"""From the fits of linked sets of transitions to one group's coefficients, errors and notes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from polars_ms.errors import Note
from polars_ms.estimators.cox import doubts
from polars_ms.estimators.cox.fit import GroupData
from polars_ms.estimators.regression import findings
from polars_ms.estimators.regression.table import WaldErrors
from polars_ms.kernels.core.arrays import Bools, Floats, Ints
from polars_ms.kernels.cox.fitting.linked import LinkedFit
from polars_ms.kernels.cox.fitting.thin_terms import backing
from polars_ms.kernels.regression.sandwich import Backing
from polars_ms.totals import branch


class SetResult(NamedTuple):
    places: Ints  # The numbers of the set's coefficients.
    coefficients: Floats
    status: Ints
    variance: Floats  # The model's, until a robust one replaces it.
    backing: Backing
    outlying: Bools
    flagged: Mapping[str, Bools]  # As `doubts.term_notes` takes them.
    notes: Sequence[Note]

    @classmethod
    def of(
        cls,
        data: GroupData,
        members: Sequence[int],
        places: Ints,
        fit: LinkedFit,
        notes: Sequence[Note],
    ) -> "SetResult":
        solution, flagged = fit.solution, {}
        tied = branch(partial(doubts.biased_by_ties, fit)) if data.ties == "efron" else None
        support = Backing.ample(len(places))
        if data.robust and solution.shown.any():
            support = backing(data.histories, fit, solution.inverse * solution.shown)
        if tied is not None:
            flagged["efron"] = tied.get()
        if data.ties == "grouped":
            terms = [data.layout.edges[number].terms for number in members]
            flagged["grouped"] = doubts.inflated_by_free_rates(fit)
            flagged["lacking"] = doubts.lacking_in_a_frequent_exit(fit, terms)
            flagged["finer"] = doubts.timed_more_finely(fit)
        if data.penalty != 0:
            notes = [*notes, *doubts.penalty_scale_notes(fit, counted=data.variance == "model")]
        if data.penalty == "firth":
            flagged["firth"] = doubts.set_by_penalty(fit)
        found = solution.coefficients, solution.status, solution.inverse.diagonal()
        return cls(places, *found, support, fit.linked.outlying, flagged, notes)


class Estimates(NamedTuple):
    """Each array is (coefficients,)."""

    coefficients: Floats
    status: Ints
    variance: Floats  # NaN if there are no errors.
    degrees: Floats

    @classmethod
    def of(
        cls, data: GroupData, sets: Sequence[SetResult], clusters: tuple[Bools, list[Note]]
    ) -> tuple["Estimates", list[Note]]:
        """`clusters` is from `lone_clusters`."""
        layout, (lone, cluster_notes), allowed = data.layout, clusters, data.variance == "auto"
        coefficients, variance = np.zeros((2, layout.size))
        status, support = np.zeros(layout.size, np.intp), Backing.ample(layout.size)
        outlying, flagged = np.zeros(layout.size, bool), dict[str, Bools]()
        for own in sets:
            places = own.places
            coefficients[places], status[places], variance[places] = own[1:4]
            support.floor[places], support.degrees[places] = own.backing
            outlying[places] = own.outlying
            for kind, flags in own.flagged.items():
                flagged.setdefault(kind, np.zeros(layout.size, bool))[places] = flags
        errors = WaldErrors.of(variance, support, allow_for_thin=allowed)
        notes = [note for own in sets for note in own.notes]
        notes += findings.outlier_notes(sorted({t.name for _, t, k in layout.rows if outlying[k]}))
        for kind, flags in flagged.items():
            notes += doubts.term_notes(layout, kind, flags)
        if data.variance is None or lone[0]:
            errors.variance[:] = np.nan
        if data.variance is not None:
            thin = doubts.places_of(
                layout, (errors.doubtful[k] > outlying[k] for *_, k in layout.rows)
            )
            notes += cluster_notes or findings.thin_notes(thin, allowed_for=allowed)
        return cls(coefficients, status, errors.variance, errors.degrees), notes
