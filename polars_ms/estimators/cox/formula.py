"""What a call asks to be fitted. All is checked against the schema, at the call."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import polars as pl

from polars_ms import arguments
from polars_ms.errors import quoted, suggestion
from polars_ms.estimators.cox.inputs import Input, input_of
from polars_ms.kernels.cox.fitting.linked import Penalty
from polars_ms.options import Options
from polars_ms.stays.columns import Field, Roles, find_roles
from polars_ms.stays.covariates import (
    FROM_HISTORY,
    HISTORY_COVARIATES,
    find_columns,
    find_covariates,
    in_days,
)
from polars_ms.stays.labels import composed
from polars_ms.stays.states import state_name

Move: TypeAlias = tuple[str, str]
Clock: TypeAlias = Literal["calendar", "waiting"]
_WAITING_ONLY = ("waited", "visit", "after", "entered_by")


def title(move: Move) -> str:
    return f"{quoted(move[0])} > {quoted(move[1])}"


@dataclass(frozen=True, eq=False)
class Formula:
    """Covariates and strata go by working names. Those read from the history keep their own."""

    covariates: Mapping[str, Field]
    # The covariates of each transition. None stands for every transition.
    uses: Mapping[Move | None, Sequence[str]]
    shared: Mapping[str, Sequence[Sequence[Move]]]  # The sets that share a covariate's coefficient.
    strata: Mapping[str, Field]
    clock: Clock
    ties: str
    penalty: Penalty
    variance: str | None  # "auto", "robust", "model" or None.
    options: Options
    roles: Roles
    inputs: Mapping[str, Input]  # The covariates and strata, as a model remembers them.
    expressions: Mapping[str, pl.Expr]  # Of the same, as the user gave them.

    @classmethod
    def of(cls, frame: pl.LazyFrame, covariates: object, call: Mapping[str, Any]) -> Self:
        variance = arguments.one_of(call["variance"], ("auto", "robust", "model", None), "variance")
        options = Options.of({**call, "variance": None})
        clock = arguments.one_of(call["clock"], ("calendar", "waiting"), "clock")
        for name in _WAITING_ONLY:
            if clock == "calendar" and getattr(options, name) is not None:
                raise ValueError(f"{name}= is for waits. Add clock='waiting', or leave it out.")
        for name in ("cluster", "censoring"):
            if variance == "model" and getattr(options, name) is not None:
                raise ValueError(
                    f"variance='model' cannot allow for {name}=. Leave out one of the two."
                )
        ties, penalty = _ties_and_penalty(call, options)
        given, uses = _find_covariates(frame, covariates)
        fields = {name: in_days(item) for name, item in given.items()}
        own = {name: item for name, item in fields.items() if name not in HISTORY_COVARIATES}
        roles = find_roles(frame, options, covariates=own.values())
        found = find_columns(frame, call["strata"], "strata")
        for item in found:
            if [other.name for other in found].count(item.name) > 1:
                raise ValueError(f"strata has two columns named {quoted(item.name)}. Use .alias().")
            if item.dtype.is_nested() or item.dtype == pl.Binary:
                raise TypeError(f"The {item} is {item.dtype}. Give strata as plain columns.")
        strata = {f"layer_{place}": item for place, item in enumerate(found)}
        schema = frame.collect_schema()
        return cls(
            fields,
            uses,
            _find_shared(call["shared"], fields, uses),
            strata,
            clock,
            ties,
            penalty,
            variance,
            options,
            replace(roles, covariates={**own, **strata}),
            {name: input_of(name, item, schema) for name, item in (given | strata).items()},
            {name: item.expr for name, item in (given | strata).items()},
        )

    def covariates_of(self, move: Move) -> Sequence[str]:
        return self.uses.get(None) or self.uses.get(as_key(move), ())


def _ties_and_penalty(call: Mapping[str, Any], options: Options) -> tuple[str, Penalty]:
    ties = arguments.one_of(call["ties"], ("efron", "breslow", "grouped"), "ties")
    penalty: Penalty = "firth"
    if not isinstance(call["penalty"], str):
        penalty = arguments.not_negative(call["penalty"], "penalty")
    elif call["penalty"] != penalty:
        raise ValueError(f"penalty must be a number or 'firth', not {quoted(call['penalty'])}.")
    asked = {
        "ties='grouped'": ties == "grouped",
        "penalty='firth'": penalty == "firth",
        "censoring=": options.censoring is not None,
    }
    if len(clash := [name for name, given in asked.items() if given]) > 1:
        ridge = " A number as penalty= also keeps ratios finite." * (penalty == "firth")
        raise ValueError(
            f"{clash[0]} does not go with {clash[1]}. Leave out one of the two.{ridge}"
        )
    return ties, penalty


def as_key(move: Move) -> Move:
    return composed(move[0]), composed(move[1])


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _move(value: object, argument: str) -> Move:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(
            f"{argument} names a transition by a pair such as ('ward', 'ICU'), not {quoted(value)}."
        )
    return as_key((state_name(value[0], argument), state_name(value[1], argument)))


def _find_covariates(
    frame: pl.LazyFrame, covariates: object
) -> tuple[dict[str, Field], dict[Move | None, Sequence[str]]]:
    asked: dict[Move | None, Any] = {None: covariates}
    if isinstance(covariates, Mapping):
        asked = {_move(move, "covariates"): own for move, own in covariates.items()}
    fields: dict[str, Field] = {}
    working: dict[str, str] = {}
    uses: dict[Move | None, Sequence[str]] = {}
    for move, columns in asked.items():
        names = []
        for item in find_covariates(frame, columns):
            from_history = item.argument == FROM_HISTORY
            name = working.setdefault(item.name, item.name if from_history else f"x_{len(fields)}")
            first = fields.setdefault(name, replace(item, argument="covariate"))
            if not first.expr.meta.eq(item.expr):
                raise ValueError(f"Two covariates are named {quoted(item.name)}. Use .alias().")
            names.append(name)
        uses[move] = names
    return fields, uses


def _find_shared(
    shared: object, fields: Mapping[str, Field], uses: Mapping[Move | None, Sequence[str]]
) -> dict[str, Sequence[Sequence[Move]]]:
    if shared is None:
        return {}
    if not isinstance(shared, Mapping):
        raise TypeError(
            "shared must map a covariate to the transitions that share its coefficient, as in "
            "{'age': [('ward', 'dead'), ('ICU', 'dead')]}."
        )
    working, found = {item.name: name for name, item in fields.items()}, {}
    for covariate, given in shared.items():
        if not isinstance(covariate, str) or covariate not in working:
            hint = suggestion(covariate, list(working))
            raise ValueError(f"shared: {quoted(covariate)} is not among the covariates. {hint}")
        items = arguments.several(given)
        nested = all(_is_collection(i) and all(map(_is_collection, i)) for i in items)
        sets = [[_move(m, "shared") for m in own] for own in (items if nested else [items])]
        moves = [move for own in sets for move in own]
        if min(map(len, sets), default=0) < 2 or len(set(moves)) < len(moves):
            raise ValueError(
                f"shared: give {quoted(covariate)} two or more transitions, each of them once."
            )
        for move in moves:
            if working[covariate] not in (uses.get(None) or uses.get(move, ())):
                raise ValueError(
                    f"shared: {quoted(covariate)} is not a covariate of {title(move)}. Add it."
                )
        found[working[covariate]] = sets
    return dict(found)
