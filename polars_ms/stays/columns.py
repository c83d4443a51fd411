"""Which of the user's columns a method reads. All is checked against the schema, at the call."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import polars as pl

from polars_ms.arguments import several
from polars_ms.errors import DataError, quoted, suggestion
from polars_ms.options import Column, Columns, Options

STAYS_COLUMNS = ("id", "from_state", "to_state", "start", "stop")
_NEVER_KEYS = ("time", "state", "n", "estimate")


@dataclass(frozen=True, eq=False)
class Field:
    """A column or expression of the user's, and the argument that it was given as."""

    expr: pl.Expr
    name: str
    dtype: pl.DataType
    argument: str

    def __str__(self) -> str:
        return f"{self.argument} column {quoted(self.name)}"


def find_fields(frame: pl.LazyFrame, columns: Columns | None, argument: str) -> list[Field]:
    """Resolve names, expressions and selectors to one field each."""
    found = [
        item
        for column in ([] if columns is None else several(columns))
        for item in _expand(frame, column, argument)
    ]
    names = [item.name for item in found]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{argument} has two columns named {quoted(name)}. Use .alias().")
    return found


def find_field(frame: pl.LazyFrame, column: Column, argument: str) -> Field:
    found = find_fields(frame, column, argument)
    if len(found) != 1:
        raise ValueError(f"{argument} must be one column, not {len(found)}.")
    return found[0]


def _expand(frame: pl.LazyFrame, column: object, argument: str) -> list[Field]:
    schema = frame.collect_schema()
    if isinstance(column, str):
        if column not in schema:
            hint = suggestion(column, schema.names())
            raise ValueError(f"{argument}: there is no column {quoted(column)}. {hint}")
        return [Field(by_name(column), column, schema[column], argument)]
    if not isinstance(column, pl.Expr):
        raise TypeError(f"{argument} takes column names or expressions, not {quoted(column)}.")
    try:
        outputs = frame.select(column).collect_schema()
    except pl.exceptions.ColumnNotFoundError:
        for name in column.meta.root_names():
            _expand(frame, name, argument)
        raise
    if len(outputs) == 1:
        return [Field(column, name, dtype, argument) for name, dtype in outputs.items()]
    return [
        Field(pl.struct(column).struct[place], name, dtype, argument)
        for place, (name, dtype) in enumerate(outputs.items())
    ]


def by_name(name: str) -> pl.Expr:
    """The column with exactly this name, even one that `pl.col` would take for a pattern."""
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        return pl.col(f"^{pl.escape_regex(name)}$")
    return pl.col(name)


def is_categorical(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum | pl.Boolean)


@dataclass(frozen=True, eq=False)
class Roles:
    """The user's columns by role, each under a working name that cannot clash with theirs."""

    by: Mapping[str, Field] = field(default_factory=dict)
    cells: Mapping[str, Field] = field(default_factory=dict)  # A test's strata, then its group.
    weights: Field | None = None
    cluster: Field | None = None
    censoring_strata: Mapping[str, Field] = field(default_factory=dict)
    censoring_covariates: Mapping[str, Field] = field(default_factory=dict)
    covariates: Mapping[str, Field] = field(default_factory=dict)

    @property
    def keys(self) -> dict[str, Field]:
        """The columns that, with `id`, tell subjects apart."""
        return {**self.by, **self.cells}

    @property
    def varying(self) -> dict[str, Field]:
        """The columns that may change along a history."""
        return {**self.censoring_strata, **self.censoring_covariates, **self.covariates}

    def expressions(self) -> dict[str, pl.Expr]:
        chosen = {name: item.expr for name, item in {**self.keys, **self.varying}.items()}
        if self.weights is not None:
            chosen["weight"] = self.weights.expr.cast(pl.Float64)
        if self.cluster is not None:
            chosen["cluster"] = self.cluster.expr
        return chosen

    def result_schema(self, columns: Mapping[str, pl.DataType]) -> pl.Schema:
        for item in self.by.values():
            if item.name in columns or item.name in _NEVER_KEYS:
                raise ValueError(
                    f"The by column {quoted(item.name)} has the name of a result column. "
                    f"Rename it, as in by=pl.col({item.name!r}).alias('my_{item.name}')."
                )
        return pl.Schema({**{item.name: item.dtype for item in self.by.values()}, **columns})


def find_roles(
    frame: pl.LazyFrame,
    options: Options,
    cells: Iterable[Field] = (),
    covariates: Iterable[Field] = (),
) -> Roles:
    weights = None if options.weights is None else find_field(frame, options.weights, "weights")
    if weights is not None and not (weights.dtype.is_numeric() or weights.dtype == pl.Null):
        raise DataError(f"The {weights} is {weights.dtype}, not numbers. Cast it first.")
    strata, adjusters = (
        ((), ())
        if options.censoring is None
        else (options.censoring.strata, options.censoring.covariates)
    )
    roles = Roles(
        by=_named("by", find_fields(frame, options.by, "by")),
        cells=_named("cell", cells),
        weights=weights,
        cluster=None if options.cluster is None else find_field(frame, options.cluster, "cluster"),
        censoring_strata=_named("stratum", find_fields(frame, strata, "censoring strata")),
        censoring_covariates=_named("z", find_fields(frame, adjusters, "censoring covariate")),
        covariates=_named("x", covariates),
    )
    for item in (*roles.censoring_covariates.values(), *roles.covariates.values()):
        if not (item.dtype.is_numeric() or is_categorical(item.dtype)):
            raise DataError(f"The {item} is {item.dtype}. Turn it into numbers or categories.")
    return roles


def _named(prefix: str, found: Iterable[Field]) -> dict[str, Field]:
    return {f"{prefix}_{place}": item for place, item in enumerate(found)}


def select_stays(frame: pl.LazyFrame, roles: Roles) -> pl.LazyFrame:
    """The five columns of the stays table, and those with a role. Nothing else is read."""
    schema = frame.collect_schema()
    for name in STAYS_COLUMNS:
        if name not in schema:
            raise DataError(
                f"A stays table needs the column {name!r}. {suggestion(name, schema.names())} "
                "Use .ms.from_stays(), .ms.from_events() or .ms.from_wide() to build one."
            )
    for name in ("start", "stop"):
        if not (schema[name].is_numeric() or schema[name] == pl.Null):
            raise DataError(
                f"The column {name!r} is {schema[name]}, but estimators need numbers. Call "
                ".ms.from_stays() first: it turns dates, datetimes, durations and text into times."
            )
    for name in ("from_state", "to_state"):
        require_states(schema[name], name)
    # As categories, states take a quarter of the memory while the frame is gathered.
    compact = pl.Categorical(pl.Categories.random())
    texts = [name for name in ("from_state", "to_state") if schema[name] == pl.String]
    return frame.select(*STAYS_COLUMNS, **roles.expressions()).cast(dict.fromkeys(texts, compact))


def require_states(dtype: pl.DataType, name: str) -> None:
    if not (is_categorical(dtype) or dtype.is_numeric() or dtype == pl.Null):
        raise DataError(f"The column {quoted(name)} is {dtype}. States must be text or integers.")
