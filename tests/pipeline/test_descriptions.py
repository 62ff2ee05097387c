"""A cluster's reported mean describes its rows, whatever the models make of it."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.patches import Ellipse

import bmaclust as bc
from tests.helpers import TOP_OF_RANGE, allow, labels_of, memberships_of
from tests.shared import load_data


@pytest.fixture(scope="module")
def penguins():
    X = load_data("penguins")[0]
    return X, bc.fit(X, [3, 4, 5], ["EEE", "VEE"])


@allow("could not be weighed")
@pytest.mark.parametrize("options", [{}, {"method": "parameters"}, {"draws": 200}])
def test_models_that_split_different_species_do_not_blend_their_means(penguins, options):
    X, fits = penguins
    with pytest.warns(bc.BMAWarning, match="models disagree about cluster"):
        result = bc.average(fits, {("VEE", 4): 0.6, ("EEE", 4): 0.4}, **options)
    summary, rows = bc.summary(result), X.groupby(labels_of(result))
    present = rows.mean().index
    assert len(present) >= 3
    assert (np.abs(summary.means.loc[present] - rows.mean()) < 0.25 * X.std()).all(axis=None)
    assert (
        bc.predict(result, summary.means.loc[present]).idxmax(axis=1).tolist() == present.tolist()
    )
    drawn = result["posterior"]["cluster_mean"][0]
    np.testing.assert_allclose(drawn.mean("draw"), summary.means)
    assert (drawn.std("draw").values[present] < 0.3 * X.std().values).all()
    ax = bc.plot_clusters(result, [0, 3])
    centres = [patch.center for patch in ax.patches if isinstance(patch, Ellipse)]
    np.testing.assert_allclose(centres, summary.means.iloc[:, [0, 3]])
    assert "ARI with reference" in repr(summary)
    pyplot.close("all")


def test_models_that_agree_give_the_weighted_mean_of_their_means(iris_fits):
    result = bc.average(iris_fits, {("VEV", 3): 3, ("VVV", 3): 1})
    means = [np.sort(iris_fits[name].means[:, 2]) for name in ("VEV 3", "VVV 3")]
    found = np.sort(result["clustering"]["cluster_mean"].values[:, 2])
    np.testing.assert_allclose(found, 0.75 * means[0] + 0.25 * means[1], atol=1e-4)


def test_merged_clusters_have_the_covariance_of_their_rows(iris, iris_fits):
    merged = bc.merge_components(iris_fits["VVV", 3], 1)
    covariance = merged["clustering"]["cluster_covariance"][0]
    np.testing.assert_allclose(covariance, iris.cov(ddof=0), atol=1e-4)


def test_disagreement_is_of_the_memberships_that_are_reported(iris_fits):
    weights = {("VEV", 3): 0.5, ("EEE", 3): 0.5}
    for options in ({"draws": 200}, {"method": "parameters"}):
        result = bc.average(iris_fits, weights, **options)
        own = result["models"]["membership"].values.max(axis=2).mean(axis=0)
        expected = np.maximum(own - memberships_of(result).max(axis=1), 0)
        assert expected.max() > 0.05
        np.testing.assert_allclose(result["clustering"]["disagreement"], expected, atol=1e-9)
    alone = bc.average(iris_fits, occam=1, draws=50)
    assert alone["clustering"]["disagreement"].max() < 1e-12


def test_the_top_of_the_range_is_said_once_in_a_comparison(iris):
    with pytest.warns(bc.BMAWarning, match=TOP_OF_RANGE) as caught:
        bc.compare_weights(bc.fit(iris, [1, 2], ["EEE", "VVV"]))
    assert len(caught) == 1
