"""What the methods of every topic share: a frame in, and the same kind of frame out."""

from typing import Generic, TypeVar

import polars as pl

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


class Namespace(Generic[Frame]):
    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = frame

    @property
    def _lazy(self) -> pl.LazyFrame:
        return self._frame.lazy()

    def _result(self, plan: pl.LazyFrame) -> Frame:
        if isinstance(self._frame, pl.LazyFrame):
            return plan
        return plan.collect()
