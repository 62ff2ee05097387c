"""The PyMC model with its likelihood as one precompiled operation, which is what `sample` runs."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bmaclust.data.dataset import Dataset
from bmaclust.model.coordinates import contrasts, log_haar_constant
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.gradient import value_and_slopes
from bmaclust.posterior.pymc.model import define_priors
from bmaclust.posterior.pymc.variables import count_rotations
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import source_version

N_FREE = 5

# A half turn then has 1e-7 of the weight, and the step at a quarter turn is 15 degrees wide.
COPY_SHARPNESS = 4.0


class Likelihood(Op):
    """`value_and_slopes`: the value, then its slope in each free variable."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        """A scalar, and an output like each free variable."""
        tensors = [pt.as_tensor_variable(item).astype("float64") for item in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(item.type() for item in tensors[:N_FREE])])

    def perform(self, node: Any, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        """For the Python and C backends."""
        results = value_and_slopes(*(np.array(item, order="C") for item in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Only the value is differentiated, and only in the free variables."""
        return [[k < N_FREE, *[False] * N_FREE] for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        """The slopes are already among the outputs."""
        slopes = [cotangents[0] * slope for slope in outputs[1:]]
        return [*slopes, *(disconnected_type() for _ in inputs[N_FREE:])]

    L_op = pullback  # PyTensor 2's name for it.


@register_funcify_default_op_cache_key(Likelihood)
def _for_numba(op: Likelihood, **options: Any) -> Any:
    def call(
        weights: Floats,
        means: Floats,
        volumes: Floats,
        shapes: Floats,
        rotations: Floats,
        values: Floats,
        frames: Floats,
        basis: Floats,
        sharpness: Floats,
    ) -> Any:
        # Copies are contiguous and writable, which is the one signature that is cached.
        value, by_weights, by_means, by_volumes, by_shapes, by_rotations = value_and_slopes(
            weights.copy(),
            means.copy(),
            volumes.copy(),
            shapes.copy(),
            rotations.copy(),
            values.copy(),
            frames.copy(),
            basis.copy(),
            sharpness.copy(),
        )
        return np.array(value), by_weights, by_means, by_volumes, by_shapes, by_rotations

    return numba_njit(call), source_version(call)


def define_compiled_model(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, frames: Floats, one_copy: bool = True
) -> pm.Model:
    """A model with the free variables of `define_model`'s, and the same posterior of the mixture.

    Orientations are measured from `frames`. With identity frames and without `one_copy`, which
    applies `copy_weight`, its log density is the same too.
    """
    p, copies, absent = data.n_columns, count_rotations(model), np.zeros((1, 0))
    with pm.Model(check_bounds=False, model=None) as built:
        weights, means, volumes, shapes = define_priors(built, data, model, prior)
        rotations = pm.Flat("rotation", shape=(copies, p * (p - 1) // 2)) if copies else absent
        # As shared variables, the data stay out of the compiled code.
        shared = pm.Data("rows", data.working), pm.Data("frames", frames)
        constants = *shared, contrasts(p), np.full(int(one_copy), COPY_SHARPNESS)
        shapes = absent if shapes is None else shapes
        value = Likelihood()(weights, means, volumes, shapes, rotations, *constants)[0]
        pm.Potential("likelihood", value + copies * (np.log(2) + log_haar_constant(p)))
    return built
