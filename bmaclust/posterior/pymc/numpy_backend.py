"""Evaluate a graph as a straight line of NumPy calls, which needs no compilation.

PyTensor's C backend, the default of PyMC 5, compiles over a hundred modules for the gradient of a
mixture, which takes minutes. The result is no faster than this, since its linear algebra calls
SciPy from Python anyway. PyTensor's own Python backend is many times slower.
"""

from collections.abc import Callable
from functools import reduce
from operator import attrgetter
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.special
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.utils import fgraph_to_python
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from bmaclust.posterior.pymc.graphs import Tensor, without_c

REWRITES = RewriteDatabaseQuery(["fast_run"], exclude=["cxx_only", "fusion", "inplace", "BlasOpt"])


def numpy_function(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., Any]:
    """Like `pm.compile`, for arrays that already have the inputs' types."""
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
