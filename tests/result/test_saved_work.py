"""Fits, evidence and comparisons go on from a file where they were."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bmaclust as bc
from bmaclust.em.results import fitted_grid
from bmaclust.result.inference_data import unwrap
from tests.helpers import NOT_SETTLED, TOP_OF_RANGE, allow, blobs

pytestmark = allow(TOP_OF_RANGE, NOT_SETTLED)


def reloaded(work, folder):
    bc.save(work, folder / "work.nc")
    loaded = bc.load(folder / "work.nc")
    assert type(loaded) is type(work)
    assert repr(loaded) == repr(work)
    pd.testing.assert_frame_equal(loaded.table, work.table, check_exact=True)
    return loaded


def assert_same(left, right):
    for name, group in unwrap(left).groups.items():
        xr.testing.assert_identical(group, unwrap(right).groups[name])


@pytest.fixture(scope="module")
def frame():
    index = pd.MultiIndex.from_product([["x", "y"], pd.date_range("2020", periods=30, tz="UTC")])
    frame = pd.DataFrame(blobs(60, 2)[0], index, ["a", ("b", 1)])
    frame.iloc[3, 0] = np.nan
    return frame


@pytest.fixture(scope="module")
def fits(frame):
    return bc.fit(frame, [1, 2], ["EEE", "VVV"], missing="drop", prior=bc.Prior(mean=[0, 1]))


@pytest.mark.parametrize(
    "options", [{"transforms": ("none", "power")}, {"method": "map", "standardize": False}]
)
def test_fits_give_the_same_average(frame, tmp_path, options):
    fits = bc.fit(frame, [1, 2, 40], missing="drop", **options)
    loaded = reloaded(fits, tmp_path)
    assert loaded.dropped_rows.equals(fits.dropped_rows)
    assert_same(bc.average(loaded), bc.average(fits))


def test_wide_fits_stay_compact(tmp_path):
    fits = bc.fit(blobs(30, 300)[0], 2, "VVI")
    np.testing.assert_array_equal(reloaded(fits, tmp_path).best.covariances, fits.best.covariances)
    assert (tmp_path / "work.nc").stat().st_size < 8 * 300**2


def test_nothing_is_sampled_again(fits, tmp_path, monkeypatch):
    evidence = bc.evidence(fits)
    expected = bc.average(fits, evidence, draws=20)
    loaded, loaded_evidence = reloaded(fits, tmp_path), reloaded(evidence, tmp_path)
    monkeypatch.setattr("bmaclust.weighting.screening._run_job", lambda *_: 1 / 0)
    pd.testing.assert_frame_equal(bc.evidence(loaded).table, evidence.table, check_exact=True)
    assert_same(bc.average(loaded, loaded_evidence, draws=20), expected)
    with pytest.raises(ZeroDivisionError):
        bc.evidence(loaded, random_seed=1)


def test_comparisons(fits, tmp_path):
    priors = {"a/b": bc.Prior(), "wide": bc.Prior(mean_sd=3)}
    for comparison in (
        bc.compare_weights(fits, ["bic", "laplace"]),
        bc.compare_priors(fits, priors, "laplace"),
    ):
        loaded = reloaded(comparison, tmp_path)
        pd.testing.assert_frame_equal(loaded.changed, comparison.changed)
        for name, result in comparison.results.items():
            xr.testing.assert_equal(
                *(unwrap(r).groups["models"] for r in (loaded.results[name], result))
            )
            assert repr(bc.summary(loaded.results[name])) == repr(bc.summary(result))


def test_a_file_can_name_only_our_records(fits, tmp_path):
    bc.save(fits, tmp_path / "work.nc")
    with xr.open_datatree(tmp_path / "work.nc", engine="h5netcdf") as tree:
        graph = np.frombuffer(json.dumps([["Popen", {"args": "true"}]]).encode(), np.uint8)
        tree["record"] = xr.Dataset({"graph": ("entry", graph)})
        tree.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=r"cannot be rebuilt.*Popen"):
        bc.load(tmp_path / "other.nc")


def test_what_cannot_be_stored_is_refused(fits, tmp_path):
    odd = bc.Fits(replace(fitted_grid(fits), settings={"build": len}))
    with pytest.raises(TypeError, match="builtin_function"):
        bc.save(odd, tmp_path / "work.nc")
    assert not list(tmp_path.iterdir())
