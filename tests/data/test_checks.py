"""Tables that mislead a mixture get the right clusters, or a warning whose remedy works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from bmaclust.checks.narrow_groups import MANY_VALUES, Projections
from bmaclust.checks.table import check_table
from bmaclust.cli.main import main
from bmaclust.data.dataset import prepare
from tests.helpers import labels_of, one_population
from tests.shared import load_data, shared_file


def two_groups(seed, n=300):
    rng, labels = np.random.default_rng(seed), np.arange(n) % 2
    values = rng.normal(size=(n, 3)) + 3.5 * rng.permutation(labels)[:, None]
    frame = pd.DataFrame(values.round(2), columns=["a", "b", "c"])
    return frame, (values.sum(axis=1) > 5.25).astype(int), rng


def cluster(X, **options):
    """The result, and its findings by kind, which must be just what was warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bc.BMAWarning)
        result = bc.cluster(X, **options)
    findings = bc.summary(result).findings
    assert [str(warning.message) for warning in caught] == findings["message"].tolist()
    return result, dict(findings.to_numpy())


def follow(message, X):
    """Run the code that a warning offers."""
    code = re.search(r"X\.(drop|replace|drop_duplicates)\(.*?\)", message)[0]
    return eval(code, {"X": X, "np": np})


@pytest.mark.parametrize(
    ("code", "cells"),
    [
        (99999, [(7, 0)]),
        (-999, [(3, 0), (50, 1), (51, 1), (200, 2)]),
        (999999, [(row, column) for row in range(0, 300, 25) for column in range(3)]),
        (-99, [(10, 2), (20, 2)]),
    ],
)
@pytest.mark.parametrize("standardize", [True, False])
def test_far_values_leave_the_groups_and_are_named(code, cells, standardize):
    X, labels, _ = two_groups(0)
    for row, column in cells:
        X.iloc[row, column] = code
    result, findings = cluster(X, standardize=standardize)
    clean = (code != X).all(axis=1)
    assert ari(labels[clean], labels_of(result)[clean]) > 0.95
    row, column = cells[0]
    assert re.search(rf"'{X.columns[column]}' has {code} in rows? {row}\b", findings["far values"])
    mended, findings = cluster(follow(findings["far values"], X), missing="drop")
    assert ari(labels[clean], labels_of(mended)) > 0.95
    assert not findings


def test_many_coded_rows_still_mislead_but_are_named_and_the_remedy_works():
    X, labels, _ = two_groups(0)
    X.iloc[::5] = 999999
    mended = cluster(follow(cluster(X)[1]["far values"], X), missing="drop")[0]
    assert ari(labels[np.arange(300) % 5 > 0], labels_of(mended)) > 0.95


def test_one_far_cell_in_large_data_is_not_lost_by_sampling():
    X, labels, _ = two_groups(1, n=24_000)
    X.iloc[777, 1] = 99999
    result, findings = cluster(X, n_components=range(1, 5), structures=["EEI", "VVV"])
    assert ari(labels, labels_of(result)) > 0.97
    assert "row 777" in findings["far values"]


EXTRA_COLUMNS = {
    "yes or no": ("tied values", lambda X, rng: rng.random(300) < 0.3),
    "count": ("tied values", lambda X, rng: rng.poisson(1.2, 300)),
    "zeros": ("tied values", lambda X, rng: rng.gamma(4, 5, 300) * (rng.random(300) < 0.6)),
    "ceiling": ("tied values", lambda X, rng: np.minimum(rng.normal(size=300), 0.5)),
    "row number": ("serial number", lambda X, rng: np.arange(300) + 1001),
    "shuffled with gaps": ("serial number", lambda X, rng: rng.permutation(400)[:300]),
    "rounded total": ("dependent columns", lambda X, rng: X.sum(axis=1).round(1)),
    "other units": ("dependent columns", lambda X, rng: (X["a"] / 2.54).round(2)),
}


@pytest.mark.parametrize("name", EXTRA_COLUMNS)
def test_a_misleading_column_is_named_and_the_remedy_works(name):
    (X, labels, rng), (kind, make) = two_groups(2), EXTRA_COLUMNS[name]
    X["extra"] = make(X, rng)
    message = cluster(X)[1][kind]
    assert "'extra'" in message
    result, findings = cluster(follow(message, X))
    assert ari(labels, labels_of(result)) > 0.95
    assert not findings


@pytest.mark.parametrize("p", [1, 3])
def test_repeated_rows_are_counted(p):
    X = pd.DataFrame(np.random.default_rng(3).normal(size=(60, p)).repeat(5, axis=0)).add_prefix(
        "x"
    )
    message = dict(check_table(prepare(X)))["repeated rows"]
    assert "240 of the 300 rows" in message
    pd.testing.assert_frame_equal(follow(message, X), X[::5])


