"""Tests between groups, and of the Markov property."""

from collections.abc import Mapping
from typing import Any, Unpack

from polars_ms import arguments
from polars_ms.argument_types import Column, Columns, Method, States, Targets, Times
from polars_ms.inference.settings import Alternative, Interval
from polars_ms.namespace.adjusted import Adjusted
from polars_ms.namespace.base import Frame
from polars_ms.namespace.incidence import Incidences
from polars_ms.namespace.parameters import public
from polars_ms.options import (
    CensoringOptions,
    EstimateOptions,
    ExactOptions,
    Options,
    ResamplingOptions,
    VarianceOptions,
)
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.states import state_names


class LogRankOptions(ExactOptions, VarianceOptions, CensoringOptions): ...


class ResampledTestOptions(ResamplingOptions, CensoringOptions): ...


class Comparisons(Adjusted[Frame], Incidences[Frame]):
    @public()
    def length_of_stay_test(
        self,
        state: Targets | None = None,
        *,
        group: Column,
        tau: float,
        given: States | None = None,
        s: float = 0,
        method: Method = "titman",
        strata: Columns | None = None,
        reference: object = None,
        alternative: Alternative = "two-sided",
        interval: Interval = "wald",
        utilities: Mapping[Any, float] | None = None,
        adjust: Columns | None = None,
        **shared: Unpack[EstimateOptions],
    ) -> Frame:
        """The difference in expected length of stay: each group minus the reference.

        Parameters
        ----------
        reference
            A level of `group`. By default the first.
        alternative
            "two-sided", or whether the difference is "less" or "greater" than 0. A one-sided test
            has a one-sided interval.
        interval
            "wald", "bootstrap" (percentile) or "bootstrap-t". The p-value comes from the same
            distribution. Resampling is within group and stratum, except with `adjust`.
        adjust
            Covariates, read at `s`. The result is then the doubly robust difference, as if every
            group had the case mix of all. It is right if either a logistic model for the group or a
            linear one for the time is. `strata` are terms of both. If censoring depends on the
            covariates or strata, model that with `censoring=`.

        Examples
        --------
        >>> test = bmt.ms.length_of_stay_test("relapse or death", group="disease", tau=730)
        >>> test.select("group", "reference", "estimate", "p_value")
        shape: (2, 4)
        ┌──────────┬───────────┬─────────────┬──────────┐
        │ group    ┆ reference ┆ estimate    ┆ p_value  │
        │ ---      ┆ ---       ┆ ---         ┆ ---      │
        │ enum     ┆ enum      ┆ f64         ┆ f64      │
        ╞══════════╪═══════════╪═════════════╪══════════╡
        │ AML low  ┆ ALL       ┆ -138.573187 ┆ 0.013318 │
        │ AML high ┆ ALL       ┆ 96.411998   ┆ 0.11091  │
        └──────────┴───────────┴─────────────┴──────────┘
        """
        from polars_ms.estimators.calendar import length_of_stay
        from polars_ms.estimators.comparisons import cells, stay_differences

        options = Options.of(shared)
        horizon = length_of_stay.Horizon.of(state, tau, given, s, method, utilities)
        test = stay_differences.Test.of(horizon, reference, alternative, interval)
        if adjust is None:
            roles = cells.comparison_roles(self._lazy, group, strata, options)
            plan = stay_differences.length_of_stay_test(self._lazy, test, roles, options)
            return self._result(plan)
        from polars_ms.estimators.comparisons.adjusted import differences
        from polars_ms.estimators.regression import terms

        model = terms.Covariates.of(self._lazy, adjust, "adjust")
        roles = cells.comparison_roles(self._lazy, group, strata, options, covariates=model.fields)
        return self._result(differences.adjusted_test(self._lazy, test, model, roles, options))

    @public()
    def occupation_test(
        self,
        state: Targets | None = None,
        *,
        group: Column,
        tau: float,
        given: States | None = None,
        s: float = 0,
        method: Method = "titman",
        strata: Columns | None = None,
        reference: object = None,
        **shared: Unpack[ResampledTestOptions],
    ) -> Frame:
        """A test that a group and the reference have the same chance of being in a state at every
        time from `s` to `tau`.

        `statistic` is the largest gap between the two curves, so this sees curves that cross, whose
        areas may be equal. The p-value is from resampling within group and stratum.

        Parameters
        ----------
        reference
            A level of `group`. By default the first.

        Examples
        --------
        >>> bmt.ms.occupation_test("relapse or death", group="disease", tau=730).drop("state")
        shape: (2, 4)
        ┌──────────┬───────────┬───────────┬──────────┐
        │ group    ┆ reference ┆ statistic ┆ p_value  │
        │ ---      ┆ ---       ┆ ---       ┆ ---      │
        │ enum     ┆ enum      ┆ f64       ┆ f64      │
        ╞══════════╪═══════════╪═══════════╪══════════╡
        │ AML low  ┆ ALL       ┆ 0.278398  ┆ 0.030969 │
        │ AML high ┆ ALL       ┆ 0.205848  ┆ 0.233766 │
        └──────────┴───────────┴───────────┴──────────┘
        """
        from polars_ms.estimators.calendar import length_of_stay
        from polars_ms.estimators.comparisons import cells, curve_gaps

        options = Options.of(shared)
        horizon = length_of_stay.Horizon.of(state, tau, given, s, method)
        roles = cells.comparison_roles(self._lazy, group, strata, options)
        return self._result(
            curve_gaps.occupation_test(self._lazy, horizon, reference, roles, options)
        )

    @public(censoring="state")
    def waiting_time_test(
        self,
        state: States | None = None,
        *,
        group: Column | None = None,
        visit_group: Column | None = None,
        strata: Columns | None = None,
        to: States | None = None,
        **shared: Unpack[LogRankOptions],
    ) -> Frame:
        """The censoring-weighted log-rank test that groups have the same hazard of leaving a state.

        The censoring model is fitted within each group. With `censoring=None`, and no weights,
        clusters or repeat visits, this is the classical test.

        Parameters
        ----------
        visit_group
            In place of `group`: a column or expression that is read on each visit's first row, so
            that one subject's visits may be in different groups. They share one censoring model.

        Examples
        --------
        >>> bmt.ms.waiting_time_test("platelets", group="disease", censoring=None)
        shape: (1, 4)
        ┌───────────┬───────────┬─────┬──────────┐
        │ state     ┆ statistic ┆ df  ┆ p_value  │
        │ ---       ┆ ---       ┆ --- ┆ ---      │
        │ str       ┆ f64       ┆ i64 ┆ f64      │
        ╞═══════════╪═══════════╪═════╪══════════╡
        │ platelets ┆ 15.48983  ┆ 2   ┆ 0.000433 │
        └───────────┴───────────┴─────┴──────────┘
        """
        from polars_ms.estimators.comparisons import cells, log_rank

        options = Options.of(shared)
        visits = Visits.of(state, options)
        cells.require_one_grouping(group, visit_group)
        roles = cells.comparison_roles(self._lazy, group, strata, options, visit_group)
        exits = state_names(to, "to")
        return self._result(log_rank.waiting_test(self._lazy, visits, exits, roles, options))

    @public()
    def markov_test(
        self,
        *,
        landmarks: Times | None = None,
        **shared: Unpack[ResampledTestOptions],
    ) -> Frame:
        """For each transition, a test that its hazard does not depend on the state held earlier.

        A small p-value speaks against `method="markov"`. The statistic is the mean of log-rank
        chi-squares over the landmarks, and the p-value is from the wild bootstrap (Titman and
        Putter 2022). Both are null where the data hold no comparison, as for a first state's exits.

        Parameters
        ----------
        landmarks
            The times at which the state is noted. By default, nine quantiles of the moves' times.

        Examples
        --------
        >>> test = polars_ms.simulate.non_markov(2000).ms.markov_test(landmarks=[4, 5])
        >>> test.filter(pl.col("p_value") < 0.01).select("from_state", "to_state")
        shape: (1, 2)
        ┌────────────┬──────────┐
        │ from_state ┆ to_state │
        │ ---        ┆ ---      │
        │ str        ┆ str      │
        ╞════════════╪══════════╡
        │ healthy    ┆ ill      │
        └────────────┴──────────┘
        """
        from polars_ms.estimators.comparisons import markov_property

        options = Options.of(shared)
        chosen = None if landmarks is None else arguments.sorted_numbers(landmarks, "landmarks")
        return self._result(markov_property.markov_test(self._lazy, chosen, options))
