"""Which of the user's columns a method reads. All is checked against the schema, at the call."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from polars_ms.argument_types import Column, Columns
from polars_ms.arguments import not_negative, several
from polars_ms.errors import DataError, first_line, listed, quoted, suggestion
from polars_ms.options import Options
from polars_ms.stays.labels import fold
from polars_ms.stays.unstable import own_categorical

STAYS_COLUMNS = ("id", "from_state", "to_state", "start", "stop")
# A column of weights may have a companion, named with this ending, to fit the censoring model with.
FOR_CENSORING = "_for_censoring"
_NEVER_KEYS = ("time", "state", "n", "estimate")


@dataclass(frozen=True, eq=False)
class Field:
    """A column or expression of the user's, and the argument that it was given as."""

    expr: pl.Expr
    name: str
    dtype: pl.DataType
    argument: str
    unit: str | None = None  # Of a date or a duration that `expr` has turned into a number.

    @property
    def is_column(self) -> bool:
        """Whether it is a column as it stands, not something computed."""
        return self.expr.meta.is_column()

    def __str__(self) -> str:
        return f"{self.argument} column {quoted(self.name)}"


def _run_together(name: str) -> str:
    return re.sub(r"[\s._-]", "", fold(name))


def matching_name(
    frame: pl.LazyFrame, name: str, argument: str, aliases: Iterable[str] = ()
) -> str | None:
    """The column of this name, or else the only one that differs from it in case or padding, or
    else in the marks between words too. A closer match to an alias goes before a looser one."""
    columns = frame.collect_schema().names()
    rules: tuple[Callable[[str], str], ...] = (fold, _run_together)
    for rule in rules:
        for asked in (name, *aliases):
            fits = [asked] if asked in columns else [c for c in columns if rule(c) == rule(asked)]
            if len(fits) > 1:
                raise DataError(
                    f"{argument}: {quoted(asked)} could be {listed(fits)}. Give the exact name."
                )
            if fits:
                return fits[0]
    return None


def find_fields(frame: pl.LazyFrame, columns: Columns | None, argument: str) -> list[Field]:
    """Resolve names, expressions and selectors to one field each."""
    found = [
        item
        for column in ([] if columns is None else several(columns))
        for item in _expand(frame, column, argument)
    ]
    names = [item.name for item in found]
    for item in found:
        if names.count(item.name) > 1:
            raise ValueError(f"{argument} has two columns named {quoted(item.name)}. Use .alias().")
        if item.dtype == pl.Object:
            raise DataError(f"The {item} holds Python objects. Turn them into text or numbers.")
    return found


def find_field(frame: pl.LazyFrame, column: Column | None, argument: str) -> Field:
    found = find_fields(frame, column, argument)
    if len(found) != 1:
        raise ValueError(f"{argument} must be one column, not {len(found)}.")
    return found[0]


def _expand(frame: pl.LazyFrame, column: object, argument: str) -> list[Field]:
    schema = frame.collect_schema()
    if isinstance(column, str):
        if (name := matching_name(frame, column, argument)) is None:
            raise _no_column(column, schema, argument)
        # The result uses the name that was asked for, however a file happens to spell it.
        return [Field(by_name(name), column, schema[name], argument)]
    if not isinstance(column, pl.Expr):
        raise TypeError(f"{argument} takes column names or expressions, not {quoted(column)}.")
    try:
        outputs = frame.select(column).collect_schema()
        _require_comparable(schema, column)
    except pl.exceptions.PolarsError as error:
        for name in column.meta.root_names():
            if name not in schema:
                raise _no_column(name, schema, argument) from None
        raise DataError(
            f"The expression for {argument} does not fit the data: {first_line(error)}. Check the "
            "types of the columns that it reads."
        ) from None
    if len(outputs) == 1:
        return [Field(column, name, dtype, argument) for name, dtype in outputs.items()]
    return [
        Field(pl.struct(column).struct[place], name, dtype, argument)
        for place, (name, dtype) in enumerate(outputs.items())
    ]


