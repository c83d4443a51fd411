"""Completing a public method: its shared options, and the descriptions of common parameters."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import cache, wraps
from inspect import Parameter
from typing import Any, TypeVar, cast, get_args

from polars_ms.errors import quoted, suggestion
from polars_ms.options import Option

PublicMethod = TypeVar("PublicMethod", bound=Callable[..., Any])

_DESCRIPTIONS = {
    "state": "One state, a list for a result on each, or None for all. In calendar time a set is "
    "pooled.",
    "covariates": "Columns or expressions. Text, Categorical, Enum and Boolean ones are coded "
    'against their first level. "entry_time" and "previous_state" are read from the history.',
    "group": "The column or expression whose levels are compared.",
    "strata": "Columns or expressions. Groups are compared within strata, in one pooled test. "
    "Nulls form a stratum.",
    "tau": "The end of the period, on the study's clock.",
    "given": "The state held at `s`, or a collection of them, which is pooled.",
    "s": "The landmark: the time at which `given` holds, and from which time is counted.",
    "method": '"titman" or "landmark", which need no Markov property, or "markov".',
    "utilities": "Maps states to weights. The result is the weighted sum of their lengths of stay.",
    "interval": '"wald", "bootstrap" (percentile) or "bootstrap-t", which is the most accurate '
    "with few subjects.",
    "to": "Count only exits to this state, or these. By default all exits count.",
    "intercept": "With False, the first categorical covariate keeps all its levels.",
    "tree": "Maps each state to the states that follow it.",
    "time": "The column with the time of the inspection.",
    "status": "The column with the state found.",
    "bandwidth": "Of the Gaussian smoother. By default the Wand-Jones plug-in, for each group.",
    "unit": 'For dates and durations: "s", "m", "h", "d", "w", "mo" or "y". A year is 365.25 days, '
    "and a month a twelfth of that.",
    "origin": "Time 0: a column, an expression or a value. For dates and durations the default is "
    "each subject's first record. Numbers are left as they are.",
    "date_format": 'For dates that could be read in two ways, such as "%d/%m/%Y". Integers are '
    'read with one such as "%Y%m%d", and a spreadsheet\'s serial days with "excel".',
    "priority": "Absorbing states, in the order in which they win when they tie.",
    "tolerance": "An absorbing event at most this long before the last record, in `unit`, moves up "
    "to it. Give one day for deaths that are known by their date alone.",
    "composite": "States whose event also counts absorption, as progression-free survival does. "
    "Where it ties with the absorbing event, only that one happened.",
    "paths": 'Name each state by the route to it, as in "entry > relapse > death".',
    "count": "A column that says how many subjects a row stands for. Each gets its own id.",
}


def public(**defaults: object) -> Callable[[PublicMethod], PublicMethod]:
    """Spell out `**shared` in the signature, for `help` and for errors at the call, and describe
    every parameter that the docstring does not. `defaults` replace those of the options."""

    def complete(method: PublicMethod) -> PublicMethod:
        signature = inspect.signature(method)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = _declared(signature)
        added = [
            Parameter(
                name,
                Parameter.KEYWORD_ONLY,
                default=defaults.get(name, option.default),
                annotation=kind,
            )
            for name, (kind, option) in shared.items()
        ]
        values, valid = {p.name: p.default for p in added}, [p.name for p in (*own[1:], *added)]

        @wraps(method)
        def call(*positional: Any, **named: Any) -> Any:
            for name in named.keys() - valid:
                hint = suggestion(name, valid)
                raise TypeError(f"{method.__name__}() has no argument {quoted(name)}. {hint}")
            return method(*positional, **values | named)

        call.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        if method.__doc__ is not None:  # Python may have been started with -OO.
            texts = _DESCRIPTIONS | {name: item[1].description for name, item in shared.items()}
            call.__doc__ = _described(method.__doc__, valid, texts)
        return cast(PublicMethod, call)

    return complete


def _declared(signature: inspect.Signature) -> dict[str, tuple[Any, Option]]:
    """The type and the declaration of each option in `**shared: Unpack[...]`."""
    if "shared" not in signature.parameters:
        return {}
    (options,) = get_args(signature.parameters["shared"].annotation)
    return {name: get_args(declared) for name, declared in options.__annotations__.items()}


def _described(docstring: str, names: Sequence[str], texts: Mapping[str, str]) -> str:
    text, heading, examples = inspect.cleandoc(docstring).partition("\n\nExamples\n")
    own = {name for line in text.splitlines() for name in line.split(", ")}
    if "\nParameters\n" not in text:
        text += "\n\nParameters\n----------"
    added = "".join(f"\n{name}\n{_wrapped(texts[name])}" for name in names if name not in own)
    return text + added + heading + examples


@cache
def _wrapped(text: str) -> str:
    return textwrap.indent(textwrap.fill(text, 84), "    ")
