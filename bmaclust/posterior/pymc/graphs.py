"""Tensors, and the helpers that every family's PyMC model uses to build and evaluate graphs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.gradient import disconnected_grad
from pytensor.graph import rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors

from bmaclust.model.definition import Values
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats

Tensor: TypeAlias = Any


# Evaluates a graph without compiling it.
PYTHON_MODE = Mode(linker="py", optimizer=None)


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


def is_law(law: Any) -> bool:
    """Whether it is a continuous PyMC distribution without a name."""
    ndim = getattr(getattr(getattr(law, "owner", None), "op", None), "ndim_supp", None)
    return ndim is not None and law.name is None and law.dtype.startswith("float")


def check_law(name: str, law: Any) -> None:
    """Refuse an entry of a caller's priors that is not such a distribution."""
    if not is_law(law):
        raise TypeError(
            f"priors[{name!r}] must be a continuous PyMC distribution without a name, as from "
            "pm.StudentT.dist(nu=5). Only its hyperparameters are named variables."
        )


def without_batch(parameter: Tensor, ndim: int) -> Tensor:
    """Drop the leading axes of length one, which PyMC adds to match the rows."""
    leading = tuple(range(parameter.ndim - ndim))
    return (
        parameter.squeeze(leading)
        if all(parameter.broadcastable[k] for k in leading)
        else parameter
    )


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
