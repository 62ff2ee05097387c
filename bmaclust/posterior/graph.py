"""The matrix functions in the model's graph, as PyTensor expressions."""

import math
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt

from bmaclust.posterior import coordinates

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
    return (packed[..., None] * coordinates.contrasts(p)).sum(axis=-2)


def turn(whiteners: Tensor, packed: Tensor, p: int) -> Tensor:
    """Whiteners · Rᵀ, where R is the rotation with these Cayley coordinates."""
    inverse = pt.linalg.inv(np.eye(p) - skew_matrices(packed, p))
    return product(whiteners, 2 * inverse - np.eye(p))


def covariances_of(whiteners: Tensor) -> Tensor:
    """Σ, from W with Wᵀ W = Σ⁻¹."""
    roots = pt.linalg.inv(whiteners)
    return product(roots, roots.mT)
