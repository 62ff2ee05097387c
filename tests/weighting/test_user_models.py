import time
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import integrate, stats

import bmaclust as bc
from bmaclust.custom.built_models import estimate_built
from bmaclust.custom.checked_model import CheckedModel
from bmaclust.custom.normalisation import prior_constant
from bmaclust.custom.user_model import UserModel
from bmaclust.custom.user_prior import tail_shape
from bmaclust.families.gaussian.structures import copies_of
from bmaclust.model.prior import resolve_prior
from bmaclust.posterior.pymc.graphs import PYTHON_MODE
from bmaclust.posterior.pymc.variables import unconstrain
from bmaclust.result.fits import fitted_grid, fitted_model
from bmaclust.result.inference_data import Result, unwrap, wrap
from bmaclust.weighting.methods import SamplingOptions
from tests.helpers import ONE_POPULATION, TINY_PRIOR, allow
from tests.shared import load_data
from tests.weighting.prior_monte_carlo import mean_likelihood


def builder(laws, **options):
    def build(X, structure, G):
        with pm.Model():
            return bc.build_model(X, structure, G, priors=laws(G), **options)

    return build


def heavy_tails(G):
    return {
        "working_means": pm.StudentT.dist(nu=3, sigma=0.5),
        "volumes": pm.LogNormal.dist(0, 0.7),
    }


def draw_heavy_tails(points, model, rng):
    volumes = rng.lognormal(0, 0.7, (points.size, copies_of(model).volumes))
    means = 0.5 * rng.standard_t(3, points.means.shape)
    return replace(points, means=means, volumes=volumes + 0 * points.volumes)


def hierarchy(G):
    """One hyperparameter for all components, and one for each."""
    spread, scales = pm.LogNormal("spread", 0.5, 0.5), pm.Gamma("scales", 6, 3, shape=G)
    means = pm.Normal.dist(0, spread)
    return {"working_means": means, "volumes": pm.InverseGamma.dist(3, scales)}


