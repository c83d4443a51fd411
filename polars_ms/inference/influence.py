"""Robust variances from a backward pass, which includes the fitted censoring model."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_ms.errors import DataError
from polars_ms.inference.tasks import Runner, checkpoint
from polars_ms.kernels.censoring.weights import CensoringModel, Derivatives, Weighting, Weights
from polars_ms.kernels.core.arrays import Floats, Ints, even_slices, ratio, sum_by
from polars_ms.kernels.core.histories import Histories
from polars_ms.kernels.curves import Curves, SmoothCurves
from polars_ms.totals import current_block, each, total

_PASS_CELLS = 2**24
# Weights evaluated one by one. At some 10 ns each, this is about an hour.
MAX_COST = 4e11


def size_of(curves: Sequence[Curves]) -> tuple[int, int]:
    """The width and the cost of evaluating these curves once."""
    cost = sum(sums.cost for item in curves for sums in item.risk_sums)
    return sum(item.width for item in curves), cost


def require_affordable(weighting: Weighting, cost: int, evaluations: int) -> None:
    total = (weighting.cost + cost) * evaluations
    if total > MAX_COST:
        raise DataError(
            f"The exact calculation needs about {total:.0e} weights, which would take hours; the "
            f"limit is {MAX_COST:.0e}. Round start and stop to whole days, which makes the cost "
            "linear. Or use Censoring(strata=...) in place of covariates and max_weight, leave out "
            "exact=True, or ask for a few times= or variance=None in place of the bootstrap."
        )


def group_powers(
    histories: Histories, influences: Callable[[], Iterator[Floats]], powers: Sequence[int] = (2,)
) -> Floats:
    """From `Derivatives.influences` on each subject's own group's estimates, to the sums of their
    powers over units: (powers, groups, outputs)."""

    def summarise(units: Floats, group: Ints) -> Floats:
        raised = {1: units, 2: units * units}
        pairs = [(raised[power // 2], raised[power - power // 2]) for power in powers]
        if histories.n_groups == 1:
            return np.stack([np.einsum("uo,uo->o", a, b)[None] for a, b in pairs])
        return np.stack([sum_by(group, a * b, histories.n_groups) for a, b in pairs])

    def in_parts() -> Floats:
        sums, done = [], 0
        for part in influences():
            sums.append(summarise(part, histories.subject_group[done : done + len(part)]))
            done += len(part)
        return np.asarray(np.sum(sums, axis=0))

    if histories.clustered:
        return histories.over_units(
            lambda: np.concatenate(list(influences())),
            partial(summarise, group=histories.unit_group),
        )
    return total(in_parts)


def resampled_error(weights: Weights, influence: Floats) -> Floats:
    """(batch,). A unit that was drawn k times is k units, each with one k-th of its influence."""
    histories = weights.histories
    original = sum_by(histories.unit, histories.weight, histories.n_units)[:, None]
    copies = ratio(histories.unit_sums(weights.subject_weights), original)
    return np.asarray(np.sqrt(ratio(histories.unit_sums(influence) ** 2, copies).sum(axis=0)))


def _chunks(weights: Weights, curves: SmoothCurves, outputs: int) -> tuple[list[slice], bool]:
    """The outputs of each backward pass, and whether there is enough work to share out."""
    sums, subjects = curves.risk_sums[0], int(weights.histories.overview.subjects.sum())
    # The passes must be the same in every block, so there they go by the mean size.
    block = current_block()
    spells = subjects // block.n_blocks if block else max(subjects, len(sums.lo))
    held = max(spells, curves.backward_width)
    if isinstance(weighting := sums.weighting, CensoringModel):
        held = max(held, 8 * weighting.grid.size)
    long = held * outputs > _PASS_CELLS // 8
    passes = max(math.ceil(held * outputs / _PASS_CELLS), 1 + (long and block is None))
    return list(even_slices(outputs, math.ceil(outputs / passes))), long


def _backward(weights: Weights, curves: SmoothCurves, slots: Ints, outputs: slice) -> Derivatives:
    checkpoint()
    time, series = np.divmod(np.arange(outputs.start, outputs.stop), curves.n_series)
    slopes = np.zeros((curves.grid.size, curves.n_series, len(time)))
    slopes[slots[:, time], series, np.arange(len(time))] = 1
    derivatives = curves.derivatives(weights, len(time))
    curves.backward(weights, derivatives, slopes)
    return derivatives


def influence_at(weights: Weights, curves: SmoothCurves, slots: Ints) -> Iterator[Floats]:
    """The influences on the estimates in slots (segments, times), a few outputs at a time.

    The outputs run through the times, and within each time through the series.
    """
    for outputs in _chunks(weights, curves, slots.shape[1] * curves.n_series)[0]:
        yield _backward(weights, curves, slots, outputs).influence()


def _powers(asked: tuple[Weights, SmoothCurves, Ints], outputs: slice) -> Floats:
    return group_powers(asked[0].histories, lambda: _backward(*asked, outputs).influences(), (2, 4))


def power_sums(weights: Weights, curves: SmoothCurves, slots: Ints, runner: Runner) -> Floats:
    """(2, segments, times, series): the sums of the influences' squares and fourth powers."""
    weights.histories.require_few_estimates(outputs := slots.shape[1] * curves.n_series)
    chunks, long = _chunks(weights, curves, outputs)
    parts = runner.map(_powers, (weights, curves, slots), chunks, label="Errors", long=long)
    return np.concatenate(list(parts), axis=2).reshape(2, *slots.shape, curves.n_series)


