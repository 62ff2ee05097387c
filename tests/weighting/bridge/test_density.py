"""For every target, the density that a bridge integrates is likelihood times prior."""

import numpy as np
import pandas as pd
import pytest

import bmaclust as bc
from bmaclust.model.family import family_of
from bmaclust.model.mixture import Mixture
from bmaclust.posterior.separation import separations
from bmaclust.result.fits import fitted_grid
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.jobs import Job, distinct_optima, evidence_data, start_chains
from bmaclust.weighting.separated import separated_density
from tests.helpers import factor_blobs

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

X, LABELS = factor_blobs(60, 4)
ANSWERS = (LABELS[:, None] + (np.random.default_rng(0).random((60, 4)) < 0.2)) % 2
LEVELS = pd.DataFrame(np.array(["no", "yes"])[ANSWERS], columns=list("efgh"))
MIXED = pd.DataFrame(X, columns=list("abcd")).join(LEVELS)
TABLES = {
    "free matrix": (X, {"structures": "VVV"}),
    "explicit axes": (X, {"structures": "VEV"}),
    "factors": (X, {"structures": "CUU", "n_factors": 1}),
    "classes": (LEVELS, {"categorical": True}),
    "mixed": (MIXED, {"structures": "VVE", "categorical": True}),
    "mixed factors": (MIXED, {"structures": "CCU", "n_factors": 1, "categorical": True}),
}


def draws_of(name, prior):
    grid = fitted_grid(bc.fit(TABLES[name][0], 2, **TABLES[name][1]))
    (model,) = grid.outcomes
    target, rng = Job(model, ()).begin(evidence_data(grid, prior, 0), 0)
    starts = start_chains(target, distinct_optima(grid, model), 1, rng)
    points = target.gibbs(starts, rng, draws=8, burn=20)[0]
    chart = family_of(model).chart(target, points)
    return grid, target, chart, chart.encode(chart.fold(points)), points


@pytest.mark.parametrize("name", TABLES)
def test_the_density_and_its_gradient_are_of_likelihood_times_prior(name):
    grid, target, chart, vectors, points = draws_of(name, bc.Prior())
    density, model = Density(target, target.floor), target.model
    mixtures = [
        Mixture.of(model, points.take(t).to_parameters(target.data.centre)) for t in range(8)
    ]
    log_likelihoods = [mixture.log_density(grid.data.cases).sum() for mixture in mixtures]
    log_likelihoods = np.array(log_likelihoods) - grid.data.cases.log_jacobian(model.view)
    expected = log_likelihoods + chart.log_prior(vectors, points) + model.log_symmetries
    found = density.log_density(chart, vectors, points, density.log_factor(points))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    values, slopes = density.gradient(chart)(vectors)
    np.testing.assert_allclose(values, expected, atol=1e-6)
    step = 1e-5 * np.random.default_rng(0).normal(size=vectors.shape)
    above, below = (density.gradient(chart)(vectors + sign * step)[0] for sign in (1, -1))
    np.testing.assert_allclose((above - below) / 2, (slopes * step).sum(axis=1), atol=1e-8)


def test_a_separation_cuts_the_density_and_leaves_it_no_gradient():
    gaps = separations(draws_of("free matrix", bc.Prior())[-1])
    _, target, chart, _, points = draws_of("free matrix", bc.Prior(separation=np.median(gaps)))
    density = separated_density(target, target.floor)
    expected = np.where(gaps >= np.median(gaps), target.log_likelihood(points), -np.inf)
    np.testing.assert_array_equal(density.log_factor(points), expected)
    assert np.isinf(expected).sum() == 4
    assert density.gradient(chart) is None