def draw_hierarchy(points, model, rng):
    means = rng.lognormal(0.5, 0.5, (points.size, 1, 1)) * rng.normal(size=points.means.shape)
    scales = rng.gamma(6, 1 / 3, points.volumes.shape)
    return replace(points, means=means, volumes=scales / rng.gamma(3, size=scales.shape))


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["VVI", "VEE", "VVE", "VEV"])
@pytest.mark.parametrize(
    ("laws", "edit", "separation"),
    [
        (heavy_tails, draw_heavy_tails, 0),
        (hierarchy, draw_hierarchy, 0),
        (hierarchy, draw_hierarchy, 2),
    ],
)
def test_the_evidence_is_the_mean_likelihood_of_prior_draws(structure, laws, edit, separation):
    X = np.asarray(load_data("tiny")[0])
    fits = bc.fit(X, 2, structure, method="map", prior=TINY_PRIOR, standardize=False)
    build = builder(laws, prior=replace(TINY_PRIOR, separation=separation), standardize=False)
    # A separation keeps few draws, so both sides need more of them to come within the limit.
    effort = 4 if separation else 1
    row = bc.evidence(fits, models=[(structure, 2)], build=build, effort=effort).table.iloc[0]
    expected, error = mean_likelihood(X, structure, 2, effort * 1_000_000, edit, separation)
    print(f"{row['log_evidence'] - expected:+.3f} ± {row['mcse']:.3f}, {error:.3f}")
    assert row["status"] == "ok"
    assert abs(row["log_evidence"] - expected) < min(4 * np.hypot(row["mcse"], error), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("key", [("EEE", 1), ("EEE", 2), ("VVE", 2), ("VEV", 3)])
def test_the_default_prior_gives_the_compiled_bridges_evidence(iris_fits, key):
    ours, theirs = (
        bc.evidence(iris_fits, models=[key], build=build).table.iloc[0]
        for build in (None, bc.build_model)
    )
    error = np.hypot(ours["mcse"], theirs["mcse"])
    print(f"{theirs['log_evidence']:.3f} against {ours['log_evidence']:.3f} ± {error:.3f}")
    assert theirs["status"] == "ok"
    assert abs(ours["log_evidence"] - theirs["log_evidence"]) < 4 * error < 0.3


@pytest.mark.slow
def test_nuts_and_reweighting_agree(iris_fits, monkeypatch):
    def estimate():
        return bc.evidence(iris_fits, models=[("VEV", 3)], build=builder(hierarchy)).table.iloc[0]

    with monkeypatch.context() as patch:
        patch.delattr(UserModel, "sample")
        reweighted = estimate()
    monkeypatch.setattr("bmaclust.custom.user_prior.LEAST_EFFECTIVE_SHARE", 2)
    by_nuts = estimate()
    error = np.hypot(reweighted["mcse"], by_nuts["mcse"])
    assert 0 < abs(reweighted["log_evidence"] - by_nuts["log_evidence"]) < 4 * error < 0.3


@pytest.mark.slow
@pytest.mark.ci_pymc
def test_the_average_draws_from_the_users_model(tmp_path):
    """With a nearly fixed variance, a normal mean has its posterior and evidence in closed form."""
    x = np.random.default_rng(0).normal(1, 1, 10)
    laws = {"working_means": pm.Normal.dist(0, 0.2), "volumes": pm.LogNormal.dist(0, 1e-3)}
    fits = bc.fit(x, 1, standardize=False)
    evidence = bc.evidence(
        fits, models=[("EII", 1)], build=builder(lambda G: laws, standardize=False)
    )
    expected = stats.multivariate_normal(np.zeros(10), np.eye(10) + 0.04).logpdf(x)
    assert evidence.table["log_evidence"].item() == pytest.approx(expected, abs=0.02)
    bc.save(evidence, tmp_path / "evidence.nc")
    for weights in (evidence, bc.load(tmp_path / "evidence.nc")):
        result = bc.average(fits, weights, draws=1000)  # As many as its evidence holds.
        means = result["predictor"]["means"].values
        assert [means.mean(), means.std()] == pytest.approx([x.sum() / 35, 35**-0.5], abs=0.02)
        assert (weights.prior, result.attrs["prior"]) == (None, "build")
    with pytest.warns(bc.BMAWarning, match="repeated"):
        bc.average(fits, evidence, draws=5000)
    comparison = bc.compare_weights(fits, {"mine": evidence, "default": "bridge"})
    assert comparison.log_evidence["mine"] == pytest.approx(expected, abs=0.02)


class SampledByNutsError(Exception):
    pass


@pytest.fixture
def no_nuts(monkeypatch):
    def sample(*arguments):
        raise SampledByNutsError

    monkeypatch.setattr(UserModel, "sample", sample)


def test_reweighted_draws_give_the_evidence_of_a_hierarchical_prior(no_nuts):
    """Given the variance and the spread of its mean, a normal sample has a closed-form density."""
    x = np.random.default_rng(0).normal(1, 1, 20)

    def laws(G):
        means = pm.Normal.dist(0, pm.LogNormal("spread", 0, 0.5))
        return {"working_means": means, "volumes": pm.LogNormal.dist(0, 0.7)}

    fits = bc.fit(x, 1, standardize=False)
    evidence = bc.evidence(fits, models=[("EII", 1)], build=builder(laws, standardize=False))
    grid = np.linspace(-5, 5, 401)
    variance, spread = np.exp(grid)[:, None], np.exp(grid)
    logs = stats.norm(0, 0.7).logpdf(grid)[:, None] + stats.norm(0, 0.5).logpdf(grid)
    logs += stats.norm.logpdf(x.mean(), 0, np.sqrt(spread**2 + variance / 20)) - np.log(20) / 2
    logs -= 9.5 * np.log(2 * np.pi * variance) + 10 * x.var() / variance
    expected = np.log(integrate.trapezoid(integrate.trapezoid(np.exp(logs), grid), grid))
    row = evidence.table.iloc[0]
    assert row["status"] == "ok"
    assert abs(row["log_evidence"] - expected) < 4 * row["mcse"] < 0.06


def test_components_without_a_further_parameter_pass_the_checks(no_nuts):
    def build(X, structure, G):
        return bc.build_model(X, structure, G, component=lambda m, c: pm.Laplace.dist(m, c[0, 0]))

    fits = bc.fit(np.random.default_rng(0).normal(size=(20, 2)), 1, "EII")
    with pytest.raises(SampledByNutsError):
        bc.evidence(fits, models=[("EII", 1)], build=build)


@allow(ONE_POPULATION)
def test_a_posterior_that_gibbs_draws_do_not_cover_goes_to_nuts(no_nuts):
    """A sparse prior empties a spare component, and the default prior does not."""
    fits = bc.fit(np.random.default_rng(0).normal(size=(100, 2)), 2, "EII")
    build = builder(lambda G: {"weights": pm.Dirichlet.dist(np.full(G, 0.1))})
    with pytest.raises(SampledByNutsError):
        bc.evidence(fits, models=[("EII", 2)], build=build)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_shape_of_pareto_weights(shape):
    weights = stats.pareto(1 / shape).rvs(40_000, random_state=0)
    assert tail_shape(weights) == pytest.approx(shape, rel=0.15)


@allow("was missed")
def test_a_deadline_leaves_one_attempt_on_the_first_model(iris_fits, no_nuts):
    grid = fitted_grid(iris_fits)
    models = [grid.find(("EII", G)) for G in (2, 3)]
    sampling = SamplingOptions(bc.Prior(), 0, target_mcse=1e-4, deadline=time.monotonic())
    result = estimate_built(grid, dict.fromkeys(models, bc.build_model), {}, sampling, "drop")
    expected = bc.evidence(iris_fits, models=[("EII", 2)]).table.iloc[0]
    first = result.estimates[models[0]]
    error = np.hypot(first.mcse, expected["mcse"])
    assert abs(first.value - expected["log_evidence"]) < 4 * error < 0.1
    assert "time limit came before its error" in result.statuses[models[0]][1]
    assert result.statuses[models[1]] == ("unreliable", "The time limit came before any estimate.")


@pytest.fixture(scope="module")
def one_cluster():
    return bc.fit(np.random.default_rng(0).normal(size=(30, 3)), 1, "EII")


def with_unused(define):
    def laws(G):
        define()
        return {}

    return builder(laws)


def normal_draws_with(logp, scale):
    def random(scale, rng=None, size=None):
        return rng.normal(0, scale, size)

    return pm.CustomDist("h", scale, logp=logp, random=random)


def lkj():
    return pm.LKJCholeskyCov("h", n=3, eta=2, sd_dist=pm.Exponential.dist(1))


UNUSED = {
    "angle": lambda: pm.VonMises("h", 0, 2.5, default_transform=transforms.Interval(-np.pi, np.pi)),
    "unnormalised": lambda: normal_draws_with(lambda x, scale: -(x**2) / 2, 1.0),
    "lkj": lkj,
}


@pytest.mark.parametrize(
    "name", ["angle", "unnormalised", pytest.param("lkj", marks=pytest.mark.slow)]
)
def test_an_unused_hyperparameter_leaves_the_evidence_as_it_is(one_cluster, name):
    plain, found = (
        bc.evidence(one_cluster, models=[("EII", 1)], build=build).table.iloc[0]
        for build in (None, with_unused(UNUSED[name]))
    )
    error = np.hypot(plain["mcse"], found["mcse"])
    assert found["status"] == "ok"
    assert abs(found["log_evidence"] - plain["log_evidence"]) < 4 * error < 0.25
    if name != "lkj":
        assert ("its integral is 0.92" in found["reason"]) == (name == "unnormalised")


@pytest.mark.parametrize(
    ("define", "words"),
    [
        (lambda: pm.VonMises("h", 0, 2.5), "a transform that maps many points to one"),
        (
            lambda: pm.Gamma("h", 2, 1, shape=3, default_transform=transforms.simplex),
            "a transform that does not return the draws",
        ),
        (
            lambda: pm.Normal("h", 2, 1, default_transform=transforms.log),
            "a transform that does not return the draws",
        ),
        (
            lambda: normal_draws_with(lambda x, s: -((x / s) ** 2) / 2, pm.LogNormal("s", 0, 0.3)),
            "a density that does not integrate to one, and no single constant",
        ),
        (
            lambda: normal_draws_with(lambda x, s: pm.logp(pm.Normal.dist(0, 1.5), x), 1.0),
            "a density that could not be matched",
        ),
        (
            lambda: pm.Censored("h", pm.Normal.dist(), lower=0),
            "a density that could not be matched",
        ),
    ],
)
def test_a_hyperprior_that_no_constant_corrects_is_refused_by_name(one_cluster, define, words):
    with pytest.raises(ValueError, match=f"gives 'h' {words}"):
        bc.evidence(one_cluster, models=[("EII", 1)], build=with_unused(define))


def constant_of(fit, build):
    data, model = fitted_model(fit).data, fitted_model(fit).model
    built = build(data.table.values, model.structure, model.n_components)
    user = CheckedModel(built, data, model, resolve_prior(None, data), 0)
    return prior_constant(user, np.random.default_rng(0))


def test_the_constant_of_pymcs_lkj_density(one_cluster):
    """PyMC 5 multiplies by the integral of det R over 3 × 3 correlations, 3π²/16, for dividing."""
    expected = 2 * np.log(3 * np.pi**2 / 16) if pm.__version__.startswith("5.") else 0.0
    value, variance = constant_of(one_cluster.best, with_unused(lkj))
    assert value == pytest.approx(expected, abs=0.07)
    assert variance < 0.025**2


def vague(G):
    """Laws whose draws round to the edge of their support, or have no moments."""
    pm.Beta("share", 0.01, 0.01)
    centre, precision = pm.Cauchy("centre", 0, 1, shape=4), pm.Gamma("precision", 0.001, 0.001)
    return {
        "weights": pm.Dirichlet.dist(pt.ones(G) * pm.Gamma("concentration", 1, 20)),
        "working_means": pm.Normal.dist(centre, tau=precision),
        "volumes": pm.Gamma.dist(pm.InverseGamma("shape", 0.01, 0.01), pm.HalfCauchy("rate", 5)),
    }


def bounded(G):
    pm.Triangular("peak", 1000, 1001, 1000.3)
    pm.Truncated("cut", pm.Gamma.dist(2, 1), upper=3)
    return {
        "working_means": pm.TruncatedNormal.dist(0, pm.Uniform("spread", 0, 9), lower=-3, upper=3),
        "volumes": pm.Uniform.dist(0, pm.Pareto("most", 1, 3)),
    }


def multivariate(G):
    pm.ZeroSumNormal("effects", shape=4)
    pm.NormalMixture("either", w=[0.5, 0.5], mu=[-9, 9], sigma=[0.1, 1])
    pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=9)
    return {"working_means": pm.MvStudentT.dist(nu=3, mu=np.zeros(4), scale=np.eye(4) + 1)}


