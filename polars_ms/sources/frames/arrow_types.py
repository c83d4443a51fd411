"""Arrow columns as Polars ones, for the types that Polars refuses or would misread."""

import uuid
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from polars_ms.errors import DataError, listed, quoted, warn
from polars_ms.sources.cells.columns import dates_if_midnight
from polars_ms.sources.frames.objects import as_enum, from_objects, label, whole_numbers
from polars_ms.sources.frames.offsets import at_offset, odd_offset
from polars_ms.sources.refusals import refusing

_DAY_US = 86_400 * 10**6
_MONTH_US = 2_629_800 * 10**6  # A twelfth of 365.25 days, as in `unit="mo"`.
_ENDLESS = 2**63 - 1
_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
REMEDY = "Drop that column, or convert it to numbers, text or dates."


def from_arrow(table: pa.Table) -> pl.DataFrame:
    require_distinct(table.column_names)
    from_pandas = b"pandas" in (table.schema.metadata or {})
    columns = []
    for name, values in zip(table.column_names, table.columns, strict=True):
        with refusing(f"The column {quoted(name)} cannot be read", REMEDY):
            columns.append(to_series(name, values, categories=from_pandas).alias(name))
    return pl.DataFrame(columns)


def require_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"There are several columns named {listed(repeated)}. Rename or drop them.")


def needs_conversion(dtype: pa.DataType) -> bool:
    """Whether Polars would fail on this type, or on one inside it, or leave it unusable."""
    if pa.types.is_dictionary(dtype):
        return needs_conversion(dtype.value_type)
    return (
        isinstance(dtype, pa.BaseExtensionType)
        or pa.types.is_union(dtype)
        or pa.types.is_interval(dtype)
        or pa.types.is_run_end_encoded(dtype)
        or pa.types.is_list_view(dtype)
        or pa.types.is_large_list_view(dtype)
        or pa.types.is_decimal256(dtype)
        or (pa.types.is_decimal(dtype) and not 0 <= dtype.scale <= dtype.precision)
        or (pa.types.is_timestamp(dtype) and odd_offset(dtype.tz) is not None)
        or any(needs_conversion(dtype.field(place).type) for place in range(dtype.num_fields))
    )


def to_series(name: str, values: Any, *, categories: bool = False) -> pl.Series:
    """`name` is for messages. `categories` says that a dictionary's order was chosen."""
    values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
    dtype = values.type
    if isinstance(dtype, pa.BaseExtensionType):
        return _from_extension(name, values)
    if pa.types.is_dictionary(dtype):
        return _from_dictionary(name, values, categories)
    if pa.types.is_run_end_encoded(dtype):
        return _from_runs(name, values)
    if pa.types.is_timestamp(dtype):
        return _from_timestamps(values)
    if pa.types.is_interval(dtype):
        return _from_intervals(name, values)
    if pa.types.is_time(dtype):
        return _from_times(values)
    if not needs_conversion(dtype):
        return _plain(values)
    if pa.types.is_decimal(dtype):
        return _from_wide_decimals(values)
    objects = values.to_pylist()
    if needs_conversion((array := from_objects(objects)).type) and array.type.num_fields:
        array = pa.array([None if value is None else label(value) for value in objects])
    return to_series(name, array)


def from_periods(name: str, values: Any) -> pl.Series:
    """A pandas column of periods, as their starts."""
    return dates_if_midnight(to_series(name, pa.array(values.dt.start_time, from_pandas=True)))


def from_categories(values: Any) -> pl.Series:
    """A pandas column of categories or intervals, as an Enum."""
    categories = values.astype("category").cat
    codes = pl.Series(categories.codes.to_numpy()).replace(-1, None)
    return as_enum(codes, categories.categories.tolist())


def _plain(values: Any) -> pl.Series:
    return pl.DataFrame(pa.table({"values": values})).to_series()


