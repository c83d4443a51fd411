"""How long subjects stay in a state, and what shortens a stay."""

from collections.abc import Iterable
from typing import Unpack

from polars_ms import arguments
from polars_ms.argument_types import Columns, States
from polars_ms.namespace.base import Frame, Namespace
from polars_ms.namespace.parameters import public
from polars_ms.options import (
    BandOptions,
    CensoringOptions,
    CurveOptions,
    ExactOptions,
    IntervalOptions,
    Options,
    TimeOptions,
    VarianceOptions,
    VisitOptions,
    WeightOptions,
)
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.states import state_names


class WaitingCurveOptions(ExactOptions, CurveOptions): ...


class SummaryOptions(ExactOptions, IntervalOptions, CensoringOptions): ...


class RegressionOptions(ExactOptions, BandOptions): ...


class RegressionTestOptions(ExactOptions, VarianceOptions, CensoringOptions): ...


class FollowUpOptions(VisitOptions, TimeOptions, WeightOptions, CensoringOptions): ...


class Waiting(Namespace[Frame]):
    @public(censoring="state")
    def waiting_time_cdf(
        self,
        state: States | None = None,
        **shared: Unpack[WaitingCurveOptions],
    ) -> Frame:
        """The distribution of the time spent in a state: the chance of having left by each wait.

        This is the estimator of Satten and Datta (2002). Unlike Kaplan-Meier on the waits, which
        `censoring=None` gives, it is not biased when successive waits are correlated.

        Examples
        --------
        >>> cdf = bmt.ms.waiting_time_cdf("cGVHD", times=[100, 365])
        >>> cdf.select("state", "time", "estimate", "at_risk")
        shape: (2, 4)
        ┌───────┬───────┬──────────┬─────────┐
        │ state ┆ time  ┆ estimate ┆ at_risk │
        │ ---   ┆ ---   ┆ ---      ┆ ---     │
        │ str   ┆ f64   ┆ f64      ┆ i64     │
        ╞═══════╪═══════╪══════════╪═════════╡
        │ cGVHD ┆ 100.0 ┆ 0.101361 ┆ 54      │
        │ cGVHD ┆ 365.0 ┆ 0.32018  ┆ 40      │
        └───────┴───────┴──────────┴─────────┘
        """
        from polars_ms.estimators.waiting import curves

        options = Options.of(shared, ("robust", "greenwood"))
        visits = Visits.of(state, options)
        return self._result(curves.waiting_curves(self._lazy, "cdf", visits, options))

    @public(censoring="state")
    def waiting_time_hazard(
        self,
        state: States | None = None,
        **shared: Unpack[WaitingCurveOptions],
    ) -> Frame:
        """The cumulative hazard of leaving a state for each destination, by wait (Nelson-Aalen).

        Examples
        --------
        >>> stays.ms.waiting_time_hazard("ill", times=3).select("state", "to_state", "estimate")
        shape: (1, 3)
        ┌───────┬──────────┬──────────┐
        │ state ┆ to_state ┆ estimate │
        │ ---   ┆ ---      ┆ ---      │
        │ str   ┆ str      ┆ f64      │
        ╞═══════╪══════════╪══════════╡
        │ ill   ┆ dead     ┆ 1.166667 │
        └───────┴──────────┴──────────┘
        """
        from polars_ms.estimators.waiting import curves

        options = Options.of(shared, ("robust", "greenwood", "aalen"))
        visits = Visits.of(state, options)
        return self._result(curves.waiting_curves(self._lazy, "hazard", visits, options))

    @public(censoring="state")
    def waiting_time_incidence(
        self,
        state: States | None = None,
        **shared: Unpack[WaitingCurveOptions],
    ) -> Frame:
        """The chance of having left a state for each destination, by wait (Aalen-Johansen).

        Examples
        --------
        >>> stays.ms.waiting_time_incidence("well", times=3).select("to_state", "estimate")
        shape: (2, 2)
        ┌──────────┬──────────┐
        │ to_state ┆ estimate │
        │ ---      ┆ ---      │
        │ str      ┆ f64      │
        ╞══════════╪══════════╡
        │ dead     ┆ 0.2      │
        │ ill      ┆ 0.4      │
        └──────────┴──────────┘
        """
        from polars_ms.estimators.waiting import curves

        options = Options.of(shared)
        visits = Visits.of(state, options)
        return self._result(curves.waiting_curves(self._lazy, "incidence", visits, options))

    @public(censoring="state")
    def waiting_time_summary(
        self,
        state: States | None = None,
        *,
        quantiles: float | Iterable[float] = (0.25, 0.5, 0.75),
        tau: float | None = None,
        **shared: Unpack[SummaryOptions],
    ) -> Frame:
        """Quantiles and the restricted mean of the time spent in a state.

        `statistic` is "q0.25" and the like, then "restricted_mean". A quantile or limit that the
        curve never reaches is null.

        Parameters
        ----------
        quantiles
            Probabilities between 0 and 1.
        tau
            The wait at which the mean is cut off, which the result repeats. By default it is each
            group's longest wait, so give it to compare groups.

        Examples
        --------
        >>> summary = bmt.ms.waiting_time_summary("platelets", quantiles=0.5, tau=365)
        >>> summary.select("statistic", "estimate", "tau")
        shape: (2, 3)
        ┌─────────────────┬────────────┬───────┐
        │ statistic       ┆ estimate   ┆ tau   │
        │ ---             ┆ ---        ┆ ---   │
        │ str             ┆ f64        ┆ f64   │
        ╞═════════════════╪════════════╪═══════╡
        │ q0.5            ┆ 128.0      ┆ null  │
        │ restricted_mean ┆ 173.490396 ┆ 365.0 │
        └─────────────────┴────────────┴───────┘
        """
        from polars_ms.estimators.waiting import summary

        options = Options.of(shared)
        visits = Visits.of(state, options)
        request = summary.SummaryRequest(
            tuple(
                sorted({arguments.proportion(q, "quantiles") for q in arguments.several(quantiles)})
            ),
            None if tau is None else arguments.positive(tau, "tau"),
        )
        return self._result(summary.waiting_summary(self._lazy, visits, request, options))

    @public()
    def follow_up(
        self,
        state: States | None = None,
        **shared: Unpack[FollowUpOptions],
    ) -> Frame:
        """The share of visits that begin early enough to be followed for each wait.

        The result is `state, time, observable`. Where the share is well below 1, and late visits
        differ from early ones, waiting times are biased. `entered_by=` then keeps the early ones.
        Subjects who could still make their first visit when follow-up ends count as too late.

        Parameters
        ----------
        times
            The waits. By default, each at which the share is about to fall.
        censoring
            The model behind the chances of entering. By default they are Aalen and Johansen's,
            which is to say that censoring may depend on the state.

        Examples
        --------
        >>> stays.ms.follow_up("ill", times=[1, 5])
        shape: (2, 3)
        ┌───────┬──────┬────────────┐
        │ state ┆ time ┆ observable │
        │ ---   ┆ ---  ┆ ---        │
        │ str   ┆ f64  ┆ f64        │
        ╞═══════╪══════╪════════════╡
        │ ill   ┆ 1.0  ┆ 1.0        │
        │ ill   ┆ 5.0  ┆ 0.5        │
        └───────┴──────┴────────────┘
        """
        from polars_ms.estimators.waiting import follow_up

        options = Options.of(shared)
        return self._result(follow_up.follow_up(self._lazy, Visits.of(state, options), options))

    @public(censoring="state")
    def waiting_time_regression(
        self,
        state: States | None,
        covariates: Columns,
        *,
        to: States | None = None,
        intercept: bool = True,
        **shared: Unpack[RegressionOptions],
    ) -> Frame:
        """Additive hazards for leaving a state: each term's integrated coefficient, by wait.

        This is the model of Lorenz and Datta (2015), and with `censoring=None` that of Aalen. A
        rising curve means that the term hastens the exit. Estimation stops where the risk set
        loses rank; the column `rank_lost_at` gives that wait.

        Examples
        --------
        >>> fit = bmt.ms.waiting_time_regression("cGVHD", ["entry_time", "disease"], times=365)
        >>> fit.select("term", "time", "estimate")
        shape: (4, 3)
        ┌───────────────────┬───────┬───────────┐
        │ term              ┆ time  ┆ estimate  │
        │ ---               ┆ ---   ┆ ---       │
        │ str               ┆ f64   ┆ f64       │
        ╞═══════════════════╪═══════╪═══════════╡
        │ disease[AML high] ┆ 365.0 ┆ 0.289939  │
        │ disease[AML low]  ┆ 365.0 ┆ 0.010762  │
        │ entry_time        ┆ 365.0 ┆ -0.002402 │
        │ intercept         ┆ 365.0 ┆ 0.715128  │
        └───────────────────┴───────┴───────────┘
        """
        from polars_ms.estimators.waiting import regression

        options = Options.of(shared, ("robust", "aalen"))
        visits = Visits.of(state, options)
        intercept = arguments.flag(intercept, "intercept")
        formula = regression.AdditiveFormula(visits, covariates, state_names(to, "to"), intercept)
        return self._result(regression.regression(self._lazy, formula, options))

    @public(censoring="state")
    def waiting_time_regression_test(
        self,
        state: States | None,
        covariates: Columns,
        *,
        to: States | None = None,
        intercept: bool = True,
        **shared: Unpack[RegressionTestOptions],
    ) -> Frame:
        """Aalen's weighted test that each term has no effect. `statistic` is a z value.

        Examples
        --------
        >>> bmt.ms.waiting_time_regression_test("cGVHD", ["entry_time", "age"])
        shape: (3, 4)
        ┌───────┬────────────┬───────────┬──────────┐
        │ state ┆ term       ┆ statistic ┆ p_value  │
        │ ---   ┆ ---        ┆ ---       ┆ ---      │
        │ str   ┆ str        ┆ f64       ┆ f64      │
        ╞═══════╪════════════╪═══════════╪══════════╡
        │ cGVHD ┆ age        ┆ 0.866067  ┆ 0.386454 │
        │ cGVHD ┆ entry_time ┆ -3.602489 ┆ 0.000315 │
        │ cGVHD ┆ intercept  ┆ 2.508199  ┆ 0.012135 │
        └───────┴────────────┴───────────┴──────────┘
        """
        from polars_ms.estimators.waiting import regression

        options = Options.of(shared, ("robust", "aalen"))
        visits = Visits.of(state, options)
        intercept = arguments.flag(intercept, "intercept")
        formula = regression.AdditiveFormula(visits, covariates, state_names(to, "to"), intercept)
        return self._result(regression.regression_test(self._lazy, formula, options))
