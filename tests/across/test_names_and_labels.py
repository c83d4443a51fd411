"""Column names and labels, however they are typed."""

import unicodedata

import polars as pl
import pytest
from methods import call, cohort, every_reader
from polars.testing import assert_frame_equal
from support import quiet, refused, stays, strict, warned

import polars_ms
from polars_ms import Censoring, EstimateWarning

DATA = cohort(n=60)
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Réa") for form in ("NFC", "NFD"))
EITHER = pl.when(pl.col("id") % 2 == 0).then(pl.lit(COMPOSED)).otherwise(pl.lit(DECOMPOSED))


@pytest.mark.slow
@quiet
@every_reader
@pytest.mark.parametrize("spell", [str.upper, lambda name: f" {name.replace('_', ' ').title()}"])
def test_columns_match_despite_case_and_spaces(method, spell):
    data = DATA.with_columns(care_site=pl.col("id") % 2 * 0)
    assert_frame_equal(
        call(data.rename(spell), method, by="care_site"), call(data, method, by="care_site")
    )


@quiet
def test_every_kind_of_column_argument_matches():
    options = {"weights": "w", "cluster": "family", "visit_by": "stratum", "variance": None}
    options["censoring"] = Censoring(strata="stratum", covariates="x")
    upper = DATA.rename(str.upper)
    assert_frame_equal(upper.ms.waiting_time_cdf(**options), DATA.ms.waiting_time_cdf(**options))
    assert upper.ms.to_msdata().columns[:8] == DATA.ms.to_msdata().columns[:8]
    log = pl.DataFrame({"Patient ID": 1, "Moved.At": 0, "UNIT": "a"})
    result = log.ms.from_events(id="patient_id", time="moved_at", state="unit", end=1)
    assert result.rows() == [(1, "a", None, 0, 1)]


def test_a_name_that_two_columns_fit_is_refused_unless_one_is_closer():
    data = stays((1, "a", "b", 0, 1)).with_columns(pl.lit(1).alias("Care Site"), CARESITE=2)
    with refused("could be 'Care Site', 'CARESITE'"):
        data.ms.transition_counts(by="care_site")
    assert data.ms.transition_counts(by="care site").item(0, 0) == 1


@every_reader
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_groups_that_differ_in_case_or_padding_draw_a_warning(method, dtype):
    site = pl.when(pl.col("id") < 30).then(pl.lit("North")).otherwise(pl.lit("north "))
    with pytest.warns(EstimateWarning) as caught:
        call(DATA.with_columns(site=site.cast(dtype)), method, by="site")
    assert sum("'North', 'north '" in str(item.message) for item in caught) == 1


def test_so_do_current_status_groups_censoring_strata_and_ids():
    site = pl.when(pl.col("id") % 2 == 0).then(pl.lit("North")).otherwise(pl.lit("north"))
    seen = polars_ms.simulate.current_status(200).with_columns(site=site)
    with warned("'North', 'north'"):
        seen.ms.current_status_occupation(
            tree=polars_ms.simulate.FIVE_STATES, by="site", variance=None
        )
    with warned("'North', 'north'"):
        DATA.with_columns(site=site).ms.censoring_weights(censoring=Censoring(strata="site"))
    log = pl.DataFrame({"id": ["P1", "p1"], "time": [0, 1], "state": ["a", "b"]})
    with warned("'P1', 'p1', which count as different subjects"):
        log.ms.from_events(end=2)


@pytest.mark.slow
@quiet
@every_reader
@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum([COMPOSED, DECOMPOSED])])
def test_composed_and_decomposed_accents_are_one_group(method, dtype):
    result = call(DATA.with_columns(site=EITHER.cast(dtype)), method, by="site")
    assert set(result["site"]) == {COMPOSED}
    assert_frame_equal(result.drop("site"), call(DATA, method))


@strict
def test_accents_are_one_label_in_states_ids_and_arguments():
    mixed = stays((COMPOSED, "a", COMPOSED, 0, 1), (DECOMPOSED, DECOMPOSED, "b", 1, 3))
    assert mixed.ms.risk_sets(DECOMPOSED).rows() == [(COMPOSED, 2, 1, 1, 0)]
    log = pl.DataFrame({"id": 1, "time": [0, 1], "state": ["a", DECOMPOSED]})
    result = log.ms.from_events(absorbing=COMPOSED)
    assert result.rows() == [(1, "a", DECOMPOSED, 0, 1)]
    assert result.ms.check(transitions={"a": COMPOSED}).is_empty()
    assert result.ms.merge_states({"x": COMPOSED})["to_state"].item() == "x"
    assert result.ms.state_occupation(COMPOSED, times=1)["estimate"].item() == 1


@quiet
def test_accents_are_one_level_of_a_group_or_a_covariate():
    arm = pl.when(pl.col("id") % 3 == 0).then(pl.lit("A")).otherwise(EITHER)
    data = DATA.with_columns(arm=arm)
    test = data.ms.length_of_stay_test("a", group="arm", tau=5, reference=DECOMPOSED)
    assert test.select("group", "reference").rows() == [("A", COMPOSED)]
    assert len(data.ms.waiting_time_regression_test("a", "arm")) == 2


def test_python_objects_and_failing_expressions_are_named():
    data = stays((1, "a", "b", 0, 1)).with_columns(odd=pl.Series([object()], dtype=pl.Object))
    with refused("'odd' holds Python objects"):
        data.ms.state_occupation(by="odd")
    assert data.ms.from_stays().columns[-1] == "odd"
    with refused("Check the types"):
        data.ms.state_occupation(by=pl.col("from_state").cast(pl.Int8).alias("g"))
    with refused("no column 'ww'"):
        data.ms.state_occupation(weights=pl.col("ww") * 2)


def test_one_word_among_a_covariates_numbers_is_named():
    age = (pl.col("id") % 8).cast(pl.String).replace("7", "unknown")
    with pytest.warns(EstimateWarning) as caught:
        cohort().with_columns(age=age).ms.waiting_time_regression("a", "age", variance=None)
    assert any("All but 'unknown' are numbers" in str(item.message) for item in caught)


def test_a_state_with_a_stray_full_stop_draws_a_warning():
    with warned("'ward', 'ward.' count as different states"):
        stays((1, "ward", "home", 0, 2), (2, "ward.", "home", 0, 3)).ms.transition_counts()
