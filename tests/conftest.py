import gc
import os

import pytest
from hypothesis import settings

import bmaclust as bc
from bmaclust.api.compiling import compile_ahead

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("BMACLUST_COMPILE_AHEAD", "0")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector its passes over all that the tests have imported."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def share_out_compilation():
    """With a cold cache, the second worker would otherwise wait while the first compiles EM."""
    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        compile_ahead()


@pytest.fixture(scope="session")
def iris():
    """Fisher's iris measurements, as bundled with scikit-learn."""
    from sklearn.datasets import load_iris

    return load_iris(as_frame=True).data


@pytest.fixture(scope="session")
def iris_fits(iris):
    return bc.fit(iris, progressbar=False)


@pytest.fixture(scope="session")
def iris_result(iris_fits):
    return bc.average(iris_fits, reference="fewest")
