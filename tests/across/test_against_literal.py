"""Every estimator against its formula, and every robust error against nudged weights."""

import literal
import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given
from support import close, cohorts, costly, every_model, quiet, random_subjects, shuffled

from polars_ms.kernels.calendar import product_integral
from polars_ms.kernels.core import jackknife
from polars_ms.kernels.risk_sets import sums as risk_sums

pytestmark = quiet
TARGETS = [{"a"}, {"c"}, {"d"}, {"b", "c"}, {"c", "d", "e"}]


@pytest.fixture(params=["pairs", "sweeps"], autouse=True)
def _each_algorithm(request, monkeypatch):
    """Small data would never reach the algorithms that large data use."""
    if request.param == "sweeps":
        monkeypatch.setattr(risk_sums, "_PAIRS_PER_STEP", 0)
        monkeypatch.setattr(product_integral, "WINDOW_CELLS", 1)
        monkeypatch.setattr(jackknife, "WINDOW_CELLS", 1)
        monkeypatch.setattr(jackknife, "_SHORTEST_WINDOW", 3)
        monkeypatch.setattr(jackknife, "CALL_CELLS", 1)
        monkeypatch.setattr("polars_ms.kernels.core.products.CALL_CELLS", 1)
        monkeypatch.setattr("polars_ms.kernels.censoring.support._MANY_ROWS", 1)
        monkeypatch.setattr("polars_ms.kernels.censoring.kaplan_meier._SUBJECTS_AT_ONCE", 7)


def ours(subjects):
    return shuffled(literal.frame(subjects)).ms


@every_model
@costly(4)
@given(cohorts(late=True))
def test_waiting_curves_follow_their_formulas(censoring, model, subjects):
    study, options = (
        literal.Study(subjects, **model),
        {"censoring": censoring, "weights": "w", "variance": None},
    )
    expected = study.waiting("a")
    assume(expected)
    waits, cdf, *by_destination = zip(*expected, strict=True)
    result = ours(subjects).waiting_time_cdf("a", **options)
    close(result["time"], waits)
    close(result["estimate"], cdf)
    for method, curves in zip(("hazard", "incidence"), by_destination, strict=True):
        result = getattr(ours(subjects), f"waiting_time_{method}")("a", **options)
        close(result["estimate"], [point[to] for to in sorted(curves[0]) for point in curves])


@pytest.mark.parametrize(
    ("visit", "after"), [(1, None), (2, None), ("all", "b"), (2, "b"), ("all", "a")]
)
@given(cohorts())
def test_visit_and_after_select_visits_but_not_the_censoring_model(visit, after, subjects):
    study = literal.Study(subjects, "state")
    expected = study.waiting("a", number=None if visit == "all" else visit, after=after)
    assume(expected and "b" in study.transient)
    result = ours(subjects).waiting_time_cdf(
        "a", visit=visit, after=after, weights="w", variance=None
    )
    close(result["estimate"], [point[1] for point in expected])


@every_model
@pytest.mark.parametrize("late", [False, True])
@costly(4)
@given(cohorts(late=True), cohorts())
def test_occupation_and_hazards_follow_their_formulas(censoring, model, late, staggered, together):
    subjects = staggered if late else together
    study, options = (
        literal.Study(subjects, **model),
        {"censoring": censoring, "weights": "w", "variance": None},
    )
    options["times"], path = study.times, study.occupation()
    close(
        ours(subjects).state_occupation(**options)["estimate"],
        [path[t][k] for k in study.states for t in study.times],
    )
    steps = [study.hazards(t, range(len(subjects))) for t in study.times]
    for (source, to), curve in (
        ours(subjects).nelson_aalen(**options).group_by("from_state", "to_state")
    ):
        held = any(
            study.at_risk(x, t) and x.state_before(t) == source
            for x in subjects
            for t in study.times
        )
        held |= any(x.state_at(x.end) == source for x in subjects)  # Censored on entering it.
        hazard = np.cumsum([step.get((source, to), 0) for step in steps])
        close(curve["estimate"], np.where(held, hazard, np.nan))


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("method", ["titman", "landmark", "markov"])
@costly(4)
@given(cohorts(late=True))
def test_transition_probabilities_follow_their_formulas(censoring, model, method, subjects):
    study = literal.Study(subjects, **model)
    for held in ({"a"}, {"a", "b"}):
        assume(study.landmark_subset(held, 2) and len(study.states) == 5 and "b" in study.transient)
        options = {"given": held, "s": 2, "method": method, "censoring": censoring, "weights": "w"}
        result = ours(subjects).transition_probability(TARGETS, variance=None, **options)
        lengths = ours(subjects).length_of_stay(TARGETS, tau=9, variance=None, **options)
        for target in TARGETS:
            curve, label = study.transition(target, held, 2, method), "+".join(sorted(target))
            rows = result.filter(state=label)
            close(rows["estimate"], [literal.read(curve, t) for t in rows["time"]])
            close(
                lengths.filter(state=label)["estimate"],
                sum(literal.read(curve, t) for t in range(2, 9)),
            )


