"""A test of the Markov property, transition by transition (Titman and Putter 2022)."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_ms.engine.columns import FLOAT, TEXT, label_table
from polars_ms.engine.plan import estimate
from polars_ms.engine.spell_table import SpellTable
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, Note
from polars_ms.inference.clusters import lone_clusters
from polars_ms.inference.influence import require_affordable
from polars_ms.inference.intervals import share_at_least
from polars_ms.inference.results import Result
from polars_ms.inference.settings import Inference
from polars_ms.inference.tasks import Runner, checkpoint, note_resampling
from polars_ms.kernels.censoring.weights import Weighting, Weights
from polars_ms.kernels.comparisons.log_rank import LogRank, whitening
from polars_ms.kernels.core.arrays import Floats, Ints
from polars_ms.kernels.core.counts import move_grid
from polars_ms.kernels.core.grid import Grid
from polars_ms.kernels.core.histories import Spells
from polars_ms.kernels.risk_sets.sums import RiskSums, Summands
from polars_ms.kernels.sample import Sample, weighting_for
from polars_ms.options import Options
from polars_ms.stays.at_risk.spells import calendar_spells, with_moves_of
from polars_ms.stays.columns import find_roles
from polars_ms.stays.prepare import Stays
from polars_ms.stays.states import Graph

MAX_LANDMARKS = 200
_DEFAULT_QUANTILES = np.linspace(0.05, 0.85, 9)
# With fewer expected events, a state's score is too skewed for the wild bootstrap.
_LEAST_EXPECTED = 5


def markov_test(
    frame: pl.LazyFrame, landmarks: Sequence[float] | None, options: Options
) -> pl.LazyFrame:
    if landmarks is not None and len(landmarks) > MAX_LANDMARKS:
        raise ValueError(f"There are {len(landmarks):,} landmarks. The limit is {MAX_LANDMARKS}.")

    def analyse(stays: Stays) -> pl.DataFrame:
        study, spells = Study(stays, options), calendar_spells(stays)
        if (
            landmarks is not None
            and not stays.rows.select((pl.col("stop") > landmarks[0]).any()).item()
        ):
            raise DataError("Every landmark is past the end of follow-up. Choose earlier ones.")
        table, graph = SpellTable(study, spells), with_moves_of(spells, stays.graph).get()
        jobs = [
            study.job(g, _test, graph, landmarks, table.sample(g), options.inference)
            for g in study.packs(together=False)
        ]
        moves = [[graph.names[source], graph.names[to]] for source, to in graph.edges]
        parts = study.groups.run(jobs, options, resamples=False)
        return study.groups.table(parts, label_table(["from_state", "to_state"], moves))

    columns = {"from_state": TEXT, "to_state": TEXT, "statistic": FLOAT, "p_value": FLOAT}
    return estimate(frame, find_roles(frame, options), columns, analyse)


def _states_held(weighting: Weighting, spells: Spells, landmarks: Sequence[float]) -> Ints:
    """(landmarks, subjects): the state at each landmark, or -1 for those not in view."""
    histories = weighting.histories
    held = np.full((len(landmarks), len(histories.weight)), -1, np.int8)
    start, subject = histories.start[spells.row], histories.subject[spells.row]
    for place, s in enumerate(np.add(landmarks, histories.tolerance)):
        covering = (start <= s) & (s < spells.leave)
        held[place, subject[covering]] = spells.state[covering]
    return held


def _log_rank(
    weighting: Weighting, spells: Spells, held: Ints, s: float, to: int, n_states: int
) -> LogRank:
    """Compare the later hazard by the state held at s. `spells` are those of the move's source."""
    arm = held[weighting.histories.subject[spells.row]]
    later = (arm >= 0) & (spells.leave > s + weighting.histories.tolerance)
    spells = spells.take(later)
    moved = spells.to == to
    grid = Grid(spells.segment[moved], spells.leave[moved], 1)
    return LogRank(RiskSums(weighting, grid, spells, Summands(n_states, arm[later])), moved)


def _standard_terms(
    weighting: Weighting,
    weights: Weights,
    spells: Spells,
    held: Ints,
    s: float,
    to: int,
    n_states: int,
) -> Floats:
    """(events or clusters, rank): independent terms whose sums are the standardised scores."""
    histories = weighting.histories
    kernel = _log_rank(weighting, spells, held, s, to, n_states)
    expected = kernel.expected_events(weights)
    rare = np.flatnonzero((expected > 0) & (expected < _LEAST_EXPECTED))
    if len(rare):
        kernel = _log_rank(
            weighting, spells, np.where(np.isin(held, rare), -1, held), s, to, n_states
        )
    standard = whitening(kernel.share_covariance(weights), float(histories.weight.mean()))
    if histories.clustered:
        return histories.unit_sums(kernel.influence(weights)) @ standard
    # Under the Markov property even one subject's events are uncorrelated.
    events = spells.row[spells.to == to]
    terms = np.zeros((len(events), standard.shape[1]))
    terms[np.searchsorted(events, kernel.rows)] = kernel.event_terms(weights) @ standard
    return terms


def _wild_p_value(terms: Floats, how: Inference) -> float:
    """With a normal multiplier on each term, the sums are normal with covariance terms'terms. So
    their squared length can be drawn from its eigenvalues, however many terms there are."""
    variances = np.linalg.eigvalsh(terms.T @ terms)[::-1]
    note_resampling()
    normal = np.random.default_rng(how.seed).standard_normal(
        (len(variances), how.quantile_resamples)
    )
    return share_at_least(variances @ normal**2, float(np.square(terms.sum(axis=0)).sum()))


def _test(
    graph: Graph,
    landmarks: Sequence[float] | None,
    sample: Sample,
    how: Inference,
    runner: Runner,
) -> Result:
    weighting, moves = weighting_for(sample.histories), sample.spells.leave[sample.spells.to >= 0]
    if landmarks is None:
        chosen = np.quantile(moves, _DEFAULT_QUANTILES, method="lower") if len(moves) else moves
        landmarks = np.unique(chosen).tolist()
    cost = RiskSums(weighting, move_grid(sample.tally, 1), sample.spells, Summands()).cost
    require_affordable(weighting, cost, max(len(landmarks), 1))
    weights, held = weighting.observed(), _states_held(weighting, sample.spells, landmarks)
    lone, notes = lone_clusters(sample.histories)
    table = np.full((2, len(graph.edges)), np.nan)
    for edge, (source, to) in enumerate(() if lone[0] else graph.edges):
        checkpoint()
        own = sample.spells.take(sample.spells.state == source)
        parts = [
            _standard_terms(weighting, weights, own, states, s, to, len(graph.names))
            for states, s in zip(held, landmarks, strict=True)
        ]
        if parts := [part for part in parts if part.shape[1]]:
            terms = np.hstack(parts)
            table[:, edge] = (
                np.square(terms.sum(axis=0)).sum() / len(parts),
                _wild_p_value(terms, how),
            )
    if np.isnan(table).all() and not lone[0]:
        text = (
            "No transition could be tested. That needs subjects in two states at a landmark, each "
            f"with {_LEAST_EXPECTED} or more later moves expected."
        )
        notes.append(Note("nothing to test", text))
    columns = {"label": np.arange(len(graph.edges)), "statistic": table[0], "p_value": table[1]}
    return Result([{"group": np.array(0), **columns}], notes + weights.notes())
