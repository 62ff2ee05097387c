"""Every row keeps its id, its observed cells and its labels, from the file to the saved result."""

import datetime
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import bmaclust as bc
from bmaclust.cli.main import main

N = 24
TWO = {"n_components": 2, "structures": "EEI", "progressbar": False}
GROUP = np.arange(N) >= N // 2

# Each kind of label, and whether a file without types can hold it.
LEVELS = {
    "words": (["none", "mild", "-"], True),
    "numbers": ([0, 1, 10], True),
    "padded": (["007", "07", "7"], True),
    "missing words": (["NA", "null", "NaN"], False),
    "digits": (["1", "2", "10"], False),
    "halves": ([0.5, 1.0, 10.5], False),
    "booleans": ([False, True, True], False),
}
INDEXES = {
    "from 101": pd.RangeIndex(101, 101 + N, name="id"),
    "from 0": pd.RangeIndex(N, name="id"),
    "falling": pd.RangeIndex(2 * N, 0, -2, name="id"),
    "text": pd.Index([f"{k:03}" for k in range(N)], name="id"),
    "dates": pd.Index([datetime.date(2020, 1, 1 + k) for k in range(N)]),
    "two levels": pd.MultiIndex.from_product([range(N // 2), ["a", "b"]]),
}
NAMES = {
    "text": ["length", "mass", "tea, or coffee", "q"],
    "integers": [1, 0, 3, 2],
    "tuples": pd.MultiIndex.from_product([["body", "site"], ["a", "b"]]),
    "mixed": ["a", 0, ("b", 1), datetime.date(2020, 1, 1)],
}


def two_groups():
    values = np.random.default_rng(1).normal(size=(N, 2)).round(2)
    return pd.DataFrame(values + np.outer(GROUP, [9, 0]), columns=["length", "mass"])


def cells(levels, period):
    return [None if k == period else levels[k % period % 3] for k in range(N)]


def written(column):
    """Types count, since True equals 1."""
    return [None if pd.isna(cell) else repr(cell) for cell in pd.Series(column).astype(object)]


def through_file(X, ending, folder, **options):
    path = folder / f"table.{ending}"
    if ending == "sav":
        pytest.importorskip("pyreadstat").write_sav(X.reset_index(), str(path))
    elif ending == "dta":
        X.to_stata(path)
    else:
        getattr(X, "to_" + ending.replace("xlsx", "excel"))(path)
    return bc.read_table(path, id_column="id", **options)


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "feather", "dta", "sav"])
@settings(max_examples=6)
@given(st.sampled_from(list(INDEXES)[:4]), st.sampled_from(list(LEVELS)))
@example("from 101", "missing words")
def test_a_file_keeps_ids_cells_and_labels(tmp_path_factory, ending, index, kind):
    levels, is_plain = LEVELS[kind]
    if (ending in ("csv", "xlsx") and not is_plain) or (
        ending in ("dta", "sav") and kind == "booleans"
    ):
        levels = LEVELS["words"][0]
    q, known = cells(levels, 5), cells(levels, 7)
    X = two_groups().assign(q=q, known=known).set_axis(INDEXES[index])
    if ending in ("dta", "sav") and isinstance(levels[0], str):
        X = X.fillna("")
    read = through_file(
        X, ending, tmp_path_factory.mktemp("file"), categorical=["q"], label_column="known"
    )
    assert written(read.index) == written(X.index)
    np.testing.assert_allclose(read[["length", "mass"]], two_groups())
    assert written(read["q"].cat.categories) == written(sorted(set(levels)))
    assert read["q"].astype(object).where(read["q"].notna(), None).tolist() == q
    assert written(read["known"]) == written(pd.Series(known, dtype=object))


@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
def test_a_saved_result_keeps_ids_cells_and_labels(tmp_path_factory):
    save_and_load(tmp_path_factory, "two levels", "tuples", "numbers", "booleans")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])
@given(*(st.sampled_from(list(each)) for each in (INDEXES, NAMES, LEVELS, LEVELS)))
@example("dates", "mixed", "numbers", "halves")
@example("falling", "integers", "digits", "missing words")
def test_any_saved_result_keeps_ids_cells_and_labels(tmp_path_factory, index, names, first, second):
    save_and_load(tmp_path_factory, index, names, first, second)


