"""Files of every family in format 3 open whole, give the values that their writer did, and work."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bmaclust as bc
from tests.helpers import memberships_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
# What the release that wrote the files computed from them. Memberships are of every tenth row.
VALUES = json.loads((FIXTURES / "format-3-values.json").read_text(encoding="utf-8"))
KINDS = ("gaussian", "factor", "classes", "mixed", "mixed-factor", "plain")

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")


def load(name):
    return bc.load(FIXTURES / f"format-3-{name}.nc")


@pytest.fixture(name="load")
def loader():
    return load


@pytest.mark.parametrize("name", [name for name in VALUES if "table" in VALUES[name]])
def test_tables(name, copies):
    expected = pd.DataFrame(VALUES[name]["table"])
    expected = expected.loc[:, ~expected.columns.str.startswith("weight_se")]  # Not saved.
    for work in copies(name):
        pd.testing.assert_frame_equal(work.table[expected.columns], expected, rtol=1e-12)
        assert repr(work)


@pytest.mark.parametrize("kind", KINDS)
def test_fits_average_as_they_did(kind, copies):
    for fits in copies(f"fits-{kind}"):
        found = memberships_of(bc.average(fits))[::10]
        np.testing.assert_allclose(found, VALUES[f"fits-{kind}"]["averaged"], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_an_evidence_weights_its_fits_and_draws_from_them(kind):
    result = bc.average(load(f"fits-{kind}"), load(f"evidence-{kind}"), draws=8)
    used = np.sort(result["models"]["log_evidence"].dropna("model"))
    saved = np.sort(VALUES[f"evidence-{kind}"]["table"]["log_evidence"])
    np.testing.assert_allclose(used, saved, rtol=1e-12)
    assert result["posterior"].sizes["chain"] * result["posterior"].sizes["draw"] == 8


@pytest.mark.parametrize("name", [name for name in VALUES if name.startswith("average")])
def test_clusterings(name, copies):
    expected = VALUES[name]
    for result in copies(name):
        predicted = bc.predict(result, pd.DataFrame(expected["rows"]))
        np.testing.assert_allclose(predicted, expected["predicted"], atol=1e-9)
        np.testing.assert_allclose(bc.summary(result).clusters["size"], expected["size"])
        assert repr(bc.summary(result))


def test_a_posterior(copies):
    for posterior in copies("posterior"):
        assert posterior["posterior"]["means"].shape == (2, 10, 2, 2)


def test_the_draws_of_a_built_model_are_kept(copies):
    for evidence in copies("evidence-built"):
        drawn = bc.average(load("fits-plain"), evidence, draws=40)["posterior"]
        assert drawn.sizes["chain"] * drawn.sizes["draw"] == 40
