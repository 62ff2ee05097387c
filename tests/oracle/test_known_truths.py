"""Options in combination, on simulated tables whose right answers are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import bmaclust as bc
from tests.helpers import labels_of

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

SMALL = {"n_components": range(1, 4), "structures": ("EEI", "VVI")}


def two_groups(n=600, column=0, share=0.0, seed=0):
    """Unit Gaussians in three columns, with means of ±3.5 in the first."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3)) + np.outer(np.arange(n) % 2 * 7 - 3.5, [1, 0, 0])
    X[rng.random(n) < share, column] = np.nan
    return X


def cluster_in_noise(seed=0):
    """A unit Gaussian at (10, 10), and as many rows uniform on [0, 100]²."""
    rng = np.random.default_rng(seed)
    return np.vstack([rng.normal(10, 1, (300, 2)), rng.uniform(0, 100, (300, 2))])


@pytest.mark.parametrize("options", [{}, {"transforms": "power"}, {"robust": True}], ids=str)
@pytest.mark.parametrize("share", [0.2, 0.35, 0.5])
def test_missing_cells_do_not_pull_clusters_together(options, share):
    idata = bc.cluster(two_groups(share=share), missing="model", **SMALL, **options)
    first = bc.summary(idata).profiles.xs(0, level="feature").sort_values("mean")
    assert_allclose(first[["mean", "sd"]], [[-3.5, 1], [3.5, 1]], atol=0.25)


@pytest.mark.parametrize("draws", [0, 30])
def test_a_loose_model_with_tempered_weight_does_not_fill_the_missing_cells(draws):
    # On the standardised scale, round components are far too wide in the first column.
    options = {"weights": "tempered", "reference": "consensus", "draws": draws, "missing": "model"}
    idata = bc.cluster(two_groups(share=0.5), n_components=2, structures=("EII", "EEI"), **options)
    first = bc.summary(idata).profiles.xs(0, level="feature").sort_values("mean")
    assert_allclose(first[["mean", "sd"]], [[-3.5, 1], [3.5, 1]], atol=0.25)


def test_rows_that_lack_the_telling_cell_neither_mislead_merging_nor_show_as_disagreement():
    X = two_groups(share=0.45)
    means, unit = np.outer([-3.5, 3.5, 3.5], [1, 0, 0]), np.eye(3)
    # The first model labels the incomplete rows with the right group, the second with the left.
    mixtures = [([0.49, 0.51], means[:2]), ([0.5, 0.25, 0.25], means)]
    given = [
        {"structure": "EII", "weights": shares, "means": own, "covariances": [unit] * len(own)}
        for shares, own in mixtures
    ]
    fits = bc.from_parameters(X, given, standardize=False, missing="model")
    idata = bc.average(fits, {("EII", 2): 0.6, ("EII", 3): 0.4})
    assert_array_equal(idata["models"]["merge_map"][1], [0, 1, 1])
    assert_allclose(idata["models"]["overlap"], 1, atol=0.01)


def test_a_fit_in_the_power_view_has_the_means_of_its_components():
    fit = bc.fit(two_groups(share=0.35), 2, "VVI", missing="model", transforms="power").best
    assert_allclose(np.sort(fit.means[:, 0]), [-3.5, 3.5], atol=0.2)
    assert_allclose(fit.covariances[:, 0, 0], 1, atol=0.3)


@pytest.mark.parametrize("transform", ["none", "power"])
def test_cells_that_are_missing_together_keep_their_covariance(transform):
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal([0, 0, 0], [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], 3000)
    X[rng.random(len(X)) < 0.4, :2] = np.nan
    idata = bc.cluster(X, n_components=1, structures="EEE", missing="model", transforms=transform)
    assert idata["clustering"]["cluster_covariance"][0, 0, 1] == pytest.approx(0.9, abs=0.07)


