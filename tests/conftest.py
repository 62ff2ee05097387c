import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def iris():
    """Fisher's iris measurements, as bundled with scikit-learn."""
    from sklearn.datasets import load_iris

    return load_iris(as_frame=True).data


@pytest.fixture(scope="session")
def iris_fits(iris):
    import bmaclust as bc

    return bc.fit(iris, progressbar=False)


@pytest.fixture(scope="session")
def iris_result(iris_fits):
    import bmaclust as bc

    return bc.average(iris_fits, reference="fewest")
