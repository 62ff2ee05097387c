"""Latent classes and mixed models as a user meets them: maxima, labels, files and messages."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from bmaclust.cli.main import main
from bmaclust.data.categories import pattern_numbers
from tests.helpers import labels_of
from tests.shared import load_data, load_reference

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

ANSWERS = ["never", "sometimes", "often"]
CHANCES = np.array([[0.7, 0.2, 0.1], [0.1, 0.25, 0.65]])
OPTIONS = {"categorical": True, "missing": "model", "n_jobs": 1}
PRIORS = {"priors": {"weights": None}}


def survey(n=300, seed=0, classes=None):
    """Four ordered answers from two classes."""
    rng, classes = np.random.default_rng(seed), np.arange(n) % 2 if classes is None else classes
    codes = (rng.random((4, n, 1)) > CHANCES.cumsum(axis=1)[classes]).sum(axis=2)
    columns = [pd.Categorical.from_codes(own, ANSWERS) for own in codes]
    return pd.DataFrame(dict(zip("abcd", columns, strict=True)))


def log_joint(X, weights, levels):
    """Of each row and class, one cell at a time."""
    terms = np.tile(np.log(weights + 1e-300), (len(X), 1))
    for (i, row), name in product(enumerate(X.to_dict("records")), X):
        if not pd.isna(row[name]):
            terms[i] += np.log(levels.loc[name, row[name]].to_numpy() + 1e-300)
    return terms


@pytest.mark.parametrize("name", ["carcinoma", "values", "cheating", "election", "dentistry"])
def test_the_published_maxima_are_reached(name):
    X = load_data(f"lca/{name}")[0]
    counts = X.pop("freq") if name == "dentistry" else None
    X = X.iloc[:, : 4 if name == "cheating" else 12].dropna()
    fits = bc.fit(X, categorical=list(X), sample_weight=counts, n_jobs=1)
    for row in load_reference("latent_classes").query("data == @name").itertuples():
        fit = fits["LCA", row.n_components]
        assert fit.n_parameters == row.n_parameters
        assert fit.log_likelihood == pytest.approx(row.log_likelihood, abs=0.02)


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 10_000), st.integers(40, 90), st.floats(0, 0.3), st.sampled_from([1, 2, 4]))
def test_a_fit_is_a_fixed_point_of_em(seed, n, holes, concentration):
    rng = np.random.default_rng(seed)
    X = survey(n, seed).mask(rng.random((n, 4)) < holes).dropna(how="all")
    counts, prior = rng.integers(1, 4, len(X)), bc.Prior(level_concentration=concentration)
    method = {"method": "map", "prior": prior} if concentration > 1 else {}
    fit = bc.fit(X, 2, sample_weight=counts, **method, **OPTIONS).best
    terms = log_joint(X, fit.weights, fit.levels)
    assert fit.log_likelihood == pytest.approx(counts @ special.logsumexp(terms, axis=1))
    z = special.softmax(terms, axis=1)
    assert_allclose(fit.memberships, z, atol=1e-9)
    for name, column in X.items():
        marks = pd.get_dummies(column.cat.remove_unused_categories()).to_numpy(float)
        totals = marks.T @ (z * counts[:, None]) + concentration - 1
        assert_allclose(fit.levels.loc[name], totals / totals.sum(axis=0), atol=2e-3)


@given(st.integers(0, 10_000), st.integers(1, 80), st.integers(2, 400))
@settings(deadline=None)
def test_only_copies_share_a_pattern(seed, n_columns, n_levels):
    rng = np.random.default_rng(seed)
    rows = np.tile(rng.integers(n_levels, size=n_columns), (30, 1))
    rows[np.arange(30), rng.integers(n_columns, size=30)] = rng.integers(2, size=30)
    found = np.unique(pattern_numbers(rows), return_inverse=True)[1]
    np.testing.assert_array_equal(found, np.unique(rows, axis=0, return_inverse=True)[1].ravel())


def test_there_is_one_model_for_each_number_of_classes():
    fits = bc.fit(survey(), (1, 2, 3), **OPTIONS)
    assert sorted(fits.table["n_components"]) == [1, 2, 3]
    assert (fits.best.structure, fits.best.n_components) == ("LCA", 2)


def test_known_classes_give_their_own_frequencies():
    X, classes = survey(), np.arange(300) % 2
    fit = bc.fit(X, 2, known_labels=classes, **OPTIONS).best
    assert_allclose(fit.levels.loc["a"], pd.crosstab(X["a"], classes, normalize="columns"))


@pytest.mark.parametrize("structure", [None, "VVI", pytest.param("CUU", marks=pytest.mark.slow)])
def test_levels_keep_their_labels_and_order_through_a_file(structure, tmp_path):
    X = survey().assign(b=lambda X: X["b"] == "often", c=lambda X: 10 - 4 * X["c"].cat.codes)
    if structure:
        X[list("xyz")] = np.random.default_rng(1).normal(np.arange(300)[:, None] % 2, 1, (300, 3))
    factors = {"n_factors": 1} if structure == "CUU" else {}
    fits = bc.fit(X, 2, structure or "LCA", categorical=list("abcd"), n_jobs=1, **factors)
    bc.save(fits, tmp_path / "fits.nc")
    bc.save(idata := bc.average(bc.load(tmp_path / "fits.nc")), tmp_path / "result.nc")
    loaded = bc.load(tmp_path / "result.nc")
    levels = bc.summary(loaded).levels.loc[0].index.get_level_values("level").tolist()
    assert levels == [*ANSWERS, False, True, 2, 6, 10, *ANSWERS]
    pd.testing.assert_frame_equal(bc.predict(loaded, X), bc.predict(idata, X))
    assert_allclose(bc.predict(loaded, X.iloc[:, ::-1]), fits.best.memberships, atol=1e-9)
    panel = np.ravel(bc.plot_profiles(loaded, ["a"]))[0]
    assert [text.get_text() for text in panel.get_yticklabels()] == [f"a: {x}" for x in ANSWERS]
    bc.write_report(loaded, tmp_path / "report.html")
    assert "sometimes" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_polars_enums_keep_their_order():
    polars = pytest.importorskip("polars")
    X = polars.DataFrame({name: list(cells) for name, cells in survey().items()})
    fit = bc.fit(X.cast(polars.Enum(ANSWERS)), 2, **OPTIONS).best
    assert fit.levels.loc["a"].index.tolist() == ANSWERS


def test_the_estimator_takes_text():
    X = survey().astype(str)
    estimator = bc.BMAClustering((1, 2), **OPTIONS).fit(X)
    np.testing.assert_array_equal(estimator.predict(X), estimator.labels_)
    assert ari(np.arange(300) % 2, estimator.labels_) > 0.6


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta", "sav"])
def test_a_file_gives_its_labels(suffix, tmp_path):
    X, path = survey(40).assign(height=np.linspace(150, 190, 40)), tmp_path / f"survey.{suffix}"
    X.loc[3, "a"] = np.nan
    if suffix == "sav":
        coded = X.assign(**{name: X[name].cat.codes.replace(-1, np.nan) for name in "abcd"})
        labels = {name: dict(enumerate(ANSWERS)) for name in "abcd"} | {"height": {999: "refused"}}
        pytest.importorskip("pyreadstat").write_sav(coded, str(path), variable_value_labels=labels)
    elif suffix == "dta":
        X.to_stata(path, write_index=False)
    else:
        getattr(X, "to_" + suffix.replace("xlsx", "excel"))(path, index=False)
    read = bc.read_table(path, categorical=True)
    assert read["height"].dtype == float
    pd.testing.assert_frame_equal(read.astype(object), X.astype(object), check_exact=False)
    order = sorted(ANSWERS) if suffix in ("csv", "xlsx") else ANSWERS
    assert read["a"].cat.categories.tolist() == order
    assert list(bc.read_table(path, columns=["height"], categorical=["b"])) == ["height", "b"]


def test_the_command_line_takes_a_file_of_words(tmp_path, capsys):
    (X := survey()).to_csv(path := tmp_path / "survey.csv", index=False)
    assert main([str(path)]) != 0
    assert "--categorical" in capsys.readouterr().err
    assert main([str(path), "--categorical", "--jobs", "1"]) == 0
    out = capsys.readouterr().out
    assert "LCA" in out
    assert "sometimes" in out
    X.apply(lambda column: column.cat.codes).to_csv(path, index=False)
    assert main([str(path), "--categorical", "a,b,c,d", "--jobs", "1"]) == 0
    assert "LCA" in capsys.readouterr().out


def test_text_and_ties_point_to_the_argument():
    with pytest.raises(ValueError, match="categorical="):
        bc.fit(survey().astype(str))
    with pytest.warns(bc.BMAWarning) as caught:
        bc.cluster(survey().apply(lambda column: column.cat.codes), n_components=2, n_jobs=1)
    assert any("categorical=" in str(warning.message) for warning in caught)


def test_messages_name_the_column():
    X = survey()
    with pytest.raises(ValueError, match="'b' has 'always', which no fitted row had"):
        bc.predict(bc.cluster(X, n_components=2, **OPTIONS), X.assign(b="always"))
    with pytest.raises(ValueError, match="'name'"):
        bc.fit(X.assign(name=[f"person {i // 1.02}" for i in range(300)]), **OPTIONS)
    with pytest.warns(bc.BMAWarning, match="'city'.*'paris '"):
        bc.fit(X.assign(city=["Paris", "paris ", "Rome"] * 100), 2, **OPTIONS)
    with pytest.raises(ValueError, match="columns 'a' and 'b'"):
        bc.fit(X[["a", "b"]], 4, **OPTIONS)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("noise", lambda fits: bc.fit(survey(), noise=True, **OPTIONS)),
        ("wbic", lambda fits: bc.evidence(fits, "wbic")),
        ("build=", lambda fits: bc.evidence(fits, build=print, models=[("LCA", 2)])),
        ("separation", lambda fits: bc.evidence(fits, prior=bc.Prior(separation=2))),
        ("priors=", lambda fits: bc.build_model(survey(), "LCA", 2, categorical=True, **PRIORS)),
        ("plot_profiles", lambda fits: bc.plot_clusters(bc.average(fits))),
    ],
)
def test_what_cannot_work_is_refused_by_name(name, call):
    with pytest.raises(ValueError, match=f"(?s)(?=.*categorical).*{name}"):
        call(bc.fit(survey(), 2, **OPTIONS))


@pytest.mark.slow
@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_errors_of_relate_and_regress_are_those_of_repeated_surveys(is_mixed):
    gaps = []
    for seed in range(200):
        rng = np.random.default_rng([1, seed])
        age = rng.normal(size=600)
        classes = 1 * (rng.random(600) < special.expit(age))
        X, outcome = survey(600, seed, classes), rng.normal(classes)
        X = X.drop(columns="d").assign(x=rng.normal(classes)) if is_mixed else X
        idata = bc.cluster(X, n_components=2, structures="EII", **OPTIONS)
        other = int(np.corrcoef(classes, labels_of(idata))[0, 1] > 0)
        slope = bc.regress(idata, age, reference=1 - other).table.iloc[-1]
        mean = bc.relate(idata, outcome).table.iloc[other]
        gaps.append([(row["estimate"] - 1) / row["se"] for row in (slope, mean)])
    assert_allclose(np.mean(gaps, axis=0), 0, atol=0.25)
    assert_allclose(np.std(gaps, axis=0), 1, atol=0.15)