def save_and_load(tmp_path_factory, index, names, first, second):
    a, b = LEVELS[first][0], LEVELS[second][0]
    X = two_groups().assign(
        a=pd.Series(cells(a, 5), dtype=object), b=pd.Series(cells(b, 7), dtype=object)
    )
    X = X.set_axis(INDEXES[index]).set_axis(
        pd.Index(NAMES[names], tupleize_cols=False) if names != "tuples" else NAMES[names], axis=1
    )
    known = [b[int(GROUP[k])] if k % 3 == 0 else None for k in range(N)]
    fits = bc.fit(X, categorical=list(X)[2:], known_labels=known, missing="model", **TWO)
    bc.save(fits, path := tmp_path_factory.mktemp("saved") / "saved.nc")
    bc.save(bc.average(bc.load(path)), path)
    result = bc.load(path)
    filled, rows = bc.impute(result)[0], bc.summary(result).rows
    assert filled.index.tolist() == rows.index.tolist() == X.index.tolist()
    assert filled.columns.tolist() == X.columns.tolist()
    for j in range(4):
        seen = X.iloc[:, j].notna().to_numpy()
        assert written(filled.iloc[seen, j]) == written(X.iloc[seen, j])
    assert written(rows["label"]) == written([b[int(k)] for k in GROUP])
    shown = [repr(level) for _, _, level in bc.summary(result).levels.index.tolist()]
    assert shown == 2 * [repr(level) for own in (a, b) for level in sorted(set(own))]
    predicted = bc.predict(result, X.iloc[:, [1, 0, 3, 2]])
    assert predicted.idxmax(axis=1).tolist() == rows["label"].tolist()


@pytest.mark.parametrize("index", list(INDEXES))
def test_the_command_line_writes_a_stored_index_back(tmp_path, index, capsys):
    two_groups().set_axis(INDEXES[index]).to_parquet(source := tmp_path / "t.parquet")
    flags = [
        "--components",
        "2",
        "--structures",
        "EEI",
        "--memberships",
        str(tmp_path / "m.parquet"),
    ]
    assert main([str(source), *flags]) == 0
    back = pd.read_parquet(tmp_path / "m.parquet")
    assert (
        back.set_index(list(back)[: INDEXES[index].nlevels]).index.tolist()
        == INDEXES[index].tolist()
    )


def test_integer_names_are_names_but_an_array_goes_by_position():
    X = two_groups().set_axis([0, 1], axis=1)
    model = bc.BMAClustering([2], "EEI").fit(X[[1, 0]])
    for new in (X, X[[1, 0]].to_numpy()):
        np.testing.assert_array_equal(model.predict(new), model.labels_)
    np.testing.assert_array_equal(
        bc.predict(model.idata_, X.assign(z=0).set_axis(range(3), axis=1)).idxmax(axis=1),
        model.labels_,
    )
    weights = np.arange(N)
    expected = weights @ model.score_samples(X) / weights.sum()
    assert model.score(X, sample_weight=weights) == pytest.approx(expected)


def read_text(folder, *lines, **options):
    (folder / "t.csv").write_text("\n".join(lines), encoding="utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return bc.read_table(folder / "t.csv", **options), [w.message.kind for w in caught]


@pytest.mark.parametrize("word", ["NaN", "#N/A", "n/a", "NULL", "<NA>", "?", "#NULL!", "-"])
def test_a_word_for_missing_is_no_level_or_class(tmp_path, word):
    rows = [f"{k / 2},{cell},{cell}" for k, cell in enumerate(["1", "2", word] * 3)]
    table, kinds = read_text(tmp_path, "x,q,c", *rows, categorical=["q"], label_column="c")
    assert written(table["c"]) == ["1", "2", None] * 3
    assert (table["q"].cat.codes.tolist(), kinds) == ([0, 1, -1] * 3, [])


def test_none_among_numbers_is_a_level_with_a_warning(tmp_path):
    table, kinds = read_text(
        tmp_path, "x,q", *["1.5,1", "2.5,2", "3.5,none"] * 3, categorical=["q"]
    )
    assert (table["q"].tolist(), kinds) == (["1", "2", "none"] * 3, ["doubtful label"])


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ([], ["Total,,99"]),
        ([], ["Mean,,2", "Total,,99"]),
        (["Which shop?,How was it?,"], []),
        (["Name of the shop,Rating by its customers,"], []),
        ([], []),
    ],
)
def test_totals_and_questions_are_told_from_levels(tmp_path, first, last):
    rows = [f"s{k},{['Good', 'Average'][k % 2]},{k % 5}.5" for k in range(12)]
    first = [
        line.replace("Name of the shop,", "Name,") + "Size in m2?" * ("Name" in line)
        for line in first
    ]
    table, kinds = read_text(
        tmp_path, "shop,rating,x", *first, *rows, *last, id_column="shop", categorical=True
    )
    assert table["rating"].tolist() == ["Good", "Average"] * 6
    assert kinds == ["line left out"] * len(first + last)


@pytest.mark.parametrize("second", ["Do you smoke?,Drink?,Cycle?", "Smoking,Drinking,Cycling", ""])
def test_a_table_of_text_loses_its_questions_and_no_answer(tmp_path, second):
    table, kinds = read_text(
        tmp_path, "a,b,c", second, *["Yes,No,Maybe", "No,Yes,No"] * 9, categorical=True
    )
    assert (table["a"].tolist(), len(kinds)) == (["Yes", "No"] * 9, bool(second))


def test_a_sign_may_come_last(tmp_path):
    assert read_text(tmp_path, "a,b", '1.5,"1,204.9-"', "2.5,3.1")[0]["b"].tolist() == [
        -1204.9,
        3.1,
    ]


