"""Every warning that ordinary analyses of real data draw.

Needs R with survival. The studies in ../shared/data are left out where that folder is absent.
"""

import io
import subprocess
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl
from measure import show

import polars_ms
from polars_ms import datasets

FILES = Path(__file__).parents[2] / "shared" / "data"


class Study(NamedTuple):
    stays: pl.DataFrame
    first: str
    later: str
    group: str
    covariates: list[str]
    tau: float


def from_r(name):
    script = f"write.csv(survival::{name}, row.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    return pl.read_csv(io.BytesIO(text), null_values="NA", infer_schema_length=None)


def read(name):
    return polars_ms.read(FILES / name).collect()


def bmt():
    return Study(datasets.bmt(), "transplant", "platelets", "disease", ["age", "cmv"], 730)


def sir_cont():
    stays = datasets.sir_cont()
    return Study(stays, "no ventilation", "ventilation", "sex", ["age"], 28)


def myeloid():
    states = {"CR": "crtime", "SCT": "txtime", "relapse": "rltime", "dead": ("futime", "death")}
    stays = datasets.myeloid().ms.from_wide(initial="entry", states=states, absorbing="dead")
    return Study(stays, "entry", "CR", "trt", ["sex"], 730)


def nafld():
    """The number of metabolic diseases, as in survival's vignette."""
    diseases = ["diabetes", "htn", "dyslipidemia"]
    onsets = from_r("nafld3").filter(pl.col("event").is_in(diseases))
    onsets = onsets.group_by("id", "event").agg(pl.min("days")).sort("id", "days")
    people = from_r("nafld1")
    events = pl.concat(
        [
            people.select("id", days=pl.lit(0, pl.Int64), new=0),
            onsets.select("id", pl.col("days").clip(0), new=1),
        ]
    )
    counts = events.group_by("id", "days").agg(pl.sum("new")).sort("id", "days")
    rows = counts.join(people, on="id").filter(pl.col("days") < pl.col("futime"))
    stays = rows.sort("id", "days").with_columns(
        state=pl.format("{}mc", pl.col("new").cum_sum().over("id")),
        until=pl.col("days").shift(-1).over("id").fill_null(pl.col("futime")),
        ending=pl.when(status=1).then(pl.lit("dead")),
    )
    stays = stays.ms.from_intervals(
        state="state", start="days", stop="until", then=pl.col("ending")
    )
    return Study(stays, "0mc", "1mc", "male", ["age"], 3650)


def pbc():
    status = pl.col("status")
    states = {"transplant": ("time", status == 1), "dead": ("time", status == 2)}
    trial = from_r("pbc").drop_nulls("trt").with_columns(log_bili=pl.col("bili").log())
    stays = trial.ms.from_wide(initial="entry", states=states, absorbing=list(states))
    return Study(stays, "entry", "entry", "trt", ["age", "log_bili"], 3000)


def mgus2():
    states = {"PCM": ("ptime", "pstat"), "dead": ("futime", "death")}
    stays = from_r("mgus2").ms.from_wide(initial="MGUS", states=states, absorbing="dead")
    return Study(stays, "MGUS", "PCM", "sex", ["age"], 180)


def rotterdam():
    states = {"recurrence": ("rtime", "recur"), "dead": ("dtime", "death")}
    rows = from_r("rotterdam")
    stays = rows.ms.from_wide(id="pid", initial="surgery", states=states, absorbing="dead")
    return Study(stays, "surgery", "recurrence", "chemo", ["grade", "size"], 3650)


def prothr():
    stays = read("prothr_stays.csv").with_columns(
        began_low=(pl.col("from_state") == "Low").first().over("id", order_by="start")
    )
    return Study(stays.ms.from_stays(), "Normal", "Low", "treat", ["began_low"], 2000)


def ebmt4():
    states = {name: (name, f"{name}.s") for name in ("rec", "ae", "rel", "srv")}
    stays = read("ebmt4_wide.csv").ms.from_wide(initial="tx", states=states, absorbing="srv")
    return Study(stays, "tx", "ae", "proph", ["agecl", "match"], 1825)


def adtte():
    stays = read("adtte.xpt").ms.from_endpoints(status=pl.col("CNSR") == 0)
    return Study(stays, "entry", "entry", "TRTA", ["AGE", "SEX"], 150)


