"""The prior of the 14 structures: its draws, its normalising constant, and its floor."""

import math
from dataclasses import replace

import numpy as np

from bmaclust.families.gaussian.coordinates import log_orthogonal_volume, random_rotations
from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.families.gaussian.structures import Structure, copies_of, letters_of
from bmaclust.families.shared.prior import HEADROOM, draw_diagonal, log_constant
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats


def shape_scale(prior: Hyperparameters, structure: Structure) -> float:
    """The standard deviation of each orthonormal coordinate of the shape.

    That is s for log A itself, and σ = s·√(2/(p+2)) for the traceless symmetric matrix whose
    eigenvalues are log A. Both give log A the same mean square.
    """
    if structure.has_spectral_shape:
        return prior.shape_sd * float(np.sqrt(2 / (len(prior.mean) + 2)))
    return prior.shape_sd


def log_prior_constant(model: ModelSpec, prior: Hyperparameters) -> float:
    """The constant that normalises the compiled log prior.

    An orientation has uniform probability measure. Where the shapes of EEV and VEV are
    eigenvalues, Weyl's formula gives their density from that of the symmetric matrix.
    """
    p, letters, (n_volumes, n_shapes, _) = model.n_columns, letters_of(model), copies_of(model)
    planes = p * (p - 1) // 2
    size = n_shapes * (p - 1 + planes * letters.has_spectral_shape)
    value = log_constant(model, prior, n_volumes, size, shape_scale(prior, letters))
    if letters.has_repulsion:
        value += (0.5 * planes - p) * math.log(2) + log_orthogonal_volume(p)
        value -= math.lgamma(p + 1)
    return value


def draw_prior(
    model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
) -> GaussianPoints:
    """`count` independent points."""
    p, letters = len(prior.mean), letters_of(model)
    (n_volumes, n_shapes, n_orientations), spectral = copies_of(model), letters.has_spectral_shape
    drawn = draw_diagonal(model, prior, (n_volumes, 0 if spectral else n_shapes), count, rng)
    if spectral:
        normals = rng.standard_normal((count, n_shapes, p, p))
        logs = np.linalg.eigvalsh((normals + normals.mT) / 2)
        drawn.log_shapes[:] = shape_scale(prior, letters) * (logs - logs.mean(2, keepdims=True))
    orientations = random_rotations(rng, (count, n_orientations), p)
    return GaussianPoints(**vars(drawn), orientations=orientations)


def least_volumes(model: ModelSpec, points: GaussianPoints, floor: Floats) -> Floats:
    """The volumes (N, copies) at which the points, with their shapes and axes, touch the floor."""
    axes = points.orientations if points.orientations.size else np.eye(len(floor))
    whitener = axes * np.exp(-0.5 * points.log_shapes)[..., None, :]
    least = np.linalg.eigvalsh(whitener.mT @ floor @ whitener)[..., -1]
    return least.reshape(points.size, copies_of(model).volumes, -1).max(axis=2)


def lift_volumes(model: ModelSpec, points: GaussianPoints, floor: Floats) -> GaussianPoints:
    """The points, with each volume raised as far as the floor requires."""
    least = HEADROOM * least_volumes(model, points, floor)
    return replace(points, volumes=np.maximum(points.volumes, least))
