"""On rounded data, every estimator and sampler keeps to one floor on the covariances."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.special import logsumexp

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.families.gaussian.prior import draw_prior
from bmaclust.posterior.floor import MOST_SHARE, posterior_floor
from bmaclust.weighting.bridge.sampling import BELOW_THE_FLOOR
from bmaclust.weighting.jobs import ON_THE_FLOOR, SINGULAR
from tests.helpers import SHORT_CHAINS, allow, blobs, make_target
from tests.shared import load_data
from tests.weighting.prior_monte_carlo import is_above

pytestmark = allow("few distinct values", "want of a rival", "exact posterior mode collapses")
slow = pytest.mark.slow

# Whole numbers with so many ties that the floor is I/4, and a prior with much of its mass below it.
COUNTS = np.array([[0, 0], [0, 1], [0, 3], [0, 4], [1, 2], [2, 2], [3, 2], [4, 2]], dtype=float)
PRIOR = bc.Prior(mean=1.3, mean_sd=1.3, volume_shape=2, volume_scale=0.6, shape_sd=0.8)
FLOOR = np.eye(2) / 4


def floor_of(X):
    return posterior_floor(prepare(X, standardize=False))


def test_the_floor_is_a_quarter_of_the_squared_step_where_values_tie():
    X = np.random.default_rng(0).normal(size=(300, 3)) * [1, 30, 1]
    rounded = np.column_stack([X[:, 0].round(1), 5 * (X[:, 1] / 5).round(), X[:, 2]])
    np.testing.assert_allclose(floor_of(rounded), np.diag([0.1**2, 5**2, 0]) / 4, atol=1e-10)
    np.testing.assert_allclose(floor_of(COUNTS), FLOOR, atol=1e-12)
    np.testing.assert_allclose(floor_of(X[:5]), 0, atol=1e-10)


def test_the_floor_yields_where_columns_were_not_rounded_independently():
    X = (10 * np.random.default_rng(0).normal(size=(300, 2))).round()
    X = np.column_stack([X, X.sum(axis=1) + (np.arange(300) < 6)])
    floor = floor_of(X)
    assert linalg.eigvalsh(floor, np.cov(X.T))[-1] == pytest.approx(MOST_SHARE)
    # It is lowered in one direction alone.
    assert np.linalg.eigvalsh(np.eye(3) / 4 - floor)[:2] == pytest.approx([0, 0], abs=1e-9)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from(bc.STRUCTURES), st.integers(1, 4), st.booleans(), st.integers(0, 999))
def test_the_compiled_test_of_the_floor_is_its_definition(structure, p, diagonal, seed):
    rng, target = np.random.default_rng(seed), make_target(blobs(20, p)[0], structure, 2)
    root = rng.normal(size=(p, p))
    floor = 0.01 * (root @ root.T) * (np.eye(p) if diagonal else 1) / p
    points = draw_prior(target.model, target.prior, 300, rng)
    np.testing.assert_array_equal(target.exceeds(points, floor), is_above(points, floor))


def prior_draws(structure, count=300_000):
    """The log-likelihoods of draws from the prior, and whether each is above the floor."""
    target = make_target(COUNTS, structure, 2, PRIOR)
    points = draw_prior(target.model, target.prior, count, np.random.default_rng(0))
    return target.log_likelihood(points), is_above(points, FLOOR)


def assert_restricted(row, structure):
    values, above = prior_draws(structure)
    expected = logsumexp(values[above]) - np.log(len(values))
    error = np.hypot(row["mcse"], stats.sem(np.exp(values - expected) * above))
    assert row["status"] == "ok"
    assert abs(row["log_evidence"] - expected) < 4 * error < 0.3
    unrestricted = logsumexp(values) - np.log(len(values))
    assert unrestricted - row["log_evidence"] > 4 * error


@pytest.fixture(scope="module")
def fits():
    return bc.fit(COUNTS, 2, method="map", standardize=False, prior=PRIOR)


@pytest.mark.parametrize(
    ("structure", "method"),
    [
        ("VVI", "bridge"),
        ("VVE", "bridge"),
        ("VEV", "smc"),
        *(
            pytest.param(s, m, marks=slow)
            for s in ("EVI", "VEE", "EVE", "EEV", "VVV")
            for m in ("bridge", "smc")
        ),
    ],
)
def test_the_evidence_is_the_mean_likelihood_with_zero_below_the_floor(fits, structure, method):
    assert_restricted(bc.evidence(fits, method, models=[(structure, 2)]).table.iloc[0], structure)


@allow(SHORT_CHAINS, "diverge")
@pytest.mark.parametrize("sampler", ["gibbs", "unrestricted", pytest.param("nuts", marks=slow)])
def test_a_bridge_on_any_draws_gives_the_restricted_evidence(fits, sampler, monkeypatch):
    if sampler == "unrestricted":
        monkeypatch.setattr("bmaclust.posterior.sampling.posterior_floor", lambda data: 0 * FLOOR)
    draws = bc.sample(fits["VVV", 2], sampler.replace("unrestricted", "gibbs"), draws=3000)
    lowest = np.linalg.eigvalsh(draws["posterior"]["covariances"]).min()
    assert (lowest > 0.25) == (sampler == "gibbs")
    assert_restricted(bc.evidence(fits, draws={("VVV", 2): draws}).table.iloc[0], "VVV")


def test_wbic_is_the_tempered_mean_above_the_floor(fits):
    # Hardly a draw from this prior is above the floor, so the reference needs weighted ones.
    narrow, rng = replace(PRIOR, volume_scale=0.15), np.random.default_rng(0)
    plain, power = make_target(COUNTS, "VVV", 2, narrow), 1 / np.log(len(COUNTS))
    above = GaussianTarget(
        plain.data,
        plain.model,
        plain.prior._replace(mean=plain.prior.mean + plain.data.centre),
        FLOOR,
    )
    points, log_weights = above.draw_prior_above(100_000, rng)
    values = plain.log_likelihood(points)
    expected = np.average(values, weights=np.exp(log_weights + power * values))
    row = bc.evidence(fits, "wbic", models=["VVV 2"], prior=narrow, target_mcse=0.003).table.iloc[0]
    assert abs(row["log_evidence"] - expected) < 4 * np.hypot(row["mcse"], 0.02)
    for floor in (FLOOR, None):
        target = GaussianTarget(plain.data, plain.model, plain.prior, floor)
        ends = [target.tempered(points.take([k]), power, rng, 1, 100)[1] for k in range(20)]
        lowest = np.linalg.eigvalsh([end.covariances() for end in ends]).min()
        assert (lowest > 0.25) == (floor is not None)


def tied_groups():
    """Two groups in whole numbers. The second has one value in the last column."""
    rng = np.random.default_rng(0)
    return np.vstack([rng.normal(0, 3, (40, 3)), rng.normal(20, [3, 3, 0], (40, 3))]).round()


@pytest.fixture(scope="module")
def tied():
    return bc.fit(tied_groups(), 2, ["EEI", "VVI"], method="map")


def test_a_posterior_that_presses_on_the_floor_takes_weight_and_says_so(tied):
    tables = {
        m: bc.evidence(tied, m, models=["EEI 2", "VVI 2"]).table for m in ("bridge", "laplace")
    }
    for table in tables.values():
        assert table[["structure", "status"]].to_numpy().tolist() == [["VVI", "ok"], ["EEI", "ok"]]
        assert [ON_THE_FLOOR in reason for reason in table["reason"]] == [True, False]
    np.testing.assert_allclose(*(table["log_evidence"] for table in tables.values()), atol=0.5)
    assert ON_THE_FLOOR in bc.evidence(tied, "wbic", models=["VVI 2"]).table["reason"].item()


@allow("just its tied values")
def test_the_draws_of_an_average_keep_to_the_floor(tied):
    covariances = bc.average(tied, {("VVI", 2): 1}, draws=50)["predictor"]["covariances"].values
    lowest = covariances[..., 2, 2].min(axis=-1) * tied_groups()[:, 2].var(ddof=1)
    assert 0.25 < lowest.min() < lowest.max() < 0.4


@allow(SHORT_CHAINS)
def test_a_bridge_on_draws_that_lie_below_the_floor_says_why_it_cannot(tied, monkeypatch):
    monkeypatch.setattr("bmaclust.posterior.sampling.posterior_floor", lambda _: 1e-9 * np.eye(3))
    draws = bc.sample(tied["VVI", 2], "gibbs", draws=100)
    with pytest.warns(bc.BMAWarning, match='use sampler="gibbs"'):
        table = bc.evidence(tied, draws={("VVI", 2): draws}).table
    assert table["reason"].item().startswith(BELOW_THE_FLOOR.doubt)


@allow("linearly dependent")
@pytest.mark.parametrize("method", ["bridge", "laplace"])
def test_an_exact_sum_of_columns_has_no_evidence_with_a_full_covariance(method):
    X = np.random.default_rng(0).normal(size=(200, 2))
    fits = bc.fit(np.column_stack([X, X.sum(axis=1)]), 1, "EEI")
    with pytest.warns(bc.BMAWarning, match="EEE 1 is unreliable"):
        table = bc.evidence(fits, method, models=["EEI 1", "EEE 1"]).table
    assert table["status"].tolist() == ["ok", "unreliable"]
    assert method == "laplace" or table["reason"][1] == SINGULAR.doubt


@slow
def test_electrode_has_the_values_of_a_separate_implementation():
    expected = {
        "VVI 4": -626.4,
        "VVI 3": -627.7,
        "VEV 3": -628.05,
        "VVE 3": -628.9,
        "VVI 2": -647.9,
    }
    table = bc.evidence(bc.fit(load_data("more/electrode")[0], [2, 3, 4]), models=expected).table
    found = table.set_index(table["structure"] + " " + table["n_components"].astype(str))
    assert found["status"].tolist() == ["ok"] * 5
    np.testing.assert_allclose(
        found["log_evidence"][list(expected)], [*expected.values()], atol=0.15
    )


@slow
@allow("linearly dependent")
def test_bluejays_has_an_estimate_of_every_model_that_a_bound_does_not_rule_out():
    """A large model has no estimate if every one of its proposals is below the floor."""
    table = bc.evidence(bc.fit(load_data("bluejays")[0])).table
    assert len(table) == 115
    bounded = table[table["log_evidence"].isna()]
    assert len(bounded) < 3
    assert (bounded["upper"] < table["log_evidence"][0] - 100).all()
