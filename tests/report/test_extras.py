"""Missing cells, weights, known classes and noise, as the user meets them."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats
from scipy.special import logsumexp

import bmaclust as bc
from bmaclust.analysis.relation_errors import row_scores
from bmaclust.cli.main import main
from bmaclust.data.cases import Cases
from bmaclust.model.mixture import Mixture
from bmaclust.result.clusters import ClusterNames
from bmaclust.result.ensembles import read_ensemble
from bmaclust.result.fits import fitted_model
from bmaclust.result.inference_data import read_result, unwrap
from tests.em.test_extras import marginal_terms, with_holes, with_outliers
from tests.helpers import ONE_POPULATION, TOP_OF_RANGE, allow, blobs, labels_of, memberships_of

pytestmark = allow("models disagree", "left out of the average", "repeated copies", TOP_OF_RANGE)
GRID = {"n_components": range(2, 5), "structures": ["EEE", "VVV"]}
NAMES = ["ant", "bee", "new 1", "noise"]
PLOTS = [
    *(bc.plot_bic, bc.plot_weights, bc.plot_n_components, bc.plot_profiles, bc.plot_clusters),
    *(bc.plot_pairs, bc.plot_memberships, bc.plot_merging, bc.plot_coclustering),
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def table():
    X, truth = with_outliers(1, 150, 20)
    frame = pd.DataFrame(with_holes(X, 0.08), columns=["a", "b"])
    known = pd.Series(truth).map({0: "bee", 1: "ant"}).where(frame.index < 30)
    return frame.assign(
        count=np.random.default_rng(0).integers(1, 3, 170), known=known, truth=truth
    )


def fit_all(table, **options):
    options = (
        GRID
        | {"missing": "model", "noise": (False, True), "known_labels": table["known"]}
        | options
    )
    return bc.fit(table[["a", "b"]], sample_weight=table["count"], **options)


@pytest.fixture(scope="module")
def fits(table):
    return fit_all(table)


@pytest.fixture(scope="module")
def result(fits):
    return bc.average(fits)


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        (None, [0, 1, 2, 3, -1]),
        ([3, 7], [3, 7, 8, 9, -1]),
        ([-5, -2], [-5, -2, 0, 1, -1]),
        (["new 1", "noise"], ["new 1", "noise", "new 2", "new 3", "other noise"]),
    ],
)
def test_names_cannot_clash(classes, expected):
    assert ClusterNames(classes and pd.Index(classes), 4, True).names.tolist() == expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "parameters"},
        {"draws": 20},
        {"weights": "tempered", "reference": "consensus"},
    ],
)
def test_names_reach_every_table_and_survive_a_file(table, fits, options, tmp_path):
    made = bc.average(fits, **options)
    bc.save(made, tmp_path / "result.nc")
    result = bc.load(tmp_path / "result.nc")
    for name, group in unwrap(made).groups.items():
        xr.testing.assert_equal(group, unwrap(result).groups[name])
    labels, summary = pd.Series(labels_of(result)), bc.summary(result)
    given, named = table["known"].notna(), table["truth"].map({0: "bee", 1: "ant", 2: "new 1"})
    assert labels[given].tolist() == table["known"][given].tolist()
    assert (labels == named.fillna("noise")).mean() == pytest.approx(1, abs=0.1)
    predicted = bc.predict(result, table, typicality=True)
    assert predicted.columns[:4].tolist() == summary.clusters.index.tolist() == NAMES
    assert predicted[NAMES].idxmax(axis=1)[~given].tolist() == labels[~given].tolist()
    assert summary.clusters["size"].to_dict() == table["count"].groupby(labels).sum().to_dict()
    assert summary.rows.columns[-1] == "membership_noise"
    for text in (repr(summary), summary._repr_html_()):
        assert "3 clusters and noise in 170 rows" in text
        assert not re.search(r"\binf\b", text)
    y = pd.Series(np.random.default_rng(0).normal(table["truth"], 0.3))
    means = (y * table["count"]).groupby(named).sum() / table["count"].groupby(named).sum()
    np.testing.assert_allclose(bc.relate(result, y).table["estimate"][means.index], means, atol=0.1)
    assert bc.relate(result, named.fillna("x")).crosstab.index.tolist() == NAMES
    assert labels_of(bc.merge_components(result, 2))[given].tolist() == labels[given].tolist()


@pytest.mark.parametrize(
    "classes",
    [(7, 3), (True, False), (0.5, 1.5), (datetime.date(2020, 1, 1), "x"), ((1, 2), (0, 1))],
)
def test_classes_of_any_type_survive_a_file(table, classes, tmp_path):
    given = table["known"].dropna().map(dict(zip(("ant", "bee"), classes, strict=True)))
    known = given.astype(object).reindex(table.index)
    made = bc.average(fit_all(table, known_labels=known, n_components=3, structures="EEE"))
    bc.save(made, tmp_path / "result.nc")
    loaded = bc.load(tmp_path / "result.nc")
    assert labels_of(loaded).tolist() == labels_of(made).tolist()
    assert labels_of(loaded)[given.index].tolist() == given.tolist()
    assert repr(bc.summary(loaded)) == repr(bc.summary(made))


def test_draws_that_miss_every_model_with_noise_keep_its_column(table, fits):
    result = bc.average(fits, {("EEE", 3): 1, ("EEE", 3, "noise"): 1e-6}, occam=None, draws=5)
    assert bc.predict(result, table)["noise"].max() < 1e-12
    merged = bc.merge_components(result, 2)
    assert np.isfinite(merged["posterior"]["cluster_mean"]).all()


def test_whole_weights_report_as_repeated_rows():
    (X, truth), rng = blobs(80, 2, 3, gap=3), np.random.default_rng(0)
    counts, y = rng.integers(0, 4, 80), rng.normal(truth)

    def report(X, y, **options):
        fits = bc.fit(X, **GRID, **options)
        result = bc.average(fits, reference=3, occam=None)
        summary = bc.summary(result)
        yield from (summary.clusters, summary.classification, summary.profiles)
        yield summary.relative_entropy
        yield from (bc.relate(result, y).table, bc.relate(result, y > 1).table)
        yield bc.predict(result, [[0, 0], [3, 3]], typicality=True)["typicality"]
        yield bc.compare_weights(fits, {"a": "bic", "b": {("EEE", 2): 1}}).ari
        for method in ("entropy", "misclassification"):
            yield bc.merge_components(result, 2, method=method)["merging"]["criterion"]
        yield bc.merge_components(result, method="ari", labels=y > 1)["merging"]["criterion"]
        yield [bar.get_height() for bar in bc.plot_clusters(result, [0]).patches]
        yield [lines.get_segments() for lines in bc.plot_profiles(result).collections]
        yield [bar.get_width() for bar in bc.plot_merging(result, n_models=1).patches]
        yield bc.plot_coclustering(result).get_yticks()

    repeated = report(X.repeat(counts, axis=0), y.repeat(counts))
    for k, pair in enumerate(zip(report(X, y, sample_weight=counts), repeated, strict=True)):
        np.testing.assert_allclose(*pair, rtol=1e-3, atol=1e-4, err_msg=f"item {k}")


def test_what_cannot_be_done_is_refused_by_name(table, fits, result):
    X = table[["a", "b"]].dropna()
    fractional = bc.cluster(X, sample_weight=np.full(len(X), 0.5), **GRID)
    labelled = bc.fit(X, 2, "EEE", known_labels=table["known"][X.index])
    for call, message in [
        (lambda: bc.consensus(fits), "sample_weight"),
        (lambda: bc.consensus(labelled), "known_labels"),
        (lambda: bc.relate(fractional, X["a"] > 0), "sample_weight that is not whole"),
        (lambda: bc.merge_components(result, 1), "2 known classes"),
        (lambda: bc.merge_components(result, 4), "the 3 components"),
        (
            lambda: bc.merge_components(result, method="ari", labels=table["truth"] == 2),
            "'ant' and 'bee'",
        ),
        (lambda: bc.BMAClustering().fit(table[["a", "b"]]), 'missing="model"'),
        (lambda: bc.plot_bic(labelled, noise=True), "noise=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_noise_is_no_cluster():
    X, truth = with_outliers(1, 150, 20)
    fits = bc.fit(X, **GRID, noise=True)
    result = bc.average(fits)
    noisy, z = labels_of(result) == -1, memberships_of(result)
    assert 12 <= noisy[truth < 0].sum() <= noisy.sum() <= 24
    merged = bc.merge_components(result, 1)
    np.testing.assert_array_equal(labels_of(merged), -noisy.astype(int))
    np.testing.assert_allclose(memberships_of(merged)[:, -1], z[:, -1], atol=1e-12)
    labels = bc.consensus(fits, "eac")
    assert set(labels) == {-1, 0, 1, 2}
    assert (labels[z[:, -1] > 0.9] == -1).all()
    for source in (fits, result):
        assert bc.coclustering(source, rows=np.argsort(z[:, -1])[-2:]).iloc[0, 1] < 1e-6


def test_comparisons_tell_models_with_noise_apart(fits, tmp_path):
    weights = {"with": {("EEE", 3, "noise"): 1}, "without": {("EEE", 3): 1}}
    bc.save(fits, tmp_path / "fits.nc")
    bc.save(bc.compare_weights(bc.load(tmp_path / "fits.nc"), weights), tmp_path / "both.nc")
    comparison = bc.load(tmp_path / "both.nc")
    assert "EEE 3 noise by with and EEE 3 by without" in " ".join(repr(comparison).split())
    changed = comparison.changed
    assert (changed["with"] == "noise").sum() == (fits["EEE", 3, "noise"].labels == -1).sum() > 5
    assert set(changed["without"]) <= set(NAMES[:3])


def test_plots_name_the_clusters_and_give_noise_no_ellipse(table, result):
    axes = {plot: np.ravel(plot(result)) for plot in PLOTS}
    for plot in (bc.plot_profiles, bc.plot_clusters, bc.plot_memberships, bc.plot_merging):
        entries = [text.get_text() for text in axes[plot][0].get_legend().get_texts()]
        assert [entry for entry in entries if not entry.endswith("% sure")] == NAMES
    (scatter,), complete = axes[bc.plot_clusters], table[["a", "b"]].dropna()
    assert len(scatter.patches) == 3
    assert sum(len(points.get_offsets()) for points in scatter.collections) == len(complete)
    assert f"not shown: {170 - len(complete)}" in scatter.get_xlabel()
    assert np.ptp(scatter.collections[-1].get_facecolor()[0, :3]) == 0
    assert "with noise" in axes[bc.plot_bic][0].get_ylabel()


def test_typicality_is_uniform_on_the_observed_cells():
    X = blobs(4000, 4, 1)[0]
    result = bc.cluster(X[:2000], n_components=1, structures="EEE")
    rows = np.vstack([with_holes(X[2000:], 0.4), [np.nan] * 4])
    chances = bc.predict(result, rows, typicality=True)["typicality"].to_numpy()
    assert np.isnan(chances[-1])
    assert stats.kstest(chances[:-1], "uniform").pvalue > 0.01


def test_scores_are_the_derivatives_of_the_observed_likelihood(table, fits):
    fitted = fitted_model(fits["VVV", 3, "noise"])
    X, classes, model = fitted.data.working, fitted.data.table.classes, fitted.model
    weights, means, covariances = mixture = fitted.mixture.expanded()

    def log_density(stretch, logit):
        shares = np.append(weights, (1 - weights.sum()) * np.exp(logit))
        shares /= shares.sum()
        scaled = covariances * np.exp([stretch, 0, 0])[:, None, None]
        noise = np.log(shares[3]) - ~np.isnan(X) @ model.log_widths
        terms = np.column_stack([marginal_terms(X, shares[:3], means, scaled), noise])
        return np.where(classes < 0, logsumexp(terms, axis=1), terms[np.arange(170), classes])

    scores, h = row_scores(fitted.data.cases, model, Mixture.of(model, mixture)), 1e-5
    for column, step in ((10, np.array([h, 0])), (3, np.array([0, h]))):
        slopes = (log_density(*step) - log_density(*-step)) / (2 * h)
        np.testing.assert_allclose(scores[:, column], slopes, atol=1e-6)
    np.testing.assert_allclose(table["count"] @ scores, 0, atol=0.05)  # It is a maximum.


@pytest.mark.slow
@pytest.mark.parametrize("option", ["missing", "known_labels", "noise"])
@allow(ONE_POPULATION)
def test_the_errors_of_relate_match_its_spread(option):
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        truth = (rng.random(500) < 0.5).astype(int)
        X = rng.normal(size=(500, 2)) + 2.2 * truth[:, None] * [0.8, 0.6]
        y, options = rng.normal(3 * truth), {"n_starts": 1}
        if option == "missing":
            X, options["missing"] = with_holes(X, 0.25, rng), "model"
        elif option == "known_labels":
            options["known_labels"] = np.where(np.arange(500) < 100, truth, np.nan)
        else:
            X[:40], y[:40], options["noise"] = (
                rng.uniform(-9, 9, (40, 2)),
                rng.normal(size=40),
                True,
            )
        gap = bc.relate(bc.average(bc.fit(X, 2, "EII", **options)), y).differences.iloc[0]
        scores.append((abs(gap["estimate"]) - 3) / gap["se"])
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_a_power_fit_is_kept_beside_its_draws():
    X = np.exp(blobs(80, 2)[0] / 2)
    fits = bc.fit(X, 2, "VVV", transforms="power")
    (mixture,) = read_ensemble(read_result(bc.average(fits, draws=5)), "fits").mixtures
    own = mixture.memberships(Cases.of(X))
    np.testing.assert_allclose(own, fits.best.memberships, atol=1e-12)


def test_the_estimator_gives_the_librarys_result(table, result):
    X, estimator = table[["a", "b"]], bc.BMAClustering(**GRID, missing="model", noise=(False, True))
    labels = estimator.fit_predict(X, sample_weight=table["count"], known_labels=table["known"])
    assert labels.tolist() == labels_of(result).tolist()
    assert estimator.predict(X)[30:].tolist() == labels[30:].tolist()
    assert (estimator.n_clusters_, estimator.clusters_.tolist()) == (3, NAMES)
    plain = bc.BMAClustering(3, "EEE", noise=True).fit(X.dropna())
    assert set(plain.labels_) == set(plain.predict(X)) == {-1, 0, 1, 2}


def test_the_command_line_gives_the_librarys_result(table, result, tmp_path, capsys):
    file, out = tmp_path / "in.csv", tmp_path / "out.csv"
    table.replace({"ant": "=ant", "bee": "none"}).to_csv(file, index=False)
    flags = [str(file), "--columns", "a,b", "--sample-weight", "count", "--known-labels", "known"]
    flags += ["--structures", "EEE,VVV", "--optional-noise", "--memberships", str(out)]
    assert main([*flags, "--missing", "model", "--components", "2-4"]) == 0
    rows = pd.read_csv(out)
    np.testing.assert_allclose(rows.filter(like="membership"), memberships_of(result), atol=1e-8)
    assert set(rows["label"]) == {"'=ant", "none", "new 1", "noise"}
    for further, message in [
        ([], '--missing "model"'),
        (["--missing", "model", "--components", "1"], "--known-labels holds 2 classes"),
        (["--missing", "model", "--components", "1"], "--components 2-5"),
        (["--missing", "model", "--sample-weight", "truth"], "--sample-weight is -1"),
    ]:
        assert main([*flags, *further]) == 1
        assert message in capsys.readouterr().err


def test_whole_numbers_in_a_file_are_integer_classes(tmp_path):
    (file := tmp_path / "in.csv").write_text("x,class\n1.5,2.0\n2.5,\n3.1,0\n4.2,-9\n")
    labels = bc.read_table(file, label_column="class", na_values=-9)["class"]
    assert labels.tolist() == [2, pd.NA, 0, pd.NA]


def test_no_option_is_advised_twice():
    X = np.vstack([blobs(60, 2)[0], [999, 0]])
    with pytest.warns(bc.BMAWarning, match="far from its") as caught:
        bc.fit(X, 2, "EEE", missing="model", noise=True)
    assert not any("pass" in str(warning.message) for warning in caught)
