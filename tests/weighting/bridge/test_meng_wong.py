import numpy as np
import pytest

from bmaclust.weighting.bridge.meng_wong import add_cells, bridge_cell


def normal_bridge(rng, shift, mass=1.0, correlation=0.0):
    """A standard normal of this mass, from 4 chains of 500, with a proposal moved by `shift`."""
    noise = rng.normal(size=(500, 4))
    for t in range(1, 500):
        noise[t] = correlation * noise[t - 1] + np.sqrt(1 - correlation**2) * noise[t]
    ratios = [
        np.log(mass) + shift**2 / 2 - shift * x
        for x in (noise.T.ravel(), rng.normal(shift, 1, 2000))
    ]
    return bridge_cell(*ratios)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_bridges_error_allows_for_autocorrelation(correlation):
    rng, cells = np.random.default_rng(0), np.zeros((4, 500), dtype=int)
    estimates = [add_cells([normal_bridge(rng, 1.5, 1, correlation)], cells)[0] for _ in range(200)]
    scores = np.array([estimate.value / estimate.mcse for estimate in estimates])
    assert 0.75 < scores.std() < 1.15


def test_modes_are_weighed_by_their_own_bridges_and_not_by_their_visits():
    rng = np.random.default_rng(0)
    cells = np.repeat([0, 1], 2000).reshape(8, 500)
    estimate, shares = add_cells([normal_bridge(rng, 0.5, 99), normal_bridge(rng, 0.5, 1)], cells)
    assert estimate.value == pytest.approx(np.log(100), abs=0.05)
    assert shares[1] == pytest.approx(0.01, abs=0.002)


def test_a_bridge_without_overlap_is_doubted():
    bridge = normal_bridge(np.random.default_rng(0), 9.0)
    assert "overlap" in add_cells([bridge], np.zeros((4, 500), dtype=int))[0].doubt
