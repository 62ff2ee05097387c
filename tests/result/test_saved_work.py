"""Fits, evidence and comparisons go on from a file where they were."""

import json
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import bmaclust as bc
from bmaclust.result.evidence import grid_evidence
from bmaclust.result.fits import fitted_grid
from bmaclust.result.inference_data import unwrap
from bmaclust.result.saved.netcdf import pack_rows, unpack_rows
from bmaclust.weighting.runner import REMEMBERED
from tests.helpers import NOT_SETTLED, ONE_POPULATION, TOP_OF_RANGE, allow, blobs

pytestmark = allow(TOP_OF_RANGE, NOT_SETTLED)

ROOT = Path(__file__).parents[2]


def assert_identical(left, right):
    """Field by field, so that a field which the schema lacks is noticed."""
    if isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, strict=True)
        assert np.isfortran(left) == np.isfortran(right)
    elif isinstance(left, pd.Index):
        pd.testing.assert_index_equal(left, right, exact=True)
    elif isinstance(left, Mapping):
        assert left.keys() == right.keys()
        assert_identical(list(left.values()), [right[key] for key in left])
    elif is_dataclass(left):
        assert_identical(*([getattr(each, f.name) for f in fields(left)] for each in (left, right)))
    elif isinstance(left, tuple | list):
        assert type(left) is type(right)
        for pair in zip(left, right, strict=True):
            assert_identical(*pair)
    else:
        np.testing.assert_equal(left, right)


def records_of(work):
    if isinstance(work, bc.Fits):
        return fitted_grid(work), REMEMBERED.get(fitted_grid(work))
    return grid_evidence(work) if isinstance(work, bc.Evidence) else None


def reloaded(work, folder):
    bc.save(work, folder / "work.nc")
    loaded = bc.load(folder / "work.nc")
    assert type(loaded) is type(work)
    assert repr(loaded) == repr(work)
    pd.testing.assert_frame_equal(loaded.table, work.table, check_exact=True)
    assert_identical(records_of(loaded), records_of(work))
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


@allow(ONE_POPULATION)
def test_wide_fits_stay_compact(tmp_path):
    fits = bc.fit(blobs(30, 300)[0], 2, "VVI")
    np.testing.assert_array_equal(reloaded(fits, tmp_path).best.covariances, fits.best.covariances)
    assert (tmp_path / "work.nc").stat().st_size < 8 * 300**2


def test_nothing_is_sampled_again(fits, tmp_path, monkeypatch):
    evidence = bc.evidence(fits)
    expected = bc.average(fits, evidence, draws=20)
    loaded, loaded_evidence = reloaded(fits, tmp_path), reloaded(evidence, tmp_path)
    monkeypatch.setattr("bmaclust.weighting.runner._run_job", lambda *_: 1 / 0)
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
            groups = [unwrap(r).groups["models"] for r in (loaded.results[name], result)]
            # An older xarray finds equal levels unequal, if one was copied out of its index.
            pd.testing.assert_index_equal(*(group.indexes["obs"] for group in groups), exact=True)
            xr.testing.assert_equal(*(g.drop_vars(["obs", "obs_0", "obs_1"]) for g in groups))
            assert repr(bc.summary(loaded.results[name])) == repr(bc.summary(result))


@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
def test_every_option_at_once_with_only_documented_names(frame, tmp_path):
    fits = bc.fit(
        frame,
        2,
        ["EII", "EEE"],
        transforms=("none", "power"),
        noise=(False, True),
        missing="model",
        sample_weight=np.arange(60) % 3,
        known_labels=[None, "ant", "bee"] + [None] * 57,
        prior=bc.Prior(separation=1),
        random_seed=2**70,
    )
    outside_the_grid = ("VII", 2, "power", "noise")
    bc.average(fits, {("EII", 2): 1}, draws=8, random_seed=2**70)
    evidence = bc.evidence(
        fits, "laplace", models=[outside_the_grid], prior=bc.Prior(), random_seed=2**70
    )
    page = (ROOT / "docs" / "result.md").read_text(encoding="utf-8")
    for work in (fits, evidence):
        reloaded(work, tmp_path)
        with xr.open_datatree(tmp_path / "work.nc", engine="h5netcdf") as tree:
            names = {name for group in tree.children.values() for name in group.variables}
            names |= {*tree.children, *json.loads(tree.attrs["about"])}
        parts = r"^(power|resume|draws|sample(?!_weight)|separation)_|_(shape|fortran|numbers)$"
        assert {"X", "mcse", "power_low"} <= names
        assert ("separation_prior" in names) == (work is fits)
        assert [name for name in names if f"`{re.sub(parts, '', name)}" not in page] == []


def test_supplied_parameters_and_bic_as_evidence(tmp_path):
    model = {"structure": "VVV", "weights": [1], "means": [[0, 0]], "covariances": [np.eye(2)]}
    fits = bc.from_parameters(blobs(20, 2)[0], [model], standardize=False)
    assert_same(bc.average(reloaded(fits, tmp_path)), bc.average(fits))
    reloaded(bc.evidence(fits, "bic"), tmp_path)


MATRICES = arrays.arrays(float, arrays.array_shapes(min_dims=2, max_dims=2, min_side=0))
ROWS = st.fixed_dictionaries(
    {"matrix": st.none() | MATRICES | MATRICES.map(np.transpose), "flag": st.booleans()}
)


@settings(max_examples=30)
@given(st.lists(ROWS, max_size=4))
def test_any_table_of_arrays_is_unpacked_as_it_was(rows):
    assert_identical(unpack_rows(pack_rows(rows)), rows)


@pytest.mark.parametrize("lost", ["models/status", "parameters/means_shape", "views/spread"])
def test_a_file_that_lacks_a_variable_is_refused(fits, tmp_path, lost):
    bc.save(fits, tmp_path / "work.nc")
    with xr.open_datatree(tmp_path / "work.nc", engine="h5netcdf") as tree:
        group, name = lost.split("/")
        del tree[group][name]
        tree.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="cannot be rebuilt"):
        bc.load(tmp_path / "other.nc")


def test_a_graph_of_other_records_is_refused(tmp_path):
    with xr.open_datatree(ROOT / "tests/fixtures/format-2-fits.nc", engine="h5netcdf") as tree:
        graph = np.frombuffer(json.dumps([["Unknown", {"size": 1}]]).encode(), np.uint8)
        tree["record"] = xr.Dataset({"graph": ("entry", graph)})
        tree.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="cannot be rebuilt"):
        bc.load(tmp_path / "other.nc")


def test_what_cannot_be_stored_is_refused(fits, tmp_path):
    odd = bc.Fits(replace(fitted_grid(fits), settings={"build": len}))
    with pytest.raises(TypeError, match="builtin_function"):
        bc.save(odd, tmp_path / "work.nc")
    assert not list(tmp_path.iterdir())
