"""Comparisons by kind of exit, where exits compete."""

from typing import Unpack

from polars_ms.argument_types import Column, Columns, States, Targets
from polars_ms.namespace.base import Frame, Namespace
from polars_ms.namespace.parameters import public
from polars_ms.options import (
    CensoringOptions,
    EstimateOptions,
    ExactOptions,
    Options,
    VarianceOptions,
)
from polars_ms.stays.at_risk.spells import Visits


class GrayOptions(ExactOptions, VarianceOptions, CensoringOptions): ...


class FineGrayOptions(ExactOptions, EstimateOptions): ...


class Incidences(Namespace[Frame]):
    @public()
    def incidence_test(
        self,
        state: States | None = None,
        *,
        group: Column | None = None,
        visit_group: Column | None = None,
        to: Targets | None = None,
        strata: Columns | None = None,
        **shared: Unpack[GrayOptions],
    ) -> Frame:
        """Gray's test that groups have the same chance of leaving a state by an exit, at each wait.

        It compares the curves of `waiting_time_incidence`. With weights, clusters, repeat visits
        or a censoring model, the score's robust variance replaces Gray's. For a state that is not
        the first, `censoring="state"` allows for groups that differ in follow-up.

        Parameters
        ----------
        to
            The exits. None or a list gives a row for each, and a set is pooled.
        visit_group
            In place of `group`: a column or expression that is read on each visit's first row, so
            that one subject's visits may be in different groups.

        Examples
        --------
        >>> bmt.ms.incidence_test("platelets", group="disease", to=["cGVHD", "relapse or death"])
        shape: (2, 5)
        ┌───────────┬──────────────────┬───────────┬─────┬──────────┐
        │ state     ┆ to_state         ┆ statistic ┆ df  ┆ p_value  │
        │ ---       ┆ ---              ┆ ---       ┆ --- ┆ ---      │
        │ str       ┆ str              ┆ f64       ┆ i64 ┆ f64      │
        ╞═══════════╪══════════════════╪═══════════╪═════╪══════════╡
        │ platelets ┆ cGVHD            ┆ 2.103292  ┆ 2   ┆ 0.349362 │
        │ platelets ┆ relapse or death ┆ 3.766086  ┆ 2   ┆ 0.152126 │
        └───────────┴──────────────────┴───────────┴─────┴──────────┘
        """
        from polars_ms.estimators.comparisons import cells
        from polars_ms.estimators.comparisons.incidence import exits, gray

        options = Options.of(shared)
        visits, sets = Visits.of(state, options), exits.exit_sets(to)
        cells.require_one_grouping(group, visit_group)
        roles = cells.comparison_roles(self._lazy, group, strata, options, visit_group)
        return self._result(gray.incidence_test(self._lazy, visits, sets, roles, options))

    @public()
    def incidence_regression(
        self,
        state: States | None,
        covariates: Columns,
        *,
        to: Targets | None = None,
        **shared: Unpack[FineGrayOptions],
    ) -> Frame:
        """Fine and Gray's subdistribution hazard ratios, for the exits from a state.

        A ratio above 1 means a higher chance of having left by that exit, at every wait. Its `se`
        is that of its logarithm. Covariates are read on each visit's first row. If censoring
        depends on them, model that with `censoring=`.

        Parameters
        ----------
        to
            The exits. None or a list gives a model for each, and a set is pooled.

        Examples
        --------
        >>> fit = bmt.ms.incidence_regression("transplant", ["age", "methotrexate"], to="platelets")
        >>> fit.select("term", "estimate", "lower", "upper")
        shape: (2, 4)
        ┌────────────────────┬──────────┬──────────┬──────────┐
        │ term               ┆ estimate ┆ lower    ┆ upper    │
        │ ---                ┆ ---      ┆ ---      ┆ ---      │
        │ str                ┆ f64      ┆ f64      ┆ f64      │
        ╞════════════════════╪══════════╪══════════╪══════════╡
        │ age                ┆ 1.006663 ┆ 0.984584 ┆ 1.029237 │
        │ methotrexate[true] ┆ 0.410461 ┆ 0.279753 ┆ 0.602239 │
        └────────────────────┴──────────┴──────────┴──────────┘
        """
        from polars_ms.estimators.comparisons.incidence import exits, fine_gray
        from polars_ms.estimators.regression import terms

        options = Options.of(shared)
        visits, sets = Visits.of(state, options), exits.exit_sets(to)
        model = terms.Covariates.of(self._lazy, covariates)
        return self._result(
            fine_gray.incidence_regression(self._lazy, visits, model, sets, options)
        )
