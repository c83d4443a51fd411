"""What a cell may be excused for: an apt warning, a stated assumption, or too little to go on."""


def _ends(design):
    return min(*design.end, design.longest) < 99


# Words of a warning, and whether the call and design have what it asks the user to attend to.
APT = {
    "begin early enough": lambda call, d: _ends(d),
    "end of follow-up": lambda call, d: _ends(d),
    "past the longest wait": lambda call, d: _ends(d),
}


def is_apt(text, call, design):
    return any(words in text and holds(call, design) for words, holds in APT.items())


def assumption(call, design):
    return None


def is_thin(call, design, n):
    return False
