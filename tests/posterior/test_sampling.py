import sys
from dataclasses import replace

import arviz as az
import numba
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from scipy.special import logsumexp

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.families.gaussian.kernels.gibbs import draw_turn
from bmaclust.families.gaussian.prior import draw_prior
from bmaclust.families.shared.block import Gaussian
from bmaclust.model.parameters import join_points
from bmaclust.model.target import centre_data
from bmaclust.support.jit import OPTIONS
from tests.helpers import (
    CASES,
    FEW_CASES,
    ONE_POPULATION,
    SHORT_CHAINS,
    TINY_PRIOR,
    allow,
    blobs,
    make_target,
    run_python,
    scipy_terms,
)
from tests.shared import load_data
from tests.weighting.prior_monte_carlo import is_above


def largest_drift(structure, p, G, sampler_prior, count, floor=None, kept_to=None):
    """Geweke's test, in independent replicates.

    Parameters drawn from the prior, with data drawn from them, are a draw from the posterior. A
    correct sampler leaves every function of the pair with the same mean. Returns the largest z.
    The parameters are drawn above `floor`, and the sampler keeps to `kept_to`.
    """
    rng = np.random.default_rng(0)
    template = make_target([[-1.0] * p, [1.0] * p], structure, G, TINY_PRIOR)
    prior = make_target([[-1.0] * p, [1.0] * p], structure, G, sampler_prior).prior
    before, after, gains = draw_prior(template.model, template.prior, count, rng), [], []
    if floor is not None:
        many = draw_prior(template.model, template.prior, 40 * count, rng)
        before = many.take(np.flatnonzero(is_above(many, floor))[:count])
        assert before.size == count
    for t in range(count):
        point = before.take([t])
        mixture = point.to_parameters(np.zeros(p)).take(0)
        data = centre_data(prepare(simulate(mixture, rng), standardize=False))
        target, start = (
            GaussianTarget(data, template.model, prior, kept_to),
            replace(point, means=point.means - data.centre),
        )
        moved, log_likelihood = target.gibbs(start, rng, draws=1, thin=15)
        after.append(replace(moved, means=moved.means + data.centre))
        gains.append(log_likelihood[0] - target.log_likelihood(start)[0])

    if kept_to is not None:
        assert is_above(join_points(after), kept_to).all()

    def features(points):
        weights, means, covariances = points.to_parameters(np.zeros(p))
        ratio = np.trace(np.linalg.solve(covariances[:, 0], covariances[:, -1]), axis1=1, axis2=2)
        firsts = [weights[:, 0], means[:, 0, 0], np.log(points.volumes[:, -1]), np.log(ratio)]
        firsts += [
            np.log(covariances[:, 0, 0, 0]),
            covariances[:, -1, 0, -1] / covariances[:, -1, 0, 0],
        ]
        sums = [np.square(points.log_shapes).sum(axis=(1, 2)), np.log(weights).sum(axis=1)]
        return np.column_stack([*firsts, *np.square(firsts), *sums])

    changes = np.column_stack([gains, features(join_points(after)) - features(before)])
    changes = changes[:, changes.std(axis=0) > 1e-9]
    return np.abs(changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(count)).max()


@pytest.mark.parametrize(
    ("structure", "p", "G", "count"),
    [
        *((*case, 800) for case in CASES if case[1:] == (3, 2) or case in FEW_CASES),
        *(pytest.param(*case, 8000, marks=pytest.mark.slow) for case in CASES),
    ],
)
def test_gibbs_keeps_the_joint_distribution(structure, p, G, count):
    assert largest_drift(structure, p, G, TINY_PRIOR, count) < 4.2


def tight_floor(p, diagonal):
    """It cuts off most of `TINY_PRIOR`."""
    return np.diag(np.linspace(0.1, 0.25, p)) + 0.06 * (not diagonal)


