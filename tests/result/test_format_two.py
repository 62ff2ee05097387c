"""Files of every kind in format 2 open whole, give the values that their writer did, and work."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bmaclust as bc
from bmaclust.result.evidence import grid_evidence
from bmaclust.result.fits import fitted_grid
from bmaclust.result.inference_data import unwrap
from bmaclust.weighting.runner import REMEMBERED
from tests.helpers import memberships_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
# What the release that wrote the files computed from them. Memberships are of every tenth row.
VALUES = json.loads((FIXTURES / "format-2-values.json").read_text(encoding="utf-8"))
NEW_ROWS = np.array([[6, 6], [9, 6.5], [12.5, 7]])
LEVELS = pd.MultiIndex.from_product([["x", "y"], range(14)], names=["site", None])

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")


def load(name):
    return bc.load(FIXTURES / f"format-2-{name}.nc")


@pytest.fixture(name="load")
def loader():
    return load


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def assert_table(work, name):
    expected = pd.DataFrame(VALUES[name]["table"])
    pd.testing.assert_frame_equal(work.table[expected.columns], expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in VALUES if "size" in VALUES[name]])
def test_clusterings(name, copies):
    expected = VALUES[name]
    for result in copies(name):
        assert sorted(unwrap(result).groups) == expected["groups"]
        assert_close(memberships_of(result)[::10], expected["memberships"])
        assert_close(bc.summary(result).clusters["size"], expected["size"])
        assert repr(bc.summary(result))
        if name != "memberships":  # That one has no models to predict with.
            assert_close(bc.predict(result, NEW_ROWS), expected["predicted"])


def test_a_posterior(copies):
    opened, again = (unwrap(each).groups for each in copies("posterior"))
    assert sorted(opened) == sorted(again) == VALUES["posterior"]["groups"]
    for name, group in opened.items():
        xr.testing.assert_equal(group, again[name])
    for name, mean in VALUES["posterior"]["means"].items():
        assert_close(opened["posterior"][name].mean(("chain", "draw")), mean)


@pytest.mark.parametrize("name", [name for name in VALUES if name.startswith("fits")])
def test_fits(name, copies):
    expected = VALUES[name]
    for fits in copies(name):
        assert_table(fits, name)
        assert_close(fits.best.memberships[::10], expected["memberships"])
        result = bc.average(fits)
        assert_close(memberships_of(result)[::10], expected["averaged"])
        assert repr(fits) and repr(bc.summary(result))
        own_rows = result["observed_data"]["X"].values[:3]
        rows = own_rows if name == "fits-wide" else NEW_ROWS[:, : own_rows.shape[1]]
        assert_close(fits.best.predict_proba(rows), expected["predicted"])


@pytest.mark.parametrize(
    ("name", "of"),
    [("evidence", "options"), ("evidence-levels", "levels"), ("evidence-built", "plain")],
)
def test_evidence_weights_the_fits_that_it_came_from(name, of, copies):
    fits = load(f"fits-{of}")
    for evidence in copies(name):
        assert_table(evidence, name)
        assert (evidence.prior is None) == (name == "evidence-built")
        used = bc.average(fits, evidence)["models"]["log_evidence"].dropna("model")
        assert_close(np.sort(used), np.sort(VALUES[name]["table"]["log_evidence"]))


def test_the_draws_of_a_built_model_are_kept(copies, monkeypatch):
    monkeypatch.setattr("bmaclust.weighting.runner._run_job", lambda *_: 1 / 0)
    for evidence in copies("evidence-built"):
        (sample,) = grid_evidence(evidence).samples.values()
        assert_close(sample.means.mean(axis=0), VALUES["evidence-built"]["centred_means"])
        drawn = bc.average(load("fits-plain"), evidence, draws=40)["posterior"]
        assert drawn.sizes["chain"] * drawn.sizes["draw"] == 40


def test_the_sampling_in_an_old_file_is_not_taken_for_todays():
    assert fitted_grid(load("fits-separated")) not in REMEMBERED


def test_only_the_power_view_has_another_evidence_where_the_floor_is_far(copies):
    saved = pd.DataFrame(VALUES["evidence"]["table"]).set_index(["transform", "noise"])
    for fits in copies("fits-options"):
        found = bc.evidence(fits, "laplace").table.set_index(["transform", "noise"])
        changes = found["log_evidence"] - saved["log_evidence"]
        np.testing.assert_allclose(changes["none"], 0, atol=0.05)
        np.testing.assert_allclose(
            changes["power"], -np.log(fitted_grid(fits).data.size), atol=0.05
        )


def test_a_comparison(copies):
    for comparison in copies("comparison"):
        assert_table(comparison, "comparison")
        for result in comparison.results.values():
            X = result["observed_data"]["X"].values
            assert_close(bc.predict(result, X), memberships_of(result))
            assert repr(bc.summary(result))


@pytest.mark.parametrize(("name", "dropped"), [("levels", []), ("levels-dropped", [4, 7, 19, 25])])
def test_rows_with_two_levels(name, dropped, copies):
    for fits in copies(f"fits-{name}"):
        pd.testing.assert_index_equal(fits.dropped_rows, LEVELS[dropped])
        pd.testing.assert_index_equal(
            bc.summary(bc.average(fits)).rows.index, LEVELS.delete(dropped)
        )
