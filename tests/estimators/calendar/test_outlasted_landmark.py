"""Those in view at a landmark are gone, while later entrants are still followed."""

import pytest
from support import close, silent_on, stays, warned

EARLY = [(k, "well", "dead" if k < 5 else None, 45, 55 + k / 4) for k in range(20)]
AGES = stays(*EARLY, *[(k, "well", None, 52, 75) for k in range(20, 40)])
QUESTION = {"state": "dead", "given": "well", "s": 50}


@pytest.mark.parametrize("method", ["titman", "landmark"])
def test_a_null_points_to_the_markov_estimate(method):
    with warned('at 70 is null.*ends at 59.75.*method="markov"'):
        table = AGES.ms.transition_probability(**QUESTION, times=[58, 70], method=method)
    assert table["estimate"].is_null().to_list() == [False, True]
    with warned('carried forward.*method="markov"'):
        AGES.ms.length_of_stay(**QUESTION, tau=70, method=method, variance=None)


def test_no_such_warning_where_nobody_is_in_view_or_all_are_used():
    with silent_on("markov"):
        AGES.ms.transition_probability(**QUESTION, times=[58, 80])
        table = AGES.ms.transition_probability(**QUESTION, times=70, method="markov")
    close(table["estimate"], [5 / 40])
