"""Tables 1 to 3 of Dobler and Titman (2019)."""

import os
from functools import partial

import numpy as np
import polars as pl
from measure import run_parts, seconds, show
from repeat import coverage, limits, repeat
from scipy.linalg import expm

from polars_ms import simulate

LANDMARK = {"given": "ill", "s": 5}
# By n. Bias of the Markov and non-Markov estimates, then coverage in the order of our columns.
TABLE_1 = {
    50: (-0.231, 0.181, 92.09, 91.01, 94.23, 90.85),
    100: (-0.268, 0.085, 89.95, 94.54, 94.08, 94.43),
    150: (-0.279, 0.063, 88.14, 95.24, 94.21, 95.00),
    200: (-0.297, 0.033, 86.34, 95.56, 94.54, 95.43),
}
TABLE_2 = {
    50: (99.96, 99.72, 92.26, 91.54),
    100: (98.96, 98.46, 92.38, 91.88),
    150: (96.04, 95.42, 92.98, 92.30),
    200: (94.96, 94.96, 94.20, 91.24),
}
BANDS = {
    "Hall-Wellner": {"band": "hall-wellner"},
    "equal-precision": {"band": "equal-precision"},
    "constant": {"band": "constant"},
    "Markov equal-precision": {"band": "equal-precision", "method": "markov"},
}
WINDOW = np.linspace(6, 7, 201)


def healthy_given_ill(times):
    """The true P(healthy at t | ill at 5): a mixture over the state held at time 4."""

    def moves(falling_ill, span):
        return expm(span * np.array([[-falling_ill - 0.02, falling_ill], [0.3, -0.4]]))

    rates = (0.6, 0.3)
    shares = np.array([moves(0.6, 4)[0, k] * moves(rate, 1)[k, 1] for k, rate in enumerate(rates)])
    return (
        np.array([shares @ [moves(rate, t - 5)[1, 0] for rate in rates] for t in times])
        / shares.sum()
    )


def length_trial(seed, n):
    ms = simulate.non_markov(n, seed=seed).ms
    choices = [{"method": "markov"}, {}, {"interval": "bootstrap"}, {"interval": "bootstrap-t"}]
    shared = {"tau": 30, "n_resamples": 399, "seed": seed, **LANDMARK}
    return [limits(ms.length_of_stay("healthy", **shared, **choice))[:, 0] for choice in choices]


def true_time_healthy():
    times = np.linspace(5, 30, 2501)
    return np.trapezoid(healthy_given_ill(times), times)


def length_of_stay():
    truth, rows = true_time_healthy(), []
    names = ("Markov bias", "Titman bias", "Markov Wald", "Wald", "bootstrap", "bootstrap-t")
    for n, printed in TABLE_1.items():
        estimate, lower, upper = repeat(length_trial, 2000, n=n).transpose(2, 0, 1)
        biases = [f"{x:+.3f}" for x in estimate[:, :2].mean(axis=0) - truth]
        ours = [*biases, *(f"{x:.1f}" for x in coverage(lower, upper, truth))]
        rows.append(
            {"n": n} | {name: f"{x} [{p}]" for name, x, p in zip(names, ours, printed, strict=True)}
        )
    show(
        f"Time healthy (truth {truth:.5f}): 2,000 data sets, with the paper's Table 1 in brackets",
        rows,
    )


def band_trial(seed, n, truth):
    ms, held = simulate.non_markov(n, seed=seed).ms, []
    for options in BANDS.values():
        curve = ms.transition_probability(
            "healthy", times=WINDOW, band_range=(6, 7), seed=seed, **LANDMARK, **options
        )
        held.append(
            coverage(curve["band_lower"].to_numpy(), curve["band_upper"].to_numpy(), truth) == 100
        )
    return held


def bands():
    rows = []
    for n, printed in TABLE_2.items():
        held = 100 * repeat(band_trial, 1000, n=n, truth=healthy_given_ill(WINDOW)).mean(axis=0)
        rows.append(
            {"n": n}
            | {name: f"{x:.1f} [{p}]" for name, x, p in zip(BANDS, held, printed, strict=True)}
        )
    show("Coverage of bands on [6, 7]: 1,000 data sets, with the paper's Table 2 in brackets", rows)


def cirrhosis():
    """Table 3. Set PROTHR to a CSV export of `prothr` from R's mstate, which is not bundled."""
    if "PROTHR" not in os.environ:
        print("\nThe cirrhosis trial is skipped, because PROTHR is not set.")
        return
    stays = pl.read_csv(os.environ["PROTHR"]).ms.from_msdata(states=["Normal", "Low", "Death"])
    test = partial(
        stays.ms.length_of_stay_test, "Normal", group="treat", given="Low", s=1000, tau=3000
    )
    rows = []
    for name, options, printed in (
        ("Wald", {}, "375.3 (-2.1, 752.8)"),
        ("bootstrap", {"interval": "bootstrap"}, "375.3 (14.7, 740.0)"),
        ("bootstrap-t", {"interval": "bootstrap-t"}, "375.3 (-5.1, 747.3)"),
        ("Markov, Wald", {"method": "markov"}, "11.9 (-217.3, 241.1)"),
    ):
        ours = "{:.1f} ({:.1f}, {:.1f})".format(*limits(test(**options))[:, 0])
        took = seconds(partial(test, **options))[0]
        rows.append({"interval": name, "ours": ours, "paper": printed, "s": took})
    show("Extra days with normal prothrombin on prednisone", rows)


if __name__ == "__main__":
    run_parts(length_of_stay, bands, cirrhosis)
