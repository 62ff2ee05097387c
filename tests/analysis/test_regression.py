"""The regression of membership on covariates, against closed forms, StepMix and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import bmaclust as bc
from tests.analysis.test_relation import certain, two_clusters
from tests.helpers import allow, memberships_of


def simulated(n, seed):
    """Two unit Gaussians 2.2 apart, whose log odds are −0.3 + 1.2 x − 0.5 smoker + 0 other."""
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame(
        {"x": rng.normal(size=n), "smoker": rng.random(n) < 0.5, "other": rng.normal(size=n)}
    )
    truth = rng.random(n) < special.expit(-0.3 + covariates.to_numpy(float) @ [1.2, -0.5, 0])
    return rng.normal(size=(n, 2)) + np.outer(truth, [2.2, 0]), covariates


def three_groups(n=300, seed=0):
    """Labels, memberships that are their true probabilities, and covariates."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    centres = 2.5 * np.eye(3)
    logits = (centres[labels] + rng.normal(size=(n, 3))) @ centres + np.log([0.5, 0.3, 0.2])
    covariates = {"age": rng.normal(40 + 5 * labels, 10), "area": rng.choice(list("nsw"), n)}
    return labels, special.softmax(logits, axis=1), pd.DataFrame(covariates)


LABELS, MEMBERSHIPS, COVARIATES = three_groups()


@pytest.fixture(scope="module")
def result():
    return bc.average_memberships([MEMBERSHIPS])


def test_a_two_by_two_table_gives_woolfs_interval():
    counts = np.array([30, 20, 10, 25])
    labels, sex = np.repeat([0, 0, 1, 1], counts), np.repeat(list("fmfm"), counts)
    found = bc.regress(certain(labels), {"sex": sex}, ci_prob=0.9)
    estimate, se = np.log(30 * 25 / (20 * 10)), np.sqrt((1 / counts).sum())
    p_value = 2 * stats.norm.sf(estimate / se)
    expected = estimate, se, *stats.norm(estimate, se).interval(0.9), p_value
    assert_allclose(found.table.loc[(1, "sex[m]")], expected)
    assert_allclose(found.tests.loc["sex"], [(estimate / se) ** 2, 1, p_value])
    assert "compared with f for sex" in " ".join(str(found).split())


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_certain_memberships_give_the_multinomial_logit():
    design = pd.get_dummies(COVARIATES, drop_first=True, dtype=float)
    theirs = LogisticRegression(C=1e14, solver="newton-cg", tol=1e-10).fit(design, LABELS)
    expected = np.column_stack([theirs.intercept_, theirs.coef_])
    found = bc.regress(certain(LABELS), COVARIATES)
    assert_allclose(found.table["estimate"], (expected - expected[0])[1:].ravel(), atol=1e-5)
    assert found.table.loc[2].index.tolist() == ["intercept", "age", "area[s]", "area[w]"]
    assert found.tests["df"].to_dict() == {"age": 2, "area": 4}


def test_the_covariance_is_that_of_the_jackknife(result):
    n = len(LABELS)
    z, found = memberships_of(result), bc.regress(result, COVARIATES)
    design = np.column_stack([np.ones(n), pd.get_dummies(COVARIATES, drop_first=True, dtype=float)])

    def equations(coefficients, weights):
        bch = z @ np.linalg.inv((z.T * weights) @ z / (weights @ z)[:, None])
        logits = np.column_stack([np.zeros(n), design @ coefficients.reshape(2, -1).T])
        return ((bch - special.softmax(logits, axis=1)).T * weights @ design)[1:].ravel()

    best, ones, h = found.table["estimate"].to_numpy(), np.ones(n), 1e-7
    assert_allclose(equations(best, ones), 0, atol=1e-7)
    slopes = np.transpose([equations(best + h * e, ones) / h for e in np.eye(len(best))])
    pulls = np.transpose([equations(best, ones + 1e-4 * e) / 1e-4 for e in np.eye(n)])
    influences = np.linalg.solve(slopes, pulls)
    assert_allclose(found.covariance, influences @ influences.T, rtol=2e-3, atol=1e-6)


def test_one_categorical_covariate_gives_the_odds_of_relate(result):
    logs = np.log(bc.relate(result, COVARIATES["area"]).table["estimate"].unstack().to_numpy())
    expected = logs[1:, 1:] - logs[1:, :1] - logs[:1, 1:] + logs[0, 0]
    found = bc.regress(result, COVARIATES["area"]).table["estimate"].unstack()
    assert_allclose(found[["area[s]", "area[w]"]], expected)


