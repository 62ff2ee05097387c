"""Latent classes say when they mislead, and not when the model is true."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bmaclust as bc
from bmaclust.checks.latent_classes import check_levels
from bmaclust.cli.flags import in_terms_of_flags, make_parser
from bmaclust.cli.main import main
from bmaclust.data.dataset import prepare
from tests.shared import shared_file


def items(n=1000, count=6, seed=4):
    rng = np.random.default_rng(seed)
    high = rng.random(n) < 0.5
    cells = rng.random((n, count)) < np.where(high, 0.8, 0.2)[:, None]
    return pd.DataFrame(cells.astype(int)).add_prefix("q"), high, rng


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = function(*arguments, **options)
    return value, {w.message.kind: str(w.message) for w in caught if w.category is bc.BMAWarning}


def cluster(X, n_components=range(1, 5), categorical="all", **options):
    return said(bc.cluster, X, n_components=n_components, categorical=categorical, **options)


@pytest.mark.parametrize(("agreement", "hidden", "counts"), [(0.9, 0, range(1, 6)), (1, 0.1, 2)])
def test_a_doubled_item_is_named(agreement, hidden, counts):
    X, _, rng = items()
    assert not cluster(X)[1]
    X["twin"] = np.where(rng.random(1000) < agreement, X["q0"], 1 - X["q0"])
    warned = cluster(X.mask(rng.random(X.shape) < hidden), counts, missing="model")[1]
    assert "'q0' and 'twin' depend" in warned["local dependence"]
    assert "with 2 classes" in warned["local dependence"]


def test_residuals_are_pearsons_of_the_tables_that_the_model_implies():
    X, _, rng = items(400, 3)
    X["three"], weights = X["q0"] + rng.integers(2, size=400), rng.integers(3, size=400)
    fits = said(bc.fit, X, [1, 2], categorical="all", sample_weight=weights, tol=1e-13)[0]
    repeated = X.loc[X.index.repeat(weights)].reset_index(drop=True)
    for G in (1, 2):
        fit = fits["LCA", G]
        table = bc.bivariate_residuals(said(bc.average, fits, {("LCA", G): 1})[0])
        assert len(table) == 6
        assert table["residual"].is_monotonic_decreasing
        for (a, b), row in table.iterrows():
            observed = pd.crosstab(repeated[a], repeated[b]).to_numpy()
            expected = fit.levels.loc[a].to_numpy() * fit.weights @ fit.levels.loc[b].to_numpy().T
            chi = stats.chisquare(observed, expected * weights.sum(), axis=None).statistic
            df = 2 if b == "three" else 1
            np.testing.assert_allclose(row, [chi / df, chi, df, stats.chi2.sf(chi, df)], atol=1e-3)


def test_pattern_statistics_sum_over_every_cell():
    X = items(40, 4)[0]
    fits = said(bc.fit, X, 2, categorical="all")[0]
    table, warned = said(bc.fit_indices, fits, n_bootstrap=0)
    patterns, levels = list(product([0, 1], repeat=4)), fits.best.levels.to_numpy()
    expected = [
        40 * levels[2 * np.arange(4) + own].prod(axis=0) @ fits.best.weights for own in patterns
    ]
    observed = [np.sum((X.to_numpy() == own).all(axis=1)) for own in patterns]
    assert 0 in observed
    sums = [stats.power_divergence(observed, expected, lambda_=power).statistic for power in (0, 1)]
    np.testing.assert_allclose(
        table.loc[2, ["g_squared", "chi_squared", "df"]].astype(float), [*sums, 6]
    )
    assert "40 complete rows lie in 16 cells" in warned["sparse table"]


def test_pattern_statistics_are_goodmans():
    fits = bc.fit(pd.read_csv(shared_file("data/lca/values.csv")), [1, 2], categorical="all")
    found = bc.fit_indices(fits, n_bootstrap=0)[["g_squared", "chi_squared", "df"]]
    np.testing.assert_allclose(found, [[81.08, 104.11, 11], [2.72, 2.72, 6]], atol=0.01)


@pytest.mark.parametrize(
    ("levels", "codes"),
    [
        ([0, 1, -9], [-9]),
        ([1, 2, -1, -2, -8], [-8, -2, -1]),
        ([1, 2, 3, 4, 5, -1], [-1]),
        ([1, 2, 3, 4, 8, 9], [8, 9]),
        ([*range(11), 77, 99], [77, 99]),
        ([*range(1, 10), 99], [99]),
        (["1", "2", "-99"], ["-99"]),
        (["yes", "no", "Don't know", "-9"], ["-9", "Don't know"]),
        ([-1, 0, 1], []),
        ([-1, 1], []),
        ([-2, -1, 0, 1], []),
        ([-2, -1, 1, 2], []),
        ([-2, -1, 0, 1, 2, -9], [-9]),
        ([-10, -5, 0, 5, 10], []),
        ([3, 4, 5, 6, 8], []),
        ([0, 2, 4, 5, 6, 8], []),
        (list(range(1, 10)), []),
        (["none", "never", "no"], []),
    ],
)
def test_codes_for_no_answer_are_told_from_scales(levels, codes):
    found = dict(check_levels(prepare(pd.DataFrame({"q": levels * 9}), categorical="all")))
    assert list(found) == ["non-response"] * bool(codes)
    assert not codes or f"X.replace({codes}, np.nan)" in found["non-response"]


def test_a_column_of_many_levels_is_named_if_it_hides_classes():
    X, _, rng = items(1500, 4)
    result, warned = cluster(X.assign(postcode=rng.integers(200, size=1500)), [1, 2, 3])
    assert result["clustering"].sizes["cluster"] == 1
    assert "'postcode' has 200 levels" in warned["many levels"]
    assert not cluster(X.assign(region=rng.integers(12, size=1500)), [1, 2, 3])[1]


def test_a_direct_effect_is_named_and_an_effect_on_the_classes_is_not():
    X, high, rng = items(2000, 5)
    covariates = pd.DataFrame({"age": rng.normal(2 * high), "group": rng.random(2000) < 0.5})
    assert not said(bc.regress, cluster(X, 2)[0], covariates)[1]
    X["q3"] = rng.random(2000) < np.where(high, 0.6, 0.1) + 0.3 * covariates["group"]
    warned = said(bc.regress, cluster(X, 2)[0], covariates)[1]
    assert "'group' bears on column 'q3'" in warned["direct effect"]


def test_unidentified_classes_are_warned_of_under_any_weights():
    fits = bc.fit(items(300, 4)[0], [1, 2, 3], categorical="all")
    assert fits.best.n_components == 2
    warned = said(bc.average, fits, {("LCA", 3): 1})[1]
    assert warned["not identified"].startswith("LCA 3: With 3 classes")


@pytest.mark.parametrize(
    ("count", "most", "advised"), [(3, None, False), (5, None, True), (5, 12, False)]
)
def test_a_wider_range_is_advised_only_if_it_could_be_fitted(count, most, advised):
    assert (
        "top of range" in cluster(items(300, count)[0], [1, 2], max_parameters=most)[1]
    ) == advised


def test_structures_are_not_used_without_numbers():
    assert (
        "structures= is not used"
        in cluster(items(99)[0], 1, structures="VVV")[1]["unused argument"]
    )


def test_the_limit_on_columns_counts_categorical_ones():
    with pytest.raises(ValueError, match="2,001 columns are past the limit of 2,000"):
        bc.fit(np.eye(2)[:, np.arange(2001) % 2], categorical="all")


@pytest.mark.filterwarnings("always::bmaclust.BMAWarning")
def test_the_command_line_names_categorical_columns(tmp_path, capsys):
    X, path = items(99, 4)[0].rename(columns={"q0": "tea, or coffee"}), str(tmp_path / "t.csv")
    X.assign(w=np.resize([0.5, 1.5], 99)).to_csv(path, index=False)
    for names in ("all", '"tea, or coffee",q1, q2,q3'):
        assert (
            main([path, "--categorical", names, "--components", "2", "--sampling-weight", "w"]) == 0
        )
        assert "LCA 2" in capsys.readouterr().out
    assert main(["--categorical", path, "--components", "1", "--structures", "EII"]) == 0
    error = capsys.readouterr().err
    assert "--categorical found no column" in error
    assert """--categorical '"tea, or coffee"','q1', or --categorical all.""" in error
    assert in_terms_of_flags("X.drop(columns=['a', 'b']).") == "--drop 'a','b'."
    assert make_parser().parse_args([path, "--categorical", '"all"']).categorical == ["all"]
