"""The evidence with missing cells, weights, known classes and noise, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bmaclust as bc
from tests.helpers import TINY_PRIOR, allow, blobs, designed_covariances
from tests.shared import load_data

LOST = np.eye(5, 3, dtype=bool) | np.eye(5, 3, -1, dtype=bool) * [True, False, False]
# With all options, the one row of class "a" has weight 0.
pytestmark = allow("want of a rival", "has only rows that are empty or have weight 0")

OPTIONS = {
    "missing": {"missing": "model"},
    "weights": {"sample_weight": [2, 0, 1, 1, 1]},
    "one class": {"known_labels": [None, "a", None, None, "a"]},
    "two classes": {"known_labels": ["b", "a", None, None, None]},
    "noise": {"noise": True},
}
OPTIONS["all"] = {key: value for options in OPTIONS.values() for key, value in options.items()}


def brute_force(X, structure, G, options, count=150_000):
    """The mean likelihood of prior draws, and its error."""
    rng, noise = np.random.default_rng(0), options.get("noise", False)
    counts = np.array(options.get("sample_weight", [1] * 5))
    known = pd.factorize(
        pd.Series(options.get("known_labels", [None] * 5)).where(counts > 0), sort=True
    )[0]
    weights, means = rng.dirichlet([4] * G + [1] * noise, count), rng.normal(size=(count, G, 3))
    covariances, values = designed_covariances(structure, 3, G, count, rng), np.zeros(count)
    log_widths = np.log(np.nanmax(X[counts > 0], axis=0) - np.nanmin(X[counts > 0], axis=0))
    if not np.isnan(X).any():
        turned = X @ np.linalg.eigh(np.cov(X.T))[1]
        log_widths += min(np.log(np.ptp(turned, axis=0)).mean() - log_widths.mean(), 0)
    for row, times, own in zip(X, counts, known, strict=True):
        seen = ~np.isnan(row)
        gaps, block = (row - means)[..., seen], covariances[..., seen, :][..., seen]
        squares = (gaps * np.linalg.solve(block, gaps[..., None])[..., 0]).sum(axis=2)
        terms = -(squares + np.linalg.slogdet(2 * np.pi * block)[1]) / 2
        terms = np.log(weights) + np.pad(
            terms, [(0, 0), (0, int(noise))], constant_values=-log_widths[seen].sum()
        )
        values += times * (terms[:, own] if own >= 0 else logsumexp(terms, axis=1))
    value = logsumexp(values) - np.log(count)
    return value, stats.sem(np.exp(values - value))


def assert_evidence(name, structure, G, method="bridge"):
    X, options = load_data("tiny")[0].to_numpy(), OPTIONS[name]
    X = np.where(LOST, np.nan, X) if "missing" in options else X
    fits = bc.fit(X, 2, "EII", method="map", standardize=False, prior=TINY_PRIOR, **options)
    row = bc.evidence(fits, method, models=[(structure, G)]).table.iloc[0]
    expected, error = brute_force(X, structure, G, options)
    assert row["status"] == "ok"
    assert abs(row["log_evidence"] - expected) < 4 * np.hypot(row["mcse"], error) < 0.45


@pytest.mark.parametrize(
    ("name", "structure", "G"),
    [
        ("missing", "VVV", 2),
        ("weights", "EII", 2),
        ("one class", "VEI", 3),
        ("two classes", "EEE", 2),
        ("noise", "VII", 2),
        ("all", "EEE", 3),
    ],
)
def test_the_bridge_equals_brute_force(name, structure, G):
    assert_evidence(name, structure, G)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(
    ("structure", "method"), [("VVI", "smc"), ("EVE", "bridge"), ("VEV", "bridge")]
)
def test_other_structures_and_methods_equal_brute_force(name, structure, method):
    assert_evidence(name, structure, 3, method)


def test_laplace_is_near_the_bridge_with_all_options():
    rng, (X, labels) = np.random.default_rng(0), blobs(400, 2, gap=6)
    X[:60] = rng.uniform(-12, 12, (60, 2))
    X[100:140, 0] = X[140:170, 1] = np.nan
    known = np.where(np.arange(400) > 380, labels, np.nan)
    fits = bc.fit(X, 2, "VVV", missing="model", noise=True, known_labels=known)
    values = [bc.evidence(fits, m).table["log_evidence"].item() for m in ("laplace", "bridge")]
    assert values[0] == pytest.approx(values[1], abs=0.15)


def test_weights_that_are_not_whole_are_refused_before_sampling():
    fits = bc.fit(blobs(40)[0], 2, "EII", sample_weight=np.full(40, 0.9))
    for call in (
        bc.evidence,
        lambda fits: bc.average(fits, draws=10),
        lambda fits: bc.sample(fits.best, "gibbs"),
    ):
        with pytest.raises(ValueError, match="whole counts"):
            call(fits)
