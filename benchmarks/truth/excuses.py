"""What a cell may be excused for: an apt warning, a stated assumption, or too little to go on."""


def _ends(design):
    return min(*design.end, design.longest) <= 10


def _heavy_tail(design):
    """Whether the variance of the censoring weights is infinite, as it is where some are censored
    faster than they leave. Heavy censoring has the rate 1 / 6, and x leaves the ICU at 0.15."""
    slow = design.frailty or (design.icu_pace <= 1 and design.moves != "one exit")
    brief = design.follow_up < 15 or design.longest < 15
    return brief or design.censoring == "x" or (design.censoring and slow)


def _thin_term(design):
    return design.rare is not None or design.eventless is not None


def _ties(design):
    return bool(design.whole_days or design.instant)


# Words of a warning, and whether the call and design have what it asks the user to attend to.
APT = {
    "begin early enough": lambda call, d: _ends(d),
    "too briefly for their late visits": lambda call, d: d.end[0] != d.end[1],
    "end of follow-up": lambda call, d: _ends(d),
    "past the longest wait": lambda call, d: _ends(d),
    "who could stand for": lambda call, d: _ends(d),
    "capped weights": lambda call, d: "with a cap" in call,
    "came into view after": lambda call, d: d.enters_late,
    "Some subjects enter late": lambda call, d: d.enters_late,
    "baseline's part is model-based": lambda call, d: bool(
        d.weighted or d.units or d.censoring or d.end[0] != d.end[1]
    ),
    "waited= has no effect": lambda call, d: "wrong clock" in call,
    "nobody in the fit, or fewer than": lambda call, d: "empty ward" in call,
    "One stay has a censoring weight": lambda call, d: d.icu_ratio < 1,  # Waits outlast follow-up.
    "are so uneven": lambda call, d: _heavy_tail(d),
    "first stay ends as follow-up begins": lambda call, d: d.instant and d.origin,
    "is also entered again": lambda call, d: d.returns and d.origin,
    "runs to infinity": lambda call, d: _thin_term(d),
    "Few subjects or clusters inform": lambda call, d: _thin_term(d),
    "Efron's rule biases": lambda call, d: _ties(d) and "idle" not in call,
    "Breslow's jumps do not suit": lambda call, d: _ties(d),
    "begin a stay of length 0": lambda call, d: bool(d.instant or d.by_way_of_ward),
    "lacks full rank": lambda call, d: _thin_term(d) or d.end[0] != d.end[1],
}


def is_apt(text, call, design):
    return any(words in text and holds(call, design) for words, holds in APT.items())


def excuses_a_miss(text, design):
    """Limits that may be a little narrow do not account for four errors. Those that leave out
    large clusters are narrow without bound. Some warnings leave the other numbers standing."""
    if any(words in text for words in ("runs to infinity", "clusters inform", "stay of length 0")):
        return False
    return "model-based" not in text or design.units == "clusters"


def assumption(call, design):
    """The assumption of docs/limits.md that a cell breaks, if the call's data cannot show that."""
    selective = design.origin > 0 or (design.confounded and design.late[0] != design.late[1])
    if design.enters_late and (selective or not design.markov) and not design.whole_days:
        return "Late entry is related to the process."
    if call.startswith("inspected") and design.whole_days:
        return "The true curve jumps."
    return None


def is_thin(call, design, n):
    """A rare level, or a Cox model of 100 subjects, of whom 7 die on the ward and 11 in the ICU."""
    return design.rare is not None or (call == "firth ratios" and n <= 100)