def mimic4():
    transfers, admissions, patients = (
        read(f"mimic4_demo/{name}.csv.gz") for name in ("transfers", "admissions", "patients")
    )
    rows = transfers.join(admissions.drop("subject_id"), on="hadm_id").join(patients, "subject_id")
    intensive = pl.col("careunit").str.contains("Intensive Care|SICU|CCU")
    stays = rows.filter(pl.col("eventtype") != "discharge").ms.from_intervals(
        id="hadm_id",
        state=pl.when(intensive).then(pl.lit("ICU")).otherwise(pl.lit("ward")),
        start="intime",
        stop="outtime",
        then=pl.when(hospital_expire_flag=1).then(pl.lit("dead")).otherwise(pl.lit("home")),
    )
    return Study(stays, "ward", "ICU", "gender", ["anchor_age"], 28)


def eicu():
    rows = read("eicu_demo.csv").filter(pl.col("apachescore") >= 0)
    rows = rows.drop_nulls(["actualhospitalmortality", "age", "gender"])
    icu_out, out = (pl.col(f"{place}dischargeoffset") / 1440 for place in ("unit", "hospital"))
    died = pl.col("actualhospitalmortality") == "EXPIRED"
    to_ward = (pl.col("actualicumortality") != "EXPIRED") & (died | (out > icu_out))
    left = pl.when(to_ward).then(pl.max_horizontal(out, icu_out)).otherwise(icu_out)
    states = {"ward": (icu_out, to_ward), "dead": (left, died), "home": (left, ~died)}
    stays = rows.ms.from_wide(
        id="patientunitstayid", initial="ICU", states=states, absorbing=["dead", "home"]
    )
    return Study(stays, "ICU", "ward", "gender", ["age", "apachescore"], 28)


def analyses(study):
    stays, first, later, group, covariates, tau = study
    ms, times, terms = stays.ms, [tau / 4, tau / 2], [group, *covariates]
    compared, patient = {"group": group, "covariates": covariates}, stays.head(1)
    weighted = {"by": group, "weights": "propensity_weight", "times": times}
    return {
        "describe": ms.describe,
        "waiting_time_cdf": ms.waiting_time_cdf,
        "waiting_time_cdf, by": partial(ms.waiting_time_cdf, later, by=group, times=tau / 4),
        "waiting_time_incidence": partial(ms.waiting_time_incidence, later, times=times),
        "waiting_time_summary": partial(ms.waiting_time_summary, later),
        "waiting_time_test": partial(ms.waiting_time_test, later, group=group),
        "waiting_time_regression": partial(ms.waiting_time_regression, later, terms),
        "nelson_aalen": ms.nelson_aalen,
        "state_occupation": partial(ms.state_occupation, by=group),
        "transition_probability": partial(
            ms.transition_probability, given=later, s=tau / 10, times=times
        ),
        "length_of_stay": partial(ms.length_of_stay, tau=tau),
        "length_of_stay, short": partial(ms.length_of_stay, tau=tau / 10),
        "length_of_stay_test": partial(ms.length_of_stay_test, later, group=group, tau=tau),
        "length_of_stay_test, adjusted": partial(
            ms.length_of_stay_test, first, group=group, tau=tau, adjust=covariates
        ),
        "length_of_stay_regression": partial(ms.length_of_stay_regression, first, terms, tau=tau),
        "incidence_test": partial(ms.incidence_test, first, group=group),
        "incidence_regression": partial(ms.incidence_regression, first, terms),
        "expected_visits": partial(ms.expected_visits, times=times),
        "balance": partial(ms.balance, **compared),
        "weighted curves": lambda: ms.propensity_weights(**compared).ms.state_occupation(
            **weighted
        ),
        "hazard_ratios": partial(ms.hazard_ratios, terms),
        "predict": lambda: fit(ms, terms).predict(patient, times=times, given=first),
    }


def fit(ms, terms):
    """Its warnings are counted under hazard_ratios."""
    with warnings.catch_warnings(action="ignore"):
        return ms.cox(terms)


def caught(call):
    with warnings.catch_warnings(record=True, action="always") as found:
        result = call()
    return result, [str(item.message) for item in found]


def main():
    makers = [bmt, sir_cont, myeloid, nafld, pbc, mgus2, rotterdam]
    makers += [prothr, ebmt4, adtte, mimic4, eicu] if FILES.exists() else []
    counts = []
    for make in makers:
        study, texts = caught(make)
        found = {"layout": texts} | {name: caught(c)[1] for name, c in analyses(study).items()}
        for name, texts in found.items():
            for text in texts:
                print(f"{make.__name__}, {name}: {text}")
        n = sum(map(len, found.values()))
        counts.append({"study": make.__name__, "calls": len(found), "warnings": n})
    show("Warnings on ordinary analyses", counts)


if __name__ == "__main__":
    main()
