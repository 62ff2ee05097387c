from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import bmaclust as bc
from bmaclust.em.results import fitted_model
from bmaclust.model.coordinates import random_rotations, unpack_symmetric
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import resolve_prior
from bmaclust.posterior.points import as_points, draw_prior
from bmaclust.posterior.pymc.compiled_model import define_compiled_model
from bmaclust.posterior.pymc.gradient import copy_weight
from bmaclust.posterior.pymc.variables import (
    count_rotations,
    frames_at,
    free_values,
    mixtures_at,
    unconstrain,
)
from bmaclust.weighting.bridge.folding import fold_axes, mean_frames
from bmaclust.weighting.chart import Chart
from tests.helpers import CASES, TINY_PRIOR, assert_structure, blobs, make_target, mixture_of
from tests.shared import load_data, load_reference

# Python mode evaluates the same graph, and compiles nothing.
PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)


def value_and_gradient(model, density):
    outputs = [density, *pytensor.grad(density, model.value_vars, disconnected_inputs="ignore")]
    function = pm.compile(model.value_vars, outputs, mode=PYTHON, on_unused_input="ignore")
    return lambda point: np.hstack([np.ravel(part) for part in function(**point)])


@pytest.mark.parametrize(("structure", "p", "G"), CASES)
def test_the_compiled_kernels_equal_the_model(structure, p, G):
    X = blobs(90, p, G)[0] * 3 + 7
    fit = bc.fit(X, G, structure, method="map", tol=1e-15).best
    model, point = bc.build_model(X, structure, G), bc.to_point(fit)

    named = model.replace_rvs_by_values(
        [model[name] for name in ("weights", "means", "covariances")]
    )
    outputs = [model.logp(model.observed_RVs), *named]
    total, *parameters = pm.compile(model.value_vars, outputs, mode=PYTHON)(**point)
    assert total == pytest.approx(fit.log_likelihood, abs=1e-8)
    for found, expected in zip(parameters, (fit.weights, fit.means, fit.covariances), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)

    # The mode is of the density without Jacobians, and with rotations under uniform measure.
    terms = [variable for variable in model.basic_RVs if variable.name != "rotation"]
    assert (
        np.abs(value_and_gradient(model, model.logp(terms, jacobian=False))(point)[1:]).max() < 1e-3
    )

    rng, prior = np.random.default_rng(0), resolve_prior(None, fitted_model(fit).data)
    frames = np.broadcast_to(
        np.eye(p), frames_at(fitted_model(fit).model, mixture_of(fit)).shape
    ).copy()
    fused = define_compiled_model(
        fitted_model(fit).data, fitted_model(fit).model, prior, frames, one_copy=False
    )
    moved = {name: value + 0.3 * rng.normal(size=value.shape) for name, value in point.items()}
    expected = value_and_gradient(model, model.logp())(moved)
    np.testing.assert_allclose(
        value_and_gradient(fused, fused.logp())(moved), expected, rtol=1e-8, atol=1e-8
    )


@pytest.mark.parametrize(("structure", "p", "G"), CASES)
def test_every_form_of_the_prior_is_the_pymc_models(structure, p, G):
    """The compiled prior serves MAP, WBIC, Laplace and the bridge. NUTS's is checked above."""
    X = blobs(9, p)[0]
    prior = bc.Prior(concentration=2.5, mean=0.3, mean_sd=1.7, volume_shape=3, shape_sd=0.4)
    built = bc.build_model(X, structure, G, prior=prior, standardize=False)
    log_prior = pm.compile(built.value_vars, built.logp(built.free_RVs), mode=PYTHON)
    target = make_target(X, structure, G, prior)
    model, point = target.model, draw_prior(target.model, target.prior, 1, np.random.default_rng(0))
    chart = Chart(target, mean_frames(model.letters, point))
    vector = chart.encode(fold_axes(model.letters, point, chart.frames)) + 0.05

    def pymc_point(vector):
        mixture = chart.decode(vector).to_parameters(target.data.centre)
        return unconstrain(free_values(model, Parameters(*(array[0] for array in mixture))))

    def flat(vector):
        return np.hstack([value.ravel() for value in pymc_point(vector).values()])

    steps = 1e-6 * np.eye(vector.size)
    jacobian = [(flat(vector + step) - flat(vector - step)) / 2e-6 for step in steps]
    expected = log_prior(**pymc_point(vector)) + np.linalg.slogdet(jacobian)[1]
    # The chart counts all copies of the axes, and the model only those that its rotations reach.
    if model.letters.has_explicit_orientation:
        rotations = count_rotations(model)
        reached = rotations * (p - 1) * np.log(2) + model.letters.has_repulsion * -gammaln(p + 1)
        expected += reached - model.copies.orientations * p * np.log(2)
    assert chart.log_prior(vector, chart.decode(vector))[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("structure", "p", "G"), CASES)
