"""PyTensor expressions for the model: matrix functions, and the two distributions PyMC lacks."""

import math
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bmaclust.mixture.density import simulate
from bmaclust.mixture.parameters import Parameters
from bmaclust.posterior import coordinates
from bmaclust.support.arrays import Floats

Tensor: TypeAlias = Any


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply stacks of small matrices in a way that every backend compiles without BLAS."""
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)


def _scatter_entries(entries: Tensor, p: int, sign: float) -> Tensor:
    """Matrices with `entries` above the diagonal and `sign` times them below."""
    positions = np.zeros((p, p), dtype=int)
    positions[np.triu_indices(p, 1)] = np.arange(p * (p - 1) // 2)
    signs = np.triu(np.ones((p, p)), 1)
    return entries[..., positions + positions.T] * (signs + sign * signs.T)


def symmetric_matrices(packed: Tensor, p: int) -> Tensor:
    """`coordinates.unpack_symmetric`, as a graph."""
    diagonal = zero_sum(packed[..., : p - 1], p)[..., None] * np.eye(p)
    return diagonal + _scatter_entries(packed[..., p - 1 :], p, +1.0) / math.sqrt(2)


def zero_sum(packed: Tensor, p: int) -> Tensor:
    """Vectors that sum to zero, from orthonormal coordinates."""
    return (packed[..., None] * coordinates.contrasts(p)).sum(axis=-2)


def turn(whiteners: Tensor, packed: Tensor, p: int) -> Tensor:
    """Whiteners · Rᵀ, where R is the rotation with these Cayley coordinates."""
    inverse = pt.linalg.inv(np.eye(p) - _scatter_entries(packed, p, -1.0))
    return _product(whiteners, 2 * inverse - np.eye(p))


def covariances_of(whiteners: Tensor) -> Tensor:
    """Σ, from W with Wᵀ W = Σ⁻¹."""
    roots = pt.linalg.inv(whiteners)
    return _product(roots, roots.mT)


class UniformRotation:
    """The Cayley coordinates of a uniform rotation in p dimensions, for `pm.CustomDist`.

    Its one parameter is a vector of zeros, which gives PyMC the length of the coordinates.
    """

    signature = "(q)->(q)"

    def __init__(self, p: int) -> None:
        self.p = p

    def logp(self, value: Tensor, origin: Tensor) -> Tensor:
        """The normalised density on SO(p), which is half of O(p)."""
        p = self.p
        skew = _scatter_entries(value, p, -1.0)
        # det(I + K)² = det(I − K²). PyTensor 2 cannot take log(det(·)) of a stack of matrices.
        root = pt.linalg.cholesky(np.eye(p) - _product(skew, skew))
        log_determinant = pt.log((root * np.eye(p)).sum(axis=-1)).sum(axis=-1)
        return math.log(2) + coordinates.log_haar_constant(p) - (p - 1) * log_determinant

    def random(self, origin: Floats, rng: Any = None, size: Any = None) -> Floats:
        """Draws."""
        rotations = coordinates.random_rotations(rng, tuple(size or ()), self.p)
        return coordinates.pack_skew(coordinates.cayley(rotations))

    def support_point(self, variable: Tensor, size: Tensor, origin: Tensor) -> Tensor:
        """No rotation."""
        return pt.zeros_like(variable)


class GaussianMixture:
    """Rows from a Gaussian mixture with the labels summed out, for `pm.CustomDist`.

    Its parameters are the proportions, the means, matrices W_g with W_gᵀ W_g = Σ_g⁻¹, and the
    volumes, which give det Σ_g without a factorisation.
    """

    signature = "(g),(g,p),(g,p,p),(g)->(p)"

    def __init__(self, G: int, p: int) -> None:
        self.G, self.p = G, p

    def logp(
        self, value: Tensor, weights: Tensor, means: Tensor, whiteners: Tensor, volumes: Tensor
    ) -> Tensor:
        """Log Σ_g π_g N(x | μ_g, Σ_g) for each row."""
        gaps = value[..., None, None, :] - means[..., None, :]
        squares = pt.square((whiteners * gaps).sum(axis=-1)).sum(axis=-1)
        terms = pt.log(weights) - 0.5 * (self.p * pt.log(2 * np.pi * volumes) + squares)
        # PyTensor's logsumexp is only stable in the modes that rewrite it.
        largest = disconnected_grad(terms.max(axis=-1))
        return largest + pt.log(pt.exp(terms - largest[..., None]).sum(axis=-1))

    def random(
        self,
        weights: Floats,
        means: Floats,
        whiteners: Floats,
        volumes: Floats,
        rng: Any = None,
        size: Any = None,
    ) -> Floats:
        """Draws."""
        G, p, shape = self.G, self.p, tuple(size or ())
        roots = np.linalg.inv(whiteners.reshape(G, p, p))
        mixture = Parameters(weights.reshape(G), means.reshape(G, p), roots @ roots.mT)
        return simulate(mixture, math.prod(shape), rng)[0].reshape(*shape, p)

    def support_point(self, variable: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        """The origin."""
        return pt.zeros_like(variable)
