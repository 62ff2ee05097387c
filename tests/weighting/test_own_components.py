"""Components of the caller's own: their evidence, their place in an average, and their files."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import bmaclust as bc
from bmaclust.custom import components as own_components
from bmaclust.posterior.pymc.graphs import PYTHON_MODE
from tests.helpers import TINY_PRIOR, allow, blobs
from tests.weighting.prior_monte_carlo import SMALL, weighted_prior_draws


def student(mean, covariance, nu=4):
    return pm.MvStudentT.dist(nu=nu, mu=mean, scale=covariance)


def skew(mean, covariance, alpha):
    return pm.SkewNormal.dist(mu=mean, sigma=pt.sqrt(pt.diag(covariance)), alpha=alpha)


def t_builder(kind, **options):
    """Student t components whose degrees of freedom are fixed, shared, or each one's own."""

    def build(X, structure, G):
        with pm.Model():
            nu = pm.Gamma("nu", 4, 1) if kind == "shared" else 4
            priors = {"nu": pm.Gamma.dist(4, 1)} if kind == "own" else None

            def component(mean, covariance, nu=nu):
                return student(mean, covariance, nu)

            return bc.build_model(X, structure, G, component=component, priors=priors, **options)

    return build


def mean_t_likelihood(X, structure, G, kind):
    """The log of its mean over a million draws from the prior, and the error of that."""
    (weights, means, scales), _ = weighted_prior_draws(X, structure, G, 10**6)
    nu = np.random.default_rng(0).gamma(4, size=(10**6, G if kind == "own" else 1))
    nu, p, precisions = 4 if kind == "fixed" else nu, X.shape[1], np.linalg.inv(scales)
    constants = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * np.log(nu * np.pi)
    constants, totals = constants + np.log(weights) - np.linalg.slogdet(scales)[1] / 2, 0
    for row in X:
        squares = np.einsum("ngi,ngij,ngj->ng", row - means, precisions, row - means)
        totals += logsumexp(constants - (nu + p) / 2 * np.log1p(squares / nu), axis=1)
    estimate = logsumexp(totals) - np.log(10**6)
    return estimate, stats.sem(np.exp(totals - estimate))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "G", "kind"),
    [
        ("EEE", 1, "fixed"),
        ("VVV", 2, "own"),
        ("VVE", 2, "shared"),
    ],
)
def test_the_evidence_of_t_components_is_the_mean_likelihood_of_prior_draws(structure, G, kind):
    X = SMALL[:, :2] * [1, 3]
    fits = bc.fit(X, G, structure, method="map", prior=TINY_PRIOR, standardize=False)
    build = t_builder(kind, prior=TINY_PRIOR, standardize=False)
    row = bc.evidence(fits, models=[(structure, G)], build=build).table.iloc[0]
    expected, error = mean_t_likelihood(X, structure, G, kind)
    print(f"{row['log_evidence'] - expected:+.3f} ± {row['mcse']:.3f}, {error:.3f}")
    assert row["status"] == "ok"
    assert abs(row["log_evidence"] - expected) < min(4 * np.hypot(row["mcse"], error), 0.1)


def test_the_model_has_the_likelihood_and_the_draws_of_its_components():
    X, alpha = blobs(20, 2, gap=3)[0], np.array([[4.0, -2.0], [0.0, 1.0]])
    priors = {"alpha": pm.Normal.dist(0, 3, shape=2)}
    model = bc.build_model(X, "VII", 2, component=skew, priors=priors, standardize=False)
    means, volumes = np.array([[0.0, 1.0], [3.0, 0.0]]), np.array([1.0, 4.0])
    values = {"weights": np.array([0.3, 0.7]), "working_means": means, "volumes": volumes}
    fixed = pm.do(model, values | {"alpha": alpha})
    laws = stats.skewnorm(alpha, means, np.sqrt(volumes)[:, None])
    expected = np.log(laws.pdf(X[:, None]).prod(axis=2) @ [0.3, 0.7])
    found = pm.compile([], pm.logp(fixed["X"], X), mode=PYTHON_MODE)()
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    drawn = pm.draw(fixed["X"], 200, random_seed=0, mode=PYTHON_MODE).reshape(-1, 2)
    assert drawn.mean(axis=0) == pytest.approx([0.3, 0.7] @ laws.mean(), abs=0.12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"component": 4}, "must be a function"),
        ({"component": skew}, "argument 'alpha', which needs a law"),
        ({"component": skew, "priors": {"alpha": 3}}, "must be a continuous PyMC"),
        ({"component": lambda m, c: pm.Poisson.dist(m)}, "must return a continuous"),
        ({"component": lambda m, c: pm.Normal.dist(m[0])}, r"a row has shape \(2,\)"),
        ({"component": lambda m, c: student(m, c, pm.Gamma.dist(4, 1))}, "not a variable"),
        ({"component": student, "missing": "model"}, "does not take missing cells"),
    ],
)
def test_a_component_that_is_no_law_of_a_row_is_refused(options, words):
    X = blobs(20, 2)[0]
    X[0, 0] = np.nan if "missing" in options else 0
    with pytest.raises((TypeError, ValueError), match=words):
        bc.build_model(X, "VII", 2, **options)


