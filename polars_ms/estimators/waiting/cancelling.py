"""Leaving out censoring weights where they cancel.

Take first stays that all began at one time, and a censoring model that sees only the time and the
state. Those at risk at a wait then differ in nothing that the model sees. Weights would remove no
bias, and would only add noise: between late entrants, and between the arms of a test.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from polars_ms.estimators.waiting.stages import Stage, Work
from polars_ms.inference.results import Arrays, Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.core.arrays import Bools
from polars_ms.kernels.sample import Sample
from polars_ms.totals import branch, each


def weights_cancel(stage: Stage, sample: Sample) -> bool:
    """Whether they do in every group that has visits."""
    cancel, needed = _groups(stage, sample)
    return bool(cancel.any() and not needed.any())


def with_needed_weights(
    work: Work,
    stages: Sequence[Stage],
    sample: Sample,
    how: Inference,
    runner: Runner,
    *,
    one_test: bool = False,
) -> Result:
    """Do the work, with the censoring model only for the stages and groups that need it.

    The cells of `one_test` all keep it, if any of them needs it.
    """

    def run(own: Sequence[Stage], data: Sample) -> Result:
        return work(own, data, how, runner) if own else Result()

    def splits(stage: Stage) -> bool:
        return not one_test and all(groups.any() for groups in _groups(stage, sample))

    def both_ways(stage: Stage) -> Result:
        cancel, _ = _groups(stage, sample)
        first, second = each(partial(run, [stage]), [bare, sample])
        return Result.joined([_only(first, cancel), _only(second, ~cancel)])

    # On partitions the visits are counted in the pass that fits the model. Until they are, the
    # work gets no further than that fit, whatever its stages.
    known, bare = sample.begun and sample.begun.found, sample.without_censoring_model()
    plain = [stage for stage in stages if known and weights_cancel(stage, sample)]
    split = [stage for stage in stages if known and splits(stage)]
    others = [stage for stage in stages if stage not in plain and stage not in split]
    whole = [branch(partial(run, others, sample)), branch(partial(run, plain, bare))]
    return Result.joined([*each(both_ways, split), *(result.get() for result in whole)])


def _groups(stage: Stage, sample: Sample) -> tuple[Bools, Bools]:
    """Those in which the weights cancel, and those which need them."""
    cancel, needed = np.zeros((2, sample.histories.n_groups), bool)
    if sample.begun is not None:
        begun = sample.begun.get()
        own = begun.take(begun.state == stage.state)
        cancel[own.segment], needed[own.segment] = own.together, ~own.together
    return cancel, needed


def _only(result: Result, groups: Bools) -> Result:
    def kept(part: Arrays) -> Arrays:
        rows = groups[part["group"]]
        return {name: column[rows] if column.ndim else column for name, column in part.items()}

    notes = [note for note in result.notes if groups[note.group]]
    return Result([kept(part) for part in result.parts], notes)
