"""Labels that look like slips: blanks, and one name in several spellings."""

from collections import defaultdict
from collections.abc import Iterable

import polars as pl

from polars_ms.errors import listed, warn
from polars_ms.stays.columns import Field, is_categorical


def fold(name: str) -> str:
    """A name without regard to case and padding."""
    return " ".join(name.casefold().split())


def clashing_spellings(names: Iterable[str]) -> list[list[str]]:
    spellings = defaultdict(list)
    for name in names:
        spellings[fold(name)].append(name)
    return [alike for alike in spellings.values() if len(alike) > 1]


def warn_of_blanks(labels: pl.Series, item: Field) -> None:
    if is_categorical(labels.dtype) and (labels.cast(pl.String).str.strip_chars() == "").any():
        warn(
            f"The {item} has blanks, which count as a level of their own. If they stand for "
            "missing values, fill them in, or filter out these subjects."
        )


def warn_of_labels(labels: pl.Series, item: Field) -> None:
    warn_of_blanks(labels, item)
    if is_categorical(labels.dtype):
        for names in clashing_spellings(labels.cast(pl.String).drop_nulls().unique().sort())[:1]:
            warn(f"The {item} has {listed(names)}, which count as different levels. Check them.")
