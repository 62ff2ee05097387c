import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from tests.helpers import (
    TOP_OF_RANGE,
    allow,
    blobs,
    labels_of,
    memberships_of,
    scipy_terms,
    window_of,
)
from tests.shared import load_data, load_paper_windows


@pytest.mark.parametrize("match", ["overlap", "means"])
@pytest.mark.parametrize("name", ["wine", "voles", "banknote", "iris", "coffee"])
def test_the_papers_windows(name, match):
    window, (X, classes) = load_paper_windows()[name], load_data(name)
    fits = bc.from_parameters(X, window["models"])
    np.testing.assert_allclose(fits.table["bic"], window["bic"], atol=0.01)
    results = {
        "best": bc.average(fits, occam=1),
        "case_1": bc.average(fits, occam=400, match=match),
        "case_2": bc.average(fits, occam=400, match=match, reference="fewest"),
        "parameters": bc.average(fits, occam=400, match=match, method="parameters"),
    }
    for case in ("case_1", "case_2"):
        weights = results[case]["models"]["weight"]
        np.testing.assert_allclose(weights, window[f"weights_{case}"], atol=2e-4)
    for case, expected in window["ari_recomputed"].items():
        assert ari(classes, labels_of(results[case])) == pytest.approx(expected, abs=1e-4)


def test_the_average_is_the_weighted_mean_of_merged_memberships(iris_fits, iris_result):
    three, two = iris_fits["VEV", 3], iris_fits["VVV", 2]
    setosa = three.labels[0]
    merged = np.column_stack([1 - three.memberships[:, setosa], three.memberships[:, setosa]])
    weights = softmax([-three.bic / 2, -two.bic / 2])
    expected = weights[0] * merged + weights[1] * two.memberships
    np.testing.assert_allclose(memberships_of(iris_result), expected, atol=1e-12)
    np.testing.assert_array_equal(
        iris_result["posterior"]["membership"][0, 0], memberships_of(iris_result)
    )
    probability = softmax(-iris_fits.table["bic"] / 2)
    np.testing.assert_allclose(iris_result["models"]["probability"], probability)
    assert iris_result.attrs["weight_left_out"] == pytest.approx(probability[2:].sum())


def test_a_parameter_average_is_one_mixture(iris, iris_fits):
    result = bc.average(iris_fits, {("VEV", 3): 3, ("EEE", 3): 1}, method="parameters")
    parts = []
    for fit in (iris_fits["VEV", 3], iris_fits["EEE", 3]):
        order = np.argsort(fit.means[:, 2])
        parts.append([fit.weights[order], fit.means[order], fit.covariances[order]])
    blend = [0.75 * a + 0.25 * b for a, b in zip(*parts, strict=True)]
    order = np.argsort(result["clustering"]["cluster_mean"].values[:, 2])
    expected = softmax(scipy_terms(iris, *blend), axis=1)
    np.testing.assert_allclose(memberships_of(result)[:, order], expected, atol=1e-9)


@allow("held 100% of the weight")
def test_a_chosen_number_of_clusters_takes_its_window_among_larger_models(iris_fits):
    result, table = bc.average(iris_fits, reference=4), iris_fits.table.query("n_components >= 4")
    close = table[table["bic"] <= table["bic"].min() + 2 * np.log(20)]
    assert window_of(result) == {
        f"{s} {G}" for s, G in zip(close.structure, close.n_components, strict=True)
    }
    assert memberships_of(result).shape == (150, 4)


def test_a_reference_outside_the_window_defines_clusters_but_takes_no_weight(iris_fits):
    result = bc.average(iris_fits, {("VEV", 3): 1, ("VVV", 2): 1e-9}, reference=2)
    assert result.attrs["reference_model"] == "VVV 2"
    assert result["models"]["used_model"].values.tolist() == ["VEV 3"]


@pytest.mark.parametrize(
    "model_prior", [{("VVV", 2): 100}, {2: 100}, lambda s, G: 100 if G == 2 else 1]
)
def test_model_priors_multiply_the_evidence(iris_fits, model_prior):
    plain = bc.average(iris_fits)["models"]["probability"].to_series()
    tilted = bc.average(iris_fits, model_prior=model_prior)["models"]["probability"].to_series()
    assert tilted["VVV 2"] / tilted["VEV 3"] == pytest.approx(100 * plain["VVV 2"] / plain["VEV 3"])


def test_a_model_on_the_edge_of_the_window_is_inside(iris_fits):
    assert len(window_of(bc.average(iris_fits, {("VEV", 3): 20, ("VVV", 3): 1}))) == 2


