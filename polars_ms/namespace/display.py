"""Methods that draw a result or the stays, or set a result as a table."""

from typing import Annotated, TypedDict, Unpack

import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import Times
from polars_ms.display import Chart, Table
from polars_ms.display.style import Colors, CurveStyle, Kind, Order, Style
from polars_ms.errors import DataError, import_extra
from polars_ms.limits import require_few
from polars_ms.namespace.base import Frame, Namespace
from polars_ms.namespace.parameters import public
from polars_ms.options import ByOptions, Option, Options
from polars_ms.stays.columns import Roles, find_roles, select_stays

_MAX_BARS, _MAX_TIMES, _MAX_DIGITS = 1000, 20, 15


class StyleOptions(TypedDict, total=False):
    order: Annotated[
        Order | None,
        Option(
            None,
            "States or groups, in the order in which to show them. The rest follow. Each keeps "
            "its colour from chart to chart, even where others are absent.",
        ),
    ]
    colors: Annotated[
        Colors | None,
        Option(None, 'Maps states or groups to colours, such as "#0067A5", or lists a palette.'),
    ]
    title: Annotated[str | None, Option(None, "Above the chart.")]
    x_title: Annotated[str | None, Option(None, 'Such as "Days since admission". "" for none.')]
    y_title: Annotated[str | None, Option(None, "Likewise, for the other axis.")]
    width: Annotated[float | None, Option(None, "Of each panel, in pixels.")]
    height: Annotated[float | None, Option(None, "Of each panel, in pixels.")]


class AxisOptions(StyleOptions, total=False):
    x_ticks: Annotated[
        Times | None,
        Option(
            None,
            "Such as range(0, 31, 5). The axis runs from the first to the last, and a risk table "
            "has a column at each.",
        ),
    ]


class HistoryOptions(ByOptions, AxisOptions): ...


class FlowOptions(ByOptions, StyleOptions): ...


def _collected(plan: pl.LazyFrame) -> pl.DataFrame:
    """With the errors that a DataFrame's methods give."""
    return Namespace(pl.DataFrame())._result(plan)


def _stays_to_draw(frame: pl.LazyFrame, options: Options) -> tuple[pl.DataFrame, Roles]:
    import_extra("altair", "plot", "Plotting")
    roles = find_roles(frame, options)
    if (selected := _collected(select_stays(frame, roles))).is_empty():
        raise DataError("There are no stays to draw. Check the filters before this call.")
    return selected, roles


class Display(Namespace[Frame]):
    @public()
    def plot(
        self,
        *,
        kind: Kind = "auto",
        stacked: bool = False,
        survival: bool = False,
        risk_table: bool = False,
        censor_marks: bool = False,
        log: bool | None = None,
        **shared: Unpack[AxisOptions],
    ) -> Chart:
        """An Altair chart of a result. A LazyFrame is collected. Needs the `plot` extra.

        Curves get their intervals and bands, a colour for each group and a panel for each state or
        term. Other estimates get a forest plot, `balance` a dot plot, and `transition_counts` a
        diagram of the states. A column that you add to joined results tells them apart.

        Parameters
        ----------
        kind
            "steps", or "points" with their limits. By default a result that was read at up to 20
            `times` gets points, since it may have moved between them.
        stacked
            Stack the states, with a panel for each group.
        survival
            Draw one minus the probability, as in a Kaplan-Meier curve.
        risk_table
            Put the numbers at risk under each panel. The result needs `times="all"`.
        censor_marks
            Mark each censoring on its curve. The result needs `times="all"`.
        log
            Put the estimates on a log scale. By default ratios are, and nothing else.

        Examples
        --------
        >>> waits = bmt.ms.waiting_time_cdf("cGVHD", by="disease", times="all")
        >>> chart = waits.ms.plot(survival=True, risk_table=True, x_title="Days")
        >>> chart.save(tmp_path / "waits.svg")
        """
        style, how = Style.of(shared), CurveStyle(kind, stacked, survival, risk_table, censor_marks)
        log = None if log is None else arguments.flag(log, "log")
        import_extra("altair", "plot", "Plotting")
        from polars_ms.display import charts

        return charts.plot(_collected(self._lazy), style, how, log)

    @public()
    def plot_histories(self, *, n: int = 40, **shared: Unpack[HistoryOptions]) -> Chart:
        """An Altair chart of the stays, with one bar a subject. Needs the `plot` extra.

        A mark at the end of a bar shows the absorbing state, or censoring. The chart holds the ids.

        Parameters
        ----------
        n
            How many subjects to show in each panel. They are evenly spaced from the longest
            history to the shortest. To choose them yourself, filter the stays.
        by
            Columns or expressions. Each group gets a panel.

        Examples
        --------
        >>> bmt.ms.plot_histories(n=30, x_title="Days").save(tmp_path / "histories.svg")
        """
        style, n = Style.of(shared), arguments.whole_number(n, "n", 1)
        require_few(n, _MAX_BARS, "bars asked for", "For a whole study, use .ms.plot_flow().")
        stays = _stays_to_draw(self._lazy, Options.of(shared))
        from polars_ms.display.charts import histories, subjects

        return histories.histories(subjects.ChartStays.of(*stays, style), n, style)

    @public()
    def plot_flow(self, *, times: Times | None = None, **shared: Unpack[FlowOptions]) -> Chart:
        """An Altair chart of where subjects are at some times, and how they move between them.

        These are plain counts of the stays, in which the censored have a place of their own.
        Needs the `plot` extra.

        Parameters
        ----------
        times
            From 2 to 20 times on the study's clock, which are drawn equally far apart. By default,
            a few round ones.
        by
            Columns or expressions. Each group gets a panel.

        Examples
        --------
        >>> bmt.ms.plot_flow(times=[0, 30, 100, 365]).save(tmp_path / "flow.svg")
        """
        style, chosen = Style.of(shared), None
        if times is not None:
            chosen = sorted({arguments.number(t, "times") for t in arguments.several(times)})
            if not 2 <= len(chosen) <= _MAX_TIMES:
                raise ValueError(
                    f"times must list from 2 to {_MAX_TIMES} times, as in [0, 7, 28], not "
                    f"{len(chosen):,}. For every time, use .ms.census().ms.plot(stacked=True)."
                )
        stays = _stays_to_draw(self._lazy, Options.of(shared))
        from polars_ms.display.charts import flow, subjects

        return flow.flow(subjects.ChartStays.of(*stays, style), chosen, style)

    @public()
    def table(self, *, digits: int = 2) -> Table:
        """A Great Tables object of any result, for HTML and LaTeX. Needs the `table` extra.

        An estimate is written "estimate (lower to upper)", a p-value as journals ask, and a
        quantile that the curve never reaches as "not reached". A LazyFrame is collected.

        Parameters
        ----------
        digits
            How many decimals to show.

        Examples
        --------
        >>> medians = bmt.ms.waiting_time_summary("platelets", quantiles=0.5, tau=365)
        >>> "Median & 128 (" in medians.ms.table(digits=0).as_latex()
        True
        """
        if arguments.whole_number(digits, "digits", 0) > _MAX_DIGITS:
            raise ValueError(f"digits must be at most {_MAX_DIGITS}, not {digits}.")
        import_extra("great_tables", "table", "A table")
        from polars_ms.display import tables

        return tables.table(_collected(self._lazy), int(digits))
