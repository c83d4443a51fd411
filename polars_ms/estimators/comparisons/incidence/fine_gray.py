"""Fine and Gray's ratios for the cumulative incidence of each exit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np
import polars as pl

from polars_ms.codes import CENSORED
from polars_ms.engine.columns import TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import Note, counted, listed
from polars_ms.estimators.comparisons.incidence.exits import Exit, ExitSets, find_exits
from polars_ms.estimators.regression import findings
from polars_ms.estimators.regression.table import (
    COEFFICIENT,
    WaldErrors,
    coefficient_columns,
    sorted_places,
)
from polars_ms.estimators.regression.terms import Basis, Covariates, Design
from polars_ms.estimators.waiting.follow_up import short_follow_up_notes, unseen_visit_notes
from polars_ms.estimators.waiting.stages import Stage, resolve
from polars_ms.estimators.waiting.truncation import truncation_notes
from polars_ms.estimators.waiting.visit_groups import VisitGroups
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.influence import require_affordable
from polars_ms.inference.resampling.bootstrap import Bootstrap
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner
from polars_ms.kernels.censoring.shortfall import model_shortfall_notes
from polars_ms.kernels.censoring.weights import Weights
from polars_ms.kernels.comparisons.exit_rates import ExitRates
from polars_ms.kernels.comparisons.fine_gray import FineGray, Risks
from polars_ms.kernels.comparisons.late_entry import alike_in_entry
from polars_ms.kernels.comparisons.short_follow_up import FollowUp, bands
from polars_ms.kernels.comparisons.unmodelled_censoring import censored_apart
from polars_ms.kernels.core.arrays import Bools, Floats, Ints, number_keys
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.regression.sandwich import Contribution, sandwich
from polars_ms.kernels.regression.solver import Solution, Status
from polars_ms.kernels.risk_sets.extremes import extreme_weight_notes
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands, exact_terms
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import Visits
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays

_PASSES = 12  # A fit sums the weights about this often.
_EXITS_PER_TERM = 5
_ENDS_EARLY = "some kinds of visit reach the end of follow-up long before the others"


def incidence_regression(
    frame: pl.LazyFrame, visits: Visits, covariates: Covariates, to: ExitSets, options: Options
) -> pl.LazyFrame:
    how = resolve(options)

    def analyse(stays: Stays) -> pl.DataFrame:
        study, kinds = Study(stays, options), VisitGroups(stays, visits)
        stages, models = [], {}
        names: list[tuple[str | None, ...]] = []
        for stage, exits in find_exits(stays.graph, visits.states, to):
            spells = kinds.spells.filter(pl.col("state") % len(stays.graph.names) == stage.state)
            if (weighted := study.has_weight(spells["place"])) is not None:
                spells = spells.filter(weighted)
            opening = spells.select(pl.when("opens").then("place").forward_fill()).to_series()
            design = covariates.design(stays, opening.to_numpy().astype(np.intp))
            places = product(range(len(exits)), sorted_places(design.names))
            numbers = [len(names) + k * len(design.names) + place for k, place in places]
            stages.append(replace(stage, labels=numbers))
            names += product([stage.name], [item.name for item in exits], sorted(design.names))
            models[stage.name] = SpellTable(study, spells), design, exits
        split, labels = kinds.split(stages, label_table(["state", "to_state", "term"], names))
        jobs = []
        for stage, groups in product(split, study.packs(together=False)):
            table, design, exits = models[stage.name]
            sample = table.sample(groups)
            if (mine := sample.spells.state == stage.state).any() or stage.expected:
                own = design.take(table.places(groups)).take(mine)
                data = stage, exits, sample, own, roles.adjusts_for_censoring
                jobs.append(study.job(groups, _regress, *data, how))
        parts = study.groups.run(jobs, options, resamples=how.variance == "bootstrap")
        return study.groups.table(parts, labels)

    roles = find_roles(frame, options, covariates=covariates.fields)
    columns = {"state": TEXT, "to_state": TEXT, "term": TEXT, **COEFFICIENT}
    return estimate(frame, roles, columns, analyse, visits.states)


@dataclass(frozen=True, eq=False)
class _Ratios:
    """As a statistic: the logarithms of the ratios for one exit."""

    exits: ExitRates
    model: Basis
    classical: bool

    def fit(self, weights: Weights) -> tuple[FineGray, Solution[Risks]] | None:
        kernel = FineGray(self.exits, self.model.columns[:, 1:], weights, self.classical)
        return None if (solution := kernel.fit()) is None else (kernel, solution)

    def readout(self, solution: Solution[Risks]) -> Floats:
        """(all terms, fitted). The baseline takes the place of the intercept."""
        return self.model.readout(np.insert(solution.unknown, 0, 0, axis=0))[1:, 1:]

    def at(self, weights: Weights) -> Floats:
        if (fit := self.fit(weights)) is None:
            return np.full(len(self.model.restore) - 1, np.nan)
        return self.readout(fit[1]) @ fit[1].coefficients

    def __call__(self, subject_weights: Floats) -> Floats:
        evaluate = self.exits.sums.weighting.evaluate
        return np.column_stack([self.at(evaluate(own[:, None])) for own in subject_weights.T])


def _regress(
    stage: Stage,
    exits: Sequence[Exit],
    sample: Sample,
    design: Design,
    adjusts_for_censoring: bool,
    how: Inference,
    runner: Runner,
) -> Result:
    own, histories = stage.select(sample), sample.histories
    spells, keys = own.spells, {"group": np.array(0), "label": np.array(stage.labels)}
    if not (spells.to >= 0).any():
        text = f"There is no exit from {stage.title} to fit a model to."
        return Result([keys], [Note(f"no exit from {stage.state}", text)])
    weighting, where = weighting_for(histories), f" in {stage.title}"
    model = design.basis(where)
    late = bool(np.isfinite(spells.enter[spells.opens]).any())
    ending, terms = _alike_in_follow_up(own, design), histories.censoring
    one_censoring = terms is None or (terms.stratum is None and terms.covariates is None)
    classical = histories.censoring is None and not late
    ends = own.tally.take((own.tally.to >= 0) | (classical & (own.tally.to == CENSORED)))
    summands = Summands(exact_terms=exact_terms(how.exact))
    sums = RiskSums(weighting, Grid(ends.segment, ends.time, 1), spells, summands)
    n = how.error_resamples * (how.variance == "bootstrap")
    require_affordable(weighting, sums.cost, len(exits) * (_PASSES * (1 + n) + len(model.names)))
    weights = weighting.observed()
    notes = weights.notes() + model.absent_notes + extreme_weight_notes(weights, sums)
    notes += truncation_notes(stage, sample) + model.outlier_notes
    notes += model_shortfall_notes(weights, adjusted=adjusts_for_censoring)
    if "entry_time" not in design.names:
        notes += short_follow_up_notes(weights, stage, sample)
        notes += unseen_visit_notes(weights, spells, spells.to >= 0)
    lone, lone_notes = lone_clusters(histories)
    every = np.arange(len(spells.row))
    apart = censored_apart(histories, spells.row, every, design.divisions(), design.values)
    estimates, variances, degrees = np.full((3, len(exits), len(design.names)), np.nan)
    for row, item in enumerate(exits):
        wanted, entry = item.ends(spells.to), np.zeros_like(ending)
        if late and wanted.any():
            weight = weights.sampling(spells.row)[:, 0]
            entry, unlike = alike_in_entry(sums, wanted, model.columns, weight)
            notes += _entry_notes(stage, model, unlike)
        both = entry * (ending.max() + 1) + ending
        exit_rates = ExitRates(_by_kind(sums, entry if one_censoring else both), wanted)
        ratios = _Ratios(exit_rates, model, classical)
        if (fit := ratios.fit(weights)) is None:
            notes += _no_fit_notes(stage, item) * (len(model.names) > 1)
            continue
        kernel, solution = fit
        readout, exit_name = ratios.readout(solution), f" for the exit {item.title(stage)}"
        estimates[row] = readout @ solution.coefficients
        directions = np.nan_to_num(readout @ solution.inverse).T
        null = np.isnan(estimates[row]) & ~np.isnan(model.restore[1:, 0])
        notes += _doubts(solution, design, null, exit_name, int(wanted.sum()))
        if (one_censoring and ending.any()) or apart is not None:
            kinds = both if apart is None else both * (apart.kind.max() + 1) + apart.kind
            finer = _Ratios(ExitRates(_by_kind(sums, kinds), wanted), model, classical=False)
            cause = (
                _ENDS_EARLY
                if ending.any() or not apart
                else f"censoring depends on {listed(apart.names)}"
            )
            rough = np.einsum("tf,ft->t", readout, directions) / wanted.sum()
            gaps = np.square(finer.at(weights) - estimates[row])
            moved = list(compress(design.names, gaps > findings.TOLERATED_BIAS**2 * rough))
            notes += _follow_up_notes(stage, cause, moved)
        if how.variance is None or lone[0]:
            continue
        if n:
            bootstrap = Bootstrap.of(
                ratios, weighting, (sums.grid.size, sums.cost), how.seed, runner
            )
            se, failed = bootstrap.errors(estimates[row], n)
            variance = se**2
            notes += findings.unfitted_notes(failed, n)
        else:
            scores = Contribution.whole(kernel.scores(solution.surface.work))
            variance = sandwich(histories, [scores], directions).diagonal()
        allowed, backing = (
            how.variance != "robust",
            kernel.backing(solution.surface.work, directions),
        )
        variances[row], degrees[row], thin = WaldErrors.of(
            variance, backing, allow_for_thin=allowed
        )
        places = {exit_name: list(compress(design.names, thin))}
        if not (lone_notes or model.outlier_notes):  # Those say it better.
            notes += findings.thin_notes(places, allowed_for=allowed)
    columns = coefficient_columns(
        estimates.ravel(), variances.ravel(), degrees.ravel(), how.level, ratios=True
    )
    return Result([keys | columns], notes + lone_notes * (how.variance is not None))


def _divisions(own: Sample, design: Design, spells: Ints) -> Iterator[Ints]:
    """The kinds of these spells by each covariate in turn, and by censoring stratum."""
    censoring = own.histories.censoring
    yield from (division.kind for division in design.take(spells).divisions())
    if censoring is not None and censoring.stratum is not None:
        yield censoring.stratum[own.spells.row[spells]].astype(np.intp)


def _alike_in_follow_up(own: Sample, design: Design) -> Ints:
    """Each spell's kind by the end of its follow-up, or 0 throughout if none is cut short.

    Those who left by another exit must leave the risk set when their like are no longer followed.
    Otherwise they stay in it with no exits beside them, and pull their terms' ratios down.
    """
    spells = own.spells
    assert spells.opens is not None
    first, last = np.flatnonzero(spells.opens), np.append(spells.opens[1:], True)
    origin = spells.enter[first].clip(min=0).min()
    wait, exits = (spells.leave[last] - origin).clip(min=0), spells.to[last] >= 0
    span, group = wait[exits].max(), np.zeros(len(first), np.intp)
    if not (censored := ~exits & (wait < span)).any():
        return np.zeros(len(last), np.intp)
    follow_up = FollowUp(group, wait.clip(max=span), censored, span)
    horizons = follow_up.horizons(_divisions(own, design, first))
    return bands(horizons).repeat(np.diff(first, append=len(last)))


def _by_kind(sums: RiskSums, kind: Ints) -> RiskSums:
    """With a column for each kind."""
    if not kind.any():
        return sums
    kinds, column = number_keys(kind)
    allowed = sums.summands.exact_terms / len(kinds)  # The kinds share the cost.
    summands = replace(sums.summands, width=len(kinds), column=column, exact_terms=allowed)
    return RiskSums(sums.weighting, sums.grid, sums.spells, summands, (sums.lo, sums.hi))


def _follow_up_notes(stage: Stage, cause: str, moved: Sequence[str]) -> list[Note]:
    """For the terms that move, in a fit that does not take all to be censored alike."""
    text = (
        f"In {stage.title}, {cause}, which biases the ratio of {listed(moved)}. Name what "
        "follow-up depends on, with censoring=polars_ms.Censoring(strata=...)."
    )
    return [Note(f"unlike follow-up in {stage.state}", text)] if moved else []


def _entry_notes(stage: Stage, model: Basis, unlike: Bools) -> list[Note]:
    text = (
        f"Late entry to {stage.title} depends on {listed(compress(model.names, unlike))}, and some "
        "kinds of visit "
        "have too few at risk early on to stand in for those who left unseen by another exit. So "
        "the ratios may be biased. Start everyone's follow-up at a later wait, where every kind is "
        "at risk, or use hazard_ratios(clock='waiting')."
    )
    return [Note(f"unlike entry to {stage.state}", text)] if unlike.any() else []


def _no_fit_notes(stage: Stage, item: Exit) -> list[Note]:
    text = (
        f"There is no exit {item.title(stage)} at which every term varies among those at "
        "risk, so its ratios are null. Pool exits with a set in to=, or use fewer terms."
    )
    return [item.note(stage, "no fit", text)]


def _doubts(
    solution: Solution[Risks], design: Design, null: Bools, where: str, seen: int
) -> list[Note]:
    remedy = "Pool rare levels, use fewer terms, or pool exits with a set in to="
    if null.any():
        places = {where: list(compress(design.names, null))}
        status = Status(solution.status.max())
        return [findings.null_note(status, places, remedy, design.adrift(null))]
    text = f"The errors{where} are too small, with {counted(seen, 'exit')} for its terms."
    few = seen < _EXITS_PER_TERM * len(solution.status)
    return [Note(f"few exits{where}", f"{text} {remedy}.")] if few else []
