"""Fits of factor mixtures, against SciPy, scikit-learn and the shared references."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.metrics import adjusted_rand_score

import bmaclust as bc
from bmaclust.cli.main import main
from bmaclust.model.family import family_of
from bmaclust.result.fits import fitted_model
from tests.helpers import factor_blobs, labels_of, run_python
from tests.shared import load_data, load_reference

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

X, TRUTH = factor_blobs()
ALL = {"structures": bc.FACTOR_STRUCTURES, "n_jobs": 1}


@pytest.fixture(scope="module")
def fits():
    structures = ["VVI", "EEE", *bc.FACTOR_STRUCTURES]
    return bc.fit(X, [1, 2, 3], structures, n_factors=[1, 2, 4], n_jobs=1)


def log_likelihood(values, weights, means, loadings, uniquenesses):
    """Of each row's observed cells, by SciPy."""
    covariances = loadings @ loadings.mT + uniquenesses[..., None] * np.eye(values.shape[1])
    terms = np.zeros((len(values), len(weights)))
    for seen in np.unique(~np.isnan(values), axis=0):
        rows = (np.isnan(values) != seen).all(axis=1)
        for g, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            law = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
            terms[rows, g] = np.log(weights[g]) + law.logpdf(values[rows][:, seen])
    return logsumexp(terms, axis=1)


@pytest.mark.parametrize("structure", bc.FACTOR_STRUCTURES)
def test_a_fit_has_its_structure_and_is_a_maximum_with_missing_cells_and_weights(structure):
    rng = np.random.default_rng(1)
    values, counts = np.where(rng.random(X.shape) < 0.04, np.nan, X), rng.integers(1, 4, len(X))
    options = {"missing": "model", "sample_weight": counts, "standardize": False, "tol": 1e-13}
    fit = bc.fit(values, 2, structure, n_factors=2, n_starts=1, n_jobs=1, **options).best
    loadings, uniquenesses = fit.loadings, fit.uniquenesses
    shared = [(loadings, loadings[0]), (uniquenesses, uniquenesses[0])]
    pairs = [*shared, (uniquenesses, uniquenesses[:, :1])]
    assert "".join("C" if np.allclose(*pair) else "U" for pair in pairs) == structure
    assert_allclose(fit.covariances, loadings @ loadings.mT + uniquenesses[..., None] * np.eye(6))

    copies = [1 if letter == "C" else 2 for letter in structure]
    assert fit.n_parameters == 13 + copies[0] * 11 + copies[1] * (6 if structure[2] == "U" else 1)
    shapes = (2,), (2, 6), (copies[0], 6, 2), (copies[1], 6 if structure[2] == "U" else 1)
    steps = [rng.normal(size=shape) for shape in shapes]
    steps[3] *= "floor" not in fit.reason

    def along(t):
        weights = fit.weights * np.exp(t * steps[0])
        moved = (
            fit.means + t * steps[1],
            loadings + t * steps[2],
            uniquenesses * np.exp(t * steps[3]),
        )
        return counts @ log_likelihood(values, weights / weights.sum(), *moved)

    assert_allclose(fit.log_likelihood, along(0), rtol=1e-11)
    assert abs(along(1e-5) - along(-1e-5)) / 2e-5 < 0.02


def test_one_component_is_factor_analysis_or_probabilistic_pca():
    values = X[TRUTH == 0]
    own = bc.fit(values, 1, n_factors=2, standardize=False, tol=1e-12, **ALL)
    assert sorted(own.table["structure"]) == ["CCC", "CCU"]
    peer = FactorAnalysis(2, tol=1e-9, max_iter=20_000, svd_method="lapack").fit(values)
    assert_allclose(own["UUU", 1, 2].log_likelihood, peer.score(values) * len(values), atol=1e-3)
    exact = PCA(2).fit(values).get_covariance() * (1 - 1 / len(values))
    assert_allclose(own["UUC", 1, 2].covariances[0], exact, atol=1e-4)


@pytest.mark.parametrize("name", ["wine", "coffee"])
def test_the_reference_bics_are_met(name):
    rows = load_reference("factor_bic").query("data == @name")
    G, q = int(rows["n_components"].iloc[0]), int(rows["n_factors"].iloc[0])
    table = bc.fit(load_data(name)[0], G, n_factors=q, **ALL).table
    both = rows.merge(table, on="structure", suffixes=("_reference", ""))
    assert len(both) == 8
    assert (both["n_parameters"] == both["n_parameters_reference"]).all()
    assert (both["bic"] - both["bic_reference"]).between(-400, 0.01).all()


