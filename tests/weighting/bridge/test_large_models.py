"""The proposal fitted to gradients, annealing and the search for modes, against known truths."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import bmaclust as bc
from bmaclust.model.parameters import join_points
from bmaclust.model.target import centre_data
from bmaclust.result.fits import fitted_grid
from bmaclust.weighting.bridge.annealing import Path, anneal
from bmaclust.weighting.bridge.cell import CellSampler
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.meng_wong import bridge_cell
from bmaclust.weighting.bridge.modes import find_spikes, search_modes
from bmaclust.weighting.bridge.proposal import Proposal, fit_proposal, fit_to_gradients
from bmaclust.weighting.bridge.sampling import BridgePlan, bridge_attempt
from bmaclust.weighting.jobs import evidence_data
from tests.benchmarks.probabilities import trials
from tests.helpers import TINY_PRIOR, make_target, prepare
from tests.shared import load_data, load_reference

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

PRIOR = bc.Prior(mean=0, mean_sd=30, volume_shape=3, volume_scale=3, shape_sd=0.8)


def test_gradients_fit_a_normal_law_from_few_draws():
    rng, d = np.random.default_rng(0), 40
    root = np.eye(d) + 0.1 * rng.normal(size=(d, d))
    law = stats.multivariate_normal(rng.normal(size=d), root @ root.T)
    draws, held_out = law.rvs(2 * d, rng), law.rvs(2000, rng)
    slopes = np.linalg.solve(law.cov, (law.mean - draws).T).T
    proposals = fit_to_gradients(draws, law.logpdf(draws), slopes)[0], fit_proposal(draws)
    fitted, plain = (np.mean(law.logpdf(held_out) - q.log_density(held_out)) for q in proposals)
    assert 0 < fitted < 0.5 < 3 < plain


def test_annealing_finds_the_mass_of_a_cut_off_density_from_a_poor_proposal():
    rng, d = np.random.default_rng(0), 30
    widths = np.linspace(0.4, 1.6, d)
    draws = rng.normal(size=(140, d)) * widths + 1
    draws[:, 0] = 1 + np.abs(draws[:, 0] - 1)
    proposal = Proposal(np.append(1.0, np.zeros(d - 1)), np.ones(d), None, None, 10.0, 0.0)
    proposals = proposal.draw(128, rng)
    proposals[:, 0] = 1 + np.abs(proposals[:, 0] - 1)

    def gradient(x):
        return -0.5 * np.square((x - 1) / widths).sum(axis=1), (1 - x) / widths**2

    path = Path(proposal, gradient, lambda x: x[:, 0] > 1)
    works = anneal(path, draws[:12], draws[12:], proposals, 150, rng)
    found = bridge_cell(*(own + np.log(0.5) for own in works))  # Half the proposals are inside.
    plain = bridge_cell(*(gradient(x)[0] - proposal.log_density(x) for x in (draws, proposals)))
    assert plain.overlap < 3 < 12 < found.overlap
    assert found.value == pytest.approx(
        np.log(np.sqrt(2 * np.pi) * widths).sum() - np.log(2), abs=0.4
    )


def far_apart(G, p, m):
    rng = np.random.default_rng(0)
    labels = np.arange(G * m) // m
    return rng.normal(0, 30, (G, p))[labels] + rng.normal(size=(G * m, p)), labels


def test_the_search_leaves_a_mode_in_which_two_clusters_share_a_component():
    (X, labels), rng = far_apart(4, 3, 25), np.random.default_rng(0)
    target = make_target(X, "VVV", 4, PRIOR)
    wrong = np.where(labels == 3, 2, labels)
    wrong[:12] = 3
    start, density = target.start_from_labels(wrong, rng), Density(target, target.floor)
    stuck, found = (search_modes(density, start, moves, rng)[0] for moves in (0, 15))
    assert found.score > stuck.score + 20
    assert len(set(zip(found.log_joint.argmax(axis=1), labels, strict=True))) == 4
    assert len(set(found.log_joint.argmax(axis=1))) == 4


@pytest.mark.parametrize(
    ("G", "p", "m"),
    [
        (4, 4, 25),
        pytest.param(9, 12, 40, marks=[pytest.mark.slow, pytest.mark.ci]),  # 818 parameters.
        pytest.param(7, 16, 50, marks=pytest.mark.slow),  # 1,070.
    ],
)
def test_far_apart_clusters_have_the_evidence_of_their_separate_gaussians(G, p, m):
    """One labelling holds all the mass, so the evidence factors into clusters and proportions."""
    (X, labels), a = far_apart(G, p, m), PRIOR.concentration

    def evidence(rows, G):
        fits = bc.fit(rows, G, "VVV", standardize=False, prior=PRIOR)
        return bc.evidence(fits, models=[("VVV", G)], target_mcse=0.2).table.iloc[0]

    truth = sum(evidence(X[labels == g], 1)["log_evidence"] for g in range(G)) + gammaln(G + 1)
    truth += gammaln(G * a) - gammaln(G * a + G * m) + G * (gammaln(a + m) - gammaln(a))
    found = evidence(X, G)
    assert found["status"] == "ok"
    assert found["log_evidence"] == pytest.approx(truth, abs=0.5)


@pytest.mark.slow
@pytest.mark.ci
def test_the_bridges_probabilities_are_how_often_its_leader_is_true():
    table = trials(40, n=25, p=2, sizes=range(1, 4), structures=["EII", "VII", "EEE", "VVV"])
    bridge, bic = (table[table["method"] == name] for name in ("bridge", "bic"))
    error = np.sqrt((bridge["said"] * (1 - bridge["said"])).sum())
    assert abs(bridge["right"].sum() - bridge["said"].sum()) < 2.5 * error
    assert np.log(bridge["truth"] + 1e-3).mean() > np.log(bic["truth"] + 1e-3).mean()


def test_a_cell_that_no_proposal_falls_in_still_has_an_interval_round_the_truth(monkeypatch):
    reference = load_reference("evidence_tiny").set_index("structure")["log_evidence"]
    monkeypatch.setattr(CellSampler, "_holds", lambda _, points: np.zeros(points.size, bool))
    fits = bc.fit(load_data("tiny")[0], 2, ["EII", "VEV"], standardize=False, prior=TINY_PRIOR)
    table = bc.evidence(fits, unreliable="keep", effort=1e-6).table.set_index("structure")
    assert table["status"].tolist() == ["unreliable"] * 2
    assert reference[table.index].between(table["lower"], table["upper"]).all()
    assert (table["upper"] - table["lower"] < 15).all()


def with_zeros():
    """Three groups with zeros in the last column, and the two ways to give those a component."""
    rng, rows = np.random.default_rng(0), np.arange(450)
    X = rng.normal(np.outer(rows % 3, [4, 0, 0]))
    X[rows < 90, -1] = 0
    return X, [np.where(rows < 90, 2, rows % 3 > cut) for cut in (0, 1)]


def test_spikes_are_values_that_stand_above_their_neighbours():
    X, (labels, _) = with_zeros()
    X[:, 0], X[100:160, 1] = X[:, 0].round(), np.nan  # Neither rounding nor guesses make a spike.
    spikes = find_spikes(centre_data(prepare(X, False, missing="model")).observed)
    assert [list(rows) for rows in spikes] == [list(np.flatnonzero(labels == 2))]


@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_counts_a_mode_that_sits_on_a_spike(seed):
    (X, partitions), rng = with_zeros(), np.random.default_rng(seed)
    grid = fitted_grid(fits := bc.fit(X, 3, "VVI", standardize=False))
    target = evidence_data(grid, bc.Prior(), seed).target(next(iter(grid.outcomes)))
    starts = join_points([target.start_from_labels(labels, rng) for labels in 2 * partitions])
    points, totals = target.gibbs(starts, rng, draws=1000, burn=200)
    density = Density(target, target.floor)
    there = bridge_attempt(density, points, totals.reshape(4, -1), BridgePlan(), rng)[0].estimate
    found = bc.evidence(fits, random_seed=seed).table.iloc[0]
    assert found["log_evidence"] == pytest.approx(there.value, abs=0.5)
    assert "presses on the floor" in found["reason"]
