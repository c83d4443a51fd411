"""Who is compared, and the row of each one on which covariates are read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import CensoringOption, States
from polars_ms.engine.jobs import Groups
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, counted, listed, warn
from polars_ms.estimators.calendar.process import Question, find_spells
from polars_ms.estimators.regression.terms import Covariates
from polars_ms.inference.influence import require_affordable
from polars_ms.kernels.censoring.weights import CensoringModel, CensoringWeights
from polars_ms.kernels.comparisons.landmark import Landmark
from polars_ms.kernels.core.arrays import Floats, Ints, ratio
from polars_ms.kernels.sample import weighting_for
from polars_ms.stays.at_risk.spells import count_earlier, is_any
from polars_ms.stays.columns import Field
from polars_ms.stays.ordering import from_first_row
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import state_names


def _places(stays: Stays, marks: pl.Expr) -> Ints:
    return np.flatnonzero(stays.rows.select(marks).to_series().to_numpy())


@dataclass(frozen=True)
class StartingPoint:
    """When groups are made alike: at the start, at first entry to `states`, or at a landmark."""

    states: tuple[str, ...] | None
    landmark: Question

    @classmethod
    def of(cls, state: States | None, given: States | None, s: float) -> Self:
        if state is not None and given is not None:
            raise ValueError(
                "Give state= for those who enter a state, or given= with s= for those who are in "
                "it at that time, but not both."
            )
        if given is None and arguments.number(s, "s") != 0:
            raise ValueError("s is the time at which given holds. Add given=, or leave out s.")
        return cls(state_names(state, "state"), Question.of(None, given, s, "landmark"))

    def censoring(self, asked: CensoringOption | Literal["auto"]) -> CensoringOption:
        """By default, the model that the curves of those subjects have by default."""
        if isinstance(asked, str) and asked == "auto":
            return None if self.states is None else "state"
        return asked

    @property
    def at_start(self) -> bool:
        return self.states is None and self.landmark.given is None

    def inverse_chances(self, study: Study, places: Ints) -> Floats:
        """For these rows, 1 / K at the baseline. Those seen there stand for the censored too."""
        found, modelled = np.ones(len(places)), study.options.censoring and not self.at_start
        for groups in study.packs(together=True) if modelled else ():
            first, last = study.bounds[[groups.start, groups.stop]]
            own = slice(*np.searchsorted(places, [first, last]))
            rows, model = places[own] - first, weighting_for(study.histories(groups))
            require_affordable(model, 0, 1)
            weights = model.observed()
            assert isinstance(model, CensoringModel)
            assert isinstance(weights, CensoringWeights)
            if self.states is not None:
                found[own] = weights.inverse(weights.log_entry[rows, 0])
            elif len(rows):
                weighted = Landmark(model, rows, self.landmark.s).weights(weights)
                found[own] = ratio(weighted, weights.sampling(rows), 1.0)[:, 0]
        return found

    def places(self, study: Study) -> Ints:
        stays = study.stays
        if self.landmark.given is not None:
            return find_spells(study, self.landmark)[1].astype(np.intp)
        if self.states is None:
            return _places(stays, pl.col("first"))
        inside = is_any("state", stays.graph.transient_codes(self.states))
        return _places(stays, inside & (count_earlier(inside) == 0))


def rows_at(stays: Stays, s: float) -> Ints:
    """Each subject's row at `s`: the first for those who start then, the last for those gone."""
    begun = pl.col("start") <= s + stays.rounding.tolerance
    under_way = from_first_row(pl.col("start")) < s - stays.rounding.tolerance
    reached = pl.col("first") | (begun & under_way)
    return _places(stays, reached & (pl.col("first") | ~reached).shift(-1, fill_value=True))


def without_late_entrants(stays: Stays, question: Question) -> Stays:
    """Their pseudo-values would be biased. Follow-up that opens after `s` counts from then."""
    origins = stays.groups.with_columns(origin=stays.origins)
    by, tolerance = list(stays.roles.by), stays.rounding.tolerance
    first = pl.min("origin").over(by) if by else pl.min("origin")
    opening = pl.lit(origins.with_columns(first)["origin"]).gather("group") + tolerance
    counts = pl.col("first") & (
        pl.lit(True) if stays.roles.weights is None else pl.col("weight") > 0
    )
    entry = stays.rows.filter(counts & (pl.col("start") > opening)).select("id", "start")
    if entry.is_empty():
        return stays
    late = entry.filter(pl.col("start") > question.s + tolerance)["id"]
    if len(late):
        warn(
            f"{counted(len(late), 'subject')} (id {listed(late.head(5))}) came into view after "
            f"s={question.s:g} and after the others, and were left out, since their pseudo-values "
            "are biased. To keep more of them, give given= with a later s=."
        )
    if question.given is None and len(late) < len(entry):
        warn(
            f"Subjects came into view at different times before s={question.s:g}, which biases "
            "their pseudo-values. Give given=, to start from those who are in view at s."
        )
    kept = from_first_row(
        (pl.col("start") <= opening) | (pl.col("start") <= question.s + tolerance)
    )
    return replace(stays, rows=stays.rows.filter(kept))


class Cohort:
    """The subjects at `places`, in order of group. Those of weight 0 are in no fit, and nor is a
    covariate's first level, but a cohort `to_describe` has both. `shown` is for its `Design`."""

    def __init__(
        self,
        study: Study,
        places: Ints,
        covariates: Covariates,
        more: Mapping[str, Field] | None = None,
        *,
        to_describe: bool = False,
        shown: bool = False,
    ) -> None:
        rows = study.stays.rows
        weight = rows["weight"].to_numpy()[places] if "weight" in rows else np.ones(len(places))
        kept = (weight > 0) | to_describe
        if not kept.any():
            raise DataError("There is no subject to compare. Check the weights and the state.")
        self._study, self.places = study, places[kept]
        self.weight: Floats = weight[kept]
        self.cell: Ints = rows["group"].to_numpy()[self.places].astype(np.intp)
        self._subjects = np.cumsum(rows["first"].to_numpy())
        self.subject: Ints = self._subjects[self.places] - 1
        self.design = covariates.design(
            study.stays, self.places, more, every_level=to_describe, shown=shown
        )

    def span(self, groups: slice) -> slice:
        return slice(*np.searchsorted(self.cell, [groups.start, groups.stop]))

    def members(self, groups: slice) -> Ints:
        """Their numbers among the subjects of these groups."""
        row = int(self._study.bounds[groups.start])
        return self.subject[self.span(groups)] - (self._subjects[row - 1] if row else 0)

    def ids(self, which: Ints) -> pl.Series:
        return self._study.stays.rows["id"].gather(self.places[which])


@contextmanager
def naming(groups: Groups, group: int) -> Iterator[None]:
    """Add the `by` group to an error."""
    try:
        yield
    except DataError as error:
        where = f" This is for {groups.describe(group)}." if groups.fields else ""
        raise DataError(f"{error}{where}") from None