@every_model
@given(cohorts(instants=False))
def test_regression_follows_its_formula(censoring, model, subjects):
    expected = literal.Study(subjects, **model).regression("a")
    assume(expected)
    waits, coefficients = zip(*expected, strict=True)
    result = ours(subjects).waiting_time_regression(
        "a", "x", censoring=censoring, weights="w", times=waits, variance=None
    )
    close(result["estimate"], np.transpose(coefficients), 1e-8)


CURVES = {
    "cdf": lambda ms, **o: ms.waiting_time_cdf(times=[0, 1, 3], **o),
    "hazard": lambda ms, **o: ms.waiting_time_hazard("a", times=[1, 3], **o),
    "incidence": lambda ms, **o: ms.waiting_time_incidence("a", times=[1, 3], **o),
    "mean": lambda ms, **o: ms.waiting_time_summary("a", quantiles=[], tau=3.5, **o),
    "regression": lambda ms, **o: ms.waiting_time_regression("a", "x", times=[1, 2], **o),
    "nelson-aalen": lambda ms, **o: ms.nelson_aalen(times=[0, 4], **o),
    "occupation": lambda ms, **o: ms.state_occupation(TARGETS, times=[0, 3, 7], **o),
    "titman": lambda ms, **o: ms.transition_probability(
        TARGETS, given="a", s=2, times=[2, 4, 7], **o
    ),
    "markov": lambda ms, **o: ms.transition_probability(
        given=["a", "b"], s=1, method="markov", times=[1, 5], **o
    ),
    "utilities": lambda ms, **o: ms.length_of_stay(
        tau=15, given=["a", "b"], s=2, utilities={"a": 1, "c": 0.4}, **o
    ),
}


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("name", CURVES)
def test_robust_errors_equal_those_from_nudged_weights(censoring, model, name):
    """All nudged copies go into one frame, as groups."""
    subjects, step = random_subjects(len(name) + len(model), 22, late=True), 1e-5
    copies = [
        literal.frame(literal.nudged(subjects, i, 1 + sign * step)).with_columns(
            copy=2 * i + (sign > 0)
        )
        for i in range(len(subjects))
        for sign in (-1, 1)
    ]
    options = {"censoring": censoring, "weights": "w"}
    nudged = CURVES[name](pl.concat(copies).ms, by="copy", variance=None, **options)
    estimates = nudged["estimate"].to_numpy().reshape(len(subjects), 2, -1)
    slopes = (estimates[:, 1] - estimates[:, 0]) / (2 * step)
    assert np.nanmax(np.abs(slopes)) > 0.01
    close(
        CURVES[name](ours(subjects), variance="robust", **options)["se"],
        np.sqrt((slopes**2).sum(axis=0)),
        1e-6,
    )
    families = [slopes[k::7].sum(axis=0) for k in range(7)]
    clustered = CURVES[name](ours(subjects), variance="robust", cluster="family", **options)
    close(clustered["se"], np.sqrt(np.square(families).sum(axis=0)), 1e-6)


def test_titman_keeps_the_influence_of_its_last_share():
    """The last undecided are censored together, while one who can never return is followed on."""
    row = literal.Row
    paths = [
        [row("a", "b", 0, 1), row("b", None, 1, 4)],
        [row("a", None, 0, 4)],
        [row("a", "b", 0, 1), row("b", "a", 1, 2), row("a", None, 2, 4)],
        [row("a", "c", 0, 3), row("c", "d", 3, 9)],
    ]
    subjects = [literal.Subject(tuple(path), 1 + i / 3) for i, path in enumerate(paths)]
    result = ours(subjects).transition_probability("b", given="a", s=0, times=6, weights="w")

    def estimate(people):
        return literal.read(literal.Study(people).transition({"b"}, {"a"}, 0, "titman"), 6)

    close(result["estimate"], estimate(subjects))
    close(result["se"], literal.jackknife(subjects, estimate), 1e-7)
    assert result["se"].item() > 0.1


@pytest.mark.parametrize("censoring", [None, "state"])
def test_times_off_any_lattice_give_the_same_curve(censoring):
    rng = np.random.default_rng(5)
    moved = np.sort(rng.uniform(0, 30, 30))
    subjects = [
        literal.Subject(
            tuple(
                literal.Row(
                    r.state, r.to, *(moved[int(t)] * (1 + i / 97) for t in (r.start, r.stop))
                )
                for r in s.rows
            )
        )
        for i, s in enumerate(random_subjects(5, 40, instants=False))
    ]
    study = literal.Study(subjects, censoring)
    exact_weight = study.weight
    study.weight = lambda i, t: exact_weight(i, t - 1e-9)  # T + (U - T) can round to above U.
    result = ours(subjects).waiting_time_cdf("b", censoring=censoring, variance=None)
    close(result["estimate"], [point[1] for point in study.waiting("b")])
