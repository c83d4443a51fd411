"""From a hospital's and a trial's own files to results, in one lazy query."""

import polars as pl
import pytest
from support import close, strict, study_file, warned

import polars_ms

pytestmark = strict
DIED = pl.col("HOSPITAL_EXPIRE_FLAG") == 1
OUTCOME = pl.when(DIED).then(pl.lit("dead")).otherwise(pl.lit("home"))
ENDINGS = ["dead", "home"]


def mimic(name):
    admissions = polars_ms.read(study_file("mimic_demo/ADMISSIONS.csv")).drop("SUBJECT_ID")
    return polars_ms.read(study_file(f"mimic_demo/{name}.csv")).join(admissions, on="HADM_ID")


@pytest.fixture
def transfers():
    unit = pl.when(pl.col("CURR_CAREUNIT").is_null()).then(pl.lit("ward")).otherwise(pl.lit("ICU"))
    rows = mimic("TRANSFERS").filter(pl.col("EVENTTYPE") != "discharge")
    return rows.ms.from_intervals(
        id="HADM_ID", state=unit, start="INTIME", stop="OUTTIME", then=OUTCOME
    )


def median(stays, state, **options):
    summary = stays.ms.waiting_time_summary(state, quantiles=0.5, variance=None, **options)
    return summary.filter(statistic="q0.5").collect()["estimate"].to_list()


def test_transfers_give_the_icu_curve(transfers):
    counts = transfers.ms.transition_counts().filter(from_state="ICU").collect()
    assert counts.drop("from_state").rows() == [("dead", 31), ("home", 12), ("ward", 102)]
    cdf = transfers.ms.waiting_time_cdf("ICU", times=[1, 3, 7]).collect()
    close(cdf["estimate"] * 145, [29, 100, 121])
    close(median(transfers, "ICU"), 2.000324, 1e-6)
    kinds = transfers.ms.risk_sets("ICU", visit_by="CURR_CAREUNIT").collect()
    assert kinds["events"].sum() == 145
    assert (
        transfers.ms.waiting_time_test("ICU", visit_group="CURR_CAREUNIT").collect()["df"].item()
        == 4
    )


def check_days_in_the_icu(stays, group, strata):
    test = stays.ms.length_of_stay_test("ICU", group=group, strata=strata, tau=28)
    # Nobody is censored, so it is a weighted difference of plain means.
    days = (pl.col("stop").clip(0, 28) - pl.col("start").clip(0, 28)) * (
        pl.col("from_state") == "ICU"
    )
    each = stays.group_by(strata, group, "id").agg(days=days.sum())
    cells = each.group_by(strata, group).agg(pl.mean("days"), n=pl.len()).sort(strata, group)
    means, n = (cells[name].to_numpy().reshape(-1, 2) for name in ("days", "n"))
    weights = n.prod(axis=1) / n.sum(axis=1)
    close(test["estimate"], weights @ (means[:, 1] - means[:, 0]) / weights.sum(), 1e-9)


def test_transfers_give_a_stratified_test_of_days_in_the_icu(transfers):
    source, odd = pl.col("DBSOURCE").first().over("id", order_by="start"), pl.col("SUBJECT_ID") % 2
    check_days_in_the_icu(transfers.with_columns(source=source, odd=odd).collect(), "odd", "source")


def test_icu_stays_with_their_gaps_filled():
    stays = mimic("ICUSTAYS").ms.from_intervals(
        id="HADM_ID",
        state=pl.lit("ICU"),
        start="INTIME",
        stop="OUTTIME",
        then="out",
        between="ward",
    )
    assert stays.ms.risk_sets("ICU").collect()["events"].sum() == 136
    close(median(stays, "ICU"), 2.111447, 1e-6)


def test_admissions_with_two_digit_years():
    admissions = polars_ms.read(study_file("mimic_demo/ADMISSIONS.csv"))
    options = {"id": "HADM_ID", "state": pl.lit("in"), "start": "ADMITTIME", "stop": "DISCHTIME"}
    options |= {"then": OUTCOME, "date_format": "%m/%d/%y %H:%M"}
    first = admissions.ms.from_intervals(**options).filter(id=142345).collect()
    close(first["stop"], 8 + (20 * 60 + 6) / 1440)
    # The transfers' years are in full, a century later.
    with pytest.raises(polars_ms.DataError, match="century"):
        mimic("ICUSTAYS").ms.from_intervals(
            **options | {"start": "INTIME", "stop": "OUTTIME"}, origin="ADMITTIME", between="ward"
        ).collect()


def test_a_trials_adtte_file():
    stays = polars_ms.read(study_file("adtte.xpt")).ms.from_endpoints(status=pl.col("CNSR") == 0)
    assert median(stays, "entry", by="TRTA") == [None, 36, 33]
    test = stays.ms.waiting_time_test(group="TRTA", censoring=None).collect()
    close(test["statistic"], 60.2695567, 1e-6)


