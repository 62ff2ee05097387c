import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import trapezoid
from scipy.optimize import minimize

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.data.views import fit_powers
from tests.helpers import TOP_OF_RANGE, allow, blobs, memberships_of

BOTH = {"transforms": ("none", "power")}


def skewed(seed, n=200, p=2):
    """A positive column, then columns of either sign."""
    X = np.exp(0.5 * blobs(n, p, seed=seed, gap=3)[0])
    return X - np.arange(p) * X.mean(axis=0)


@given(st.integers(0, 1000))
def test_one_positive_column_gets_box_and_coxs_power(seed):
    x = np.random.default_rng(seed).gamma(3, size=200)
    assert fit_powers(x[:, None], np.ones(200)).exponent[0] == pytest.approx(
        stats.boxcox(x)[1], abs=1e-3
    )


def test_the_powers_maximise_the_likelihood_of_one_gaussian():
    X = skewed(0)
    u = (X[:, 1] - X[:, 1].mean()) / X[:, 1].std(ddof=1)

    def loss(powers):
        Y = np.column_stack([stats.boxcox(X[:, 0], powers[0]), np.expm1(powers[1] * u) / powers[1]])
        jacobian = (powers[0] - 1) * np.log(X[:, 0]).sum() + powers[1] * u.sum()
        return len(X) / 2 * np.linalg.slogdet(np.cov(Y.T))[1] - jacobian

    expected = minimize(loss, [0.5, -0.1], method="Nelder-Mead", options={"xatol": 1e-6}).x
    np.testing.assert_allclose(fit_powers(X, np.ones(len(X))).exponent, expected, atol=1e-3)


@given(st.integers(0, 1000), st.booleans())
def test_a_view_is_one_to_one_with_the_stated_slopes_on_all_numbers(seed, standardize):
    X = skewed(seed)
    view = prepare(X, standardize).transformed("power").view
    rows = np.vstack([X[:5] * 1.01, [[0, 0], [-3, 50], [1e3, -1e3]]])
    np.testing.assert_allclose(view.to_user(view.to_working(rows)), rows, atol=1e-7)
    slopes = (view.to_working(rows + 1e-5) - view.to_working(rows - 1e-5)) / 2e-5
    np.testing.assert_allclose(view.log_slopes(rows), np.log(slopes).sum(axis=1), atol=1e-3)


def test_bic_and_evidence_include_the_jacobian_and_pay_for_the_powers():
    x = np.random.default_rng(0).gamma(2, size=150)
    power = round(stats.boxcox(x)[1], 3)
    y = stats.boxcox(x, power)
    jacobian = (power - 1) * np.log(x).sum() + 150 * np.log(x.std() / y.std())
    fits, by_hand = bc.fit(x, 1, **BOTH), bc.fit(y, 1)
    assert fits.table["transform"].tolist() == ["power", "none"]
    expected = by_hand.best.bic - 2 * jacobian + np.log(150)
    assert fits["EII", 1, "power"].bic == fits["EII 1 power"].bic == pytest.approx(expected)
    assert fits["EII", 1].bic == bc.fit(x, 1).best.bic
    for method in ("laplace", "bridge"):
        found, plain = (
            bc.evidence(each, method).table["log_evidence"][0] for each in (fits, by_hand)
        )
        assert found == pytest.approx(plain + jacobian - np.log(150) / 2, abs=0.03)
    assert bc.average(fits, "pseudo-bma")["models"]["weight"].sel(model="EII 1 power") > 0.999


def test_the_averaged_density_is_in_the_users_units():
    x = np.random.default_rng(1).lognormal(size=(200, 1))
    estimator = bc.BMAClustering([1, 2], robust=True).fit(x)
    grid = np.concatenate([np.linspace(-20, 20, 200_001), np.geomspace(20.1, 2000, 2000)])
    assert trapezoid(np.exp(estimator.score_samples(grid[:, None])), grid) == pytest.approx(
        1, abs=1e-4
    )


def test_means_and_simulated_rows_are_in_the_users_units():
    rng, labels = np.random.default_rng(2), np.arange(600) % 3 == 0
    X = np.exp(0.3 * rng.normal(size=(600, 2)) + 3 * labels[:, None])
    fit = bc.fit(X, 2, "VVV", transforms="power").best
    np.testing.assert_allclose(fit.means, [X[~labels].mean(axis=0), X[labels].mean(axis=0)])
    np.testing.assert_allclose(fit.covariances[1], np.cov(X[labels].T, ddof=0), rtol=1e-6)
    rows, drawn = fit.simulate(20_000)
    np.testing.assert_allclose(rows.groupby(drawn).mean(), fit.means, rtol=0.03)
    with pytest.raises(ValueError, match="draws=1000"):
        bc.sample(fit)


@allow(TOP_OF_RANGE)
def test_prediction_goes_beyond_the_fitted_range(tmp_path):
    X = skewed(3)
    result = bc.cluster(X, n_components=[1, 2, 3], transforms="power")
    bc.save(result, tmp_path / "result.nc")
    np.testing.assert_allclose(
        bc.predict(bc.load(tmp_path / "result.nc"), X), memberships_of(result), atol=1e-12
    )
    beyond = bc.predict(result, [[0, 0], [-5, 1], [1e6, -1e6]])
    np.testing.assert_allclose(beyond.sum(axis=1, skipna=False), 1)


@pytest.mark.parametrize("transforms", ["log", (), 3])
def test_bad_transforms_are_refused(iris, transforms):
    with pytest.raises(ValueError, match="transforms"):
        bc.fit(iris, transforms=transforms)
