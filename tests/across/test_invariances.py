"""Changes to a study that must not change its results, in every call of `methods.CALLS`."""

import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property

import literal
import numpy as np
import polars as pl
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from methods import CALLS, taken
from polars import selectors as cs
from polars.testing import assert_frame_equal
from support import MODELS, close, costly, quiet, random_subjects, shuffled

from polars_ms import CoxModel, DataError, EstimateWarning, MultiState

pytestmark = quiet
ID, START, STOP = pl.col("id"), pl.col("start"), pl.col("stop")
ABSORBED = pl.col("to_state").is_in(["d", "e"])


@dataclass(frozen=True)
class Study:
    seed: int = 0
    days: bool = True
    late: bool = True
    instants: bool = True
    weighted: bool = True
    censoring: str = "none"
    n: int = 120

    @cached_property
    def stays(self):
        subjects = random_subjects(self.seed, self.n, late=self.late, instants=self.instants)
        rows = literal.frame(subjects).with_columns(
            w="w" if self.weighted else 1.0,
            arm=(ID // 3 % 3).replace_strict(dict(enumerate("ABC"))),
            kind=pl.format("k{}", ID % 3),
            last=ID.is_last_distinct(),
        )
        if self.days:
            return rows
        # Each subject's days move on their own, which keeps the origin and stays of length zero.
        moved = np.arange(20) + np.random.default_rng(self.seed).uniform(-0.5, 0.5, (self.n, 20))
        moved[:, 0] = 0
        return rows.with_columns(
            pl.Series(c, moved[rows["id"], rows[c].cast(int)]) for c in ("start", "stop")
        )

    @property
    def options(self):
        return {"weights": "w" if self.weighted else None, "censoring": MODELS[self.censoring][0]}

    def run(self, name, stays=None, **changes):
        """A call on these stays or on others. Each option goes to whichever method takes it."""
        stays, method = self.stays if stays is None else stays, name.split()[0]
        options = self.options | CALLS[name] | changes
        own = {k: v for k, v in options.items() if k in taken(name) or k in ("group", "adjust")}
        if method.startswith("cox."):
            fit = {k: options[k] for k in ("covariates", "clock", "weights", "censoring")}
            ask = getattr(stays.ms.cox(**fit), method.removeprefix("cox."))
            if method == "cox.score":
                return ask(stays, **own | {"censoring": own["censoring"] or "km"})
            if "new" in taken(name):
                own["new"] = stays.filter("last").sort("id").head(3)
            return ask(**own)
        if method.startswith("current_status"):
            stays = stays.filter("last").with_columns(found=pl.coalesce("to_state", "from_state"))
        try:
            result = getattr(stays.ms, method)(**own)
        except DataError as error:
            # By chance, a drawn study may have a level in one arm only. That is rightly refused.
            assume("do not overlap" not in str(error) or self == Study())
            raise
        if method == "propensity_weights":  # They include the sampling weights.
            return result.filter("last").select("id", pl.col("propensity_weight") / pl.col("w"))
        return result


@cache
def unchanged(name, study):
    return study.run(name)


# Hypothesis tries the first values first, so those make the hardest study.
either = st.sampled_from([True, False])
models = st.sampled_from(["state", "none"]) | st.sampled_from(list(MODELS))
studies = st.builds(Study, st.integers(0, 10**6), either, either, either, either, models)

WEIGHTED = [name for name in CALLS if "weights" in taken(name) or name.startswith("cox.")]
WITH_TERMS = [name for name, options in CALLS.items() if {"covariates", "adjust"} & set(options)]
WITH_LEVELS = [name for name in CALLS if name in WITH_TERMS or "group" in CALLS[name]]
# These describe the covariates themselves, or what happens where they are all 0.
WITH_SLOPES = [name for name in WITH_TERMS if not name.startswith(("balance", "cox.baseline"))]
COX = ("hazard_ratios", "cox.")
RATIOS = ("hazard_ratios", "cox.hazard_ratios", "incidence_regression")
PREDICTIONS = ("cox.predict", "cox.length_of_stay", "cox.census")


def over(names):
    return pytest.mark.parametrize("name", names)


def same(found, expected, tolerance=1e-7):
    """In any order of rows, and with a number to compare in every column that usually has one."""
    keys = cs.string() | cs.by_name("id", "time", "start", "stop", require_all=False)
    found, expected = (table.sort(keys) for table in (found, expected))
    assert_frame_equal(found, expected, rel_tol=tolerance, abs_tol=tolerance)
    numbers = expected.select(cs.numeric().exclude("rank_lost_at", "after"))
    assert [column.name for column in numbers if not column.is_finite().any()] == []


def without_terms(table, pattern):
    return table.filter(~pl.col("term").str.contains(pattern)) if "term" in table else table


def relabelled(table, names):
    """Labels of a result, alone or as the level in a term."""
    terms = {f"kind[{old}]": f"kind[{new}]" for old, new in names.items()}
    return table.with_columns(cs.string().replace(names | terms))


def same_but_for_names(name, found, expected):
    if "n_resamples" in CALLS[name]:  # Random numbers are dealt out in the order of the names.
        kept = pl.exclude("se", "lower", "upper", "p_value", "^band_.*$")
        found, expected = found.select(kept), expected.select(kept)
    same(found, expected)


def test_every_public_estimator_is_in_the_table():
    public = {*dir(MultiState), *(f"cox.{name}" for name in dir(CoxModel))}
    layouts = {"check", "merge_states", "to_msdata", "table"}
    of_a_model = {"cox", "cox.clock", "cox.covariates", "cox.states", "cox.save"}
    estimators = {n for n in public if not n.startswith(("_", "cox._", "from_", "plot"))}
    assert estimators - layouts - of_a_model == {name.split()[0] for name in CALLS}


@over(WEIGHTED)
@costly(8)
@given(studies, st.sampled_from([1000, 1e-6, 1 / 3, 1e9]))
@example(Study(), 1000)
def test_the_scale_of_weights_changes_nothing(name, study, factor):
    scaled = study.stays.with_columns(pl.col("w") * factor)
    same(study.run(name, scaled, weights="w"), study.run(name, weights="w"))


@over(CALLS)
@costly(8)
@given(studies, st.permutations("edcba"))
def test_the_names_of_states_change_nothing(name, study, order):
    names = {old: f"state {new}" for old, new in zip("abcde", order, strict=True)}
    changes = {k: names[v] for k, v in CALLS[name].items() if k in ("state", "given")}
    if tree := CALLS[name].get("tree"):
        changes["tree"] = {names[k]: [names[to] for to in after] for k, after in tree.items()}
    found = study.run(name, relabelled(study.stays, names), **changes)
    same_but_for_names(name, found, relabelled(unchanged(name, study), names))


@over(WITH_LEVELS)
@costly(8)
@given(studies)
def test_the_names_of_levels_change_nothing(name, study):
    names = {"A": "C", "B": "A", "C": "B", "k0": "high", "k1": "middle", "k2": "low"}
    found = study.run(name, relabelled(study.stays, names), reference=names["A"])
    same_but_for_names(name, found, relabelled(unchanged(name, study), names))


@over(CALLS)
@costly(8)
@given(studies, st.sampled_from([0.37, 1]))
def test_splitting_rows_changes_nothing(name, study, after):
    cut = START + after
    long = study.stays.filter(cut < STOP)
    halves = long.with_columns(stop=cut, to_state=None, last=False), long.with_columns(start=cut)
    split = pl.concat([study.stays.filter(cut >= STOP), *halves], how="vertical_relaxed")
    results = study.run(name, split.sort("id", "start", "stop")), unchanged(name, study)
    if name == "censoring_weights":  # It has a row for each row given.
        results = (r.drop_nulls("to_state").drop("start", "entry_weight") for r in results)
    same(*results)


@over(CALLS)
@costly(8)
@given(studies)
def test_the_order_of_rows_changes_nothing(name, study):
    same(study.run(name, shuffled(study.stays, study.seed)), unchanged(name, study))


@over(CALLS)
@costly(8)
@given(studies, st.sampled_from([1 / 365.25, 0.1, 86_400_000]))
def test_the_unit_of_time_scales_times_and_changes_no_probability(name, study, unit):
    asked = ("s", "tau", "times", "landmarks", "waited")
    changes = {k: np.multiply(v, unit).tolist() for k, v in CALLS[name].items() if k in asked}
    found = study.run(name, study.stays.with_columns(START * unit, STOP * unit), **changes)
    times = ["time", "tau", "start", "stop", "rank_lost_at", "bandwidth", "q25", "median", "q75"]
    if "length_of_stay" in name or name == "waiting_time_summary":
        times += ["estimate", "se", "lower", "upper"]
    same(found.with_columns(pl.col(c) / unit for c in times if c in found), unchanged(name, study))


@over(CALLS)
@costly(8)
@given(studies, st.sampled_from([30, 0.5]), st.sampled_from([1e-6, -1e-6]))
def test_moving_an_untied_time_by_a_millionth_changes_next_to_nothing(name, study, later, step):
    """On whole days, a last exit is first put where neither its time nor its wait has a tie."""
    rows = study.stays.filter(ABSORBED if study.days else STOP > 0)
    who, when = shuffled(rows, study.seed).select("id", "stop").row(0)
    if study.days:
        own = (ID == who) & ABSORBED.fill_null(False)
        stays = study.stays.with_columns(STOP + later * own)
        moved = stays.with_columns(STOP + step * own)
    else:
        stays = study.stays
        moved = stays.with_columns(t + step * ((ID == who) & (t == when)) for t in (START, STOP))
    same(study.run(name, moved), study.run(name, stays), tolerance=1e-4)


@over([*WITH_SLOPES, "balance"])
@costly(8)
@given(studies, st.sampled_from([2017, -3.3, 1e6]))
def test_shifting_a_covariate_changes_no_prediction_or_slope(name, study, shift):
    results = study.run(name, study.stays.with_columns(pl.col("x") + shift)), unchanged(name, study)
    same(*(without_terms(result, "intercept") for result in results))


TREATED = (pl.col("kind") == "k1").cast(int).alias("treated")
INTERACTION = ["x", TREATED, (pl.col("x") * TREATED).alias("both")]


@over([name for name in WITH_SLOPES if "proportionality" not in name])
@costly(8)
@given(studies)
@example(Study())
def test_years_near_2017_in_an_interaction_give_the_fit_of_centred_years(name, study):
    if name.startswith(("cox.", "hazard_ratios")) and study != Study():  # See the next test.
        clock = CALLS[name].get("clock", "calendar")
        with warnings.catch_warnings(record=True, action="always") as caught:
            study.stays.ms.hazard_ratios(INTERACTION, clock=clock, **study.options)
        assume(not any("runs to infinity" in str(item.message) for item in caught))
    same_in_years(name, study)


LOSES_DIGITS = pytest.mark.xfail(strict=True, reason="Right to three digits: see docs/limits.md")


@pytest.mark.parametrize(
    ("name", "study"),
    [
        *((name, Study()) for name in WITH_SLOPES if "proportionality" in name),
        pytest.param(
            "cox.proportionality calendar", Study(408, weighted=False), marks=LOSES_DIGITS
        ),
        pytest.param(
            "cox.length_of_stay calendar", Study(4271, censoring="state"), marks=LOSES_DIGITS
        ),
    ],
)
def test_so_they_do_in_the_test_of_proportionality_and_where_a_term_runs_away(name, study):
    same_in_years(name, study)


def same_in_years(name, study):
    model = {"adjust" if "adjust" in CALLS[name] else "covariates": INTERACTION}
    years = study.stays.with_columns(pl.col("x") + 2017)
    results = study.run(name, years, **model), study.run(name, **model)
    # The slope of `treated` is that where x is 0, and its drift in time is tested there too.
    moved = "treated|both" if "proportionality" in name else "treated|intercept"
    # Uncentred, the information has a condition number near 1e7, and this test inverts it twice.
    tolerance = 1e-5 if "proportionality" in name else 1e-7
    results = [without_terms(result, moved) for result in results]
    if name == "waiting_time_regression":  # An error of exactly 0 has no limits, but 1e-10 has.
        limits = pl.when(pl.col("se") > 1e-8).then(pl.col("lower", "upper"))
        results = [result.with_columns(limits) for result in results]
    if "hazard_ratios" in name:  # Limits follow from the other columns, and magnify their rounding.
        results = [result.drop("lower", "upper") for result in results]
    same(*results, tolerance)


@over([name for name in CALLS if name.startswith("cox.baseline")])
@costly(8)
@given(studies)
def test_shifting_a_covariate_divides_the_baseline_by_its_ratio(name, study):
    ratios = study.run(name.replace("baseline", "hazard_ratios")).filter(term="x")
    ratios = ratios.select("from_state", "to_state", ratio=pl.col("estimate").fill_null(1))
    found = study.run(name, study.stays.with_columns(pl.col("x") + 1))
    found = found.join(ratios, ["from_state", "to_state"], maintain_order="left")
    close(found["estimate"] * found["ratio"], unchanged(name, study)["estimate"], 1e-7)


def test_a_baseline_at_the_year_0_is_in_range_or_draws_a_warning(recwarn):
    model = Study().stays.ms.cox(pl.col("x") / 10 + 2017)
    recwarn.clear()
    in_range = model.baseline()["estimate"].log().is_finite().all()
    assert in_range or any(item.category is EstimateWarning for item in recwarn)


@over(WITH_SLOPES)
@costly(8)
@given(studies)
def test_the_reference_level_changes_no_prediction_or_other_slope(name, study):
    recoded = study.stays.with_columns(pl.col("kind").cast(pl.Enum(["k2", "k0", "k1"])))
    results = study.run(name, recoded), unchanged(name, study)
    same(*(without_terms(result, r"intercept|kind\[") for result in results))


@over([name for name in CALLS if name.startswith(RATIOS + PREDICTIONS)])
@pytest.mark.parametrize("level", ["first", "last"])  # They sort before and after "k0" to "k2".
@costly(8)
@given(studies)
@example(Study())
def test_a_level_without_events_leaves_the_others_alone(name, level, study):
    """Only the new subjects are censored, and after every event, so they change no weight."""
    stays = replace(study, n=300).stays.filter(ABSORBED.any().over("id"))
    eventless = stays.filter("last").with_columns(
        ID + 1000, to_state=None, start=0.0, stop=30.0, kind=pl.lit(level)
    )
    results = (
        study.run(name, pl.concat([stays, eventless], how="vertical_relaxed")),
        study.run(name, stays),
    )
    # Against a reference without events, no level has a finite ratio.
    same(*(without_terms(result, "kind" if level == "first" else "last") for result in results))


def from_one_state(study):
    return study.stays.filter(pl.col("from_state").first().over("id") == "a")


@costly(1)
@given(studies)
def test_a_cox_model_without_covariates_predicts_state_occupation(study):
    stays, times = from_one_state(study), np.arange(20)
    found = stays.ms.cox([], **study.options).predict(pl.DataFrame({"id": [0]}), times=times)
    expected = stays.ms.state_occupation(times=times, **study.options)
    same(*(result.select("state", "time", "estimate") for result in (found, expected)))


@costly(1)
@given(studies)
def test_occupation_is_the_product_integral_of_nelson_aalen(study):
    stays = from_one_state(study)
    times = np.unique(stays["stop"])
    steps = np.zeros((len(times), 5, 5))
    hazards = stays.ms.nelson_aalen(times=times, variance=None, **study.options)
    for move, curve in hazards.group_by("from_state", "to_state"):
        source, to = map("abcde".index, move)
        steps[:, source, to] = np.diff(curve["estimate"].forward_fill(), prepend=0)
    path = [np.eye(5)[0]]
    for step in steps:
        path.append(path[-1] + path[-1] @ step - path[-1] * step.sum(axis=1))
    expected = stays.ms.state_occupation(times=times, variance=None, **study.options)
    close(np.transpose(path[1:]), expected["estimate"])