def test_a_component_that_tells_the_labels_apart_is_refused(iris_fits):
    def build(X, structure, G):
        with pm.Model():
            scales = pm.Gamma("scales", 6, 3, shape=G)
            priors = {"volumes": pm.InverseGamma.dist(3, scales)}
            options = {"priors": priors, "component": lambda m, c: pm.Normal.dist(m, scales[0])}
            return bc.build_model(X, structure, G, **options)

    with pytest.raises(ValueError, match=r"'scales'.*changes when they are renumbered"):
        bc.evidence(iris_fits, models=[("VII", 2)], build=build)


@pytest.mark.slow
def test_a_component_whose_density_lacks_a_constant_is_refused():
    def component(mean, covariance):
        return pm.CustomDist.dist(
            mean,
            pt.sqrt(pt.diag(covariance)),
            logp=lambda x, m, s: pm.logp(pm.Normal.dist(m, s), x) + 0.02,
            random=lambda m, s, rng=None, size=None: rng.normal(m, s, size),
        )

    def build(X, structure, G):
        return bc.build_model(X, structure, G, component=component)

    with pytest.raises(ValueError, match=r"log of its integral was 0\.0[34]"):
        bc.evidence(bc.fit(blobs(30, 2)[0], 1, "EII"), models=[("EII", 1)], build=build)


