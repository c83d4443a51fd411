"""Excel and OpenDocument sheets. Each cell keeps its own type until its column's is known."""

import zipfile
from pathlib import Path
from typing import Any

import polars as pl

from polars_ms.errors import counted, import_extra, listed, quoted, suggestion, warn
from polars_ms.sources.cells.columns import Hints, typed
from polars_ms.sources.cells.headers import (
    SAMPLE_ROWS,
    as_table,
    column_names,
    header_row,
    no_table,
)
from polars_ms.sources.cells.numbers import number_text
from polars_ms.sources.options import ReadOptions
from polars_ms.sources.refusals import DAMAGED, refusing
from polars_ms.sources.sheet_extents import check_book, check_sheet

_ENDINGS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_BOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_DAY_MS = 86_400_000
_ISO_DURATION = (
    r'DurationIso\("(?<sign>-)?P(?:(?<d>\d+)D)?T?(?:(?<h>\d+)H)?(?:(?<m>\d+)M)?(?:(?<s>[\d.]+)S)?"'
)
_CLOCK = r"^(?<sign>-)?(?<h>\d{1,9}):(?<m>[0-5]\d)(?::(?<s>[0-5]\d(?:\.\d+)?))?$"
TEXT, NUMBER, FLAG, DETAIL = map(pl.col, ("text", "number", "flag", "detail"))


def is_spreadsheet(file: Path) -> bool:
    if file.suffix.lower() in _ENDINGS:
        return True
    with file.open("rb") as handle:
        head = handle.read(8)
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
        with (
            refusing(f"{quoted(file.name)} cannot be read", DAMAGED),
            zipfile.ZipFile(file) as book,
        ):
            return not _BOOK_PARTS.isdisjoint(book.namelist())
    return head == _OLD_EXCEL


def read_spreadsheet(file: Path, options: ReadOptions) -> pl.DataFrame:
    text, cells = _load(file, options.sheet)
    first = options.skip_rows
    if first is None:
        first = header_row(text.head(SAMPLE_ROWS).rows())
    if first >= len(text):
        raise no_table(file)
    header = text.row(first)
    names = column_names(header, file)
    cells = [column[first + 1 :] for column in cells]
    _warn_of_errors(cells, names)
    cells = [
        _with_exact_text(column).with_columns(text=options.nulls.tidy(TEXT)) for column in cells
    ]
    filled = pl.select(pl.any_horizontal(c["text"].is_not_null() for c in cells)).to_series()
    cells = [column.filter(filled) for column in cells]
    named = dict(zip(names, cells, strict=True))
    numeric = {name: column["number"] for name, column in named.items() if column["number"].count()}
    columns = typed(
        [_own_type(column).alias(name) for name, column in named.items()],
        Hints(options.decimal, numeric_cells=numeric),
    )
    return options.nulls.blank(as_table(columns, header))


def _load(file: Path, sheet: str | None) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """The sheet as text, and for each column a table of what is known about its cells."""
    fastexcel = import_extra("fastexcel", "excel", "Reading spreadsheets")
    fault = f"{quoted(file.name)} cannot be read as a spreadsheet"
    remedy = f"It must have no password. {DAMAGED}"
    with refusing(fault, remedy):
        check_book(file)
        book = fastexcel.read_excel(file.read_bytes())
    names = book.sheet_names
    if sheet is not None and sheet not in names:
        raise ValueError(f"There is no sheet {quoted(sheet)}. {suggestion(sheet, names)}")
    if sheet is None and len(names) > 1:
        warn(f"Only the first of the sheets {listed(names)} was read. Choose one with sheet=.")
    place = 0 if sheet is None else names.index(sheet)
    with refusing(fault, remedy):
        check_sheet(file, place)
        text, cells = _cells(book, place)
    return text, [_without_errors(c) for c in cells] if file.suffix.lower() == ".ods" else cells


def _without_errors(cells: pl.DataFrame) -> pl.DataFrame:
    """In OpenDocument, the parser shows a failed formula by its text, or before 0.22 not at all."""
    failed = TEXT.str.contains(r"^(#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|Err:\d+)$")
    return cells.with_columns(
        text=pl.when(~failed).then(TEXT),
        detail=pl.when(failed).then(pl.lit("Error")).otherwise(DETAIL),
    )