def test_free_values_round_trip_in_the_fits_own_frames(structure, p, G):
    fit = bc.fit(blobs(90, p, G)[0], G, structure).best
    frames = frames_at(fitted_model(fit).model, mixture_of(fit))
    values = free_values(fitted_model(fit).model, mixture_of(fit), frames)
    back = mixtures_at(fitted_model(fit).model, values, frames)
    np.testing.assert_allclose(back.covariances, mixture_of(fit).covariances, atol=1e-10)


@pytest.mark.parametrize("spectral", [False, True])
def test_the_weights_of_a_rotations_copies_sum_to_one(spectral):
    rng = np.random.default_rng(0)
    turn = random_rotations(rng, (), 4)
    logarithm = unpack_symmetric(rng.normal(size=9), 4)
    axes = np.linalg.eigh(logarithm)[1] if spectral else np.eye(4)
    flips = [(axes * signs) @ axes.T for signs in product([1, -1], repeat=4) if np.prod(signs) == 1]
    weights = [np.exp(copy_weight(flip @ turn, logarithm, spectral, 1.0)[0]) for flip in flips]
    assert sum(weights) == pytest.approx(1)


@pytest.mark.parametrize("structure", ["VVE", "VEV"])
def test_the_gradient_that_nuts_follows_is_the_derivative(structure):
    fit, rng = bc.fit(blobs(30, 3, 3)[0], 3, structure, method="map").best, np.random.default_rng(0)
    frames = frames_at(fitted_model(fit).model, mixture_of(fit))
    fused = define_compiled_model(
        fitted_model(fit).data,
        fitted_model(fit).model,
        resolve_prior(None, fitted_model(fit).data),
        frames,
    )
    function, start = value_and_gradient(fused, fused.logp()), bc.to_point(fit)
    point, way = (
        {v.name: rng.normal(size=start[v.name].shape) for v in fused.value_vars} for _ in range(2)
    )
    above, below = (
        function({k: point[k] + step * way[k] for k in point})[0] for step in (1e-6, -1e-6)
    )
    slope = function(point)[1:] @ np.hstack([part.ravel() for part in way.values()])
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-6)


def prior_draws(model, count):
    variables = [model[name] for name in ("weights", "means", "covariances")]
    return Parameters(*pm.draw(variables, count, random_seed=0, mode=PYTHON))


def designed_covariances(structure, p, G, count, rng):
    """The prior as the documentation states it, with SciPy's samplers."""
    copies = [{"I": 1, "E": 1, "V": G}[letter] for letter in structure]
    volumes = stats.invgamma(3, scale=1).rvs((count, copies[0], 1), rng)
    logs = 0.8 * rng.normal(size=(count, copies[1], p)) * (structure[1] != "I")
    if structure[1:] in ("EE", "EV", "VV"):
        normals = rng.normal(size=(count, copies[1], p, p))
        logs = np.linalg.eigvalsh(0.8 * np.sqrt(2 / (p + 2)) * (normals + normals.mT) / 2)
    variances = np.broadcast_to(volumes * np.exp(logs - logs.mean(2, keepdims=True)), (count, G, p))
    axes = np.eye(p)
    if structure[2] != "I":
        axes = stats.ortho_group(p).rvs(count * copies[2], rng).reshape(count, -1, p, p)
    return (axes * variances[..., None, :]) @ axes.mT


