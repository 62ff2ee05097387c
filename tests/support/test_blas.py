"""BLAS has one thread in every task, and all its threads afterwards."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bmaclust.support.parallel.workers import Workers


def threads(*_):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    import scipy.linalg  # noqa: F401

    with threadpool_limits(2, "blas"):
        yield


def test_calls_that_overlap_in_two_threads(two_threads):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        first = one.submit(Workers(None).__enter__).result()
        second = other.submit(Workers(None).__enter__).result()
        one.submit(first.__exit__).result()
        assert second.map(threads, [None]) == [{1}]
        other.submit(second.__exit__).result()
        assert threads() == {2}
        with threadpool_limits(1, "blas"):  # The caller's own limits still work.
            assert threads() == {1}


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_pool_forked_during_a_call(two_threads):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with Workers(None, executor=pool) as workers:
            assert workers.map(threads, [None]) == [{1}]
        assert pool.submit(threads).result() == threads() == {2}


class PerThread(threading.local):
    """A library whose limit, like MKL's, holds only in the thread that sets it."""

    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_limits_that_belong_to_one_thread(monkeypatch):
    library = PerThread()
    monkeypatch.setattr("bmaclust.support.parallel.blas._libraries", lambda: [library])
    with ThreadPoolExecutor(1) as pool:
        for executor in (None, pool):
            with Workers(None, 2, executor) as workers:
                assert workers.map(lambda *_: library.num_threads, range(4)) == [1] * 4
                assert pool.submit(lambda: library.num_threads).result() == 4
            assert library.num_threads == 4
