"""Threads, processes and Dask."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import polars as pl
import pytest
from methods import call, cohort, every_estimator
from polars.testing import assert_frame_equal
from support import quiet

from polars_ms import simulate

REGISTRY = simulate.registry(3000)


def cdf(data=REGISTRY, **options):
    return data.ms.waiting_time_cdf("ward", **options)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.mark.slow
@quiet
@every_estimator
def test_all_work_can_be_sent_to_another_process(method, processes):
    data = cohort(n=300)
    for by in (None, (pl.col("id") % 5).alias("site")):
        assert_frame_equal(call(data, method, by=by, executor=processes), call(data, method, by=by))


@quiet
def test_the_bar_shows_only_when_asked_for_or_watched(capsys):
    cdf(n_resamples=10)
    assert capsys.readouterr().err == ""
    cdf(n_resamples=10, progress=True)
    assert "Resampling" in capsys.readouterr().err


@pytest.mark.slow
@quiet
def test_one_polars_thread_and_collect_all_do_not_hang():
    script = """
import polars as pl, polars_ms
stays = polars_ms.simulate.registry(20_000).lazy().ms.from_stays()
resampled = stays.ms.waiting_time_cdf("ICU", by="arm", n_resamples=8)
parts = polars_ms.partitioned(polars_ms.simulate.registry(200).partition_by("arm"))
spread = parts.from_stays().state_occupation()
plans = [resampled, spread, stays.ms.state_occupation(), stays.ms.risk_sets()]
print(sum(len(result) > 0 for result in pl.collect_all(plans * 2)))
"""
    for threads in ("1", "2"):
        environment = os.environ | {"POLARS_MAX_THREADS": threads}
        assert (
            subprocess.check_output(
                [sys.executable, "-c", script], env=environment, timeout=180
            ).strip()
            == b"8"
        )


@quiet
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_long_bootstrap_and_its_workers():
    script = """
import signal, threading, time, polars_ms
from polars_ms.inference.resampling.bootstrap import Sampler
signal.signal(signal.SIGINT, signal.default_int_handler)
draw = Sampler.draw
Sampler.draw = lambda *arguments: print("running", flush=True) or draw(*arguments)
try:
    polars_ms.simulate.registry(20_000).ms.waiting_time_cdf("ward", n_resamples=10**6)
except KeyboardInterrupt:
    print("workers left:", sum(t.name.startswith("polars_ms") for t in threading.enumerate()))
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert "running" in child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert "workers left: 0" in child.communicate(timeout=60)[0]
        finally:
            child.kill()


@pytest.mark.slow
@quiet
def test_dask_gives_the_local_result_and_gets_each_groups_arrays_once(client, monkeypatch):
    sent, submit = [], client.submit
    monkeypatch.setattr(client, "submit", lambda f, *a, **k: sent.append(f) or submit(f, *a, **k))
    resampled = {"by": "arm", "variance": "bootstrap"}
    assert_frame_equal(cdf(**resampled, executor=client.get_executor()), cdf(**resampled))
    assert [task.__name__ for task in sent].count("_hold") == 2
    assert_frame_equal(
        cdf(by="site", n_resamples=10, executor=client), cdf(by="site", n_resamples=10)
    )


@pytest.mark.slow
@quiet
def test_dask_survives_the_loss_of_the_worker_that_holds_the_arrays(client):
    pids, killed = client.run(os.getpid), []

    def kill_once_running():
        deadline = time.monotonic() + 60
        while not killed and time.monotonic() < deadline:
            holders = [
                w for key, held in client.who_has().items() if "hold" in str(key) for w in held
            ]
            if holders and any(client.processing().values()):
                for worker in holders:
                    os.kill(pids[worker], signal.SIGKILL)
                killed.extend(holders)

    killer = threading.Thread(target=kill_once_running)
    killer.start()
    result = cdf(n_resamples=4000, executor=client)
    killer.join()
    assert killed
    assert_frame_equal(result, cdf(n_resamples=4000))