@pytest.mark.parametrize(("structure", "p", "G"), CASES)
def test_prior_draws_follow_the_stated_law(structure, p, G):
    model = bc.build_model(blobs(9, p)[0], structure, G, prior=TINY_PRIOR, standardize=False)
    weights, means, covariances = prior_draws(model, 700)
    for draw in covariances[:20]:
        assert_structure(structure, draw)
    expected = designed_covariances(structure, p, G, 5000, np.random.default_rng(1))
    for statistic in (
        lambda c: c[:, -1, 0, 0],
        lambda c: np.linalg.eigvalsh(c[:, -1])[:, 0],
        lambda c: (c[:, -1, 0, -1] / c[:, -1, 0, 0]).round(9),
        lambda c: np.trace(np.linalg.solve(c[:, 0], c[:, -1]), axis1=1, axis2=2).round(9),
    ):
        assert stats.ks_2samp(statistic(covariances), statistic(expected)).pvalue > 1e-4
    assert stats.kstest(means.ravel(), "norm").pvalue > 1e-4
    assert G == 1 or stats.kstest(weights[:, 0], stats.beta(4, 4 * (G - 1)).cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("structure", bc.STRUCTURES)
def test_the_mean_likelihood_of_prior_draws_is_the_reference_evidence(structure):
    X, row = load_data("tiny")[0], load_reference("evidence_tiny").query("structure == @structure")
    draws = prior_draws(bc.build_model(X, structure, 2, prior=TINY_PRIOR, standardize=False), 4000)
    target = make_target(X, structure, 2, TINY_PRIOR)
    values = target.log_likelihood(as_points(target.model, draws, target.data.centre))
    estimate = logsumexp(values) - np.log(len(values))
    error = np.exp(values - estimate).std() / np.sqrt(len(values))
    assert abs(estimate - row["log_evidence"].item()) < 4 * np.hypot(
        error, row["standard_error"].item()
    )


def test_the_graph_does_not_grow_with_the_components(iris):
    from pytensor.graph.traversal import ancestors

    sizes = [len(list(ancestors([bc.build_model(iris, "VEV", G).logp()]))) for G in (3, 9)]
    assert sizes[0] == sizes[1]


def test_pymcs_tools_take_the_model(iris, iris_fits):
    with pytensor.config.change_flags(mode=PYTHON), bc.build_model(iris, "VEV", 3) as model:
        prior = pm.sample_prior_predictive(5, random_seed=0)
        assert prior["prior_predictive"]["X"].shape == (1, 5, 150, 4)
        assert prior["prior"]["means"]["feature"].values.tolist() == iris.columns.tolist()
        assert "covariances" in pm.model_to_graphviz(model).source
        assert np.isfinite(value_and_gradient(model, model.logp())(model.initial_point())).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "p", "G"),
    [pytest.param("VEV", 2, 2, marks=pytest.mark.ci), ("EVE", 2, 2), ("EII", 1, 1)],
)
def test_pymcs_samplers_take_the_model(structure, p, G):
    X = blobs(60, p, G)[0]
    fit = bc.fit(X, G, structure, method="map").best
    with bc.build_model(X, structure, G):
        mode = pm.find_MAP(start=bc.to_point(fit), progressbar=False)
        np.testing.assert_allclose(mode["means"], fit.means, atol=0.02)
        start = bc.to_point(fit, transformed=False)
        trace = pm.sample(
            1000, tune=500, chains=2, cores=1, initvals=start, random_seed=0, progressbar=False
        )
        pm.compute_log_likelihood(trace, progressbar=False)
        assert trace["log_likelihood"]["X"].shape == (2, 1000, 60)
        predictive = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)
        drawn = predictive["posterior_predictive"]["X"].values
        np.testing.assert_allclose(drawn.std(axis=(0, 1, 2)), 1, atol=0.15)
    # PyMC 5.28's posterior predictive leaves any model's observed variables listed twice.
    with bc.build_model(X, structure, G):
        particles = pm.sample_smc(200, chains=1, cores=1, random_seed=0, progressbar=False)
        assert np.isfinite(particles["posterior"]["covariances"]).all()
    fits = bc.fit(X, G, structure)
    theirs = bc.evidence(fits, draws={(structure, G): trace}).table.iloc[0]
    ours = bc.evidence(fits).table.iloc[0]
    error = np.hypot(theirs["mcse"], ours["mcse"])
    assert abs(theirs["log_evidence"] - ours["log_evidence"]) < 4 * error < 0.25
