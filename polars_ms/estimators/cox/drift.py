"""A model's tests of proportionality, for one linked set of transitions."""

from collections.abc import Mapping

import numpy as np

from polars_ms.estimators.cox.fit import GroupData
from polars_ms.estimators.cox.fitted import ProportionalityRow
from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.cox.fitting.likelihood import Transition
from polars_ms.kernels.cox.fitting.proportionality import Drift
from polars_ms.totals import each, in_turn, total


def even_weight(data: GroupData, transition: Transition) -> float | None:
    """The weight that all have, if a transition's spells are independent and alike in weight."""
    design = transition.design

    def survey() -> tuple[bool, float, float]:
        again = (design.subject[1:] == design.subject[:-1]) & (design.spells.to[:-1] >= 0)
        weight = np.ones(min(len(design.subject), 1)) if design.weight is None else design.weight
        return bool(again.any()), weight.min(initial=np.inf), weight.max(initial=0)

    returns, least, most = total(survey, in_turn(max, min, max))
    uneven = returns or least < most or transition.censored or data.histories.clustered
    return None if uneven else float(most or 1)


def drift_tests(
    data: GroupData,
    drifts: Mapping[int, Drift],
    robust: Mapping[int, Floats],
    weights: Mapping[int, float | None],
) -> list[ProportionalityRow]:
    """By edge. Those that have no `robust` variance take the model's."""

    def tests(edge: int) -> list[ProportionalityRow]:
        names = [data.layout.terms[term].covariate for term in data.layout.edges[edge].terms]
        sets = [(n, np.flatnonzero(np.array(names, object) == n)) for n in sorted(set(names))]
        sets.append(("global", np.arange(len(names))))
        if (variance := robust.get(edge)) is None:
            scale = 1 if data.variance == "model" else weights[edge] or 1
            variance = drifts[edge].model_variance() * scale
        return [ProportionalityRow(edge, n, *drifts[edge].test(variance, own)) for n, own in sets]

    return [row for rows in each(tests, drifts) for row in rows]
