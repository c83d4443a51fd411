"""A fitted model as plain data: all that its tables, its predictions and its file need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import polars as pl

from polars_ms.estimators.cox.formula import Clock
from polars_ms.estimators.cox.inputs import Input
from polars_ms.estimators.cox.layout import Layout
from polars_ms.estimators.cox.results import Estimates
from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.cox.fitting.linked import Penalty
from polars_ms.kernels.cox.prediction.baseline import Baseline
from polars_ms.stays.states import Graph


class ProportionalityRow(NamedTuple):
    edge: int
    term: str
    statistic: float | None
    df: int


class SetLikelihood(NamedTuple):
    """Of edges that were fitted together. No penalty is in it."""

    edges: Sequence[int]
    df: int
    log_likelihood: float
    null_log_likelihood: float


@dataclass(frozen=True, eq=False)
class Fitted:
    clock: Clock
    ties: str
    level: float
    penalty: Penalty
    variance: str | None  # The argument. Files of version 1 do not say.
    adjusted: Sequence[str]  # Which of "weights", "cluster" and "censoring" the fit had.
    subjects: int
    layout: Layout
    covariates: Sequence[Input]
    strata: Sequence[Input]
    stratum_values: Sequence[Sequence[str | None]]  # For each stratum, its keys as text.
    estimates: Estimates
    # For predictions. Where terms are thin, its diagonal need not be the table's variances.
    covariance: Floats | None
    baselines: Sequence[Baseline]  # For each edge.
    tests: Sequence[ProportionalityRow]
    # Whether weights, clusters or repeat visits void whatever takes the spells to be independent.
    dependent: bool
    likelihoods: Sequence[SetLikelihood]  # Files of version 1 have none.
    transient: Sequence[int]
    initial: int | None  # The state in which everyone began, if there is one.
    origin: float  # The earliest start.
    last_seen: Floats  # (strata,) On the study's clock.
    longest: Floats  # (strata, states) The last time at risk, on the model's clock.
    tolerance: float
    # As `few_spans` gives, with the key stratum * states + state. Some files lack them.
    spans: Floats | None
    aged: Sequence[int]  # The states whose first visits began at time 0, as with waited="start".

    @property
    def zero(self) -> float:
        """Where the model's clock starts."""
        return self.origin if self.clock == "calendar" else 0.0

    @property
    def has_rates(self) -> bool:
        """Whether predictions go by rates, and not by Breslow's chances."""
        return self.ties == "grouped" or any(own.rate is not None for own in self.baselines)

    @property
    def adjustments(self) -> str:
        return " and ".join(f"{name}=" for name in self.adjusted)

    @property
    def chained(self) -> bool:
        """Whether one visit can follow another."""
        return any(edge.target in self.transient for edge in self.layout.edges)

    @cached_property
    def graph(self) -> Graph:
        edges = tuple((edge.source, edge.target) for edge in self.layout.edges)
        return Graph(tuple(self.layout.states), tuple(self.transient), edges)


@dataclass(frozen=True, eq=False)
class Model:
    """A fit, with the expressions that compute its inputs row by row. A file holds none."""

    fit: Fitted
    expressions: Mapping[Input, pl.Expr]
