"""The namespace's methods on a study that is in partitions."""

import inspect
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, NoReturn, ParamSpec

import polars as pl

from polars_ms import arguments
from polars_ms.argument_types import Censoring, Columns
from polars_ms.errors import NotOnPartitions
from polars_ms.namespace import MultiState
from polars_ms.namespace.cox import Cox
from polars_ms.namespace.cox_model import CoxModel, collected

if TYPE_CHECKING:
    from polars_ms.engine.partitions.query import Query
    from polars_ms.estimators.cox.fitted import Fitted
    from polars_ms.estimators.cox.formula import Formula

    _Lazy = MultiState[pl.LazyFrame]
else:
    _Lazy = MultiState

Arguments = ParamSpec("Arguments")
_IN_MEMORY = (
    "Call it on .collect() if the stays fit in memory, or on a part of them, as in "
    ".pipe(lambda f: f.filter(pl.col('id').hash() % 100 == 0)).collect()."
)
_INSTEAD = {
    "waiting_time_regression": "hazard_ratios(clock='waiting')",
    "waiting_time_regression_test": "hazard_ratios(clock='waiting') or waiting_time_test",
    "incidence_test": "waiting_time_test(to=) or waiting_time_incidence(by=)",
    "incidence_regression": "hazard_ratios(clock='waiting')",
    "occupation_test": "length_of_stay_test",
    "length_of_stay_regression": "length_of_stay_test(strata=)",
    "pseudo_values": "length_of_stay(by=) or state_occupation(by=)",
    "markov_test": "method='titman', which needs no Markov property,",
    "plot": ".ms.plot() on a result",
    "table": ".ms.table() on a result",
}


@dataclass(frozen=True, eq=False)
class _Call:
    """A method with its arguments, as a step that a worker can be sent."""

    method: str
    positional: tuple[Any, ...]
    named: Mapping[str, Any]

    def __call__(self, frame: pl.LazyFrame) -> Any:
        return getattr(MultiState(frame), self.method)(*self.positional, **self.named)

    @classmethod
    def of(cls, method: str, positional: tuple[Any, ...], named: Mapping[str, Any]) -> "_Call":
        """Every pass reads the arguments again, so none may be an iterator."""

        def held(value: Any) -> Any:
            return arguments.several(value) if hasattr(value, "__next__") else value

        return cls(method, tuple(map(held, positional)), {k: held(v) for k, v in named.items()})


def _layout(
    method: Callable[Concatenate[Any, Arguments], object],
) -> Callable[Concatenate["Partitioned", Arguments], "Partitioned"]:
    @wraps(method)
    def call(self: "Partitioned", /, *positional: Any, **named: Any) -> "Partitioned":
        step = _Call.of(method.__name__, positional, named)
        self._query.require_own_rows(step.named)
        return Partitioned(self._query.laid_out(step, named.get("id", "id"), named.get("by")))

    return call


def _estimator(
    method: Callable[Concatenate[Any, Arguments], object],
) -> Callable[Concatenate["Partitioned", Arguments], pl.LazyFrame]:
    @wraps(method)
    def call(self: "Partitioned", /, *positional: Any, **named: Any) -> pl.LazyFrame:
        work = {name: named.pop(name, None) for name in ("executor", "progress")}
        _refuse_options(named)
        step = _Call.of(method.__name__, positional, named)
        self._query.require_own_rows(_by_name(method, step.positional) | dict(step.named))
        # A Cox model's strata may change along a history, so they do not tell subjects apart.
        keys = ("by",) if step.method == "hazard_ratios" else ("by", "strata", "group")
        groups = [step.named.get(name) for name in keys]
        return self._query.estimate(step, groups, work)

    signature = inspect.signature(method)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in ("progress", "executor")
        if name not in signature.parameters
    ]
    call.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    return call


class _CoxOnPartitions(Cox[pl.LazyFrame]):
    """The call is checked on a frame without rows, and its plan then runs on the partitions."""

    def __init__(self, query: "Query") -> None:
        super().__init__(pl.LazyFrame(schema=query.schema))
        self._query = query

    def _run_fit(self, formula: "Formula") -> "list[Fitted]":
        from polars_ms.estimators.cox.model import plan_fit
        from polars_ms.estimators.cox.storage import decode

        options = formula.options
        work = {"executor": options.executor, "progress": options.progress}
        sent = replace(formula, options=replace(options, executor=None, progress=None))
        files = collected(self._query.estimate(partial(plan_fit, formula=sent), [], work))
        return [decode(content) for content in files["model"]]