def simplex(G):
    """It has an entry for each component, but only G − 1 coordinates."""
    shares = pm.Dirichlet("shares", np.full(G, 3.0))
    return {"volumes": pm.LogNormal.dist(pt.log(shares), 0.5)}


@pytest.mark.parametrize(
    "laws",
    [vague, *(pytest.param(k, marks=pytest.mark.slow) for k in (bounded, multivariate, simplex))],
)
def test_ordinary_hyperpriors_are_neither_refused_nor_corrected(iris_fits, laws):
    assert constant_of(iris_fits["VII", 3], builder(laws)) == (0, 0)


@pytest.mark.slow
def test_a_hyperparameter_on_the_simplex_integrates_out(iris_fits, no_nuts):
    """Its entries follow the components' weights, and nothing else depends on it."""

    def build(X, structure, G):
        with bc.build_model(X, structure, G) as model:
            pm.Dirichlet("shares", 2 + 20 * model["weights"])
        return model

    plain, found = (
        bc.evidence(iris_fits, models=[("VII", 3)], build=own).table.iloc[0]
        for own in (None, build)
    )
    error = np.hypot(plain["mcse"], found["mcse"])
    assert found["status"] == "ok"
    assert abs(found["log_evidence"] - plain["log_evidence"]) < 4 * error < 0.3


