"""Partitions on worker processes of a real Dask cluster, on this machine."""

import os
from functools import partial
from operator import methodcaller

import dask.dataframe as dd
import polars as pl
import pytest
from distributed import Client, LocalCluster, get_worker
from methods import cohort
from splits import assert_equal, cut, saved
from support import quiet, refused, shuffled

from polars_ms import partitioned, split_by_subject

pytestmark = [quiet, pytest.mark.slow]
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
CDF = methodcaller("waiting_time_cdf", "a", by="stratum", cluster="family")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def cdf(parts, **options):
    return parts.waiting_time_cdf("a", by="stratum", cluster="family", **options).collect()


def test_workers_read_the_files_and_one_that_is_killed_changes_nothing(client, tmp_path):
    (files := tmp_path / "files").mkdir()

    def note_and_die_once(frame):
        try:
            get_worker()
        except ValueError:
            assert frame.collect().is_empty()  # The client never reads a row.
            return frame
        with (tmp_path / "visits").open("a") as log:
            log.write("x")
            visits = log.tell()
        if visits >= 10 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os._exit(1)
        return frame

    parts = partitioned(saved(cut(cohort()), files)).pipe(note_and_die_once)
    assert_equal(cdf(parts, executor=client), CDF(cohort().ms))
    assert (tmp_path / "killed").exists()


def test_faults_on_a_worker_name_the_file(client, tmp_path):
    parts = cut(cohort())
    parts[2] = parts[2].with_columns(pl.col("stop") - 1)
    with refused("In 'p2.parquet': "):
        cdf(partitioned(saved(parts, tmp_path)), executor=client)


def ties():
    """Only the order of rows says which of each subject's events came first."""
    events = pl.DataFrame({"state": ["a", "c", "b", "z"], "time": [0, 1, 1, 2]})
    return events.join(pl.DataFrame({"id": range(40)}), how="cross")


@pytest.mark.parametrize("on_cluster", [True, False])
def test_a_dask_frame_is_shuffled_by_subject_with_its_rows_in_order(client, on_cluster):
    executor = client if on_cluster else None
    frame = dd.from_pandas(shuffled(cohort()).to_pandas(), npartitions=3)
    assert_equal(cdf(partitioned(frame), executor=executor), CDF(cohort().ms))
    log = partitioned(dd.from_pandas(ties().to_pandas(), npartitions=5).categorize("state"))
    counts = log.from_events(absorbing="z").transition_counts(executor=executor).collect()
    assert counts.rows() == [("a", "c", 40), ("b", "z", 40), ("c", "b", 40)]


def test_a_dask_frame_is_split_into_files(tmp_path):
    frame = dd.from_pandas(ties().to_pandas(), npartitions=5).astype({"state": "category"})
    assert len(split_by_subject(frame.set_index("id", sort=False), tmp_path, n=2)) == 2
    rows = partitioned(tmp_path).collect()
    assert rows["state"].to_list() == ["a", "c", "b", "z"] * 40


def test_an_adaptive_cluster_without_workers_is_waited_for():
    with (
        LocalCluster(n_workers=0, **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=100)
        resampled = partial(cohort().ms.waiting_time_cdf, "a", n_resamples=20)
        assert_equal(resampled(executor=client), resampled())
        assert_equal(cdf(partitioned(cut(cohort())), executor=client), CDF(cohort().ms))
