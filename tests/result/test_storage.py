from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from matplotlib import pyplot

import bmaclust as bc
from bmaclust.result.inference_data import FORMAT_VERSION, unwrap
from tests.helpers import SHORT_CHAINS, allow, blobs, memberships_of

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
        (iris * np.inf, "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            bc.predict(iris_result, given)


class Stream:
    """A table known only by Arrow's stream protocol."""

    def __init__(self, frame):
        self.__arrow_c_stream__ = pa.table(frame).__arrow_c_stream__


CONTAINERS = {
    "Arrow table": pa.table,
    "Arrow batch": pa.record_batch,
    "Arrow stream": Stream,
    "xarray array": xr.DataArray,
    "xarray dataset": xr.Dataset,
    "records": lambda frame: frame.to_dict("records"),
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
    "series": lambda frame: [row for _, row in frame.iterrows()],
    "structured": lambda frame: frame.to_records(index=False),
    "Dask": lambda frame: pytest.importorskip("dask.dataframe").from_pandas(frame, 2),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_named_container_is_matched_by_name(iris, kind):
    frame, hold = iris.set_axis(list("abcd"), axis=1), CONTAINERS[kind]
    estimator = bc.BMAClustering(2, "EEE").fit(hold(frame))
    for result in (bc.cluster(hold(frame), n_components=2, structures="EEE"), estimator.idata_):
        predicted = bc.predict(result, hold(frame.iloc[:, ::-1]))
        np.testing.assert_allclose(predicted, memberships_of(result), atol=1e-12)
    with pytest.raises(ValueError, match="same order"):
        estimator.predict(hold(frame.iloc[:, ::-1]))
    for row in (frame.iloc[70, ::-1].to_dict(), frame.iloc[:, ::-1].to_records(index=False)[70]):
        np.testing.assert_allclose(
            bc.predict(result, row), memberships_of(result)[[70]], atol=1e-12
        )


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
        tree.attrs["format_version"] = FORMAT_VERSION + 1
        tree.to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:5000])
    for name, message in [
        ("newer", f"format {FORMAT_VERSION + 1}.*Upgrade"),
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


@pytest.mark.parametrize("reader", [bc.load, az.from_netcdf])
def test_format_two_opens_whole(reader):
    result = reader(str(FIXTURES / "format-2-robust.nc"))
    groups = {"posterior", "clustering", "models", "consensus", "observed_data", "predictor"}
    assert set(unwrap(result).groups) == groups
    observed, summary = result["observed_data"], bc.summary(result)
    X, unknown = observed["X"].values, observed["known_class"].values < 0
    predicted = bc.predict(result, X)
    np.testing.assert_allclose(predicted[unknown], memberships_of(result)[unknown], atol=1e-10)
    assert predicted.columns.tolist() == ["ant", "bee", "new 1", "noise"]
    assert summary.rows["label"]["r0"] == "bee"
    assert summary.clusters["size"].sum() == observed["sample_weight"].sum() == 79
    np.testing.assert_array_equal(bc.impute(result).sd > 0, np.isnan(X))
    for plot in (bc.plot_bic, bc.plot_clusters, bc.plot_memberships, bc.plot_merging):
        assert plot(result).has_data()
    pyplot.close("all")


def test_fits_in_format_two_can_be_sampled():
    fits = bc.load(FIXTURES / "format-2-fits.nc")
    X = blobs(24, 1)[0].round(2)
    np.testing.assert_allclose(fits.table["bic"], bc.fit(X, [1, 2], "EII").table["bic"], atol=1e-4)
    np.testing.assert_allclose(fits.best.predict_proba(X), fits.best.memberships, atol=1e-12)
    found, fresh = (bc.evidence(own).table for own in (fits, bc.fit(X, [1, 2], "EII")))
    np.testing.assert_allclose(found["log_evidence"], fresh["log_evidence"], atol=0.1)


def test_what_is_put_at_the_root_of_a_tree_is_not_lost_in_silence(tmp_path):
    groups, attrs = unwrap(bc.cluster(pd.Series([1.0, 2, 4, 8], list("abcd")), n_components=1))
    root = xr.Dataset({"site": groups["clustering"]["label"]}, attrs=attrs)
    with pytest.warns(bc.BMAWarning, match="'site' is in no group"):
        bc.save(xr.DataTree.from_dict({"/": root, **groups}), tmp_path / "result.nc")
    assert bc.summary(bc.load(tmp_path / "result.nc")).rows.index.tolist() == list("abcd")
