"""Rows that are like no cluster."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import bmaclust as bc
from tests.helpers import blobs, scipy_terms


def test_a_far_row_is_flagged_and_keeps_its_memberships():
    X = blobs(200, 3)[0]
    fits = bc.fit(X, 2, "VVV")
    result, rows = bc.average(fits), np.vstack([X, [5000, 0, 0]])
    found = bc.predict(result, rows, typicality=True)
    np.testing.assert_array_equal(found[[0, 1]], bc.predict(result, rows))
    terms = scipy_terms(rows, fits.best.weights, fits.best.means, fits.best.covariances)
    np.testing.assert_allclose(found["log_density"], logsumexp(terms, axis=1))
    assert np.flatnonzero(found["atypical"]).tolist() == [200]


def test_one_gaussian_gives_hotellings_test():
    X, new = np.split(np.random.default_rng(0).normal(size=(20, 4)), [12])
    gaps = new - X.mean(axis=0)
    squares = np.einsum("ij,ij->i", gaps @ np.linalg.inv(np.cov(X.T)), gaps) * 12 / 13
    found = bc.predict(bc.cluster(X, n_components=1, structures="EEE"), new, typicality=True)
    np.testing.assert_allclose(found["typicality"], stats.f.sf(squares * 8 / (11 * 4), 4, 8))


@pytest.mark.parametrize("structure", ["VII", "VVI", "EEE", "VVV"])
def test_new_rows_from_small_clusters_are_flagged_at_the_stated_rate(structure):
    rng, rates = np.random.default_rng(0), []
    for _ in range(12):
        X = rng.normal(size=(1080, 8)) + 20 * (np.arange(1080) % 2)[:, None]
        result = bc.cluster(X[:80], n_components=2, structures=structure, standardize=False)
        rates.append(bc.predict(result, X[80:], typicality=True)["typicality"] < 0.05)
    assert np.mean(rates) == pytest.approx(0.05, abs=0.02)
