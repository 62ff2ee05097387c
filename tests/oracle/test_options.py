"""Every derived quantity against the reference, under each pair of options and under all.

A new option joins by one line in `OPTIONS`, and a pair that cannot work by one in `REFUSED`.
"""

import re
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.metrics import jaccard_score

import bmaclust as bc
from tests.oracle import reference

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

N, N_DRAWS = 60, 8
RNG = np.random.default_rng(0)
TRUTH = np.arange(N) % 2
# Two correlated groups, with a skewed column, a positive one and a few outliers.
VALUES = RNG.multivariate_normal([0, 0, 0], 0.7 + 0.3 * np.eye(3), N) + np.outer(TRUTH, [6, 3, 1])
VALUES[:4] += [[3, -5, 1], [-4, 4, 0], [9, 7, 2], [-9, -6, -2]]
VALUES[:, 2] = np.exp(VALUES[:, 2] / 3)
HOLES = np.tile(
    [[0, 0, 0]] * 4 + [[1, 0, 0], [0, 1, 1], [1, 1, 0], [0, 0, 0], [1, 0, 0], [0, 0, 0]], (6, 1)
)
HOLES = RNG.permutation(HOLES)
HOLES[-1] = 1
WEIGHTS = np.append(RNG.integers(1, 4, N - 2), [0, 1]) + TRUTH * (np.arange(N) < N - 2)
LABELS = np.where((np.arange(N) % 7 == 4), np.array(["a", "b"])[TRUTH], None)
NEW = np.array(
    [[3, 1.5, 1.2], [np.nan, 3, 1], [np.nan, np.nan, 2], [40, -30, 0.1], [np.nan, 50, 1]]
)
OUTCOME = TRUTH + RNG.normal(size=N)
# Two categorical columns, of three levels and of two, that say a little about the groups.
CODES = np.column_stack([RNG.binomial(trials, 0.35 + 0.3 * TRUTH) for trials in (2, 1)])
CODE_HOLES = (RNG.random(CODES.shape) < 0.15) | HOLES.all(axis=1, keepdims=True)
NEW_CODES = np.array([[0, 1], [np.nan, 0], [2, np.nan], [1, 1], [np.nan, np.nan]])

OPTIONS = {
    "missing": {"missing": "model", "X": np.where(HOLES, np.nan, VALUES)},
    "weights": {"sample_weight": WEIGHTS},
    "survey": {"sampling_weight": 137.5 * WEIGHTS**1.5},
    "classes": {"known_labels": LABELS},
    "noise": {"noise": True},
    "optional noise": {"noise": (False, True), "occam": 1e6},
    "power": {"transforms": "power"},
    "robust": {"robust": True},
    "draws": {"draws": N_DRAWS, "log_likelihood": True, "posterior_predictive": True},
    "parameters": {"method": "parameters"},
    "map": {"fit_method": "map"},
    "unscaled": {"standardize": False},
    "factors": {"structures": ("VVI", "CUU", "UCC"), "n_factors": 1},
    "categorical": {"categorical": [3, 4]},
    "posterior": {"reference": "posterior"},
}
REFUSED = {
    ("robust", "parameters"): "A consensus has no components",
    ("draws", "parameters"): "A parameter average is one mixture",
    ("weights", "survey"): "sample_weight and sampling_weight cannot be combined",
    ("survey", "draws"): "draws cannot be used with sampling_weight",
    ("survey", "posterior"): 'reference="posterior" cannot be used with sampling_weight',
    ("parameters", "posterior"): "A consensus has no components",
    ("noise", "categorical"): "noise.* categorical",
    ("optional noise", "categorical"): "noise.* categorical",
}
EVERYTHING = tuple(
    name
    for name in OPTIONS
    if name not in ("survey", "noise", "power", "parameters", "categorical", "posterior")
)
MIXED = (*(name for name in EVERYTHING if name != "optional noise"), "categorical")
PAIRS = [pair for pair in combinations(OPTIONS, 2) if pair not in REFUSED]
CHOICES = [(), ("categorical",), *PAIRS, EVERYTHING, MIXED, (*MIXED, "posterior")]
# Writing a file is slow, so the default run saves only these, which hold every group and variable.
ALWAYS_SAVED = [("noise", "power"), ("survey", "classes"), ("classes", "parameters"), EVERYTHING]
ALWAYS_SAVED += [MIXED, ("noise", "posterior")]
# The posterior partition bridges every model, so CI leaves out most of its pairs.
BRIDGED = [own for own in CHOICES if "posterior" in own and own[0] not in ("classes", "draws")]


@pytest.fixture(autouse=True)
def few_draws_behind_the_partition(monkeypatch):
    """The reference evaluates each of them in SciPy."""
    monkeypatch.setattr("bmaclust.pipeline.average.PARTITION_DRAWS", N_DRAWS)


