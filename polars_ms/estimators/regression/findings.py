"""What any regression says about its terms. `where` is empty, or reads like " in 'ICU'"."""

from collections.abc import Collection, Mapping, Sequence

from polars_ms.errors import DataError, Note, listed, quoted
from polars_ms.inference.resampling.bootstrap import failure_notes
from polars_ms.kernels.regression.solver import Status

TOLERATED_BIAS = 0.5  # In standard errors.
POOL = "Pool rare levels"
REASONS = {
    Status.FEW_EVENTS: "there are too few events for the terms",
    Status.CONSTANT: "it is constant among those at risk",
    Status.COLLINEAR: "it is collinear with other terms among those at risk",
    Status.POOLED: "its coefficient runs to infinity",
    Status.RUNAWAY: "its coefficient runs to infinity, as when a level has no events",
    Status.UNSETTLED: "the fit does not settle, as when a term tells the outcome for certain",
}

# For each `where`, the names of some terms there.
Places = Mapping[str, Sequence[str]]


def in_words(places: Places) -> str:
    parts = [f"{listed(names, 3)}{where}" for where, names in places.items()]
    more = f"; and terms in {len(parts) - 4} more places" if len(parts) > 4 else ""
    return "; ".join(parts[:4]) + more


def _another_reference(covariates: Sequence[str]) -> str:
    if not covariates:
        return ""
    return (
        f" If it is the reference level of {listed(covariates)} that is absent or has no events, "
        "the other levels can still be compared. Choose one of them, by putting it first in "
        f"pl.col({quoted(covariates[0])}).cast(pl.Enum([...]))."
    )


def null_note(status: Status, places: Places, remedy: str, adrift: Sequence[str] = ()) -> Note:
    """`adrift` are the covariates whose reference level may be at fault."""
    text = f"The ratio is null for {in_words(places)}, as {REASONS[status]}. {remedy}."
    return Note(f"null {status.name}{next(iter(places))}", text + _another_reference(adrift))


def absent_notes(names: Collection[str], adrift: Sequence[str], where: str) -> list[Note]:
    text = (
        f"A level of a covariate does not occur{where}, so {listed(names)} cannot be estimated, "
        f"and is null. {POOL}.{_another_reference(adrift)}"
    )
    return [Note(f"absent level{where}", text)] if len(names) else []


def aliased(names: Collection[str], where: str) -> DataError:
    which = "The term" if len(names) == 1 else "Each of the terms"
    return DataError(
        f"{which} {listed(names)} is constant, or collinear with the terms before it{where}. "
        "Leave it out, or if it is a level, pool it with another."
    )


def outlier_notes(names: Sequence[str]) -> list[Note]:
    """Where one value outweighs all others, a fit extrapolates and its errors fail."""
    text = (
        f"One value of {listed(names)} lies so far from the others that it can decide the "
        "fit. If it is a slip, or a code for a missing value, correct it. Otherwise take its log."
    )
    return [Note(f"outlier {listed(names)}", text)] if names else []


def thin_notes(places: Places, *, allowed_for: bool) -> list[Note]:
    if not (places := {where: names for where, names in places.items() if names}):
        return []
    outcome = "so its limits are wide, and only rough. Pool rare levels"
    if not allowed_for:
        outcome = "so its error is too small. Leave out variance=, whose default allows for that"
    text = f"Few subjects or clusters inform {in_words(places)}, {outcome}."
    return [Note(f"thin term{next(iter(places))}", text)]


def unfitted_notes(failed: int, n: int) -> list[Note]:
    return failure_notes(failed, n, "could not be fitted", f"{POOL}, or use the robust errors.")
