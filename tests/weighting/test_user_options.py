"""`build=` and NUTS with missing cells, weights, known classes, noise and rounded data."""

import numpy as np
import pymc as pm
import pytest

import bmaclust as bc
from bmaclust.weighting.jobs import ON_THE_FLOOR
from tests.helpers import COPIES, NOT_SETTLED, allow
from tests.posterior.pymc.test_extras import OPTIONS, table

pytestmark = allow(NOT_SETTLED)
SLOW = pytest.mark.slow


def assert_as_by_gibbs(fits, key, **options):
    gibbs, found = (bc.evidence(fits, models=[key], **own).table.iloc[0] for own in ({}, options))
    gap, error = found["log_evidence"] - gibbs["log_evidence"], np.hypot(gibbs.mcse, found.mcse)
    print(f"{gap:+.3f} ± {error:.3f}")
    assert found["status"] == gibbs["status"] == "ok"
    assert 0 < abs(gap) < 4 * error < 0.3
    return found


@pytest.mark.parametrize("name", [*(pytest.param(k, marks=SLOW) for k in list(OPTIONS)[:4]), "all"])
@allow(COPIES)
def test_build_with_the_default_prior_gives_the_evidence_of_gibbs(name):
    def build(X, structure, G):
        return bc.build_model(X, structure, G, **OPTIONS[name])

    assert_as_by_gibbs(bc.fit(table(name), 2, "VVI", **OPTIONS[name]), ("VVI", 2), build=build)


@SLOW
def test_nuts_with_every_option_gives_the_evidence_and_the_draws_of_gibbs():
    fits = bc.fit(table("all"), 2, "VVV", **OPTIONS["all"])
    assert_as_by_gibbs(fits, ("VVV", 2), sampler="nuts")
    nuts, gibbs = (bc.sample(fits.best, sampler)["posterior"] for sampler in ("nuts", "gibbs"))
    for name in ("weights", "means"):
        gaps = (nuts[name].mean(("chain", "draw")) - gibbs[name].mean(("chain", "draw"))).values
        assert np.abs(gaps / gibbs[name].std(("chain", "draw")).values).max() < 0.15


@SLOW
def test_gaussian_components_of_ones_own_take_weights_known_classes_and_noise():
    options = {key: value for key, value in OPTIONS["all"].items() if key != "missing"}

    def build(X, structure, G):
        return bc.build_model(X, structure, G, component=pm_normal, **options)

    assert_as_by_gibbs(bc.fit(table("noise"), 2, "VVV", **options), ("VVV", 2), build=build)


def pm_normal(mean, covariance):
    return pm.MvNormal.dist(mean, covariance)


def rounded_groups(off_centre):
    """The first group has this many of its 40 rows one step away on each side."""
    narrow = np.repeat([-1.0, 0.0, 1.0], [off_centre, 40 - 2 * off_centre, off_centre])
    return np.append(narrow, np.random.default_rng(0).normal(8, 2, 40).round())


@allow("few distinct values or a spike")
def test_build_keeps_to_the_floor_of_rounded_data():
    """One group has a standard deviation below half a step, so the floor cuts its posterior."""
    fits = bc.fit(rounded_groups(3), 2, "VII")
    assert ON_THE_FLOOR in assert_as_by_gibbs(fits, ("VII", 2), build=bc.build_model)["reason"]


@SLOW
@allow("few distinct values or a spike")
def test_nuts_keeps_to_the_floor_unless_too_few_of_its_draws_are_above_it(monkeypatch):
    monkeypatch.setattr("bmaclust.custom.user_prior.LEAST_EFFECTIVE_SHARE", 2)
    fits = bc.fit(rounded_groups(5), 2, "VII")
    assert ON_THE_FLOOR in assert_as_by_gibbs(fits, ("VII", 2), build=bc.build_model)["reason"]
    with pytest.warns(bc.BMAWarning, match="too few are left above it"):
        bc.evidence(bc.fit(rounded_groups(3), 2, "VII"), models=["VII 2"], build=bc.build_model)


@pytest.mark.parametrize("name", ["weights", "known", "noise"])
@allow(COPIES)
def test_a_build_that_lacks_an_option_of_the_fits_is_refused(name):
    fits = bc.fit(table(name), 2, "EII", **OPTIONS[name])
    with pytest.raises(ValueError, match=r"the same .*noise as bc.fit"):
        bc.evidence(fits, models=[("EII", 2)], build=bc.build_model)
