"""pandas frames, a column at a time, so that one odd column cannot stop the others."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from polars_ms.errors import quoted
from polars_ms.sources.frames.arrow_types import (
    REMEDY,
    from_categories,
    from_periods,
    require_distinct,
    to_series,
)
from polars_ms.sources.frames.objects import from_objects
from polars_ms.sources.refusals import refusing


def from_pandas(frame: Any) -> pl.DataFrame:
    """The columns, and then the index unless it only numbers the rows."""
    columns = [(_name(name), values) for name, values in frame.items()]
    index, taken = frame.index, {name for name, _ in columns}
    for level, name in enumerate(index.names):
        named = name is not None and _name(name) not in taken
        if named or not isinstance(index, pd.RangeIndex):
            name = _name(name) if named else f"__index_level_{level}__"
            columns.append((name, pd.Series(index.get_level_values(level))))
            taken.add(name)
    require_distinct(name for name, _ in columns)
    converted = []
    for name, values in columns:
        with refusing(f"The column {quoted(name)} cannot be read", REMEDY):
            converted.append(from_column(name, values).alias(name))
    return pl.DataFrame(converted)


def _name(name: object) -> str:
    if isinstance(name, tuple):
        return str(tuple(map(_name, name)))
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def from_column(name: str, values: Any) -> pl.Series:
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return from_column(name, values.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype | pd.IntervalDtype):
        return from_categories(values)
    if isinstance(dtype, pd.PeriodDtype):
        return from_periods(name, values)
    if isinstance(dtype, np.dtype) and not dtype.isnative:  # Arrow refuses the other byte order.
        return from_column(name, values.astype(dtype.newbyteorder()))
    if not pd.api.types.is_object_dtype(dtype) or pd.api.types.infer_dtype(values) == "string":
        # Arrow has no form for complex numbers, or for a zone without a name.
        with suppress(pa.ArrowException, pl.exceptions.PolarsError, TypeError, ValueError):
            return to_series(name, pa.array(values, from_pandas=True))
    objects = values.to_numpy(object, copy=True)
    objects[values.isna().to_numpy()] = None
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _as_text(objects)
    found = {type(value) for value in objects} - {type(None)}
    has_nanoseconds = found == {pd.Timestamp} and any(v and v.nanosecond for v in objects)
    if has_nanoseconds or found in ({pd.Period}, {pd.Interval}):
        inferred = pd.Series(objects.tolist())
        if not pd.api.types.is_object_dtype(inferred):
            return from_column(name, inferred)
    try:
        return to_series(name, from_objects(objects.tolist()))
    except pl.exceptions.PolarsError:  # A zone that Polars does not know.
        return _as_text(objects)


def _as_text(objects: Any) -> pl.Series:
    return pl.Series([None if value is None else str(value) for value in objects], dtype=pl.String)
