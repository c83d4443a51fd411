"""The weighted log-rank test of waiting times."""

import literal
import numpy as np
import polars as pl
import pytest
from methods import cohort
from support import R, close, quiet, random_subjects, stays

from polars_ms import DataError

RNG = np.random.default_rng(0)
WAITS = RNG.uniform(0, 10, 240) + np.arange(240) % 3
COMPLETE = stays(
    *((i, "in", "out", 0, wait) for i, wait in enumerate(WAITS)),
    arm=np.array(list("ABC"))[np.arange(240) % 3],
    site=(np.arange(240) >= 60).astype(int),
)


@quiet
def test_unweighted_log_rank_is_survdiff(bmt):
    for strata, expected in zip((None, "sex"), R["log_rank"], strict=True):
        result = bmt.ms.waiting_time_test("cGVHD", group="disease", strata=strata, censoring=None)
        close(
            result.select("statistic", "df", "p_value"), [expected, 2, np.exp(-expected / 2)], 1e-6
        )


@quiet
@pytest.mark.parametrize("to", [None, "b"])
def test_the_weighted_log_rank_score_and_its_error_follow_the_formula(to):
    subjects = random_subjects(3, 40)

    def score(people):
        studies = [
            literal.Study([s for s in people if s.stratum == arm], "state") for arm in (0, 1)
        ]
        for study in studies:
            assert study.transient == ["a", "b", "c"]
        visits = [
            (arm, study, *visit) for arm, study in enumerate(studies) for visit in study.visits("a")
        ]
        total = 0
        for arm, study, i, entry, wait, destination in visits:
            if destination is not None and to in (None, destination):
                at_risk = np.array(
                    [(a, s.weight(j, t + wait)) for a, s, j, t, w, _ in visits if w >= wait]
                )
                total += study.weight(i, entry + wait) * (
                    arm - np.average(at_risk[:, 0], weights=at_risk[:, 1])
                )
        return total

    result = literal.frame(subjects).ms.waiting_time_test(
        "a", group="stratum", to=to, weights="w", variance="robust"
    )
    close(result["statistic"], (score(subjects) / literal.jackknife(subjects, score)) ** 2, 1e-6)


@quiet
def test_the_log_rank_bootstrap_agrees_with_the_robust_form():
    data = cohort(n=600).with_columns(arm=pl.col("id") % 3)
    robust, resampled = (
        data.ms.waiting_time_test(group="arm", strata="stratum", variance=v)
        for v in ("robust", "bootstrap")
    )
    assert robust["df"].to_list() == resampled["df"].to_list() == [2, 2, 2]
    np.testing.assert_allclose(resampled["statistic"], robust["statistic"], rtol=0.15)


def test_a_destination_that_nobody_reaches_is_refused():
    with pytest.raises(DataError, match="nobody moves from 'a' to 'e'"):
        cohort().ms.waiting_time_test("a", group="stratum", to="e")


@quiet
@pytest.mark.parametrize("cluster", [None, pl.col("id") // 2])
def test_small_groups_that_separate_get_no_absurd_p_value(cluster):
    """One of 35 ways to split eight subjects in half is this extreme."""
    data = stays(*((i, "a", "b", i, 2 * i + 1) for i in range(8)), arm=list("AAAABBBB"))
    test = data.ms.waiting_time_test(group="arm", cluster=cluster, waited=0)
    assert 0.02 < test["p_value"].item() < 0.15


def test_without_censoring_the_default_log_rank_is_close_to_the_classical_one_despite_ties():
    days = COMPLETE.with_columns(stop=(pl.col("stop") / 3).ceil())
    weighted, classical = (
        days.ms.waiting_time_test(group="arm", censoring=c) for c in ("state", None)
    )
    assert weighted["statistic"].item() == pytest.approx(classical["statistic"].item(), rel=0.15)
