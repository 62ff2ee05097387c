import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from tests.helpers import (
    NOT_SETTLED,
    ONE_POPULATION,
    allow,
    blobs,
    labels_of,
    memberships_of,
    mixture_of,
    scipy_log_likelihood,
    slow_except,
    window_of,
)
from tests.shared import load_data, load_reference

pytestmark = allow(NOT_SETTLED)

DEEP = ("iris", "banknote", "voles", "coffee", "wine", "faithful")


@pytest.mark.parametrize("name", [*DEEP, "olive", "crabs"])
def test_fits_are_as_good_as_the_references(name):
    reference = load_reference("bic").query("data == @name")
    fits = bc.fit(load_data(name)[0])
    both = fits.table.merge(reference).dropna(subset=["bic", "mclust_bic"])
    assert len(both) >= 0.9 * reference["mclust_bic"].count()
    assert (both["bic"] <= both["mclust_bic"] + 0.1).mean() >= 0.95
    if name in DEEP:
        assert fits.best.bic <= reference["deep_search_bic"].min() + 0.1


def test_iris_window(iris_fits):
    assert window_of(bc.average(iris_fits)) == {"VEV 3", "VVV 2"}
    assert iris_fits.table["bic"][:2].round(1).tolist() == [788.0, 790.7]


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_threads_do_not_change_the_answer(iris, iris_fits, n_jobs):
    pd.testing.assert_frame_equal(
        bc.fit(iris, n_jobs=n_jobs).table, iris_fits.table, check_exact=True
    )


