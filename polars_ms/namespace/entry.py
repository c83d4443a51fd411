"""Whether and when a state is entered, from stays or from single inspections."""

from collections.abc import Mapping
from typing import Any, Unpack

from polars_ms import arguments
from polars_ms.argument_types import Column, EntryMethod, State, States
from polars_ms.namespace.base import Frame, Namespace
from polars_ms.namespace.parameters import public
from polars_ms.options import CurveOptions, IntervalOptions, Options, TimeOptions
from polars_ms.stays.inspections import StateTree
from polars_ms.stays.states import state_names


class InspectionOptions(TimeOptions, IntervalOptions): ...


class Entries(Namespace[Frame]):
    @public()
    def entry_probability(
        self,
        state: States | None = None,
        *,
        given: States | None = None,
        method: EntryMethod = "ple",
        normalize: bool = False,
        **shared: Unpack[CurveOptions],
    ) -> Frame:
        """The chance of having gone on to a state by each time, among all who ever visit `given`.

        "Ever" means by the end of follow-up. The last row, or `times=math.inf`, is the final value.

        Parameters
        ----------
        state
            One state, a list for a result on each, or None for all. States are not pooled.
        given
            The state that is visited first. By default there is no condition.
        method
            "ple", a ratio of product-limit estimates, or "fre", by fractional risk sets.
        normalize
            Divide by the final value, which gives the distribution of the entry time.

        Examples
        --------
        >>> entry = stays.ms.entry_probability("dead", given="ill", variance=None)
        >>> entry.select("time", "estimate")
        shape: (3, 2)
        ┌──────┬──────────┐
        │ time ┆ estimate │
        │ ---  ┆ ---      │
        │ f64  ┆ f64      │
        ╞══════╪══════════╡
        │ 0.0  ┆ 0.0      │
        │ 5.0  ┆ 0.25     │
        │ 7.0  ┆ 1.0      │
        └──────┴──────────┘
        """
        from polars_ms.estimators.entry import from_stays

        options = Options.of(shared, ())
        entry = from_stays.Entry.of(state, given, method, normalize)
        return self._result(from_stays.entry_probability(self._lazy, entry, options))

    @public()
    def current_status_occupation(
        self,
        state: States | None = None,
        *,
        tree: Mapping[Any, States],
        time: Column = "time",
        status: Column = "state",
        bandwidth: float | None = None,
        **shared: Unpack[InspectionOptions],
    ) -> Frame:
        """The chance of being in each state, when each subject is inspected once.

        This is the estimator of Datta and Sundaram (2006). The frame has one row a subject.

        Parameters
        ----------
        state
            One state, a list for a result on each, or None for all. States are not pooled.
        times
            Read the curve at these times. By default, on an even grid over the inspections.
            `math.inf` reads its last value.

        Examples
        --------
        >>> seen, tree = polars_ms.simulate.current_status(1000), {0: [1, 2], 1: [3, 4]}
        >>> occupation = seen.ms.current_status_occupation([0, 1], tree=tree, times=1)
        >>> occupation.select("state", "estimate")
        shape: (2, 2)
        ┌───────┬──────────┐
        │ state ┆ estimate │
        │ ---   ┆ ---      │
        │ str   ┆ f64      │
        ╞═══════╪══════════╡
        │ 0     ┆ 0.499236 │
        │ 1     ┆ 0.30972  │
        └───────┴──────────┘
        """
        from polars_ms.estimators.entry import current_status

        options = Options.of(shared, ())
        width = None if bandwidth is None else arguments.positive(bandwidth, "bandwidth")
        design = current_status.StatusColumns(StateTree.of(tree), time, status, width)
        names = state_names(state, "state")
        return self._result(current_status.occupation(self._lazy, names, design, options))

    @public()
    def current_status_entry_probability(
        self,
        state: States | None = None,
        *,
        given: State | None = None,
        tree: Mapping[Any, States],
        time: Column = "time",
        status: Column = "state",
        method: EntryMethod = "ple",
        normalize: bool = False,
        bandwidth: float | None = None,
        **shared: Unpack[InspectionOptions],
    ) -> Frame:
        """As `entry_probability`, when each subject is inspected once.

        These are the estimators of Anyaso-Samuel and Datta (2024). The last row, or
        `times=math.inf`, is the final value.

        Parameters
        ----------
        state
            One state, a list for a result on each, or None for all. States are not pooled.
        given
            The state that is visited first. By default there is no condition.
        method
            "ple", a ratio of product-limit estimates, or "fre", by fractional risk sets.
        normalize
            Divide by the final value, which gives the distribution of the entry time.
        times
            Read the curve at these times. By default, on an even grid over the inspections.
            `math.inf` reads its last value.

        Examples
        --------
        >>> seen, tree = polars_ms.simulate.current_status(1000), {0: [1, 2], 1: [3, 4]}
        >>> entry = seen.ms.current_status_entry_probability(3, given=1, tree=tree, times=[2, 4])
        >>> entry.select("state", "given", "time", "estimate")
        shape: (2, 4)
        ┌───────┬───────┬──────┬──────────┐
        │ state ┆ given ┆ time ┆ estimate │
        │ ---   ┆ ---   ┆ ---  ┆ ---      │
        │ str   ┆ str   ┆ f64  ┆ f64      │
        ╞═══════╪═══════╪══════╪══════════╡
        │ 3     ┆ 1     ┆ 2.0  ┆ 0.300818 │
        │ 3     ┆ 1     ┆ 4.0  ┆ 0.557845 │
        └───────┴───────┴──────┴──────────┘
        """
        from polars_ms.estimators.entry import current_status, from_stays

        options = Options.of(shared, ())
        width = None if bandwidth is None else arguments.positive(bandwidth, "bandwidth")
        design = current_status.StatusColumns(StateTree.of(tree), time, status, width)
        entry = from_stays.Entry.of(state, given, method, normalize)
        return self._result(current_status.entry_probability(self._lazy, entry, design, options))
