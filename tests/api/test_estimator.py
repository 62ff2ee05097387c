import numpy as np
import pytest
from scipy.integrate import trapezoid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bmaclust as bc
from tests.helpers import TOP_OF_RANGE, allow, blobs, labels_of


@parametrize_with_checks([bc.BMAClustering()])
@allow(TOP_OF_RANGE, "left out of the average")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_pipeline_gives_the_librarys_clustering(iris, iris_fits):
    pipeline = make_pipeline(StandardScaler(), bc.BMAClustering())
    np.testing.assert_array_equal(pipeline.fit_predict(iris), labels_of(bc.average(iris_fits)))
    np.testing.assert_array_equal(pipeline.predict(iris), labels_of(pipeline[-1].idata_))


def test_scores_are_a_density_in_the_users_units():
    estimator = bc.BMAClustering().fit(50 * blobs(100, 1)[0])
    grid = np.linspace(-2000, 2000, 20_000)
    assert trapezoid(np.exp(estimator.score_samples(grid[:, None])), grid) == pytest.approx(1)