def _cells(book: Any, place: int) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """fastexcel gives one type a column, so a cell's own type shows in what it can be read as.

    Only numbers and booleans can be read as booleans. The complaint about a cell that cannot
    be read as a number is the one place that tells a duration from a date, or names an error.
    """

    def load(dtype: str) -> Any:
        return book.load_sheet(place, header_row=None, skip_rows=0, dtypes=dtype)

    text, flags = load("string").to_polars(), load("boolean").to_polars()
    batch, errors = load("float").to_arrow_with_errors()
    details: list[dict[int, str]] = [{} for _ in text.columns]
    for error in errors.errors if errors else []:
        if "got 'String(" not in (detail := error.detail):
            row, column = error.position
            details[column][row] = detail
    cells = []
    for words, number, flag, found in zip(text, pl.DataFrame(batch), flags, details, strict=True):
        detail = pl.Series(dtype=pl.String).extend_constant(None, len(text))
        detail = detail.scatter(list(found), list(found.values())) if found else detail
        known = pl.DataFrame({"text": words, "number": number, "flag": flag, "detail": detail})
        is_flag = TEXT.is_in(["true", "false"])
        cells.append(
            known.with_columns(
                number=pl.when(FLAG.is_not_null() & ~is_flag).then(NUMBER),
                flag=pl.when(is_flag).then(FLAG),
            )
        )
    return text, cells


def _with_exact_text(cells: pl.DataFrame) -> pl.DataFrame:
    """The parser's own text rounds numbers, and shows durations as days of the year 1900."""
    text = number_text(cells["number"]).fill_null(cells["text"])
    cells = cells.with_columns(text=text, elapsed=pl.lit(None, pl.Int64))
    if not cells["detail"].count():
        return cells
    serial = pl.col("serial")
    cells = cells.with_columns(
        serial=DETAIL.str.extract(r"value: ([^,]+)").cast(pl.Float64, strict=False)
    )
    # A time of day is a date cell without a day, and past 24 hours it only spills into the next.
    clock_times = (serial.max() < 366) & ((serial < 1) | (serial % 1 != 0)).any()
    in_days = serial.is_not_null() & (DETAIL.str.contains("TimeDelta") | clock_times)
    elapsed = (
        pl.when(in_days).then(serial * _DAY_MS).otherwise(_milliseconds(DETAIL, _ISO_DURATION))
    )
    cells = cells.with_columns(elapsed=elapsed.round().cast(pl.Int64, strict=False))
    # OpenDocument leaves out the time at midnight.
    iso = TEXT.str.replace("T", " ").str.replace(r"^([\d-]+)$", "$1 00:00:00")
    dated = pl.when(DETAIL.str.contains("DateTimeIso")).then(iso)
    return cells.with_columns(text=pl.coalesce(_clock_text(pl.col("elapsed")), dated, TEXT))


def _milliseconds(text: pl.Expr, pattern: str) -> pl.Expr:
    parts = text.str.extract_groups(pattern).struct
    sizes = {"d": _DAY_MS, "h": 3_600_000, "m": 60_000, "s": 1000}
    total = pl.sum_horizontal(
        parts[unit].cast(pl.Float64, strict=False) * size
        for unit, size in sizes.items()
        if f"<{unit}>" in pattern
    )
    signed = pl.when(parts["sign"].is_null()).then(total).otherwise(-total)
    return pl.when(text.str.contains(pattern)).then(signed)


def _clock_text(milliseconds: pl.Expr) -> pl.Expr:
    size = milliseconds.abs()
    minutes, seconds, fraction = (
        part.cast(pl.String).str.zfill(digits)
        for part, digits in ((size // 60_000 % 60, 2), (size // 1000 % 60, 2), (size % 1000, 3))
    )
    sign = pl.when(milliseconds < 0).then(pl.lit("-")).otherwise(pl.lit(""))
    text = pl.format("{}{}:{}:{}.{}", sign, size // 3_600_000, minutes, seconds, fraction)
    return text.str.strip_suffix(".000")


def _own_type(cells: pl.DataFrame) -> pl.Series:
    """Booleans or durations if the column holds nothing else, and otherwise text."""
    text = cells["text"]
    if text.count() and cells["flag"].filter(text.is_not_null()).count() == text.count():
        return cells["flag"].set(text.is_null(), None)
    if cells["elapsed"].count() and text.str.contains(_CLOCK).all():
        microseconds = (_milliseconds(TEXT, _CLOCK) * 1000).round().cast(pl.Int64)
        return cells.select(microseconds.cast(pl.Duration("us"))).to_series()
    return text


def _warn_of_errors(cells: list[pl.DataFrame], names: list[str]) -> None:
    """#N/A is a usual spelling of a missing value. Other errors are formulas gone wrong."""
    lost = TEXT.is_null() & ~DETAIL.str.contains(r"Error\(NA\)|Empty|TimeDelta|DurationIso")
    counts = {name: len(column.filter(lost)) for name, column in zip(names, cells, strict=True)}
    if total := sum(counts.values()):
        warn(
            f"An error such as #DIV/0!, or an impossible date, was read as null in "
            f"{counted(total, 'cell')} of {listed(name for name in names if counts[name])}. "
            "Correct the sheet, unless those values are indeed missing."
        )
