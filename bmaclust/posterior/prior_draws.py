"""Draws from the prior."""

import numpy as np

from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model, count_copies
from bmaclust.posterior.coordinates import random_rotations
from bmaclust.posterior.kernels.gibbs import TINY
from bmaclust.posterior.points import Points


def draw_prior(
    model: Model, prior: Hyperparameters, count: int, rng: np.random.Generator
) -> Points:
    """`count` independent points."""
    G, p, letters = model.n_components, len(prior.mean), model.letters
    n_volumes, n_shapes, n_orientations = (count_copies(letter, G) for letter in letters)
    weights = np.maximum(rng.dirichlet(np.full(G, prior.concentration), count), TINY)
    means = prior.mean + prior.mean_sd * rng.standard_normal((count, G, p))
    gammas = np.maximum(rng.gamma(prior.volume_shape, size=(count, n_volumes)), TINY)
    if letters.has_spectral_shape:
        normals = rng.standard_normal((count, n_shapes, p, p))
        logs = np.linalg.eigvalsh((normals + normals.mT) / 2)
    elif n_shapes:
        logs = rng.standard_normal((count, n_shapes, p))
    else:
        logs = np.zeros((count, 1, p))
    logs = prior.shape_scale(letters) * (logs - logs.mean(axis=2, keepdims=True))
    return Points(
        weights,
        means,
        np.broadcast_to(prior.volume_scale / gammas, (count, G)).copy(),
        np.broadcast_to(logs, (count, G, p)).copy(),
        random_rotations(rng, (count, n_orientations), p),
    )
