"""A fitted Cox model."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import CensoringOption, Column, Columns, State, Times
from polars_ms.errors import counted, listed
from polars_ms.namespace.base import Frame, Namespace
from polars_ms.options import Options

if TYPE_CHECKING:
    from polars_ms.estimators.cox.fitted import Model

Given: TypeAlias = State | pl.Expr | None
Number: TypeAlias = float | Column | None


def collected(plan: pl.LazyFrame) -> pl.DataFrame:
    return Namespace(pl.DataFrame())._result(plan)


def _lazy(frame: object, argument: str) -> pl.LazyFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy()
    from polars_ms.sources.frames.conversion import to_polars

    try:
        return to_polars(frame).lazy()
    except TypeError:
        raise TypeError(
            f"{argument} must be a Polars, pandas, Arrow or DuckDB table, not "
            f"{type(frame).__name__}. For one patient, use pl.DataFrame({{'id': [1], ...}})."
        ) from None


def _like(frame: object, plan: pl.LazyFrame) -> Any:
    return plan if isinstance(frame, pl.LazyFrame) else collected(plan)


class CoxModel:
    """Cox models for all the transitions of a study, from `.ms.cox()` or `polars_ms.load()`.

    It holds coefficients and baselines, and no subject's rows. Where a method takes a frame, a
    LazyFrame gives a LazyFrame, and any other table a DataFrame.

    Examples
    --------
    >>> model = polars_ms.datasets.sir_cont().ms.cox("age")
    >>> model.states, model.covariates, model.clock
    (('end of stay', 'no ventilation', 'ventilation'), ('age',), 'calendar')
    """

    def __init__(self, model: "Model") -> None:
        if not hasattr(model, "expressions"):
            raise TypeError(
                "Fit a model with stays.ms.cox(...), or read one with polars_ms.load()."
            )
        self._model, self._fit = model, model.fit

    def __repr__(self) -> str:
        fit = self._fit
        strata = f", in {len(fit.stratum_values):,} strata" if fit.strata else ""
        return (
            f"<CoxModel of {counted(len(fit.layout.edges), 'transition')} on the {fit.clock} "
            f"clock, from {counted(fit.subjects, 'subject')}{strata}: "
            f"{listed(self.covariates) or 'no covariates'}>"
        )

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order in which results show them."""
        return tuple(self._fit.layout.states)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return tuple(item.name for item in self._fit.covariates)

    @property
    def clock(self) -> str:
        """What the baselines follow: "calendar" or "waiting"."""
        return self._fit.clock

    def _level(self, level: float | None) -> float:
        return self._fit.level if level is None else arguments.proportion(level, "confidence_level")

    def hazard_ratios(self, *, confidence_level: float | None = None) -> pl.DataFrame:
        """The table of `.ms.hazard_ratios()`. The level is by default that of the fit.

        Examples
        --------
        >>> polars_ms.datasets.sir_cont().ms.cox("age").hazard_ratios().shape
        (4, 10)
        """
        from polars_ms.estimators.cox import tables

        return tables.hazard_ratios(self._fit, self._level(confidence_level))

    def baseline(
        self, *, at: Mapping[str, object] | None = None, confidence_level: float | None = None
    ) -> pl.DataFrame:
        """Each transition's cumulative hazard where every term is 0, at each of its jumps.

        The strata come first. The jumps are Breslow's, or under `ties="grouped"` the fitted rates.

        Parameters
        ----------
        at
            Other values for some covariates, as in `{"year": 2020, "sex": "M"}`. They are read
            as a row of `new` is in `predict`, so the fit's expressions are applied to them.

        Examples
        --------
        >>> polars_ms.datasets.sir_cont().ms.cox("sex").baseline().columns[:4]
        ['from_state', 'to_state', 'time', 'estimate']
        """
        from polars_ms.estimators.cox import tables

        return tables.baseline(self._model, at, self._level(confidence_level))

    def proportionality(self) -> pl.DataFrame:
        """Test that ratios are constant in time, as R's `cox.zph` does.

        Each transition has a row for each covariate, then one named "global". A small p-value says
        that the ratio drifts: make the covariate a stratum, or let it change at some time. With
        weights, clusters or repeat visits, a fit with the default `variance` has the robust test.

        Examples
        --------
        >>> tests = polars_ms.datasets.sir_cont().ms.cox(["age", "sex"]).proportionality()
        >>> tests.select("term", "df").head(3).rows()
        [('age', 1), ('sex', 1), ('global', 2)]
        """
        from polars_ms.estimators.cox import tables

        return tables.proportionality(self._fit)

    def _predict(self, new: object, now: tuple[object, ...], *request: Any) -> Any:
        from polars_ms.estimators.cox.prediction.patients import Now, Request, predict

        rows, eager = _lazy(new, "new"), not isinstance(new, pl.LazyFrame)
        return _like(new, predict(self._model, rows, Now(*now), Request(*request), eager=eager))

    def predict(
        self,
        new: Frame,
        *,
        times: Times | None = None,
        given: Given = None,
        s: Number = None,
        waited: Number = None,
        variance: Literal["model", "aalen"] | None = None,
        confidence_level: float | None = None,
        exact: bool = False,
    ) -> Frame:
        """Each patient's chance of being in each state: `id, state, time, estimate` and so on.

        Parameters
        ----------
        new
            One row for each patient, with `id`, the covariates and the strata. Covariates keep
            these values.
        times
            On the study's clock. By default, every jump from `s` on. Before `s` the estimate is
            null, and so it is past follow-up, unless nothing is left to happen.
        given
            The state now: a name, or an expression such as `pl.col("unit")`. It may be left out if
            everyone in the fit began in one state.
        s
            The time now, on the study's clock: a number, column or expression. By default it is
            the very start, and moves at that instant are still to come.
        waited
            The time already spent in `given`, likewise. By default 0, or `s` in the first state
            of a fit on the age scale (`waited="start"`). On the calendar clock it only dates
            `entry_time`, and otherwise draws a warning.
        variance
            "model" adds errors by the delta method, for the coefficients and the baselines. On the
            calendar clock, "aalen" gives those of R's mstate, which are too large from a late `s`.
        confidence_level
            By default that of the fit.
        exact
            Turn off the fast path for many patients, which interpolates between them where that is
            good to about 1e-6.

        Examples
        --------
        >>> model = polars_ms.datasets.sir_cont().ms.cox(["age", "sex"], clock="waiting")
        >>> new = pl.DataFrame({"id": [1], "age": [70], "sex": ["F"]})
        >>> chances = model.predict(new, times=14, given="ventilation", s=7, waited=3)
        >>> chances.select("state", "time", "estimate")
        shape: (3, 3)
        ┌────────────────┬──────┬──────────┐
        │ state          ┆ time ┆ estimate │
        │ ---            ┆ ---  ┆ ---      │
        │ str            ┆ f64  ┆ f64      │
        ╞════════════════╪══════╪══════════╡
        │ end of stay    ┆ 14.0 ┆ 0.257789 │
        │ no ventilation ┆ 14.0 ┆ 0.204092 │
        │ ventilation    ┆ 14.0 ┆ 0.538119 │
        └────────────────┴──────┴──────────┘
        """
        asked = None if times is None else arguments.sorted_numbers(times, "times")
        arguments.one_of(variance, ("model", "aalen", None), "variance")
        level, exact = self._level(confidence_level), arguments.flag(exact, "exact")
        found: Frame = self._predict(new, (given, s, waited), asked, False, variance, level, exact)
        return found

    def length_of_stay(
        self,
        new: Frame,
        *,
        tau: float,
        given: Given = None,
        s: Number = None,
        waited: Number = None,
        variance: Literal["model"] | None = None,
        confidence_level: float | None = None,
        exact: bool = False,
    ) -> Frame:
        """Each patient's expected time in each state from `s` to `tau`: `id, state, estimate, ...`.

        `tau` is on the study's clock. Past follow-up the estimate is null, with a warning. The
        other arguments are those of `predict`.

        Examples
        --------
        >>> model = polars_ms.datasets.sir_cont().ms.cox(["age", "sex"])
        >>> new = pl.DataFrame({"id": [1], "age": [70], "sex": ["F"]})
        >>> model.length_of_stay(new, tau=28, given="ventilation").select("state", "estimate")
        shape: (3, 2)
        ┌────────────────┬───────────┐
        │ state          ┆ estimate  │
        │ ---            ┆ ---       │
        │ str            ┆ f64       │
        ╞════════════════╪═══════════╡
        │ end of stay    ┆ 13.244683 │
        │ no ventilation ┆ 3.365373  │
        │ ventilation    ┆ 11.389944 │
        └────────────────┴───────────┘
        """
        asked = (arguments.number(tau, "tau"),)
        arguments.one_of(variance, ("model", None), "variance")
        level, exact = self._level(confidence_level), arguments.flag(exact, "exact")
        found: Frame = self._predict(new, (given, s, waited), asked, True, variance, level, exact)
        return found

    def census(
        self,
        new: Frame,
        *,
        times: Times,
        given: Given = None,
        s: Number = None,
        waited: Number = None,
        arrives: Number = None,
        arrival_rate: float | Iterable[float] | None = None,
        case_mix: pl.DataFrame | pl.LazyFrame | None = None,
        confidence_level: float | None = None,
    ) -> Frame:
        """The number of patients in each state: `state, time, estimate, lower, upper`.

        The limits are for the count that will be seen. They allow for chance and for the fit's
        errors, and take `arrival_rate` as known.

        Parameters
        ----------
        new, given, s, waited, confidence_level
            As in `predict`. `new` holds today's patients and planned ones, and may be empty.
        times
            Counted from now.
        arrives
            When a row enters, from now: a number, column or expression. It is null or 0 for those
            who are here. For the others, a null `given`, `s` or `waited` means the start.
        arrival_rate
            Unplanned arrivals in a unit of time: one number, or one for each unit from now on.
        case_mix
            Rows like those who arrive unplanned. They enter `given`, read on these rows, or if
            they lack its columns the state that everyone began in. On the calendar clock they
            enter at their `start`, if they have that column.

        Examples
        --------
        >>> model = polars_ms.datasets.sir_cont().ms.cox([], clock="waiting")
        >>> today = pl.DataFrame({"days": [0, 2, 9, 20]})
        >>> model.census(today, times=7, given="ventilation", waited="days", arrival_rate=0.5)
        shape: (3, 5)
        ┌────────────────┬──────┬──────────┬───────┬───────┐
        │ state          ┆ time ┆ estimate ┆ lower ┆ upper │
        │ ---            ┆ ---  ┆ ---      ┆ ---   ┆ ---   │
        │ str            ┆ f64  ┆ f64      ┆ f64   ┆ f64   │
        ╞════════════════╪══════╪══════════╪═══════╪═══════╡
        │ end of stay    ┆ 7.0  ┆ 1.096954 ┆ 0.0   ┆ 3.0   │
        │ no ventilation ┆ 7.0  ┆ 1.310291 ┆ 0.0   ┆ 3.0   │
        │ ventilation    ┆ 7.0  ┆ 5.092756 ┆ 2.0   ┆ 9.0   │
        └────────────────┴──────┴──────────┴───────┴───────┘
        """
        from polars_ms.estimators.cox.prediction.census import Arrivals, census
        from polars_ms.estimators.cox.prediction.patients import Now

        asked = [
            arguments.not_negative(t, "times") for t in arguments.sorted_numbers(times, "times")
        ]
        if arrival_rate is None and case_mix is not None:
            raise ValueError("case_mix describes unplanned arrivals. Give their arrival_rate= too.")
        like = None if case_mix is None else _lazy(case_mix, "case_mix")
        arrivals = Arrivals(arrives, _rates(arrival_rate, asked[-1]), like)
        now, level = Now(given, s, waited), self._level(confidence_level)
        plan = census(self._model, _lazy(new, "new"), now, arrivals, np.array(asked), level)
        found: Frame = _like(new, plan)
        return found

    def score(
        self,
        stays: Frame,
        *,
        times: Times,
        waited: Number = None,
        by: Columns | None = None,
        weights: Column | None = None,
        censoring: CensoringOption = "km",
    ) -> Frame:
        """The error of predictions for these stays: `state, time, brier, null_brier`.

        Each subject's prediction is made from the first row. `brier` is the mean squared difference
        between the chance of a state and being in it, and lower is better. `null_brier` is that of
        the same fit without covariates. Use other subjects than those of the fit.

        Parameters
        ----------
        stays
            A stays table with the covariates and strata.
        times
            On the study's clock.
        waited
            The time already spent in the first state: a number, column or expression.
        by, weights
            As in other methods.
        censoring
            The model behind the weights of those still in view: "km", "state" or a `Censoring`.

        Examples
        --------
        >>> sir = polars_ms.datasets.sir_cont()
        >>> model = sir.filter(pl.col("id") % 2 == 0).ms.cox(["age", "sex"])
        >>> model.score(sir.filter(pl.col("id") % 2 == 1), times=7)
        shape: (3, 4)
        ┌────────────────┬──────┬──────────┬────────────┐
        │ state          ┆ time ┆ brier    ┆ null_brier │
        │ ---            ┆ ---  ┆ ---      ┆ ---        │
        │ str            ┆ f64  ┆ f64      ┆ f64        │
        ╞════════════════╪══════╪══════════╪════════════╡
        │ end of stay    ┆ 7.0  ┆ 0.198031 ┆ 0.198881   │
        │ no ventilation ┆ 7.0  ┆ 0.201183 ┆ 0.203513   │
        │ ventilation    ┆ 7.0  ┆ 0.147735 ┆ 0.148516   │
        └────────────────┴──────┴──────────┴────────────┘
        """
        from polars_ms.estimators.cox.prediction.score import score

        if censoring is None:
            raise ValueError(
                "Without censoring weights the score is biased. Leave out censoring=None."
            )
        asked = [arguments.number(time, "times") for time in arguments.several(times)]
        call = {
            "times": asked,
            "waited": waited,
            "by": by,
            "weights": weights,
            "censoring": censoring,
        }
        found: Frame = _like(stays, score(self._model, _lazy(stays, "stays"), Options.of(call)))
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, which `polars_ms.load` of this and any later release reads.

        An existing file is replaced only once the new one is whole.

        Examples
        --------
        >>> polars_ms.datasets.sir_cont().ms.cox("age").save(tmp_path / "icu.cox")
        """
        from polars_ms.estimators.cox import storage

        storage.save(self._fit, path)


def _rates(given: object, horizon: float) -> float | list[float] | None:
    if given is None:
        return None
    if isinstance(given, str) or not isinstance(given, Iterable):
        return arguments.not_negative(given, "arrival_rate")
    rates = [arguments.not_negative(rate, "arrival_rate") for rate in arguments.several(given)]
    if len(rates) < (needed := max(math.ceil(horizon), 1)):
        raise ValueError(
            f"arrival_rate has {counted(len(rates), 'value')}, but the times need {needed:,}. Give "
            "one for each unit of time, or a single number."
        )
    return rates


def load(path: str | os.PathLike[str]) -> CoxModel:
    """Read a model that `CoxModel.save` wrote. The file holds only data, and no code is run.

    A covariate that was an expression in the fit is then read from a column of its name.

    Examples
    --------
    >>> polars_ms.datasets.sir_cont().ms.cox("age").save(tmp_path / "icu.cox")
    >>> polars_ms.load(tmp_path / "icu.cox").covariates
    ('age',)
    """
    from polars_ms.estimators.cox import storage
    from polars_ms.estimators.cox.fitted import Model

    return CoxModel(Model(storage.load(path), {}))
