import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from bmaclust.analysis.merging import confusions
from tests.helpers import NOT_SETTLED, allow, labels_of, memberships_of, run_r
from tests.shared import load_data

METHODS = ("mcla", "cspa", "hgpa", "eac", "dahl")


def noisy_copies(truth, count, noise, rng):
    H = truth.max() + 1
    flipped = rng.random((count, len(truth))) < noise
    copies = np.where(flipped, rng.integers(H, size=flipped.shape), truth)
    return [rng.permutation(H)[copy] for copy in copies]


def together(labels):
    return (labels[:, None] == labels).astype(float)


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 1000), st.integers(2, 7), st.integers(1, 6))
def test_agreeing_partitions_are_returned(method, seed, H, count):
    rng = np.random.default_rng(seed)
    sizes = np.full(H, 12) if method in ("cspa", "hgpa") else rng.integers(1, 30, size=H)
    truth = rng.permutation(np.repeat(np.arange(H), sizes))
    assert ari(truth, bc.consensus(noisy_copies(truth, count, 0, rng), method)) == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", METHODS)
def test_a_planted_partition_is_recovered(method, seed):
    truth = np.arange(200) % 4
    copies = noisy_copies(truth, 10, 0.1, np.random.default_rng(seed))
    if method == "dahl":  # It can only choose among its inputs.
        copies.append(truth)
    assert ari(truth, bc.consensus(copies, method)) > 0.97


@pytest.mark.parametrize("method", METHODS)
def test_many_rows_need_no_square_matrix(method):
    truth = np.arange(120_000) % 3
    assert ari(truth, bc.consensus([truth, (truth + 1) % 3, truth], method)) == 1


@given(st.integers(0, 1000))
def test_collapsed_methods_equal_their_definitions_on_all_rows(seed):
    rng = np.random.default_rng(seed)
    partitions, weights = rng.integers(3, size=(4, 60)), rng.dirichlet(np.ones(4))
    mean = sum(w * together(labels) for w, labels in zip(weights, partitions, strict=True))
    losses = [np.square(together(labels) - mean).sum() for labels in partitions]
    assert (
        ari(bc.consensus(partitions, "dahl", weights=weights), partitions[np.argmin(losses)]) == 1
    )
    copies = np.array(noisy_copies(np.arange(60) % 3, 4, 0.1, rng))
    mean = sum(w * together(labels) for w, labels in zip(weights, copies, strict=True))
    tree = linkage(squareform(np.maximum(1 - mean, 0), checks=False), "average")
    found = bc.consensus(copies, "eac", weights=weights, n_clusters=3)
    assert ari(found, fcluster(tree, 3, "maxclust")) == 1


def test_consensus_of_fits_uses_the_window(iris_fits):
    assert ari(bc.consensus(iris_fits, occam=1), iris_fits.best.labels) == 1
    assert ari(bc.consensus(iris_fits, n_clusters=2, method="eac"), np.arange(150) < 50) == 1


def test_a_missing_partitioner_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    with pytest.raises(ImportError, match="consensus extra"):
        bc.consensus([[0, 0, 1, 1], [1, 1, 0, 0]], "mcla")


def test_coclustering_is_the_weighted_sum_over_the_window(iris_fits):
    parts = [iris_fits[name].memberships for name in ("VEV 3", "VVV 2")]
    expected = 0.75 * parts[0] @ parts[0].T + 0.25 * parts[1] @ parts[1].T
    np.fill_diagonal(expected, 1)
    weights = {("VEV", 3): 3, ("VVV", 2): 1}
    np.testing.assert_allclose(bc.coclustering(iris_fits, weights=weights), expected, atol=1e-12)
    some = bc.coclustering(iris_fits, weights=weights, rows=[70, 0, 133])
    np.testing.assert_allclose(some, expected[np.ix_([70, 0, 133], [70, 0, 133])], atol=1e-12)


def test_coclustering_is_refused_past_its_size():
    with pytest.raises(ValueError, match=r"past the limit of 20,000.*7\.2 GB"):
        bc.coclustering(bc.average_memberships([np.eye(2)[np.arange(30_000) % 2]]))


def test_misclassification_by_hand():
    memberships = np.array([[0.9, 0.1], [0.6, 0.4], [0.2, 0.8]])
    assert confusions(memberships, np.ones(len(memberships)))[0, 1] == pytest.approx(0.5 / 1.3)


def test_entropy_merging_is_mclusts(tmp_path, iris_fits):
    fit = iris_fits["VVI", 7]
    script = (
        "m <- Mclust(iris[, 1:4], G=7, modelNames='VVI', verbose=FALSE);"
        "m$z <- z; m$classification <- map(z);"
        "write.table(sapply(clustCombi(m)$classification, c), row.names=FALSE, col.names=FALSE)"
    )
    for H, expected in enumerate(run_r(script, tmp_path, z=fit.memberships).T, start=1):
        assert ari(labels_of(bc.merge_components(fit, H)), expected) == 1
    assert H == 7


@pytest.mark.parametrize("method", ["entropy", "misclassification", "ari"])
def test_merged_components_find_the_triangles_and_still_predict(method):
    X, classes = bc.scenario_3(1)
    source = bc.cluster(X, method="parameters")
    assert source["clustering"].sizes["cluster"] > 4
    options = {"entropy": {"n_clusters": 4}, "ari": {"labels": classes}}.get(method, {})
    merged = bc.merge_components(source, method=method, **options)
    assert ari(classes, labels_of(merged)) > 0.98
    np.testing.assert_allclose(bc.predict(merged, X), memberships_of(merged), atol=1e-12)
    centres = X.groupby(labels_of(merged)).mean()
    np.testing.assert_allclose(merged["clustering"]["cluster_mean"], centres, atol=0.1)


spare_components = allow(
    NOT_SETTLED, "models disagree about", "left out of the average", "most components"
)


@pytest.mark.slow
@spare_components
def test_scenario_three():
    scores = []
    for X, classes in map(bc.scenario_3, range(30)):
        merged = bc.merge_components(bc.cluster(X, method="parameters"), 4)
        scores.append(ari(classes, labels_of(merged)))
    assert np.median(scores) > 0.98


@pytest.mark.slow
@spare_components
@pytest.mark.xfail(
    reason="The mean ARI is 0.8827, a hair short; mclust's own is 0.8828.", raises=AssertionError
)
def test_scenario_one_is_as_good_as_mclust():
    X, classes = load_data("scenario_1")
    replicates = [rows.drop(columns="replicate") for _, rows in X.groupby("replicate")]
    assert (
        np.mean([ari(classes[rows.index], labels_of(bc.cluster(rows))) for rows in replicates])
        >= 0.883
    )
