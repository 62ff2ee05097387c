from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bmaclust as bc
from bmaclust.posterior.pymc.formulas import PYTHON_MODE
from bmaclust.posterior.pymc.variables import unconstrain
from bmaclust.result.inference_data import Result, unwrap, wrap
from tests.helpers import TINY_PRIOR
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
    volumes = rng.lognormal(0, 0.7, (points.size, model.copies.volumes))
    means = 0.5 * rng.standard_t(3, points.means.shape)
    return points._replace(means=means, volumes=volumes + 0 * points.volumes)


def hierarchy(G):
    """One hyperparameter for all components, and one for each."""
    spread, scales = pm.LogNormal("spread", 0.5, 0.5), pm.Gamma("scales", 6, 3, shape=G)
    means = pm.Normal.dist(0, spread)
    return {"working_means": means, "volumes": pm.InverseGamma.dist(3, scales)}


def draw_hierarchy(points, model, rng):
    means = rng.lognormal(0.5, 0.5, (points.size, 1, 1)) * rng.normal(size=points.means.shape)
    scales = rng.gamma(6, 1 / 3, points.volumes.shape)
    return points._replace(means=means, volumes=scales / rng.gamma(3, size=scales.shape))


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
    row = bc.evidence(fits, models=[(structure, 2)], build=build).table.iloc[0]
    expected, error = mean_likelihood(X, structure, 2, 1_000_000, edit, separation)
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
@pytest.mark.ci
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
        result = bc.average(fits, weights, draws=2000)
        means = result["predictor"]["means"].values
        assert [means.mean(), means.std()] == pytest.approx([x.sum() / 35, 35**-0.5], abs=0.02)
        assert (weights.prior, result.attrs["prior"]) == (None, "build")
    with pytest.warns(bc.BMAWarning, match="repeated"):
        bc.average(fits, evidence, draws=5000)
    comparison = bc.compare_weights(fits, {"mine": evidence, "default": "bridge"})
    assert comparison.log_evidence["mine"] == pytest.approx(expected, abs=0.02)


def with_potential(X, structure, G):
    with bc.build_model(X, structure, G) as model:
        pm.Potential("pull", -10 * pt.square(model["working_means"]).sum())
    return model


def ordered(G):
    order = pm.distributions.transforms.ordered
    return {"volumes": pm.LogNormal.dist(pm.Normal("centres", shape=G, transform=order))}


REFUSALS = {
    "'weights' that is not exchangeable": builder(
        lambda G: {"weights": pm.Dirichlet.dist([8, 2, 2])}
    ),
    "'log_shape' that is not exchangeable": builder(lambda G: {"log_shape": pm.Laplace.dist(0, 1)}),
    "prior of 'rotation'": builder(lambda G: {"rotation": pm.Normal.dist()}),
    "Potential 'pull'": with_potential,
    "'centres' a transform": builder(ordered),
    "'volumes' be negative": builder(lambda G: {"volumes": pm.Normal.dist()}),
    "not known to be proper": builder(lambda G: {"working_means": pm.Flat.dist()}),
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
        values = [logp(unconstrain({k: first[k].values[0, t] for k in names})) for t in range(20)]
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


def test_a_likelihood_that_the_pymc_model_lacks_is_refused(iris):
    fits = bc.fit(iris, 2, "EII", sample_weight=1 + np.arange(150) % 2)
    for options in ({"build": bc.build_model}, {"sampler": "nuts"}):
        with pytest.raises(ValueError, match="do not take row weights"):
            bc.evidence(fits, models=[("EII", 2)], **options)