def test_robust_draws_count_the_doubt_about_missing_cells():
    X, options = two_groups(300, column=1, share=0.5), {"missing": "model", "draws": 300}
    options |= {"n_components": 2, "structures": "EEI"}
    plain, robust = (
        bc.summary(bc.cluster(X, robust=robust, **options)).profiles.xs(1, level="feature")
        for robust in (False, True)
    )
    assert_allclose(robust["sd"], 1, atol=0.15)
    exact = 2 * 1.96 / np.sqrt(len(X) / 4)
    for profiles in (plain, robust):
        assert_allclose(profiles["mean_upper"] - profiles["mean_lower"], exact, rtol=0.25)


@pytest.mark.parametrize("draws", [0, 20])
def test_relating_beside_hardly_any_noise_does_not_depend_on_the_origin(draws):
    X = two_groups(400)
    y = (X[:, 0] > 0) + np.random.default_rng(1).normal(size=len(X))
    idata = bc.cluster(X, n_components=2, structures="EEI", noise=True, draws=draws)
    relation = bc.relate(idata, y + 1000)
    assert_allclose(relation.table["se"][:2], 1 / np.sqrt(200), rtol=0.15)
    assert relation.test.p_value == pytest.approx(bc.relate(idata, y).test.p_value, rel=1e-4)


@pytest.mark.parametrize(
    ("own", "other"),
    [
        ({}, {"noise": True}),
        ({"noise": True}, {}),
        ({}, {"noise": (False, True)}),
        ({}, {"transforms": "power"}),
    ],
)
def test_the_evidence_of_other_kinds_of_model_is_refused(own, other):
    fits, others = (bc.fit(two_groups(100), 2, "EII", **options) for options in (own, other))
    with pytest.raises(ValueError, match="other values of noise or transforms"):
        bc.average(fits, bc.evidence(others, "bic"))


def test_a_view_that_only_the_evidence_has_is_reported():
    fits, both = (
        bc.fit(two_groups(100), 2, "EII", transforms=t) for t in ("none", ("none", "power"))
    )
    with pytest.warns(bc.BMAWarning, match="lack the view of EII 2 power"):
        bc.average(fits, bc.evidence(both, "bic"))


def test_noise_is_imputed_from_its_own_box():
    idata = bc.cluster(cluster_in_noise(), n_components=1, structures="EII", noise=True)
    values, sd = bc.impute(idata, [np.nan, 80])
    assert_allclose([values.iat[0, 0], sd.iat[0, 0]], [50, 100 / np.sqrt(12)], atol=1)


@pytest.mark.parametrize("slope", [0, 1], ids=["along the columns", "along the principal axes"])
def test_a_density_with_noise_integrates_to_one_and_far_rows_are_noise(slope):
    X = cluster_in_noise() @ [[1, slope], [0, 1 - 0.7 * slope]]
    estimator = bc.BMAClustering(1, "EEE", noise=True).fit(X)
    ticks = np.arange(-60, 200, 0.25)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    assert np.exp(estimator.score_samples(grid)).sum() * 0.25**2 == pytest.approx(1, abs=0.005)
    assert estimator.predict([[1e4, -1e4]]) == -1
    assert estimator.score_samples(X).min() > -12


def test_a_row_of_no_weight_does_not_stretch_the_box():
    X = np.vstack([cluster_in_noise(), [1e4, 1e4]])
    fit = bc.fit(X, 1, "EII", noise=True, sample_weight=np.arange(len(X)) < 600).best
    assert_allclose(fit.simulate(20_000)[0].std(), X[:600].std(axis=0), rtol=0.05)
    assert fit.labels[-1] == -1


@pytest.mark.parametrize("draws", [0, 100])
def test_noise_is_described_by_the_models_that_have_it(draws):
    fits = bc.fit(two_groups(200), 2, "EII", noise=(False, True), method="map")
    idata = bc.average(fits, {("EII", 2): 0.7, ("EII", 2, "noise"): 0.3}, draws=draws)
    deviations = bc.summary(idata).profiles["sd"][-1].to_numpy()
    box = np.ptp(two_groups(200), axis=0) / np.sqrt(12)
    assert_allclose(np.log(deviations / box), 0, atol=np.log(2.5))