@pytest.mark.parametrize(
    ("structure", "diagonal", "count"),
    [
        *((s, s == "VVI", 800) for s in ("VEI", "VVI", "EVE", "VEV", "VVV")),
        *(
            pytest.param(s, diagonal, 8000, marks=pytest.mark.slow)
            for s in bc.STRUCTURES
            for diagonal in (True, False)
        ),
    ],
)
def test_gibbs_keeps_the_joint_distribution_above_a_floor(structure, diagonal, count):
    floor = tight_floor(3, diagonal)
    assert largest_drift(structure, 3, 2, TINY_PRIOR, count, floor, floor) < 4.2


def test_the_joint_test_detects_a_lower_floor():
    floor = tight_floor(3, diagonal=False)
    assert largest_drift("VEV", 3, 2, TINY_PRIOR, 800, floor, 0.7 * floor) > 4.2


@pytest.mark.parametrize("wrong", [{"shape_sd": 0.95}, {"volume_shape": 3.8}, {"concentration": 1}])
def test_the_joint_test_detects_a_wrong_prior(wrong):
    assert largest_drift("VEV", 3, 2, replace(TINY_PRIOR, **wrong), 800) > 4.2


@numba.njit(**OPTIONS)
def fill_with_turns(turns, concentration, rng):
    for t in range(len(turns)):
        turns[t] = draw_turn(concentration, rng)


@pytest.mark.parametrize("concentration", [0.0, 0.3, 4.0, 40.0, 1e18])
def test_twice_the_angle_of_a_turn_is_von_mises(concentration):
    turns = np.zeros(50_000, dtype=complex)
    fill_with_turns(turns, concentration, np.random.default_rng(0))
    np.testing.assert_allclose(np.abs(turns), 1)
    law = stats.vonmises(max(concentration, 1e-12))
    if concentration > 1e9:
        law = stats.norm(scale=concentration**-0.5)
    assert stats.kstest(2 * np.angle(turns), law.cdf).pvalue > 1e-3


def test_the_samplers_let_go_of_their_generator():
    target, rng = make_target(blobs(30, 2)[0], "VVV", 2), np.random.default_rng(0)
    start, counts = draw_prior(target.model, target.prior, 1, rng), set()
    for _ in range(3):
        target.gibbs(start, rng, draws=1)
        target.tempered(start, 0.5, rng, 1, 1)
        counts.add(sys.getrefcount(rng))
    assert len(counts) == 1


@pytest.fixture(scope="module")
def posterior(iris_fits):
    return bc.sample(iris_fits["VEV", 3], "gibbs", draws=500)


def test_draws_are_in_the_users_units_and_the_fits_order(iris, iris_fits, posterior):
    draws, fit = posterior["posterior"], iris_fits["VEV", 3]
    centre, spread = draws["means"].mean(("chain", "draw")), draws["means"].std(("chain", "draw"))
    assert (abs(centre - fit.means) < spread).all()
    assert spread.max() < 0.2
    one = [draws[name].values[2, 7] for name in ("weights", "means", "covariances")]
    expected = logsumexp(scipy_terms(iris, *one), axis=1)
    np.testing.assert_allclose(posterior["log_likelihood"]["X"][2, 7], expected, atol=1e-8)
    assert posterior["sample_stats"]["total_log_likelihood"][2, 7] == pytest.approx(expected.sum())


def test_fits_on_different_working_scales_compare():
    X = 20 * blobs(120, 2)[0]
    fits = {"one": bc.fit(X, 1, "EEE"), "two": bc.fit(X, 2, "VVV", standardize=False)}
    draws = {name: bc.sample(grid.best, "gibbs", draws=500) for name, grid in fits.items()}
    assert az.compare(draws).index[0] == "two"


def test_threads_do_not_change_the_draws(iris_fits, posterior):
    again = bc.sample(iris_fits["VEV", 3], "gibbs", draws=500, n_jobs=1)
    np.testing.assert_array_equal(again["posterior"]["means"], posterior["posterior"]["means"])


