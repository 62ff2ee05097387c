import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.data.table import as_table
from tests.helpers import TOP_OF_RANGE, allow, blobs, memberships_of

X = blobs(40, 2)[0].round(2)
FRAME = pd.DataFrame(X, columns=["a", "b"])


@pytest.mark.parametrize(
    "given",
    [
        X,
        np.asfortranarray(X),
        X.tolist(),
        X.astype(object),
        FRAME,
        FRAME.astype("Float64"),
        FRAME.to_dict("list"),
        FRAME.to_records(index=False),
        pl.DataFrame({"a": X[:, 0], "b": X[:, 1]}),
        pl.DataFrame({"a": X[:, 0], "b": X[:, 1]}).lazy(),
    ],
)
def test_every_container_gives_the_same_numbers(given):
    np.testing.assert_array_equal(as_table(given).values, X)


@pytest.mark.parametrize("given", [X[:, 0], list(X[:, 0]), FRAME["a"], pl.Series("a", X[:, 0])])
def test_one_dimension_is_one_column(given):
    np.testing.assert_array_equal(as_table(given).values, X[:, :1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FRAME.assign(kind="x"), "column 'kind' holds text"),
        (FRAME.assign(a=["3.8", "4", ".", "5"] * 10), r"'\.' in row 2, 10 in all.*na_values"),
        (FRAME.assign(a=[3.8, "4", "n.d.", 5] * 10), r"'n\.d\.' in row 2"),
        (FRAME.astype(str), "'a' holds numbers stored as text"),
        (FRAME.assign(kind=pd.Categorical([1, 2] * 20)), "'kind' holds categories"),
        (FRAME.assign(day=pd.date_range("2020", periods=40)), "'day' holds dates"),
        (FRAME.assign(z=X[:, 0] + 1j), "complex"),
        (FRAME.assign(big=2**60 + np.arange(40)), "too large"),
        (
            FRAME.assign(batch=7),
            r"'batch' has the same value in all 40 rows.*drop\(columns=\"batch\"\)",
        ),
        (FRAME.assign(batch=[0.3, 0.1 + 0.2] * 20), "'batch' has the same value"),
        (FRAME.assign(b=FRAME["b"].mask(FRAME.index == 3, np.inf)), r"infinite.*'b'.*row 3"),
        (
            FRAME.astype("Float64").mask(X.mean() < FRAME),
            r"missing values.*missing=\"model\".*missing=\"drop\"",
        ),
        (np.ma.masked_greater(X, X.mean()), "missing values"),
        (pl.DataFrame({"a": [1, None, 3]}), "missing values in column 'a'"),
        (pl.DataFrame({"a": [1, 2], "s": ["x", "y"]}), "'s' holds text"),
        (FRAME.set_axis(["a", "a"], axis=1), "More than one column is named 'a'"),
        (FRAME * 1e200, "Change its units"),
        ([[1, 2], [3]], "differ in length"),
        ([[1, "x"], [3, 4]], "column 1 holds text"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        (FRAME.iloc[:0], "0 rows"),
        (FRAME.iloc[:1], "at least 2"),
        ("iris.csv", "read_table"),
        (sparse.csr_array(X), "toarray"),
    ],
)
def test_bad_data_is_refused_by_name(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prepare(given)


@allow(TOP_OF_RANGE)
def test_dropped_rows_are_recorded():
    holed = FRAME.set_axis([f"r{k}" for k in range(40)])
    holed.iloc[[3, 17], 0] = np.nan
    fits = bc.fit(holed, [1, 2], missing="drop")
    assert fits.dropped_rows.tolist() == ["r3", "r17"]
    assert fits.best.bic == bc.fit(holed.dropna(), [1, 2]).best.bic
    dropped = bc.average(fits)["observed_data"]["dropped_position"]
    assert dropped.to_series().to_dict() == {"r3": 3, "r17": 17}


@pytest.mark.parametrize("standardize", [True, False])
@allow(TOP_OF_RANGE)
def test_the_callers_data_is_neither_changed_nor_shared(standardize):
    given = X.copy()
    fits = bc.fit(given, [1, 2], standardize=standardize)
    before = memberships_of(bc.average(fits))
    np.testing.assert_array_equal(given, X)
    given[:] = 0
    fits.best.means[:] = 0
    bc.average(fits)["observed_data"]["X"].values[:] = 0
    np.testing.assert_array_equal(memberships_of(bc.average(fits)), before)


def test_working_scale_uses_n_minus_one():
    np.testing.assert_allclose(prepare(X).working, (X - X.mean(0)) / X.std(0, ddof=1), atol=1e-12)
