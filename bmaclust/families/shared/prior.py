"""The prior of proportions, means, volumes and diagonal shapes.

A Gaussian structure adds its orientations to these, and a factor structure its loadings. Where the
components share a volume or a shape there is one copy of it, and otherwise there are G.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.special import gammainc, gammaincinv

from bmaclust.families.shared.parameters import NormalPoints
from bmaclust.model.definition import FreeVariable
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.variables import PROPORTION_VARIABLES
from bmaclust.support.arrays import LOG_TWO_PI, TINY, Floats

# A start that lies below the floor is lifted to this multiple of it.
HEADROOM = 1.05


def draw_diagonal(
    model: ModelSpec, prior: Hyperparameters, copies: Sequence[int], count: int, rng: Generator
) -> NormalPoints:
    """`count` independent points, with these `copies` of the volume and of the diagonal shape."""
    G, p, (n_volumes, n_shapes) = model.n_components, len(prior.mean), copies
    concentrations = [prior.concentration] * G + [1.0] * model.noise
    weights = np.maximum(rng.dirichlet(concentrations, count)[:, :G], TINY)
    means = prior.mean + prior.mean_sd * rng.standard_normal((count, G, p))
    gammas = np.maximum(rng.gamma(prior.volume_shape, size=(count, n_volumes)), TINY)
    logs = rng.standard_normal((count, n_shapes, p)) if n_shapes else np.zeros((count, 1, p))
    logs = prior.shape_sd * (logs - logs.mean(axis=2, keepdims=True))
    volumes = np.broadcast_to(prior.volume_scale / gammas, (count, G)).copy()
    return NormalPoints(weights, means, volumes, np.broadcast_to(logs, (count, G, p)).copy())


def redraw_volumes(
    points: NormalPoints, prior: Hyperparameters, least: Floats, rng: Generator
) -> Floats:
    """Redraw the volumes in place, from their law cut off below at `least` (N, copies).

    Returns each point's log weight, which is the log of the mass that the cuts leave. So the mean
    weight estimates the prior's mass above the floor, without bias.
    """
    least = np.maximum(least, TINY)
    masses = np.maximum(gammainc(prior.volume_shape, prior.volume_scale / least), TINY)
    gammas = gammaincinv(prior.volume_shape, masses * rng.random(masses.shape))
    points.volumes[:] = np.maximum(prior.volume_scale / np.maximum(gammas, TINY), least)
    return np.asarray(np.log(masses).sum(axis=1))


def log_constant(
    model: ModelSpec, prior: Hyperparameters, n_volumes: int, shape_size: int, shape_sd: float
) -> float:
    """The log normalising constant of the prior, in orthonormal coordinates of log π and shapes.

    The shapes have `shape_size` coordinates in all, each with the standard deviation `shape_sd`.
    """
    G, p, alpha, a = model.n_components, model.n_columns, prior.concentration, prior.volume_shape
    value = math.lgamma(G * alpha + model.noise) - G * math.lgamma(alpha)
    value += 0.5 * math.log(G + model.noise)
    value -= G * (0.5 * p * LOG_TWO_PI + np.log(prior.mean_sd).sum())
    value += n_volumes * (a * math.log(prior.volume_scale) - math.lgamma(a))
    return float(value - shape_size * (0.5 * LOG_TWO_PI + math.log(shape_sd)))


# The variables of the PyMC model that have this prior.
NORMAL_VARIABLES = PROPORTION_VARIABLES | {
    "working_means": FreeVariable(("component", "feature")),
    "volumes": FreeVariable(("volume",), "log", np.log),
    "log_shape": FreeVariable(("shape", "shape_coordinate")),
}
