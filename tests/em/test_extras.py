"""Missing cells, weights, known classes and noise in EM."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from bmaclust.families.gaussian.parameters import Factors, factorize
from bmaclust.families.gaussian.structures import Structure
from tests.helpers import allow, assert_structure, blobs, run_r

RAW = {"standardize": False, "missing": "model"}


def with_holes(X, share, seed=0):
    """Cells missing at random, but for the first of each row that would be empty."""
    lost = np.random.default_rng(seed).random(X.shape) < share
    lost[lost.all(axis=1), 0] = False
    return np.where(lost, np.nan, X)


def marginal_terms(X, weights, means, covariances):
    """log π_g + log N(the observed cells), of shape (n, G), by SciPy."""
    terms = np.empty((len(X), len(weights)))
    for seen in np.unique(~np.isnan(X), axis=0):
        rows = (~np.isnan(X) == seen).all(axis=1)
        for g, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            law = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
            terms[rows, g] = np.log(weights[g]) + law.logpdf(X[np.ix_(rows, seen)])
    return terms


@allow("")
@settings(max_examples=12)
@given(st.integers(2, 5), st.sampled_from([1, 2, 3, 18]), st.integers(0, 1000), st.booleans())
def test_the_likelihood_is_that_of_the_observed_cells_with_all_options(p, G, seed, noise):
    rng, (X, labels) = np.random.default_rng(seed), blobs(300, p, min(G, 3), seed)
    X, weights = with_holes(X, 0.2, seed), rng.uniform(0.2, 1.8, 300)
    known = np.where(rng.random(300) < 0.2 * (G > 1), labels, np.nan)
    options = {"sample_weight": weights, "known_labels": known, "noise": noise, "n_starts": 1}
    fits = bc.fit(X, G, method=("ml", "map")[seed % 2], tol=1e-4, **RAW, **options)
    for fit in fits:
        assert_structure(fit.structure, fit.covariances)
        terms = marginal_terms(X, fit.weights, fit.means, fit.covariances)
        if noise:
            log_widths = np.log(np.nanmax(X, axis=0) - np.nanmin(X, axis=0))
            terms = np.column_stack(
                [terms, np.log(max(fit.noise, 1e-16)) - ~np.isnan(X) @ log_widths]
            )
        terms[(known[:, None] != np.arange(G + noise)) & ~np.isnan(known)[:, None]] = -np.inf
        assert fit.log_likelihood == pytest.approx(weights @ logsumexp(terms, axis=1), abs=1e-6)
        np.testing.assert_allclose(fit.memberships, softmax(terms, axis=1), atol=1e-8)
        assert fit.bic == pytest.approx(
            fit.n_parameters * np.log(weights.sum()) - 2 * fit.log_likelihood
        )
    assert len(fits)


def test_a_monotone_pattern_has_its_closed_form():
    X = blobs(80, 2, 1)[0]
    X[50:, 1] = np.nan
    fit = bc.fit(X, 1, "VVV", tol=1e-15, **RAW).best
    slope, intercept = np.polyfit(*X[:50].T, 1)
    mean, variance = X[:, 0].mean(), X[:, 0].var()
    residual = np.var(X[:50, 1] - slope * X[:50, 0])
    np.testing.assert_allclose(fit.means[0], [mean, intercept + slope * mean], atol=1e-6)
    expected = variance * np.outer([1, slope], [1, slope]) + np.diag([0, residual])
    np.testing.assert_allclose(fit.covariances[0], expected, atol=1e-6)


@pytest.mark.parametrize("structure", bc.STRUCTURES)
def test_no_optimiser_improves_on_em_with_missing_cells(structure):
    X = with_holes(blobs(120, 2, 2, gap=3.5)[0], 0.2)
    fit = bc.fit(X, 2, structure, tol=1e-14, **RAW).best
    volumes, log_shapes, axes = factorize(Structure(*structure), fit.covariances)
    basis = [{"I": np.zeros((2, 2)), "E": np.ones((2, 2)), "V": np.eye(2)}[k] for k in structure]

    def loss(x):
        scale, shape, angle = (b @ part for b, part in zip(basis, x[5:].reshape(3, 2), strict=True))
        turns = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        moved = Factors(
            volumes * np.exp(scale),
            log_shapes + np.outer(shape, [1, -1]),
            axes @ turns.transpose(2, 0, 1),
        )
        weights = softmax(np.log(fit.weights) + np.array([x[0], 0]))
        terms = marginal_terms(X, weights, fit.means + x[1:5].reshape(2, 2), moved.covariances())
        return -logsumexp(terms, axis=1).sum()

    assert -loss(np.zeros(11)) == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert -minimize(loss, np.zeros(11), options={"maxiter": 3}).fun == pytest.approx(
        fit.log_likelihood, abs=1e-6
    )


@allow("repeated copies", "skew")
@pytest.mark.parametrize("options", [{}, {"method": "map"}, {"transforms": "power", "noise": True}])
def test_whole_weights_give_the_fits_of_repeated_rows(options):
    X, counts = blobs(70, 2, 2)[0] + 9, np.random.default_rng(0).integers(0, 4, 70)
    weighted = bc.fit(X, range(1, 4), sample_weight=counts, **options)
    repeated = bc.fit(X.repeat(counts, axis=0), range(1, 4), **options)
    pd.testing.assert_frame_equal(weighted.table, repeated.table, atol=1e-4, rtol=0)
    np.testing.assert_allclose(weighted.best.means, repeated.best.means, atol=1e-6)


@pytest.mark.parametrize("structure", ["EII", "VVI", "EEE", "VEV", "VVV"])
def test_partly_known_classes_are_mclusts_semi_supervised_fit(iris, structure, tmp_path):
    known = np.where(np.arange(150) % 5 == 0, np.arange(150) // 50, np.nan)
    fit = bc.fit(iris, 3, structure, known_labels=known, standardize=False, tol=1e-12).best
    script = (
        f"m <- MclustSSC(X, ifelse(is.nan(y), NA, y)[, 1], G=3, modelNames='{structure}',"
        "control=emControl(tol=1e-12), verbose=FALSE); cat(m$loglik, m$parameters$mean)"
    )
    log_likelihood, *means = run_r(script, tmp_path, X=iris, y=known)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    np.testing.assert_allclose(fit.means.ravel(), means, atol=1e-3)


def test_wholly_known_classes_are_mclusts_discriminant_analysis(iris, tmp_path):
    rows, structures = np.r_[:50, 60:100, 120:150], ["EII", "VEI", "EEE", "EEV", "VVV"]
    fits = bc.fit(
        iris.iloc[rows],
        structures=structures,
        known_labels=rows // 50,
        standardize=False,
        tol=1e-14,
    )
    assert set(fits.table["n_components"]) == {3}
    script = (
        f"for (s in c{tuple(structures)}) cat(t(predict(MclustDA(X[rows + 1, ], rows %/% 50,"
        "modelType='EDDA', modelNames=s, verbose=FALSE), X)$z), '\\n')"
    )
    for structure, expected in zip(
        structures, run_r(script, tmp_path, X=iris, rows=rows), strict=True
    ):
        np.testing.assert_allclose(
            fits[structure, 3].predict_proba(iris).ravel(), expected, atol=2e-4
        )


def test_extra_components_find_a_new_class():
    X, labels = blobs(150, 3, 3)
    known = np.where(np.arange(150) < 30, np.array(["b", "a", None])[labels], None)
    fits = bc.fit(X, known_labels=known)
    assert fits.table["n_components"].min() == 2
    assert fits.best.classes.tolist() == ["a", "b"]
    assert (fits.best.labels == np.array([1, 0, 2])[labels]).mean() > 0.98


def with_outliers(seed, n=300, outliers=40):
    X, labels = blobs(n, 2, 3, seed, gap=6)
    noise = np.random.default_rng(seed).uniform(X.min() - 8, X.max() + 8, (outliers, 2))
    return np.vstack([X, noise]), np.append(labels, np.full(outliers, -1))


@pytest.mark.parametrize("structure", ["EII", "EEE", "VVV"])
def test_noise_is_mclusts_without_a_starting_guess(structure, tmp_path):
    X, labels = with_outliers(0)
    fit = bc.fit(X, 3, structure, noise=True, standardize=False, tol=1e-12).best
    script = (
        f"m <- Mclust(X, G=3, modelNames='{structure}', initialization=list(noise=y[, 1] < 0),"
        "control=emControl(tol=1e-12), verbose=FALSE); cat(-m$bic, m$parameters$pro[4])"
    )
    assert [fit.bic, fit.noise] == pytest.approx(run_r(script, tmp_path, X=X, y=labels), abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_noise_takes_the_outliers_and_bic_prefers_it_only_then(seed):
    X, labels = with_outliers(seed)
    options = {"n_components": range(1, 6), "structures": ["EEE", "VVV"], "noise": (False, True)}
    fits = bc.fit(X, **options)
    assert (fits.best.n_components, fits.table["noise"][0]) == (3, True)
    assert fits[fits.best.structure, 3, "noise"] is fits.best
    assert ari(labels, fits.best.labels) > 0.9
    assert not bc.fit(X[labels >= 0], **options).table["noise"][0]


FRAME = pd.DataFrame(blobs(40, 3)[0], columns=list("abc"))
ODD = np.arange(40) % 2 == 1


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (FRAME.assign(b=np.nan), {}, "Column 'b' is empty"),
        (
            FRAME.assign(a=FRAME["a"].mask(ODD), c=FRAME["c"].where(ODD)),
            {},
            "'a' and 'c' are never",
        ),
        (FRAME, {"sample_weight": np.where(ODD, -1, 3)}, "is -1 in row 1"),
        (FRAME, {"sample_weight": np.where(ODD, np.nan, 3)}, "negative or missing"),
        (FRAME, {"sample_weight": np.zeros(40)}, "all zero"),
        (FRAME, {"sample_weight": np.ones(39)}, "data has 40 rows"),
        (FRAME, {"sample_weight": FRAME["a"].abs()[::-1]}, "index of sample_weight does not match"),
        (FRAME, {"known_labels": pd.Series(ODD, range(1, 41))}, "index of known_labels"),
        (FRAME, {"known_labels": np.arange(40) % 10}, "more classes than the 9"),
        (FRAME, {"known_labels": ODD, "n_components": 3}, "n_components=2"),
        (FRAME, {"known_labels": np.where(ODD, -1, 0)}, "None or NaN"),
        (FRAME, {"noise": 0.1}, "noise must be"),
    ],
)
def test_bad_input_is_refused_by_name(X, options, message):
    with pytest.raises(ValueError, match=message):
        bc.fit(X, missing="model", **options)


def test_columns_never_seen_together_suit_the_diagonal_structures():
    X = FRAME.assign(a=FRAME["a"].mask(np.arange(40) < 20), c=FRAME["c"].where(np.arange(40) < 20))
    fit = bc.fit(X, 1, bc.STRUCTURES[:6], tol=1e-15, **RAW)["EEI", 1]
    np.testing.assert_allclose(np.diag(fit.covariances[0]), X.var(ddof=0), rtol=1e-5)


def test_an_empty_row_is_reported_and_gets_the_proportions():
    with pytest.warns(bc.BMAWarning, match="Row 40 is empty"):
        fit = bc.fit(FRAME.reindex(range(41)), 2, "EEE", missing="model").best
    np.testing.assert_allclose(fit.memberships[40], fit.weights)
    assert fit.bic == pytest.approx(bc.fit(FRAME, 2, "EEE").best.bic)


def test_survey_weights_that_overstate_the_sample_are_warned_of():
    with pytest.warns(bc.BMAWarning, match="effective size, 40"):
        bc.fit(FRAME, 2, "EEE", sample_weight=np.full(40, 100.5))
