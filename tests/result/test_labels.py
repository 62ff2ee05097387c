"""Whatever index and columns `fit` accepts survive saving, and ArviZ can summarise them."""

import datetime
import uuid
import warnings
from decimal import Decimal
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bmaclust as bc
from bmaclust.data.table import comparable
from bmaclust.result.fits import fitted_grid
from bmaclust.result.saved.schema import read_fits, write_fits
from tests.helpers import blobs, memberships_of, slow_except

FIXTURES = Path(__file__).parents[1] / "fixtures"
N = 4
VALUES = blobs(N, N)[0]
SEASONS = pd.date_range("2020", periods=N, freq="100D")
NAMED_OFFSET = datetime.timezone(datetime.timedelta(hours=1), "CET")


def arrow(values, kind=None):
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))


# The first release wrote these, and could not read them.
ONCE_UNREADABLE = {
    "early": pd.Index(np.array(["1500-03-01", "1600", "2000", "2500"], "datetime64[s]")),
    "dateutil": SEASONS.tz_localize("dateutil/Europe/Paris"),
    "offset": SEASONS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3), "ship")),
    "decimals": arrow([Decimal(k) / 4 for k in range(N)], pa.decimal128(5, 2)),
}
INDEXES = ONCE_UNREADABLE | {
    "text": pd.Index([f"ré {k}" for k in range(N)], name="sample"),
    "Arrow text": arrow(list("abcd")),
    "Arrow times": arrow(SEASONS.tz_localize("Asia/Tokyo")),
    "duplicates": pd.Index([0, 0, 1, 1]),
    "levels": pd.MultiIndex.from_product([["x", "y"], [1, 2]], names=["mg/l", None]),
    "three levels": pd.MultiIndex.from_product([["x", "y"], [1, 2], [0.5]]),
    "repeated levels": pd.MultiIndex.from_arrays([["x"] * N, [0, 0, 1, 1]]),
    "typed levels": pd.MultiIndex.from_arrays(
        [pd.Categorical(list("abab")), SEASONS.tz_localize("Europe/Paris")]
    ),
    "levels with holes": pd.MultiIndex([[False, True], [7, 8]], [[-1, 0, 1, 1], [0, -1, 0, 1]]),
    "zoned times with a hole": SEASONS.insert(0, pd.NaT)[:N].tz_localize("Europe/Paris"),
    "times": SEASONS,
    "zoned times": SEASONS.tz_localize("Europe/Paris"),
    "an offset named like a zone": SEASONS.tz_localize(NAMED_OFFSET),
    "far years": pd.Index(np.array(["-500", "1", "12000", "NaT"], "datetime64[s]")),
    "long durations": pd.Index(np.array([-(10**11), -1, 0, 10**11], "timedelta64[s]")),
    "dates": pd.Index(SEASONS.date),
    "periods": pd.period_range("2020-01", periods=N, freq="M"),
    "intervals": pd.interval_range(0, N),
    "zoned intervals": pd.IntervalIndex.from_arrays(
        *(days.tz_localize("Europe/Paris") for days in (SEASONS, SEASONS + pd.Timedelta(days=99)))
    ),
    "categories": pd.CategoricalIndex(list("uvwx"), list("xwvuz"), ordered=True),
    "mixed": pd.Index([1, "1", 2.5, uuid.UUID(int=7)]),
    "text with a hole": pd.Index(["a", None, "b", "c"]),
    "nullable": pd.Index([1, 2, None, 4], dtype="Int64"),
    "durations with a hole": pd.Index(np.array([0, "NaT", 2, 10**11], "timedelta64[s]")),
}


def assert_same_labels(found, expected):
    assert list(map(comparable, found)) == list(map(comparable, expected))
    assert found.names == expected.names


def round_trip(frame, folder):
    result = bc.cluster(frame, n_components=1, structures="EII")
    bc.save(result, folder / "result.nc")
    loaded = bc.load(folder / "result.nc")
    for each in (result, loaded):
        assert_same_labels(bc.summary(each).rows.index, frame.index)
        assert_same_labels(bc.summary(each).means.columns, frame.columns)
        np.testing.assert_allclose(bc.predict(each, frame.iloc[:, ::-1]), memberships_of(result))
    return result, loaded


@pytest.mark.parametrize("kind", slow_except([*INDEXES][::5], INDEXES, in_ci=True))
def test_an_index_keeps_its_labels_and_type_and_arviz_summarises_it(tmp_path, kind):
    index = INDEXES[kind]
    frame = pd.DataFrame(VALUES, index, index if index.is_unique else None)
    result, loaded = round_trip(frame, tmp_path)
    found = bc.summary(loaded).rows.index
    if kind != "Arrow text":
        pd.testing.assert_index_equal(found, index)
    assert list(map(str, found)) == list(map(str, index))
    means = az.summary(loaded, ["cluster_mean", "membership"], kind="stats", round_to="none")[
        "mean"
    ]
    np.testing.assert_allclose(means.astype(float), [*VALUES.mean(axis=0), *np.ones(N)])
    assert_same_labels(loaded["posterior"].indexes["obs"], result["posterior"].indexes["obs"])


