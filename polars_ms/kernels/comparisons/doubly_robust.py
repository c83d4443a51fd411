"""Each arm's mean outcome, if it had the case mix of all arms together.

With a propensity p_a(x) and a linear regression m_a(x) within the arm, that is the mean of

    m_a(x) + [in a] (y - m_a(x)) / p_a(x)

over everyone. It is right if either model is. A subject's influence has three parts: its own term,
and its pull on each fit. The last two vanish only where both models are right.
"""

import numpy as np

from polars_ms.kernels.comparisons.propensity import Propensities
from polars_ms.kernels.core.arrays import Bools, Floats, ratio


def adjusted_means(model: Propensities, outcome: Floats) -> tuple[Floats, Floats]:
    """The means (arms,), and the influences on them (arms, subjects)."""
    design, share = model.design, model.share
    means, influence = np.empty(len(model.sizes)), np.empty(model.member.shape)
    for arm, (member, chance) in enumerate(zip(model.member, model.chances, strict=True)):
        inside = design.T * (share * member)
        inverse = np.linalg.pinv(inside @ design, hermitian=True)
        fitted = design @ (inverse @ (inside @ outcome))
        residual, weight = outcome - fitted, ratio(member * 1.0, chance)
        terms = fitted + weight * residual
        means[arm] = share @ terms
        imbalance = (share * (1 - weight)) @ design
        through_regression = member * residual * (design @ (inverse @ imbalance))
        influence[arm] = share * (terms - means[arm] + through_regression)
        influence[arm] += model.influence(arm, -share * weight * residual)
    return means, influence


def variance_lost(model: Propensities, among: Bools, reference: int) -> Floats:
    """(arms,): the share of its variance that a robust error of each arm's difference would miss,
    if the regressions had only the subjects `among`. Each residual loses its leverage."""
    mix, sums = model.share @ model.design, np.empty((2, len(model.sizes)))
    for arm, member in enumerate(model.member & among):
        design, share = model.design[member], model.share[member]
        solved = (
            share[:, None] * design @ np.linalg.pinv((design.T * share) @ design, hermitian=True)
        )
        squares, leverage = (solved @ mix) ** 2, np.einsum("it,it->i", solved, design)
        sums[:, arm] = squares @ leverage, squares.sum()
    lost, whole = sums + sums[:, [reference]]
    return ratio(lost, whole, 1.0) * (np.arange(len(lost)) != reference)