def test_the_grid_finds_the_truth_and_leaves_the_other_family_as_it_was(fits):
    assert (fits.best.n_components, fits.best.n_factors) == (2, 2)
    assert adjusted_rand_score(TRUTH, fits.best.labels) > 0.95
    alone, table = bc.fit(X, [1, 2, 3], ["VVI", "EEE"], n_jobs=1).table, fits.table
    assert table.query("n_factors == 0")["bic"].tolist() == alone["bic"].tolist()
    assert fits["cuu 2 2"] is fits["CUU", 2, 2]
    skipped = table.query("n_factors == 4")
    assert len(skipped) == 18
    assert set(skipped["reason"]) == {"6 columns can identify at most 3 factors."}


def test_loadings_have_a_fixed_rotation_and_follow_the_columns(fits):
    loadings, order = fits["UUU", 2, 2].loadings / X.std(axis=0)[:, None], [3, 0, 5, 1, 4, 2]
    products = loadings.mT @ loadings
    assert_allclose(products[:, 0, 1], 0, atol=1e-10)
    assert (products[:, 0, 0] > products[:, 1, 1]).all()
    given = (X, 10 * X[::-1, order] + 3)
    first, second = (bc.fit(own, 2, "UUU", n_factors=2, tol=1e-14, n_jobs=1).best for own in given)
    assert_allclose(second.loadings, 10 * first.loadings[:, order], atol=1e-3)
    assert_allclose(second.uniquenesses, 100 * first.uniquenesses[:, order], rtol=1e-4)


def test_a_uniqueness_at_its_floor_is_reported():
    frame = pd.DataFrame(X).assign(twin=X[:, 0] + 0.01 * np.cos(np.arange(len(X))))
    with pytest.warns(bc.BMAWarning, match="uniqueness of 0 and 'twin' is at its floor"):
        fit = bc.fit(frame, 2, "CCU", n_factors=2, n_jobs=1).best
    assert_allclose(fit.uniquenesses[:, -1], 0.005 * frame["twin"].var())


def test_a_component_may_not_sit_on_tied_values():
    values = np.column_stack([X, TRUTH])
    table = bc.fit(values, [1, 2], "UUU", n_factors=1, init=TRUTH, n_starts=1, n_jobs=1).table
    assert table["status"].tolist() == ["ok", "failed"]
    assert "collapsed onto ties" in table["reason"][1]


@pytest.mark.parametrize("structure", ["CUU", "UCC"])
def test_scores_are_the_derivatives_of_the_log_density(fits, structure):
    fitted, rng = fitted_model(fits[structure, 2, 2]), np.random.default_rng(0)
    values, own = fitted.data.working[:9].copy(), fitted.mixture
    values[:4, 1] = values[2:6, 4] = np.nan
    shapes = [(2, 6), (1, 6, 2), (2, 6)] if structure == "CUU" else [(2, 6), (2, 6, 2), (1, 1)]
    steps = [rng.normal(size=shape) for shape in shapes]

    def along(t, g):
        moved = own.means + t * steps[0], own.loadings + t * steps[1]
        parts = own.weights, *moved, own.uniquenesses * np.exp(t * steps[2])
        return log_likelihood(values, *(part[[g]] for part in parts))

    scores = family_of(fitted.model).scores(own.block(), values, fitted.model)
    for g, (positions, slopes) in enumerate(scores):
        found = slopes @ np.concatenate(steps, axis=None)[positions]
        assert_allclose(found, (along(1e-6, g) - along(-1e-6, g)) / 2e-6, rtol=1e-5, atol=1e-6)


def test_a_fit_needs_far_less_memory_than_one_covariance_matrix():
    values = factor_blobs(n=30, p=2000)[0]
    bc.fit(X, 2, "CUU", n_factors=1, n_starts=1)
    tracemalloc.start()
    fit = bc.fit(values, 2, "CCU", n_factors=2, n_starts=1, n_jobs=1).best
    assert fit.loadings.shape == (2, 2000, 2)
    assert len(fit.labels) == 30
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values.nbytes < peak < 8 * 2000**2 / 2


