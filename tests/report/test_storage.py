import datetime
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import bmaclust as bc
from bmaclust.report.inference_data import unwrap
from tests.helpers import SHORT_CHAINS, allow, blobs, memberships_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
N = 24
FRAME = pd.DataFrame(blobs(N, 2)[0], columns=["a", "b"])

INDEXES = {
    "text": pd.Index([f"ré {k}" for k in range(N)], name="sample"),
    "duplicates": pd.Index(np.arange(N) // 2),
    "levels": pd.MultiIndex.from_product([["x", "y"], range(N // 2)], names=["label", None]),
    "repeated levels": pd.MultiIndex.from_arrays([["x"] * N, np.arange(N) // 2]),
    "times": pd.date_range("2020", periods=N),
    "zoned times": pd.date_range("2020", periods=N, tz="Europe/Paris"),
    "dates": pd.Index([datetime.date(2020, 1, 1 + k) for k in range(N)]),
    "periods": pd.period_range("2020-01", periods=N, freq="M"),
    "intervals": pd.interval_range(0, N),
    "categories": pd.CategoricalIndex(["u", "v"] * (N // 2), ["v", "u", "w"]),
    "mixed": pd.Index([1, "1", 2.5] * (N // 3)),
    "text with a hole": pd.Index(["a", None] * (N // 2)),
    "nullable": pd.Index(range(N), dtype="Int64"),
}


def assert_same(left, right):
    left, right = unwrap(left), unwrap(right)
    assert left.attrs == right.attrs
    assert left.groups.keys() == right.groups.keys()
    for name, group in left.groups.items():
        xr.testing.assert_equal(group, right.groups[name])


def test_the_result_is_the_container_of_this_arviz(iris_result):
    assert isinstance(iris_result, az.InferenceData if az.__version__ < "1" else xr.DataTree)


def test_save_load_and_save_again_to_one_path(tmp_path, iris, iris_result):
    bc.save(iris_result, path := tmp_path / "result.nc")
    bc.save(bc.load(path), path)
    assert_same(bc.load(path), iris_result)
    assert [file.name for file in tmp_path.iterdir()] == ["result.nc"]
    theirs = az.from_netcdf(str(path))
    pd.testing.assert_frame_equal(bc.predict(theirs, iris), bc.predict(iris_result, iris))
    assert repr(bc.summary(theirs)) == repr(bc.summary(iris_result))


@allow(SHORT_CHAINS)
def test_every_kind_of_result_round_trips(tmp_path, iris_fits):
    for result in (
        bc.average(iris_fits, draws=20, occam=None),
        bc.merge_components(iris_fits["VVV", 4], 2),
        bc.average_memberships([np.eye(3), np.eye(3)[::-1]]),
        bc.sample(iris_fits.best, "gibbs", draws=20),
    ):
        bc.save(result, tmp_path / "result.nc")
        assert_same(bc.load(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("kind", INDEXES)
def test_the_index_survives(tmp_path, kind):
    frame = FRAME.set_axis(INDEXES[kind])
    result = bc.cluster(frame, n_components=2, structures="EEE")
    bc.save(result, tmp_path / "result.nc")
    for each in (result, bc.load(tmp_path / "result.nc")):
        pd.testing.assert_index_equal(bc.summary(each).rows.index, frame.index, exact=False)
        pd.testing.assert_index_equal(bc.predict(each, frame).index, frame.index)


@pytest.mark.parametrize("columns", [[("x", 1), ("x", 2)], [7, "a/b"], [5, 3]])
def test_unusual_column_names_still_match(tmp_path, columns):
    frame = FRAME.set_axis(pd.Index(columns), axis=1)
    bc.save(result := bc.cluster(frame, n_components=2), tmp_path / "result.nc")
    predicted = bc.predict(bc.load(tmp_path / "result.nc"), frame.iloc[:, ::-1])
    np.testing.assert_allclose(predicted, memberships_of(result), atol=1e-12)


def test_prediction_matches_columns_by_name(iris, iris_result):
    expected = memberships_of(iris_result)
    for given in (iris.iloc[:, ::-1].assign(note="x"), iris.to_numpy()):
        np.testing.assert_allclose(bc.predict(iris_result, given), expected, atol=1e-12)
    for row in (iris.iloc[70][::-1], iris.iloc[70].tolist()):
        np.testing.assert_allclose(bc.predict(iris_result, row), expected[[70]], atol=1e-12)
    assert bc.predict(iris_result, iris * 1e6).sum(axis=1).round(12).eq(1).all()
    for given, message in [
        (iris.iloc[:, 1:], "lacks.*sepal length"),
        (np.ones((2, 3)), "3 columns"),
        (iris * np.nan, "missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.predict(iris_result, given)


def test_a_failed_save_leaves_the_old_file(tmp_path, iris_fits):
    bc.save(result := bc.average(iris_fits), path := tmp_path / "result.nc")
    before = path.read_bytes()
    result["models"]["unwritable"] = ("cluster", np.array([{}, {}, {}]))
    with pytest.raises((ValueError, TypeError)):
        bc.save(result, path)
    assert path.read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 1


def test_other_files_are_refused(tmp_path, iris_result):
    bc.save(iris_result, path := tmp_path / "result.nc")
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        tree.attrs["format_version"] = 2
        tree.to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:5000])
    for name, message in [
        ("newer", "format 2.*Upgrade"),
        ("foreign", "not a bmaclust"),
        ("cut", "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.load(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("reader", [bc.load, az.from_netcdf])
@pytest.mark.parametrize("name", ["format-1-arviz-0.nc", "format-1-arviz-1.nc"])
def test_format_one_from_either_stack_opens_whole(name, reader):
    result = reader(str(FIXTURES / name))
    assert set(unwrap(result).groups) == {
        "posterior",
        "clustering",
        "models",
        "observed_data",
        "predictor",
    }
    X = result["observed_data"]["X"].values
    np.testing.assert_allclose(bc.predict(result, X), memberships_of(result), atol=1e-12)
    summary = bc.summary(result)
    assert summary.rows.index[0] == ("x", 0)
    assert summary.clusters["size"].tolist() == [12, 12]
    for plot in (bc.plot_bic, bc.plot_clusters, bc.plot_memberships, bc.plot_merging):
        assert plot(result).has_data()
    pyplot.close("all")


def test_what_is_put_at_the_root_of_a_tree_is_not_lost_in_silence(tmp_path):
    groups, attrs = unwrap(bc.cluster(pd.Series([1.0, 2, 4, 8], list("abcd")), n_components=1))
    root = xr.Dataset({"site": groups["clustering"]["label"]}, attrs=attrs)
    with pytest.warns(bc.BMAWarning, match="'site' is in no group"):
        bc.save(xr.DataTree.from_dict({"/": root, **groups}), tmp_path / "result.nc")
    assert bc.summary(bc.load(tmp_path / "result.nc")).rows.index.tolist() == list("abcd")
