"""Allowing for case mix: propensity weights, their check, and regression of the time in a state."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack

from polars_ms import arguments
from polars_ms.argument_types import CensoringOption, Column, Columns, Method, States, Targets
from polars_ms.namespace.base import Frame, Namespace
from polars_ms.namespace.parameters import public
from polars_ms.options import EstimateOptions, Options, WeightOptions


class Adjusted(Namespace[Frame]):
    @public()
    def propensity_weights(
        self,
        *,
        group: Column,
        covariates: Columns,
        target: object = "all",
        state: States | None = None,
        given: States | None = None,
        s: float = 0,
        name: str = "propensity_weight",
        censoring: CensoringOption | Literal["auto"] = "auto",
        **shared: Unpack[WeightOptions],
    ) -> Frame:
        """The stays, with a column of weights that give every group the same case mix.

        Pass that column as `weights=` to any method. The weights are inverse propensities from a
        multinomial logistic model, scaled to average 1 in each group. By default they balance the
        groups at the start, so they adjust only what is measured from the start. Errors treat them
        as known, which usually makes intervals a little too wide.

        Parameters
        ----------
        target
            Whose case mix: that of "all" subjects, of one level of `group`, or of the "overlap",
            those who could well be in any group.
        state
            Balance those who enter this state, or one of these, with covariates read at their first
            entry. This adjusts the waits of those first visits. Other subjects keep weight 1.
        given
            Balance those who are in this state, or one of these, at `s`, with covariates read then.
            This adjusts results from that landmark. Other subjects keep weight 1.
        name
            Of the new column. With `state` or `given` there is a second, whose name ends in
            "_for_censoring". Keep it: a censoring model is fitted with it in place of the first.
        censoring
            Those seen at that entry or landmark stand for all who would be there, by this model.
            Give the same one to the analysis. "auto" is "state" with `state`, and otherwise None.
        weights
            Sampling weights. The model is fitted with them, and the new column includes them.

        Examples
        --------
        >>> weighted = bmt.ms.propensity_weights(group="methotrexate", covariates=["age", "cmv"])
        >>> weighted.ms.state_occupation(
        ...     "relapse or death", by="methotrexate", weights="propensity_weight", times=365
        ... ).select("methotrexate", "estimate", "se")
        shape: (2, 3)
        ┌──────────────┬──────────┬──────────┐
        │ methotrexate ┆ estimate ┆ se       │
        │ ---          ┆ ---      ┆ ---      │
        │ bool         ┆ f64      ┆ f64      │
        ╞══════════════╪══════════╪══════════╡
        │ false        ┆ 0.341709 ┆ 0.04911  │
        │ true         ┆ 0.517808 ┆ 0.088594 │
        └──────────────┴──────────┴──────────┘
        """
        from polars_ms.estimators.comparisons import cells
        from polars_ms.estimators.comparisons.adjusted import cohort, propensity
        from polars_ms.estimators.regression import terms

        baseline = cohort.StartingPoint.of(state, given, s)
        options = Options.of({**shared, "censoring": baseline.censoring(censoring)})
        if target is None:
            raise ValueError("target must be 'all', 'overlap' or a level of group.")
        model = terms.Covariates.of(self._lazy, covariates)
        roles = cells.comparison_roles(self._lazy, group, None, options, covariates=model.fields)
        name = propensity.weight_column(self._lazy, name, roles)
        return self._result(
            propensity.propensity_weights(self._lazy, model, baseline, target, name, roles, options)
        )

    @public()
    def balance(
        self,
        *,
        group: Column,
        covariates: Columns,
        state: States | None = None,
        given: States | None = None,
        s: float = 0,
        reference: object = None,
        censoring: CensoringOption | Literal["auto"] = "auto",
        **shared: Unpack[WeightOptions],
    ) -> Frame:
        """Standardised differences in covariates: each group minus the reference.

        Each is a difference of means, over the root of the mean of the two unweighted variances.
        Within 0.1 of zero is commonly taken as balanced. A covariate of over two levels has a row
        for each.

        Parameters
        ----------
        state
            Compare those who enter this state, or one of these, at their first entry.
        given
            Compare those who are in this state, or one of these, at `s`.
        reference
            A level of `group`. By default the first.
        censoring
            The one that `propensity_weights` was given, if its weights are checked.
        weights
            The weights for `after`, such as "propensity_weight". Without them it is null.

        Examples
        --------
        >>> model = {"group": "methotrexate", "covariates": ["age", "cmv"]}
        >>> weighted = bmt.ms.propensity_weights(**model)
        >>> table = weighted.ms.balance(**model, weights="propensity_weight")
        >>> table.select("term", "before", "after")
        shape: (2, 3)
        ┌───────────┬──────────┬───────────┐
        │ term      ┆ before   ┆ after     │
        │ ---       ┆ ---      ┆ ---       │
        │ str       ┆ f64      ┆ f64       │
        ╞═══════════╪══════════╪═══════════╡
        │ age       ┆ 0.461359 ┆ -0.024978 │
        │ cmv[true] ┆ 0.519632 ┆ -0.031924 │
        └───────────┴──────────┴───────────┘
        """
        from polars_ms.estimators.comparisons import cells
        from polars_ms.estimators.comparisons.adjusted import balance, cohort
        from polars_ms.estimators.regression import terms

        baseline = cohort.StartingPoint.of(state, given, s)
        options = Options.of({**shared, "censoring": baseline.censoring(censoring)})
        model = terms.Covariates.of(self._lazy, covariates)
        roles = cells.comparison_roles(self._lazy, group, None, options, covariates=model.fields)
        return self._result(balance.balance(self._lazy, model, baseline, reference, roles, options))

    @public()
    def length_of_stay_regression(
        self,
        state: Targets | None,
        covariates: Columns,
        *,
        tau: float,
        link: Literal["identity", "log"] = "identity",
        given: States | None = None,
        s: float = 0,
        method: Method = "titman",
        utilities: Mapping[Any, float] | None = None,
        **shared: Unpack[EstimateOptions],
    ) -> Frame:
        """How the expected time in a state, from `s` to `tau`, depends on covariates read at `s`.

        This is a regression of pseudo-values, with robust errors and no Markov assumption. If
        censoring depends on the covariates, model that with `censoring=`.

        Parameters
        ----------
        link
            "identity" gives differences in time. "log" gives ratios, whose `se` is that of their
            logarithm.
        method
            With `given`: "titman" or "landmark".

        Examples
        --------
        >>> fit = bmt.ms.length_of_stay_regression("relapse or death", ["age", "disease"], tau=730)
        >>> fit.select("term", "estimate", "se", "p_value")
        shape: (4, 4)
        ┌───────────────────┬─────────────┬───────────┬──────────┐
        │ term              ┆ estimate    ┆ se        ┆ p_value  │
        │ ---               ┆ ---         ┆ ---       ┆ ---      │
        │ str               ┆ f64         ┆ f64       ┆ f64      │
        ╞═══════════════════╪═════════════╪═══════════╪══════════╡
        │ age               ┆ 2.833494    ┆ 2.423512  ┆ 0.242336 │
        │ disease[AML high] ┆ 80.477965   ┆ 62.3274   ┆ 0.19663  │
        │ disease[AML low]  ┆ -151.990247 ┆ 55.527493 ┆ 0.006196 │
        │ intercept         ┆ 237.994151  ┆ 71.509192 ┆ 0.000874 │
        └───────────────────┴─────────────┴───────────┴──────────┘
        """
        from polars_ms.estimators.calendar import length_of_stay
        from polars_ms.estimators.comparisons.adjusted import regression
        from polars_ms.estimators.regression import terms

        options = Options.of(shared)
        horizon = length_of_stay.Horizon.of(state, tau, given, s, method, utilities)
        arguments.one_of(link, ("identity", "log"), "link")
        model = terms.Covariates.of(self._lazy, covariates)
        return self._result(
            regression.length_of_stay_regression(self._lazy, horizon, model, link, options)
        )
