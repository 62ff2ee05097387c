"""The two distributions that the model needs and PyMC lacks."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bmaclust.mixture.density import simulate
from bmaclust.mixture.parameters import Parameters
from bmaclust.posterior import coordinates
from bmaclust.posterior.graph import Tensor, product, skew_matrices
from bmaclust.support.arrays import Floats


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
        skew = skew_matrices(value, p)
        # det(I + K)² = det(I − K²). PyTensor 2 cannot take log(det(·)) of a stack of matrices.
        root = pt.linalg.cholesky(np.eye(p) - product(skew, skew))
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