def _model(
    method: Callable[Concatenate[Any, Arguments], CoxModel],
) -> Callable[Concatenate["Partitioned", Arguments], CoxModel]:
    @wraps(method)
    def call(self: "Partitioned", /, *positional: Any, **named: Any) -> CoxModel:
        _refuse_options(named)
        step = _Call.of(method.__name__, positional, named)
        self._query.require_own_rows(_by_name(method, step.positional) | dict(step.named))
        return method(_CoxOnPartitions(self._query), *step.positional, **step.named)

    return call


def _by_name(method: Callable[..., object], positional: tuple[Any, ...]) -> dict[str, Any]:
    return dict(zip(list(inspect.signature(method).parameters)[1:], positional, strict=False))


def _refuse_options(named: Mapping[str, Any]) -> None:
    closed = "The default errors need no resampling."
    censoring = named.get("censoring")
    asked = {
        "variance='bootstrap'": (named.get("variance") == "bootstrap", closed),
        "n_resamples=": (named.get("n_resamples") is not None, closed),
        "band=": (named.get("band") is not None, "Use the pointwise limits."),
        f"interval={named.get('interval')!r}": (
            named.get("interval") in ("bootstrap", "bootstrap-t"),
            "Use the default, 'wald'.",
        ),
        "Censoring(covariates=)": (
            isinstance(censoring, Censoring) and len(arguments.several(censoring.covariates)) > 0,
            "Cut them into levels, and give those as Censoring(strata=).",
        ),
        "adjust=": (named.get("adjust") is not None, "Use strata=."),
    }
    for option, (given, instead) in asked.items():
        if given:
            raise NotOnPartitions(
                f"{option} does not run on partitions. {instead} Or if the stays fit in memory, "
                "call the method on .collect()."
            )


