"""What one job reads, ready to send to a worker."""

from dataclasses import dataclass, replace

from polars_ms.kernels.censoring.aalen import AalenModel
from polars_ms.kernels.censoring.kaplan_meier import KaplanMeierModel
from polars_ms.kernels.censoring.weights import Weighting
from polars_ms.kernels.core.histories import Beginnings, Histories, Spells, Tally
from polars_ms.totals import Later


@dataclass(frozen=True, eq=False)
class Sample:
    """The histories of one or more groups, and the spells of them that an estimator reads."""

    histories: Histories
    spells: Spells
    counted: Later[Tally]
    begun: Later[Beginnings] | None = None  # If this censoring model's weights can cancel.

    def without_censoring_model(self) -> "Sample":
        return replace(self, histories=replace(self.histories, censoring=None))

    @property
    def tally(self) -> Tally:
        return self.counted.get()


def weighting_for(histories: Histories) -> Weighting:
    if (censoring := histories.censoring) is None:
        return Weighting(histories)
    if censoring.covariates is None:
        return KaplanMeierModel(histories, censoring.by_state)
    return AalenModel(histories, censoring.covariates, censoring.by_state)
