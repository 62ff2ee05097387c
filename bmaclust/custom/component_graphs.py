"""A caller's function from a mean and a covariance to a distribution, as graphs and as code.

The function is called once, on placeholders. So every component has the same law given its own
arguments, and none can see its label, or the order and signs of its axes.
"""

import inspect
import math
import threading
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomGeneratorType

from bmaclust.posterior.pymc.graphs import (
    PYTHON_MODE,
    Tensor,
    check_law,
    is_law,
    log_sum,
    shape_of,
    without_batch,
    without_c,
)
from bmaclust.posterior.pymc.numpy_backend import numpy_function
from bmaclust.support.arrays import Floats

EXAMPLE = "lambda mean, covariance: pm.MvStudentT.dist(nu=4, mu=mean, scale=covariance)"

# A compiled function has one set of buffers. A lock of its own would keep a model from pickling.
LOCK = threading.Lock()


def own_arguments(function: Any, priors: Mapping[str, Any]) -> list[str]:
    """The function's arguments after the first two that `priors` gives a law."""
    kinds = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None, None)
    except (TypeError, ValueError):
        raise TypeError(f"component must be a function such as {EXAMPLE}.") from None
    further = [item for item in list(signature.parameters.values())[2:] if item.kind not in kinds]
    for item in further:
        if item.name not in priors and item.default is item.empty:
            raise ValueError(
                f"component has the argument {item.name!r}, which needs a law: "
                f"priors={{{item.name!r}: pm.Gamma.dist(2, 0.1)}}. Each component then has its own."
            )
    return [item.name for item in further if item.name in priors]


class Component:
    """The `Code` of a caller's components. It adds their own parameters to the model `built`.

    A component's further parameters are first those in `own`, and then the named variables that
    the function uses, which all components share.
    """

    def __init__(
        self, function: Any, laws: Mapping[str, Tensor], built: pm.Model, G: int, p: int
    ) -> None:
        self.G, self.p, self.own = G, p, list(laws)
        self._arguments = [pt.tensor(dtype="float64", shape=s) for s in [(p,), (p, p), (None,)]]
        given = {}
        for name, law in laws.items():
            check_law(name, law)
            given[name] = pt.tensor(dtype="float64", shape=shape_of(law))
            built.register_rv(change_dist_size(law, (G,), expand=True), name)
        law = function(*self._arguments[:2], **given)
        if not is_law(law):
            raise TypeError(
                f"component must return a continuous PyMC distribution without a name: {EXAMPLE}."
            )
        variables = built.root.free_RVs
        used = set(ancestors([law], blockers=variables))
        shared = {rv.name: rv for rv in variables if rv in used and rv.name not in given}
        self.layout, slices = dict[str, int](), {}
        for name, variable in (given | shared).items():
            shape, start = shape_of(variable), sum(self.layout.values())
            size = self.layout[name] = math.prod(shape)
            entries = self._arguments[2][start : start + size]
            slices[variable] = entries.reshape(shape).astype(variable.dtype)
        self._law = graph_replace(law, slices, strict=False) if slices else law
        if (shape := shape_of(self._law)) != (p,):
            raise ValueError(
                f"component returns a distribution of shape {shape}, but a row has shape {(p,)}. "
                f"Return the law of one row: {EXAMPLE}."
            )
        self._rows = pt.tensor(dtype="float64", shape=(None, p))
        terms = pm.logp(self._law, self._rows, warn_rvs=False)
        self._terms = terms.sum(axis=1) if terms.ndim == 2 else terms
        if self._terms.ndim != 1:
            raise ValueError(
                "The logp of component must give one value for each row, or each cell."
            )
        if rvs_in_graph([self._terms]):
            raise ValueError(
                "component uses a random parameter that is not a variable of the model. Name it, "
                'as in pm.Gamma("nu", 2, 0.1), or make it an argument with a law in priors.'
            )

    def further(self, built: pm.Model) -> Tensor:
        """The graph (G, k) of those parameters in a model, which may be a copy of the first."""
        columns = [
            built.root[name].reshape((self.G if name in self.own else 1, size))
            + np.zeros((self.G, size))
            for name, size in self.layout.items()
        ]
        return pt.concatenate(columns or [pt.zeros((self.G, 1))], axis=1)

    def log_densities(self, rows: Any, *arguments: Tensor) -> Tensor:
        """The graph (n, G) of the log densities, given the arguments of all components."""
        inputs, rows = [self._rows, *self._arguments], pt.as_tensor(rows)
        each = ([rows, *(argument[g] for argument in arguments)] for g in range(self.G))
        terms = [
            graph_replace(self._terms, dict(zip(inputs, own, strict=True)), strict=False)
            for own in each
        ]
        return pt.stack(terms, axis=1)

    @cached_property
    def _log_density(self) -> Callable[..., Floats]:
        return numpy_function([self._rows, *self._arguments], [self._terms])

    @cached_property
    def _draw(self) -> tuple[Callable[..., Floats], int]:
        """A function of the count, the arguments and some generators; and how many it takes."""
        count = pt.lscalar()
        drawn = change_dist_size(self._law, (count,), expand=True)
        generators = {
            item: item.type()
            for item in ancestors([drawn])
            if item.owner is None and isinstance(item.type, RandomGeneratorType)
        }
        inputs, drawn = [count, *self._arguments], graph_replace(drawn, generators)
        options = {"mode": PYTHON_MODE, "on_unused_input": "ignore"}
        return pm.compile([*inputs, *generators.values()], drawn, **options), len(generators)

    def log_density(self, rows: Floats, *arguments: Floats) -> Floats:
        """The log density of each row under one component."""
        arrays = [np.array(array, dtype=float, order="C") for array in (rows, *arguments)]
        with LOCK, np.errstate(all="ignore"):
            return np.array(self._log_density(*arrays)[0])

    def draw(self, count: int, rng: np.random.Generator, *arguments: Floats) -> Floats:
        """New rows from one component."""
        with LOCK, without_c():
            function, n_generators = self._draw
            generators = map(np.random.default_rng, rng.integers(2**63, size=n_generators))
            return np.array(function(count, *arguments, *generators))


class OwnMixture:
    """Rows from a mixture of a caller's components with the labels summed out, for `CustomDist`.

    Its parameters are the proportions, and the three arguments of every component.
    """

    signature = "(g),(g,p),(g,p,p),(g,k)->(p)"

    def __init__(self, component: Component) -> None:
        self.component = component

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The log density of each row."""
        weights, *arguments = map(without_batch, parameters, (1, 2, 3, 2))
        rows = value if value.ndim == 2 else value.reshape((-1, self.component.p))
        terms = log_sum(pt.log(weights) + self.component.log_densities(rows, *arguments))
        return terms if value.ndim == 2 else terms.reshape(value.shape[:-1])

    def random(self, weights: Floats, *arguments: Floats, rng: Any = None, size: Any = None) -> Any:
        """Draw new rows."""
        G, p, shape = self.component.G, self.component.p, tuple(size or ())
        labels = rng.choice(G, size=math.prod(shape), p=weights.ravel() / weights.sum())
        plain = [a.reshape(a.shape[-ndim:]) for a, ndim in zip(arguments, (2, 3, 2), strict=True)]
        drawn = np.empty((len(labels), p))
        for g, count in zip(*np.unique(labels, return_counts=True), strict=True):
            drawn[labels == g] = self.component.draw(int(count), rng, *(a[g] for a in plain))
        return drawn.reshape(*shape, p)
