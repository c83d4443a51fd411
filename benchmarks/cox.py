"""Cox fits and predictions: time beside other packages on the same data, and growth with size.

The peers fit one transition at a time, which is their fastest way, and only their fits are timed.
Ours is the whole call, checks included. R is skipped if it is missing.
"""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from measure import in_new_process, run_parts, seconds, show
from truth import generator

from polars_ms import simulate

TERMS, TIMES = ["x1", "x2", "x3"], [365, 1825]
STATES = ["ICU", "dead", "home", "rehab", "ward"]


def timed(call, repeats=1):
    """The least seconds and CPU seconds, and the result."""
    best = np.full(2, np.inf)
    for _ in range(repeats):
        started = np.array([time.perf_counter(), time.process_time()])
        result = call()
        best = np.minimum(best, [time.perf_counter(), time.process_time()] - started)
    return best, result


def study(n=100_000, **options):
    """The peers refuse the stay of length 0 that marks a censoring on entry. It adds nothing."""
    return simulate.proportional_hazards(n, **options).filter(pl.col("start") < pl.col("stop"))


def with_event(stays):
    return stays.with_columns(event=pl.col("to_state").fill_null("censored")).drop("to_state")


def by_transition(stays, fit):
    """`fit` takes a pandas frame, and gives log ratios and errors."""
    took, answers = 0, []
    for source, target in sorted(stays["from_state", "to_state"].drop_nulls().unique().rows()):
        moves = pl.col("to_state").eq_missing(target).cast(pl.Int64)
        own = stays.filter(from_state=source).select("id", "start", "stop", *TERMS, moves=moves)
        more, found = timed(partial(fit, own.to_pandas()))
        took, answers = took + more, [*answers, *np.ravel(found)]
    return took, answers


def ours(stays, task):
    variance = {"robust": "auto", "model": "model"}[task]
    took, table = timed(lambda: stays.ms.hazard_ratios(TERMS, variance=variance), 5)
    found = table.select(pl.col("estimate").log(), "se").to_numpy()
    return took, found.reshape(-1, len(TERMS), 2).swapaxes(1, 2).ravel()


def pypi_survival(stays, task):
    from survival import r

    def fit(data):
        options = {"cluster": "id"} if task == "robust" else {}
        model = r.coxph("Surv(start, stop, moves) ~ x1 + x2 + x3", data, timefix=False, **options)
        return list(model.coefficients), np.sqrt(np.diag(model.var))

    return by_transition(stays, fit)


def surpyval(stays, task):
    from surpyval import CoxPH

    def fit(data):
        columns = (data[name].to_numpy(float) for name in ("stop", TERMS, "moves", "start"))
        stop, terms, moves, start = columns
        model = CoxPH.fit(stop, terms, c=1 - moves, tl=start)
        robust = task == "robust"
        covariance = (
            model.robust_covariance(data["id"].to_numpy()) if robust else model.covariance()
        )
        return model.beta, np.sqrt(np.diag(covariance))

    return by_transition(stays, fit)


def r_survival(stays, task):
    with tempfile.TemporaryDirectory() as folder:
        with_event(stays).write_csv(source := Path(folder, "in.csv"))
        script, target = Path(__file__).with_suffix(".R"), Path(folder, "out.txt")
        subprocess.run(["Rscript", script, task, source, target], check=True)
        found = np.array(target.read_text().split(), float)
    return found[:2], found[2:]


def beside(peers, days=(True,)):
    rows = []
    for whole in days:
        stays = study(days=whole)
        for task in ("robust", "model"):
            our_time, our_answers = ours(stays, task)
            for name, peer in peers.items():
                took, answers = peer(stays, task)
                rows.append(
                    {
                        "times": "days" if whole else "continuous",
                        "errors": task,
                        "peer": name,
                        "our s": our_time[0],
                        "its s": took[0],
                        "times faster": took[0] / our_time[0],
                        "our CPU s": our_time[1],
                        "its CPU s": took[1],
                        "largest difference": np.abs(our_answers - answers).max(),
                    }
                )
    show("hazard_ratios: 100,000 subjects, 13 transitions, three covariates", rows)


def fit():
    beside({"PyPI survival": pypi_survival}, (True, False))