def settings(names):
    chosen = {"X": VALUES, "n_components": (2, 3), "structures": ("VVI", "EEE"), "n_jobs": 1}
    for name in names:
        chosen |= OPTIONS[name]
    if "categorical" in names:
        codes = np.where(CODE_HOLES & ("missing" in names), np.nan, CODES)
        chosen["X"] = np.hstack([chosen["X"], codes])
    return chosen


@pytest.mark.parametrize(("names", "message"), REFUSED.items())
def test_a_pair_that_cannot_work_is_refused_by_name(names, message):
    with pytest.raises(ValueError, match=message):
        bc.cluster(**settings(names))


def speed_marks(names):
    """The default run takes every fourth pair, and CI all that are not `BRIDGED`."""
    if names in BRIDGED:
        return [pytest.mark.slow]
    return [pytest.mark.slow, pytest.mark.ci] * (names in PAIRS and names not in PAIRS[::4])


@pytest.mark.parametrize(
    "names", [pytest.param(own, marks=speed_marks(own)) for own in CHOICES], ids=" + ".join
)
def test_every_derived_quantity(names):
    case = make_case(names)
    check_memberships(case)
    check_single_fits(case)
    (check_draws if "draws" in names else check_clusters)(case)
    check_relation(case)
    check_regression(case)
    check_prediction(case)
    if "draws" not in names:
        check_estimator(case)


@pytest.mark.parametrize(
    "names",
    [own if own in ALWAYS_SAVED else pytest.param(own, marks=pytest.mark.slow) for own in CHOICES],
    ids=" + ".join,
)
def test_a_saved_and_loaded_copy(names, tmp_path):
    case = make_case(names)
    bc.save(case.idata, tmp_path / "result.nc")
    case.idata = bc.load(tmp_path / "result.nc")
    check_memberships(case)
    (check_draws if "draws" in names else check_clusters)(case)
    check_prediction(case)


def make_case(names):
    options = settings(names)
    X, idata = options["X"], bc.cluster(**options)
    weights = options.get("sample_weight", 1) * ~np.isnan(X).all(axis=1)
    if "survey" in names:
        weights = weights * options["sampling_weight"]
        weights = weights * weights.sum() / (weights @ weights)
    new = np.hstack([NEW, NEW_CODES]) if "categorical" in names else NEW
    classes = pd.Categorical(options.get("known_labels", [None] * N)).codes
    models = reference.models_of(idata["predictor"], X, weights)
    has_fits = {"draws", "parameters", "posterior"} & set(names)
    fits = reference.models_of(idata["fits"], X, weights) if has_fits else models
    by_draws = "posterior" in names and "draws" not in names
    members = models if by_draws else fits
    # Quadrature through a power is good to a few digits, since the tangents make kinks.
    tolerance = 1e-8 if all(fit.scale.powers is None for fit in fits) else 5e-3
    return SimpleNamespace(**locals())


def check_memberships(case):
    expected = reference.memberships(case.models, case.X, case.classes)
    assert_allclose(case.idata["clustering"]["membership"], expected, atol=1e-10)
    proportions = sum(model.share * model.proportions @ model.alignment for model in case.members)
    if "draws" in case.names:
        proportions = np.mean(
            [model.proportions @ model.alignment for model in case.models], axis=0
        )
    assert_allclose(case.idata["clustering"]["proportion"], proportions, atol=1e-10)


def check_prediction(case):
    idata = case.idata
    predicted = bc.predict(idata, case.new, typicality=True)
    assert_allclose(
        predicted.iloc[:, :-3], reference.memberships(case.models, case.new), atol=1e-10
    )
    assert_allclose(
        predicted["log_density"], reference.log_density(case.models, case.new), rtol=1e-9
    )
    for given, rows, classes in ((case.new[:3], case.new[:3], None), (None, case.X, case.classes)):
        expected = reference.imputed(case.models, rows, classes)
        imputed = bc.impute(idata, given)
        for found, own in zip(imputed, expected, strict=True):
            assert_allclose(found.iloc[:, :3], own[:, :3], atol=4 * case.tolerance + 1e-7)
        assert_allclose(imputed.probabilities, expected[0][:, 3:], atol=1e-10)
        if "categorical" in case.names:
            np.testing.assert_array_equal(imputed.values[3], expected[0][:, 3:6].argmax(axis=1))


