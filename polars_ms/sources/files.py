"""`read`: which reader a path goes to."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import polars as pl

from polars_ms.sources.cells.missing import NullValues
from polars_ms.sources.cells.numbers import Decimal
from polars_ms.sources.options import ReadOptions


def read(
    path: str | PathLike[str],
    *,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
    labels: bool = False,
    null_values: str | float | Iterable[str | float] | None = None,
    default_nulls: bool = True,
) -> pl.LazyFrame:
    """Read a CSV, TSV, Parquet, Arrow, Excel, SAS, Stata or SPSS file, or many Parquet files.

    A column of text becomes numbers or dates only when that cannot change its meaning. So the id
    007 and the date 03/04/2020 stay text, and the `from_*` methods convert time columns later.
    Parquet and Arrow are scanned lazily; the other formats are read at once.

    Parameters
    ----------
    path
        A file, or a folder or glob of Parquet files. A file's first bytes or its ending give the
        format; an unknown one is read as delimited text.
    separator, decimal
        For text files. By default each is found from the file.
    encoding
        For text, SAS, Stata and SPSS files. By default the file's own, then UTF-8, then cp1252.
    skip_rows
        How many rows come before the header. By default title rows are found and skipped.
    sheet
        A spreadsheet's sheet. By default the first.
    labels
        For Stata and SPSS, give value labels in place of their codes.
    null_values
        Text or numbers that mean a missing value in any column, such as -99 or "unknown". They add
        to the usual spellings, such as NA.
    default_nulls
        With False, NA and the other usual spellings stay text in every column of a text file or
        spreadsheet. Blank cells and `null_values` are still null.

    Examples
    --------
    >>> _ = (tmp_path / "log.csv").write_text("Ward moves;;\\n\\nid;unit;day\\n007; ICU ;1,5\\n")
    >>> polars_ms.read(tmp_path / "log.csv").collect().rows()
    [('007', 'ICU', 1.5)]
    >>> polars_ms.read(tmp_path / "log.csv", null_values=["ICU", 1.5]).collect().rows()
    [('007', None, None)]
    """
    # The readers need a dozen standard modules that `import polars_ms` can do without.
    from polars_ms.sources import columnar, folders, spreadsheets, statistical
    from polars_ms.sources.text import delimited

    nulls = NullValues.of(null_values, default_nulls)
    options = ReadOptions(separator, encoding, decimal, skip_rows, sheet, labels, nulls)
    file = Path(path).expanduser()
    if not file.is_file():
        return nulls.blank(folders.scan_folder(file))
    if (kind := columnar.kind_of(file)) is not None:
        return nulls.blank(columnar.scan(file, kind))
    if file.suffix.lower() in statistical.KINDS:
        return statistical.read_statistical(file, options).lazy()
    if spreadsheets.is_spreadsheet(file):
        return spreadsheets.read_spreadsheet(file, options).lazy()
    return delimited.read_delimited(file, options).lazy()