def test_predictive_draws_compare_with_weighted_data(tmp_path):
    X = two_groups(200)
    weights = np.where(X[:, 0] > 0, 9, 1)
    idata = bc.cluster(X, **SMALL, sample_weight=weights, draws=50, posterior_predictive=True)
    observed, drawn = idata["observed_data"]["X"], idata["posterior_predictive"]["X"]
    assert_array_equal(observed.indexes["obs"], drawn.indexes["obs"])
    assert_allclose(drawn.mean(["chain", "draw", "obs"]), observed.mean("obs"), atol=0.1)
    bc.save(idata, tmp_path / "result.nc")
    assert bc.summary(bc.load(tmp_path / "result.nc")).clusters["size"].sum() == weights.sum()


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pd.Categorical])
def test_a_blank_label_is_unknown(kind):
    labels = kind(["a", "b", *["", " "] * 49])
    assert bc.fit(two_groups(100), 2, "EII", known_labels=labels).best.classes.tolist() == [
        "a",
        "b",
    ]


@pytest.mark.parametrize("copy", [lambda e: e, clone, lambda e: pickle.loads(pickle.dumps(e))])
@pytest.mark.parametrize(
    ("name", "value", "attribute", "default"),
    [
        ("weights", "bic", "weights", "tempered"),
        ("reference", "best", "reference", "consensus"),
        ("occam", 20, "occam", 1e12),
        ("transforms", ("none",), "fit_transforms", "none,power"),
    ],
)
def test_the_estimator_honours_an_argument_at_its_default_value(
    name, value, attribute, default, copy
):
    left = bc.BMAClustering(2, "EII", robust=True)
    passed = bc.BMAClustering(2, "EII", robust=True, **{name: value})
    assert left.get_params()[name] == value
    assert copy(left).fit(two_groups(40)).idata_.attrs[attribute] == default
    for estimator in (passed, clone(left).set_params(**{name: value})):
        assert copy(estimator).fit(two_groups(40)).idata_.attrs[attribute] == np.ravel(value)[0]


def as_records(masked):
    fields = [(name, float) for name in "abc"]
    return np.ma.array(
        [tuple(row) for row in masked.data], fields, mask=[tuple(m) for m in masked.mask]
    )


@pytest.mark.parametrize(
    "form",
    [np.ma.array, list, lambda m: list(map(list, m)), as_records, lambda m: list(as_records(m)),
     lambda m: dict(zip("abc", m.T, strict=True))],
    ids=["array", "rows", "cells", "records", "list of records", "columns"],
)  # fmt: skip
def test_masked_cells_are_missing(form):
    X = two_groups(80, share=0.2)
    masked = form(np.ma.array(np.nan_to_num(X, nan=999), mask=np.isnan(X)))
    expected = bc.cluster(X, n_components=2, structures="EII", missing="model")
    found = bc.cluster(masked, n_components=2, structures="EII", missing="model")
    assert_allclose(found["observed_data"]["X"], X)
    assert_allclose(bc.predict(found, masked), bc.predict(expected, X))
    estimator = bc.BMAClustering(2, "EII", missing="model").fit(masked)
    assert_array_equal(estimator.labels_, labels_of(expected))
    assert_allclose(estimator.predict_proba(masked), bc.predict(expected, X))
    with pytest.raises(ValueError, match="NaN"):
        bc.BMAClustering(2, "EII").fit(masked)


def test_masked_labels_are_unknown_and_masked_weights_are_refused():
    X, hidden = two_groups(40), np.arange(40) > 1
    for labels in (np.arange(40), np.array(list("abcd") * 10)):
        fits = bc.fit(X, 2, "EII", known_labels=np.ma.array(labels, mask=hidden))
        assert fits.best.classes.tolist() == labels[:2].tolist()
    with pytest.raises(ValueError, match="cannot be negative or missing"):
        bc.fit(X, 2, "EII", sample_weight=np.ma.array(np.ones(40), mask=hidden))