def work_round_trip(frame, n_dropped):
    """The schema keeps the labels of the rows, the columns, and the rows that were dropped."""
    frame = frame.copy()
    frame.iloc[:n_dropped, 0] = np.nan
    with warnings.catch_warnings(action="ignore", category=bc.BMAWarning):  # Of so few rows.
        fits = bc.fit(frame, 1, "EII", missing="drop")
    table = read_fits(write_fits(fitted_grid(fits))).data.table
    found = table.index, table.dropped_index, table.columns
    expected = frame.index[n_dropped:], frame.index[:n_dropped], frame.columns
    for pair in zip(found, expected, strict=True):
        assert_same_labels(*pair)
    return zip(found, expected, strict=True)


@pytest.mark.parametrize("kind", INDEXES)
def test_fits_keep_an_index(kind):
    index = INDEXES[kind]
    frame = pd.DataFrame(VALUES, index, index if index.is_unique else None)
    for pair in work_round_trip(frame, n_dropped=0):
        if kind != "Arrow text":
            pd.testing.assert_index_equal(*pair)


@pytest.mark.parametrize("kind", ["levels", "levels with holes", "zoned times with a hole"])
def test_dropped_rows_keep_their_labels(kind):
    for pair in work_round_trip(pd.DataFrame(VALUES, INDEXES[kind]), n_dropped=1):
        pd.testing.assert_index_equal(*pair)


@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
@pytest.mark.parametrize("names", [["a\0", "é"], [("x", 1), ("x", 2)], [True, False], SEASONS[:2]])
def test_fits_and_evidence_keep_the_names_of_classes(tmp_path, names):
    rows = pd.MultiIndex.from_product([["x", "y"], range(6)])
    known = pd.Series([*names, *[None] * 10], rows, dtype=object)
    fits = bc.fit(pd.DataFrame(blobs(12, 2)[0], rows), [2, 12], "EII", known_labels=known)
    bc.save(fits, tmp_path / "fits.nc")
    bc.save(bc.evidence(fits, "bic"), tmp_path / "evidence.nc")
    loaded, evidence = bc.load(tmp_path / "fits.nc"), bc.load(tmp_path / "evidence.nc")
    pd.testing.assert_index_equal(loaded.best.classes, fits.best.classes)
    found, expected = (bc.summary(bc.average(each, evidence)).rows for each in (loaded, fits))
    pd.testing.assert_frame_equal(found, expected)
    assert found["label"].tolist()[:2] == list(names)


@pytest.mark.parametrize("kind", ONCE_UNREADABLE)
def test_what_the_first_release_wrote_and_could_not_read(kind):
    rows = bc.summary(bc.load(FIXTURES / f"format-1-labels-{kind}.nc")).rows
    expected = INDEXES[kind]
    if isinstance(expected, pd.DatetimeIndex):  # The files have this unit, whatever pandas prefers.
        expected = expected.as_unit("us")
    pd.testing.assert_index_equal(rows.index, expected, exact=True)
    assert list(map(str, rows.index)) == list(map(str, INDEXES[kind]))


def test_columns_named_true_and_false_are_not_a_mask(tmp_path):
    round_trip(pd.DataFrame(VALUES[:, :2], columns=[True, False]), tmp_path)


ZONES = st.sampled_from([None, "UTC", "America/Lima", "dateutil/Asia/Tehran", NAMED_OFFSET])
SCALARS = [
    st.text(st.characters(), max_size=4),
    st.integers(-(2**70), 2**70),
    st.floats(),
    st.booleans(),
    st.binary(max_size=3),
    st.decimals(-99, 99, places=2),
    st.dates(),
    st.times(),
    st.datetimes(),
    st.timedeltas(datetime.timedelta(-(10**6)), datetime.timedelta(10**6)),
]


@st.composite
def levels(draw):
    kind = draw(st.sampled_from([*SCALARS, st.one_of(SCALARS)]))
    kind = kind | st.none() if draw(st.booleans()) else kind
    index = pd.Index(draw(st.lists(kind, min_size=N, max_size=N)))
    if isinstance(index, pd.DatetimeIndex) and 1900 < index.min().year < index.max().year < 9999:
        index = index.tz_localize("UTC").tz_convert(draw(ZONES))
    return pd.CategoricalIndex(index) if draw(st.integers(0, 3)) == 3 else index


@st.composite
def indexes(draw):
    parts = draw(st.lists(levels(), min_size=1, max_size=3))
    index = parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
    name = st.none() | st.text(max_size=3) | st.integers(5, 9) | st.sampled_from(["a/b", "2"])
    return index.set_names([draw(name) for _ in parts])


def survives(folders, index, columns):
    is_distinct = columns.is_unique and len(set(map(comparable, columns))) == N
    frame = pd.DataFrame(VALUES, index, columns if is_distinct else None)
    round_trip(frame, folders.mktemp("nc"))
    work_round_trip(frame, n_dropped=1)


@settings(max_examples=6)
@given(indexes(), indexes())
def test_any_labels_survive(tmp_path_factory, index, columns):
    survives(tmp_path_factory, index, columns)


@pytest.mark.slow
@settings(max_examples=150)
@given(indexes(), indexes())
def test_many_more_labels_survive(tmp_path_factory, index, columns):
    survives(tmp_path_factory, index, columns)
