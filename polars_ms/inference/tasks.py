"""What long work needs of whoever runs it. The engine's workers provide it."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Output = TypeVar("Output")
thread_state = threading.local()


def checkpoint() -> None:
    """End a task on one of our own threads once its caller has stopped waiting for it."""
    stop = getattr(thread_state, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


class Runner(Protocol):
    @property
    def executor(self) -> Executor | None:
        """The user's own, if one was given."""

    def map(
        self,
        task: Callable[[Shared, Item], Output],
        shared: Shared,
        items: Sequence[Item],
        *,
        label: str,
        long: bool = True,
    ) -> Iterator[Output]:
        """Yield task(shared, item) for each item, in order. Short work is not worth a thread."""


_resampled: ContextVar[list[bool] | None] = ContextVar("resampled", default=None)


@contextmanager
def watch_resampling() -> Iterator[list[bool]]:
    """The list is no longer empty once this thread has drawn resamples."""
    seen: list[bool] = []
    token = _resampled.set(seen)
    try:
        yield seen
    finally:
        _resampled.reset(token)


def note_resampling() -> None:
    if (seen := _resampled.get()) is not None:
        seen.append(True)