class Partitioned:
    """A study in partitions of whole subjects, from `partitioned`.

    Its methods have the arguments and results of the `.ms` namespace. Layouts give another
    `Partitioned`. Estimators give a LazyFrame, and all of them take `executor=` and `progress=`.
    """

    def __init__(self, query: "Query") -> None:
        self._query = query

    from_intervals = _layout(_Lazy.from_intervals)
    from_events = _layout(_Lazy.from_events)
    from_endpoints = _layout(_Lazy.from_endpoints)
    from_wide = _layout(_Lazy.from_wide)
    from_stays = _layout(_Lazy.from_stays)
    from_msdata = _layout(_Lazy.from_msdata)
    merge_states = _layout(_Lazy.merge_states)

    describe = _estimator(_Lazy.describe)
    check = _estimator(_Lazy.check)
    transition_counts = _estimator(_Lazy.transition_counts)
    census = _estimator(_Lazy.census)
    risk_sets = _estimator(_Lazy.risk_sets)
    follow_up = _estimator(_Lazy.follow_up)
    waiting_time_cdf = _estimator(_Lazy.waiting_time_cdf)
    waiting_time_hazard = _estimator(_Lazy.waiting_time_hazard)
    waiting_time_incidence = _estimator(_Lazy.waiting_time_incidence)
    waiting_time_summary = _estimator(_Lazy.waiting_time_summary)
    waiting_time_test = _estimator(_Lazy.waiting_time_test)
    nelson_aalen = _estimator(_Lazy.nelson_aalen)
    state_occupation = _estimator(_Lazy.state_occupation)
    transition_probability = _estimator(_Lazy.transition_probability)
    length_of_stay = _estimator(_Lazy.length_of_stay)
    length_of_stay_test = _estimator(_Lazy.length_of_stay_test)
    hazard_ratios = _estimator(_Lazy.hazard_ratios)
    cox = _model(_Lazy.cox)

    @property
    def ms(self) -> "Partitioned":
        """The same object, so that code written for frames runs as it is."""
        return self

    def pipe(
        self, function: Callable[..., pl.LazyFrame], *args: Any, **kwargs: Any
    ) -> "Partitioned":
        """Apply a function to each partition's LazyFrame, in every pass.

        It sees one partition, so it should work row by row or subject by subject: a mean over a
        column is the partition's own. It must give the same rows each time.
        """
        return Partitioned(self._query.piped(partial(_piped, function, args, kwargs)))

    def collect_schema(self) -> pl.Schema:
        """The columns that each partition has after the steps so far."""
        return self._query.schema

    def collect(
        self, *, executor: Executor | None = None, progress: bool | None = None
    ) -> pl.DataFrame:
        """All rows in one frame, which must fit in memory."""
        return self._query.gather({"executor": executor, "progress": progress})

    def write_parquet(
        self,
        folder: str | os.PathLike[str],
        *,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> list[Path]:
        """Save each partition in a new or empty folder, so that later queries skip the layout."""
        return self._query.write(Path(folder), {"executor": executor, "progress": progress})

    def __repr__(self) -> str:
        return f"<Partitioned: {', '.join(self._query.schema)}>"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Callable[..., NoReturn]:
            if name.startswith("_") or not hasattr(MultiState, name):
                hint = " For Polars' own methods, use .pipe()." * hasattr(pl.LazyFrame, name)
                raise AttributeError(f"'Partitioned' has no attribute {name!r}.{hint}")
            return partial(_refuse_method, name)


def _refuse_method(name: str, /, *_: object, **__: object) -> NoReturn:
    instead = f" Use {_INSTEAD[name]} instead, or:" if name in _INSTEAD else ""
    raise NotOnPartitions(f"{name} does not run on partitions.{instead} {_IN_MEMORY}")


def _piped(
    function: Callable[..., Any], args: Any, kwargs: Any, frame: pl.LazyFrame
) -> pl.LazyFrame:
    if not isinstance(result := function(frame, *args, **kwargs), pl.LazyFrame | pl.DataFrame):
        raise TypeError(f"The function must return a LazyFrame, not {type(result).__name__}.")
    return result.lazy()


def partitioned(
    source: Any, *, id: Columns | None = "id", resolution: float | None = None
) -> Partitioned:
    """A study that is too large for memory, or is to be spread over a cluster.

    Parameters
    ----------
    source
        A folder, glob or list of Parquet files, a list of LazyFrames, or a Dask DataFrame. Each
        file or frame must hold whole subjects, which is checked. Dask shuffles its own frames.
    id
        The subject's column, or several where sites reuse ids. None if each row is a subject.
    resolution
        The step that times are rounded to, in the stays' unit. It is not needed if they lie on a
        lattice already, such as whole days. Moves round up, and censorings to the nearest step.

    Examples
    --------
    >>> parts = polars_ms.partitioned([stays.head(4).lazy(), stays.tail(4).lazy()])
    >>> parts.waiting_time_cdf("ill", times=2).select("time", "estimate", "at_risk").collect()
    shape: (1, 3)
    ┌──────┬──────────┬─────────┐
    │ time ┆ estimate ┆ at_risk │
    │ ---  ┆ ---      ┆ ---     │
    │ f64  ┆ f64      ┆ i64     │
    ╞══════╪══════════╪═════════╡
    │ 2.0  ┆ 0.666667 ┆ 3       │
    └──────┴──────────┴─────────┘
    """
    from polars_ms.engine.partitions.query import Query

    step = None if resolution is None else arguments.positive(resolution, "resolution")
    return Partitioned(Query.of(source, id, step))


def split_by_subject(
    frame: Any,
    folder: str | os.PathLike[str],
    *,
    id: Columns = "id",
    n: int | None = None,
    keep_together: Columns | None = None,
) -> list[Path]:
    """Stream a table into Parquet files that each hold whole subjects, and return their paths.

    A subject's rows keep their order. The disk needs room for the table twice over meanwhile.

    Parameters
    ----------
    frame
        A LazyFrame, any table that `polars_ms.ms` takes, a path that `polars_ms.read` takes, or a
        Dask DataFrame, which Dask shuffles and writes.
    folder
        A new or empty folder.
    id
        The subject's column, or several where sites reuse ids.
    n
        The number of files. By default there is one for each million rows, or each Dask partition.
    keep_together
        A column of clusters. Each is kept in one file, so there may be any number of them.

    Examples
    --------
    >>> [path.name for path in polars_ms.split_by_subject(stays, tmp_path, n=2)]
    ['part-00000.parquet', 'part-00001.parquet']
    """
    from polars_ms.engine.partitions.splitting import split_by_subject

    n = None if n is None else arguments.whole_number(n, "n", 1)
    return split_by_subject(frame, Path(folder), id, n, keep_together)