def test_skew_is_named_before_more_components_and_the_remedy_works():
    rng, labels = np.random.default_rng(4), np.arange(400) % 2
    X = pd.DataFrame(np.exp(rng.normal(size=(400, 2)) + 4 * labels[:, None]), columns=["u", "v"])
    findings = cluster(X, n_components=range(1, 5))[1]
    assert "2 components would fit better" in findings["skew"]
    assert re.search("likelier cause is skew.*extend the range", findings["top of range"])
    assert ari(labels, labels_of(cluster(X, robust=True)[0])) > 0.95


def test_unequal_gaussian_groups_are_skewed_but_draw_no_warning():
    rng, labels = np.random.default_rng(5), np.arange(400) % 8 == 0
    result, findings = cluster(20 + rng.normal(size=(400, 2)) + 7 * labels[:, None])
    assert ari(labels, labels_of(result)) == 1
    assert not findings


def test_integer_scores_with_two_real_groups_give_two():
    rng, labels = np.random.default_rng(6), np.arange(300) % 2
    X = (rng.normal(size=(300, 4)) * 1.3 + 5 + 5 * labels[:, None]).round()
    assert ari(labels, labels_of(cluster(X)[0])) == 1


def test_clusters_that_are_one_columns_values_are_called_so():
    rng = np.random.default_rng(7)
    X = pd.DataFrame({"x": rng.normal(size=200), "sex": np.arange(200) % 2})
    findings = cluster(X, structures="EII", n_components=2, init=X["sex"], n_starts=1)[1]
    assert "'sex' alone gives these clusters" in findings["one column"]


def test_a_variance_below_the_roundings_is_reported():
    X, _, rng = two_groups(8)
    assert "'flag'" in cluster(X.assign(flag=rng.integers(2, size=300)))[1]["below rounding"]


@pytest.mark.parametrize(
    ("X", "options", "remedy"),
    [
        (np.repeat([0.0, 10.0], 150), {}, "distinct rows"),
        (two_groups(0)[0], {"max_parameters": 6}, "Raise max_parameters"),
    ],
)
def test_a_winner_without_rivals_says_so(X, options, remedy):
    assert remedy in cluster(X, **options)[1]["no rivals"]


@given(st.integers(0, 10_000), st.integers(20, 3000), st.integers(1, 6), st.sampled_from([1, 2, 9]))
def test_rounded_gaussian_groups_draw_no_finding(seed, n, p, decimals):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + 3 * rng.normal(size=(3, p))[rng.integers(3, size=n)]
    assert check_table(prepare(X.round(decimals))) == []


CASES = {
    "coded_cell": "far values",
    "coded_rows": "far values",
    "derived_columns": "derived columns",
    "half_zero": "tied values",
    "likert": "tied values",
    "log_normal": "skew",
    "one_factor": "one population",
    "percentages": "dependent columns",
    "repeated_rows": "repeated rows",
    "rounded_mean": "dependent columns",
    "serial_number": "serial number",
    "small_count": "tied values",
    "two_values": "tied values",
    "yes_no": "tied values",
}


@pytest.mark.parametrize("name", CASES)
def test_the_shared_cases(name):
    X = pd.read_csv(shared_file(f"cases/{name}.csv"))
    labels = X.pop("label")
    result, findings = cluster(X)
    message = findings[CASES[name]]
    if name == "two_values":
        assert "Group the rows by its values" in message
        return
    if name == "derived_columns":
        assert follow(message, X).columns.tolist() == ["length", "width"]
        return
    if name in ("log_normal", "one_factor"):
        result = cluster(X, robust=True)[0]
    elif name == "likert":
        result = cluster(X, structures="VVV", robust=True)[0]
    elif name == "percentages":
        assert "logs of their ratios" in message
        result = cluster(np.log(follow(message, X).div(X["part2"], axis=0)))[0]
    elif CASES[name] != "far values":
        result, labels = cluster(mended := follow(message, X))[0], labels[mended.index]
    assert ari(labels, labels_of(result)) > 0.9


@pytest.mark.parametrize("name", ["iris", "faithful", "crabs", "voles", "ruspini", "twonorm"])
def test_ordinary_real_tables_draw_no_finding(name):
    assert bc.fit(load_data(name)[0]).findings.empty


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("one factor", {}),
        ("skewed", {}),
        ("chain", {"structures": ["EEI", "VVI"]}),
        ("skewed", {"structures": "VVI", "missing": "model", "noise": True}),
    ],
)
def test_one_population_is_not_cut_in_silence(kind, options):
    X = one_population(kind, 150, 8, np.random.default_rng(0))
    X[::9, 2] *= np.nan if "missing" in options else 1
    result, findings = cluster(X, n_components=range(1, 5), **options)
    assert labels_of(result).max() > 0
    assert re.search(r"one population: a single Gaussian.* by \d", findings["one population"])
    assert "top of range" not in findings