def test_disagreement_is_the_part_of_uncertainty_between_models():
    result = bc.average_memberships(
        [[[1, 0], [0, 1], [0.6, 0.4], [1, 0]], [[1, 0], [0, 1], [0.6, 0.4], [0, 1]]], [3, 1]
    )
    np.testing.assert_allclose(result["clustering"]["uncertainty"], [0, 0, 0.4, 0.25], atol=1e-12)
    np.testing.assert_allclose(result["clustering"]["disagreement"], [0, 0, 0, 0.25], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {("EEE", 1): 1, ("VVV", 2): 2}, "reference": "fewest"}, "into one cluster"),
        ({"weights": {("VEV", 3): 4, ("VVV", 2): 3, ("VEV", 2): 3}}, "held 60% of the weight"),
    ],
)
def test_warnings(iris_fits, options, message):
    with pytest.warns(bc.BMAWarning, match=message):
        bc.average(iris_fits, **options)


def test_the_top_of_the_range_is_warned_of_at_the_callers_line(iris):
    with pytest.warns(bc.BMAWarning, match="most components that were tried") as caught:
        bc.cluster(iris, n_components=[1, 2])
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_ordinary_use_is_silent(iris):
    assert (
        memberships_of(bc.cluster(iris)).shape
        == memberships_of(bc.cluster(iris, n_components=3)).shape
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "aic"}, "not known"),
        ({"weights": {("VEV", 3): -1}}, "at least 0"),
        ({"weights": {("VEV", 3): 0}}, "weight zero"),
        ({"weights": {("VEV", 30): 1}}, "not in the grid"),
        ({"weights": {("VVV", 1): 1, ("EEE", 1): 2}}, "aliases"),
        ({"weights": [0.5, 0.5]}, "must be the name"),
        ({"occam": 0.5}, "at least 1"),
        ({"reference": 12}, "no model with 12"),
        ({"reference": "worst"}, "reference must be"),
        ({"method": "parameters", "draws": 10}, "no posterior"),
        ({"draws": 10**9}, "past the limit.*memory"),
    ],
)
def test_bad_options_are_refused(iris_fits, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.average(iris_fits, **options)


@allow(TOP_OF_RANGE)
def test_cluster_passes_options_to_both_steps(iris):
    result = bc.cluster(iris, n_components=[2, 3], fit_method="map", method="parameters", occam=5)
    assert [result.attrs[key] for key in ("fit_method", "method", "occam")] == [
        "map",
        "parameters",
        5,
    ]
    assert bc.cluster(iris, n_components=2, method="map").attrs["fit_method"] == "map"
    with pytest.raises(TypeError, match="'n_clusters'"):
        bc.cluster(iris, n_clusters=3)


@pytest.mark.parametrize("match", ["overlap", "means"])
def test_foreign_memberships_go_through_the_same_steps(iris, iris_fits, iris_result, match):
    models = {name: iris_fits[name] for name in ("VEV 3", "VVV 2")}
    memberships = {name: fit.memberships for name, fit in models.items()}
    weights = {name: np.exp(394 - fit.bic / 2) for name, fit in models.items()}
    result = bc.average_memberships(memberships, weights, X=iris, reference="fewest", match=match)
    np.testing.assert_allclose(memberships_of(result), memberships_of(iris_result), atol=1e-12)
    assert "2 clusters" in repr(bc.summary(result))
    with pytest.raises(ValueError, match="does not hold the models"):
        bc.predict(result, iris)


def test_foreign_memberships_are_checked():
    frame = pd.DataFrame(np.eye(2))
    for given, message in [
        ([frame * 2], "sum to 1"),
        ([frame, np.eye(3)], "same rows"),
        ([frame, frame[::-1]], "different orders"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.average_memberships(given)


def test_draws_average_to_the_clustering_and_follow_the_weights(iris, iris_fits):
    result = bc.average(iris_fits, {("VEV", 3): 3, ("VVV", 2): 1}, reference="fewest", draws=400)
    posterior = result["posterior"]
    mean = posterior["membership"].mean(("chain", "draw"))
    np.testing.assert_allclose(mean, memberships_of(result), atol=1e-12)
    np.testing.assert_allclose(bc.predict(result, iris), memberships_of(result), atol=1e-12)
    assert np.bincount(posterior["model"].values.ravel()).tolist() == [300, 100]
    # Setosa is all but separate, so its mean has the textbook posterior.
    setosa, drawn = iris[:50], posterior["cluster_mean"][0, :, labels_of(result)[0]]
    np.testing.assert_allclose(drawn.mean("draw"), setosa.mean(), atol=0.02)
    np.testing.assert_allclose(drawn.std("draw"), setosa.sem(), rtol=0.35)


def test_draws_for_large_data_keep_the_uncertain_rows(monkeypatch):
    monkeypatch.setattr("bmaclust.averaging.averages.MOST_MEMBERSHIP_BYTES", 8 * 50 * 2 * 10)
    fits = bc.fit(blobs(200, 2, gap=2.5)[0], 2, "EEE")
    with pytest.warns(bc.BMAWarning, match="10 most uncertain rows"):
        result = bc.average(fits, draws=50)
    kept = result["posterior"]["membership"].mean(("chain", "draw"))
    assert set(kept["tracked_obs"].values) == set(np.argsort(fits.best.memberships.max(1))[:10])
    np.testing.assert_allclose(kept, memberships_of(result)[kept["tracked_obs"].values], atol=1e-12)
