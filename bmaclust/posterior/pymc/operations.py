"""Each formula of the model as one operation, whose value and gradient are precompiled kernels.

JAX, and derivatives past the first, use the formula's own graph.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply, Op, graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bmaclust.posterior.pymc import formulas
from bmaclust.posterior.pymc.formulas import Tensor
from bmaclust.posterior.pymc.kernels.covariances import (
    cubic,
    cubic_jacobian_and_slopes,
    cubic_slopes,
    haar_density,
    haar_slopes,
    whitener_slopes,
    whiteners,
)
from bmaclust.posterior.pymc.kernels.posterior import memberships_and_densities, mixture_slopes
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import allocating, source_version

# The rewrite that puts the graphs in place of the operations.
EXPAND = "bmaclust_formulas"


# PyTensor passes arrays of any layout. Copies are contiguous and writable, which is the one
# signature that each kernel is compiled for.
def _whiteners(shapes: Floats, rotations: Floats, frames: Floats, basis: Floats) -> Any:
    return whiteners(shapes.copy(), rotations.copy(), frames.copy(), basis.copy())


def _by_whiteners(
    shapes: Floats, rotations: Floats, frames: Floats, basis: Floats, by: Floats
) -> Any:
    return whitener_slopes(shapes.copy(), rotations.copy(), frames.copy(), basis.copy(), by.copy())


def _mixture(
    weights: Floats, means: Floats, matrices: Floats, volumes: Floats, rows: Floats
) -> Any:
    copies = weights.copy(), means.copy(), matrices.copy(), volumes.copy(), rows.T.copy()
    return memberships_and_densities(*copies)[1]


def _by_mixture(
    weights: Floats, means: Floats, matrices: Floats, volumes: Floats, rows: Floats, by: Floats
) -> Any:
    copies = weights.copy(), means.copy(), matrices.copy(), volumes.copy(), rows.T.copy()
    masses = memberships_and_densities(*copies)[0]
    for g in range(len(masses)):
        for r in range(len(by)):
            masses[g, r] *= by[r]
    return mixture_slopes(copies[0], copies[1], copies[2], copies[3], copies[4], masses)


def _haar(rotations: Floats) -> Any:
    return haar_density(rotations.copy())


def _by_haar(rotations: Floats, by: Floats) -> Any:
    return haar_slopes(rotations.copy(), by.copy())


def _cubic(values: Floats) -> Any:
    return cubic(values.copy())


def _by_cubic(values: Floats, by: Floats) -> Any:
    return cubic_slopes(values.copy(), by.copy())


def _jacobian(values: Floats) -> Any:
    return cubic_jacobian_and_slopes(values.copy(), np.zeros(len(values)))[0]


def _by_jacobian(values: Floats, by: Floats) -> Any:
    return cubic_jacobian_and_slopes(values.copy(), by.copy())[1]


class Formula(NamedTuple):
    """A graph, and the kernels of its value and of its slopes in the first `n_free` inputs.

    The kernels take inputs with `ndims` axes. The value has the first `like[1]` axes of input
    `like[0]`.
    """

    graph: Callable[..., Tensor]
    value: Callable[..., Any]
    slopes: Callable[..., Any]
    ndims: tuple[int, ...]
    n_free: int
    like: tuple[int, int]


FORMULAS = {
    formula.graph.__name__: formula
    for formula in (
        Formula(formulas.whitening_matrices, _whiteners, _by_whiteners, (2, 2, 3, 2), 2, (2, 3)),
        Formula(formulas.mixture_log_density, _mixture, _by_mixture, (1, 2, 3, 1, 2), 4, (4, 1)),
        Formula(formulas.haar_log_density, _haar, _by_haar, (2,), 1, (0, 1)),
        Formula(formulas.cubic_map, _cubic, _by_cubic, (2,), 1, (0, 2)),
        Formula(formulas.cubic_log_jacobian, _jacobian, _by_jacobian, (2,), 1, (0, 1)),
    )
}


def compiled(graph: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """`graph(*arguments)`, as one operation wherever the kernels can take the arguments."""
    formula = FORMULAS[graph.__name__]
    inputs = [pt.as_tensor_variable(item).astype("float64") for item in arguments]
    fixed = all(isinstance(item, pt.TensorConstant) for item in inputs[formula.n_free :])
    if not fixed or tuple(item.ndim for item in inputs) != formula.ndims:
        return graph(*inputs)
    return Compiled(graph.__name__, slopes=False)(*inputs)


class Compiled(Op):
    """A formula's value or, given one more input for the slopes in that value, its slopes."""

    __props__ = ("formula", "slopes")

    def __init__(self, formula: str, slopes: bool) -> None:
        self.formula, self.slopes = formula, slopes

    @property
    def kernel(self) -> Callable[..., Any]:
        """What computes it."""
        return FORMULAS[self.formula].slopes if self.slopes else FORMULAS[self.formula].value

    def _shapes(self, shapes: Sequence[Any]) -> list[Any]:
        formula = FORMULAS[self.formula]
        source, ndim = formula.like
        return list(shapes[: formula.n_free]) if self.slopes else [tuple(shapes[source])[:ndim]]

    def make_node(self, *inputs: Tensor) -> Any:
        """Outputs whose shapes are known wherever the inputs' are."""
        shapes = self._shapes([item.type.shape for item in inputs])
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, *arguments: Any) -> Any:
        """From the inputs' shapes, which both versions of PyTensor pass last."""
        return self._shapes(arguments[-1])

    def perform(self, node: Any, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        """For the Python and C backends."""
        results = _jitted(self.kernel)(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """The inputs that are not free are constants."""
        formula = FORMULAS[self.formula]
        constants = range(formula.n_free, len(formula.ndims))
        return [[k not in constants] * len(node.outputs) for k in range(len(node.inputs))]

    def expand(self, inputs: list[Tensor]) -> list[Tensor]:
        """Its outputs as the formula's graph, of inputs none of which depends on another."""
        formula = FORMULAS[self.formula]
        value = formula.graph(*inputs[: len(formula.ndims)])
        return _pull({value: inputs[-1]}, inputs[: formula.n_free]) if self.slopes else [value]

    def pullback(self, inputs: list[Tensor], outputs: Any, cotangents: list[Tensor]) -> list[Any]:
        """The slopes of a value are an operation too, and those of slopes are a graph."""
        formula = FORMULAS[self.formula]
        if self.slopes:
            stand_ins = [item.type() for item in inputs]
            pairs = zip(self.expand(stand_ins), cotangents, strict=True)
            known = {own: by for own, by in pairs if not isinstance(by.type, DisconnectedType)}
            slopes = _replace(_pull(known, stand_ins), stand_ins, inputs)
        else:
            slopes = Compiled(self.formula, slopes=True).make_node(*inputs, *cotangents).outputs
        constants = [disconnected_type() for _ in formula.ndims[formula.n_free :]]
        return [*slopes[: formula.n_free], *constants, *slopes[len(formula.ndims) :]]

    L_op = pullback  # PyTensor 2's name for it.


def _pull(known: dict[Tensor, Tensor], inputs: list[Tensor]) -> list[Tensor]:
    return list(pytensor.grad(None, inputs, known_grads=known, disconnected_inputs="ignore"))


def _replace(outputs: list[Tensor], stand_ins: list[Tensor], inputs: list[Tensor]) -> list[Tensor]:
    return list(graph_replace(outputs, dict(zip(stand_ins, inputs, strict=True)), strict=False))


_jitted = cache(allocating)


@register_funcify_default_op_cache_key(Compiled)
def _for_numba(op: Compiled, **options: Any) -> Any:
    return _jitted(op.kernel), source_version(op.kernel)


@node_rewriter([Compiled])
def _expand(graph: Any, node: Any) -> list[Tensor]:
    stand_ins = [item.type() for item in node.inputs]
    return _replace(node.op.expand(stand_ins), stand_ins, node.inputs)


optdb.register(EXPAND, in2out(_expand), "jax", position=-1, overwrite_existing=True)


class External(Op):
    """A Python function that gives a log density and its gradient at a vector."""

    def __init__(self, density: Callable[[Floats], tuple[float, Floats]]) -> None:
        self.density = density

    def make_node(self, point: Tensor) -> Any:
        """A scalar, and a vector like the point."""
        return Apply(self, [point], [pt.dscalar(), point.type()])

    def perform(self, node: Any, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        """Call it."""
        value, outputs[1][0] = self.density(inputs[0])
        outputs[0][0] = np.asarray(value)

    def pullback(self, inputs: Any, outputs: list[Tensor], cotangents: list[Tensor]) -> list[Any]:
        """The gradient is already an output."""
        return [cotangents[0] * outputs[1]]

    L_op = pullback