def test_the_lead_of_one_population_is_a_difference_of_bics():
    X = one_population("one factor", 300, 6, np.random.default_rng(1))
    message = cluster(X, structures="EEI", n_components=range(1, 4))[1]["one population"]
    single, mixture, lead = re.search(r"\((.*?)\).*\((.*?)\) by ([\d.]+)", message).groups()
    fits = bc.fit(X, [1, 2], ["CCC", "CCU"], n_factors=1)
    assert fits[mixture].bic - fits[single].bic == pytest.approx(float(lead), abs=6)
    assert fits[single].bic == fits.best.bic


def test_groups_with_correlated_columns_are_not_called_one_population():
    X = one_population("one factor", 200, 10, np.random.default_rng(2))
    X[::2, :2] += [3, -3]
    assert not {"one population", "perhaps one population"} & set(cluster(X)[1])


def test_few_rows_are_named_and_the_corrected_bic_follows_its_formula():
    X = np.random.default_rng(4).normal(size=(10, 2))
    findings = cluster(X)[1]
    assert 'weights="bicc"' in findings["few rows"]
    assert "top of range" not in cluster(X, n_components=range(1, 9))[1]
    result, findings = cluster(X, weights="bicc")
    assert labels_of(result).max() == 0
    assert "few rows" not in findings
    models = pd.DataFrame(
        {
            name: result["models"][name].values
            for name in ("log_likelihood", "n_parameters", "probability")
        }
    )
    possible = models.query("n_parameters < 19").dropna()
    size = possible["n_parameters"]
    odds = np.exp(possible["log_likelihood"] - size * np.log(10) * 20 / (19 - size) / 2)
    np.testing.assert_allclose(possible["probability"], odds / odds.sum(), atol=1e-12)
    with pytest.raises(ValueError, match="none has a corrected BIC"):
        cluster([0.0, 1.0], weights="bicc")


def bursts(n, rng):
    times = 1.7e9 + 86_400 * (np.arange(n) % 3) + 20 * rng.normal(size=n)
    return np.column_stack([times.round(), rng.normal(size=n)])


def sheets(n, rng):
    x = rng.normal(size=n)
    return np.column_stack([x, x + 3 * (np.arange(n) % 3) + 1e-4 * rng.normal(size=n)])


@pytest.mark.parametrize("make", [bursts, sheets])
def test_narrow_groups_are_found_unless_the_caller_sets_the_floor(make):
    X, options = make(180, np.random.default_rng(0)), {"n_components": range(1, 6)}
    result, findings = cluster(X, **options)
    assert ari(np.arange(180) % 3, labels_of(result)) == 1
    assert not findings
    message = cluster(X, min_variance=1e-6, **options)[1]["floor"]
    offered = float(re.search(r"pass min_variance=(.*)\.$", message)[1])
    assert offered == result.attrs["fit_min_variance"]


@given(st.integers(0, 10_000), st.integers(30, 3000), st.integers(1, 4), st.sampled_from([0, 2, 9]))
def test_ordinary_and_tied_data_keep_the_floor(seed, n, p, decimals):
    rng = np.random.default_rng(seed)
    X = 2 * rng.normal(size=(n, p)) + 9 * rng.normal(size=(3, p))[rng.integers(3, size=n)]
    assert Projections(prepare(X.round(decimals))).narrowest_group(1e-6, MANY_VALUES) is None


def test_groups_that_lie_far_apart_are_not_derived_columns():
    rng = np.random.default_rng(0)
    X = 500 + rng.normal(size=(120, 3)) + 100 * rng.normal(size=(3, 3))[np.arange(120) % 3]
    assert not cluster(X, n_components=range(1, 5))[1]


def test_clusters_that_follow_a_columns_floor_name_it():
    findings = cluster(pd.read_csv(shared_file("data/users/scale_means.csv")))[1]
    assert re.search("'scale2'.*61 of the 61 rows", findings["on one value"])


def test_findings_reach_the_summary_the_file_and_the_command_line(tmp_path, capsys):
    X = two_groups(0)[0]
    X.iloc[7, 0] = 99999
    bc.save(cluster(X)[0], tmp_path / "result.nc")
    summary = bc.summary(bc.load(tmp_path / "result.nc"))
    assert "has 99999 in row 7" in repr(summary)
    assert "has 99999 in row 7" in summary._repr_html_()
    X.assign(flag=np.arange(300) % 3 == 0).astype(float).to_csv(tmp_path / "in.csv", index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main([str(tmp_path / "in.csv")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "has 99999 in row 8" in printed
    assert '--drop "flag"' in printed