@given(st.integers(0, 2), st.integers(-8, 8), st.floats(-1e4, 1e4), st.permutations("nsw"))
def test_the_tests_depend_on_no_reference_unit_or_order(result, reference, power, shift, levels):
    plain = bc.regress(result, COVARIATES)
    changed = {
        "age": (COVARIATES["age"] + shift) * 10.0**power,
        "area": COVARIATES["area"].astype(pd.CategoricalDtype([*levels, "unused"])),
    }
    found = bc.regress(result, pd.DataFrame(changed)[::-1], reference=reference)
    assert_allclose(found.tests, plain.tests, rtol=1e-6)
    slopes = np.append(0, plain.table["estimate"].xs("age", level="term"))
    expected = np.delete(slopes - slopes[reference], reference) / 10.0**power
    assert_allclose(found.table["estimate"].xs("age", level="term"), expected, rtol=1e-6)
    assert found.table.index.unique("term")[2:].tolist() == [f"area[{x}]" for x in levels[1:]]


def test_the_correction_restores_the_odds_ratio():
    X, covariates = simulated(50_000, 0)
    fitted, (left, right) = two_clusters(X)
    table = bc.regress(fitted, covariates, reference=left).table.loc[right]
    assert_allclose(table["estimate"], [-0.3, 1.2, -0.5, 0], atol=0.07)
    assert ((table["se"] > 0.01) & (table["se"] < 0.035)).all()
    naive = bc.regress(certain(memberships_of(fitted).argmax(axis=1)), covariates)
    assert abs(naive.table.loc[(1, "x"), "estimate"]) == pytest.approx(0.78, abs=0.06)


@allow("one population")
def test_draws_leave_the_errors_much_as_they_are():
    X, covariates = simulated(400, 3)
    results = two_clusters(X)[0], two_clusters(X, draws=400)[0]
    assert_allclose(*(bc.regress(each, covariates).table["se"] for each in results), rtol=0.1)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@allow("one population")
def test_stepmix_gives_the_same_estimates():
    StepMix = pytest.importorskip("stepmix.stepmix").StepMix
    X, covariates = simulated(600, 1)
    steps = {"n_steps": 3, "assignment": "soft", "correction": "BCH", "abs_tol": 1e-13}
    quiet = {"init_params": "kmeans", "random_state": 0, "verbose": 0, "progress_bar": 0}
    parts = {"structural": "covariate", "structural_params": {"max_iter": 100, "tol": 1e-9}}
    theirs = StepMix(2, measurement="gaussian_full", max_iter=10_000, **parts, **steps, **quiet)
    fitted = theirs.fit(X, covariates.to_numpy(float)).get_parameters()
    order = np.argsort(fitted["measurement"]["means"][:, 0])
    ours, (left, _) = two_clusters(X, "VVV", tol=1e-13)
    found = bc.regress(ours, covariates, reference=left).table["estimate"]
    assert_allclose(found, np.diff(fitted["structural"]["beta"][order], axis=0)[0], atol=1e-3)


@pytest.mark.slow
@allow("one population")
def test_estimates_are_unbiased_and_intervals_cover():
    truth, estimates, hits = np.array([-0.3, 1.2, -0.5, 0]), [], []
    for seed in range(600):
        X, covariates = simulated(500, seed)
        fitted, (left, _) = two_clusters(X)
        table = bc.regress(fitted, covariates, reference=left).table
        estimates.append(table["estimate"])
        hits.append((table["lower"] < truth) & (truth < table["upper"]))
    assert_allclose(np.mean(estimates, axis=0), truth, atol=0.1)
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.027)  # Three standard errors.


@allow("one population")
def test_rows_are_paired_by_index_and_incomplete_ones_are_counted():
    X, covariates = simulated(200, 0)
    frame = pd.DataFrame(X, [f"r{k}" for k in range(200)], ["a", "b"])
    frame.iloc[5, 0], covariates.index = np.nan, frame.index
    fitted = two_clusters(frame, missing="drop")[0]
    expected = bc.regress(fitted, covariates.drop("r5")).table
    shuffled = covariates.sample(frac=1, random_state=0)
    longer = pd.concat([shuffled, shuffled[:3].set_axis(list("uvw"))])
    for own in (shuffled, longer, dict(shuffled), shuffled.convert_dtypes(), covariates.to_numpy()):
        assert_allclose(bc.regress(fitted, own).table, expected)
    with pytest.raises(ValueError, match=r"cannot be paired.* 2 rows that it lacks"):
        bc.regress(fitted, covariates[2:])

    holes = covariates.assign(smoker=np.where(covariates["smoker"], "yes", "no"))
    holes.loc[["r0", "r1", "r5"], "x"], holes.loc[["r1", "r2"], "smoker"] = np.nan, [None, " "]
    with pytest.warns(bc.BMAWarning, match=r"missing: 3 \('x' in 2 and 'smoker' in 2\)"):
        found = bc.regress(fitted, holes)
    assert (found.n_rows, found.n_incomplete) == (196, 3)
    rest = bc.average_memberships([memberships_of(fitted)[3:]])
    expected = bc.regress(rest, covariates.drop("r5")[3:].to_numpy()).table["estimate"]
    assert_allclose(found.table["estimate"], expected)
    with pytest.warns(bc.BMAWarning, match="found from 'b'"):
        bc.regress(fitted, covariates.assign(b=frame["b"]))


