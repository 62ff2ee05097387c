"""The PyMC model of a Gaussian structure, with priors or components of the caller's own.

The function that gives the components is called once, on placeholders. So every component has the
same law given its own arguments, and none can see its label, or the order and signs of its axes.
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

from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.families.gaussian.pymc.definition import GaussianDefinition
from bmaclust.families.gaussian.pymc.variables import NAMES, factors_at, free_shapes
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import Feature, ModelSpec, require_support
from bmaclust.posterior.pymc.graphs import (
    PYTHON_MODE,
    Tensor,
    draw_variables,
    log_sum,
    numpy_function,
    shape_of,
    without_batch,
    without_c,
)
from bmaclust.posterior.separation import separations
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats

# PyMC draws from an edited prior one at a time, so fewer draws normalise its separation.
EDITED_DRAWS = 8000

EXAMPLE = "lambda mean, covariance: pm.MvStudentT.dist(nu=4, mu=mean, scale=covariance)"

# A compiled function has one set of buffers. A lock of its own would keep a model from pickling.
LOCK = threading.Lock()


class EditedDefinition(GaussianDefinition):
    """A structure with some priors `replaced`, or with components that a `function` gives."""

    is_edited = True

    def __init__(
        self,
        data: Dataset,
        model: ModelSpec,
        prior: Hyperparameters,
        replaced: Mapping[str, Tensor],
        function: Callable[..., Tensor] | None,
    ) -> None:
        super().__init__(data, model, prior)
        if function is not None:
            require_support([model], Feature.COMPONENT)
        self._replaced, self._further = _checked(replaced, model, function)
        self._function = function
        self.component: Component | None = None
        if function is not None and not data.is_complete:
            raise ValueError(
                "component does not take missing cells, since a PyMC distribution gives no law of "
                'part of a row. Use missing="drop".'
            )

    def replaced_laws(self, built: pm.Model) -> dict[str, Tensor]:
        if self._function is not None:
            sizes = self.model.n_components, self.model.n_columns
            self.component = Component(self._function, self._further, built, *sizes)
        return self._replaced

    def log_densities(self, built: pm.Model) -> Tensor:
        if (own := self.component) is None:
            return super().log_densities(built)
        return own.log_densities(self.data.working, *self.row_law(built)[1])

    def row_law(self, built: pm.Model) -> tuple[Any, list[Tensor]]:
        if (own := self.component) is None:
            return super().row_law(built)
        return OwnMixture(own), [self.means, self.covariances, own.further(built)]

    def prior_separations(self, built: pm.Model, rng: np.random.Generator) -> Floats:
        """The separations of draws from the caller's prior."""
        if not self._replaced:
            return super().prior_separations(built, rng)
        return built_separations(built.root, self.model, rng)


def built_separations(built: pm.Model, model: ModelSpec, rng: np.random.Generator) -> Floats:
    """The separations of draws from the plain prior of a model that may have been edited."""
    names, p = list(free_shapes(model)), model.n_columns
    drawn = draw_variables([built[name] for name in names], EDITED_DRAWS, rng)
    with np.errstate(all="ignore"):
        weights, means, factors = factors_at(model, dict(zip(names, drawn, strict=True)), np.eye(p))
    return separations(GaussianPoints(weights, means, *factors))


def _checked(
    replaced: Mapping[str, Any], model: ModelSpec, function: Any
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The caller's priors of this model's free variables, and of the arguments of `function`.

    Each of the first is a new variable of full shape.
    """
    if not isinstance(replaced, Mapping):
        raise TypeError('priors must be a mapping, as in {"volumes": pm.LogNormal.dist(-2, 1)}.')
    require_support([model], Feature.PRIORS)
    shapes, laws = free_shapes(model), {}
    own = [] if function is None else own_arguments(function, replaced)
    for name, law in replaced.items():
        if name in own:
            continue
        check_choice("A key of priors", name, list(NAMES))
        check_law(name, law)
        ndim = law.owner.op.ndim_supp
        if name == "weights" and "proportions" in shapes:
            raise ValueError(
                "With noise, priors cannot replace 'weights'. Set Prior(concentration=)."
            )
        if name not in shapes:
            continue
        shape, given = shapes[name], shape_of(law)
        sizes = list(zip(given[::-1], shape[::-1], strict=False))
        if len(given) > len(shape) or any(
            own != wanted and (own != 1 or k < ndim) for k, (own, wanted) in enumerate(sizes)
        ):
            raise ValueError(
                f"priors[{name!r}] has shape {given}, but in {model} that variable has shape "
                f"{shape}. Give it that shape, or one that broadcasts to it."
            )
        if name == "weights" and not ndim:
            raise ValueError(
                "priors['weights'] must be a law of proportions that sum to one, such as "
                "pm.Dirichlet.dist."
            )
        laws[name] = change_dist_size(law, shape[: len(shape) - ndim])
    return laws, {name: replaced[name] for name in own}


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
    """The law of a row, given a component's mean, its covariance and its further parameters.

    The further parameters are first those in `own`, which this adds to the model `built`, and then
    the named variables that the function uses, which all components share. `layout` gives the name
    and size of each, in order.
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
        terms = []
        for g in range(self.G):
            own = dict(zip(inputs, [rows, *(argument[g] for argument in arguments)], strict=True))
            terms.append(graph_replace(self._terms, own, strict=False))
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
        G, p, shape = self.component.G, self.component.p, tuple(size or ())
        labels = rng.choice(G, size=math.prod(shape), p=weights.ravel() / weights.sum())
        plain = [a.reshape(a.shape[-ndim:]) for a, ndim in zip(arguments, (2, 3, 2), strict=True)]
        drawn = np.empty((len(labels), p))
        for g, count in zip(*np.unique(labels, return_counts=True), strict=True):
            drawn[labels == g] = self.component.draw(int(count), rng, *(a[g] for a in plain))
        return drawn.reshape(*shape, p)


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
