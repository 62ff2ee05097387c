from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.conditioning import change_value_transforms
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from scipy import stats
from scipy.special import gammaln, logsumexp

import bmaclust as bc
from bmaclust.families.gaussian.chart import GaussianChart, fold_axes, mean_frames
from bmaclust.families.gaussian.coordinates import random_rotations, unpack_symmetric
from bmaclust.families.gaussian.parameters import as_points
from bmaclust.families.gaussian.prior import draw_prior
from bmaclust.families.gaussian.pymc.kernels import copy_weight, log_posterior
from bmaclust.families.gaussian.pymc.nuts import COPY_SHARPNESS, POINT_ORDER, posterior_constants
from bmaclust.families.gaussian.pymc.variables import (
    count_rotations,
    frames_at,
    free_values,
    mixtures_at,
)
from bmaclust.families.gaussian.structures import copies_of, letters_of
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.prior import resolve_prior
from bmaclust.posterior.pymc.graphs import PYTHON_MODE
from bmaclust.posterior.pymc.operations import EXPAND
from bmaclust.posterior.pymc.variables import unconstrain
from bmaclust.result.fits import fitted_model
from bmaclust.result.inference_data import unwrap
from tests.helpers import (
    CASES,
    FEW_CASES,
    ONE_POPULATION,
    SHORT_CHAINS,
    TINY_PRIOR,
    allow,
    assert_structure,
    blobs,
    designed_covariances,
    make_target,
    mixture_of,
    slow_except,
)
from tests.shared import load_data, load_reference

# Evaluates the formulas' own graphs, with no kernel, and compiles nothing.
PYTHON = pytensor.compile.Mode(linker="py", optimizer=RewriteDatabaseQuery(include=[EXPAND]))


def value_and_gradient(model, density, mode=PYTHON, variables=None):
    variables = variables or model.value_vars
    outputs = [density, *pytensor.grad(density, variables, disconnected_inputs="ignore")]
    function = pm.compile(variables, outputs, mode=mode, on_unused_input="ignore")
    return lambda point: np.hstack([np.ravel(part) for part in function(**point)])


@pytest.mark.parametrize(("structure", "p", "G"), slow_except(FEW_CASES, CASES, in_ci=True))
@allow(ONE_POPULATION)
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

    rng = np.random.default_rng(0)
    moved = {name: value + 0.3 * rng.normal(size=value.shape) for name, value in point.items()}
    np.testing.assert_allclose(
        value_and_gradient(model, model.logp(), PYTHON_MODE)(moved),
        value_and_gradient(model, model.logp())(moved),
        rtol=1e-8,
        atol=1e-8,
    )


def nuts_density(fit, frames, sharpness):
    data, model = fitted_model(fit).data, fitted_model(fit).model
    constants = posterior_constants(data, model, resolve_prior(None, data), frames, sharpness)
    return lambda vector: np.hstack(log_posterior(vector, constants))


@pytest.mark.parametrize(("structure", "p", "G"), slow_except(FEW_CASES, CASES))
@allow(ONE_POPULATION)
def test_the_density_that_sample_runs_is_the_models(structure, p, G):
    X, rng = blobs(30, p, G)[0], np.random.default_rng(0)
    fit, model = bc.fit(X, G, structure, method="map").best, bc.build_model(X, structure, G)
    if "rotation" in model.named_vars:
        model = change_value_transforms(model, {"rotation": None})
    variables = sorted(model.value_vars, key=lambda variable: POINT_ORDER.index(variable.name))
    theirs = value_and_gradient(model, model.logp(), PYTHON_MODE, variables)
    ours, differences = nuts_density(fit, np.eye(p), 0.0), []
    for _ in range(2):
        point = {v.name: rng.normal(size=v.type.shape) for v in variables}
        differences.append(ours(np.hstack([*map(np.ravel, point.values())])) - theirs(point))
    assert differences[0][0] == pytest.approx(differences[1][0], abs=1e-6)
    np.testing.assert_allclose(differences[0][1:], 0, atol=1e-6)


@pytest.mark.slow
def test_the_model_has_second_derivatives():
    X, rng = blobs(30, 3, 2)[0], np.random.default_rng(0)
    model, point = bc.build_model(X, "VEV", 2), bc.to_point(bc.fit(X, 2, "VEV").best)
    way = {v.name: rng.normal(size=point[v.name].shape) for v in model.value_vars}
    slopes = pytensor.grad(model.logp(), model.value_vars)
    along = sum((slope * part).sum() for slope, part in zip(slopes, way.values(), strict=True))
    first = value_and_gradient(model, model.logp(), PYTHON_MODE)
    above, below = (first({k: point[k] + h * way[k] for k in way}) for h in (1e-6, -1e-6))
    second = value_and_gradient(model, along, PYTHON_MODE)(point)
    np.testing.assert_allclose(second, (above - below) / 2e-6, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("structure", "p", "G"), CASES)