@pytest.mark.parametrize(
    ("build", "models", "words"),
    [
        ({"my t": bc.build_model}, [("EII", 2)], "cannot name a build"),
        ({"noise": bc.build_model}, [("EII", 2)], "cannot name a build"),
        ({"t": 3}, [("EII", 2)], "must be a function"),
        ({}, [("EII", 2)], "must be a function"),
        ({"t": bc.build_model}, None, "name them"),
        ({"t": bc.build_model}, [("EII", 2, "u")], "variant of a model"),
        ({"t": bc.build_model, "u": bc.build_model}, [("EII", 2, "t")], "uses the build 'u'"),
    ],
)
def test_builds_and_models_that_do_not_match_are_refused(iris_fits, build, models, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bc.evidence(iris_fits, models=models, build=build)


def test_a_named_build_stands_beside_the_grid(tmp_path):
    """With the default prior it is the grid's own model again, so the two share the weight."""
    fits = bc.fit(blobs(60, 2, gap=8)[0], range(1, 4), "EII")
    evidence = bc.evidence(fits, models=[("EII", 2)], build={"same": bc.build_model})
    bc.save(evidence, tmp_path / "evidence.nc")
    loaded = bc.load(tmp_path / "evidence.nc")
    assert loaded.table.equals(evidence.table)
    table = loaded.table.set_index(["n_components", "build"])
    assert sorted(table.index) == [(1, ""), (2, ""), (2, "same"), (3, "")]
    assert table.at[(2, "same"), "log_evidence"] == pytest.approx(
        table.at[(2, ""), "log_evidence"], abs=0.1
    )
    result = bc.average(fits, loaded, model_prior={("EII", 2, "same"): 3, 3: 0}, draws=200)
    weights = bc.summary(result).models["weight"]
    assert weights[["EII 2 same", "EII 2"]].tolist() == pytest.approx([0.75, 0.25], abs=0.03)
    assert evidence.prior == bc.Prior()


def skewed(X, structure, G):
    priors = {"alpha": pm.Normal.dist(0, 4, shape=X.shape[1])}
    return bc.build_model(X, structure, G, component=skew, priors=priors)


@pytest.fixture(scope="module")
def skewed_table():
    rng = np.random.default_rng(0)
    X = stats.skewnorm([8, -8], scale=[2, 5]).rvs((240, 2), random_state=rng)
    X[120:] = X[120:] * [1, -1] + [5, 0]
    fits = bc.fit(X, range(1, 6), ["EEI", "VVI"])
    options = {"models": [("EEI", 2)], "build": {"skew": skewed}, "target_mcse": 0.1}
    return X, fits, bc.evidence(fits, **options)


@pytest.mark.slow
@pytest.mark.ci_pymc
def test_skewed_clusters_have_their_own_memberships_and_true_moments(skewed_table):
    X, fits, evidence = skewed_table
    assert evidence.table.iloc[0][["build", "status"]].tolist() == ["skew", "ok"]
    for draws in (0, 400):
        result = bc.average(fits, evidence, occam=1, draws=draws)
        profiles = bc.summary(result).profiles
        halves = np.array(np.split(X, 2))[np.argsort(result["clustering"]["label"].values[[0, -1]])]
        assert profiles["mean"].values == pytest.approx(halves.mean(axis=1).ravel(), abs=0.1)
        assert profiles["sd"].values == pytest.approx(halves.std(axis=1).ravel(), rel=0.05)
        own = {name: array.values for name, array in result["predictor"].items()}
        deviations = np.sqrt(own["own_covariance"].diagonal(0, 2, 3))
        laws = stats.skewnorm(own["own_further"], own["own_mean"], deviations)
        working = (X - own["center"]) / own["spread"]
        terms = np.log(own["weights"]) + laws.logpdf(working[:, None, None]).sum(axis=3)
        expected = np.einsum("m,nmg,mgh->nh", own["share"], softmax(terms, 2), own["alignment"])
        np.testing.assert_allclose(result["clustering"]["membership"], expected, atol=1e-6)
        np.testing.assert_allclose(bc.predict(result, X), expected, atol=1e-6)
    options = {"log_likelihood": True, "posterior_predictive": True}
    result = bc.average(fits, evidence, occam=1, draws=400, **options)
    densities = logsumexp(terms, axis=2).T - np.log(own["spread"]).sum()
    np.testing.assert_allclose(result["log_likelihood"]["X"][0], densities, atol=1e-6)
    assert az.loo(result, pointwise=True).pareto_k.shape == (240,)
    replicated = result["posterior_predictive"]["X"].values.reshape(-1, 2)
    assert replicated.std(axis=0) == pytest.approx(X.std(axis=0), rel=0.05)


@pytest.mark.slow
@pytest.mark.ci_pymc
@allow("screened out of this evidence")
def test_a_file_holds_no_code_and_says_how_to_supply_it(skewed_table, tmp_path, monkeypatch):
    X, fits, evidence = skewed_table
    result = bc.average(fits, evidence, occam=None)
    bc.save(result, path := tmp_path / "result.nc")
    bc.save(evidence, tmp_path / "evidence.nc")
    expected, summary = bc.predict(result, X), str(bc.summary(result))
    monkeypatch.setattr(own_components, "CODE", {})
    assert str(bc.summary(bc.load(path))) == summary
    with pytest.raises(ValueError, match=r"bc.load\(path, build=\{'skew': build\}\)"):
        bc.predict(bc.load(path), X)
    for build in ({"skew": t_builder("fixed")}, {"other": skewed}, bc.build_model):
        with pytest.raises(ValueError, match="Pass the build that"):
            bc.load(path, build=build)
    assert bc.predict(bc.load(path, build={"skew": skewed}), X).equals(expected)
    monkeypatch.setattr(own_components, "CODE", {})
    again = bc.average(fits, bc.load(tmp_path / "evidence.nc", build=skewed), occam=None)
    assert bc.predict(again, X).equals(expected)


@pytest.mark.slow
@pytest.mark.ci_pymc
def test_what_own_components_do_not_give_is_refused_by_name(skewed_table):
    X, fits, evidence = skewed_table
    result = bc.average(fits, evidence)
    for words, call in {
        "missing cells": lambda: bc.predict(result, [[1.0, np.nan]]),
        "tail probabilities": lambda: bc.predict(result, X, typicality=True),
        "cannot be averaged": lambda: bc.average(fits, evidence, method="parameters"),
    }.items():
        with pytest.raises(ValueError, match=f"EEI 2 skew has components of your own.*{words}"):
            call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
@pytest.mark.parametrize("kind", ["t", "skew"])
def test_one_population_of_the_callers_law_is_one_cluster(kind):
    """At some draws of the prior, the skew-normal density underflows unless it is compiled."""
    rng, priors = np.random.default_rng(0), {"alpha": pm.Normal.dist(0, 4, shape=2)}
    if kind == "t":
        X, build = stats.multivariate_t(shape=np.eye(3), df=5).rvs(300, rng), t_builder("shared")
    else:
        X = stats.skewnorm(6).rvs((300, 2), rng)
        build = partial(bc.build_model, component=skew, priors=priors)
    fits = bc.fit(X, range(1, 5), ["EEI", "VVI", "VII"])
    evidence = bc.evidence(fits, build={kind: build}, models=[("EEI", 1)])
    assert bc.average(fits)["clustering"].sizes["cluster"] > 1
    assert bc.average(fits, evidence)["clustering"].sizes["cluster"] == 1
