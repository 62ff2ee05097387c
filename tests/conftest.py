import os

import pytest
from hypothesis import settings
from numpy.random import default_rng

import bmaclust as bc
from tests.helpers import blobs, make_target

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def share_out_compilation():
    """With a cold cache, two workers would otherwise both compile everything, in the same order."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker == "gw0":
        bc.evidence(bc.fit(blobs(20)[0], 1, "EII"), "laplace")
    elif worker == "gw1":
        make_target(blobs(20)[0], "EII", 2).start_from_labels(blobs(20)[1], default_rng(0))
        bc.fit(blobs(20)[0], 1, "EII", method="map")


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
