"""What a Cox fit says about its terms, in the words of `regression/findings.py`, and about ties."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from polars_ms.errors import Note
from polars_ms.estimators.cox.formula import title
from polars_ms.estimators.cox.layout import Layout
from polars_ms.estimators.regression import findings
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio, sum_by
from polars_ms.kernels.cox.fitting.leavers import Leavers, is_crowded
from polars_ms.kernels.cox.fitting.linked import FEWEST_EVENTS, LinkedFit
from polars_ms.kernels.regression.solver import Status, invert
from polars_ms.totals import each

_ALIASED = (Status.CONSTANT, Status.COLLINEAR)
_OWN_COVARIATES = f"{findings.POOL}, or give each transition its own covariates"
_REMEDIES = {
    Status.FEW_EVENTS: f"It takes {FEWEST_EVENTS}, and more than there are terms. Give it fewer "
    "covariates, or use shared= or penalty=",
    Status.CONSTANT: _OWN_COVARIATES,
    Status.COLLINEAR: _OWN_COVARIATES,
    Status.RUNAWAY: f"{findings.POOL}, or use {{firth}}",
    Status.UNSETTLED: "Leave that term out, or use {firth}",
}
_MATERIAL_BIAS = 0.027  # In a log ratio across two standard deviations, which is 0 to 1 at most.
_SMALL_RISK_SET = 20
_TIED, _FREQUENT = 0.03, 0.25  # Shares of those at risk that leave at one time.
_CROWD = 5  # Leavers at a time, which is then hardly a tie by chance.
_UNEVEN = 3  # A factor on a penalty.


def places_of(layout: Layout, chosen: Iterable[object]) -> dict[str, list[str]]:
    """The names of the `chosen` rows of a table of ratios, by transition."""
    places: dict[str, list[str]] = {}
    for (edge, term, _), own in zip(layout.rows, chosen, strict=True):
        if own:
            places.setdefault(f" in {title(layout.move(layout.edges[edge]))}", []).append(term.name)
    return places


def shown_status(layout: Layout, status: Ints) -> Ints:
    """For each row. Without its reference, a covariate's other levels are fitted, but their ratios
    would be against another level than their names say."""
    adrift = {
        (edge, term.covariate)
        for edge, term, place in layout.rows
        if status[place] == Status.COLLINEAR and term.level is not None
    }
    shown = [
        status[place] or Status.COLLINEAR * ((edge, term.covariate) in adrift)
        for edge, term, place in layout.rows
    ]
    return np.array(shown, np.intp)


def _refuse_aliased(layout: Layout, statuses: Sequence[Ints]) -> None:
    """A term that no transition of any group can tell from the others is a fault of the call."""
    seen: dict[str, set[int]] = {term.name: set() for term in layout.terms}
    table = np.array(statuses)
    for _, term, place in layout.rows:
        seen[term.name] |= set(table[:, place].tolist()) - {Status.FEW_EVENTS}
    if names := [name for name, own in seen.items() if own and own <= set(_ALIASED)]:
        raise findings.aliased(names, ", among those at risk in each group and stratum")


def _adrift(layout: Layout, null: Bools) -> list[str]:
    """The covariates that have several levels in some transition, all of them null."""
    levels: dict[tuple[int, str], list[bool]] = {}
    for (edge, term, _), own in zip(layout.rows, null, strict=True):
        levels.setdefault((edge, term.covariate), []).append(own)
    return sorted({name for (_, name), own in levels.items() if len(own) > 1 and all(own)})


def null_notes(layout: Layout, statuses: Mapping[int, Ints], ties: str) -> list[Note]:
    """For each group's statuses, one note for each reason why ratios are null."""
    _refuse_aliased(layout, list(statuses.values()))
    notes, firth = [], "penalty='firth'" + " with ties='efron'" * (ties == "grouped")
    for group, status in statuses.items():
        shown = shown_status(layout, status) if status.any() else status
        for reason in map(Status, np.unique(shown[shown > 0])):
            null, lacks_reference = shown == reason, reason in (Status.COLLINEAR, Status.RUNAWAY)
            adrift = _adrift(layout, null) if lacks_reference else []
            remedy = _REMEDIES[reason].format(firth=firth)
            note = findings.null_note(reason, places_of(layout, null), remedy, adrift)
            notes.append(replace(note, kind=reason.name, group=group))
    return notes


def biased_by_ties(fit: LinkedFit) -> Bools:
    """(coefficients,): those that one step towards the grouped likelihood moves too far."""
    linked, inverse = fit.linked, fit.solution.inverse

    def missed(k: int) -> Floats:
        found, places = fit.evaluations[k], linked.places[k]
        if not (len(places) and is_crowded(found, fit.null_risk_sets[k])):
            return np.zeros(linked.size)
        return sum_by(places, Leavers(found).missed_score(), linked.size)

    return _is_material(fit, inverse @ np.sum(each(missed, range(len(linked.places))), axis=0))


