"""Moves of one instant that add up to a move which no row makes."""

import numpy as np
from support import close, quiet, stays

pytestmark = quiet


def by_way_of_the_ward(i, day):
    return [(i, "ICU", "ward", 0, day), (i, "ward", "dead", day, day)]


def test_nelson_aalen_has_the_deaths():
    data = stays(*by_way_of_the_ward(1, 2), (2, "ICU", "ward", 0, 3), (2, "ward", None, 3, 9))
    deaths = data.ms.nelson_aalen(times=5).filter(from_state="ICU", to_state="dead")
    close(deaths.select("estimate", "events"), [1 / 2, 1])


def test_the_markov_test_has_their_transition():
    rng, rows = np.random.default_rng(0), []
    for i in range(200):
        entry = rng.uniform(0, 4)
        day = entry + rng.exponential(2)
        rows += [(i, "ED", "ICU", 0, entry), (i, "ICU", "ward", entry, day)]
        rows += [(i, "ward", "dead", day, day)]
    tests = stays(*rows).ms.markov_test()
    assert tests.filter(from_state="ICU", to_state="dead")["p_value"].is_not_null().to_list() == [
        True
    ]
