"""Ctrl-C stops the work itself, wherever it runs. tests/benchmarks/interrupts.py times it."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext

import numba
import numpy as np
import psutil
import pytest

import bmaclust as bc
from bmaclust.support.parallel.interrupt import Stopped, in_own_process, stop_flag
from bmaclust.support.parallel.workers import Workers, interruptibly
from tests.helpers import blobs, make_target

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends itself SIGINT")


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def interrupted_once(file):
    """Expect the block to end by a Ctrl-C, which is sent when `file` appears."""

    def press():
        wait_for(file.exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGINT, previous)


def run_for_hours(folder, task):
    X, labels = blobs()
    target, rng = make_target(X, "VVV", 2), np.random.default_rng(0)
    start = target.start_from_labels(labels, rng)
    (folder / "began").touch()
    try:
        target.gibbs(start, rng, draws=1, thin=10**10)
    except Stopped:
        (folder / "stopped").touch()


@contextmanager
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, cluster.get_client() as client:
        yield client


@contextmanager
def process_pool():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    worker = psutil.Process(pool.submit(os.getpid).result())
    try:
        yield pool
    finally:
        worker.kill()


@pytest.mark.parametrize("place", [nullcontext, process_pool, dask_client])
def test_a_kernel_that_would_run_for_hours_stops(place, tmp_path):
    with place() as executor:
        with interrupted_once(tmp_path / "began"), Workers(tmp_path, executor=executor) as workers:
            workers.map(run_for_hours, [0])
        wait_for((tmp_path / "stopped").exists)


def test_a_compilation_is_abandoned_and_can_be_made_again(tmp_path):
    double = numba.njit(lambda x: 2 * x)

    def compile_late():
        (tmp_path / "began").touch()
        wait_for(lambda: stop_flag()[0])
        try:
            double(1)
        except Stopped:
            (tmp_path / "stopped").touch()

    with interrupted_once(tmp_path / "began"):
        interruptibly(compile_late)
    wait_for((tmp_path / "stopped").exists)
    assert not double.signatures
    assert double(1) == 2


def sleep_for_hours(folder):
    (folder / "pid").write_text(str(os.getpid()))
    (folder / "began").touch()
    time.sleep(10**4)


def test_a_process_of_its_own_is_killed(tmp_path):
    with interrupted_once(tmp_path / "began"):
        interruptibly(in_own_process, sleep_for_hours, tmp_path)
    wait_for(lambda: not psutil.pid_exists(int((tmp_path / "pid").read_text())))


def test_a_process_of_its_own_reports_its_failure():
    with pytest.raises(RuntimeError, match="status 1: ZeroDivisionError"):
        in_own_process(divmod, 1, 0)


@pytest.mark.parametrize("method", ["cspa", "hgpa"])
def test_a_partitioner_gives_the_same_answer_in_its_own_process(method, monkeypatch):
    pytest.importorskip("pymetis" if method == "cspa" else "mtkahypar")
    partitions = np.random.default_rng(0).integers(3, size=(4, 60))
    here = bc.consensus(partitions, method)
    for limit in ("QUICK_EDGES", "QUICK_INCIDENCES"):
        monkeypatch.setattr(f"bmaclust.averaging.consensus.{limit}", 0)
    np.testing.assert_array_equal(bc.consensus(partitions, method), here)
