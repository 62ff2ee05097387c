"""Outside variables by cluster, against classical tests, StepMix and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import bmaclust as bc
from bmaclust.analysis.relation_errors import influences, row_scores
from bmaclust.model.mixture import Mixture
from bmaclust.result.fits import fitted_model
from tests.helpers import ONE_POPULATION, allow, blobs, labels_of, memberships_of, mixture_of


def overlapping(n, seed):
    """Two unit Gaussians 2.2 apart. The variable differs by 1, and a share by 0.2 against 0.7."""
    rng = np.random.default_rng(seed)
    truth = rng.integers(2, size=n)
    X = rng.normal(size=(n, 2)) + np.outer(truth, [2.2, 0])
    return X, truth + rng.normal(size=n), rng.random(n) < 0.2 + 0.5 * truth


def two_clusters(X, structures="EII", **options):
    """The result, and its clusters from left to right."""
    result = bc.cluster(X, n_components=2, structures=structures, standardize=False, **options)
    return result, np.argsort(result["clustering"]["cluster_mean"].values[:, 0])


def certain(labels):
    return bc.average_memberships([np.eye(labels.max() + 1)[labels]])


def test_the_correction_restores_the_difference():
    X, y, is_case = overlapping(40_000, 0)
    result, order = two_clusters(X)
    naive = np.diff(pd.Series(y).groupby(labels_of(result)).mean()[order])
    assert naive == pytest.approx(2 * stats.norm.cdf(1.1) - 1, abs=0.035)
    assert np.diff(bc.relate(result, y).table["estimate"][order]) == pytest.approx(1, abs=0.04)
    shares = bc.relate(result, is_case).table["estimate"].unstack()[True]
    np.testing.assert_allclose(shares[order], [0.2, 0.7], atol=0.015)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["gaussian_diag", "binary"])
def test_stepmix_gives_the_same_estimates(kind):
    StepMix = pytest.importorskip("stepmix.stepmix").StepMix
    X, y, is_case = overlapping(600, 1)
    variable = is_case if kind == "binary" else y
    steps = {"n_steps": 3, "assignment": "soft", "correction": "BCH", "abs_tol": 1e-13}
    # From its default start, StepMix stops at a lesser optimum of these data.
    quiet = {"init_params": "kmeans", "random_state": 0, "verbose": 0, "progress_bar": 0}
    theirs = StepMix(2, measurement="gaussian_full", structural=kind, **steps, **quiet)
    fitted = theirs.fit(X, variable[:, None].astype(float)).get_parameters()
    expected = fitted["structural"]["pis" if kind == "binary" else "means"].ravel()
    found = bc.relate(two_clusters(X, "VVV", tol=1e-12)[0], variable).table["estimate"]
    found = found.unstack()[True] if kind == "binary" else found
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-3)


def test_certain_memberships_give_the_classical_answers():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [30, 12])
    y, kinds = rng.normal(labels, 1 + labels), rng.choice(list("abc"), 42)
    relation = bc.relate(certain(labels), y, ci_prob=0.9)
    for h in (0, 1):
        own = y[labels == h]
        expected = own.mean(), stats.sem(own), *stats.ttest_1samp(own, 0).confidence_interval(0.9)
        np.testing.assert_allclose(relation.table.loc[h], expected)
    welch = stats.ttest_ind(y[30:], y[:30], equal_var=False)
    assert relation.test.p_value == pytest.approx(welch.pvalue)
    limits = relation.differences.loc[(1, 0), ["lower", "upper"]]
    np.testing.assert_allclose(limits, welch.confidence_interval(0.9))
    assert relation.crosstab is None

    relation, counts = bc.relate(certain(labels), kinds), pd.crosstab(labels, kinds)
    np.testing.assert_array_equal(relation.crosstab, counts)
    assert relation.ari == pytest.approx(adjusted_rand_score(labels, kinds))
    assert relation.test.p_value == pytest.approx(stats.chi2_contingency(counts).pvalue)
    wilson = stats.binomtest(counts.loc[1, "b"], 12).proportion_ci(method="wilson")
    np.testing.assert_allclose(relation.table.loc[(1, "b"), ["lower", "upper"]], wilson, atol=1e-7)


def test_welchs_test_of_three_clusters():
    labels = np.repeat([0, 1, 2], [20, 9, 5])
    y = np.random.default_rng(0).normal(labels, 1 + labels)
    groups = pd.Series(y).groupby(labels)
    weights = groups.size() / groups.var()
    between = weights @ (groups.mean() - np.average(groups.mean(), weights=weights)) ** 2 / 2
    excess = ((1 - weights / weights.sum()) ** 2 / (groups.size() - 1)).sum()
    expected = between / (1 + excess / 4), 2, 8 / (3 * excess)
    np.testing.assert_allclose(bc.relate(certain(labels), y).test[1:4], expected)


@pytest.mark.parametrize("structure", bc.STRUCTURES)
def test_the_scores_are_those_of_each_structure(structure):
    """They sum to zero at the fit, so none is too many, and they span ρ, so none is missing."""
    X, labels = blobs(300, 3, gap=2.5)
    fit = bc.fit(X, 2, structure, init=labels, n_starts=1, tol=1e-13).best
    fitted = fitted_model(fit)
    scores = row_scores(fitted.data.cases, fitted.model, Mixture.of(fitted.model, mixture_of(fit)))
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=1e-4)
    assert np.linalg.matrix_rank(scores, 1e-7) == fit.n_parameters


def test_an_influence_is_the_change_from_refitting():
    X, y, _ = overlapping(3000, 2)
    fit = bc.fit(X, 2, "VVE", standardize=False, tol=1e-13).best
    loadings, levels = y[:, None] / len(y), np.array([[0.0], [1.0]])
    cases, model = fitted_model(fit).data.cases, fitted_model(fit).model
    found = influences(cases, model, Mixture.of(model, mixture_of(fit)), loadings, levels).ravel()
    rows = np.argsort(found)[-100:-80]
    again = bc.fit(np.vstack([X, X[rows]]), 2, "VVE", standardize=False, tol=1e-13).best
    same = np.abs(again.means[:, 0] - fit.means[1, 0]).argmin()
    change = loadings[:, 0] @ (again.predict_proba(X)[:, same] - fit.memberships[:, 1])
    assert found[rows].sum() == pytest.approx(change, rel=0.2)


@pytest.mark.slow
@allow(ONE_POPULATION)
def test_intervals_cover_and_tests_keep_their_level():
    hits = []
    for seed in range(600):
        X, y, is_case = overlapping(500, seed)
        result, (left, right) = two_clusters(X)
        means, shares = bc.relate(result, y), bc.relate(result, is_case)
        truths = [
            (means.table.loc[right], 1),
            (means.differences.iloc[0], 1 if right else -1),
            (shares.table.loc[(left, True)], 0.2),
        ]
        noise = np.random.default_rng([seed, 1]).normal(size=500)
        levels = [bc.relate(result, each).test.p_value > 0.05 for each in (noise, noise > 0)]
        hits.append([row["lower"] < truth < row["upper"] for row, truth in truths] + levels)
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.027)  # Three standard errors.


def test_draws_and_the_fit_give_like_errors():
    X, y, _ = overlapping(400, 3)
    result, drawn = two_clusters(X)[0], two_clusters(X, draws=400)[0]
    errors = [bc.relate(each, 3 * (y > 0.5) + y).table["se"] for each in (result, drawn)]
    np.testing.assert_allclose(*errors, rtol=0.1)
    as_known = bc.relate(bc.average_memberships([memberships_of(result)]), 3 * (y > 0.5) + y)
    assert 1.02 < (errors[0] / as_known.table["se"]).mean() < 1.5


def test_rows_are_paired_by_index_or_by_position():
    X, labels = blobs(60, 2)
    frame = pd.DataFrame(X.copy(), [f"r{k}" for k in range(60)], ["a", "b"])
    frame.iloc[5, 0] = np.nan
    y = pd.Series(np.random.default_rng(0).normal(labels), frame.index, name="age")
    result = bc.cluster(frame, n_components=2, structures="EEE", missing="drop")
    expected = bc.relate(result, y.drop("r5").tolist()).table
    for given in (y, y.to_numpy(), y[::-1], y.to_frame(), y.astype("Float64")):
        pd.testing.assert_frame_equal(bc.relate(result, given).table, expected)
    with pytest.warns(bc.BMAWarning, match="'age' is missing: 2"):
        assert "in 57 rows" in repr(bc.relate(result, y.mask(y.index.isin(["r0", "r1"]))))
    with pytest.warns(bc.BMAWarning, match="by construction"):
        bc.relate(result, frame["b"])
    from_array = bc.cluster(X, n_components=2, structures="EEE")
    for source, given, message in [
        (result, y.reset_index(drop=True), "cannot be paired"),
        (from_array, y.reset_index(drop=True)[::-1], "cannot be paired"),
        (result, y.to_numpy()[:9], "9 values"),
        (result, "age", "not a name"),
        (result, 0 * y, "cannot differ"),
        (result, y.astype(str), "59 levels"),
        (result, y.replace(y["r0"], np.inf), "infinite"),
        (bc.cluster(X, n_components=1), y, "one cluster"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.relate(source, given)
    with pytest.warns(bc.BMAWarning), pytest.raises(ValueError, match="clearly in cluster"):
        bc.relate(result, y.where(labels == 0))


def test_known_classes(iris_result):
    species = np.repeat([0, 1, 2], 50)
    relation = bc.relate(iris_result, species, categorical=True)
    assert relation.ari == pytest.approx(adjusted_rand_score(labels_of(iris_result), species))
    assert relation.ari == bc.relate(iris_result, species).ari
    table = relation.table
    np.testing.assert_allclose(table["estimate"].groupby("cluster").sum(), 1)
    assert table.eval("0 <= lower <= estimate <= upper <= 1 and lower < upper").all()
    assert "chi-squared" in relation._repr_html_()
    assert bc.relate(certain(species), species).test.p_value < 1e-100


def test_a_code_for_missing_in_the_variable_is_reported():
    labels = np.arange(300) % 2
    y = np.where(np.arange(300) < 12, -999, np.random.default_rng(0).normal(50 + 5 * labels, 8))
    with pytest.warns(bc.BMAWarning, match="12 of the values .* lie far .*: -999"):
        relation = bc.relate(bc.average_memberships([np.eye(2)[labels]]), y)
    assert "Test of whether the clusters differ" in " ".join(str(relation).split())
