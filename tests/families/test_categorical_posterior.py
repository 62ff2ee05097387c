"""The posterior of latent classes and mixed models, against sums over labellings and PyMC."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bmaclust as bc
from bmaclust.model.chart import DensityTerms
from bmaclust.model.family import family_of
from bmaclust.result.fits import fitted_grid
from bmaclust.weighting.jobs import evidence_data

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

ROWS = [
    "axpu",
    "axpu",
    "axqu",
    "aypu",
    "axpv",
    "bzqv",
    "byqv",
    "bzqv",
    "bzpv",
    "czqv",
    "cyqu",
    "a.qu",
]
DOZEN = pd.DataFrame([[None if cell == "." else cell for cell in row] for row in ROWS])
DOZEN.columns = LEVELS = list("ABCD")
HEIGHTS = np.array([-1.3, -0.6, -0.9, 0.2, -0.4, 1.1, 0.5, 1.6, np.nan, 0.9, 0.1, -1.0])
PRIOR = {"mean": 0, "mean_sd": 1, "volume_shape": 3, "volume_scale": 1, "shape_sd": 0.8}


def log_dirichlet_multinomial(counts, concentration):
    size = counts.shape[-1]
    own = special.gammaln(counts + concentration).sum(-1) - size * special.gammaln(concentration)
    total = size * concentration
    return own + special.gammaln(total) - special.gammaln(total + counts.sum(-1))


def labellings(X, G, prior, known=None):
    """Indicators (G^n, G, n) of every labelling, and its log probability with the levels."""
    labels = np.array(
        list(product(*(range(G) if k is None else [k] for k in known or [None] * len(X))))
    )
    z = 1.0 * (labels[:, None] == np.arange(G)[:, None])
    logs = log_dirichlet_multinomial(z.sum(axis=2), prior.concentration)
    for _, column in X.items():
        counts = z @ pd.get_dummies(column).to_numpy(float)
        logs += log_dirichlet_multinomial(counts, prior.level_concentration).sum(axis=1)
    return z, logs


def log_normal_marginals(z, x, shared):
    """Of one numeric column under PRIOR: its means in closed form, and its variances on a grid."""
    z, x = z[..., ~np.isnan(x)], x[~np.isnan(x)]
    logs = np.linspace(-6, 5, 220)
    v, n, sums, squares = np.exp(logs), *((z @ x**k)[..., None] for k in range(3))
    terms = -0.5 * (n * np.log(2 * np.pi * v) + np.log1p(n / v) + (squares - sums**2 / (n + v)) / v)
    masses = stats.invgamma(3).logpdf(v) + logs + np.log(logs[1] - logs[0])
    if shared:
        return special.logsumexp(terms.sum(axis=1) + masses, axis=1)
    return special.logsumexp(terms + masses, axis=2).sum(axis=1)


def estimate(fits, key, method="bridge", **options):
    row = bc.evidence(fits, method, models=[key], **options).table.iloc[0]
    assert row["status"] == "ok"
    return row["log_evidence"], row["mcse"]


@pytest.mark.parametrize(
    ("G", "prior", "known"),
    [
        (1, bc.Prior(), None),
        (2, bc.Prior(), None),
        (3, bc.Prior(), None),
        (2, bc.Prior(level_concentration=0.5, concentration=1), None),
        (3, bc.Prior(level_concentration=3), [0, *[None] * 4, 1, *[None] * 6]),
    ],
)
def test_the_evidence_of_latent_classes_is_the_sum_over_labellings(G, prior, known):
    fits = bc.fit(DOZEN, G, categorical=True, missing="model", known_labels=known)
    exact = special.logsumexp(labellings(DOZEN, G, prior, known)[1])
    assert estimate(fits, ("LCA", G), prior=prior)[0] == pytest.approx(exact, abs=0.05)


def test_weights_count_as_repeated_rows_in_the_evidence():
    counts = np.array([3, 2, 0, 1, 1, 2, 0, 0, 1, 1, 0, 1])
    fits = bc.fit(DOZEN, 2, categorical=True, missing="model", sample_weight=counts)
    exact = special.logsumexp(labellings(DOZEN.loc[DOZEN.index.repeat(counts)], 2, bc.Prior())[1])
    for method in ("bridge", "smc"):
        assert estimate(fits, ("LCA", 2), method)[0] == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("structure", ["EII", "VII"])
def test_the_evidence_of_a_mixed_model_is_the_sum_over_labellings(structure):
    X, prior = DOZEN.assign(height=HEIGHTS), bc.Prior(**PRIOR)
    fits = bc.fit(X, 2, structure, categorical=True, missing="model", standardize=False)
    z, logs = labellings(DOZEN, 2, prior)
    exact = special.logsumexp(logs + log_normal_marginals(z, HEIGHTS, structure == "EII"))
    assert estimate(fits, (structure, 2), prior=prior)[0] == pytest.approx(exact, abs=0.05)


def mixed_table(n, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.arange(n) % 2
    values = rng.normal(size=(n, 1)) * 0.8 + rng.normal(size=(n, 3)) * [1, 0.6, 0.4]
    X = pd.DataFrame(values + np.outer(truth, [3, -2, 0]), columns=list("xyz"))
    X["smoker"] = rng.random(n) < 0.2 + 0.6 * truth
    X["diet"] = np.array(list("abc"))[rng.binomial(2, 0.25 + 0.5 * truth)]
    X["town"] = np.array(list("uvw"))[rng.binomial(2, 0.8 - 0.6 * truth)]
    X.iloc[::9, 1], X.iloc[2::7, 4] = np.nan, None
    return X


KEYS = [("LCA", 2), ("VVI", 2), ("EEE", 2), ("VEV", 2), ("EVE", 2), ("CUU", 2, 1), ("UCC", 2, 1)]


def fit_one(X, key, **options):
    X = X.drop(columns=list("xyz")) if key[0] == "LCA" else X
    options |= {"categorical": True, "missing": "model", "n_factors": key[2] if key[2:] else None}
    return bc.fit(X, key[1], key[0], **options), X, options


@pytest.mark.parametrize("key", KEYS, ids=str)
def test_the_gradient_is_that_of_the_likelihood_and_the_prior(key):
    grid = fitted_grid(fit_one(mixed_table(40), key)[0])
    target = evidence_data(grid, bc.Prior(level_concentration=1.5), 0).target(grid.best)
    rng = np.random.default_rng(0)
    point = target.start_from_mixture(grid.fitted[grid.best], rng)
    chart = family_of(grid.best).chart(target, point)
    point = chart.fold(point)
    (vector,), objective = chart.encode(point), DensityTerms(1.0, 0.0)
    assert len(vector) == grid.best.n_parameters
    assert_allclose(chart.decode(vector[None]).probabilities, point.probabilities, rtol=1e-9)
    steps = vector + 1e-4 * np.vstack([np.eye(len(vector)), -np.eye(len(vector))])
    points = chart.decode(steps)
    values = target.log_likelihood(points) + chart.log_prior(steps, points)
    assert_allclose(chart.log_posterior(steps, objective)[0], values, atol=1e-7)
    slopes = np.subtract(*values.reshape(2, -1)) / 2e-4
    assert_allclose(chart.log_posterior(vector[None], objective)[1][0], slopes, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("key", [KEYS[0], KEYS[3], KEYS[5]], ids=str)
def test_the_bridge_agrees_with_smc_and_laplace(key):
    fits = fit_one(mixed_table(60), key, prior=bc.Prior(**PRIOR))[0]
    (bridge, error), (smc, other) = (estimate(fits, key, method) for method in ("bridge", "smc"))
    assert bridge == pytest.approx(smc, abs=4 * np.hypot(error, other))
    assert estimate(fits, key, "laplace")[0] == pytest.approx(bridge, abs=1.2)


@pytest.mark.parametrize("key", [("LCA", 1), *KEYS[:2], KEYS[3], KEYS[5]], ids=str)
def test_the_pymc_model_has_the_likelihood_of_em_and_the_prior(key):
    from bmaclust.posterior.pymc.graphs import PYTHON_MODE

    prior = bc.Prior(level_concentration=2)
    fits, X, options = fit_one(
        mixed_table(40), key, prior=prior, sample_weight=1 + np.arange(40) % 3
    )
    model, fit = bc.build_model(X, *key[:2], **options), fits.best
    terms = [model.potentiallogp, model.logp(model["levels_1"], jacobian=False)]
    terms += model.replace_rvs_by_values([model["level_probabilities"]])
    function = model.compile_fn(terms, inputs=model.value_vars, mode=PYTHON_MODE)
    likelihood, log_prior, probabilities = function(bc.to_point(fit))
    assert likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert_allclose(probabilities, fit.levels.T, atol=1e-12)
    expected = stats.dirichlet([2] * 3).logpdf(fit.levels.loc["diet"].to_numpy())
    assert log_prior == pytest.approx(np.sum(expected))


def test_gibbs_draws_have_the_exact_posterior():
    fits = bc.fit(DOZEN, 2, categorical=True, missing="model")
    z, logs = labellings(DOZEN, 2, bc.Prior())
    # The probability of the pattern a, x in a new row does not depend on the labels.
    chances = (z.sum(axis=2) + 4) / 20
    for name, level in (("A", "a"), ("B", "x")):
        seen, has = DOZEN[name].notna().to_numpy(float), DOZEN[name].eq(level).to_numpy(float)
        chances = chances * (z @ has + 1) / (z @ seen + 3)
    posterior = bc.sample(fits.best, "gibbs", draws=4000)["posterior"]
    levels = posterior["level_probabilities"].sel(level=["A = a", "B = x"]).prod("level")
    found = (posterior["weights"] * levels).sum("component").mean().item()
    assert found == pytest.approx(special.softmax(logs) @ chances.sum(axis=1), abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("key", KEYS, ids=str)
def test_nuts_and_gibbs_agree(key):
    fit = fit_one(mixed_table(150), key)[0].best
    both = [
        bc.sample(fit, name, draws=500, tune=300, chains=2)["posterior"]
        for name in ("nuts", "gibbs")
    ]
    for summary in ("mean", "std"):
        nuts, gibbs = (
            getattr(own["level_probabilities"], summary)(("chain", "draw")) for own in both
        )
        assert_allclose(nuts, gibbs, atol=0.025)
    assert_allclose(both[1]["level_probabilities"].mean(("chain", "draw")), fit.levels.T, atol=0.1)


def test_an_average_of_draws_has_intervals_that_cover():
    X, truth = mixed_table(400), np.array([[0.8, 0.2], [0.2, 0.8]])
    fits = bc.fit(X, (1, 2, 3), ("EEI", "EEE"), categorical=True, missing="model")
    account = bc.summary(bc.average(fits, "bridge", draws=400))
    smokers = account.levels.xs("smoker", level="column").sort_values("probability")
    lower, upper = smokers["probability_lower"], smokers["probability_upper"]
    assert (lower < np.sort(truth.ravel())).all()
    assert (upper > np.sort(truth.ravel())).all()
    # About those of a binomial share of 200 rows.
    assert_allclose(upper - lower, 2 * 1.96 * np.sqrt(0.16 / 200), rtol=0.3)