@pytest.mark.slow
def test_a_posterior_that_rounds_to_the_edge_is_refused(one_cluster):
    """Half of this law is below the least float, so the evidence would be halved."""
    build = with_unused(lambda: pm.Gamma("h", 0.001, 0.001))
    with pytest.raises(ValueError, match="gives 'h' a prior so vague"):
        bc.evidence(one_cluster, models=[("EII", 1)], build=build)


def with_potential(X, structure, G):
    with bc.build_model(X, structure, G) as model:
        pm.Potential("pull", -10 * pt.square(model["working_means"]).sum())
    return model


def ordered(G):
    return {
        "volumes": pm.LogNormal.dist(pm.Normal("centres", shape=G, transform=transforms.ordered))
    }


REFUSALS = {
    "'weights' that is not exchangeable": builder(
        lambda G: {"weights": pm.Dirichlet.dist([8, 2, 2])}
    ),
    "'log_shape' that is not exchangeable": builder(lambda G: {"log_shape": pm.Laplace.dist(0, 1)}),
    "prior of 'rotation'": builder(lambda G: {"rotation": pm.Normal.dist()}),
    "Potential 'pull'": with_potential,
    "'centres' a transform": builder(ordered),
    "'volumes' be negative": builder(lambda G: {"volumes": pm.Normal.dist()}),
    "'working_means' cannot be drawn from": builder(lambda G: {"working_means": pm.Flat.dist()}),
    "discrete variable 'k'": builder(
        lambda G: {"volumes": pm.Gamma.dist(1 + pm.Poisson("k", 2), 1)}
    ),
    "hyperprior that is not": builder(
        lambda G: {"volumes": pm.Gamma.dist(pm.HalfNormal.dist(), 1)}
    ),
    "same standardize": builder(lambda G: {}, standardize=False),
    "no free variable 'log_shape'": lambda X, structure, G: bc.build_model(X, "VII", G),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_model_whose_evidence_would_be_wrong_is_refused_by_name(iris_fits, words):
    with pytest.raises(ValueError, match=words):
        bc.evidence(iris_fits, models=[("VVE", 3)], build=REFUSALS[words])


def test_build_takes_no_argument_that_it_would_ignore(iris_fits):
    for options, words in [
        ({"models": None}, "name them"),
        ({"prior": bc.Prior()}, "Give it to bc.build_model"),
        ({"method": "laplace"}, "bridge"),
    ]:
        with pytest.raises(ValueError, match=words):
            bc.evidence(iris_fits, **{"models": [("EII", 2)], "build": bc.build_model, **options})


def only(idata, *groups):
    kept = {name: unwrap(idata).groups[name] for name in groups}
    return wrap(Result(kept, {}))


def test_draws_of_another_prior_are_refused_without_their_signature(iris_fits):
    def bridge(idata):
        return bc.evidence(iris_fits, draws={("EEE", 2): idata}).table["status"].item()

    def bare(prior):
        idata = only(bc.sample(iris_fits["EEE", 2], "gibbs", prior=prior), "posterior")
        return wrap(Result({"posterior": unwrap(idata).groups["posterior"].drop_attrs()}, {}))

    vague = bc.sample(iris_fits["EEE", 2], "gibbs", prior=bc.Prior(mean_sd=10))
    with pytest.raises(ValueError, match=r"another structure or prior.*build="):
        bridge(only(vague, "posterior"))
    with pytest.raises(ValueError, match=r"their means are off.*build="):
        bridge(bare(bc.Prior(mean_sd=0.5)))
    assert bridge(bare(None)) == "ok"


@pytest.mark.parametrize("structure", ["EEE", "VEV"])
def test_draws_that_record_another_density_are_refused(iris, iris_fits, structure):
    groups = unwrap(bc.sample(iris_fits[structure, 2], "gibbs", draws=300)).groups

    def bridge(build):
        """On sound draws, with the record that NUTS would keep of them under this model."""
        with pytensor.config.change_flags(mode=PYTHON_MODE):
            model = build(iris, structure, 2)
            logp, first = model.compile_logp(), groups["posterior"].isel(chain=[0], draw=slice(20))
        names = [variable.name for variable in model.free_RVs]
        spec = fitted_model(iris_fits[structure, 2]).model
        values = [
            logp(unconstrain(spec, {k: first[k].values[0, t] for k in names})) for t in range(20)
        ]
        statistics = first[["chain", "draw"]].assign(lp=(("chain", "draw"), [values]))
        idata = wrap(Result(groups | {"sample_stats": statistics}, {}))
        return bc.evidence(iris_fits, draws={(structure, 2): idata}).table["status"].item()

    assert bridge(bc.build_model) == "ok"
    with pytest.raises(ValueError, match=r"record a log density.*build="):
        bridge(with_potential)


@pytest.mark.slow
def test_pymcs_draws_of_an_edited_model_are_refused(iris):
    fits = bc.fit(iris, 2, "EII")
    with with_potential(iris, "EII", 2):
        start = bc.to_point(fits.best, transformed=False)
        trace = pm.sample(200, tune=200, chains=1, initvals=start, progressbar=False)
    with pytest.raises(ValueError, match=r"record a log density.*build="):
        bc.evidence(fits, draws={("EII", 2): trace})
