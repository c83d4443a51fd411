"""What a job returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from polars_ms.errors import Note

Arrays = dict[str, NDArray[Any]]


@dataclass(eq=False)
class Result:
    """Rows of a result, in parts. Each has a `group` and a `label` column of codes. NaN is null."""

    parts: list[Arrays] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @classmethod
    def joined(cls, results: Sequence["Result"]) -> "Result":
        parts = [part for result in results for part in result.parts]
        return cls(parts, [note for result in results for note in result.notes])

    resampled: bool = False  # The engine sets it.
