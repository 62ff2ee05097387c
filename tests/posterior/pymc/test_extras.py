"""The PyMC model and `bc.sample` with missing cells, weights, known classes and noise."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bmaclust as bc
from bmaclust.posterior.pymc.graphs import PYTHON_MODE
from tests.helpers import COPIES, NOT_SETTLED, SHORT_CHAINS, allow, blobs

pytestmark = allow(SHORT_CHAINS, NOT_SETTLED)
OPTIONS = {
    "missing": {"missing": "model"},
    "weights": {"sample_weight": np.arange(90) % 3},
    "known": {"known_labels": np.where(np.arange(90) % 7, np.nan, blobs(90, 2, gap=6)[1])},
    "noise": {"noise": True},
}
OPTIONS["all"] = {key: value for options in OPTIONS.values() for key, value in options.items()}


def table(name):
    X = 3 * blobs(90, 2, gap=6)[0] + 10
    if "noise" in OPTIONS[name]:
        X[1:7] = np.random.default_rng(0).uniform(-30, 50, (6, 2))
    if "missing" in OPTIONS[name]:
        X[10:20, 0] = X[20:25, 1] = np.nan
    return X


@pytest.mark.parametrize(
    ("name", "structure"), list(zip(OPTIONS, ["VVV", "EEI", "VEV", "VII", "EVE"], strict=True))
)
@allow(COPIES)
def test_the_models_likelihood_is_the_fits(name, structure):
    X, options = table(name), OPTIONS[name]
    fit, model = bc.fit(X, 2, structure, **options).best, bc.build_model(X, structure, 2, **options)
    terms = [model.potentiallogp, model.logp([model.free_RVs[0]], jacobian=False)]
    function = pm.compile(model.value_vars, terms, mode=PYTHON_MODE)
    likelihood, prior = function(**bc.to_point(fit))
    assert likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    shares = np.append(fit.weights, [1 - fit.weights.sum()] * ("noise" in options))
    assert prior == pytest.approx(stats.dirichlet([4, 4, 1][: len(shares)]).logpdf(shares))


@allow(COPIES)
def test_gibbs_draws_are_scored_row_by_row_in_the_users_units():
    X, options = table("missing"), OPTIONS["missing"] | OPTIONS["weights"]
    idata = bc.sample(bc.fit(X, 2, "VVI", **options).best, "gibbs", draws=20, tune=20, chains=2)
    draw, counts = idata["posterior"].isel(chain=1, draw=5), options["sample_weight"]
    deviations = np.sqrt(draw["covariances"].values.diagonal(0, 1, 2))
    cells = stats.norm(draw["means"].values, deviations).pdf(X[:, None])
    expected = np.log(np.nanprod(cells, axis=2) @ draw["weights"].values)
    found = idata["log_likelihood"]["X"].values[1, 5]
    np.testing.assert_allclose(found, np.repeat(expected, counts))
    assert idata["sample_stats"]["total_log_likelihood"][1, 5] == pytest.approx(counts @ expected)


@pytest.mark.slow
def test_pymcs_draws_with_every_option_give_the_evidence_of_gibbs():
    X, options = table("all"), OPTIONS["all"]
    fits = bc.fit(X, 2, "VVV", **options)
    with bc.build_model(X, "VVV", 2, **options):
        start = bc.to_point(fits.best, transformed=False)
        trace = pm.sample(chains=2, cores=1, initvals=start, nuts_sampler="pymc", random_seed=0)
    own = bc.evidence(fits, models=[("VVV", 2)], draws=trace).table.iloc[0]
    gibbs = bc.evidence(fits).table.iloc[0]
    error = np.hypot(own["mcse"], gibbs["mcse"])
    assert abs(own["log_evidence"] - gibbs["log_evidence"]) < 4 * error < 0.3