def check_single_fits(case):
    """The heaviest fit, as `Fit` shows it."""
    given = {
        "method" if k == "fit_method" else k: v for k, v in case.options.items() if k != "method"
    }
    given = ({"transforms": ("none", "power")} if given.pop("robust", False) else {}) | given
    averaging = ("reference", "occam", "draws", "log_likelihood", "posterior_predictive")
    fits = bc.fit(**{name: value for name, value in given.items() if name not in averaging})
    fit, model = fits[str(case.idata["models"]["used_model"].values[0])], case.fits[0]
    z, log_densities, means, covariances = model.rows(case.X, case.classes)
    assert_allclose(fit.memberships, z, atol=1e-10)
    assert_allclose(fit.predict_proba(case.new), model.rows(case.new)[0], atol=1e-10)
    spreads = case.idata["predictor"]["spread"].values
    to_working = case.weights @ ~np.isnan(case.X[:, :3]) @ np.log(spreads)
    counted = case.weights > 0
    assert_allclose(fit.log_likelihood, case.weights[counted] @ log_densities[counted] + to_working)

    rows, labels = fit.simulate(4000)
    rows, means, covariances = rows.to_numpy(float), means[..., :3], covariances[..., :3, :3]
    working = model.scale.table(rows[:, :3])
    for g, levels in enumerate(model.levels):
        assert_allclose(fit.levels.iloc[:, g], np.concatenate(levels.tables), atol=1e-12)
        for codes, table in zip(rows[labels == g, 3:].T.astype(int), levels.tables, strict=True):
            counts = np.bincount(codes, minlength=len(table))
            assert stats.binom(len(codes), table).pmf(counts).min() > 1e-6
    shares = np.bincount(labels % len(model.laws), minlength=len(model.laws)) / len(labels)
    assert_allclose(shares, model.proportions, atol=0.035)
    for g, law in enumerate(model.laws[: model.G]):
        if model.scale.powers is None:
            spread = model.scale.spread
            expected = (
                law.mean * spread + model.scale.center,
                law.covariance * np.outer(spread, spread),
            )
        else:
            expected = reference.mixed_moments(
                case.weights * z[:, g], means[:, g], covariances[:, g]
            )
        for found in (
            (fit.means, fit.covariances),
            (case.idata["models"][n].values[0] for n in ("means", "covariances")),
        ):
            for array, own in zip(found, expected, strict=True):
                assert_allclose(array[g], own, rtol=case.tolerance, atol=case.tolerance)
        gaps = working[labels == g] - law.mean
        distances = (gaps * np.linalg.solve(law.covariance, gaps.T).T).sum(axis=1)
        assert stats.kstest(distances, stats.chi2(3).cdf).pvalue > 1e-5
    if (labels == -1).any():
        (low, high), turned = model.laws[-1].ends, working[labels == -1] @ model.laws[-1].axes
        assert stats.kstest(((turned - low) / (high - low)).ravel(), "uniform").pvalue > 1e-5


def expected_clusters(case, labels):
    H, has_noise = case.idata["clustering"].sizes["cluster"], case.idata.attrs["noise"]
    overlaps = case.idata["predictor" if case.by_draws else "models"]["overlap"].values
    given = case.X, case.weights, case.classes
    # Otherwise they are of rows whose missing cells were drawn, or of draws that were not kept.
    if "missing" not in case.names and not {"draws", "posterior"} <= set(case.names):
        for model, found in zip(case.members, overlaps, strict=True):
            own = (model.rows(case.X, case.classes)[0] @ model.alignment).argmax(axis=1)
            expected = jaccard_score(
                labels,
                own,
                labels=range(H),
                average=None,
                sample_weight=case.weights,
                zero_division=1,
            )
            assert_allclose(found, expected)
    models = case.idata["models"]
    bics = models["bic"].sel(model=models["used_model"]).values if "robust" in case.names else None
    if bics is not None and case.by_draws:  # A model's draws share its probability.
        sources = case.idata["predictor"]["model"].values
        bics = models["bic"].values[sources] + 2 * np.log(np.bincount(sources)[sources])
    agreeing = (overlaps >= 0.75) | (np.arange(H) >= H - has_noise)
    moments = [
        reference.cluster_moments(case.members, bics, agreeing[:, h], labels, h, *given)
        for h in range(H)
    ]
    means, covariances = map(np.array, zip(*moments, strict=True))
    covariances = covariances[:, :3, :3]
    return means[:, :3], covariances, np.sqrt(covariances.diagonal(0, 1, 2)), means[:, 3:]


def check_clusters(case):
    clustering, close = case.idata["clustering"], {"rtol": case.tolerance, "atol": case.tolerance}
    means, covariances, deviations, levels = expected_clusters(
        case, clustering["membership"].values.argmax(axis=1)
    )
    assert_allclose(clustering["cluster_mean"], means, **close)
    assert_allclose(clustering["cluster_covariance"], covariances, **close)
    profiles = np.column_stack([means.ravel(), deviations.ravel()])
    assert_allclose(bc.summary(case.idata).profiles, profiles, **close)
    if "categorical" in case.names:
        assert_allclose(bc.summary(case.idata).levels["probability"], levels.ravel(), **close)


