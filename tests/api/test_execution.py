import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bmaclust as bc
from bmaclust.support import backends
from bmaclust.support.interrupt import stop_flag
from bmaclust.support.workers import Workers

GRID = {"n_components": [2, 3], "structures": ["EEE", "VEV", "VVV"]}


def assert_same_as_local(iris, executor):
    """To rounding: code that was just compiled and code from the cache can sum in other orders."""
    local, remote = bc.fit(iris, **GRID), bc.fit(iris, **GRID, executor=executor)
    pd.testing.assert_frame_equal(remote.table, local.table, rtol=1e-9, atol=1e-9)
    expected = bc.compare_weights(local).table
    found = bc.compare_weights(remote, executor=executor).table
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-9)


def test_thread_and_process_pools(iris):
    with ThreadPoolExecutor(2) as pool:
        assert_same_as_local(iris, pool)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_as_local(iris, pool)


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

    def submit(self, function, parcel, *arguments):
        self.parcels_with_data += parcel.content is not None
        return super().submit(
            function, parcel if self.shares_files else parcel._replace(path=""), *arguments
        )


@pytest.mark.parametrize("shares_files", [True, False])
def test_the_data_reaches_a_worker_once(shares_files, monkeypatch):
    monkeypatch.setattr(Counted, "arrivals", 0)
    monkeypatch.setattr(backends, "_received", {})
    with Remote(shares_files) as pool, Workers(Counted(), executor=pool) as workers:
        assert workers.map(lambda shared, task: 2 * task, range(30)) == list(range(0, 60, 2))
    assert Counted.arrivals == 1
    assert pool.parcels_with_data == (0 if shares_files else 1)


def test_a_dask_cluster_that_loses_a_worker(iris):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same_as_local(iris, client)
        victim, pid = next(iter(client.run(os.getpid).items()))
        killed = []

        class Killer(distributed.SchedulerPlugin):
            def transition(self, key, start, finish, *args, **kwargs):
                busy = cluster.scheduler.workers.get(victim)
                if (
                    finish == "memory"
                    and busy is not None
                    and busy.processing
                    and busy.has_what
                    and not killed
                ):
                    killed.append(os.kill(pid, signal.SIGKILL))

        cluster.scheduler.add_plugin(Killer())
        remote = bc.fit(iris, executor=client)
        assert killed
        pd.testing.assert_frame_equal(remote.table, bc.fit(iris).table, rtol=1e-9, atol=1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself SIGINT")
def test_an_interrupt_stops_a_kernel_that_would_run_for_hours(iris_fits):
    from tests.helpers import make_target

    ended = threading.Event()

    def endless(shared, task):
        target, rng = make_target(iris_fits._data.working, "VVV", 3), np.random.default_rng(0)
        start = target.start_from_labels(np.arange(150) // 50, rng)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        try:
            target.gibbs(start, rng, draws=1, thin=10**10)
        finally:
            assert stop_flag()[0]
            ended.set()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Workers(None) as workers:
            workers.map(endless, [0])
    finally:
        signal.signal(signal.SIGINT, previous)
    assert ended.wait(timeout=120)


def test_limits_are_refused_with_the_memory_needed(iris_fits):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"2,001 columns are past the limit.*GB"):
        bc.fit(rng.normal(size=(5, 2001)))
    with pytest.raises(ValueError, match=r"501 components are past the limit.*MB"):
        bc.fit(rng.normal(size=2000), 501)
    with pytest.raises(MemoryError, match=r"GB of memory; the limit is"):
        bc.sample(iris_fits.best, "gibbs", draws=2_000_000)


@pytest.mark.skipif(sys.platform != "linux", reason="sets an address-space limit")
def test_a_memory_cap_is_noticed_before_it_is_hit():
    code = (
        "import resource, psutil, numpy as np, bmaclust as bc;"
        "fit = bc.fit(np.random.default_rng(0).normal(size=5000), 1).best;"
        "resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9,) * 2);"
        "bc.sample(fit, 'gibbs', draws=20_000)"
    )
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "MemoryError: 80,000 draws would need about 3.2 GB of memory, and" in errors


def test_progress_is_drawn_in_a_terminal_only_if_asked(iris, monkeypatch, capsys):
    monkeypatch.setattr("bmaclust.support.progress.QUIET_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    bc.fit(iris, progressbar=False)
    assert "Trying starts" not in capsys.readouterr().err
    bc.fit(iris)
    assert "Trying starts" in capsys.readouterr().err
