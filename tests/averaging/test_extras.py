"""Missing cells, weights, known classes and noise in the average."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from tests.em.test_extras import marginal_terms, with_holes, with_outliers
from tests.helpers import allow, blobs, memberships_of

pytestmark = allow("models disagree", "left out of the average", "repeated copies")
GRID = {"n_components": range(1, 6), "structures": ["EEE", "VVV"]}
WAYS = [{}, {"robust": True}, {"method": "parameters"}, {"draws": 40}]


def test_incomplete_rows_are_predicted_and_imputed_from_any_result(iris, iris_fits):
    fit, X = iris_fits["VEV", 3], with_holes(iris.to_numpy(), 0.3)
    result = bc.average(iris_fits, {("VEV", 3): 1})
    z = softmax(marginal_terms(X, fit.weights, fit.means, fit.covariances), axis=1)
    np.testing.assert_allclose(bc.predict(result, X), z, atol=1e-10)
    np.testing.assert_allclose(bc.predict(result, [[np.nan] * 4]), [fit.weights])
    values, sd = bc.impute(result, X)
    assert np.isnan(X).any(axis=1).sum() > 50
    for i, (row, lost) in enumerate(zip(X, np.isnan(X), strict=True)):
        slopes = fit.covariances[:, lost][..., ~lost] @ np.linalg.inv(
            fit.covariances[:, ~lost][..., ~lost]
        )
        means = fit.means[:, lost] + (slopes @ (row - fit.means)[:, ~lost, None])[..., 0]
        left = fit.covariances[:, lost][..., lost] - slopes @ fit.covariances[:, ~lost][..., lost]
        variance = z[i] @ (left.diagonal(0, 1, 2) + means**2) - (z[i] @ means) ** 2
        np.testing.assert_allclose(values.iloc[i, lost], z[i] @ means, atol=1e-9)
        np.testing.assert_allclose(sd.iloc[i, lost] ** 2, variance, atol=1e-9)
        assert (values.iloc[i, ~lost] == row[~lost]).all()
        assert not sd.iloc[i, ~lost].any()


@pytest.mark.parametrize("options", WAYS)
def test_imputed_values_are_calibrated(options):
    X = blobs(600, 3, 2)[0] + 12
    holed = with_holes(X, 0.2)
    result = bc.cluster(holed, missing="model", **GRID, **options)
    np.testing.assert_allclose(bc.predict(result, holed), memberships_of(result), atol=1e-10)
    values, sd = (frame.to_numpy()[np.isnan(holed)] for frame in bc.impute(result))
    # Tempered weights admit models that fit loosely, so their deviations are somewhat wide.
    low, high = (0.75, 1.0) if "robust" in options else (0.88, 1.12)
    assert low < np.std((values - X[np.isnan(holed)]) / sd) < high
    means = pd.DataFrame(X).groupby(memberships_of(result).argmax(axis=1)).mean()
    np.testing.assert_allclose(result["clustering"]["cluster_mean"], means, atol=0.15)


@pytest.mark.parametrize("options", [{"reference": 2, "occam": None}, {"robust": True}])
def test_whole_weights_give_the_average_of_repeated_rows(options):
    X, counts = blobs(80, 2, 3, gap=3)[0], np.random.default_rng(0).integers(0, 4, 80)
    weighted = bc.cluster(X, sample_weight=counts, **GRID, **options)
    repeated = bc.cluster(X.repeat(counts, axis=0), **GRID, **options)
    assert weighted["models"].sizes["used_model"] > 2
    np.testing.assert_allclose(
        memberships_of(weighted).repeat(counts, axis=0), memberships_of(repeated), atol=1e-5
    )
    for group, name in (("models", "ari"), ("clustering", "cluster_mean")):
        np.testing.assert_allclose(weighted[group][name], repeated[group][name], atol=1e-5)


@pytest.mark.parametrize("options", WAYS)
def test_known_rows_stay_in_their_class_and_a_new_one_is_found(options):
    X, labels = blobs(180, 3, 3)
    known = np.where((np.arange(180) < 45) & (labels < 2), labels, np.nan)
    known[0] = 1  # Wrong, but it is the caller's word.
    z = memberships_of(bc.cluster(X, known_labels=known, **GRID, **options))
    given = ~np.isnan(known)
    np.testing.assert_allclose(z[given], np.eye(3)[known[given].astype(int)], atol=1e-12)
    assert (z.argmax(axis=1) == labels).mean() > 0.97


@pytest.mark.parametrize("noise", [True, (False, True)])
@pytest.mark.parametrize("options", WAYS)
def test_noise_is_never_merged_with_a_cluster(options, noise):
    X, labels = with_outliers(1)
    result = bc.cluster(X, noise=noise, **GRID, **options)
    z = memberships_of(result)
    assert z.shape[1] == 4
    np.testing.assert_allclose(z.sum(axis=1), 1)
    np.testing.assert_allclose(bc.predict(result, X), z, atol=1e-10)
    assert ari(labels[labels >= 0], z.argmax(axis=1)[labels >= 0]) > 0.95
    assert (z.argmax(axis=1)[labels < 0] == 3).mean() > 0.6


def test_a_model_without_noise_gives_none_to_the_average():
    fits = bc.fit(with_outliers(1)[0], [3, 4], "EEE", noise=(False, True))
    result = bc.average(fits, {("EEE", 3, "noise"): 0.7, ("EEE", 4): 0.3})
    expected = 0.7 * fits["EEE", 3, "noise"].memberships[:, -1]
    np.testing.assert_allclose(memberships_of(result)[:, -1], expected, atol=1e-12)
