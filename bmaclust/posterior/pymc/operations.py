"""Each formula of the model as one operation, whose value and gradient are precompiled kernels.

JAX, and derivatives past the first, use the formula's own graph.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply, Op, graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bmaclust.posterior.pymc.graphs import Tensor
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import allocating, source_version

# The rewrite that puts the graphs in place of the operations.
EXPAND = "bmaclust_formulas"


class Formula(NamedTuple):
    """A graph, and the kernels of its value and of its slopes in the first `n_free` inputs.

    The kernels take inputs with `ndims` axes. The value has the first `like[1]` axes of input
    `like[0]`. PyTensor passes arrays of any layout, so a kernel copies them: copies are contiguous
    and writable, which is the one signature that is compiled.
    """

    graph: Callable[..., Tensor]
    value: Callable[..., Any]
    slopes: Callable[..., Any]
    ndims: tuple[int, ...]
    n_free: int
    like: tuple[int, int]


class Compiled(Op):
    """A formula's value or, given one more input for the slopes in that value, its slopes.

    Each formula has a subclass of its own.
    """

    __props__ = ("slopes",)
    formula: ClassVar[Formula]

    def __init__(self, slopes: bool) -> None:
        self.slopes = slopes

    @classmethod
    def of(cls, *arguments: Any) -> Tensor:
        """The formula's graph, as one operation wherever the kernels can take the arguments."""
        inputs = [pt.as_tensor_variable(item).astype("float64") for item in arguments]
        fixed = all(isinstance(item, pt.TensorConstant) for item in inputs[cls.formula.n_free :])
        if not fixed or tuple(item.ndim for item in inputs) != cls.formula.ndims:
            return cls.formula.graph(*inputs)
        return cls(slopes=False)(*inputs)

    @property
    def kernel(self) -> Callable[..., Any]:
        """The function that computes its outputs."""
        return self.formula.slopes if self.slopes else self.formula.value

    def _shapes(self, shapes: Sequence[Any]) -> list[Any]:
        formula = self.formula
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
        formula = self.formula
        constants = range(formula.n_free, len(formula.ndims))
        return [[k not in constants] * len(node.outputs) for k in range(len(node.inputs))]

    def expand(self, inputs: list[Tensor]) -> list[Tensor]:
        """Its outputs as the formula's graph, of inputs none of which depends on another."""
        formula = self.formula
        value = formula.graph(*inputs[: len(formula.ndims)])
        return _pull({value: inputs[-1]}, inputs[: formula.n_free]) if self.slopes else [value]

    def pullback(self, inputs: list[Tensor], outputs: Any, cotangents: list[Tensor]) -> list[Any]:
        """The slopes of a value are an operation too, and those of slopes are a graph."""
        formula = self.formula
        if self.slopes:
            stand_ins = [item.type() for item in inputs]
            pairs = zip(self.expand(stand_ins), cotangents, strict=True)
            known = {own: by for own, by in pairs if not isinstance(by.type, DisconnectedType)}
            slopes = _replace(_pull(known, stand_ins), stand_ins, inputs)
        else:
            slopes = type(self)(slopes=True).make_node(*inputs, *cotangents).outputs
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
