import numpy as np
import pytest
from scipy import stats

import bmaclust as bc
from bmaclust.model.coordinates import cayley, log_haar_constant, pack_skew, random_rotations


@pytest.mark.parametrize(
    "options",
    [
        {"concentration": 0},
        {"mean_sd": [1, -1]},
        {"mean": np.nan},
        {"volume_scale": "1"},
        {"shape_sd": np.inf},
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
