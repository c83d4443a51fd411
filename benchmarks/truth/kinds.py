"""The kinds of data, and which of them meet which calls.

A kind is a change to the plain `Design`. To add one, add a line to KINDS.
"""

from collections import defaultdict
from functools import cache
from itertools import combinations

import numpy as np

from .calls import CALLS
from .generator import Design

KINDS = {
    # What the histories are like
    "semi-Markov": {"shape": 1.6},
    "frailty": {"frailty": 0.6},
    "late visits differ": {"entry_ratio": 1.15},
    "one exit": {"moves": "one exit"},
    "returns": {"moves": "returns"},
    "short state": {"icu_pace": 40.0},
    "ward empties early": {"icu_pace": 0.02, "follow_up": 400.0},
    # How they are seen
    "whole days": {"whole_days": True},
    "zero-length stays": {"instant": 0.2},
    "deaths by way of the ward": {"by_way_of_ward": True},
    "censoring by state": {"censoring": "state"},
    "censoring by arm": {"censoring": "arm"},
    "censoring by covariate": {"censoring": "x"},
    "follow-up ends": {"end": (10, 10)},
    "one arm followed less long": {"end": (np.inf, 5)},
    "late entry": {"late": (0.5, 0.5)},
    "unequal late entry": {"late": (0.1, 0.8)},
    "age scale": {"late": (0.7, 0.7), "origin": 50.0},
    # Who is in the study
    "sampling weights": {"weighted": True},
    "40 clusters": {"units": "clusters", "frailty": 0.3},
    "matched pairs": {"units": "pairs", "frailty": 0.6, "confounded": False},
    "confounding": {"confounded": True},
}
# With these, a call may rightly warn, or break an assumption.
EXCUSING = {
    "follow-up ends", "one arm followed less long", "late entry", "unequal late entry", "age scale"
}  # fmt: skip
# These are crossed with nothing, but for the designs below.
RARE_KINDS = {
    "plain": {},
    "proportional incidence": {"fine_gray": True},
    "heavy censoring": {"follow_up": 4.0},
    "one time off the days": {"nudged": True},
    "each followed briefly": {"longest": 6.0},
    "follow-up ends late": {"end": (16, 16)},
    "rare state": {"icu_use": 0.01},
    "scheduled inspections": {"scheduled": True},
    "x drives entry and wait": {"moves": "one exit", "icu_ratio": 0.1},
    "arm speeds entry": {"arm_entry_ratio": 2.5},
    "level of 1": {"rare": 1},
    "level of 3": {"rare": 3},
    "level of 10": {"rare": 10},
    "level of 25": {"rare": 25},
    "eventless level": {"eventless": "c"},
    "eventless reference": {"eventless": "a"},
}
EVERY_CALL = ("",)
REGRESSIONS = ("additive test", "fine and gray", "firth ratios by", "idle ratios", "stay by site")
WEIGHTED_WAITS = ("weighted waits", "weighted log rank")
# Further designs, each with the beginnings of the names of its calls.
NAMED = {
    ("proportional incidence",): ("fine and gray",),
    **{("proportional incidence", kind): ("fine and gray from the ward",) for kind in (
        "censoring by covariate", "late entry", "unequal late entry", "age scale",
        "sampling weights",
    )},
    ("heavy censoring",): ("log rank", "additive"),
    ("heavy censoring", "age scale"): ("log rank power", "wait on the ward"),
    ("whole days", "one time off the days"): ("predict", "beds", "wait", "occupation"),
    ("whole days", "zero-length stays", "returns"): EVERY_CALL,
    ("whole days", "frailty", "returns"): EVERY_CALL,
    ("age scale", "each followed briefly"): EVERY_CALL,
    ("frailty", "returns", "censoring by arm"): EVERY_CALL,
    ("follow-up ends late",): ("described", "median", "wait in", "exit"),
    ("scheduled inspections",): ("inspected",),
    ("scheduled inspections", "sampling weights"): ("inspected",),
    ("rare state",): ("stay from", "arms stay alike from"),
    **{("confounding", "late visits differ", kind): WEIGHTED_WAITS for kind in (
        "censoring by arm", "censoring by state", "censoring by covariate", "whole days"
    )},
    **{("confounding", "x drives entry and wait", *kinds): WEIGHTED_WAITS for kinds in (
        ("heavy censoring",), ("arm speeds entry",), ("censoring by arm",), ("whole days",)
    )},
    ("confounding", "arm speeds entry", "censoring by arm"): WEIGHTED_WAITS,
    **{(kind,): REGRESSIONS for kind in RARE_KINDS if "level" in kind or "eventless" in kind},
}  # fmt: skip