def _require_comparable(schema: pl.Schema, column: pl.Expr) -> None:
    """Polars finds that text is compared with a number only by running, so it runs on no rows."""
    if "python_udf" in str(column):
        return
    try:
        schema.to_frame().select(column)
    except pl.exceptions.PolarsError as error:
        if "cannot compare" in str(error):  # Anything else may be for want of rows.
            raise


def _no_column(name: str, schema: pl.Schema, argument: str) -> DataError:
    hint = suggestion(name, schema.names())
    return DataError(f"{argument}: there is no column {quoted(name)}. {hint}")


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
    censoring_weights: Field | None = None
    companions: Sequence[str] = ()  # All such columns that the frame has.
    cluster: Field | None = None
    censoring_strata: Mapping[str, Field] = field(default_factory=dict)
    censoring_covariates: Mapping[str, Field] = field(default_factory=dict)
    covariates: Mapping[str, Field] = field(default_factory=dict)
    visit_by: Mapping[str, Field] = field(default_factory=dict)  # Read on a visit's first row.
    visit_group: Field | None = None
    waited: Field | None = None  # Read on a subject's first row.

    @property
    def keys(self) -> dict[str, Field]:
        """The columns that, with `id`, tell subjects apart."""
        return {**self.by, **self.cells}

    @property
    def varying(self) -> dict[str, Field]:
        """The columns that may change along a history."""
        return {**self.censoring_strata, **self.censoring_covariates, **self.covariates}

    @property
    def adjusts_for_censoring(self) -> bool:
        """Whether a model is told all that the censoring model's strata and covariates tell."""
        known = {item.name for item in {**self.shown, **self.covariates}.values()}
        censoring = {**self.censoring_strata, **self.censoring_covariates}
        return all(item.name in known for item in censoring.values())

    @property
    def all_weights(self) -> dict[str, Field]:
        both = {"weight": self.weights, "censoring_weight": self.censoring_weights}
        return {name: item for name, item in both.items() if item is not None}

    def expressions(self) -> dict[str, pl.Expr]:
        fields = {**self.keys, **self.varying, **self.visit_by}
        chosen = {name: item.expr for name, item in fields.items()}
        if self.visit_group is not None:
            chosen["visit_group"] = self.visit_group.expr
        if self.waited is not None:
            chosen["waited"] = self.waited.expr
        chosen |= {name: item.expr.cast(pl.Float64) for name, item in self.all_weights.items()}
        if self.cluster is not None:
            chosen["cluster"] = self.cluster.expr
        return chosen

    @property
    def shown(self) -> dict[str, Field]:
        """The columns that a result starts with."""
        return {**self.by, **self.visit_by}

    def result_schema(self, columns: Mapping[str, pl.DataType]) -> pl.Schema:
        keys: dict[str, pl.DataType] = {}
        for item in self.shown.values():
            if item.name in (*columns, *_NEVER_KEYS, *keys):
                raise ValueError(
                    f"The {item} has the name of a result column. Rename it, as in "
                    f"{item.argument}=pl.col({item.name!r}).alias('my_{item.name}')."
                )
            keys[item.name] = item.dtype
        return pl.Schema({**keys, **columns})


