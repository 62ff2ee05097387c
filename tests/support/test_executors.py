import multiprocessing
import os
import signal
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bmaclust as bc
from bmaclust.support.parallel import executors
from bmaclust.support.parallel.workers import Workers
from tests.helpers import TOP_OF_RANGE, allow

GRID = {"n_components": [2, 3], "structures": ["EEE", "VEV"]}


@pytest.fixture(scope="module")
def assert_same_as_local(iris):
    def tables(executor):
        fits = bc.fit(iris, **GRID, executor=executor)
        evidence = bc.evidence(fits, "laplace", random_seed=1, executor=executor)
        return fits.table, evidence.table, bc.compare_weights(fits, executor=executor).table

    local = tables(None)

    def check(executor):
        # To rounding: code that was just compiled and code from the cache can sum in other orders.
        for found, expected in zip(tables(executor), local, strict=True):
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-9)

    return check


@allow(TOP_OF_RANGE)
def test_thread_and_process_pools(assert_same_as_local):
    with ThreadPoolExecutor(2) as pool:
        assert_same_as_local(pool)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_as_local(pool)


class Counted:
    """Shared data that counts how often it is unpickled."""

    arrivals = 0

    def __reduce__(self):
        return Counted.arrive, ()

    @staticmethod
    def arrive():
        Counted.arrivals += 1
        return Counted()


class Remote(ThreadPoolExecutor):
    """One worker, which can be made unable to read this machine's files."""

    def __init__(self, shares_files):
        super().__init__(1)
        self.shares_files, self.parcels_with_data = shares_files, 0

    def submit(self, function, order, content):
        self.parcels_with_data += content is not None
        order.folder = order.folder if self.shares_files else os.devnull
        return super().submit(function, order, content)


@pytest.mark.parametrize("shares_files", [True, False])
def test_the_data_reaches_a_worker_once(shares_files, monkeypatch):
    monkeypatch.setattr(Counted, "arrivals", 0)
    with Remote(shares_files) as pool, Workers(Counted(), executor=pool) as workers:
        assert workers.map(lambda shared, task: 2 * task, range(30)) == list(range(0, 60, 2))
    assert Counted.arrivals == 1
    assert pool.parcels_with_data == (0 if shares_files else 1)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@allow(TOP_OF_RANGE)
def test_a_dask_cluster_and_its_own_executor(assert_same_as_local, client):
    assert_same_as_local(client)
    assert_same_as_local(client.get_executor())


def holds_job(key):
    return key in executors._jobs


def nap(shared, seconds):
    time.sleep(seconds)
    return os.getpid()


def test_dask_sends_large_data_once_even_if_it_drops_spare_copies(client):
    def transfers():
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        return sum(entry["total"] > 2e7 for log in logs.values() for entry in log)

    before = transfers()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        workers = Workers(np.random.default_rng(0).random(3_000_000), executor=client)
    with workers:
        busy = set()
        for _ in range(3):
            busy.update(workers.map(nap, [0.15] * 12))
            client.amm.run_once()
            time.sleep(0.2)
    assert len(busy) == 2
    assert transfers() - before == 1
    assert not any(client.run(holds_job, workers._backend._key).values())


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(iris, iris_fits, client):
    from distributed import SchedulerPlugin

    scheduler, killed = client.cluster.scheduler, []
    pids = client.run(os.getpid)

    class Killer(SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "memory" and not killed:
                for worker in scheduler.workers.values():
                    holds_data = any(task.key.startswith("data") for task in worker.has_what)
                    if holds_data and worker.processing and not killed:
                        killed.append(os.kill(pids[worker.address], signal.SIGKILL))

    scheduler.add_plugin(Killer())
    found = bc.fit(iris, executor=client)
    assert killed
    pd.testing.assert_frame_equal(found.table, iris_fits.table, rtol=1e-9, atol=1e-9)


def test_progress_is_drawn_in_a_terminal_only_if_asked(iris, monkeypatch, capsys):
    monkeypatch.setattr("bmaclust.support.display.QUIET_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    bc.fit(iris, progressbar=False)
    assert "Trying starts" not in capsys.readouterr().err
    bc.fit(iris)
    assert "Trying starts" in capsys.readouterr().err
