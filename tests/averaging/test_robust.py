import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.optimize import minimize
from scipy.spatial.distance import squareform
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from bmaclust.averaging.reference import align_models
from bmaclust.averaging.variation_of_information import cut_consensus_tree
from bmaclust.averaging.window import Consensus, select
from bmaclust.cli.main import main
from bmaclust.data.cases import Cases
from bmaclust.pipeline.supplied import Supplied
from tests.helpers import (
    NOT_SETTLED,
    TOP_OF_RANGE,
    allow,
    blobs,
    labels_of,
    memberships_of,
    slow_except,
)
from tests.shared import load_data, load_reference

pytestmark = allow(NOT_SETTLED)

ROBUST = {"weights": "tempered", "reference": "consensus"}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def triangles():
    X, classes = bc.scenario_3(0)
    return X, classes, bc.fit(X, transforms=("none", "power"))


@given(st.integers(0, 1000), st.integers(2, 40))
def test_the_cuts_and_their_losses_equal_their_definitions(seed, n):
    rng = np.random.default_rng(seed)
    memberships = [rng.dirichlet(np.full(G, 0.5), n) for G in (2, 3, 5)]
    weights = rng.dirichlet(np.ones(3))
    S = sum(w * z @ z.T for w, z in zip(weights, memberships, strict=True))
    np.fill_diagonal(S, 1)
    tree = linkage(squareform(1 - S, checks=False), "average")
    cuts, losses = cut_consensus_tree(memberships, weights)
    assert len(cuts) == min(n, 15)
    for count, (labels, loss) in enumerate(zip(cuts, losses, strict=True), start=1):
        assert ari(labels, cut_tree(tree, count)[:, 0]) == 1
        same = labels[:, None] == labels
        expected = np.mean(np.log(same.sum(axis=1)) - 2 * np.log((S * same).sum(axis=1)))
        assert loss == pytest.approx(expected + np.log(n))


def test_tempered_weights_follow_their_formula_and_the_views_share_them():
    fits = bc.fit(blobs(150, 2, gap=1.5)[0] ** 2, range(1, 5), transforms=("none", "power"))
    models = bc.average(fits, **ROBUST)["models"]
    assert models["probability"].isnull().all()
    table = fits.table.assign(weight=models["grid_weight"].values).query("weight > 0")
    table = table.drop(table["weight"].idxmax())  # BIC's choice may have more.
    table["score"] = (2 * table.log_likelihood - 1.5 * table.n_parameters * np.log(150)) / 150
    assert table["transform"].nunique() == 2
    for _, view in table.groupby("transform"):
        np.testing.assert_allclose(view["weight"] / view["weight"].sum(), softmax(view["score"]))


def test_the_average_is_the_weighted_mean_of_softly_aligned_memberships(iris_fits):
    weights = {("VEV", 3): 0.6, ("VVV", 2): 0.3, ("EEE", 1): 0.1}
    result = bc.average(iris_fits, weights, reference=("consensus", 2))
    reference = np.eye(2)[(np.arange(150) < 50).astype(int)]
    expected = 0
    for key, weight in weights.items():
        z = iris_fits[key].memberships

        def loss(shares, z=z):
            return -np.log((np.column_stack([z @ shares, 1 - z @ shares]) * reference).sum(1)).sum()

        G = z.shape[1]
        best = minimize(loss, np.full(G, 0.5), bounds=[(1e-9, 1 - 1e-9)] * G).x
        expected += weight * z @ np.column_stack([best, 1 - best])
    np.testing.assert_allclose(memberships_of(result), expected, atol=1e-5)


def test_tempered_weights_move_to_the_models_that_show_the_consensus():
    labels, cases = np.arange(100) % 2, Cases.of(np.arange(100.0)[:, None])
    matrices = np.ones((100, 1)), np.eye(2)[labels]
    members = {k: Supplied(z, z.shape[1], z.mean(axis=0), None) for k, z in enumerate(matrices)}
    selection = select(np.log([0.6, 0.4]), np.array([1, 2]), Consensus(2), np.inf, False)
    plain, moved = (
        align_models(members, selection, Consensus(2), "overlap", cases, tempered).ensemble
        for tempered in (False, True)
    )
    np.testing.assert_allclose(plain.shares, [0.6, 0.4])
    # One component gives each label the probability ½, so its weight is divided by 2⁵.
    np.testing.assert_allclose(moved.shares, np.array([0.4, 0.6 / 32]) / (0.4 + 0.6 / 32))
    assert [member.n_components for member in moved.mixtures] == [2, 1]


