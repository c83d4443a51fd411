"""Each arm's mean outcome, if it had the case mix of all arms together.

With a propensity p_a(x) and a linear regression m_a(x) within the arm, that is the mean of

    m_a(x) + [in a] (y - m_a(x)) / p_a(x)

over everyone. It is right if either model is. A subject's influence has three parts: its own term,
and its pull on each fit. The last two vanish only where both models are right.
"""

import numpy as np

from polars_ms.kernels.comparisons.propensity import Propensities
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, ratio, sum_by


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


def variance_lost(
    model: Propensities, stratum: Ints, covariates: Floats, among: Bools, reference: int
) -> Floats:
    """(arms,): the share of its variance that a robust error of each arm's difference would miss,
    if the subjects `among` stood for the others of their arm, by a regression on the censoring
    model's terms. Each residual loses its leverage."""
    size, sums = int(stratum.max()) + 1, np.empty((2, len(model.sizes)))
    mix = sum_by(stratum, model.share, size)
    for arm, member in enumerate(model.member & among):
        own, share, values = stratum[member], model.share[member], covariates[member]
        part = ratio(share, sum_by(own, share, size)[own])
        means = sum_by(own, part[:, None] * values, size)
        values = values - means[own]
        weighted = share[:, None] * values
        solved = weighted @ np.linalg.pinv(weighted.T @ values, hermitian=True)
        squares = (part * mix[own] + solved @ (model.share @ covariates - mix @ means)) ** 2
        sums[:, arm] = squares @ (part + np.einsum("it,it->i", solved, values)), squares.sum()
    lost, whole = sums + sums[:, [reference]]
    return np.asarray(ratio(lost, whole, 1.0) * (np.arange(len(lost)) != reference))
