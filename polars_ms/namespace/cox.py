"""Cox models by transition."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias, Unpack

from polars_ms.argument_types import Column, Columns, State, States
from polars_ms.namespace.base import Frame, Namespace
from polars_ms.namespace.cox_model import CoxModel, collected
from polars_ms.namespace.parameters import public
from polars_ms.options import CensoringOptions, Option, WorkOptions

if TYPE_CHECKING:
    from polars_ms.estimators.cox.fitted import Fitted
    from polars_ms.estimators.cox.formula import Formula

Move: TypeAlias = tuple[State, State]
Covariates: TypeAlias = Columns | Mapping[Move, Columns]


class CoxOptions(WorkOptions, CensoringOptions, total=False):
    clock: Annotated[
        Literal["calendar", "waiting"],
        Option(
            "calendar",
            'What the baselines follow: "calendar" for the time since the study\'s origin, or '
            '"waiting" for the time since the state was entered.',
        ),
    ]
    shared: Annotated[
        Mapping[str, Sequence[Move] | Sequence[Sequence[Move]]] | None,
        Option(
            None,
            "Maps a covariate to the (from, to) pairs that share its coefficient, or to several "
            "lists of them.",
        ),
    ]
    strata: Annotated[
        Columns | None,
        Option(
            None,
            "Columns or expressions. Each stratum has its own baselines, and the same ratios. "
            "Nulls form a stratum.",
        ),
    ]
    ties: Annotated[
        Literal["efron", "breslow", "grouped"],
        Option(
            "efron",
            '"efron", "breslow", or "grouped": the exact likelihood for times that are rounded up '
            "to whole days, which is the one to use where many leave in a day.",
        ),
    ]
    penalty: Annotated[
        float | Literal["firth"],
        Option(
            0,
            '"firth" gives finite ratios where a level has no events. A number is a ridge: half of '
            "it, times the sum of the squared coefficients of standardised terms, is taken off the "
            "log likelihood.",
        ),
    ]
    waited: Annotated[
        Column | float | None,
        Option(
            None,
            "On the waiting clock, a column, expression or number: the time already spent in the "
            'first state when follow-up began. "start" gives the age scale.',
        ),
    ]
    visit: Annotated[
        int | Literal["all"],
        Option("all", "On the waiting clock, k keeps each subject's k-th visit to each state."),
    ]
    after: Annotated[
        States | None,
        Option(None, "On the waiting clock, keep the visits that come after one to these states."),
    ]
    entered_by: Annotated[
        float | None,
        Option(None, "On the waiting clock, keep the visits that begin at or before this time."),
    ]
    exact: Annotated[
        bool,
        Option(
            False, "With `censoring`, turn off the fast path for many waits in continuous time."
        ),
    ]
    variance: Annotated[
        Literal["auto", "robust", "model"] | None,
        Option(
            "auto",
            '"robust" is R\'s sandwich: valid with repeat visits, weights, clusters and censoring '
            'weights. "auto" also allows for rare levels and small strata, where that is too '
            'small. "model" is the inverse of the information. None leaves the errors null.',
        ),
    ]
    confidence_level: Annotated[float, Option(0.95, "For intervals.")]


class Cox(Namespace[Frame]):
    @public()
    def hazard_ratios(self, covariates: Covariates, **shared: Unpack[CoxOptions]) -> Frame:
        """Hazard ratios for each transition, from Cox models with a baseline for each.

        `estimate` is the ratio, `se` the error of its logarithm, and `statistic` a z value. A term
        is null, with a warning, in a transition that has too few events to estimate it.

        Parameters
        ----------
        covariates
            Columns or expressions, with a coefficient in every transition, or a mapping from
            (from, to) pairs to their own. Text, Categorical, Enum and Boolean ones are coded
            against their first level. "entry_time" and "previous_state" are read from the history.
            For one that changes, split the row where it does.

        Examples
        --------
        >>> ratios = polars_ms.datasets.sir_cont().ms.hazard_ratios(["sex"])
        >>> ratios.select("from_state", "to_state", "estimate", "events")
        shape: (4, 4)
        ┌────────────────┬────────────────┬──────────┬────────┐
        │ from_state     ┆ to_state       ┆ estimate ┆ events │
        │ ---            ┆ ---            ┆ ---      ┆ ---    │
        │ str            ┆ str            ┆ f64      ┆ i64    │
        ╞════════════════╪════════════════╪══════════╪════════╡
        │ no ventilation ┆ end of stay    ┆ 0.879492 ┆ 606    │
        │ no ventilation ┆ ventilation    ┆ 0.871726 ┆ 75     │
        │ ventilation    ┆ end of stay    ┆ 0.81019  ┆ 127    │
        │ ventilation    ┆ no ventilation ┆ 0.902442 ┆ 319    │
        └────────────────┴────────────────┴──────────┴────────┘
        """
        from polars_ms.estimators.cox import ratios
        from polars_ms.estimators.cox.formula import Formula

        formula = Formula.of(self._lazy, covariates, shared)
        return self._result(ratios.hazard_ratios(self._lazy, formula))

    @public()
    def cox(self, covariates: Covariates, **shared: Unpack[CoxOptions]) -> CoxModel:
        """The fit of `hazard_ratios` as a model, which predicts for new patients and can be saved.

        It is fitted at once, even on a LazyFrame.

        Parameters
        ----------
        covariates
            As in `hazard_ratios`. The list may be empty.
        by
            Not available here. Use `strata`, or fit a model to each group.

        Examples
        --------
        >>> model = polars_ms.datasets.sir_cont().ms.cox(["age", "sex"], clock="waiting")
        >>> model
        <CoxModel of 4 transitions on the waiting clock, from 747 subjects: 'age', 'sex'>
        """
        from polars_ms.estimators.cox.formula import Formula
        from polars_ms.estimators.cox.model import model_of

        formula = Formula.of(self._lazy, covariates, shared)
        return CoxModel(model_of(self._run_fit(formula), formula))

    def _run_fit(self, formula: "Formula") -> "list[Fitted]":
        from polars_ms.estimators.cox.model import plan_fit

        fits: list[Fitted] = []
        collected(plan_fit(self._lazy, formula, fits.append))
        return fits