def test_robust_memberships_are_probabilities():
    rng, groups = np.random.default_rng(0), np.arange(1500) % 2
    X = rng.normal(size=(1500, 2)) + np.outer(groups - 0.5, [2.8, 0])
    result = bc.cluster(X, robust=True)
    truth = 1 / (1 + np.exp(-2.8 * X[:, :1]))
    assert np.abs(memberships_of(result) - truth).mean(axis=0).min() < 0.05
    estimates = bc.relate(result, groups + 0.1 * rng.normal(size=1500)).table["estimate"]
    assert np.ptp(estimates) == pytest.approx(1, abs=0.08)


def test_a_consensus_drops_no_model(iris_fits):
    result = bc.average(iris_fits, reference="consensus")
    assert result.attrs["weight_left_out"] < 1e-10
    assert {"VEV 3", "VVV 2", "VEV 2"} <= set(result["models"]["used_model"].values)
    assert bc.average(iris_fits, reference="consensus", occam=20)["models"].sizes["used_model"] == 2


@allow("left out of the average", "models disagree", TOP_OF_RANGE)
def test_tempered_weights_work_with_a_model_as_the_reference(iris_fits):
    result = bc.average(iris_fits, "tempered", reference=3)
    assert result["models"].sizes["used_model"] > 20
    assert ari(np.arange(150) // 50, labels_of(result)) > 0.85
    assert "Tempered weights are not" in " ".join(
        repr(bc.compare_weights(iris_fits, ["bic", "tempered"])).split()
    )


def test_the_result_is_the_usual_one(triangles, tmp_path):
    X, classes, fits = triangles
    result = bc.average(fits, **ROBUST)
    assert ari(classes, labels_of(result)) > 0.99
    np.testing.assert_array_equal(
        memberships_of(bc.cluster(X, robust=True)), memberships_of(result)
    )
    bc.save(result, tmp_path / "result.nc")
    loaded = bc.load(tmp_path / "result.nc")
    np.testing.assert_allclose(bc.predict(loaded, X), memberships_of(result), atol=1e-12)
    np.testing.assert_allclose(
        bc.summary(loaded).means, X.groupby(labels_of(result)).mean(), atol=0.05
    )
    for plot in (
        bc.plot_bic,
        bc.plot_clusters,
        bc.plot_merging,
        bc.plot_weights,
        bc.plot_coclustering,
    ):
        assert plot(loaded).has_data()
    pyplot.close("all")
    merged = bc.merge_components(loaded, 2)
    np.testing.assert_allclose(bc.predict(merged, X), memberships_of(merged), atol=1e-12)


def test_the_summary_shows_the_runner_up_and_it_can_be_asked_for(triangles):
    X, _, fits = triangles
    summary = bc.summary(bc.average(fits, **ROBUST))
    text, other = " ".join(repr(summary).split()), summary.losses.drop(4).idxmin()
    assert summary.losses.idxmin() == 4
    assert "not model probabilities" in text
    assert f'reference=("consensus", {other})' in text
    assert len(set(labels_of(bc.cluster(X, robust=True, reference=other)))) == other


@allow("models disagree")
def test_the_default_summary_mentions_a_robust_average_of_another_size(iris_fits):
    assert "robust average of these fits has 4" in " ".join(
        repr(bc.summary(bc.cluster(bc.scenario_3(0)[0]))).split()
    )
    assert "robust" not in repr(bc.summary(bc.average(iris_fits)))


def test_draws_of_a_robust_average_describe_the_clusters():
    rng, labels = np.random.default_rng(0), np.arange(160) % 2
    X = pd.DataFrame(np.exp(0.4 * rng.normal(size=(160, 2)) + 2.5 * labels[:, None]))
    result = bc.cluster(
        X, robust=True, n_components=[1, 2, 3], structures=["VVI", "VVV"], draws=300
    )
    assert ari(labels, labels_of(result)) == 1
    np.testing.assert_allclose(bc.predict(result, X), memberships_of(result), atol=1e-12)
    drawn, rows = result["posterior"]["cluster_mean"][0], X.groupby(labels_of(result))
    assert (np.abs(drawn.mean("draw").values - rows.mean()) < 0.5 * rows.sem()).all(axis=None)
    np.testing.assert_allclose(drawn.std("draw"), rows.sem(), rtol=0.3)


def test_the_estimator_and_the_command_line(triangles, capsys):
    X, _, fits = triangles
    expected = labels_of(bc.average(fits, **ROBUST))
    np.testing.assert_array_equal(bc.BMAClustering(robust=True).fit_predict(X), expected)
    assert main(["--example", "scenario-3", "--robust", "--reference", "3"]) == 0
    assert "3 clusters in 500 rows" in capsys.readouterr().out


CHANGES = {
    "rows": lambda X: X.sample(frac=1, random_state=1),
    "columns": lambda X: X.iloc[:, ::-1],
    "units": lambda X: X * np.geomspace(1e-4, 1e4, X.shape[1]),
}


@allow("explained to over 99%")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", slow_except(["penguins"], ["penguins", "ais5"]))
def test_the_answer_depends_on_the_data_alone(name, change):
    X = load_data(name)[0]
    before, after = (
        bc.cluster(X, robust=True),
        bc.cluster(CHANGES[change](X), robust=True, n_jobs=1),
    )
    after = after["clustering"]["membership"].sortby("obs").values
    np.testing.assert_allclose(after, memberships_of(before), atol=0.005)


def test_memberships_by_model_are_recomputed_where_they_are_too_large_to_keep(
    triangles, monkeypatch
):
    kept = bc.average(triangles[2], **ROBUST)
    monkeypatch.setattr("bmaclust.averaging.averages.MOST_MEMBERSHIP_BYTES", 0)
    lean = bc.average(triangles[2], **ROBUST)
    assert "membership" not in lean["models"]
    np.testing.assert_allclose(bc.coclustering(lean), bc.coclustering(kept), atol=1e-12)


def test_overlapping_gaussians_with_a_valley_between_them_stay_apart():
    rng, labels = np.random.default_rng(0), np.arange(1600) % 8
    X = rng.normal(size=(1600, 2)) + 4.2 * np.column_stack([labels % 4, labels // 4])
    assert labels_of(bc.cluster(X, robust=True, structures=["EII", "EEE", "VVV"])).max() == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"robust": "yes"}, "True or False"),
        ({"robust": True, "method": "parameters"}, "no components whose parameters"),
        ({"reference": ("consensus", 0)}, "at least 1"),
        ({"reference": ("consensus", 151), "n_components": 2}, "150 rows cannot be cut"),
    ],
)
def test_bad_options_are_refused(iris, options, message):
    with pytest.raises(ValueError, match=message):
        bc.cluster(iris, **options)


