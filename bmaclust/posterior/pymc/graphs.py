"""Tensors, and the helpers that every family's PyMC model uses to build and evaluate graphs."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import scipy.special
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.gradient import disconnected_grad
from pytensor.graph import rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.link.utils import fgraph_to_python
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from bmaclust.model.definition import Values
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats

Tensor: TypeAlias = Any

# Evaluates a graph without compiling it.
PYTHON_MODE = Mode(linker="py", optimizer=None)

# The rewrites that help a graph which runs as NumPy calls.
REWRITES = RewriteDatabaseQuery(["fast_run"], exclude=["cxx_only", "fusion", "inplace", "BlasOpt"])


def log_sum(terms: Tensor) -> Tensor:
    """Log Σ exp over the last axis. PyTensor's is only stable in the modes that rewrite it."""
    largest = disconnected_grad(terms.max(axis=-1))
    return largest + pt.log(pt.exp(terms - largest[..., None]).sum(axis=-1))


def product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply stacks of small matrices in a way that every backend compiles without BLAS."""
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)


def log_determinant(matrices: Tensor, size: int) -> Tensor:
    """Log det of positive definite matrices. PyTensor 2 cannot take log(det(·)) of a stack."""
    return 2 * pt.log((pt.linalg.cholesky(matrices) * np.eye(size)).sum(axis=-1)).sum(axis=-1)


def without_c() -> Any:
    """A context for `PYTHON_MODE`, in which PyTensor would otherwise compile inner graphs to C."""
    return pytensor.config.change_flags(cxx="")


def shape_of(variable: Tensor) -> tuple[int, ...]:
    """A variable's shape, found without a draw, which an improper law does not have."""
    sizes = constant_fold(tuple(variable.shape), raise_not_constant=False)
    return tuple(int(pt.as_tensor(size).eval(mode=PYTHON_MODE)) for size in sizes)


def without_batch(parameter: Tensor, ndim: int) -> Tensor:
    """Drop the leading axes of length one, which PyMC adds to match the rows."""
    leading = tuple(range(parameter.ndim - ndim))
    is_single = all(parameter.broadcastable[k] for k in leading)
    return parameter.squeeze(leading) if is_single else parameter


def draw_variables(
    variables: Sequence[Tensor], count: int, rng: np.random.Generator
) -> list[Floats]:
    """Joint draws from the prior."""
    try:
        with np.errstate(all="ignore"), without_c():  # Draws of a vague law can overflow.
            drawn = pm.draw(list(variables), count, random_seed=rng, mode=PYTHON_MODE)
    except NotImplementedError as error:
        cause = str(error).partition("\n")[0]
        names = listing([repr(variable.name) for variable in variables if variable.name])
        raise ValueError(
            f"The prior of {names} cannot be drawn from ({cause}), so it is not known to be "
            "proper. Use a proper distribution for every variable."
        ) from None
    return list(drawn)


def custom_arguments(law: Any) -> dict[str, Any]:
    """The arguments of `pm.CustomDist` for a law's signature and methods. Samplers start at 0."""
    functions = {"logp": law.logp, "random": law.random, "support_point": _origin}
    return {"signature": law.signature, "class_name": type(law).__name__, **functions}


def _origin(variable: Tensor, *arguments: Tensor) -> Tensor:
    return pt.zeros_like(variable)


def stacked(inputs: Mapping[str, Tensor], output: Tensor) -> Callable[[Values], Floats]:
    """A graph as a function of many values of its inputs, along a first axis. Nothing is compiled.

    Where a distribution's parameters are invalid, its log density is −∞.
    """
    switches = in2out(local_check_parameter_to_ninf_switch)
    output = rewrite_graph(output, include=(), custom_rewrite=switches)
    used = {name: item for name, item in inputs.items() if item in set(ancestors([output]))}
    stacks = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in used.values()}
    with without_c():
        function = pytensor.function(
            list(stacks.values()), vectorize_graph(output, stacks), mode=PYTHON_MODE
        )

    def evaluate(values: Values) -> Floats:
        with np.errstate(all="ignore"):
            found = np.asarray(function(*(values[name] for name in used)))
        return found if used else np.array([found] * len(next(iter(values.values()))))

    return evaluate


def numpy_function(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., Any]:
    """Like `pm.compile`, as a straight line of NumPy calls on arrays that have the inputs' types.

    PyTensor's C backend, the default of PyMC 5, compiles over a hundred modules for the gradient of
    a mixture, which takes minutes. The result is no faster than this, since its linear algebra
    calls SciPy from Python anyway. PyTensor's own Python backend is many times slower.
    """
    with without_c():
        plain = pm.compile(inputs, outputs, mode=Mode("py", REWRITES), on_unused_input="ignore")
        function = fgraph_to_python(plain.maker.fgraph, _translate)
    shared = [cell.data for cell in plain.input_storage[len(inputs) :]]
    return lambda *arrays: function(*arrays, *shared)


def _translate(op: Any, node: Any, **options: Any) -> Callable[..., Any]:
    """A function for one node. All but the commonest operations keep their own Python code."""
    if isinstance(op, DimShuffle):
        axes = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        order, index = [*op.shuffle, *op.drop], (*axes, *[0] * len(op.drop))
        return lambda array: array.transpose(order)[index]
    if isinstance(op, Sum | Elemwise) and node.outputs[0].dtype in ("float64", "bool"):
        if isinstance(op, Sum):
            return lambda array: np.add.reduce(array, op.axis, node.outputs[0].dtype)
        if spec := getattr(op.scalar_op, "nfunc_spec", None):
            name, n_inputs, _ = spec
            own = attrgetter(name.removeprefix("scipy."))(scipy if "." in name else np)
            if len(node.inputs) == n_inputs:
                return lambda *arrays: own(*arrays)
            return lambda *arrays: reduce(own, arrays)
    cells: dict[Any, list[Any]] = {item: [None] for item in [*node.inputs, *node.outputs]}
    thunk = op.make_thunk(node, cells, {item: [True] for item in cells}, [], impl="py")

    def perform(*values: Any) -> Any:
        for item, value in zip(node.inputs, values, strict=True):
            cells[item][0] = np.asarray(value) if isinstance(item.type, pt.TensorType) else value
        for item in node.outputs:
            cells[item][0] = None
        thunk()
        results = [cells[item][0] for item in node.outputs]
        return results if len(results) > 1 else results[0]

    return perform
