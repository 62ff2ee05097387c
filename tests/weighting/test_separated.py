from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

import bmaclust as bc
from bmaclust.posterior.pymc.graphs import PYTHON_MODE
from bmaclust.weighting import runner
from bmaclust.weighting.estimates import Estimate, Separations
from bmaclust.weighting.separated import separate
from tests.helpers import SHORT_CHAINS, TINY_PRIOR, TOP_OF_RANGE, allow, blobs
from tests.shared import load_data
from tests.weighting.prior_monte_carlo import (
    SMALL,
    least_distances,
    mean_likelihood,
    weighted_prior_draws,
)

SEPARATED = replace(TINY_PRIOR, separation=3)

pytestmark = allow(TOP_OF_RANGE)


def small_fits(X, structure, G=2):
    return bc.fit(X, G, structure, method="map", prior=TINY_PRIOR, standardize=False)


def assert_evidence(X, structure, G, count, **options):
    expected, error = mean_likelihood(X, structure, G, count, separation=3)
    row = bc.evidence(small_fits(X, structure, G), prior=SEPARATED, **options).table.iloc[0]
    print(f"{row['log_evidence'] - expected:+.3f} ± {row['mcse']:.3f}, {error:.3f}")
    assert row["status"] == "ok"
    assert abs(row["log_evidence"] - expected) < min(4 * np.hypot(row["mcse"], error), 0.1)


@pytest.mark.parametrize(("structure", "count"), [("VVI", 1_000_000), ("VEV", 150_000)])
def test_the_evidence_is_the_mean_likelihood_of_separated_prior_draws(structure, count):
    assert_evidence(SMALL, structure, 2, count, target_mcse=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["VII", "VVI", "VEE", "VVE", "VEV", "VVV"])
def test_the_evidence_of_the_reference_table(structure):
    assert_evidence(np.asarray(load_data("tiny")[0]), structure, 2, 8_000_000, target_mcse=0.02)


@allow(SHORT_CHAINS)
def test_the_bridge_on_separated_draws_gives_the_same_evidence():
    fit = small_fits(SMALL, "VVI").best
    draws = bc.sample(fit, "gibbs", draws=2000, prior=SEPARATED)
    assert_evidence(SMALL, "VVI", 2, 150_000, draws={("VVI", 2): draws})
    with pytest.raises(ValueError, match="another structure or prior"):
        bc.evidence(small_fits(SMALL, "VVI"), draws={("VVI", 2): draws})


@allow("target_mcse= is not used")
def test_every_method_takes_the_same_factor():
    fits = bc.fit(blobs(60, 2, gap=1.5)[0], 2, "EEE")
    shifts = [
        np.diff(
            [
                bc.evidence(fits, method, prior=bc.Prior(separation=d), target_mcse=1).table[
                    "log_evidence"
                ][0]
                for d in (0, 4)
            ]
        )
        for method in ("laplace", "bridge")
    ]
    assert abs(shifts[0]) > 0.1
    assert shifts[0] == pytest.approx(shifts[1])
    with pytest.raises(ValueError, match="no separation"):
        bc.average(fits, "stacking", prior=bc.Prior(separation=2))


def test_the_error_covers_both_probabilities():
    rng, plain, scores = np.random.default_rng(0), Estimate(0.0, 0.0, 0.0), []
    for _ in range(300):
        posterior = rng.random((4, 100)).repeat(4, axis=1)  # Four draws count as one.
        drawn = Separations(posterior, np.ones(posterior.shape), rng.random(400) ** 2)
        estimate = separate(plain, drawn, 0.5)
        scores.append((estimate.value - np.log(0.5 / (1 - 0.5**0.5))) / estimate.mcse)
    assert 0.8 < np.std(scores) < 1.1


@allow(SHORT_CHAINS)
def test_draws_follow_the_separated_posterior():
    fits = small_fits(SMALL, "VVI")
    mixtures, values = weighted_prior_draws(SMALL, "VVI", 2, 150_000, separation=3)
    expected = softmax(values) @ np.log(least_distances(mixtures.means, mixtures.covariances))
    posterior = bc.sample(fits.best, "gibbs", prior=SEPARATED)["posterior"]
    predictor = bc.average(fits, prior=SEPARATED, draws=1000)["predictor"]
    for group in (posterior, predictor):
        means, covariances = group["means"].values, group["covariances"].values
        distances = least_distances(means.reshape(-1, 2, 3), covariances.reshape(-1, 2, 3, 3))
        assert 3 <= distances.min() < 3.02
        assert np.log(distances).mean() == pytest.approx(expected, abs=0.04)


def test_a_separation_that_the_data_rule_out_is_never_a_number():
    fits, prior = bc.fit(blobs(200, 2)[0], 2, "EEE"), bc.Prior(separation=40)
    with pytest.warns(bc.BMAWarning, match="Too few draws have components 40 apart"):
        table = bc.evidence(fits, prior=prior).table
    assert table["status"].item() == "unreliable"
    assert np.isnan(table["log_evidence"].item())
    with pytest.raises(ValueError, match="smaller separation"):
        bc.sample(fits.best, "gibbs", chains=1, prior=prior)


def test_one_set_of_draws_serves_every_separation(monkeypatch):
    fits = bc.fit(blobs(80, 2)[0], [2, 3], "VVV")
    priors, jobs = {d: bc.Prior(separation=d) for d in (0, 1, 2)}, []
    run = runner._run_job
    monkeypatch.setattr(runner, "_run_job", lambda *given: jobs.append(given[1][1]) or run(*given))
    spare = bc.compare_priors(fits, priors).by_components.loc[3]
    assert len({(job.model, job.level) for job in jobs}) == len(jobs)
    assert spare["0"] > spare["1"] > spare["2"]


def test_the_pymc_model_is_cut_off_and_normalised():
    fit = small_fits(SMALL, "VVI").best
    models = [
        bc.build_model(SMALL, "VVI", 2, prior=p, standardize=False) for p in (TINY_PRIOR, SEPARATED)
    ]
    plain, separated = (model.compile_logp(mode=PYTHON_MODE) for model in models)
    share = len(weighted_prior_draws(SMALL, "VVI", 2, 50_000, separation=3)[1]) / 50_000
    point, distance = bc.to_point(fit), least_distances(fit.means[None], fit.covariances[None])
    near, far = (point | {"working_means": fit.means * d / distance} for d in (2.99, 3.01))
    assert separated(near) == -np.inf
    assert separated(far) - plain(far) == pytest.approx(-np.log(share), abs=0.03)
