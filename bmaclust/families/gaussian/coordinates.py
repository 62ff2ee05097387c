"""Minimal coordinates for shapes and orientations, shared by the PyMC model and the evidence."""

from functools import cache
from types import EllipsisType

import numpy as np

from bmaclust.model.chart import contrasts
from bmaclust.support.arrays import Floats, Integers


@cache
def _above_diagonal(p: int) -> tuple[EllipsisType, Integers, Integers]:
    rows, columns = np.triu_indices(p, 1)
    return ..., rows, columns


def pack_symmetric(matrices: Floats) -> Floats:
    """Orthonormal coordinates of traceless symmetric matrices: the diagonal, then the rest."""
    p = matrices.shape[-1]
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1) @ contrasts(p).T
    return np.concatenate([diagonal, np.sqrt(2) * pack_skew(matrices)], axis=-1)


def unpack_symmetric(coordinates: Floats, p: int) -> Floats:
    """Undo `pack_symmetric`."""
    upper = _upper_triangle(coordinates[..., p - 1 :] / np.sqrt(2), p)
    return upper + upper.mT + (coordinates[..., : p - 1] @ contrasts(p))[..., None] * np.eye(p)


def pack_skew(matrices: Floats) -> Floats:
    """The entries above the diagonal."""
    return matrices[_above_diagonal(matrices.shape[-1])]


def unpack_skew(coordinates: Floats, p: int) -> Floats:
    """Skew-symmetric matrices with these entries above the diagonal."""
    upper = _upper_triangle(coordinates, p)
    return upper - upper.mT


def _upper_triangle(entries: Floats, p: int) -> Floats:
    matrices = np.zeros((*entries.shape[:-1], p, p))
    matrices[_above_diagonal(p)] = entries
    return matrices


def cayley(matrices: Floats) -> Floats:
    """(I + M)⁻¹(I − M): skew matrices to rotations, and rotations back to skew matrices."""
    identity = np.eye(matrices.shape[-1])
    return 2 * np.linalg.inv(identity + matrices) - identity


def log_orthogonal_volume(p: int) -> float:
    """Log Vol O(p) = log(2^p π^(p²/2) / Γ_p(p/2))."""
    from scipy.special import multigammaln

    return float(p * np.log(2) + p * p / 2 * np.log(np.pi) - multigammaln(p / 2, p))


@cache
def log_haar_constant(p: int) -> float:
    """In Cayley's chart, uniform measure on O(p) is this constant times det(I + K)^−(p−1)."""
    return p * (p - 1) / 2 * float(np.log(2)) - log_orthogonal_volume(p)


def random_rotations(rng: np.random.Generator, shape: tuple[int, ...], p: int) -> Floats:
    """Uniform draws from SO(p)."""
    axes, triangles = np.linalg.qr(rng.standard_normal((*shape, p, p)))
    axes *= np.sign(np.diagonal(triangles, axis1=-2, axis2=-1))[..., None, :]
    axes[..., 0] *= np.sign(np.linalg.det(axes))[..., None]
    return axes


def orient_axes(axes: Floats, frames: Floats) -> Floats:
    """Flip axes so that ``framesᵀ axes`` is the rotation with the largest trace."""
    relative = frames.mT @ axes
    cosines = np.diagonal(relative, axis1=-2, axis2=-1)
    signs = np.where(cosines < 0, -1.0, 1.0)
    reflects = np.linalg.det(relative) * signs.prod(axis=-1) < 0
    weakest = np.abs(cosines).argmin(axis=-1)[..., None] == np.arange(axes.shape[-1])
    return axes * np.where(reflects[..., None] & weakest, -signs, signs)[..., None, :]
