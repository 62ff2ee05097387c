import arviz as az
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import bmaclust as bc
from tests.helpers import allow, blobs

GROUPS = {"log_likelihood": True, "posterior_predictive": True}


def test_the_averages_densities_and_predictions_are_in_the_users_units():
    X = 50 * blobs(150, 2)[0] + 1000
    fits = bc.fit(X, 2, ["VVV", "VEV"])
    result = bc.average(fits, {("VVV", 2): 1, ("VEV", 2): 1}, draws=600, **GROUPS)
    terms, drawn = (result[group]["X"].values[0] for group in GROUPS)
    # Each draw lies about ρ/2 below the largest log-likelihood.
    best = fits["VVV", 2].log_likelihood - len(X) * np.log(X.std(axis=0, ddof=1)).sum()
    own = result["posterior"]["model"].values[0] == result["models"]["model"].values.tolist().index(
        "VVV 2"
    )
    assert terms[own].sum(axis=1).mean() == pytest.approx(best - 11 / 2, abs=1.5)
    np.testing.assert_allclose(drawn.mean(axis=(0, 1)), X.mean(axis=0), atol=3)
    np.testing.assert_allclose(np.cov(drawn.reshape(-1, 2).T), np.cov(X.T), rtol=0.1, atol=200)
    loo = az.loo(result)
    assert -20 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - best < -5
    (az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc)(result, var_names=["X"])
    pyplot.close("all")


@allow("skew")
def test_they_undo_a_power_transform():
    x = np.random.default_rng(0).lognormal(3, 0.5, 400)
    result = bc.cluster(x, n_components=1, transforms="power", draws=200, **GROUPS)
    truth = stats.lognorm(0.5, scale=np.exp(3))
    assert result["log_likelihood"]["X"].mean() == pytest.approx(truth.logpdf(x).mean(), abs=0.02)
    assert stats.kstest(result["posterior_predictive"]["X"].values.ravel(), truth.cdf)[0] < 0.06


def test_they_need_draws(iris_fits):
    with pytest.raises(ValueError, match="draws=1000"):
        bc.average(iris_fits, log_likelihood=True)
