"""Checks of plain arguments, made at the call."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

from polars_ms.errors import quoted, suggestion

Choice = TypeVar("Choice")


def one_of(value: Choice, choices: Iterable[str | None], argument: str) -> Choice:
    choices = list(choices)
    if (value is None or isinstance(value, str)) and value in choices:
        return value
    names = [choice for choice in choices if choice is not None]
    also = " None is allowed too." if None in choices else ""
    raise ValueError(f"{argument}={quoted(value)} is not valid. {suggestion(value, names)}{also}")


def number(value: object, argument: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{argument} must be a number, not {type(value).__name__} {quoted(value)}.")
    if not math.isfinite(value):
        raise ValueError(f"{argument} must be finite, not {value}.")
    return float(value)


def positive(value: object, argument: str) -> float:
    if (result := number(value, argument)) <= 0:
        raise ValueError(f"{argument} must be positive, not {value}.")
    return result


def proportion(value: object, argument: str) -> float:
    if not 0 < (result := number(value, argument)) < 1:
        raise ValueError(f"{argument} must lie between 0 and 1, as in 0.95, not {value}.")
    return result


def whole_number(value: object, argument: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number from {least}, not {quoted(value)}.")
    return int(value)


def flag(value: object, argument: str) -> bool:
    if value not in (True, False):
        raise TypeError(f"{argument} must be True or False, not {quoted(value)}.")
    return bool(value)


def several(value: Any) -> list[Any]:
    """One value or a collection of them, as a list."""
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def sorted_numbers(values: object, argument: str) -> tuple[float, ...]:
    """One number or several, sorted and distinct. Infinity stands for the end."""
    result = sorted({v if v == math.inf else number(v, argument) for v in several(values)})
    if not result:
        raise ValueError(f"{argument} is empty. Give at least one number, or leave it out.")
    return tuple(result)
