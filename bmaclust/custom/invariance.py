"""Test that draws come from a posterior: moves that keep that posterior must not move them."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.special import stdtrit

from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.model.definition import Values
from bmaclust.model.draws import Draws
from bmaclust.model.points import Points
from bmaclust.model.target import Target
from bmaclust.support.arrays import Floats, Integers
from bmaclust.weighting.bridge.meng_wong import BATCHES, sum_variance

MOST_DRAWS, SWEEPS = 4000, 5

# Without a Gibbs sampler, so many draws are moved. Proportions and rotations are left as they are.
MOST_MOVED, PILOT_STEP = 1000, 1e-3
NOT_MOVED = ("weights", "proportions", "rotation")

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
    before = points.take(_spaced_rows(points.size, n_chains, MOST_DRAWS))
    above, after = target.exceeds(before, target.floor), before.take(np.arange(before.size))
    swept = target.gibbs(before.take(above), rng, draws=1, thin=SWEEPS)[0]
    for array, part in zip(after, swept, strict=True):
        array[above] = part
    old, new = _features(target, before), _features(target, after)
    return next((name for name in old if _drifts(new[name] - old[name], n_chains)), "")


def find_imbalance(
    log_density: Callable[[Values], Floats], values: Values, n_chains: int
) -> list[str]:
    """The variables whose draws do not follow a density, for which there is no Gibbs sampler.

    For a map T with Jacobian J, Metropolis' chance of accepting it, min(1, J p(Tx) / p(x)), has
    the same mean under p as that of accepting its inverse. Each variable is shifted, and scaled.
    """
    rows = _spaced_rows(len(values["volumes"]), n_chains, MOST_MOVED)
    values = {name: array[rows] for name, array in values.items()}
    centre, faults = log_density(values), []

    def log_ratios(name: str, scaled: bool, step: float, which: slice) -> list[Floats]:
        some, ratios = {key: array[which] for key, array in values.items()}, []
        for move in (step, -step):
            moved = some[name] * np.exp(move) if scaled else some[name] + move
            log_jacobian = scaled * move * moved[0].size
            ratios.append(log_density(some | {name: moved}) + log_jacobian - centre[which])
        return ratios

    for name, scaled in product(sorted(set(values) - set(NOT_MOVED)), (True, False)):
        if scaled or name != "volumes":
            # A step of about one standard deviation, found from the curvature along the move.
            bend = -np.median(sum(log_ratios(name, scaled, PILOT_STEP, slice(None, None, 20))))
            step = PILOT_STEP / np.sqrt(np.clip(np.nan_to_num(bend), PILOT_STEP**2, 1e6))
            forth, back = np.exp(np.minimum(log_ratios(name, scaled, step, slice(None)), 0))
            faults += [name] * _drifts(forth - back, n_chains)
    return list(dict.fromkeys(faults))


def _spaced_rows(size: int, n_chains: int, most: int) -> Integers:
    return np.arange(size).reshape(n_chains, -1)[:, :: math.ceil(size / most)].ravel()


def _drifts(changes: Floats, n_chains: int) -> bool:
    """Whether the mean of any column of `changes` (N, ...) is further from 0 than chance allows."""
    limit = -stdtrit(BATCHES * n_chains - 1, FALSE_ALARM / 2)
    for column in changes.reshape(len(changes), -1).T:
        influence = (column - column.mean()).reshape(n_chains, -1) / len(column)
        if abs(column.mean()) > limit * np.sqrt(sum_variance(influence)) + ROUNDING:
            return True
    return False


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
