import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.em.grid import FitOptions, _search_data
from bmaclust.em.search import _stopping
from bmaclust.em.short_runs import Optima
from bmaclust.families.gaussian.starts import Moments
from bmaclust.families.shared.parameters import DiagonalParameters
from bmaclust.model.canonical import canonicalize
from bmaclust.model.family import family_of
from bmaclust.model.prior import resolve_prior
from bmaclust.model.runs import OBJECTIVE, SPURIOUS, Stopping
from bmaclust.model.spec import ModelSpec
from bmaclust.result.fits import fitted_model
from tests.helpers import (
    ONE_POPULATION,
    allow,
    assert_structure,
    blobs,
    scipy_log_likelihood,
    scipy_terms,
)


def search_data(data, models, options):
    canonical = canonicalize(data, models[0])
    objective = next(
        family_of(models[0]).fitting.objectives(canonical, options.request(models, data))
    )
    return _search_data(canonical, objective, options)


@given(st.integers(1, 18), st.integers(1, 3), st.integers(0, 1000), st.sampled_from(["ml", "map"]))
def test_results_obey_their_structure_and_match_scipy(p, G, seed, method):
    X = blobs(150 + seed % 200, p, G, seed)[0] * np.linspace(1, 3, p) + 10
    for fit in bc.fit(X, G, standardize=False, n_starts=1, method=method, tol=1e-5):
        parameters = fit.weights, fit.means, fit.covariances
        assert_structure(fit.structure, fit.covariances)
        assert fit.log_likelihood == pytest.approx(scipy_log_likelihood(X, *parameters), abs=1e-5)
        memberships = softmax(scipy_terms(X, *parameters), axis=1)
        np.testing.assert_allclose(fit.memberships, memberships, atol=1e-6)
        assert fit.icl == pytest.approx(fit.bic - 2 * np.log(memberships.max(1)).sum(), abs=1e-5)