CHANGES = {
    "rows": lambda X: X.sample(frac=1, random_state=1),
    "columns": lambda X: X.iloc[:, ::-1],
    "units": lambda X: X * np.geomspace(1e-6, 1e6, X.shape[1]),
    "offset": lambda X: X + np.eye(X.shape[1])[0] * 1e9,
    "float32": lambda X: X.astype("float32"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "name", slow_except(["iris", "voles"], ["iris", "banknote", "voles", "faithful", "crabs"])
)
@allow("models disagree")
def test_the_clustering_depends_on_the_data_alone(name, change):
    X = load_data(name)[0]
    before, after = bc.cluster(X), bc.cluster(CHANGES[change](X))
    assert window_of(after) == window_of(before)
    after = after["clustering"]["membership"].sortby("obs").values
    np.testing.assert_allclose(after, memberships_of(before), atol=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("angle", [0, 0.6])
def test_parallel_groups(seed, angle):
    rng, labels = np.random.default_rng(seed), np.arange(200) % 2
    X = rng.normal(size=(200, 2)) * [20, 0.3] + labels[:, None] * [0, 3]
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    assert ari(labels, labels_of(bc.cluster(X @ turn))) == 1


@pytest.mark.parametrize("seed", range(3))
def test_groups_with_one_centre(seed):
    rng, labels = np.random.default_rng(seed), np.arange(400) % 2
    X = rng.normal(size=(400, 3)) * np.where(labels, 6, 1)[:, None]
    found = labels_of(bc.cluster(X))
    assert found.max() == 1
    assert ari(labels, found) > 0.8


@pytest.mark.parametrize("seed", range(5))
def test_repeated_rows_take_no_collapsed_component(seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.normal(size=(100, 2)), np.tile(rng.normal(size=2) * seed / 2, (10, 1))])
    covariances = bc.cluster(X)["models"]["covariances"].values.reshape(-1, 2, 2)
    assert np.linalg.eigvalsh(covariances[~np.isnan(covariances[:, 0, 0])]).min() > 1e-3


@allow("few distinct values")
def test_integer_scores_take_no_collapsed_component():
    fits = bc.fit(load_data("breast_cancer")[0])
    assert np.linalg.eigvalsh(fits.best.covariances).min() > 0.05
    assert (
        "collapsed" in fits.table.query("structure == 'VVV' and n_components == 3")["reason"].item()
    )


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
@allow("linearly dependent", "Column 2 is explained to over 99%")
def test_a_column_that_nearly_copies_another(noise):
    X, labels = blobs(200, 2, gap=8)
    X = np.column_stack([X, X[:, 0] + noise * np.random.default_rng(1).normal(size=200)])
    assert ari(labels, labels_of(bc.cluster(X))) == 1


def test_an_exact_copy_is_named():
    X = pd.DataFrame(blobs(80, 2)[0], columns=["a", "b"]).assign(c=lambda frame: 2 * frame["a"])
    with pytest.warns(bc.BMAWarning, match="'a' and 'c' are linearly dependent"):
        fits = bc.fit(X, [1, 2])
    assert ("EEE", 1) not in fits


def test_very_tight_clusters_are_found_and_a_floor_that_rejects_them_is_named():
    labels = np.arange(100) % 2
    X = np.random.default_rng(0).normal(size=(100, 2)) + 1e5 * labels[:, None]
    with pytest.warns(bc.BMAWarning, match="min_variance"):
        bc.fit(X, min_variance=1e-6)
    assert ari(labels, bc.fit(X).best.labels) == 1


def test_more_columns_than_rows():
    labels = np.arange(10) % 2
    fits = bc.fit(np.random.default_rng(0).normal(size=(10, 50)) + 4 * labels[:, None])
    table = fits.table
    assert ari(labels, fits["EII", 2].labels) == 1
    assert (table["status"][table["structure"].str[2] != "I"] == "skipped").all()
    assert (table["reason"][table["status"] != "ok"].str.len() > 0).all()


@allow("want of a rival")
def test_more_components_than_rows():
    table = bc.fit(blobs(6, 2)[0], [1, 7, 50]).table
    assert set(table["status"][table["n_components"] > 6]) == {"skipped"}
    with pytest.raises(ValueError, match="needs at least 8 distinct rows"):
        bc.fit(blobs(6, 2)[0], 7, "EII")


@pytest.mark.parametrize("p", [1, 2, 5])
def test_a_single_gaussian_is_one_cluster(p):
    result = bc.cluster(np.random.default_rng(p).normal(size=(300, p)))
    assert memberships_of(result).shape == (300, 1)


@pytest.mark.parametrize("case", ["repeated rows", "wide", "breast_cancer"])
@allow("rounding error added", "few distinct values", "want of a rival")
def test_map_is_finite_where_likelihood_collapses(case):
    rng = np.random.default_rng(0)
    if case == "repeated rows":
        X = np.repeat(rng.normal(size=(5, 3)), 12, axis=0)
    else:
        X = rng.normal(size=(10, 20)) if case == "wide" else load_data(case)[0]
    assert ("VVV", 3) not in bc.fit(X, [1, 3])
    fits = bc.fit(X, [1, 3], method="map")
    assert set(fits.table["status"]) == {"ok"}
    for fit in fits:
        assert 1e-6 < np.linalg.eigvalsh(mixture_of(fit).covariances).min() < 2


def test_large_data_keeps_a_rare_cluster_and_reports_stopped_models():
    X, labels = blobs(20_000, 3, 3, gap=7)
    X[:100], labels[:100] = 25 + np.random.default_rng(1).normal(size=(100, 3)), 3
    fits = bc.fit(X, range(1, 7), ["EII", "EEE", "VVV"])
    assert (fits.best.n_components, fits.best.status) == (4, "ok")
    assert ari(labels, fits.best.labels) > 0.99
    stopped = fits.table.query("status == 'stopped'")
    assert len(stopped)
    assert stopped["delta_bic"].min() > 60
    with pytest.warns(bc.BMAWarning, match="upper bounds"):
        bc.average(fits, {tuple(stopped.iloc[0, :2]): 1})


def with_a_tiny_group(seed, n=60_000, size=12):
    """Three groups of one shape, and a far one that is too small to be in a sample."""
    rng = np.random.default_rng(seed)
    labels = np.where(np.arange(n) < size, 3, rng.integers(3, size=n))
    means = np.vstack([4 * rng.normal(size=(3, 3)), [[-15, 15, 15]]])
    return means[labels] + rng.normal(size=(n, 3)), labels


@pytest.mark.parametrize("seed", range(4))
def test_a_start_keeps_a_group_that_is_too_small_for_the_sample(seed):
    X, labels = with_a_tiny_group(seed)
    for fit in bc.fit(X, 4, ["EII", "VVV"], init=labels, n_starts=1):
        np.testing.assert_array_equal(fit.labels == 3, labels == 3)
        assert fit.means[3] == pytest.approx(X[labels == 3].mean(axis=0))


@pytest.mark.parametrize("seed", range(4))
def test_the_search_does_as_well_as_a_start_from_the_true_groups(seed):
    X, labels = with_a_tiny_group(seed)
    structures = ["EEI", "VEI", "EEE", "VVV"]
    expected = bc.fit(X, 4, structures, init=labels, n_starts=1).best
    found = bc.fit(X, range(1, 7), structures).best
    assert found.n_components == 4
    assert found.bic < expected.bic + 0.1


def test_wide_data_stops_only_models_that_are_far_behind():
    X, labels = blobs(1400, 40, 2, gap=25)
    fits = bc.fit(X, range(1, 5), ["EII", "EEE", "VVV"])
    assert ari(labels, fits.best.labels) == 1
    stopped = fits.table.query("status == 'stopped'")
    assert len(stopped)
    assert stopped["delta_bic"].min() > 60


@pytest.mark.parametrize("name", ["olive", "breast_cancer"])
@allow("few distinct values")
def test_twenty_components_and_a_window_of_one(name):
    fits = bc.fit(load_data(name)[0], range(1, 21))
    assert len(fits.table) == 3 + 19 * 14
    np.testing.assert_array_equal(memberships_of(bc.average(fits, occam=1)), fits.best.memberships)


def test_a_search_that_fresh_starts_cannot_repeat_says_so():
    X = load_data("olive")[0]
    with pytest.warns(bc.BMAWarning, match="has not settled.*VVE 9"):
        bics = [bc.fit(X, [8, 9], "VVE", random_seed=seed).best.bic for seed in range(3)]
    assert np.ptp(bics) > 2
    settled = [bc.fit(blobs(200, 4, 3)[0], 3, "VVE", random_seed=seed).table for seed in range(3)]
    assert [table["reason"].item() for table in settled] == [""] * 3


def test_wide_data_searches_the_diagonal_structures_apart_to_the_same_optima():
    labels = np.arange(240) % 2
    X = np.random.default_rng(0).normal(size=(240, 70)) + 2 * labels[:, None]
    fits = bc.fit(X, [1, 2, 3], ["VVI", "EEE"])
    for structure, covariances in {
        "VVI": [np.diag(X[labels == g].var(axis=0)) for g in range(2)],
        "EEE": [sum(np.cov(X[labels == g].T, bias=True) * (labels == g).mean() for g in range(2))]
        * 2,
    }.items():
        means = [X[labels == g].mean(axis=0) for g in range(2)]
        known = scipy_log_likelihood(X, np.bincount(labels) / 240, means, covariances)
        found = fits[structure, 2].log_likelihood - 240 * np.log(X.std(axis=0, ddof=1)).sum()
        assert found == pytest.approx(known, abs=1e-4)
    mixed = bc.average(fits, {("VVI", 2): 1, ("EEE", 2): 1})
    np.testing.assert_allclose(bc.predict(mixed, X), memberships_of(mixed), atol=1e-9)


def test_wide_data_with_shared_axes_keeps_a_small_group_and_converges():
    rng, p, sizes = np.random.default_rng(0), 40, (700, 500, 100)
    axes = np.linalg.qr(rng.normal(size=(p, p)))[0]
    X = np.vstack([rng.normal(size=(n, p)) * np.exp(rng.normal(size=p) / 2) @ axes for n in sizes])
    best = bc.fit(X, range(2, 5), ["EEE", "VVE", "VVV"], standardize=False).best
    assert (best.structure, best.n_components) == ("VVE", 3)
    assert ari(np.repeat(range(3), sizes), best.labels) > 0.98
    # At a maximum over the shared axes, Σ_g Σ_g⁻¹ W_g is symmetric (Flury, 1984).
    gaps = X - best.means[:, None]
    scatter = (gaps * best.memberships.T[..., None]).mT @ gaps
    total = np.linalg.solve(best.covariances, scatter).sum(axis=0) / len(X)
    np.testing.assert_allclose(total, total.T, atol=2e-3)


@allow(ONE_POPULATION)
def test_shared_axes_that_win_on_few_rows_a_column_are_not_taken_as_settled():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 84)) + rng.normal(size=(300, 4)) @ rng.normal(size=(4, 84))
    with pytest.warns(bc.BMAWarning, match="has not settled.*VVE 2"):
        bc.fit(X, [1, 2], ["EII", "VVE"])