def test_saved_fits_and_results_keep_their_factors(fits, tmp_path):
    bc.save(fits, tmp_path / "fits.nc")
    loaded = bc.load(tmp_path / "fits.nc")
    pd.testing.assert_frame_equal(loaded.table, fits.table)
    assert (loaded["UCU", 3, 1].loadings == fits["UCU", 3, 1].loadings).all()
    idata = bc.average(loaded, {("EEE", 2): 0.5, ("CUU", 2, 2): 0.3, ("UCC", 2, 1): 0.2})
    bc.save(idata, tmp_path / "result.nc")
    idata = bc.load(tmp_path / "result.nc")
    assert bc.summary(idata).models["n_factors"].tolist() == [0, 2, 1]
    assert_allclose(bc.predict(idata, X).iloc[:, :2], idata["clustering"]["membership"], atol=1e-10)
    shown = [
        bc.plot_loadings(source).images[0].get_array() for source in (idata, fits["CUU", 2, 2])
    ]
    assert_allclose(*shown)
    assert_allclose(shown[0], fits["CUU", 2, 2].loadings[0] / X.std(axis=0)[:, None], atol=0.05)
    pyplot.close("all")


def test_the_plot_of_bic_shows_each_structure_at_its_best_number_of_factors(fits):
    ax, table = bc.plot_bic(fits, within=np.inf), fits.table.query("n_factors > 0").dropna()
    best = table.drop_duplicates(["structure", "n_components"])
    digits = {(*text.get_position(), int(text.get_text())) for text in ax.texts}
    assert digits >= set(zip(best["n_components"], best["bic"], best["n_factors"], strict=True))
    assert len(ax.lines) == 10
    pyplot.close("all")


def test_the_summary_suggests_factors_only_for_a_wide_table_without_them():
    wide = factor_blobs(n=60, p=12)[0]
    for values, structure, suggests in [
        (wide, "VVI", True),
        (wide, "CCU", False),
        (X, "VVI", False),
    ]:
        text = str(bc.summary(bc.cluster(values, n_components=2, structures=structure, n_starts=1)))
        assert ("FACTOR_STRUCTURES" in text) == suggests


def test_the_estimator_and_the_command_line(tmp_path, capsys):
    estimator = bc.BMAClustering(2, bc.FACTOR_STRUCTURES, n_factors=2, n_jobs=1).fit(X)
    pd.DataFrame(X).add_prefix("x").to_csv(tmp_path / "x.csv", index=False)
    output = ["--output", str(tmp_path / "x.nc"), "--models", str(tmp_path / "models.csv")]
    assert main([str(tmp_path / "x.csv"), "--factors", "2", "--components", "2", *output]) == 0
    assert estimator.idata_.attrs["reference_model"] in capsys.readouterr().out
    assert (labels_of(bc.load(tmp_path / "x.nc")) == estimator.labels_).all()
    assert pd.read_csv(tmp_path / "models.csv")["n_factors"].tolist() == [2] * 8


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fits: fits["CUU", 2], ValueError, "needs a number of factors"),
        (lambda fits: fits["EEE", 2, 1], ValueError, "EEE has no factors"),
        (lambda fits: fits["CUU", 2, 4], KeyError, "at most 3 factors"),
        (lambda fits: fits["EEE", 2].loadings, AttributeError, "EEE 2 has no loadings"),
        (lambda fits: bc.plot_loadings(fits["EEE", 2]), ValueError, "has loadings"),
        (lambda fits: bc.fit(X, 2, "CUU", n_factors=0), ValueError, "n_factors"),
        (lambda fits: bc.fit(X, 2, "CUU", n_factors=[]), ValueError, "no number of factors"),
        (lambda fits: bc.fit(X[:, :2], 2, "CUU"), ValueError, "at least 3 columns"),
        (lambda fits: bc.evidence(fits, "wbic"), ValueError, '"wbic" does not take'),
        (lambda fits: bc.evidence(fits, models=["CUU 2 4"]), ValueError, "at most 3 factors"),
        (
            lambda fits: bc.evidence(fits, models=["CUU 2 2"], build=print),
            ValueError,
            "build= does",
        ),
        (lambda fits: bc.build_model(X, "CUU", 2), ValueError, "n_factors=2"),
    ],
)
def test_what_cannot_work_is_refused_by_name(fits, call, error, message):
    with pytest.raises(error, match=message):
        call(fits)


def test_factors_without_a_factor_structure_draw_a_warning():
    with pytest.warns(bc.BMAWarning, match="n_factors= is not used"):
        bc.fit(X, 1, "EII", n_factors=2)


@pytest.mark.slow
def test_the_default_call_compiles_no_factor_kernel():
    code = (
        "import bmaclust as bc; from bmaclust.families.factor.kernels import runs;"
        "bc.cluster(bc.scenario_3()[0]);"
        "print(len(runs.run_em.signatures) + len(runs.run_passes.signatures))"
    )
    assert run_python(code).stdout.strip() == "0"