@slow
def test_a_separate_cluster_of_one_percent_is_kept():
    X, labels = blobs(50_000, 3, 2, gap=6)
    X[:500], labels[:500] = 12 + np.random.default_rng(1).normal(size=(500, 3)), 2
    found = labels_of(bc.cluster(X, robust=True))
    np.testing.assert_array_equal(found == found[0], labels == 2)


@slow
@allow("")
def test_real_data_is_clustered_better_than_by_the_best_model():
    reference = load_reference("accuracy")
    sets = map(load_data, reference["data"])
    scores = [ari(classes, labels_of(bc.cluster(X, robust=True))) for X, classes in sets]
    assert len(scores) == 28
    assert np.mean(scores) > reference["recipe_ari"].mean()
    further = (load_data(f"more/{name}") for name in load_reference("accuracy_more")["data"])
    assert np.mean([ari(y, labels_of(bc.cluster(X, robust=True))) for X, y in further]) > 0.52


def test_a_cut_that_most_models_do_not_make_is_reported():
    fits = bc.fit(blobs(200, 2, 2, gap=8)[0], [2, 3], "EII")
    with pytest.warns(bc.BMAWarning, match="No row is likeliest to be in cluster 2"):
        three = bc.average(fits, {("EII", 2): 0.9, ("EII", 3): 0.1}, reference=("consensus", 3))
    assert set(labels_of(three)) == {0, 1}


@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
def test_a_mixture_that_is_level_with_one_gaussian_finds_nothing():
    rng, level = np.random.default_rng(0), 0
    for _ in range(60):
        fits = bc.fit(rng.normal(size=(30, 2)), [1, 2, 3], ["EII", "EEE", "VVV"])
        if 0 < fits.table.query("n_components == 1")["delta_bic"].min() < 2:
            level += 1
            assert labels_of(bc.average(fits, "tempered", reference="consensus")).max() == 0
    assert level
