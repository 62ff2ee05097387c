"""What the model needs and PyMC lacks: two distributions, and functions of small matrices."""

import math
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.gradient import disconnected_grad
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bmaclust.model.coordinates import (
    cayley,
    contrasts,
    log_haar_constant,
    pack_skew,
    random_rotations,
)
from bmaclust.model.density import simulate
from bmaclust.model.parameters import Parameters
from bmaclust.posterior.pymc.gradient import matrix_exponential
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import source_version

Tensor: TypeAlias = Any


def product(left: Tensor, right: Tensor) -> Tensor:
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


def skew_matrices(packed: Tensor, p: int) -> Tensor:
    """`coordinates.unpack_skew`, as a graph."""
    return _scatter_entries(packed, p, -1.0)


def zero_sum(packed: Tensor, p: int) -> Tensor:
    """Vectors that sum to zero, from orthonormal coordinates."""
    return (packed[..., None] * contrasts(p)).sum(axis=-2)


def turn(whiteners: Tensor, packed: Tensor, p: int) -> Tensor:
    """Whiteners · Rᵀ, where R is the rotation with these Cayley coordinates."""
    inverse = pt.linalg.inv(np.eye(p) - skew_matrices(packed, p))
    return product(whiteners, 2 * inverse - np.eye(p))


def covariances_of(whiteners: Tensor) -> Tensor:
    """Σ, from W with Wᵀ W = Σ⁻¹."""
    roots = pt.linalg.inv(whiteners)
    return product(roots, roots.mT)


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
        return math.log(2) + log_haar_constant(p) - (p - 1) * log_determinant

    def random(self, origin: Floats, rng: Any = None, size: Any = None) -> Floats:
        """Draws."""
        rotations = random_rotations(rng, tuple(size or ()), self.p)
        return pack_skew(cayley(rotations))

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


class Exponential(Op):
    """exp(M) for each matrix of a stack (K, p, p).

    PyTensor's own exponential and eigendecomposition have no usable gradient at a sphere, where
    samplers start, and a series written out as a graph takes a minute to compile.
    """

    __props__ = ()

    def make_node(self, matrices: Any) -> Any:
        """One output, of the input's type."""
        matrices = pt.as_tensor_variable(matrices).astype("float64")
        return Apply(self, [matrices], [matrices.type()])

    def perform(self, node: Any, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        """For the Python and C backends."""
        with np.errstate(all="ignore"):
            outputs[0][0] = scipy.linalg.expm(inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        """The input's shape, which both versions of PyTensor pass last."""
        return arguments[-1]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        """The top right block of exp([[Mᵀ, C], [0, Mᵀ]]), so derivatives of every order exist."""
        transposed, p = inputs[0].mT, inputs[0].shape[-1]
        top = pt.concatenate([transposed, cotangents[0]], axis=2)
        bottom = pt.concatenate([pt.zeros_like(transposed), transposed], axis=2)
        block = self(pt.concatenate([top, bottom], axis=1))[:, :p, p:]
        return [pt.specify_shape(block, inputs[0].type.shape)]

    L_op = pullback  # PyTensor 2's name for it.


def _exponentials(matrices: Floats) -> Floats:
    results = np.zeros(matrices.shape)
    for t in range(len(matrices)):
        result = matrix_exponential(matrices[t].copy())
        for i in range(len(result)):
            for j in range(len(result)):
                results[t, i, j] = result[i, j]
    return results


@register_funcify_default_op_cache_key(Exponential)
def _exponential_for_numba(op: Exponential, **options: Any) -> Any:
    return numba_njit(_exponentials), source_version(_exponentials)


if find_spec("jax"):
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(Exponential)
    def _for_jax(op: Exponential, **options: Any) -> Any:
        from functools import partial

        from jax.scipy.linalg import expm

        return partial(expm, max_squarings=40)
