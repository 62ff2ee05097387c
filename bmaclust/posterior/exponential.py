"""The exponential of a stack of matrices, as one PyTensor operation.

PyTensor's own exponential and eigendecomposition have no usable gradient at a sphere, where
samplers start, and a series written out as a graph takes a minute to compile.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bmaclust.posterior.kernels.matrices import exponential
from bmaclust.support.arrays import Floats
from bmaclust.support.caching import source_version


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


def _exponentials(matrices: Floats) -> Floats:
    results = np.zeros(matrices.shape)
    for t in range(len(matrices)):
        result = exponential(matrices[t].copy())
        for i in range(len(result)):
            for j in range(len(result)):
                results[t, i, j] = result[i, j]
    return results


@register_funcify_default_op_cache_key(Exponential)
def _for_numba(op: Exponential, **options: Any) -> Any:
    return numba_njit(_exponentials), source_version(_exponentials)


if find_spec("jax"):
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(Exponential)
    def _for_jax(op: Exponential, **options: Any) -> Any:
        from functools import partial

        from jax.scipy.linalg import expm

        return partial(expm, max_squarings=40)
