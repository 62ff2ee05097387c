"""Sampling weights, against closed forms, refitting and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bmaclust as bc
from bmaclust.cli.main import main
from tests.analysis.test_relation import two_clusters
from tests.helpers import NOT_SETTLED, TOP_OF_RANGE, allow, memberships_of


def survey(n, seed, gap=2.5):
    """About n rows of two unit Gaussians, their weights, and outside variables.

    In the population the log odds are 1.2 x, y differs by 1, and u and v are unrelated to the
    clusters. The chance of being sampled depends on the cluster, on X and on all of those.
    """
    rng, N = np.random.default_rng(seed), 30 * n
    x, v, u = rng.normal(size=N), rng.normal(size=N), rng.integers(3, size=N)
    second = rng.random(N) < special.expit(1.2 * x)
    X, y = rng.normal(size=(N, 2)) + np.outer(second, [gap, 0]), second + rng.normal(size=N)
    chances = np.where(second, 2.0 ** (1 + (u == 0) + (v > 0)), 1 + (x > 0))
    chances *= np.where((y > 0.5) == (X[:, 0] > gap / 2), 1, 3)
    chances *= n / chances.sum()
    kept = rng.random(N) < chances
    outside = pd.DataFrame({"x": x, "y": y, "u": u.astype(str), "v": v})[kept]
    return X[kept], 1 / chances[kept], outside.reset_index(drop=True)


def effective_size(weights):
    return weights.sum() ** 2 / (weights @ weights)


X, W, OUTSIDE = survey(300, 0, gap=5)
GRID = {"n_components": range(1, 5), "structures": ("EII", "EEE", "VVV"), "n_jobs": 1}


def tables(result):
    summary, relation = bc.summary(result), bc.relate(result, OUTSIDE["u"])
    regression = bc.regress(result, OUTSIDE[["x", "u"]])
    test = pd.Series(relation.test[1:])
    means = bc.relate(result, OUTSIDE["y"]).table
    return summary.clusters, summary.profiles, means, relation.table, test, regression.table


def assert_same_tables(left, right):
    for one, other in zip(tables(left), tables(right), strict=True):
        assert_allclose(one, other, rtol=1e-7, atol=1e-9)


@pytest.fixture(scope="module")
def fits():
    return bc.fit(X, sampling_weight=W, **GRID)


def test_bic_uses_the_effective_sample_size():
    fit, n = bc.fit(X, 1, "VVV", standardize=False, sampling_weight=W).best, effective_size(W)
    law = stats.multivariate_normal(W @ X / W.sum(), np.cov(X.T, aweights=W, bias=True))
    assert n < 0.6 * len(W)
    assert fit.bic == pytest.approx(-2 * n * np.average(law.logpdf(X), weights=W) + 5 * np.log(n))


@settings(max_examples=5)
@given(st.floats(-200, 200))
def test_the_scale_does_not_matter(fits, power):
    scaled = bc.fit(X, sampling_weight=W * 10**power, **GRID)
    assert_allclose(scaled.table["bic"], fits.table["bic"], rtol=1e-9)
    assert_same_tables(bc.average(scaled), bc.average(fits))


def test_equal_weights_are_no_weights():
    equal = bc.cluster(X, sampling_weight=np.full(len(X), 1234.5), **GRID)
    assert_same_tables(equal, bc.cluster(X, **GRID))


def test_rows_of_weight_zero_are_outside_the_sample(fits):
    more = bc.cluster(np.vstack([X, X + 3]), sampling_weight=np.append(W, 0 * W), **GRID)
    found, own = bc.relate(more, np.tile(OUTSIDE["y"], 2)), bc.average(fits)
    assert_allclose(found.table, bc.relate(own, OUTSIDE["y"]).table, rtol=1e-5)
    assert bc.summary(more).clusters["size"].sum() == len(X)


def test_the_summary_counts_rows_and_estimates_the_population(fits):
    summary = bc.summary(result := bc.average(fits))
    assert_array_equal(summary.clusters["size"], np.bincount(summary.rows["label"]))
    expected = np.average(memberships_of(result), axis=0, weights=W)
    assert_allclose(summary.clusters["proportion"], expected, atol=1e-4)
    assert f"size is {effective_size(W):.1f}" in " ".join(str(summary).split())
    indices = bc.fit_indices(fits, "EEE", n_bootstrap=0).loc[2]
    assert indices["smallest_size"] == pytest.approx(summary.clusters["size"].min(), abs=1)
    assert indices["smallest_share"] == pytest.approx(expected.min(), abs=0.01)


@pytest.fixture(scope="module")
def known():
    """A result whose memberships are certain, and its labels."""
    labels = (X[:, 0] > 2.5).astype(int)
    return bc.cluster(X, sampling_weight=W, known_labels=labels, **GRID), labels


def domain_mean(values, weights):
    """Hájek's mean and each row's part in its error."""
    mean = np.average(values, weights=weights)
    return mean, weights * (values - mean) / weights.sum()


def test_certain_memberships_give_the_errors_of_survey_sampling(known):
    result, labels = known
    table, axes = bc.relate(result, OUTSIDE["y"]).table, bc.plot_profiles(result, panels=True)
    for h in range(2):
        own = W * (labels == h)
        mean, parts = domain_mean(OUTSIDE["y"].to_numpy(), own)
        error = np.linalg.norm(parts / np.sqrt(1 - own / own.sum()))
        assert_allclose(table.loc[h, ["estimate", "se"]], [mean, error])
        bar = np.ravel(axes)[1].collections[h].get_segments()[0]
        expected = 2 * 1.96 * np.linalg.norm(domain_mean(X[:, 1], own)[1])
        assert np.ptp(bar, axis=0).max() == pytest.approx(expected, rel=0.15)
    pyplot.close("all")

    table, design = bc.regress(result, OUTSIDE["x"]).table, np.vander(OUTSIDE["x"], 2, True)
    p = special.expit(design @ table["estimate"])
    scores = design.T * W * (labels - p)
    assert_allclose(scores.sum(axis=1), 0, atol=1e-6)
    parts = np.linalg.solve((design.T * W * p * (1 - p)) @ design, scores)
    assert_allclose(table["se"], np.linalg.norm(parts, axis=1))


def test_rao_and_scotts_test_written_out(known):
    result, labels = known
    z, levels = np.eye(2)[labels], pd.get_dummies(OUTSIDE["u"]).to_numpy(float)
    z, levels = ((a - (p := W @ a / W.sum())) / np.sqrt(p) for a in (z, levels))
    scores = np.einsum("i,ih,il->ihl", W, z, levels).reshape(len(W), -1)
    effects = np.linalg.eigvalsh(scores.T @ scores)
    freedom = effects.sum() ** 2 / (effects @ effects)
    statistic = np.square(scores.sum(axis=0)).sum() / effects.sum() * freedom
    test = bc.relate(result, OUTSIDE["u"]).test
    assert_allclose(test[1:], [statistic, freedom, np.nan, stats.chi2.sf(statistic, freedom)])


@pytest.mark.slow
def test_the_errors_are_those_of_refitting_half_samples():
    X, weights, outside = survey(3000, 1)

    def estimate(rows):
        result, (left, _) = two_clusters(X[rows], sampling_weight=weights[rows], n_starts=1)
        own = outside.iloc[rows].to_dict("list")
        means = bc.relate(result, own["y"]).table.loc[[left]]
        return pd.concat([means, bc.regress(result, own["x"], reference=left).table])

    # Around the estimate from all rows, that from a random half has the same variance.
    rng, whole = np.random.default_rng(0), estimate(np.arange(len(X)))
    halves = [estimate(np.flatnonzero(rng.random(len(X)) < 0.5))["estimate"] for _ in range(60)]
    assert_allclose(whole["se"], np.std(halves, axis=0), rtol=0.27)  # Three standard errors.
    assert (np.abs(whole["estimate"] - [0, 0, 1.2]) < 3 * whole["se"]).all()


def test_an_oversampled_rare_cluster_is_no_separation():
    rng, labels = np.random.default_rng(0), np.arange(400) % 2
    values, x = rng.normal(8 * labels), rng.normal(0.5 * labels)
    given = {"sampling_weight": np.where(labels, 1, 150), "known_labels": labels}
    table = bc.regress(bc.cluster(values, structures="EII", **given), x).table
    assert table["estimate"].iloc[1] == pytest.approx(0.5, abs=0.3)


@pytest.mark.slow
@allow("one population")
def test_intervals_cover_and_tests_keep_their_level():
    estimates, hits, truth = [], [], np.array([0, 1, 0, 1.2])
    for seed in range(600):
        X, weights, outside = survey(1000, seed)
        result, order = two_clusters(X, sampling_weight=weights)
        regression = bc.regress(result, outside[["x", "u"]], reference=order[0])
        table = pd.concat([bc.relate(result, outside["y"]).table.loc[order], regression.table[:2]])
        tests = [bc.relate(result, outside[name]).test.p_value for name in "uv"]
        accepted = np.array([*tests, regression.tests.loc["u", "p_value"]]) > 0.05
        estimates.append(table["estimate"])
        hits.append([*((table["lower"] < truth) & (truth < table["upper"])), *accepted])
    assert_allclose(np.mean(estimates, axis=0), truth, atol=0.05)
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.027)  # Three standard errors.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
def test_bic_finds_the_number_of_clusters():
    found = []
    for seed in range(40):
        X, weights, _ = survey(500, seed, gap=4)
        found.append(len(bc.summary(bc.cluster(X, sampling_weight=weights)).clusters))
    assert found.count(2) >= 34


@allow(TOP_OF_RANGE, NOT_SETTLED, "models disagree")
def test_population_weights_are_warned_of_as_frequencies():
    whole = (30 * W).round()
    with pytest.warns(bc.BMAWarning, match="like population weights.* as sampling_weight"):
        result = bc.cluster(X, sample_weight=whole, **GRID)
    assert len(bc.summary(result).clusters) > 2
    with pytest.warns(bc.BMAWarning, match="errors are too small"):
        bc.relate(result, OUTSIDE["y"])
    for robust in (False, True):
        summary = bc.summary(bc.cluster(X, sampling_weight=whole, robust=robust, **GRID))
        assert (len(summary.clusters), len(summary.findings)) == (2, 0)


@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
@pytest.mark.parametrize("p", [1, 2, 3])
def test_a_frequency_table_is_not_taken_for_a_survey(p):
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(50_000, p)) + 4 * rng.integers(2, size=(50_000, 1))).round()
    cells, counts = np.unique(rows, axis=0, return_counts=True)
    assert np.median(counts) >= 10
    assert "population weights" not in str(bc.fit(cells, 2, "EII", sample_weight=counts))
    twice = bc.fit(np.vstack([cells] * 2), 2, "EII", sample_weight=np.tile(counts, 2))
    assert "population weights" in " ".join(str(twice).split())


@pytest.mark.parametrize(
    "call",
    [
        bc.evidence,
        bc.compare_weights,
        bc.consensus,
        bc.fit_indices,
        lambda fits: bc.evidence(fits, "laplace"),
        lambda fits: bc.evidence(fits, models=[("EII", 2)], build=bc.build_model),
        lambda fits: bc.average(fits, "stacking"),
        lambda fits: bc.average(fits, draws=10),
        lambda fits: bc.compare_priors(fits, [bc.Prior(), bc.Prior(concentration=2)]),
        lambda fits: bc.sample(fits.best),
        lambda _: bc.build_model(X, "EII", 2, sampling_weight=W),
        lambda _: bc.evidence(bc.fit(X, 2, "EII", sampling_weight=1 + 0 * W)),
    ],
)
def test_what_needs_a_likelihood_is_refused_by_name(fits, call):
    with pytest.raises(ValueError, match="sampling_weight"):
        call(fits)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-W, "is -.* in row 0"),
        (np.append(W[1:], np.nan), "is nan in row"),
        (0 * W, "is all zero"),
        (W[1:], "has shape"),
        (np.append(1e9, W[1:]), "gives an effective sample size of 1.00.*row 0"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=f"sampling_weight {message}"):
        bc.fit(X, sampling_weight=weights)


def test_a_few_rows_that_outweigh_the_rest_are_warned_of():
    with pytest.warns(bc.BMAWarning, match="so uneven .* Row 1 has"):
        bc.fit(X, 1, sampling_weight=np.append([2000, 3000, 2000], W[3:]))


def test_saved_fits_and_the_command_line_keep_the_weights(fits, tmp_path, capsys):
    bc.save(fits, tmp_path / "fits.nc")
    assert_same_tables(bc.average(loaded := bc.load(tmp_path / "fits.nc")), bc.average(fits))
    with pytest.raises(ValueError, match="sampling_weight"):
        bc.evidence(loaded)

    pd.DataFrame(X, columns=["a", "b"]).assign(w=W).to_csv(tmp_path / "in.csv", index=False)
    flags = [str(tmp_path / "in.csv"), "--sampling-weight", "w", "--components", "1-4"]
    flags += ["--structures", "EII,EEE,VVV"]
    assert main([*flags, "--output", str(tmp_path / "out.nc")]) == 0
    saved = bc.load(tmp_path / "out.nc")
    assert_allclose(saved["observed_data"]["sampling_weight"], W)
    expected = bc.relate(bc.average(fits), OUTSIDE["y"]).table
    assert_allclose(bc.relate(saved, OUTSIDE["y"].to_numpy()).table, expected)
    for further in (["--compare"], ["--draws", "9"], ["--sample-weight", "a"]):
        assert main([*flags, *further]) == 1
        assert "--sampling-weight" in capsys.readouterr().err