def test_numbers_may_be_named_as_codes(result):
    codes = COVARIATES.assign(area=COVARIATES["area"].map({"n": 1, "s": 2, "w": 7}))
    found = bc.regress(result, codes, categorical="area").table
    assert_allclose(found, bc.regress(result, COVARIATES).table)
    assert found.index[3] == (1, "area[7]")


AGE, AREA = COVARIATES["age"], COVARIATES["area"]
NOISE = np.random.default_rng(1).normal(size=len(AGE))


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ({"months": 12 * AGE + 6}, "Covariates 'age' and 'months' are collinear"),
        ({"u": NOISE, "sum": AGE + NOISE}, "'age', 'u' and 'sum' are collinear"),
        ({"north": AREA == "n"}, "Covariates 'area' and 'north' are collinear"),
        ({"score": (LABELS == 2) + NOISE / 50}, "'score' separates cluster . from cluster 2"),
        ({"kind": np.where((LABELS == 1) | (NOISE < 0), "a", "b")}, "level 'b' in cluster 1"),
        ({"u": NOISE, "w": (LABELS == 2) / 9 - NOISE + AGE**2 / 1e5}, "'u' and 'w' separate"),
        ({"one": 1}, "'one' has the same value"),
        ({"name": [f"r{k}" for k in range(300)]}, "'name' has 300 levels"),
        ({"day": pd.date_range("2020", periods=300)}, "'day' holds datetime"),
        ({"age": AGE.replace(AGE[0], np.inf)}, "infinite values in 'age'"),
        ({"empty": np.nan}, "Every row is left out because 'empty'"),
        ({"intercept": NOISE}, "Two terms would be named 'intercept'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(nearly collinear|lie far):bmaclust.BMAWarning")
def test_what_cannot_be_estimated_is_named(added, message):
    with pytest.raises(ValueError, match=message):
        bc.regress(certain(LABELS), COVARIATES.assign(**added))


def test_a_level_that_the_correction_empties_is_named(result):
    clear = (MEMBERSHIPS[:, 1] < 0.01) & (NOISE > 0)
    with pytest.raises(ValueError, match="'kind' has no rows of level 'b' in cluster 1"):
        bc.regress(result, COVARIATES.assign(kind=np.where(clear, "b", "a")))


def test_odds_that_rest_on_a_fraction_of_a_row_are_doubted():
    z, kind = np.eye(3)[LABELS], np.where((LABELS == 1) | (NOISE < 0), "a", "b")
    z[(kind == "b").argmax()] = (
        [0.9, 0.1, 0] if LABELS[(kind == "b").argmax()] == 0 else [0, 0.1, 0.9]
    )
    with pytest.warns(bc.BMAWarning, match="nearly a separation.* level 'b' in cluster 1"):
        bc.regress(bc.average_memberships([z]), {"kind": kind})


def test_doubtful_covariates_are_warned_of(result):
    with pytest.warns(bc.BMAWarning, match="12 of the values of 'age' lie far .*: -999"):
        bc.regress(result, COVARIATES.assign(age=AGE.mask(AGE.index < 12, -999)))
    with pytest.warns(bc.BMAWarning, match="'age' and 'born' are nearly collinear"):
        assert "nearly" in bc.regress(result, COVARIATES.assign(born=NOISE / 3 - AGE))._repr_html_()


def test_bad_arguments_are_named(result):
    for covariates, options, message in [
        (["age", "area"], {}, "not names"),
        ("age + area", {}, "not names or a formula"),
        (COVARIATES[[]], {}, "no columns"),
        (COVARIATES[["age", "age"]], {}, "More than one covariate"),
        (COVARIATES.to_numpy()[:9], {}, "9 values"),
        (COVARIATES, {"reference": 3}, "Choose among 0, 1 and 2"),
        (COVARIATES, {"categorical": True}, "must name covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.regress(result, covariates, **options)