# The cells whose coverage or level is found: a call, the number of subjects, and its designs.
SMALL_STUDIES = [
    (name, tuple(design.split(" + ")), subjects)
    for name, subjects, *designs in [
        ("wait in the ICU", 400, "frailty + returns", "censoring by state + whole days"),
        ("wait in the ICU", 400, "sampling weights", "40 clusters", "late entry"),
        ("wait in the ICU", 100, "plain"),
        ("wait on the ward", 100, "age scale"),
        ("wait by kind of visit", 400, "frailty"),
        ("exits from the ICU", 400, "returns + zero-length stays"),
        ("exit hazards", 400, "semi-Markov"),
        ("median and mean", 400, "frailty", "rare state"),
        ("additive model in the ICU", 400, "whole days"),
        ("additive test", 400, "frailty", "level of 3"),
        ("log rank in the ICU", 400, "frailty + censoring by arm", "whole days", "matched pairs"),
        ("log rank in the ICU", 400, "40 clusters", "confounding + sampling weights"),
        ("log rank on the ward", 100, "age scale", "censoring by arm"),
        ("gray from the ward", 400, "whole days", "unequal late entry"),
        ("gray from the ICU", 400, "frailty + returns"),
        ("fine and gray from the ward", 400, "proportional incidence", "level of 3"),
        ("fine and gray from the ward", 400, "level of 1", "level of 10"),
        ("fine and gray from the ward", 400, "proportional incidence + unequal late entry"),
        ("calendar hazards", 400, "returns + zero-length stays"),
        ("occupation", 400, "frailty + censoring by state", "40 clusters", "late entry"),
        ("band of equal precision", 400, "whole days"),
        ("transitions by Titman", 400, "frailty + returns"),
        ("stay from a landmark", 400, "frailty", "rare state"),
        ("stay from a landmark", 340, "plain"),  # Where a warning of skew stops being of use.
        ("stay by percentiles", 400, "whole days"),
        ("stay by bootstrap t", 100, "whole days"),
        ("visits", 400, "frailty + returns"),
        ("extra stay", 400, "plain"),
        ("markov test", 400, "returns"),
        ("entry by ratio", 400, "whole days"),
        ("inspected occupation", 400, "plain", "scheduled inspections"),
        ("arms stay alike from the start", 400, "confounding", "matched pairs"),
        ("arms stay alike from a landmark", 400, "confounding + censoring by covariate"),
        ("adjusted arms stay alike from a landmark", 400, "confounding + censoring by covariate"),
        ("stay regression from a landmark", 400, "censoring by covariate"),
        ("stay by site", 400, "level of 1", "level of 3", "level of 10"),
        ("stay by site if dead", 400, "level of 25"),
        ("curves are alike", 400, "whole days"),
        ("weighted waits", 400, "confounding + censoring by arm"),
        ("weighted log rank", 400, "confounding + whole days"),
        ("known ratios on the waiting clock", 400, "semi-Markov + returns"),
        ("idle ratios on the calendar", 400, "level of 1", "level of 3", "level of 10"),
        ("idle ratios on the calendar", 400, "eventless level", "eventless reference"),
        ("idle ratios on the waiting clock", 400, "level of 10 + whole days"),
        ("grouped ratios on the calendar", 400, "whole days", "whole days + sampling weights"),
        ("firth ratios", 100, "plain"),
        ("firth ratios", 1000, "plain"),
        ("firth ratios by site", 400, "level of 3", "level of 10"),
        ("ratio within pairs", 100, "matched pairs"),
        ("proportionality", 400, "plain", "sampling weights", "returns", "whole days"),
        ("grouped prediction on the calendar", 400, "whole days"),
        ("prediction on the calendar", 400, "whole days + one exit"),
        ("prediction on the calendar", 400, "plain", "whole days"),
        ("prediction on the waiting clock", 400, "semi-Markov"),
        ("predicted stay in a year", 400, "ward empties early"),
        ("beds", 400, "semi-Markov"),
    ]
    for design in designs
]


def design_of(kinds):
    changes = [(KINDS | RARE_KINDS)[kind] for kind in kinds]
    return Design(**{name: value for change in changes for name, value in change.items()})


def _go_together(first, second):
    """Not if they change the same thing. Stays of an hour are no stays in whole days."""
    clash = KINDS[first].keys() & KINDS[second].keys()
    return not clash and {first, second} != {"short state", "whole days"}


def pairs_of_kinds():
    return [pair for pair in combinations(KINDS, 2) if _go_together(*pair)]


def _shown(kinds):
    """The pairs that a design puts to the test. A kind that excuses a miss hides the others'."""
    excusing = EXCUSING.intersection(kinds)
    return {pair for pair in combinations(kinds, 2) if excusing <= set(pair)}


def _triples(pairs):
    """Designs of three changes, chosen greedily, that between them show nearly all pairs."""
    left, chosen = set(pairs), []
    triples = {t: _shown(t) for t in combinations(KINDS, 3) if left >= set(combinations(t, 2))}
    while len(triples[best := max(triples, key=lambda t: len(triples[t] & left))] & left) > 1:
        chosen.append(best)
        left -= triples[best]
    return chosen


@cache
def large_cells():
    """For each design, by its kinds, the names of its calls. A paired call meets each pair of
    changes that it suits: in a design of three if it can, since that serves up to three pairs."""
    pairs = pairs_of_kinds()
    designs = [("plain",), *combinations(KINDS, 1), *_triples(pairs), *pairs, *NAMED]
    designs, cells = {kinds: design_of(kinds) for kinds in designs}, defaultdict(list)
    for name, item in CALLS.items():
        suited = [kinds for kinds, design in designs.items() if item.suits(design)]
        unmet = set(pairs).intersection(suited) if item.paired else set()
        for kinds in suited:
            shown, starts = _shown(kinds) & unmet, NAMED.get(kinds, ())
            named = name.startswith(starts) and (item.paired or starts != EVERY_CALL)
            if shown or named or (len(kinds) == 1 and not starts):
                cells[kinds].append(name)
                unmet -= shown
    return cells
