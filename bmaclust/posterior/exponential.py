"""The exponential of a stack of matrices, as one PyTensor operation.

PyTensor's own exponential and eigendecomposition have no usable gradient at a sphere, where
samplers start, and a series written out as a graph takes a minute to compile.
"""

import math
from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bmaclust.support.arrays import Floats

# A matrix is halved until its norm is below this, where this many terms leave an error of 1e-17.
SMALL_NORM, TAYLOR_TERMS = 0.25, 12

# Beyond this norm the result overflows, and the halving is cut short.
LARGEST_NORM = 1e30


class Exponential(Op):
    """exp(M) for each matrix of a stack (K, p, p)."""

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


@numba_njit
def _multiply(left: Floats, right: Floats, scale: float, diagonal: float) -> Floats:
    """Scale · left @ right + diagonal · I."""
    p = len(left)
    product = np.zeros((p, p))
    for i in range(p):
        product[i, i] = diagonal
        for k in range(p):
            factor = scale * left[i, k]
            for j in range(p):
                product[i, j] += factor * right[k, j]
    return product


def _scale_and_square(matrices: Floats) -> Floats:
    count, p, _ = matrices.shape
    results = np.zeros((count, p, p))
    for t in range(count):
        matrix, result, squares = np.zeros((p, p)), np.zeros((p, p)), 0.0
        for i in range(p):
            result[i, i] = 1.0
            for j in range(p):
                matrix[i, j] = matrices[t, i, j]
                squares += matrix[i, j] * matrix[i, j]
        halvings, scale = 0, 1.0
        while scale * math.sqrt(squares) > SMALL_NORM and scale * LARGEST_NORM > 1.0:
            halvings, scale = halvings + 1, scale / 2
        for term in range(TAYLOR_TERMS, 0, -1):
            result = _multiply(matrix, result, scale / term, 1.0)
        for _ in range(halvings):
            result = _multiply(result, result, 1.0, 0.0)
        for i in range(p):
            for j in range(p):
                results[t, i, j] = result[i, j]
    return results


@register_funcify_default_op_cache_key(Exponential)
def _for_numba(op: Exponential, **options: Any) -> Any:
    return numba_njit(_scale_and_square)


if find_spec("jax"):
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(Exponential)
    def _for_jax(op: Exponential, **options: Any) -> Any:
        from functools import partial

        from jax.scipy.linalg import expm

        return partial(expm, max_squarings=40)