def icu_results(stays, times):
    """The exits from the ICU, and how many visits end by each time. Nobody is censored."""
    exits = dict(stays.ms.transition_counts().filter(from_state="ICU").drop("from_state").rows())
    visits = stays.ms.describe().filter(state="ICU")["visits"].item()
    incidence = stays.ms.waiting_time_incidence("ICU", times=10**4)
    close(incidence["estimate"] * visits, list(exits.values()))
    return exits, stays.ms.waiting_time_cdf("ICU", times=times)["estimate"] * visits


@pytest.mark.parametrize("layout", ["from_intervals", "from_events"])
def test_mimic_iv_transfers_by_either_layout(layout):
    transfers, admissions = (
        polars_ms.read(study_file(f"mimic4_demo/{name}.csv.gz")).collect()
        for name in ("transfers", "admissions")
    )
    rows = transfers.join(admissions.drop("subject_id"), on="hadm_id")
    intensive = pl.col("careunit").str.contains("Intensive Care|SICU|CCU")
    unit = pl.when(intensive).then(pl.lit("ICU")).otherwise(pl.lit("ward"))
    outcome = pl.when(hospital_expire_flag=1).then(pl.lit("dead")).otherwise(pl.lit("home"))
    leaves = pl.col("eventtype") == "discharge"
    if layout == "from_events":
        state = pl.when(leaves).then(outcome).otherwise(unit)
        stays = rows.ms.from_events(id="hadm_id", time="intime", state=state, absorbing=ENDINGS)
    else:
        options = {"id": "hadm_id", "state": unit, "start": "intime", "stop": "outtime"}
        with warned("outcomes are lost"):
            rows.ms.from_intervals(**options, then=outcome, end="2250-01-01")
        stays = rows.filter(~leaves).ms.from_intervals(**options, then=outcome)
    exits, ended = icu_results(stays, [1, 3, 7])
    assert exits == {"dead": 12, "home": 9, "ward": 119}
    close(ended, [23, 87, 121])
    assert (stays["to_state"] == "dead").sum() == admissions["hospital_expire_flag"].sum()
    check_days_in_the_icu(stays.with_columns(odd=pl.col("subject_id") % 2), "odd", "insurance")


@pytest.fixture
def eicu():
    rows = polars_ms.read(study_file("eicu_demo.csv")).collect()
    return (
        rows.filter(pl.col("apachescore") >= 0)
        .drop_nulls("actualhospitalmortality")
        .select(
            "gender",
            "region",
            id="patientunitstayid",
            icu_out=pl.col("unitdischargeoffset") / 1440,
            out=pl.col("hospitaldischargeoffset") / 1440,
            died_in_icu=pl.col("actualicumortality") == "EXPIRED",
            died=pl.col("actualhospitalmortality") == "EXPIRED",
        )
    )


def test_eicu_by_its_times_alone_moves_no_death_in_silence(eicu):
    states = {"ward": "icu_out", "dead": ("out", "died"), "home": ("out", ~pl.col("died"))}
    options = {"initial": "ICU", "states": states, "absorbing": ENDINGS}
    with pytest.warns(match="composite='ward'"), pytest.warns(match="20 subjects.*left out"):
        eicu.ms.from_wide(**options)
    with warned("20 subjects.*left out"):
        deaths = eicu.ms.from_wide(**options, composite="ward").filter(to_state="dead")
    assert len(deaths) == 153
    assert len(deaths.filter(from_state="ICU")) == 56 + len(
        eicu.filter("died", pl.col("out") < pl.col("icu_out"))
    )


def test_eicu_by_the_units_own_outcome(eicu):
    icu_out, out, died = pl.col("icu_out"), pl.col("out"), pl.col("died")
    to_ward = ~pl.col("died_in_icu") & (died | (out > icu_out))
    left = pl.when(to_ward).then(pl.max_horizontal(out, icu_out)).otherwise(icu_out)
    states = {"ward": (icu_out, to_ward), "dead": (left, died), "home": (left, ~died)}
    stays = eicu.ms.from_wide(initial="ICU", states=states, absorbing=ENDINGS)
    exits, ended = icu_results(stays, [1, 3, 7])
    assert (sum(exits.values()), exits["dead"]) == (1797, 89)
    assert (stays["to_state"] == "dead").sum() == 153
    close(ended, [(eicu["icu_out"] <= days).sum() for days in (1, 3, 7)], 1e-9)
    check_days_in_the_icu(stays, "gender", "region")


def test_eicu_as_a_table_of_transfers_moves_no_death_in_silence(eicu):
    outcome = pl.when("died").then(pl.lit("dead")).otherwise(pl.lit("home"))
    icu = eicu.with_columns(unit=pl.lit("ICU"), start=0.0, stop="icu_out")
    ward = eicu.with_columns(
        unit=pl.lit("ward"), start="icu_out", stop=pl.max_horizontal("out", "icu_out")
    )
    rows, options = pl.concat([icu, ward]), {"state": "unit", "start": "start", "stop": "stop"}
    with warned("In 65 of the 153 entries to 'dead', 'ward' ties with absorption"):
        rows.ms.from_intervals(**options, then=outcome)
    kept = rows.remove(pl.col("start") == pl.col("stop"), unit="ward")
    stays = kept.ms.from_intervals(**options, then=outcome)
    assert len(stays.filter(from_state="ICU", to_state="dead")) == 65
