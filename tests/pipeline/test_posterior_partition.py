"""The posterior partition, the default that it corrects, and what is said of its certainty."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.metrics import adjusted_rand_score, mutual_info_score

import bmaclust as bc
from bmaclust.averaging.ari import contingency
from bmaclust.averaging.averages import compare_clusters
from bmaclust.averaging.variation_of_information import (
    Losses,
    credible_ball,
    variation_of_information,
)
from bmaclust.data.cases import Cases
from bmaclust.pipeline.supplied import Supplied
from tests.helpers import (
    NOT_SETTLED,
    TOP_OF_RANGE,
    allow,
    blobs,
    factor_blobs,
    labels_of,
    memberships_of,
)
from tests.shared import load_data


def three_gaussians(seed):
    rng = np.random.default_rng(seed)
    classes = rng.integers(0, 3, 150)
    return np.array([[0, 0], [3, 0], [1.5, 3]])[classes] + rng.normal(size=(150, 2)), classes


@pytest.fixture(scope="module")
def three():
    """Fits and their evidence, by which five components lead four and three by a hair."""
    fits = bc.fit(three_gaussians(4)[0], range(1, 6), "EII")
    return fits, bc.evidence(fits)


@pytest.fixture(scope="module")
def corrected(three):
    return bc.average(*three)


def distance(left, right):
    entropies = (stats.entropy(np.unique(own, return_counts=True)[1]) for own in (left, right))
    return sum(entropies) - 2 * mutual_info_score(left, right)


def test_the_default_finds_the_clusters_and_says_why_it_left_the_papers(three, corrected):
    with pytest.warns(bc.BMAWarning, match='reference="posterior"') as caught:
        best = bc.average(*three, reference="best")
    assert best["clustering"].sizes["cluster"] > 3 == corrected["clustering"].sizes["cluster"]
    assert adjusted_rand_score(three_gaussians(4)[1], labels_of(corrected)) > 0.6
    assert corrected.attrs["reference"] == "posterior"
    assert corrected.attrs["best_leaves_out"] == best.attrs["weight_left_out"] > 0.1
    assert corrected.attrs["weight_left_out"] < 1e-9
    assert corrected["posterior"].sizes["draw"] == 1
    text = " ".join(repr(bc.summary(corrected)).split())
    assert f"would leave out {best.attrs['weight_left_out']:.1%}" in text
    # The paper's average gets one warning, whose weight is the table's, and a second opinion.
    (warning,), account = caught, bc.summary(best)
    unused = account.models.query("weight == 0").iloc[0]
    said = f"{unused.name} ({unused['why_unused']}), with probability {unused['probability']:.3f}"
    assert said in str(warning.message)
    assert best.attrs["posterior_n_clusters"] == 3
    assert_allclose(account.losses, bc.summary(corrected).losses)
    asked = bc.average(*three, reference="posterior")
    assert "best_leaves_out" not in asked.attrs
    assert_array_equal(memberships_of(asked), memberships_of(corrected))


@allow("left out of the average", TOP_OF_RANGE)
@pytest.mark.parametrize(
    "options",
    [{"method": "parameters"}, {"occam": 1}, {"model_prior": {4: 0, 5: 0}}, {"weights": "laplace"}],
)
def test_elsewhere_the_default_is_the_papers(three, options):
    assert bc.average(three[0], **{"weights": three[1]} | options).attrs["reference"] == "best"


def test_a_comparison_follows_the_same_rule(three):
    results = bc.compare_weights(three[0], ("bic", three[1])).results
    assert [own.attrs["reference"] for own in results.values()] == ["best", "posterior"]


def test_every_model_takes_part_and_is_drawn_by_its_weight(three, corrected):
    models, predictor = corrected["models"], corrected["predictor"]
    weights = models["probability"].values
    assert_allclose(models["weight"], weights, atol=1e-9)
    assert_allclose(np.bincount(predictor["model"], predictor["share"], 5), weights, atol=1e-9)
    assert_allclose(np.bincount(predictor["model"], minlength=5), 200 * weights, atol=1)
    used = models["weight"].sel(model=models["used_model"]).values
    assert_allclose(np.tensordot(used, models["membership"].values, 1), memberships_of(corrected))
    drawn = bc.average(*three, draws=60)
    assert_allclose(np.bincount(drawn["posterior"]["model"][0], minlength=5), 60 * weights, atol=1)
    assert adjusted_rand_score(labels_of(drawn), labels_of(corrected)) > 0.9
    each = drawn["posterior"]["membership"].values[0]
    expected = np.einsum("tih,tjh->ij", each, each) / 60
    np.fill_diagonal(expected, 1)
    assert_allclose(bc.coclustering(drawn), expected, atol=1e-12)


def test_a_window_and_a_number_of_clusters_can_be_asked_for(three):
    result = bc.average(*three, reference=("posterior", 2), occam=2)
    assert result["clustering"].sizes["cluster"] == 2
    assert result["models"].sizes["used_model"] == 3
    assert 'least loss has 3 clusters: ask for it with reference=("posterior", 3)' in " ".join(
        repr(bc.summary(result)).split()
    )


def test_it_is_renamed_merged_and_saved_with_its_ball(corrected, tmp_path):
    bc.save(bc.rename_clusters(corrected, {2: "c", 0: "a", 1: "b"}), tmp_path / "result.nc")
    loaded, X = bc.load(tmp_path / "result.nc"), three_gaussians(4)[0]
    assert_allclose(bc.predict(loaded, X)[["a", "b", "c"]], memberships_of(corrected))
    ball = bc.summary(loaded).credible_ball
    found = [distance(own, labels_of(corrected)) for own in loaded["partitions"]["group"].values]
    assert_allclose(ball["distance"], found)
    assert ball["n_groups"].tolist() == [3, 5]
    assert (ball["distance"] <= ball["radius"]).all()
    merged = bc.merge_components(loaded, 2)
    assert_allclose(bc.predict(merged, X), memberships_of(merged))
    assert bc.summary(merged).credible_ball.empty


def test_membership_matrices_have_no_posterior():
    with pytest.raises(ValueError, match='reference="consensus"'):
        bc.average_memberships([np.eye(3)], reference="posterior")


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), min_size=1, max_size=30))
def test_the_variation_of_information(pairs):
    left, right = np.transpose(pairs)
    found = variation_of_information(contingency(left, right))
    assert found == pytest.approx(distance(left, right), abs=1e-9)


def test_a_margin_is_the_lead_in_probability():
    """If the posterior gives 0.7 to two halves and 0.3 to the whole, their losses are known."""
    partitions = np.array([[0, 0, 0, 0], [0, 0, 1, 1]])
    assert_allclose(Losses.of(partitions, np.log(2) * np.array([0.7, 0.3])).margin, [0.4, 0])


def test_the_ball_of_a_known_posterior():
    rows = np.arange(24)
    partitions = {90: rows // 12, 4: 0 * rows, 3: rows // 6, 2: rows // 8, 1: rows}
    draws = [
        Supplied(np.eye(own.max() + 1)[own], own.max() + 1, None, None)
        for count, own in partitions.items()
        for _ in range(count)
    ]
    # The thirds are at 0.87 and the single rows at 2.48, beyond the 97% that are within log 2.
    ball = credible_ball(draws, rows // 12, Cases.of(rows[:, None] * 1.0), seed=0)
    assert_allclose([ball.radius, *ball.distances], np.log(2))
    assert_array_equal(ball.n_groups, [1, 4])
    assert_array_equal(ball.labels, [partitions[4], partitions[3]])


def test_a_model_has_a_cluster_whose_edge_it_moves_but_not_one_that_it_joins_to_another():
    labels = np.repeat([0, 1, 2], [60, 30, 10])
    moved, joined = np.repeat([0, 1, 2], [60, 26, 14]), np.repeat([0, 0, 2], [60, 30, 10])
    overlaps, has = compare_clusters(np.eye(3)[[moved, joined]], labels, np.ones(100))
    assert_allclose(overlaps, [[1, 26 / 30, 10 / 14], [60 / 90, 0, 1]])
    assert_array_equal(has, [[True, True, True], [False, False, True]])


@pytest.mark.parametrize(("weight", "is_close"), [(0.55, True), (0.9, False)])
def test_the_summary_says_when_another_number_is_nearly_as_good(weight, is_close):
    thirds = np.arange(90) // 30
    matrices = [np.eye(3)[thirds], np.eye(2)[np.minimum(thirds, 1)]]
    result = bc.average_memberships(matrices, [weight, 1 - weight], reference="consensus")
    assert ("is nearly as good" in repr(bc.summary(result))) == is_close


@allow(TOP_OF_RANGE)
def test_without_a_posterior_the_summary_gives_the_probability_of_the_components():
    fits = bc.fit(blobs(60, 2)[0], [2, 3], "VVV")
    text = repr(bc.summary(bc.average(fits, {"VVV 2": 0.6, "VVV 3": 0.4})))
    assert "2 components have a probability of 0.60, and those with 3 have 0.40" in text


@pytest.mark.slow
@allow("left out of the average")
def test_the_defining_model_of_banknote_supports_its_clusters():
    fits = bc.fit(load_data("banknote")[0], range(1, 6))
    result = bc.average(fits, "bridge", reference="best", draws=500)
    assert result["clustering"]["support"].min() >= result["models"]["weight"].max() - 1e-9


def latent_classes():
    rng, classes = np.random.default_rng(0), np.arange(200) % 2
    return (rng.random((200, 8)) < 0.15 + 0.7 * classes[:, None]).astype(int), classes


@pytest.mark.slow
@allow(NOT_SETTLED)
@pytest.mark.parametrize(
    ("table", "options"),
    [
        (latent_classes, {"categorical": list(range(8))}),
        (factor_blobs, {"structures": ("CCC", "CUU"), "n_factors": 2}),
        (blobs, {"structures": ("EEE", "VVV"), "prior": bc.Prior(separation=2.5)}),
    ],
)
def test_it_serves_each_family_and_a_separated_prior(table, options):
    (X, classes), options = table(), dict(options)
    prior = options.pop("prior", None)
    result = bc.average(
        bc.fit(X, range(1, 5), **options), "bridge", reference="posterior", prior=prior
    )
    assert result["clustering"].sizes["cluster"] == 2
    assert adjusted_rand_score(classes, labels_of(result)) > 0.9
    assert_allclose(bc.predict(result, X), memberships_of(result), atol=1e-12)


@pytest.mark.slow
def test_it_serves_a_callers_own_components(tmp_path):
    import pymc as pm

    def build(X, structure, G):
        def student(mean, covariance):
            return pm.MvStudentT.dist(nu=4, mu=mean, scale=covariance)

        return bc.build_model(X, structure, G, component=student)

    classes = np.arange(40) % 2
    X = np.random.default_rng(0).normal(size=(40, 2)) + 8 * classes[:, None]
    fits = bc.fit(X, range(1, 4), "EII")
    evidence = bc.evidence(fits, models=[("EII", 2)], build=build, target_mcse=0.5)
    for draws in (0, 50):
        result = bc.average(fits, evidence, reference="posterior", draws=draws)
        assert adjusted_rand_score(classes, labels_of(result)) == 1
        assert all(result["predictor"]["law"].values)
        bc.save(result, tmp_path / "result.nc")
        loaded = bc.load(tmp_path / "result.nc", build=build)
        assert_allclose(bc.predict(loaded, X), memberships_of(result), atol=1e-12)