def options():
    design = generator.Design(moves="returns", whole_days=True)
    hospital = generator.stays(design, 100_000, np.random.default_rng(0))
    studies = {"registry": (study(), TERMS), "hospital": (hospital, ["arm", "x", "noise"])}
    rows = []
    for (name, (stays, terms)), method in product(studies.items(), ("hazard_ratios", "cox")):
        call = partial(getattr(stays.ms, method), terms)
        efron, grouped, firth = seconds(
            call, partial(call, ties="grouped"), partial(call, penalty="firth")
        )
        row = {"data": name, "call": method, "default, s": efron}
        rows.append(row | {"grouped, times that": grouped / efron, "Firth": firth / efron})
    show("100,000 subjects in whole days, three covariates", rows)


def slow_peers():
    beside({"SurPyval": surpyval} | ({"R survival": r_survival} if shutil.which("Rscript") else {}))


def r_multistate():
    """On 100,000 subjects this fit takes over five minutes. A prediction's cost follows the days
    with an event, and these subjects have nearly all of them."""
    fit, each = r_survival(study(20_000), "multistate")
    rows = {"one multistate coxph": fit, "survfit, for each further subject": each}
    show("R's survival, on 20,000", ({"task": k, "s": s, "CPU s": c} for k, (s, c) in rows.items()))


def pypi_prediction(stays, new):
    """The seconds for each further subject. It has no way to ask for a few times."""
    import pandas as pd
    from survival import r

    data = with_event(stays).to_pandas()
    data["event"] = pd.Categorical(data["event"], ["censored", *STATES])
    formula = "Surv(start, stop, event) ~ x1 + x2 + x3"
    model = r.coxph(formula, data, id="id", istate="from_state", timefix=False)

    def predict(n):
        return r.survfit(model, newdata=new[TERMS].head(n).to_pandas(), se_fit=False)

    one = timed(partial(predict, 1), 3)[0][0]
    return (timed(partial(predict, 401))[0][0] - one) / 400


def prediction():
    stays, rows = study(), []
    peer, wide = pypi_prediction(stays, stays.unique("id")), study(covariates=10)
    cases = [("three covariates", stays, TIMES), ("three covariates", stays, [*TIMES, 3640])]
    cases.append(("ten covariates", wide, TIMES))
    for (name, data, times), clock in product(cases, ("calendar", "waiting")):
        model = data.ms.cox(data.columns[5:], clock=clock, variance=None)
        new = data.unique("id", keep="first", maintain_order=True).head(10_000)
        took, found = timed(partial(model.predict, new, times=times))
        if took[0] < 1:
            took = timed(partial(model.predict, new, times=times), 3)[0]
        # The most extreme patients are the hardest to interpolate for.
        some = new.top_k(200, by=pl.max_horizontal(pl.col("x2", "x3").abs()))
        exact = model.predict(some, times=times, exact=True)
        gaps = found.join(exact, ["id", "state", "time"])["estimate", "estimate_right"]
        row = {"case": name, "last day": times[-1], "clock": clock, "s": took[0]}
        row["times faster a subject"] = peer * len(new) / took[0]
        rows.append(row | {"largest difference from exact": (gaps[:, 0] - gaps[:, 1]).abs().max()})
    show(f"predict for 10,000 subjects. PyPI survival takes {peer * 1000:.1f} ms for each", rows)


def large_fit(path, method):
    stays = pl.read_parquet(path)
    return timed(lambda: getattr(stays.ms, method)(stays.columns[5:]))[0][0]


def growth(days, cases):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n, method in cases:
            if not (path := Path(folder, f"{n}.parquet")).exists():
                study(n, covariates=10, days=days).write_parquet(path, compression="lz4")
            took, _, peak = in_new_process(large_fit, path, method)
            rows.append({"subjects": n, "call": method, "s": took, "peak GB, with the data": peak})
    show(f"Ten covariates, robust errors, {'whole days' if days else 'continuous time'}", rows)


def scaling():
    growth(True, [(100_000, "hazard_ratios"), (1_000_000, "hazard_ratios"), (1_000_000, "cox")])


def continuous_scaling():
    growth(False, [(100_000, "cox"), (1_000_000, "cox")])


if __name__ == "__main__":
    run_parts(fit, options, prediction, scaling, continuous_scaling, slow_peers, r_multistate)