def find_roles(
    frame: pl.LazyFrame,
    options: Options,
    cells: Iterable[Field] = (),
    covariates: Iterable[Field] = (),
) -> Roles:
    weights = _find_weights(frame, options.weights)
    strata, adjusters = (
        ((), ())
        if options.censoring is None
        else (options.censoring.strata, options.censoring.covariates)
    )
    roles = Roles(
        by=_named("by", find_fields(frame, options.by, "by")),
        cells=_named("cell", cells),
        weights=weights,
        censoring_weights=_find_weights(frame, _companion(frame, weights)),
        companions=[name for name in frame.collect_schema() if name.endswith(FOR_CENSORING)],
        cluster=None if options.cluster is None else find_field(frame, options.cluster, "cluster"),
        censoring_strata=_named("stratum", find_fields(frame, strata, "censoring strata")),
        censoring_covariates=_named("z", find_fields(frame, adjusters, "censoring covariate")),
        covariates=_named("x", covariates),
        visit_by=_named("visit", find_fields(frame, options.visit_by, "visit_by")),
        waited=_find_waited(frame, options.waited),
    )
    for item in (*roles.censoring_covariates.values(), *roles.covariates.values()):
        if not (item.dtype.is_numeric() or is_categorical(item.dtype)):
            raise DataError(f"The {item} is {item.dtype}. Turn it into numbers or categories.")
    return roles


def _find_weights(frame: pl.LazyFrame, column: Column | None) -> Field | None:
    weights = None if column is None else find_field(frame, column, "weights")
    if weights is not None and not (weights.dtype.is_numeric() or weights.dtype == pl.Null):
        raise DataError(f"The {weights} is {weights.dtype}, not numbers. Cast it first.")
    return weights


def _companion(frame: pl.LazyFrame, weights: Field | None) -> str | None:
    """It is found through an expression too, such as one that trims the weights."""
    roots = [] if weights is None else weights.expr.meta.root_names()
    names = (root + FOR_CENSORING for root in roots)
    return next((name for name in names if name in frame.collect_schema()), None)


def _find_waited(frame: pl.LazyFrame, waited: Column | float | None) -> Field | None:
    if waited is None:
        return None
    if not isinstance(waited, str | pl.Expr):
        waited = pl.lit(not_negative(waited, "waited")).alias("waited")
    item = find_field(frame, waited, "waited")
    if not (item.dtype.is_numeric() or item.dtype == pl.Null):
        raise DataError(f"The {item} is {item.dtype}. Turn it into numbers in the stays' unit.")
    return item


def _named(prefix: str, found: Iterable[Field]) -> dict[str, Field]:
    return {f"{prefix}_{place}": item for place, item in enumerate(found)}


def find_stays(frame: pl.LazyFrame) -> dict[str, Field]:
    """The five columns of the stays table."""
    for name in STAYS_COLUMNS:
        if matching_name(frame, name, "stays") is None:
            hint = suggestion(name, frame.collect_schema().names())
            raise DataError(
                f"A stays table needs the column {name!r}. {hint} Build one with "
                ".ms.from_intervals(), .ms.from_events(), .ms.from_endpoints(), .ms.from_wide() or "
                ".ms.from_stays()."
            )
    fields = {name: find_field(frame, name, "stays") for name in STAYS_COLUMNS}
    schema = {name: item.dtype for name, item in fields.items()}
    for name in ("start", "stop"):
        if not (schema[name].is_numeric() or schema[name] == pl.Null):
            raise DataError(
                f"The column {name!r} is {schema[name]}, but estimators need numbers. Call "
                ".ms.from_stays() first: it turns dates, datetimes, durations and text into times."
            )
    for name in ("from_state", "to_state"):
        require_states(schema[name], name)
    return fields


def select_stays(frame: pl.LazyFrame, roles: Roles) -> pl.LazyFrame:
    """The five columns of the stays table, and those with a role. Nothing else is read."""
    fields = find_stays(frame)
    # As categories, states take a quarter of the memory while the frame is gathered.
    compact = own_categorical()
    texts = [name for name in ("from_state", "to_state") if fields[name].dtype == pl.String]
    columns = {name: item.expr for name, item in fields.items()}
    return frame.select(**columns, **roles.expressions()).cast(dict.fromkeys(texts, compact))


def require_states(dtype: pl.DataType, name: str) -> None:
    if not (is_categorical(dtype) or dtype.is_numeric() or dtype == pl.Null):
        raise DataError(f"The column {quoted(name)} is {dtype}. States must be text or integers.")