def check_draws(case):
    idata, rows = case.idata, np.repeat(np.arange(N), case.weights)
    evaluated = [model.rows(case.X, case.classes) for model in case.models]
    aligned = [own[0] @ model.alignment for own, model in zip(evaluated, case.models, strict=True)]
    assert_allclose(idata["posterior"]["membership"][0], aligned, atol=1e-10)
    assert_allclose(idata["log_likelihood"]["X"][0], [own[1][rows] for own in evaluated], rtol=1e-9)
    assert_allclose(idata["observed_data"]["X"], case.X[rows, :3])
    assert idata["posterior_predictive"]["X"].shape == (1, N_DRAWS, len(rows), 3)
    gaps = idata["posterior_predictive"]["X"].values.mean(axis=(0, 1, 2)) - np.nanmean(
        case.X[rows, :3], 0
    )
    assert (np.abs(gaps) < 0.35 * np.nanstd(case.X[rows, :3], axis=0)).all()
    # The two real groups are drawn around their description at the fits.
    labels = reference.memberships(case.fits, case.X, case.classes).argmax(axis=1)
    means, _, deviations, levels = expected_clusters(case, labels)
    large = np.argsort(-np.bincount(labels, case.weights))[:2]
    profiles = bc.summary(idata).profiles[["mean", "sd"]].to_numpy().T.reshape(2, -1, 3)[:, large]
    assert (np.abs(profiles[0] - means[large]) < 0.6 * deviations[large]).all()
    assert_allclose(np.log(profiles[1] / deviations[large]), 0, atol=np.log(1.8))
    if "categorical" in case.names:
        assert_allclose(idata["observed_data"]["codes"], np.nan_to_num(case.X[rows, 3:], nan=-1))
        found = bc.summary(idata).levels["probability"].to_numpy().reshape(-1, 5)
        assert_allclose(found[large], levels[large], atol=0.2)


def check_relation(case):
    z, roots = reference.memberships(case.models, case.X, case.classes), np.sqrt(case.weights)
    clusters = z[:, : z.shape[1] - case.idata.attrs["noise"]]
    # The variance of a mean has the square of a sampling weight, but a frequency only once.
    pulls = np.linalg.pinv(clusters * roots[:, None]) * (roots if "survey" in case.names else 1)
    if np.square(pulls).sum(axis=1).max() > 1 / 1.5:
        with pytest.raises(ValueError, match="Too few of the rows"):
            bc.relate(case.idata, OUTCOME)
        return
    table, shifted = (bc.relate(case.idata, OUTCOME + shift).table for shift in (0, 1000))
    z, centre = z[:, : len(table)] * roots[:, None], np.average(OUTCOME, weights=case.weights)
    assert_allclose(table["estimate"], centre + np.linalg.lstsq(z, (OUTCOME - centre) * roots)[0])
    assert_allclose(shifted - [1000, 0, 1000, 1000], table, atol=1e-7)


def check_regression(case):
    """The estimates solve the score equations of a multinomial logit under BCH weights."""
    z = reference.memberships(case.models, case.X, case.classes)
    H, design = z.shape[1] - case.idata.attrs["noise"], np.column_stack([np.ones(N), OUTCOME])
    try:
        table = bc.regress(case.idata, OUTCOME).table
    except ValueError as error:
        # Only a cluster of a few outliers may be refused.
        assert re.search("Too few of the rows|separates cluster", str(error))
        assert np.count_nonzero(z[:, :H] > 0.5, axis=0).min() <= 6
        return
    z = z[:, : len(table) // 2 + 1] + 1e-300
    z, weights = z / z.sum(axis=1, keepdims=True), case.weights * z.sum(axis=1)
    errors = (z.T * weights) @ z / (weights @ z)[:, None]
    logits = design @ table["estimate"].to_numpy().reshape(-1, 2).T
    residuals = z @ np.linalg.inv(errors) - special.softmax(
        np.pad(logits, [(0, 0), (1, 0)]), axis=1
    )
    assert_allclose((design.T * weights) @ residuals, 0, atol=1e-7)
    assert table.eval("0.1 < se < inf and lower < estimate < upper").all()


def check_estimator(case):
    options = dict(case.options)
    by_row = ("X", "sample_weight", "sampling_weight", "known_labels")
    data = {name: options.pop(name, None) for name in by_row}
    estimator = bc.BMAClustering(**options).fit(**data)
    np.testing.assert_array_equal(estimator.labels_, case.idata["clustering"]["label"])
    assert_allclose(
        estimator.predict_proba(case.new), reference.memberships(case.models, case.new), atol=1e-10
    )
    assert_allclose(
        estimator.score_samples(case.new), reference.log_density(case.models, case.new), rtol=1e-9
    )
