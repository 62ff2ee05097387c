import re

import numpy as np
import pytest
from scipy import stats

import bmaclust as bc
from bmaclust.data.dataset import prepare
from bmaclust.families.gaussian.coordinates import (
    cayley,
    log_haar_constant,
    pack_skew,
    random_rotations,
)
from bmaclust.model.prior import resolve_prior


@pytest.mark.parametrize(
    "options",
    [
        {"concentration": 0},
        {"mean_sd": [1, -1]},
        {"mean": np.nan},
        {"volume_scale": "1"},
        {"shape_sd": np.inf},
        {"units": "metres"},
    ],
)
def test_a_bad_prior_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bc.Prior(**options)


def test_a_prior_that_does_not_suit_the_data(iris):
    with pytest.raises(ValueError, match="2 values, but the data has 4"):
        bc.build_model(iris, "EII", 2, prior=bc.Prior(mean=[0, 0]))
    with pytest.warns(bc.BMAWarning, match="very different scales"):
        bc.build_model(iris * [1, 1, 1, 1000], "EII", 2, standardize=False)


@pytest.mark.parametrize("p", [2, 3, 4])
def test_the_density_of_rotations_is_normalised(p):
    rotations = random_rotations(np.random.default_rng(0), (100_000,), p)
    skew = cayley(rotations)
    log_haar = np.log(2) + log_haar_constant(p) - (p - 1) * np.linalg.slogdet(np.eye(p) + skew)[1]
    ratios = np.exp(stats.norm(0, 0.6).logpdf(pack_skew(skew)).sum(axis=1) - log_haar)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_a_prior_in_the_datas_units_is_the_same_law(iris):
    """Where the columns have one spread, standardising only adds its Jacobian."""
    X = iris.to_numpy()[::3, :2]
    X = 7 * X / X.std(axis=0, ddof=1)
    prior = bc.Prior(mean=[45, 55], mean_sd=[9, 20], volume_shape=2, volume_scale=30, units="data")
    scaled, raw = (
        bc.evidence(bc.fit(X, 2, "VVV", standardize=each), prior=prior).table.iloc[0]
        for each in (True, False)
    )
    difference = scaled["log_evidence"] - X.size * np.log(7) - raw["log_evidence"]
    assert abs(difference) < 4 * np.hypot(scaled["mcse"], raw["mcse"]) < 0.4


def test_a_prior_far_from_the_data_is_warned_of(iris):
    X, wide = iris.to_numpy(), 400 * (iris / iris.std() - (iris / iris.std()).mean() + 1.2)
    for table, options in [
        (X, {"mean": X.mean(axis=0), "mean_sd": X.std(axis=0)}),
        (X, {"volume_scale": 50}),
        (wide, {"mean": wide.mean(), "mean_sd": wide.std()}),
        (wide, {"mean_sd": wide.std()}),
    ]:
        with pytest.warns(bc.BMAWarning, match=f"prior's {next(iter(options))} .*units=.data"):
            resolve_prior(bc.Prior(**options), prepare(table))
    own = resolve_prior(bc.Prior(mean=iris.mean(), mean_sd=iris.std(), units="data"), prepare(iris))
    np.testing.assert_allclose([own.mean, own.mean_sd], [[0] * 4, [1] * 4], atol=1e-12)
    with pytest.warns(bc.BMAWarning, match="sepal length.*Check its units"):
        resolve_prior(bc.Prior(mean=0, units="data"), prepare(iris[iris.columns[[0, 2]]]))


def test_a_conflict_with_the_data_is_shown_though_no_weight_moves():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 1)) + [1e-3, 1e-3, 1] * rng.normal(size=(100, 3))
    priors = {
        "narrow": bc.Prior(shape_sd=1),
        "wide": bc.Prior(shape_sd=5),
        "wider": bc.Prior(shape_sd=6),
    }
    fits = bc.fit(X, 1, ["EEI", "EEE"], min_variance=1e-12)
    comparison = bc.compare_priors(fits, priors)
    text = " ".join(repr(comparison).split())
    own = bc.evidence(fits, prior=priors["wide"]).table["log_evidence"].max()
    assert comparison.log_evidence["wide"] == pytest.approx(own - np.log(2))
    assert f"{own - np.log(2):.1f}" in text
    assert re.findall(r"conflict with the prior '(\w+)'", text) == ["narrow"]
    assert "hardly matters" not in text