def _from_extension(name: str, values: pa.ChunkedArray) -> pl.Series:
    dtype = values.type
    if dtype.extension_name == "pandas.period":
        return from_periods(name, values.to_pandas())
    if dtype.extension_name == "pandas.interval":
        return from_categories(values.to_pandas())
    storage = pa.chunked_array([chunk.storage for chunk in values.chunks], dtype.storage_type)
    if dtype.extension_name == "arrow.bool8":
        return _plain(storage) != 0
    if dtype.extension_name == "arrow.uuid":
        ids = [raw and str(uuid.UUID(bytes=raw)) for raw in storage.to_pylist()]
        return pl.Series(ids, dtype=pl.String)
    if (duckdb_type := getattr(dtype, "type_name", None)) in ("hugeint", "uhugeint"):
        signed = duckdb_type == "hugeint"
        numbers = [b and int.from_bytes(b, "little", signed=signed) for b in storage.to_pylist()]
        return _plain(whole_numbers(numbers))
    return to_series(name, storage)


def _from_dictionary(name: str, values: pa.ChunkedArray, categories: bool) -> pl.Series:
    dtype = values.type
    # Arrow's own encoder gives 32-bit indices in order of appearance, and that order means nothing.
    declared = categories or dtype.ordered or dtype.index_type.bit_width != 32
    if not declared and not needs_conversion(dtype):
        return _plain(values)
    chunks = values.chunks or [pa.array([], dtype)]
    starts = np.cumsum([0] + [len(chunk.dictionary) for chunk in chunks])
    codes = pl.concat(
        _plain(chunk.indices).cast(pl.Int64) + int(start)
        for chunk, start in zip(chunks, starts, strict=False)
    )
    levels = to_series(name, pa.chunked_array([chunk.dictionary for chunk in chunks]))
    return as_enum(codes, levels.to_list()) if declared else levels.gather(codes)


def _from_runs(name: str, values: pa.ChunkedArray) -> pl.Series:
    decoded = []
    for chunk in values.chunks:
        places = np.arange(chunk.offset, chunk.offset + len(chunk))
        decoded.append(chunk.values.take(chunk.run_ends.to_numpy().searchsorted(places, "right")))
    return to_series(name, pa.chunked_array(decoded, values.type.value_type))


def _from_timestamps(values: pa.ChunkedArray) -> pl.Series:
    unit, zone = values.type.unit, values.type.tz
    if unit == "s":  # Polars has no seconds, and its own scaling would wrap infinity round to 1969.
        seconds = values.cast(pa.int64())
        endless = pc.greater(pc.abs(seconds), _ENDLESS // 1000)
        scaled = pc.multiply(pc.sign(seconds).cast(pa.int64()), _ENDLESS)
        unit, values = "ms", pc.if_else(endless, scaled, pc.multiply(seconds, 1000))
    if (minutes := odd_offset(zone)) is None:
        return _plain(values.cast(pa.timestamp(unit, zone)))
    return at_offset(_plain(values.cast(pa.timestamp(unit))), minutes)


def _from_times(values: pa.ChunkedArray) -> pl.Series:
    """Polars would turn 24:00 into null."""
    times = _plain(values)
    if times.null_count() == values.null_count:
        return times
    ticks = values.cast(pa.int64() if values.type.bit_width == 64 else pa.int32())
    return _plain(ticks.cast(pa.int64()).cast(pa.duration(values.type.unit)))


def _from_intervals(name: str, values: pa.ChunkedArray) -> pl.Series:
    array = values.combine_chunks()
    parts = np.frombuffer(array.buffers()[1] or b"", _INTERVAL, len(array), 16 * array.offset)
    fields = pl.DataFrame({field: parts[field].astype("i8") for field in _INTERVAL.names or ()})
    months, days, nanoseconds = (c.set(_plain(array.is_null()), None) for c in fields)
    if (months != 0).any():
        warn(
            f"The column {quoted(name)} has intervals in months, which have no fixed length. Each "
            "was taken as a twelfth of 365.25 days. For exact times, give the dates themselves."
        )
    wide = pl.Decimal(38, 0)  # A sum that 64 bits cannot hold must fail, not wrap around.
    month, day = (pl.Series([size]).cast(wide) for size in (_MONTH_US, _DAY_US))
    total = months.cast(wide) * month + days.cast(wide) * day + (nanoseconds // 1000).cast(wide)
    return total.cast(pl.Int64).cast(pl.Duration("us"))


def _from_wide_decimals(values: pa.ChunkedArray) -> pl.Series:
    if values.type.scale <= 0:
        return _plain(whole_numbers(values.to_pylist()))
    try:
        return _plain(values.cast(pa.decimal128(38, min(values.type.scale, 38))))
    except pa.ArrowException:
        return pl.Series([v if v is None else float(v) for v in values.to_pylist()])