def test_arviz_takes_the_results_unchanged(iris_fits, posterior):
    assert len(az.summary(posterior)) == (3 + 12 + 48) + (12 + 3 + 9 + 12)
    other = bc.sample(iris_fits["EII", 3], "gibbs", draws=500)
    assert az.compare({"EII": other, "VEV": posterior}).index[0] == "VEV"
    assert az.loo(posterior, pointwise=True).pareto_k.shape == (150,)
    az.plot_trace(posterior, var_names=["weights"])
    averaged = bc.average(iris_fits, draws=200)
    assert az.summary(averaged, var_names=["proportion"])["mean"].astype(
        float
    ).sum() == pytest.approx(1, abs=0.01)
    az.plot_forest(averaged, var_names=["cluster_mean"])
    pyplot.close("all")


@allow("R-hat")
def test_short_chains_are_warned_of(iris_fits):
    with pytest.warns(bc.BMAWarning, match="effective sample size"):
        bc.sample(iris_fits["VVV", 3], "gibbs", draws=20)


def assert_samplers_agree(fit):
    nuts, gibbs = bc.sample(fit, progressbar=False), bc.sample(fit, "gibbs", draws=2000)
    assert nuts.attrs["divergences"] <= 4  # One in a thousand.
    assert nuts["posterior"]["means"].dims == gibbs["posterior"]["means"].dims
    for name in ("weights", "means", "covariances"):
        means = [each["posterior"][name].mean(("chain", "draw")).values for each in (nuts, gibbs)]
        errors = [az.mcse(each, var_names=[name])[name].fillna(0).values for each in (nuts, gibbs)]
        assert (np.abs(means[0] - means[1]) <= 4.5 * np.hypot(*errors) + 1e-12).all()
    return nuts


def test_nuts_agrees_with_gibbs(iris_fits):
    assert_samplers_agree(iris_fits["VEV", 2])


@pytest.mark.slow
def test_nuts_without_nutpie(iris_fits, monkeypatch):
    monkeypatch.setattr("bmaclust.posterior.pymc.nuts.find_spec", lambda name: None)
    assert_samplers_agree(iris_fits["VEV", 2])


@pytest.mark.slow
def test_nuts_without_nutpie_needs_no_main_guard(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import multiprocessing, sys\n"
        "print('started', flush=True)\n"
        "sys.modules['nutpie'] = None\n"
        "multiprocessing.set_start_method('spawn', force=True)\n"
        "import numpy as np, bmaclust as bc\n"
        "fit = bc.fit(np.random.default_rng(0).normal(size=(40, 1)), 1).best\n"
        "idata = bc.sample(fit, draws=50, tune=50, chains=2, n_jobs=2, progressbar=False)\n"
        "print(idata['posterior']['means'].shape)\n"
    )
    output = run_python(f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')")
    assert output.stdout.splitlines() == ["started", "(2, 50, 1, 1)"]


@pytest.mark.slow
@pytest.mark.parametrize(("structure", "p", "G"), [("EII", 1, 1), ("VII", 1, 2), ("EEE", 2, 1)])
@allow(ONE_POPULATION, SHORT_CHAINS)
def test_nuts_agrees_with_gibbs_in_the_corners(structure, p, G):
    assert_samplers_agree(bc.fit(blobs(80, p, G)[0], G, structure).best)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "G"), [("faithful", 2), ("iris", 3)])
@pytest.mark.parametrize("structure", bc.STRUCTURES)
def test_nuts_agrees_with_gibbs_on_real_data(structure, name, G):
    fits = bc.fit(load_data(name)[0], G)
    nuts = assert_samplers_agree(fits[structure, G])
    assert nuts.attrs["r_hat"] < 1.02


def simulate(mixture, rng):
    labels = rng.choice(len(mixture.weights), size=6, p=mixture.weights / mixture.weights.sum())
    empty = np.full((6, mixture.means.shape[1]), np.nan)
    return Gaussian(mixture.means, mixture.covariances).draw(empty, labels, rng)
