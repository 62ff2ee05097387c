from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import bmaclust as bc
from bmaclust.families.gaussian.chart import GaussianChart, fold_axes, mean_frames
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.families.gaussian.prior import draw_prior, lift_volumes
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.model.chart import DensityTerms
from bmaclust.weighting import laplace
from tests.helpers import CASES, TINY_PRIOR, allow, blobs, make_target


@pytest.mark.filterwarnings("ignore:The prior's mean lies far")
@pytest.mark.parametrize(("structure", "p", "G"), CASES)
def test_the_chart_inverts_and_its_gradient_is_the_derivative(structure, p, G):
    plain, rng = make_target(blobs(30, p, G)[0], structure, G, TINY_PRIOR), np.random.default_rng(0)
    floor = 0.1 * np.eye(p) + 0.05
    target = GaussianTarget(plain.data, plain.model, plain.prior, floor)
    points = lift_volumes(target.model, draw_prior(target.model, target.prior, 5, rng), 1.2 * floor)
    chart = GaussianChart(target, mean_frames(letters_of(target.model), points))
    vectors = chart.encode(fold_axes(chart.letters, points, chart.frames))
    assert vectors.shape[1] == target.model.n_parameters
    for found, expected in zip(
        *(each.to_parameters(np.zeros(p)) for each in (chart.decode(vectors), points)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    steps = 1e-6 * np.eye(vectors.shape[1])
    for objective in (DensityTerms(haar=1.0, barrier=0.0), DensityTerms(haar=0.0, barrier=0.5)):
        above, below = (chart.log_posterior(vectors[0] + s, objective)[0] for s in (steps, -steps))
        gradient = chart.log_posterior(vectors[:1], objective)[1][0]
        np.testing.assert_allclose(gradient, (above - below) / 2e-6, rtol=1e-5, atol=1e-4)
    values, _, barriers = chart.log_posterior(vectors, DensityTerms(haar=1.0, barrier=0.5))
    shares = np.linalg.solve(points.to_parameters(np.zeros(p)).covariances, floor)
    np.testing.assert_allclose(barriers, np.linalg.slogdet(np.eye(p) - shares)[1].sum(axis=1) / 2)
    expected = target.log_likelihood(points) + chart.log_prior(vectors, points)
    np.testing.assert_allclose(values - barriers, expected)


def exact_log_evidence(x, G):
    """VII in one column under `TINY_PRIOR`: a sum over all labellings, and a quadrature in λ."""
    volumes = stats.invgamma(3, scale=1).ppf((np.arange(4000) + 0.5) / 4000)

    def group(values):
        n, total = len(values), values.sum()
        squares = (np.square(values).sum() - total**2 / (volumes + n)) / volumes
        terms = -0.5 * (n * np.log(2 * np.pi * volumes) + np.log1p(n / volumes) + squares)
        return logsumexp(terms) - np.log(len(volumes)) + gammaln(4 + n) - gammaln(4)

    labellings = map(np.array, product(range(G), repeat=len(x)))
    terms = [sum(group(x[labels == g]) for g in range(G)) for labels in labellings]
    return logsumexp(terms) + gammaln(4 * G) - gammaln(4 * G + len(x))


@pytest.mark.parametrize("method", ["bridge", "smc"])
@pytest.mark.parametrize("G", [1, 2, 3])
def test_evidence_equals_the_sum_over_labellings(method, G):
    x = np.array([-2.1, -1.7, -0.2, 1.4, 1.9, 2.6])
    fits = bc.fit(x, 1, standardize=False, prior=TINY_PRIOR)
    row = bc.evidence(fits, method, models=[("VII", G)]).table.iloc[0]
    assert row["status"] == "ok"
    assert row["mcse"] < 0.06
    assert abs(row["log_evidence"] - exact_log_evidence(x, G)) < 4 * row["mcse"] + 0.002


@allow("laplace evidence of .* is unreliable")
def test_a_search_for_the_mode_that_overflows_gives_no_estimate(monkeypatch):
    monkeypatch.setattr(
        laplace, "_maximize", lambda chart, objective, vector, root: vector * np.nan
    )
    table = bc.evidence(bc.fit(blobs()[0], 2, "VVV"), "laplace").table
    assert table["reason"].item() == laplace.NO_MODE.doubt


def test_laplace_is_nearly_exact_for_one_large_component():
    x = np.random.default_rng(0).normal(size=500)
    fits = bc.fit(x, 1, standardize=False, prior=TINY_PRIOR)
    found = bc.evidence(fits, "laplace").table["log_evidence"].item()
    assert found == pytest.approx(exact_log_evidence(x, 1), abs=0.01)


@pytest.mark.parametrize("structure", ["VII", "EVI", "VEE", "VVE", "VEV", "VVV"])
def test_wbic_is_the_tempered_mean_of_prior_draws(structure):
    X = blobs(8, 2, gap=1)[0]
    target = make_target(X, structure, 2, TINY_PRIOR)
    points = draw_prior(target.model, target.prior, 200_000, np.random.default_rng(0))
    values = target.log_likelihood(points)
    expected = np.average(values, weights=np.exp((values - values.max()) / np.log(8)))
    fits = bc.fit(X, 1, standardize=False, prior=TINY_PRIOR)
    evidence = bc.evidence(fits, "wbic", models=[(structure, 2)], target_mcse=0.003)
    row = evidence.table.iloc[0]
    assert abs(row["log_evidence"] - expected) < 4 * np.hypot(row["mcse"], 0.02)
    assert "asymptotic" in row["reason"]
    assert "asymptotic" in repr(evidence)


@pytest.mark.parametrize("component", range(3))
@pytest.mark.parametrize("volume", [0.0, np.nan])
def test_a_point_that_overflows_has_no_likelihood(component, volume):
    target = make_target(blobs(30, 2, 3)[0], "VVV", 3)
    point = draw_prior(target.model, target.prior, 1, np.random.default_rng(0))
    point.volumes[0, component] = volume
    assert target.log_likelihood(point)[0] == -np.inf
