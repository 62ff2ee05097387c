import numpy as np
import pytest
from scipy.integrate import trapezoid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bmaclust as bc
from tests.helpers import NOT_SETTLED, TOP_OF_RANGE, allow, blobs, labels_of

# What the checks' few rows of small whole numbers rightly draw.
TOY_DATA = TOP_OF_RANGE, NOT_SETTLED, "left out of the average", "want of a rival", "tied values"
TOY_DATA += "so few rows", "repeated copies", "less variance there than rounding"


def departures(estimator):
    """One tag says whether both fit and predict take NaN, and here predict always does."""
    return {} if estimator.missing == "model" else {"check_estimators_nan_inf": "predict takes NaN"}


@parametrize_with_checks([bc.BMAClustering()], expected_failed_checks=departures)
@allow(*TOY_DATA)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([bc.BMAClustering(missing="model", noise=(False, True))])
@allow(*TOY_DATA, "models disagree")
def test_scikit_learns_checks_with_missing_cells_and_noise(estimator, check):
    check(estimator)


def test_a_pipeline_gives_the_librarys_clustering(iris, iris_fits):
    pipeline = make_pipeline(StandardScaler(), bc.BMAClustering())
    np.testing.assert_array_equal(pipeline.fit_predict(iris), labels_of(bc.average(iris_fits)))
    np.testing.assert_array_equal(pipeline.predict(iris), labels_of(pipeline[-1].idata_))


def test_scores_are_a_density_in_the_users_units():
    estimator = bc.BMAClustering().fit(50 * blobs(100, 1)[0])
    grid = np.linspace(-2000, 2000, 20_000)
    assert trapezoid(np.exp(estimator.score_samples(grid[:, None])), grid) == pytest.approx(1)