@dataclass(frozen=True, eq=False)
class Sums:
    """Outputs that are weighted sums of curves over their slots, such as integrals."""

    weighting: Weighting
    curves: Sequence[SmoothCurves]
    factors: Sequence[Floats]  # For each of the curves, (slots, 1 or series).
    mix: Sequence[Floats]  # For each of the curves, (series, outputs).

    def values(self, weights: Weights) -> Floats:
        """(segments, outputs, batch)"""

        def part(k: int) -> Floats:
            values = self.curves[k].values(weights) * self.factors[k][:, :, None]
            return np.asarray(
                np.einsum("gsb,so->gob", self.curves[k].grid.totals(values), self.mix[k])
            )

        return np.asarray(np.sum(each(part, range(len(self.curves))), axis=0))

    def __call__(self, subject_weights: Floats) -> Floats:
        return self.values(self.weighting.evaluate(subject_weights)).reshape(
            -1, subject_weights.shape[1]
        )

    def influence(self, weights: Weights, output: int) -> Floats:
        """(subjects, batch): on one output in the subject's own segment."""
        return self.derivatives(weights, output).influence()

    def derivatives(self, weights: Weights, output: int) -> Derivatives:
        batch = weights.subject_weights.shape[1]
        derivatives = self.curves[0].derivatives(weights, batch)
        for item, factor, mix in zip(self.curves, self.factors, self.mix, strict=True):
            if mix[:, output].any():
                item.backward(
                    weights,
                    derivatives,
                    np.repeat((factor * mix[:, output])[:, :, None], batch, axis=2),
                )
        return derivatives

    def with_errors(self, subject_weights: Floats) -> Floats:
        """As a statistic for one segment: the outputs, then their robust errors."""
        weights = self.weighting.evaluate(subject_weights)
        values = self.values(weights)[0]
        errors = [resampled_error(weights, self.influence(weights, o)) for o in range(len(values))]
        return np.vstack([values, *errors])

    def powers(self, weights: Weights, powers: Sequence[int]) -> Floats:
        """(powers, segments, outputs): the sums of the influences' powers."""

        def of(output: int) -> Floats:
            return group_powers(
                weights.histories, lambda: iter([self.influence(weights, output)]), powers
            )

        return np.concatenate(each(of, range(self.mix[0].shape[1])), axis=2)

    def variances(self, weights: Weights) -> Floats:
        """(segments, outputs)"""
        return np.asarray(self.powers(weights, (2,))[0])
