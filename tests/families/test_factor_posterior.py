"""The posterior and the evidence of factor mixtures, against plain Monte Carlo and PyMC."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.model.chart import DensityTerms
from bmaclust.model.family import family_of
from bmaclust.model.prior import resolve_prior
from bmaclust.model.spec import distinct_model
from bmaclust.model.target import centre_data
from tests.helpers import TINY_PRIOR, factor_blobs
from tests.shared import load_data

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

X = factor_blobs()[0]
TINY = 0.8 * np.random.default_rng(3).normal(size=(5, 5))
SMALL = {"standardize": False, "method": "map", "prior": TINY_PRIOR, "n_starts": 1, "n_jobs": 1}


def mean_likelihood(values, structure, G, q, count, noise=False):
    """Its log and error over draws of `TINY_PRIOR`, written out as docs/method.md gives it."""
    rng, p = np.random.default_rng(0), values.shape[1]
    copies = [1 if letter == "C" else G for letter in structure]
    totals = []
    for size in [20_000] * (count // 20_000):
        weights = rng.dirichlet([4.0] * G + [1.0] * noise, size)
        means = rng.normal(size=(size, G, 1, p))
        loadings = rng.normal(size=(size, copies[0], p, q)) / np.sqrt(2 * q)
        shapes = 0.8 * rng.normal(size=(size, copies[1], p)) * (structure[2] == "U")
        volumes = stats.invgamma(3).rvs((size, copies[1], 1), rng)
        uniquenesses = volumes * np.exp(shapes - shapes.mean(axis=2, keepdims=True))
        covariances = loadings @ loadings.mT + uniquenesses[..., None] * np.eye(p)
        total = np.zeros(size)
        for seen in np.unique(~np.isnan(values), axis=0):
            rows, own = values[(np.isnan(values) != seen).all(axis=1)], covariances[..., seen, :]
            gaps, own = (rows - means)[..., seen], own[..., seen]
            squares = ((gaps @ np.linalg.inv(own)) * gaps).sum(axis=3)
            terms = -0.5 * (squares + np.linalg.slogdet(2 * np.pi * own)[1][..., None])
            if noise:
                widths = (np.nanmax(values, axis=0) - np.nanmin(values, axis=0))[seen]
                terms = np.hstack([terms, 0 * terms[:, :1] - np.log(widths).sum()])
            total += logsumexp(terms + np.log(weights)[..., None], axis=1).sum(axis=1)
        totals.append(total)
    totals = np.concatenate(totals)
    value = logsumexp(totals) - np.log(len(totals))
    return value, np.exp(totals - value).std() / np.sqrt(len(totals))


SLOW = [(s, 2, 1, 3) for s in bc.FACTOR_STRUCTURES if s != "CUU"]
SLOW += [("UUC", 2, 2, 5), ("CCU", 1, 2, 5)]


@pytest.mark.parametrize(
    ("structure", "G", "q", "p"),
    [("CUU", 2, 1, 3), *(pytest.param(*c, marks=pytest.mark.slow) for c in SLOW)],
)
def test_the_evidence_is_the_mean_likelihood_over_the_prior(structure, G, q, p):
    values = TINY[: 8 - p, :p]
    fits = bc.fit(values, G, structure, n_factors=q, **SMALL)
    expected, error = mean_likelihood(values, structure, G, q, 2_000_000)
    assert error < 0.035
    for method in ("bridge", "smc"):
        found = bc.evidence(fits, method, models=[(structure, G, q)], n_jobs=1).table.iloc[0]
        assert found["status"] == "ok"
        assert abs(found["log_evidence"] - expected) < 0.1


@pytest.mark.slow
def test_the_evidence_with_missing_cells_and_noise():
    values = TINY[:, :3].copy()
    values[0, 1] = values[3, 0] = np.nan
    fits = bc.fit(values, 2, "UCU", n_factors=1, missing="model", noise=True, **SMALL)
    expected, error = mean_likelihood(values, "UCU", 2, 1, 400_000, noise=True)
    found = bc.evidence(fits, models=[("UCU", 2, 1)], n_jobs=1).table.iloc[0]
    assert error < 0.035
    assert abs(found["log_evidence"] - expected) < 0.1


@pytest.mark.parametrize("structure", ["CUU", "UCC", "UUU"])
def test_a_chart_has_the_gradient_of_its_density_and_forgets_rotations(structure):
    rng = np.random.default_rng(0)
    data = prepare(np.where(rng.random(X.shape) < 0.05, np.nan, X), missing="model")
    model = distinct_model(structure, 2, data.view, 3)
    target = family_of(model).target(
        centre_data(data), model, resolve_prior(None, data), 0.01 * np.eye(6)
    )
    point = target.start_from_labels(np.arange(len(X)) % 2, rng)
    chart = family_of(model).chart(target, point)
    vector = chart.encode(point)
    assert vector.shape == (1, model.n_parameters)
    turned = replace(point, loadings=point.loadings @ stats.ortho_group.rvs(3, 1, rng))
    assert_allclose(chart.encode(turned), vector, atol=1e-9)
    assert_allclose(target.log_likelihood(chart.decode(vector)), target.log_likelihood(point))
    vector, steps = vector + 0.05, 1e-6 * np.eye(vector.size)
    above, below = (
        chart.log_posterior(vector + s, DensityTerms(1, 0.5))[0] for s in (steps, -steps)
    )
    gradient = chart.log_posterior(vector, DensityTerms(1, 0.5))[1][0]
    assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-5, atol=1e-5)


def test_laplace_is_near_the_bridge_in_one_table_with_the_other_family():
    fits = bc.fit(X, 2, ["EEE", "CCU"], n_factors=[2, 4], n_jobs=1)
    laplace, bridge = (
        bc.evidence(fits, method, n_jobs=1).table for method in ("laplace", "bridge")
    )
    assert bridge["n_factors"].tolist() == laplace["n_factors"].tolist() == [2, 0, 4]
    assert bridge["status"].tolist()[::2] == ["ok", "skipped"]
    assert abs(laplace["log_evidence"][0] - bridge["log_evidence"][0]) < 0.7


@pytest.mark.slow
def test_a_saved_bridge_resumes_to_the_same_estimate(tmp_path):
    fits = bc.fit(X, 2, "CCU", n_factors=2, n_jobs=1)
    bc.evidence(fits, n_jobs=1)
    bc.save(fits, tmp_path / "fits.nc")
    options = {"models": ["CCU 2 2"], "target_mcse": 0.008, "n_jobs": 1}
    resumed, direct = (bc.evidence(own, **options) for own in (bc.load(tmp_path / "fits.nc"), fits))
    assert resumed.table["log_evidence"][0] == direct.table["log_evidence"][0]


@pytest.mark.slow
def test_the_evidence_of_wine_agrees_between_seeds():
    fits = bc.fit(load_data("wine")[0], 3, ["CUU", "CCU"], n_factors=4)
    for structure in ("CUU", "CCU"):
        tables = [
            bc.evidence(fits, models=[(structure, 3, 4)], random_seed=k).table for k in range(3)
        ]
        assert [table["status"][0] for table in tables] == ["ok"] * 3
        assert 0 < np.ptp([table["log_evidence"][0] for table in tables]) < 0.3


@pytest.mark.parametrize(
    "structure", ["CUU", *(pytest.param(s, marks=pytest.mark.slow) for s in ("UCC", "UCU", "CUC"))]
)
def test_the_pymc_model_has_the_likelihood_and_the_mode_of_the_map_fit(structure):
    from bmaclust.posterior.pymc.graphs import PYTHON_MODE

    fit = bc.fit(X, 2, structure, n_factors=2, method="map", tol=1e-14, n_starts=1, n_jobs=1).best
    built, point = bc.build_model(X, structure, 2, n_factors=2), bc.to_point(fit)
    outputs = built.replace_rvs_by_values([built["covariances"]])
    outputs += [built.observedlogp, built.logp(jacobian=False)]
    function = built.compile_fn(outputs, inputs=built.value_vars, mode=PYTHON_MODE)
    covariances, log_likelihood, _ = function(point)
    assert_allclose(covariances, fit.covariances, rtol=1e-9)
    assert_allclose(log_likelihood, fit.log_likelihood, rtol=1e-10)
    for name, value in point.items():
        step = 1e-5 * np.random.default_rng(0).normal(size=value.shape)
        above, below = (function(point | {name: value + s})[2] for s in (step, -step))
        assert abs(above - below) / 2e-5 < 0.01, name


@pytest.mark.slow
def test_gibbs_and_both_kinds_of_nuts_agree():
    import pymc as pm

    fit = bc.fit(X, 2, "CUU", n_factors=2).best
    traces = [bc.sample(fit, sampler, chains=2, progressbar=False) for sampler in ("gibbs", "nuts")]
    with bc.build_model(X, "CUU", 2, n_factors=2):
        start = bc.to_point(fit, transformed=False)
        options = {"chains": 1, "random_seed": 0, "init": "adapt_diag", "nuts_sampler": "pymc"}
        traces.append(pm.sample(1500, tune=500, initvals=start, progressbar=False, **options))
    for name in ("weights", "means", "covariances"):
        first, *others = (trace["posterior"][name] for trace in traces)
        centre, spread = first.mean(("chain", "draw")), first.std(("chain", "draw"))
        for other in others:
            assert_allclose((other.mean(("chain", "draw")).values - centre) / spread, 0, atol=0.25)
            assert_allclose(other.std(("chain", "draw")).values / spread, 1, atol=0.25)