def test_every_form_of_the_prior_is_the_pymc_models(structure, p, G):
    """The compiled prior serves MAP, WBIC, Laplace and the bridge. NUTS's is checked above."""
    X = blobs(9, p)[0]
    prior = bc.Prior(concentration=2.5, mean=0.3, mean_sd=1.7, volume_shape=3, shape_sd=0.4)
    built = bc.build_model(X, structure, G, prior=prior, standardize=False)
    log_prior = pm.compile(built.value_vars, built.logp(built.free_RVs), mode=PYTHON)
    target = make_target(X, structure, G, prior)
    model, point = target.model, draw_prior(target.model, target.prior, 1, np.random.default_rng(0))
    chart = GaussianChart(target, mean_frames(letters_of(model), point))
    vector = chart.encode(fold_axes(letters_of(model), point, chart.frames)) + 0.05

    def pymc_point(vector):
        mixture = chart.decode(vector).to_parameters(target.data.centre)
        return unconstrain(model, free_values(model, mixture.take(0)))

    def flat(vector):
        return np.hstack([value.ravel() for value in pymc_point(vector).values()])

    steps = 1e-6 * np.eye(vector.size)
    jacobian = [(flat(vector + step) - flat(vector - step)) / 2e-6 for step in steps]
    expected = log_prior(**pymc_point(vector)) + np.linalg.slogdet(jacobian)[1]
    # The chart counts all copies of the axes, and the model only those that its rotations reach.
    if letters_of(model).has_explicit_orientation:
        rotations = count_rotations(model)
        reached = rotations * (p - 1) * np.log(2) + letters_of(model).has_repulsion * -gammaln(
            p + 1
        )
        expected += reached - copies_of(model).orientations * p * np.log(2)
    assert chart.log_prior(vector, chart.decode(vector))[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("structure", "p", "G"), CASES)
@allow(ONE_POPULATION)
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
    function = nuts_density(fit, frames, COPY_SHARPNESS)
    point, way = rng.normal(size=(2, fit.n_parameters))
    above, below = (function(point + step * way)[0] for step in (1e-6, -1e-6))
    assert function(point)[1:] @ way == pytest.approx((above - below) / 2e-6, rel=1e-6)


def prior_draws(model, count):
    variables = [model[name] for name in ("weights", "means", "covariances")]
    return GaussianParameters(*pm.draw(variables, count, random_seed=0, mode=PYTHON))


@pytest.mark.parametrize(("structure", "p", "G"), slow_except(FEW_CASES, CASES))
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
    [("VEV", 2, 2), ("EVE", 2, 2), ("EII", 1, 1)],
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


def assert_pymc_takes_the_draws(X, fit, idata):
    from pymc.stats import compute_log_prior

    posterior, options = idata["posterior"], {"progressbar": False}
    with pytensor.config.change_flags(mode=PYTHON_MODE):
        model = bc.build_model(X, fit.structure, fit.n_components)
        names = ["means", "covariances"]
        again = pm.compute_deterministics(
            unwrap(idata).groups["posterior"], var_names=names, model=model, **options
        )
        log_prior = compute_log_prior(idata, model=model, extend_inferencedata=False, **options)
        predictive = pm.sample_posterior_predictive(idata, model=model, random_seed=0, **options)
    for name in names:
        np.testing.assert_allclose(again[name], posterior[name], atol=1e-8)
    expected = stats.norm.logpdf((posterior["means"].values - X.mean(0)) / X.std(0, ddof=1))
    np.testing.assert_allclose(log_prior["working_means"], expected, atol=1e-8)
    assert all(np.isfinite(array).all() for array in log_prior.values())
    rows = predictive["posterior_predictive"]["X"].values.reshape(-1, X.shape[1])
    weights, means, covariances = mixture_of(fit)
    deviations = np.sqrt(weights @ (means**2 + covariances.diagonal(0, 1, 2)))
    np.testing.assert_allclose([rows.mean(0), rows.std(0) - deviations], 0, atol=0.2)


@allow(SHORT_CHAINS, "divergent")
@pytest.mark.parametrize("sampler", ["gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("structure", "p", "G"), [*CASES[:14], ("EII", 1, 1)])
def test_pymc_predicts_from_our_draws(structure, p, G, sampler):
    X = 3 * blobs(120, p, G)[0] + 7
    fit = bc.fit(X, G, structure).best
    idata = bc.sample(fit, sampler, draws=20, tune=200, chains=2, n_jobs=1, progressbar=False)
    assert_pymc_takes_the_draws(X, fit, idata)


def test_a_replaced_prior_is_the_models(iris):
    with pm.Model():
        spread = pm.HalfNormal("spread", 2)
        laws = {"working_means": pm.StudentT.dist(nu=5, sigma=spread), "rotation": pm.Flat.dist()}
        model = bc.build_model(iris, "VII", 3, priors=laws | {"volumes": pm.LogNormal.dist(-2, 1)})
    point = bc.to_point(bc.fit(iris, 3, "VII").best) | {"spread_log__": np.log(1.5)}
    names = ("working_means", "volumes")
    terms = model.logp([model[name] for name in names], jacobian=False, sum=False)
    found = pm.compile(model.value_vars, terms, mode=PYTHON, on_unused_input="ignore")(**point)
    np.testing.assert_allclose(found[0], stats.t(5, 0, 1.5).logpdf(point["working_means"]))
    logs = point["volumes_log__"]
    np.testing.assert_allclose(found[1], stats.norm(-2).logpdf(logs) - logs)


@pytest.mark.parametrize(
    ("name", "law", "error", "words"),
    [
        ("means", lambda: pm.Normal.dist(), ValueError, "'working_means'"),
        ("volumes", lambda: stats.lognorm(1), TypeError, "PyMC distribution"),
        ("volumes", lambda: pm.Poisson.dist(3), TypeError, "continuous"),
        ("working_means", lambda: pm.Normal.dist(shape=(2, 4)), ValueError, r"shape \(3, 4\)"),
        ("weights", lambda: pm.Beta.dist(2, 2), ValueError, "sum to one"),
    ],
)
def test_a_prior_that_cannot_replace_another_is_refused(iris, name, law, error, words):
    with pytest.raises(error, match=words):
        bc.build_model(iris, "VII", 3, priors={name: law()})
