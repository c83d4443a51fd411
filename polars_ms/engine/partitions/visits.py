"""Running one task on every partition of a query."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import polars as pl

from polars_ms.engine.partitions.sources import Partition, naming
from polars_ms.engine.workers import Remote, Workers
from polars_ms.errors import DataError
from polars_ms.totals import Block

Output = TypeVar("Output")
Task = Callable[[Block, pl.LazyFrame, Any], Output]  # The last argument is the partition's own.

CHANGED = "The data changed between two passes over them. Run the query again once they are final."
# Polars spreads each partition over all cores, so more at once would add little but memory.
_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class _PartitionCall:
    partition: Any
    block: Block
    stamp: object  # From the first visit, if there has been one.
    own: Any

    @property
    def remote(self) -> Remote | None:
        return getattr(self.partition, "remote", None)

    def received(self, remote: Remote | None) -> "_PartitionCall":
        return replace(self, partition=replace(self.partition, remote=remote))


@dataclass(frozen=True, eq=False)
class _StampedOutput(Generic[Output]):
    stamp: object
    output: Output


def _visit(task: Task[Output], visit: _PartitionCall) -> _StampedOutput[Output] | DataError:
    """An error is returned, so that a cluster neither logs it nor adds its own traceback."""
    partition: Partition = visit.partition
    try:
        with naming(partition.name):
            stamp = visit.stamp or partition.stamp()
            try:
                output = task(visit.block, partition.scan(), visit.own)
            finally:  # A change can be the cause of any error.
                if partition.stamp() != stamp:
                    raise DataError(CHANGED) from None
    except DataError as error:
        return error
    return _StampedOutput(stamp, output)


class Partitions:
    def __init__(
        self, partitions: Sequence[Partition], workers: Workers, resolution: float | None
    ) -> None:
        self._partitions, self._workers = partitions, replace(workers, most_threads=_AT_ONCE)
        self._stamps: list[object] = [None] * len(partitions)
        self.nobody = Block(-1, len(partitions), "", resolution)
        self.blocks = [
            replace(self.nobody, number=number, name=partition.name)
            for number, partition in enumerate(partitions)
        ]

    def map(
        self, task: Task[Output], label: str, own: Sequence[Any] | None = None
    ) -> Iterator[Output]:
        """In the partitions' order, so that sums do not depend on who finishes first."""
        columns = self._partitions, self.blocks, self._stamps, own or [None] * len(self.blocks)
        visits = [_PartitionCall(*row) for row in zip(*columns, strict=True)]
        outcomes = self._workers.map(_visit, task, visits, label=label)
        try:
            for number, outcome in enumerate(outcomes):
                if isinstance(outcome, DataError):
                    raise outcome
                self._stamps[number] = outcome.stamp
                yield outcome.output
        finally:
            outcomes.close()