def test_parquet_keeps_categories_of_numbers(tmp_path):
    two_groups().assign(q=pd.Categorical(np.resize([10, 2], N))).to_parquet(tmp_path / "t.parquet")
    assert bc.read_table(tmp_path / "t.parquet", categorical=True)["q"].cat.categories.tolist() == [
        2,
        10,
    ]


@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_takes_an_encoding_and_a_repeated_label(tmp_path, version):
    X, path = two_groups().assign(town="Lodz", vote=np.resize([1, 2, 8, 9], N)), tmp_path / "t.dta"
    labels = {"vote": {1: "Lodz", 2: "no", 8: "other", 9: "other"}}
    X.to_stata(path, write_index=False, version=version, value_labels=labels)
    path.write_bytes(path.read_bytes().replace(b"Lodz", "Łódź".encode("cp1250")))
    with pytest.warns(bc.BMAWarning, match="8 and 9 share labels"):
        table = bc.read_table(path, categorical=True, encoding="cp1250")
    assert table["vote"].tolist()[:4] == ["Łódź", "no", "other", "other"]
    assert table["town"].iloc[0] == "Łódź"
    with pytest.warns(bc.BMAWarning, match="read as Latin-1"):
        bc.read_table(path, columns=["mass"])


def test_a_hidden_sheet_comes_last(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        two_groups()[:9].to_excel(book, sheet_name="old", index=False)
        two_groups().to_excel(book, sheet_name="data", index=False)
        book.book["old"].sheet_state, book.book.active = "hidden", 1
    with pytest.warns(bc.BMAWarning, match=r"'old' \(hidden\)"):
        assert len(bc.read_table(tmp_path / "t.xlsx")) == N


@pytest.mark.parametrize("weight", ["sample_weight", "sampling_weight"])
def test_a_level_of_weight_zero_is_kept_and_changes_no_fit(tmp_path, weight):
    X = two_groups().assign(q=["z", "A", *np.resize(["a", "b"], N - 3), None])
    options = {"categorical": ["q"], "missing": "model", **TWO}
    fits = bc.fit(X, **{weight: [0, 0] + [1] * (N - 2)}, **options)
    assert fits.best.bic == pytest.approx(bc.fit(X[2:], **options).best.bic)
    bc.save(bc.average(fits), tmp_path / "r.nc")
    result = bc.load(tmp_path / "r.nc")
    for values, sd in (bc.impute(result), bc.impute(result, X)):
        assert values["q"].tolist()[:-1] == X["q"].tolist()[:-1]
        assert values["q"].iloc[-1] in ("a", "b")
        assert (sd["q"] > 0).tolist() == [False] * (N - 1) + [True]
    np.testing.assert_allclose(bc.predict(result, X), result["clustering"]["membership"])


def test_a_class_of_weight_zero_is_named():
    known = ["rare", "common", "common", *[None] * (N - 3)]
    with pytest.warns(bc.BMAWarning, match="class 'rare' has only rows"):
        fits = bc.fit(two_groups(), known_labels=known, sample_weight=[0] + [1] * (N - 1), **TWO)
    assert fits.best.classes.tolist() == ["common"]


@pytest.mark.filterwarnings("ignore:Rows left out")
def test_numbers_held_as_objects_are_numbers():
    result, age = bc.cluster(two_groups(), **TWO), pd.Series(np.arange(N) * 7 % 20, name="age")
    plain = age.replace(0, np.nan)
    for held in (age.replace(0, pd.NA), age.replace(0, " "), plain.map(Decimal)):
        assert held.dtype == object
        for analyse in (bc.relate, bc.regress):
            pd.testing.assert_frame_equal(analyse(result, held).table, analyse(result, plain).table)
    with pytest.warns(bc.BMAWarning, match="'refused', each of its numbers is taken as a level"):
        bc.relate(result, age.replace(0, "refused"))
    with pytest.raises(ValueError, match="same index in different orders"):
        bc.merge_components(result, method="ari", labels=age[::-1])


def test_sliced_draws_keep_their_numbers():
    drawn = bc.average(
        bc.fit(two_groups(), **TWO), draws=20, log_likelihood=True, posterior_predictive=True
    )
    columns = bc.by_column(drawn.sel(draw=slice(5, None, 5)))
    for group in ("posterior", "log_likelihood", "posterior_predictive"):
        assert columns[group]["draw"].values.tolist() == [5, 10, 15]


def test_levels_of_another_type_are_explained():
    X = two_groups().assign(q=np.resize([0, 1, 1], N))
    with pytest.raises(ValueError, match=r"are text, but its fitted levels, 0 and 1, are numbers"):
        bc.predict(bc.cluster(X, categorical=["q"], **TWO), X.astype({"q": str}))


def test_a_comparison_under_other_weights_is_refused(tmp_path):
    weighted = bc.cluster(two_groups(), sampling_weight=np.resize([1, 2], N), **TWO)
    comparison = bc.compare_weights(bc.fit(two_groups(), **TWO), methods=("bic", "bicc"))
    with pytest.raises(ValueError, match="other weights"):
        bc.write_report(weighted, tmp_path / "r.html", comparison)