def test_likelihood_is_on_the_working_scale(iris, iris_fits):
    fit = iris_fits["VEV", 3]
    in_units = scipy_log_likelihood(iris, fit.weights, fit.means, fit.covariances)
    assert fit.log_likelihood == pytest.approx(in_units + 150 * np.log(iris.std()).sum(), abs=1e-7)
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + 38 * np.log(150))


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("structure", bc.STRUCTURES)
def test_the_objective_never_falls(iris, structure, method):
    data = prepare(iris)
    prior = resolve_prior(None, data) if method == "map" else None
    model, options = ModelSpec(structure, 3, data.view), FitOptions(1, tolerance=0.0, prior=prior)
    shared = search_data(data, [model], options)
    start = Moments().of_labels(shared.spaces[0].rows, np.arange(150) // 7 % 3, 3)
    runs, path = shared.short_runs(shared.rows, 3), []
    for iterations in range(1, 60):
        plan = Stopping(
            short_iterations=0,
            long_runs=1,
            most_iterations=iterations,
            tolerance=-np.inf,
            target=-np.inf,
            abandon_below=0.0,
        )
        best = runs.improve({model: Optima()}, [(model, start[None])], plan)[model].best
        if best is None:  # So poor a start may climb into a degenerate fit.
            break
        path.append(best[OBJECTIVE])
    assert len(path) > 20
    assert np.diff(path).min() > -1e-9
    assert path[-1] > path[0] + 10


@pytest.mark.parametrize("method", ["ml", "map"])
def test_models_that_run_together_end_as_they_do_alone(iris, method):
    data = prepare(iris)
    models = [ModelSpec(structure, 3, data.view) for structure in bc.STRUCTURES]
    options = FitOptions(prior=resolve_prior(None, data) if method == "map" else None)
    shared = search_data(data, models, options)
    n, rng = len(shared.spaces[0].rows.values), np.random.default_rng(0)
    labels = rng.integers(3, size=(len(models), 2, n))
    labels[-1] = np.minimum(np.arange(n), 2)  # Components of one row are too small for VVV.
    starts = {
        m: Moments().of_labels(shared.spaces[0].rows, labels[k], 3) for k, m in enumerate(models)
    }
    runs, plan = shared.short_runs(shared.rows, 3), _stopping(shared)
    found = dict.fromkeys(models, Optima(rejection=SPURIOUS))
    together = runs.improve(found, [*starts.items()][1:], plan)
    assert together.pop(models[0]) is found[models[0]]  # It had no start.
    assert (together[models[-1]].best is None) == (method == "ml")
    for model, optima in together.items():
        own = search_data(data, [model], options)
        runs = own.short_runs(own.rows, 3)
        alone = runs.improve({model: Optima()}, [(None, starts[model])], plan)[model]
        np.testing.assert_equal(optima, alone)


@pytest.mark.parametrize(
    ("structure", "kind"), [("VVV", "full"), ("EEE", "tied"), ("VVI", "diag"), ("VII", "spherical")]
)
def test_a_users_start_reaches_scikit_learns_optimum(structure, kind):
    X, labels = blobs(300, 3, 3, gap=2.5)
    fit = bc.fit(X, 3, structure, standardize=False, init=labels, n_starts=1, tol=1e-13).best
    means = [X[labels == g].mean(axis=0) for g in range(3)]
    peer = GaussianMixture(3, covariance_type=kind, means_init=means, reg_covar=0, tol=1e-13)
    peer.set_params(max_iter=5000, random_state=0).fit(X)
    assert fit.bic == pytest.approx(peer.bic(X), abs=1e-5)


def test_with_one_start_the_users_is_the_only_one():
    rng = np.random.default_rng(0)
    corner = rng.integers(2, size=(200, 2))
    X = corner * [9, 7] + rng.normal(size=(200, 2))
    for column in (0, 1):
        for init in (corner[:, column], np.eye(2)[corner[:, column]]):
            fit = bc.fit(X, 2, "EEE", init=init, n_starts=1).best
            assert abs(np.corrcoef(fit.labels, corner[:, column])[0, 1]) > 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "at least 1"),
        ({"n_components": []}, "no number of components"),
        ({"n_components": 2.5}, "no number of components"),
        ({"structures": ["VIV"]}, "'VIV' is not known"),
        ({"method": "em"}, "'ml' and 'map'"),
        ({"tol": -1}, "tol must be"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"executor": 3}, "executor must be"),
        ({"init": [0, 1]}, "init has shape"),
        ({"init": np.arange(150) % 3, "n_components": 2}, "would go unused"),
        ({"init": np.ones((150, 2))}, "sum to 1"),
        ({"method": "map", "prior": bc.Prior(concentration=0.5)}, "no mode"),
        ({"prior": {"mean": 0}}, "must be a bc.Prior"),
        ({"max_parameters": 2}, "None of the 115 requested models.*max_parameters"),
    ],
)
def test_bad_options_are_refused(iris, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.fit(iris, **options)


def test_a_run_that_hits_its_limit_says_so(iris, monkeypatch):
    monkeypatch.setattr("bmaclust.em.search.MOST_ITERATIONS", 2)
    with pytest.warns(bc.BMAWarning, match="did not converge"):
        table = bc.fit(iris, 5, "VVV", n_starts=1, tol=1e-14).table
    assert table["status"].tolist() == ["not converged"]
    assert "upper bound" in table["reason"][0]


def test_supplied_parameters_are_scored_and_checked(iris, iris_fits):
    fit = iris_fits["VEV", 3]
    given = {name: getattr(fit, name) for name in ("structure", "weights", "means", "covariances")}
    assert bc.from_parameters(iris, [given]).best.bic == pytest.approx(fit.bic, abs=1e-8)
    for change, message in [
        ({"structure": "EEE"}, "do not have structure EEE"),
        ({"weights": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"means": fit.means.T}, "has shape"),
        ({"covariances": -fit.covariances}, "positive definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.from_parameters(iris, [given | change])
    collapsed = given | {
        "structure": "VVV",
        "covariances": fit.covariances * [[[1]], [[1]], [[1e-9]]],
    }
    with pytest.warns(bc.BMAWarning, match="collapsed"):
        assert len(bc.from_parameters(iris, [given, collapsed])) == 1
    with pytest.raises(ValueError, match="more than once"):
        bc.from_parameters(iris, [given, given])


def test_simulation_has_the_fitted_moments(iris_fits):
    fit = iris_fits["VVV", 2]
    rows, labels = fit.simulate(200_000)
    np.testing.assert_allclose(np.bincount(labels) / len(labels), fit.weights, atol=0.005)
    np.testing.assert_allclose(rows.groupby(labels).mean(), fit.means, atol=0.01)
    np.testing.assert_allclose(rows[labels == 0].cov(), fit.covariances[0], atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_an_extrapolation_that_empties_a_component_is_undone(seed):
    """With many spare components some step overshoots a mass of zero. Plain EM is the check."""
    X = blobs(1500, 2, 3, seed)[0]
    labels = KMeans(100, n_init=1, random_state=0).fit_predict(X)
    fit = bc.fit(X, 100, "EII", init=labels, n_starts=1, standardize=False).best
    memberships = np.eye(100)[labels]
    for _ in range(20):
        masses = memberships.sum(axis=0)
        means = memberships.T @ X / masses[:, None]
        squares = np.square(X[:, None] - means).sum(axis=2)
        variance = (memberships * squares).sum() / X.size
        terms = np.log(masses / len(X) / (2 * np.pi * variance)) - squares / (2 * variance)
        memberships = softmax(terms, axis=1)
    assert fit.log_likelihood > logsumexp(terms, axis=1).sum()


@pytest.mark.parametrize("structure", bc.STRUCTURES[:6])
@allow(ONE_POPULATION)
def test_compact_states_give_the_fit_of_whole_ones(structure, monkeypatch):
    X, labels = blobs(90, 40, 3, gap=4)
    X *= np.geomspace(0.1, 10, 40)
    options = {"init": labels, "n_starts": 1, "tol": 1e-16, "standardize": False}
    compact = bc.fit(X, 3, structure, **options).best
    monkeypatch.setattr("bmaclust.families.gaussian.em.LEAST_COMPACT_COLUMNS", 41)
    whole = bc.fit(X, 3, structure, **options).best
    assert isinstance(fitted_model(compact).mixture, DiagonalParameters)
    assert not isinstance(fitted_model(whole).mixture, DiagonalParameters)
    parameters = compact.weights, compact.means, compact.covariances
    assert compact.log_likelihood == pytest.approx(scipy_log_likelihood(X, *parameters), abs=1e-7)
    np.testing.assert_allclose(compact.covariances, whole.covariances, rtol=1e-5)
    np.testing.assert_allclose(compact.memberships, whole.memberships, atol=1e-5)


def test_wide_data_goes_through_every_stage_without_storing_whole_matrices():
    X, labels = blobs(30, 40, 2, gap=25)
    fits = bc.fit(X, [1, 2, 3])
    assert all(isinstance(fitted_model(fit).mixture, DiagonalParameters) for fit in fits)
    assert adjusted_rand_score(labels, fits["EII", 2].labels) == 1
    evidence = bc.evidence(fits, models=[("EII", 2), ("VII", 2)])
    result = bc.average(fits, evidence, draws=20)
    assert result["models"]["covariances"].shape[1:] == (2, 40, 40)
    assert adjusted_rand_score(labels, bc.predict(result, X).idxmax(axis=1)) == 1