def _is_material(fit: LinkedFit, bias: Floats) -> Bools:
    """(coefficients,)"""
    linked, inverse, bias = fit.linked, fit.solution.inverse, np.abs(bias)
    large = bias > findings.TOLERATED_BIAS * np.sqrt(
        inverse.diagonal().clip(min=0) * fit.weight_scale
    )
    reach = np.where(linked.two_valued, linked.spans, 2 * np.sqrt(linked.variances))
    return np.asarray(fit.solution.shown & large & (bias * reach > _MATERIAL_BIAS))


def inflated_by_free_rates(fit: LinkedFit) -> Bools:
    """(coefficients,). With a free rate for each time and stratum, a grouped log ratio is too large
    by about one part in the size of a risk set. In small strata its error fails too."""
    pairs = list(zip(fit.linked.transitions, fit.null_risk_sets, strict=True))
    share = sum(ratio(own.exits.weight, sizes).sum() for own, sizes in pairs)
    share /= max(sum(own.exits.count.sum() for own, _ in pairs), 1)
    if pairs[0][0].grid.n_segments > 1 and share * _SMALL_RISK_SET > 1:
        return fit.solution.shown
    return _is_material(fit, share * fit.solution.coefficients)


def _exits_beside(fit: LinkedFit) -> Iterator[tuple[int, int, float]]:
    """Pairs of exits from one state, and the share that leaves with a typical one of the second."""
    for run in fit.linked.members:
        for own, other in permutations(run, 2):
            exits = fit.linked.transitions[other].exits
            shares = ratio(exits.weight * (exits.count - 1), fit.null_risk_sets[other])
            yield own, other, float(shares.sum() / max(exits.count.sum(), 1))


def lacking_in_a_frequent_exit(fit: LinkedFit, terms: Sequence[Sequence[int]]) -> Bools:
    """(coefficients,). How much of its last step a leaver spent depends on all its hazards.
    `terms` has the numbers of each transition's terms."""
    flagged = np.zeros(fit.linked.size, bool)
    for own, other, share in _exits_beside(fit):
        flagged[fit.linked.places[own]] |= ~np.isin(terms[own], terms[other]) & (share > _FREQUENT)
    return flagged & fit.solution.shown


def timed_more_finely(fit: LinkedFit) -> Bools:
    """(coefficients,): of exits that mostly fall between the crowded times of another."""
    flagged, transitions = np.zeros(fit.linked.size, bool), fit.linked.transitions
    for own, other, share in _exits_beside(fit):
        if share > _TIED:
            exits, time = transitions[other].exits, transitions[other].grid.time
            expected = share * fit.null_risk_sets[other] * exits.count.sum() / exits.weight.sum()
            crowded = time[exits.count >= _CROWD]
            within = (time > crowded.min(initial=np.inf)) & (time < crowded.max(initial=-np.inf))
            counts = transitions[own].exits.count * (within & (expected >= _CROWD))
            between = counts[exits.count == 0].sum()
            flagged[fit.linked.places[own]] |= between > max(counts.sum() / 2, FEWEST_EVENTS)
    return flagged & fit.solution.shown


def penalty_scale_notes(fit: LinkedFit, *, counted: bool) -> list[Note]:
    """A penalty does not grow with the weights. If `counted`, large ones are meant so."""
    spread = fit.linked.transitions[0].design.spread
    typical = spread.weight / max(spread.rows, 1)
    if not fit.solution.shown.any() or 1 / _UNEVEN < typical < (np.inf if counted else _UNEVEN):
        return []
    text = (
        f"The penalty counts a weight of 1 as one subject, and the weights average {typical:.2g}, "
        f"so it is too {'strong' if typical < 1 else 'weak'}. Divide them by their mean, or if "
        "they are counts, use variance='model'."
    )
    return [Note("penalty scale", text)]


def set_by_penalty(fit: LinkedFit) -> Bools:
    """(coefficients,): where hardly any event was to be expected, Firth's half an event alone makes
    a large ratio, on the other side of 1 from the data."""
    null, solution = fit.null, fit.solution
    plain = invert(null.information, null.size, solution.shown)[0] @ null.score
    large = solution.coefficients**2 > 2 * solution.inverse.diagonal()
    return np.asarray(solution.shown & large & (plain * solution.coefficients < 0))


def term_notes(layout: Layout, kind: str, flagged: Bools) -> list[Note]:
    """For the coefficients that one of the tests above has `flagged`."""
    if not flagged.any():
        return []
    where = findings.in_words(places_of(layout, (flagged[place] for *_, place in layout.rows)))
    text = {
        "efron": f"So many leave at one time that Efron's rule biases the ratio of {where}. For "
        "times in whole days or other steps, use ties='grouped', without any small strata.",
        "grouped": "So few are at risk at a time that ties='grouped' exaggerates the ratio of "
        f"{where}. Use larger strata, clock='waiting' if subjects come at different times, or "
        "ties='efron'.",
        "lacking": f"An exit that many take in each step lacks the term {where}. If it acts on "
        "that exit too, this ratio is biased. Give it to both.",
        "finer": f"Another exit seems to be timed in longer steps, which biases the ratio of "
        f"{where}. Round all times up to the same step.",
        "firth": f"The penalty alone sets the ratio of {where}, as hardly any event was to be "
        "expected there. Do not read it as an effect. Pool rare levels.",
    }[kind]
    return [Note(kind, text)]
