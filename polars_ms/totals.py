"""Sums over subjects, written once for data in memory and for data in partitions.

Code sees one block of subjects. Whatever depends on the other blocks too, it asks for with `total`.
In memory there is one block, and `total(part)` is just `part()`.

On partitions the same code runs on every block, in passes. A pass goes as far as the first total
that is not known yet: there each block hands in its part and stops. The parts are merged, and the
next pass starts again with that total known. `later` and `each` put several totals into one pass.

    n = later(lambda: len(x))  # Pass 1 hands this in, and goes on.
    mean = total(x.sum) / n.get()  # It hands this in too, and stops. Pass 2 knows both.
    spread = total(lambda: ((x - mean) ** 2).sum())  # Pass 2 hands this in, and stops.

To stop is to raise `Pending`. Each pass is a replay from the top, in which known totals are looked
up and all else is computed again. Once all are known, a block without rows gives the result.

A total is recognised by its place in the order of calls. So there are two rules.

- Whether a total is asked for must depend on arguments and on other totals, never on the block.
- `part` must not change anything, since it is skipped once its total is known.

A block that asks for other totals than it should raises an error, which names the call and the
rule. A part that changes only values, and not what is asked for, goes unnoticed.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from copy import copy, deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")
Merge = Callable[[Any, Any], Any]
# For each enclosing branch or total, and then for itself: its number there, the call that asked for
# it, and the name of its code.
Place = tuple[tuple[int, str, str], ...]


class Pending(BaseException):
    """Ends a pass, or a branch of it. It is no `Exception`, so that nothing else catches it."""


def add(first: Any, second: Any) -> Any:
    """Add numbers, arrays, or tuples of them."""
    return tuple(map(add, first, second)) if isinstance(first, tuple) else first + second


def in_turn(*merges: Merge) -> Merge:
    """For a tuple whose items are merged in different ways."""
    return lambda first, second: tuple(
        merge(a, b) for merge, a, b in zip(merges, first, second, strict=True)
    )


@dataclass(frozen=True, eq=False)
class Later(Generic[T]):
    """A total that is not needed yet. It holds nothing while it is unknown."""

    found: tuple[T] | None

    def get(self) -> T:
        if self.found is None:
            raise Pending
        return self.found[0]

    def then(self, change: Callable[[T], U]) -> "Later[U]":
        return Later(None if self.found is None else (change(self.found[0]),))


@dataclass(frozen=True)
class Block:
    """One partition. Number -1 has no rows, and is the one whose result counts."""

    number: int
    n_blocks: int
    name: str
    resolution: float | None


@dataclass(eq=False)
class Pass:
    """One run of the code on one block. Once its parts take `budget` bytes, it postpones others.

    Places form a tree: a branch or a part numbers its own totals from 1. So however far it gets in
    this pass, the totals after it keep their places.
    """

    block: Block
    known: Mapping[Place, Any]  # The totals of earlier passes.
    postponed: set[Place] = field(default_factory=set)
    budget: float = math.inf
    parts: dict[Place, Any] = field(default_factory=dict)  # What this block hands in.
    merges: dict[Place, Merge] = field(default_factory=dict)
    _within: Place = ()
    _count: int = 0

    def run(self, code: Callable[[], T], place: Place = ()) -> Later[T]:
        token = _current.set(self)
        try:
            return self.attempt(place, code)
        finally:
            _current.reset(token)

    def next_place(self, code: Callable[..., Any]) -> Place:
        self._count += 1
        function = code.func if isinstance(code, partial) else code
        return (*self._within, (self._count, _caller(), function.__qualname__))

    def attempt(self, place: Place, code: Callable[[], T]) -> Later[T]:
        if self.budget < 0:
            self.postponed.add(place)
        if place in self.postponed:
            return Later(None)
        outer, self._within, self._count = (self._within, self._count), place, 0
        try:
            return Later((code(),))
        except Pending:
            return Later(None)
        finally:
            self._within, self._count = outer


_current: ContextVar[Pass | None] = ContextVar("pass", default=None)


def _caller() -> str:
    """The function and line that called into this module."""
    frame = sys._getframe()
    while frame.f_globals is globals() and frame.f_back is not None:
        frame = frame.f_back
    return f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname} (line {frame.f_lineno})"


def current_block() -> Block | None:
    return None if (current := _current.get()) is None else current.block


def on_partitions() -> bool:
    return _current.get() is not None


@contextmanager
def block_alone() -> Iterator[None]:
    """Within this, a total is that of the block."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def later(part: Callable[[], T], merge: Merge = add) -> Later[T]:
    """Ask for a total, and go on without it for now."""
    if (current := _current.get()) is None:
        return Later((part(),))
    place = current.next_place(part)
    if place in current.known:
        return Later((deepcopy(current.known[place]),))
    if (found := current.attempt(place, part).found) is not None:
        current.parts[place], current.merges[place] = found[0], merge
        current.budget -= _bytes(found[0])
    return Later(None)


def _bytes(part: Any) -> int:
    return sum(map(_bytes, part)) if isinstance(part, tuple) else getattr(part, "nbytes", 0)


def total(part: Callable[[], T], merge: Merge = add) -> T:
    """What `part` finds in each block, merged over all blocks."""
    return later(part, merge).get()


def once(check: Callable[[], None]) -> None:
    """Check each block in the first pass that gets this far, and not again."""
    later(check, lambda *_: None)


def branch(code: Callable[[], T]) -> Later[T]:
    """Run code that asks for totals, and if it has to wait for one, go on without its result."""
    if (current := _current.get()) is None:
        return Later((code(),))
    return current.attempt(current.next_place(code), code)


def each(code: Callable[[U], T], items: Iterable[U]) -> list[T]:
    """`code(item)` for each item. Their totals share passes."""
    branches = [branch(partial(_apply, code, item)) for item in items]
    return [item.get() for item in branches]


def earlier_blocks(count: int) -> int:
    """The sum of a count over the blocks before this one."""
    if (block := current_block()) is None:
        return 0
    counts = total(lambda: {block.number: count}, lambda first, second: first | second)
    return sum(n for number, n in counts.items() if number < block.number)


def portable(code: Callable[[U], T]) -> Callable[[U], T]:
    """For code that Polars will call, on any thread: it then runs within the present pass."""
    if (current := _current.get()) is None:
        return partial(_alone, code)
    place, context = current.next_place(code), copy_context()
    return lambda item: context.copy().run(copy(current).run, partial(code, item), place).get()


def _alone(code: Callable[[U], T], item: U) -> T:
    with block_alone():
        return code(item)


def _apply(code: Callable[[U], T], item: U) -> T:
    return code(item)
