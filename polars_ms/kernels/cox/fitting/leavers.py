"""What those who leave at one time, by any exit, tell about a transition under Efron's rule.

Let L be the sum of w r over them, S that over the risk set, Q = L / S, and d the weight of the
transition's own exits. Its rate is then a = -(d / L) log(1 - Q), and a patient with the hazards
h = r a stays with the chance exp(-sum of h). Without covariates that is the Aalen-Johansen step.
"""

import numpy as np

from polars_ms.kernels.core.arrays import Floats, Ints, ratio, rows_of, sparse_columns
from polars_ms.kernels.cox.fitting.likelihood import Evaluation
from polars_ms.totals import total

# If no more than this share of the risk stays, all leave, and the typical hazard is then CERTAIN.
# It is finite, so that a level without events still never leaves.
NOBODY, CERTAIN = 1e-9, 1e4
_SLIGHT = 0.01  # A share of the risk set that leaves.


def exposed_share(hazard: Floats) -> tuple[Floats, Floats]:
    """For one who leaves in an interval that has this hazard, the mean and the variance of the
    share of it that was spent. They are -f' and f'', for f = log((1 - exp(-H)) / H)."""
    safe = hazard.clip(1e-6, None)  # The digits that small hazards lose are never needed.
    inverse, odds = 1 / safe, 1 / np.expm1(np.minimum(safe, 600))
    return inverse - odds, inverse * inverse - odds * (1 + odds)


class Leavers:
    """The spells that end in any exit, at one of a transition's own times."""

    def __init__(self, found: Evaluation) -> None:
        self.found, transition = found, found.transition
        if transition.all_exits is None:
            self.slot, self.columns = transition.slot, transition.movers
            self.risk, self.size = found.risk.take(transition.moved), found.leaving_risk
        else:  # Most spells are leavers, so it is quicker to give the rest no weight.
            spells, self.slot = transition.design.spells, transition.cover.hi
            self.columns, self.risk = transition.design.columns, found.risk
            leaves = (spells.to >= 0) & (transition.grid.time.take(self.slot) == spells.leave)
            self.size = self.risk * leaves
            if transition.censored or transition.design.weight is not None:
                self.size *= transition.weights.leaving(spells.row)[:, 0]
        self.sums = total(lambda: self._sums(self.size))
        self.share = ratio(self.sums[:, 0], found.risk_set).clip(max=1)
        self.emptied = self.share >= 1 - NOBODY
        self.hazard = np.where(self.emptied, CERTAIN, -np.log1p(-self.share * ~self.emptied))

    def _sums(self, sizes: Floats) -> Floats:
        each, slots = np.arange(len(sizes) + 1, dtype=np.int32), self.found.transition.grid.size
        return np.asarray(sparse_columns(sizes, self.slot, each, slots) @ self.columns)

    def rates(self, slots: Ints) -> tuple[Floats, Floats]:
        """a, and (slots, terms): minus the slope of log a by the coefficients."""
        sums, share, hazard = rows_of(self.sums, slots), self.share[slots], self.hazard[slots]
        own = sums[:, 1:] / sums[:, :1]
        pull = ratio(share * ~self.emptied[slots], (1 - share) * hazard)
        mean = own + pull[:, None] * (rows_of(self.found.mean, slots) - own)
        return self.found.transition.exits.weight[slots] / sums[:, 0] * hazard, mean

    def missed_score(self) -> Floats:
        """(terms,): what the grouped likelihood's score adds to Efron's. In Efron's, one who leaves
        by another exit is at risk for the whole interval, and all who tie spend the same part."""
        found, exits = self.found, self.found.transition.exits
        crowded = (_counts(found) > 1) & (exits.count > 0) & ~self.emptied
        own = ratio(exits.weight, self.sums[:, 0]) * self.hazard
        other = self.hazard * (1 - ratio(exits.count * 1.0, _counts(found) * 1.0))

        def unspent() -> Floats:
            hazard = np.minimum(self.risk * own.take(self.slot) + other.take(self.slot), CERTAIN)
            # This ratio is within 0.011 of `exposed_share`, at a fifth of the cost.
            return self._sums(self.size * (1 - (6 + hazard) / (12 + hazard * (4 + hazard))))

        lost = total(unspent)[crowded]
        whole = found.risk_set[crowded, None]
        mean = (found.mean[crowded] * whole - lost[:, 1:]) / (whole - lost[:, :1])
        grouped = exits.terms[crowded].sum(axis=0) - exits.weight[crowded] @ mean
        return np.asarray(grouped - found.score(crowded * 1.0))


def _counts(found: Evaluation) -> Ints:
    transition = found.transition
    return transition.exits.count if transition.all_exits is None else transition.all_exits.get()


def is_crowded(found: Evaluation, at_risk: Floats) -> bool:
    """Whether enough leave together, at a typical exit, for the rule for ties to matter. `at_risk`
    is the weight of each risk set."""
    exits = found.transition.exits
    if found.transition.all_exits is None and found.transition.ties is None:
        return False
    counts = _counts(found)
    shares = ratio(exits.weight * (counts - 1).clip(min=0), at_risk)
    return bool(shares.sum() > _SLIGHT * exits.count.sum())
