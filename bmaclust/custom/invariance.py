"""Test that draws come from a posterior: its Gibbs sampler must leave their law as it is."""

import math

import numpy as np
from scipy.special import stdtrit

from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.model.draws import Draws
from bmaclust.model.points import Points
from bmaclust.model.target import Target
from bmaclust.support.arrays import Floats
from bmaclust.weighting.bridge.meng_wong import BATCHES, sum_variance

MOST_DRAWS, SWEEPS = 4000, 5

# The chance that one feature of sound draws is taken for a fault.
FALSE_ALARM = 1e-6

# A feature that a model fixes changes by less than this.
ROUNDING = 1e-9


def find_drift(target: Target, draws: Draws, rng: np.random.Generator) -> str:
    """What moves when each draw is swept, by more than chance allows; nothing if none does.

    Draws below the floor, which NUTS may make, are left where they are. Those above it have the
    same law under the restricted posterior as under the whole one.
    """
    points, n_chains, _ = draws
    rows = np.arange(points.size).reshape(n_chains, -1)
    before = points.take(rows[:, :: math.ceil(points.size / MOST_DRAWS)].ravel())
    above, after = target.exceeds(before, target.floor), before.take(np.arange(before.size))
    swept = target.gibbs(before.take(above), rng, draws=1, thin=SWEEPS)[0]
    for array, part in zip(after, swept, strict=True):
        array[above] = part
    limit, moved = -stdtrit(BATCHES * n_chains - 1, FALSE_ALARM / 2), _features(target, after)
    for name, features in _features(target, before).items():
        for changes in (moved[name] - features).reshape(before.size, -1).T:
            influence = (changes - changes.mean()).reshape(n_chains, -1) / len(changes)
            if abs(changes.mean()) > limit * np.sqrt(sum_variance(influence)) + ROUNDING:
                return name
    return ""


def _features(target: Target, points: Points) -> dict[str, Floats]:
    """Sums over components, which need no labels."""
    assert isinstance(points, GaussianPoints)  # Other families take no draws.
    log_volumes = np.log(points.volumes)
    return {
        "means": np.concatenate([points.means, points.means**2], axis=2).sum(axis=1),
        "proportions": np.log(points.weights).sum(axis=1),
        "volumes": np.stack([log_volumes, log_volumes**2], axis=2).sum(axis=1),
        "shapes": np.square(points.log_shapes).sum(axis=(1, 2)),
        "log-likelihoods": target.log_likelihood(points),
    }
